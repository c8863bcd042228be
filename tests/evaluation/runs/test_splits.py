from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import StratifiedKFold

from szdl.data.cohort import Cohort
from szdl.design.folds import make_stratified_folds
from szdl.evaluation.runs.splits import Protocol


def cohort_of(controls, patients, seed=0):
    people = np.arange(controls + patients).repeat(
        np.random.default_rng(seed).integers(2, 6, controls + patients)
    )
    table = pl.DataFrame({"subject": [f"s{n}" for n in people], "label": (people >= controls).astype(int)})
    return Cohort(np.zeros((len(table), 1, 1)), table, 1, ["Cz"])


@given(st.integers(3, 20), st.integers(3, 20), st.integers(2, 6), st.integers(0, 99))
def test_subject_folds_are_stratified_and_test_everyone_once(controls, patients, folds, seed):
    cohort = cohort_of(controls, patients)
    splits = Protocol(folds=folds).splits(cohort, seed)
    assert sorted(np.concatenate([split.test for split in splits])) == list(range(len(cohort)))
    for split in splits:
        assert not set(cohort.subjects[split.train]) & set(cohort.subjects[split.test])
        assert (
            abs(len(set(cohort.subjects[split.test][cohort.labels[split.test] == 1])) - patients / folds) < 1
        )


def test_folds_follow_the_seed_and_the_repeat_but_not_the_segments():
    def tested(cohort, seed):
        return [
            set(cohort.subjects[split.test]) for split in Protocol(folds=4, repeats=2).splits(cohort, seed)
        ]

    first = tested(cohort_of(10, 10), 0)
    assert first == tested(cohort_of(10, 10, seed=1), 0)
    assert first != tested(cohort_of(10, 10), 1)
    assert first[:4] != first[4:]


def test_the_other_protocols():
    cohort = cohort_of(10, 20)
    assert [len(set(cohort.subjects[split.test])) for split in Protocol("loso").splits(cohort, 0)] == [1] * 30
    [split] = Protocol("holdout").splits(cohort, 0)
    assert [len(set(cohort.subjects[rows])) for rows in (split.train, split.test)] == [24, 6]
    for split in Protocol("segment", 3, balance=True).splits(cohort, 0):
        assert set(cohort.subjects[split.train]) & set(cohort.subjects[split.test])
        assert cohort.labels[[*split.train, *split.test]].mean() == 0.5
    [split] = Protocol("segment", test_fraction=0.3).splits(cohort, 0)
    assert len(split.test) == pytest.approx(0.3 * len(cohort), abs=1)


@given(st.lists(st.integers(0, 2), min_size=20, max_size=40), st.integers(2, 6), st.integers(0, 2**31))
def test_plain_folds_are_scikit_learns(labels, n_folds, seed):
    labels = np.array([*labels, *[0, 1, 2] * n_folds])
    theirs = StratifiedKFold(n_folds, shuffle=True, random_state=seed).split(labels, labels)
    ours = make_stratified_folds(np.arange(len(labels)), labels, n_folds, seed)
    assert [test.tolist() for _, test in ours] == [test.tolist() for _, test in theirs]


@pytest.mark.parametrize(
    ("protocol", "description", "n_fits"),
    [
        (Protocol(folds=3, repeats=2), "3-fold cross-validation over subjects, repeated 2 times", 6),
        (Protocol("loso"), "leave-one-subject-out cross-validation", 12),
        (Protocol("holdout", test_fraction=0.34), "a hold-out of 34 % of subjects", 1),
        (Protocol("segment", 4), "4-fold cross-validation over segments", 4),
        (Protocol("segment", test_fraction=0.3), "a hold-out of 30 % of segments", 1),
        (Protocol("site"), "holding out each site in turn", 2),
        (Protocol("transfer"), "training on one cohort and testing on another", 1),
    ],
)
def test_a_splitter_does_what_it_says(protocol, description, n_fits):
    cohort = cohort_of(6, 6)
    is_second = pl.col("subject").str.contains("[02468]$")
    role = pl.when(is_second).then(pl.lit("test")).otherwise(pl.lit("train"))
    cohort = replace(cohort, table=cohort.table.with_columns(role=role, site=role, recording="subject"))
    splitter, splits = protocol.splitter, protocol.splits(cohort, 0)

    def is_on_both_sides(column):
        values = cohort.table[column].to_numpy()
        return any(set(values[split.train]) & set(values[split.test]) for split in splits)

    assert splitter.description == description
    assert splitter.count_fits(n_subjects=12, n_sites=2) == len(splits) == n_fits
    assert (splitter.count_folds() is None) == splitter.folds_depend_on_data
    assert splitter.is_single_split == (n_fits == 1)
    assert splitter.leaks == bool(splitter.leak) == is_on_both_sides("subject")
    assert splitter.tests_on_new_sites != is_on_both_sides("site")
