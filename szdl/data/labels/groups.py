"""The names of a study's classes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Groups:
    """The name of each label, as figures and messages show it.

    Attributes:
        controls: The name of label 0.
        patients: The name of label 1.
        condition: The words that follow "the probability of" for label 1, such as ``schizophrenia``.
        further: The names of labels 2 and above, in multiclass classification.
    """

    controls: str = "Control"
    patients: str = "Schizophrenia"
    condition: str = "schizophrenia"
    further: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "further", tuple(self.further))

    @classmethod
    def from_names(cls, names: Sequence[str]) -> Self:
        """Create the groups from a list of names.

        Args:
            names: One name for each label. If there is only one, label 1 is called ``Others``.

        Returns:
            The groups, with the name of label 1 as the condition.
        """
        first, second, *further = [*names, "Others"] if len(names) == 1 else names
        return cls(first, second, second, further)

    @property
    def names(self) -> list[str]:
        """The names in the order of their labels."""
        return [self.controls, self.patients, *self.further]
