"""Which recordings are from one subject: by paths, by tables, and across cohorts."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from szdl.data.cohorts.demo import Demo
from szdl.data.cohorts.folder import Folder
from szdl.data.cohorts.namesakes import link_namesakes
from szdl.data.cohorts.pair import Pair
from szdl.data.cohorts.pooled import Pooled
from szdl.data.infer.classes import Classes
from szdl.data.infer.columns import link_named_relatives
from szdl.data.labels.diagnoses import read_diagnoses
from szdl.data.manifest import build_manifest
from szdl.data.store import prepare
from tests.data.test_likeness import visits
from tests.writers import write_cohort

NAMES = ["anna", "bert", "carl", "dora", "emil", "fred"]


def infer_subjects(layout, tags, table=None):
    """Give six people a recording per tag. Return the pairs (person, inferred subject), and the manifest."""
    names = {
        layout.format(g=["hc", "sz"][n // 3], n=n + 1, name=NAMES[n], m=tag, odd=n % 2) + ".edf": n
        for n in range(6)
        for tag in tags
    }
    manifest = build_manifest(list(names), table, Classes(), "auto", [])
    assert not manifest.problems
    return {(names[entry.name], entry.subject) for entry in manifest.entries}, manifest


@pytest.mark.parametrize(
    ("layout", "tags"),
    [
        *((f"{{g}}/S0{{n}}{tag}{{m}}", "12") for tag in ["R", "run", "ses", "V", "T", "S", "-", ".", "-R"]),
        ("{g}/P0{n}{m}", ["", "b"]),
        ("{g}/10{n}{m}", ["EO", "EC"]),
        ("{g}/s0{n}{m}", ["pre", "post"]),
        ("{g}/S0{n}{m}", ["V1R1", "V1R2", "V2R1"]),
        ("{g}/S0{n}{m}", ["S1R1", "S1R2", "S2R1"]),
        ("{g}/{m}_s0{n}", ["ses1", "ses2"]),
        ("{g}/{m}_s0{n}", ["EO", "EC"]),
        ("{g}/{m}_s0{n}", ["V1", "V2"]),
        ("{g}/{m}S0{n}", ["R1", "R2"]),
        ("{g}/{m}0{n}", ["rest", "task"]),
        ("{g}/{m}_s0{n}", ["20190102", "20200304"]),
        ("{g}/{name}{m}", ["Run1", "Run2"]),
        ("{g}/{name}{m}", ["1", "2"]),
        ("{g}/{name}{m}", ["_1", "_2"]),
        ("{g}/{name}{m}", ["_pre", "_post"]),
        ("{g}/{name}_{m}", ["2019-01-02", "2020-03-04"]),
        ("{g}/{name}_s00{m}_t000", "45"),
        ("{g}/S0{n}R{m}/eeg", "12"),
        ("{g}/0{m}_tcp_ar/{name}_s00{m}_t000", "12"),
        ("{g}/01_tcp_ar/00{odd}/0000000{n}/s00{m}_2013_08_15/0000000{n}_s00{m}_t000", "12"),
        ("{g}/{m}/s0{n}", ["session1", "session2"]),
        ("{g}/{m}/{name}", ["eyes_open", "eyes_closed"]),
        ("{g}/{m}/{n}", ["2019", "2021"]),
        ("{g}/{m}/{name}", ["nihon", "biosemi"]),
        ("{g}/{g}{m}/PX0{n}", ["oslo", "rome"]),
        ("{g}/site{odd}/s0{n}/{m}", ["rest", "task"]),
        ("{g}/batch_{odd}/{name}_run{m}", "12"),
        ("{g}/{g}ward/sub-0{n}_{m}", ["a"]),
    ],
)
def test_each_person_is_one_subject_however_their_recordings_are_tagged(layout, tags):
    found, manifest = infer_subjects(layout, tags)
    assert len(found) == len({subject for _, subject in found}) == 6
    assert "data.subject_from" in " ".join(manifest.notes)
    assert {note.severity for note in manifest.notes} == {"assumption"}


@pytest.mark.parametrize(
    ("layout", "tags"),
    [
        *(
            (layout, [""])
            for layout in ["{g}/v{n}p", "{g}/S1{n}W1", "{g}/r22{n}w1", "{g}/co2a00{n}", "{g}/{g}_{n}"]
        ),
        *(
            (layout, [""])
            for layout in ["{g}/{odd}-0{n}", "{g}/G{odd}S0{n}", "{g}/{g}_scan0{n}", "{g}/{g}_v0{n}"]
        ),
        ("{g}/{name}/{m}", ["s01", "s02", "s03"]),
        ("{g}/{name}/{g}_{m}", ["rest", "oddball"]),
        ("{g}/{name}/FA0{n}{m}XY", "12"),
        ("{g}/{name}/2019-0{n}-0{m}", "12"),
        ("{g}/s0{n}/E{n}{m}7", "12"),
        ("{g}/200{n}/{m}", ["a", "b"]),
        ("{g}/200{n}/E{n}{m}", "12"),
        ("{g}/test_0{n}/{m}", ["oddball", "nback"]),
        ("{g}/lab_{name}/{m}", ["oddball", "nback"]),
        ("{g}/site1_s0{n}/{name}_{m}", ["a", "b"]),
    ],
)
def test_plain_layouts_are_read_without_a_warning(layout, tags):
    found, manifest = infer_subjects(layout, tags)
    assert len(found) == len({subject for _, subject in found}) == 6
    assert manifest.warnings == []
    is_guess = len(tags) > 1 or "{odd}-" in layout
    assert [note.code for note in manifest.notes] == ["subjects_from_paths"] * is_guess


@pytest.fixture
def table(tmp_path):
    def read(header, row, tags=("",)):
        rows = [row.format(n=n + 1, m=tag, g=["hc", "sz"][n // 3]) for n in range(6) for tag in tags]
        (tmp_path / "t.csv").write_text("\n".join([header, *rows]))
        return read_diagnoses(tmp_path / "t.csv", Classes(), None, None, None)

    return read


def test_session_tags_in_the_files_of_a_table_or_in_the_table_itself(table):
    people = {(n, f"S0{n + 1}") for n in range(6)}
    for layout in ["S0{n}R{m}", "run{m}_S0{n}", "S0{n}S{m}"]:
        assert infer_subjects(layout, "12", table("id,group", "S0{n},{g}"))[0] == people
    assert infer_subjects("S0{n}R{m}", "12", table("id,group", "S0{n}R{m},{g}", "12"))[0] == people
    for layout in ["S0{n}_run{m}", "S0{n}/E{n}{m}"]:
        assert infer_subjects(layout, "12", table("file,group", layout + ".edf,{g}", "12"))[0] == people
    found, manifest = infer_subjects("S0{n}{m}", "AB", table("id,group", "S0{n}{m},{g}", "AB"))
    assert len(found) == 12
    assert manifest.warnings[0].code == "similar_subject_ids"
    assert all(words in manifest.warnings[0] for words in ["S01A and S01B", "design.together"])


def test_a_diagnosis_that_changes_between_tagged_runs_stops_the_run():
    names = ["hc/S01R1.edf", "sz/S01R2.edf", "hc/S02R1.edf", "hc/S02R2.edf", "sz/S03R1.edf"]
    [problem] = build_manifest(names, None, Classes(), "auto", []).problems
    assert all(words in problem for words in [*names[:2], "data.exclude"])
    everyone = [f"{group}/S0{n}R{run}.edf" for n in (1, 2, 3) for run, group in enumerate(["hc", "sz"])]
    [warning] = build_manifest(everyone, None, Classes(), "auto", []).warnings
    assert (warning.code, warning.subjects[:2]) == ("similar_subject_ids", ("S01R0", "S01R1"))


def test_family_ids_stay_distinct_and_are_never_the_subject(tmp_path):
    root = write_cohort(tmp_path / "lab", [f"{n}.edf" for n in range(1, 6)])
    rows = ["1,1,HC", "2,2,HC", "1.1,3,SZ", "1.10,4,SZ", "12a,5,SZ"]
    (root / "labels.csv").write_text("\n".join(["family_id,record_id,group", *rows]))
    found = [(own.subject, own.covariates["family_id"]) for own in Folder(root).sources()]
    assert found == [("1", "1"), ("2", "2"), ("3", "1.1"), ("4", "1.10"), ("5", "12a")]


def test_a_column_that_names_a_relative_links_the_two():
    assert link_named_relatives([("s1", {"cotwin": "S02"}), ("s2", {}), ("s3", {"cotwin": "s9"})]) == [
        ("s1", "s2")
    ]
    counts = [
        (str(n), {"siblings": "2", "twin": str(1 + n % 2), "parent_education": "3"}) for n in range(1, 7)
    ]
    assert link_named_relatives(counts) == []


def two_cohorts(first, second, people):
    names = [f"a/{name}" for name in first] + [f"b/{name}" for name in second]
    cohort = visits(people)
    table = pl.DataFrame({"subject": np.repeat(names, 5), "label": np.repeat([n % 2 for n in people], 5)})
    return replace(cohort, table=table)


def test_namesakes_are_judged_by_their_signals():
    members, numbered = {"a": Demo(), "b": Demo()}, [f"s{n:02d}" for n in range(1, 17)]
    strangers = two_cohorts(numbered[:12], numbered[:12], range(24))
    assert link_namesakes(strangers, members, "auto") is strangers
    assert len(link_namesakes(strangers, members, "same").links) == 12
    again = two_cohorts(numbered[:12], numbered[:12], [*range(12), *range(12)])
    assert len(link_namesakes(again, members, "auto").links) == 12
    assert link_namesakes(again, members, "different") is again
    some_again = link_namesakes(
        two_cohorts(numbered[:12], numbered[8:], [*range(12), *range(8, 16)]), members, "auto"
    )
    assert some_again.links == [(f"a/{name}", f"b/{name}") for name in numbered[8:12]]
    unsettled = link_namesakes(two_cohorts(numbered[:12], numbered[8:], range(20)), members, "auto")
    assert not unsettled.links
    assert unsettled.caveats[0].code == "same_ids_undecided"
    assert all(words in unsettled.caveats[0] for words in ["s09, s10, s11, s12", "design.namesakes=same"])


@pytest.mark.slow
def test_people_in_both_real_cohorts_are_linked(real_data):
    first, second = (
        Folder(real_data / "studies/shared-test-subjects" / name) for name in ("first", "second")
    )
    for dataset in [Pair(first, second), Pooled({"train": first, "test": second})]:
        assert prepare(dataset).links == [(f"train/PX0{n}", f"test/PX0{n}") for n in range(5, 9)]
