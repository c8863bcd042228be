"""One row of numbers for a recording, which its gain, reference, offsets, drift, mains and rate leave alone.

Each segment gives sums (``statistics``); their mean over a recording gives the ``BLOCKS`` of features.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from szdl.frontends.slbp import SLBP
from szdl.frontends.steady import Steady
from szdl.spectrum import BANDS, bands, hann, power_of, short_time_spectra

Means = dict[str, np.ndarray]

# Power this far below the mean is rounding or a filter's stop band, and differs between copies of one signal.
_FLOOR = 1e-5
_SILENT = 1e-4
# The average reference, and cleaning by ICA, leave eigenvalues of zero.
_SHRINKAGE = 0.01


def frequencies(fmax: float) -> np.ndarray:
    """Those of the spectra, in hertz."""
    return np.arange(2, int(2 * fmax) + 1) / 2


def statistics(signals: np.ndarray, steady: Steady, blocks: Sequence[str]) -> np.ndarray:
    """A record of named arrays for each of ``(segment, channel, time)``, after scaling it to unit power.

    That scaling removes the gain, and keeps a loud artefact from outweighing the rest of the recording.
    """
    with torch.no_grad():
        clean = steady(torch.from_numpy(np.array(signals, np.float32))).numpy()
    level = np.square(clean, dtype=float).mean((1, 2))
    clean = (clean / np.sqrt(np.where(level > 0, level, 1))[:, None, None]).astype(np.float32)
    fine = _short_spectra(clean, round(2 * steady.rate), 3 / 8)[..., 2 : int(2 * steady.fmax) + 1]
    parts = {"level": level, "power": power_of(fine).mean(2)}
    if {"coupling", "lag", "comodulation"} & set(blocks):
        freqs = np.arange(1, int(steady.fmax) + 1)
        spectra = _short_spectra(clean, round(steady.rate), 1 / 4)[..., freqs]
    if {"coupling", "lag"} & set(blocks):
        members = [(freqs >= low) & (freqs < high) for low, high in bands(1, np.inf, 20) if low < freqs[-1]]
        rows = [spectra[..., band].reshape(*clean.shape[:2], -1) for band in members]
        parts["cross"] = np.stack([row @ row.conj().mT / row.shape[-1] for row in rows], 1)
    if "comodulation" in blocks:
        power = power_of(spectra)
        logs = np.log(power + _FLOOR * power.mean((1, 2, 3), keepdims=True) + 1e-30).astype(float)
        frames = logs.reshape(len(logs), -1, len(freqs))
        parts |= {"log_power": logs.mean(2), "log_products": frames.mT @ frames / frames.shape[1]}
    if "patterns" in blocks:
        parts["patterns"] = SLBP()(torch.from_numpy(clean)).numpy()
    records = np.empty(len(clean), [(name, part.dtype, part.shape[1:]) for name, part in parts.items()])
    for name, part in parts.items():
        records[name] = part
    return records


def _short_spectra(clean: np.ndarray, size: int, hop: float) -> np.ndarray:
    """``(segment, channel, frame, bin)``, from Hann frames of ``size`` samples, or of a shorter segment."""
    width = min(size, clean.shape[-1])
    return short_time_spectra(clean, hann(width), int(width * hop), size)


def audible(records: np.ndarray) -> np.ndarray:
    """Without the segments that are padding or a dropout, whose rounding errors were scaled up."""
    levels = records["level"]
    return records[levels > _SILENT * np.median(levels[levels > 0])] if levels.any() else records[:0]


def describe(records: np.ndarray, blocks: Sequence[str]) -> np.ndarray:
    """One record that holds a vector for each block."""
    means = {name: records[name].mean(0) for name in records.dtype.names or ()}
    means["welch"] = np.average(records["power"], 0, records["level"])
    vectors = {name: BLOCKS[name](means).ravel() for name in blocks}
    return np.array(tuple(vectors.values()), [(name, "f4", vector.shape) for name, vector in vectors.items()])


def _relative(power: np.ndarray) -> np.ndarray:
    power = power + _FLOOR * power.mean()
    return power / power.sum(-1, keepdims=True)


def band_names(fmax: float) -> list[str]:
    return [name for name, (low, _) in BANDS.items() if low <= fmax]


def _band_power(means: Means) -> np.ndarray:
    power = _relative(means["welch"])
    starts = [2 * (low - 1) for low, _ in BANDS.values()]
    return np.add.reduceat(power, [start for start in starts if start < power.shape[-1]], axis=-1)


def _log_correlation(covariance: np.ndarray, floor: float) -> np.ndarray:
    """The upper triangle of the matrix logarithm, in which correlation matrices can be added and compared."""
    size = covariance.shape[-1]
    scale = np.sqrt(np.einsum("...ii->...i", covariance).real + floor)
    values, vectors = np.linalg.eigh(covariance / scale[..., None] / scale[..., None, :])
    logarithm = vectors * np.log(values.clip(0) + _SHRINKAGE)[..., None, :] @ vectors.conj().mT
    return logarithm[..., *np.triu_indices(size)]


def _coupling(means: Means) -> np.ndarray:
    return _log_correlation(means["cross"].real.astype(float), _FLOOR * means["power"].mean())


def _lag(means: Means) -> np.ndarray:
    return _log_correlation(means["cross"].astype(complex), _FLOOR * means["power"].mean()).imag


def _comodulation(means: Means) -> np.ndarray:
    centres = means["log_power"]
    return _log_correlation(means["log_products"] - centres.T @ centres / len(centres), 0.01)


BLOCKS: dict[str, Callable[[Means], np.ndarray]] = {
    "spectrum": lambda means: np.log(_relative(means["power"])),
    "mean_spectrum": lambda means: np.log(_relative(means["welch"]).mean(0)),
    "band_power": _band_power,
    "coupling": _coupling,
    "lag": _lag,
    "comodulation": _comodulation,
    "patterns": lambda means: np.sqrt(means["patterns"] / means["patterns"].sum(-1, keepdims=True)),
}
# These are as long, and mean the same, whatever the channels.
ANY_MONTAGE = ("mean_spectrum", "comodulation")
