"""The ``design.*`` settings."""

from dataclasses import dataclass, field
from typing import Any

from szdl.errors import SzdlError, require_choice

LOOKALIKES = "lookalikes"


@dataclass
class Study:
    """What the user says of a study. Names are those of columns in the table of subjects.

    Args:
        together: subjects who share a value are one unit. ``lookalikes`` links those whose EEG is alike.
        families: do the same for columns that name a family or a pair.
        site: ``auto`` looks for the usual names, and None ignores sites.
        adjust: score the EEG among subjects who are alike in these.
        groups: the groups to tell apart, by name.
        target: the column whose numbers are predicted.
        namesakes: whether one name in two cohorts is the ``same`` person or a ``different`` one.
    """

    together: list[str] = field(default_factory=list)
    families: bool = True
    site: str | None = "auto"
    adjust: list[str] = field(default_factory=list)
    groups: list[str] | None = None
    target: str | None = None
    namesakes: str = "auto"

    def __post_init__(self) -> None:
        self.together, self.adjust = _names(self.together), _names(self.adjust)
        self.groups = _names(self.groups) or None
        self.site = None if str(self.site).casefold() in ("none", "false", "off", "no") else str(self.site)
        self.target = None if self.target is None else str(self.target)
        require_choice("design.namesakes", self.namesakes, ["auto", "same", "different"])
        if self.groups and len({name.casefold() for name in self.groups}) < len(self.groups):
            raise SzdlError(f"design.groups=[{','.join(self.groups)}] names a group twice.")
        if self.groups and len(self.groups) < 2 and not self.target:
            raise SzdlError("design.groups needs two names or more, unless design.target names a number.")
        if self.target and self.target.casefold() in map(str.casefold, self.adjust):
            raise SzdlError(f"design.adjust names {self.target}, the target itself. Leave it out.")

    @property
    def kind(self) -> str:
        """Of the target, as far as the settings say before any data are read."""
        return "a number" if self.target else "several groups" if len(self.groups or []) > 2 else "two groups"


def _names(given: Any) -> list[str]:
    if given is None:
        return []
    return [str(name) for name in ([given] if isinstance(given, str | int | float) else given)]
