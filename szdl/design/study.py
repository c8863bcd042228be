"""The ``design.*`` settings."""

from dataclasses import dataclass, field
from typing import Any

from szdl.errors import SzdlError, require_choice

# The entry of ``design.together`` that links recordings which seem to be from one person.
LOOKALIKES = "lookalikes"


@dataclass
class Study:
    """The design of a study as the user states it. Column names refer to the table of subjects.

    Args:
        together: Subjects who share a value in one of these columns must share a fold. The entry
            ``lookalikes`` does the same for recordings that seem to be from one person.
        families: Whether to do the same for columns that identify a family or a pair.
        site: The column of recording sites. ``auto`` looks for common names, and None ignores sites.
        adjust: The covariates to adjust the score for, so that it compares subjects with similar values.
        groups: The names of the groups to classify.
        target: The numeric column to predict, for regression.
        namesakes: Whether subjects with the same ID in two cohorts are the ``same`` person or
            ``different`` ones. With ``auto``, szdl decides from the data.
    """

    together: list[str] = field(default_factory=list)
    families: bool = True
    site: str | None = "auto"
    adjust: list[str] = field(default_factory=list)
    groups: list[str] | None = None
    target: str | None = None
    namesakes: str = "auto"

    def __post_init__(self) -> None:
        self.together = _to_name_list(self.together)
        self.adjust = _to_name_list(self.adjust)
        self.groups = _to_name_list(self.groups) or None
        self.site = None if str(self.site).casefold() in ("none", "false", "off", "no") else str(self.site)
        self.target = None if self.target is None else str(self.target)

        require_choice("design.namesakes", self.namesakes, ["auto", "same", "different"])
        if self.groups and len({name.casefold() for name in self.groups}) < len(self.groups):
            raise SzdlError(f"design.groups=[{','.join(self.groups)}] names a group twice. List each once.")
        if self.groups and len(self.groups) < 2 and not self.target:
            raise SzdlError(
                "design.groups needs two names or more for classification. For regression within one "
                "group, also set design.target to a numeric column."
            )
        if self.target and self.target.casefold() in map(str.casefold, self.adjust):
            raise SzdlError(
                f"design.adjust names {self.target}, which is the target itself. "
                "Remove it from design.adjust."
            )

    @property
    def kind(self) -> str:
        """The ``Target.kind`` that the settings imply before any data are read."""
        # Spelled out, because importing the target classes would load NumPy and polars.
        if self.target:
            return "a number"
        return "several groups" if len(self.groups or []) > 2 else "two groups"


def _to_name_list(setting: Any) -> list[str]:
    """Turn None, a single name or several names into a list of strings."""
    if setting is None:
        return []
    if isinstance(setting, str | int | float):
        return [str(setting)]
    return [str(name) for name in setting]
