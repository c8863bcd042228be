"""Every run stores a manifest, and an older run's is reconstructed."""

from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest

from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.data.studies import apply_design
from szdl.design.study import Study
from szdl.errors import SzdlError
from szdl.evaluation.runs.manifest import read_manifest, tabulate_recordings, write_manifest
from szdl.evaluation.runs.run import Run
from szdl.reporting.inputs import summarize_inputs

FIXTURES = Path(__file__).parents[2] / "fixtures"


def write_and_read(cohort):
    write_manifest(Path(), cohort)
    manifest = read_manifest(Path(), cohort.target, len(cohort))
    assert manifest.equals(tabulate_recordings(cohort))
    return manifest


def test_ids_and_codes_stay_text_and_measurements_become_numbers(cohort):
    number = pl.col("subject").str.slice(3).cast(int)
    table = cohort.table.with_columns(
        subject=pl.col("subject").str.slice(3),
        recording="ses-02/" + pl.col("recording"),
        site=pl.when(number < 6).then(pl.lit("1.1")).otherwise(pl.lit("1.10")),
        change=(number / 2 - 1).cast(pl.String),
        file=pl.lit('=a,"b"'),
    )
    manifest = write_and_read(replace(cohort, table=table))
    assert len(manifest) == 12
    assert manifest.row(7, named=True) == {
        "file": "ses-02/sim007",
        "subject": "007",
        "label": 1,
        "session": "02",
        "site": "1.10",
        "change": 2.5,
        "file (table)": '=a,"b"',
        "segments": 4,
        "seconds_read": 8,
        "seconds_kept": 8,
    }


def test_labels_are_those_of_the_predictions_for_every_kind_of_target(cohort):
    number = pl.col("subject").str.slice(3).cast(int)
    groups = Groups.from_names(["01", "02", "03"])
    multiclass = replace(cohort, table=cohort.table.with_columns(label=number % 3), groups=groups)
    assert write_and_read(multiclass)["label"].to_list() == groups.names * 4
    scored = replace(cohort, table=cohort.table.with_columns(score=(-number / 4).cast(pl.String)))
    regression = apply_design(scored, Study(target="score"))
    assert write_and_read(regression)["label"].to_list() == [-index / 4 for index in range(12)]


def test_the_seconds_kept_follow_a_cohort_that_was_changed_or_built_by_hand(cohort):
    halved = cohort.select_rows(list(range(0, len(cohort), 2)))
    assert tabulate_recordings(halved).select("seconds_read", "seconds_kept").unique().rows() == [(8, 4)]
    by_hand = Cohort(halved.signals, halved.table, cohort.sfreq, cohort.channels)
    assert tabulate_recordings(by_hand).select("seconds_read", "seconds_kept").unique().rows() == [(4, 4)]


def test_a_run_stores_its_manifest_and_shows_it_in_the_report(trained):
    run = Run(trained("model=invariant"))
    assert pl.read_csv(run.folder / "manifest.csv")["file"].equals(run.manifest["file"])
    assert set(run.manifest.select("subject", "label").rows()) == set(
        run.predictions.select("subject", "label").rows()
    )
    assert "12 recordings of 12 subjects" in (run.folder / "report.html").read_text()


def test_a_manifest_that_is_cut_short_is_refused(cohort):
    write_manifest(Path(), cohort)
    path = Path("manifest.csv")
    path.write_bytes(b"".join(path.read_bytes().splitlines(True)[:5]))
    with pytest.raises(SzdlError, match="lists 16 of 48 segments"):
        read_manifest(Path(), cohort.target, len(cohort))


@pytest.mark.parametrize(
    "record", sorted(FIXTURES.glob("format*/*/run.json")), ids=lambda path: "-".join(path.parts[-3:-1])
)
def test_an_older_run_has_a_manifest_that_agrees_with_its_predictions(record):
    run = Run(record.parent)
    assert set(run.predictions.select("subject", "label").rows()) <= set(
        run.manifest.select("subject", "label").rows()
    )
    assert run.manifest["segments"].sum() == run.record["cohort"]["segments"]
    assert f"{run.record['cohort']['subjects']} subjects" in summarize_inputs(run).text
