"""Stored work is found again after a change of szdl, and never for another input."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
import pytest
from torch import nn

from szdl.errors import SzdlError
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.identity import compute_run_identity
from szdl.evaluation.runs.splits import Protocol
from szdl.frontends import LogAmplitude
from szdl.models.families.forest import BandForest
from szdl.models.training.extraction import extract_features
from szdl.specs import added, from_spec, to_spec


def test_a_partials_positional_arguments_count(cohort):
    narrow, wide = (extract_features(partial(nn.AvgPool1d, width), cohort) for width in (2, 8))
    assert narrow.shape[1] == 4 * wide.shape[1]


def test_functions_and_classes_that_share_a_name_are_told_apart():
    def scaled(factor):
        class Scaled(nn.Module):
            def forward(self, signal):
                return factor * signal

        return Scaled

    assert to_spec(scaled(1)) == to_spec(scaled(1)) != to_spec(scaled(2))
    assert to_spec(lambda epoch: 0.9**epoch) != to_spec(lambda epoch: 0.5**epoch)


def test_other_signals_get_other_features(cohort):
    before = extract_features(LogAmplitude, cohort)
    louder, assigned = replace(cohort, signals=10 * cohort.signals), replace(cohort)
    assigned.signals = 10 * cohort.signals
    assert louder.digest is None
    for changed in (louder, assigned):
        assert np.allclose(extract_features(LogAmplitude, changed), before + np.log(10), atol=1e-4)
    louder.signals /= 10
    assert np.allclose(extract_features(LogAmplitude, louder), before, atol=1e-4)


@pytest.mark.parametrize("in_memory", [False, True])
def test_another_rate_montage_or_table_is_another_run(cohort, in_memory):
    cohort = replace(cohort, digest=None) if in_memory else cohort
    regrouped = cohort.table.with_columns(recording=pl.col("recording") + pl.col("onset").cast(pl.String))
    changes = [
        {},
        {"sfreq": 256.0},
        {"channels": cohort.channels[::-1]},
        {"event_start": 0},
        {"table": regrouped},
    ]
    assert (
        len({compute_run_identity(BandForest(), replace(cohort, **own), Protocol(), 0) for own in changes})
        == 5
    )


def test_numpys_numbers_are_numbers(cohort):
    plain = cross_validate(BandForest(trees=5), cohort, "run", Protocol(folds=2))
    again = cross_validate(
        BandForest(trees=np.int64(5)), cohort, "run", Protocol(folds=np.int64(2)), seed=np.int8(0)
    )
    assert again.record == plain.record


def test_an_object_that_cannot_be_described_is_refused():
    with pytest.raises(SzdlError, match="class ReLU cannot be stored"):
        to_spec(partial(nn.Sequential, nn.ReLU()))


@dataclass
class Settings:
    old: int = 1
    new: list[int] = added([2])


def test_an_added_setting_counts_only_once_it_is_changed():
    assert [set(to_spec(Settings(new=new))) - {"_target_"} for new in ([2], [3])] == [{"old"}, {"old", "new"}]


def test_a_class_keeps_its_stored_name_and_a_subclass_has_its_own():
    class Mine(BandForest): ...

    assert to_spec(BandForest())["_target_"].split(".") == ["szdl", "models", "forest", "BandForest"]
    assert type(from_spec(to_spec(BandForest()))) is BandForest
    assert "Mine" in to_spec(Mine())["_target_"]
