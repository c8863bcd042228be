"""szdl's Python interface. ``import szdl`` offers its public names, and imports each on first use."""
