"""The measures, against MNE, specparam and mne-connectivity."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from szdl.data.cohort import Cohort
from szdl.data.preprocessing import Preprocessing
from szdl.evaluation.biomarkers.measures import choose_bands, measure_subjects
from szdl.evaluation.biomarkers.paper_features import PAPER_FEATURES, make_frontend_factory
from szdl.specs import to_spec
from szdl.spectrum import BANDS
from tests.recipes import model_of

SFREQ = 128
CHANNELS = ["F3", "F4", "C3", "C4", "O1", "O2"]
EXPONENTS = np.linspace(0.8, 2, 6)
PEAKS = np.linspace(8.3, 11.7, 6)


def make_cohort(signals, subjects=None, labels=0):
    subjects = subjects or ["s"] * len(signals)
    table = pl.DataFrame({"subject": subjects, "label": labels, "recording": subjects})
    return Cohort(signals.astype(np.float32), table, SFREQ, CHANNELS[: signals.shape[1]])


def select(measurements, feature, band=None):
    """Return the values of one feature, ``(subject, channel)``."""
    is_selected = (pl.col("feature") == feature) & (pl.col("channel") != "all")
    if band:
        is_selected &= pl.col("band") == band
    return measurements.values[:, measurements.names.select(is_selected).to_numpy()[:, 0]]


@pytest.fixture(scope="module")
def signals():
    """Power laws with an alpha peak, in 30 segments of 4 s. C3 follows F3 with a delay."""
    freqs = np.fft.rfftfreq(120 * SFREQ, 1 / SFREQ).clip(0.5)
    log_power = -EXPONENTS[:, None] * np.log10(freqs) + np.exp(-((freqs - PEAKS[:, None]) ** 2) / 1.5)
    noise = np.fft.rfft(np.random.default_rng(0).normal(size=(6, 120 * SFREQ)))
    noise[2] = 0.7 * noise[2] + 0.7 * noise[0] * np.exp(-0.02j * np.pi * freqs)
    return 50 * np.fft.irfft(noise * 10 ** (log_power / 2)).reshape(6, 30, -1).swapaxes(0, 1)


@pytest.fixture(scope="module")
def measured(signals):
    return measure_subjects(make_cohort(signals))


@pytest.fixture(scope="module")
def mne_spectrum(signals):
    from mne.time_frequency import psd_array_welch

    density, freqs = psd_array_welch(signals, SFREQ, n_fft=256, n_overlap=128, window="hann", verbose=False)
    return freqs, density.mean(0)


def test_band_powers_equal_those_from_mne(measured, mne_spectrum):
    freqs, density = mne_spectrum
    powers = {
        band: density[:, (freqs >= low) & (freqs < high)].sum(1) / 2 for band, (low, high) in BANDS.items()
    }
    for band, power in powers.items():
        decibels = 10 * np.log10(power)
        expected = {
            "absolute_power": decibels,
            "relative_power": 100 * power / sum(powers.values()),
            "topographic_power": decibels - np.median(decibels),
        }
        for feature, values in expected.items():
            assert select(measured, feature, band)[0] == pytest.approx(values, abs=1e-3)
    ratio = 10 * np.log10(powers["theta"] / powers["alpha"])
    assert select(measured, "theta_alpha_ratio")[0] == pytest.approx(ratio, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_slope_and_the_alpha_peak_agree_with_specparam_and_the_truth(measured, mne_spectrum):
    from specparam import SpectralModel

    freqs, density = mne_spectrum
    exponents, peaks = [], []
    for spectrum in density:
        model = SpectralModel(max_n_peaks=1, peak_width_limits=(1, 8), verbose=False)
        model.fit(freqs, spectrum, [2, 40])
        exponents.append(np.ravel(model.get_params("aperiodic"))[-1])
        peaks.append(np.ravel(model.get_params("periodic"))[0])
    for expected_exponents, expected_peaks in [(exponents, peaks), (EXPONENTS, PEAKS)]:
        assert -select(measured, "aperiodic_slope")[0] == pytest.approx(expected_exponents, abs=0.1)
        assert select(measured, "alpha_peak_frequency")[0] == pytest.approx(expected_peaks, abs=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_connectivity_equals_that_from_mne_connectivity(signals, measured):
    from mne_connectivity import spectral_connectivity_epochs

    windows = np.concatenate(np.split(signals, 4, axis=-1))
    results = spectral_connectivity_epochs(
        windows,
        method=["coh", "wpli2_debiased"],
        indices=np.triu_indices(6, 1),
        sfreq=SFREQ,
        mode="fourier",
        fmin=1,
        fmax=44,
        verbose=False,
    )
    coherence, lag_index = (result.get_data() for result in results)
    expected = {"coherence": (120 * coherence**2 - 1) / 119, "phase_lag_index": lag_index}
    for feature, values in expected.items():
        for band, (low, high) in BANDS.items():
            # Its Hann window is symmetric, and ours is periodic.
            band_means = values[:, low - 1 : high - 1].mean(1)
            assert select(measured, feature, band)[0] == pytest.approx(band_means, abs=0.005)
        assert measured.names.filter(feature=feature)["channel"][1] == "F3-C3"
        assert select(measured, feature, "beta")[0, 1] > 0.4


def test_short_recordings_do_not_seem_more_connected():
    noise = np.random.default_rng(0).normal(size=(2, 6, 4 * SFREQ))
    measurements = measure_subjects(make_cohort(noise))
    for feature in ("coherence", "phase_lag_index"):
        assert select(measurements, feature, "beta").mean() == pytest.approx(0, abs=0.04)


def test_both_groups_get_connectivity_from_the_same_amount_of_signal(signals):
    rows = [0, 1, 2, 3, 0, 2]
    cohort = make_cohort(signals[rows], list("aaaabb"), [0, 0, 0, 0, 1, 1])
    measurements = measure_subjects(cohort)
    np.testing.assert_array_equal(*select(measurements, "coherence"))
    assert not np.allclose(*select(measurements, "absolute_power"))


def test_flat_and_copied_channels_give_no_spurious_values(signals):
    damaged = signals[:4].copy()
    damaged[:, 1], damaged[:, 3] = 7, 0.3 * damaged[:, 0]
    measurements = measure_subjects(make_cohort(damaged))
    channels = measurements.names["channel"]
    is_peak = (measurements.names["feature"] == "alpha_peak_frequency").to_numpy()
    np.testing.assert_array_equal(
        np.isnan(measurements.values[0, ~is_peak]), channels.str.contains("F4").to_numpy()[~is_peak]
    )
    assert select(measurements, "phase_lag_index", "alpha")[0, 2] == 0


def test_bands_are_cut_to_the_filters_and_short_segments_still_work(signals):
    filtered = replace(make_cohort(signals), preprocessing=Preprocessing(highpass=4, lowpass=20))
    assert choose_bands(filtered) == {"theta": (4, 8), "alpha": (8, 13), "beta": (13, 20)}
    measurements = measure_subjects(make_cohort(signals[:, :1, :26]))
    assert set(measurements.names["channel"]) == {"F3"}
    assert "delta" not in measurements.names["band"]
    assert np.isfinite(select(measurements, "absolute_power")).all()


def test_the_papers_features_are_those_of_the_papers_models():
    models = ["l1_subspace_knn", "slbp_logitboost", "lcp_knn", "entropy_subspace_knn"]
    for name, model in zip(PAPER_FEATURES, models, strict=True):
        assert to_spec(make_frontend_factory(name)) == to_spec(model_of(f"model={model}").features[name])
