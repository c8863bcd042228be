"""From overrides to a resolved configuration, through Hydra."""

import difflib
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.errors import ConfigCompositionException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue

from szdl.errors import first_line
from szdl.jobs.overrides import for_hydra

_PACKAGE = Path(__file__).parents[1]
# The wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

# Hydra takes a sweeper only from a top-level package named hydra_plugins, and looks for that once.
sys.path.append(str(Path(__file__).parent / "plugins"))
OmegaConf.register_new_resolver("if", lambda condition, yes, no: yes if condition else no, replace=True)
OmegaConf.register_new_resolver("lookup", lambda key, table, default: table.get(key, default), replace=True)


def configuration(overrides: Sequence[str]) -> dict[str, Any]:
    """What ``szdl train`` would resolve those overrides to, for scripts and notebooks."""
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return resolved(hydra.compose("train", for_hydra(overrides)))


def resolved(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def worded(error: Exception) -> str:
    """An error of Hydra's, in szdl's words."""
    text = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        close = difflib.get_close_matches(name, error.options, 1)
        hint = f"Did you mean {close[0]}? " if close else ""
        return f"{group}={name} is unknown. {hint}Choose one of {', '.join(error.options)}."
    if isinstance(error, ConfigCompositionException) and (
        match := re.match(r"Could not override '(.+?)'", text)
    ):
        return (
            f"{match[1]} is not a setting of this configuration. "
            "Add --cfg job to the other overrides to list them."
        )
    if isinstance(error, MissingMandatoryValue):
        return f"This configuration needs {error.full_key}=..., which has no default."
    return (
        f"The overrides cannot be applied: {first_line(error)}. "
        "Write each as key=value; see szdl train --help."
    )
