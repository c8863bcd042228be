"""Bad channels, rebuilt from the good ones by MNE's spherical splines."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from szdl.data.preprocessing._libraries import placed_info, placed_rows
from szdl.data.preprocessing._picking import FOUND, good_rows, with_faults
from szdl.data.preprocessing.account import Account
from szdl.data.recording import Channel, Recording
from szdl.errors import SzdlError, format_list

_FEWEST_GOOD = 3
# The centre of the sphere that fits the 10-05 positions, in metres in the head's frame.
_CENTRE = (0.0, 0.015, 0.045)


def rebuilt(recording: Recording, count: int, account: Account) -> Recording:
    """The first ``count`` channels, all good."""
    signal, bad = recording.signal[:count], [row for row in range(count) if recording.details[row].bad]
    if bad:
        good, weights = _weights(recording, bad)
        signal = signal.copy()
        for row, own in zip(bad, weights, strict=True):
            with np.errstate(invalid="ignore"):  # Outside the stretches, the signal may be anything.
                terms = (weight * recording.signal[other] for weight, other in zip(own, good, strict=True))
                signal[row] = sum(terms)
            who = str(recording.details[row].bad)
            reason = who.removeprefix(FOUND) if who.startswith(FOUND) else f"marked bad by {who}"
            account.channels_rebuilt[recording.channels[row]] = reason
        listed = format_list((f"{name} ({reason})" for name, reason in account.channels_rebuilt.items()), 8)
        account.notes.append(f"rebuilt from {len(good)} other channels: {listed}")
    return replace(
        recording, signal=signal, channels=recording.channels[:count], details=recording.details[:count]
    )


def beyond_repair(channels: Sequence[Channel]) -> list[str]:
    """The names of the bad channels that cannot be rebuilt from the others."""
    placed = placed_rows(channels)
    enough = sum(not channels[row].bad for row in placed) >= _FEWEST_GOOD
    return [own.name for row, own in enumerate(channels) if own.bad and not (enough and row in placed)]


def can_rebuild(recording: Recording, rows: Sequence[int]) -> bool:
    """Whether those channels could be rebuilt too, from good ones that outnumber them."""
    lost = beyond_repair(with_faults(recording, dict.fromkeys(rows, "")).details)
    is_placed = not any(recording.details[row].name in lost for row in rows)
    return is_placed and 2 * len(rows) < len(good_rows(recording))


def _weights(recording: Recording, bad: list[int]) -> tuple[list[int], np.ndarray]:
    """The good rows, and the weights ``(bad, good)``: what interpolation makes of an identity matrix."""
    import mne

    if lost := sorted({recording.details[row].name for row in bad} & set(beyond_repair(recording.details))):
        raise SzdlError(
            f"{recording.name} has bad channels that cannot be rebuilt ({format_list(lost)}): that takes their "
            f"place on the head, and {_FEWEST_GOOD} good channels with theirs. Leave them out with "
            "data.channels=[...], or the recording with data.exclude=[...]."
        )
    good = sorted(set(placed_rows(recording.details)) & set(good_rows(recording)))
    with mne.use_log_level("error"):
        info = placed_info(recording, bad + good, 1.0)
        info["bads"] = info.ch_names[: len(bad)]
        # Few electrodes fit a sphere badly, and only the 10-05 names come in small sets.
        centre = "auto" if len(good) >= 32 else _CENTRE
        raw = mne.io.RawArray(np.eye(len(info.ch_names)), info).interpolate_bads(origin=centre)
    return good, raw.get_data()[: len(bad), len(bad) :]
