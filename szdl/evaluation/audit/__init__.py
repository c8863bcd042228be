"""Whether a run's score is real: leakage, chance and confounds. The search for confounds needs no torch."""

from szdl._moved import forwarded

__getattr__ = forwarded("szdl.evaluation.audit.checks")
