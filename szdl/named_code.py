"""Finds the user's code that settings name, such as ``_target_=mynet.Net``, so that an edit is noticed.

A spec holds only the name of a class. Runs and cached features must also depend on what the class does.
"""

import dataclasses
import hashlib
import pkgutil
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

from szdl.fingerprint import Fingerprint, is_library
from szdl.specs import CODE, TARGET, Untrusted


class CodeVersion(NamedTuple):
    """Two digests of a class or function.

    Attributes:
        digest: A hash of its bytecode and of what that refers to (see ``Fingerprint``). It ignores comments,
            but changes with the versions of Python and the libraries.
        source: A hash of the source files that define it. It changes with any edit, even of a comment, but
            not with the versions of Python and the libraries.
    """

    digest: str
    source: str


def identify_named_code(
    settings: Any, *, may_import: bool = False, ignored_keys: Collection[str] = ()
) -> dict[str, CodeVersion]:
    """Compute digests of the user's own classes and functions that some settings contain or name.

    Args:
        settings: A model, a dataset, a spec, or any nesting of them.
        may_import: Whether to import what a ``_target_`` names. Otherwise only loaded modules are searched.
            A spec from a run that is not trusted is never imported.
        ignored_keys: The keys of dicts whose values are skipped.

    Returns:
        The versions by dotted name. It is empty if all code belongs to szdl or to installed libraries.
    """
    versions = {}
    for code in _iterate_code(settings, may_import, ignored_keys):
        if not is_library(code.__module__):
            identify = _identify if code.__module__ == "__main__" else _identify_once
            versions[f"{code.__module__}.{code.__qualname__}"] = identify(code)
    return versions


def digest_named_code(settings: Any) -> dict[str, str]:
    """Return the ``digest`` of each of the user's classes and functions in the settings, for a cache key."""
    return {name: version.digest for name, version in identify_named_code(settings).items()}


def _iterate_code(value: Any, may_import: bool, ignored_keys: Collection[str]) -> Iterator[Any]:
    """Yield every class and function within ``value``."""
    parts: list[Any] = []
    if isinstance(value, type | FunctionType):
        yield value
    elif isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
    elif dataclasses.is_dataclass(value):
        if not hasattr(value, CODE):  # Otherwise its spec holds a digest of all its code already.
            fields = [field.name for field in dataclasses.fields(value) if field.init]
            parts = [type(value), *(getattr(value, name) for name in fields)]
    elif isinstance(value, Mapping) and not isinstance(value, Untrusted):
        parts = [item for key, item in value.items() if key not in ignored_keys]
        if TARGET in value:
            parts.append(_resolve(str(value[TARGET]), may_import))
    elif isinstance(value, list | tuple):
        parts = list(value)
    for part in parts:
        yield from _iterate_code(part, may_import, ignored_keys)


def _resolve(name: str, may_import: bool) -> Any:
    """Look up the object that a dotted name such as ``mynet.Net`` refers to.

    The result is None for szdl's own classes, and for a module that is not loaded and may not be imported. It
    is also None for a wrong name, which is reported later, when the spec is built.
    """
    if name.startswith("szdl.") or not (may_import or name.rpartition(".")[0] in sys.modules):
        return None
    with suppress(ImportError, AttributeError, ValueError):
        return pkgutil.resolve_name(name)
    return None


def _identify(code: Any) -> CodeVersion:
    fingerprint, source = Fingerprint(code), hashlib.sha256()
    for name in sorted(fingerprint.modules):
        file = getattr(sys.modules.get(name), "__file__", None)
        if file and not is_library(name):
            with suppress(OSError):
                source.update(Path(file).read_bytes())
    return CodeVersion(fingerprint.digest, source.hexdigest()[:20])


# A module's code cannot change unless it is loaded again, which makes new objects. Its variables can, as when
# it keeps a cache, and that must not give the jobs of one sweep different identities.
_identify_once = lru_cache(256)(_identify)
