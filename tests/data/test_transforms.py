"""The transforms of signals, mixup and CutMix do what their formulas say."""

import numpy as np
import pytest
import torch
from scipy.signal import csd

from szdl.data.augmentation import Augmentation
from szdl.data.transforms import Compose, FrequencyShift, Gain, Noise, PhaseSurrogate, SegmentMixing
from szdl.errors import SzdlError


@pytest.fixture
def signal():
    torch.manual_seed(0)
    return 20 * torch.randn(32, 3, 200) + 5


def test_noise_and_gain_have_the_stated_size(signal):
    assert (Noise(0.5)(signal) - signal).std().item() == pytest.approx(10, rel=0.05)
    factors = Gain(1)(torch.ones(500, 2, 1))
    assert torch.equal(factors[:, 0], factors[:, 1])
    assert 0.5 <= factors.min() < 0.52 and 1.95 < factors.max() <= 2


def test_a_frequency_shift_moves_a_tone_without_a_mirror_image(signal):
    tone = torch.sin(2 * torch.pi * 10 * torch.arange(1000) / 100).expand(50, 2, -1)
    shifted = FrequencyShift(sfreq=100, max_shift=2)(tone + 7) - 7
    power = np.abs(np.fft.rfft(shifted.numpy() * np.hanning(1000))) ** 2
    peaks = power.argmax(-1) / 10
    assert (peaks[:, 0] == peaks[:, 1]).all() and 8 <= peaks.min() < 8.5 and 11.5 < peaks.max() <= 12
    near_peak = np.abs(np.arange(501) / 10 - peaks[..., None]) < 0.35
    assert ((power * near_peak).sum(-1) / power.sum(-1)).min() > 0.99


@pytest.mark.parametrize("n_samples", [200, 199])
def test_a_surrogate_keeps_the_spectra_and_cross_spectra_but_not_the_waveform(signal, n_samples):
    signal = signal[..., :n_samples].double()
    surrogate = PhaseSurrogate(1)(signal)
    for other in (0, 1):
        original, changed = (
            csd(x[:, 0].numpy(), x[:, other].numpy(), window="boxcar", nperseg=n_samples, detrend=False)[1]
            for x in (signal, surrogate)
        )
        np.testing.assert_allclose(changed, original, rtol=1e-4)
    assert abs(np.corrcoef(signal.flatten(), surrogate.flatten())[0, 1]) < 0.05


def test_segments_are_mixed_only_within_their_class_and_a_regression_target_follows(signal):
    labels = torch.arange(32) % 3
    centred = signal - signal.mean(-1, keepdim=True)
    mixed, mixed_labels = SegmentMixing(1)(centred, labels)
    is_source = (mixed[:, None, :, 60:70] - centred[:, :, 60:70]).abs().amax((2, 3)) < 1e-3
    sources = is_source.float().argmax(1)
    assert is_source.any(1).all() and (sources != torch.arange(32)).sum() > 20
    assert torch.equal(labels[sources], labels) and torch.equal(mixed_labels, labels)

    doses = torch.arange(32.0)
    waves = doses[:, None, None] * torch.tensor([1.0, -1.0]).repeat(100)
    mixed, mixed_doses = SegmentMixing(1)(waves, doses)
    torch.testing.assert_close(mixed.abs().mean((1, 2)), mixed_doses)
    assert 0 < (mixed_doses - doses).abs().max() <= 1


@pytest.mark.parametrize("shape", [(7, 2, 16, 12), (7, 3, 1, 16, 12), (7, 2, 50)])
@pytest.mark.parametrize("setting", ["mixup", "cutmix"])
def test_each_mixed_item_holds_the_reported_share_of_its_partner(setting, shape):
    labels, rng = torch.arange(7), np.random.default_rng(0)
    for _ in range(5):
        inputs = labels.float().reshape(7, *[1] * (len(shape) - 1)).expand(shape)
        mixed, kept_labels, partners, share = Augmentation(**{setting: 4}).mix_pairs(inputs, labels, rng)
        assert 0 < share <= 0.5 and (partners != labels).sum() == 6 and torch.equal(kept_labels, labels)
        torch.testing.assert_close(mixed.flatten(1).mean(1), (1 - share) * labels + share * partners)
        assert len(mixed[0].unique()) == (2 if setting == "cutmix" else 1)


def test_a_users_transform_gets_the_labels_only_if_it_asks(signal):
    labels = torch.arange(32) % 2
    steps = [lambda x, scale=2: scale * x, lambda x, y=None: (x * y[:, None, None], 1 - y), torch.neg]
    changed, changed_labels = Compose(steps)(signal, labels)
    assert torch.equal(changed, -2 * signal * labels[:, None, None]) and torch.equal(
        changed_labels, 1 - labels
    )
    for wrong in (lambda x: x[..., 1:], lambda x: None, lambda x, y, z: x):
        with pytest.raises(SzdlError, match=r"model\.augmentation\.transforms"):
            Compose([wrong])(signal, labels)


@pytest.mark.parametrize("setting", [{"mixup": -1}, {"noise": float("nan")}, {"phase_surrogate": 1.5}])
def test_an_impossible_strength_is_refused(setting):
    with pytest.raises(SzdlError, match=next(iter(setting))):
        Augmentation(**setting)
