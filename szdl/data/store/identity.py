"""Recognises a recording that has been seen before, even under another name, unit or file format."""

from collections import Counter

import numpy as np

from szdl.data.cohort import Cohort
from szdl.errors import raise_all

_FINGERPRINT_SIZE = 32
# The distance between the fingerprints of two signals that correlate at 0.998.
_SAME_SIGNAL_DISTANCE = 0.063
# Up to this many pairs, comparing all of them takes less time than importing SciPy's KD-tree.
_MAX_DIRECT_PAIRS = 2**24


def compute_fingerprints(signals: np.ndarray) -> np.ndarray:
    """Reduce each segment to a short vector that identifies it, but from which it cannot be recovered.

    The vector is a fixed random projection, so fingerprints correlate as their signals do. The signals are
    differenced first, which removes the drift that unrelated segments share.

    Args:
        signals: Segments of shape ``(segment, channel, time)``, in any unit.

    Returns:
        Unit vectors of shape ``(segment, 32)``. That of a constant segment is zero.
    """
    n_values = signals.shape[1] * (signals.shape[2] - 1)
    # Stored runs hold fingerprints, and NumPy guarantees the stream of RandomState never to change.
    projection = np.random.RandomState(0).standard_normal((n_values, _FINGERPRINT_SIZE)).astype(np.float32)
    batch_size = max(1, 2**22 // max(n_values, 1))
    batches = (np.diff(signals[start : start + batch_size]) for start in range(0, len(signals), batch_size))
    projected = np.concatenate([batch.reshape(len(batch), -1) @ projection for batch in batches])
    return projected / np.maximum(np.linalg.norm(projected, axis=1, keepdims=True), 1e-30)


def match_fingerprints(prints: np.ndarray, known: np.ndarray) -> list[list[int]]:
    """Look segments up by their fingerprints.

    Args:
        prints: The fingerprints to look up, of shape ``(segment, 32)``.
        known: The fingerprints to search, of shape ``(segment, 32)``.

    Returns:
        For each row of ``prints``, the rows of ``known`` that are the same segment.
    """
    if len(prints) * len(known) <= _MAX_DIRECT_PAIRS:
        # For unit vectors, distance**2 = 2 - 2 * product. A constant segment has product 0, and no match.
        min_product = 1 - _SAME_SIGNAL_DISTANCE**2 / 2
        return [np.flatnonzero(products > min_product).tolist() for products in prints @ known.T]
    from scipy.spatial import KDTree

    has_signal = np.asarray(prints.any(1))
    neighbours = iter(KDTree(known).query_ball_point(prints[has_signal], _SAME_SIGNAL_DISTANCE))
    return [next(neighbours) if is_searched else [] for is_searched in has_signal]


def find_repeated_recordings(prints: np.ndarray, recordings: np.ndarray) -> list[tuple[str, str]]:
    """Find the pairs of recordings of which one has at least half of its segments in the other.

    Args:
        prints: The segments' fingerprints, of shape ``(segment, 32)``.
        recordings: The name of each segment's recording.

    Returns:
        The sorted pairs of names.
    """
    n_segments = Counter(recordings)
    n_shared = Counter(
        (recording, other)
        for recording, rows in zip(recordings, match_fingerprints(prints, prints), strict=True)
        for other in set(recordings[rows]) - {recording}
    )
    repeated = [pair for pair, count in n_shared.items() if 2 * count >= n_segments[pair[0]]]
    return sorted({(min(pair), max(pair)) for pair in repeated})


def fingerprint_cohort(cohort: Cohort) -> np.ndarray:
    """Return the fingerprints of a cohort's segments, of shape ``(segment, 32)``. They are cached.

    A fingerprint is a random projection that identifies a segment. See ``compute_fingerprints``.
    """
    return cohort.cached("fingerprints", lambda: compute_fingerprints(cohort.signals))


def require_distinct_subjects(cohort: Cohort) -> None:
    """Raise if one recording appears under two subjects, since it could be in both training and test data."""
    recordings = cohort.table["recording"].to_numpy()
    subjects = dict(zip(recordings, cohort.subjects, strict=True))

    def find_pairs() -> np.ndarray:
        return np.array(find_repeated_recordings(fingerprint_cohort(cohort), recordings), str).reshape(-1, 2)

    raise_all(
        [
            f"{first} and {second} hold the same recording, under the subjects {subjects[first]} and "
            f"{subjects[second]}. Remove one of the files."
            for first, second in cohort.cached("repeated recordings", find_pairs)
            if subjects[first] != subjects[second]
        ]
    )
