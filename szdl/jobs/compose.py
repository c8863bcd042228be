"""Composes a configuration from the files in configs/ and a list of overrides, with Hydra."""

import difflib
import re
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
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
from szdl.jobs.network_choice import apply_network_choice
from szdl.jobs.overrides import get_override_key, parse_overrides, to_hydra_arguments
from szdl.jobs.papers.paper import get_paper_accuracy
from szdl.jobs.settings import Config
from szdl.jobs.study_files import apply_study_files
from szdl.jobs.tuning import EFFECTS_KEY, find_config_effects
from szdl.specs import TARGET, to_spec

_PACKAGE = Path(__file__).parents[1]
# The wheel has the configs inside the package, and a checkout has them next to it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

# Hydra accepts a sweeper only from a top-level package named hydra_plugins, and looks for that only once.
sys.path.append(str(Path(__file__).parent / "plugins"))

# The functions that the YAML files can call, as in ${if:condition,a,b}.
_RESOLVERS: dict[str, Callable[..., Any]] = {
    "if": lambda condition, if_true, if_false: if_true if condition else if_false,
    "lookup": lambda key, table, default: table.get(key, default),
    "paper_accuracy": get_paper_accuracy,
}
for _name, _resolver in _RESOLVERS.items():
    if not OmegaConf.has_resolver(_name):
        OmegaConf.register_new_resolver(_name, _resolver)

_HYDRA_LOCK = threading.RLock()


def compose_config(
    overrides: Sequence[str],
    options: Mapping[str, Any] | None = None,
    values: Mapping[str, Any] | None = None,
) -> Config:
    """Compose the configuration that ``szdl train`` would use, from a script or a notebook.

    Args:
        overrides: Overrides as on the command line, such as ``["model=fusion", "cv.folds=5"]``.
        options: Extra options of config groups, by names such as ``data/loaded``, which the overrides can
            choose. Each holds what a file in configs/ would hold. The keys of an option outside the
            ``data`` group count from the top of the configuration.
        values: Settings by their dotted keys. They are applied after the overrides and need no quoting.

    Returns:
        The configuration as nested dicts, with the study files applied and every interpolation resolved.
    """
    with _isolate_hydra() as store, hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        for path, node in (options or {}).items():
            group, name = path.split("/")
            if group == "data":
                store.store(name, _add_folder_keys(node), group)
            else:
                store.store(name, node, group, package="_global_")
        arguments = to_hydra_arguments(overrides)
        config = hydra.compose("train", arguments)
        for key, value in (values or {}).items():
            try:
                OmegaConf.update(config, key, escape_interpolations(to_spec(value)), merge=False)
            except (ConfigAttributeError, ConfigKeyError) as error:
                raise SzdlError(_describe_unknown_key(key, config)) from error
        given_keys = {*map(get_override_key, arguments), *(values or {})}
        # A cohort from szdl.load has the settings of its study file already, with the user's overrides.
        loaded = [
            key
            for key, option in parse_overrides(overrides).items()
            if f"data/{option}" in (options or {}) and f"{key}.study" not in given_keys
        ]
        apply_study_files(config, given_keys, skipped=loaded)
        return resolve_config(config, [*arguments, *(f"{key}=" for key in values or {})])


def _add_folder_keys(node: Mapping[str, Any]) -> Mapping[str, Any]:
    """Convert a ``Folder`` dataset's fields to the keys that the files in configs/data use.

    ``template`` is renamed to ``files``, and ``study`` is added. The fields of other datasets are returned
    unchanged.
    """
    if "template" not in node or "subject_from" not in node:
        return node
    return {"files" if key == "template" else key: value for key, value in node.items()} | {"study": None}


def compose_user_config(
    overrides: Sequence[str],
    options: Mapping[str, Any] | None = None,
    values: Mapping[str, Any] | None = None,
) -> Config:
    """Compose a configuration from a user's overrides, and turn Hydra's errors into ``SzdlError``.

    Args:
        overrides: Overrides as on the command line.
        options: Extra options of config groups; see ``compose_config``.
        values: Settings by their dotted keys; see ``compose_config``.

    Returns:
        The configuration as nested dicts, with every interpolation resolved.
    """
    try:
        return compose_config(overrides, options, values)
    except (HydraException, OmegaConfBaseException) as error:
        message = describe_hydra_error(error)
        if (key := _find_rejected_key(error)) and not _find_rejected_part(error):
            # Compose again without the unknown key, to list the keys that do exist.
            other_overrides = [override for override in overrides if override.partition("=")[0] != key]
            if len(other_overrides) < len(overrides):
                config = compose_user_config(other_overrides, options, values)
                message = _describe_unknown_key(key, OmegaConf.create(escape_interpolations(config)))
        raise SzdlError(message) from error


def resolve_config(config: DictConfig, overrides: Sequence[str] | None = None) -> Config:
    """Convert Hydra's configuration to plain data.

    Args:
        config: A composed configuration. A required value that is missing raises OmegaConf's error.
        overrides: The overrides that it was composed from. By default, those of Hydra's current job.

    Returns:
        Nested dicts, with every interpolation resolved.
    """
    if overrides is None:
        overrides = list(HydraConfig.get().overrides.task) if HydraConfig.initialized() else []
    resolve = partial(_resolve_settings, overrides=overrides)
    resolved = resolve(config)
    if effects := find_config_effects(config, resolved, resolve):
        resolved[EFFECTS_KEY] = effects
    return resolved


def _resolve_settings(config: DictConfig, overrides: Sequence[str]) -> Config:
    resolved = cast(Config, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    return apply_network_choice(resolved, overrides)


def escape_interpolations(value: Any) -> Any:
    """Escape each ``${``, so that OmegaConf does not read it as an interpolation.

    Args:
        value: Nested dicts and lists of strings and numbers.

    Returns:
        An escaped copy.
    """
    if isinstance(value, dict):
        return {key: escape_interpolations(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escape_interpolations(item) for item in value]
    return value.replace("${", "\\${") if isinstance(value, str) else value


def describe_hydra_error(error: Exception) -> str:
    """Explain an error of Hydra or OmegaConf to a user.

    Args:
        error: The error that composing or resolving a configuration raised.

    Returns:
        A message of one line, which says what to do.
    """
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        matches = difflib.get_close_matches(name, error.options, 1)
        hint = f"Did you mean {matches[0]}? " if matches else ""
        return f"{group}={name} is unknown. {hint}Choose one of {', '.join(error.options)}."
    if part := _find_rejected_part(error):
        key = _find_rejected_key(error)
        return (
            f"The value of {key} cannot be used, because it would add the key {part}. Check the spelling, or "
            f"write ++{key}=... to add keys. To replace a network, use network=."
        )
    if key := _find_rejected_key(error):
        return (
            f"{key} is not a setting of this configuration. "
            "To list the settings, remove it and add --cfg job to the command."
        )
    if isinstance(error, MissingMandatoryValue):
        return f"This configuration needs {error.full_key}=..., which has no default."
    return (
        f"The overrides cannot be applied: {first_line(error)}. "
        "Write each as key=value; see szdl train --help."
    )


@contextmanager
def _isolate_hydra() -> Iterator[ConfigStore]:
    """Set Hydra's global state aside and restore it afterwards, since the caller may use Hydra too."""
    with _HYDRA_LOCK:
        Plugins.instance()  # Plugins store their configs only once, so that must happen before the swap.
        store = ConfigStore.instance()
        saved_resolvers = dict(BaseContainer._resolvers)
        singleton_types: list[type] = [GlobalHydra, VersionBase, JobRuntime]
        saved_singletons = {
            cls: Singleton._instances.pop(cls) for cls in singleton_types if cls in Singleton._instances
        }
        saved_configs = store.repo
        store.repo = {
            key: node for key, node in saved_configs.items() if key == "hydra" or key.startswith("_dummy")
        }
        for name, resolver in _RESOLVERS.items():
            OmegaConf.register_new_resolver(name, resolver, replace=True)
        try:
            yield store
        finally:
            store.repo = saved_configs
            BaseContainer._resolvers.update(saved_resolvers)
            for cls in singleton_types:
                Singleton._instances.pop(cls, None)
            Singleton._instances.update(saved_singletons)


def _find_rejected_key(error: Exception) -> str | None:
    """Return the key that Hydra could not override. Hydra gives it only in the message."""
    match = re.match(r"Could not override '(.+?)'", str(error))
    return match[1] if match and isinstance(error, ConfigCompositionException) else None


def _find_rejected_part(error: Exception) -> str | None:
    """Return the unknown key inside an override's dict value, or None if that is not the error's cause.

    For ``a={b: 1}``, where the setting ``a`` exists but has no key ``b``, the result is ``a.b``.
    """
    key, full_key = _find_rejected_key(error), str(getattr(error.__cause__, "full_key", ""))
    return full_key if key and full_key.startswith(f"{key}.") else None


def _describe_unknown_key(key: str, config: DictConfig) -> str:
    """Say that a key does not exist, and list the keys of its section."""
    parent, _, name = key.rpartition(".")
    section = OmegaConf.select(config, parent, default=None) if parent else config
    siblings = [str(other) for other in section if other != TARGET] if isinstance(section, DictConfig) else []
    matches = [f"{parent}.{match}".lstrip(".") for match in difflib.get_close_matches(name, siblings, 1)]
    hint = f"Did you mean {matches[0]}? " if matches else ""
    listing = f"{parent or 'It'} has {', '.join(siblings)}." if siblings else f"It has no {parent}."
    return f"{key} is not a setting of this configuration. {hint}{listing}"
