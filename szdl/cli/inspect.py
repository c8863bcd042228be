"""``szdl inspect``."""

from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from szdl.cli.output import say, table, warn
from szdl.data.cohorts.inspection import Finding, Inspection, inspect, inspect_file, is_one_recording
from szdl.data.labels.groups import Groups
from szdl.data.preprocessing import Preprocessing
from szdl.data.preprocessing.account import Account, tally
from szdl.data.readers.base import ReadOptions
from szdl.data.recording import Dataset
from szdl.errors import SzdlError, condense_problems, format_list

Key = TypeVar("Key", bound=Hashable)

_COLUMNS = ["Recording", "Subject", "Class", "EEG channels", "Rate", "Duration", "Amplitude", "Segments"]
_MOST_NAMED = 30
# EDF must state a day, so anonymisers write its earliest, which survives conversion to other formats.
_WITHHELD_DATE = 1985.0


def command(options: Namespace) -> int:
    """Exits with 1 only if a file cannot be read. What would stop training is listed as a problem."""
    path, preprocessing = Path(options.path), Preprocessing(**_flags_of(Preprocessing, options))
    if is_one_recording(path, subject_column=options.subject_column):
        report = inspect_file(path, ReadOptions(**_flags_of(ReadOptions, options)), preprocessing)
    else:
        from szdl.data.cohorts.folder import Folder

        report = inspect(Folder(options.path, **_flags_of(Folder, options)), preprocessing)
    read = [finding for finding in report.findings if not finding.error]
    _show_recordings(report, read)
    _show_channels(read)
    _show_totals(report, read)
    _show_worries(report)
    if report.dataset and any(finding.subject for finding in read):
        _show_covariates(report)
        show_confounds(report.dataset)
    return int(len(read) < len(report.findings) or report.lacks_content)


def show_confounds(dataset: Dataset) -> None:
    """The part of the audit that needs no model."""
    from szdl.evaluation.audit.folder import folder_findings

    try:
        findings = folder_findings(dataset)
    except SzdlError:
        say("The search for confounds needs readable recordings of two groups, with their diagnoses.")
        return
    for finding in findings:
        if finding.worrying or finding.p is None:
            say(f"{finding.topic}: {finding.text}", "yellow" if finding.worrying else None)
    if calm := [
        finding.cause or "" for finding in findings if not finding.worrying and finding.p is not None
    ]:
        say(f"  Also tested, and not worrying: {', '.join(calm)}.")


def _flags_of(kind: type, options: Namespace) -> dict[str, Any]:
    """A flag has the name of the setting that it stands for."""
    given = {item.name: getattr(options, item.name, None) for item in fields(kind)}
    return {name: value for name, value in given.items() if value is not None}


def _grouped(pairs: Iterable[tuple[Key, str]]) -> dict[Key, list[str]]:
    names = defaultdict(list)
    for key, name in pairs:
        names[key].append(name)
    return names


def _headline(report: Inspection) -> str:
    people = {finding.subject: finding.label for finding in report.findings if finding.subject}
    counts, groups = Counter(people.values()), report.groups
    target = report.dataset and report.dataset.target
    if groups.further or (target and len(counts) < 2):
        listed = ", ".join(f"{counts[label]} {name}" for label, name in enumerate(groups.names))
        what = f" ({listed})" if len(counts) > 1 else ""
        return f"{len(people)} subjects{what} in {len(report.findings)} recordings."
    usual = groups.condition == Groups().condition
    controls, patients = ("controls", "patients") if usual else groups.names
    return (
        f"{len(people)} subjects ({counts[0]} {controls}, {counts[1]} {patients}) "
        f"in {len(report.findings)} recordings. Label 0: {groups.controls}; label 1: {groups.patients}."
    )


def _show_recordings(report: Inspection, read: list[Finding]) -> None:
    if any(finding.subject for finding in report.findings):
        say(_headline(report), "bold")
    if read:
        table([*_COLUMNS, "Left out"], (_row(finding, _names(report)) for finding in read))
    for history, names in _grouped((_history(own.account), own.name) for own in read if own.account).items():
        say(f"{format_list(names)}: {history}")


def _names(report: Inspection) -> list[str]:
    """By label. A study of a number may have no groups."""
    dataset, labels = report.dataset, {finding.label for finding in report.findings}
    return (
        ["all"]
        if dataset and dataset.target and not dataset.classes and not any(labels)
        else report.groups.names
    )


def _row(finding: Finding, names: list[str]) -> list[str]:
    account = finding.account or Account(finding.name)
    return [
        finding.name,
        finding.subject or "?",
        "?" if finding.label is None else names[finding.label],
        f"{sum(bool(name) for _, name in finding.mapping)} of {len(finding.mapping)}",
        f"{finding.sfreq:g} Hz",
        f"{finding.seconds:g} s",
        f"{finding.amplitude:.3g} µV",
        f"{account.segments} ({account.seconds_used:.6g} s)",
        ", ".join(f"{seconds:.4g} s {reason}" for reason, seconds in account.seconds_left_out.items()),
    ]


def _history(account: Account) -> str:
    filters = {"high-pass": account.highpass, "low-pass": account.lowpass, "notch": account.notch}
    facts = [
        account.format,
        account.device and f"device {account.device}",
        f"reference {account.reference or 'not stated'}",
        *(f"{name} {hertz:g} Hz" for name, hertz in filters.items() if hertz),
        account.date and _dated(account.date),
    ]
    return ", ".join(str(fact) for fact in facts if fact)


def _dated(years: float) -> str:
    return "date withheld (1 January 1985)" if years == _WITHHELD_DATE else f"dated {int(years)}"


def _show_channels(read: list[Finding]) -> None:
    by_name = {finding.name: finding for finding in read}
    for names in _grouped((frozenset(finding.mapping), finding.name) for finding in read).values():
        first = by_name[names[0]]
        say(f"Channels of {format_list(names)}:", "bold")
        used = (label if label == name else f"{label} -> {name}" for label, name in first.mapping if name)
        say("  " + ", ".join(used))
        reasons = first.account.channels_left_out if first.account else {}
        unused = _grouped((reason, name) for name, reason in reasons.items())
        if unused:
            say("  Not used: " + "; ".join(f"{', '.join(own)} ({reason})" for reason, own in unused.items()))
    if events := sorted({name for finding in read for name in finding.events}):
        say(f"Events: {format_list(events, 20)}")
    if spans := sorted({name for finding in read for name in finding.spans}):
        say(f"Spans: {format_list(spans, 20)}")


def _show_totals(report: Inspection, read: list[Finding]) -> None:
    if accounts := [finding.account for finding in read if finding.account and finding.label is not None]:
        names = _names(report)
        totals = ((what, [*own, *[0] * len(names)][: len(names)]) for what, own in tally(accounts))
        table(["In all", *names], ([what, *(f"{total:.10g}" for total in own)] for what, own in totals))
    for reason, files in _grouped((file.reason, file.name) for file in report.left_out).items():
        say(f"Left out ({reason}): {format_list(files, _MOST_NAMED)}")


def _show_covariates(report: Inspection) -> None:
    counted = (f"{name} ({count})" for name, count in report.covariates.items())
    if report.covariates:
        say(f"Covariates, with the recordings that have each: {format_list(counted, _MOST_NAMED)}")


def _show_worries(report: Inspection) -> None:
    flags = _grouped((flag, finding.name) for finding in report.findings for flag in finding.flags)
    for text in [*report.notes, *(f"{format_list(names, 6)}: {flag}" for flag, names in flags.items())]:
        warn(text)
    errors = [finding.error for finding in report.findings if finding.error]
    for text in [*report.problems, *condense_problems(errors, [finding.name for finding in report.findings])]:
        say(f"Problem: {text}", "red")
