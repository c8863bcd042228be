"""Compares a stored run with today's data, code and settings, and says what differs.

Every command that needs a run's data gets them from ``Run.cohort``, which calls ``require_same_data``.
A difference is a clause such as ``the target score differs for p01, p02``.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.store import drop_location_settings
from szdl.data.store.identity import fingerprint_cohort
from szdl.design.design import Design
from szdl.errors import SzdlError, format_list
from szdl.evaluation.runs.identity import identify_model_code, remove_placement
from szdl.evaluation.runs.manifest import list_manifest_covariates, tabulate_recordings
from szdl.evaluation.runs.splits import Protocol
from szdl.named_code import identify_named_code
from szdl.notices import Notice, notify
from szdl.specs import CODE, TARGET, to_spec

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run
    from szdl.models.base import Model

# Distances between the fingerprints of a segment, which are unit vectors. Rounding stays far below the first.
# The second allows for steps such as ICA, whose results for the same files depend on the machine.
_CHANGED_DISTANCE = 0.02
_UNRELATED_DISTANCE = 0.5
# The setting that adds each wrapper around a model.
_WRAPPER_SETTINGS = {"Calibrated": "calibration", "Continued": "start_from", "Tuned": "tune"}
# Where a spec holds a value, and where the user sets it.
_TYPED_PREFIXES = {
    "model.trainer.": "trainer.",
    "model.classifier.": "classifier.",
    "data.train.": "data.",
    "data.test.": "test_data.",
    "tune.space.": "tune.",
}
_MAX_VALUE_LENGTH = 40
_MAX_DIFFERENCES = 6
_UNSET = object()


def require_same_data(run: "Run", cohort: Cohort) -> None:
    """Refuse a cohort that is not the one on which a run was trained.

    A covariate that the run did not use may change, which gives a warning, and new ones may be added.

    Args:
        run: A stored run.
        cohort: The cohort as it is now, with the run's design and links.

    Raises:
        SzdlError: If the recordings, subjects, labels, design or signals differ. It names them.
    """
    if differences := list_data_differences(run, cohort):
        raise SzdlError(
            f"The data are not those that {run.folder} was trained on: {_join(differences)}. Restore them, "
            "give the location of the original data with --data-root, or train again into a new folder."
        )
    if changed := _compare_covariates(run.manifest, tabulate_recordings(cohort)):
        text = (
            f"Since {run.folder} was trained, {_join(list(changed.values()))}. The run's score does not "
            "depend on that, and this step uses the table as it is now."
        )
        notify(Notice("covariates_changed", "warning", text, columns=changed))


def require_same_code(run: "Run") -> None:
    """Raise an error if user-defined classes or functions in a run's settings were edited after training.

    This imports the user's code, so it must only be called for a trusted run.
    """
    stored = run.record.get("code", {})
    current = identify_named_code([{TARGET: name} for name in stored], may_import=True)
    # One digest alone changes with a comment, and the other with the version of Python or a library.
    edited = [
        name
        for name, version in current.items()
        if name in stored and all(stored[name][kind] != value for kind, value in version._asdict().items())
    ]
    if edited:
        raise SzdlError(
            f"The code of {format_list(edited)} has been edited since {run.folder} was trained, so it would "
            "not give that run's results. Restore the code, or train again into a new folder."
        )


def explain_other_identity(run: "Run", model: "Model", cohort: Cohort, protocol: Protocol, seed: int) -> str:
    """Explain why a job cannot resume the run in its output folder, which has a different identity.

    Args:
        run: The run in the job's folder.
        model: The job's model.
        cohort: The job's cohort.
        protocol: The job's protocol.
        seed: The job's seed.

    Returns:
        The differences in settings, code and data, or an empty string if the run stores too little to tell.
    """
    record = run.record
    stored, current = _split_wrappers(record["model"]), _split_wrappers(to_spec(model, storing=False))
    stored |= {"seed": record["seed"], "cv": record["protocol"]}
    current |= {"seed": seed, "cv": to_spec(asdict(protocol))}
    if stored["cv"]["name"] != protocol.name:
        stored["cv"], current["cv"] = stored["cv"]["name"], protocol.name
    differences = _compare_settings(stored, current, record["format_version"])
    stored_code = record.get("code", {})
    differences += [
        f"the code of {name} has been edited, or Python or a library that it uses has another version"
        for name, version in identify_model_code(model).items()
        if name in stored_code and stored_code[name]["digest"] != version.digest
    ]
    if data_settings := list_data_setting_differences(run, cohort):
        return _join(differences + data_settings)  # These explain any differences in the data.
    try:
        changed_covariates = _compare_covariates(run.manifest, tabulate_recordings(cohort), additions=True)
        differences += [*list_data_differences(run, cohort), *changed_covariates.values()]
    except SzdlError:  # The run is damaged, or of an older format and without a finished fold.
        pass
    return _join(list(dict.fromkeys(differences)))


def list_data_setting_differences(run: "Run", cohort: Cohort) -> list[str]:
    """List the ``data.*`` and ``design.*`` settings in which a cohort differs from a run's."""
    record = run.record
    pairs = [
        ("design", record.get("study"), cohort.study),
        ("data", record.get("preprocessing"), cohort.preprocessing),
        ("data", record.get("dataset"), cohort.dataset if cohort.digest else None),
    ]
    differences = []
    for section, spec, value in pairs:
        if spec and value is not None:
            stored, current = ({section: drop_location_settings(side)} for side in (spec, to_spec(value)))
            differences += _compare_settings(stored, current, record["format_version"])
    # The design passes its groups and its target on to the dataset, so they would be named twice.
    repeated = ("data.classes ", "data.target ") if record.get("study") != to_spec(cohort.study) else ()
    return [difference for difference in differences if not difference.startswith(repeated)]


def list_data_differences(run: "Run", cohort: Cohort) -> list[str]:
    """List the differences between a cohort and a run's that would change the run's results.

    Args:
        run: A stored run. Anything that an older run did not store is not compared.
        cohort: A cohort with its design and links.

    Returns:
        The differences in recordings and subjects or, if there are none, in labels, design and signals.
    """
    stored, current = run.manifest, tabulate_recordings(cohort)
    if differences := _compare_listings(stored, current):
        return differences
    differences = _compare_labels(run, cohort, stored, current)
    if "design" in run.record:
        differences += _compare_designs(run.design, cohort.design)
    differences += _compare_signals(run, cohort, stored, current)
    if not differences and cohort.origin != run.record["cohort"]["origin"]:
        return ["the content of some files has changed"]
    return differences


# Data


def _compare_listings(stored: pl.DataFrame, current: pl.DataFrame) -> list[str]:
    """Describe which subjects are missing or new in the current manifest, or else which recordings are."""
    for noun, column in [("subjects", "subject"), ("recordings", "file")]:
        if stored[column].null_count():  # Format 1 did not store the recordings.
            return []
        before, now = set(stored[column]), set(current[column])
        changes = {"missing": before - now, "new": now - before}
        if before != now:
            return [
                f"these {noun} are {state}: {format_list(sorted(names), 10)}"
                for state, names in changes.items()
                if names
            ]
    moved = sorted(
        set(current.select("file", "subject").rows()) - set(stored.select("file", "subject").rows())
    )
    return [f"the subject differs for {format_list((file for file, _ in moved), 10)}"] if moved else []


def _compare_labels(run: "Run", cohort: Cohort, stored: pl.DataFrame, current: pl.DataFrame) -> list[str]:
    target = run.design.target
    name = "the diagnosis" if target.has_groups else f"the target {target.names[0]}"
    before, now = (dict(manifest.select("subject", "label").rows()) for manifest in (stored, current))
    changed = [
        subject
        for subject, label in before.items()
        if label is not None and not _is_equal(label, now[subject])
    ]
    if changed:
        return [f"{name} differs for {format_list(changed, 10)}"]
    # The origin covers diagnoses, but only the digest covers a target.
    if None in before.values() and not target.has_groups and cohort.digest != run.record["cohort"]["digest"]:
        return [f"the table has changed, and the run did not store {name} of its training subjects"]
    return []


def _compare_designs(stored: Design, current: Design) -> list[str]:
    """Compare the sites, split groups and adjusted covariates of the same subjects."""
    pairs = {
        "the site": (stored.people["site"], current.people["site"]),
        "the family or other split group": (stored.people["unit"], current.people["unit"]),
    }
    for before, now in zip(stored.adjusted, current.adjusted, strict=False):
        pairs[f"the column {before.name}"] = before, now
    differences = []
    for name, (before, now) in pairs.items():
        rows = list(zip(stored.people["subject"], before, now, strict=True))
        # Categories that are only spelled differently give the same design.
        is_renaming = (
            before.dtype == now.dtype == pl.String
            and before.is_null().equals(now.is_null())
            and before.n_unique() == now.n_unique() == len({row[1:] for row in rows})
        )
        changed = [subject for subject, old, new in rows if not _is_equal(old, new)]
        if changed and not is_renaming:
            differences.append(f"{name} differs for {format_list(changed, 10)}")
    return differences


def _compare_signals(run: "Run", cohort: Cohort, stored: pl.DataFrame, current: pl.DataFrame) -> list[str]:
    """Compare the channels, the rate, the number of segments and the segments themselves."""
    description = run.record["cohort"]
    if description["channels"] != list(cohort.channels):
        before, now = format_list(description["channels"], 8), format_list(cohort.channels, 8)
        return [f"the channels were {before} and are now {now}"]
    if description["sfreq"] != cohort.sfreq:
        return [f"the sampling rate was {description['sfreq']:g} Hz and is now {cohort.sfreq:g} Hz"]
    if description["segments"] != len(cohort) and stored["file"].null_count():
        return [
            "an earlier version of szdl segmented these files differently, keeping pauses and bad periods"
        ]
    if not stored["file"].null_count():
        recut = stored.join(current, ["file", "subject", "segments"], "anti", maintain_order="left")["file"]
        if len(recut):
            return [f"the number of segments differs for {format_list(recut, 10)}"]

    changed = set()
    if cohort.origin != description["origin"]:  # A fingerprint ignores the gain.
        amplitudes = {log["recording"]: log["amplitude"] for log in description.get("accounts", [])}
        changed = {
            log.recording
            for log in cohort.accounts
            if not np.isclose(log.amplitude, amplitudes.get(log.recording, log.amplitude), rtol=1e-3)
        }
    if (run.folder / "overview.npz").exists():
        distances = np.linalg.norm(fingerprint_cohort(cohort) - run.overview["fingerprints"], axis=1)
        has_same_files = (
            cohort.digest
            and description.get("digest") in (None, cohort.digest)
            and cohort.origin == description["origin"]
        )
        distance = pl.col("distance")
        is_changed = (
            distance.median() > _UNRELATED_DISTANCE if has_same_files else distance.max() > _CHANGED_DISTANCE
        )
        segments = cohort.table.select("recording", distance=pl.Series(distances))
        changed |= set(segments.filter(is_changed.over("recording"))["recording"])
    return [f"the signal differs for {format_list(sorted(changed), 10)}"] if changed else []


def _compare_covariates(
    stored: pl.DataFrame, current: pl.DataFrame, additions: bool = False
) -> dict[str, str]:
    """Return ``{covariate: description}`` for each covariate that was changed or removed since training.

    If ``additions`` is true, new covariates are included too.
    """
    before, now = list_manifest_covariates(stored), list_manifest_covariates(current)
    differences = {}
    rows = {(row["file"], row["subject"]): row for row in current.iter_rows(named=True)}
    for name in before:
        if name not in now:
            differences[name] = f"the column {name} has been removed"
            continue
        changed = dict.fromkeys(
            subject
            for file, subject, value in zip(stored["file"], stored["subject"], stored[name], strict=True)
            if (file, subject) in rows and not _is_equal(value, rows[file, subject][name])
        )
        if changed:
            differences[name] = f"the column {name} differs for {format_list(changed, 10)}"
    if additions:
        differences |= {name: f"the column {name} is new" for name in now if name not in before}
    return differences


def _is_equal(first: Any, second: Any) -> bool:
    """Compare two table cells, allowing for rounding errors and for numbers that are stored as text.

    One edited cell can turn an entire column of numbers into text.
    """
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=1e-9, atol=0))
    return first == second or str(first) == str(second)


# Settings


def _split_wrappers(model_spec: dict[str, Any]) -> dict[str, Any]:
    """Unnest a model's spec into the settings that a user types.

    The keys are ``model`` and, for each wrapper around the model, ``calibration``, ``start_from`` or
    ``tune``.
    """
    spec = remove_placement(model_spec)
    settings: dict[str, Any] = {}
    while (setting := _WRAPPER_SETTINGS.get(spec[TARGET].rpartition(".")[2])) and "model" in spec:
        wrapper, spec = spec, spec["model"]
        settings[setting] = {key: value for key, value in wrapper.items() if key not in ("model", TARGET)}
    if "start_from" in settings:
        start = settings["start_from"]
        settings["start_from"] = f"the run with the weights {start['digest'][:8]}"
    return settings | {"model": spec}


def _compare_settings(
    stored: Mapping[str, Any], current: Mapping[str, Any], run_format: int, prefix: str = ""
) -> list[str]:
    """List the differences between two nested dicts of settings, named by the keys that a user would type."""
    differences = []
    for key in dict.fromkeys([*current, *stored]):
        before, now, name = stored.get(key, _UNSET), current.get(key, _UNSET), f"{prefix}{key}"
        for spec_prefix, typed_prefix in _TYPED_PREFIXES.items():
            if name.startswith(spec_prefix):
                name = typed_prefix + name.removeprefix(spec_prefix)
        # Formats 1 and 2 lack the settings that were added before ``specs.added`` existed.
        if before == now or key == "pickled" or (prefix and before is _UNSET and run_format < 3):
            continue
        if key in (CODE, "digest"):
            differences.append(
                f"the code or the arguments of {prefix.removesuffix('.').removesuffix('.code')} have changed"
            )
        elif isinstance(before, dict) and isinstance(now, dict) and before.get(TARGET) == now.get(TARGET):
            differences += _compare_settings(before, now, run_format, f"{name}.")
        else:
            differences.append(f"{name} was {_format_value(before)} and is now {_format_value(now)}")
    return differences


def _format_value(value: Any) -> str:
    if value is _UNSET:
        return "not set"
    if isinstance(value, dict):
        return str(value[TARGET]).rpartition(".")[2] if TARGET in value else "set"
    if isinstance(value, list):
        text = f"[{','.join(map(_format_value, value))}]"
        return text if len(text) <= _MAX_VALUE_LENGTH else f"{text[:_MAX_VALUE_LENGTH]}...]"
    return {"None": "null", "True": "true", "False": "false"}.get(str(value), str(value))


def _join(differences: list[str]) -> str:
    shown = differences[:_MAX_DIFFERENCES]
    if n_omitted := len(differences) - len(shown):
        shown.append(f"and {n_omitted} more")
    return "; ".join(shown)
