"""What ``invariant`` asks of the Design: sites, and who belongs together."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from szdl.design.study import Study
from szdl.errors import SzdlError
from szdl.models.base import load_model
from szdl.models.families.calibration import Calibrated
from szdl.models.families.invariant import Invariant


def noise_study(cohort, labels, sites, tilted=False):
    """A subject of white noise for each label. With ``tilted``, site b has another spectrum."""
    signals = np.random.default_rng(0).standard_normal((len(labels), 3, 512))
    if tilted:
        signals[sites == "b"] += 0.7 * np.roll(signals[sites == "b"], 1, -1)
    names = [f"s{index:03}" for index in range(len(labels))]
    table = pl.DataFrame({"subject": names, "label": labels, "recording": names, "clinic": sites})
    table = table.with_columns(onset=0.0, condition=pl.lit(""))
    return replace(
        cohort, signals=signals.astype(np.float32), table=table, channels=cohort.channels[:3], digest=None,
        study=Study(site="clinic"),
    )  # fmt: skip


def test_a_training_sites_scaling_can_be_used_for_new_recordings(cohort, tmp_path):
    sites, rows = np.repeat(["a", "b"], 8), np.arange(16)
    study = noise_study(cohort, rows % 2, sites, tilted=True)
    model = Calibrated(model=Invariant(blocks=["spectrum"], per_site=True), inner_folds=2)
    model.fit(study, rows)
    model.save(tmp_path)
    loaded, alone = load_model(tmp_path), replace(study, table=study.table.drop("clinic"), study=Study())
    with pytest.raises(SzdlError, match=r"named c\b.*a.*b"):
        loaded.use_training_site("c")
    loaded.use_training_site("b")
    assert loaded.predict(alone, rows[9:10]) == pytest.approx(model.predict(study, rows)[9])


def test_the_only_site_of_a_cohort_has_the_cohorts_name(cohort):
    model, rows = Invariant(per_site=True), np.arange(len(cohort))
    model.fit(cohort, rows)
    expected = model.predict(cohort, rows)
    model.use_training_site(cohort.name)
    assert model.predict(replace(cohort, name="new"), rows[:4]) == pytest.approx(expected[:4])


def test_balanced_sites_do_not_learn_the_site(cohort):
    sites, rows = np.tile(["a", "b"], 60), np.arange(120)
    labels = ((rows // 2 % 5 == 0) ^ (sites == "b")).astype(int)  # A fifth of a, and four fifths of b.
    study, gaps = noise_study(cohort, labels, sites, tilted=True), []
    for balanced in (False, True):
        model = Invariant(blocks=["spectrum"], balance_sites=balanced)
        model.fit(study, rows[:80])
        probabilities = model.predict(study, rows[80:])
        np.testing.assert_allclose(
            model.predict_permuted(study, rows[:80], rows[80:], labels[None])[0], probabilities
        )
        gaps.append(probabilities[1::2].mean() - probabilities[::2].mean())
    assert gaps[0] > 0.4
    assert abs(gaps[1]) < 0.1


@pytest.mark.slow
def test_twins_do_not_make_it_sure_of_noise(cohort):
    """Left out alone, a twin is recognised by the other, and the calibration trusts the scores."""
    rows = np.arange(40)
    study = noise_study(cohort, rows // 2 % 2, np.full(40, "a"))
    study.signals[1::2] = study.signals[::2]
    twins = [tuple(pair) for pair in study.subjects.reshape(-1, 2)]
    fresh = replace(study, signals=np.random.default_rng(1).standard_normal(study.signals.shape, np.float32))
    models = [Invariant(), Invariant()]
    for model, links in zip(models, ([], twins), strict=True):
        model.fit(replace(study, links=links), rows)
    assert models[0].chosen["penalty"] == pytest.approx(0.01)
    assert models[1].predict(fresh, rows).std() < models[0].predict(fresh, rows).std() / 2
