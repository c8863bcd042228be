"""The error that users can act on, and helpers for wording error messages."""

import re
from collections.abc import Iterable, Sequence


class SzdlError(ValueError):
    """Raised for bad input or settings. The message names the thing, the cause and a way to fix it."""


def format_list(names: Iterable[object], most: int = 3) -> str:
    """List names for a message, such as ``a, b, c and 15 more``.

    Args:
        names: The items to list.
        most: How many of them to spell out.
    """
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def require_choice(setting: str, value: object, choices: Iterable[object]) -> None:
    """Raise an error that lists the choices, unless ``value`` is one of them.

    Args:
        setting: The name of the setting, as the user types it.
        value: The value that the user gave.
        choices: The allowed values.
    """
    allowed = list(choices)
    if value not in allowed:
        raise SzdlError(f"{setting}={value} is unknown. Choose one of {', '.join(map(str, allowed))}.")


def raise_all(problems: Sequence[str]) -> None:
    """Raise one ``SzdlError`` that lists all problems, so that the user can fix them all at once.

    Nothing is raised if ``problems`` is empty.
    """
    problems = list(dict.fromkeys(problems))
    if len(problems) == 1:
        raise SzdlError(problems[0])
    if problems:
        raise SzdlError("\n- ".join([f"{len(problems)} problems:", *problems]))


def condense_problems(problems: list[str], names: list[str]) -> list[str]:
    """Shorten a list of error messages to one if every recording has the same problem.

    Args:
        problems: The error messages, at most one for each recording.
        names: The names of all recordings, in the same order.

    Returns:
        A single message if the messages differ only in names and numbers, and otherwise ``problems``.
    """
    if len(problems) == len(names) > 1:
        templates = {
            re.sub(r"\(.*?\)|\S*[\d.]\S*", "", text.replace(name, "."))
            for text, name in zip(problems, names, strict=True)
        }
        if len(templates) == 1:
            return [f"{problems[0]} The same holds for all {len(names)} recordings."]
    return problems


def first_line(error: BaseException) -> str:
    """Return the first line of a library's exception, shortened for quoting within a message."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200].rstrip(".")


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an error means that memory ran out, on the CPU or a GPU, in this process or a worker."""
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    last_line = str(error).strip().rpartition("\n")[2]  # torch passes on a worker's error as its traceback.
    is_from_torch = isinstance(error, RuntimeError) or type(error).__name__ == "ProcessRaisedException"
    pattern = "MemoryError|out of memory|can't allocate memory|not enough memory"
    return is_from_torch and any(re.search(pattern, text) for text in (first_line(error), last_line))
