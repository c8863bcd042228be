"""Whose each row of the caller's data is: its subject, its label and its covariates."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from szdl.api.columns import cell, column_of, has_names_as_index, table_of
from szdl.data.labels._columns import Column
from szdl.data.labels._covariates import read_covariates
from szdl.data.labels._spellings import DIAGNOSIS_COLUMNS, SUBJECT_COLUMNS, kind_of_group, word
from szdl.data.labels.tables import number
from szdl.design.columns import OWN_COLUMNS
from szdl.errors import SzdlError, format_list

# Whole numbers from 0 or 1 up to this, without a gap, are codes of groups. Other numbers are measurements.
_LARGEST_CODE = 9


@dataclass
class People:
    """Each list has a value for each row. With a ``target``, the labels are that covariate, and no groups."""

    subjects: list[str]
    groups: list[str]
    covariates: list[dict[str, str]]
    column: str = ""
    target: str | None = None
    named: bool = True
    notes: list[str] = field(default_factory=list)


def people_of(
    count: int, what: str, labels: Any, subjects: Any, covariates: Any, target: str | None
) -> People:
    """``what`` names the ``count`` rows in messages, and ``target`` is ``design.target``."""
    table = table_of(covariates, "covariates=")
    who = (
        _usual(table, SUBJECT_COLUMNS, count) if subjects is None else column_of(subjects, "subjects=", table)
    )
    names = who.cells if who else [f"s{row:0{max(3, len(str(count - 1)))}d}" for row in range(count)]
    _require_whole(names, "subjects=", count, what)
    table = _aligned(table, names, who.name if who else "", what)
    given = _labels(labels, names, table)
    if given is None and not target:
        raise SzdlError(f"Give labels=, with a diagnosis or a number for each of the {count} {what}.")
    given = given or Column("", "", [""] * count)
    if labels is not None or any(given.cells):
        _require_whole(given.cells, "labels=", count, what)
    others = [own for own in table if own.cells != names and not _is_label(own, given)]
    read = read_covariates("covariates=", others)
    rows = [read.of_row(row) for row in range(count)]
    people = People(
        names,
        given.cells,
        rows,
        "" if given.is_plain_diagnosis else given.header,
        None,
        bool(who),
        read.notes,
    )
    predicts_labels = target and not any(word(own.name) == word(target) for own in others)
    if any(given.cells) and (
        _are_measurements(given.cells) or (predicts_labels and _are_numbers(given.cells))
    ):
        name = target if target and predicts_labels else given.header or "target"
        name = "target" if name in OWN_COLUMNS and name != target else name
        rows = [row | {name: value} for row, value in zip(rows, given.cells, strict=True)]
        return replace(people, groups=[""] * count, covariates=rows, target=target or name)
    _require_one_group_each(names, given.cells)
    return people


def _is_label(column: Column, labels: Column) -> bool:
    """The labels' own column, however it is coded. Any other that follows the groups is a confound."""
    if column.cells == labels.cells and (column.name == labels.name or _are_measurements(labels.cells)):
        return True
    pairs = set(zip(column.cells, labels.cells, strict=True))
    is_recoded = len(pairs) == len(set(column.cells)) and any(labels.cells)
    return is_recoded and column.is_named({*DIAGNOSIS_COLUMNS[0], "label", "class", "y"})


def _usual(table: list[Column], spellings: list[set[str]], count: int) -> Column | None:
    found = (own for names in spellings for own in table if own.is_named(names) and len(own.cells) == count)
    return next(found, None)


def _labels(labels: Any, subjects: list[str], table: list[Column]) -> Column | None:
    """A dict, or a column whose index names the subjects, is looked up. Anything else counts by position."""
    if labels is None:
        return _usual(table, DIAGNOSIS_COLUMNS[:1], len(subjects))
    indexed = has_names_as_index(labels) and labels.ndim == 1 and labels.index.is_unique
    if isinstance(labels, Mapping) or (indexed and set(subjects) <= set(map(cell, labels.index))):
        known, header = {cell(key): cell(value) for key, value in labels.items()}, getattr(labels, "name", "")
        if absent := [name for name in dict.fromkeys(subjects) if name not in known]:
            raise SzdlError(f"labels= has nothing for {format_list(absent)}. Its keys must be the subjects.")
        return Column(str(header or ""), str(header or ""), [known[name] for name in subjects])
    return column_of(labels, "labels=", table)


def _aligned(table: list[Column], subjects: list[str], header: str, what: str) -> list[Column]:
    """With a row for each of ``subjects``: looked up where a column names them, or else by position."""
    if not table or any(own.cells == subjects for own in table if _names_subjects(own, header)):
        return table
    keys = [own for own in table if _names_subjects(own, header) and set(own.cells) & set(subjects)]
    # Numbered subjects are also found among the ages or the scores, so those go by the header alone.
    keys += [own for own in table if set(own.cells) >= set(subjects) and not _are_numbers(subjects)]
    if not keys:
        if len(table[0].cells) != len(subjects):
            raise SzdlError(
                f"covariates= has {len(table[0].cells)} rows for {len(subjects)} {what}. "
                "Give a row for each, or add a column named subject."
            )
        return table
    key = max(keys, key=lambda own: len(set(own.cells) & set(subjects)))
    if key.cells == subjects:
        return table
    rows = {name: row for row, name in enumerate(key.cells)}
    if absent := [name for name in dict.fromkeys(subjects) if name not in rows]:
        raise SzdlError(
            f"covariates= has no row for {format_list(absent)} under {key.name}. Add one for each."
        )
    if len(rows) < len(key.cells):
        raise SzdlError(
            f"covariates= has several rows for one {key.name}, in another order than the {what}. "
            "Give one row for each subject, or keep the order."
        )
    return [replace(own, cells=[own.cells[rows[name]] for name in subjects]) for own in table]


def _names_subjects(column: Column, header: str) -> bool:
    return column.name == header or any(map(column.is_named, SUBJECT_COLUMNS))


def _require_whole(cells: list[str], argument: str, count: int, what: str) -> None:
    if len(cells) != count:
        raise SzdlError(
            f"{argument} has {len(cells)} values for {count} {what}. Their lengths must be equal."
        )
    if empty := [row for row, own in enumerate(cells) if own.lower() in ("", "nan", "inf", "-inf")]:
        raise SzdlError(
            f"{argument} is missing, NaN or infinite at the position {format_list(empty, 10)}. "
            f"Fill that in, or leave those {what} out."
        )


def _are_numbers(cells: list[str]) -> bool:
    return all(number(own) is not None for own in cells)


def _are_measurements(cells: list[str]) -> bool:
    if not _are_numbers(cells):
        return False
    values = {number(own) for own in cells}
    codes = [set(range(first, first + len(values))) for first in (-1, 0, 1)]
    return len(values) > 2 and (values not in codes or len(values) > min(_LARGEST_CODE, len(cells) / 2))


def _require_one_group_each(subjects: list[str], groups: list[str]) -> None:
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for subject, group in zip(subjects, groups, strict=True):
        found[subject].setdefault(kind_of_group(group) or word(group), group)
    if mixed := [f"{name} ({format_list(own.values())})" for name, own in found.items() if len(own) > 1]:
        raise SzdlError(
            f"labels= gives more than one label to the subject {format_list(mixed)}. Give each subject one, and "
            "check that labels= and subjects= are in the same order."
        )
