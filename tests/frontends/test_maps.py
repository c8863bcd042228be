from functools import partial

import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import adaptive_avg_pool1d

from scripts.peers import direct_spwvd
from szdl.frontends import CWT, SPWVD, STFT, Image, Spectrogram

SFREQ = 128


def signal_of(kind, length):
    time = np.arange(length) / SFREQ
    return {
        "tone": np.sin(2 * np.pi * 10 * time),
        "beat": np.sin(2 * np.pi * 10 * time) + np.sin(2 * np.pi * 13 * time),
        "chirp": scipy.signal.chirp(time, 5, length / SFREQ, 40),
        "noise": np.random.default_rng(0).standard_normal(length),
        "drift": np.random.default_rng(0).standard_normal(length).cumsum(),
    }[kind]


def assert_near(output, expected):
    assert output.shape == expected.shape
    assert np.abs(output.detach().numpy() - expected).max() <= 1e-4 * np.abs(expected).max()


kinds = pytest.mark.parametrize("kind", ["tone", "chirp", "noise"])
lengths = pytest.mark.parametrize("length", [256, 301])


@kinds
@lengths
def test_stft_is_scipys(kind, length):
    signal, window = signal_of(kind, length), scipy.signal.windows.hamming(33)
    freqs, _, spectrum = scipy.signal.stft(signal, SFREQ, window, 33, 23, 64, boundary=None, padded=False)
    spectrum *= window.sum()
    make, tensor = partial(STFT, sfreq=SFREQ, window=33, hop=10, n_fft=64), torch.tensor(signal).float()
    assert_near(make()(tensor), np.abs(spectrum) ** 2)
    assert_near(torch.polar(make(output="magnitude")(tensor), make(output="angle")(tensor)), spectrum)
    np.testing.assert_allclose(make().freqs, freqs)


@kinds
@lengths
def test_cwt_follows_its_formula(kind, length):
    signal, centres = signal_of(kind, length), np.geomspace(2, 40, 12)
    extended = np.pad(signal, 2 * length, "symmetric")
    freqs = np.fft.fftfreq(len(extended), 1 / SFREQ)
    gains = 2 * np.exp(-((6 * freqs / centres[:, None] - 6) ** 2) / 2) * (freqs > 0)
    expected = np.abs(np.fft.ifft(np.fft.fft(extended) * gains))[:, 2 * length : 3 * length]
    # Ending at 35 Hz keeps the wavelets clear of Nyquist, where the result would depend on the padding.
    rows = centres < 35
    assert_near(
        CWT(sfreq=SFREQ, fmin=2, fmax=40, n_freqs=12)(torch.tensor(signal).float())[rows], expected[rows]
    )


def test_a_unit_sine_gives_one_in_its_own_row():
    rows = CWT(sfreq=SFREQ, fmin=5, fmax=20, n_freqs=3)(torch.tensor(signal_of("tone", 1024)))
    torch.testing.assert_close(rows[1, 300:700], torch.ones(400).double(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("kind", ["tone", "beat", "chirp", "noise", "drift"])
@pytest.mark.parametrize(
    ("sfreq", "length", "n_times"), [(1024, 3072, 227), (128, 641, 227), (128, 100, 227), (250, 6250, 31)]
)
def test_short_cwt_is_within_a_percent_of_the_full_one(kind, sfreq, length, n_times):
    make, signal = (
        partial(CWT, sfreq=sfreq, fmin=1, fmax=45, n_freqs=32),
        torch.tensor(signal_of(kind, length)).float(),
    )
    expected = adaptive_avg_pool1d(make()(signal), n_times)
    assert (make(n_times=n_times)(signal) - expected).norm() < 0.01 * expected.norm()


def test_one_slow_row_of_a_very_short_signal():
    make, signal = partial(CWT, sfreq=SFREQ, fmin=1, fmax=45, n_freqs=1), torch.tensor(signal_of("noise", 7))
    torch.testing.assert_close(make(n_times=5)(signal), adaptive_avg_pool1d(make()(signal), 5))


@kinds
@lengths
@pytest.mark.parametrize("with_gradient", [False, True])
def test_spwvd_follows_its_formula(kind, length, with_gradient):
    signal = signal_of(kind, length)
    output = SPWVD(sfreq=SFREQ)(torch.tensor(signal).float().requires_grad_(with_gradient))
    assert_near(output, direct_spwvd(signal, np.linspace(0, 64, 227) / SFREQ, 31, 31))


@given(st.integers(2, 400), st.integers(1, 300), st.integers(0, 20), st.integers(0, 20), st.booleans())
def test_spwvd_averages_columns_as_adaptive_pooling_does(
    length, n_times, time_reach, lag_reach, with_gradient
):
    signal, windows = (
        signal_of("noise", length),
        {"time_window": 2 * time_reach + 1, "lag_window": 2 * lag_reach + 1},
    )
    frontend = SPWVD(sfreq=SFREQ, fmin=3, fmax=40, n_freqs=9, n_times=n_times, **windows)
    expected = adaptive_avg_pool1d(
        torch.tensor(direct_spwvd(signal, np.linspace(3, 40, 9) / SFREQ, **windows)), n_times
    )
    assert_near(frontend(torch.tensor(signal).requires_grad_(with_gradient)), expected.numpy())


@pytest.mark.slow
@pytest.mark.parametrize("with_gradient", [False, True])
def test_spwvd_takes_a_signal_whose_square_would_not_fit_in_memory(with_gradient):
    frontend = SPWVD(sfreq=SFREQ, n_freqs=33, lag_window=15)
    output = frontend(torch.tensor(signal_of("tone", 100_001)).float().requires_grad_(with_gradient))
    assert frontend.freqs[output[:, 50_000].argmax()] == 10


@pytest.mark.parametrize(
    "frontend",
    [
        Spectrogram(sfreq=SFREQ, fmin=2),
        CWT(sfreq=SFREQ, fmin=2, fmax=45, n_freqs=64, n_times=8),
        SPWVD(sfreq=SFREQ, n_times=8),
    ],
)
def test_the_ridge_follows_a_chirp_and_silence_is_zero(frontend):
    ridge = frontend.freqs[frontend(torch.tensor(signal_of("chirp", 512))).argmax(0)]
    np.testing.assert_allclose(ridge, 5 + 35 * (np.arange(8) + 0.5) / 8, atol=1.5)
    assert not frontend(torch.zeros(512)).any()


def test_training_scale_keeps_amplitude_and_image_scale_discards_it():
    signal = torch.randn(6, 2, 256)
    shared, per_image = (
        Image(sfreq=SFREQ, transform=Spectrogram, size=None, scaling=way) for way in ("train", "image")
    )
    shared.calibrate(signal)
    assert (shared(signal).mean(), shared(signal).std()) == pytest.approx((0, 1), abs=1e-3)
    assert shared(3 * signal).mean() > 1
    torch.testing.assert_close(per_image(3 * signal), per_image(signal), atol=1e-3, rtol=0)


def test_signed_maps_are_compressed_by_asinh():
    signal, image = (
        30 * torch.randn(2, 2, 64),
        Image(sfreq=SFREQ, transform=SPWVD, size=None, compress="asinh"),
    )
    for gain in (1e-2, 1, 1e5):
        expected = SPWVD(sfreq=SFREQ)(gain * signal).asinh()
        torch.testing.assert_close(image(gain * signal), expected, rtol=1e-6, atol=1e-6)
    assert image(signal * torch.nan).isnan().all()


@pytest.mark.parametrize(
    ("settings", "shape"),
    [
        ({}, (5,)),
        ({"planes": "mean"}, (1,)),
        ({"planes": "mean", "colour": "jet"}, (3,)),
        ({"planes": "separate"}, (5, 1)),
    ],
)
def test_planes(settings, shape):
    assert Image(sfreq=SFREQ, transform=Spectrogram, size=40, **settings)(torch.randn(2, 5, 256)).shape == (
        2,
        *shape,
        40,
        40,
    )
