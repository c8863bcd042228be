"""What every model promises."""

from dataclasses import replace

import numpy as np
import pytest

from szdl.evaluation.runs.crossval import run_folds
from szdl.evaluation.runs.splits import Protocol
from szdl.models.base import load_model
from tests.recipes import FAMILIES, model_of


@pytest.mark.parametrize("family", FAMILIES)
def test_nothing_fitted_depends_on_a_test_subject_and_it_loads_again(family, cohort, tmp_path):
    """Both folds' saved models are asked about the same signals, so any fitted difference shows."""
    model, split = (
        model_of(f"{FAMILIES[family]} trainer.max_epochs=2"),
        Protocol(folds=4).splits(cohort, 0)[0],
    )
    signals, everyone = np.array(cohort.signals), np.arange(len(cohort))
    signals[split.test] = 500 * np.random.default_rng(0).standard_normal(signals[split.test].shape)
    flipped = {
        name: int(label) ^ (name in cohort.subjects[split.test])
        for name, label in zip(cohort.subjects, cohort.labels, strict=True)
    }
    changed = cohort.with_signals(signals, everyone).relabelled(flipped)
    first, second = (
        run_folds(model, data, [split], tmp_path / name, 0) for name, data in [("a", cohort), ("b", changed)]
    )
    assert not first.equals(second)

    probe = replace(cohort, digest=None)
    answers = [load_model(tmp_path / name / split.name / "model").predict(probe, everyone) for name in "ab"]
    np.testing.assert_array_equal(*answers)
    assert np.ptp(answers[0]) > 0
    np.testing.assert_allclose(answers[0][split.test], first["probability"], atol=1e-4)


def test_the_same_check_catches_the_leak_that_a_paper_asks_for(cohort):
    model = model_of("model=l1_subspace_knn model.selection.method=ttest model.selection.subjects=all")
    split, everyone, answers = Protocol(folds=2).splits(cohort, 0)[0], np.arange(len(cohort)), []
    signals = np.array(cohort.signals)
    signals[split.test] *= 50
    for data in (cohort, cohort.with_signals(signals, everyone)):
        model.fit(data, split.train)
        answers.append(model.predict(cohort, everyone))
    assert not np.array_equal(*answers)
    assert "test subjects included" in model.leak
