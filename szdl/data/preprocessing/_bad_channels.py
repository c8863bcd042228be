"""Finding bad channels by the criteria of PREP (Bigdely-Shamlo and colleagues, 2015), through pyprep."""

import numpy as np

from szdl.data.preprocessing._libraries import library_at_work, placed_rows, without_drift
from szdl.data.preprocessing._picking import good_rows, with_faults
from szdl.data.preprocessing.account import Account
from szdl.data.readers.channels import site
from szdl.data.recording import Recording
from szdl.errors import format_list

_FAULTS = {
    "bad_by_flat": "flat",
    "bad_by_dropout": "drops out",
    "bad_by_deviation": "extreme amplitude",
    "bad_by_hf_noise": "noisy",
    "bad_by_correlation": "unlike all others",
}
_FEWEST_CHANNELS = 5
_FEWEST_SECONDS = 5


def with_bad_channels_found(recording: Recording, account: Account) -> Recording:
    """With those channels marked that are bad and can be rebuilt."""
    reference = site(account.reference or "")  # That electrode is flat, and rightly so.
    rows = [row for row in good_rows(recording) if site(recording.channels[row]) != reference]
    signal, sfreq = without_drift(recording, rows) if rows else (np.empty((0, 0)), 1.0)
    if len(rows) < _FEWEST_CHANNELS or signal.shape[1] < _FEWEST_SECONDS * sfreq:
        account.notes.append(
            f"bad channels were not sought, which takes {_FEWEST_CHANNELS} channels and {_FEWEST_SECONDS} s"
        )
        return recording
    with library_at_work(recording.name, "find_bad_channels"):
        faults = {rows[index]: fault for index, fault in _faults(signal, sfreq).items()}
    if 2 * len(faults) > len(rows):
        account.notes.append(f"{len(faults)} of its {len(rows)} channels look bad, too many to rebuild")
        return recording
    placed = placed_rows(recording.details)
    if kept := [recording.channels[row] for row in faults if row not in placed]:
        account.notes.append(
            f"bad, but kept since their place on the head is unknown: {format_list(kept, 8)}"
        )
    return with_faults(recording, {row: fault for row, fault in faults.items() if row in placed})


def _faults(signal: np.ndarray, sfreq: float) -> dict[int, str]:
    import mne
    from pyprep import NoisyChannels

    if 2 * (signal.std(1) < 1e-15).sum() > len(signal):
        return dict.fromkeys(range(len(signal)), "flat")
    raw = mne.io.RawArray(signal, mne.create_info(len(signal), sfreq, "eeg"))
    finder = NoisyChannels(raw, do_detrend=False, random_state=0, ransac=False)
    finder.find_bad_by_deviation()
    finder.find_bad_by_hfnoise()
    # PREP's 1 % of the time would condemn a channel of a short recording for a single second.
    finder.find_bad_by_correlation(frac_bad=max(0.01, min(0.3, 3 * sfreq / signal.shape[1])))
    return {int(name): fault for key, fault in reversed(_FAULTS.items()) for name in getattr(finder, key)}
