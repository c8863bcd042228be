"""Whether a run's score is real: leakage, chance and confounds. The search for confounds needs no torch."""

from szdl._compat import forward_attributes

__getattr__ = forward_attributes("szdl.evaluation.audit.checks")
