"""Builds the optimisers, schedulers, losses and callbacks that specs name, as Hydra's ``instantiate`` would.

A spec is a mapping such as ``{"_target_": "torch.optim.SGD", "momentum": 0.9}``. Specs are built only when a
fit starts, so opening a stored run imports nothing that they name.
"""

import copy
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from szdl.errors import SzdlError, first_line
from szdl.specs import TARGET, Untrusted, build_nested, import_object

_HYDRA_KEYS = {TARGET, "_partial_", "_args_", "_convert_", "_recursive_"}
# A stored run may name the classes of these modules without --trust, unless it gives a path to write to.
_HARMLESS_MODULES = {
    "szdl.data.transforms",
    "torch.optim",
    "torch.optim.lr_scheduler",
    "torch.nn",
    "pytorch_lightning.callbacks",
    "pytorch_lightning.profilers",
}
_PATH_ARGUMENTS = {"dirpath", "filename"}


def make_factory(setting: str, spec: Any, **available: Any) -> partial:
    """Convert a spec to a partial whose arguments are built, without calling it.

    Args:
        setting: The config key to name in errors, such as ``model.optimizer``.
        spec: A spec, a class or a partial.
        **available: Arguments for nested specs whose classes ask for them, such as ``optimizer``.

    Returns:
        A new partial, whose keywords the caller may change.
    """
    if callable(spec):
        return partial(spec)
    if not (isinstance(spec, Mapping) and TARGET in spec):
        raise SzdlError(
            f"{setting}={spec} names no class. Write it as {{{TARGET}: package.Class, key: value}}."
        )

    def build_argument(nested_spec: Any) -> Any:
        factory = make_factory(setting, nested_spec, **available)
        return factory if nested_spec.get("_partial_") else call_factory(setting, factory, **available)

    keywords = {
        key: build_nested(value, build_argument) for key, value in spec.items() if key not in _HYDRA_KEYS
    }
    target = _import_target(setting, spec)
    return partial(target, *build_nested(spec.get("_args_", []), build_argument), **keywords)


def call_factory(setting: str, factory: partial, *arguments: Any, **available: Any) -> Any:
    """Call a factory, and convert any exception to an ``SzdlError``.

    Args:
        setting: The config key to name in errors.
        factory: The result of ``make_factory``.
        *arguments: Positional arguments for the call.
        **available: Keyword arguments, each passed only if the factory accepts it and has no value for it.

    Returns:
        What the factory returns.
    """
    keywords = {
        key: value
        for key, value in available.items()
        if accepts_argument(factory, key) and key not in factory.keywords
    }
    try:
        return factory(*arguments, **keywords)
    except Exception as error:  # Each library raises different exceptions for bad settings.
        raise SzdlError(
            f"{setting}: {get_factory_name(factory)} refuses its settings: {first_line(error)}."
        ) from error


def instantiate(setting: str, spec: Any) -> Any:
    """Build a new object from a spec, or copy an existing object, so that folds never share its state.

    Args:
        setting: The config key to name in errors.
        spec: A spec, a class or a partial, which is called, or a finished object, which is copied.

    Returns:
        The new object.
    """
    if isinstance(spec, Mapping | type | partial | str):
        return call_factory(setting, make_factory(setting, spec))
    return copy.deepcopy(spec)


def instantiate_all(setting: str, specs: Any) -> list[Any]:
    """Build each of a collection of specs with ``instantiate``.

    Args:
        setting: The config key to name in errors.
        specs: One spec, a list of specs, or a mapping from names to specs. None and booleans are skipped.

    Returns:
        The new objects.
    """
    if isinstance(specs, Mapping) and TARGET not in specs:
        specs = list(specs.values())
    if not isinstance(specs, list | tuple):
        specs = [specs]
    return [instantiate(setting, spec) for spec in specs if not isinstance(spec, bool | None)]


def instantiate_callable(setting: str, spec: Any, **available: Any) -> Callable[..., Any]:
    """Build a callable from a spec: an instance if it names a class, or a function with bound arguments.

    Args:
        setting: The config key to name in errors.
        spec: A spec, a class, a function, a partial, or a callable object, which is copied.
        **available: Keyword arguments, each passed only if the class or function names it.

    Returns:
        The instance, or the function with its arguments bound.
    """
    factory = make_factory(setting, copy.deepcopy(spec))
    if inspect.isclass(factory.func):
        return call_factory(setting, factory, **available)
    named = {key: value for key, value in available.items() if accepts_argument(factory, key)}
    keywords = named | factory.keywords
    return partial(factory, **keywords) if keywords or factory.args else factory.func


def accepts_argument(factory: Callable[..., Any], name: str) -> bool:
    """Return whether a class, function or partial has a parameter with this name."""
    try:
        return name in inspect.signature(getattr(factory, "func", factory)).parameters
    except ValueError:  # Some built-in classes have no signature.
        return False


def get_factory_name(factory: partial) -> str:
    """Return the name of the class or function that a partial calls."""
    return getattr(factory.func, "__name__", type(factory.func).__name__)


def _import_target(setting: str, spec: Mapping[str, Any]) -> Callable[..., Any]:
    """Import the class or function that a spec names.

    A spec from an untrusted run may name only known harmless classes, such as torch's optimisers, and may not
    give them a path to write to. Otherwise ``SzdlError`` is raised.
    """
    name = str(spec[TARGET])
    # Lightning is published under two names, and the classes of one do not work with the other's Trainer.
    if name.startswith("lightning.pytorch."):
        name = name.replace("lightning.pytorch", "pytorch_lightning", 1)
    if isinstance(spec, Untrusted) and not _is_harmless(name, spec):
        raise SzdlError(
            f"Refitting this run would execute the custom code {name}, which its configuration sets in "
            f"{setting}. "
            "If you trust that code, pass --trust (in Python, trusted=True)."
        )
    target = import_object(name)
    if not callable(target):
        raise SzdlError(f"{setting}: {name} is not a class. Check its {TARGET}.")
    return target


def _is_harmless(name: str, spec: Mapping[str, Any]) -> bool:
    module, _, attribute = name.rpartition(".")
    is_public_class = attribute[:1].isupper() and attribute.isalnum()
    may_give_path = "_args_" in spec or any(spec.get(argument) for argument in _PATH_ARGUMENTS)
    return module in _HARMLESS_MODULES and is_public_class and not may_give_path
