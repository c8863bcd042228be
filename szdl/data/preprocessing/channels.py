"""Track which channels of a recording are good, and interpolate the bad ones with spherical splines.

Channels are identified by their row in the signal. Every recording here has a signal of shape
``(channel, time)``, with ``stretches`` and ``details`` filled in.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from szdl.data.preprocessing.recording_log import RecordingLog
from szdl.data.readers.channels import canonical_channel, load_electrode_positions
from szdl.data.recording import Channel, Recording
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice

if TYPE_CHECKING:
    import mne

# ``Channel.bad`` names who marked the channel. If szdl detected the fault, it is this prefix and the fault.
_DETECTED_PREFIX = "found: "
_MIN_GOOD_CHANNELS = 3
_MIN_CHANNELS_TO_FIT_SPHERE = 32
# The centre of the sphere that fits the 10-05 positions, in metres in the head frame.
_STANDARD_SPHERE_CENTRE = (0.0, 0.015, 0.045)


def get_stretch_slices(recording: Recording) -> list[slice]:
    """Return the samples of each stretch, which is a piece of unbroken, valid signal."""
    return [slice(stretch.start, stretch.stop) for stretch in recording.stretches or []]


def get_good_rows(recording: Recording) -> list[int]:
    """Return the indices of the channels that are not marked as bad."""
    return [row for row, channel in enumerate(recording.details) if not channel.bad]


def mark_as_bad(recording: Recording, faults: Mapping[int, str]) -> Recording:
    """Mark channels in which szdl has detected a fault.

    Args:
        recording: The recording, which is not changed.
        faults: A mapping from a channel's index to its fault, such as ``flat``.

    Returns:
        A copy in which those channels are bad.
    """
    details = [
        replace(channel, bad=_DETECTED_PREFIX + faults[row]) if row in faults else channel
        for row, channel in enumerate(recording.details)
    ]
    return replace(recording, details=details)


def append_other_channels(
    recording: Recording, read: Callable[[Sequence[str] | None], Recording]
) -> Recording:
    """Append a file's unselected EEG channels, which help to detect and interpolate bad selected ones.

    Args:
        recording: The chosen channels of a file.
        read: Reads all EEG channels of that file if given None.

    Returns:
        The recording with the other channels after the chosen ones, or unchanged if they cannot be read.
    """
    try:
        full = read(None).normalize_layout()
    except SzdlError:  # A fault in a channel that was not chosen must not stop preprocessing.
        return recording
    chosen = set(map(canonical_channel, recording.channels))
    other_rows = [row for row, name in enumerate(full.channels) if canonical_channel(name) not in chosen]
    if not other_rows or full.signal.shape[1] != recording.signal.shape[1]:
        return recording
    if not get_good_rows(recording):
        # When a dead channel is read alone, the reader mistakes its signal for padding.
        history = replace(recording.history, omissions=full.history.omissions)
        recording = replace(recording, stretches=full.stretches, history=history)
    return replace(
        recording,
        signal=np.concatenate([recording.signal, full.signal[other_rows]]),
        channels=recording.channels + [full.channels[row] for row in other_rows],
        details=recording.details + [full.details[row] for row in other_rows],
    )


def require_finite(recording: Recording, n_required: int) -> Recording:
    """Check the good channels for NaN and infinite values.

    Args:
        recording: The EEG recording, with its signal in microvolts.
        n_required: The number of leading channels that must be finite. NaN or infinity in one raises an
            error.

    Returns:
        A copy in which the remaining channels are marked as bad if they hold NaN or infinite values.
    """
    is_finite = np.ones(len(recording.signal), bool)
    for samples in get_stretch_slices(recording):
        is_finite &= np.isfinite(recording.signal[:, samples].sum(1, dtype=float))
    broken_rows = [row for row in get_good_rows(recording) if not is_finite[row]]
    required = [recording.channels[row] for row in broken_rows if row < n_required]
    if required:
        raise SzdlError(
            f"{recording.name} has NaN or infinite values in {format_list(required)}. No segment is free of "
            "them, and the channels cannot be interpolated. Choose other channels with data.channels=[...], "
            "or exclude the recording with data.exclude=[...]."
        )
    return mark_as_bad(recording, dict.fromkeys(broken_rows, "not a number"))


def get_positioned_rows(channels: Sequence[Channel]) -> list[int]:
    """Return the indices of the channels with a known scalp position.

    Standard positions are used if most channels have 10-05 names. Otherwise the file's positions are used.
    """
    standard_names = _match_standard_names(channels)
    if standard_names:
        return list(standard_names)
    return [row for row, channel in enumerate(channels) if channel.position]


def _match_standard_names(channels: Sequence[Channel]) -> dict[int, str]:
    """Map channel indices to 10-05 names. The result is empty unless most channels have such a name.

    A few matches are a coincidence: ``C3`` on a BioSemi cap is not the 10-20 electrode.
    """
    spellings = {name.upper(): name for name in load_electrode_positions()}
    names = {row: spellings.get(canonical_channel(channel.name), "") for row, channel in enumerate(channels)}
    names = {row: name for row, name in names.items() if name}
    return names if 2 * len(names) > len(channels) else {}


def create_info_with_montage(recording: Recording, rows: Sequence[int], sfreq: float) -> "mne.Info":
    """Create an ``mne.Info`` with electrode positions for some channels of a recording.

    Args:
        recording: The EEG recording, with its signal in microvolts.
        rows: The indices of the channels to include. Each needs a position (see ``get_positioned_rows``).
        sfreq: The sampling rate to state, in Hz.

    Returns:
        An ``Info`` with those channels in that order.
    """
    import mne

    names = _match_standard_names(recording.details)
    if names:
        return mne.create_info([names[row] for row in rows], sfreq, "eeg").set_montage("standard_1005")
    positions = {str(row): recording.details[row].position for row in rows}
    montage = mne.channels.make_dig_montage(positions, coord_frame="head")
    return mne.create_info(list(positions), sfreq, "eeg").set_montage(montage)


def find_unrepairable_channels(channels: Sequence[Channel]) -> list[str]:
    """Find the bad channels that cannot be interpolated.

    Args:
        channels: All channels of a recording.

    Returns:
        The names of the bad channels that have no position, or of all bad channels if fewer than three good
        ones have a position.
    """
    positioned = get_positioned_rows(channels)
    has_enough_good = sum(not channels[row].bad for row in positioned) >= _MIN_GOOD_CHANNELS
    return [
        channel.name
        for row, channel in enumerate(channels)
        if channel.bad and not (has_enough_good and row in positioned)
    ]


def can_interpolate(recording: Recording, rows: Sequence[int]) -> bool:
    """Tell whether the channels at the indices ``rows`` could be interpolated if they were marked as bad.

    They need scalp positions, and must be fewer than half of the channels that are now good.
    """
    details = mark_as_bad(recording, dict.fromkeys(rows, "")).details
    unrepairable = find_unrepairable_channels(details)
    if any(recording.details[row].name in unrepairable for row in rows):
        return False
    return 2 * len(rows) < len(get_good_rows(recording))


def interpolate_bad_channels(recording: Recording, n_needed: int, log: RecordingLog) -> Recording:
    """Interpolate the bad channels among the first ``n_needed``, and drop all later channels.

    Args:
        recording: The recording. All its good channels that have a position are used for interpolation.
        n_needed: How many of the first channels to keep.
        log: Receives the interpolated channels and a notice.

    Returns:
        A recording with ``n_needed`` channels.
    """
    signal = recording.signal[:n_needed]
    bad_rows = [row for row in range(n_needed) if recording.details[row].bad]
    if bad_rows:
        good_rows, weights = _compute_interpolation_weights(recording, bad_rows)
        signal = signal.copy()
        for bad_row, row_weights in zip(bad_rows, weights, strict=True):
            with np.errstate(invalid="ignore"):  # Outside the stretches, the signal may not be finite.
                signal[bad_row] = sum(
                    weight * recording.signal[good_row]
                    for weight, good_row in zip(row_weights, good_rows, strict=True)
                )
            log.channels_rebuilt[recording.channels[bad_row]] = _describe_fault(recording.details[bad_row])
        listed = format_list((f"{name} ({reason})" for name, reason in log.channels_rebuilt.items()), 8)
        text = f"These channels were interpolated from {len(good_rows)} others: {listed}."
        log.notes.append(Notice("channels_interpolated", "info", text))
    return replace(
        recording,
        signal=signal,
        channels=recording.channels[:n_needed],
        details=recording.details[:n_needed],
    )


def _describe_fault(channel: Channel) -> str:
    """Return the reason why a channel is bad, as the recording log stores it."""
    marked_by = str(channel.bad)
    if marked_by.startswith(_DETECTED_PREFIX):
        return marked_by.removeprefix(_DETECTED_PREFIX)
    return f"marked bad by {marked_by}"


def _compute_interpolation_weights(recording: Recording, bad_rows: list[int]) -> tuple[list[int], np.ndarray]:
    """Return the indices of the good channels to interpolate from, and weights of shape ``(bad, good)``."""
    import mne

    bad_names = {recording.details[row].name for row in bad_rows}
    unrepairable = sorted(bad_names & set(find_unrepairable_channels(recording.details)))
    if unrepairable:
        raise SzdlError(
            f"{recording.name} has bad channels that cannot be interpolated ({format_list(unrepairable)}). "
            f"Interpolation needs their positions, and those of {_MIN_GOOD_CHANNELS} good channels. Choose "
            "other channels with data.channels=[...], or exclude the recording with data.exclude=[...]."
        )
    good_rows = sorted(set(get_positioned_rows(recording.details)) & set(get_good_rows(recording)))
    n_bad = len(bad_rows)
    with mne.use_log_level("error"):
        info = create_info_with_montage(recording, bad_rows + good_rows, 1.0)
        info["bads"] = info.ch_names[:n_bad]
        # A sphere cannot be fitted well to a few electrodes, and small montages use the 10-05 names.
        centre = "auto" if len(good_rows) >= _MIN_CHANNELS_TO_FIT_SPHERE else _STANDARD_SPHERE_CENTRE
        # Interpolation is linear, so interpolating an identity matrix gives its weights.
        raw = mne.io.RawArray(np.eye(len(info.ch_names)), info).interpolate_bads(origin=centre)
    return good_rows, raw.get_data()[:n_bad, n_bad:]
