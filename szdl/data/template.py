"""Path templates, such as ``{group}/{task}_{subject}.edf``, with which ``data.files`` states a layout."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import PurePosixPath

from szdl.data.infer.paths import strip_extension
from szdl.errors import SzdlError

FIELDS = ("subject", "group", "session", "run", "task", "site")
# What a path says under a template, such as {"group": "HC", "subject": "s01"}.
PathFields = dict[str, str]

_PLACEHOLDER = re.compile(r"(\{[^{}]*\}|\*\*/?|\*)")
# Two fields with nothing between them, as in {group}{subject}, meet where digits begin or end.
_DIGIT_BOUNDARY = r"(?:(?<=\d)(?!\d)|(?<!\d)(?=\d))"


def normalize_path(text: str) -> str:
    """Write a relative path with forward slashes, whichever system it was typed on."""
    return re.sub(r"\\+", "/", text).removeprefix("./")


class PathTemplate:
    """A pattern for the paths of recordings within the study's folder.

    A field in braces matches a part of one name, ``*`` matches any part of one name, and ``**`` matches any
    number of folders. A field that occurs twice must have one value. Case is ignored, and the extension may
    be omitted.

    Args:
        text: The template.

    Raises:
        SzdlError: If it has an unknown field or an unpaired brace.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self._pieces = list(filter(None, _PLACEHOLDER.split(_compose_accents(normalize_path(text)))))
        self.fields = {piece[1:-1] for piece in self._pieces if piece[0] + piece[-1] == "{}"}
        if unknown := sorted(self.fields - set(FIELDS)):
            matches = difflib.get_close_matches(unknown[0].lower(), FIELDS, 1)
            hint = f"Did you mean {{{matches[0]}}}? " if matches else ""
            raise SzdlError(
                f"data.files={text} has the unknown field {{{unknown[0]}}}. {hint}The fields are "
                f"{', '.join(f'{{{name}}}' for name in FIELDS)}, and * matches anything else."
            )
        if set("{}") & set(_PLACEHOLDER.sub("", text)):
            raise SzdlError(f"data.files={text} has an unpaired brace. Write each field as in {{subject}}.")
        self._patterns = [self._compile(longest_subject=True), self._compile(longest_subject=False)]

    def match(self, name: str) -> list[PathFields]:
        """Read the fields from a recording's path.

        Args:
            name: The path within the study's folder.

        Returns:
            A list of *readings*, each a dict of the fields' values. It is empty if the path does not match,
            and normally has one item. If the subject's ID could begin or end at several places, it has two:
            the reading with the longest ID, and that with the shortest.
        """
        path = PurePosixPath(_compose_accents(name))
        for text in (str(path.parent / strip_extension(path)), str(path)):
            matches = [pattern.fullmatch(text) for pattern in self._patterns]
            if readings := [match.groupdict() for match in matches if match]:
                return readings[:1] if readings[0].get("subject") == readings[-1].get("subject") else readings
        return []

    def _compile(self, longest_subject: bool) -> re.Pattern[str]:
        expression, seen, follows_field = "", set(), False
        for piece in self._pieces:
            name = piece[1:-1] if piece.startswith("{") else ""
            laziness = "" if (name == "subject") == longest_subject else "?"
            if name and follows_field:
                expression += _DIGIT_BOUNDARY
            if name:
                expression += f"(?P={name})" if name in seen else f"(?P<{name}>[^/]+{laziness})"
                seen.add(name)
            else:
                wildcards = {"*": f"[^/]*{laziness}", "**": f".*{laziness}", "**/": "(?:.*/)?"}
                expression += wildcards.get(piece, re.escape(piece))
            follows_field = bool(name)
        return re.compile(expression, re.IGNORECASE)


def _compose_accents(text: str) -> str:
    """Undo the separation of accents from their letters, which macOS applies to file names."""
    return unicodedata.normalize("NFC", text)


def match_templates(templates: Sequence[PathTemplate], names: Iterable[str]) -> dict[str, list[PathFields]]:
    """Read each path with the first template that it matches.

    Args:
        templates: The value of ``data.files``.
        names: The recordings' paths within the study's folder.

    Returns:
        For each path that matches, the possible values of the template's fields; see ``PathTemplate.match``.
    """
    readings = {}
    for name in names:
        if matches := next(filter(None, (template.match(name) for template in templates)), None):
            readings[name] = matches
    return readings
