"""The identity of a run: a digest of everything that determines its predictions.

Jobs with the same identity write to the same run, which is how a job resumes and how the folds of a sweep
are joined. ``szdl._compat.run_formats`` matches jobs to runs whose identity was computed differently.
"""

import hashlib
from typing import TYPE_CHECKING, Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.store.cache import digest
from szdl.design.study import Study
from szdl.evaluation.runs.splits import Protocol
from szdl.named_code import CodeVersion, identify_named_code
from szdl.specs import TARGET, to_spec

if TYPE_CHECKING:
    from szdl.models.base import Model

# The Trainer's arguments that decide where a fold runs and what it displays, but not what it learns.
PLACEMENT_ARGUMENTS = {
    "accelerator",
    "devices",
    "strategy",
    "num_nodes",
    "profiler",
    "logger",
    "log_every_n_steps",
    "enable_progress_bar",
    "enable_model_summary",
}


def compute_run_identity(model: "Model", cohort: Cohort, protocol: Protocol, seed: int) -> str:
    """Compute a digest that is equal for two jobs exactly when their folds belong to the same run.

    Args:
        model: The unfitted model. Where it trains makes no difference.
        cohort: The preprocessed segments and their table.
        protocol: The cross-validation protocol.
        seed: The run's seed.

    Returns:
        A hexadecimal digest.
    """
    model_spec = to_spec(model, storing=False)
    if start := find_start_spec(model_spec):
        # The earlier run counts by its ``digest``. Its path may change, and the remarks name its folder.
        del start["run"], start["remarks"]
    identity = digest_run(model_spec, None, cohort, protocol, seed)
    code = {name: version.digest for name, version in identify_model_code(model).items()}
    # A dataset's code counts by the signals that it gives, so only an edit that matters starts a new run.
    stamp = cohort.stamp if cohort.digest and identify_named_code(cohort.dataset) else None
    return digest(identity, code, stamp) if code or stamp is not None else identity


def identify_model_code(model: "Model") -> dict[str, CodeVersion]:
    """Identify the user's classes and functions that a model's settings name, by their dotted names."""
    return identify_named_code(model, may_import=True, ignored_keys=PLACEMENT_ARGUMENTS)


def digest_run(model_spec: Any, signals: str | None, cohort: Cohort, protocol: Protocol, seed: int) -> str:
    """Compute a run's identity from its settings and data, leaving out the digests of the user's code.

    Args:
        model_spec: The model's spec, from which the caller has removed whatever must not affect the identity.
        signals: The digest that stands for the cohort's signals. By default it is the cohort's.
        cohort: The data.
        protocol: The cross-validation protocol.
        seed: The run's seed.

    Returns:
        A hexadecimal digest.
    """
    base_identity = _digest_base(model_spec, signals or _digest_signals(cohort), cohort, protocol, seed)
    # Each of these enters only where it applies, so that adding it changed no other run's identity.
    extras: dict[str, Any] = {}
    if not cohort.digest:
        extras["layout"] = [*cohort.layout[:-1], cohort.signals.shape, cohort.table.rows()]
    if cohort.design.linked:
        extras["units"] = cohort.design.linked
    if protocol.splitter.rebalances(cohort):
        extras["rebalanced"] = True
    if cohort.study != Study():
        extras["study"] = to_spec(cohort.study)
    return digest(base_identity, extras) if extras else base_identity


def compute_base_identity(model: "Model", cohort: Cohort, protocol: Protocol, seed: int) -> str:
    """Compute the core of a run's identity, without optional parts such as split groups or user code.

    Args:
        model: The unfitted model.
        cohort: The data.
        protocol: The cross-validation protocol.
        seed: The run's seed.

    Returns:
        A digest of the model's settings, the protocol, the seed, the signals, the subjects and the labels.
    """
    return _digest_base(to_spec(model, storing=False), _digest_signals(cohort), cohort, protocol, seed)


def _digest_base(model_spec: Any, signals: str, cohort: Cohort, protocol: Protocol, seed: int) -> str:
    protocol_spec = {
        key: value for key, value in to_spec(protocol).items() if key not in (TARGET, "rebalance")
    }
    subjects, labels = cohort.subjects.tolist(), cohort.labels.tolist()
    return digest(remove_placement(model_spec), protocol_spec, seed, signals, subjects, labels)


def _digest_signals(cohort: Cohort) -> str:
    cohort.drop_stale_digest()
    return cohort.digest or hashlib.sha256(np.ascontiguousarray(cohort.signals).data).hexdigest()


def find_start_spec(model_spec: Any) -> dict[str, Any] | None:
    """Find the part of a model's spec that ``start_from`` added, or return None.

    The dict is returned by reference, so changing it changes ``model_spec``.
    """
    while isinstance(model_spec, dict):
        if str(model_spec.get(TARGET)).endswith(".continued.Continued"):
            return model_spec
        model_spec = model_spec.get("model")
    return None


def remove_placement(spec: Any) -> Any:
    """Remove the Trainer arguments that do not affect learning, such as ``devices``, from a spec.

    They are listed in ``PLACEMENT_ARGUMENTS``, and are removed from every ``trainer`` dict at any depth.

    Args:
        spec: A model's spec, or any other nesting of dicts and lists.

    Returns:
        A copy without those arguments.
    """
    if isinstance(spec, list):
        return [remove_placement(item) for item in spec]
    if not isinstance(spec, dict):
        return spec
    cleaned = {}
    for key, value in spec.items():
        if key == "trainer" and isinstance(value, dict):
            cleaned[key] = {name: item for name, item in value.items() if name not in PLACEMENT_ARGUMENTS}
        else:
            cleaned[key] = remove_placement(value)
    return cleaned
