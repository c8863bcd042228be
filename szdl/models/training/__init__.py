"""Training under Lightning, and the choice of device. ``fitting.train`` is the entry point."""

from szdl._compat import forward_attributes

__getattr__ = forward_attributes("szdl.models.training.fitting")
