import numpy as np
import pytest
import scipy.signal
import torch

from szdl.frontends import BandCovariance, LogSpectrum, LowPass

TIME = torch.arange(1280).double() / 128


def test_log_spectrum_is_welchs(eeg):
    np.testing.assert_allclose(
        LogSpectrum(sfreq=128)(torch.tensor(eeg)),
        np.log(scipy.signal.welch(eeg, 128, nperseg=128)[1][:, 1:45]),
        atol=1e-5,
    )


def test_a_tone_has_half_its_squared_amplitude_in_its_own_band():
    amplitudes = torch.tensor([2.0, -3]).double()
    bands = BandCovariance(sfreq=128)(amplitudes[:, None] * torch.sin(2 * torch.pi * 10.3 * TIME))
    torch.testing.assert_close(bands[2], amplitudes.outer(amplitudes) / 2, rtol=1e-3, atol=0)
    assert bands[[0, 1, 3, 4]].abs().max() < 1e-3


@pytest.mark.parametrize("fmax", [30, 45])
def test_nothing_above_fmax_reaches_fusions_features(fmax):
    signal = torch.randn(3, 1280, generator=torch.Generator().manual_seed(0)).double()
    for make in (BandCovariance, LogSpectrum, LowPass):
        frontend = make(sfreq=128, fmax=fmax)
        hum = torch.sin(2 * torch.pi * (fmax + 3.3) * TIME)
        assert (frontend(signal + hum) - frontend(signal)).norm() < 0.005 * frontend(signal).norm()
