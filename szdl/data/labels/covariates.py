"""Turn a table's remaining columns into covariates, with unique names and consistently spelled values."""

import math
import re
import statistics
from dataclasses import dataclass, field, replace

from szdl.data.infer.spellings import COVARIATE_COLUMNS, normalize_token
from szdl.data.labels.columns import Column
from szdl.data.labels.dates import Date, parse_dates
from szdl.data.labels.identifiers import name_sites, restore_merged_codes
from szdl.data.labels.levels import Levels, means_unknown
from szdl.data.readers.text import is_missing, parse_number
from szdl.design.columns import is_site_header
from szdl.design.relatives import FAMILY_HEADERS
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice, Severity

# The columns that szdl itself puts in a cohort's table. "date" is also filled from the recordings' headers.
_RESERVED_NAMES = {"subject", "label", "recording", "onset", "condition", "role", "date"}
_CATEGORICAL = ("sex", "site")
_SEXES = {"male": "m", "female": "f"}
_DATE_STEMS = ("date", "datum", "dob", "birth", "born")
_FIRST_YEAR_OF_DIGITAL_EEG = 1970
_SHORT_STUDY_MONTHS = 4
# For each decimal mark, the characters that can separate thousands.
_THOUSANDS_SEPARATORS = {".": ", '", ",": ". '", "": " '"}


class NonNumericTargetError(SzdlError):
    """The column of ``design.target`` exists, but does not hold numbers."""


@dataclass
class Covariates:
    """A table's covariates.

    Attributes:
        values: For each covariate, one cell per row. An unknown value is an empty string.
        notes: What was assumed or could not be read.
        warnings: Problems with the column of ``design.target``, which can affect the score.
    """

    values: dict[str, list[str]] = field(default_factory=dict)
    notes: list[Notice] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)

    def get_row(self, index: int) -> dict[str, str]:
        """Return the values of one row, without the unknown ones."""
        return {name: cells[index] for name, cells in self.values.items() if cells[index]}


@dataclass
class _Ambiguity:
    """A doubt about how a column's values were read.

    ``predicate`` is the end of the message, which follows "The column X in TABLE".
    """

    code: str
    predicate: str
    severity: Severity = "info"

    def to_notice(self, table_name: str, column: str) -> Notice:
        text = f"The column {column} in {table_name} {self.predicate}"
        return Notice(self.code, self.severity, text, columns=[column])


@dataclass
class _ParsedColumn:
    """The parsed values of a column. ``values`` maps each readable cell's text to its normalized value.

    ``days`` has the days since the first recording, for the dates of a short study.
    """

    values: dict[str, str]
    ambiguity: _Ambiguity | None = None
    days: dict[str, str] = field(default_factory=dict)

    def compute_share(self, cells: list[str]) -> float:
        """Return the fraction of ``cells`` that could be parsed."""
        return sum(cell in self.values for cell in cells) / len(cells) if cells else 1


def read_covariates(
    table_name: str, columns: list[Column], date_order: str | None = None, target: str | None = None
) -> Covariates:
    """Parse columns as numbers, dates or categories.

    The columns of age, sex, site and date get those names. Any other column keeps its header, with
    `` (table)`` added if szdl uses that name itself.

    Args:
        table_name: What to call the table in messages.
        columns: The columns other than the subject, the file and the diagnosis.
        date_order: ``dmy``, ``mdy`` or ``ymd``, for dates that do not show their order.
        target: The setting ``design.target``. That column must hold numbers, and is named as the setting is.

    Returns:
        The covariates, with the target first if the table has it.
    """
    covariates = Covariates()
    standard_names = _find_standard_names(columns)
    target_column = find_target_column(columns, target)
    if target and target_column:
        target_values, notices = read_target(table_name, target_column)
        covariates.warnings = [notice for notice in notices if notice.severity == "warning"]
        covariates.notes = [notice for notice in notices if notice.severity != "warning"]
        covariates.values[avoid_reserved_name(target)] = target_values
        columns = [column for column in columns if column is not target_column]
    for column in columns:
        name = standard_names.get(column.name, "")
        if name in _CATEGORICAL:
            column = replace(column, cells=[_decode_category(cell, column.levels) for cell in column.cells])
        cells = [cell for cell in column.cells if not is_missing(cell)]
        if name == "site":
            site_names, site_notices = name_sites(table_name, column.cells)
            covariates.notes += site_notices
            parsed: _ParsedColumn | None = _ParsedColumn(site_names)
        else:
            parsed = _parse_standard_column(name, cells, date_order) if name else None
        if parsed is None:
            name = avoid_reserved_name(column.name)
            parsed = _parse_any_column(column, cells, date_order)
        while name in covariates.values:
            name += " (table)"
        covariates.values[name] = [parsed.values.get(cell, "") for cell in column.cells]
        if parsed.days:
            covariates.values["day of recording"] = [parsed.days.get(cell, "") for cell in column.cells]
        if parsed.ambiguity:
            covariates.notes.append(parsed.ambiguity.to_notice(table_name, name))
        if unreadable := [cell for cell in dict.fromkeys(cells) if cell not in parsed.values]:
            text = (
                f"The column {name} in {table_name} has values that cannot be read "
                f"({format_list(unreadable)}). They count as unknown."
            )
            covariates.notes.append(Notice("unreadable_values", "info", text, columns=[name]))
    if empty := [name for name, cells in covariates.values.items() if not any(cells)]:
        text = f"{table_name} has no values under {format_list(empty, 10)}: it is empty for every subject."
        covariates.notes.append(Notice("empty_column", "info", text, columns=empty))
    return covariates


def find_target_column(columns: list[Column], target: str | None) -> Column | None:
    """Find the column that ``design.target`` names.

    Args:
        columns: A table's columns.
        target: The setting, if any. It may differ from the header in case and punctuation, or be the column's
            standard name, such as ``age`` for ``Age (years)``.

    Returns:
        The column, or None.
    """
    if not target:
        return None
    standard_names = _find_standard_names(columns)
    exact = [column for column in columns if column.name == target]
    similar = [
        column
        for column in columns
        if normalize_token(target) in (normalize_token(column.name), standard_names.get(column.name))
    ]
    return next(iter(exact or similar), None)


def avoid_reserved_name(header: str) -> str:
    """Return the name that a column of the user's table gets in the cohort's table.

    Args:
        header: The column's header, or the setting ``design.target``.

    Returns:
        The header, followed by `` (table)`` if szdl reserves it or polars would read it as a pattern.
    """
    is_pattern = header == "*" or (header.startswith("^") and header.endswith("$"))
    return f"{header} (table)" if is_pattern or header.casefold() in _RESERVED_NAMES else header


def read_target(table_name: str, column: Column) -> tuple[list[str], list[Notice]]:
    """Parse the column that is to be predicted by regression.

    Args:
        table_name: What to call the table in messages.
        column: The column.

    Returns:
        Each row's value with a decimal point, and notices. A cell such as ``<5`` is reported and left empty.
    """
    cells = [
        cell
        for cell in column.cells
        if not (is_missing(cell) or means_unknown(column.levels.get(normalize_token(cell), "")))
    ]
    parsed = _parse_numbers(cells)
    unreadable = [cell for cell in cells if cell not in parsed.values]
    examples = dict.fromkeys(unreadable)
    if len(unreadable) > len(cells) / 2:
        raise NonNumericTargetError(
            f"design.target needs numbers, and {column.name} in {table_name} has {format_list(examples)}. "
            "Choose another column. To predict groups, use data.label_column and design.groups instead."
        )
    warnings = []
    if unreadable:
        text = (
            f"The column {column.name} in {table_name} is not a number in {len(unreadable)} of {len(cells)} "
            f"rows ({format_list(examples, 10)}), which count as missing. To keep those rows, enter numbers."
        )
        warnings.append(Notice("target_not_a_number", "warning", text, columns=[column.name]))
    if parsed.ambiguity:
        warnings.append(parsed.ambiguity.to_notice(table_name, column.name))
    return [parsed.values.get(cell, "") for cell in column.cells], warnings


def _decode_category(cell: str, levels: Levels) -> str:
    """Replace a numeric code by its description, or by an empty string if it means "unknown"."""
    if parse_number(cell) is None:
        return cell
    description = levels.get(normalize_token(cell), cell)
    return "" if means_unknown(description) else description


def _find_standard_names(columns: list[Column]) -> dict[str, str]:
    """Map the columns' names to the standard names ``age``, ``sex``, ``site`` and ``date``.

    If several columns fit one name, an exact match wins, such as ``sex`` over ``gender``.
    """
    standard_names = {}
    for name, spellings in COVARIATE_COLUMNS.items():
        candidates = [column for column in columns if column.is_named(spellings)]
        exact = [column for column in candidates if column.is_named({name})]
        if candidates:
            standard_names[(exact or candidates)[0].name] = name
    return standard_names


def _parse_standard_column(name: str, cells: list[str], date_order: str | None) -> _ParsedColumn | None:
    """Parse age, sex or date. Return None if most cells are something else, such as ``young``."""
    if name == "sex":
        tokens = {cell: normalize_token(cell) for cell in cells}
        return _ParsedColumn({cell: _SEXES.get(token, token) for cell, token in tokens.items()})
    parsed = _parse_numbers(cells) if name == "age" else _parse_recording_dates(cells, date_order)
    return parsed if parsed.ambiguity or parsed.compute_share(cells) >= 0.5 else None


def _parse_any_column(column: Column, cells: list[str], date_order: str | None) -> _ParsedColumn:
    """Parse a column as numbers, or else as dates, or else as text. ``cells`` are its non-missing ones."""
    numbers = _parse_numbers(cells)
    numeric_share = numbers.compute_share(cells)
    n_distinct_numbers = len(set(numbers.values.values()))
    is_family_id = column.is_about_relatives and (
        column.is_identifier or normalize_token(column.header) in FAMILY_HEADERS
    )
    # The families 1.1, 1.10 and 12a are three, but as numbers two would merge and one would be lost.
    numbers_keep_ids = numeric_share == 1 and n_distinct_numbers == len({cell.lstrip("0") for cell in cells})
    is_site = is_site_header(column.header)
    if not cells or (is_family_id and not numbers_keep_ids) or (is_site and numeric_share < 1):
        return _parse_text(column.cells)
    if is_site or column.is_identifier or n_distinct_numbers <= len(cells) / 2:
        numbers.values = restore_merged_codes(numbers.values)
    # A little text among measurements is a remark, but among one or two codes it is another code.
    if numeric_share == 1 or (numeric_share >= 0.75 and n_distinct_numbers > 2):
        return numbers
    if _may_be_dates(column.header, cells):
        dates = parse_dates(cells, date_order)
        years = {cell: f"{date.decimal_year:.4f}" for cell, date in dates.values.items()}
        parsed = _ParsedColumn(years, _describe_ambiguous_dates(dates.ambiguous))
        if parsed.compute_share(cells) >= 0.75:
            return parsed
    return _parse_text(column.cells)


def _parse_text(cells: list[str]) -> _ParsedColumn:
    """Parse a column as categories, giving cells that differ only in case the spelling that occurs first.

    ``none`` counts as a category and not as a missing value, since it is meaningful for medication.
    """
    first_spellings: dict[str, str] = {}
    values = {}
    for cell in cells:
        if cell.lower() == "none" or not is_missing(cell):
            values[cell] = first_spellings.setdefault(cell.casefold().rstrip("."), cell)
    return _ParsedColumn(values)


def _parse_numbers(cells: list[str]) -> _ParsedColumn:
    """Parse numbers. The other cells decide whether the comma in ``1,234`` is a decimal mark."""
    decimal_marks = set(map(_detect_decimal_mark, cells)) - {""}
    column_mark = min(decimal_marks) if len(decimal_marks) == 1 else ""
    values = _parse_amounts(cells, column_mark)
    if column_mark:
        return _ParsedColumn(values)
    unclear = [cell for cell in values if "," in cell and not _detect_decimal_mark(cell)]
    mark_name = "comma"
    if not (unclear or decimal_marks) and any(re.fullmatch(r"\d{3}", cell) for cell in cells):
        # Beside 475, the cell 1.325 may well mean 1325.
        unclear = [cell for cell in values if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell)]
        mark_name = "point"
    if not unclear:
        return _ParsedColumn(values)
    if not decimal_marks and _separates_thousands(unclear, values):
        predicate = (
            f"has {format_list(unclear)}. Given its other values, the {mark_name} separates thousands."
        )
        values = _parse_amounts(cells, "." if mark_name == "comma" else ",")
        return _ParsedColumn(values, _Ambiguity("thousands_separator", predicate))
    predicate = (
        f"has {format_list(unclear)}, which szdl reads with a decimal {mark_name}. "
        f"If the {mark_name} separates thousands, remove it."
    )
    return _ParsedColumn(values, _Ambiguity("ambiguous_decimal_mark", predicate, "warning"))


def _parse_amounts(cells: list[str], column_mark: str) -> dict[str, str]:
    """Return the value of each cell that is a finite number, given the column's decimal mark, if any."""
    values = {}
    for cell in cells:
        value = _parse_amount(cell, _detect_decimal_mark(cell) or column_mark)
        if value is not None and math.isfinite(value):
            values[cell] = f"{value:.15g}"
    return values


def _separates_thousands(unclear: list[str], values: dict[str, str]) -> bool:
    """Check whether the mark in cells such as ``1,300`` separates thousands, judging by the other cells.

    It does if the column's integers are closer in magnitude to 1300 than to 1.3. ``values`` has the column as
    parsed on the assumption that the mark is a decimal mark.
    """
    integers = [abs(int(cell)) for cell in values if re.fullmatch(r"-?[1-9]\d*", cell) and cell != "999"]
    # A program that writes 475 without decimals would write 1.3 and not 1.300, but it may write 1.325.
    may_be_program_output = not any("," in cell or cell.endswith("0") for cell in unclear)
    if len(integers) < 2 or may_be_program_output:
        return False
    smallest = min(abs(float(values[cell])) for cell in unclear)
    return statistics.median(integers) > smallest * math.sqrt(1000)


def _detect_decimal_mark(cell: str) -> str:
    """Return a number's decimal mark, or ``""`` if it has none (``12``) or is unclear (``1,234``)."""
    marks = re.findall("[.,]", cell)
    if not marks or not re.fullmatch(r"[-+\u2212(\d., )%]+", cell):
        return ""
    if len(marks) == 1:
        may_separate_thousands = re.fullmatch(r"\D*[1-9]\d{0,2}[.,]\d{3}\D*", cell)
        return "" if may_separate_thousands else marks[0]
    if marks[0] != marks[-1]:
        return marks[-1]
    # A mark that is repeated separates thousands, so the decimal mark is the other one.
    return "," if marks[0] == "." else "."


def _parse_amount(cell: str, decimal_mark: str) -> float | None:
    """Parse a number that may be written as ``1,234.5``, ``1 234``, ``5 %``, or ``(5)`` or ``5-`` for -5."""
    text = cell.removesuffix("%").strip()
    if re.fullmatch(r"\(\d.*\)|\d.*-", text):
        text = "-" + text.strip("()-")
    separators = _THOUSANDS_SEPARATORS[decimal_mark]
    return parse_number(re.sub(rf"(?<=\d)[{separators}](?=\d{{3}}(?!\d))", "", text))


def _may_be_dates(header: str, cells: list[str]) -> bool:
    """Check whether there is enough evidence to parse a column as dates.

    The header must suggest a date, or every cell must have a four-digit year or a month's name. Without that,
    a cell such as ``10.1.12`` could be a version number.
    """
    has_date_header = any(stem in normalize_token(header) for stem in _DATE_STEMS)
    return has_date_header or all(re.search(r"\d{4}|[a-zA-Z]{3}", cell) for cell in cells)


def _parse_recording_dates(cells: list[str], order: str | None) -> _ParsedColumn:
    """Parse recording dates as decimal years, with a resolution of one month.

    If the dates span less than four months, the days since the first recording are returned as well.
    """
    dates = parse_dates(cells, order, _FIRST_YEAR_OF_DIGITAL_EEG)
    parsed = _ParsedColumn(
        {cell: _format_to_month(date) for cell, date in dates.values.items()},
        _describe_ambiguous_dates(dates.ambiguous),
    )
    exact_years = {cell: date.decimal_year for cell, date in dates.values.items() if date.day}
    n_months = len({parsed.values[cell] for cell in exact_years})
    if n_months < len(set(exact_years.values())):
        start, end = min(exact_years.values()), max(exact_years.values())
        if end - start < _SHORT_STUDY_MONTHS / 12:
            parsed.days = {cell: str(round((year - start) * 365.25)) for cell, year in exact_years.items()}
    # Salvage the year of "spring 2004", or of a date that does not fit the stated order.
    only_years = {}
    for cell in cells:
        if cell not in parsed.values and (year := re.search(r"\b(19|20)\d\d\b", cell)):
            only_years[cell] = year[0]
    if only_years and not parsed.ambiguity:
        predicate = f"has {format_list(only_years)}, of which only the year could be read."
        parsed.ambiguity = _Ambiguity("only_year_read", predicate)
    parsed.values |= only_years
    return parsed


def _format_to_month(date: Date) -> str:
    return f"{date.year + (date.month - 1) / 12:.3f}" if date.month else str(date.year)


def _describe_ambiguous_dates(cells: list[str]) -> _Ambiguity | None:
    if not cells:
        return None
    return _Ambiguity(
        "ambiguous_date_order",
        f"is ambiguous: {format_list(cells)} could have the day or the month first, so at most the year is "
        "kept. State the order with data.date_order=dmy, mdy or ymd.",
    )
