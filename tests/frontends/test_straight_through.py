"""The exact feature forwards, and the smooth one's gradient backwards."""

import inspect
from functools import partial

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import szdl.frontends as fe
from szdl.errors import SzdlError

SETTINGS = {
    "LCP": {"radius": 1, "points": 4},
    "SpectrogramLCP": {"n_fft": 20, "circles": [(2, 8)]},
    "RenyiEntropy": {"bins": 40},
}


def taking(argument):
    return [name for name in fe.__all__ if argument in inspect.signature(getattr(fe, name)).parameters]


def make(name, **settings):
    return getattr(fe, name)(**SETTINGS.get(name, {}), **settings)


def untrained(name, **settings):
    if name in taking("trainable"):
        settings["trainable"] = True
    return make(name, temperature=0.1, **settings)


def gradients(frontend, signal):
    signal = signal.clone().requires_grad_()
    output = frontend(signal)
    weights = torch.randn(output.shape, generator=torch.Generator().manual_seed(0))
    return torch.autograd.grad((output * weights).sum(), [signal, *frontend.parameters()])


@pytest.fixture
def signal(eeg):
    return torch.from_numpy(eeg[:, :200]).float()


@pytest.mark.parametrize("name", taking("temperature"))
def test_the_value_is_exact_whether_or_not_it_learns(name, signal):
    frontend, signal = untrained(name, straight_through=True), signal + 1000
    exact = make(name)(signal)
    torch.testing.assert_close(frontend(signal.clone().requires_grad_()), exact, rtol=1e-5, atol=1e-5)
    with torch.no_grad():
        torch.testing.assert_close(frontend(signal), exact, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", taking("temperature"))
def test_the_gradient_is_the_smooth_ones(name, signal):
    found = gradients(untrained(name, straight_through=True), signal)
    for gradient, expected in zip(found, gradients(untrained(name), signal), strict=True):
        assert (gradient - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize("name", sorted({*taking("temperature")} & {*taking("trainable")}))
def test_what_was_learned_reaches_the_exact_value(name, signal):
    """At a vanishing temperature the smooth feature is the exact one, by other code."""
    frontend = make(name, temperature=0.1, trainable=True, straight_through=True)
    cold, signal = make(name, temperature=1e-10, trainable=True), signal.double()
    for parameter in frontend.parameters():
        parameter.data = torch.linspace(0.05, 0.2, parameter.numel()).reshape(parameter.shape)
    cold.load_state_dict(frontend.state_dict())
    expected = cold(signal)
    assert (
        (frontend(signal) - expected).norm() < 1e-4 * expected.norm() < (make(name)(signal) - expected).norm()
    )


@pytest.mark.parametrize("name", taking("temperature"))
def test_it_reads_nothing_back_from_a_device(name):
    frontend = untrained(name, straight_through=True)
    real = frontend.state_dict()
    with FakeTensorMode(), torch.no_grad():
        state = {key: torch.empty(value.shape, device="cuda") for key, value in real.items()}
        assert torch.func.functional_call(frontend, state, torch.empty(4, 200, device="cuda")).is_cuda


@pytest.mark.parametrize("name", taking("temperature"))
def test_it_is_refused_without_a_temperature(name):
    with pytest.raises(SzdlError, match="needs a temperature"):
        make(name, straight_through=True)


def test_multiscale_entropy_hands_it_on(signal):
    modes = partial(fe.MVMD, n_modes=3, max_sweeps=5)
    exact = fe.MultiscaleEntropy(decomposition=modes)(signal)
    frontend = fe.MultiscaleEntropy(
        decomposition=partial(modes, trainable=True),
        entropy=partial(fe.SampleEntropy, temperature=0.1, trainable=True, straight_through=True),
    )
    torch.testing.assert_close(frontend(signal), exact, rtol=1e-5, atol=1e-5)
    assert all(gradient.any() for gradient in gradients(frontend, signal))
