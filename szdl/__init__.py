"""Train and evaluate schizophrenia detectors on EEG."""

__version__ = "0.1.0"

DISCLAIMER = "szdl is research software, not a diagnostic device."
