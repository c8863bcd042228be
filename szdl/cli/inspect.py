"""Implements ``szdl inspect``, which shows how a file or a study would be read, without training."""

from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from szdl.cli.output import echo, print_notice, print_table
from szdl.data.cohorts.inspection import (
    InspectedRecording,
    Inspection,
    inspect,
    inspect_file,
    is_one_recording,
)
from szdl.data.labels.groups import Groups
from szdl.data.preprocessing import Preprocessing
from szdl.data.preprocessing.recording_log import RecordingLog, tabulate_logs
from szdl.data.readers.base import ReadOptions
from szdl.data.recording import Dataset
from szdl.errors import SzdlError, condense_problems, format_list
from szdl.notices import as_notice

Key = TypeVar("Key", bound=Hashable)

_RECORDING_COLUMNS = [
    "Recording", "Subject", "Class", "EEG channels", "Rate", "Duration", "Amplitude", "Segments", "Excluded",
]  # fmt: skip
_MAX_LISTED = 30
# EDF requires a date, so anonymisers write the earliest possible one. Converted files keep it.
_ANONYMISED_DATE = 1985.0


def run_inspect(options: Namespace) -> int:
    """Print what is read from a file or folder.

    The exit code is 1 only if a file cannot be read. Anything else that would stop training is listed as a
    problem.
    """
    path = Path(options.path)
    preprocessing = Preprocessing(**_select_options(Preprocessing, options))
    if is_one_recording(path, subject_column=options.subject_column):
        inspection = inspect_file(path, ReadOptions(**_select_options(ReadOptions, options)), preprocessing)
    else:
        from szdl.data.cohorts.folder import Folder  # A single file does not need the tables' parsers.

        inspection = inspect(Folder(options.path, **_select_options(Folder, options)), preprocessing)
    readable = [recording for recording in inspection.findings if not recording.error]
    _show_recordings(inspection, readable)
    _show_channels(readable)
    _show_totals(inspection, readable)
    _show_notices_and_problems(inspection)
    if inspection.dataset and any(recording.subject for recording in readable):
        _show_covariates(inspection)
        show_confounds(inspection.dataset)
    has_unreadable_files = len(readable) < len(inspection.findings) or inspection.lacks_content
    return 1 if has_unreadable_files else 0


def show_confounds(dataset: Dataset) -> None:
    """Run and print the part of the audit that needs no model: the search for confounds.

    Args:
        dataset: The study's recordings and diagnoses.
    """
    from szdl.evaluation.audit.inspection import search_dataset  # It loads SciPy's statistics.

    try:
        findings = search_dataset(dataset)
    except SzdlError:
        echo("The search for confounds needs readable recordings of two groups, with their diagnoses.")
        return
    not_flagged = []
    for finding in findings:
        if finding.worrying:
            echo(f"{finding.topic}: {finding.text}", "yellow")
        elif finding.p is None:
            echo(f"{finding.topic}: {finding.text}")
        else:
            not_flagged.append(finding.cause or "")
    if not_flagged:
        echo(f"  Also tested, and not flagged: {', '.join(not_flagged)}.")


def _select_options(settings_class: type, options: Namespace) -> dict[str, Any]:
    """Return the flags that were given and have the name of a field of a dataclass."""
    values = {field.name: getattr(options, field.name, None) for field in fields(settings_class)}
    return {name: value for name, value in values.items() if value is not None}


def _group_names(pairs: Iterable[tuple[Key, str]]) -> dict[Key, list[str]]:
    """Collect the names that share a key, so that each key is printed once."""
    names = defaultdict(list)
    for key, name in pairs:
        names[key].append(name)
    return names


def _show_recordings(inspection: Inspection, readable: list[InspectedRecording]) -> None:
    """Print the numbers of subjects, a row for each recording, and how the recordings were made."""
    if any(recording.subject for recording in inspection.findings):
        echo(_describe_subjects(inspection), "bold")
    if readable:
        group_names = _get_group_names(inspection)
        print_table(_RECORDING_COLUMNS, (_make_row(recording, group_names) for recording in readable))
    acquisitions = _group_names(
        (_describe_acquisition(recording.account), recording.name)
        for recording in readable
        if recording.account
    )
    for acquisition, names in acquisitions.items():
        echo(f"{format_list(names)}: {acquisition}")


def _describe_subjects(inspection: Inspection) -> str:
    """Count the subjects of each group, and the recordings."""
    labels = {recording.subject: recording.label for recording in inspection.findings if recording.subject}
    counts = Counter(labels.values())
    groups = inspection.groups
    subjects, recordings = f"{len(labels)} subjects", f"{len(inspection.findings)} recordings"
    is_regression = inspection.dataset and inspection.dataset.target
    if len(counts) < 2 and (groups.further or is_regression):
        return f"{subjects} in {recordings}."
    if groups.further:
        sizes = ", ".join(f"{counts[label]} {name}" for label, name in enumerate(groups.names))
        return f"{subjects} ({sizes}) in {recordings}."
    is_schizophrenia = groups.condition == Groups().condition
    controls, patients = ("controls", "patients") if is_schizophrenia else groups.names
    return (
        f"{subjects} ({counts[0]} {controls}, {counts[1]} {patients}) in {recordings}. "
        f"Label 0: {groups.controls}; label 1: {groups.patients}."
    )


def _get_group_names(inspection: Inspection) -> list[str]:
    """Return the name of each label. A regression study may have no groups."""
    dataset = inspection.dataset
    has_labels = any(recording.label for recording in inspection.findings)
    if dataset and dataset.target and not dataset.classes and not has_labels:
        return ["all"]
    return inspection.groups.names


def _make_row(recording: InspectedRecording, group_names: list[str]) -> list[str]:
    """Make a recording's row of the table."""
    recording_log = recording.account or RecordingLog(recording.name)
    n_eeg_channels = sum(bool(name) for _, name in recording.mapping)
    return [
        recording.name,
        recording.subject or "?",
        "?" if recording.label is None else group_names[recording.label],
        f"{n_eeg_channels} of {len(recording.mapping)}",
        f"{recording.sfreq:g} Hz",
        f"{recording.seconds:g} s",
        f"{recording.amplitude:.3g} µV",
        f"{recording_log.segments} ({recording_log.seconds_used:.6g} s)",
        ", ".join(f"{seconds:.4g} s {reason}" for reason, seconds in recording_log.seconds_left_out.items()),
    ]


def _describe_acquisition(recording_log: RecordingLog) -> str:
    """List the format, device, reference, filters and date that a file states."""
    filters = {
        "high-pass": recording_log.highpass,
        "low-pass": recording_log.lowpass,
        "notch": recording_log.notch,
    }
    parts = [recording_log.format] if recording_log.format else []
    if recording_log.device:
        parts.append(f"device {recording_log.device}")
    parts.append(f"reference {recording_log.reference or 'not stated'}")
    parts += [f"{name} {frequency:g} Hz" for name, frequency in filters.items() if frequency]
    if recording_log.date == _ANONYMISED_DATE:
        parts.append("date withheld (1 January 1985)")
    elif recording_log.date:
        parts.append(f"dated {int(recording_log.date)}")
    return ", ".join(parts)


def _show_channels(readable: list[InspectedRecording]) -> None:
    """Print each distinct set of channels with its standard names, and then the events and annotations."""
    recordings_by_name = {recording.name: recording for recording in readable}
    montages = _group_names((frozenset(recording.mapping), recording.name) for recording in readable)
    for names in montages.values():
        example = recordings_by_name[names[0]]
        echo(f"Channels of {format_list(names)}:", "bold")
        used = (label if label == name else f"{label} -> {name}" for label, name in example.mapping if name)
        echo(f"  {', '.join(used)}")
        reasons = example.account.channels_left_out if example.account else {}
        unused = _group_names((reason, channel) for channel, reason in reasons.items())
        if unused:
            listed = "; ".join(f"{', '.join(channels)} ({reason})" for reason, channels in unused.items())
            echo(f"  Not used: {listed}")
    if events := sorted({name for recording in readable for name in recording.events}):
        echo(f"Events: {format_list(events, 20)}")
    if spans := sorted({name for recording in readable for name in recording.spans}):
        echo(f"Spans: {format_list(spans, 20)}")


def _show_totals(inspection: Inspection, readable: list[InspectedRecording]) -> None:
    """Print how much of each group's data is used, and which files are excluded."""
    logs = [recording.account for recording in readable if recording.account and recording.label is not None]
    if logs:
        group_names = _get_group_names(inspection)
        rows = []
        for quantity, totals in tabulate_logs(logs):
            padded = [*totals, *[0] * len(group_names)][: len(group_names)]  # A group may have no recording.
            rows.append([quantity, *(f"{total:.10g}" for total in padded)])
        print_table(["Total", *group_names], rows)
    for reason, names in _group_names((file.reason, file.name) for file in inspection.left_out).items():
        echo(f"Excluded ({reason}): {format_list(names, _MAX_LISTED)}")


def _show_covariates(inspection: Inspection) -> None:
    """Print the columns that could be covariates."""
    if inspection.covariates:
        counted = (f"{name} ({count})" for name, count in inspection.covariates.items())
        echo(f"Covariates, with the number of recordings that have each: {format_list(counted, _MAX_LISTED)}")


def _show_notices_and_problems(inspection: Inspection) -> None:
    """Print the notices about the study and its recordings, and then whatever would stop training."""
    for notice in inspection.notes:
        print_notice(notice)
    recordings_by_notice = _group_names(
        (as_notice(flag), recording.name) for recording in inspection.findings for flag in recording.flags
    )
    for notice, names in recordings_by_notice.items():
        print_notice(notice.replace_fields(text=f"{format_list(names, 6)}: {notice}"))
    errors = [recording.error for recording in inspection.findings if recording.error]
    all_names = [recording.name for recording in inspection.findings]
    for text in [*inspection.problems, *condense_problems(errors, all_names)]:
        echo(f"Problem: {text}", "red")
