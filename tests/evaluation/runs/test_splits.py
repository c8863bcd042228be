import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import StratifiedKFold

from szdl.data.cohort import Cohort
from szdl.design.folds import stratified_folds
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
    ours = stratified_folds(np.arange(len(labels)), labels, n_folds, seed)
    assert [test.tolist() for _, test in ours] == [test.tolist() for _, test in theirs]
