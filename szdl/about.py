"""What every layer may say of szdl."""

__version__ = "0.4.0"

DISCLAIMER = "szdl is research software, not a diagnostic device."
