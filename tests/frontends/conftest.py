import functools

import numpy as np
import pytest

from szdl.data.readers.eea import read_eea
from tests.writers import simulated


@functools.cache
def _load_eeg(path):
    signal = read_eea(path) if path else simulated(1).signal
    return signal[:4, :640].astype(np.float64)


@pytest.fixture(params=["simulated", pytest.param("moscow", marks=pytest.mark.slow)])
def eeg(request):
    """Four channels of 5 s at 128 Hz, in float64."""
    if request.param == "simulated":
        return _load_eeg(None).copy()
    return _load_eeg(request.getfixturevalue("real_data") / "moscow" / "sch" / "022w1.eea").copy()


@functools.cache
def _without_threads_for_float64(kernel):
    import numba

    serial = numba.jit(**{**kernel.targetoptions, "parallel": False})(kernel.py_func)

    def dispatch(first, *others):
        return (serial if first.dtype == np.float64 else kernel)(first, *others)

    return dispatch


@pytest.fixture(scope="module", autouse=True)
def compile_float64_kernels_quickly():
    """Numba takes several seconds to compile each threaded kernel for each dtype.

    Models use float32, which is tested as it is shipped. For float64, the same source runs without threads.
    """
    from szdl.frontends.kernels import cwt, lcp, spwvd, wavelet

    kernels = {
        cwt: ["take_even_samples", "apply_gains", "fold_magnitudes", "unfold_into"],
        lcp: ["compute_moments"],
        spwvd: ["smooth_lag_products"],
        wavelet: ["compute_l1_norms"],
    }
    with pytest.MonkeyPatch.context() as patch:
        for module, names in kernels.items():
            for name in names:
                patch.setattr(module, name, _without_threads_for_float64(getattr(module, name)))
        yield
