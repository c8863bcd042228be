"""Each subject's band powers, alpha peak frequency, aperiodic slope and connectivity.

All measures are computed from the spectra of short Hann windows, pooled over a subject's segments. A value
that cannot be measured, such as any value of a flat channel, is NaN.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.design.strata import safe_divide
from szdl.errors import SzdlError
from szdl.progress import track
from szdl.spectrum import BANDS, compute_power, compute_short_time_spectra, make_hann_window

# The ``channel`` of a measure that is averaged over all channels, or over all pairs of channels.
ALL_CHANNELS = "all"
ALPHA_PEAK_RANGE = 7, 13
SLOPE_RANGE = 2, 40

_POWER_WINDOW_SECONDS = 2
_CONNECTIVITY_WINDOW_SECONDS = 1
_MIN_TOPOGRAPHY_CHANNELS = 6
_MIN_SLOPE_BINS = 8
_SLOPE_ITERATIONS = 6
# An alpha peak must rise this far above the aperiodic fit.
_MIN_PEAK_DB = 2
# A channel is flat if its power is below this share of the strongest channel's.
_FLAT_SHARE = 1e-10
# The phase lags between two copies of one signal are rounding errors. Real ones exceed this sine of the lag.
_MIN_LAG = 1e-4
_SAMPLES_PER_BATCH = 2**20

# A feature, a band, and values ``(channel,)`` or ``(pair,)``.
_Block = tuple[str, str, np.ndarray]


@dataclass(frozen=True)
class Feature:
    """How a kind of measure is described.

    Args:
        title: Its name within a sentence, in which ``{band}`` stands for the band.
        unit: The unit of its values.
        is_pairwise: Whether it belongs to a pair of channels.
        is_averaged: Whether its mean over channels or pairs is a measure too.
    """

    title: str
    unit: str = ""
    is_pairwise: bool = False
    is_averaged: bool = True


FEATURES = {
    "absolute_power": Feature("absolute {band} power", "dB re 1 µV²"),
    "relative_power": Feature("relative {band} power", "%"),
    # This shows focal effects best, because subjects differ far more in overall power than in topography.
    "topographic_power": Feature("{band} power relative to the median channel", "dB", is_averaged=False),
    "theta_alpha_ratio": Feature("theta/alpha ratio", "dB"),
    "alpha_peak_frequency": Feature("alpha peak frequency", "Hz"),
    "aperiodic_slope": Feature("aperiodic slope"),
    "coherence": Feature("{band} coherence", is_pairwise=True),
    "phase_lag_index": Feature("{band} phase-lag index", is_pairwise=True),
}


@dataclass
class Measurements:
    """The values of all measures.

    Args:
        names: A row per measure, with the columns ``feature``, ``channel`` and ``band``.
        values: ``(subject, measure)``, with the subjects sorted by ID.
    """

    names: pl.DataFrame
    values: np.ndarray


def list_pairs(channels: list[str]) -> dict[str, tuple[int, int]]:
    """Map the name of each pair of channels, such as ``F3-P4``, to the indices of its two channels."""
    pairs = itertools.combinations(range(len(channels)), 2)
    return {f"{channels[first]}-{channels[second]}": (first, second) for first, second in pairs}


def choose_bands(cohort: Cohort) -> dict[str, tuple[float, float]]:
    """Clip the standard EEG bands to the frequency range that can be measured in a cohort.

    The sampling rate, the filters and the segment length limit that range.

    Args:
        cohort: The data.

    Returns:
        The lower and upper edge in Hz of each band that remains. A band excludes its upper edge.
    """
    settings = cohort.preprocessing
    resolution = cohort.sfreq / _count_window_samples(cohort, _POWER_WINDOW_SECONDS)
    fmin = max(resolution, (settings and settings.highpass) or 0)
    fmax = min(cohort.sfreq / 2, (settings and settings.lowpass) or np.inf)
    bands = {name: (max(low, fmin), min(high, fmax)) for name, (low, high) in BANDS.items()}
    freqs = _list_freqs(cohort, _POWER_WINDOW_SECONDS)
    bands = {name: edges for name, edges in bands.items() if _select(freqs, *edges).any()}
    if not bands:
        raise SzdlError(
            f"No EEG band can be measured in segments of {cohort.signals.shape[-1] / cohort.sfreq:g} s that "
            f"hold {fmin:g} to {fmax:g} Hz. Train a run with longer segments or wider filters."
        )
    return bands


def measure_subjects(cohort: Cohort) -> Measurements:
    """Compute every measure of ``FEATURES`` that the data allow, for each subject.

    Args:
        cohort: The data.

    Returns:
        The measures at each channel or pair of channels, and their means over those.
    """
    bands = choose_bands(cohort)
    rows_by_subject = _list_segments(cohort)
    max_segments = _count_connectivity_segments(cohort, rows_by_subject)
    values = None
    for index, rows in enumerate(track(rows_by_subject, "Measuring subjects")):
        blocks = list(_measure_subject(cohort, rows, bands, max_segments))
        subject_values = np.concatenate([_append_mean(feature, block) for feature, _, block in blocks])
        if values is None:
            values = np.empty((len(rows_by_subject), len(subject_values)), np.float32)
        values[index] = subject_values
    assert values is not None

    channels = list(cohort.channels)
    pairs = [f"{first}-{second}" for first, second in itertools.combinations(channels, 2)]
    names = []
    for feature, band, _ in blocks:
        locations = pairs if FEATURES[feature].is_pairwise else channels
        if FEATURES[feature].is_averaged and len(locations) > 1:
            locations = [*locations, ALL_CHANNELS]
        names.append(pl.DataFrame({"feature": feature, "channel": locations, "band": band}))
    return Measurements(pl.concat(names), values)


def fit_aperiodic(freqs: np.ndarray, log_power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit ``log10 power = offset + slope log10 frequency`` to spectra, without their peaks.

    Peaks only add power. So the noise is estimated from the bins below the line, and the line is fitted
    again without the bins that lie more than 1.5 standard deviations of that noise above it.

    Args:
        freqs: ``(freq,)``, in Hz.
        log_power: The base-10 logarithm of the power density, ``(channel, freq)``.

    Returns:
        The offset and the slope, each ``(channel,)``. The slope is minus the aperiodic exponent.
    """
    log_freqs = np.log10(freqs)
    is_used = np.ones(log_power.shape, bool)
    for _ in range(_SLOPE_ITERATIONS):
        weights = is_used / is_used.sum(1, keepdims=True)
        mean_freq = weights @ log_freqs
        centred = log_freqs - mean_freq[:, None]
        slope = safe_divide((weights * centred * log_power).sum(1), (weights * centred**2).sum(1))
        offset = (weights * log_power).sum(1) - slope * mean_freq
        residuals = log_power - offset[:, None] - slope[:, None] * log_freqs
        noise = np.sqrt(safe_divide((residuals.clip(max=0) ** 2).sum(1), (residuals < 0).sum(1)))
        is_used = residuals <= 1.5 * noise[:, None] + 1e-9
    return offset, slope


def find_alpha_peak(freqs: np.ndarray, excess_db: np.ndarray) -> np.ndarray:
    """Find the highest local maximum in ``ALPHA_PEAK_RANGE``, refined by a parabola through three bins.

    Args:
        freqs: ``(freq,)``, evenly spaced, in Hz.
        excess_db: The spectra above their aperiodic fits, ``(channel, freq)``.

    Returns:
        The frequency in Hz, ``(channel,)``. It is NaN for a channel without a peak.
    """
    smoothed = (excess_db[:, :-2] + 2 * excess_db[:, 1:-1] + excess_db[:, 2:]) / 4
    below, centre, above = smoothed[:, :-2], smoothed[:, 1:-1], smoothed[:, 2:]
    centre_freqs = freqs[2:-2]
    in_range = (centre_freqs >= ALPHA_PEAK_RANGE[0]) & (centre_freqs <= ALPHA_PEAK_RANGE[1])
    is_peak = in_range & (centre > below) & (centre >= above) & (centre >= _MIN_PEAK_DB)
    shifts = safe_divide(above - below, 2 * (2 * centre - below - above))
    peak_freqs = centre_freqs + shifts * (freqs[1] - freqs[0])
    highest = np.where(is_peak, centre, -np.inf).argmax(1)
    return np.where(is_peak.any(1), peak_freqs[np.arange(len(highest)), highest], np.nan)


def _count_connectivity_segments(cohort: Cohort, rows_by_subject: list[np.ndarray]) -> int:
    """Return the most segments per subject that connectivity may use.

    This is the median number of segments per subject, in the group where that median is lowest. Estimates
    from less signal are noisier and more skewed. If that affected one group only, the tests would find too
    many false biomarkers.
    """
    counts = np.array([len(rows) for rows in rows_by_subject])
    classes = cohort.classes[[rows[0] for rows in rows_by_subject]]
    return int(np.ceil(min(np.median(counts[classes == label]) for label in np.unique(classes))))


def _measure_subject(
    cohort: Cohort, rows: np.ndarray, bands: dict[str, tuple[float, float]], max_segments: int
) -> Iterator[_Block]:
    """Yield one subject's measures as ``(feature, band, values)``, given its segments' indices ``rows``.

    Connectivity is computed from at most ``max_segments`` evenly spaced segments.
    """
    freqs, density = _estimate_density(cohort, rows)
    in_range = _select(freqs, *_span(bands))
    freqs, density, resolution = freqs[in_range], density[:, in_range], freqs[1]
    is_flat = density.sum(1) <= _FLAT_SHARE * density.sum(1).max()
    # Any positive spectrum will do for a flat channel, whose results are discarded.
    density = np.where(is_flat[:, None], 1, np.maximum(density, 1e-30))
    for feature, band, values in _measure_spectrum(freqs, density, resolution, bands):
        measured = np.where(is_flat, np.nan, values)
        yield feature, band, measured
        if feature == "absolute_power" and len(measured) >= _MIN_TOPOGRAPHY_CHANNELS:
            median = np.nan if is_flat.all() else np.nanmedian(measured)
            yield "topographic_power", band, measured - median

    first, second = np.triu_indices(len(is_flat), 1)
    if len(first):
        n_used = min(len(rows), max_segments)
        evenly_spaced = rows[np.arange(n_used) * len(rows) // n_used]
        for feature, band, values in _measure_connectivity(cohort, evenly_spaced, bands):
            yield feature, band, np.where(is_flat[first] | is_flat[second], np.nan, values)


def _estimate_density(cohort: Cohort, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies and Welch's power density in µV²/Hz, ``(channel, freq)``."""
    width = _count_window_samples(cohort, _POWER_WINDOW_SECONDS)
    power, n_windows = np.zeros((len(cohort.channels), width // 2 + 1)), 0
    for spectra in _transform_windows(cohort, rows, width, hop=width - width // 2):
        power += compute_power(spectra).sum((0, 2), dtype=float)
        n_windows += spectra.shape[0] * spectra.shape[2]
    scale = 2 / (cohort.sfreq * (make_hann_window(width) ** 2).sum(dtype=float) * n_windows)
    return _list_freqs(cohort, _POWER_WINDOW_SECONDS), scale * power


def _measure_spectrum(
    freqs: np.ndarray, density: np.ndarray, resolution: float, bands: dict[str, tuple[float, float]]
) -> Iterator[_Block]:
    """Yield the measures of single channels, given their power density ``(channel, freq)``."""
    powers = {name: resolution * density[:, _select(freqs, *edges)].sum(1) for name, edges in bands.items()}
    for name, power in powers.items():
        yield "absolute_power", name, 10 * np.log10(power)
    if len(powers) > 1:
        total = sum(powers.values())
        for name, power in powers.items():
            yield "relative_power", name, 100 * power / total
    if {"theta", "alpha"} <= powers.keys():
        yield "theta_alpha_ratio", "theta/alpha", 10 * np.log10(powers["theta"] / powers["alpha"])

    in_fit = (freqs >= SLOPE_RANGE[0]) & (freqs <= SLOPE_RANGE[1])
    if in_fit.sum() >= _MIN_SLOPE_BINS:
        log_power = np.log10(density)
        offset, slope = fit_aperiodic(freqs[in_fit], log_power[:, in_fit])
        excess_db = 10 * (log_power - offset[:, None] - slope[:, None] * np.log10(freqs))
        yield "alpha_peak_frequency", "alpha", find_alpha_peak(freqs, excess_db)
        yield "aperiodic_slope", "broadband", slope


def _measure_connectivity(
    cohort: Cohort, rows: np.ndarray, bands: dict[str, tuple[float, float]]
) -> Iterator[_Block]:
    """Yield the coherence and the phase-lag index of each pair of channels, averaged over each band.

    With the cross-spectrum ``S`` of each of ``n`` windows, and its imaginary part ``I``::

        coherence = (n C - 1) / (n - 1),  where  C = |sum S_xy|^2 / (sum S_xx sum S_yy)
        phase-lag index = ((sum I)^2 - sum I^2) / ((sum |I|)^2 - sum I^2)

    The second is the debiased squared weighted index of Vinck et al. (2011). The windows do not overlap, so
    both average zero for independent signals of any duration. Without that, a group with shorter recordings
    would seem to be more connected.
    """
    width = _count_window_samples(cohort, _CONNECTIVITY_WINDOW_SECONDS)
    freqs = _list_freqs(cohort, _CONNECTIVITY_WINDOW_SECONDS)
    in_range = _select(freqs, *_span(bands))
    freqs, n_channels, n_windows = freqs[in_range], len(cohort.channels), 0
    first, second = np.triu_indices(n_channels, 1)
    cross_spectra = np.zeros((len(freqs), n_channels, n_channels), complex)
    absolute_lags, squared_lags = np.zeros((2, len(first), len(freqs)))
    for spectra in _transform_windows(cohort, rows, width, hop=width):
        by_channel = np.concatenate(spectra[..., in_range], axis=1)  # (channel, window, freq)
        n_windows += by_channel.shape[1]
        by_freq = np.ascontiguousarray(by_channel.transpose(2, 0, 1), complex)
        cross_spectra += by_freq @ by_freq.conj().transpose(0, 2, 1)
        real, imaginary = np.ascontiguousarray(by_channel.real), np.ascontiguousarray(by_channel.imag)
        for channel in range(n_channels - 1):
            lags = imaginary[channel] * real[channel + 1 :]
            lags -= real[channel] * imaginary[channel + 1 :]
            start = np.searchsorted(first, channel)
            pairs = slice(start, start + len(lags))
            squared_lags[pairs] += np.einsum("pwf,pwf->pf", lags, lags)
            absolute_lags[pairs] += np.einsum("pwf->pf", np.abs(lags, out=lags))

    powers = np.einsum("fcc->cf", cross_spectra).real
    power_products, pair_spectra = powers[first] * powers[second], cross_spectra[:, first, second].T
    coherence = (n_windows * safe_divide(compute_power(pair_spectra), power_products) - 1) / max(
        n_windows - 1, 1
    )
    lag_index = safe_divide(pair_spectra.imag**2 - squared_lags, absolute_lags**2 - squared_lags)
    lag_index[absolute_lags <= _MIN_LAG * np.sqrt(power_products)] = 0
    for feature, values in [("coherence", coherence), ("phase_lag_index", lag_index)]:
        for name, edges in bands.items():
            if (in_band := _select(freqs, *edges)).any():
                yield (
                    feature,
                    name,
                    values[:, in_band].mean(1) if n_windows > 1 else np.full(len(first), np.nan),
                )


def _transform_windows(cohort: Cohort, rows: np.ndarray, width: int, hop: int) -> Iterator[np.ndarray]:
    """Yield the short-time spectra of the segments ``rows`` in batches, ``(segment, channel, window, freq)``.

    ``width`` and ``hop`` are in samples.
    """
    batch_size = max(1, _SAMPLES_PER_BATCH // cohort.signals[0].size)
    for start in range(0, len(rows), batch_size):
        segments = np.asarray(cohort.signals[rows[start : start + batch_size]])
        yield compute_short_time_spectra(segments, make_hann_window(width), hop, width, trends=1)


def _list_segments(cohort: Cohort) -> list[np.ndarray]:
    """List the segment indices of each subject, in the order of their IDs.

    A segment that overlaps an earlier one in the list is left out.
    """
    table = cohort.table.with_row_index("_row")
    if cohort.preprocessing and cohort.preprocessing.overlap and cohort.event_start is None:
        seconds = (cohort.signals.shape[-1] - 0.5) / cohort.sfreq
        ends: dict[tuple[str, str], float] = {}
        is_kept = []
        table = table.sort("onset")
        for subject, recording, onset in table.select("subject", "recording", "onset").rows():
            is_kept.append(onset >= ends.get((subject, recording), -np.inf))
            if is_kept[-1]:
                ends[subject, recording] = onset + seconds
        table = table.filter(is_kept)
    rows = table.group_by("subject").agg(pl.col("_row").sort()).sort("subject")["_row"]
    return [subject_rows.to_numpy() for subject_rows in rows]


def _append_mean(feature: str, values: np.ndarray) -> np.ndarray:
    """Append the mean over channels or channel pairs to ``values``, ignoring NaN.

    Nothing is appended if there is only one value, or if the feature's ``is_averaged`` is false.
    """
    if len(values) == 1 or not FEATURES[feature].is_averaged:
        return values
    measured = values[np.isfinite(values)]
    return np.append(values, measured.mean() if len(measured) else np.nan)


def _count_window_samples(cohort: Cohort, seconds: float) -> int:
    return max(1, min(round(seconds * cohort.sfreq), cohort.signals.shape[-1]))


def _list_freqs(cohort: Cohort, seconds: float) -> np.ndarray:
    return np.fft.rfftfreq(_count_window_samples(cohort, seconds), 1 / cohort.sfreq)


def _select(freqs: np.ndarray, low: float, high: float) -> np.ndarray:
    """Mark the bins from ``low`` up to but not including ``high``, allowing for rounding errors."""
    return (freqs >= low - 1e-6) & (freqs < high - 1e-6)


def _span(bands: dict[str, tuple[float, float]]) -> tuple[float, float]:
    return min(low for low, _ in bands.values()), max(high for _, high in bands.values())
