"""Whether a choice reaches the model. One that does not is refused, or, among several models, left out."""

import functools
import logging
import re
from collections.abc import Callable, Sequence
from typing import Any

import yaml

from szdl.errors import SzdlError
from szdl.jobs.compose import CONFIGS
from szdl.jobs.overrides import key_of
from szdl.jobs.settings import leaves, typed

log = logging.getLogger(__name__)

Config = dict[str, Any]
Overrides = list[str]

# What is chosen beside the model, and reaches it only if the model's file asks for it.
_SHARED = ("classifier", "entropy", "trainer", "fmax")
_SHAPING = ("experiment", "model", "classifier", "entropy")
_FREQUENCY = re.compile(r"fmax|freq|pass|band|high|cut|hz", re.IGNORECASE)
_TESTS = ("ttest", "anova", "kruskal")


@functools.cache
def _defaults(name: str) -> Config:
    return yaml.safe_load((CONFIGS / f"{name}.yaml").read_bytes())


def _holds(tree: Any, part: Any) -> bool:
    return tree == part or (isinstance(tree, dict) and any(_holds(own, part) for own in tree.values()))


def reaches(config: Config, choice: str) -> bool:
    """Whether the model takes ``choice``, which is one of ``_SHARED``."""
    if choice != "fmax":
        return bool(config.get(choice)) and _holds(config["model"], config[choice])
    used = leaves({key: config.get(key) for key in ("model", "data")})
    return any(
        _FREQUENCY.search(key.rpartition(".")[2])
        and config["fmax"] in (own if isinstance(own, list) else [own])
        for key, own in used.items()
    )


def require_taken(config: Config) -> None:
    """Refuse a choice that the model would pass over."""
    chosen = {
        "classifier": config.get("classifier") and "classifier" not in config["model"],
        "entropy": config.get("entropy"),
        "trainer": (config.get("trainer") or {}).get("strategy", "auto") != "auto",
        "fmax": "fmax" in config and config["fmax"] != _defaults("train")["fmax"],
    }
    lacks = {
        "classifier": "has no classifier to replace",
        "entropy": "has no entropy to replace (entropy_subspace_knn and entropy_net_exact have)",
        "trainer": "trains no network (cv.jobs fits its folds side by side)",
        "fmax": "has no band that fmax limits (data.lowpass filters the signal)",
    }
    for choice in _SHARED:
        if chosen[choice] and not reaches(config, choice):
            takes = [f"{other}=" for other in _SHARED if other != choice and reaches(config, other)]
            takes += [f"model.{key}" for key in config["model"] if key not in ("name", "_target_", *_SHARED)]
            raise SzdlError(
                f"model={config['model'].get('name')} {lacks[choice]}. Leave {choice}= out; "
                f"it takes {', '.join(takes) or 'no settings'}."
            )


def note_idle_settings(config: Config) -> None:
    """Name the settings that were changed, and that do nothing without another."""
    flat, trainer = leaves(config), _defaults("trainer/default")
    method, protocol = flat.get("model.selection.method"), flat.get("cv.name")
    idle = [
        ("model.selection.k", None, method not in _TESTS, "a test as model.selection.method"),
        ("model.selection.alpha", 0.05, method not in _TESTS, "a test as model.selection.method"),
        ("model.selection.alpha", 0.05, flat.get("model.selection.k"), "model.selection.k=null"),
        ("classifier.trials", 30, not flat.get("classifier.tune"), "classifier.tune"),
        ("classifier.inner_folds", 5, not flat.get("classifier.tune"), "classifier.tune"),
        ("model.head_learning_rate", 1e-3, not flat.get("model.frozen"), "model.frozen=true"),
        ("model.learning_rate", 1e-4, flat.get("model.frozen"), "model.frozen=false"),
        (
            "cv.folds",
            10,
            protocol in ("loso", "site") or flat.get("cv.test_fraction") or config.get("test_data"),
            "folds over subjects or segments",
        ),
    ]
    if not reaches(config, "trainer"):
        # The device is also where fixed features are computed.
        names = [name for name in config.get("trainer") or {} if name not in ("accelerator", "devices")]
        idle += [(f"trainer.{name}", trainer.get(name), True, "a network") for name in names]
    for key, default, unused, needs in idle:
        if unused and flat.get(key, default) != default:
            log.info("Note: %s=%s has no effect here, since it needs %s.", key, typed(flat[key]), needs)


def shared_out(
    jobs: Sequence[Overrides], compose: Callable[[Overrides], Config], rivals: Sequence[Overrides] = ()
) -> list[Overrides]:
    """Each job without the choices that its model lacks and another's takes, among ``jobs`` and ``rivals``.

    A choice that no model takes stays, and is refused when its job is built.
    """

    def shape(job: Overrides) -> tuple[str, ...]:
        return tuple(word for word in job if key_of(word) in _SHAPING)

    shapes = list(dict.fromkeys(map(shape, [*jobs, *rivals])))
    if len(shapes) < 2:
        return list(jobs)
    composed = functools.cache(lambda own: compose(list(own)))

    def is_spared(word: str, own: tuple[str, ...]) -> bool:
        key = key_of(word)
        if key not in _SHARED and not key.startswith(("model.", "classifier.", "entropy.")):
            return False
        return not _takes(composed(own), word) and any(_takes(composed(other), word) for other in shapes)

    kept = []
    notes: dict[tuple[str, str], None] = {}
    for job in jobs:
        spared = [word for word in job if is_spared(word, shape(job))]
        kept.append([word for word in job if word not in spared])
        notes |= {(" ".join(shape(kept[-1])), key_of(word)): None for word in spared}
    for owner, key in notes:
        log.info("Note: %s takes no %s, and runs without it.", owner, key)
    return kept


def _takes(config: Config, override: str) -> bool:
    path = key_of(override).split(".")
    if path[0] in _SHARED and not reaches(config, path[0]):
        return False
    is_open = re.match(r"\+[^+]", override) or path[1:2] in (["optimizer"], ["scheduler"], ["loss"])
    node: Any = config
    for key in path[:2] if is_open else path:
        if not isinstance(node, dict) or key not in node:
            return False
        node = node[key]
    return True
