"""Descriptors: features of a recording that do not depend on the equipment that made it.

They are unchanged by gain, reference, offset, drift, mains and sampling rate, and are computed in two steps.
``compute_statistics`` gives statistics of each segment. ``compute_descriptors`` averages those over a
recording, and derives the features from the means. The features come in named sets called *blocks*, such as
``spectrum`` and ``coupling``, which ``BLOCKS`` lists.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from szdl.frontends.nuisance import RemoveNuisance
from szdl.frontends.slbp import SLBP
from szdl.spectrum import BANDS, compute_power, compute_short_time_spectra, make_bands, make_hann_window

# A recording's mean statistics, by name.
MeanStatistics = dict[str, np.ndarray]

# Power below this share of the mean is rounding error or a filter's stop band, and so differs between
# copies of one signal.
POWER_FLOOR = 1e-5
# A segment with less than this share of the recording's median power is padding or a dropout.
SILENCE_THRESHOLD = 1e-4
# This is added to eigenvalues, because the average reference and cleaning by ICA leave some at zero.
_SHRINKAGE = 0.01


def list_frequencies(fmax: float) -> np.ndarray:
    """Return the frequencies of the ``spectrum`` and ``mean_spectrum`` features: 1, 1.5, ... ``fmax`` Hz."""
    return np.arange(2, int(2 * fmax) + 1) / 2


def list_band_names(fmax: float) -> list[str]:
    """Return the names of the ``band_power`` features' bands: those that start at or below ``fmax`` Hz."""
    return [name for name, (low, _) in BANDS.items() if low <= fmax]


def list_coupling_bands(fmax: float) -> list[tuple[float, float]]:
    """Return the edges, in hertz, of the bands of the ``coupling`` and ``lag`` blocks."""
    return [(low, min(high, fmax)) for low, high in make_bands(1, np.inf, 20) if low < int(fmax)]


def compute_statistics(signals: np.ndarray, steady: RemoveNuisance, blocks: Sequence[str]) -> np.ndarray:
    """Compute each segment's spectrum and other statistics, after scaling the segment to unit power.

    The scaling removes the gain, and keeps a loud artefact from outweighing the rest of the recording.

    Args:
        signals: Segments, shape ``(segment, channel, time)``, in any unit.
        steady: The front-end that removes reference, offset, drift and mains, and resamples.
        blocks: The feature sets that will be derived, as keys of ``BLOCKS``. They decide which statistics are
            computed, such as cross-spectra for ``coupling``.

    Returns:
        A structured array with one record for each segment. It always has ``level``, the segment's power
        before scaling, and ``power``, its spectrum of shape ``(channel, frequency)``.
    """
    with torch.no_grad():
        clean = steady(torch.from_numpy(np.array(signals, np.float32))).numpy()
    level = np.square(clean, dtype=float).mean((1, 2))
    clean = (clean / np.sqrt(np.where(level > 0, level, 1))[:, None, None]).astype(np.float32)

    half_hertz_spectra = _compute_spectra(clean, round(2 * steady.rate), 3 / 8)
    power = compute_power(half_hertz_spectra[..., 2 : int(2 * steady.fmax) + 1]).mean(2)
    statistics = {"level": level, "power": power}
    if {"coupling", "lag", "comodulation"} & set(blocks):
        freqs = np.arange(1, int(steady.fmax) + 1)
        spectra = _compute_spectra(clean, round(steady.rate), 1 / 4)[..., freqs]
        if {"coupling", "lag"} & set(blocks):
            statistics["cross"] = _compute_cross_spectra(spectra, freqs)
        if "comodulation" in blocks:
            statistics["log_power"], statistics["log_products"] = _compute_log_power_moments(spectra)
    if "patterns" in blocks:
        statistics["patterns"] = SLBP()(torch.from_numpy(clean)).numpy()

    layout = [(name, values.dtype, values.shape[1:]) for name, values in statistics.items()]
    records = np.empty(len(clean), layout)
    for name, values in statistics.items():
        records[name] = values
    return records


def _compute_spectra(signals: np.ndarray, n_fft: int, hop_fraction: float) -> np.ndarray:
    """Return the STFT ``(segment, channel, frame, bin)``, with Hann windows of up to ``n_fft`` samples."""
    width = min(n_fft, signals.shape[-1])
    return compute_short_time_spectra(signals, make_hann_window(width), int(width * hop_fraction), n_fft)


def _compute_cross_spectra(spectra: np.ndarray, freqs: np.ndarray) -> np.ndarray:
    """Return the cross-spectral matrix of each band, shape ``(segment, band, channel, channel)``."""
    matrices = []
    for low, high in make_bands(1, np.inf, 20):
        if low < freqs[-1]:
            in_band = (freqs >= low) & (freqs < high)
            coefficients = spectra[..., in_band].reshape(*spectra.shape[:2], -1)
            matrices.append(coefficients @ coefficients.conj().mT / coefficients.shape[-1])
    return np.stack(matrices, 1)


def _compute_log_power_moments(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and second moments of the log power, from which comodulation is computed.

    The first is the mean over time frames, ``(segment, channel, freq)``. The second is the mean product for
    each pair of frequencies, over frames and channels, ``(segment, freq, freq)``.
    """
    power = compute_power(spectra)
    log_power = np.log(power + POWER_FLOOR * power.mean((1, 2, 3), keepdims=True) + 1e-30).astype(float)
    frames = log_power.reshape(len(log_power), -1, log_power.shape[-1])
    return log_power.mean(2), frames.mT @ frames / frames.shape[1]


def drop_silent_segments(records: np.ndarray) -> np.ndarray:
    """Drop the records of nearly flat segments, such as padding and dropouts.

    ``records`` comes from ``compute_statistics``, whose scaling to unit power magnifies the rounding errors
    of such segments.
    """
    levels = records["level"]
    if not levels.any():
        return records[:0]
    return records[levels > SILENCE_THRESHOLD * np.median(levels[levels > 0])]


def compute_descriptors(records: np.ndarray, blocks: Sequence[str]) -> np.ndarray:
    """Compute a recording's features (descriptors) from the statistics of its segments.

    Args:
        records: The statistics of its segments, from ``compute_statistics``.
        blocks: The feature sets to compute, as keys of ``BLOCKS``, such as ``spectrum``.

    Returns:
        One structured record, with a float32 vector for each block.
    """
    means = {name: records[name].mean(0) for name in records.dtype.names or ()}
    # Weighting by the level undoes the scaling of each segment, which gives Welch's spectrum.
    means["welch"] = np.average(records["power"], 0, records["level"])
    vectors = {name: BLOCKS[name](means).ravel() for name in blocks}
    return np.array(tuple(vectors.values()), [(name, "f4", vector.shape) for name, vector in vectors.items()])


def _compute_spectrum(means: MeanStatistics) -> np.ndarray:
    """Return the log relative power of each channel at each frequency."""
    return np.log(_normalize_power(means["power"]))


def _compute_mean_spectrum(means: MeanStatistics) -> np.ndarray:
    """Return the log of the relative power at each frequency, averaged over channels."""
    return np.log(_normalize_power(means["welch"]).mean(0))


def _compute_band_power(means: MeanStatistics) -> np.ndarray:
    """Return the relative power of each channel in each band."""
    return _sum_bands(_normalize_power(means["welch"]))


def _sum_bands(power: np.ndarray) -> np.ndarray:
    first_bins = [2 * (low - 1) for low, _ in BANDS.values()]
    return np.add.reduceat(power, [index for index in first_bins if index < power.shape[-1]], axis=-1)


def _compute_topography(means: MeanStatistics) -> np.ndarray:
    """Return the log power of each channel in each band, less its mean over the channels."""
    power = means["power"] + POWER_FLOOR * means["power"].mean()
    log_power = np.log(_sum_bands(power))
    return log_power - log_power.mean(0)


def _compute_coupling(means: MeanStatistics) -> np.ndarray:
    """Return the zero-lag correlations between channels in each band."""
    return _compute_log_correlation(means["cross"].real.astype(float), POWER_FLOOR * means["power"].mean())


def _compute_lag(means: MeanStatistics) -> np.ndarray:
    """Return the imaginary part of the log coherency in each band, which says which channels lead."""
    return _compute_log_correlation(means["cross"].astype(complex), POWER_FLOOR * means["power"].mean()).imag


def _compute_comodulation(means: MeanStatistics) -> np.ndarray:
    """Return the correlations over time between the log powers at different frequencies."""
    mean_log_power = means["log_power"]
    covariance = means["log_products"] - mean_log_power.T @ mean_log_power / len(mean_log_power)
    return _compute_log_correlation(covariance, 0.01)


def _compute_patterns(means: MeanStatistics) -> np.ndarray:
    """Return the square root of each channel's normalised histogram of local binary patterns."""
    return np.sqrt(means["patterns"] / means["patterns"].sum(-1, keepdims=True))


def _normalize_power(power: np.ndarray) -> np.ndarray:
    power = power + POWER_FLOOR * power.mean()
    return power / power.sum(-1, keepdims=True)


def _compute_log_correlation(covariance: np.ndarray, variance_floor: float) -> np.ndarray:
    """Convert covariances to correlation matrices, and return the upper triangle of their matrix logarithm.

    This is the log-Euclidean representation, in which the matrices can be treated as ordinary vectors.
    """
    n_variables = covariance.shape[-1]
    scale = np.sqrt(np.einsum("...ii->...i", covariance).real + variance_floor)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / scale[..., None] / scale[..., None, :])
    log_eigenvalues = np.log(eigenvalues.clip(0) + _SHRINKAGE)
    logarithm = eigenvectors * log_eigenvalues[..., None, :] @ eigenvectors.conj().mT
    return logarithm[..., *np.triu_indices(n_variables)]


BLOCKS: dict[str, Callable[[MeanStatistics], np.ndarray]] = {
    "spectrum": _compute_spectrum,
    "mean_spectrum": _compute_mean_spectrum,
    "band_power": _compute_band_power,
    "topography": _compute_topography,
    "coupling": _compute_coupling,
    "lag": _compute_lag,
    "comodulation": _compute_comodulation,
    "patterns": _compute_patterns,
}
# These blocks have the same length and meaning for any set of channels.
ANY_MONTAGE = ("mean_spectrum", "comodulation")
