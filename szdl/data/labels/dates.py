"""Parse a column of dates in any common format. The column as a whole decides the order of day and month."""

import contextlib
import datetime
import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

DATE_ORDERS = ("dmy", "mdy", "ymd")
# The key of an interpretation that is the same under every order, as that of 2003-06-01 is.
_ANY_ORDER = ""
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)
# The months in German, French, Spanish, Italian, Portuguese and Dutch, where they differ from English.
_MONTH_NAMES = [
    "januar jän janvier janv enero ene gennaio gen janeiro januari",
    "februar février févr febrero febbraio fevereiro fev februari",
    "märz mär mrz mars marzo março maart mrt",
    "avril avr abril abr aprile",
    "mai mayo maggio mag maio mei",
    "juni juin junio giugno giu junho",
    "juli juillet juil julio luglio lug julho",
    "août agosto ago augustus",
    "septembre septiembre settembre set setembro",
    "oktober okt octobre octubre ottobre ott outubro out",
    "novembre noviembre novembro",
    "dezember dez décembre déc diciembre dic dicembre dezembro",
]


@dataclass(frozen=True)
class Date:
    """A date whose ``day``, or ``month`` and ``day``, may be unknown (None)."""

    year: int
    month: int | None = None
    day: int | None = None

    @property
    def decimal_year(self) -> float:
        """The date in years, such as 2003.5. An unknown month or day counts as the first."""
        days = datetime.date(self.year, self.month or 1, self.day or 1).timetuple().tm_yday - 1
        return self.year + days / 365.25


@dataclass
class ParsedDates:
    """The dates in a column.

    Attributes:
        values: The date of each cell that holds one.
        ambiguous: The cells that can be read in several ways. They keep only the year, if that is certain.
    """

    values: dict[str, Date]
    ambiguous: list[str]


def parse_dates(cells: Iterable[str], order: str | None = None, earliest: int = 1900) -> ParsedDates:
    """Parse the cells of one column as dates, skipping those that are not dates.

    Args:
        cells: The cells.
        order: ``dmy``, ``mdy`` or ``ymd``. By default, every order that fits all cells is considered.
        earliest: The earliest year that a year of two digits can mean. The latest is the current year.

    Returns:
        The dates, and the cells that are ambiguous.
    """
    interpretations = {cell: _interpret(cell, earliest) for cell in dict.fromkeys(cells)}
    order_dependent = [dates for dates in interpretations.values() if dates and _ANY_ORDER not in dates]
    if order:
        fitting_orders = {order}
    else:
        fitting_orders = {name for name in DATE_ORDERS if all(name in dates for dates in order_dependent)}
    # If no order fits the entire column, each cell is judged by itself.
    allowed_orders = {_ANY_ORDER, *(fitting_orders or DATE_ORDERS)}
    parsed = ParsedDates({}, [])
    for cell, dates in interpretations.items():
        possible = {date for name, date in dates.items() if name in allowed_orders}
        if len(possible) > 1:
            parsed.ambiguous.append(cell)
        if len(possible) == 1:
            parsed.values[cell] = possible.pop()
        elif len({date.year for date in possible}) == 1:
            parsed.values[cell] = Date(possible.pop().year)
    return parsed


def _interpret(cell: str, earliest: int) -> dict[str, Date]:
    """Parse a cell under each order of day, month and year, and return the valid dates by order."""
    text = _strip_time(cell)
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):  # A spreadsheet's count of days.
        day = _SPREADSHEET_EPOCH + datetime.timedelta(int(text[:5]))
        return {_ANY_ORDER: Date(day.year, day.month, day.day)}
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = [part for part in re.split(r"[-/. 年月日년월일]+", text) if part]
    if not all(part.isdecimal() and len(part) <= 4 for part in parts):
        dates = {_ANY_ORDER: _parse_with_month_name(cell)}
    elif len(parts) == 3 and len(parts[0]) < 4:
        dates = {order: _build_date(dict(zip(order, parts, strict=True)), earliest) for order in DATE_ORDERS}
    elif 0 < len(parts) <= 3 and 4 in (len(parts[0]), len(parts[-1])):
        year_first = parts if len(parts[0]) == 4 else parts[::-1]
        dates = {_ANY_ORDER: _build_date(dict(zip("ymd", year_first, strict=False)), earliest)}
    else:
        dates = {}
    return {order: date for order, date in dates.items() if date}


def _strip_time(cell: str) -> str:
    return re.split(r"(?:T|,? )\d\d?:\d\d", cell)[0]


def _expand_year(two_digits: int) -> int:
    """Return the latest year with these last digits that is not in the future."""
    year = 2000 + two_digits
    return year - 100 if year > datetime.date.today().year else year


def _build_date(parts: dict[str, str], earliest: int) -> Date | None:
    """Build a date from ``parts["y"]`` and the optional keys ``m`` and ``d``, or None if it is invalid."""
    is_abbreviated = len(parts["y"]) == 2
    year = _expand_year(int(parts["y"])) if is_abbreviated else int(parts["y"])
    first_year = earliest if is_abbreviated else 1900
    if not first_year <= year < 2100:
        return None
    try:
        date = datetime.date(year, int(parts.get("m", 1)), int(parts.get("d", 1)))
    except ValueError:
        return None
    return Date(year, date.month if "m" in parts else None, date.day if "d" in parts else None)


@functools.cache
def _build_parser() -> Any:
    """Make a dateutil parser that knows the months in several languages. Few tables need it."""
    from dateutil import parser

    class MultilingualInfo(parser.parserinfo):
        MONTHS: Any = [  # noqa: RUF012
            (*english, *others.split())
            for english, others in zip(parser.parserinfo.MONTHS, _MONTH_NAMES, strict=True)
        ]
        JUMP = [*parser.parserinfo.JUMP, "de"]  # noqa: RUF012

        def convertyear(self, year: int, century_specified: bool = False) -> int:
            return year if century_specified or year > 99 else _expand_year(year)

    return parser.parser(MultilingualInfo(dayfirst=True))


def _parse_with_month_name(cell: str) -> Date | None:
    """Parse a date such as ``3 Aug 2004``, which must state at least the year and the month."""
    has_name = re.search(r"[^\W\d_]{3}", _strip_time(cell))
    if len(cell) > 60 or not has_name or not re.search(r"\d", cell):
        return None
    with contextlib.suppress(ValueError, ArithmeticError):
        # dateutil fills in what the text lacks, so a part that differs under two defaults was not in it.
        first = _build_parser().parse(cell, default=datetime.datetime(2000, 1, 1), ignoretz=True)
        second = _build_parser().parse(cell, default=datetime.datetime(2004, 3, 15), ignoretz=True)
        if (first.year, first.month) == (second.year, second.month) and 1900 <= first.year < 2100:
            return Date(first.year, first.month, first.day if first.day == second.day else None)
    return None
