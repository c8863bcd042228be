import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

from szdl.frontends import WaveletL1
from szdl.frontends.filter_design import compute_frequency_spread, design_filter

pytestmark = pytest.mark.filterwarnings("ignore:Level value")


def norms(signal, wavelet, levels):
    return np.stack([np.abs(band).sum(-1) for band in pywt.wavedec(signal, wavelet, "symmetric", levels)], -1)


def assert_orthogonal(taps, tolerance=1e-7):
    shifts = np.correlate(taps, taps, "full")[len(taps) - 1 :: 2]
    np.testing.assert_allclose(shifts, np.eye(len(shifts))[0], atol=tolerance)
    assert taps.sum() == pytest.approx(np.sqrt(2), abs=tolerance)


def test_l1_norms_are_pywavelets(eeg):
    np.testing.assert_allclose(WaveletL1()(torch.tensor(eeg)), norms(eeg, "db6", 6), rtol=1e-9)
    np.testing.assert_allclose(WaveletL1()(torch.tensor(eeg).float()), norms(eeg, "db6", 6), rtol=1e-4)


# The CPU kernel is compiled anew for each filter length, so it gets only the default and the shortest.
@pytest.mark.parametrize(
    ("orders", "with_gradient"),
    [(range(1, 11), True), ([6], False), pytest.param([1], False, marks=pytest.mark.slow)],
)
@given(st.integers(1, 300), st.integers(1, 7), st.data())
def test_any_length_order_and_depth(orders, with_gradient, length, levels, data):
    order = data.draw(st.sampled_from(orders))
    signal = np.random.default_rng(length).standard_normal(length)
    output = WaveletL1(levels=levels, wavelet=f"db{order}")(torch.tensor(signal, requires_grad=with_gradient))
    np.testing.assert_allclose(output.detach(), norms(signal, f"db{order}", levels), atol=1e-7)


@pytest.mark.parametrize(("moments", "spread"), [(6, 0.9056), (5, 0.90556), (4, 0.86785)])
def test_designed_filters_have_the_known_spreads(moments, spread):
    assert compute_frequency_spread(design_filter(12, moments)) == pytest.approx(spread, abs=5e-5)


@pytest.mark.parametrize(
    ("length", "moments"), [(2, 1), (4, 1), (8, 2), (12, 4), (12, 5), (12, 6), (16, 3), (20, 6)]
)
def test_designed_filters_are_orthogonal_with_their_moments(length, moments):
    taps, n = design_filter(length, moments), np.arange(length)
    assert_orthogonal(taps)
    np.testing.assert_allclose(
        [(-1.0) ** n * (n / length) ** power @ taps for power in range(moments)], 0, atol=1e-9
    )


def test_a_designed_filter_transforms_as_pywavelets_does(eeg):
    wavelet = pywt.Wavelet(filter_bank=pywt.orthogonal_filter_bank(design_filter(12, 4)))
    np.testing.assert_allclose(
        WaveletL1(wavelet="opt12m4")(torch.tensor(eeg)), norms(eeg, wavelet, 6), rtol=1e-7
    )


@pytest.mark.parametrize("name", ["db2", "db6", "opt12m4"])
def test_a_learned_wavelet_starts_as_the_named_one_and_stays_orthogonal(name):
    frontend, like = (
        WaveletL1(wavelet=name, temperature=0.01, trainable=True).double(),
        torch.zeros(1).double(),
    )
    np.testing.assert_allclose(frontend.get_low_pass(like).detach(), frontend.taps, atol=1e-6)
    frontend.rotations.data = torch.linspace(-1, 2, len(frontend.rotations)).double()
    assert_orthogonal(frontend.get_low_pass(like).detach().numpy(), 1e-6)
