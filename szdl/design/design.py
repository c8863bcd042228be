"""The design that results from applying the ``design.*`` settings to a cohort's table.

A *split group* is a set of subjects who must share a fold, such as a family, or two subjects whose
recordings are copies. Split groups are also resampled and permuted together. Stored runs call them ``unit``.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from szdl.design.columns import (
    find_column,
    find_family_columns,
    find_family_placeholders,
    find_site_column,
    read_as_text,
)
from szdl.design.strata import Strata
from szdl.design.study import LOOKALIKES, Study
from szdl.design.target import KINDS, Target, infer_target

UNKNOWN_SITE = "(unknown)"
# With at least this many subjects per numeric covariate, the score is also adjusted for their squares.
_SUBJECTS_PER_QUADRATIC_TERM = 40
_SUBJECTS_PER_PERMUTATION_BLOCK = 20


@dataclass
class Design:
    """The target of a study, and each subject's split group, site and covariates.

    Args:
        target: What is predicted.
        people: A row per subject, sorted by ID, with the columns ``subject``, ``unit`` and ``site``.
            ``unit`` is the subject's split group, which is named after its first member.
        adjusted: The covariates that the score is adjusted for, as numbers or text, in the same row order.
    """

    target: Target
    people: pl.DataFrame
    adjusted: pl.DataFrame = field(default_factory=pl.DataFrame)

    @classmethod
    def from_table(
        cls, table: pl.DataFrame, study: Study, target: Target, links: Iterable[Iterable[str]]
    ) -> Self:
        """Apply the settings to a cohort's table.

        Args:
            table: A cohort's table, with a row per segment.
            study: The ``design.*`` settings.
            target: What is predicted.
            links: Further sets of subjects who must share a fold, such as those with copied recordings.

        Returns:
            The design.
        """
        subjects = table["subject"].unique().sort().to_list()
        linking_columns = [
            find_column(table, name, "together") for name in study.together if name != LOOKALIKES
        ]
        all_links = list(links)
        for column in linking_columns:
            all_links += _group_subjects_by_value(table, column)
        for column in find_family_columns(table) if study.families else []:
            all_links += _group_subjects_by_value(table, column, find_family_placeholders(table, column))
        split_groups = _assign_split_groups(subjects, all_links)

        sites: pl.Series | str = ""
        if site_column := find_site_column(table, study.site):
            sites = _reduce_to_subjects(table, read_as_text(table, site_column)).fill_null(UNKNOWN_SITE)

        adjusted = {}
        for name in study.adjust:
            column = find_column(table, name, "adjust")
            text = read_as_text(table, column)
            adjusted[column] = _reduce_to_subjects(
                table, text if column == site_column else _parse_if_numeric(text)
            )
        subject_table = pl.DataFrame({"subject": subjects, "unit": split_groups, "site": sites})
        return cls(target, subject_table, pl.DataFrame(adjusted))

    @classmethod
    def from_predictions(cls, predictions: pl.DataFrame) -> Self:
        """Make the simplest design for a predictions table: unrelated subjects from one site."""
        return cls.from_table(predictions.select("subject"), Study(), infer_target(predictions), [])

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        """Restore a design from the result of ``to_dict``."""
        target = KINDS[fields["target"]](tuple(fields["names"]))
        return cls(target, pl.DataFrame(fields["people"]), pl.DataFrame(fields["adjusted"]))

    def to_dict(self) -> dict[str, Any]:
        """Return the design as plain data for run.json."""
        return {
            "target": self.target.kind,
            "names": list(self.target.names),
            "people": self.people.to_dict(as_series=False),
            "adjusted": self.adjusted.to_dict(as_series=False),
        }

    def without_strata(self, *, sites: bool = False) -> "Design":
        """Return a copy that adjusts for no covariate, and that ignores sites unless ``sites`` is true."""
        return Design(self.target, self.people if sites else self.people.with_columns(site=pl.lit("")))

    @property
    def qualifier(self) -> str:
        """The phrase that follows the metric's name, such as `` within sites, adjusted for age``.

        It is empty if all subjects are compared with each other.
        """
        parts = [" within sites"] if self.sites else []
        if self.adjusted.width:
            parts.append(f" adjusted for {' and '.join(self.adjusted.columns)}")
        return ",".join(parts)

    @cached_property
    def linked(self) -> dict[str, str]:
        """The split group of each subject who is linked to others, by subject ID.

        The first member of each split group is omitted, because the group is named after that subject.
        """
        return dict(self.people.filter(pl.col("unit") != pl.col("subject")).select("subject", "unit").rows())

    @cached_property
    def sites(self) -> list[str]:
        """The sorted names of the sites, or an empty list if there is only one."""
        names = self.people["site"].unique().sort().to_list()
        return names if len(names) > 1 else []

    @property
    def incomplete(self) -> dict[str, list[str]]:
        """For each adjusted covariate that has missing values, the subjects who lack it."""
        return {
            column.name: self.people["subject"].filter(column.is_null()).to_list()
            for column in self.adjusted
            if column.null_count()
        }

    @property
    def permutation_blocks(self) -> np.ndarray:
        """Each subject's exchangeability block, ``(subject,)``.

        A permutation test exchanges labels only within a block. The subjects of a block have the same site
        and the same categorical covariates, and lie in the same quantile bin of each numeric covariate.
        """
        n_subjects = len(self.people)
        numeric = [column.name for column in self.adjusted if column.dtype.is_float()]
        n_blocks = n_subjects / _SUBJECTS_PER_PERMUTATION_BLOCK
        n_ranges = max(2, round(n_blocks ** (1 / max(len(numeric), 1))))
        binned = self.adjusted.with_columns((pl.col(numeric).rank() * n_ranges / (n_subjects + 1)).floor())
        keys = zip(self.people["site"], *binned, strict=True)
        return np.unique([repr(key) for key in keys], return_inverse=True)[1]

    @cached_property
    def _row_by_subject(self) -> dict[str, int]:
        return {subject: row for row, subject in enumerate(self.people["subject"])}

    def find_rows(self, subjects: Iterable[str]) -> np.ndarray:
        """Return the row of each of these subject IDs in ``people`` and ``adjusted``."""
        return np.array([self._row_by_subject[subject] for subject in subjects], int)

    def get_column(self, name: str, subjects: Iterable[str]) -> np.ndarray:
        """Look up a column of ``people``.

        Args:
            name: ``"site"``, or ``"unit"`` for the split group.
            subjects: Subject IDs, which may repeat.

        Returns:
            A value for each of ``subjects``.
        """
        return self.people[name].to_numpy()[self.find_rows(subjects)]

    def get_sites(self, subjects: Iterable[str]) -> np.ndarray:
        """Return the site of each of these subject IDs."""
        return self.get_column("site", subjects)

    def get_split_groups(self, subjects: Iterable[str]) -> np.ndarray:
        """Return each subject's split group: the name of the family or other set that shares a fold."""
        return self.get_column("unit", subjects)

    def make_strata(self, subjects: Sequence[str] | pl.Series) -> Strata:
        """Make the strata and covariates by which the rows of a predictions table are scored.

        Args:
            subjects: The subject of each row. None of them may lack an adjusted covariate.

        Returns:
            A stratum for each combination of site and categorical covariates, and the standardised numeric
            covariates.
        """
        rows = self.find_rows(subjects)
        columns = [column[rows] for column in self.adjusted]

        categories = [self.people["site"][rows]]
        categories += [column for column in columns if not column.dtype.is_float()]
        codes = [column.rank("dense").to_numpy().astype(int) for column in categories]
        combinations = np.ravel_multi_index(codes, [code.max() + 1 for code in codes])
        stratum_index = np.unique(combinations, return_inverse=True)[1]

        numeric = np.array([column.to_numpy() for column in columns if column.dtype.is_float()])
        covariates = _standardise(numeric.reshape(-1, len(rows)).T)
        if len(self.people) >= _SUBJECTS_PER_QUADRATIC_TERM * covariates.shape[1]:
            covariates = np.hstack([covariates, _standardise(covariates**2)])
        return Strata(stratum_index, covariates)


def _group_subjects_by_value(
    table: pl.DataFrame, column: str, ignored: Sequence[str] = ()
) -> list[list[str]]:
    """Return the sets of subjects who share a value. Empty and ``ignored`` cells link nobody."""
    filled = table.select("subject", value=read_as_text(table, column)).drop_nulls().unique()
    return (
        filled.filter(~pl.col("value").is_in(list(ignored)))
        .group_by("value")
        .agg("subject")["subject"]
        .to_list()
    )


def _assign_split_groups(subjects: Sequence[str], links: Iterable[Iterable[str]]) -> list[str]:
    """Return each subject's split group: the connected component of ``links`` that holds the subject.

    Each split group is named after its alphabetically first member.
    """
    members = {subject: {subject} for subject in subjects}
    for link in links:
        joined = set().union(*(members.get(subject, ()) for subject in link))
        members |= dict.fromkeys(joined, joined)
    return [min(members[subject]) for subject in subjects]


def _parse_if_numeric(text: pl.Series) -> pl.Series:
    """Convert a column to floats if all its cells are numbers and they take more than two values."""
    numbers = text.cast(pl.Float64, strict=False)
    is_numeric = numbers.is_finite().sum() == text.count() and numbers.drop_nulls().n_unique() > 2
    return numbers if is_numeric else text


def _reduce_to_subjects(table: pl.DataFrame, values: pl.Series) -> pl.Series:
    """Reduce a value per segment to one value per subject.

    Numbers are averaged over the subject's recordings. For text, the first value that is not null is taken.
    """
    per_recording = table.select("subject", "recording", value=values).unique(maintain_order=True)
    filled = pl.col("value").drop_nulls()
    summary = filled.mean() if values.dtype.is_float() else filled.first()
    return per_recording.group_by("subject").agg(summary).sort("subject")["value"]


def _standardise(columns: np.ndarray) -> np.ndarray:
    """Scale each column to zero mean and unit variance."""
    return (columns - columns.mean(0)) / np.maximum(columns.std(0), 1e-12)
