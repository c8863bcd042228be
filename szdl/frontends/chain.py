"""Front-ends in a row."""

from collections.abc import Callable, Sequence

from torch import nn

from szdl.specs import call_with_accepted


class Chain(nn.Sequential):
    """Each of ``steps`` in turn. The features have the last step's names."""

    def __init__(self, *, sfreq: float, steps: Sequence[Callable[..., nn.Module]]) -> None:
        super().__init__(*(call_with_accepted(step, sfreq=sfreq) for step in steps))
        self.names = getattr(self[-1], "names", None)
