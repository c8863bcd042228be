"""Translates what a user types into Hydra's override grammar, and takes overrides apart.

Hydra would read ``data.exclude=[007]`` as the number 7, and rejects many characters that occur in paths.
This module quotes such values, so that names and paths reach the configuration as they were typed.
"""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

Overrides = list[str]

# Settings whose value is one string (a path, a name or a pattern), by the last part of their key.
_TEXT_KEYS = {
    "root", "labels", "output_dir", "weights", "url", "subject_from", "subject_column", "label_column",
    "time_column", "variable", "task", "session", "unit", "encoding", "project", "entity", "group",
    "target", "study",
}  # fmt: skip
# Settings whose value is a list of names, or one name.
_LIST_KEYS = {
    "exclude", "controls", "patients", "ignore_groups", "events", "spans", "channels", "columns",
    "reference", "montage", "tags", "together", "adjust", "groups", "files",
}  # fmt: skip
# Sections that take any argument of a Lightning or torch class, and not only those in the YAML files.
_OPEN_SECTIONS = ["tune", "trainer", "model.optimizer", "model.scheduler", "model.loss"]
# Hydra's flags that take a value.
_LONG_FLAGS = {"cfg", "package", "info", "config-path", "config-name", "config-dir", "experimental-rerun"}
_SHORT_FLAGS = {"-c", "-p", "-cp", "-cn", "-cd"}
_INFO_TOPICS = {"all", "config", "defaults", "defaults-tree", "plugins", "searchpath"}
_SWEEP_FUNCTIONS = ("range(", "choice(", "glob(", "sort(", "shuffle(", "tag(", "interval(")
_CLOSING_BRACKETS = {"[": "]", "(": ")", "{": "}"}
_QUOTES = ("'", '"')
_NOT_ONE_VALUE = object()


def to_hydra_arguments(arguments: Sequence[str]) -> list[str]:
    """Rewrite the arguments of ``szdl train`` so that Hydra reads them as the user meant them.

    Args:
        arguments: Overrides and Hydra's flags, in any order.

    Returns:
        The same arguments with names and paths quoted, and with the overrides next to each other.
    """
    in_sweep = is_sweep(arguments)
    leading_flags, overrides, trailing_flags = _separate_flags(arguments)
    overrides = [_quote_value(_expand_cohort_key(override), in_sweep) for override in overrides]
    # Hydra cannot check Lightning's and torch's arguments, and it would check the settings of a swept group
    # against that group's default option. So these get the prefix ++, and the class that takes them checks.
    unchecked = tuple(f"{section}." for section in [*_OPEN_SECTIONS, *_find_swept_groups(overrides)])
    if parse_overrides(overrides).get("network", "null") != "null":
        overrides = list(map(_open_network_setting, overrides))
    overrides = [
        f"++{override}" if "=" in override and override.startswith(unchecked) else override
        for override in overrides
    ]
    return [*leading_flags, *overrides, *trailing_flags]


def is_sweep(arguments: Sequence[str]) -> bool:
    """Tell whether the arguments of ``szdl train`` ask for Hydra's multirun mode."""
    return any(
        argument in ("-m", "hydra.mode=MULTIRUN") or _abbreviates(argument, "multirun")
        for argument in arguments
    )


def get_override_key(override: str) -> str:
    """Return an override's key as a user types it.

    Args:
        override: An override, such as ``+data@test_data=moscow``.

    Returns:
        The key without Hydra's prefixes, such as ``test_data``.
    """
    return override.partition("=")[0].lstrip("+~").rpartition("@")[2]


def get_override_value(override: str) -> str:
    """Return an override's value as text.

    Args:
        override: An override, such as ``data.root='my data'``.

    Returns:
        The value without the quotes that Hydra needs.
    """
    text = override.partition("=")[2]
    parsed = _parse_value(text) if text else None
    return parsed if isinstance(parsed, str) else text


def parse_overrides(overrides: Iterable[str]) -> dict[str, str]:
    """Read overrides into a dict.

    Args:
        overrides: Overrides of the form ``key=value``.

    Returns:
        The last value of each key, as text.
    """
    return {get_override_key(override): get_override_value(override) for override in overrides}


def expand_override(override: str) -> Overrides:
    """Split an override that lists several values.

    Args:
        override: An override, such as ``a=1,2``.

    Returns:
        One override for each value, such as ``["a=1", "a=2"]``.
    """
    key, _, value = override.partition("=")
    return [f"{key}={choice}" for choice in _split_at_commas(value)]


def deduplicate_overrides(overrides: Iterable[str]) -> Overrides:
    """Keep one override for each key.

    Args:
        overrides: Overrides of the form ``key=value``.

    Returns:
        The last override of each key, at the position of the first.
    """
    return list({override.partition("=")[0].lstrip("+"): override for override in overrides}.values())


def _abbreviates(argument: str, flag: str) -> bool:
    """Tell whether argparse would take ``argument`` for ``--flag``."""
    return len(argument) > 2 and f"--{flag}".startswith(argument)


def _separate_flags(arguments: Sequence[str]) -> tuple[list[str], Overrides, list[str]]:
    """Return the leading flags, the overrides and the other flags. Hydra needs the overrides together."""
    overrides: Overrides = []
    leading_flags: list[str] = []
    trailing_flags: list[str] = []
    remaining = [argument for argument in arguments if argument != "--"]
    while remaining:
        argument = _strip_dashes(remaining.pop(0))
        if not argument.startswith("-"):
            overrides.append(argument)
            continue
        flags = trailing_flags if overrides else leading_flags
        flags.append(argument)
        takes_value = argument in _SHORT_FLAGS or any(_abbreviates(argument, flag) for flag in _LONG_FLAGS)
        if argument == "-i" or _abbreviates(argument, "info"):
            # The topic is optional. Without one, Hydra would take the next override for it.
            flags.append(remaining.pop(0) if remaining and remaining[0] in _INFO_TOPICS else "all")
        elif remaining and takes_value:
            flags.append(remaining.pop(0))
    return leading_flags, overrides, trailing_flags


def _strip_dashes(argument: str) -> str:
    """Turn ``--key=value`` into an override. ``wandb agent`` passes that form, with ``None`` for null."""
    key, equals, value = argument[2:].partition("=")
    if not (argument.startswith("--") and equals) or key in _LONG_FLAGS:
        return argument
    return f"{key}={'null' if value == 'None' else value}"


def _expand_cohort_key(override: str) -> str:
    """Rewrite ``test_data=NAME``, ``data2=NAME`` and so on in Hydra's syntax for a second use of a group.

    For example, ``data2=moscow`` becomes ``+data@data2=moscow``.
    """
    key, _, value = override.partition("=")
    if key == "test_data":
        return f"data@test_data={value}"
    return f"+data@{key}={value}" if re.fullmatch(r"data\d+", key) else override


def _open_network_setting(override: str) -> str:
    """Prefix an override of the network's settings with ``++``, so that Hydra accepts a new key.

    The network that ``network=`` chooses may have settings that are not in the model's YAML file.
    """
    is_for_network = re.match(r"\+*model\.(network[.=]|frozen=|head_learning_rate=)", override)
    return f"++{override.lstrip('+')}" if is_for_network else override


def _find_swept_groups(overrides: Sequence[str]) -> set[str]:
    """Return the config groups whose option may differ between the jobs of a sweep."""
    parts = [override.partition("=") for override in overrides]
    swept = {key for key, _, value in parts if "," in value or "(" in value}
    swept &= {"data", "model", "classifier", "entropy", "experiment"}
    if "experiment" in swept:
        swept |= {"data", "model"}
    if "model" in swept:
        swept |= {"classifier", "entropy"}
    return swept


def _quote_value(override: str, in_sweep: bool) -> str:
    """Quote an override's value if it holds names, a path or a ``tune`` range, so that Hydra keeps it."""
    key, _, value = override.partition("=")
    key_parts = key.lstrip("+").split(".")
    section, name = key_parts[0], key_parts[-1]
    if section == "tune" and len(key_parts) > 1:
        if re.match(r"\w+\(", value):  # A range to search within each fold, and not a sweep.
            return f"{key}={QuotedString(value, Quote.single).with_quotes()}"
        return f"{key}=[{value}]" if not in_sweep and len(_split_at_commas(value)) > 1 else override
    section_has_names = re.fullmatch(r"(test_)?data\d*|design|logger|output_dir", section)
    holds_names = (section_has_names or name == "weights") and name in _TEXT_KEYS | _LIST_KEYS
    if not holds_names or not value or (in_sweep and value.startswith(_SWEEP_FUNCTIONS)):
        return override
    # In a sweep, commas separate the choices, unless the value is the name of an existing file or folder.
    has_choices = in_sweep and not os.path.lexists(Path(value).expanduser())
    choices = _split_at_commas(value) if has_choices else [value]
    quote = _quote_names if name in _LIST_KEYS else _quote_text
    return f"{key}={','.join(map(quote, choices))}"


def _quote_names(text: str) -> str:
    """Quote the names in a list where Hydra needs it. ``a,b`` is treated as ``[a,b]``."""
    if not (text.startswith("[") and text.endswith("]")):
        is_one_name = len(_split_at_commas(text)) == 1
        return _quote_text(text) if is_one_name else _quote_names(f"[{text}]")
    names = [name.strip() for name in _split_at_commas(text[1:-1])]
    return f"[{','.join(_quote_text(name) for name in names if name)}]"


def _quote_text(text: str) -> str:
    """Quote a value, unless Hydra already reads it as that string, or as null."""
    value = _parse_value(text)
    is_read_as_typed = isinstance(value, str) and (text[0] in _QUOTES or value == text or "\\" in text)
    if value is None or is_read_as_typed:
        return text
    return QuotedString(text, Quote.single).with_quotes()


def _parse_value(text: str) -> Any:
    """Parse a value as Hydra does. Return the sentinel ``_NOT_ONE_VALUE`` for invalid text or a sweep."""
    if not text.isascii() and text[0] not in _QUOTES:  # Hydra's lexer would print a complaint.
        return _NOT_ONE_VALUE
    try:
        [override] = OverridesParser.create().parse_overrides([f"key={text}"])
    except HydraException:
        return _NOT_ONE_VALUE
    return _NOT_ONE_VALUE if override.is_sweep_override() else override.value()


def _split_at_commas(text: str) -> list[str]:
    """Split at the commas outside brackets and quotes. A quote opens only at the start of an item."""
    items = [""]
    expected_closers: list[str] = []
    for character in text:
        closer = expected_closers[-1] if expected_closers else None
        in_quotes = closer in _QUOTES
        at_item_start = items[-1].rstrip()[-1:] in ("", "[", ",")
        if items[-1].endswith("\\"):
            pass  # An escaped character has no special meaning.
        elif character == closer:
            expected_closers.pop()
        elif not in_quotes and character in _CLOSING_BRACKETS:
            expected_closers.append(_CLOSING_BRACKETS[character])
        elif not in_quotes and character in _QUOTES and at_item_start:
            expected_closers.append(character)
        elif character == "," and not expected_closers:
            items.append("")
            continue
        items[-1] += character
    return items
