"""Plain descriptions of szdl's objects, for configs, saved models and cache keys.

A spec is ``{"_target_": "package.Class", **arguments}``. A dataclass is built at once. A torch module
becomes a ``functools.partial``, because its remaining arguments come from the cohort (see ``supply``).
A field marked ``AS_DATA`` keeps its specs as they are, so opening a run imports nothing that they name.
"""

import copy
import dataclasses
import hashlib
import inspect
import marshal
import pkgutil
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Self, TypeVar, get_args

from szdl._compat import stored_name
from szdl.errors import SzdlError, first_line

T = TypeVar("T")
TARGET = "_target_"
AS_DATA = {"as_data": True}
# A field that is stored, and does not tell one object from another.
STORED_ONLY = {"stored_only": True}
# An instance's attribute of this name is a digest of the user's own code in it, and is kept in its spec.
CODE = "_code_"
_OWN_ROOMS = ("szdl.frontends.", "szdl.models.", "szdl.data.", "szdl.design.", "szdl.own_code.")
_KINDS = {bool: "true or false", int: "a whole number", float: "a number"}


class Untrusted(dict[str, Any]):
    """A spec that was kept as data, from a file that the user has not vouched for."""


class NeedsTrust:
    """A dataclass that holds code. It is built from any spec, and told whether it may run that code."""

    trusted = False

    @classmethod
    def of_spec(cls, arguments: dict[str, Any], trusted: bool) -> Self:
        try:
            made = cls(**arguments)
        except TypeError as error:
            raise SzdlError(f"{cls.__name__} cannot take these settings: {first_line(error)}.") from error
        made.trusted = trusted
        return made


def added(default: Any, **metadata: Any) -> Any:
    """A field that is newer than a release. At its default it is left out of specs, so digests stay."""
    marks = {"added": default, **metadata}
    if default.__hash__:
        return dataclasses.field(default=default, metadata=marks)
    return dataclasses.field(default_factory=lambda: copy.copy(default), metadata=marks)


def to_spec(value: Any, *, anything: bool = False, storing: bool = True) -> Any:
    """Describe ``value`` with lists, dicts, strings and numbers alone.

    With ``anything``, an object such as a callback is its class and the arguments that it keeps by name.
    Unless ``storing``, fields marked ``STORED_ONLY`` are left out.
    """
    spec = partial(to_spec, anything=anything, storing=storing)
    if isinstance(value, type | partial):
        value = partial(value)
        positional = {"_args_": spec(value.args)} if value.args else {}
        return {**_named(value.func), **positional, **spec(value.keywords)}
    if inspect.isroutine(value):
        return {**_named(value), "_partial_": True}
    if dataclasses.is_dataclass(value):
        fields = {
            field.name: spec(getattr(value, field.name), anything=anything or _is_data(field))
            for field in dataclasses.fields(value)
            if field.init
            and (storing or "stored_only" not in field.metadata)
            and not _is_left_out(field, getattr(value, field.name))
        }
        return _named(type(value)) | fields | ({CODE: getattr(value, CODE)} if hasattr(value, CODE) else {})
    if isinstance(value, Mapping):
        return {key: spec(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [spec(item) for item in value]
    if hasattr(value, "tolist"):  # NumPy's and torch's numbers and arrays.
        return value.tolist()
    if isinstance(value, str | int | float | Path | NoneType):
        return str(value) if isinstance(value, Path) else value
    if not anything:
        raise SzdlError(
            f"An object of the class {type(value).__name__} cannot be stored as a setting. Give numbers, "
            "text, lists, or a class with its arguments as functools.partial."
        )
    names = inspect.signature(type(value).__init__).parameters
    return _named(type(value)) | {name: spec(getattr(value, name)) for name in names if hasattr(value, name)}


def build_nested(spec: Any, make: Callable[[Any], Any]) -> Any:
    """``spec``, with ``make`` of each outermost part that names a target in its place."""
    if isinstance(spec, list):
        return [build_nested(item, make) for item in spec]
    if not isinstance(spec, Mapping):
        return spec
    return make(spec) if TARGET in spec else {key: build_nested(item, make) for key, item in spec.items()}


def from_spec(spec: Any, *, trusted: bool = False) -> Any:
    """Build what ``spec`` describes. Unless ``trusted``, it may name szdl's own classes only."""

    def make(part: dict[str, Any]) -> Any:
        target = _locate(str(part[TARGET]), trusted)
        fields = dataclasses.fields(target) if dataclasses.is_dataclass(target) else ()
        kept = [field.name for field in fields if _is_data(field)]
        arguments = {
            key: _as_data(item, trusted) if key in kept else build_nested(item, make)
            for key, item in part.items()
            if key not in (TARGET, CODE)
        }
        positional = arguments.pop("_args_", [])
        if issubclass(target, NeedsTrust):
            return target.of_spec(arguments, trusted)
        _require_types(target, arguments)
        try:
            if _is_torch_module(target):
                inspect.signature(target).bind_partial(*positional, **arguments)
                return partial(target, *positional, **arguments)
            return target(*positional, **arguments)
        except TypeError as error:
            raise SzdlError(f"{target.__name__} cannot take these settings: {first_line(error)}.") from error

    return build_nested(spec, make)


def import_object(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise SzdlError(
            f"{name.replace(':', '.')} cannot be imported ({first_line(error)}). "
            f"Check its {TARGET}, and that a module of your own is on PYTHONPATH."
        ) from error


def call_with_accepted(factory: Callable[..., T], **facts: Any) -> T:
    """Call ``factory`` with those of ``facts`` (``sfreq``, ``n_channels``, ...) that it names."""
    wanted = inspect.signature(factory).parameters
    given = getattr(factory, "keywords", {})
    return factory(**{key: value for key, value in facts.items() if key in wanted and key not in given})


def _is_torch_module(target: type) -> bool:
    """No class can be one before torch is loaded, so a cohort's spec does not load it."""
    return "torch" in sys.modules and issubclass(target, sys.modules["torch"].nn.Module)


def _is_data(field: dataclasses.Field) -> bool:
    return "as_data" in field.metadata


def _is_left_out(field: Any, value: Any) -> bool:
    return "added" in field.metadata and to_spec(value, anything=True) == to_spec(field.metadata["added"])


def _as_data(value: Any, trusted: bool) -> Any:
    if isinstance(value, list):
        return [_as_data(item, trusted) for item in value]
    if not isinstance(value, dict):
        return value
    kind = Untrusted if TARGET in value and not trusted else dict
    return kind({key: _as_data(item, trusted) for key, item in value.items()})


def _require_types(target: type, arguments: dict[str, Any]) -> None:
    """Check the arguments that are annotated as numbers or switches; a config can hold anything."""
    for name, parameter in inspect.signature(target).parameters.items():
        annotation = parameter.annotation
        kinds = set(get_args(annotation) if isinstance(annotation, UnionType) else [annotation])
        allowed = kinds | ({int} if float in kinds else set())
        if name in arguments and kinds <= {*_KINDS, NoneType} and type(arguments[name]) not in allowed:
            wanted = " or ".join(words for kind, words in _KINDS.items() if kind in kinds)
            raise SzdlError(f"{name}={arguments[name]} does not suit {target.__name__}. Give {wanted}.")


def _named(target: Any) -> dict[str, str]:
    """A lambda, or what was defined within a function, shares its name with others. So its code counts."""
    name = stored_name(target.__module__, target.__qualname__)
    if "<" not in name:
        return {TARGET: name}
    parts = vars(target).values() if isinstance(target, type) else [target]
    code = [
        (marshal.dumps(own.__code__, 2), own.__defaults__, inspect.getclosurevars(own).nonlocals)
        for own in parts
        if inspect.isfunction(own)
    ]
    return {TARGET: f"{name}#{hashlib.sha256(repr(code).encode()).hexdigest()[:12]}"}


def _locate(name: str, trusted: bool) -> type:
    refusal = SzdlError(
        f"{name} is not one of szdl's own components, so it is not loaded. "
        "If you wrote it yourself, pass --trust (in Python, trusted=True)."
    )
    if not trusted and not name.startswith(_OWN_ROOMS):
        raise refusal
    # Only what a module holds itself: an attribute of an attribute could be anything.
    target = import_object(":".join(name.rsplit(".", 1)))
    if not (isinstance(target, type) and (_is_torch_module(target) or dataclasses.is_dataclass(target))):
        raise SzdlError(f"{name} is neither a torch module nor a dataclass, so it is not loaded.")
    # An szdl module also holds whatever it imports.
    if not trusted and not target.__module__.startswith("szdl."):
        raise refusal
    return target
