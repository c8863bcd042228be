"""Subjects who must share a fold are split, resampled and permuted together."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from szdl.data.cohort import Cohort
from szdl.design.study import Study
from szdl.errors import SzdlError
from szdl.evaluation.audit.permutations import permute_cohort
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.evaluation.scoring.metrics import resample_split_groups
from tests.recipes import skip_reports
from tests.writers import write_cohort


def study_of(wards, labels=None, **columns):
    names = [f"s{index:02d}" for index in range(len(wards))]
    labels = [index % 2 for index in range(len(wards))] if labels is None else labels
    table = pl.DataFrame(
        {"subject": names, "label": labels, "recording": names, "onset": 0.0, "condition": ""}
    )
    table = table.with_columns(ward=pl.Series(wards, dtype=pl.String), **columns)
    signals = np.zeros((len(names), 1, 4), np.float32)
    return Cohort(signals, table, 128, ["Cz"], study=Study(together=["ward", *columns]))


@given(st.lists(st.integers(0, 11), min_size=30, max_size=50), st.integers(0, 99))
def test_no_ward_is_on_both_sides_of_an_outer_or_inner_split(wards, seed):
    cohort = study_of([str(ward) for ward in [*wards, *range(12), *range(12)]])
    ward = cohort.table["ward"].to_numpy()
    for protocol in (Protocol(folds=3), Protocol("holdout"), Protocol("loso")):
        splits = protocol.splits(cohort, seed)
        for split in splits:
            assert len(split.test) and not set(ward[split.train]) & set(ward[split.test])
        if protocol.name != "holdout":
            assert sorted(np.concatenate([split.test for split in splits])) == list(range(len(cohort)))
    for train, test in cohort.inner_folds(np.arange(len(cohort)), 3, seed):
        assert not set(ward[train]) & set(ward[test])


def test_an_empty_cell_links_nobody_and_links_form_chains():
    cohort = study_of(["a", "a", None, "", " ", None], mother=pl.Series([None, "m", "m", None, None, None]))
    assert cohort.units.tolist() == ["s00", "s00", "s00", "s03", "s04", "s05"]


def test_a_ward_is_resampled_and_permuted_together():
    cohort = study_of([str(index // 3) for index in range(24)], [index // 3 % 2 for index in range(24)])
    weights = resample_split_groups(cohort.table, cohort.design).reshape(-1, 8, 3)
    assert np.ptp(weights, axis=2).max() == 0 < np.ptp(weights)
    dealt = np.array([permute_cohort(cohort, 0, index).labels for index in range(10)]).reshape(10, 8, 3)
    assert np.ptp(dealt, axis=2).max() == 0 < np.ptp(dealt, axis=0).min()
    assert (dealt.sum((1, 2)) == 12).all()


def test_a_wrong_column_and_too_few_split_groups_are_named():
    cohort = study_of(list("aabbccdd"))
    with pytest.raises(SzdlError, match=r"cv.folds=5 is more than the 4 sets of subjects.*design.together"):
        Protocol(folds=5).splits(cohort, 0)
    with pytest.raises(SzdlError, match=r"design.together names room.*it has ward"):
        Protocol(folds=2).splits(replace(cohort, study=Study(together=["room"])), 0)


@pytest.mark.slow
def test_the_design_is_stored_with_the_run(szdl, monkeypatch):
    skip_reports(monkeypatch)
    write_cohort(Path("lab"), [f"s{index}.edf" for index in range(8)])
    rows = [f"s{index},{['control', 'patient'][index % 2]},{'ABCD'[index // 2]}" for index in range(8)]
    Path("lab/labels.csv").write_text("\n".join(["subject,group,Ward", *rows]))
    line = "train data=folder data.root=lab model=band_forest model.trees=2 cv.folds=2 output_dir=run"
    szdl(f"{line} design.together=[ward]")
    run = Run("run")
    folds = run.predictions.unique("subject").sort("subject")["fold"].to_numpy().reshape(4, 2)
    assert (folds[:, 0] == folds[:, 1]).all()
    assert run.cohort().design.linked == run.design.linked == {"s1": "s0", "s3": "s2", "s5": "s4", "s7": "s6"}
    assert "other settings" in szdl(line, fails=True).err
