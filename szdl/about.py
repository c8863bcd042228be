"""szdl's version and disclaimer. This module has no imports, so any other module can import it."""

__version__ = "0.4.0"

DISCLAIMER = "szdl is research software, not a diagnostic device."
