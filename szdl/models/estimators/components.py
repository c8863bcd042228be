"""Matched filters that find where and when evoked responses differ between two groups, or follow a target.

A component is a waveform in time combined with a pattern over the channels. Its amplitude is estimated by
generalised least squares, assuming noise whose covariance is the Kronecker product of a spatial and a
temporal covariance.
"""

from dataclasses import dataclass

import numpy as np

_MIN_SHRINKAGE = 0.05
_MAX_VOTE = 3  # In standard deviations.


@dataclass
class Component:
    """A spatio-temporal filter that gives each subject's response a score, which is called its vote.

    The vote is ``spatial @ response @ temporal - centre``, in standard deviations. It is positive towards
    label 1, or towards higher values of a regression target.

    Args:
        peak: The index of the time that contributes most to the votes.
        spatial: The filter over channels, of shape ``(channel,)``.
        temporal: The filter over time, of shape ``(time,)``.
        centre: The filters' output midway between the two groups.
        evidence: ``-log(p * n_shapes)``, for the component's p-value and the number of waveforms that were
            tried. It serves to rank components, and is not a valid test of a difference between the groups.
        pattern: The component's topography, of shape ``(channel,)``.
    """

    peak: int
    spatial: np.ndarray
    temporal: np.ndarray
    centre: float
    evidence: float
    pattern: np.ndarray

    def compute_votes(self, values: np.ndarray) -> np.ndarray:
        """Apply the component.

        Args:
            values: Evoked responses, of shape ``(subject, channel, time)``.

        Returns:
            Each subject's vote, clipped to 3 standard deviations. It is NaN if the response is.
        """
        return (values @ self.temporal @ self.spatial - self.centre).clip(-_MAX_VOTE, _MAX_VOTE)


class _GroupContrast:
    """Estimates and tests the difference between two groups' evoked responses.

    Its methods call the weighted means of label 0 and of label 1 the two *ends* of the contrast. Their
    argument ``maps`` holds each subject's whitened topography for each template waveform, shape ``(subject,
    waveform, channel)``.

    Args:
        labels: Each subject's label.
        weights: Each subject's weight, which is lower for noisier subjects.
    """

    def __init__(self, labels: np.ndarray, weights: np.ndarray) -> None:
        self.labels = labels
        self.weights = weights
        # For each end: the subjects' weights in it, and their sum.
        self.end_weights = [weights * (labels == label) for label in (0, 1)]
        self.totals = np.bincount(labels, weights)
        # The variance of the difference between the ends, if the noise has variance 1.
        self.variance = (1 / self.totals).sum()

    def estimate_ends(self, maps: np.ndarray) -> np.ndarray:
        """Return the two groups' weighted mean topographies, shape ``(2, waveform, channel)``."""
        return np.array(
            [(weights[:, None, None] * maps).sum(0) / weights.sum() for weights in self.end_weights]
        )

    def estimate_ends_leaving_one_out(self, maps: np.ndarray) -> list[np.ndarray]:
        """Return each group's leave-one-subject-out mean, as two arrays ``(subject, waveform, channel)``."""
        ends = []
        for end_weights in self.end_weights:
            weights = end_weights[:, None, None]
            ends.append(((weights * maps).sum(0) - weights * maps) / (weights.sum() - weights))
        return ends

    def predict(self, ends: np.ndarray) -> np.ndarray:
        """Return each subject's fitted value, which is the mean in ``ends`` of the subject's own group."""
        return ends[self.labels]

    def compute_difference(self, values: np.ndarray) -> np.ndarray:
        """Return the unweighted mean of label 1 minus that of label 0. The first axis is the subject."""
        return values[self.labels == 1].mean(0) - values[self.labels == 0].mean(0)

    def compute_t(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted two-sample t statistic and the pooled standard deviation of each column.

        ``amplitudes`` has the shape ``(subject, waveform)``.
        """
        ends = np.array(
            [
                weights @ amplitudes / total
                for weights, total in zip(self.end_weights, self.totals, strict=True)
            ]
        )
        squared_error = self.weights @ (amplitudes - self.predict(ends)) ** 2
        deviations = np.sqrt(squared_error / (len(self.labels) - 2)) + 1e-30
        return (ends[1] - ends[0]) / (deviations * np.sqrt(self.variance)), deviations


class _RegressionContrast(_GroupContrast):
    """The counterpart of ``_GroupContrast`` for a continuous target, by weighted linear regression.

    In place of two group means, it uses the fitted responses at 1 SD below and above the target's mean.
    """

    def __init__(self, labels: np.ndarray, weights: np.ndarray) -> None:
        centred = labels - np.average(labels, weights=weights)
        self.labels = centred / np.sqrt(np.average(centred**2, weights=weights))
        self.weights = weights
        self.end_weights = [weights * (1 + side * self.labels) for side in (-1, 1)]
        self.totals = np.full(2, weights.sum())
        self.variance = 4 / weights.sum()

    def estimate_ends_leaving_one_out(self, maps: np.ndarray) -> list[np.ndarray]:
        ends = self.estimate_ends(maps)
        # The total weight times one minus each subject's leverage.
        remaining = (self.weights.sum() - self.weights * (1 + self.labels**2)).clip(1e-6)
        residuals = maps - self.predict(ends)
        return [
            end - (weights / remaining)[:, None, None] * residuals
            for end, weights in zip(ends, self.end_weights, strict=True)
        ]

    def predict(self, ends: np.ndarray) -> np.ndarray:
        return (ends[0] + ends[1] + np.multiply.outer(self.labels, ends[1] - ends[0])) / 2

    def compute_difference(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(self.labels, values, 1)

    def compute_t(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's t statistic for the slope, and its total standard deviation.

        Component scores are divided by this deviation and then clipped. With the smaller residual deviation,
        a strong effect would be clipped.
        """
        t, deviations = super().compute_t(amplitudes)
        return t, deviations * np.sqrt(1 + t**2 * self.variance / 4)


def find_components(
    values: np.ndarray, labellings: np.ndarray, shapes: np.ndarray | None, count: int
) -> list[list[Component]]:
    """Find the components that are most strongly related to the labels.

    Each waveform is tried with two spatial patterns. One is the difference between the groups. The other is
    their mean, which is estimated far more precisely, and suits a response that changes only in size.

    Args:
        values: Evoked responses, of shape ``(subject, channel, time)``. Subjects with NaN are ignored.
        labellings: One or more sets of labels, such as permutations, of shape ``(labelling, subject)``.
            Integers 0 and 1 mean binary classification, and floats mean regression.
        shapes: The waveforms to try, of shape ``(time, shape)``. With None, each time is tried by itself.
        count: The number of components to find.

    Returns:
        For each labelling, its components with the strongest first. There are none if the subjects are too
        few, or if their responses are all equal.
    """
    has_values = np.isfinite(values).all((1, 2))
    values, labellings = values[has_values], labellings[:, has_values]
    if len(values) < 4 or not np.ptp(values, axis=0).any():
        return [[] for _ in labellings]
    spatial, temporal, weights = _estimate_noise(values)
    filters = np.eye(len(temporal)) if shapes is None else temporal @ temporal @ shapes
    maps = (spatial @ values @ filters).transpose(0, 2, 1)  # (subject, shape, channel), with white noise
    contrast_type = _RegressionContrast if labellings.dtype.kind == "f" else _GroupContrast
    components: list[list[Component]] = []
    for labels in labellings:
        n_commonest = np.unique(labels, return_counts=True)[1].max()
        if len(labels) - n_commonest >= 2:  # The labels must still vary when any subject is left out.
            contrast = contrast_type(labels, weights)
            components.append(_select_components(contrast, values, maps, spatial, filters, count))
        else:
            components.append([])
    return components


def _select_components(
    contrast: _GroupContrast,
    values: np.ndarray,
    maps: np.ndarray,
    spatial: np.ndarray,
    filters: np.ndarray,
    count: int,
) -> list[Component]:
    """Test every template waveform with two topographies, and return the ``count`` strongest components.

    The topographies are the mean of the two groups' responses, and their difference.
    """
    from scipy.special import fdtrc

    ends = contrast.estimate_ends(maps)
    others_ends = contrast.estimate_ends_leaving_one_out(maps)
    difference = contrast.compute_difference(values)
    centred = maps - (others_ends[0] + others_ends[1]) / 2
    candidates = []
    for sign in (1, -1):  # The pattern is first the sum of the two ends, and then their difference.
        patterns = _normalize(ends[1] + sign * ends[0])
        # Each subject's amplitude is measured along the pattern that the other subjects give.
        others_patterns = _normalize(others_ends[1] + sign * others_ends[0])
        t, deviations = contrast.compute_t((centred * others_patterns).sum(-1))
        f, dof = (t**2, 1) if sign > 0 else _compute_dempster_f(maps, ends, contrast)
        evidence = -np.log(len(t) * fdtrc(dof, dof * (len(maps) - 2), f) + 1e-300)
        for shape in np.argsort(-evidence, kind="stable")[:count].tolist():
            polarity = np.sign(t[shape]) if sign > 0 else 1
            direction = patterns[shape] * polarity / deviations[shape]
            candidates.append((float(evidence[shape]), shape, direction, patterns[shape]))
    candidates.sort(key=lambda candidate: -candidate[0])
    return [
        Component(
            peak=int((direction @ spatial @ difference * filters[:, shape]).argmax()),
            spatial=spatial @ direction,
            temporal=filters[:, shape],
            centre=float(direction @ (ends[0][shape] + ends[1][shape]) / 2),
            evidence=evidence,
            pattern=np.linalg.solve(spatial, pattern),
        )
        for evidence, shape, direction, pattern in candidates[:count]
    ]


def _compute_dempster_f(
    maps: np.ndarray, ends: np.ndarray, contrast: _GroupContrast
) -> tuple[np.ndarray, np.ndarray]:
    """Return Dempster's F for the group difference, and the effective number of channels, per waveform.

    Unlike Hotelling's test, Dempster's (1958) is valid with more channels than subjects.
    """
    dof = len(maps) - 2
    residuals = (maps - contrast.predict(ends)) * np.sqrt(contrast.weights)[:, None, None]
    residuals = residuals.transpose(1, 0, 2)
    gram = residuals @ residuals.transpose(0, 2, 1) / dof
    trace = np.einsum("sii->s", gram) + 1e-30
    concentration = np.maximum((gram**2).sum((1, 2)) / trace**2 - 1 / dof, 1 / maps.shape[-1])
    f = 1 / contrast.variance * ((ends[1] - ends[0]) ** 2).sum(-1) / trace
    return f, 1 / concentration


def _estimate_noise(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimate the noise: return a spatial and a temporal whitening matrix, and each subject's weight.

    The two matrices are estimated alternately (the flip-flop algorithm for a Kronecker covariance).

    The labels are not used. Whitening that was fitted within the groups would shrink their variance, and so
    inflate every statistic.
    """
    residuals = values - np.median(values, 0)
    spatial, temporal = np.eye(values.shape[1]), np.eye(values.shape[2])
    for _ in range(2):
        weighted = residuals * np.sqrt(_compute_weights(spatial @ residuals @ temporal))[:, None, None]
        spatial = _fit_whitening((weighted @ temporal).transpose(1, 0, 2))
        temporal = _fit_whitening((spatial @ weighted).transpose(2, 0, 1))
    return spatial, temporal, _compute_weights(spatial @ residuals @ temporal)


def _compute_weights(residuals: np.ndarray) -> np.ndarray:
    """Return each subject's weight: the median residual power divided by their own, capped at 1."""
    power = (residuals**2).mean((1, 2))
    typical = np.median(power) or power.max() or 1
    return typical / np.maximum(power, typical)


def _fit_whitening(series: np.ndarray) -> np.ndarray:
    """Return a regularised whitening matrix for the variables along the first axis of ``series``.

    All other axes count as samples. The fewer samples there are per variable, the stronger the shrinkage.
    """
    series = series.reshape(len(series), -1)
    eigenvalues, eigenvectors = np.linalg.eigh(series @ series.T)
    shrinkage = _MIN_SHRINKAGE + (len(series) / series.shape[1]) ** 2
    return eigenvectors / np.sqrt(eigenvalues / (eigenvalues.mean() + 1e-30) + shrinkage) @ eigenvectors.T


def _normalize(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors along the last axis to unit length."""
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-30)
