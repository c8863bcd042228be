"""Compares and replaces the settings that are nested in a configuration or in a model.

A path such as ``frontend.transform.fmax`` leads through dicts, dataclasses and ``functools.partial`` objects.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

from szdl.errors import SzdlError, first_line, format_list
from szdl.specs import AS_DATA, Untrusted, build_nested, from_spec, to_spec


def get_nested(tree: Any, path: str) -> Any:
    """Return the setting at a dotted path, or None if there is none."""
    for name in path.split("."):
        tree = (_list_children(tree) or {}).get(name)
    return tree


def find_changes(before: Any, after: Any, path: str = "") -> dict[str, Any]:
    """Find the settings in which two configurations, or two models, differ.

    Args:
        before: The original.
        after: The changed copy.
        path: The dotted path that leads to ``before`` and ``after``. It is prefixed to the result's keys.

    Returns:
        The new values as plain data, by dotted path. Applying these changes to ``before`` with
        ``replace_nested`` gives ``after``.
    """
    old, new = _list_children(before), _list_children(after)
    if old is None or new is None or _get_class(before) is not _get_class(after) or old.keys() - new.keys():
        value = to_spec(after, anything=True)
        return {} if value == to_spec(before, anything=True) else {path: value}
    changes: dict[str, Any] = {}
    for name, child in new.items():
        child_path = f"{path}.{name}".lstrip(".")
        if name in old:
            changes |= find_changes(old[name], child, child_path)
        else:
            changes[child_path] = to_spec(child, anything=True)
    return changes


def replace_nested(tree: Any, changes: Mapping[str, Any], *, build_specs: bool = False) -> Any:
    """Copy a configuration or a model, with some settings replaced.

    Args:
        tree: The original, which is not changed. If it has a method ``replace_settings``, that is called.
        changes: The new values by path.
        build_specs: Whether to turn new values that are specs (dicts with a ``_target_``) into objects. Specs
            in dataclass fields marked ``AS_DATA`` always stay dicts.

    Returns:
        The copy. Each dataclass is constructed once, so it checks the new values together.
    """
    if hasattr(tree, "replace_settings"):
        return tree.replace_settings(changes)
    children = {} if tree is None else _list_children(tree)
    if children is None:
        raise SzdlError(f"{tree!r} is a single value, so it has no setting {format_list(changes)}.")
    fields = {field.name: field for field in dataclasses.fields(tree)} if _is_instance(tree) else {}

    def builds(name: str) -> bool:
        return build_specs and not (name in fields and AS_DATA.items() <= fields[name].metadata.items())

    deeper_changes: dict[str, dict[str, Any]] = defaultdict(dict)
    for path, value in changes.items():
        name, _, rest = path.partition(".")
        if fields and name not in children:
            raise SzdlError(f"{type(tree).__name__} has no setting {name}. It has {', '.join(children)}.")
        if rest:
            deeper_changes[name][rest] = value
        else:
            children[name] = build_nested(value, _build_spec) if builds(name) else value
    for name, child_changes in deeper_changes.items():
        children[name] = replace_nested(children.get(name), child_changes, build_specs=builds(name))

    if isinstance(tree, type | partial):
        return partial(tree, **children)
    if not fields:
        return type(tree)(children) if isinstance(tree, dict) else children
    try:
        return dataclasses.replace(tree, **children)
    except TypeError as error:
        raise SzdlError(f"{type(tree).__name__} cannot take these settings: {first_line(error)}.") from error


def _build_spec(spec: dict[str, Any]) -> Any:
    return from_spec(spec, trusted=not isinstance(spec, Untrusted))


def _get_class(value: Any) -> Any:
    return partial(value).func if isinstance(value, type | partial) else type(value)


def _is_instance(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def _list_children(tree: Any) -> dict[str, Any] | None:
    """Return a new dict of the settings directly within ``tree``, or None if it is a single value."""
    if isinstance(tree, type | partial):
        return dict(partial(tree).keywords)
    if _is_instance(tree):
        return {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree) if field.init}
    return dict(tree) if isinstance(tree, Mapping) else None
