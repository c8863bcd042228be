"""Lightning's plumbing and the devices: the module, its callbacks and optimisers, and one resumable fit."""

from szdl._moved import forwarded

__getattr__ = forwarded("szdl.models.training.fitting")
