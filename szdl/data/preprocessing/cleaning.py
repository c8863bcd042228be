"""The optional cleaning steps: line noise, bad channels, ICA and the rejection of segments.

The methods are those of MNE, pyprep, Picard, MNE-ICALabel and autoreject, which are imported on first use.
Every recording here has a signal of shape ``(channel, time)``, with ``stretches`` and ``details`` filled in.
"""

import logging
import math
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from szdl.data.preprocessing.channels import (
    create_info_with_montage,
    get_good_rows,
    get_positioned_rows,
    get_stretch_slices,
    mark_as_bad,
)
from szdl.data.preprocessing.filtering import apply_butterworth, resample
from szdl.data.preprocessing.recording_log import RecordingLog
from szdl.data.readers.channels import canonical_channel
from szdl.data.recording import Recording
from szdl.errors import SzdlError, first_line, format_list
from szdl.notices import Notice

if TYPE_CHECKING:
    import mne

    from szdl.data.preprocessing import Preprocessing

_MODULES_BY_SETTING = {
    "find_bad_channels": ["pyprep"],
    "ica": ["picard", "mne_icalabel"],
    "autoreject": ["autoreject"],
}
# Bad channels and ICA components show below 100 Hz, so a faster recording is analysed at this rate.
_MAX_ANALYSIS_SFREQ = 256

# The mains frequency wanders by a few hundredths of a hertz, so its phase is stable for about this long.
_LINE_NOISE_WINDOW_SECONDS = 2
_MIN_MAINS_CYCLES = 5

# pyprep's attributes, and the reasons that the recording log stores. The first that applies is used.
_PREP_FAULTS = {
    "bad_by_flat": "flat",
    "bad_by_dropout": "drops out",
    "bad_by_deviation": "extreme amplitude",
    "bad_by_hf_noise": "noisy",
    "bad_by_correlation": "unlike all others",
}
_PREP_MIN_CHANNELS = 5
_PREP_MIN_SECONDS = 5

ARTEFACTS = ("muscle", "eye", "heart", "line", "channel")
_ICLABEL_CLASSES = ("brain", *ARTEFACTS, "other")  # In the order of ICLabel's output.
_ICA_MIN_COMPONENTS = 4
_ICA_SAMPLES_PER_WEIGHT = 30
_ICA_SUFFICIENT_SAMPLES = 30_000
_ICA_SAMPLES_PER_BLOCK = 2**16

_AUTOREJECT_FOLDS = 5


def require_cleaning_libraries(**settings: bool) -> None:
    """Raise an error with the install command if a chosen step lacks a library.

    Args:
        **settings: Whether each of ``find_bad_channels``, ``ica`` and ``autoreject`` is chosen.
    """
    for setting, is_chosen in settings.items():
        missing = [module for module in _MODULES_BY_SETTING[setting] if is_chosen and not find_spec(module)]
        if missing:
            raise SzdlError(
                f"data.{setting} needs {' and '.join(missing)}, from szdl's cleaning extra. "
                "Install it from szdl's folder with: pip install '.[cleaning]'"
            )


@contextmanager
def _isolate_library(recording_name: str, setting: str) -> Iterator[None]:
    """Silence a library, and turn its failures into errors that name the recording and the setting.

    It runs on one thread, so that the result does not depend on the number of cores.
    """
    import mne
    from threadpoolctl import threadpool_limits

    logging.getLogger("pyprep").setLevel(logging.ERROR)
    try:
        with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            yield
    except SzdlError:
        raise
    except (ValueError, RuntimeError, IndexError, ArithmeticError) as error:
        raise SzdlError(
            f"data.{setting} fails on {recording_name} ({first_line(error)}). "
            "Check the file with szdl inspect."
        ) from error


def _make_analysis_copy(recording: Recording, rows: Sequence[int]) -> tuple[np.ndarray, float]:
    """Return the signal that PREP and ICA analyse, and its sampling rate.

    It holds the channels at the indices ``rows``, with their valid stretches concatenated, in volts,
    band-passed from 1 to 100 Hz.
    """
    if not rows:
        return np.empty((0, 0)), 1.0
    sfreq = float(min(_MAX_ANALYSIS_SFREQ, round(recording.sfreq)))
    lowpass = 100 if sfreq > 200 else None
    parts = []
    for stretch in get_stretch_slices(recording):
        if stretch.stop - stretch.start >= recording.sfreq / 4:
            part = recording.signal[rows, stretch].astype(float)
            part = resample(part - part.mean(1, keepdims=True), recording.sfreq, sfreq)
            parts.append(apply_butterworth(part, sfreq, 1, lowpass, 4))
    return 1e-6 * np.concatenate(parts or [np.empty((len(rows), 0))], axis=1), sfreq


def remove_line_noise(recording: Recording, mains: float, log: RecordingLog) -> Recording:
    """Fit sinusoids at the mains frequency and its harmonics by MNE's multitaper method, and subtract them.

    Args:
        recording: The recording, which is not changed.
        mains: The mains frequency, in Hz.
        log: Receives the reduction in dB, or a notice if the sampling rate is too low.

    Returns:
        The recording without line noise in its good channels.
    """
    import mne

    sfreq = recording.sfreq
    if mains >= sfreq / 2:
        text = f"Line noise at {mains:g} Hz was not removed, because the sampling rate is only {sfreq:g} Hz."
        log.notes.append(Notice("line_noise_skipped", "info", text))
        return recording
    rows, signal = get_good_rows(recording), recording.signal.copy()
    harmonics = np.arange(mains, sfreq / 2, mains)
    power_before, power_after = np.zeros(len(signal)), np.zeros(len(signal))
    with _isolate_library(recording.name, "line_noise"):
        for stretch in get_stretch_slices(recording):
            window = min(round(_LINE_NOISE_WINDOW_SECONDS * sfreq), stretch.stop - stretch.start)
            if window < _MIN_MAINS_CYCLES * sfreq / mains:
                continue
            for row in rows:
                series = signal[row, stretch].astype(float)
                signal[row, stretch] = mne.filter.notch_filter(
                    series, sfreq, harmonics, filter_length=window, notch_widths=0, method="spectrum_fit"
                )
                power_before[row] += _measure_power_near(mains / sfreq, series)
                power_after[row] += _measure_power_near(mains / sfreq, signal[row, stretch])
    has_power = (power_before > 0) & (power_after > 0)
    if has_power.any():
        log.line_noise_db = float(10 * np.median(np.log10(power_before[has_power] / power_after[has_power])))
    return replace(recording, signal=signal)


def _measure_power_near(cycles_per_sample: float, series: np.ndarray) -> float:
    """Sum the power within 4 % of a frequency, which is 2 Hz for mains at 50 Hz."""
    spectrum = np.fft.rfft((series - series.mean()) * np.hanning(len(series)))
    is_near = np.abs(np.fft.rfftfreq(len(series)) / cycles_per_sample - 1) <= 0.04
    return float((np.abs(spectrum[is_near]) ** 2).sum() / len(series))


def mark_bad_channels(recording: Recording, log: RecordingLog) -> Recording:
    """Detect bad channels by the criteria of PREP (Bigdely-Shamlo and colleagues, 2015).

    Args:
        recording: The recording, which is not changed.
        log: The recording log. The reference electrode that it names is not tested. A notice is added if
            detection is impossible, or if bad channels have to be kept.

    Returns:
        A copy in which the bad channels that can be interpolated are marked.
    """
    reference = canonical_channel(
        log.reference or ""
    )  # The reference electrode is flat without being faulty.
    rows = [
        row for row in get_good_rows(recording) if canonical_channel(recording.channels[row]) != reference
    ]
    signal, sfreq = _make_analysis_copy(recording, rows)
    if len(rows) < _PREP_MIN_CHANNELS or signal.shape[1] < _PREP_MIN_SECONDS * sfreq:
        text = (
            f"Bad channel detection was skipped, because it needs at least {_PREP_MIN_CHANNELS} channels and "
            f"{_PREP_MIN_SECONDS} s of signal."
        )
        log.notes.append(Notice("bad_channel_detection_skipped", "info", text))
        return recording
    with _isolate_library(recording.name, "find_bad_channels"):
        faults = {rows[index]: fault for index, fault in _run_prep(signal, sfreq).items()}
    if 2 * len(faults) > len(rows):
        text = f"{len(faults)} of the {len(rows)} channels seem to be bad, which is too many to interpolate."
        log.notes.append(Notice("too_many_bad_channels", "info", text))
        return recording
    positioned = get_positioned_rows(recording.details)
    kept = [recording.channels[row] for row in faults if row not in positioned]
    if kept:
        listed = format_list(kept, 8)
        text = f"These bad channels are kept, because they have no position for interpolation: {listed}."
        log.notes.append(Notice("bad_channels_kept", "info", text))
    return mark_as_bad(recording, {row: fault for row, fault in faults.items() if row in positioned})


def _run_prep(signal: np.ndarray, sfreq: float) -> dict[int, str]:
    """Run pyprep on a ``(channel, time)`` signal in volts. Map each bad channel's index to its fault."""
    import mne
    from pyprep import NoisyChannels

    n_flat = (signal.std(1) < 1e-15).sum()
    if 2 * n_flat > len(signal):
        return dict.fromkeys(range(len(signal)), "flat")
    raw = mne.io.RawArray(signal, mne.create_info(len(signal), sfreq, "eeg"))
    finder = NoisyChannels(raw, do_detrend=False, random_state=0, ransac=False)
    finder.find_bad_by_deviation()
    finder.find_bad_by_hfnoise()
    # PREP allows 1 % of the time, so in a short recording one bad second would disqualify a channel.
    three_seconds = 3 * sfreq / signal.shape[1]
    finder.find_bad_by_correlation(frac_bad=max(0.01, min(0.3, three_seconds)))
    return {
        int(name): fault
        for attribute, fault in reversed(_PREP_FAULTS.items())
        for name in getattr(finder, attribute)
    }


def remove_ica_artefacts(
    recording: Recording, kinds: Sequence[str], threshold: float, log: RecordingLog
) -> Recording:
    """Remove the independent components that ICLabel (Pion-Tonachini and colleagues, 2019) calls artefacts.

    Extended infomax ICA is fitted by Picard on a copy prepared as ICLabel expects, with the average reference
    and a band of 1 to 100 Hz. The components are then subtracted from the unfiltered signal.

    Args:
        recording: The recording, which is not changed.
        kinds: The classes to remove, from ``ARTEFACTS``.
        threshold: The lowest probability at which a component is removed.
        log: Receives the classes of the removed components, and a notice.

    Returns:
        The recording without those components, in its original reference.
    """
    rows = sorted(set(get_good_rows(recording)) & set(get_positioned_rows(recording.details)))
    signal, sfreq = _make_analysis_copy(recording, rows)
    has_enough_data = len(rows) > _ICA_MIN_COMPONENTS and signal.size > 0
    n_components = _choose_n_components(signal) if has_enough_data else 0
    if n_components < _ICA_MIN_COMPONENTS:
        text = (
            f"ICA was skipped, because {len(rows)} good channels with a position and "
            f"{signal.shape[1] / sfreq:.3g} s of signal give fewer than {_ICA_MIN_COMPONENTS} components."
        )
        log.notes.append(Notice("ica_skipped", "info", text))
        return recording

    with _isolate_library(recording.name, "ica"):
        info = create_info_with_montage(recording, rows, sfreq)
        unmixing, probabilities = _fit_and_label_ica(signal, info, n_components)
    labels = [_ICLABEL_CLASSES[index] for index in probabilities.argmax(1)]
    removed = [
        component
        for component, label in enumerate(labels)
        if label in kinds and probabilities[component].max() >= threshold
    ]
    if not removed:
        return recording
    log.components_removed = [labels[component] for component in removed]
    counts = ", ".join(f"{count} {label}" for label, count in Counter(log.components_removed).items())
    text = f"ICA removed {len(removed)} of {n_components} components ({counts})."
    log.notes.append(Notice("ica_components_removed", "info", text))
    # Regressing the channels on the components gives the patterns in the recording's reference.
    patterns = np.linalg.lstsq((unmixing @ signal).T, signal.T)[0].T
    return _subtract_projection(recording, rows, patterns[:, removed] @ unmixing[removed])


def _choose_n_components(signal: np.ndarray) -> int:
    """Choose the number of ICA components: the rank of the average-referenced signal, or fewer.

    Fewer are chosen for a short recording, so that there are at least ``30 * n_components**2`` samples.
    """
    eigenvalues = np.linalg.eigvalsh(np.cov(signal - signal.mean(0)))
    rank = int((eigenvalues > 1e-6 * eigenvalues[-1]).sum())
    return min(rank, math.isqrt(signal.shape[1] // _ICA_SAMPLES_PER_WEIGHT))


def _fit_and_label_ica(
    signal: np.ndarray, info: "mne.Info", n_components: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit ICA, and return the unmixing matrix and ICLabel's class probabilities for each component.

    The matrix has the shape ``(component, channel)``. Its rows sum to zero, so it gives the same sources
    whatever the signal's reference.
    """
    import mne
    from mne_icalabel.iclabel import iclabel_label_components

    raw = mne.io.RawArray(signal.copy(), info).set_eeg_reference("average")
    # A gradient of 1e-3 is well within the sampling error, and surplus samples only cost time.
    fit_params = {"ortho": False, "extended": True, "tol": 1e-3}
    samples_needed = max(_ICA_SUFFICIENT_SAMPLES, _ICA_SAMPLES_PER_WEIGHT * n_components**2)
    ica = mne.preprocessing.ICA(n_components, method="picard", fit_params=fit_params, random_state=0)
    ica.fit(raw, decim=max(1, signal.shape[1] // samples_needed))
    unmixing = ica.unmixing_matrix_ @ ica.pca_components_[:n_components] / ica.pre_whitener_.T
    probabilities = iclabel_label_components(raw, ica, inplace=False)
    return unmixing - unmixing.mean(1, keepdims=True), probabilities


def _subtract_projection(recording: Recording, rows: list[int], projection: np.ndarray) -> Recording:
    """Subtract ``projection @ signal`` from the channels at the indices ``rows``, preserving their means."""
    signal = recording.signal.copy()
    for stretch in get_stretch_slices(recording):
        part = signal[:, stretch]
        mean = part.mean(1, dtype=float, keepdims=True)[rows]
        for start in range(0, part.shape[1], _ICA_SAMPLES_PER_BLOCK):
            block = slice(start, start + _ICA_SAMPLES_PER_BLOCK)
            part[rows, block] -= projection @ (part[rows, block] - mean)
    return replace(recording, signal=signal)


def reject_segments(
    signals: np.ndarray, settings: "Preprocessing", sfreq: float, log: RecordingLog
) -> np.ndarray:
    """Decide which segments to drop for their peak-to-peak range.

    Args:
        signals: Shape ``(segment, channel, time)``, in microvolts.
        settings: Gives ``reject``, ``reject_flat`` and ``autoreject``.
        sfreq: The sampling rate of the segments, in Hz.
        log: Receives the number of rejected segments, and a notice.

    Returns:
        A boolean mask of shape ``(segment,)``, which is True for the segments to keep.
    """
    if not (settings.reject or settings.reject_flat or settings.autoreject):
        return np.ones(len(signals), bool)
    ranges = np.ptp(signals, axis=-1)
    is_large = ranges.max(1) > (settings.reject or np.inf)
    is_flat = ranges.min(1) < (settings.reject_flat or 0)
    if settings.autoreject:
        is_large |= ranges.max(1) > _find_autoreject_threshold(signals[~(is_large | is_flat)], sfreq, log)
    keep = ~(is_large | is_flat)
    if not keep.any():
        raise SzdlError(
            f"Rejection drops every segment of {log.recording}, whose peak-to-peak ranges are "
            f"{ranges.min():.3g} to {ranges.max():.3g} µV. Raise data.reject or lower data.reject_flat."
        )
    log.segments_rejected = int((~keep).sum())
    if log.segments_rejected:
        text = (
            f"Rejection dropped {log.segments_rejected} of {len(keep)} segments "
            f"({is_large.sum()} too large, {is_flat.sum()} flat)."
        )
        log.notes.append(Notice("segments_rejected", "info", text))
    return keep


def _find_autoreject_threshold(signals: np.ndarray, sfreq: float, log: RecordingLog) -> float:
    """Return autoreject's peak-to-peak threshold for one recording, in µV (Jas and colleagues, 2017)."""
    import mne
    from autoreject import get_rejection_threshold

    if len(signals) < _AUTOREJECT_FOLDS:
        text = f"Autoreject was skipped, because it needs at least {_AUTOREJECT_FOLDS} segments."
        log.notes.append(Notice("autoreject_skipped", "info", text))
        return np.inf
    centred = signals - signals.mean(-1, dtype=float, keepdims=True)
    with _isolate_library(log.recording, "autoreject"):
        epochs = mne.EpochsArray(centred, mne.create_info(signals.shape[1], sfreq, "eeg"))
        thresholds = get_rejection_threshold(epochs, random_state=0, cv=_AUTOREJECT_FOLDS, verbose=False)
    # The threshold equals the range of one segment, and rounding must not drop that segment.
    return float(thresholds["eeg"]) * (1 + 1e-6)
