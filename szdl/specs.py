"""Plain descriptions of szdl's objects, for configs, saved models and cache keys.

A spec is ``{"_target_": "package.Class", **arguments}``. A dataclass is built at once. A torch module
becomes a ``functools.partial``, because its remaining arguments come from the cohort (see ``supply``).
"""

import dataclasses
import importlib
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args

from torch import nn

from szdl.errors import SzdlError, first_line

T = TypeVar("T")
TARGET = "_target_"
_KINDS = {bool: "true or false", int: "a whole number", float: "a number"}


def to_spec(value: Any) -> Any:
    """Describe ``value`` with lists, dicts, strings and numbers alone."""
    if isinstance(value, type):
        value = partial(value)
    if isinstance(value, partial):
        return {TARGET: _name(value.func), **to_spec(value.keywords)}
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
        return {TARGET: _name(type(value)), **to_spec(fields)}
    if isinstance(value, Mapping):
        return {key: to_spec(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_spec(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def from_spec(spec: Any, *, trusted: bool = False) -> Any:
    """Build what ``spec`` describes. Unless ``trusted``, it may name szdl's own classes only."""
    if isinstance(spec, list):
        return [from_spec(item, trusted=trusted) for item in spec]
    if not isinstance(spec, dict):
        return spec
    arguments = {key: from_spec(item, trusted=trusted) for key, item in spec.items() if key != TARGET}
    if TARGET not in spec:
        return arguments
    target = _locate(str(spec[TARGET]), trusted)
    _require_types(target, arguments)
    try:
        if issubclass(target, nn.Module):
            inspect.signature(target).bind_partial(**arguments)
            return partial(target, **arguments)
        return target(**arguments)
    except TypeError as error:
        raise SzdlError(f"{target.__name__} cannot take these settings: {first_line(error)}.") from error


def supply(factory: Callable[..., T], **facts: Any) -> T:
    """Call ``factory`` with those of ``facts`` (``sfreq``, ``n_channels``, ...) that it names."""
    wanted = inspect.signature(factory).parameters
    given = getattr(factory, "keywords", {})
    return factory(**{key: value for key, value in facts.items() if key in wanted and key not in given})


def _require_types(target: type, arguments: dict[str, Any]) -> None:
    """Check the arguments that are annotated as numbers or switches; a config can hold anything."""
    for name, parameter in inspect.signature(target).parameters.items():
        annotation = parameter.annotation
        kinds = set(get_args(annotation) if isinstance(annotation, UnionType) else [annotation])
        allowed = kinds | ({int} if float in kinds else set())
        if name in arguments and kinds <= {*_KINDS, NoneType} and type(arguments[name]) not in allowed:
            wanted = " or ".join(words for kind, words in _KINDS.items() if kind in kinds)
            raise SzdlError(f"{name}={arguments[name]} does not suit {target.__name__}. Give {wanted}.")


def _name(target: Any) -> str:
    return f"{target.__module__}.{target.__qualname__}"


def _locate(name: str, trusted: bool) -> type:
    refusal = SzdlError(
        f"{name} is not one of szdl's own components, so it is not loaded. "
        "If you wrote it yourself, pass --trust (in Python, trusted=True)."
    )
    if not trusted and not name.startswith(("szdl.frontends.", "szdl.models.", "szdl.data.")):
        raise refusal
    module, _, attribute = name.rpartition(".")
    try:
        target = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise SzdlError(f"{name} cannot be imported ({first_line(error)}). Check its {TARGET}.") from error
    if not (isinstance(target, type) and (issubclass(target, nn.Module) or dataclasses.is_dataclass(target))):
        raise SzdlError(f"{name} is neither a torch module nor a dataclass, so it is not loaded.")
    # An szdl module also holds whatever it imports.
    if not trusted and not target.__module__.startswith("szdl."):
        raise refusal
    return target
