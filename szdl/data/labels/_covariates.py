"""A table's other columns, each under a name of its own and with its values in one spelling."""

import math
import re
from dataclasses import dataclass, field, replace

from szdl.data.labels._columns import Column
from szdl.data.labels._dates import Date, read_dates
from szdl.data.labels._spellings import COVARIATE_COLUMNS, word
from szdl.data.labels.levels import means_unknown
from szdl.data.labels.tables import is_missing, number
from szdl.errors import SzdlError, format_list

# The cohort table's own columns. "date" is filled from the recordings' headers too.
_RESERVED = {"subject", "label", "recording", "onset", "condition", "role", "date"}
_SEXES = {"male": "m", "female": "f"}
_DATE_WORDS = ("date", "datum", "dob", "birth", "born")
_FIRST_DIGITAL_EEG = 1970
_FEW_MONTHS = 4
_KIN = ("family", "fam", "pair", "twinpair", "household", "pedigree", "sibship")


class NotNumbers(SzdlError):
    """The target's column is there, and holds something else."""


@dataclass
class Covariates:
    """``values`` has a list for each covariate, with a cell for each row; an unknown value is empty."""

    values: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def of_row(self, index: int) -> dict[str, str]:
        return {name: cells[index] for name, cells in self.values.items() if cells[index]}


@dataclass
class _Reading:
    """One column: the value of each cell that has one, and a doubt about them."""

    values: dict[str, str]
    doubt: str = ""
    days: dict[str, str] = field(default_factory=dict)


def read_covariates(
    table: str, columns: list[Column], date_order: str | None = None, target: str | None = None
) -> Covariates:
    """Age, sex, site and date get those names; any other column keeps its header, and the target its name."""
    covariates, usual = Covariates(), _usual_names(columns)
    if target and (aim := target_column(columns, target)):
        covariates.values[target_name(target)] = _target_values(table, aim, covariates.warnings)
        columns = [column for column in columns if column is not aim]
    for column in columns:
        name = usual.get(column.name, "")
        if name in ("sex", "site"):
            column = replace(column, cells=[_described(cell, column.levels) for cell in column.cells])
        cells = [cell for cell in column.cells if not is_missing(cell)]
        reading = _usual_reading(name, cells, date_order) if name else None
        if reading is None:
            name, reading = _free_name(column.name), _any_reading(column, cells, date_order)
        while name in covariates.values:
            name += " (table)"
        covariates.values[name] = [reading.values.get(cell, "") for cell in column.cells]
        if reading.days:
            covariates.values["day of recording"] = [reading.days.get(cell, "") for cell in column.cells]
        if reading.doubt:
            covariates.notes.append(f"the {name} in {table} {reading.doubt}")
        if unread := [cell for cell in dict.fromkeys(cells) if cell not in reading.values]:
            covariates.notes.append(f"the {name} counts as unknown where {table} has {format_list(unread)}")
    if empty := [name for name, cells in covariates.values.items() if not any(cells)]:
        covariates.notes.append(
            f"{table} has no values under {format_list(empty, 10)}: empty for every subject"
        )
    return covariates


def target_column(columns: list[Column], target: str | None) -> Column | None:
    """By its header, whatever the case and punctuation, or by its usual name."""
    usual = _usual_names(columns)
    exact = [own for own in columns if own.name == target]
    alike = [own for own in columns if target and word(target) in (word(own.name), usual.get(own.name))]
    return next(iter(exact or alike), None)


def target_name(target: str) -> str:
    """Its name in the cohort's table."""
    return _free_name(target)


def _target_values(table: str, column: Column, warnings: list[str]) -> list[str]:
    """A cell that is no number, such as ``<5``, is counted and left empty."""
    cells = [
        own
        for own in column.cells
        if not (is_missing(own) or means_unknown(column.levels.get(word(own), "")))
    ]
    reading = _numbers(cells)
    unread = [cell for cell in cells if cell not in reading.values]
    if len(unread) > len(cells) / 2:
        raise NotNumbers(
            f"design.target needs numbers, and {column.name} in {table} has {format_list(dict.fromkeys(unread))}. "
            "Choose another column; groups are predicted with data.label_column and design.groups."
        )
    if unread:
        warnings.append(
            f"{column.name} in {table} is no number in {len(unread)} of {len(cells)} rows "
            f"({format_list(dict.fromkeys(unread), 10)}), which count as without a value. Write a number to keep "
            "them."
        )
    if reading.doubt:
        warnings.append(f"{column.name} in {table} {reading.doubt}.")
    return [reading.values.get(cell, "") for cell in column.cells]


def _described(cell: str, levels: dict[str, str]) -> str:
    description = levels.get(word(cell), cell) if number(cell) is not None else cell
    return "" if description != cell and means_unknown(description) else description


def _usual_names(columns: list[Column]) -> dict[str, str]:
    """Of ``gender`` and ``sex``, the one that has the usual name itself takes it."""
    usual: dict[str, str] = {}
    for name, spellings in COVARIATE_COLUMNS.items():
        found = [column for column in columns if column.is_named(spellings)]
        exact = [column for column in found if column.is_named({name})]
        usual |= {column.name: name for column in (exact or found)[:1]}
    return usual


def _free_name(header: str) -> str:
    """polars reads ``*`` and ``^...$`` as patterns of names."""
    is_pattern = header == "*" or (header.startswith("^") and header.endswith("$"))
    return f"{header} (table)" if is_pattern or header.casefold() in _RESERVED else header


def _usual_reading(name: str, cells: list[str], date_order: str | None) -> _Reading | None:
    """None for an age or a date that mostly is none, such as ``young`` and ``old``."""
    if name in ("sex", "site"):
        return _Reading({cell: _SEXES.get(word(cell), word(cell)) for cell in cells})
    reading = _numbers(cells) if name == "age" else _recording_dates(cells, date_order)
    return reading if reading.doubt or _share(reading, cells) >= 0.5 else None


def _any_reading(column: Column, cells: list[str], date_order: str | None) -> _Reading:
    numbers = _numbers(cells)
    # A few words among measurements are remarks; among a few codes they are codes too.
    share = _share(numbers, cells)
    # Families 1.1 and 1.10 are two, and 12a is one more.
    are_distinct = share == 1 and len(set(numbers.values.values())) == len(
        {cell.lstrip("0") for cell in cells}
    )
    if column.names_kin and (column.is_identifier or word(column.header) in _KIN) and not are_distinct:
        return _text(column.cells)
    if cells and (share == 1 or (share >= 0.75 and len(set(numbers.values.values())) > 2)):
        return numbers
    if cells and _may_be_dates(column.header, cells):
        dates = read_dates(cells, date_order)
        reading = _Reading({cell: f"{date.years:.4f}" for cell, date in dates.values.items()})
        if _share(reading, cells) >= 0.75:
            return _Reading(reading.values, _doubt_of_order(dates.ambiguous))
    return _text(column.cells)


def _share(reading: _Reading, cells: list[str]) -> float:
    return sum(cell in reading.values for cell in cells) / len(cells) if cells else 1


def _text(cells: list[str]) -> _Reading:
    """As first typed, whatever the case. Among words, ``none`` is an answer, as to "medication"."""
    first: dict[str, str] = {}
    stated = [cell for cell in cells if cell.lower() == "none" or not is_missing(cell)]
    return _Reading({cell: first.setdefault(cell.casefold().rstrip("."), cell) for cell in stated})


def _numbers(cells: list[str]) -> _Reading:
    """The column as a whole tells whether ``1,234`` has a decimal comma."""
    marks = {mark for cell in cells if (mark := _decimal_mark(cell))}
    values = {}
    for cell in cells:
        value = _amount(cell, _decimal_mark(cell) or (min(marks) if len(marks) == 1 else ""))
        if value is not None and math.isfinite(value):
            values[cell] = f"{value:.15g}"
    unclear = [cell for cell in values if "," in cell and not _decimal_mark(cell) and len(marks) != 1]
    mark = "comma"
    if not (unclear or marks) and any(re.fullmatch(r"\d{3}", cell) for cell in cells):  # 1.325 beside 475.
        unclear, mark = [cell for cell in values if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell)], "point"
    doubt = f"has {format_list(unclear)}, read with a decimal {mark}; if it marks thousands, take it out"
    return _Reading(values, doubt if unclear else "")


def _decimal_mark(cell: str) -> str:
    """The mark that this number itself shows to be the decimal one; none for ``12`` or ``1,234``."""
    marks = re.findall("[.,]", cell)
    if not marks or not re.fullmatch(r"[-+\u2212(\d., )%]+", cell):
        return ""
    if len(marks) > 1:
        return marks[-1] if marks[0] != marks[-1] else {".": ",", ",": "."}[marks[0]]
    return "" if re.fullmatch(r"\D*[1-9]\d{0,2}[.,]\d{3}\D*", cell) else marks[0]


def _amount(cell: str, decimal_mark: str) -> float | None:
    """Also as accountants write it: ``1,234.5``, ``1 234``, ``(5)`` and ``5-`` for -5, ``5 %``."""
    text = cell.removesuffix("%").strip()
    if re.fullmatch(r"\(\d.*\)|\d.*-", text):
        text = "-" + text.strip("()-")
    thousands = {".": ", '", ",": ". '", "": " '"}[decimal_mark]
    return number(re.sub(rf"(?<=\d)[{thousands}](?=\d{{3}}(?!\d))", "", text))


def _may_be_dates(header: str, cells: list[str]) -> bool:
    """Without a header or a year that says so, ``10.1.12`` is rather a version."""
    says_so = any(part in word(header) for part in _DATE_WORDS)
    return says_so or all(re.search(r"\d{4}|[a-zA-Z]{3}", cell) for cell in cells)


def _recording_dates(cells: list[str], order: str | None) -> _Reading:
    """In years, to the month. Where a study took only a few months, the days are kept beside them."""
    dates = read_dates(cells, order, _FIRST_DIGITAL_EEG)
    reading = _Reading({cell: _to_month(date) for cell, date in dates.values.items()})
    reading.doubt = _doubt_of_order(dates.ambiguous)
    years = {cell: date.years for cell, date in dates.values.items() if date.day}
    months = {reading.values[cell] for cell in years}
    if (
        len(months) < len(set(years.values()))
        and max(years.values()) - min(years.values()) < _FEW_MONTHS / 12
    ):
        first = min(years.values())
        reading.days = {cell: str(round((value - first) * 365.25)) for cell, value in years.items()}
    # "spring 2004", or a date that the stated order does not fit.
    vague = {cell: year[0] for cell in cells if cell not in reading.values and (year := _year_in(cell))}
    if vague and not reading.doubt:
        reading.doubt = f"has {format_list(vague)}, of which only the year is understood"
    reading.values |= vague
    return reading


def _year_in(cell: str) -> re.Match[str] | None:
    return re.search(r"\b(19|20)\d\d\b", cell)


def _to_month(date: Date) -> str:
    return f"{date.year + (date.month - 1) / 12:.3f}" if date.month else str(date.year)


def _doubt_of_order(ambiguous: list[str]) -> str:
    doubt = (
        f"is ambiguous: {format_list(ambiguous)} could have the day or the month first, so at most the year "
        "is kept; state the order with data.date_order=dmy, mdy or ymd"
    )
    return doubt if ambiguous else ""
