"""What szdl reads in a file or a folder, and what worries it."""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from szdl.data.cohorts.one_table import holds_people
from szdl.data.labels.groups import Groups
from szdl.data.likeness import describe, lookalike_warning, lookalikes_among
from szdl.data.preprocessing import Preprocessing
from szdl.data.preprocessing._cutting import span_names
from szdl.data.preprocessing._rebuilding import beyond_repair
from szdl.data.preprocessing.account import Account
from szdl.data.preprocessing.quality import amplitude, concerns, reference_of, unit_doubt
from szdl.data.readers import is_recording_folder, open_recording, read_recording
from szdl.data.readers.base import Header, ReadOptions
from szdl.data.readers.channels import common_channels, find_channels, front_to_back, site
from szdl.data.recording import LeftOut, Recording, Source
from szdl.data.store._warnings import reference_warnings
from szdl.errors import SzdlError, condense_problems, format_list

if TYPE_CHECKING:
    from szdl.data.cohorts.folder import Folder


@dataclass
class Finding:
    """One recording. ``mapping`` pairs each label in the file with the name that szdl uses, if it uses it.

    ``error`` says why it cannot be read, and ``problem`` why it would give no segment.
    """

    name: str
    subject: str | None = None
    label: int | None = None
    mapping: list[tuple[str, str | None]] = field(default_factory=list)
    sfreq: float = 0
    seconds: float = 0
    amplitude: float = 0
    events: list[str] = field(default_factory=list)
    flags: list[str] = field(default_factory=list)
    error: str | None = None
    spans: list[str] = field(default_factory=list)
    account: Account | None = None
    problem: str | None = None


@dataclass
class Inspection:
    """``dataset`` is the folder as it was taken, which may be as BIDS; None for a single recording."""

    findings: list[Finding]
    problems: list[str]
    notes: list[str]
    groups: Groups = field(default_factory=Groups)
    left_out: list[LeftOut] = field(default_factory=list)
    dataset: "Folder | None" = None
    lacks_content: bool = False
    covariates: dict[str, int] = field(default_factory=dict)


def is_one_recording(path: Path, encoding: str | None = None, subject_column: str | None = None) -> bool:
    if path.is_dir():
        return is_recording_folder(path)
    if holds_people(path, encoding, subject_column):
        return False
    return path.suffix.lower() != ".zip" and (path.is_file() or path.is_symlink())


def inspect_file(path: Path, options: ReadOptions, preprocessing: Preprocessing | None = None) -> Inspection:
    finding = Finding(path.name or path.resolve().name)
    _examine(path, options, preprocessing or Preprocessing(), finding)
    return Inspection([finding], [finding.problem] if finding.problem else [], [])


def inspect(dataset: "Folder", preprocessing: Preprocessing | None = None) -> Inspection:
    """``dataset.root`` may also be a single file. What is found in the files is listed, not raised."""
    from szdl.data.cohorts.bids import Bids
    from szdl.progress import track

    root, preprocessing = Path(dataset.root), preprocessing or Preprocessing()
    if is_one_recording(root, dataset.encoding, dataset.subject_column):
        return inspect_file(root, dataset.options, preprocessing)
    folder = dataset.place()
    if (folder / "dataset_description.json").exists() and not isinstance(dataset, Bids):
        dataset = Bids.like(dataset, task="*")
    paths, roster = dataset.survey()
    report = Inspection(
        [], list(roster.problems), [*roster.notes, *roster.warnings], roster.groups, roster.left_out, dataset
    )
    report.lacks_content = bool(roster.problems) and not all(path.exists() for path in folder.rglob("*"))
    known, unwanted = {own.name: own for own in roster.entries}, {file.name for file in roster.left_out}
    report.covariates = Counter(name for entry in roster.entries for name in entry.covariates)
    report.findings = [
        Finding(name, *((known[name].subject, known[name].label) if name in known else ()))
        for name in paths
        if name not in unwanted
    ]
    openings, witness = {}, _Witness.of(dataset, [Source("", 0, name, [paths[name]]) for name in known])
    in_turn = track(sorted(report.findings, key=lambda finding: finding.subject or ""), "Reading")
    for subject, findings in groupby(in_turn, lambda finding: finding.subject):
        for finding in findings:
            if examined := _examine(paths[finding.name], dataset.options, preprocessing, finding):
                openings[finding.name] = _opening(examined[0])
                witness.see(*examined)
        witness.describe(subject)
    read = [finding for finding in report.findings if not finding.error]
    report.problems += condense_problems(
        [own.problem for own in read if own.problem], [own.name for own in read]
    )
    for first, second in _duplicates(openings):
        report.problems.append(f"{first} and {second} are duplicates: they hold the same recording.")
    accounts = [finding.account for finding in read if finding.account and finding.label is not None]
    report.notes += [*reference_warnings(accounts, preprocessing, roster.groups), *_disagreements(read)]
    if pairs := lookalikes_among(witness.described, len(witness.channels)):
        report.notes.append(lookalike_warning(pairs))
    return report


@dataclass
class _Witness:
    """Describes one subject after another on the cohort's channels, so that no signal need be kept."""

    channels: list[str] = field(default_factory=list)
    sfreq: float = 0
    described: dict[str, list[np.ndarray]] = field(default_factory=dict)
    seen: list[tuple[float, np.ndarray]] = field(default_factory=list)

    @classmethod
    def of(cls, dataset: "Folder", sources: list[Source]) -> "_Witness":
        try:
            montages, rates = zip(*dataset.montages(sources).values(), strict=True) if sources else ((), ())
        except SzdlError:
            return cls()
        return cls(front_to_back(common_channels(list(montages))), min(rates)) if montages else cls()

    def see(self, recording: Recording, signals: np.ndarray | None) -> None:
        sites = list(map(site, recording.channels))
        if (
            signals is None
            or signals.shape[1] != len(sites)
            or not set(map(site, self.channels)) <= set(sites)
        ):
            return
        if not self.seen or (self.seen[0][0], self.seen[0][1].shape[2]) == (
            recording.sfreq,
            signals.shape[2],
        ):
            self.seen.append(
                (recording.sfreq, signals[:, [sites.index(site(name)) for name in self.channels]])
            )

    def describe(self, subject: str | None) -> None:
        if subject and self.seen and self.channels:
            sfreq, signals = self.seen[0][0], np.concatenate([signals for _, signals in self.seen])
            self.described[subject] = describe(
                signals, sfreq, range(len(signals)), range(len(self.channels)), self.sfreq
            )
        self.seen.clear()


def _examine(
    path: Path, options: ReadOptions, preprocessing: Preprocessing, finding: Finding
) -> tuple[Recording, np.ndarray | None] | None:
    """Fills in ``finding``, by the steps that training would take. Gives the recording and its segments."""
    try:
        header = open_recording(path, options)
        channels = _mapped(header, finding)
        recording = read_recording(path, channels, options, name=finding.name, header=header).laid_out()
    except SzdlError as error:
        finding.error = str(error)
        return None
    recording.notes += [*filter(None, [unit_doubt(recording)]), *concerns(recording)]
    try:
        segments = preprocessing(recording)
        signals, account = segments.signals, segments.account or Account(finding.name)
    except SzdlError as error:
        finding.problem, signals, account = str(error), None, Account.opened(recording)
        account.amplitude, account.reference = amplitude(recording), reference_of(recording)
        account.leave_out(account.seconds - sum(account.seconds_left_out.values()), "in no segment")
    finding.account = replace(account, subject=finding.subject, label=finding.label)
    finding.sfreq, finding.seconds, finding.amplitude = recording.sfreq, account.seconds, account.amplitude
    finding.events = sorted(
        {mark.name for mark in recording.marks} | {m.code for m in recording.marks if m.code}
    )
    finding.spans = span_names(recording)
    finding.flags += account.notes
    return recording, signals


def _mapped(header: Header, finding: Finding) -> list[str]:
    """The channels that can be used."""
    labels, wanted, channels = header.labels, header.eeg_channels(finding.name), []
    finding.mapping = [(label, None) for label in labels]
    lost = beyond_repair([channel for channel in header.details if channel.name in wanted])
    for channel in (channel for channel in wanted if channel not in lost):
        try:
            [index] = find_channels(finding.name, labels, [channel])
        except SzdlError as ambiguity:
            finding.flags.append(f"duplicate labels: {ambiguity}")
        else:
            channels.append(channel)
            finding.mapping[index] = labels[index], channel
    return channels


def _disagreements(findings: list[Finding]) -> list[str]:
    """What training would give up, to make one cohort of the recordings."""
    montages = [{site(name): name for _, name in finding.mapping if name} for finding in findings]
    names = {key: name for montage in montages for key, name in montage.items()}
    lost = [name for key, name in names.items() if not all(key in montage for montage in montages)]
    rates, notes = sorted({finding.sfreq for finding in findings}), []
    if lost:
        shared = len(names) - len(lost)
        notes.append(
            f"Not every recording has {format_list(lost, 8)}, so training uses the {shared} in common."
        )
    if len(rates) > 1:
        notes.append(
            f"The rates differ ({format_list((f'{rate:g}' for rate in rates), 6)} Hz); training takes the lowest."
        )
    return notes


def _opening(recording: Recording) -> dict[str, np.ndarray]:
    """The first seconds of each channel at one rate, by which duplicates are found across formats."""
    signal = np.nan_to_num(recording.signal[:, : round(4 * recording.sfreq)], posinf=0, neginf=0)
    signal = np.pad(signal, [(0, 0), (0, round(4 * recording.sfreq) - signal.shape[1])], "edge")
    cut = Preprocessing(sfreq=64, segment_seconds=3)(
        Recording("", signal, recording.sfreq, recording.channels)
    )
    return dict(zip(map(site, recording.channels), cut.signals[0], strict=True))


def _duplicates(openings: dict[str, dict[str, np.ndarray]]) -> list[tuple[str, str]]:
    from szdl.data.store.identity import fingerprints, repeated_recordings

    pairs = []
    for montage in sorted({tuple(sorted(opening)) for opening in openings.values()}):
        names = [name for name, opening in openings.items() if set(montage) <= set(opening)]
        signals = np.array([[openings[name][channel] for channel in montage] for name in names])
        pairs += repeated_recordings(fingerprints(signals), np.array(names, object))
    return sorted(set(pairs))
