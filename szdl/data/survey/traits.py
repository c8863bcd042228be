"""What equipment and handling leave in one recording, measured so that each trait answers to one cause."""

import itertools
from dataclasses import dataclass

import numpy as np

from szdl.data.recording import Recording
from szdl.spectrum import power_of, short_time_spectra

FREQS = np.arange(0, 128, 0.5)
# Mains, drift, muscle and the usual filters all leave this band alone, so the rest is measured by it.
CORE = 2, 20
OUTSIDE = "outside these channels"
_WINDOW_SECONDS = 2
_MOST_WINDOWS = 90
_MOST_VALUES = 2**23
_DRIFT_WINDOWS = 20
_SILENT = 1e-3
# The mean of many channels is faint anyway, and any noise added after averaging shows in it.
_SILENT_MEAN = 1e-2


@dataclass
class Traits:
    """Powers are in decibels, and NaN is what could not be measured.

    The first axis of ``spectrum``, ``loudest`` and ``drift`` is: as recorded, then average-referenced.

    Args:
        spectrum: the density at ``FREQS``, as the mean over channels.
        loudest: the density relative to ``CORE``, in the quarter of the channels with most power above it.
        drift: the power below 0.5 Hz.
        offset: the typical size of a channel's mean.
        common: the power of the channels' mean, relative to what is left without it.
        pattern: for each channel, how far that rest follows the mean. A reference nearby pulls it down.
        reference: the channels whose mean is silent, as a reference among them makes it.
        lost_rank: the dimensions that the signal lacks, besides the one that such a reference takes.
    """

    spectrum: np.ndarray
    loudest: np.ndarray
    drift: np.ndarray
    offset: float
    common: float
    pattern: np.ndarray
    reference: str
    lost_rank: float


def band(low: float, high: float) -> slice:
    """The bins of ``FREQS`` from ``low`` up to but not including ``high``."""
    return slice(*np.searchsorted(FREQS, [low, high]).tolist())


def decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-30))


def core_level(spectra: np.ndarray) -> np.ndarray:
    """Of ``(..., freq)``. A median of the bins would jump as the alpha peak moves."""
    return spectra[..., band(*CORE)].mean(-1)


def measure(recording: Recording) -> Traits | None:
    """None for a recording without half a second of valid signal that varies."""
    recording = recording.laid_out()
    parts = [recording.signal[:, part.start : part.stop] for part in recording.stretches or []]
    lengths = [part.shape[1] for part in parts]
    width = round(_WINDOW_SECONDS * recording.sfreq)
    if max(lengths, default=0) < width:
        width = int(np.median(lengths or [0]))
    if width < recording.sfreq / 2 or recording.sfreq < 2 * CORE[1]:
        return None
    windows = _windows(parts, width)
    usable = np.isfinite(windows).all(-1).mean(0) > 0.5
    windows = windows[:, usable][np.isfinite(windows[:, usable]).all((1, 2))]
    if not windows.size or not np.ptp(windows, axis=-1).any():
        return None

    fourier = _fourier(windows, recording.sfreq)
    live = np.ptp(windows, axis=-1).any(0)
    spectra = [_spectra(fourier[:, live]), _spectra(_average_referenced(fourier, 1))]
    core = fourier[..., band(*CORE)]
    reference = _reference(core, np.array(recording.channels)[usable].tolist())
    pattern = np.full(len(usable), np.nan)
    common, pattern[usable] = _common_mode(core)
    return Traits(
        spectrum=np.array([whole for whole, _ in spectra]),
        loudest=np.array([loudest for _, loudest in spectra]),
        drift=_drift(parts, usable, round(_WINDOW_SECONDS * recording.sfreq)),
        offset=float(decibels(np.median(windows.mean((0, 2)) ** 2))),
        common=common,
        pattern=pattern,
        reference=reference,
        lost_rank=float(np.maximum(_lost_rank(core) - (reference != OUTSIDE), 0)),
    )


def _windows(parts: list[np.ndarray], width: int) -> np.ndarray:
    """``(window, channel, time)``, spread evenly over the stretches, and never across two."""
    starts = [(part, start) for part in parts for start in range(0, part.shape[1] - width + 1, width // 2)]
    most = np.clip(_MOST_VALUES // (len(parts[0]) * width), _MOST_WINDOWS // 5, _MOST_WINDOWS)
    chosen = np.linspace(0, len(starts) - 1, min(len(starts), most)).astype(int)
    return np.array([part[:, start : start + width] for part, start in (starts[n] for n in chosen)], float)


def _fourier(windows: np.ndarray, sfreq: float) -> np.ndarray:
    """``(window, channel, freq)``, whose squares are densities. The loudest tenth of windows is dropped."""
    width = windows.shape[-1]
    taper = np.hanning(width)
    taper *= np.sqrt(2 / (sfreq * taper @ taper))
    fourier = short_time_spectra(windows, taper, width, round(_WINDOW_SECONDS * sfreq), trends=2)
    fourier = fourier[..., 0, :-1][..., : len(FREQS)]
    loudness = power_of(_average_referenced(fourier[..., band(*CORE)], 1)).sum((1, 2))
    return fourier[np.argsort(loudness)[: len(fourier) - len(fourier) // 10]]


def _average_referenced(values: np.ndarray, axis: int) -> np.ndarray:
    return values - values.mean(axis, keepdims=True) if values.shape[axis] > 1 else values


def _spectra(fourier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    levels = np.full((fourier.shape[1], len(FREQS)), np.nan)
    levels[:, : fourier.shape[2]] = decibels(power_of(fourier).mean(0))
    relative = levels - core_level(levels)[:, None]
    order = np.argsort(-np.nansum(relative[:, band(CORE[1], 45)], 1))
    return levels.mean(0), relative[order[: -(-len(order) // 4)]].mean(0)


def _drift(parts: list[np.ndarray], usable: np.ndarray, width: int) -> np.ndarray:
    """The variance of a running mean, within spans of a fixed length so that long recordings have no more."""
    taper, hop = np.hanning(width) / np.hanning(width).sum(), width // 2
    variances = []
    for part in parts:
        starts = range(0, part.shape[1] - width + 1, hop)
        if len(starts) < 2:
            continue
        means = np.array([part[usable, start : start + width] @ taper for start in starts])
        for span in np.array_split(means, max(1, round(len(means) / _DRIFT_WINDOWS))):
            if np.isfinite(span).all():
                variances.append([span.var(0, ddof=1), _average_referenced(span, 1).var(0, ddof=1)])
    return decibels(np.median(np.median(variances, 0), -1)) if variances else np.full(2, np.nan)


def _common_mode(core: np.ndarray) -> tuple[float, np.ndarray]:
    """Medians over frequency, since a reference acts on all of them and a rhythm of the brain on a few."""
    if core.shape[1] < 2:
        return np.nan, np.full(core.shape[1], np.nan)
    mean = core.mean(1, keepdims=True)
    rest = core - mean
    scale = np.maximum(power_of(rest).mean((0, 1)), 1e-30)
    share = np.median(power_of(mean).mean((0, 1)) / scale)
    pattern = np.median((rest * mean.conj()).real.mean(0) / scale, -1)
    return float(decibels(np.maximum(share, _SILENT_MEAN))), pattern


def _covariance(fourier: np.ndarray) -> np.ndarray:
    """With the same weight for each frequency."""
    even = fourier / np.sqrt(np.maximum(power_of(fourier).mean((0, 1)), 1e-30))
    series = even.transpose(1, 0, 2).reshape(even.shape[1], -1)
    return (series @ series.conj().T).real / series.shape[1]


def _reference(core: np.ndarray, channels: list[str]) -> str:
    if len(channels) < 3:
        return OUTSIDE
    covariance = _covariance(core)
    own = np.diag(covariance)
    silent = _SILENT * np.median(own)
    if (own < silent).sum() == 1:
        return channels[own.argmin()]
    if covariance.mean() < _SILENT_MEAN * np.median(own):
        return "average"
    pairs = (own[:, None] + own + 2 * covariance) / 4
    first, second = np.unravel_index(pairs.argmin(), pairs.shape)
    if first != second and pairs[first, second] < silent:
        return " and ".join(sorted([channels[first], channels[second]]))
    return OUTSIDE


def _lost_rank(core: np.ndarray) -> float:
    """The most that either half of the band lacks: what is added to one half does not hide the loss."""
    count, halves = core.shape[1], np.array_split(core, 2, -1)
    if count < 2 or len(core) * halves[1].shape[-1] < 2 * count:
        return np.nan
    return max(count - _rank(np.linalg.eigvalsh(_covariance(half))[::-1]) for half in halves)


def _rank(eigenvalues: np.ndarray) -> int:
    """Up to the first cliff. Rounding in a file leaves a little in every dimension, so none is zero."""
    shares = eigenvalues / max(eigenvalues.mean(), 1e-30)
    for kept, (above, below) in enumerate(itertools.pairwise(shares), 1):
        if below < 1e-7 or (below < 1e-4 and below < above / 30):
            return kept
    return len(shares)


def smoothed(spectra: np.ndarray) -> np.ndarray:
    """``(..., freq)`` relative to ``CORE``, as a running median over 6 Hz: no lines and no notches."""
    padding = [(0, 0)] * (spectra.ndim - 1) + [(6, 6)]
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(spectra, padding, "edge"), 13, -1)
    return np.sort(windows, -1)[..., 6] - core_level(spectra)[..., None]


def highest_frequency(sfreq: float) -> float:
    """Up to here, neither resampling nor the filter against aliasing has shaped a spectrum."""
    return min(0.45 * sfreq, 100)


def edge(spectrum: np.ndarray, top: float, depth: float = 33) -> float:
    """Where a spectrum falls steeply to ``depth`` below its ``CORE`` and stays there, or else ``top``.

    The brain's own spectrum falls by at most 9 dB an octave, and an amplifier's noise lies above the default.
    """
    levels = smoothed(spectrum)[band(0, top)]
    bins = np.arange(band(15, top).start, len(levels))
    stays = levels[np.minimum(bins[:, None] + np.arange(8), len(levels) - 1)].max(1) < -depth
    steep = levels[np.round(0.75 * bins).astype(int)] - levels[bins] > 7
    return float(min(FREQS[bins[stays & steep]], default=top))


def line(spectrum: np.ndarray, frequency: float) -> tuple[float, float]:
    """The level at ``frequency``: beyond both of its neighbours, as a slope is not; and above ``CORE``."""
    peak = spectrum[band(frequency - 0.5, frequency + 1)].max()
    sides = [spectrum[band(frequency + low, frequency + high)] for low, high in [(-3, -1.5), (2, 3.5)]]
    lower, higher = np.sort(np.mean(sides, 1))
    return float(peak - np.clip(peak, lower, higher)), float(peak - core_level(spectrum))
