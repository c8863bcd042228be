"""Recordings that share signal, whatever their gain, polarity, reference, rate and first sample.

Each peak of a recording's envelope is a landmark, coded by the signs of the signal around it. Sorting by some
of those bits brings like landmarks together, so the work grows with the signal and not with the pairs.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from szdl.data.readers.channels import site
from szdl.data.recording import Recording

_RATE = 32
_BAND = 4, 20
_MOST_SECONDS = 3600
_LEAST_SECONDS = 5
_PREFERRED = ["C3", "O2", "F4", "P3", "C4", "O1", "F3", "P4"]
# Landmarks are placed on a finer grid, since two copies' samples need not coincide.
_FINER = 4
# The band fills half of the rate, so every other sample is independent: 64 of them, nearest first, in 4 s.
_AROUND = 2 * _FINER * np.outer(np.arange(1, 33), [1, -1]).ravel().astype(np.intp)
_SORTS = 16
_NEIGHBOURS = 6
# Of 128 bits. Unrelated landmarks that sort together come this near about once in 10**5.
_MOST_DIFFERENT = 34
_LAGS_TRIED = 3


@dataclass
class Overlap:
    """Two recordings, by their index, that have ``seconds`` in common."""

    first: int
    second: int
    seconds: float


def signature(recording: Recording) -> np.ndarray:
    """One bipolar derivation, whitened within ``_BAND``, as an analytic signal at ``_RATE``."""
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
    fourier /= np.sqrt(np.maximum(_smoothed(np.abs(fourier) ** 2, seconds), 1e-30))
    analytic = np.fft.ifft(fourier, seconds * _RATE)
    moving = np.interp(np.arange(len(analytic)) * recording.sfreq / _RATE, np.arange(len(steps)), steps != 0)
    return (analytic * (_smoothed(moving, _RATE) > 0.1)).astype(np.complex64)


def _smoothed(values: np.ndarray, width: int) -> np.ndarray:
    sums = np.cumsum(np.pad(values, (width // 2 + 1, (width - 1) // 2), "symmetric"))
    return (sums[width:] - sums[:-width]) / width


def _derivation(sites: list[str]) -> list[int]:
    """By name, so that the order of a file's channels does not matter."""
    ordered = [name for name in _PREFERRED if name in sites] + sorted(set(sites) - set(_PREFERRED))
    return [sites.index(name) for name in ordered[:2]]


def overlaps(signatures: Sequence[np.ndarray]) -> list[Overlap]:
    """Those that share five seconds or more, at any lag."""
    found = []
    for (first, second), lags in sorted(_candidates(signatures).items()):
        tried = [lag for lag, _ in lags.most_common(_LAGS_TRIED)]
        seconds = max(_shared_seconds(signatures[first], signatures[second], lag) for lag in tried)
        if seconds >= _LEAST_SECONDS:
            found.append(Overlap(first, second, seconds))
    return found


def _landmarks(signature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their places on the finer grid, and their codes as ``(landmark, 2)`` words, the nearer signal first."""
    fine = np.fft.ifft(np.fft.fft(signature)[: len(signature) // 2], _FINER * len(signature))
    envelope = highest = np.abs(fine)
    for step in (1, 2, 4, 8, 16):  # The highest within a quarter of a second to each side.
        padded = np.pad(highest, step)
        highest = np.maximum(highest, np.maximum(padded[: -2 * step], padded[2 * step :]))
    places = np.flatnonzero((envelope == highest) & (signature != 0).repeat(_FINER))
    around = fine[(places[:, None] + _AROUND) % len(fine)] * fine[places, None].conj()
    signs = np.stack([around.real > 0, around.imag > 0], -1).reshape(len(places), 128)
    return places, np.packbits(signs, axis=1).view(np.uint64)


def _candidates(signatures: Sequence[np.ndarray]) -> dict[tuple[int, int], Counter[int]]:
    """Pairs with their landmarks' votes for a lag: the sample of the first at which the second begins."""
    marks = {index: _landmarks(own) for index, own in enumerate(signatures) if len(own)}
    votes: dict[tuple[int, int], Counter[int]] = defaultdict(Counter)
    if len(marks) < 2:
        return votes
    owners = np.repeat(list(marks), [len(places) for places, _ in marks.values()])
    places, codes = (np.concatenate(parts) for parts in zip(*marks.values(), strict=True))
    for one, other in _alike(codes, owners):
        lags = np.round((places[one] - places[other]) / _FINER).astype(int)
        for first, second, lag in zip(
            owners[one].tolist(), owners[other].tolist(), lags.tolist(), strict=True
        ):
            votes[first, second][lag] += 1
    return votes


def _alike(codes: np.ndarray, owners: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Landmarks of different recordings whose codes nearly agree, the earlier of each pair first."""
    random, width = np.random.default_rng(0), max(len(codes).bit_length() - 1, 4)
    for _ in range(_SORTS):
        mask = np.bitwise_or.reduce(np.uint64(1) << random.choice(64, width, replace=False).astype(np.uint64))
        order = np.argsort(codes[:, 0] & mask)
        near, far = codes[order, 0], codes[order, 1]
        for step in range(1, _NEIGHBOURS + 1):
            differing = np.bitwise_count(near[step:] ^ near[:-step]) + np.bitwise_count(
                far[step:] ^ far[:-step]
            )
            hits = np.flatnonzero(differing <= _MOST_DIFFERENT)
            one, other = np.sort([order[hits], order[hits + step]], axis=0)
            apart = owners[one] != owners[other]
            yield one[apart], other[apart]


def _shared_seconds(first: np.ndarray, second: np.ndarray, lag: int) -> int:
    """The seconds that lie within a span of three over which the two phases keep step."""
    first, second = first[max(lag, 0) :], second[max(-lag, 0) :]
    seconds = min(len(first), len(second)) // _RATE
    if seconds < _LEAST_SECONDS:
        return 0
    products = first[: seconds * _RATE] * second[: seconds * _RATE].conj()
    products = (products / np.maximum(np.abs(products), 1e-30)).reshape(seconds, _RATE).mean(1)
    locked = np.abs(np.convolve(products, np.ones(3) / 3, "valid")) > 0.6
    return int((np.convolve(locked, np.ones(3)) > 0).sum())
