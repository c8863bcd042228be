"""Repair faults that would ruin any analysis: channels out of scale, gaps in channels, and DC offsets.

A channel is *out of scale* if its amplitude is over 30 times larger or smaller than the median channel's. A
*gap* is a period in which one channel is NaN, infinite or constant while the others continue.

These steps always run, and leave a recording without such faults unchanged. Every recording here has a
signal of shape ``(channel, time)``, with ``stretches`` and ``details`` filled in.
"""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from szdl.data.preprocessing.channels import can_interpolate, get_good_rows, get_stretch_slices, mark_as_bad
from szdl.data.preprocessing.quality import (
    MAX_SAMPLED_SECONDS,
    TYPICAL_MICROVOLTS,
    is_plausible,
    measure_std_per_second,
)
from szdl.data.preprocessing.recording_log import RecordingLog
from szdl.data.readers.base import parse_voltage_unit
from szdl.data.readers.channels import canonical_channel
from szdl.data.readers.stretches import Cut, apply_cuts, find_true_runs
from szdl.data.recording import Recording
from szdl.errors import format_list
from szdl.notices import Notice

# The opening of the notice with the code ``channel_out_of_scale``.
OUT_OF_SCALE = "These channels are out of scale with the others"
# In the public cohorts, the noisiest channel has 14 times the amplitude of its recording's median channel.
_MAX_AMPLITUDE_RATIO = 30
# A smaller ratio is rounding error, as in a reference electrode that was subtracted from itself.
_ROUNDING_RATIO = 1e-7
_SCREENING_SECONDS = 9
_ELECTRODE_KINDS = ("eeg", "ear")

# An amplifier that clips on an artefact holds a channel constant for up to about a second.
_MIN_CONSTANT_SECONDS = 1.5

# A channel's mean is a DC offset if it exceeds both this many microvolts and this many standard deviations.
_MIN_OFFSET_MICROVOLTS = 500
_MIN_OFFSET_STDS = 3


def find_channels_out_of_scale(recording: Recording) -> dict[int, float]:
    """Find channels whose amplitude is over 30 times above or below the median, as with a wrong unit.

    Args:
        recording: The EEG recording, with its signal in microvolts.

    Returns:
        A mapping from each such channel's index to its amplitude divided by that of the median channel.
    """
    # A lenient test of a few seconds spares most recordings the full test.
    if not _find_extreme_ratios(recording, _SCREENING_SECONDS, _MAX_AMPLITUDE_RATIO / 3):
        return {}
    return _find_extreme_ratios(recording, MAX_SAMPLED_SECONDS, _MAX_AMPLITUDE_RATIO)


def is_scale_ambiguous(recording: Recording) -> bool:
    """Tell whether a recording has fewer than three channels, and one has an implausible amplitude.

    More channels must then be read to tell whether only that channel is wrongly scaled, or the entire file.
    """
    if len(recording.signal) >= 3:
        return False
    amplitudes = _measure_channel_amplitudes(recording, MAX_SAMPLED_SECONDS)
    return not all(map(is_plausible, amplitudes.values()))


def repair_channel_scales(recording: Recording, n_needed: int) -> Recording:
    """Rescale, or mark for interpolation, the channels whose amplitude is far from that of the others.

    A channel is rescaled if its stated unit is the cause. Otherwise it is marked for interpolation. If it
    cannot be interpolated and is among the first ``n_needed`` channels, it is kept and reported in a notice
    with the code ``channel_out_of_scale``.

    Args:
        recording: The recording, which is not changed.
        n_needed: How many of the first channels go into the segments or the reference.

    Returns:
        The repaired recording.
    """
    ratios = find_channels_out_of_scale(recording)
    if not ratios:
        return recording
    recording = _correct_stated_units(recording, ratios)
    ratios = find_channels_out_of_scale(recording)
    if can_interpolate(recording, list(ratios)):
        return mark_as_bad(recording, dict.fromkeys(ratios, "out of scale"))

    recording = mark_as_bad(recording, {row: "out of scale" for row in ratios if row >= n_needed})
    kept = [
        f"{recording.channels[row]} ({ratio:.3g} times the median amplitude)"
        for row, ratio in ratios.items()
        if row < n_needed
    ]
    if not kept:
        return recording
    text = f"{OUT_OF_SCALE}, and are kept because they cannot be interpolated: {format_list(kept, 8)}."
    return replace(recording, notes=[*recording.notes, Notice("channel_out_of_scale", "warning", text)])


def _measure_channel_amplitudes(recording: Recording, max_seconds: int) -> dict[int, float]:
    """Map each good electrode's index to its median standard deviation over one-second windows.

    Windows that are flat or not finite are ignored.
    """
    stds = measure_std_per_second(recording, max_seconds)
    is_valid = np.isfinite(stds) & (stds > 0)
    valid_first = np.sort(np.where(is_valid, stds, np.inf), axis=1)
    counts = is_valid.sum(1).tolist()
    return {
        row: float(sorted_stds[n_valid // 2])
        for row, sorted_stds, n_valid in zip(get_good_rows(recording), valid_first, counts, strict=True)
        if n_valid and recording.details[row].kind in _ELECTRODE_KINDS
    }


def _find_extreme_ratios(recording: Recording, max_seconds: int, max_ratio: float) -> dict[int, float]:
    """Find the channels whose amplitude is over ``max_ratio`` times above or below the median channel's.

    The result maps each such channel's index to its amplitude divided by that median.
    """
    amplitudes = _measure_channel_amplitudes(recording, max_seconds)
    ordered = sorted(amplitudes.values()) or [TYPICAL_MICROVOLTS]
    # An even number of channels has two middle values. Take the one that is more typical of EEG.
    middle = ordered[(len(ordered) - 1) // 2], ordered[len(ordered) // 2]
    median = min(middle, key=lambda amplitude: abs(math.log(amplitude / TYPICAL_MICROVOLTS)))
    references = {canonical_channel(channel.reference or "") for channel in recording.details}

    def may_be_reference(row: int) -> bool:
        return (
            recording.details[row].kind == "ear" or canonical_channel(recording.channels[row]) in references
        )

    ratios = {}
    for row, amplitude in amplitudes.items():
        is_large = amplitude > max_ratio * median
        is_small = _ROUNDING_RATIO < amplitude / median < 1 / max_ratio
        if is_large or (is_small and not may_be_reference(row)):
            ratios[row] = amplitude / median
    return ratios


def _correct_stated_units(recording: Recording, ratios: dict[int, float]) -> Recording:
    """Rescale the channels whose extreme amplitude is explained by a wrong unit in the file's header.

    Such a channel's amplitude is normal when it is read in the unit that most other channels have.
    """
    units = Counter(recording.details[row].unit for row in get_good_rows(recording) if row not in ratios)
    common_unit = units.most_common(1)[0][0]
    factors = {}
    for row, ratio in ratios.items():
        factor = (parse_voltage_unit(common_unit) or 1) / (
            parse_voltage_unit(recording.details[row].unit) or 1
        )
        if 0.1 < factor * ratio < 10:
            factors[row] = factor
    if not factors:
        return recording

    signal, details = recording.signal.copy(), list(recording.details)
    listed = format_list((f"{recording.channels[row]} ('{details[row].unit}')" for row in factors), 8)
    for row, factor in factors.items():
        signal[row] *= factor
        details[row] = replace(details[row], unit=common_unit)
    text = (
        f"These channels were rescaled to the unit of the others, {common_unit}, because the unit that the "
        f"file states puts them out of scale: {listed}."
    )
    notes = [*recording.notes, Notice("channel_unit_corrected", "info", text)]
    return replace(recording, signal=signal, details=details, notes=notes)


def find_gaps(recording: Recording, n_needed: int) -> dict[int, list[Cut]]:
    """Find the times at which single channels are not finite or are constant, while the others continue.

    Args:
        recording: The EEG recording, with its signal in microvolts.
        n_needed: How many of the first channels to search. Bad channels are skipped.

    Returns:
        A mapping from a channel's index to the sample ranges of its gaps. Channels without gaps are omitted.
    """
    min_samples = max(8, round(_MIN_CONSTANT_SECONDS * recording.sfreq))
    signal = recording.signal[:n_needed]
    with np.errstate(all="ignore"):
        is_finite = np.isfinite(signal.sum(1))
    # A quick screen: a constant run of that length covers four successive points of this coarse grid.
    grid = signal[:, :: min_samples // 4]
    repeats = grid[:, 1:] == grid[:, :-1]
    may_be_constant = (repeats[:, 2:] & repeats[:, 1:-1] & repeats[:, :-2]).any(1)

    gaps_by_row = {}
    for row in get_good_rows(recording):
        if row >= n_needed:
            break
        gaps = []
        if not is_finite[row]:
            gaps += _find_non_finite_runs(recording, row)
        if may_be_constant[row] and not recording.history.keep_constant:
            gaps += _find_constant_runs(recording, row, min_samples)
        if gaps:
            gaps_by_row[row] = gaps
    return gaps_by_row


def _find_non_finite_runs(recording: Recording, row: int) -> list[Cut]:
    """Find the runs of NaN or infinite values in one channel."""
    return [
        Cut(stretch.start + start, stretch.start + stop, "not a number", recording.channels[row])
        for stretch in get_stretch_slices(recording)
        for start, stop in find_true_runs(~np.isfinite(recording.signal[row, stretch]))
    ]


def _find_constant_runs(recording: Recording, row: int, min_samples: int) -> list[Cut]:
    """Find the long runs of one value in one channel."""
    if recording.details[row].kind not in _ELECTRODE_KINDS:
        return []
    series = recording.signal[row]
    repeats_by_stretch = [
        (stretch.start, series[stretch][1:] == series[stretch][:-1])
        for stretch in get_stretch_slices(recording)
    ]
    if all(repeats.all() for _, repeats in repeats_by_stretch):
        return []  # A channel that never varies may be the reference. It is reported as flat instead.
    return [
        Cut(offset + start, offset + stop + 1, "constant", recording.channels[row])
        for offset, repeats in repeats_by_stretch
        for start, stop in find_true_runs(repeats)
        if stop + 1 - start >= min_samples and np.isfinite(series[offset + start])
    ]


def remove_gaps(
    recording: Recording, n_needed: int, segment_seconds: float | None, min_kept_fraction: float
) -> Recording:
    """Exclude the periods in which a channel is NaN or constant, or mark that channel for interpolation.

    Args:
        recording: The recording, which is not changed.
        n_needed: How many of the first channels go into the segments or the reference.
        segment_seconds: The length of a segment, used to count how many segments the gaps would cost.
        min_kept_fraction: The fraction of the segments that should remain. If excluding all gaps would
            leave fewer, as few channels as possible are marked for interpolation so that enough remain.

    Returns:
        The recording with its stretches split at the gaps, or unchanged if that would leave no segment.
    """
    gaps = find_gaps(recording, n_needed)
    if not gaps:
        return recording
    length = max(1, round((segment_seconds or 0) * recording.sfreq))

    def join_gaps(rows: list[int]) -> list[Cut]:
        return [gap for row in rows for gap in gaps[row]]

    def count_segments(rows: list[int]) -> int:
        return _count_segments_between(recording, join_gaps(rows), length)

    min_segments = min_kept_fraction * count_segments([])
    worst_first = sorted(gaps, key=lambda row: count_segments([row]))
    to_interpolate: list[int] = []
    for n_worst in range(len(worst_first) + 1):
        if n_worst and not can_interpolate(recording, worst_first[:n_worst]):
            continue
        if count_segments(worst_first[n_worst:]) >= min_segments:
            to_interpolate = worst_first[:n_worst]
            break

    to_cut = worst_first[len(to_interpolate) :]
    if not count_segments(to_cut):
        return recording  # A constant channel is then reported as flat, and one with NaN raises an error.
    stretches, omissions = apply_cuts(recording.stretches or [], join_gaps(to_cut), recording.sfreq)
    omissions = sorted([*recording.history.omissions, *omissions], key=lambda omission: omission.onset)
    return replace(
        mark_as_bad(recording, {row: gaps[row][0].reason for row in to_interpolate}),
        stretches=stretches,
        history=replace(recording.history, omissions=omissions),
    )


def _count_segments_between(recording: Recording, gaps: list[Cut], length: int) -> int:
    """Count the trials, or else the segments of ``length`` samples, that contain none of the gaps."""
    is_valid = np.ones(recording.signal.shape[1], bool)
    for gap in gaps:
        is_valid[gap.start : gap.stop] = False
    stretches = get_stretch_slices(recording)
    if recording.epoched:
        return sum(bool(is_valid[trial].all()) for trial in stretches)
    return sum(
        (stop - start) // length for stretch in stretches for start, stop in find_true_runs(is_valid[stretch])
    )


def remove_offsets(recording: Recording, log: RecordingLog) -> Recording:
    """Subtract the electrode offsets that a DC amplifier records.

    If any good channel has an offset, each good channel's mean over the recording is subtracted from it.
    Offsets can jump after a pause. If the means of one continuous stretch are far from the overall means,
    that stretch's own means are subtracted instead.

    Args:
        recording: The recording, which is not changed.
        log: Holds the recording's amplitude, and receives the largest offset and a notice.

    Returns:
        The recording without offsets, or unchanged if no channel has one.
    """
    rows, stretches = get_good_rows(recording), get_stretch_slices(recording)
    lengths = [stretch.stop - stretch.start for stretch in stretches]
    with np.errstate(invalid="ignore"):
        means = np.array([recording.signal[:, stretch].mean(1, dtype=float)[rows] for stretch in stretches])
    overall_means = np.array(lengths) @ means
    overall_means /= sum(lengths)
    if not any(_is_offset(mean, recording, row) for mean, row in zip(overall_means, rows, strict=True)):
        return recording

    max_shift = max(_MIN_OFFSET_MICROVOLTS, _MIN_OFFSET_STDS * log.amplitude)
    signal = recording.signal.copy()
    for stretch, local_means in zip(stretches, means, strict=True):
        has_shifted = np.abs(local_means - overall_means).max() > max_shift
        for row, offset in zip(rows, local_means if has_shifted else overall_means, strict=True):
            signal[row, stretch] = signal[row, stretch].astype(float) - offset
    log.offset = float(np.abs(means).max())
    text = f"The channels had DC offsets of up to {log.offset / 1000:.3g} mV, which were removed."
    log.notes.append(Notice("offsets_removed", "info", text))
    return replace(recording, signal=signal)


def _is_offset(mean: float, recording: Recording, row: int) -> bool:
    """Return whether a channel's mean is large, both in microvolts and relative to its variation."""
    if abs(mean) <= _MIN_OFFSET_MICROVOLTS:
        return False
    series = np.concatenate([recording.signal[row, stretch] for stretch in get_stretch_slices(recording)])
    return bool(abs(mean) > _MIN_OFFSET_STDS * series.std(dtype=float))
