import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates
from skimage.feature import local_binary_pattern

from szdl.data.readers.eea import read_eea
from szdl.frontends import LCP, SLBP, STFT, SpectrogramLCP

CIRCLES = [(2, 8), (3, 10), (4, 12)]


def plain_slbp(series):
    counts = [0] * 31
    for n in range(4, len(series) - 4):
        counts[sum(2 ** (abs(d) - 1) for d in range(-4, 5) if d and series[n + d] >= series[n])] += 1
    return counts


def test_slbp_is_the_plain_loop(eeg):
    assert SLBP()(torch.tensor(eeg)).tolist() == [plain_slbp(series) for series in eeg]


@given(st.lists(st.integers(-2, 2), min_size=9, max_size=60))
def test_slbp_counts_ties_and_its_smooth_form_keeps_the_total(series):
    assert SLBP()(torch.tensor(series)).tolist() == plain_slbp(series)
    assert SLBP(temperature=0.3)(torch.tensor(series)).sum() == pytest.approx(len(series) - 8, rel=1e-4)


@pytest.mark.slow
def test_slbps_tolerance_leaves_moscows_counts_alone_and_keeps_their_ties_under_noise(real_data):
    paths = sorted((real_data / "moscow").rglob("*.eea"))[::6]
    recordings = torch.tensor(np.array([read_eea(path) for path in paths], np.float32))
    assert len(recordings) == 14
    signal = recordings.unflatten(2, (12, 640)).transpose(1, 2).flatten(0, 1)
    for shaped in (signal, recordings):
        assert torch.equal(SLBP(tolerance=0.005)(shaped), SLBP()(shaped))
    noisy = signal[:12] + 0.1 * torch.randn(12, 16, 640, generator=torch.Generator().manual_seed(0))
    assert torch.equal(SLBP(tolerance=0.005)(noisy), SLBP()(signal[:12]))
    assert not torch.equal(SLBP()(noisy), SLBP()(signal[:12]))


def plain_lcp(image, radius, points):
    rows, columns = np.mgrid[radius : len(image) - radius, radius : image.shape[1] - radius].reshape(2, -1)
    angles = 2 * np.pi * np.arange(points) / points
    offsets = (radius * np.stack([-np.sin(angles), np.cos(angles)], 1)).round(13)
    neighbours = np.array(
        [map_coordinates(image, [rows + dr, columns + dc], order=1) for dr, dc in offsets]
    ).T
    centres = image[rows, columns]
    bits = neighbours >= centres[:, None] - 1e-14
    labels = np.where((bits != np.roll(bits, 1, 1)).sum(1) <= 2, bits.sum(1), -1)
    blocks = []
    for label in range(points + 1):
        own = labels == label
        fit = (
            np.linalg.lstsq(neighbours[own], centres[own], rcond=1e-9)[0]
            if own.sum() >= points
            else np.zeros(points)
        )
        blocks += [*np.abs(np.fft.fft(fit)), own.sum()]
    return np.array(blocks)


def spectrogram(series, output):
    image = STFT(sfreq=128, window=10, n_fft=256, output=output)(torch.tensor(series)).numpy()
    return (image - image.min()) / np.ptp(image)


@pytest.mark.filterwarnings("ignore:Applying `local_binary_pattern`")
@pytest.mark.parametrize(("radius", "points"), CIRCLES)
def test_lcp_labels_are_scikit_images(eeg, radius, points):
    image, frontend = spectrogram(eeg[0], "magnitude"), LCP(radius=radius, points=points)
    expected = local_binary_pattern(image, points, radius, "uniform")[radius:-radius, radius:-radius]
    # scikit-image rounds the offsets to five decimals, which turns a few near-ties.
    assert (frontend.label_pixels(torch.tensor(image)).numpy() != expected).mean() < 1e-3
    counts = frontend(torch.tensor(image)).reshape(points + 1, -1)[:, -1]
    np.testing.assert_allclose(counts, np.bincount(expected.astype(int).ravel())[: points + 1], atol=3)


@pytest.mark.parametrize("output", ["magnitude", "angle"])
@pytest.mark.parametrize(("radius", "points"), CIRCLES)
def test_lcp_is_the_plain_least_squares_fit(eeg, radius, points, output):
    image = spectrogram(eeg[0], output)
    for tensor in (torch.tensor(image), torch.tensor(image, requires_grad=True)):
        features = LCP(radius=radius, points=points)(tensor).detach()
        np.testing.assert_allclose(features, plain_lcp(image, radius, points), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "image", [np.full((20, 20), 0.7), np.add.outer(np.arange(20.0), 0.37 * np.arange(20))]
)
def test_a_singular_fit_takes_the_minimum_norm(image):
    np.testing.assert_allclose(
        LCP(radius=2, points=8)(torch.tensor(image)), plain_lcp(image, 2, 8), atol=1e-4
    )


def test_lcp_of_noise_has_the_values_of_kohs_controls():
    features = LCP(radius=3, points=10)(torch.tensor(np.random.default_rng(0).random((600, 600))))
    chosen = features[np.array([1, 12, 23, 78, 89, 100, 111]) - 1]
    np.testing.assert_allclose(chosen, [1.82, 1.59, 1.40, 0.76, 0.62, 0.43, 0.21], atol=0.05)


def test_kohs_features_join_both_images_and_three_circles(eeg):
    series = (eeg[0] - eeg[0].min()) / np.ptp(eeg[0])
    expected = [
        plain_lcp(spectrogram(series, kind), *circle) for kind in ("magnitude", "angle") for circle in CIRCLES
    ]
    assert len(SpectrogramLCP().names) == 742
    np.testing.assert_allclose(
        SpectrogramLCP()(torch.tensor(eeg[0])), np.concatenate(expected), rtol=1e-3, atol=1e-3
    )
