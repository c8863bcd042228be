"""Find recordings that contain the same signal, whatever their gain, polarity, reference, rate and start.

The method resembles audio fingerprinting:

1. Each recording is reduced to a signature, which is one whitened bipolar derivation.
2. Each peak of the signature's envelope is a landmark. Its code is a 128-bit hash of the nearby signal.
3. Sorting all landmarks by a random subset of those bits brings similar codes together. The work therefore
   grows with the amount of signal, and not with the number of pairs of recordings.
4. Similar landmarks vote for a lag between two recordings, which is confirmed if their phases are locked.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from szdl.data.readers.channels import canonical_channel
from szdl.data.recording import Recording

_SIGNATURE_SFREQ = 32
_LOW_HZ, _HIGH_HZ = 4, 20
_MAX_SECONDS = 3600
_MIN_SECONDS = 5
_PREFERRED_CHANNELS = ["C3", "O2", "F4", "P3", "C4", "O1", "F3", "P4"]
# Landmarks are located on a grid this many times finer, because the samples of two copies need not coincide.
_UPSAMPLING = 4
# The 64 points of a landmark's code, nearest first, on the finer grid. They cover 4 s, and are two samples
# apart because the band is half as wide as the sampling rate, which makes every second sample independent.
_CODE_OFFSETS = 2 * _UPSAMPLING * np.outer(np.arange(1, 33), [1, -1]).ravel().astype(np.intp)
_N_SORTS = 16
_N_NEIGHBOURS = 6
# Out of 128 bits. Unrelated landmarks that sort together are this similar about once in 100,000 times.
_MAX_DIFFERING_BITS = 34
_N_LAGS_TRIED = 3


@dataclass
class Overlap:
    """Two recordings that contain the same signal.

    Attributes:
        first: The index of one recording.
        second: The index of the other, which is higher.
        seconds: The duration of the signal that they share.
    """

    first: int
    second: int
    seconds: float


def compute_signature(recording: Recording) -> np.ndarray:
    """Reduce a recording to one bipolar derivation, whitened from 4 to 20 Hz.

    Args:
        recording: The recording. At most its first hour is used.

    Returns:
        An analytic signal at 32 Hz: complex64 of shape ``(time,)``. It is zero where the recording is flat,
        and empty if the recording is shorter than 5 s or flat throughout.
    """
    recording = recording.normalize_layout()
    rows = _choose_derivation([canonical_channel(name) for name in recording.channels])
    pair = recording.signal[rows, : round(_MAX_SECONDS * recording.sfreq)].astype(float)
    derivation = pair[0] - pair[1] if len(rows) > 1 else pair[0]
    steps = np.nan_to_num(np.diff(derivation), posinf=0, neginf=0)
    seconds = int(np.ceil(len(steps) / recording.sfreq))
    if seconds < _MIN_SECONDS or not steps.any():
        return np.zeros(0, np.complex64)
    # Without clipping, whitening would spread one huge artefact over its surroundings.
    limit = 10 * np.median(np.abs(steps[steps != 0]))
    fourier = np.fft.rfft(steps.clip(-limit, limit), round(seconds * recording.sfreq))
    fourier = fourier[_LOW_HZ * seconds : _HIGH_HZ * seconds]  # There are ``seconds`` bins per hertz.
    if not fourier.size:
        return np.zeros(0, np.complex64)
    fourier /= np.sqrt(np.maximum(_compute_running_mean(np.abs(fourier) ** 2, seconds), 1e-30))
    analytic = np.fft.ifft(fourier, seconds * _SIGNATURE_SFREQ)
    source_samples = np.arange(len(analytic)) * recording.sfreq / _SIGNATURE_SFREQ
    changes = np.interp(source_samples, np.arange(len(steps)), steps != 0)
    is_varying = _compute_running_mean(changes, _SIGNATURE_SFREQ) > 0.1
    return (analytic * is_varying).astype(np.complex64)


def _compute_running_mean(values: np.ndarray, width: int) -> np.ndarray:
    """Average over a centred window, with the ends reflected."""
    sums = np.cumsum(np.pad(values, (width // 2 + 1, (width - 1) // 2), "symmetric"))
    return (sums[width:] - sums[:-width]) / width


def _choose_derivation(channels: list[str]) -> list[int]:
    """Return the indices of the two channels for the bipolar derivation, preferably C3 and O2.

    They are chosen by name, so that the order of the channels in the file does not matter.
    """
    preferred = [name for name in _PREFERRED_CHANNELS if name in channels]
    others = sorted(set(channels) - set(_PREFERRED_CHANNELS))
    return [channels.index(name) for name in (preferred + others)[:2]]


def find_overlaps(signatures: Sequence[np.ndarray]) -> list[Overlap]:
    """Find the pairs of recordings that share at least five seconds of signal, at any lag.

    Args:
        signatures: The result of ``compute_signature`` for each recording.

    Returns:
        The pairs, in order of their indices.
    """
    overlaps = []
    for (first, second), votes in sorted(_vote_for_lags(signatures).items()):
        lags = [lag for lag, _ in votes.most_common(_N_LAGS_TRIED)]
        seconds = max(_count_shared_seconds(signatures[first], signatures[second], lag) for lag in lags)
        if seconds >= _MIN_SECONDS:
            overlaps.append(Overlap(first, second, seconds))
    return overlaps


def _find_landmarks(signature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the envelope peaks of a signature, as indices after fourfold upsampling, and their hashes.

    The hashes are uint64 of shape ``(peak, 2)``. The first column encodes the signal within 1 s of the peak,
    and the second the signal from 1 to 2 s away.
    """
    upsampled = np.fft.ifft(np.fft.fft(signature)[: len(signature) // 2], _UPSAMPLING * len(signature))
    envelope = np.abs(upsampled)
    local_maximum = envelope
    for step in (1, 2, 4, 8, 16):  # Together, these reach a quarter of a second to each side.
        padded = np.pad(local_maximum, step)
        local_maximum = np.maximum(local_maximum, np.maximum(padded[: -2 * step], padded[2 * step :]))
    positions = np.flatnonzero((envelope == local_maximum) & (signature != 0).repeat(_UPSAMPLING))
    # Phases are taken relative to the peak's, so the code does not depend on polarity.
    surroundings = upsampled[(positions[:, None] + _CODE_OFFSETS) % len(upsampled)]
    surroundings = surroundings * upsampled[positions, None].conj()
    signs = np.stack([surroundings.real > 0, surroundings.imag > 0], -1).reshape(len(positions), 128)
    return positions, np.packbits(signs, axis=1).view(np.uint64)


def _vote_for_lags(signatures: Sequence[np.ndarray]) -> dict[tuple[int, int], Counter[int]]:
    """For each pair of recordings, count how many matching envelope peaks support each time lag.

    The keys are pairs of indices into ``signatures``. A lag is the sample of the first signature at which the
    second one begins.
    """
    landmarks = {index: _find_landmarks(series) for index, series in enumerate(signatures) if len(series)}
    votes: dict[tuple[int, int], Counter[int]] = defaultdict(Counter)
    if len(landmarks) < 2:
        return votes
    recordings = np.repeat(list(landmarks), [len(positions) for positions, _ in landmarks.values()])
    positions = np.concatenate([positions for positions, _ in landmarks.values()])
    codes = np.concatenate([codes for _, codes in landmarks.values()])
    for earlier, later in _match_landmarks(codes, recordings):
        lags = np.round((positions[earlier] - positions[later]) / _UPSAMPLING).astype(int)
        pairs = zip(recordings[earlier].tolist(), recordings[later].tolist(), strict=True)
        for pair, lag in zip(pairs, lags.tolist(), strict=True):
            votes[pair][lag] += 1
    return votes


def _match_landmarks(codes: np.ndarray, recordings: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Find pairs of envelope peaks from different recordings whose hashes (``codes``) are nearly equal.

    The pairs are yielded in batches, as two arrays of indices into ``codes``, with the lower indices first.
    """
    random = np.random.default_rng(0)
    n_sort_bits = max(len(codes).bit_length() - 1, 4)
    for _ in range(_N_SORTS):
        sort_bits = random.choice(64, n_sort_bits, replace=False).astype(np.uint64)
        order = np.argsort(codes[:, 0] & np.bitwise_or.reduce(np.uint64(1) << sort_bits))
        near, far = codes[order, 0], codes[order, 1]
        for step in range(1, _N_NEIGHBOURS + 1):
            near_distance = np.bitwise_count(near[step:] ^ near[:-step])
            far_distance = np.bitwise_count(far[step:] ^ far[:-step])
            matches = np.flatnonzero(near_distance + far_distance <= _MAX_DIFFERING_BITS)
            earlier, later = np.sort([order[matches], order[matches + step]], axis=0)
            is_across_recordings = recordings[earlier] != recordings[later]
            yield earlier[is_across_recordings], later[is_across_recordings]


def _count_shared_seconds(first: np.ndarray, second: np.ndarray, lag: int) -> int:
    """Count the seconds that lie in any three-second window in which the signatures are phase-locked."""
    first, second = first[max(lag, 0) :], second[max(-lag, 0) :]
    seconds = min(len(first), len(second)) // _SIGNATURE_SFREQ
    if seconds < _MIN_SECONDS:
        return 0
    length = seconds * _SIGNATURE_SFREQ
    products = first[:length] * second[:length].conj()
    phase_differences = products / np.maximum(np.abs(products), 1e-30)
    per_second = phase_differences.reshape(seconds, _SIGNATURE_SFREQ).mean(1)
    is_locked = np.abs(np.convolve(per_second, np.ones(3) / 3, "valid")) > 0.6
    return int((np.convolve(is_locked, np.ones(3)) > 0).sum())
