"""The error that users can act on."""

import re
from collections.abc import Iterable, Sequence


class SzdlError(ValueError):
    """Bad input or settings. The message names the thing, the cause and the way out."""


def format_list(names: Iterable[object], most: int = 3) -> str:
    """``a, b, c and 15 more``."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def require_choice(setting: str, value: object, choices: Iterable[object]) -> None:
    allowed = list(choices)
    if value not in allowed:
        raise SzdlError(f"{setting}={value} is unknown. Choose one of {', '.join(map(str, allowed))}.")


def raise_all(problems: Sequence[str]) -> None:
    """Report every problem at once, so that one round of fixes is enough."""
    problems = list(dict.fromkeys(problems))
    if len(problems) == 1:
        raise SzdlError(problems[0])
    if problems:
        raise SzdlError("\n- ".join([f"{len(problems)} problems:", *problems]))


def condense_problems(problems: list[str], names: list[str]) -> list[str]:
    """One line for a setting that fails on each of the recordings ``names``; else a line for each problem."""
    if len(problems) == len(names) > 1:
        kinds = {
            re.sub(r"\(.*?\)|\S*[\d.]\S*", "", text.replace(name, "."))
            for text, name in zip(problems, names, strict=True)
        }
        if len(kinds) == 1:
            return [f"{problems[0]} The same holds for all {len(names)} recordings."]
    return problems


def first_line(error: BaseException) -> str:
    """The gist of a library's exception, to quote within one line."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200].rstrip(".")
