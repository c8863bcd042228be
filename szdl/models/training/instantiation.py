"""Building what a spec names of torch, Lightning or the user, as Hydra would, when a fit starts."""

import copy
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from szdl.errors import SzdlError, first_line
from szdl.specs import TARGET, Untrusted, build_nested, import_object

_HYDRA_KEYS = {TARGET, "_partial_", "_args_", "_convert_", "_recursive_"}
# What a stored run may name without --trust, as long as it gives no place to write to.
_HARMLESS = {
    "torch.optim",
    "torch.optim.lr_scheduler",
    "torch.nn",
    "pytorch_lightning.callbacks",
    "pytorch_lightning.profilers",
}
_PLACES = {"dirpath", "filename"}


def factory(setting: str, spec: Any, **facts: Any) -> partial:
    """What ``spec``, a class or a partial stands for, with its arguments built but not yet called."""
    if callable(spec):
        return partial(spec)
    if not (isinstance(spec, Mapping) and TARGET in spec):
        raise SzdlError(
            f"{setting}={spec} names no class. Write it as {{{TARGET}: package.Class, key: value}}."
        )

    def part(inner: Any) -> Any:
        make = factory(setting, inner, **facts)
        return make if inner.get("_partial_") else call(setting, make, **facts)

    arguments = {key: build_nested(item, part) for key, item in spec.items() if key not in _HYDRA_KEYS}
    return partial(_locate(setting, spec), *build_nested(spec.get("_args_", []), part), **arguments)


def call(setting: str, make: partial, *arguments: Any, **facts: Any) -> Any:
    """Call ``make``, adding those of ``facts`` that it names and has not been given."""
    added = {key: value for key, value in facts.items() if takes(make, key) and key not in make.keywords}
    try:
        return make(*arguments, **added)
    except Exception as error:  # Each library refuses settings in its own way.
        raise SzdlError(f"{setting}: {name_of(make)} refuses its settings: {first_line(error)}.") from error


def build(setting: str, spec: Any) -> Any:
    """A new object each time. One that was made in Python is copied, so that no fold sees another's state."""
    if isinstance(spec, Mapping | type | partial | str):
        return call(setting, factory(setting, spec))
    return copy.deepcopy(spec)


def build_all(setting: str, specs: Any) -> list[Any]:
    """``specs`` is one spec, a list of them, or a mapping from names to them."""
    if isinstance(specs, Mapping) and TARGET not in specs:
        specs = list(specs.values())
    listed = specs if isinstance(specs, list | tuple) else [specs]
    return [build(setting, spec) for spec in listed if not isinstance(spec, bool | None)]


def takes(make: Callable[..., Any], name: str) -> bool:
    try:
        return name in inspect.signature(getattr(make, "func", make)).parameters
    except ValueError:  # Some built-in classes have no signature.
        return False


def name_of(make: partial) -> str:
    return getattr(make.func, "__name__", type(make.func).__name__)


def _locate(setting: str, spec: Mapping[str, Any]) -> Callable[..., Any]:
    name = str(spec[TARGET])
    if name.startswith("lightning.pytorch."):  # Lightning's other name; its classes do not mix with these.
        name = name.replace("lightning.pytorch", "pytorch_lightning", 1)
    module, _, attribute = name.rpartition(".")
    harmless = module in _HARMLESS and attribute[:1].isupper() and attribute.isalnum()
    if isinstance(spec, Untrusted) and (not harmless or "_args_" in spec or any(map(spec.get, _PLACES))):
        raise SzdlError(
            f"Training again would run {name}, which the stored run names in {setting}. "
            "If you set that yourself, pass --trust (in Python, trusted=True)."
        )
    if not callable(target := import_object(name)):
        raise SzdlError(f"{setting}: {name} is not a class. Check its {TARGET}.")
    return target
