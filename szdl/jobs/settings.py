"""Flattens configurations to dotted keys, and finds the settings in which they differ."""

from collections.abc import Mapping, Sequence
from typing import Any

from szdl._compat import current_name
from szdl.specs import TARGET

# A resolved configuration as nested dicts.
Config = dict[str, Any]
# A configuration by dotted keys, such as {"cv.folds": 10}.
Settings = dict[str, Any]

# These keys do not change a run's results. The last three are added when a configuration is stored.
_BOOKKEEPING_KEYS = {
    "tune_effects",
    "output_dir",
    "logger",
    "published",
    "format_version",
    "versions",
    "data_digest",
}
# Where a model holds a copy of a top-level group, and the name of that group.
_COPIED_GROUPS = {
    "model.classifier.": "classifier",
    "model.trainer.": "trainer",
    "model.features.entropy.entropy.": "entropy",
}


def flatten_config(config: Mapping[str, Any], prefix: str = "") -> Settings:
    """Flatten nested dicts to dotted keys.

    Args:
        config: A configuration, or a part of one. A list of dicts is flattened too, with indices as keys.
        prefix: Text to put before every key.

    Returns:
        Each value that is not a dict, by its dotted key.
    """
    flat: Settings = {}
    for key, value in config.items():
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            flat |= flatten_config(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def normalize_config(config: Mapping[str, Any]) -> Config:
    """Reduce a configuration to what determines the results, so that two can be compared.

    Args:
        config: A resolved configuration, or the config.yaml of a run of any release.

    Returns:
        A copy without the output folder, the logger, the devices and the version stamps. Each ``_target_``
        has its current name, since a stored run may name a class by an earlier one.
    """
    from szdl.evaluation.runs.identity import remove_placement  # It loads NumPy, which --help does not need.

    relevant = {key: value for key, value in config.items() if key not in _BOOKKEEPING_KEYS}
    return _update_target_names(remove_placement(relevant))


def _update_target_names(node: Any) -> Any:
    """Replace each ``_target_`` by the current name of its class."""
    if isinstance(node, list):
        return [_update_target_names(item) for item in node]
    if not isinstance(node, dict):
        return node
    return {
        key: current_name(value) if key == TARGET and isinstance(value, str) else _update_target_names(value)
        for key, value in node.items()
    }


def extract_settings(config: Mapping[str, Any]) -> Settings:
    """List the settings that determine a run's results, as a user would type them.

    Args:
        config: A resolved configuration, or the config.yaml of a run.

    Returns:
        The values that are not null, by dotted key. The option chosen for a config group is under the
        group's name, as in ``{"model": "fusion"}``. A model's copies of other settings are omitted.
    """
    flat = flatten_config(normalize_config(config))
    flat = {key: value for key, value in flat.items() if value is not None and key != "cv.jobs"}
    choices = {group: section["name"] for group, section in config.items() if f"{group}.name" in flat}
    if entropy_class := flat.get(f"entropy.{TARGET}"):
        choices["entropy"] = entropy_class.rpartition(".")[2].removesuffix("Entropy").lower()
    implied_keys = {f"{group}.{key}" for group in choices for key in ("name", TARGET)}
    return choices | {
        key: value
        for key, value in flat.items()
        if key not in implied_keys and not _is_copy(key, value, flat)
    }


def _is_copy(key: str, value: Any, flat: Settings) -> bool:
    """Tell whether a setting of the model only repeats a top-level setting."""
    for prefix, group in _COPIED_GROUPS.items():
        if key.startswith(prefix):
            return flat.get(f"{group}.{key.removeprefix(prefix)}") == value
    return key.endswith(".fmax") and flat.get("fmax") == value


def find_differing_keys(runs: Sequence[Settings]) -> list[str]:
    """Find the settings whose values differ between runs, to show as the columns of a summary table.

    Args:
        runs: The result of ``extract_settings`` for each run.

    Returns:
        The keys in order of appearance. A key that differs only because one model or cohort has it and
        another does not is omitted.
    """

    def differs(key: str) -> bool:
        group = key.partition(".")[0]
        values_by_choice: dict[str | None, set[str]] = {}
        for run in runs:
            choice = run.get(group) if group != key else None
            values_by_choice.setdefault(choice, set()).add(repr(run.get(key)))
        differs_within_a_choice = any(len(values) > 1 for values in values_by_choice.values())
        if key.endswith((f".{TARGET}", ".url")):  # These always change with the model or the cohort.
            return differs_within_a_choice
        return differs_within_a_choice or len({repr(run[key]) for run in runs if key in run}) > 1

    all_keys = dict.fromkeys(key for run in runs for key in run)
    return [key for key in all_keys if differs(key)]


def format_override_value(value: Any) -> str:
    """Write a value as it is typed in an override.

    Args:
        value: A setting's value.

    Returns:
        Text such as ``null``, ``true`` or ``[Cz,Fz]``.
    """
    if isinstance(value, list):
        return f"[{','.join(map(format_override_value, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return "null" if value is None else str(value)
