"""Defines ``Notice``, the type of every message that szdl gives about a user's data, model or result.

Every notice is stored with the run, under ``notices`` in metrics.json, and is shown once in the report.
Code and tests select notices by their ``code``, never by their text.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, Self

from szdl.errors import format_list

log = logging.getLogger(__name__)

Severity = Literal["info", "assumption", "warning"]


class Notice(str):
    """A message for the user, with a code for programs.

    It subclasses ``str``, with the message as its value, because fields such as ``Cohort.caveats`` have
    always held strings.

    Args:
        code: The kind of notice, in snake case, such as ``duplicate_signal``.
        severity: ``"warning"`` if the user should act before trusting the score, ``"assumption"`` if szdl
            guessed something that the user could set explicitly, and ``"info"`` if it only says what was
            done.
        text: One or more complete sentences.
        subjects: The subjects concerned.
        columns: The table columns concerned.
        recordings: The recordings concerned.
    """

    code: str
    severity: Severity
    subjects: tuple[str, ...]
    columns: tuple[str, ...]
    recordings: tuple[str, ...]

    def __new__(
        cls,
        code: str,
        severity: Severity,
        text: str,
        subjects: Iterable[str] = (),
        columns: Iterable[str] = (),
        recordings: Iterable[str] = (),
    ) -> Self:
        notice = super().__new__(cls, text)
        notice.code, notice.severity = code, severity
        notice.subjects = tuple(map(str, subjects))
        notice.columns = tuple(map(str, columns))
        notice.recordings = tuple(map(str, recordings))
        return notice

    def __reduce__(self) -> tuple[Any, ...]:
        return Notice, tuple(self.to_dict().values())

    @property
    def text(self) -> str:
        """The message as a plain string."""
        return str(self)

    def replace_fields(self, **changes: Any) -> "Notice":
        """Return a copy in which some of the constructor's arguments are changed."""
        return Notice(**(self.to_dict() | changes))

    def to_dict(self) -> dict[str, Any]:
        """Return the notice as plain data for JSON."""
        return {
            "code": self.code,
            "severity": self.severity,
            "text": self.text,
            "subjects": list(self.subjects),
            "columns": list(self.columns),
            "recordings": list(self.recordings),
        }

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """Restore a notice from the result of ``to_dict``."""
        return cls(**fields)


def as_notice(message: str, code: str = "unclassified", severity: Severity = "warning") -> Notice:
    """Turn plain text into a notice. Users' subclasses and older runs give plain text.

    Args:
        message: A notice, which is returned unchanged, or text, which gets a full stop if it lacks one.
        code: The code for plain text.
        severity: The severity for plain text.
    """
    if isinstance(message, Notice):
        return message
    return Notice(code, severity, message if message.endswith((".", "!", "?")) else f"{message}.")


def unique_notices(notices: Iterable[Notice]) -> list[Notice]:
    """Drop the notices that repeat an earlier one's text."""
    return list(dict.fromkeys(notices))


def warning_texts(notices: Iterable[Notice]) -> list[str]:
    """Return the text of each notice that a user should act on."""
    return [notice.text for notice in unique_notices(notices) if notice.severity == "warning"]


def merge_recording_notices(notes: Iterable[tuple[str, Iterable[str]]]) -> list[Notice]:
    """Combine equal notices of different recordings, and name those recordings in the text.

    Args:
        notes: Pairs of a recording's name and its notices, whose text does not name the recording.

    Returns:
        One notice for each distinct text, such as ``s01.edf, s02.edf: The recording has 2 pauses.``
    """
    recordings: dict[Notice, list[str]] = {}
    for recording, messages in notes:
        for message in messages:
            recordings.setdefault(as_notice(message, "recording_note", "info"), []).append(recording)
    return [
        notice.replace_fields(text=f"{format_list(names)}: {notice}", recordings=names)
        for notice, names in recordings.items()
    ]


_collectors: ContextVar[tuple[list[Notice], ...]] = ContextVar("notice_collectors", default=())
_is_silenced: ContextVar[bool] = ContextVar("notices_silenced", default=False)


@contextmanager
def collect_notices(*, propagate: bool = True) -> Iterator[list[Notice]]:
    """Yield a list that receives each notice passed to ``notify`` within the block. Blocks can be nested.

    Args:
        propagate: If False, the notices are not logged and do not reach enclosing blocks. The caller must
            then pass them on, for example with the cohort that they concern.
    """
    notices: list[Notice] = []
    token = _collectors.set((*_collectors.get(), notices) if propagate else (notices,))
    silence_token = _is_silenced.set(_is_silenced.get() or not propagate)
    try:
        yield notices
    finally:
        _collectors.reset(token)
        _is_silenced.reset(silence_token)


def is_collecting_notices() -> bool:
    """Return whether a ``with collect_notices()`` block is active, as it is during a job.

    A job shows and stores its cohort's notices itself, so the caller then need not show them.
    """
    return bool(_collectors.get())


def collected_notices() -> list[Notice]:
    """Return the notices gathered so far by the outermost active ``with collect_notices()`` block."""
    collectors = _collectors.get()
    return list(collectors[0]) if collectors else []


def notify(notice: Notice) -> None:
    """Log a notice, and pass it to the job in progress, which stores it with its run.

    Within one ``collect_notices`` block, a repeated notice is logged only once.
    """
    if notice not in collected_notices() and not _is_silenced.get():
        level = logging.INFO if notice.severity == "info" else logging.WARNING
        log.log(level, "%s", notice.text, extra={"severity": notice.severity})
    for notices in _collectors.get():
        if notice not in notices:
            notices.append(notice)
