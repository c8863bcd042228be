"""The Design that the settings make of a cohort's table."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from szdl.design.columns import cells, column_named, family_columns, site_column
from szdl.design.strata import Strata
from szdl.design.study import LOOKALIKES, Study
from szdl.design.target import KINDS, Target, target_of
from szdl.design.units import sharing, units_among

UNKNOWN_SITE = "(unknown)"
# With this many subjects for each numeric covariate, its square is adjusted for too.
_SUBJECTS_FOR_A_CURVE = 40


@dataclass
class Design:
    """``people`` has a row for each subject, sorted by name, with their ``unit`` and ``site``.

    ``adjusted`` has the same rows, and a column of numbers or of text for each covariate.
    """

    target: Target
    people: pl.DataFrame
    adjusted: pl.DataFrame = field(default_factory=pl.DataFrame)

    @classmethod
    def of(cls, table: pl.DataFrame, study: Study, target: Target, links: Iterable[Iterable[str]]) -> Self:
        """``table`` is a cohort's, and ``links`` are sets of subjects that were found to belong together."""
        subjects = table["subject"].unique().sort().to_list()
        together = [column_named(table, name, "together") for name in study.together if name != LOOKALIKES]
        together += family_columns(table) if study.families else []
        units = units_among(subjects, [*links, *(link for name in together for link in sharing(table, name))])
        site = site_column(table, study.site)
        sites = _of_each(table, cells(table, site)).fill_null(UNKNOWN_SITE) if site else ""
        adjusted = [column_named(table, name, "adjust") for name in study.adjust]
        return cls(
            target,
            pl.DataFrame({"subject": subjects, "unit": units, "site": sites}),
            pl.DataFrame(
                {name: _of_each(table, _typed(cells(table, name), name == site)) for name in adjusted}
            ),
        )

    @classmethod
    def plain(cls, predictions: pl.DataFrame) -> Self:
        """Of unrelated subjects from one site."""
        return cls.of(predictions.select("subject"), Study(), target_of(predictions), [])

    def without_strata(self, *, sites: bool = False) -> "Design":
        """Adjusted for nothing, and with its ``sites`` only if asked."""
        return Design(self.target, self.people if sites else self.people.with_columns(site=pl.lit("")))

    @property
    def qualifier(self) -> str:
        """Such as `` within sites, adjusted for age``, to follow a metric's name."""
        parts = [" within sites"] if self.sites else []
        if self.adjusted.width:
            parts.append(f" adjusted for {' and '.join(self.adjusted.columns)}")
        return ",".join(parts)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.people["subject"])}

    def places(self, subjects: Iterable[str]) -> np.ndarray:
        """Their rows in ``people``."""
        return np.array([self._places[name] for name in subjects], int)

    def column(self, name: str, subjects: Iterable[str]) -> np.ndarray:
        """Those subjects' units or sites."""
        return self.people[name].to_numpy()[self.places(subjects)]

    @cached_property
    def linked(self) -> dict[str, str]:
        """Each subject whose unit is named after someone else."""
        return dict(self.people.filter(pl.col("unit") != pl.col("subject")).select("subject", "unit").rows())

    @cached_property
    def sites(self) -> list[str]:
        """Their names, if there are several."""
        names = self.people["site"].unique().sort().to_list()
        return names if len(names) > 1 else []

    @property
    def incomplete(self) -> dict[str, list[str]]:
        """For each covariate that some subjects lack, their names."""
        lacking = {own.name: self.people["subject"].filter(own.is_null()).to_list() for own in self.adjusted}
        return {name: subjects for name, subjects in lacking.items() if subjects}

    def strata(self, subjects: Sequence[str] | pl.Series) -> Strata:
        """For rows of those subjects, who have every covariate. Categories are strata, as sites are."""
        places = self.places(subjects)
        columns = [own[places] for own in self.adjusted]
        numbers = (
            np.array([own.to_numpy() for own in columns if own.dtype.is_float()]).reshape(-1, len(places)).T
        )
        keys = [self.people["site"][places], *(own for own in columns if not own.dtype.is_float())]
        codes = [own.rank("dense").to_numpy().astype(int) for own in keys]
        index = np.unique(np.ravel_multi_index(codes, [own.max() + 1 for own in codes]), return_inverse=True)[
            1
        ]
        numbers = _standardised(numbers)
        if len(self.people) >= _SUBJECTS_FOR_A_CURVE * numbers.shape[1]:
            numbers = np.hstack([numbers, _standardised(numbers**2)])
        return Strata(index, numbers)

    @property
    def blocks(self) -> np.ndarray:
        """For shuffles: each subject's site and categories, with numbers in ranges of about 20 subjects."""
        numeric = [own.name for own in self.adjusted if own.dtype.is_float()]
        ranges = max(2, round((len(self.people) / 20) ** (1 / max(len(numeric), 1))))
        binned = self.adjusted.with_columns(
            (pl.col(numeric).rank() * ranges / (len(self.people) + 1)).floor()
        )
        keys = zip(self.people["site"], *binned, strict=True)
        return np.unique([repr(key) for key in keys], return_inverse=True)[1]

    def facts(self) -> dict[str, Any]:
        """As plain data for run.json."""
        tables = {name: getattr(self, name).to_dict(as_series=False) for name in ("people", "adjusted")}
        return {"target": self.target.kind, "names": list(self.target.names), **tables}

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> Self:
        target = KINDS[facts["target"]](tuple(facts["names"]))
        return cls(target, pl.DataFrame(facts["people"]), pl.DataFrame(facts["adjusted"]))


def _typed(text: pl.Series, is_code: bool) -> pl.Series:
    """Numbers, if all cells are and they take more than two values."""
    numbers = text.cast(pl.Float64, strict=False)
    are_numbers = numbers.is_finite().sum() == text.count() and numbers.drop_nulls().n_unique() > 2
    return numbers if are_numbers and not is_code else text


def _of_each(table: pl.DataFrame, values: pl.Series) -> pl.Series:
    """Over each subject's recordings: the mean of numbers, and the first of texts."""
    own = pl.col("value").drop_nulls()
    rows = table.select("subject", "recording", value=values).unique(maintain_order=True)
    return (
        rows.group_by("subject")
        .agg(own.mean() if values.dtype.is_float() else own.first())
        .sort("subject")["value"]
    )


def _standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(0)) / np.maximum(columns.std(0), 1e-12)
