"""From overrides to a resolved configuration, through Hydra."""

import difflib
import re
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.errors import ConfigCompositionException, HydraException, MissingConfigException
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.basecontainer import BaseContainer
from omegaconf.errors import (
    ConfigAttributeError,
    ConfigKeyError,
    MissingMandatoryValue,
    OmegaConfBaseException,
)

from szdl.errors import SzdlError, first_line
from szdl.jobs.overrides import for_hydra
from szdl.specs import to_spec

_PACKAGE = Path(__file__).parents[1]
# The wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

# Hydra takes a sweeper only from a top-level package named hydra_plugins, and looks for that once.
sys.path.append(str(Path(__file__).parent / "plugins"))
_RESOLVERS: dict[str, Callable[..., Any]] = {
    "if": lambda condition, yes, no: yes if condition else no,
    "lookup": lambda key, table, default: table.get(key, default),
}
for _name, _resolver in _RESOLVERS.items():
    if not OmegaConf.has_resolver(_name):
        OmegaConf.register_new_resolver(_name, _resolver)
_COMPOSING = threading.RLock()


def configuration(
    overrides: Sequence[str],
    options: Mapping[str, Any] | None = None,
    values: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """What ``szdl train`` would resolve those overrides to, for scripts and notebooks.

    Args:
        options: what files in configs/ would hold, by names such as ``data/loaded``, for overrides to choose.
            Those outside ``data`` hold the whole configuration's keys.
        values: settings by their dotted keys, which come after the overrides and need no quoting.
    """
    with _hydra_alone() as store, hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        for path, node in (options or {}).items():
            group, name = path.split("/")
            store.store(name, node, group, None if group == "data" else "_global_")
        config = hydra.compose("train", for_hydra(overrides))
        for key, value in (values or {}).items():
            try:
                OmegaConf.update(config, key, literal(to_spec(value)), merge=False)
            except (ConfigAttributeError, ConfigKeyError) as error:
                raise SzdlError(_unknown(key, config)) from error
        return resolved(config)


def composed(
    overrides: Sequence[str],
    options: Mapping[str, Any] | None = None,
    values: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """``configuration``, with Hydra's errors in szdl's words."""
    try:
        return configuration(overrides, options, values)
    except (HydraException, OmegaConfBaseException) as error:
        message = worded(error)
        if key := _not_overridden(error):
            others = [word for word in overrides if word.partition("=")[0] != key]
            if len(others) < len(overrides):
                message = _unknown(key, OmegaConf.create(literal(composed(others, options, values))))
        raise SzdlError(message) from error


def literal(value: Any) -> Any:
    """Plain data, in which ``${`` is no interpolation."""
    if isinstance(value, dict):
        return {key: literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [literal(item) for item in value]
    return value.replace("${", "\\${") if isinstance(value, str) else value


@contextmanager
def _hydra_alone() -> Iterator[ConfigStore]:
    """Hydra's state is global. That of an application which calls szdl is put aside, and then put back."""
    with _COMPOSING:
        Plugins.instance()  # They store their configs once.
        store, resolvers = ConfigStore.instance(), dict(BaseContainer._resolvers)
        kinds: list[type] = [GlobalHydra, VersionBase, JobRuntime]
        theirs = {kind: Singleton._instances.pop(kind) for kind in kinds if kind in Singleton._instances}
        stored = store.repo
        store.repo = {key: node for key, node in stored.items() if key == "hydra" or key.startswith("_dummy")}
        for name, resolver in _RESOLVERS.items():
            OmegaConf.register_new_resolver(name, resolver, replace=True)
        try:
            yield store
        finally:
            store.repo = stored
            BaseContainer._resolvers.update(resolvers)
            for kind in kinds:
                Singleton._instances.pop(kind, None)
            Singleton._instances.update(theirs)


def _not_overridden(error: Exception) -> str | None:
    match = re.match(r"Could not override '(.+?)'", str(error))
    return match[1] if match and isinstance(error, ConfigCompositionException) else None


def _unknown(key: str, config: DictConfig) -> str:
    parent, _, name = key.rpartition(".")
    section = OmegaConf.select(config, parent, default=None) if parent else config
    known = [str(own) for own in section if own != "_target_"] if isinstance(section, DictConfig) else []
    close = [f"{parent}.{own}".lstrip(".") for own in difflib.get_close_matches(name, known, 1)]
    hint = f"Did you mean {close[0]}? " if close else ""
    among = f"{parent or 'It'} has {', '.join(known)}." if known else f"It has no {parent}."
    return f"{key} is not a setting of this configuration. {hint}{among}"


def resolved(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def worded(error: Exception) -> str:
    """An error of Hydra's, in szdl's words."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        close = difflib.get_close_matches(name, error.options, 1)
        hint = f"Did you mean {close[0]}? " if close else ""
        return f"{group}={name} is unknown. {hint}Choose one of {', '.join(error.options)}."
    if key := _not_overridden(error):
        return (
            f"{key} is not a setting of this configuration. "
            "Add --cfg job to the other overrides to list them."
        )
    if isinstance(error, MissingMandatoryValue):
        return f"This configuration needs {error.full_key}=..., which has no default."
    return (
        f"The overrides cannot be applied: {first_line(error)}. "
        "Write each as key=value; see szdl train --help."
    )
