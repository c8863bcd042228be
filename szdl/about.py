"""szdl's version and disclaimer, in a module that every layer may import."""

__version__ = "0.4.0"

DISCLAIMER = "szdl is research software, not a diagnostic device."
