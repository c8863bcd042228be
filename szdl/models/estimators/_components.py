"""Matched filters that find where and when responses differ between two groups, or follow a number.

A component is a bump in time with a pattern over the channels. Its amplitude is measured by generalised
least squares, under noise whose covariance is a product of one over channels and one over time.
"""

from dataclasses import dataclass

import numpy as np

_SHRINKAGE = 0.05
_LIMIT = 3  # Deviations, beyond which an amplitude counts no more.


@dataclass
class Component:
    """Its vote is ``spatial @ values @ temporal - centre``, in deviations towards label 1 or higher numbers.

    ``evidence`` is minus the log of its p-value, times the number of shapes that were tried. It ranks
    components, and is no test of the groups' difference. ``peak`` is the time that adds most to the votes.
    """

    peak: int
    spatial: np.ndarray
    temporal: np.ndarray
    centre: float
    evidence: float
    pattern: np.ndarray

    def votes(self, values: np.ndarray) -> np.ndarray:
        """For ``(subject, channel, time)``. NaN for a subject without values."""
        return (values @ self.temporal @ self.spatial - self.centre).clip(-_LIMIT, _LIMIT)


class _Groups:
    """The two ends of a contrast are the weighted means of label 0 and of label 1."""

    def __init__(self, labels: np.ndarray, weights: np.ndarray) -> None:
        self.labels, self.weights = labels, weights
        self.shares = [weights * (labels == label) for label in (0, 1)]
        self.totals = np.bincount(labels, weights)
        self.variance = (1 / self.totals).sum()  # Of the ends' difference, under noise of variance 1.

    def ends(self, maps: np.ndarray) -> np.ndarray:
        return np.array([(share[:, None, None] * maps).sum(0) / share.sum() for share in self.shares])

    def ends_without_each(self, maps: np.ndarray) -> list[np.ndarray]:
        shares = [share[:, None, None] for share in self.shares]
        return [((share * maps).sum(0) - share * maps) / (share.sum() - share) for share in shares]

    def fitted(self, ends: np.ndarray) -> np.ndarray:
        return ends[self.labels]

    def gap(self, values: np.ndarray) -> np.ndarray:
        return values[self.labels == 1].mean(0) - values[self.labels == 0].mean(0)

    def student(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted t of each column, and the deviation in which its votes are counted."""
        ends = np.array(
            [share @ amplitudes / total for share, total in zip(self.shares, self.totals, strict=True)]
        )
        squares = self.weights @ (amplitudes - self.fitted(ends)) ** 2
        deviations = np.sqrt(squares / (len(self.labels) - 2)) + 1e-30
        return (ends[1] - ends[0]) / (deviations * np.sqrt(self.variance)), deviations


class _Line(_Groups):
    """The ends are the weighted regression on a number, a deviation below and above its mean."""

    def __init__(self, labels: np.ndarray, weights: np.ndarray) -> None:
        self.weights, self.totals = weights, np.full(2, weights.sum())
        centred = labels - np.average(labels, weights=weights)
        self.labels = centred / np.sqrt(np.average(centred**2, weights=weights))
        self.shares = [weights * (1 + end * self.labels) for end in (-1, 1)]
        self.variance = 4 / weights.sum()

    def ends_without_each(self, maps: np.ndarray) -> list[np.ndarray]:
        ends, total = self.ends(maps), self.weights.sum()
        free = (total - self.weights * (1 + self.labels**2)).clip(1e-6)  # One less the leverage, times total.
        residuals = maps - self.fitted(ends)
        return [
            end - (share / free)[:, None, None] * residuals
            for end, share in zip(ends, self.shares, strict=True)
        ]

    def fitted(self, ends: np.ndarray) -> np.ndarray:
        return (ends[0] + ends[1] + np.multiply.outer(self.labels, ends[1] - ends[0])) / 2

    def gap(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(self.labels, values, 1)

    def student(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Votes are in the deviation of all subjects, so that a clear effect does not reach their limit."""
        t, deviations = super().student(amplitudes)
        return t, deviations * np.sqrt(1 + t**2 * self.variance / 4)


def strongest(
    values: np.ndarray, labellings: np.ndarray, shapes: np.ndarray | None, count: int
) -> list[list[Component]]:
    """For each labelling, the ``count`` components of ``(subject, channel, time)`` that follow it most.

    ``labellings`` is ``(labelling, subject)``: whole numbers for two groups, or floats for a number.
    Each of ``shapes``, ``(time, shape)``, is tried with two patterns: the difference between the groups,
    and their mean, which is known far better and fits a response that only changes in size. Without
    ``shapes``, each time is tried as it is.
    """
    present = np.isfinite(values).all((1, 2))
    values, labellings = values[present], labellings[:, present]
    if len(values) < 4 or not np.ptp(values, axis=0).any():
        return [[] for _ in labellings]
    spatial, temporal, weights = _noise(values)
    filters = np.eye(len(temporal)) if shapes is None else temporal @ temporal @ shapes
    maps = (spatial @ values @ filters).transpose(0, 2, 1)  # (subject, shape, channel), with white noise
    kind = _Line if labellings.dtype.kind == "f" else _Groups
    return [
        _following(kind(labels, weights), values, maps, spatial, filters, count)
        if len(labels) - np.unique(labels, return_counts=True)[1].max() >= 2  # So that one can be left out.
        else []
        for labels in labellings
    ]


def _following(
    contrast: _Groups,
    values: np.ndarray,
    maps: np.ndarray,
    spatial: np.ndarray,
    filters: np.ndarray,
    count: int,
) -> list[Component]:
    from scipy.special import fdtrc

    means, others, gap = contrast.ends(maps), contrast.ends_without_each(maps), contrast.gap(values)
    centred, candidates = maps - (others[0] + others[1]) / 2, []
    for sign in (1, -1):
        # A subject's amplitude is taken along the pattern that the others give.
        patterns, held_out = _unit(means[1] + sign * means[0]), _unit(others[1] + sign * others[0])
        t, deviations = contrast.student((centred * held_out).sum(-1))
        ratios, freedom = (t**2, 1) if sign > 0 else _dempster(maps, means, contrast)
        evidence = -np.log(len(t) * fdtrc(freedom, freedom * (len(maps) - 2), ratios) + 1e-300)
        for shape in np.argsort(-evidence, kind="stable")[:count].tolist():
            direction = patterns[shape] * (np.sign(t[shape]) if sign > 0 else 1) / deviations[shape]
            candidates.append((float(evidence[shape]), shape, direction, patterns[shape]))
    return [
        Component(
            peak=int((direction @ spatial @ gap * filters[:, shape]).argmax()),
            spatial=spatial @ direction,
            temporal=filters[:, shape],
            centre=float(direction @ (means[0][shape] + means[1][shape]) / 2),
            evidence=evidence,
            pattern=np.linalg.solve(spatial, pattern),
        )
        for evidence, shape, direction, pattern in sorted(candidates, key=lambda own: -own[0])[:count]
    ]


def _dempster(maps: np.ndarray, means: np.ndarray, contrast: _Groups) -> tuple[np.ndarray, np.ndarray]:
    """For each shape, the F of the ends' difference over all channels, and the channels' effective number.

    Unlike Hotelling's test, Dempster's (1958) holds with more channels than subjects.
    """
    freedom = len(maps) - 2
    residuals = ((maps - contrast.fitted(means)) * np.sqrt(contrast.weights)[:, None, None]).transpose(
        1, 0, 2
    )
    products = residuals @ residuals.transpose(0, 2, 1) / freedom
    trace = np.einsum("sii->s", products) + 1e-30
    spread = np.maximum((products**2).sum((1, 2)) / trace**2 - 1 / freedom, 1 / maps.shape[-1])
    return 1 / contrast.variance * ((means[1] - means[0]) ** 2).sum(-1) / trace, 1 / spread


def _noise(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whitening over channels and over time, each fitted given the other, and each subject's precision.

    It takes no labels: fitted within the groups, it would shrink their spread and inflate every statistic.
    """
    residuals = values - np.median(values, 0)
    spatial, temporal = np.eye(values.shape[1]), np.eye(values.shape[2])
    for _ in range(2):
        scaled = residuals * np.sqrt(_precisions(spatial @ residuals @ temporal))[:, None, None]
        spatial = _whitening((scaled @ temporal).transpose(1, 0, 2))
        temporal = _whitening((spatial @ scaled).transpose(2, 0, 1))
    return spatial, temporal, _precisions(spatial @ residuals @ temporal)


def _precisions(residuals: np.ndarray) -> np.ndarray:
    """One for the quieter half of the subjects, and less for the others."""
    power = (residuals**2).mean((1, 2))
    typical = np.median(power) or power.max() or 1
    return typical / np.maximum(power, typical)


def _whitening(series: np.ndarray) -> np.ndarray:
    """The covariance is shrunk, and the more so the fewer samples there are for its size."""
    series = series.reshape(len(series), -1)
    values, vectors = np.linalg.eigh(series @ series.T)
    shrinkage = _SHRINKAGE + (len(series) / series.shape[1]) ** 2
    return vectors / np.sqrt(values / (values.mean() + 1e-30) + shrinkage) @ vectors.T


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-30)
