"""Reads the ``tune.*`` settings, and wraps a model in the search that they describe.

A trial must be the model that the same override would give, such as ``fmax=30``. An override can reach
several settings through the YAML files' interpolations, so each value is applied once here, and its effects
are stored with the model.
"""

import copy
import difflib
import math
import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from szdl.errors import SzdlError, format_list
from szdl.nested_settings import find_changes, get_nested, replace_nested
from szdl.notices import Notice, collect_notices, notify
from szdl.specs import TARGET

if TYPE_CHECKING:
    from szdl.models.base import Model

Config = dict[str, Any]

# The key of a resolved configuration that holds the result of ``find_config_effects``.
EFFECTS_KEY = "tune_effects"
_OPTIONS = ("trials", "inner_folds", "prune")
_RANGE_KEYS = {"low", "high", "log", "step"}
_TUNABLE_SECTIONS = ("model", "network", "trainer", "classifier", "entropy", "fmax")
# These settings of a model also decide how several cohorts are combined, which happens before any fold.
_COHORT_SETTINGS = {"model.any_montage", "model.per_site"}
# A range whose ends differ by this factor is logarithmic, unless it says otherwise.
_LOG_RATIO = 100


def read_search_space(config: Config) -> dict[str, Any]:
    """Read and check the tuned keys.

    Args:
        config: A resolved configuration.

    Returns:
        For each key, a list of values, or a dict with ``low``, ``high``, ``log`` and ``integer``.
    """
    section = config.get("tune") or {}
    if not isinstance(section, dict):
        raise SzdlError(
            f"tune={section} names no setting. Write, for example, tune.model.batch_size=[16,32]."
        )
    space = {}
    for key, values in _list_entries({key: item for key, item in section.items() if key not in _OPTIONS}):
        _require_tunable(key, config)
        space[key] = _parse_values(key, values, current=get_nested(config, key))
    return dict(sorted(space.items()))


def find_config_effects(
    composed: DictConfig, config: Config, resolve: Callable[[DictConfig], Config]
) -> dict[str, list[Config]]:
    """Find the other settings that change with each tuned key, because YAML interpolations refer to it.

    Args:
        composed: The configuration as Hydra composed it.
        config: The same configuration, resolved.
        resolve: The function that resolved it.

    Returns:
        For each tuned key that changes other settings, a list of ``{path: new value}`` dicts. There is one
        dict for each candidate value, or for each end of a range.
    """
    effects = {}
    for key, values in read_search_space(config).items():
        changes = []
        for value in _list_probes(values):
            probe = copy.deepcopy(composed)
            OmegaConf.set_readonly(probe, False)
            OmegaConf.update(probe, key, value, merge=isinstance(value, dict), force_add=True)
            changes.append(find_changes(config, resolve(probe)))
        if any(change.keys() - {key} for change in changes):
            effects[key] = changes
    return effects


def apply_tuning(config: Config, model: "Model", build: Callable[[Config], "Model"] | None = None) -> "Model":
    """Wrap a model in ``Tuned``, if the configuration tunes anything.

    Args:
        config: A resolved configuration.
        model: The model without tuning or calibration.
        build: The function that built ``model`` from ``config``. None if the user passed it as an object.

    Returns:
        The wrapped model, or ``model`` itself.
    """
    space = read_search_space(config)
    options = {key: value for key in _OPTIONS if (value := get_nested(config, f"tune.{key}")) is not None}
    if not space:
        if options:
            text = f"tune.{next(iter(options))} has no effect, because no setting is tuned."
            notify(Notice("ineffective_setting", "info", text))
        return model
    from szdl.models.families.tuning import Tuned, trains_one_network

    effects = {}
    for key, values in space.items():
        if build and (effect := _find_model_effect(key, values, config, model, build)):
            effects[key] = effect
    if trains_one_network(model):
        options.setdefault("inner_folds", 1)
    return Tuned(model=model, space=space, effects=effects, **options)


def _find_model_effect(
    key: str, values: Any, config: Config, model: "Model", build: Callable[[Config], "Model"]
) -> list[Any] | None:
    """Find which of the model's settings a tuned key changes, by building the model with each value.

    The result is stored in ``Tuned.effects``. It is None if the key sets only the model's setting of the same
    name. Otherwise it is one dict of changes per value for a list, or the paths that receive the value for a
    range.
    """
    probes = _list_probes(values)
    config_changes = config.get(EFFECTS_KEY, {}).get(key) or [{key: value} for value in probes]
    model_changes = []
    for value, changes in zip(probes, config_changes, strict=True):
        has_cohorts = any(re.fullmatch(r"test_data|data\d+", name) and config[name] for name in config)
        if any(path.startswith("data.") or (has_cohorts and path in _COHORT_SETTINGS) for path in changes):
            raise SzdlError(
                f"tune.{key} would change the data, which all folds share. Compare it in a sweep."
            )
        try:
            with collect_notices(propagate=False):
                model_changes.append(find_changes(model, build(replace_nested(config, changes))))
        except SzdlError as error:
            hint = _suggest_key(key, config)
            raise SzdlError(f"tune.{key} cannot take the value {value}. {error}{hint}") from error

    paths = sorted({path for changes in model_changes for path in changes})
    if not paths and any(value != get_nested(config, key) for value in probes):
        raise SzdlError(f"model={config['model']['name']} does not use {key}. Remove tune.{key}.")
    takes_values = all(
        changed == value
        for changes, value in zip(model_changes, probes, strict=True)
        for changed in changes.values()
    )
    if takes_values and paths == [key.removeprefix("model.")]:
        return None
    if isinstance(values, list):
        return model_changes
    if not takes_values:
        raise SzdlError(f"Other settings are derived from {key}, so tune.{key} needs a list of values.")
    return paths


def _list_probes(values: Any) -> list[Any]:
    """Return the values at which a tuned key's effect is tested: all of a list, or both ends of a range."""
    return [values["low"], values["high"]] if isinstance(values, dict) else values


def _list_entries(section: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each dotted key under ``tune`` with its list or range of values. Null keys are skipped."""
    for name, item in section.items():
        if isinstance(item, dict) and not (item and item.keys() <= _RANGE_KEYS and _has_no_list(item)):
            yield from _list_entries(item, f"{prefix}{name}.")
        elif item is not None:
            yield f"{prefix}{name}", item


def _has_no_list(section: Config) -> bool:
    return not any(isinstance(item, list | dict) for item in section.values())


def _require_tunable(key: str, config: Config) -> None:
    section = key.partition(".")[0]
    if re.fullmatch(r"(test_)?data\d*|cv|design|seed|calibration", section):
        raise SzdlError(
            f"tune.{key}: only the settings of the model can be tuned, because all trials share the data and "
            f"the folds. Compare values of {key} in a sweep, with -m."
        )
    if section not in _TUNABLE_SECTIONS:
        hint = f" Did you mean tune.model.{key}?" if section in config["model"] else ""
        raise SzdlError(
            f"tune.{key} is unknown.{hint} Put a setting's full key after tune., or set "
            f"{format_list(f'tune.{option}' for option in _OPTIONS)}."
        )
    if key in ("model", "model.name", "trainer", "classifier", "entropy"):
        hint = " To choose among classifiers, tune classifier.name." if key == "classifier" else ""
        raise SzdlError(f"tune.{key} names a group of settings. Tune one setting within it.{hint}")
    if section in ("classifier", "entropy") and not config.get(section):
        raise SzdlError(f"model={config['model']['name']} has no {section}. Remove tune.{key}.")


def _suggest_key(key: str, config: Config) -> str:
    """Return a hint if a key is missing from the configuration, and resembles one that is there."""
    parent, _, name = key.rpartition(".")
    section = get_nested(config, parent)
    if not isinstance(section, dict) or name in section:
        return ""
    matches = difflib.get_close_matches(name, [other for other in section if other != TARGET], 1)
    return f" Did you mean tune.{parent}.{matches[0]}?" if matches else ""


def _parse_values(key: str, values: Any, current: Any) -> Any:
    """Convert what a user gave for one key to a list without repeats, or to a complete range."""
    if isinstance(values, str) and "(" in values:
        values = _parse_sweep_function(key, values)
    if isinstance(values, dict):
        return _complete_range(key, values, current)
    if not isinstance(values, list) or not values:
        raise SzdlError(
            f"tune.{key}={values} gives nothing to choose from. Give a list such as [1,2,3], or a range such "
            f"as 'interval(0.001,0.1)'. To fix the value, set {key} itself."
        )
    return list({repr(value): value for value in values}.values())


def _parse_sweep_function(key: str, text: str) -> Any:
    """Parse Hydra's ``interval(...)`` into a dict of bounds, or ``range`` or ``choice`` into a list."""
    try:
        [override] = OverridesParser.create().parse_overrides([f"key={text}"])
    except HydraException as error:
        raise SzdlError(
            f"tune.{key}={text} cannot be read. Write a range as 'interval(0.001,0.1)' or 'range(2,10,2)'."
        ) from error
    sweep = override.value()
    if not isinstance(sweep, IntervalSweep):
        return list(override.sweep_iterator()) if override.is_sweep_override() else text
    # Hydra converts both ends to floats, but whole numbers are a sign of a whole-numbered setting.
    is_whole = "float(" not in text and re.search(r"interval\(\s*-?\d+\s*,\s*-?\d+\s*\)", text)
    ends: list[Any] = [sweep.start, sweep.end]
    low, high = map(int, ends) if is_whole else ends
    return {"low": low, "high": high} | ({"log": True} if "log" in sweep.tags else {})


def _complete_range(key: str, fields: Config, current: Any) -> Any:
    """Validate a search range, and return a dict with ``low``, ``high``, ``log`` and ``integer``.

    A range with a ``step`` is returned as the list of its values instead. If ``current``, the setting's
    untuned value, is a float, the range is never restricted to integers.
    """
    low: Any = fields.get("low")
    high: Any = fields.get("high")
    if not (all(type(end) in (int, float) and math.isfinite(end) for end in (low, high)) and low < high):
        raise SzdlError(
            f"The range of tune.{key} needs two numbers, of which the first (low) is the smaller."
        )
    if (step := fields.get("step")) is not None:
        if type(step) not in (int, float) or step <= 0 or fields.get("log"):
            raise SzdlError(f"The step of tune.{key} must be above 0, and cannot be combined with log.")
        return [round(low + index * step, 12) for index in range(int((high - low) / step + 1e-9) + 1)]
    is_log = fields.get("log", low > 0 and high >= _LOG_RATIO * low * (1 - 1e-9))
    if not isinstance(is_log, bool) or (is_log and low <= 0):
        raise SzdlError(f"In the range of tune.{key}, log must be true or false, and true needs low above 0.")
    is_integer = type(low) is type(high) is int and high - low > 1 and not isinstance(current, float)
    if not is_integer:
        low, high = float(low), float(high)
    return {"low": low, "high": high, "log": is_log, "integer": is_integer}
