"""Implements ``szdl inspect``, which shows how a file or a study would be read, without training."""

import os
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
from szdl.data.study_file import (
    STUDY_FILE,
    StudySettings,
    drop_overridden_settings,
    find_study_file,
    read_study_file,
    resolve_study_paths,
    select_dataset_settings,
)
from szdl.errors import SzdlError, condense_problems, format_list
from szdl.notices import as_notice
from szdl.shell import format_command

Key = TypeVar("Key", bound=Hashable)

_RECORDING_COLUMNS = [
    "Recording", "Subject", "Class", "EEG channels", "Rate", "Duration", "Amplitude", "Segments", "Excluded",
]  # fmt: skip
_MAX_LISTED = 30
_DESIGN_KEYS_BY_OPTION = {"classes": "groups", "target": "target"}
# The options that are not data.* settings.
_OTHER_OPTIONS = {"command", "path", "study", "write", *_DESIGN_KEYS_BY_OPTION}
# EDF requires a date, so anonymisers write the earliest possible one. Converted files keep it.
_ANONYMISED_DATE = 1985.0


def run_inspect(options: Namespace) -> int:
    """Print what is read from a file or folder.

    The exit code is 1 only if a file cannot be read. Anything else that would stop training is listed as a
    problem.
    """
    path = Path(options.path)
    settings = _collect_settings(options)
    data = settings["data"]
    preprocessing = Preprocessing(**_select_fields(Preprocessing, data))
    is_recording = is_one_recording(path, data.get("encoding"), data.get("subject_column"))
    destination = None if options.write is None else _choose_destination(path, options.write, is_recording)
    if is_recording:
        inspection = inspect_file(path, ReadOptions(**_select_fields(ReadOptions, data)), preprocessing)
    else:
        # A single file does not need the tables' parsers.
        from szdl.data.cohorts.bids import Bids
        from szdl.data.cohorts.folder import Folder

        dataset_class = Bids if data.get("task") or data.get("session") else Folder
        arguments = select_dataset_settings(settings, dataset_class) | {"root": options.path}
        inspection = inspect(dataset_class(**arguments), preprocessing)
    readable = [recording for recording in inspection.findings if not recording.error]
    _show_recordings(inspection, readable)
    _show_channels(readable)
    _show_totals(inspection, readable)
    _show_notices_and_problems(inspection)
    if inspection.dataset and any(recording.subject for recording in readable):
        _show_covariates(inspection)
        show_confounds(inspection.dataset)
    if destination:
        _write_study_file(inspection, settings, destination)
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


def _collect_settings(options: Namespace) -> StudySettings:
    """Combine the study file, if there is one, with the flags, which take precedence."""
    flags = {name: value for name, value in vars(options).items() if value or type(value) is float}
    given = {
        "data": {name: value for name, value in flags.items() if name not in _OTHER_OPTIONS},
        "design": {key: flags[name] for name, key in _DESIGN_KEYS_BY_OPTION.items() if name in flags},
    }
    study_file = find_study_file(options.path, options.study)
    if study_file is None:
        return given
    given_keys = {f"{section}.{key}" for section, values in given.items() for key in values}
    stored = drop_overridden_settings(
        read_study_file(study_file), {*given_keys, "data.root"}, getattr(options, "files", None)
    )
    stored = resolve_study_paths(stored, study_file, options.path)
    echo(f"Using the study file {study_file}.")
    return {section: stored[section] | given[section] for section in given}


def _select_fields(settings_class: type, values: dict[str, Any]) -> dict[str, Any]:
    """Return the values that have the name of a field of a dataclass."""
    return {field.name: values[field.name] for field in fields(settings_class) if field.name in values}


def _choose_destination(root: Path, stated: str, is_recording: bool) -> Path:
    """Return the path of the study file that ``--write`` creates.

    Raises ``SzdlError`` if the file exists already, or if ``root`` is a single recording.
    """
    if is_recording:
        raise SzdlError(f"--write drafts the study file of a folder, but {root} is a single recording.")
    if not stated and root.is_file():
        raise SzdlError(f"{root} is not a folder. Say where to put the study file with --write PATH.")
    destination = Path(stated or root).expanduser()
    if not stated or destination.is_dir() or stated.endswith(("/", "\\")):
        destination /= STUDY_FILE
    if os.path.lexists(destination):
        raise SzdlError(
            f"{destination} exists, and szdl never overwrites a study file. Edit it, remove it, or write "
            "the draft elsewhere with --write PATH."
        )
    return destination


def _write_study_file(inspection: Inspection, settings: StudySettings, destination: Path) -> None:
    """Draft the study file, and print the command that trains with it."""
    from szdl.data.cohorts.draft import draft_study_file

    assert inspection.dataset is not None
    root = Path(inspection.dataset.root)
    is_in_root = destination.resolve() == (root / STUDY_FILE).resolve()
    text = draft_study_file(inspection, settings, None if is_in_root else destination.parent)
    try:
        destination.parent.mkdir(parents=True, exist_ok=True)
        with destination.open("x", encoding="utf-8") as file:  # This mode cannot overwrite.
            file.write(text)
    except OSError as error:
        raise SzdlError(
            f"{destination} cannot be written ({error.strerror}). Put the study file elsewhere with "
            "--write PATH, and train with data.study=PATH."
        ) from error
    command = ["szdl", "train", f"data={inspection.dataset.name}", f"data.root={root}"]
    command += [] if is_in_root else [f"data.study={destination}"]
    echo(f"Wrote {destination}. Check each of its comments, because szdl now takes it as stated.", "bold")
    echo(f"Train with: {format_command(command)}")


def _group_names(pairs: Iterable[tuple[Key, str]]) -> dict[Key, list[str]]:
    """Group ``(key, name)`` pairs by key, so that a fact shared by many recordings is printed once."""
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
