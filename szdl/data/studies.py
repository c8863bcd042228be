"""Applies the ``design.*`` settings to a prepared cohort, and links subjects whose signals are copies."""

import copy
from dataclasses import replace

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.data.likeness import find_unreported_lookalikes, make_lookalike_notice
from szdl.data.plausibility.signals import check_segments
from szdl.data.plausibility.tables import check_table
from szdl.data.readers.text import is_missing, parse_number
from szdl.data.same_subject import find_same_subjects
from szdl.data.store.identity import require_distinct_subjects
from szdl.design.columns import find_column, read_as_text
from szdl.design.study import Study
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice, as_notice


def apply_design(cohort: Cohort, study: Study) -> Cohort:
    """Give a cohort the labels that a study compares or predicts.

    Args:
        cohort: A prepared cohort.
        study: The ``design.*`` settings. ``groups`` selects and orders the groups, and ``target`` names a
            column to predict by regression.

    Returns:
        The cohort with those labels. Subjects who have no label are excluded, with a warning.
    """
    applied = cohort.study
    if applied.target:
        if study.target not in (None, applied.target) or study.groups not in (None, applied.groups):
            raise SzdlError(
                f"This cohort's target is {applied.target} already. "
                "Load the cohort again to use another target or other groups."
            )
        study = replace(study, target=applied.target)
        return replace(_add_plausibility_warnings(cohort, study), study=study)
    if study.groups:
        cohort = _select_groups(cohort, study.groups)
    cohort = _add_plausibility_warnings(cohort, study)
    if study.target:
        cohort = _use_column_as_target(cohort, study.target)
    return replace(cohort, study=study)


def _add_plausibility_warnings(cohort: Cohort, study: Study) -> Cohort:
    """Return the cohort with warnings about implausible values in its table and signals.

    The signals are checked only if the cohort was built by hand, since ``prepare`` checks the others.
    """
    warnings = check_table(cohort.table, study)
    if not cohort.accounts:
        warnings += check_segments(
            cohort.signals, cohort.channels, "A cohort's signals must be in microvolts."
        )
    return replace(cohort, caveats=list(dict.fromkeys([*cohort.caveats, *warnings]))) if warnings else cohort


def _select_groups(cohort: Cohort, names: list[str]) -> Cohort:
    """Keep the named groups, and number them in that order."""
    available = [name.casefold() for name in cohort.groups.names]
    wanted = [name.casefold() for name in names]
    if available == wanted:  # Always so for a folder, which was read for these groups.
        return cohort
    if unknown := [name for name in names if name.casefold() not in available]:
        raise SzdlError(
            f"design.groups names {format_list(unknown)}, but the groups of {cohort.name} are "
            f"{format_list(cohort.groups.names, 10)}. Use only these names."
        )
    new_labels = [wanted.index(name) if name in wanted else None for name in available]
    segment_labels = pl.Series(new_labels, dtype=pl.Int64)[cohort.labels]
    cohort = _replace_labels(cohort, segment_labels, "subjects_in_other_groups", "are in other groups")
    logs = [replace(log, label=new_labels[log.label or 0]) for log in cohort.accounts]
    return replace(cohort, groups=Groups.from_names(names), accounts=logs)


def _use_column_as_target(cohort: Cohort, name: str) -> Cohort:
    """Make each subject's mean of a column their label, and keep the diagnosis as a covariate."""
    table = cohort.table
    column = find_column(table, name, "target")
    values = _parse_target(read_as_text(table, column), name)
    by_recording = table.select("subject", "recording", value=values).drop_nulls().unique(maintain_order=True)
    by_subject = (
        by_recording.group_by("subject").agg(pl.mean("value"), count=pl.n_unique("value")).sort("subject")
    )
    caveats = list(cohort.caveats)
    if varying := by_subject.filter(pl.col("count") > 1)["subject"].to_list():
        text = (
            f"The target {name} differs between the recordings of {format_list(varying)}. "
            "Each subject's mean is used."
        )
        caveats.append(Notice("target_varies_within_subject", "warning", text, varying, [column]))
    if table["label"].n_unique() > 1 and "diagnosis" not in table.columns:
        table = table.with_columns(diagnosis=pl.Series(cohort.groups.names)[cohort.labels])
    means = dict(by_subject.select("subject", "value").rows())
    labels = pl.Series([means.get(subject) for subject in table["subject"]], dtype=pl.Float64)
    cohort = replace(cohort, table=table.drop(column), caveats=caveats)
    return _replace_labels(cohort, labels, "subjects_without_target", f"have no value for {name}")


def _parse_target(texts: pl.Series, name: str) -> pl.Series:
    """Convert the target's cells to numbers, with null for a missing value."""
    numbers = {
        cell: parse_number(cell) for cell in texts.drop_nulls().unique().sort() if not is_missing(cell)
    }
    if non_numeric := [cell for cell, value in numbers.items() if value is None]:
        raise SzdlError(
            f"design.target={name} must be a column of numbers, but it holds {format_list(non_numeric)}. "
            "Replace those with numbers or empty cells. To classify groups, use design.groups."
        )
    values = pl.Series([numbers.get(cell) for cell in texts], dtype=pl.Float64)
    if values.drop_nulls().n_unique() < 2:
        problem = f"is {values.drop_nulls()[0]:g} for everyone" if values.count() else "is empty"
        raise SzdlError(
            f"design.target={name} {problem}, so there is nothing to predict. Choose another column."
        )
    return values


def _replace_labels(cohort: Cohort, labels: pl.Series, code: str, reason: str) -> Cohort:
    """Set each segment's label, and exclude the subjects whose new label is null.

    The warning about them has the notice code ``code``. ``reason`` completes its text, as in "3 subjects are
    in other groups".
    """
    cohort = replace(cohort, table=cohort.table.with_columns(label=labels))
    if not labels.null_count():
        return cohort
    excluded = cohort.table["subject"].filter(labels.is_null()).unique().sort()
    text = f"{len(excluded)} subjects {reason}, and are excluded: {format_list(excluded, 10)}."
    labelled = cohort.select_rows(np.flatnonzero(labels.is_not_null()))
    return replace(labelled, caveats=[*cohort.caveats, Notice(code, "warning", text, excluded)])


def link_duplicate_subjects(cohort: Cohort) -> Cohort:
    """Keep subjects who have copies of the same signal in one fold, and warn of other likely duplicates.

    Args:
        cohort: A cohort to which the design has been applied.

    Returns:
        A copy with further ``links`` and ``caveats``. It shares the features that were already computed.

    Raises:
        SzdlError: If an entire recording appears under two subjects.
    """
    require_distinct_subjects(cohort)
    matches = find_same_subjects(cohort)
    copies = [match.subjects for match in matches if match.evidence == "signal"]
    cohort = copy.copy(cohort)
    cohort.links = list(dict.fromkeys(match.subjects for match in matches))

    warnings: list[str] = [
        Notice(
            "duplicate_signal",
            "warning",
            f"The recordings of {first} and {second} are copies: they contain some of the same signal. "
            "These two subjects are kept in one fold.",
            subjects=(first, second),
        )
        for first, second in copies
        if not _is_reported_as_duplicate(cohort, first, second)
    ]
    separable = [
        pair
        for pair in find_unreported_lookalikes(cohort)
        if len(set(cohort.design.get_column("unit", pair))) > 1
    ]
    if separable:
        warnings.append(make_lookalike_notice(separable))
    cohort.caveats = list(dict.fromkeys([*cohort.caveats, *warnings]))
    return cohort


def _is_reported_as_duplicate(cohort: Cohort, first: str, second: str) -> bool:
    """Return whether one of the cohort's warnings already reports these two subjects as copies."""
    reported = [
        set(notice.subjects) for notice in map(as_notice, cohort.caveats) if notice.code == "duplicate_signal"
    ]
    return {first, second} in reported
