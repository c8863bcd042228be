"""What every front-end promises."""

from functools import partial

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import szdl.frontends as fe
from szdl.errors import SzdlError

spwvd = partial(fe.SPWVD, time_window=5, lag_window=7, n_freqs=5, n_times=7)
mvmd = partial(fe.MVMD, n_modes=3, alpha=50, max_sweeps=3)
SMOOTH = {
    "STFT": partial(fe.STFT, sfreq=100, window=8, hop=5),
    "STFT magnitude": partial(fe.STFT, sfreq=100, window=8, output="magnitude"),
    "Spectrogram": partial(fe.Spectrogram, sfreq=100, seconds=0.1, fmax=5),
    "CWT": partial(fe.CWT, sfreq=100, fmin=8, fmax=40, n_freqs=3),
    "CWT short": partial(fe.CWT, sfreq=100, fmin=8, fmax=40, n_freqs=3, n_times=4),
    "SPWVD": partial(spwvd, sfreq=100),
    "Image": partial(fe.Image, sfreq=100, transform=spwvd, size=8, compress="asinh"),
    "Image colour": partial(
        fe.Image, sfreq=100, transform=spwvd, size=4, scaling="image", planes="separate", colour="jet"
    ),
    "MVMD": mvmd,
    "Waveform": fe.Waveform,
    "LogSpectrum": partial(fe.LogSpectrum, sfreq=16, fmax=8),
    "LogAmplitude": fe.LogAmplitude,
    "LowPass": partial(fe.LowPass, sfreq=20, fmax=8),
    "BandCovariance": partial(fe.BandCovariance, sfreq=30, fmax=12),
    "RemoveNuisance": partial(fe.RemoveNuisance, sfreq=30, rate=20),
    "Chain": partial(fe.Chain, sfreq=20, steps=[partial(fe.LowPass, fmax=8), fe.Waveform]),
}
COUNTING = {
    "LCP": partial(fe.LCP, radius=1, points=4),
    "SpectrogramLCP": partial(fe.SpectrogramLCP, window=4, n_fft=8, circles=[(1, 4)], images=["magnitude"]),
    "SLBP": partial(fe.SLBP, neighbours=2),
    "WaveletL1": partial(fe.WaveletL1, levels=2),
    "SampleEntropy": partial(fe.SampleEntropy, r=0.5),
    "ApproximateEntropy": partial(fe.ApproximateEntropy, r=0.5),
    "PermutationEntropy": fe.PermutationEntropy,
    "RenyiEntropy": partial(fe.RenyiEntropy, bins=5),
    "MultiscaleEntropy": lambda temperature=None: fe.MultiscaleEntropy(
        decomposition=mvmd, entropy=partial(fe.SampleEntropy, r=0.5, temperature=temperature)
    ),
}
DIFFERENTIABLE = SMOOTH | {
    f"{name} smooth": partial(make, temperature=0.2) for name, make in COUNTING.items()
}
ALL = DIFFERENTIABLE | COUNTING


def noise(*leading, dtype=torch.float32):
    return torch.randn(*leading, 4, 31, dtype=dtype, generator=torch.Generator().manual_seed(0))


def test_no_front_end_is_left_out():
    assert {type(make()).__name__ for make in ALL.values()} == set(fe.__all__)


@pytest.mark.parametrize("name", ALL)
def test_items_of_a_batch_are_independent_in_either_precision(name):
    frontend, signal = ALL[name](), noise(2, 3)
    output = frontend(signal)
    assert output.dtype == torch.float32
    torch.testing.assert_close(frontend(signal[1, 2]), output[1, 2], rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(frontend(signal.double()), output.double(), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ALL)
def test_nothing_is_left_on_the_cpu_or_read_back(name):
    """A fake tensor has no values, so a copy to the host fails as a stray CPU tensor does."""
    frontend = ALL[name]()
    expected, real = frontend(noise(2)).shape, frontend.state_dict()
    with FakeTensorMode(), torch.no_grad():
        state = {key: torch.empty(value.shape, device="cuda") for key, value in real.items()}
        output = torch.func.functional_call(frontend, state, torch.empty(2, 4, 31, device="cuda"))
    assert (output.device.type, output.shape) == ("cuda", expected)


@pytest.mark.parametrize("name", ALL)
def test_mixed_precision_changes_nothing(name):
    frontend = ALL[name]()
    with torch.autocast("cpu"):
        output = frontend(noise(2))
    torch.testing.assert_close(output, frontend(noise(2)), rtol=0, atol=0)


@pytest.mark.parametrize("name", ALL)
def test_tensor_path_agrees_with_the_cpu_kernel_however_it_is_tiled(name, monkeypatch):
    frontend, signal = ALL[name](), noise(3, dtype=torch.float64)
    expected = frontend(signal)
    torch.testing.assert_close(frontend(signal.clone().requires_grad_()), expected, rtol=1e-6, atol=1e-6)
    monkeypatch.setenv("SZDL_TILE_MB", "0.004")
    monkeypatch.setattr("szdl.frontends.regularity.can_use_cpu_kernel", lambda signal: False)
    torch.testing.assert_close(frontend(signal.clone().requires_grad_()), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("level", [0.0, 3.3])
@pytest.mark.parametrize("name", ALL)
def test_flat_input_gives_finite_values_and_gradients(name, level):
    flat = torch.full((2, 4, 31), level, requires_grad=name in DIFFERENTIABLE)
    output = ALL[name]()(flat)
    assert output.isfinite().all()
    if flat.requires_grad:
        assert torch.autograd.grad(output.sum(), flat)[0].isfinite().all()


@pytest.mark.parametrize("length", [0, 1, 2, 3, 5])
@pytest.mark.parametrize("name", ALL)
def test_very_short_input_is_finite_or_refused(name, length):
    try:
        assert ALL[name]()(noise(2)[..., :length]).isfinite().all()
    except SzdlError as error:
        assert "longer" in str(error)


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_gradients_are_right_and_not_zero(name):
    frontend, signal = DIFFERENTIABLE[name](), noise(1, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(frontend, signal, fast_mode=True)
    assert torch.autograd.grad(frontend(signal).square().sum(), signal)[0].abs().max() > 1e-4


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("name", COUNTING)
def test_smooth_version_tends_to_the_exact_one(name, tied):
    signal = noise(3, dtype=torch.float64)
    signal = (2 * signal).round() if tied else signal
    exact = COUNTING[name]()(signal)
    errors = [(COUNTING[name](temperature=t)(signal) - exact).norm() / exact.norm() for t in (0.1, 1e-10)]
    assert errors[1] < min(errors[0], 2e-3)


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (partial(fe.SampleEntropy, temperature=0.1), (4, 500)),
        (partial(fe.RenyiEntropy, temperature=0.1), (4, 500)),
        (partial(fe.SLBP, temperature=0.1), (25, 2000)),
        (partial(fe.LCP, radius=2, points=8, temperature=0.1), (2, 65, 100)),
        (partial(fe.MVMD, n_modes=4, max_sweeps=60), (8, 8, 1000)),
    ],
)
def test_what_is_kept_for_the_backward_pass_is_the_size_of_the_input(make, shape, monkeypatch):
    monkeypatch.setenv("SZDL_TILE_MB", "2")  # So that small inputs need several tiles.
    signal, kept = torch.randn(shape, requires_grad=True), {}

    def note(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        make()(signal)
    assert 0 < sum(kept.values()) < 12 * signal.nbytes


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (partial(fe.STFT, sfreq=100, window=8, n_fft=4), "n_fft"),
        (partial(fe.STFT, sfreq=100, window=8, output="phase"), "angle"),
        (partial(fe.CWT, sfreq=100, fmin=1, fmax=60, n_freqs=4), "Nyquist"),
        (partial(fe.CWT, sfreq=100, fmin=0, fmax=40, n_freqs=4), "fmin"),
        (partial(fe.SPWVD, sfreq=100, lag_window=30), "odd"),
        (partial(fe.SLBP, temperature=0), "temperature"),
        (partial(fe.SLBP, trainable=True), "temperature"),
        (partial(fe.WaveletL1, wavelet="mexican"), "db1"),
        (partial(fe.WaveletL1, wavelet=[1, 2, 3, 4]), "orthogonal"),
        (partial(fe.WaveletL1, wavelet="opt12m7"), "twice"),
        (partial(fe.MVMD, n_modes=1), "n_modes"),
    ],
)
def test_bad_arguments_are_named(make, word):
    with pytest.raises(SzdlError, match=word):
        make()
