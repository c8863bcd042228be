"""Whether a job and a stored run are the same experiment."""

import dataclasses
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.store.cache import digest
from szdl.data.store.identity import cohort_fingerprints
from szdl.design.folds import group_means, units_of
from szdl.design.study import Study
from szdl.evaluation.runs.placement import without_placement
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.specs import TARGET, to_spec

if TYPE_CHECKING:
    from szdl.models.base import Model


def run_identity(model: "Model", cohort: Cohort, protocol: Protocol, seed: int) -> str:
    """Equal for two jobs exactly when their folds belong to one run.

    What came to count after format 2 is added only where it applies, so that released runs keep theirs.
    """
    released = _released_identity(model, cohort, protocol, seed)
    layout = None if cohort.digest else [*cohort.layout[:-1], cohort.signals.shape, cohort.table.rows()]
    design, study = cohort.design, cohort.study
    later = {
        "layout": layout,
        "units": design.linked,
        "rebalanced": protocol.splitter.rebalances(cohort),
        "study": study != Study() and to_spec(study),
    }
    later = {name: facts for name, facts in later.items() if facts}
    return digest(released, later) if later else released


def as_stored(
    identity: str, model: "Model", cohort: Cohort, protocol: Protocol, seed: int
) -> tuple[Cohort, Protocol]:
    """For a run of that identity. One of format 1 or 2 goes on with the folds that it began with."""
    own = run_identity(model, cohort, protocol, seed)
    if identity in (own, digest(own, cohort.stamp)):
        return cohort, protocol
    return replace(cohort, study=Study(families=False), links=[]), replace(protocol, rebalance=False)


def _released_identity(model: "Model", cohort: Cohort, protocol: Protocol, seed: int) -> str:
    cohort.review_digest()
    data = cohort.digest or hashlib.sha256(np.ascontiguousarray(cohort.signals).data).hexdigest()
    settings = {key: value for key, value in to_spec(protocol).items() if key not in (TARGET, "rebalance")}
    people = cohort.subjects.tolist(), cohort.labels.tolist()
    return digest(without_placement(to_spec(model, storing=False)), settings, seed, data, *people)


def identity_among(folders: list[Path], model: "Model", cohort: Cohort, protocol: Protocol, seed: int) -> str:
    """The identity of the earlier format's run in ``folders`` that this job continues, or else its own."""
    own = run_identity(model, cohort, protocol, seed)
    for folder in folders if cohort.study == Study() else []:
        try:
            if _continues(run := Run(folder), model, cohort, protocol, seed):
                return run.record["identity"]
            if run.record["format_version"] == 2 and run.record["identity"] == own:
                own = digest(own, cohort.stamp)  # Its release read other signals from the same files.
        except (ValueError, KeyError):  # Not a run, or a damaged one: nothing to continue.
            continue
    return own


def _continues(run: Run, model: "Model", cohort: Cohort, protocol: Protocol, seed: int) -> bool:
    """Format 1's identity covered the device and cannot be computed again, so its settings are compared."""
    record, facts = run.record, run.record["cohort"]
    if record["format_version"] == 1:
        same = (record["seed"], facts["origin"]) == (seed, cohort.origin) and all(
            _describes(record[key], value)
            for key, value in [
                ("protocol", replace(protocol, rebalance=True)),
                ("preprocessing", cohort.preprocessing),
                ("model", model),
            ]
        )
    else:
        same = record["format_version"] == 2 and record["identity"] == _released_identity(
            model, cohort, protocol, seed
        )
    return (
        same
        and (facts["segments"], facts["sfreq"], facts["channels"])
        == (len(cohort), cohort.sfreq, cohort.channels)
        and (not (run.folder / "overview.npz").exists() or _saw(run.overview, cohort))
    )


def _describes(spec: Any, value: Any) -> bool:
    """Whether ``spec`` holds the settings of ``value``. A setting that it lacks must have its default."""
    if dataclasses.is_dataclass(value) and isinstance(spec, dict):
        fields = [field for field in dataclasses.fields(value) if field.init]
        target = to_spec(value)[TARGET]
        return spec.get(TARGET, target) == target and all(
            _same_field(spec, field, getattr(value, field.name)) for field in fields
        )
    if isinstance(value, Mapping) and isinstance(spec, dict):
        return set(spec) == set(value) and all(_describes(spec[key], value[key]) for key in value)
    return spec == to_spec(value)


def _same_field(spec: dict[str, Any], field: dataclasses.Field, value: Any) -> bool:
    if field.name not in spec:
        return value == (field.default_factory() if callable(field.default_factory) else field.default)
    if field.name == "trainer":
        return without_placement({"trainer": spec["trainer"]}) == without_placement(
            {"trainer": to_spec(value)}
        )
    return _describes(spec[field.name], value)


def _saw(overview: dict[str, np.ndarray], cohort: Cohort) -> bool:
    """A corrected reader gives other signals from the same files, and folds of both must not be mixed."""
    from szdl.evaluation.runs.overview import band_powers

    now = {
        "fingerprints": cohort_fingerprints(cohort),
        "band_powers": group_means(band_powers(cohort), cohort.table["recording"].to_numpy())[0],
        "top_labels": units_of(cohort.subjects, cohort.labels)[1],
    }
    return all(
        overview[name].shape == values.shape and np.allclose(overview[name], values, atol=1e-3)
        for name, values in now.items()
    )
