"""Opening, resuming and auditing runs that earlier releases wrote.

| Format | Differs from the next one in this |
|---|---|
| 1 | The identity covered the device. Groups' names, and what was interpolated or excluded, were not stored |
| 2 | There were no design, primary metric, split groups or rebalanced folds |
| 3 | There was no manifest, and warnings were text. The identity covered `start_from`'s path, but no code |

Each function here is called wherever the current format would store something that an older one does not.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
import yaml

from szdl.data.cohort import Cohort
from szdl.data.store.cache import digest
from szdl.data.store.identity import fingerprint_cohort
from szdl.design.design import Design
from szdl.design.folds import average_by_group, index_groups
from szdl.design.study import Study
from szdl.design.target import BinaryTarget
from szdl.evaluation.runs.identity import (
    compute_base_identity,
    compute_run_identity,
    digest_run,
    find_start_spec,
    identify_model_code,
    remove_placement,
)
from szdl.evaluation.runs.inputs import list_data_differences, list_data_setting_differences
from szdl.evaluation.runs.manifest import assign_manifest_types, format_labels
from szdl.evaluation.runs.results import SIMULATED_NOTICE
from szdl.evaluation.runs.splits import LeaveOneSubjectOut, Protocol, SubjectKFold
from szdl.notices import Notice, as_notice
from szdl.specs import TARGET, to_spec

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run
    from szdl.models.base import Model

_FORMAT_1_AUDIT_NOTE = (
    "This run has format 1, which did not record what was interpolated or excluded, the files' history, or "
    "the label table's other columns. The audit read these from the files as they are now."
)


# Opening


def restore_protocol(record: dict[str, Any]) -> Protocol:
    """Return the protocol in a run.json. Formats 1 and 2 did not rebalance their folds."""
    return Protocol(**{"rebalance": False} | record["protocol"])


def make_old_study() -> Study:
    """Return the ``design.*`` settings that formats 1 and 2 implied. They did not link relatives."""
    return Study(families=False)


def reconstruct_design(run: "Run") -> Design:
    """Reconstruct the design of a run of format 1 or 2.

    These formats had no split groups, and show a subject's site only in the subject's ID or fold.
    """
    table = run.predictions.select("subject", "fold", recording="subject")
    if run.splitter.holds_out_sites:
        table = table.with_columns(site=run.overview["sites"][table["fold"].to_numpy()])
    elif "cohorts" in (run.record.get("dataset") or {}):
        table = table.with_columns(site=pl.col("subject").str.split("/").list.first())
    return Design.from_table(table, Study(), BinaryTarget(tuple(run.groups.names)), [])


def reconstruct_notices(run: "Run") -> list[Notice]:
    """Make the notices of a run of formats 1 to 3 from the text in its run.json."""
    cohort = run.record["cohort"]
    notices = [SIMULATED_NOTICE] if cohort["simulated"] else []
    for position, text in enumerate(run.record["leaks"]):
        # The splitter's leak was stored before the model's.
        is_from_splitter = position == 0 and run.splitter.leaks
        notices.append(as_notice(text, "segment_leak" if is_from_splitter else "model_leak"))
    if _has_unbalanced_folds(run):
        text = (
            f"This run began under format {run.record['format_version']}, whose folds made a test subject's "
            "group rarer in training. That lowers the score with several sites and under cv=loso. "
            "Train into a new output_dir to get folds without this bias."
        )
        notices.append(Notice("unbalanced_old_folds", "warning", text))
    notices += [as_notice(text, "cohort_caveat") for text in cohort["caveats"]]
    notices += [as_notice(text, "recording_note", "info") for text in cohort.get("notes", [])]
    return notices


def reconstruct_manifest(run: "Run") -> pl.DataFrame:
    """Make a manifest from a run's recording logs, design and predictions.

    It has no covariates. Format 1 stored no logs, so it gets a row for each subject instead of each
    recording. The label of a subject who was never tested is unknown there, and also in regression.
    """
    target = run.design.target
    tested_labels = dict(run.predictions.select("subject", "label").rows()) if run.finished else {}
    rows = []
    for log in run.record["cohort"].get("accounts", []):
        logged_label = format_labels([log["label"]], target)[0] if target.has_groups else None
        label = tested_labels.get(log["subject"], logged_label)
        durations = round(log["seconds"], 3), round(log["seconds_used"], 3)
        rows.append((log["recording"], log["subject"], label, None, log["segments"], *durations))
    if not rows:
        segments = run.read_fold_tables("split.csv").unique("segment")
        for subject, n_segments in segments.group_by("subject").len().sort("subject").rows():
            rows.append((None, subject, tested_labels.get(subject), None, n_segments, None, None))
    columns = ["file", "subject", "label", "session", "segments", "seconds_read", "seconds_kept"]
    return assign_manifest_types(pl.DataFrame(rows, columns, orient="row", infer_schema_length=None), target)


def read_version(folder: Path) -> str:
    """Read the version of szdl that wrote a run of formats 1 to 3, or return ``"unknown"``."""
    try:
        return str(yaml.safe_load((folder / "config.yaml").read_bytes())["versions"]["szdl"])
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        return "unknown"


def lacks_primary_metric(metrics: dict[str, Any]) -> bool:
    """Whether a metrics.json is of format 1 or 2, whose confidence intervals were also too narrow."""
    return "headline" not in metrics


def _has_unbalanced_folds(run: "Run") -> bool:
    """Whether the run is of format 1 or 2, and has folds that would be rebalanced today."""
    if "rebalance" in run.record["protocol"]:
        return False
    if isinstance(run.splitter, SubjectKFold):
        return bool(run.design.sites)
    return isinstance(run.splitter, LeaveOneSubjectOut)


# Resuming


class _Format3Identity(str):
    """Marks an identity as that of a format 3 run that the job resumes.

    The job's own identity would differ today. ``restore_split_settings`` checks for this type, so that it
    does not mistake the run for one of format 1 or 2.
    """


def resolve_identity(
    folders: list[Path], model: "Model", cohort: Cohort, protocol: Protocol, seed: int
) -> str:
    """Return the identity that a job should use, so that it can resume a run of an older format.

    Args:
        folders: The folders to search. They need not exist or hold runs.
        model: The job's model.
        cohort: The job's cohort.
        protocol: The job's protocol.
        seed: The job's seed.

    Returns:
        The identity of a run of an older format that the job continues, or else the job's current identity.
    """
    from szdl.evaluation.runs.run import Run  # That module imports this one.

    identity = compute_run_identity(model, cohort, protocol, seed)
    code = {name: version.digest for name, version in identify_model_code(model).items()}
    for folder in folders:
        try:
            run = Run(folder)
            # An older run records its code when it is first resumed.
            if any(code.get(name) != entry["digest"] for name, entry in run.record.get("code", {}).items()):
                continue
            if run.record["identity"] != identity and _continues_format_3(run, model, cohort, protocol, seed):
                return _Format3Identity(run.record["identity"])
            if cohort.study != Study():  # Formats 1 and 2 had no design.* settings.
                continue
            if _is_continued_by(run, model, cohort, protocol, seed):
                return run.record["identity"]
            if run.record["format_version"] == 2 and run.record["identity"] == identity:
                # That release read other signals from the same files, so the job needs a new identity.
                identity = digest(identity, cohort.stamp)
        except (ValueError, KeyError):  # The folder holds no run, or a damaged one.
            continue
    return identity


def restore_split_settings(
    identity: str, model: "Model", cohort: Cohort, protocol: Protocol, seed: int
) -> tuple[Cohort, Protocol]:
    """Make sure that a run of format 1 or 2 continues with the folds that it began with.

    Args:
        identity: The result of ``resolve_identity``.
        model: The job's model.
        cohort: The job's cohort.
        protocol: The job's protocol.
        seed: The job's seed.

    Returns:
        The cohort and the protocol. For such a run they have no split groups and no rebalancing, and
        otherwise they are unchanged.
    """
    if isinstance(identity, _Format3Identity):
        return cohort, protocol
    current_identity = compute_run_identity(model, cohort, protocol, seed)
    if identity in (current_identity, digest(current_identity, cohort.stamp)):
        return cohort, protocol
    return replace(cohort, study=make_old_study(), links=[]), replace(protocol, rebalance=False)


def _continues_format_3(run: "Run", model: "Model", cohort: Cohort, protocol: Protocol, seed: int) -> bool:
    """Whether ``run`` has format 3, and the job can resume it although their identities differ.

    Two differences are allowed, because neither affects the results. The run that ``start_from`` names may
    have moved. Covariates that neither the design nor the target uses may have changed, such as columns of
    ``data.labels`` that the earlier release did not read.
    """
    record = run.record
    if record["format_version"] != 3:
        return False
    model_spec = to_spec(model, storing=False)
    start, stored_start = find_start_spec(model_spec), find_start_spec(record["model"])
    if start and stored_start:
        start |= {key: stored_start[key] for key in ("run", "remarks")}
    signals = record["cohort"]["digest"] if cohort.digest else None
    if record["identity"] != digest_run(model_spec, signals, cohort, protocol, seed):
        return False
    return not (list_data_setting_differences(run, cohort) or list_data_differences(run, cohort))


def _is_continued_by(run: "Run", model: "Model", cohort: Cohort, protocol: Protocol, seed: int) -> bool:
    """Whether ``run`` is of format 1 or 2, and has the job's settings and signals."""
    record = run.record
    if record["format_version"] == 1:
        has_same_settings = _matches_format_1(record, model, cohort, protocol, seed)
    elif record["format_version"] == 2:
        has_same_settings = record["identity"] == compute_base_identity(model, cohort, protocol, seed)
    else:
        return False
    if not has_same_settings:
        return False

    stored_shape = [record["cohort"][key] for key in ("segments", "sfreq", "channels")]
    if stored_shape != [len(cohort), cohort.sfreq, cohort.channels]:
        return False
    return not (run.folder / "overview.npz").exists() or _has_same_signals(run.overview, cohort)


def _matches_format_1(
    record: dict[str, Any], model: "Model", cohort: Cohort, protocol: Protocol, seed: int
) -> bool:
    """Whether a run.json of format 1 has the job's settings and data.

    They are compared one by one, because that format's identity included the device and cannot be recomputed.
    """
    return (
        record["seed"] == seed
        and record["cohort"]["origin"] == cohort.origin
        and _matches_spec(record["protocol"], replace(protocol, rebalance=True))
        and _matches_spec(record["preprocessing"], cohort.preprocessing)
        and _matches_spec(record["model"], model)
    )


def _matches_spec(spec: Any, value: Any) -> bool:
    """Whether a stored spec holds the settings of ``value``."""
    if dataclasses.is_dataclass(value) and isinstance(spec, dict):
        class_name = to_spec(value)[TARGET]
        fields = [field for field in dataclasses.fields(value) if field.init]
        return spec.get(TARGET, class_name) == class_name and all(
            _matches_field(spec, field, getattr(value, field.name)) for field in fields
        )
    if isinstance(value, Mapping) and isinstance(spec, dict):
        return set(spec) == set(value) and all(_matches_spec(spec[key], value[key]) for key in value)
    return spec == to_spec(value)


def _matches_field(spec: dict[str, Any], field: dataclasses.Field, value: Any) -> bool:
    """Whether a spec holds this value for a field. A field that the spec lacks must have its default."""
    if field.name not in spec:
        default = field.default_factory() if callable(field.default_factory) else field.default
        return value == default
    if field.name == "trainer":
        return remove_placement({"trainer": spec["trainer"]}) == remove_placement({"trainer": to_spec(value)})
    return _matches_spec(spec[field.name], value)


def _has_same_signals(overview: dict[str, np.ndarray], cohort: Cohort) -> bool:
    """Whether a run's overview describes the cohort's signals and labels.

    After a bug fix in a file reader, the same files can give different signals. Folds that were trained on
    the old signals must not be mixed with folds trained on the new ones.
    """
    from szdl.evaluation.runs.overview import compute_band_powers  # That module loads torch.

    current = {
        "fingerprints": fingerprint_cohort(cohort),
        "band_powers": average_by_group(compute_band_powers(cohort), cohort.table["recording"].to_numpy())[0],
        "top_labels": index_groups(cohort.subjects, cohort.labels)[1],
    }
    return all(
        overview[name].shape == values.shape and np.allclose(overview[name], values, atol=1e-3)
        for name, values in current.items()
    )


# Auditing


def ignores_sites_in_permutations(run: "Run") -> bool:
    """Whether the audit must permute labels across sites, to match the permutations that the run stored.

    This holds only for a run of format 1 that was tested on a second cohort.
    """
    return run.record["format_version"] == 1 and run.splitter.needs_second_cohort


def choose_audit_design(run: "Run", cohort: Cohort) -> Design:
    """Return the design by which to audit a run.

    For formats 1 and 2, it has no sites or covariates, so that new permutations match the stored ones.
    """
    return cohort.design if "design" in run.record else cohort.design.without_strata()


def list_audit_notes(run: "Run") -> list[str]:
    """List what the reader of an audit must know about the run's format."""
    return [_FORMAT_1_AUDIT_NOTE] if run.record["format_version"] == 1 else []


def read_audit_headline(score: dict[str, Any]) -> dict[str, Any]:
    """Return the primary metric of a score in audit.json. Formats 1 and 2 stored only the pooled AUC."""
    return score.get("headline") or {
        "metric": "AUC",
        "among": "",
        "chance": 0.5,
        "value": score["auc"],
        "interval": score["intervals"]["auc"],
    }
