"""Computes a digest of a user's model, including its code, so that an edited model starts a new run.

Installed libraries are identified by name and version. The user's classes and functions are identified by
their bytecode and everything that it refers to. Code in a notebook cell is therefore treated like code in a
file, and moving a definition does not change the digest.
"""

import dataclasses
import dis
import hashlib
import importlib
import inspect
import logging
import pickle
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property, partial
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, NoneType, SimpleNamespace
from typing import Any

from szdl._compat import list_member_aliases, released_name

_HEAP_TYPE_FLAG = 1 << 9  # Py_TPFLAGS_HEAPTYPE
_MUTATING_METHODS = {"append", "extend", "add", "update", "insert", "setdefault", "put", "write"}


class Fingerprint:
    """The digest of an object and of the user's code that it runs.

    Attributes:
        digest: A hash of twenty hexadecimal digits, which changes when the object or its code changes.
        modules: The names of the user's modules that define some of that code.
    """

    def __init__(self, value: Any) -> None:
        self.modules: set[str] = set()
        # Keeping a reference to each object stops Python from reusing its id.
        self._seen: dict[int, tuple[Any, str]] = {}
        self.digest = self._digest(value)[:20]

    def _digest(self, value: Any) -> str:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            self._seen[id(value)] = value, hashlib.sha256(repr(self._describe(value)).encode()).hexdigest()
        return self._seen[id(value)][1]

    def _digest_each(self, *values: Any) -> list[str]:
        return [self._digest(value) for value in values]

    def _describe(self, value: Any) -> Any:
        """Return plain data whose ``repr`` identifies ``value``."""
        if isinstance(value, str | bytes | int | float | complex | range | slice | Path | NoneType):
            return value
        if isinstance(value, ModuleType):
            return value.__name__, _library_version(value.__name__)
        if callable(value) and _is_from_library(value):
            return *released_name(value.__module__, value.__qualname__), _library_version(value.__module__)
        if isinstance(value, type):
            return self._describe_class(value)
        if isinstance(value, FunctionType):
            return self._describe_function(value)
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_varnames, self._digest_each(*value.co_consts)
        if isinstance(value, MethodType):
            return self._digest_each(value.__func__, value.__self__)
        if isinstance(value, partial):
            return self._digest_each(value.func, value.args, value.keywords)
        if isinstance(value, property | cached_property):
            return self._digest(value.fget if isinstance(value, property) else value.func)
        if isinstance(value, Mapping):
            return [self._digest_each(key, item) for key, item in value.items()]
        if isinstance(value, list | tuple):
            return type(value).__name__, self._digest_each(*value)
        if isinstance(value, set | frozenset):
            return sorted(self._digest_each(*value))
        return self._digest(type(value)), self._describe_state(value)

    def _describe_state(self, value: Any) -> Any:
        """Return plain data to hash for an instance, such as a tensor's values or an estimator's settings."""
        if hasattr(value, "__wrapped__"):
            return self._digest(value.__wrapped__)
        if hasattr(value, "detach") and hasattr(value, "numpy"):
            return self._digest(value.detach().cpu().double().numpy())
        if hasattr(value, "tobytes") and hasattr(value, "dtype"):
            content = (
                self._digest(value.tolist())
                if value.dtype.hasobject
                else hashlib.sha256(value.tobytes()).digest()
            )
            return value.shape, str(value.dtype), content
        has_settings = (
            hasattr(value, "get_params") or hasattr(value, "state_dict") or dataclasses.is_dataclass(value)
        )
        if hasattr(value, "__dict__") and (
            has_settings or isinstance(value, SimpleNamespace) or not _is_from_library(type(value))
        ):
            return self._digest(dict(sorted(vars(value).items())))
        with suppress(Exception):  # A lock or an open file has no state that a model depends on.
            return None if isinstance(value, logging.Logger) else pickle.dumps(value, 4)

    def _describe_class(self, kind: type) -> Any:
        self.modules.add(kind.__module__)
        written = {
            name
            for member in vars(kind).values()
            if isinstance(member, FunctionType)
            for name in _written_names(member)
        }
        ignored = written | list_member_aliases(kind)
        members = {
            name: member
            for name, member in sorted(vars(kind).items())
            if name not in ignored and (callable(member) or not name.startswith(("__", "_abc_")))
        }
        return kind.__name__, self._digest_each(kind.__bases__, members)

    def _describe_function(self, function: FunctionType) -> Any:
        self.modules.add(function.__module__)
        names = sorted({name for code in _nested_code(function.__code__) for name in code.co_names})
        steps = [step for code in _nested_code(function.__code__) for step in dis.get_instructions(code)]
        read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        used = {
            name: function.__globals__[name]
            for name in names
            if name in read and name in function.__globals__
        }
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):
                used[name] = cell.cell_contents
        used = {name: value for name, value in used.items() if name not in _written_names(function)}
        imported = sorted(step.argval for step in steps if step.opname == "IMPORT_NAME")
        for name in imported:
            with suppress(ImportError, ValueError):
                used[f"import {name}"] = importlib.import_module(name)
        members = [
            self._describe_module_members(member, names, set())
            for member in used.values()
            if isinstance(member, ModuleType)
        ]
        return self._digest_each(
            function.__code__, function.__defaults__, function.__kwdefaults__, used
        ), members

    def _describe_module_members(self, module: ModuleType, names: list[str], visited: set[str]) -> Any:
        """Return digests of the attributes of a user's module that a function may use.

        ``names`` holds all names in the function's bytecode, and attributes with other names are ignored. The
        result is None for an installed library, and for a module that is already in ``visited``.
        """
        if is_library(module.__name__) or module.__name__ in visited:
            return None
        self.modules.add(module.__name__)
        members = [vars(module)[name] for name in names if name in vars(module)]
        visited = visited | {module.__name__}
        return [
            self._describe_module_members(member, names, visited)
            if isinstance(member, ModuleType)
            else self._digest(member)
            for member in members
        ]


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


def _written_names(function: FunctionType) -> set[str]:
    """Find the global variables, closure variables and attributes that a function uses to keep state.

    An example is ``calls`` in ``calls.append(x)``. Such values change while the model runs, so they are left
    out of the digest.
    """
    names = set()
    for code in _nested_code(function.__code__):
        for first, second in pairwise(dis.get_instructions(code)):
            grows = second.opname in ("LOAD_ATTR", "LOAD_METHOD") and second.argval in _MUTATING_METHODS
            outer = first.opname == "STORE_DEREF" and first.argval in code.co_freevars
            if (
                (grows and first.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR"))
                or outer
                or first.opname == "STORE_GLOBAL"
            ):
                names.add(first.argval)
    return names


def _is_from_library(value: Any) -> bool:
    """Check whether a class or function can be imported by name from szdl, Python or an installed package.

    If so, its name and the library's version identify it, and its bytecode need not be hashed.
    """
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str) and is_library(module)):
        return False
    if not isinstance(value, type | FunctionType | MethodType):  # Compiled.
        return not hasattr(value, "__wrapped__") or hasattr(sys.modules[module], name)
    if isinstance(value, type) and module == "builtins":  # A class made by exec also claims this module.
        return not value.__flags__ & _HEAP_TYPE_FLAG
    attribute: Any = sys.modules[module]
    for part in name.split("."):
        attribute = inspect.getattr_static(attribute, part, None)
    return attribute is not None and not isinstance(value, MethodType)


def is_library(name: str) -> bool:
    """Check whether an imported module belongs to szdl, Python or an installed package."""
    module = sys.modules.get(name)
    if module is None or name == "__main__":
        return False
    if name.partition(".")[0] in ("szdl", *sys.stdlib_module_names):
        return True
    file = getattr(module, "__file__", None)
    if not file:  # Part of a compiled library, or made by hand.
        return "." in name and is_library(name.partition(".")[0])
    return _is_installed(file)


@cache
def _is_installed(file: str) -> bool:
    path = Path(file)
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or path.is_relative_to(
        sysconfig.get_path("purelib")
    )


def _library_version(name: str) -> Any:
    """Return a library module's package version and a hash of its source file, for use in a digest.

    The result is None for the user's modules, the standard library and szdl. szdl's version is left out
    because its components give the same results from one release to the next.
    """
    package = name.partition(".")[0]
    if package == "szdl" or package in sys.stdlib_module_names or not is_library(name):
        return None
    file = getattr(sys.modules[name], "__file__", None) or ""
    source = hashlib.sha256(Path(file).read_bytes()).digest() if file.endswith(".py") else None
    return str(getattr(sys.modules.get(package), "__version__", None)), source
