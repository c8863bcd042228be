"""Guess which columns of a table hold the subject, the file, the diagnosis and the subject's relatives."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from szdl.data.infer.classes import Classes
from szdl.data.infer.spellings import (
    ALL_DIAGNOSIS_COLUMNS,
    ALL_SUBJECT_COLUMNS,
    DIAGNOSIS_COLUMNS,
    FILE_COLUMNS,
    RECORD_COLUMNS,
    SUBJECT_COLUMNS,
    is_likely_control,
    normalize_file_name,
    normalize_subject_id,
    normalize_token,
)
from szdl.data.labels.columns import Column
from szdl.data.readers.text import parse_number
from szdl.design.relatives import POINTS_TO_RELATIVE_PATTERN, RELATIVE_COLUMN_PATTERN
from szdl.errors import SzdlError, format_list

# Headers that start like this identify something other than a subject, as session_id does.
_OTHER_IDENTIFIERS = ("session", "visit", "site", "cent", "group", "run", "event", "device")
# "normal" is not among these, because it also describes eyesight and hearing.
_CLEAR_CONTROL_NAMES = {"control", "controls", "hc"}
_REFERENCE_ENDINGS = ("id", "of", "to", "with", "as", "twin")


def find_file_column(columns: list[Column], path_keys: set[str] | None) -> Column | None:
    """Find the column that names each row's recording.

    Args:
        columns: The table's columns.
        path_keys: The normalized names that occur in the recordings' paths, or None if they are not known.

    Returns:
        The first column that has a header such as ``file`` and names some recording, or None.
    """
    candidates = [column for column in columns if column.is_named(FILE_COLUMNS) and any(column.cells)]
    return next(iter(_keep_columns_in_paths(candidates, path_keys)), None)


def find_subject_column(
    table_name: str, columns: list[Column], path_keys: set[str] | None, has_file_column: bool
) -> Column | None:
    """Find the column of subject IDs.

    Columns whose cells occur in the recordings' paths are preferred. Among these, the column with the most
    reliable header wins, such as ``participant_id`` over ``name``.

    Args:
        table_name: What to call the table in an error.
        columns: The table's columns.
        path_keys: The normalized names that occur in the recordings' paths, or None if they are not known.
        has_file_column: Whether the table names files. If so, a column of subjects is optional, and its IDs
            need not occur in the paths.

    Returns:
        The column, or None if the table names only files.

    Raises:
        SzdlError: If no column fits, or if different columns fit equally well.
    """
    by_header = [column for column in columns if column.is_named(ALL_SUBJECT_COLUMNS)]
    candidates = by_header if has_file_column else _keep_columns_in_paths(by_header, path_keys)
    if not candidates:
        if record_column := _find_record_column(columns, path_keys, has_file_column):
            return record_column
        candidates = by_header
    by_rank = ([column for column in candidates if column.is_named(headers)] for headers in SUBJECT_COLUMNS)
    best = next(filter(None, by_rank), [])
    is_ambiguous = len({tuple(column.cells) for column in best}) > 1
    if is_ambiguous or not (best or has_file_column):
        raise _unclear_column_error(table_name, "names the subjects", best or columns, "data.subject_column")
    return best[0] if best else None


def _keep_columns_in_paths(columns: list[Column], path_keys: set[str] | None) -> list[Column]:
    """Keep the columns with a cell that occurs in some recording's path."""
    if path_keys is None:
        return columns
    return [column for column in columns if not path_keys.isdisjoint(map(normalize_file_name, column.cells))]


def _find_record_column(
    columns: list[Column], path_keys: set[str] | None, has_file_column: bool
) -> Column | None:
    """Find a column of subject IDs that has no standard header, such as REDCap's ``record_id``.

    If the table names files, the column must give several files the same ID. Otherwise the ID column with the
    most matches in the recordings' paths is chosen.
    """
    record_columns = [
        column for column in columns if column.is_named(RECORD_COLUMNS) and len(column.distinct_values) > 1
    ]
    if has_file_column:
        grouping = [
            column for column in record_columns if 2 < len(column.distinct_values) < len(column.cells)
        ]
        return grouping[0] if grouping else None
    if path_keys is None:
        return record_columns[0] if record_columns else None
    n_matches = {
        column: len(path_keys.intersection(map(normalize_file_name, column.distinct_values)))
        for column in columns
        if column.is_identifier
        and not column.is_about_relatives
        and not normalize_token(column.header).startswith(_OTHER_IDENTIFIERS)
    }
    best = max(n_matches, key=lambda column: (n_matches[column], column in record_columns), default=None)
    return best if best and n_matches[best] > 1 else None


def find_label_column(
    table_name: str, columns: list[Column], classes: Classes, optional: bool
) -> Column | None:
    """Find the column of diagnoses: by its values if they name both classes, and otherwise by its header.

    Args:
        table_name: What to call the table in an error.
        columns: The candidates, with their codes decoded.
        classes: The user's names for the groups.
        optional: Whether the table may lack such a column.

    Returns:
        The column. None is possible only if it is ``optional``.

    Raises:
        SzdlError: If no column fits, or if columns that disagree fit equally well.
    """
    if classes.named:
        if column := _find_column_of_named_groups(table_name, columns, classes):
            return column
        classes = Classes()
    by_header = [column for column in columns if column.is_named(ALL_DIAGNOSIS_COLUMNS)]
    by_reliable_header = [column for column in by_header if column.is_named(DIAGNOSIS_COLUMNS[0])]
    by_values = [column for column in columns if {0, 1} <= set(map(classes.label, set(column.cells)))]
    if by_values:
        candidates = [column for column in by_values if column in by_header] or by_values
        # A "group" of ADHD and Control is as convincing as "patient" and "control" in another column. It
        # goes first, because it names the illness.
        rivals = [
            column
            for column in by_reliable_header
            if column not in by_values and _has_controls_and_one_other_group(column, classes)
        ]
        if rivals:
            candidates = rivals + [column for column in candidates if _is_fully_labelled(column, classes)]
        if len({tuple(_mark_controls(column, classes)) for column in candidates}) == 1:
            return candidates[0]
    else:
        with_controls = [
            column for column in by_reliable_header or by_header if any(_mark_controls(column, classes))
        ]
        if optional and not (by_reliable_header or with_controls):
            return None
        mentioning_controls = [
            column
            for column in columns
            if _CLEAR_CONTROL_NAMES & set(map(normalize_token, column.distinct_values))
        ]
        candidates = with_controls or by_reliable_header or by_header or mentioning_controls
        if len({tuple(column.cells) for column in candidates}) == 1:
            return candidates[0]
    raise _unclear_column_error(table_name, "holds the diagnosis", candidates or columns, "data.label_column")


class _ColumnFit(NamedTuple):
    """How well a column fits ``design.groups``. Columns are ranked by the fields, in the order given."""

    is_convincing: bool = False
    n_groups: int = 0
    has_reliable_header: bool = False
    has_diagnosis_header: bool = False


def _find_column_of_named_groups(table_name: str, columns: list[Column], classes: Classes) -> Column | None:
    """Find the column that contains the most groups of ``design.groups``. The header breaks ties."""

    def rate_fit(column: Column) -> _ColumnFit:
        groups = [group for group in column.distinct_values if classes.label(group) is not None]
        has_names = any(parse_number(group) is None and len(group) > 1 for group in groups)
        has_header = column.is_named(ALL_DIAGNOSIS_COLUMNS)
        return _ColumnFit(
            is_convincing=bool(groups) and (has_names or has_header),
            n_groups=len(set(map(classes.label, groups))),
            has_reliable_header=column.is_named(DIAGNOSIS_COLUMNS[0]),
            has_diagnosis_header=has_header,
        )

    fits = {column: rate_fit(column) for column in columns}
    best_fit = max(fits.values(), default=_ColumnFit())
    if not best_fit.is_convincing:
        # Codes such as 1 and 2 fit many columns. They count only if all groups occur, and if no other column
        # has the header of a diagnosis.
        any_header = any(fit.has_diagnosis_header for fit in fits.values())
        if best_fit.n_groups < len(classes.named) or any_header:
            return None
    best = [column for column in columns if fits[column] == best_fit]
    if len({tuple(map(classes.label, column.cells)) for column in best}) > 1:
        raise _unclear_column_error(table_name, "holds the diagnosis", best, "data.label_column")
    return best[0]


def _mark_controls(column: Column, classes: Classes) -> list[bool]:
    """Return, for each row, whether its cell in this column names the control group."""
    groups = column.distinct_values
    controls = {group for group in groups if classes.label(group) == 0}
    controls = controls or {group for group in groups if is_likely_control(group, groups)}
    return [cell in controls for cell in column.cells]


def _has_controls_and_one_other_group(column: Column, classes: Classes) -> bool:
    n_groups = len(set(map(normalize_token, column.distinct_values)))
    return n_groups == 2 and any(_mark_controls(column, classes))


def _is_fully_labelled(column: Column, classes: Classes) -> bool:
    return all(classes.label(group) is not None for group in column.distinct_values)


def _unclear_column_error(table_name: str, role: str, candidates: list[Column], setting: str) -> SzdlError:
    names = format_list((column.name for column in candidates), 10)
    return SzdlError(
        f"It is not clear which column of {table_name} {role} ({names}). Choose one with {setting}=NAME."
    )


def link_named_relatives(subjects: Sequence[tuple[str, Mapping[str, str]]]) -> list[tuple[str, ...]]:
    """Link the subjects whose rows name each other, in a column such as ``cotwin`` or ``sibling_of``.

    A bare number may be a count or a code. So a column of numbers links subjects only if the references are
    mutual, or if its header clearly points to another subject.

    Args:
        subjects: Each subject's ID and covariates. A subject may occur more than once.

    Returns:
        The sorted pairs of IDs.
    """
    ids = {normalize_subject_id(subject): subject for subject, _ in subjects}
    references: dict[str, set[tuple[str, str]]] = defaultdict(set)
    for subject, covariates in subjects:
        key = normalize_subject_id(subject)
        for column, cell in covariates.items():
            if RELATIVE_COLUMN_PATTERN.search(normalize_token(column)):
                relatives = set(map(normalize_subject_id, re.split(r"\s*[,;|]\s*", cell))) & ids.keys()
                references[column] |= {(key, relative) for relative in relatives if relative != key}
    links = set()
    for column, pairs in references.items():
        header = normalize_token(column)
        are_mutual = len(pairs) > 2 and all(pair[::-1] in pairs for pair in pairs)
        header_points = POINTS_TO_RELATIVE_PATTERN.search(header) and header.endswith(_REFERENCE_ENDINGS)
        has_numbers = any(relative.isdecimal() for _, relative in pairs)
        if are_mutual or header_points or not has_numbers:
            links |= {tuple(sorted(ids[key] for key in pair)) for pair in pairs}
    return sorted(links)
