"""Finds the subject, label and covariates of each recording or segment that was passed to ``szdl.load``."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from szdl.api.columns import (
    format_cell,
    has_meaningful_index,
    parse_column,
    parse_table,
    require_same_row_order,
)
from szdl.data.infer.spellings import DIAGNOSIS_COLUMNS, SUBJECT_COLUMNS, identify_group
from szdl.data.infer.spellings import normalize_token as normalize_token
from szdl.data.labels.columns import Column
from szdl.data.labels.covariates import read_covariates, read_target
from szdl.data.labels.missing import blank_missing_codes
from szdl.data.readers.text import parse_number
from szdl.design.columns import STANDARD_COLUMNS
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice, as_notice

# Up to this many consecutive integers that start at -1, 0 or 1 are codes for groups, and not measurements.
_MAX_GROUP_CODES = 9


@dataclass
class RowMetadata:
    """What is known about each row of the data, where a row is a recording or a segment.

    Attributes:
        subjects: Each row's subject.
        groups: Each row's group as the user wrote it. These are empty strings if there is a ``target``.
        covariates: Each row's covariates, by name.
        label_header: The name of the labels' column, unless that is a plain name such as ``diagnosis``.
        target: For regression, the covariate that is predicted.
        has_subject_ids: Whether the user identified the subjects. Otherwise each row got an ID of its own.
        notices: How the covariates were read.
    """

    subjects: list[str]
    groups: list[str]
    covariates: list[dict[str, str]]
    label_header: str = ""
    target: str | None = None
    has_subject_ids: bool = True
    notices: list[Notice] = field(default_factory=list)


def resolve_row_metadata(
    n_rows: int,
    row_kind: str,
    labels: Any,
    subjects: Any,
    covariates: Any,
    target: str | None,
    missing: Any = None,
) -> RowMetadata:
    """Match the ``labels``, ``subjects`` and ``covariates`` of ``szdl.load`` to the rows of the data.

    Args:
        n_rows: The number of recordings or segments.
        row_kind: ``recordings`` or ``segments``, for error messages.
        labels: As for ``szdl.load``.
        subjects: As for ``szdl.load``.
        covariates: As for ``szdl.load``.
        target: The setting ``design.target``.
        missing: The setting ``data.missing``. Labels with one of these missing-value codes, such as -999, are
            ignored when choosing between classification and regression.

    Returns:
        The metadata. Labels that are measurements rather than groups become a covariate and the target.
    """
    table = parse_table(covariates, "covariates=")
    if subjects is None:
        subject_column = _find_column(table, SUBJECT_COLUMNS, n_rows)
    else:
        subject_column = parse_column(subjects, "subjects=", table)
    subject_ids = subject_column.cells if subject_column else _generate_subject_ids(n_rows)
    _require_complete(subject_ids, "subjects=", n_rows, row_kind)
    unaligned_table = table
    table = _align_table(table, subject_ids, subject_column.name if subject_column else "", row_kind)
    positional_labels = None if _is_keyed_by_subject(labels, subject_ids) else labels
    positional_table = covariates if table is unaligned_table else None
    require_same_row_order(
        {"labels=": positional_labels, "subjects=": subjects, "covariates=": positional_table}
    )

    label_column = _resolve_labels(labels, subject_ids, table)
    if label_column and positional_labels is not None:
        _require_labels_follow_table(label_column, unaligned_table, table)
    if label_column is None and not target:
        raise SzdlError(
            f"The {n_rows} {row_kind} have no labels. "
            "Pass labels= with a diagnosis or a numeric value for each."
        )
    label_column = label_column or Column("", "", [""] * n_rows)
    label_cells = label_column.cells
    if labels is not None or any(label_cells):
        _require_complete(label_cells, "labels=", n_rows, row_kind)

    covariate_columns = [
        column
        for column in table
        if column.cells != subject_ids and not _repeats_labels(column, label_column)
    ]
    parsed_covariates = read_covariates("covariates=", covariate_columns)
    metadata = RowMetadata(
        subjects=subject_ids,
        groups=label_cells,
        covariates=[parsed_covariates.get_row(row) for row in range(n_rows)],
        label_header="" if label_column.is_plain_diagnosis else label_column.header,
        has_subject_ids=bool(subject_column),
        notices=[as_notice(note, "covariate_note", "info") for note in parsed_covariates.notes],
    )
    # A design.target that names no covariate is the user's name for the labels.
    covariate_names = {normalize_token(column.name) for column in covariate_columns}
    labels_are_target = bool(target) and normalize_token(target or "") not in covariate_names
    stated = list(filter(None, blank_missing_codes([label_column], missing)[0].cells))
    is_regression = _are_measurements(stated) or (labels_are_target and _are_numbers(stated))
    if any(label_cells) and is_regression:
        return _move_labels_to_covariates(metadata, label_column.header, target, labels_are_target)
    _require_one_group_per_subject(subject_ids, label_cells)
    return metadata


def _move_labels_to_covariates(
    metadata: RowMetadata, header: str, target: str | None, labels_are_target: bool
) -> RowMetadata:
    """Store numeric labels as a covariate, which is the target unless ``target`` names another."""
    name = target if target and labels_are_target else header or "target"
    if name in STANDARD_COLUMNS and name != target:
        name = "target"
    values, notices = metadata.groups, metadata.notices
    if any("," in value for value in values):  # A comma may be a decimal mark, or separate thousands.
        values, comma_notices = read_target("labels=", Column(name, name, values))
        notices = [*notices, *comma_notices]
    covariates = [row | {name: value} for row, value in zip(metadata.covariates, values, strict=True)]
    return replace(
        metadata, groups=[""] * len(covariates), covariates=covariates, target=target or name, notices=notices
    )


def _generate_subject_ids(n_rows: int) -> list[str]:
    digits = max(3, len(str(n_rows - 1)))
    return [f"s{row:0{digits}d}" for row in range(n_rows)]


def _find_column(table: list[Column], spellings: list[set[str]], n_rows: int) -> Column | None:
    """Find a column of ``n_rows`` cells by its header. ``spellings`` holds sets of headers, best first."""
    for names in spellings:
        for column in table:
            if column.is_named(names) and len(column.cells) == n_rows:
                return column
    return None


def _is_keyed_by_subject(labels: Any, subject_ids: list[str]) -> bool:
    """Check whether labels are a dict, or a series whose index holds the subject IDs."""
    has_unique_index = has_meaningful_index(labels) and labels.ndim == 1 and labels.index.is_unique
    is_indexed_by_subject = has_unique_index and set(subject_ids) <= set(map(format_cell, labels.index))
    return isinstance(labels, Mapping) or is_indexed_by_subject


def _require_labels_follow_table(labels: Column, unaligned: list[Column], aligned: list[Column]) -> None:
    """Raise an error if ``labels`` is a column of ``covariates=`` in its original row order.

    This matters only if the table was reordered to match the subjects. The labels would then belong to the
    wrong recordings.
    """
    for before, after in zip(unaligned, aligned, strict=True):
        if before.name == labels.name and before.cells == labels.cells != after.cells:
            raise SzdlError(
                f"labels= is the column {labels.name} of covariates=, whose rows are in another order than "
                f"subjects=. Pass its name, labels={labels.name!r}, so that it is matched by subject and not "
                "by its position or index."
            )


def _resolve_labels(labels: Any, subject_ids: list[str], table: list[Column]) -> Column | None:
    """Return the label of each recording or segment, or None if there are no labels.

    A dict, or a series that is indexed by subject ID, is matched by subject. Other inputs are matched by
    position.
    """
    if labels is None:
        return _find_column(table, DIAGNOSIS_COLUMNS[:1], len(subject_ids))
    if not _is_keyed_by_subject(labels, subject_ids):
        return parse_column(labels, "labels=", table)
    label_by_subject = {format_cell(key): format_cell(value) for key, value in labels.items()}
    if missing := [subject for subject in dict.fromkeys(subject_ids) if subject not in label_by_subject]:
        raise SzdlError(f"labels= has no entry for {format_list(missing)}. Its keys must be the subject IDs.")
    header = str(getattr(labels, "name", "") or "")
    return Column(header, header, [label_by_subject[subject] for subject in subject_ids])


def _repeats_labels(column: Column, labels: Column) -> bool:
    """Check whether a covariate column is a copy of the labels, possibly with other codes.

    A recoded copy is only recognised if its name also suggests a diagnosis. A column such as medication may
    coincide with the groups too, but it is a confound and must be kept.
    """
    if column.cells == labels.cells and (column.name == labels.name or _are_measurements(labels.cells)):
        return True
    pairs = set(zip(column.cells, labels.cells, strict=True))
    determines_labels = len(pairs) == len(set(column.cells)) and any(labels.cells)
    return determines_labels and column.is_named({*DIAGNOSIS_COLUMNS[0], "label", "class", "y"})


def _align_table(
    table: list[Column], subject_ids: list[str], subject_header: str, row_kind: str
) -> list[Column]:
    """Reorder a table to have a row for each of ``subject_ids``. Without an ID column, its order is kept."""
    id_columns = [
        column
        for column in table
        if column.name == subject_header or any(map(column.is_named, SUBJECT_COLUMNS))
    ]
    if not table or any(column.cells == subject_ids for column in id_columns):
        return table
    subjects = set(subject_ids)
    candidates = [column for column in id_columns if set(column.cells) & subjects]
    # Numeric IDs could also occur among ages or scores, so their column is recognised by its name alone.
    if not _are_numbers(subject_ids):
        candidates += [column for column in table if set(column.cells) >= subjects]
    if not candidates:
        if len(table[0].cells) != len(subject_ids):
            raise SzdlError(
                f"covariates= has {len(table[0].cells)} rows for {len(subject_ids)} {row_kind}. "
                "Give it a row for each, or add a column named subject."
            )
        return table
    key = max(candidates, key=lambda column: len(set(column.cells) & subjects))
    if key.cells == subject_ids:
        return table
    row_by_subject = {subject: row for row, subject in enumerate(key.cells)}
    if missing := [subject for subject in dict.fromkeys(subject_ids) if subject not in row_by_subject]:
        raise SzdlError(
            f"covariates= has no row for {format_list(missing)} in its column {key.name}. Add a row for each."
        )
    if len(row_by_subject) < len(key.cells):
        raise SzdlError(
            f"covariates= has more than one row with the same {key.name}, and its rows are not in the order "
            f"of the {row_kind}. Give it one row for each subject, or put its rows in that order."
        )
    rows = [row_by_subject[subject] for subject in subject_ids]
    return [replace(column, cells=[column.cells[row] for row in rows]) for column in table]


def _are_numbers(cells: list[str]) -> bool:
    return all(parse_number(cell) is not None for cell in cells)


def _are_measurements(cells: list[str]) -> bool:
    """Check whether labels are values for regression rather than names or codes of groups."""
    if not _are_numbers(cells):
        return False
    values = {parse_number(cell) for cell in cells}
    if len(values) <= 2:
        return False
    are_consecutive = any(values == set(range(first, first + len(values))) for first in (-1, 0, 1))
    return not are_consecutive or len(values) > min(_MAX_GROUP_CODES, len(cells) / 2)


def _require_complete(cells: list[str], argument: str, n_rows: int, row_kind: str) -> None:
    """Raise an error unless every recording or segment has a value that is not empty, NaN or infinite."""
    if len(cells) != n_rows:
        raise SzdlError(
            f"{argument} has {len(cells)} values for {n_rows} {row_kind}. Pass one value for each."
        )
    if missing := [row for row, cell in enumerate(cells) if cell.lower() in ("", "nan", "inf", "-inf")]:
        raise SzdlError(
            f"{argument} is missing, NaN or infinite at position {format_list(missing, 10)}. "
            f"Fill in those values, or remove those {row_kind}."
        )


def _require_one_group_per_subject(subject_ids: list[str], groups: list[str]) -> None:
    """Raise an error if a subject is in two groups. Spellings such as HC and control are one group."""
    groups_by_subject: dict[str, dict[str, str]] = defaultdict(dict)
    for subject, group in zip(subject_ids, groups, strict=True):
        groups_by_subject[subject].setdefault(identify_group(group) or normalize_token(group), group)
    conflicts = [
        f"{subject} ({format_list(spellings.values())})"
        for subject, spellings in groups_by_subject.items()
        if len(spellings) > 1
    ]
    if conflicts:
        raise SzdlError(
            f"labels= gives more than one label to the subject {format_list(conflicts)}. Give each subject "
            "one label, and check that labels= and subjects= are in the same order."
        )
