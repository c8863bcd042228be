"""The tests of many measures, against SciPy and by simulation."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

from scripts import biomarker_simulation as simulation
from scripts.planted_effects import CHANNELS
from szdl.data.cohorts.demo import Demo
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.evaluation.biomarkers.statistics import Contrast, compare_measures, draw_group_permutations


def make_contrast(target, covariates=(), split_groups=None):
    rows = np.arange(len(target))
    nuisance = np.column_stack([np.ones(len(rows)), *covariates])
    split_groups = rows if split_groups is None else split_groups
    return Contrast(rows, target, target.dtype.kind == "i", nuisance, 0 * rows, split_groups)


def test_the_effect_and_the_p_value_of_one_measure_equal_scipys():
    rng = np.random.default_rng(0)
    labels = np.arange(30) % 2
    values = rng.normal(size=30) + 0.6 * labels
    [effects] = compare_measures(values[:, None], [make_contrast(labels)], 4999, 0)
    t, p = stats.ttest_ind(values[labels == 1], values[labels == 0])
    assert effects.effect[0] == pytest.approx(t * np.sqrt(2 / 15) * (1 - 3 / 111))
    assert effects.p_corrected[0] == pytest.approx(p, abs=0.015)

    ages, scores = rng.normal(size=(2, 30))
    [effects] = compare_measures((values + ages)[:, None], [make_contrast(scores + ages, [ages])], 19, 0)
    residuals = [column - np.polyval(np.polyfit(ages, column, 1), ages) for column in (values, scores)]
    assert effects.effect[0] == pytest.approx(stats.pearsonr(*residuals)[0])


@pytest.mark.parametrize("n_copies", [1, 2])
def test_intervals_cover_the_true_effect_also_with_relatives(n_copies):
    families = np.repeat(np.arange(40), n_copies)
    rng = np.random.default_rng(0)
    noise = 0.8 * rng.normal(size=(40, 1500))[families] + 0.6 * rng.normal(size=(len(families), 1500))
    labels = families % 2
    [effects] = compare_measures(noise + 0.8 * labels[:, None], [make_contrast(labels, (), families)], 19, 0)
    assert np.mean((effects.low < 0.8) & (effects.high > 0.8)) == pytest.approx(0.95, abs=0.02)


def test_missing_values_drop_only_their_subjects_and_constant_measures_are_not_tested():
    labels = np.arange(20) % 2
    values = np.random.default_rng(0).normal(size=(20, 4))
    values[:4, 1], values[:, 2], values[labels == 1, 3] = np.nan, 0.1, np.nan
    [effects] = compare_measures(values, [make_contrast(labels)], 19, 0)
    [complete] = compare_measures(values[4:, 1:2], [make_contrast(labels[4:])], 19, 0)
    assert effects.effect[1] == pytest.approx(complete.effect[0])
    np.testing.assert_array_equal(effects.n_subjects, [20, 16, np.nan, np.nan])


def test_permutations_keep_sites_and_relatives_together():
    sites, families = np.array([0, 0, 0, 0, 1, 1, 0, 1, 0, 1]), np.array([0, 0, 1, 1, 2, 2, 3, 3, 4, 5])
    permutations = draw_group_permutations(sites, families, 50, 0)
    assert (np.sort(permutations) == np.arange(10)).all()
    assert (sites[permutations] == sites).all()
    assert (families[permutations[:, 0:8:2]] == families[permutations[:, 1:8:2]]).all()
    assert set(permutations[:, 0]) == {0, 1, 2, 3}


@pytest.fixture(scope="module")
def pool():
    """Simulated controls at two sites, of which one has twice the gain."""
    cohort = prepare(
        Demo(subjects=48, seconds=8, effect_channels=[], montage=CHANNELS), Preprocessing(segment_seconds=4)
    )
    is_small_site = cohort.subjects >= "sim032"
    subjects = np.char.add(np.where(is_small_site, "b-", "a-"), cohort.subjects.astype(str))
    table = cohort.table.with_columns(subject=subjects, label=pl.lit(0))
    signals = cohort.signals * (1 + is_small_site[:, None, None]).astype(np.float32)
    return simulation.Pool(replace(cohort, signals=signals, table=table, digest=None))


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario", [simulation.draw_older_patients, simulation.draw_unequal_sites, simulation.draw_twins]
)
def test_a_confound_gives_biomarkers_only_if_the_design_is_ignored(pool, scenario):
    assert simulation.simulate_null(pool, scenario, 20, 39)[0] <= 0.15
    assert simulation.simulate_null(pool, scenario, 6, 39, ignore_design=True)[0] >= 0.5


@pytest.mark.slow
def test_a_planted_focal_effect_comes_first(pool):
    assert simulation.simulate_effect(pool, pool.plant("focal", 2), "F3", 32, 10, 39)[1] >= 0.9
