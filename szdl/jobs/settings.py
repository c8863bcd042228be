"""A resolved configuration as dotted keys, to tell what two of them differ in."""

from collections.abc import Mapping, Sequence
from typing import Any

from szdl.evaluation.runs.placement import without_placement

Settings = dict[str, Any]

# These change nothing that a run finds. The last three are added when a configuration is stored.
NO_SETTINGS = {"output_dir", "logger", "published", "format_version", "versions", "data_digest"}
# A model holds copies of these groups.
_COPIES = ("model.classifier.", "model.trainer.", "model.features.entropy.entropy.")


def leaves(tree: Mapping[str, Any], prefix: str = "") -> Settings:
    flat: Settings = {}
    for key, value in tree.items():
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            value = dict(enumerate(value))
        flat |= leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def settings_of(config: Mapping[str, Any]) -> Settings:
    """What decides a run's results. Each group's choice stands under the group's name, as it is typed."""
    flat = leaves(without_placement({key: own for key, own in config.items() if key not in NO_SETTINGS}))
    flat = {key: value for key, value in flat.items() if value is not None and key != "cv.jobs"}
    groups = {key: own["name"] for key, own in config.items() if f"{key}.name" in flat}
    if target := flat.get("entropy._target_"):
        groups["entropy"] = target.rpartition(".")[2].removesuffix("Entropy").lower()
    named = {*(f"{group}.name" for group in groups), *(f"{group}._target_" for group in groups)}
    return groups | {
        key: value for key, value in flat.items() if key not in named and not _is_copy(key, value, flat)
    }


def _is_copy(key: str, value: Any, flat: Settings) -> bool:
    for prefix in _COPIES:
        if key.startswith(prefix):
            return flat.get(f"{prefix.split('.')[-2]}.{key.removeprefix(prefix)}") == value
    return key.endswith(".fmax") and flat.get("fmax") == value


def differing(runs: Sequence[Settings]) -> list[str]:
    """The keys that tell runs apart, without those that merely come with another model or cohort."""

    def differs(key: str) -> bool:
        group = key.partition(".")[0]
        values: dict[str | None, set[str]] = {}
        for run in runs:
            values.setdefault(run.get(group) if group != key else None, set()).add(repr(run.get(key)))
        within_a_choice = any(len(own) > 1 for own in values.values())
        if key.endswith(("._target_", ".url")):
            return within_a_choice
        return within_a_choice or len({repr(run[key]) for run in runs if key in run}) > 1

    return [key for key in dict.fromkeys(key for run in runs for key in run) if differs(key)]


def typed(value: Any) -> str:
    """A value as it is typed in an override."""
    if isinstance(value, list):
        return f"[{','.join(map(typed, value))}]"
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
