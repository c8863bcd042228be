"""A small description of the cohort, stored with a run so that the run is of use without its data.

It is descriptive only: nothing here enters a fit or a score.
"""

import itertools
from pathlib import Path

import numpy as np
import torch

from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import PooledCohort, own_channels
from szdl.data.store.identity import cohort_fingerprints
from szdl.data.survey.familiar import training_traits
from szdl.design.columns import cells, site_column
from szdl.design.folds import group_means
from szdl.design.strata import ratio
from szdl.files import atomic_write
from szdl.frontends import Spectrogram
from szdl.models.base import Model
from szdl.models.families.evoked import group_waveforms
from szdl.models.families.summaries import rows_by
from szdl.spectrum import BANDS, hann, power_of, short_time_spectra

_TOP_FEATURES = 6
_SPECTRUM_SEGMENTS = 12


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
        **_group_spectra(cohort, powers),
        **_examples(model, cohort),
        **_top_features(model, cohort, powers),
    }
    with atomic_write(path) as scratch:
        np.savez_compressed(scratch, allow_pickle=False, **arrays)


def _sites(cohort: Cohort) -> dict[str, np.ndarray]:
    """Sorted, as the folds of ``cv=site`` are."""
    column = site_column(cohort.table, cohort.study.site)
    return (
        {"sites": np.unique(cells(cohort.table, column).drop_nulls().to_numpy().astype(str))}
        if column
        else {}
    )


def _group_spectra(cohort: Cohort, powers: np.ndarray) -> dict[str, np.ndarray]:
    """In decibels: each class's spectrum with its standard error, and each channel's relative band power."""
    subjects = rows_by(cohort, np.arange(len(cohort)), "subject")
    freqs = np.fft.rfftfreq(round(cohort.sfreq), 1 / cohort.sfreq)
    maps = np.full((len(subjects), *powers.shape[1:]), np.nan)

    def spectrum(rows: np.ndarray) -> np.ndarray:
        few = cohort.signals[rows[:: -(-len(rows) // _SPECTRUM_SEGMENTS)]][:, own_channels(cohort, rows[0])]
        return 10 * np.log10(_welch(few, cohort.sfreq)[1].mean((0, 1)) + 1e-12)

    for own, rows in zip(maps, subjects, strict=True):
        channels = own_channels(cohort, rows[0])
        levels = 10 * powers[rows].mean(0)[channels]
        own[channels] = levels - levels[:, [low < freqs[-1] for low, _ in BANDS.values()]].mean(
            1, keepdims=True
        )
    classes = cohort.classes[[rows[0] for rows in subjects]]
    members = [classes == label for label in range(len(cohort.target.class_names))]
    levels = cohort.cached("spectra of subjects", lambda: np.array([spectrum(rows) for rows in subjects]))
    return {
        "spectrum_freqs": freqs,
        "spectrum_means": np.array([levels[own].mean(0) for own in members]),
        "spectrum_errors": np.array([levels[own].std(0) / np.sqrt(own.sum()) for own in members]),
        "band_maps": np.array([np.ma.masked_invalid(maps[own]).mean(0).filled(np.nan) for own in members]),
    }


def _examples(model: Model, cohort: Cohort) -> dict[str, np.ndarray]:
    """For each class, the segment of median amplitude, at Cz or else at the first channel."""
    own = own_channels(cohort, 0)
    channel = next((index for index in own if cohort.channels[index] == "Cz"), own[0])
    duration = cohort.signals.shape[-1] / cohort.sfreq
    imager = model.imager(cohort) or Spectrogram(
        sfreq=cohort.sfreq, seconds=min(1, duration / 2), overlap=0.9, fmax=min(45, cohort.sfreq / 2)
    )
    loudness = band_powers(cohort)[:, channel].mean(-1)
    classes = [np.flatnonzero(cohort.classes == label) for label in range(len(cohort.target.class_names))]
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
    """The features whose means per subject differ most between two classes, by Welch's t."""
    values, names = model.named_features(cohort) or (
        powers.reshape(len(powers), -1),
        [f"log {band} power, {channel}" for channel in cohort.channels for band in BANDS],
    )
    means, first, _ = group_means(values, cohort.subjects)
    labels = cohort.classes[first]
    strength = np.zeros(means.shape[1])
    for one, other in itertools.combinations([means[labels == label] for label in np.unique(labels)], 2):
        error = np.sqrt(one.var(0) / len(one) + other.var(0) / len(other))
        strength = np.maximum(strength, ratio(np.abs(one.mean(0) - other.mean(0)), error))
    order = np.argsort(-strength, kind="stable")
    # A symmetric matrix holds each of its features twice.
    leaders = order[: 2 * _TOP_FEATURES]
    distinct = np.unique(means[:, leaders], axis=1, return_index=True)[1]
    top = leaders[np.sort(distinct)[:_TOP_FEATURES]]
    return {"top_values": means[:, top], "top_names": np.array(names)[top], "top_labels": labels}
