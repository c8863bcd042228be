"""Tabulates who took part in a run: each group's size and covariates, as in a paper's first table."""

import itertools
from collections.abc import Sequence

import numpy as np
import polars as pl

from szdl.design.columns import find_family_columns
from szdl.design.target import BinaryTarget
from szdl.evaluation.runs.manifest import MANIFEST_FILE, list_manifest_covariates
from szdl.evaluation.runs.run import Run
from szdl.reporting.prose import join_phrases
from szdl.reporting.tables import Table

DIFFERENCE_COLUMN = "Standardised difference"

# A text column with more values than this holds names or remarks, and not categories.
_MAX_CATEGORIES = 12
# A mean and a standard deviation of fewer values would reveal the values themselves.
_MIN_VALUES_FOR_MEAN = 3


def build_participant_table(run: Run) -> Table:
    """Summarise the subjects of a run by group, or all together in regression.

    Args:
        run: A finished run.

    Returns:
        A row for each numeric covariate and for each category. It names no subject.
    """
    target = run.design.target
    labels, covariates = _read_subjects(run)
    if target.has_groups:
        names = target.names
        keys: Sequence[object] = range(2) if isinstance(target, BinaryTarget) else names
        masks = [(labels == key).fill_null(False).to_numpy() for key in keys]
    else:
        names, masks = ("All",), [np.ones(len(labels), bool)]
        covariates.insert(0, labels.alias(target.names[0]))

    rows = [["Subjects, n", *(str(mask.sum()) for mask in masks), "", ""]]
    omitted = []
    for covariate in covariates:
        covariate_rows = _summarize_covariate(covariate, masks)
        rows += covariate_rows
        if not covariate_rows:
            omitted.append(covariate.name)

    notes = ["Values are mean (SD) or count (%), among the subjects with a value."]
    header = [
        "Characteristic",
        *(f"{name} (n = {mask.sum()})" for name, mask in zip(names, masks, strict=True)),
        "Missing",
        DIFFERENCE_COLUMN,
    ]
    if len(names) == 1:
        header, rows = header[:-1], [row[:-1] for row in rows]
    else:
        contrast = f"{names[1]} minus {names[0]}" if len(names) == 2 else "the largest between any two groups"
        notes.append(f"The standardised difference is {contrast}, in units of the pooled SD.")
    if omitted:
        notes.append(
            f"These columns are empty or identify subjects, and are omitted: {join_phrases(omitted)}."
        )
    if not (run.folder / MANIFEST_FILE).exists():
        notes.append("This run stored only the covariates that it adjusted for.")
    if target.has_groups and labels.null_count():
        notes.append(f"It did not store the group of {labels.null_count()} further subjects.")
    return Table("Characteristics of the subjects", header, rows, notes)


def compute_standardised_difference(groups: Sequence[np.ndarray], is_binary: bool) -> float | None:
    """Compute the standardised mean difference: the difference of means divided by the pooled SD.

    The pooled SD is the square root of the mean of the two groups' variances.

    Args:
        groups: The values of each group, without missing ones.
        is_binary: Whether the values are 0 and 1. The variance is then ``p (1 - p)``.

    Returns:
        The second group minus the first, or with more groups the largest absolute value of any pair. It is
        None if a group has fewer than two values, or if groups differ without any variance.
    """
    if len(groups) < 2 or min(map(len, groups)) < 2:
        return None
    differences = []
    for first, second in itertools.combinations(groups, 2):
        deviation = np.sqrt((first.var(ddof=int(not is_binary)) + second.var(ddof=int(not is_binary))) / 2)
        difference = second.mean() - first.mean()
        if difference and not deviation:
            return None
        differences.append(float(difference / deviation) if difference else 0.0)
    return differences[0] if len(groups) == 2 else max(map(abs, differences))


def _read_subjects(run: Run) -> tuple[pl.Series, list[pl.Series]]:
    """Return each subject's label, and each covariate as a column with one value per subject.

    Numbers are averaged over a subject's recordings, and for text the first value is taken. Columns that
    could identify a subject or a family are set to null.
    """
    manifest, design = run.manifest, run.design
    names = list_manifest_covariates(manifest)
    manifest = manifest.with_columns(_parse_numbers(manifest[name]) for name in names)
    subjects = (
        manifest.group_by("subject")
        .agg(
            pl.col("label").drop_nulls().first(),
            *(
                pl.nth(index).mean() if dtype.is_float() else pl.nth(index).drop_nulls().first()
                for index, (name, dtype) in enumerate(manifest.schema.items())
                if name in names
            ),
        )
        .sort("subject")
    )
    ids = subjects["subject"]
    linking = {*find_family_columns(subjects), *(run.record.get("study") or {}).get("together", [])}
    covariates = {}
    for name in names:
        column = subjects[name]
        values = set(column.drop_nulls())
        holds_ids = column.dtype == pl.String and not values.isdisjoint(ids)
        covariates[name] = column.clear(len(column)) if name in linking or holds_ids else column
    for column in design.adjusted:  # An older run's manifest lacks them.
        covariates.setdefault(column.name, column[design.find_rows(ids)])
    if design.sites:  # Sites that are numbered are still categories.
        sites = pl.Series("Site", design.get_sites(ids), pl.String)
        covariates = {name: column for name, column in covariates.items() if name.casefold() != "site"}
        covariates["site"] = sites
    is_tested = ids.is_in(run.predictions["subject"].unique().implode())
    if not is_tested.all():
        covariates["role"] = pl.Series("Role", np.where(is_tested, "tested", "not tested"))
    return subjects["label"], list(covariates.values())


def _parse_numbers(column: pl.Series) -> pl.Series:
    """Convert a column to floats if it is numeric with more than two distinct values, and else to text."""
    numbers = column.cast(pl.Float64, strict=False)
    is_numeric = (numbers.is_finite().sum() or 0) == column.count() and numbers.drop_nulls().n_unique() > 2
    return numbers if is_numeric else column.cast(pl.String)


def _summarize_covariate(column: pl.Series, masks: list[np.ndarray]) -> list[list[str]]:
    """Make the table rows of one covariate, with a cell for each group's boolean mask in ``masks``.

    The result is empty if the covariate has no values, or has so many categories that it could identify
    subjects.
    """
    groups = [column.filter(mask).drop_nulls().to_numpy() for mask in masks]
    n_missing = [int(mask.sum()) - len(values) for mask, values in zip(masks, groups, strict=True)]
    levels = column.drop_nulls().unique().sort()
    if levels.is_empty():
        return []

    def make_row(title: str, cells: list[str], values: list[np.ndarray], is_binary: bool) -> list[str]:
        difference = compute_standardised_difference(values, is_binary)
        return [title, *cells, str(sum(n_missing)), "" if difference is None else f"{difference:z.2f}"]

    if column.dtype.is_float():
        cells = [
            f"{values.mean():z.1f} ({values.std(ddof=1):.1f})"
            if len(values) >= _MIN_VALUES_FOR_MEAN
            else "n/a"
            for values in groups
        ]
        rows = [make_row(f"{column.name}, mean (SD)", cells, groups, is_binary=False)]
    elif column.name != "Site" and len(levels) > min(_MAX_CATEGORIES, max(2, column.count() / 2)):
        return []
    else:
        rows = []
        for level in levels:
            flags = [(values == level).astype(float) for values in groups]
            cells = [
                f"{flag.sum():.0f} ({100 * flag.mean():.1f} %)" if len(flag) else "n/a" for flag in flags
            ]
            rows.append(make_row(f"{column.name}: {level}, n (%)", cells, flags, is_binary=True))
    if any(n_missing) and len(masks) > 1:
        rows.append([f"{column.name}: missing, n", *map(str, n_missing), str(sum(n_missing)), ""])
    return rows
