"""The headline against independent formulas, and the short form of scripts/coverage.py."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import r2_score, roc_auc_score

from scripts.coverage import COMPARED, WORLDS
from scripts.simulation import Learner, World, false_differences, predictions, simulate
from szdl.design.study import Study
from szdl.evaluation.runs.splits import Protocol
from szdl.evaluation.scoring.metrics import compute_headline, compute_jackknife, summarise


def study(world, seed, kind="ridge"):
    cohort = replace(world, protocol=Protocol(folds=3)).cohort(np.random.default_rng(seed))
    return cohort, predictions(Learner(kind=kind), cohort, Protocol(folds=3))


@pytest.mark.slow
@given(st.integers(0, 999))
def test_the_headline_of_sites_is_the_share_of_pairs_within_a_site(seed):
    cohort, table = study(WORLDS["two sites"], seed, "neighbours")
    sites = cohort.design.get_sites(table["subject"])
    parts = [table.filter(sites == name) for name in cohort.design.sites]
    pairs = [part["label"].sum() * (1 - part["label"]).sum() for part in parts]
    each = [roc_auc_score(part["label"], part["probability"]) for part in parts]
    assert compute_headline(table, cohort.design).value == pytest.approx(np.average(each, weights=pairs))


def test_the_variance_is_delongs():
    _, table = study(World((80, 60), 1.5), 0)
    patients, controls = (table.filter(label=label)["probability"].to_numpy() for label in (1, 0))
    wins = patients[:, None] > controls
    delong = wins.mean(1).var(ddof=1) / 60 + wins.mean(0).var(ddof=1) / 80
    assert compute_jackknife(table).estimate_variance() == pytest.approx(delong, rel=0.03)


def test_multiclass_has_scikit_learns_mean_auc_and_an_auc_for_each_pair():
    _, table = study(World((12, 15, 18), 2), 0)
    chances = table.select("^probability_.*$").to_numpy()
    assert compute_headline(table).value == pytest.approx(
        roc_auc_score(table["label"], chances, multi_class="ovr")
    )
    subject, pair = summarise(table)["subject"], table.filter(pl.col("label") != "B")
    odds = pair["probability_C"] / pair["probability_A"]
    assert subject["pairs"][1]["groups"] == ["A", "C"]
    assert subject["pairs"][1]["auc"] == pytest.approx(roc_auc_score(pair["label"] == "C", odds))
    assert np.sum(subject["confusion"], 1).tolist() == [12, 15, 18]


def test_regression_is_scored_against_each_folds_training_mean():
    cohort, table = study(World((30,), 1.5), 0)
    for fold in table.partition_by("fold"):
        assert fold["baseline"][0] == pytest.approx(np.delete(cohort.labels, fold["segment"]).mean())
    errors = [((table[name] - table["label"]) ** 2).sum() for name in ("prediction", "baseline")]
    assert compute_headline(table).value == pytest.approx(1 - errors[0] / errors[1])
    assert compute_headline(table).value == pytest.approx(
        r2_score(table["label"], table["prediction"]), abs=0.03
    )
    ignorant = compute_headline(table.with_columns(prediction="baseline"))
    assert (ignorant.value, ignorant.above_chance) == (0, False)


def test_a_perfect_auc_is_uncertain_and_three_pairs_prove_nothing():
    found = [compute_headline(study(World((size, size), 30), 0)[1]) for size in (3, 20)]
    assert [(own.value, own.above_chance) for own in found] == [(1, False), (1, True)]
    assert 0.8 < found[1].interval[0] < 0.97


def test_many_subjects_are_scored_without_a_table_of_pairs():
    labels = np.arange(20_000) % 2
    chances = np.random.default_rng(0).random(20_000) + 0.2 * labels
    table = pl.DataFrame({"segment": range(20_000), "label": labels, "probability": chances})
    found = compute_headline(table.with_columns(repeat=0, fold=0, subject=pl.col("segment").cast(pl.String)))
    assert found.value == pytest.approx(roc_auc_score(labels, chances))
    assert np.ptp(found.interval) == pytest.approx(0.015, abs=0.003)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("14 + 14, no effect", "ridge"),
        ("60 + 15", "ridge"),
        ("30 + 30", "neighbours"),
        ("two sites, no effect", "ridge"),
        ("only age, adjusted", "neighbours"),
        ("beyond age, adjusted", "ridge"),
        ("three groups, no effect", "ridge"),
        ("regression", "ridge"),
    ],
)
@pytest.mark.slow
def test_intervals_hold_with_real_fits(name, kind):
    """Of 30 studies with a coverage of 95 %, more than five are missed once in 300 seeds."""
    world = replace(WORLDS[name], protocol=Protocol(folds=4))
    found = simulate(world, kind, 30, 0)
    assert found.coverage >= 25 / 30
    assert abs(found.bias) < 0.06
    assert found.above_chance >= 0.4 if world.effect else found.above_chance <= 0.1


@pytest.mark.slow
def test_equal_models_are_seldom_told_apart():
    assert (
        false_differences(replace(COMPARED["equal models"], protocol=Protocol(folds=3)), "ridge", 30, 0)
        <= 0.1
    )


def test_without_the_design_sites_and_age_pass_for_an_effect():
    for name in ("two sites, no effect", "only age, adjusted"):
        cohort, table = study(replace(WORLDS[name], sizes=(150, 150)), 0)
        assert not compute_headline(table, cohort.design).above_chance
        assert compute_headline(table, replace(cohort, study=Study(site=None)).design).above_chance
