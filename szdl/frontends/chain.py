"""Several front-ends applied one after another."""

from collections.abc import Callable, Sequence

from torch import nn

from szdl.specs import call_with_accepted


class Chain(nn.Sequential):
    """A sequence of front-ends, each applied to the output of the previous one.

    Args:
        sfreq: The sampling rate in Hz, which is passed to each step that accepts it.
        steps: For each step, a class or a ``functools.partial`` that makes it.

    Attributes:
        names: The feature names of the last step, or None if it has none.
    """

    def __init__(self, *, sfreq: float, steps: Sequence[Callable[..., nn.Module]]) -> None:
        super().__init__(*(call_with_accepted(step, sfreq=sfreq) for step in steps))
        self.names = getattr(self[-1], "names", None)
