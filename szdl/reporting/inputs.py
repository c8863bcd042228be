"""The contents of the report's section on what was read, assumed and excluded."""

from dataclasses import dataclass

from szdl.design.target import BinaryTarget
from szdl.errors import format_list
from szdl.evaluation.runs.manifest import list_manifest_covariates
from szdl.evaluation.runs.run import Run
from szdl.reporting.tables import Table


@dataclass
class InputSummary:
    """What a run read.

    Attributes:
        text: Sentences on the recordings, subjects, durations and covariates.
        table: The manifest, with the names of the groups in place of their labels.
    """

    text: str
    table: Table


def summarize_inputs(run: Run) -> InputSummary:
    """Summarise the recordings and subjects that a run used, including for runs of earlier releases."""
    manifest, target = run.manifest, run.design.target
    subjects = manifest.unique("subject")
    group_names = dict(enumerate(target.names)) if isinstance(target, BinaryTarget) else {}

    count = f"{len(subjects)} subjects"
    if target.has_groups and not subjects["label"].null_count():
        sizes = subjects["label"].value_counts().sort("label").rows()
        count += f" ({', '.join(f'{group_names.get(label, label)}: {size}' for label, size in sizes)})"
    if manifest["file"].null_count():
        sentences = [f"The run used {count}. Its format did not store their recordings."]
    else:
        seconds_read, seconds_kept = manifest["seconds_read"].sum(), manifest["seconds_kept"].sum()
        sentences = [
            f"The run used {len(manifest)} recordings of {count}.",
            f"Of {seconds_read:,.0f} s of signal that were read, {seconds_kept:,.0f} s were kept.",
        ]
    if covariates := list_manifest_covariates(manifest):
        sentences.append(f"The covariates are {format_list(covariates, 20)}.")

    rows = []
    for row in manifest.iter_rows(named=True):
        row["label"] = group_names.get(row["label"], row["label"])
        rows.append([_format_cell(value) for value in row.values()])
    return InputSummary(" ".join(sentences), Table("Manifest", manifest.columns, rows).drop_empty_columns())


def _format_cell(value: object) -> str:
    if value is None:
        return ""
    return f"{value:.10g}" if isinstance(value, float) else str(value)
