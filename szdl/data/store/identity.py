"""Recognising a recording that has been seen before, under any name, unit or file format."""

from collections import Counter

import numpy as np

from szdl.data.cohort import Cohort
from szdl.errors import raise_all

_SIZE = 32
# The distance between fingerprints of signals that correlate at 0.998.
_SAME = 0.063
# Up to here, comparing all is quicker than importing a tree.
_FEW_PAIRS = 2**24


def fingerprints(signals: np.ndarray) -> np.ndarray:
    """A unit vector per segment, from which the signal cannot be recovered; zero for a silent segment.

    It is a fixed random projection, so fingerprints correlate as their signals do. Differencing removes
    the drift that unrelated segments share. RandomState's stream is frozen, as stored runs need.
    """
    size = signals.shape[1] * (signals.shape[2] - 1)
    projection = np.random.RandomState(0).standard_normal((size, _SIZE)).astype(np.float32)
    step = max(1, 2**22 // max(size, 1))
    blocks = (np.diff(signals[start : start + step]) for start in range(0, len(signals), step))
    prints = np.concatenate([block.reshape(len(block), -1) @ projection for block in blocks])
    return prints / np.maximum(np.linalg.norm(prints, axis=1, keepdims=True), 1e-30)


def matches(prints: np.ndarray, known: np.ndarray) -> list[list[int]]:
    """For each of ``prints``, the rows of ``known`` that are the same segment."""
    if len(prints) * len(known) <= _FEW_PAIRS:
        # Between unit vectors a distance is a product, and a silent segment's is zero.
        return [np.flatnonzero(row > 1 - _SAME**2 / 2).tolist() for row in prints @ known.T]
    from scipy.spatial import KDTree

    audible = np.asarray(prints.any(1))
    found = iter(KDTree(known).query_ball_point(prints[audible], _SAME))
    return [next(found) if is_audible else [] for is_audible in audible]


def repeated_recordings(prints: np.ndarray, recordings: np.ndarray) -> list[tuple[str, str]]:
    """Pairs of recordings of which one has at least half of its segments in the other."""
    sizes = Counter(recordings)
    shared = Counter(
        (recording, other)
        for recording, rows in zip(recordings, matches(prints, prints), strict=True)
        for other in set(recordings[rows]) - {recording}
    )
    return sorted({(min(pair), max(pair)) for pair, count in shared.items() if 2 * count >= sizes[pair[0]]})


def cohort_fingerprints(cohort: Cohort) -> np.ndarray:
    return cohort.cached("fingerprints", lambda: fingerprints(cohort.signals))


def require_distinct_subjects(cohort: Cohort) -> None:
    """A recording under two names would put one person on both sides of a split."""
    recordings = cohort.table["recording"].to_numpy()
    subject = dict(zip(recordings, cohort.subjects, strict=True))
    pairs = cohort.cached(
        "repeated recordings",
        lambda: np.array(repeated_recordings(cohort_fingerprints(cohort), recordings), str).reshape(-1, 2),
    )
    raise_all(
        [
            f"{first} and {second} hold the same recording, under the subjects {subject[first]} and "
            f"{subject[second]}. Remove one of the files."
            for first, second in pairs
            if subject[first] != subject[second]
        ]
    )
