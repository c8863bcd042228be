"""Recordings that share signal, whatever their gain, polarity, reference, rate and first sample."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from szdl.data.readers.channels import site
from szdl.data.recording import Recording
from szdl.progress import track

_RATE = 32
_BAND = 4, 20
_MOST_SECONDS = 3600
_LEAST_SECONDS = 5
_PREFERRED = ["C3", "O2", "F4", "P3", "C4", "O1", "F3", "P4"]
# Unrelated signals reach this at about one lag in 10**8. What does is then checked second by second.
_CANDIDATE = 18


@dataclass
class Overlap:
    """Two recordings, by their index, that have ``seconds`` in common."""

    first: int
    second: int
    seconds: float


def signature(recording: Recording) -> np.ndarray:
    """The phase of one bipolar derivation, whitened within ``_BAND``, as unit phasors at ``_RATE``."""
    from scipy.ndimage import uniform_filter1d

    recording = recording.laid_out()
    rows = _derivation([site(name) for name in recording.channels])
    pair = recording.signal[rows, : round(_MOST_SECONDS * recording.sfreq)].astype(float)
    steps = np.nan_to_num(np.diff(pair[0] - pair[1] if len(rows) > 1 else pair[0]), posinf=0, neginf=0)
    seconds = int(np.ceil(len(steps) / recording.sfreq))
    if seconds < _LEAST_SECONDS or not steps.any():
        return np.zeros(0, np.complex64)
    # Whitening would spread one huge artefact over its surroundings.
    limit = 10 * np.median(np.abs(steps[steps != 0]))
    fourier = np.fft.rfft(steps.clip(-limit, limit), round(seconds * recording.sfreq))
    fourier = fourier[_BAND[0] * seconds : _BAND[1] * seconds]
    if not fourier.size:
        return np.zeros(0, np.complex64)
    fourier /= np.sqrt(np.maximum(uniform_filter1d(np.abs(fourier) ** 2, seconds), 1e-30))
    analytic = np.fft.ifft(fourier, seconds * _RATE)
    moving = np.interp(np.arange(len(analytic)) * recording.sfreq / _RATE, np.arange(len(steps)), steps != 0)
    return (np.exp(1j * np.angle(analytic)) * (uniform_filter1d(moving, _RATE) > 0.1)).astype(np.complex64)


def _derivation(sites: list[str]) -> list[int]:
    """By name, so that the order of a file's channels does not matter."""
    ordered = [name for name in _PREFERRED if name in sites] + sorted(set(sites) - set(_PREFERRED))
    return [sites.index(name) for name in ordered[:2]]


def overlaps(signatures: Sequence[np.ndarray]) -> list[Overlap]:
    """Every pair is correlated at every lag."""
    found = []
    for first, second, lag in _candidates(signatures):
        seconds = _shared_seconds(signatures[first], signatures[second], lag)
        if seconds >= _LEAST_SECONDS:
            found.append(Overlap(min(first, second), max(first, second), seconds))
    return sorted(found, key=lambda overlap: (overlap.first, overlap.second))


def _candidates(signatures: Sequence[np.ndarray]) -> Iterator[tuple[int, int, int]]:
    """Pairs with their best lag: the sample of the first at which the second begins."""
    from scipy import fft

    order = sorted((n for n, own in enumerate(signatures) if len(own)), key=lambda n: -len(signatures[n]))
    size, transforms = 0, {}
    for place, first in enumerate(track(order, "Looking for duplicates")):
        length = len(signatures[first])
        if not size or 2 * length < 0.7 * size:
            size = fft.next_fast_len(2 * length)
            transforms = {n: fft.fft(signatures[n], size).conj() for n in order[place:]}
        own, lags = transforms[first].conj(), np.arange(size, dtype=np.float32)
        lags[length:] -= size
        for second in order[place + 1 :]:
            shared = np.minimum(length, lags + len(signatures[second])) - np.maximum(lags, 0)
            # The band fills half of the rate, so two samples are one independent value.
            evidence = np.abs(fft.ifft(own * transforms[second])) ** 2 / (2 * np.maximum(shared, _RATE))
            if evidence.max() > _CANDIDATE:
                yield first, second, int(lags[evidence.argmax()])


def _shared_seconds(first: np.ndarray, second: np.ndarray, lag: int) -> int:
    """The seconds that lie within a span of three over which the two phases keep step."""
    first, second = first[max(lag, 0) :], second[max(-lag, 0) :]
    seconds = min(len(first), len(second)) // _RATE
    if seconds < _LEAST_SECONDS:
        return 0
    products = (first[: seconds * _RATE] * second[: seconds * _RATE].conj()).reshape(seconds, _RATE).mean(1)
    locked = np.abs(np.convolve(products, np.ones(3) / 3, "valid")) > 0.6
    return int((np.convolve(locked, np.ones(3)) > 0).sum())
