"""overview.npz: a small summary of the cohort, which lets a run be reported and used without its data.

It is only descriptive. Nothing in it is used for fitting or scoring.
"""

import itertools
import math
from pathlib import Path

import numpy as np
import torch

from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import PooledCohort, get_recorded_channels
from szdl.data.store.identity import fingerprint_cohort
from szdl.data.survey.distribution_shift import summarize_training_recordings
from szdl.design.columns import find_site_column, read_as_text
from szdl.design.folds import average_by_group
from szdl.design.strata import safe_divide
from szdl.files import atomic_write
from szdl.frontends import Spectrogram
from szdl.models.base import Model
from szdl.models.families.evoked import compute_group_waveforms
from szdl.models.families.summaries import group_rows
from szdl.spectrum import BANDS, compute_power, compute_short_time_spectra, make_hann_window

_N_TOP_FEATURES = 6
# A subject's spectrum is estimated from at most this many evenly spaced segments.
_MAX_SPECTRUM_SEGMENTS = 12
_SEGMENTS_PER_BATCH = 64


def write_overview(path: Path, model: Model, cohort: Cohort) -> None:
    """Write the summary of a cohort.

    Args:
        path: The .npz file to write.
        model: The run's model, whose time-frequency transform and features are shown.
        cohort: The preprocessed segments and their table.
    """
    band_powers = compute_band_powers(cohort)
    arrays = {
        "fingerprints": fingerprint_cohort(cohort),
        "band_powers": average_by_group(band_powers, cohort.table["recording"].to_numpy())[0],
        **summarize_training_recordings(cohort),
        **compute_group_waveforms(cohort),
        **_list_sites(cohort),
        **_summarise_spectra(cohort, band_powers),
        **_make_example_images(model, cohort, band_powers),
        **_select_top_features(model, cohort, band_powers),
    }
    with atomic_write(path) as scratch:
        np.savez_compressed(scratch, allow_pickle=False, **arrays)


def compute_band_powers(cohort: Cohort) -> np.ndarray:
    """Compute the mean power spectral density in each of ``BANDS``. The result is cached.

    Args:
        cohort: The preprocessed segments and their table.

    Returns:
        log10 of the density in µV²/Hz, ``(segment, channel, band)``.
    """

    def compute_batch(signals: np.ndarray) -> np.ndarray:
        freqs, power = _estimate_psd(signals, cohort.sfreq)
        in_band = np.array([(freqs >= low) & (freqs < high) for low, high in BANDS.values()])
        averaging = in_band / np.maximum(in_band.sum(1, keepdims=True), 1)
        return np.log10(power @ averaging.T + 1e-12)

    def compute_all() -> np.ndarray:
        starts = range(0, len(cohort), _SEGMENTS_PER_BATCH)
        batches = (cohort.signals[start : start + _SEGMENTS_PER_BATCH] for start in starts)
        return np.concatenate([compute_batch(batch) for batch in batches])

    return cohort.cached("band powers", compute_all)


def _estimate_psd(signals: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies and Welch's density, with windows of one second.

    This equals ``scipy.signal.welch``, whose import would take longer than a prediction.
    """
    n_fft = round(sfreq)
    width = min(n_fft, signals.shape[-1])
    spectra = compute_short_time_spectra(
        signals, make_hann_window(width), width - width // 2, n_fft, trends=1
    )
    power = compute_power(spectra).mean(-2) / (sfreq * np.square(make_hann_window(width)).sum())
    power[..., 1 : (n_fft + 1) // 2] *= 2  # These bins also stand for the negative frequencies.
    return np.fft.rfftfreq(n_fft, 1 / sfreq), power


def _list_sites(cohort: Cohort) -> dict[str, np.ndarray]:
    """List the sites in alphabetical order, which is also the order of the folds of ``cv=site``."""
    column = find_site_column(cohort.table, cohort.study.site)
    if not column:
        return {}
    return {"sites": np.unique(read_as_text(cohort.table, column).drop_nulls().to_numpy().astype(str))}


def _summarise_spectra(cohort: Cohort, band_powers: np.ndarray) -> dict[str, np.ndarray]:
    """Compute each class's spectrum with its standard error, and its relative band power at each channel.

    All values are in decibels.
    """
    subject_rows = group_rows(cohort, np.arange(len(cohort)), "subject")
    freqs = np.fft.rfftfreq(round(cohort.sfreq), 1 / cohort.sfreq)

    def estimate_spectrum(rows: np.ndarray) -> np.ndarray:
        step = math.ceil(len(rows) / _MAX_SPECTRUM_SEGMENTS)
        signals = cohort.signals[rows[::step]][:, get_recorded_channels(cohort, rows[0])]
        _, power = _estimate_psd(signals, cohort.sfreq)
        return 10 * np.log10(power.mean((0, 1)) + 1e-12)

    spectra = cohort.cached(
        "spectra of subjects", lambda: np.array([estimate_spectrum(rows) for rows in subject_rows])
    )

    is_below_nyquist = [low < freqs[-1] for low, _ in BANDS.values()]
    band_maps = np.full((len(subject_rows), *band_powers.shape[1:]), np.nan)
    for band_map, rows in zip(band_maps, subject_rows, strict=True):
        channels = get_recorded_channels(cohort, rows[0])
        levels = 10 * band_powers[rows].mean(0)[channels]
        band_map[channels] = levels - levels[:, is_below_nyquist].mean(1, keepdims=True)

    classes = cohort.classes[[rows[0] for rows in subject_rows]]
    class_masks = [classes == label for label in range(len(cohort.target.class_names))]
    return {
        "spectrum_freqs": freqs,
        "spectrum_means": np.array([spectra[mask].mean(0) for mask in class_masks]),
        "spectrum_errors": np.array([spectra[mask].std(0) / np.sqrt(mask.sum()) for mask in class_masks]),
        "band_maps": np.array(
            [np.ma.masked_invalid(band_maps[mask]).mean(0).filled(np.nan) for mask in class_masks]
        ),
    }


def _make_example_images(model: Model, cohort: Cohort, band_powers: np.ndarray) -> dict[str, np.ndarray]:
    """Make one example time-frequency image per class, from the segment with the class's median power.

    The channel is Cz or, if there is no Cz, the first channel.
    """
    channels = get_recorded_channels(cohort, 0)
    channel = next((index for index in channels if cohort.channels[index] == "Cz"), channels[0])
    seconds = cohort.signals.shape[-1] / cohort.sfreq
    transform = model.build_transform(cohort) or Spectrogram(
        sfreq=cohort.sfreq, seconds=min(1, seconds / 2), overlap=0.9, fmax=min(45, cohort.sfreq / 2)
    )

    class_rows = [np.flatnonzero(cohort.classes == label) for label in range(len(cohort.target.class_names))]
    if isinstance(cohort, PooledCohort):
        has_channel = np.array([channel in get_recorded_channels(cohort, row) for row in range(len(cohort))])
        class_rows = [rows[has_channel[rows]] if has_channel[rows].any() else rows for rows in class_rows]
    mean_power = band_powers[:, channel].mean(-1)
    example_rows = [rows[np.argsort(mean_power[rows])[len(rows) // 2]] for rows in class_rows]

    with torch.no_grad():
        images = transform(torch.from_numpy(np.asarray(cohort.signals[example_rows, channel]))).numpy()
    transform_name = getattr(transform, "title", type(transform).__name__)
    return {
        "example_images": images,
        "example_freqs": np.asarray(transform.freqs),
        "example_title": np.array(f"{transform_name} at {cohort.channels[channel]}"),
    }


def _select_top_features(model: Model, cohort: Cohort, band_powers: np.ndarray) -> dict[str, np.ndarray]:
    """Select the features whose subject means differ most between any two classes, by Welch's t."""
    features, names = model.compute_named_features(cohort) or (
        band_powers.reshape(len(band_powers), -1),
        [f"log {band} power, {channel}" for channel in cohort.channels for band in BANDS],
    )
    means, first_rows, _ = average_by_group(features, cohort.subjects)
    labels = cohort.classes[first_rows]

    largest_t = np.zeros(means.shape[1])
    for first, second in itertools.combinations([means[labels == label] for label in np.unique(labels)], 2):
        standard_error = np.sqrt(first.var(0) / len(first) + second.var(0) / len(second))
        largest_t = np.maximum(largest_t, safe_divide(np.abs(first.mean(0) - second.mean(0)), standard_error))

    # A symmetric matrix holds each feature twice, so take twice as many and drop the duplicates.
    candidates = np.argsort(-largest_t, kind="stable")[: 2 * _N_TOP_FEATURES]
    distinct = np.unique(means[:, candidates], axis=1, return_index=True)[1]
    top = candidates[np.sort(distinct)[:_N_TOP_FEATURES]]
    return {"top_values": means[:, top], "top_names": np.array(names)[top], "top_labels": labels}
