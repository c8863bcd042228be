"""Applying the ``design.*`` settings to a prepared cohort."""

import copy
from dataclasses import replace

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.data.labels.tables import is_missing, number
from szdl.data.likeness import lookalike_warning, lookalikes, untold_lookalikes
from szdl.data.store.identity import require_distinct_subjects
from szdl.data.survey.examination import TRAITS_VERSION, prepared_recordings
from szdl.data.survey.overlap import overlaps, signature
from szdl.design.columns import cells, column_named
from szdl.design.study import LOOKALIKES, Study
from szdl.errors import SzdlError, format_list


def studied(cohort: Cohort, study: Study) -> Cohort:
    """With the study's target as its labels, and without the subjects who have none."""
    if cohort.study.target:
        if study.target not in (None, cohort.study.target) or study.groups not in (None, cohort.study.groups):
            raise SzdlError(
                f"This cohort's target is {cohort.study.target} already. Load it again for another."
            )
        return replace(cohort, study=replace(study, target=cohort.study.target))
    if study.groups:
        cohort = _of_groups(cohort, study.groups)
    return replace(_of_numbers(cohort, study.target) if study.target else cohort, study=study)


def _of_groups(cohort: Cohort, names: list[str]) -> Cohort:
    """A folder has been read for these groups already. Other cohorts have theirs chosen and ordered here."""
    known, wanted = ([name.casefold() for name in own] for own in (cohort.groups.names, names))
    if known == wanted:
        return cohort
    if unknown := [name for name in names if name.casefold() not in known]:
        raise SzdlError(
            f"design.groups names {format_list(unknown)}, and {cohort.name} has {format_list(cohort.groups.names, 10)}."
        )
    labels = [wanted.index(name) if name in wanted else None for name in known]
    cohort = _with_labels(cohort, pl.Series(labels, dtype=pl.Int64)[cohort.labels], "are in other groups")
    accounts = [replace(own, label=labels[own.label or 0]) for own in cohort.accounts]
    return replace(cohort, groups=Groups.of(names), accounts=accounts)


def _of_numbers(cohort: Cohort, name: str) -> Cohort:
    table, column = cohort.table, column_named(cohort.table, name, "target")
    text = cells(table, column)
    numbers = {cell: number(cell) for cell in text.drop_nulls().unique().sort() if not is_missing(cell)}
    if words := [cell for cell, value in numbers.items() if value is None]:
        raise SzdlError(
            f"design.target={name} must be a column of numbers, and it holds {format_list(words)}. Replace those "
            "by numbers or empty cells; to tell groups apart, use design.groups."
        )
    values = pl.Series([numbers.get(cell) for cell in text], dtype=pl.Float64)
    if values.drop_nulls().n_unique() < 2:
        found = f"is {values.drop_nulls()[0]:g} for everyone" if values.count() else "is empty"
        raise SzdlError(
            f"design.target={name} {found}, so there is nothing to predict. Choose another column."
        )
    visits = table.select("subject", "recording", value=values).drop_nulls().unique(maintain_order=True)
    people = visits.group_by("subject").agg(pl.mean("value"), count=pl.n_unique("value")).sort("subject")
    caveats = list(cohort.caveats)
    if varying := people.filter(pl.col("count") > 1)["subject"].to_list():
        caveats.append(
            f"{name} differs between the recordings of {format_list(varying)}; each one's mean is the target."
        )
    if table["label"].n_unique() > 1 and "diagnosis" not in table.columns:
        table = table.with_columns(diagnosis=pl.Series(cohort.groups.names)[cohort.labels])
    means = dict(people.select("subject", "value").rows())
    labels = pl.Series([means.get(subject) for subject in table["subject"]], dtype=pl.Float64)
    cohort = replace(cohort, table=table.drop(column), caveats=caveats)
    return _with_labels(cohort, labels, f"have no value for {name}")


def _with_labels(cohort: Cohort, labels: pl.Series, reason: str) -> Cohort:
    cohort = replace(cohort, table=cohort.table.with_columns(label=labels))
    if not labels.null_count():
        return cohort
    absent = cohort.table["subject"].filter(labels.is_null()).unique().sort()
    caveat = f"{len(absent)} subjects {reason}, and are left out: {format_list(absent, 10)}."
    return replace(cohort.among(np.flatnonzero(labels.is_not_null())), caveats=[*cohort.caveats, caveat])


def with_copies_linked(cohort: Cohort) -> Cohort:
    """With the links and the warnings that the signals themselves give."""
    require_distinct_subjects(cohort)
    copies = [(str(a), str(b)) for a, b in cohort.cached(["copies", TRAITS_VERSION], lambda: _copies(cohort))]
    alike = lookalikes(cohort) if LOOKALIKES in cohort.study.together else []
    cohort = copy.copy(cohort)  # With the features that it holds.
    cohort.links = list(dict.fromkeys([*map(tuple, cohort.links), *copies, *alike]))
    warnings = [
        f"{first} and {second} are copies: they hold some of the same signal. They are kept in one fold."
        for first, second in copies
        if not any(f" {first} and {second} are copies" in text for text in cohort.caveats)
    ]
    if apart := [
        pair for pair in untold_lookalikes(cohort) if len(set(cohort.design.column("unit", pair))) > 1
    ]:
        warnings.append(lookalike_warning(apart))
    cohort.caveats = list(dict.fromkeys([*cohort.caveats, *warnings]))
    return cohort


def _copies(cohort: Cohort) -> np.ndarray:
    """Pairs of subjects."""
    found = [(source.subject, signature(recording)) for source, recording in prepared_recordings(cohort)]
    pairs = {(found[one.first][0], found[one.second][0]) for one in overlaps([own for _, own in found])}
    return np.array(sorted({tuple(sorted(pair)) for pair in pairs if pair[0] != pair[1]}), str).reshape(-1, 2)
