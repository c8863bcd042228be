"""The signal as a witness of who is who: subjects whose recordings are as alike as one person's.

A recording is described by each channel's log spectrum and by the matrix logarithm of the channels'
correlations in three bands, all under an average reference. No diagnosis is looked at.
"""

import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import PooledCohort, own_channels
from szdl.errors import format_list

# Raise this when the same signals come to give other pairs.
_VERSION = 1
_BANDS = (2, 8), (8, 13), (13, 41)
_MOST_CHANNELS = 20
_MOST_WINDOWS = 60
_LEAST_WINDOWS = 4
# The most names that one person is sought under.
_MOST_NAMES = 16
# With fewer channels, strangers look alike by chance.
_ENOUGH_CHANNELS = 6
_ENOUGH_TO_CENTRE = 8


@dataclass
class Likeness:
    """Correlation distances between ``subjects``, each taken as one whole.

    ``halves`` has them between halves of their signals, and so each subject's own on its diagonal.
    """

    subjects: np.ndarray
    wholes: np.ndarray
    halves: np.ndarray


@dataclass
class _Circle:
    """Subjects who are each other's nearest.

    ``ratio`` is the distance within over that to the nearest outsider. ``closeness`` is 1 if they are as
    alike as a subject's own halves, and 0 if no more than the outsider. ``spread`` is the distance within
    over that of the halves.
    """

    members: tuple[int, ...]
    ratio: float
    closeness: float
    spread: float


def lookalikes(cohort: Cohort) -> list[tuple[str, str]]:
    """Pairs of subjects who may be one person, in order."""
    names, owners = np.unique(cohort.subjects, return_inverse=True)

    def compute() -> np.ndarray:
        pairs = {
            pair for part in by_montage(cohort) for pair in _pairs(likeness(cohort, *part), len(part[1]))
        }
        return np.searchsorted(names, np.array(sorted(pairs), object).reshape(-1, 2))

    found = cohort.cached(["lookalikes", _VERSION, zlib.crc32(owners.astype("<i8").tobytes())], compute)
    return [(str(names[first]), str(names[second])) for first, second in found]


def untold_lookalikes(cohort: Cohort) -> list[tuple[str, str]]:
    """Less the pairs that one of the cohort's caveats names already."""
    told = " ".join(cohort.caveats)
    return [pair for pair in lookalikes(cohort) if f" {' and '.join(map(_own_name, pair))} " not in told]


def _own_name(subject: str) -> str:
    return subject.rpartition("/")[2]


def lookalike_warning(pairs: Sequence[tuple[str, str]]) -> str:
    listed = format_list((f"{first} and {second}" for first, second in pairs), 50)
    return (
        f"By their signals, the subjects of each of these pairs may be the same person: {listed}. A person "
        "on both sides of a split raises the score. design.together=[lookalikes] keeps each pair in one fold."
    )


def by_montage(cohort: Cohort) -> Iterator[tuple[list[str], list[int]]]:
    """For the channels that any two montages share, the subjects who have them all."""
    names, rows = np.unique(cohort.subjects, return_index=True)
    montages = [frozenset(own_channels(cohort, row)) for row in rows]
    shared = {one & other for one, other in combinations_with_replacement(set(montages), 2)}
    for channels in sorted(map(sorted, filter(None, shared))):
        yield [name for name, own in zip(names, montages, strict=True) if own.issuperset(channels)], channels


def _pairs(found: Likeness, channels: int) -> list[tuple[str, str]]:
    """One circle counts alone if it is beyond doubt; looser ones count where they are too many for chance."""
    circles, count = list(_circles(found)), len(found.subjects)
    is_rich = channels >= _ENOUGH_CHANNELS
    likely = [own for own in circles if own.ratio < (0.7 if is_rich else 0.55) and own.closeness > 0.55]
    if not is_rich:
        likely = [own for own in likely if own.closeness > 0.8]
    # The few people of a small site stand apart together too, but differ more than one person's halves.
    likely = [own for own in likely if len(own.members) <= 3 or own.spread < 1.3]
    sure = [
        own for own in likely if is_rich and own.ratio < 0.5 and own.closeness > 0.85 and own.spread < 1.5
    ]
    are_many = len(likely) >= 4 and sum(len(own.members) for own in likely) >= count / 8
    return [
        (min(pair), max(pair))
        for own in (likely if are_many else sure)
        for pair in combinations(found.subjects[list(own.members)], 2)
    ]


def _circles(found: Likeness) -> Iterator[_Circle]:
    """Each ends at the widest gap among a subject's neighbours. A large one would be a group or a site."""
    count, own = len(found.subjects), np.diag(found.halves)
    most = min(_MOST_NAMES, count // 4)
    if most < 2:
        return
    nearest = np.argsort(found.wholes - 3 * np.eye(count, dtype=np.float32), axis=1)[:, : most + 1]
    distances = np.take_along_axis(found.wholes, nearest, 1).clip(1e-6)
    ratios = distances[:, 1:-1] / distances[:, 2:]
    sizes = ratios.argmin(1) + 2
    sets = [tuple(sorted(row[:size])) for row, size in zip(nearest.tolist(), sizes, strict=True)]
    for members in sorted(set(sets)):
        rows, size = list(members), len(members)
        if all(set(nearest[row, :size]) == set(members) for row in rows):
            within = found.halves[np.ix_(rows, rows)][np.triu_indices(size, 1)].mean()
            outside, alone = found.halves[rows, nearest[rows, size]].mean(), own[rows].mean()
            # Where a subject's halves differ nearly as strangers do, the signal witnesses nothing.
            if alone < 0.75 * outside:
                closeness = (outside - within) / (outside - alone)
                yield _Circle(members, ratios[rows, size - 2].mean(), closeness, within / max(alone, 1e-6))


def likeness(cohort: Cohort, subjects: Sequence[str], channels: Sequence[int]) -> Likeness:
    """On channels that all of these subjects have."""
    places = cohort.table.select("subject").with_row_index().group_by("subject").agg("index")
    rows = dict(places.rows())
    described = {name: describe(cohort.signals, cohort.sfreq, rows[name], channels) for name in subjects}
    is_joined = isinstance(cohort, PooledCohort) or "role" in cohort.table.columns
    return _compared(described, is_joined)


def lookalikes_among(described: Mapping[str, list[np.ndarray]], channels: int) -> list[tuple[str, str]]:
    """As ``lookalikes``, from what ``describe`` gave for each subject on that many channels."""
    return sorted(_pairs(_compared(described, False), channels))


def _compared(described: Mapping[str, list[np.ndarray]], is_joined: bool) -> Likeness:
    """Those with too little signal are passed over."""
    shapes = {name: tuple(block.shape for block in own) for name, own in described.items() if own}
    usual = max(Counter(shapes.values()).items(), key=lambda item: item[1], default=[None])[0]
    names = [name for name, shape in shapes.items() if shape == usual]
    wholes, halves = np.zeros((2, len(names), len(names)), np.float32)
    blocks = list(zip(*(described[name] for name in names), strict=True))
    sites = _sites(names) if is_joined else []
    for block in blocks:
        values = np.array(block, np.float32)  # (subject, half, feature)
        values -= values.mean((0, 1))
        for members in sites:
            values[members] -= values[members].mean((0, 1))
        values /= values.std((0, 1)) + 1e-6
        whole, half = _unit(values.mean(1)), _unit(values)
        wholes += (1 - whole @ whole.T) / len(blocks)
        across = half[:, 0] @ half[:, 1].T
        halves += (1 - (across + across.T) / 2) / len(blocks)
    return Likeness(np.array(names, object), wholes, halves)


def _sites(subjects: list[str]) -> list[np.ndarray]:
    """Who belongs to each of the cohorts that were joined, whose amplifiers would else hide a likeness."""
    prefixes = np.array([name.partition("/")[0] for name in subjects])
    names, counts = np.unique(prefixes, return_counts=True)
    return [prefixes == name for name in names] if (counts >= _ENOUGH_TO_CENTRE).all() else []


def _unit(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(-1, keepdims=True)
    return centred / (np.linalg.norm(centred, axis=-1, keepdims=True) + 1e-12)


def describe(
    signals: np.ndarray,
    sfreq: float,
    rows: Sequence[int],
    channels: Sequence[int],
    lowest_sfreq: float = np.inf,
) -> list[np.ndarray]:
    """The spectra and the correlations of one subject's segments, each ``(half, feature)``.

    Subjects at several rates can be compared if each is described up to what the ``lowest_sfreq`` holds.
    """
    length = min(max(round(sfreq), 1), signals.shape[2])
    each = min(signals.shape[2] // length, _MOST_WINDOWS)
    picks = _spread(channels, _MOST_CHANNELS)
    signals = signals[_spread(rows, -(-_MOST_WINDOWS // each))[:, None], picks, : each * length]
    windows = signals.transpose(1, 0, 2).reshape(len(picks), -1, length)
    count, freqs = windows.shape[1] // 2, np.arange(length // 2 + 1) * (round(sfreq) / length)
    kept = (freqs >= _BANDS[0][0]) & (freqs < min(_BANDS[-1][1], 0.4 * min(sfreq, lowest_sfreq)))
    if 2 * count < _LEAST_WINDOWS or kept.sum() < 4 or not windows.any():
        return []
    windows = windows - windows.mean(-1, keepdims=True)
    if len(picks) > 2:
        windows -= windows.mean(0)
    windows *= np.hanning(length).astype(np.float32) / (np.abs(windows).max() + 1e-30)
    fourier = np.fft.rfft(windows[:, : 2 * count])[..., kept]
    fourier = fourier.reshape(len(picks), 2, count, -1).transpose(1, 0, 2, 3)
    power = (np.abs(fourier) ** 2).mean(2) + 1e-12
    spectra = np.log(power).reshape(2, -1)
    described = [spectra - spectra.mean(1, keepdims=True)]
    if len(picks) > 3:
        white, freqs = fourier / np.sqrt(power.mean(1))[:, None, None], freqs[kept]
        bands = [white[..., (freqs >= low) & (freqs < high)] for low, high in _BANDS]
        described.append(np.hstack([_log_correlations(band) for band in bands if band.size]))
    return described


def _spread(items: Sequence[int], most: int) -> np.ndarray:
    return np.array(items)[np.linspace(0, len(items) - 1, min(len(items), most), dtype=int)]


def _log_correlations(fourier: np.ndarray) -> np.ndarray:
    """``(half, channel, window, frequency)`` to ``(half, pair of channels)``."""
    series = np.ascontiguousarray(fourier).reshape(*fourier.shape[:2], -1).view(fourier.real.dtype)
    series = series / (np.linalg.norm(series, axis=-1, keepdims=True) + 1e-12)
    values, vectors = np.linalg.eigh(series @ series.transpose(0, 2, 1))
    # The floor keeps the directions that a reference or a cleaning has emptied from counting most.
    logarithm = vectors * np.log(values.clip(0) + 0.05)[:, None] @ vectors.transpose(0, 2, 1)
    return logarithm[:, *np.triu_indices(fourier.shape[1], 1)]
