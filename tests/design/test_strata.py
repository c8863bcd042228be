"""Sites, covariates and families: how they are found, what they do to the folds, and what is said of them."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scripts.simulation import World
from szdl.design.review import review_design
from szdl.design.study import Study
from szdl.errors import SzdlError
from szdl.evaluation.audit.permutations import permute_cohort
from szdl.evaluation.runs.splits import Protocol

PEOPLE = World((12, 12)).cohort(np.random.default_rng(0))


def having(study=None, **columns):
    table = PEOPLE.table.with_columns(pl.Series(name, list(cells)) for name, cells in columns.items())
    return replace(PEOPLE, table=table, study=study or Study())


@pytest.mark.parametrize(
    "name", ["site", "Site", "SITE_ID", "Centre", "recording site", "study_center", "hospital"]
)
def test_a_site_is_found_in_any_usual_spelling(name):
    assert having(**{name: "ab" * 12}).design.sites == ["a", "b"]
    assert having(Study(site=None), **{name: "ab" * 12}).design.sites == []


def test_another_column_can_name_the_site():
    assert having(website="ab" * 12).design.sites == []
    assert having(Study(site="scanner"), site="ab" * 12, Scanner="xyz" * 8).design.sites == list("xyz")


@pytest.mark.parametrize(
    ("name", "cells", "units"),
    [
        ("family_id", np.arange(24) // 2, 12),
        ("Twin Pair", np.arange(24) // 2, 12),
        ("FID", [None] * 22 + ["f", "f"], 23),
        ("family", ["yes", "no"] * 12, 24),
        ("family_history", np.arange(24) // 2, 24),
        ("twin", [1, 2] * 12, 24),
    ],
)
def test_a_family_is_found_by_its_columns_name(name, cells, units):
    assert len(set(having(**{name: cells}).units)) == units
    assert len(set(having(Study(families=False), **{name: cells}).units)) == 24


@given(st.integers(0, 999), st.sampled_from(["subject", "loso"]), st.booleans())
def test_every_fold_trains_on_the_same_mix(seed, name, sites):
    cohort = World((23, 17), sites=sites).cohort(np.random.default_rng(seed))
    cells = 2 * (cohort.design.get_sites(cohort.subjects) == "true") + cohort.labels
    splits = Protocol(name).splits(cohort, seed)
    assert sorted(np.concatenate([split.test for split in splits])) == list(range(40))
    assert np.ptp([np.bincount(cells[split.test], minlength=4) for split in splits], axis=0).max() <= 1
    mixes = {tuple(np.bincount(cells[split.train])) for split in splits}
    assert (len(mixes) == 1) == (sites or name == "loso")
    assert all(
        len(split.train) + len(split.test) == 40
        for split in Protocol(name, rebalance=False).splits(cohort, 0)
    )


def test_folds_are_balanced_over_the_range_of_a_regression_target():
    cohort = World((40,)).cohort(np.random.default_rng(0))
    ranks = cohort.labels.argsort().argsort()
    assert all(
        sorted(ranks[split.test] // 5) == list(range(8)) for split in Protocol(folds=5).splits(cohort, 0)
    )


def test_labels_are_permuted_within_sites():
    cohort = World((20, 20), sites=True).cohort(np.random.default_rng(0))
    north, dealt = cohort.table["site"].to_numpy(), permute_cohort(cohort, 0, 0).labels
    assert (dealt != cohort.labels).any()
    assert dealt[north].sum() == cohort.labels[north].sum()


@pytest.mark.parametrize(
    ("cohort", "code", "subjects"),
    [
        (having(site="a" * 12 + "b" * 12), "site_confounded", []),
        (having(site="ab" * 10 + "cccc"), "single_group_site", [20, 21, 22, 23]),
        (having(site=[None, *"ab" * 11, None]), "blank_site", [0, 23]),
        (having(Study(adjust=["age"]), age=[None, *np.arange(23.0) % 7]), "missing_covariate", [0]),
    ],
)
def test_subjects_who_cannot_be_compared_are_named(cohort, code, subjects):
    [notice] = review_design(cohort.design, cohort.table)
    assert (notice.code, notice.severity) == (code, "warning")
    assert notice.subjects == tuple(f"s{index:05d}" for index in subjects)


@pytest.mark.parametrize(
    "cells", ["a" * 12 + "b" * 12, np.arange(24.0), [0] * 12 + [*range(5, 17)], [None] * 24]
)
def test_a_covariate_that_leaves_nothing_to_score_is_refused(cells):
    cohort = having(Study(adjust=["dose"]), dose=cells)
    with pytest.raises(SzdlError, match=r"design.adjust leaves nothing to score: dose"):
        review_design(cohort.design, cohort.table)
