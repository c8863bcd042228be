"""A small description of the cohort, stored with a run so that the run is of use without its data.

It is descriptive only: nothing here enters a fit or a score.
"""

from pathlib import Path

import numpy as np
import torch

from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import PooledCohort, own_channels
from szdl.data.store.identity import cohort_fingerprints
from szdl.data.survey.familiar import training_traits
from szdl.design.folds import group_means
from szdl.files import whole
from szdl.frontends import Spectrogram
from szdl.models.base import Model
from szdl.models.families.evoked import group_waveforms
from szdl.spectrum import BANDS, hann, power_of, short_time_spectra

_TOP_FEATURES = 6


def band_powers(cohort: Cohort) -> np.ndarray:
    """log10 of the mean power density in each of ``BANDS``: ``(segment, channel, band)``."""

    def of(signals: np.ndarray) -> np.ndarray:
        freqs, power = _welch(signals, cohort.sfreq)
        members = np.array([(freqs >= low) & (freqs < high) for low, high in BANDS.values()])
        return np.log10(power @ (members / np.maximum(members.sum(1, keepdims=True), 1)).T + 1e-12)

    starts = range(0, len(cohort), 64)
    return cohort.cached(
        "band powers", lambda: np.concatenate([of(cohort.signals[i : i + 64]) for i in starts])
    )


def _welch(signals: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's density on frames of a second. Importing scipy.signal would take longer than a prediction."""
    second = round(sfreq)
    width = min(second, signals.shape[-1])
    spectra = short_time_spectra(signals, hann(width), width - width // 2, second, trends=1)
    power = power_of(spectra).mean(-2) / (sfreq * np.square(hann(width)).sum())
    power[..., 1 : (second + 1) // 2] *= 2
    return np.fft.rfftfreq(second, 1 / sfreq), power


def write_overview(path: Path, model: Model, cohort: Cohort) -> None:
    powers = band_powers(cohort)
    arrays = {
        "fingerprints": cohort_fingerprints(cohort),
        "band_powers": group_means(powers, cohort.table["recording"].to_numpy())[0],
        **training_traits(cohort),
        **group_waveforms(cohort),
        **_sites(cohort),
        **_examples(model, cohort),
        **_top_features(model, cohort, powers),
    }
    with whole(path) as scratch:
        np.savez_compressed(scratch, allow_pickle=False, **arrays)


def _sites(cohort: Cohort) -> dict[str, np.ndarray]:
    """Sorted, as the folds of ``cv=site`` are."""
    if "site" not in cohort.table.columns:
        return {}
    return {"sites": np.unique(cohort.table["site"].drop_nulls().to_numpy().astype(str))}


def _examples(model: Model, cohort: Cohort) -> dict[str, np.ndarray]:
    """For each class, the segment of median amplitude, at Cz or else at the first channel."""
    own = own_channels(cohort, 0)
    channel = next((index for index in own if cohort.channels[index] == "Cz"), own[0])
    duration = cohort.signals.shape[-1] / cohort.sfreq
    imager = model.imager(cohort) or Spectrogram(
        sfreq=cohort.sfreq, seconds=min(1, duration / 2), overlap=0.9, fmax=min(45, cohort.sfreq / 2)
    )
    loudness = band_powers(cohort)[:, channel].mean(-1)
    classes = [np.flatnonzero(cohort.labels == label) for label in (0, 1)]
    if isinstance(cohort, PooledCohort):
        recorded = np.array([channel in own_channels(cohort, row) for row in range(len(cohort))])
        classes = [rows[recorded[rows]] if recorded[rows].any() else rows for rows in classes]
    rows = [rows[np.argsort(loudness[rows])[len(rows) // 2]] for rows in classes]
    with torch.no_grad():
        images = imager(torch.from_numpy(np.asarray(cohort.signals[rows, channel]))).numpy()
    return {
        "example_images": images,
        "example_freqs": np.asarray(imager.freqs),
        "example_title": np.array(
            f"{getattr(imager, 'title', type(imager).__name__)} at {cohort.channels[channel]}"
        ),
    }


def _top_features(model: Model, cohort: Cohort, powers: np.ndarray) -> dict[str, np.ndarray]:
    """The features whose means per subject differ most between the classes, by Welch's t."""
    values, names = model.named_features(cohort) or (
        powers.reshape(len(powers), -1),
        [f"log {band} power, {channel}" for channel in cohort.channels for band in BANDS],
    )
    means, first, _ = group_means(values, cohort.subjects)
    labels = cohort.labels[first]
    controls, patients = means[labels == 0], means[labels == 1]
    error = np.sqrt(controls.var(0) / len(controls) + patients.var(0) / len(patients))
    gap = np.abs(patients.mean(0) - controls.mean(0))
    order = np.argsort(-np.divide(gap, error, out=np.zeros_like(gap), where=error > 0), kind="stable")
    # A symmetric matrix holds each of its features twice.
    leaders = order[: 2 * _TOP_FEATURES]
    distinct = np.unique(means[:, leaders], axis=1, return_index=True)[1]
    top = leaders[np.sort(distinct)[:_TOP_FEATURES]]
    return {"top_values": means[:, top], "top_names": np.array(names)[top], "top_labels": labels}
