"""The columns of a table of subjects, and which of them hold the subject, the file and the diagnosis."""

from collections import Counter
from dataclasses import dataclass, field

from szdl.data.labels._classes import Classes
from szdl.data.labels._spellings import (
    COVARIATE_COLUMNS,
    DIAGNOSIS_COLUMNS,
    FILE_COLUMNS,
    IDENTIFIER_ENDINGS,
    KIN_WORDS,
    RECORD_COLUMNS,
    SUBJECT_COLUMNS,
    SUMMARY_ROWS,
    kind_of_group,
    likely_controls,
    subject_key,
    word,
)
from szdl.data.labels.tables import is_missing, number
from szdl.errors import SzdlError, format_list

_SUBJECTS, _DIAGNOSES = set().union(*SUBJECT_COLUMNS), set().union(*DIAGNOSIS_COLUMNS)
_ROLES = [_SUBJECTS | RECORD_COLUMNS, _DIAGNOSES, FILE_COLUMNS]
_TITLE_LINES = 20


@dataclass(eq=False)
class Column:
    """``name`` is the ``header``, made unique: ``age (2)``, or ``column 5`` where there is none.

    ``levels`` describes its codes, by their ``word``.
    """

    name: str
    header: str
    cells: list[str]
    levels: dict[str, str] = field(default_factory=dict)

    def is_named(self, spellings: set[str]) -> bool:
        """A header may go on to list its codes: ``group (0=patient, 1=control)``."""
        name = self.header.partition("(")[0] if self.levels else self.header
        return bool({word(name).rstrip("+-"), word(self.header)} & spellings)

    @property
    def names_kin(self) -> bool:
        return any(part in word(self.header) for part in KIN_WORDS) or word(self.header) == "fid"

    @property
    def is_identifier(self) -> bool:
        return word(self.header).endswith(IDENTIFIER_ENDINGS) or self.is_named(RECORD_COLUMNS)

    @property
    def groups(self) -> list[str]:
        """Each of its values once."""
        return [cell for cell in dict.fromkeys(self.cells) if not is_missing(cell)]

    @property
    def is_plain_diagnosis(self) -> bool:
        """Whether the header says no more than that, unlike ``ADHD``."""
        return self.is_named(_DIAGNOSES) or not self.header


def header_line(lines: list[list[str]], stated: list[str]) -> int | None:
    """The first of the lines with the most known names; those above it are titles."""
    roles = [*_ROLES, *({word(name)} for name in stated)]

    def known(index: int) -> tuple[int, int]:
        words = {word(cell) for cell in lines[index]}
        count = sum(bool(words & role) for role in roles)
        # A lone "patient" is a diagnosis, not the header of the subjects.
        count = 0 if count == 1 and "patient" in words else count
        return count, sum(bool(words & names) for names in COVARIATE_COLUMNS.values()) * bool(count)

    wide = [n for n, line in enumerate(lines) if sum(map(bool, line)) > 1 and not line[0].startswith("# ")]
    best = max(wide[:_TITLE_LINES], key=known, default=None)
    return best if best is not None and known(best)[0] else None


def columns_of(table: str, lines: list[list[str]], stated: list[str]) -> list[Column]:
    """``stated`` holds the names of columns that the user has given."""
    top = header_line(lines, stated)
    if top is None:
        top = next((n for n, line in enumerate(lines) if sum(map(bool, line)) > 1), None)
        if top is None:
            raise SzdlError(f"{table} needs a column of subjects and one of diagnoses.")
        if any(kind_of_group(cell) == "control" for cell in lines[top]):
            raise SzdlError(f"{table} has no header line. Begin it with one, such as subject,diagnosis.")
    header = lines[top]
    # A repeated header comes of joining tables.
    body = [line for line in lines[top + 1 :] if line != header and _holds_a_subject(line)]
    if not body:
        raise SzdlError(f"{table} has no rows below its header. Add one for each subject.")
    if all(len(line) == len(header) + 1 for line in body) and _counts_rows([line[0] for line in body]):
        header = ["", *header]  # R's write.table gives its row numbers no header.
    columns, seen = [], Counter[str]()
    for index in range(max(map(len, [header, *body]))):
        title, *cells = (line[index] if index < len(line) else "" for line in [header, *body])
        if title not in ("", "Unnamed: 0") or (any(cells) and not _counts_rows(cells)):
            name = title or f"column {index + 1}"
            seen[name.casefold()] += 1
            copy = seen[name.casefold()]
            columns.append(Column(f"{name} ({copy})" if copy > 1 else name, title, cells))
    return columns


def _holds_a_subject(line: list[str]) -> bool:
    """Comments, rules, code fences, totals and a line of units do not."""
    cells = [cell for cell in line if cell]
    is_rule = not "".join(cells).strip("-=:` ")
    is_units = all(cell[0] + cell[-1] in ("()", "[]") for cell in cells)
    is_comment = line[0].startswith("#") and not line[0].upper().startswith(("#N/A", "#DIV", "#VAL", "#REF"))
    is_summary = word(cells[0]) in SUMMARY_ROWS and not any(map(kind_of_group, cells))
    return not (is_rule or is_units or is_comment or is_summary)


def _counts_rows(cells: list[str]) -> bool:
    return any(cells == [str(start + n) for n in range(len(cells))] for start in (0, 1))


def chosen(table: str, columns: list[Column], name: str, setting: str) -> Column:
    found = [column for column in columns if column.name == name]
    found = found or [column for column in columns if word(column.name) == word(name)]
    if not found:
        names = format_list((column.name for column in columns), 10)
        raise SzdlError(f"{table} has no column {name} (it has {names}). Check {setting}.")
    return found[0]


def _unclear(table: str, what: str, candidates: list[Column], setting: str) -> SzdlError:
    return SzdlError(
        f"It is not clear which column of {table} {what} ({format_list((own.name for own in candidates), 10)}). "
        f"Choose one with {setting}=NAME."
    )


def file_key(name: str) -> str:
    return subject_key(name.replace("\\", "/").removeprefix("./"))


def _tied(columns: list[Column], mentioned: set[str] | None) -> list[Column]:
    """Those with a cell that some recording's path mentions."""
    return [own for own in columns if mentioned is None or not mentioned.isdisjoint(map(file_key, own.cells))]


def file_column(columns: list[Column], mentioned: set[str] | None) -> Column | None:
    named = [column for column in columns if column.is_named(FILE_COLUMNS) and any(column.cells)]
    return next(iter(_tied(named, mentioned)), None)


def subject_column(
    table: str, columns: list[Column], mentioned: set[str] | None, has_files: bool
) -> Column | None:
    """The one with the surest name, of those that name the recordings. A file column can do without."""
    named = [column for column in columns if column.is_named(_SUBJECTS)]
    if not (named if has_files else _tied(named, mentioned)) and (
        other := _record_column(columns, mentioned, has_files)
    ):
        return other
    named = named if has_files else _tied(named, mentioned) or named
    ranks = ([column for column in named if column.is_named(names)] for names in SUBJECT_COLUMNS)
    found = next(filter(None, ranks), [])
    if len({tuple(column.cells) for column in found}) > 1 or not (found or has_files):
        raise _unclear(table, "names the subjects", found or columns, "data.subject_column")
    return next(iter(found), None)


def _record_column(columns: list[Column], mentioned: set[str] | None, has_files: bool) -> Column | None:
    """Such as REDCap's ``record_id``: the identifier that names most recordings, or that groups the files."""
    usual = [own for own in columns if own.is_named(RECORD_COLUMNS) and len(own.groups) > 1]
    if has_files or mentioned is None:
        return next((own for own in usual if not has_files or 2 < len(own.groups) < len(own.cells)), None)
    others = ("session", "visit", "site", "cent", "group", "run", "event", "device")
    candidates = [
        own
        for own in columns
        if own.is_identifier and not own.names_kin and not word(own.header).startswith(others)
    ]
    counts = {own: len(mentioned.intersection(map(file_key, own.groups))) for own in candidates}
    best = max(candidates, key=lambda own: (counts[own], own in usual), default=None)
    return best if best and counts[best] > 1 else None


def _column_of_named(table: str, columns: list[Column], classes: Classes) -> Column | None:
    """The one with most of the groups that the user has named, and then with the surest header."""

    def fit(column: Column) -> tuple[bool, int, bool, bool]:
        count = len({classes.label(group) for group in column.groups} - {None})
        are_words = any(
            number(group) is None and len(group) > 1
            for group in column.groups
            if classes.label(group) is not None
        )
        is_named = column.is_named(_DIAGNOSES)
        return bool(count) and (are_words or is_named), count, column.is_named(DIAGNOSIS_COLUMNS[0]), is_named

    best = max(map(fit, columns), default=(False, 0))
    found = [own for own in columns if fit(own) == best]
    # Codes such as 1 and 2 fit many a column, which beside a sure header are no diagnoses.
    if not best[0] and (best[1] < len(classes.named) or any(own.is_named(_DIAGNOSES) for own in columns)):
        return None
    if len({tuple(map(classes.label, own.cells)) for own in found}) > 1:
        raise _unclear(table, "holds the diagnosis", found, "data.label_column")
    return found[0]


def label_column(table: str, columns: list[Column], classes: Classes, optional: bool) -> Column | None:
    """By its values, if they name both classes; else by its header. None only if it is ``optional``."""
    if classes.named and (found_by_names := _column_of_named(table, columns, classes)):
        return found_by_names
    classes = Classes() if classes.named else classes
    named = [column for column in columns if column.is_named(_DIAGNOSES)]
    sure = [column for column in named if column.is_named(DIAGNOSIS_COLUMNS[0])]
    if telling := [column for column in columns if {0, 1} <= set(_labels(column, classes))]:
        found = [column for column in telling if column in named] or telling
        # A "group" of ADHD and Control says as much as patient and control do elsewhere, and names it.
        if rivals := [own for own in sure if own not in telling and _is_controls_and_one(own, classes)]:
            whole = [own for own in found if all(classes.label(group) is not None for group in own.groups)]
            found = rivals + whole
        if len({tuple(_are_controls(column, classes)) for column in found}) == 1:
            return found[0]
    else:
        with_controls = [column for column in sure or named if any(_are_controls(column, classes))]
        if optional and not (sure or with_controls):
            return None
        # Not "normal", which also describes eyesight and hearing.
        unnamed = [own for own in columns if {"control", "controls", "hc"} & set(map(word, own.groups))]
        found = with_controls or sure or named or unnamed
        if len({tuple(column.cells) for column in found}) == 1:
            return found[0]
    raise _unclear(table, "holds the diagnosis", found or columns, "data.label_column")


def _labels(column: Column, classes: Classes) -> list[int | None]:
    return [classes.label(cell) for cell in set(column.cells)]


def _are_controls(column: Column, classes: Classes) -> list[bool]:
    groups = column.groups
    controls = {group for group in groups if classes.label(group) == 0}
    controls = controls or {group for group in groups if likely_controls(group, groups)}
    return [cell in controls for cell in column.cells]


def _is_controls_and_one(column: Column, classes: Classes) -> bool:
    return len(set(map(word, column.groups))) == 2 and any(_are_controls(column, classes))
