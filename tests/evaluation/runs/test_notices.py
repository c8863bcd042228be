"""Every notice is stored with the run, once, whether it comes from the data, the model, the job or a fold."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import szdl
from szdl.evaluation.runs.collect import join_runs
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.models.base import Model
from szdl.notices import Notice, collect_notices, notify


@dataclass(kw_only=True)
class Talkative(Model):
    """Has a leak and a caveat in plain text, as a user's model would, and notifies at each step."""

    @property
    def leak(self):
        return "It looks at the test subjects."

    @property
    def caveats(self):
        return ["It guesses."]

    def prepare(self, cohort):
        notify(Notice("prepared", "info", "The model was prepared."))

    def fit(self, cohort, rows, *, seed=0, workspace=None):
        notify(Notice("fitted", "warning", "The fit did not converge."))

    def predict(self, cohort, rows):
        return np.linspace(0, 1, len(rows))

    def write_state(self, folder): ...

    def read_state(self, folder, trusted): ...


def list_codes(notices):
    return [notice["code"] for notice in notices]


@pytest.fixture
def run(cohort):
    sites = pl.when(pl.col("subject") != "sim000").then(pl.lit("north"))
    flawed = replace(cohort, table=cohort.table.with_columns(site=sites), caveats=["The cap was loose."])
    with collect_notices():
        notify(Notice("guessed", "assumption", "The folders were taken as the groups.", columns=["group"]))
        return cross_validate(Talkative(), flawed, "run", Protocol("segment", 2))


def test_notices_from_every_source_are_stored_once_with_their_codes(run):
    from_run = ["simulated_data", "segment_leak", "model_leak", "single_group_site", "blank_site"]
    from_run += ["cohort_caveat", "model_caveat", "guessed", "prepared"]
    assert list_codes(run.record["notices"]) == from_run
    assert [list_codes(fold["notices"]) for fold in run.fold_records] == [["fitted"], ["fitted"]]
    assert list_codes(run.metrics["notices"]) == [*from_run, "fitted"]

    notices = {notice.code: notice for notice in Run("run").notices}
    assert (notices["blank_site"].subjects, notices["guessed"].columns) == (("sim000",), ("group",))
    assert run.metrics["warnings"] == [
        text for code, text in notices.items() if code not in ("guessed", "prepared")
    ]
    assert run.version == run.metrics["szdl_version"] == szdl.__version__


def test_a_run_of_format_3_gets_its_notices_and_version_from_what_it_stored(run):
    record = {key: value for key, value in run.record.items() if key not in ("notices", "szdl_version")}
    Path("run/run.json").write_text(json.dumps(record | {"format_version": 3}))
    old = Run("run")
    assert [notice.code for notice in old.notices[:3]] == ["simulated_data", "segment_leak", "model_leak"]
    assert old.notices == run.metrics["warnings"]
    assert old.version == szdl.__version__
    Path("run/config.yaml").unlink()
    assert old.version == "unknown"


def test_only_the_parts_of_a_run_are_called_incomplete(cohort):
    parts = [
        cross_validate(Talkative(), cohort, f"part{fold}", Protocol(folds=2), fold=fold) for fold in (0, 1)
    ]
    assert "incomplete_run" in list_codes(parts[0].metrics["notices"])
    joined_codes = list_codes(join_runs(parts, Path("joined")).metrics["notices"])
    assert joined_codes == ["simulated_data", "model_leak", "model_caveat", "prepared", "fitted"]


def test_a_run_does_not_inherit_the_leak_of_an_earlier_run_in_the_same_job(cohort):
    with collect_notices():
        cross_validate(Talkative(), cohort, "leaky", Protocol("segment", 2))
        honest = cross_validate(Talkative(), cohort, "honest", Protocol(folds=2))
    assert "segment_leak" not in list_codes(honest.metrics["notices"])
