"""Checks that the settings which a user chooses have an effect on the model.

``classifier=``, ``entropy=``, ``trainer=`` and ``fmax=`` are set at the top of the configuration, and a model
uses them only if its YAML file refers to them. A single job rejects a choice that its model would ignore.
When several models are run together, each job drops the choices that only other models use.
"""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import yaml

from szdl.errors import SzdlError
from szdl.jobs.compose import CONFIGS
from szdl.jobs.overrides import Overrides, get_override_key
from szdl.jobs.settings import Config, flatten_config, format_override_value
from szdl.notices import Notice, notify
from szdl.specs import TARGET

# Each top-level choice, with what to say about a model that does not use it.
_SHARED_CHOICES = {
    "classifier": "has no classifier to replace",
    "entropy": "has no entropy to replace (entropy_subspace_knn and entropy_net_exact have one)",
    "trainer": "trains no network (use cv.jobs to fit its folds in parallel)",
    "fmax": "has no frequency band that fmax limits (use data.lowpass to filter the signal)",
}
# The config groups that determine which settings a model has.
_MODEL_GROUPS = ("experiment", "model", "classifier", "entropy")
_FREQUENCY_KEY = re.compile(r"fmax|freq|pass|band|high|cut|hz", re.IGNORECASE)
_STATISTICAL_TESTS = ("ttest", "anova", "kruskal")


def require_choices_used(config: Config) -> None:
    """Raise an error if the user set ``classifier``, ``entropy``, ``trainer`` or ``fmax`` to no effect.

    That is the case if the model's YAML file does not refer to the setting.

    Args:
        config: A resolved configuration.
    """
    if (debug := (config.get("trainer") or {}).get("debug")) and not _model_uses(config, "trainer"):
        raise SzdlError(
            f"debug={debug} is for networks, and model={config['model'].get('name')} trains none. "
            "For a quick trial of this model, use cv.fold=0."
        )
    is_chosen = {
        "classifier": config.get("classifier") and "classifier" not in config["model"],
        "entropy": config.get("entropy"),
        "trainer": (config.get("trainer") or {}).get("strategy", "auto") != "auto",
        "fmax": "fmax" in config and config["fmax"] != _read_defaults("train")["fmax"],
    }
    for choice, reason in _SHARED_CHOICES.items():
        if is_chosen[choice] and not _model_uses(config, choice):
            accepted = [f"{other}=" for other in _SHARED_CHOICES if _model_uses(config, other)]
            accepted += [
                f"model.{key}" for key in config["model"] if key not in ("name", TARGET, *_SHARED_CHOICES)
            ]
            raise SzdlError(
                f"model={config['model'].get('name')} {reason}. Leave {choice}= out; "
                f"it takes {', '.join(accepted) or 'no settings'}."
            )


class _Dependency(NamedTuple):
    """A setting that has an effect only if a requirement is met."""

    key: str
    default: Any
    is_met: bool
    requirement: str


def notify_ineffective_settings(config: Config, uses_folds: bool) -> None:
    """Give a notice for each setting that was changed, but that does nothing without another setting.

    Args:
        config: A resolved configuration.
        uses_folds: Whether the cross-validation protocol uses ``cv.folds``.
    """
    flat = flatten_config(config)
    selects_by_test = flat.get("model.selection.method") in _STATISTICAL_TESTS
    a_test = "model.selection.method=ttest, anova or kruskal"
    is_tuned, is_frozen = bool(flat.get("classifier.tune")), bool(flat.get("model.frozen"))
    dependencies = [
        _Dependency("model.selection.k", None, selects_by_test, a_test),
        _Dependency("model.selection.alpha", 0.05, selects_by_test, a_test),
        _Dependency(
            "model.selection.alpha", 0.05, not flat.get("model.selection.k"), "model.selection.k=null"
        ),
        _Dependency("classifier.trials", 30, is_tuned, "classifier.tune"),
        _Dependency("classifier.inner_folds", 5, is_tuned, "classifier.tune"),
        _Dependency("model.head_learning_rate", 1e-3, is_frozen, "model.frozen=true"),
        _Dependency("model.learning_rate", 1e-4, not is_frozen, "model.frozen=false"),
        _Dependency("cv.folds", 10, uses_folds, "k-fold cross-validation over subjects or segments"),
    ]
    if not _model_uses(config, "trainer"):
        defaults = _read_defaults("trainer/default")
        dependencies += [
            _Dependency(f"trainer.{name}", defaults.get(name), False, "a neural network")
            for name in config.get("trainer") or {}
            if name not in ("accelerator", "devices")  # These also choose where features are computed.
        ]
    for key, default, is_met, requirement in dependencies:
        if not is_met and flat.get(key, default) != default:
            override = f"{key}={format_override_value(flat[key])}"
            text = f"{override} has no effect here, because it needs {requirement}."
            notify(Notice("ineffective_setting", "info", text))


def drop_inapplicable_overrides(
    jobs: Sequence[Overrides], compose: Callable[[Overrides], Config], other_jobs: Sequence[Overrides] = ()
) -> list[Overrides]:
    """Remove from each job the overrides that are meant for another job's model.

    For example, a sweep over a network and a feature model keeps ``classifier=knn5`` only for the feature
    model. An override that no model accepts is kept, so that it is rejected when its job is built.

    Args:
        jobs: The overrides of each job.
        compose: A function that resolves overrides to a configuration.
        other_jobs: Further jobs whose models count, such as those that a search launches later.

    Returns:
        The remaining overrides of each of ``jobs``.
    """
    models = list(dict.fromkeys(_select_model_overrides(job) for job in [*jobs, *other_jobs]))
    if len(models) < 2:
        return list(jobs)

    @functools.cache
    def compose_model(model: tuple[str, ...]) -> Config:
        return compose(list(model))

    def is_for_another_model(override: str, model: tuple[str, ...]) -> bool:
        key = get_override_key(override).removeprefix("tune.")
        if key not in _SHARED_CHOICES and not key.startswith(("model.", "classifier.", "entropy.")):
            return False
        if _accepts(compose_model(model), override):
            return False
        return any(_accepts(compose_model(other), override) for other in models)

    reduced_jobs, texts = [], []
    for job in jobs:
        model = _select_model_overrides(job)
        dropped = [override for override in job if is_for_another_model(override, model)]
        kept = [override for override in job if override not in dropped]
        reduced_jobs.append(kept)
        label = " ".join(_select_model_overrides(kept))
        texts += [f"{label} takes no {key}, so it runs without it." for key in map(get_override_key, dropped)]
    for text in dict.fromkeys(texts):
        notify(Notice("override_dropped", "info", text))
    return reduced_jobs


def _select_model_overrides(job: Overrides) -> tuple[str, ...]:
    """Return the overrides that determine which settings a job's model has."""
    return tuple(override for override in job if get_override_key(override) in _MODEL_GROUPS)


def _accepts(config: Config, override: str) -> bool:
    """Tell whether the model of a configuration has the setting that an override changes."""
    path = get_override_key(override).removeprefix("tune.").split(".")
    if path[0] in _SHARED_CHOICES and not _model_uses(config, path[0]):
        return False
    adds_a_key = re.match(r"\+[^+]", override)
    is_torch_argument = len(path) > 1 and path[1] in ("optimizer", "scheduler", "loss")
    if adds_a_key or is_torch_argument:  # Then only the section needs to exist.
        path = path[:2]
    node: Any = config
    for key in path:
        if not isinstance(node, dict) or key not in node:
            return False
        node = node[key]
    return True


def _model_uses(config: Config, choice: str) -> bool:
    """Tell whether the model uses ``choice``: ``classifier``, ``entropy``, ``trainer`` or ``fmax``."""
    if choice != "fmax":
        return bool(config.get(choice)) and _contains(config["model"], config[choice])
    for key, value in flatten_config({group: config.get(group) for group in ("model", "data")}).items():
        values = value if isinstance(value, list) else [value]
        if _FREQUENCY_KEY.search(key.rpartition(".")[2]) and config["fmax"] in values:
            return True
    return False


def _contains(tree: Any, subtree: Any) -> bool:
    """Tell whether nested dicts hold a value at any depth."""
    if tree == subtree:
        return True
    return isinstance(tree, dict) and any(_contains(child, subtree) for child in tree.values())


@functools.cache
def _read_defaults(name: str) -> Config:
    """Read one file of configs/ without composing it."""
    return yaml.safe_load((CONFIGS / f"{name}.yaml").read_bytes())
