"""A digest of an object and of the user's own code that it runs, as that code stands in this process.

Installed libraries count by name and version. The user's classes and functions count by their bytecode and
all that it refers to. So a notebook's cell counts as a file does, and moving a definition changes nothing.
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

from szdl._compat import released_name

_MADE_AT_RUN_TIME = 1 << 9  # Py_TPFLAGS_HEAPTYPE
_GROWING = {"append", "extend", "add", "update", "insert", "setdefault", "put", "write"}


class Fingerprint:
    """``digest`` names the object, and ``modules`` are those of the user's own in which it has code."""

    def __init__(self, value: Any) -> None:
        self.modules: set[str] = set()
        # The objects are held, so that no id is used twice.
        self._seen: dict[int, tuple[Any, str]] = {}
        self.digest = self._of(value)[:20]

    def _of(self, value: Any) -> str:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            self._seen[id(value)] = value, hashlib.sha256(repr(self._parts(value)).encode()).hexdigest()
        return self._seen[id(value)][1]

    def _each(self, *values: Any) -> list[str]:
        return [self._of(value) for value in values]

    def _parts(self, value: Any) -> Any:
        if isinstance(value, str | bytes | int | float | complex | range | slice | Path | NoneType):
            return value
        if isinstance(value, ModuleType):
            return value.__name__, _release(value.__name__)
        if callable(value) and _is_from_library(value):
            return *released_name(value.__module__, value.__qualname__), _release(value.__module__)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_varnames, self._each(*value.co_consts)
        if isinstance(value, MethodType):
            return self._each(value.__func__, value.__self__)
        if isinstance(value, partial):
            return self._each(value.func, value.args, value.keywords)
        if isinstance(value, property | cached_property):
            return self._of(value.fget if isinstance(value, property) else value.func)
        if isinstance(value, Mapping):
            return [self._each(key, item) for key, item in value.items()]
        if isinstance(value, list | tuple):
            return type(value).__name__, self._each(*value)
        if isinstance(value, set | frozenset):
            return sorted(self._each(*value))
        return self._of(type(value)), self._state(value)

    def _state(self, value: Any) -> Any:
        if hasattr(value, "__wrapped__"):
            return self._of(value.__wrapped__)
        if hasattr(value, "detach") and hasattr(value, "numpy"):
            return self._of(value.detach().cpu().double().numpy())
        if hasattr(value, "tobytes") and hasattr(value, "dtype"):
            content = (
                self._of(value.tolist())
                if value.dtype.hasobject
                else hashlib.sha256(value.tobytes()).digest()
            )
            return value.shape, str(value.dtype), content
        is_open = (
            hasattr(value, "get_params") or hasattr(value, "state_dict") or dataclasses.is_dataclass(value)
        )
        if hasattr(value, "__dict__") and (
            is_open or isinstance(value, SimpleNamespace) or not _is_from_library(type(value))
        ):
            return self._of(dict(sorted(vars(value).items())))
        with suppress(Exception):  # A lock or an open file has no state that a model depends on.
            return None if isinstance(value, logging.Logger) else pickle.dumps(value, 4)

    def _class(self, kind: type) -> Any:
        self.modules.add(kind.__module__)
        records = {
            name for own in vars(kind).values() if isinstance(own, FunctionType) for name in _records(own)
        }
        members = {
            name: own
            for name, own in sorted(vars(kind).items())
            if name not in records and (callable(own) or not name.startswith(("__", "_abc_")))
        }
        return kind.__name__, self._each(kind.__bases__, members)

    def _function(self, function: FunctionType) -> Any:
        self.modules.add(function.__module__)
        names = sorted({name for code in _codes(function.__code__) for name in code.co_names})
        steps = [step for code in _codes(function.__code__) for step in dis.get_instructions(code)]
        read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        used = {
            name: function.__globals__[name]
            for name in names
            if name in read and name in function.__globals__
        }
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):
                used[name] = cell.cell_contents
        used = {name: value for name, value in used.items() if name not in _records(function)}
        imported = sorted(step.argval for step in steps if step.opname == "IMPORT_NAME")
        for name in imported:
            with suppress(ImportError, ValueError):
                used[f"import {name}"] = importlib.import_module(name)
        members = [self._members(own, names, set()) for own in used.values() if isinstance(own, ModuleType)]
        return self._each(function.__code__, function.__defaults__, function.__kwdefaults__, used), members

    def _members(self, module: ModuleType, names: list[str], visited: set[str]) -> Any:
        """What code with those names may take from a module of the user's own."""
        if is_library(module.__name__) or module.__name__ in visited:
            return None
        self.modules.add(module.__name__)
        found = [vars(module)[name] for name in names if name in vars(module)]
        visited = visited | {module.__name__}
        return [
            self._members(own, names, visited) if isinstance(own, ModuleType) else self._of(own)
            for own in found
        ]


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _records(function: FunctionType) -> set[str]:
    """The names that it writes to, such as a list of its calls. Those are no settings."""
    names = set()
    for code in _codes(function.__code__):
        for first, second in pairwise(dis.get_instructions(code)):
            grows = second.opname in ("LOAD_ATTR", "LOAD_METHOD") and second.argval in _GROWING
            outer = first.opname == "STORE_DEREF" and first.argval in code.co_freevars
            if (
                (grows and first.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR"))
                or outer
                or first.opname == "STORE_GLOBAL"
            ):
                names.add(first.argval)
    return names


def _is_from_library(value: Any) -> bool:
    """Whether an installed module offers it under its own name."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str) and is_library(module)):
        return False
    if not isinstance(value, type | FunctionType | MethodType):  # Compiled.
        return not hasattr(value, "__wrapped__") or hasattr(sys.modules[module], name)
    if isinstance(value, type) and module == "builtins":  # As is also said of a class made by exec.
        return not value.__flags__ & _MADE_AT_RUN_TIME
    found: Any = sys.modules[module]
    for part in name.split("."):
        found = inspect.getattr_static(found, part, None)
    return found is not None and not isinstance(value, MethodType)


def is_library(name: str) -> bool:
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


def _release(name: str) -> Any:
    """szdl's own components keep their results from release to release."""
    package = name.partition(".")[0]
    if package == "szdl" or package in sys.stdlib_module_names or not is_library(name):
        return None
    file = getattr(sys.modules[name], "__file__", None) or ""
    source = hashlib.sha256(Path(file).read_bytes()).digest() if file.endswith(".py") else None
    return str(getattr(sys.modules.get(package), "__version__", None)), source
