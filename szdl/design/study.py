"""The ``design.*`` settings, and the Design that they make of a cohort's table."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import polars as pl

from szdl.design.target import Target
from szdl.design.units import sharing, units_among
from szdl.errors import SzdlError, some


@dataclass
class Study:
    """What the user says of a study. Subjects who share a value of a ``together`` column are one unit."""

    together: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.together = _names(self.together)


@dataclass
class Design:
    """``people`` has a row for each subject, sorted by name, with the ``unit`` that is never divided."""

    target: Target
    people: pl.DataFrame

    @classmethod
    def of(cls, table: pl.DataFrame, study: Study, target: Target, links: Iterable[Iterable[str]]) -> Self:
        """``table`` is a cohort's, and ``links`` are sets of subjects that were found to belong together."""
        subjects = table["subject"].unique().sort().to_list()
        shared = [sharing(table, column_named(table, name, "together")) for name in study.together]
        units = units_among(subjects, [*links, *(link for links in shared for link in links)])
        return cls(target, pl.DataFrame({"subject": subjects, "unit": units}))

    def column(self, name: str, subjects: Sequence[str] | np.ndarray) -> np.ndarray:
        """Those subjects' values, in that order."""
        known = self.people["subject"].to_numpy().astype(str)
        return self.people[name].to_numpy()[np.searchsorted(known, np.asarray(subjects, str))]

    @property
    def linked(self) -> dict[str, str]:
        """Each subject whose unit is named after someone else."""
        return dict(self.people.filter(pl.col("unit") != pl.col("subject")).select("subject", "unit").rows())

    def facts(self) -> dict[str, Any]:
        """As plain data for run.json."""
        return {"names": list(self.target.names), "people": self.people.to_dict(as_series=False)}

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> Self:
        return cls(Target(tuple(facts["names"])), pl.DataFrame(facts["people"]))


def column_named(table: pl.DataFrame, name: str, setting: str) -> str:
    """The table's column of that name, whatever its capitals and spaces."""
    plain = {re.sub(r"[\W_]", "", own.casefold()): own for own in table.columns}
    if found := name if name in table.columns else plain.get(re.sub(r"[\W_]", "", name.casefold())):
        return found
    known = some(table.columns[5:], 12) or "none"
    raise SzdlError(
        f"design.{setting} names {name}, which is no column of the table of subjects (it has {known})."
    )


def _names(given: Any) -> list[str]:
    return [str(name) for name in (given if isinstance(given, list | tuple) else filter(None, [given]))]
