"""Candidate confounds: properties of the signals, files and participants table that the audit tests."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from szdl.data.labels.groups import Groups
from szdl.data.readers.channels import canonical_channel
from szdl.data.readers.text import MISSING_TOKENS, parse_number
from szdl.data.survey.examination import ExaminedRecording
from szdl.data.survey.signal_quality import (
    CORE_BAND,
    FREQS,
    SignalQuality,
    find_lowpass_edge,
    get_highest_reliable_frequency,
    measure_core_level,
    measure_spectral_line,
    select_band,
)
from szdl.spectrum import make_bands

# The names under which audit.json stores these two causes.
EXCLUSION_CAUSE = "left out"
INTERPOLATION_CAUSE = "rebuilt"

# ``CORE`` is the range of frequencies in which brain activity dominates.
_CORE_BANDS = make_bands(*CORE_BAND, split=16)
# The measures of signal quality exist for two versions of each recording, in this order.
_AS_RECORDED = 0
_AVERAGE_REFERENCED = 1
# A peak or notch at a mains frequency counts if it has this size, in this share of the subjects.
_MIN_LINE_DB = 2
_MIN_SHARE_WITH_LINE = 0.05
# A numeric column with at most this many distinct values may hold codes.
_MAX_CODES = 6
_DIAGNOSIS_WORDS = {
    "diagnosis", "diagnoses", "diagnosed", "diag", "dx", "icd", "dsm", "group", "grp", "label", "class",
    "target", "status", "case", "patient", "patients", "control", "controls", "healthy", "hc", "ill", "sick",
    "disease", "disorder", "schizophrenia", "sz", "scz", "psychosis",
}  # fmt: skip


@dataclass
class ConfoundCandidate:
    """A possible confound: a value per subject that should not differ between the groups.

    Args:
        cause: What a difference would point to, such as ``"gain"``. Several candidates can have one cause,
            and then give a single finding.
        measure: What the values are, in words that fit into a sentence.
        values: ``(subject,)``. Either floats with NaN for missing values, or text with empty strings.
        unit: The unit of the values.
        min_difference: The smallest difference between the groups that the cause would produce.
        supporting_values: Further values that the cause would shift, ``(subject, value)``. The median of
            their differences must also reach ``min_difference``, in the same direction.
        depends_on_reference: Whether a different EEG reference would change the values too.
        kind: A tag that distinguishes measures with the same cause, such as ``"low"`` and ``"high"`` for
            muscle activity. The rules in ``search.py`` use it to decide which difference explains another.
        is_column: Whether it is a column of the participants table. ``cause`` is then the column's name.
        features: ``(subject, feature)``. If given, these are tested jointly instead of ``values``.
    """

    cause: str
    measure: str
    values: np.ndarray
    unit: str = ""
    min_difference: float = 0
    supporting_values: np.ndarray | None = None
    depends_on_reference: bool = False
    kind: str = ""
    is_column: bool = False
    features: np.ndarray | None = None

    @property
    def is_numeric(self) -> bool:
        """Whether the values are numbers."""
        return self.values.dtype.kind == "f"

    @property
    def has_value(self) -> np.ndarray:
        """Whether each subject has a value, ``(subject,)``."""
        return np.isfinite(self.values) if self.is_numeric else self.values != ""

    def to_categories(self) -> "ConfoundCandidate":
        """Turn numbers into categories: one for each value if there are few, and otherwise the quartiles.

        This detects a group that lies in the middle of the other group's range, or on both sides of it.
        """
        present = self.values[self.has_value]
        upper_edges = np.unique(present)
        if len(upper_edges) > _MAX_CODES:
            upper_edges = np.unique(np.quantile(present, [0.25, 0.5, 0.75, 1], method="lower"))
        bins = np.searchsorted(upper_edges, self.values)
        names = np.full(len(self.values), "", object)
        for index in np.unique(bins[self.has_value]):
            limits = np.unique(np.quantile(self.values[bins == index], [0, 1]))
            span = " to ".join(f"{limit:.7g}" for limit in limits)
            names[bins == index] = f"{span} {self.unit}".strip()
        return replace(self, values=names, unit="", min_difference=0)


class SubjectRecordings:
    """The examined recordings of a cohort, grouped by subject.

    Args:
        examined: The recordings.

    Attributes:
        names: The sorted subject IDs. Every array of the search has this order.
        recordings: The recordings of each subject.
        labels: The label of each subject, 0 or 1.
    """

    def __init__(self, examined: Sequence[ExaminedRecording]) -> None:
        self.examined = examined
        by_subject: dict[str, list[ExaminedRecording]] = {}
        for recording in examined:
            by_subject.setdefault(recording.source.subject, []).append(recording)
        self.names = sorted(by_subject)
        self.recordings = [by_subject[name] for name in self.names]
        self.labels = np.array([recordings[0].source.label for recordings in self.recordings])

    def average(self, get_value: Callable[[ExaminedRecording], Any]) -> np.ndarray:
        """Average a value over each subject's recordings.

        Args:
            get_value: Returns a recording's number or array, or None if it has none.

        Returns:
            The means, ``(subject, ...)``, with NaN where a subject has no value.
        """
        by_subject = [
            [np.asarray(get_value(recording), float) for recording in recordings]
            for recordings in self.recordings
        ]
        shape = max((value.shape for values in by_subject for value in values), key=len)
        if all(len(values) == 1 and values[0].shape == shape for values in by_subject):
            return np.array(by_subject)[:, 0]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Mean of empty slice")
            return np.array(
                [np.nanmean([np.broadcast_to(value, shape) for value in values], 0) for values in by_subject]
            )

    def average_quality(self, get_value: Callable[[SignalQuality], Any]) -> np.ndarray:
        """Like ``average``, for a measure of signal quality. Recordings that have none are skipped."""
        return self.average(lambda recording: recording.traits and get_value(recording.traits))

    def find_most_common(self, get_text: Callable[[ExaminedRecording], str | None]) -> np.ndarray:
        """Find the most frequent text among each subject's recordings.

        Args:
            get_text: Returns a recording's text, or None if it has none.

        Returns:
            The texts, ``(subject,)``, with an empty string where a subject has none.
        """
        most_common = []
        for recordings in self.recordings:
            counts = Counter(filter(None, map(get_text, recordings)))
            most_common.append(str(max(sorted(counts), key=counts.__getitem__, default="")))
        return np.array(most_common, object)


# From the signals


def make_signal_candidates(subjects: SubjectRecordings) -> Iterator[ConfoundCandidate]:
    """Make the possible confounds that are measured in the signals.

    Args:
        subjects: The examined recordings.

    Yields:
        Candidates for the reference, filters, gain, mains hum, drift, muscle activity, offset and rank.
    """
    rates = [recording.stated.sfreq for recording in subjects.examined if recording.traits]
    if not rates:
        return
    max_freq = get_highest_reliable_frequency(min(rates))
    spectral_edges = subjects.average_quality(
        lambda quality: find_lowpass_edge(quality.spectrum[_AS_RECORDED], max_freq)
    )
    yield from _make_reference_candidates(subjects)
    yield from _make_low_pass_candidates(subjects, spectral_edges, max_freq)

    # Muscle activity can only be sought at frequencies that the filters of most recordings have passed.
    low_edge = np.nanquantile(spectral_edges, 0.25)
    max_muscle_freq = max_freq if low_edge >= max_freq else 0.7 * low_edge
    for version in (_AS_RECORDED, _AVERAGE_REFERENCED):
        for candidate in _make_power_candidates(subjects, version, max_muscle_freq):
            yield replace(candidate, depends_on_reference=version == _AS_RECORDED)

    offsets = subjects.average_quality(
        lambda quality: max(quality.offset - measure_core_level(quality.spectrum[_AS_RECORDED]), 10)
    )
    measure = "the channels' constant offset, relative to the EEG,"
    yield ConfoundCandidate("offset", measure, offsets, "dB", min_difference=6, depends_on_reference=True)
    lost_ranks = subjects.average_quality(lambda quality: quality.lost_rank)
    measure = "the number of dimensions that the signal lacks"
    yield ConfoundCandidate("rank", measure, lost_ranks, min_difference=0.5)


def _make_reference_candidates(subjects: SubjectRecordings) -> Iterator[ConfoundCandidate]:
    """Yield the candidates for a difference in the EEG reference.

    They are the reference inferred from the signal, the reference in the header, and the power and topography
    of the common-mode signal.
    """
    inferred = subjects.find_most_common(
        lambda recording: recording.traits.reference if recording.traits else None
    )
    yield ConfoundCandidate("reference", "the reference that the signal shows", inferred, kind="named")
    stated = subjects.find_most_common(lambda recording: recording.stated.reference)
    yield ConfoundCandidate("reference", "the reference that the header states", stated, kind="named")
    common_mode = subjects.average_quality(lambda quality: quality.common)
    measure = "the signal that all channels share"
    yield ConfoundCandidate("reference", measure, common_mode, "dB", min_difference=3, kind="shape")

    channel_sets = [set(map(canonical_channel, recording.stated.channels)) for recording in subjects.examined]
    shared_channels = sorted(set.intersection(*channel_sets))
    if len(shared_channels) <= 2:
        return

    def get_topography(recording: ExaminedRecording) -> np.ndarray | None:
        if not recording.traits:
            return None
        channels = [canonical_channel(name) for name in recording.stated.channels]
        return recording.traits.pattern[[channels.index(name) for name in shared_channels]]

    topographies = subjects.average(get_topography)
    centred = np.nan_to_num(topographies - np.nan_to_num(topographies).mean(0))
    first_component = np.linalg.svd(centred, full_matrices=False)[2][0]
    scores = centred @ first_component / np.sqrt(len(shared_channels))
    measure = "the topography of the signal that all channels share, as its first principal component,"
    yield ConfoundCandidate("reference", measure, scores.round(3), min_difference=0.15, kind="shape")


def _make_low_pass_candidates(
    subjects: SubjectRecordings, spectral_edges: np.ndarray, max_freq: float
) -> Iterator[ConfoundCandidate]:
    """Yield the candidates for a low-pass filter: the spectrum's upper edge, and its first steep fall."""
    measure = f"the end of the spectrum (sought up to {max_freq:.0f} Hz)"
    yield ConfoundCandidate("low-pass", measure, spectral_edges, "Hz", min_difference=2, kind="end")

    # An amplifier's analogue filter lowers the spectrum only to the amplifier's noise, so use a smaller drop.
    knees = subjects.average_quality(
        lambda quality: find_lowpass_edge(quality.spectrum[_AS_RECORDED], max_freq, depth=17)
    )
    ranges = []
    for knee in knees:
        if np.isnan(knee):
            ranges.append("")
        elif knee >= max_freq:
            ranges.append("none")
        else:
            low = knee // 5 * 5
            ranges.append(f"{low:.0f} to {low + 5:.0f} Hz")
    measure = "the first steep fall of the spectrum"
    yield ConfoundCandidate("low-pass", measure, np.array(ranges, object), kind="knee")


def _make_power_candidates(
    subjects: SubjectRecordings, version: int, max_muscle_freq: float
) -> Iterator[ConfoundCandidate]:
    """Yield the candidates for gain, mains hum, drift and muscle activity.

    ``version`` selects the signal as recorded (0) or after average referencing (1).
    """
    spectra = subjects.average_quality(lambda quality: quality.spectrum[version])
    core_power = measure_core_level(spectra)
    band_powers = np.transpose([spectra[:, select_band(*limits)].mean(1) for limits in _CORE_BANDS])
    core_range = f"from {CORE_BAND[0]} to {CORE_BAND[1]} Hz"
    measure = f"the power at all frequencies {core_range}"
    yield ConfoundCandidate("gain", measure, core_power, "dB", 2, supporting_values=band_powers)

    for mains_freq in (50, 60):
        yield from _make_mains_candidates(spectra, mains_freq)

    # A single brain rhythm also changes the core's power, so these must differ relative to most core bands.
    drift = subjects.average_quality(lambda quality: quality.drift[version])
    measure = f"the power below 0.5 Hz, relative to that {core_range},"
    yield ConfoundCandidate(
        "drift", measure, drift - core_power, "dB", 3, supporting_values=drift[:, None] - band_powers
    )

    loudest_spectra = subjects.average_quality(lambda quality: quality.loudest[version])
    for kind, low, high in [("low", 20, min(35, max_muscle_freq)), ("high", 35, min(70, max_muscle_freq))]:
        if len(FREQS[select_band(low, high)]) >= 8:
            muscle = np.median(loudest_spectra[:, select_band(low, high)], 1)
            measure = f"the power from {low} to {high:.0f} Hz, relative to that {core_range},"
            by_band = (muscle + core_power)[:, None] - band_powers
            yield ConfoundCandidate("muscle", measure, muscle, "dB", 3, supporting_values=by_band, kind=kind)


def _make_mains_candidates(spectra: np.ndarray, mains_freq: int) -> Iterator[ConfoundCandidate]:
    """Yield the height of the line at a mains frequency, if the spectra have a peak or a notch there.

    If the spectra have neither, nothing is yielded, because a group difference at that frequency would not be
    due to the mains.
    """
    heights, powers = np.transpose([measure_spectral_line(spectrum, mains_freq) for spectrum in spectra])
    min_subjects = max(2, _MIN_SHARE_WITH_LINE * len(spectra))
    if (heights >= _MIN_LINE_DB).sum() >= min_subjects:
        cause, measure = f"mains at {mains_freq} Hz", f"the peak at {mains_freq} Hz, above its neighbours,"
    elif (heights <= -_MIN_LINE_DB).sum() >= min_subjects:
        cause = f"a notch filter at {mains_freq} Hz"
        measure = f"the power at {mains_freq} Hz, relative to its neighbours,"
    else:
        return
    yield ConfoundCandidate(cause, measure, heights, "dB", _MIN_LINE_DB, supporting_values=powers[:, None])


# From the files


def make_file_candidates(subjects: SubjectRecordings) -> Iterator[ConfoundCandidate]:
    """Make the possible confounds that come from the files' headers and from preprocessing.

    Args:
        subjects: The examined recordings.

    Yields:
        Candidates for the length, sampling rate, date, device, format, stated filters, excluded signal and
        interpolated channels.
    """

    def average_header(field: str) -> np.ndarray:
        return subjects.average(lambda recording: getattr(recording.stated, field))

    seconds = average_header("seconds")
    min_difference = 0.02 * float(np.median(seconds))
    yield ConfoundCandidate("length", "the length of a recording", seconds, "s", min_difference)
    rates = average_header("sfreq").round(1)
    yield ConfoundCandidate("rate", "the sampling rate", rates, "Hz").to_categories()

    dates = ConfoundCandidate("date", "the date in the file", average_header("date"))
    yield dates
    yield replace(dates, values=dates.values.round(3)).to_categories()

    devices = subjects.find_most_common(lambda recording: recording.stated.device)
    yield ConfoundCandidate("device", "the device that the file names", devices)
    formats = subjects.find_most_common(lambda recording: recording.stated.format)
    yield ConfoundCandidate("format", "the file format", formats)

    highpass = average_header("highpass")
    yield ConfoundCandidate("drift", "the high-pass that the header states", highpass, "Hz").to_categories()
    # If a file states no low-pass filter, some libraries report half of the sampling rate.
    lowpass = average_header("lowpass")
    lowpass = np.where(lowpass < 0.49 * rates, lowpass, np.nan)
    yield ConfoundCandidate("low-pass", "the low-pass that the header states", lowpass, "Hz").to_categories()

    omitted_seconds = average_header("omitted")
    omitted_percent = 100 * omitted_seconds / np.maximum(omitted_seconds + seconds, 1e-9)
    measure = "the share of a file that is marked bad or invalid"
    yield ConfoundCandidate(EXCLUSION_CAUSE, measure, omitted_percent, "%", min_difference=1)
    rejected_percent = 100 * subjects.average(lambda recording: recording.rejected)
    measure = "the share of segments that were rejected"
    yield ConfoundCandidate(EXCLUSION_CAUSE, measure, rejected_percent, "%", min_difference=1)

    n_bad = average_header("bad_channels")
    yield ConfoundCandidate(INTERPOLATION_CAUSE, "the number of channels marked as bad", n_bad)
    n_interpolated = subjects.average(lambda recording: recording.rebuilt)
    yield ConfoundCandidate(INTERPOLATION_CAUSE, "the number of interpolated channels", n_interpolated)


# From the label table


@dataclass
class TableColumn:
    """A column of the participants table.

    Args:
        candidate: Its values.
        flaw: Why it cannot be tested: ``constant``, ``empty``, ``one group``, ``identifier`` or
            ``diagnosis``. It is None if the column can be tested.
    """

    candidate: ConfoundCandidate
    flaw: str | None


def read_table_columns(subjects: SubjectRecordings, groups: Groups) -> list[TableColumn]:
    """Read each covariate as a possible confound, and decide whether it can be tested.

    Args:
        subjects: The examined recordings.
        groups: The groups' names, which help to recognise a copy of the diagnosis.

    Returns:
        The columns, except for ``role``, which tells the training cohort from the test cohort.
    """
    names = dict.fromkeys(name for recording in subjects.examined for name in recording.source.covariates)
    candidates = [_read_column(subjects, name) for name in names if name != "role"]
    return [
        TableColumn(candidate, _find_flaw(candidate, subjects.labels, groups)) for candidate in candidates
    ]


def list_encodings(candidate: ConfoundCandidate) -> list[ConfoundCandidate]:
    """List the encodings in which a column is tested as a confound: numeric, categorical or both.

    A few distinct numbers may be codes whose order means nothing, and recording dates come in batches. Such
    columns are also tested as categories.

    Args:
        candidate: A column of the participants table.

    Returns:
        The column as it is, as categories, or both.
    """
    n_distinct = len(set(candidate.values[candidate.has_value]))
    if not candidate.is_numeric or (n_distinct > _MAX_CODES and candidate.cause != "date"):
        return [candidate]
    categorical = replace(candidate, values=candidate.values.round(6)).to_categories()
    return [categorical] if n_distinct == 2 else [candidate, categorical]


def determines_group(candidate: ConfoundCandidate, labels: np.ndarray) -> bool:
    """Tell whether a candidate has only a few distinct values, each of which occurs in a single group.

    Args:
        candidate: The possible confound, with a value for each subject.
        labels: 0 or 1, ``(subject,)``.

    Returns:
        True if the candidate is equivalent to the diagnosis.
    """
    in_controls = set(candidate.values[candidate.has_value & (labels == 0)])
    in_patients = set(candidate.values[candidate.has_value & (labels == 1)])
    max_distinct = max(2, min(_MAX_CODES, candidate.has_value.sum() // 4))
    return in_controls.isdisjoint(in_patients) and len(in_controls | in_patients) <= max_distinct


def _read_column(subjects: SubjectRecordings, name: str) -> ConfoundCandidate:
    """Read one covariate, as numbers if most of its distinct cells are numbers and otherwise as text."""

    def get_cell(recording: ExaminedRecording) -> str:
        return str(recording.source.covariates.get(name, ""))

    cells = {get_cell(recording) for recording in subjects.examined}
    numbers = {cell: parse_number(cell) for cell in cells if cell.casefold() not in MISSING_TOKENS}
    n_numeric = sum(value is not None for value in numbers.values())
    if name != "site" and n_numeric >= 0.8 * len(numbers):
        # A stray remark among the numbers, such as "unknown", becomes a missing value.
        values = subjects.average(lambda recording: numbers.get(get_cell(recording)))
        values = np.where(np.abs(values) < 1e100, values, np.nan)
    else:
        values = subjects.find_most_common(lambda recording: recording.source.covariates.get(name))
    return ConfoundCandidate(name, "it", values, is_column=True)


def _find_flaw(candidate: ConfoundCandidate, labels: np.ndarray, groups: Groups) -> str | None:
    """Return why a column cannot be tested as a confound (see ``TableColumn.flaw``), or None if it can."""
    values = candidate.values[candidate.has_value]
    value_labels = labels[candidate.has_value]
    n_distinct = len(set(values))
    if len(set(value_labels)) == 1 and len(values) >= (labels == value_labels[0]).sum() / 2:
        return "one group"
    if len(values) < len(labels) / 2:
        return "empty"
    if n_distinct == 1:
        return "constant"
    if not candidate.is_numeric and n_distinct > max(2, 0.8 * len(values)):
        return "identifier"
    if determines_group(candidate, labels) and _mentions_diagnosis(candidate, groups):
        return "diagnosis"
    return None


def _mentions_diagnosis(candidate: ConfoundCandidate, groups: Groups) -> bool:
    """Whether the column's name or cells contain a word such as ``diagnosis``, or a group's name.

    A copy of the diagnosis and a real confound, such as a clinic that saw only patients, can have the same
    distribution. Only their wording tells them apart.
    """
    text = " ".join([candidate.cause, *map(str, set(candidate.values))])
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)  # Split camel case, as in "dxCode".
    tokens = set(re.findall(r"[^\W\d_]+", text.casefold()))
    group_names = {name.casefold() for name in [*groups.names, groups.condition] if len(name) > 1}
    return bool(tokens & (_DIAGNOSIS_WORDS | group_names))
