"""Converts szdl's objects to and from specs: plain data for configs, saved models and cache keys.

A spec is ``{"_target_": "package.Class", **arguments}``, as in Hydra. The spec of a dataclass is built into
an instance. That of a torch module becomes a ``functools.partial``, because its remaining arguments, such as
the sampling rate, come from the cohort (see ``call_with_accepted``). In a dataclass field marked ``AS_DATA``,
specs are not built, so opening a run imports nothing that they name.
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
from szdl.notices import Notice

T = TypeVar("T")
TARGET = "_target_"
AS_DATA = {"as_data": True}
# Marks a field that is saved, but does not count in a run's identity.
STORED_ONLY = {"stored_only": True}
# The attribute, and key of a spec, that holds a digest of the user's code in an object.
CODE = "_code_"
_TRUSTED_PACKAGES = ("szdl.frontends.", "szdl.models.", "szdl.data.", "szdl.design.", "szdl.own_code.")
_TYPE_DESCRIPTIONS = {bool: "true or false", int: "a whole number", float: "a number"}


class Untrusted(dict[str, Any]):
    """A spec that has not been built, and comes from a file that the user has not marked as trusted."""


class NeedsTrust:
    """Base class of the dataclasses that hold a user's code, such as ``OwnCode``.

    An instance can be built from any stored run, but runs its code only if ``trusted`` is True.
    """

    trusted = False

    @classmethod
    def of_spec(cls, arguments: dict[str, Any], trusted: bool) -> Self:
        """Build an instance from the arguments of a spec, and record whether its code may be run."""
        try:
            instance = cls(**arguments)
        except TypeError as error:
            raise SzdlError(f"{cls.__name__} cannot take these settings: {first_line(error)}.") from error
        instance.trusted = trusted
        return instance


def added(default: Any, **metadata: Any) -> Any:
    """Declare a dataclass field that was added after a release.

    While the field has its default value, specs omit it, so stored runs and cache entries keep their digests.
    """
    metadata = {"added": default, **metadata}
    if default.__hash__:
        return dataclasses.field(default=default, metadata=metadata)
    return dataclasses.field(default_factory=lambda: copy.copy(default), metadata=metadata)


def to_spec(value: Any, *, anything: bool = False, storing: bool = True) -> Any:
    """Describe ``value`` with lists, dicts, strings and numbers alone.

    Args:
        value: A dataclass, class, function, partial, container or plain value.
        anything: Also accept other objects, such as callbacks. Each is described by its class and by those
            constructor arguments that it keeps as attributes.
        storing: Include the fields marked ``STORED_ONLY``. False is for computing an identity.

    Returns:
        Plain data that can be written as JSON or YAML.
    """
    spec = partial(to_spec, anything=anything, storing=storing)
    if isinstance(value, type | partial):
        value = partial(value)
        positional = {"_args_": spec(value.args)} if value.args else {}
        return {**_target_entry(value.func), **positional, **spec(value.keywords)}
    if inspect.isroutine(value):
        return {**_target_entry(value), "_partial_": True}
    if dataclasses.is_dataclass(value):
        fields = {
            field.name: spec(getattr(value, field.name), anything=anything or _is_data_field(field))
            for field in dataclasses.fields(value)
            if field.init
            and (storing or "stored_only" not in field.metadata)
            and not _is_added_and_default(field, getattr(value, field.name))
        }
        return (
            _target_entry(type(value))
            | fields
            | ({CODE: getattr(value, CODE)} if hasattr(value, CODE) else {})
        )
    if isinstance(value, Mapping):
        return {key: spec(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [spec(item) for item in value]
    if hasattr(value, "tolist"):  # NumPy's and torch's numbers and arrays.
        return value.tolist()
    if isinstance(value, str | int | float | Path | NoneType):
        return str(value) if isinstance(value, Path | Notice) else value
    if not anything:
        raise SzdlError(
            f"An object of the class {type(value).__name__} cannot be stored as a setting. Give numbers, "
            "text, lists, or a class with its arguments as functools.partial."
        )
    names = inspect.signature(type(value).__init__).parameters
    return _target_entry(type(value)) | {
        name: spec(getattr(value, name)) for name in names if hasattr(value, name)
    }


def build_nested(spec: Any, make: Callable[[Any], Any]) -> Any:
    """Copy nested lists and dicts, and replace each dict that has a ``_target_`` with ``make(that_dict)``.

    A ``_target_`` nested within such a dict is left for ``make`` to handle.
    """
    if isinstance(spec, list):
        return [build_nested(item, make) for item in spec]
    if not isinstance(spec, Mapping):
        return spec
    return make(spec) if TARGET in spec else {key: build_nested(item, make) for key, item in spec.items()}


def from_spec(spec: Any, *, trusted: bool = False) -> Any:
    """Build the object that a spec describes.

    Args:
        spec: The result of ``to_spec``, or a part of a config.
        trusted: Allow classes from outside szdl. Importing those runs their code.
    """

    def make(part: dict[str, Any]) -> Any:
        target = _import_class(str(part[TARGET]), trusted)
        fields = dataclasses.fields(target) if dataclasses.is_dataclass(target) else ()
        data_fields = [field.name for field in fields if _is_data_field(field)]
        arguments = {
            key: _keep_as_data(item, trusted) if key in data_fields else build_nested(item, make)
            for key, item in part.items()
            if key not in (TARGET, CODE)
        }
        positional = arguments.pop("_args_", [])
        if issubclass(target, NeedsTrust):
            return target.of_spec(arguments, trusted)
        _check_argument_types(target, arguments)
        try:
            if _is_torch_module(target):
                inspect.signature(target).bind_partial(*positional, **arguments)
                return partial(target, *positional, **arguments)
            return target(*positional, **arguments)
        except TypeError as error:
            raise SzdlError(f"{target.__name__} cannot take these settings: {first_line(error)}.") from error

    return build_nested(spec, make)


def import_object(name: str) -> Any:
    """Import the object with a dotted name, and raise ``SzdlError`` if that fails."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise SzdlError(
            f"{name.replace(':', '.')} cannot be imported ({first_line(error)}). "
            f"Check its {TARGET}, and that a module of your own is on PYTHONPATH."
        ) from error


def call_with_accepted(factory: Callable[..., T], **available: Any) -> T:
    """Call ``factory`` with only those keyword arguments that its signature names.

    Args:
        factory: A class, function or partial. Arguments that a partial already binds are not replaced.
        **available: The values on offer, such as ``sfreq`` and ``n_channels``.
    """
    if not callable(factory):
        raise SzdlError(f"The value {factory!r} names no class. Write it as {{{TARGET}: package.Class}}.")
    accepted = inspect.signature(factory).parameters
    bound = getattr(factory, "keywords", {})
    return factory(**{key: value for key, value in available.items() if key in accepted and key not in bound})


def _is_torch_module(target: type) -> bool:
    """Check whether a class is a subclass of ``torch.nn.Module``, without importing torch."""
    return "torch" in sys.modules and issubclass(target, sys.modules["torch"].nn.Module)


def _is_data_field(field: dataclasses.Field) -> bool:
    return "as_data" in field.metadata


def _is_added_and_default(field: Any, value: Any) -> bool:
    return "added" in field.metadata and to_spec(value, anything=True) == to_spec(field.metadata["added"])


def _keep_as_data(value: Any, trusted: bool) -> Any:
    if isinstance(value, list):
        return [_keep_as_data(item, trusted) for item in value]
    if not isinstance(value, dict):
        return value
    kind = Untrusted if TARGET in value and not trusted else dict
    return kind({key: _keep_as_data(item, trusted) for key, item in value.items()})


def _check_argument_types(target: type, arguments: dict[str, Any]) -> None:
    """Raise ``SzdlError`` if an argument annotated as ``int``, ``float`` or ``bool`` has another type."""
    for name, parameter in inspect.signature(target).parameters.items():
        annotation = parameter.annotation
        kinds = set(get_args(annotation) if isinstance(annotation, UnionType) else [annotation])
        allowed = kinds | ({int} if float in kinds else set())
        if (
            name in arguments
            and kinds <= {*_TYPE_DESCRIPTIONS, NoneType}
            and type(arguments[name]) not in allowed
        ):
            wanted = " or ".join(text for kind, text in _TYPE_DESCRIPTIONS.items() if kind in kinds)
            raise SzdlError(
                f"{name}={arguments[name]} is not a valid value for {target.__name__}. Give {wanted}."
            )


def _target_entry(target: Any) -> dict[str, str]:
    """Return ``{"_target_": dotted_name}`` for a class or function.

    The names of lambdas and local definitions are not unique, so a hash of their code is appended.
    """
    name = stored_name(target.__module__, target.__qualname__)
    if "<" not in name:
        return {TARGET: name}
    parts = vars(target).values() if isinstance(target, type) else [target]
    code = [
        (marshal.dumps(part.__code__, 2), part.__defaults__, inspect.getclosurevars(part).nonlocals)
        for part in parts
        if inspect.isfunction(part)
    ]
    return {TARGET: f"{name}#{hashlib.sha256(repr(code).encode()).hexdigest()[:12]}"}


def _import_class(name: str, trusted: bool) -> type:
    refusal = SzdlError(
        f"{name} is not one of szdl's own components, so it is not loaded. "
        "If you wrote it yourself, pass --trust (in Python, trusted=True)."
    )
    if not trusted and not name.startswith(_TRUSTED_PACKAGES):
        raise refusal
    # Allow only a module's direct attributes, since an attribute of an attribute could be anything.
    target = import_object(":".join(name.rsplit(".", 1)))
    if not (isinstance(target, type) and (_is_torch_module(target) or dataclasses.is_dataclass(target))):
        raise SzdlError(f"{name} is neither a torch module nor a dataclass, so it is not loaded.")
    # A module of szdl also has the foreign classes that it imports as attributes.
    if not trusted and not target.__module__.startswith("szdl."):
        raise refusal
    return target
