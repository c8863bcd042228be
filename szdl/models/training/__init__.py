"""Lightning's plumbing and the devices: the module, its callbacks and optimisers, and one resumable fit."""

from szdl._compat import forward_attributes

__getattr__ = forward_attributes("szdl.models.training.fitting")
