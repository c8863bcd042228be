import math
from functools import partial

import antropy
import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from szdl.frontends import (
    MVMD,
    ApproximateEntropy,
    MultiscaleEntropy,
    PermutationEntropy,
    RenyiEntropy,
    SampleEntropy,
)


def matching(series, m, r, count):
    templates = sliding_window_view(series, m)[:count]
    return np.abs(templates[:, None] - templates).max(-1) <= r * series.std()


def sample_entropy(series, m=2, r=0.2):
    size = len(series) - m
    before, after = (matching(series, k, r, size).sum() - size for k in (m, m + 1))
    return math.log(before / after if after else size * (size - 1) / 2)


def approximate_entropy(series, m=2, r=0.2):
    shorter, longer = (np.log(matching(series, k, r, None).mean(1)).mean() for k in (m, m + 1))
    return shorter - longer


def renyi(series):
    return -math.log(((np.histogram(series, len(series))[0] / len(series)) ** 2).sum())


ORACLES = [
    (SampleEntropy, lambda series: antropy.sample_entropy(np.ascontiguousarray(series))),
    (ApproximateEntropy, antropy.app_entropy),
    (partial(ApproximateEntropy, r=0.001), partial(approximate_entropy, r=0.001)),
    (partial(PermutationEntropy, order=2), lambda series: antropy.perm_entropy(series, 2) * math.log(2)),
    (
        partial(PermutationEntropy, order=4, delay=2),
        lambda series: antropy.perm_entropy(series, 4, 2) * math.log(2),
    ),
    (RenyiEntropy, renyi),
    (
        partial(RenyiEntropy, order=1, bins=17),
        lambda series: scipy.stats.entropy(np.histogram(series, 17)[0]),
    ),
]


# The direction only decides which modes are summed, so one entropy is enough for the second direction.
@pytest.mark.parametrize(
    ("entropy", "oracle", "direction"),
    [*((*pair, "coarse_to_fine") for pair in ORACLES), (*ORACLES[0], "fine_to_coarse")],
)
def test_each_entropy_at_each_scale(eeg, entropy, oracle, direction):
    signal, decomposition = torch.tensor(eeg[:2, :400]), partial(MVMD, n_modes=4)
    modes = decomposition()(signal).numpy()
    sums = [modes[k:].sum(0) if direction == "fine_to_coarse" else modes[: 4 - k].sum(0) for k in (1, 2, 3)]
    expected = [[oracle(scale[channel]) for scale in [signal.numpy(), *sums]] for channel in range(2)]
    output = MultiscaleEntropy(decomposition=decomposition, entropy=entropy, direction=direction)(signal)
    np.testing.assert_allclose(output, expected, rtol=1e-6, atol=1e-9)


@given(
    st.lists(st.integers(-3, 3), min_size=7, max_size=80),
    st.integers(1, 4),
    st.sampled_from([0.01, 0.23, 0.77]),
)
def test_template_entropies_follow_their_definitions_with_ties(values, m, r):
    series = np.array(values, float)
    assert SampleEntropy(m=m, r=r)(torch.tensor(series)) == pytest.approx(
        sample_entropy(series, m, r), abs=1e-9
    )
    assert ApproximateEntropy(m=m, r=r)(torch.tensor(series)) == pytest.approx(
        approximate_entropy(series, m, r), abs=1e-9
    )


@pytest.mark.parametrize("entropy", [SampleEntropy, ApproximateEntropy, PermutationEntropy, RenyiEntropy])
def test_a_flat_series_has_no_entropy(entropy):
    assert entropy()(torch.full((50,), 0.1)) == pytest.approx(0, abs=1e-9)


def test_a_series_without_a_match_gets_the_largest_value():
    assert SampleEntropy(r=0.01)(torch.arange(20.0)) == pytest.approx(math.log(18 * 17 / 2))
