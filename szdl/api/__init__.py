"""szdl from Python. ``import szdl`` offers these names, and imports each when it is first used."""
