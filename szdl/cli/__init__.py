"""The ``szdl`` command. ``arguments`` defines its subcommands, and ``main`` dispatches to them."""
