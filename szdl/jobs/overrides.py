"""From what a user types to overrides in Hydra's grammar, so that names and paths stay as typed."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

# Settings, by the last part of their key, whose value is one text: a path, a name or a pattern.
_TEXTS = {
    "root", "labels", "output_dir", "weights", "url", "subject_from", "subject_column", "label_column",
    "time_column", "variable", "task", "session", "unit", "encoding", "project", "entity", "group",
    "target",
}  # fmt: skip
# Settings whose value is a list of names, or one name.
_LISTS = {
    "exclude", "controls", "patients", "ignore_groups", "events", "spans", "channels", "columns",
    "reference", "montage", "tags", "together", "adjust", "groups",
}  # fmt: skip
_OPEN = ["trainer", "model.optimizer", "model.scheduler", "model.loss"]
_HYDRAS_FLAGS = {"cfg", "package", "info", "config-path", "config-name", "config-dir", "experimental-rerun"}
_SHORT_FLAGS = {"-c", "-p", "-cp", "-cn", "-cd"}  # Those that take a value.
_INFO_TOPICS = {"all", "config", "defaults", "defaults-tree", "plugins", "searchpath"}
_SWEEPS = ("range(", "choice(", "glob(", "sort(", "shuffle(", "tag(", "interval(")
_BRACKETS = {"[": "]", "(": ")", "{": "}"}
_UNPARSED = object()


def is_sweep(arguments: Sequence[str]) -> bool:
    return any(word in ("-m", "hydra.mode=MULTIRUN") or _abbreviates(word, "multirun") for word in arguments)


def _abbreviates(word: str, flag: str) -> bool:
    return len(word) > 2 and f"--{flag}".startswith(word)


def _parted(arguments: Sequence[str]) -> tuple[list[str], list[str], list[str]]:
    """Leading flags, overrides, and the other flags. Hydra's parser takes overrides only in one stretch."""
    overrides: list[str] = []
    before: list[str] = []
    after: list[str] = []
    words = [word for word in arguments if word != "--"]
    while words:
        word = _without_dashes(words.pop(0))
        flags = after if overrides else before
        (flags if word.startswith("-") else overrides).append(word)
        if word == "-i" or _abbreviates(word, "info"):
            flags.append(words.pop(0) if words and words[0] in _INFO_TOPICS else "all")
        elif words and (word in _SHORT_FLAGS or any(_abbreviates(word, flag) for flag in _HYDRAS_FLAGS)):
            flags.append(words.pop(0))
    return before, overrides, after


def for_hydra(arguments: Sequence[str]) -> list[str]:
    sweeping = is_sweep(arguments)
    before, overrides, after = _parted(arguments)
    spelled = [_as_typed(_cohort_as_group(override), sweeping) for override in overrides]
    unchecked = tuple(f"{group}." for group in [*_OPEN, *_swept_groups(spelled)])
    # Hydra cannot check Lightning's and torch's arguments, and would try a swept group's settings
    # on its default. So those are passed as additions, and the class that gets them checks them.
    spelled = [f"++{word}" if "=" in word and word.startswith(unchecked) else word for word in spelled]
    return [*before, *spelled, *after]


def _without_dashes(argument: str) -> str:
    """``wandb agent`` passes ``--key=value``, with the value as Python prints it."""
    key, equals, value = argument[2:].partition("=")
    if not (argument.startswith("--") and equals) or key in _HYDRAS_FLAGS:
        return argument
    return f"{key}={'null' if value == 'None' else value}"


def _cohort_as_group(argument: str) -> str:
    """``test_data``, ``data2``, ``data3`` and so on are the data group again."""
    key, _, value = argument.partition("=")
    if key == "test_data":
        return f"data@test_data={value}"
    return f"+data@{key}={value}" if re.fullmatch(r"data\d+", key) else argument


def _swept_groups(arguments: Sequence[str]) -> set[str]:
    pairs = [argument.partition("=") for argument in arguments]
    swept = {key for key, _, value in pairs if "," in value or "(" in value}
    swept &= {"data", "model", "classifier", "entropy", "experiment"}
    if "experiment" in swept:
        swept |= {"data", "model"}
    if "model" in swept:
        swept |= {"classifier", "entropy"}
    return swept


def _as_typed(argument: str, sweeping: bool) -> str:
    key, _, value = argument.partition("=")
    path = key.lstrip("+").split(".")
    ours = re.fullmatch(r"(test_)?data\d*|design|logger|output_dir", path[0]) or path[-1] == "weights"
    if not (ours and value and path[-1] in _TEXTS | _LISTS) or (sweeping and value.startswith(_SWEEPS)):
        return argument
    choices = _split(value) if sweeping and _is_list_of_choices(value) else [value]
    return f"{key}={','.join(_names(one) if path[-1] in _LISTS else _text(one) for one in choices)}"


def _is_list_of_choices(value: str) -> bool:
    """In a sweep a comma parts choices, unless it is within the name of something that exists."""
    return not os.path.lexists(Path(value).expanduser())


def _names(typed: str) -> str:
    if not (typed.startswith("[") and typed.endswith("]")):
        names = _split(typed)
        return _text(typed) if len(names) == 1 else _names(f"[{typed}]")
    return f"[{','.join(_text(name.strip()) for name in _split(typed[1:-1]) if name.strip())}]"


def _text(typed: str) -> str:
    """Quoted, unless Hydra reads it as text already, or as null."""
    value = _parsed(typed)
    if value is None or (isinstance(value, str) and (typed[0] in "'\"" or value == typed or "\\" in typed)):
        return typed
    return QuotedString(typed, Quote.single).with_quotes()


def _parsed(typed: str) -> Any:
    if not typed.isascii() and typed[0] not in "'\"":  # Hydra's lexer would print a complaint.
        return _UNPARSED
    try:
        [override] = OverridesParser.create().parse_overrides([f"key={typed}"])
    except HydraException:
        return _UNPARSED
    return _UNPARSED if override.is_sweep_override() else override.value()


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes. A quote opens only at the start of an item."""
    items = [""]
    closers: list[str] = []
    for letter in text:
        quoted = closers[-1:] in (["'"], ['"'])
        if items[-1].endswith("\\"):
            pass
        elif closers[-1:] == [letter]:
            closers.pop()
        elif not quoted and letter in _BRACKETS:
            closers.append(_BRACKETS[letter])
        elif not quoted and letter in "'\"" and items[-1].rstrip()[-1:] in ("", "[", ","):
            closers.append(letter)
        elif letter == "," and not closers:
            items.append("")
            continue
        items[-1] += letter
    return items


def key_of(override: str) -> str:
    """The key as a user types it: ``test_data`` for ``+data@test_data=moscow``."""
    return override.partition("=")[0].lstrip("+~").rpartition("@")[2]


def value_of(override: str) -> str:
    """The value, without the quotes that Hydra needs."""
    typed = override.partition("=")[2]
    parsed = _parsed(typed) if typed else None
    return parsed if isinstance(parsed, str) else typed


def choices_of(override: str) -> list[str]:
    """``a=1,2`` as ``a=1`` and ``a=2``."""
    key, _, value = override.partition("=")
    return [f"{key}={choice}" for choice in _split(value)]
