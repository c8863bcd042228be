"""Makes the old names of modules, functions, classes and methods refer to the current objects.

An import hook adds the aliases when a module is loaded, so that the modules themselves hold current names
only, and so that no module is loaded before it is needed.
"""

import importlib
import importlib.util
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from operator import attrgetter
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from szdl._compat.moved_modules import MOVED_MODULES
from szdl._compat.renamed import RENAMED

# The classes of these modules were first stored under the module's earlier path, and still are.
_FIRST_STORED_AS = {
    f"szdl.models.families.{name}": f"szdl.models.{name}"
    for name in ("auto", "bags", "calibration", "evoked", "features", "forest", "invariant", "neural")
} | {
    "szdl.models.estimators.presets": "szdl.models.classifier",
    "szdl.models.estimators.selection": "szdl.models.selection",
    "szdl.models.families.inner": "szdl.models.inner",
    "szdl.models.training.devices": "szdl.models.devices",
    "szdl.models.training.extraction": "szdl.models.extraction",
    "szdl.models.training.module": "szdl.models.module",
}


def _current_module(name: str) -> str:
    while name in MOVED_MODULES:
        name = MOVED_MODULES[name]
    return name


# By current module: its old attributes with their "module:name", and its classes' old and new methods.
_ATTRIBUTES: dict[str, dict[str, str]] = defaultdict(dict)
_METHODS: dict[str, dict[str, dict[str, str]]] = defaultdict(lambda: defaultdict(dict))
# For each current "module:name", the first old name that RENAMED lists for it.
_RELEASED_NAMES: dict[str, str] = {}
_MEMBER_ALIASES: WeakKeyDictionary[type, set[str]] = WeakKeyDictionary()
for _old, _new in RENAMED.items():
    (_old_module, _old_name), (_new_module, _new_name) = _old.split(":"), _new.split(":")
    if "." in _old_name:
        _class, _method = _new_name.split(".")
        _METHODS[_new_module][_class][_old_name.split(".")[1]] = _method
    else:
        _ATTRIBUTES[_current_module(_old_module)][_old_name] = _new
        _RELEASED_NAMES.setdefault(_new, _old)


def install_aliases() -> None:
    """Register the import hook. Importing szdl does this."""
    if not any(isinstance(finder, _AliasFinder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _AliasFinder())


def current_name(dotted_name: str) -> str:
    """Translate ``package.module.Class`` of any release to the name that it has now."""
    module, _, name = dotted_name.rpartition(".")
    module = _current_module(module)
    return _ATTRIBUTES.get(module, {}).get(name, f"{module}:{name}").replace(":", ".")


def released_name(module: str, name: str) -> tuple[str, str]:
    """Return the module and name that a class or function had before it was renamed or moved."""
    old_module, _, old_name = _RELEASED_NAMES.get(f"{module}:{name}", f"{module}:{name}").partition(":")
    return old_module, old_name


def stored_name(module: str, name: str) -> str:
    """Return the dotted name of a class in saved models, cache keys and run identities.

    It is the name under which the class was first stored, so that renaming a class changes no digest.
    """
    module, name = released_name(module, name)
    return f"{_FIRST_STORED_AS.get(module, module)}.{name}"


def forward_attributes(module: str) -> Callable[[str], Any]:
    """Make a ``__getattr__`` for a package that was once a module.

    Args:
        module: The submodule that now defines the names which earlier releases imported from the package. It
            is imported on first use.
    """

    def get_attribute(name: str) -> Any:
        package = module.rpartition(".")[0]
        if name.startswith("__") or importlib.util.find_spec(f"{package}.{name}"):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(module), name)

    return get_attribute


class _AliasFinder(MetaPathFinder):
    """Finds the modules that have moved, and those that need aliases for their old names."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in MOVED_MODULES:
            return ModuleSpec(name, _MovedModuleLoader())
        if name not in _ATTRIBUTES and name not in _METHODS:
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec and spec.origin:
            spec.loader = _AliasingLoader(name, spec.origin)
        return spec


class _MovedModuleLoader(Loader):
    def exec_module(self, module: ModuleType) -> None:
        # The import system returns whatever is in sys.modules afterwards, so both paths give one module.
        sys.modules[module.__name__] = importlib.import_module(_current_module(module.__name__))


class _AliasingLoader(SourceFileLoader):
    """Loads a module as usual, and adds the old names of its attributes and methods."""

    def exec_module(self, module: ModuleType) -> None:
        _alias_attributes(module)  # Already now, for circular imports.
        alias_lookup = module.__getattr__
        super().exec_module(module)
        if module.__getattr__ is not alias_lookup:
            _alias_attributes(module)
        for class_name, methods in _METHODS.get(module.__name__, {}).items():
            _alias_methods(getattr(module, class_name), methods)


def _alias_attributes(module: ModuleType) -> None:
    aliases = _ATTRIBUTES.get(module.__name__, {})
    fallback = vars(module).get("__getattr__")

    def get_attribute(name: str) -> Any:
        target_module, _, target_name = aliases.get(name, f"{module.__name__}:{name}").partition(":")
        if (target_module, target_name) != (module.__name__, name):
            return getattr(importlib.import_module(target_module), target_name)
        if fallback:
            return fallback(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = get_attribute


def list_member_aliases(cls: type) -> set[str]:
    """Return the names that were added to a class as aliases, and so are not part of its own code."""
    return _MEMBER_ALIASES.get(cls, set())


def _add_member_alias(cls: type, alias: str, name: str) -> None:
    member = vars(cls)[name]
    # A plain value may be the default of a dataclass field, which each instance can replace.
    setattr(cls, alias, member if hasattr(member, "__get__") else property(attrgetter(name)))
    _MEMBER_ALIASES.setdefault(cls, set()).add(alias)


def _alias_methods(owner: Any, methods: dict[str, str]) -> None:
    """Make each renamed method of the class ``owner`` available under its old and its new name.

    ``methods`` maps old names to new ones. This also covers present and future subclasses, which may override
    a method under either name.
    """

    def synchronize(cls: type) -> None:
        members = vars(cls)
        for old, new in methods.items():
            if new in members and old not in members:
                _add_member_alias(cls, old, new)
            elif old in members and new not in members:
                _add_member_alias(cls, new, old)

    original_hook = vars(owner).get("__init_subclass__")

    def init_subclass(cls: type, **options: Any) -> None:
        if original_hook:
            original_hook.__get__(None, cls)(**options)
        else:
            super(owner, cls).__init_subclass__(**options)
        synchronize(cls)

    owner.__init_subclass__ = classmethod(init_subclass)
    classes = [owner]
    for cls in classes:
        synchronize(cls)
        classes.extend(cls.__subclasses__())
