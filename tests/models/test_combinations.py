from functools import partial

import numpy as np
import pytest
from scipy.special import expit

from szdl.frontends import LogSpectrum
from szdl.models.auto import Auto
from szdl.models.calibration import fit_sigmoid
from szdl.models.features import FeatureModel


@pytest.mark.parametrize("combine", ["best", "stack"])
def test_auto_prefers_the_candidate_that_sees_the_effect(cohort, combine):
    bands = {"theta": (4, 9), "gamma": (35, 45)}
    candidates = {
        name: FeatureModel(features={name: partial(LogSpectrum, fmin=low, fmax=high)})
        for name, (low, high) in bands.items()
    }
    model = Auto(candidates=candidates, combine=combine)
    model.fit(cohort, np.arange(len(cohort)))
    assert model.chosen["theta"] > 0.8
    assert sum(model.chosen.values()) == pytest.approx(1)


def test_calibration_undoes_a_known_distortion():
    random = np.random.default_rng(0)
    log_odds = random.standard_normal(5000)
    labels = (random.random(5000) < expit(log_odds)).astype(int)
    assert fit_sigmoid(expit(2 * log_odds + 1), np.arange(5000), labels) == pytest.approx(
        (0.5, -0.5), abs=0.06
    )
