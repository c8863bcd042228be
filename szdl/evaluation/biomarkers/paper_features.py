"""The features of the four papers that use fixed features, as each subject's mean over segments."""

from functools import partial
from typing import Any

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.design.folds import average_by_group
from szdl.evaluation.biomarkers.measures import Feature, Measurements
from szdl.specs import call_with_accepted

# The ``band`` of these measures is the front-end's name for the value, such as ``l1 of D3``.
PAPER_FEATURES = {
    "l1": Feature("wavelet feature {band}"),
    "slbp": Feature("count of {band}"),
    "lcp": Feature("spectrogram feature {band}"),
    "entropy": Feature("MVMD feature {band}"),
}


def make_frontend_factory(name: str) -> Any:
    """Return the front-end of one of ``PAPER_FEATURES``, with the settings of the paper's model."""
    from szdl import frontends  # This imports torch.

    return {
        "l1": partial(frontends.WaveletL1, levels=6, wavelet="db6"),
        "slbp": partial(frontends.SLBP, neighbours=4, tolerance=0.005),
        "lcp": partial(frontends.SpectrogramLCP, window=10, n_fft=256, circles=[[2, 8], [3, 10], [4, 12]]),
        "entropy": partial(
            frontends.MultiscaleEntropy,
            direction="coarse_to_fine",
            entropy=partial(frontends.SampleEntropy, m=2, r=0.2),
            decomposition=partial(frontends.MVMD, n_modes=10, alpha=2000, tau=0, max_sweeps=500),
        ),
    }[name]


def measure_paper_features(cohort: Cohort, name: str) -> Measurements:
    """Compute one paper's features. They share the cache of the paper's model.

    Args:
        cohort: The data.
        name: A key of ``PAPER_FEATURES``.

    Returns:
        The features of each channel. Those of a channel that is constant in a subject are NaN.
    """
    from szdl.models.training.extraction import extract_features

    factory = make_frontend_factory(name)
    value_names = call_with_accepted(factory, **cohort.geometry).names
    means, _, _ = average_by_group(extract_features(factory, cohort), cohort.subjects)
    ranges, _, _ = average_by_group(np.ptp(cohort.signals, axis=-1), cohort.subjects)
    means[np.repeat(ranges == 0, len(value_names), axis=1)] = np.nan
    names = [(name, channel, value_name) for channel in cohort.channels for value_name in value_names]
    table = pl.DataFrame(names, ["feature", "channel", "band"], orient="row")
    return Measurements(table, means.astype(np.float32))
