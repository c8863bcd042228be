"""Describe how a file or a folder would be read, and what is wrong with it, for ``szdl inspect``."""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from szdl.data.cohorts.one_table import holds_several_subjects
from szdl.data.labels.groups import Groups
from szdl.data.likeness import compute_identity_features, find_lookalikes_in_features, make_lookalike_notice
from szdl.data.plausibility.signals import check_recordings
from szdl.data.preprocessing import Preprocessing
from szdl.data.preprocessing.channels import find_unrepairable_channels
from szdl.data.preprocessing.quality import (
    check_amplitude,
    check_channels,
    infer_reference,
    measure_amplitude,
)
from szdl.data.preprocessing.recording_log import RecordingLog
from szdl.data.preprocessing.segmentation import list_span_names
from szdl.data.readers import is_recording_folder, open_recording, read_recording
from szdl.data.readers.base import Header, ReadOptions
from szdl.data.readers.channels import (
    canonical_channel,
    find_channels,
    find_common_channels,
    sort_front_to_back,
)
from szdl.data.recording import ExcludedFile, Recording, Source
from szdl.data.store.cohort_checks import check_references
from szdl.data.store.identity import compute_fingerprints, find_repeated_recordings
from szdl.errors import SzdlError, condense_problems, format_list
from szdl.notices import Notice

if TYPE_CHECKING:
    from szdl.data.cohorts.folder import Folder

# The first seconds of a recording, by canonical channel name.
_Excerpt = dict[str, np.ndarray]


@dataclass
class InspectedRecording:
    """What was found in one recording.

    Attributes:
        name: The recording's path within the folder.
        subject: Its subject, or None if that could not be decided.
        label: The index of its class, or None if that could not be decided.
        mapping: Each channel's label in the file, with szdl's name for it, or None if it is not used.
        sfreq: The sampling rate in hertz.
        seconds: The duration.
        amplitude: The typical amplitude in microvolts.
        events: The names and codes of its annotations.
        flags: Notices about the recording, which do not name it.
        error: Why the file cannot be read, if it cannot.
        spans: The names of the annotations that have a duration.
        account: The recording log: what preprocessing would keep and exclude.
        problem: Why the recording would give no segment, if it would not.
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
    account: RecordingLog | None = None
    problem: str | None = None


@dataclass
class Inspection:
    """What was found in a file or a folder.

    Attributes:
        findings: One entry for each recording that is not excluded.
        problems: What would stop training.
        notes: Notices about the cohort as a whole.
        groups: The names of the classes.
        left_out: The files that are not used, with the reasons.
        dataset: The dataset as it was read, a ``Bids`` for a BIDS folder. None for a single recording.
        lacks_content: Whether there are problems and also dangling links, as in a DataLad clone.
        covariates: For each covariate, the number of recordings that have a value.
    """

    findings: list[InspectedRecording]
    problems: list[str]
    notes: list[str]
    groups: Groups = field(default_factory=Groups)
    left_out: list[ExcludedFile] = field(default_factory=list)
    dataset: "Folder | None" = None
    lacks_content: bool = False
    covariates: dict[str, int] = field(default_factory=dict)


def is_one_recording(path: Path, encoding: str | None = None, subject_column: str | None = None) -> bool:
    """Check whether a path is a single recording rather than a cohort.

    Args:
        path: A file or a folder.
        encoding: The encoding of a text file, or None to detect it.
        subject_column: The column of subjects in a table of samples, or None to infer it.

    Returns:
        False for a folder of recordings, a zip file, a table of several subjects and a path that is absent.
    """
    if path.is_dir():
        return is_recording_folder(path)
    if holds_several_subjects(path, encoding, subject_column):
        return False
    return path.suffix.lower() != ".zip" and (path.is_file() or path.is_symlink())


def inspect_file(path: Path, options: ReadOptions, preprocessing: Preprocessing | None = None) -> Inspection:
    """Read and preprocess one recording as training would.

    Args:
        path: The recording.
        options: The settings for opening it.
        preprocessing: The preprocessing to try, if not the default.

    Returns:
        An inspection with one finding. Errors are listed in it rather than raised.
    """
    finding = InspectedRecording(path.name or path.resolve().name)
    _examine_recording(path, options, preprocessing or Preprocessing(), finding)
    return Inspection([finding], [finding.problem] if finding.problem else [], [])


def inspect(dataset: "Folder", preprocessing: Preprocessing | None = None) -> Inspection:
    """Read and preprocess every recording of a folder as training would, and compare them.

    Args:
        dataset: The folder with its settings. Its ``root`` may also be a single recording.
        preprocessing: The preprocessing to try, if not the default.

    Returns:
        The inspection. Problems with the files and tables are listed in it rather than raised.
    """
    # Imported here, so that inspecting a single file does not wait for them.
    from szdl.data.cohorts.bids import Bids
    from szdl.data.plausibility.tables import check_manifest_values
    from szdl.progress import track

    root = Path(dataset.root)
    preprocessing = preprocessing or Preprocessing()
    if is_one_recording(root, dataset.encoding, dataset.subject_column):
        return inspect_file(root, dataset.options, preprocessing)
    folder = dataset.resolve_root()
    if (folder / "dataset_description.json").exists() and not isinstance(dataset, Bids):
        dataset = Bids.from_folder(dataset, task="*")
    paths, manifest = dataset.survey()
    excluded = {file.name for file in manifest.left_out}
    findings = {name: InspectedRecording(name) for name in paths if name not in excluded}
    for entry in manifest.entries:
        if entry.name in findings:
            findings[entry.name].subject = entry.subject
            findings[entry.name].label = entry.label
    inspection = Inspection(
        findings=list(findings.values()),
        problems=list(manifest.problems),
        notes=[*manifest.notes, *manifest.warnings],
        groups=manifest.groups,
        left_out=manifest.left_out,
        dataset=dataset,
        lacks_content=bool(manifest.problems) and not all(path.exists() for path in folder.rglob("*")),
        covariates=Counter(name for entry in manifest.entries for name in entry.covariates),
    )

    excerpts = {}
    sources = [Source("", 0, entry.name, [paths[entry.name]]) for entry in manifest.entries]
    profiler = _SubjectProfiler.for_sources(dataset, sources)
    by_subject = track(sorted(inspection.findings, key=lambda finding: finding.subject or ""), "Reading")
    for subject, subject_findings in groupby(by_subject, lambda finding: finding.subject):
        for finding in subject_findings:
            if examined := _examine_recording(paths[finding.name], dataset.options, preprocessing, finding):
                recording, segments = examined
                excerpts[finding.name] = _take_excerpt(recording)
                profiler.add_recording(recording, segments)
        profiler.finish_subject(subject)

    readable = [finding for finding in inspection.findings if not finding.error]
    inspection.problems += condense_problems(
        [finding.problem for finding in readable if finding.problem], [finding.name for finding in readable]
    )
    for first, second in _find_duplicates(excerpts):
        inspection.problems.append(_describe_duplicates(findings[first], findings[second]))
    logs = [finding.account for finding in readable if finding.account and finding.label is not None]
    inspection.notes += check_references(logs, preprocessing, manifest.groups)
    inspection.notes += [*check_recordings(logs), *check_manifest_values(manifest.entries, dataset.target)]
    inspection.notes += _describe_differences(readable)
    if pairs := find_lookalikes_in_features(profiler.profiles, len(profiler.channels)):
        inspection.notes.append(make_lookalike_notice(pairs))
    return inspection


@dataclass
class _SubjectProfiler:
    """Computes identity features one subject at a time, to find subjects who seem to be the same person.

    Attributes:
        channels: The channels that all recordings have.
        sfreq: The lowest sampling rate among the recordings, in hertz.
        profiles: The result of ``compute_identity_features`` for each finished subject.
        pending: The rate and the segments of each recording of the current subject. No others are kept.
    """

    channels: list[str] = field(default_factory=list)
    sfreq: float = 0
    profiles: dict[str, list[np.ndarray]] = field(default_factory=dict)
    pending: list[tuple[float, np.ndarray]] = field(default_factory=list)

    @classmethod
    def for_sources(cls, dataset: "Folder", sources: list[Source]) -> "_SubjectProfiler":
        """Create a profiler for the sources' shared channels. If none can be opened, it does nothing."""
        try:
            montages = list(dataset.read_montages(sources).values())
        except SzdlError:
            return cls()
        if not montages:
            return cls()
        shared = find_common_channels([channels for channels, _ in montages])
        return cls(sort_front_to_back(shared), min(rate for _, rate in montages))

    def add_recording(self, recording: Recording, segments: np.ndarray | None) -> None:
        """Hold a recording's ``(segment, channel, time)`` array until ``finish_subject`` is called.

        It is skipped if it lacks a shared channel, or if its sampling rate or segment length differs from
        that of the subject's first recording.
        """
        available = list(map(canonical_channel, recording.channels))
        wanted = list(map(canonical_channel, self.channels))
        if segments is None or segments.shape[1] != len(available) or not set(wanted) <= set(available):
            return
        if self.pending:
            first_sfreq, first_segments = self.pending[0]
            if recording.sfreq != first_sfreq or segments.shape[2] != first_segments.shape[2]:
                return
        self.pending.append((recording.sfreq, segments[:, [available.index(name) for name in wanted]]))

    def finish_subject(self, subject: str | None) -> None:
        """Compute the features that recognise this person from their recordings, and free the signals."""
        if subject and self.pending and self.channels:
            sfreq = self.pending[0][0]
            segments = np.concatenate([segments for _, segments in self.pending])
            self.profiles[subject] = compute_identity_features(
                segments, sfreq, range(len(segments)), range(len(self.channels)), self.sfreq
            )
        self.pending.clear()


def _examine_recording(
    path: Path, options: ReadOptions, preprocessing: Preprocessing, finding: InspectedRecording
) -> tuple[Recording, np.ndarray | None] | None:
    """Read and preprocess one recording, and store what is found in ``finding``.

    Return the recording and its segments, which are None if preprocessing fails. Return None alone if the
    file cannot be read.
    """
    try:
        header = open_recording(path, options)
        channels = _map_channels(header, finding)
        recording = read_recording(
            path, channels, options, name=finding.name, header=header
        ).normalize_layout()
    except SzdlError as error:
        finding.error = str(error)
        return None
    recording.notes += [*filter(None, [check_amplitude(recording)]), *check_channels(recording)]
    try:
        segments = preprocessing(recording)
        signals = segments.signals
        account = segments.account or RecordingLog(finding.name)
    except SzdlError as error:
        finding.problem = str(error)
        signals = None
        account = RecordingLog.from_recording(recording)
        account.amplitude = measure_amplitude(recording)
        account.reference = infer_reference(recording)
        account.exclude_seconds(account.seconds - sum(account.seconds_left_out.values()), "in no segment")
    finding.account = replace(account, subject=finding.subject, label=finding.label)
    finding.sfreq = recording.sfreq
    finding.seconds = account.seconds
    finding.amplitude = account.amplitude
    names = {annotation.name for annotation in recording.marks}
    codes = {annotation.code for annotation in recording.marks if annotation.code}
    finding.events = sorted(names | codes)
    finding.spans = list_span_names(recording)
    finding.flags += account.notes
    return recording, signals


def _map_channels(header: Header, finding: InspectedRecording) -> list[str]:
    """Fill in ``finding.mapping``, and return the channels that can be used."""
    labels = header.labels
    eeg_channels = header.list_eeg_channels(finding.name)
    finding.mapping = [(label, None) for label in labels]
    unusable = find_unrepairable_channels(
        [channel for channel in header.details if channel.name in eeg_channels]
    )
    channels = []
    for channel in eeg_channels:
        if channel in unusable:
            continue
        try:
            [index] = find_channels(finding.name, labels, [channel])
        except SzdlError as error:
            finding.flags.append(
                Notice("duplicate_channels", "warning", f"There are duplicate labels: {error}")
            )
        else:
            channels.append(channel)
            finding.mapping[index] = labels[index], channel
    return channels


def _describe_differences(findings: list[InspectedRecording]) -> list[Notice]:
    """Report that training will drop channels or resample, if the recordings differ in channels or rate."""
    montages = [
        {canonical_channel(name): name for _, name in finding.mapping if name} for finding in findings
    ]
    all_channels = {key: name for montage in montages for key, name in montage.items()}
    dropped = [name for key, name in all_channels.items() if not all(key in montage for montage in montages)]
    rates = sorted({finding.sfreq for finding in findings})
    notices = []
    if dropped:
        text = (
            f"Not every recording has {format_list(dropped, 8)}, so training uses the "
            f"{len(all_channels) - len(dropped)} channels in common."
        )
        notices.append(Notice("channels_not_shared", "assumption", text))
    if len(rates) > 1:
        listed = format_list((f"{rate:g}" for rate in rates), 6)
        text = f"The sampling rates differ ({listed} Hz), so training resamples to the lowest."
        notices.append(Notice("rates_differ", "assumption", text))
    return notices


def _take_excerpt(recording: Recording) -> _Excerpt:
    """Resample the first 3 s of each channel to 64 Hz, so that duplicates can be found across formats."""
    n_samples = round(4 * recording.sfreq)
    signal = np.nan_to_num(recording.signal[:, :n_samples], posinf=0, neginf=0)
    signal = np.pad(signal, [(0, 0), (0, n_samples - signal.shape[1])], "edge")
    preprocessing = Preprocessing(sfreq=64, segment_seconds=3)
    segments = preprocessing(Recording("", signal, recording.sfreq, recording.channels))
    return dict(zip(map(canonical_channel, recording.channels), segments.signals[0], strict=True))


def _find_duplicates(excerpts: dict[str, _Excerpt]) -> list[tuple[str, str]]:
    """Find the pairs of recordings whose first seconds are the same signal.

    Two recordings are compared on each channel set that some recording has and that both contain.
    """
    pairs = []
    for montage in sorted({tuple(sorted(excerpt)) for excerpt in excerpts.values()}):
        names = [name for name, excerpt in excerpts.items() if set(montage) <= set(excerpt)]
        signals = np.array([[excerpts[name][channel] for channel in montage] for name in names])
        pairs += find_repeated_recordings(compute_fingerprints(signals), np.array(names, object))
    return sorted(set(pairs))


def _describe_duplicates(first: InspectedRecording, second: InspectedRecording) -> Notice:
    return Notice(
        "duplicate_signal",
        "warning",
        f"{first.name} and {second.name} are duplicates: they hold the same recording.",
        subjects=dict.fromkeys(finding.subject for finding in (first, second) if finding.subject),
        recordings=[first.name, second.name],
    )
