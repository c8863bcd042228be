"""What a study calls its groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Groups:
    """The names of label 0, label 1 and any ``further`` ones, as figures and messages show them.

    ``condition`` is what a probability of label 1 is of, as it reads within a sentence.
    """

    controls: str = "Control"
    patients: str = "Schizophrenia"
    condition: str = "schizophrenia"
    further: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "further", tuple(self.further))

    @classmethod
    def of(cls, names: Sequence[str]) -> Self:
        first, second, *further = [*names, "Others"] if len(names) == 1 else names
        return cls(first, second, second, further)

    @property
    def names(self) -> list[str]:
        """By label."""
        return [self.controls, self.patients, *self.further]
