"""Turns stored settings into prose, and keeps track of the settings that the prose has not stated yet."""

from collections.abc import Iterable, Mapping
from pathlib import PureWindowsPath
from typing import Any

from szdl.specs import CODE, TARGET

Spec = dict[str, Any]


class SettingsReader:
    """Reads an object's stored settings for a Methods text, and tracks which of them have been read.

    The caller reads each setting that it describes with ``take``, and finally calls ``describe_rest`` to list
    all the others. So no setting is missing from the text, even if it is added to szdl later or belongs to a
    user's class.

    Args:
        spec: The stored settings. None stands for no settings.

    Attributes:
        class_name: The name of the spec's class without its module, or an empty string.
    """

    def __init__(self, spec: Mapping[str, Any] | None) -> None:
        self._spec = dict(spec or {})
        self._taken = {TARGET, CODE, "_partial_"}
        self.class_name = get_class_name(self._spec)

    def __contains__(self, key: str) -> bool:
        return key in self._spec

    def take(self, key: str, default: Any = None) -> Any:
        """Return a setting, and mark it as described so that ``describe_rest`` omits it.

        The caller must mention the setting in its text, unless it has no effect on the results.
        """
        self._taken.add(key)
        return self._spec.get(key, default)

    def format_rest(self, **defaults: Any) -> str:
        """Format the settings that ``take`` has not read, as ``key=value, ...``.

        A setting is omitted if it equals its value in ``defaults``.
        """
        return ", ".join(
            f"{key}=[{format_value(value)}]" if isinstance(value, list) else f"{key}={format_value(value)}"
            for key, value in self._spec.items()
            if key not in self._taken and not (key in defaults and value == defaults[key])
        )

    def describe_rest(self, owner: str, /, **defaults: Any) -> list[str]:
        """List the settings that ``take`` has not read, as ``["Further settings of <owner> were ..."]``.

        The list is empty if there are none. ``defaults`` is as in ``format_rest``.
        """
        settings = self.format_rest(**defaults)
        return [f"Further settings of {owner} were {settings}."] if settings else []


def get_class_name(spec: Any) -> str:
    """Return the class name in a spec's ``_target_``, without its module, or ``""`` if it is no spec."""
    return str(spec.get(TARGET, "")).rpartition(".")[2] if isinstance(spec, Mapping) else ""


def format_value(value: Any) -> str:
    """Format any stored value. A spec becomes ``Name (key=value, ...)``, and a path its last part."""
    if isinstance(value, list | tuple):
        return ", ".join(
            f"({format_value(item)})" if isinstance(item, list) else format_value(item) for item in value
        )
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.10g}"
    if not isinstance(value, Mapping):
        return shorten_path(str(value))
    if "pickled" in value:
        return value["name"]
    name, settings = get_class_name(value), SettingsReader(value).format_rest()
    return f"{name} ({settings})".strip() if settings else name or "none"


def shorten_path(text: str) -> str:
    """Reduce an absolute path of any operating system to its last part. Other text is unchanged."""
    path = PureWindowsPath(text)
    return path.name if path.name and (path.is_absolute() or text.startswith(("/", "~/"))) else text


def join_phrases(phrases: Iterable[str], conjunction: str = "and") -> str:
    """Join phrases as ``a, b and c``."""
    *first, last = list(phrases) or [""]
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def count_noun(count: int, noun: str) -> str:
    """Write a count with its noun, such as ``1 subject`` or ``12 subjects``."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def format_percent(fraction: float) -> str:
    """Write a fraction as a percentage without needless digits, such as ``12.5 %``."""
    return f"{100 * fraction:.6g} %"
