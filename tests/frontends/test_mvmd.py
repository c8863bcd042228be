import numpy as np
import pytest
import torch

from scripts.peers import direct_mvmd
from szdl.frontends import MVMD


@pytest.mark.parametrize("with_gradient", [False, True])
@pytest.mark.parametrize(("length", "tau"), [(640, 0), (333, 0.1)])
def test_mvmd_is_the_direct_multichannel_iteration(eeg, length, tau, with_gradient):
    signal = eeg[:, :length]
    modes = MVMD(tau=tau, tolerance=0, max_sweeps=30)(
        torch.tensor(signal, requires_grad=with_gradient)
    ).detach()
    np.testing.assert_allclose(
        modes, direct_mvmd(signal, 10, 2000, tau, 30), atol=1e-8 * np.abs(signal).max()
    )
    np.testing.assert_allclose(modes.sum(0), signal, atol=1e-9)


def test_tones_come_out_one_to_a_mode_from_high_to_low():
    time = torch.arange(1024) / 256
    tones = torch.stack([torch.cos(2 * torch.pi * freq * time) for freq in (90, 40, 6)])
    parts = torch.tensor([[1.0, 0.5], [0.7, -1], [1, 2]])[..., None] * tones[:, None]
    torch.testing.assert_close(
        MVMD(n_modes=4)(parts.sum(0))[:3, :, 100:-100], parts[..., 100:-100], atol=0.02, rtol=0
    )


def test_both_paths_stop_at_the_same_sweep(eeg):
    signal, early = torch.tensor(eeg).reshape(2, 2, -1), MVMD(n_modes=4, tolerance=1e-4)
    torch.testing.assert_close(early(signal.clone().requires_grad_()), early(signal))
    assert not torch.allclose(early(signal), MVMD(n_modes=4)(signal))
