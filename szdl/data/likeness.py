"""Find lookalikes: subjects whose recordings are so similar that they seem to be from one person.

A subject is described by each channel's log spectrum, and by the matrix logarithm of the correlations between
channels in three bands, all with the average reference. The two halves of a subject's own signal show how
similar two recordings of one person are. Labels are never used.
"""

import math
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import PooledCohort, get_recorded_channels
from szdl.data.readers.channels import canonical_channel
from szdl.errors import format_list
from szdl.notices import Notice, as_notice

# Part of the cache key. Increase it when the same signals would give different pairs.
_VERSION = 1
_BANDS = (2, 8), (8, 13), (13, 41)
_MAX_CHANNELS = 20
_MAX_WINDOWS = 60
_MIN_WINDOWS = 4
# The largest number of subject IDs that can be attributed to one person.
_MAX_CLUSTER_SIZE = 16
# With fewer channels, different persons look similar by chance, so the thresholds are stricter.
_MIN_RELIABLE_CHANNELS = 6
_MIN_SUBJECTS_TO_CENTRE_SITE = 8
# Notices with these codes already tell the user that their subjects may be one person.
_SAME_PERSON_CODES = ("duplicate_signal", "lookalike_subjects")


@dataclass
class SubjectDistances:
    """Correlation distances between subjects, from 0 for identical features to 2.

    Attributes:
        subjects: The subjects' IDs, of shape ``(subject,)``.
        wholes: The distances between the subjects' complete signals, of shape ``(subject, subject)``.
        halves: The distances between one subject's first half and another's second half, made symmetric.
            The diagonal holds the distance between each subject's own halves.
    """

    subjects: np.ndarray
    wholes: np.ndarray
    halves: np.ndarray


@dataclass
class _Cluster:
    """Subjects who are each other's nearest neighbours.

    Attributes:
        members: The subjects' indices.
        ratio: The distance to the farthest member, divided by the distance to the nearest subject outside the
            cluster.
        closeness: 1 if the members are as close as the two halves of one subject's signal, and 0 if they are
            no closer than the nearest outsider.
        spread: The distance between members, divided by the distance between a subject's own halves.
    """

    members: tuple[int, ...]
    ratio: float
    closeness: float
    spread: float


def find_lookalikes(cohort: Cohort) -> list[tuple[str, str]]:
    """Find the pairs of subjects who may be one person.

    Args:
        cohort: The cohort. The result is cached with it.

    Returns:
        Sorted pairs of subject IDs.
    """
    subjects, subject_indices = np.unique(cohort.subjects, return_inverse=True)

    def compute_index_pairs() -> np.ndarray:
        pairs = set()
        for members, channels in group_by_montage(cohort):
            pairs.update(_select_pairs(measure_subject_distances(cohort, members, channels), len(channels)))
        return np.searchsorted(subjects, np.array(sorted(pairs), object).reshape(-1, 2))

    key = ["lookalikes", _VERSION, zlib.crc32(subject_indices.astype("<i8").tobytes())]
    index_pairs = cohort.cached(key, compute_index_pairs)
    return [(str(subjects[first]), str(subjects[second])) for first, second in index_pairs]


def find_lookalikes_between(first: Cohort, second: Cohort) -> list[tuple[str, str]]:
    """Find the subjects of one cohort who seem to be in another, on the channels that both have.

    Args:
        first: A prepared cohort, such as the one being trained on.
        second: The cohort in which to look for the same people, such as that of an earlier run.

    Returns:
        Sorted pairs of a subject of ``first`` and a subject of ``second``.
    """
    cohorts = {"first": first, "second": second}
    channels = {role: list(map(canonical_channel, cohort.channels)) for role, cohort in cohorts.items()}
    shared = [name for name in channels["first"] if name in channels["second"]]
    if not shared:
        return []
    features = {}
    for role, cohort in cohorts.items():
        picks = [channels[role].index(name) for name in shared]
        rows_by_subject = cohort.table.select("subject").with_row_index().group_by("subject").agg("index")
        for subject, rows in sorted(rows_by_subject.rows()):
            if set(picks) <= set(get_recorded_channels(cohort, rows[0])):
                features[f"{role}/{subject}"] = compute_identity_features(
                    cohort.signals, cohort.sfreq, rows, picks
                )
    return sorted(
        (subject.removeprefix("first/"), other.removeprefix("second/"))
        for subject, other in _select_pairs(_compute_distances(features, centre_sites=True), len(shared))
        if subject.startswith("first/") and other.startswith("second/")
    )


def find_unreported_lookalikes(cohort: Cohort) -> list[tuple[str, str]]:
    """Find the pairs of subjects who may be one person, and whom the cohort's warnings do not name yet.

    Args:
        cohort: The preprocessed segments and their table.

    Returns:
        The result of ``find_lookalikes``, without the pairs whose subjects are both listed by one caveat
        with the code ``duplicate_signal`` or ``lookalike_subjects``.
    """
    caveats = map(as_notice, cohort.caveats)
    reported = [set(caveat.subjects) for caveat in caveats if caveat.code in _SAME_PERSON_CODES]

    def is_reported(pair: tuple[str, str]) -> bool:
        return any(subjects.issuperset(pair) for subjects in reported)

    return [pair for pair in find_lookalikes(cohort) if not is_reported(pair)]


def make_lookalike_notice(pairs: Sequence[tuple[str, str]]) -> Notice:
    """Warn that subjects may be one person.

    Args:
        pairs: Pairs of subject IDs.

    Returns:
        A warning with the code ``lookalike_subjects``.
    """
    listed = format_list((f"{first} and {second}" for first, second in pairs), 50)
    text = (
        f"The recordings in each of these pairs are so similar that the subjects may be the same person: "
        f"{listed}. A person who is in both the training set and the test set inflates the score. "
        "Set design.together=[lookalikes] to keep each pair in one fold."
    )
    subjects = dict.fromkeys(subject for pair in pairs for subject in pair)
    return Notice("lookalike_subjects", "warning", text, subjects=subjects)


def group_by_montage(cohort: Cohort) -> Iterator[tuple[list[str], list[int]]]:
    """Yield the sets of subjects that can be compared on common channels, as ``(subjects, channels)``.

    A montage is the set of channels recorded for a subject. Each montage, and each intersection of two, is
    yielded as channel indices, with all subjects who have those channels.
    """
    subjects, first_rows = np.unique(cohort.subjects, return_index=True)
    montages = [frozenset(get_recorded_channels(cohort, row)) for row in first_rows]
    shared = {first & second for first, second in combinations_with_replacement(set(montages), 2)}
    for channels in sorted(sorted(channels) for channels in shared if channels):
        members = [
            subject
            for subject, montage in zip(subjects, montages, strict=True)
            if montage.issuperset(channels)
        ]
        yield members, channels


def find_lookalikes_in_features(
    features: Mapping[str, list[np.ndarray]], n_channels: int
) -> list[tuple[str, str]]:
    """Find the pairs of subjects who may be one person, from precomputed features instead of a cohort.

    Args:
        features: The result of ``compute_identity_features`` for each subject.
        n_channels: The number of channels that the features were computed on.

    Returns:
        Sorted pairs of subject IDs.
    """
    return sorted(_select_pairs(_compute_distances(features, centre_sites=False), n_channels))


def _select_pairs(distances: SubjectDistances, n_channels: int) -> list[tuple[str, str]]:
    """Return the pairs of subject IDs within each cluster of subjects that seems to be one person.

    A cluster counts on its own only if its members are extremely similar. Less similar clusters count only if
    the cohort has more of them than chance would explain.
    """
    has_enough_channels = n_channels >= _MIN_RELIABLE_CHANNELS
    max_ratio, min_closeness = (0.7, 0.55) if has_enough_channels else (0.55, 0.8)

    def is_likely(cluster: _Cluster) -> bool:
        # The few subjects of a small site form a cluster too, but differ more than one person's halves do.
        is_not_a_site = len(cluster.members) <= 3 or cluster.spread < 1.3
        return cluster.ratio < max_ratio and cluster.closeness > min_closeness and is_not_a_site

    def is_certain(cluster: _Cluster) -> bool:
        return (
            has_enough_channels and cluster.ratio < 0.5 and cluster.closeness > 0.85 and cluster.spread < 1.5
        )

    clusters = list(filter(is_likely, _find_clusters(distances)))
    n_clustered = sum(len(cluster.members) for cluster in clusters)
    are_too_many_for_chance = len(clusters) >= 4 and n_clustered >= len(distances.subjects) / 8
    if not are_too_many_for_chance:
        clusters = list(filter(is_certain, clusters))
    return [
        (min(pair), max(pair))
        for cluster in clusters
        for pair in combinations(distances.subjects[list(cluster.members)], 2)
    ]


def _find_clusters(distances: SubjectDistances) -> Iterator[_Cluster]:
    """Yield the clusters of subjects who are each other's nearest neighbours.

    Each subject's neighbours are sorted by distance, and its cluster ends at the largest relative jump.
    """
    n_subjects = len(distances.subjects)
    max_size = min(_MAX_CLUSTER_SIZE, n_subjects // 4)  # A larger cluster would be a diagnosis or a site.
    if max_size < 2:
        return
    # Lowering the diagonal makes each subject the first of its own neighbours.
    neighbours = np.argsort(distances.wholes - 3 * np.eye(n_subjects, dtype=np.float32), axis=1)
    neighbours = neighbours[:, : max_size + 1]
    neighbour_distances = np.take_along_axis(distances.wholes, neighbours, 1).clip(1e-6)
    ratios = neighbour_distances[:, 1:-1] / neighbour_distances[:, 2:]
    sizes = ratios.argmin(1) + 2
    candidates = {tuple(sorted(row[:size])) for row, size in zip(neighbours.tolist(), sizes, strict=True)}
    self_distances = np.diag(distances.halves)
    for members in sorted(candidates):
        rows, size = list(members), len(members)
        if any(set(neighbours[row, :size]) != set(members) for row in rows):
            continue
        between_members = distances.halves[np.ix_(rows, rows)][np.triu_indices(size, 1)].mean()
        to_outsider = distances.halves[rows, neighbours[rows, size]].mean()
        to_self = self_distances[rows].mean()
        # If a subject's halves differ nearly as much as different persons do, the signal identifies nobody.
        if to_self < 0.75 * to_outsider:
            yield _Cluster(
                members,
                ratio=ratios[rows, size - 2].mean(),
                closeness=(to_outsider - between_members) / (to_outsider - to_self),
                spread=between_members / max(to_self, 1e-6),
            )


def measure_subject_distances(
    cohort: Cohort, subjects: Sequence[str], channels: Sequence[int]
) -> SubjectDistances:
    """Measure how different the signals of a cohort's subjects are.

    Args:
        cohort: The preprocessed segments and their table.
        subjects: The IDs of the subjects to compare.
        channels: The indices of channels that all these subjects have.

    Returns:
        The distances. Subjects with too little signal are omitted.
    """
    rows = dict(cohort.table.select("subject").with_row_index().group_by("subject").agg("index").rows())
    features = {
        subject: compute_identity_features(cohort.signals, cohort.sfreq, rows[subject], channels)
        for subject in subjects
    }
    joins_cohorts = isinstance(cohort, PooledCohort) or "role" in cohort.table.columns
    return _compute_distances(features, centre_sites=joins_cohorts)


def _compute_distances(features: Mapping[str, list[np.ndarray]], centre_sites: bool) -> SubjectDistances:
    """Compute the correlation distances between subjects, averaged over the feature types.

    The types are spectra and channel correlations. Subjects whose features do not have the most common shapes
    are omitted. With ``centre_sites``, each combined cohort's mean features are subtracted first.
    """
    shapes = {
        subject: tuple(block.shape for block in blocks) for subject, blocks in features.items() if blocks
    }
    shape_counts = Counter(shapes.values())
    commonest = shape_counts.most_common(1)[0][0] if shape_counts else None
    subjects = [subject for subject, shape in shapes.items() if shape == commonest]
    wholes, halves = np.zeros((2, len(subjects), len(subjects)), np.float32)
    blocks = list(zip(*(features[subject] for subject in subjects), strict=True))
    site_masks = _make_site_masks(subjects) if centre_sites else []
    for block in blocks:
        values = np.array(block, np.float32)  # (subject, half, feature)
        values -= values.mean((0, 1))
        for in_site in site_masks:  # Otherwise different amplifiers would hide a person's similarity.
            values[in_site] -= values[in_site].mean((0, 1))
        values /= values.std((0, 1)) + 1e-6
        per_subject = _normalize_for_correlation(values.mean(1))
        wholes += (1 - per_subject @ per_subject.T) / len(blocks)
        per_half = _normalize_for_correlation(values)
        across_halves = per_half[:, 0] @ per_half[:, 1].T
        halves += (1 - (across_halves + across_halves.T) / 2) / len(blocks)
    return SubjectDistances(np.array(subjects, object), wholes, halves)


def _make_site_masks(subjects: list[str]) -> list[np.ndarray]:
    """Return a boolean mask over ``subjects`` for each combined cohort, by the ``name/`` prefix of the IDs.

    The list is empty if any cohort has too few subjects to estimate its mean.
    """
    prefixes = np.array([subject.partition("/")[0] for subject in subjects])
    sites, counts = np.unique(prefixes, return_counts=True)
    return [prefixes == site for site in sites] if (counts >= _MIN_SUBJECTS_TO_CENTRE_SITE).all() else []


def _normalize_for_correlation(values: np.ndarray) -> np.ndarray:
    """Centre and scale the last axis, so that dot products are correlations."""
    centred = values - values.mean(-1, keepdims=True)
    return centred / (np.linalg.norm(centred, axis=-1, keepdims=True) + 1e-12)


def compute_identity_features(
    signals: np.ndarray,
    sfreq: float,
    rows: Sequence[int],
    channels: Sequence[int],
    lowest_sfreq: float = np.inf,
) -> list[np.ndarray]:
    """Compute the features that identify a person, for each half of one subject's signal.

    Args:
        signals: Segments of shape ``(segment, channel, time)``, in any unit.
        sfreq: Their sampling rate, in Hz.
        rows: The indices of the subject's segments. About a minute of them is used.
        channels: The indices of the channels. At most 20 of them are used.
        lowest_sfreq: The lowest sampling rate among the subjects to compare, in Hz, which limits the band.

    Returns:
        One array of shape ``(2, feature)`` per feature type, with a row for each half: the log spectra and,
        with more than three channels, the correlations. The list is empty if there is too little signal.
    """
    length = min(max(round(sfreq), 1), signals.shape[2])  # Windows last one second if the segments allow.
    windows_per_segment = min(signals.shape[2] // length, _MAX_WINDOWS)
    picked_channels = _pick_evenly(channels, _MAX_CHANNELS)
    picked_rows = _pick_evenly(rows, math.ceil(_MAX_WINDOWS / windows_per_segment))
    n_channels = len(picked_channels)
    signals = signals[picked_rows[:, None], picked_channels, : windows_per_segment * length]
    windows = signals.transpose(1, 0, 2).reshape(n_channels, -1, length)
    windows_per_half = windows.shape[1] // 2

    freqs = np.arange(length // 2 + 1) * (round(sfreq) / length)
    fmax = min(_BANDS[-1][1], 0.4 * min(sfreq, lowest_sfreq))
    in_range = (freqs >= _BANDS[0][0]) & (freqs < fmax)
    if 2 * windows_per_half < _MIN_WINDOWS or in_range.sum() < 4 or not windows.any():
        return []
    freqs = freqs[in_range]

    windows = windows - windows.mean(-1, keepdims=True)
    if n_channels > 2:
        windows -= windows.mean(0)
    windows *= np.hanning(length).astype(np.float32) / (np.abs(windows).max() + 1e-30)
    fourier = np.fft.rfft(windows[:, : 2 * windows_per_half])[..., in_range]
    # The axes become (half, channel, window, freq).
    fourier = fourier.reshape(n_channels, 2, windows_per_half, -1).transpose(1, 0, 2, 3)
    power = (np.abs(fourier) ** 2).mean(2) + 1e-12
    log_spectra = np.log(power).reshape(2, -1)
    blocks = [log_spectra - log_spectra.mean(1, keepdims=True)]
    if n_channels > 3:
        whitened = fourier / np.sqrt(power.mean(1))[:, None, None]
        bands = [whitened[..., (freqs >= low) & (freqs < high)] for low, high in _BANDS]
        blocks.append(np.hstack([_compute_log_correlations(band) for band in bands if band.size]))
    return blocks


def _pick_evenly(items: Sequence[int], max_count: int) -> np.ndarray:
    """Return at most ``max_count`` evenly spaced items."""
    return np.array(items)[np.linspace(0, len(items) - 1, min(len(items), max_count), dtype=int)]


def _compute_log_correlations(fourier: np.ndarray) -> np.ndarray:
    """Compute the matrix logarithm of the correlation matrix between channels, for each half of a signal.

    ``fourier`` has Fourier coefficients of shape ``(half, channel, window, freq)``. The result is the upper
    triangle, of shape ``(half, channel pair)``.
    """
    series = np.ascontiguousarray(fourier).reshape(*fourier.shape[:2], -1).view(fourier.real.dtype)
    series = series / (np.linalg.norm(series, axis=-1, keepdims=True) + 1e-12)
    eigenvalues, eigenvectors = np.linalg.eigh(series @ series.transpose(0, 2, 1))
    # Without the floor, the directions that a reference or ICA has emptied would dominate the logarithm.
    log_eigenvalues = np.log(eigenvalues.clip(0) + 0.05)
    logarithm = (eigenvectors * log_eigenvalues[:, None]) @ eigenvectors.transpose(0, 2, 1)
    return logarithm[:, *np.triu_indices(fourier.shape[1], 1)]
