"""The study file: reading it, merging it with the command line, and drafting it."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import szdl as api
from szdl.data.study_file import read_study_file
from szdl.errors import SzdlError
from szdl.jobs.build import build_data
from szdl.jobs.compose import compose_user_config
from tests.writers import write_cohort

TEXT = r"""# A comment
data:
  files: "{group}\{task}_{subject}.edf"
  labels: "tables\new.csv"
  subject_from: '-(s\d+)'
  exclude: [007, NO, 1e3, 1.10, 'HC\pilot.edf', Zoë]
  controls: 0
  missing: {age: [999, -9], site: none}
  strict: yes
  highpass: 0.5
  segment_seconds: null
design.adjust: [age]
"""


def write_study(text, path="szdl.yaml"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, "utf-8")
    return path


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_values_stay_as_typed_on_any_system(encoding, newline):
    Path("szdl.yaml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_study_file("szdl.yaml") == {
        "data": {
            "files": "{group}/{task}_{subject}.edf",
            "labels": "tables/new.csv",
            "subject_from": r"-(s\d+)",
            "exclude": ["007", "NO", "1e3", "1.10", "HC/pilot.edf", "Zoë"],
            "controls": ["0"],
            "missing": {"age": ["999", "-9"], "site": "none"},
            "strict": True,
            "highpass": 0.5,
            "segment_seconds": None,
        },
        "design": {"adjust": ["age"]},
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("data:\n  contrls: [HC]", "line 2: data.contrls is not .* Did you mean data.controls"),
        ("data:\n  adjust: [age]", "Did you mean design.adjust"),
        ("desing:\n  adjust: [age]", "Did you mean design"),
        ("model: eegnet", "model is not a setting"),
        ("data:\n  _target_: lab.Reader", "cannot name code"),
        ("data:\n  missing: {_target_: lab.Reader}", "cannot name code"),
        ("data:\n  labels: !!python/name:lab.table ''", "plain data"),
        ("data:\n  labels: ${oc.env:TABLE}", "environment variables"),
        ("data:\n  files: {group}/{subject}.edf", "put quotes"),
        ("data:\n  files: {subject}", "Put quotes"),
        ("data:\n  highpass: low", "must be a number"),
        ("data:\n  unit: V\n  unit: mV", "set twice"),
        ("- data", "not a study file"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(text, cause):
    with pytest.raises(SzdlError, match=cause):
        read_study_file(write_study(text))


@pytest.mark.slow
def test_the_command_line_overrides_the_file_of_each_cohort():
    write_study(
        "data: {controls: [a], patients: [b], exclude: [007], notch: 50}\ndesign: {site: null}",
        "lab/szdl.yaml",
    )
    write_study("data: {root: ../far, labels: t.csv, exclude: [1]}", "notes/far.yaml")
    Path("notes/t.csv").touch()
    overrides = "data=folder data.root=lab data.notch=null design.groups=[a,b,c] test_data=folder"
    config = compose_user_config([*overrides.split(), "test_data.study=notes/far.yaml"])
    assert [config["data"][key] for key in ("exclude", "notch", "controls")] == [["007"], None, []]
    assert config["design"]["site"] is None
    assert config["test_data"]["exclude"] == ["1"]
    assert Path(config["test_data"]["root"]).resolve() == Path("far").resolve()
    assert Path(config["test_data"]["labels"]).samefile("notes/t.csv")


@pytest.mark.slow
def test_a_zip_file_brings_its_study_file():
    with zipfile.ZipFile("lab.zip", "w") as archive:
        archive.writestr("lab/szdl.yaml", "data: {files: 'lab/{group}/{subject}'}")
    dataset, _ = build_data(compose_user_config(["data=folder", "data.root=lab.zip"]))
    assert dataset.template == "lab/{group}/{subject}"


@pytest.mark.slow
def test_the_draft_trains_the_same_run_without_assumptions(szdl):
    names = [
        f"{['TD', 'ADHD'][index % 2]}/{index // 4 * 2 + index % 2:03d}_R{index // 2 % 2}.edf"
        for index in range(16)
    ]
    write_cohort(Path("lab"), names)
    train = "train model=invariant data=folder data.root=lab cv.folds=2 logger=none"
    assert "data.files" in szdl(f"{train} data.strict=true", fails=True).text
    guessed = api.load("lab")
    assert {"subjects_merged", "labels_inferred"} <= {notice.code for notice in guessed.notices}

    szdl("inspect lab --write")
    draft = Path("lab/szdl.yaml").read_text()
    assert "# Assumed:" in draft
    assert "never overwrites" in szdl("inspect lab --write", fails=True).text
    assert Path("lab/szdl.yaml").read_text() == draft
    assert read_study_file("lab/szdl.yaml")["data"] == {
        "files": "{group}/{subject}_*.edf",
        "controls": ["TD"],
        "patients": ["ADHD"],
    }
    szdl(f"{train} data.strict=true output_dir=stated")
    stated = api.open_run("stated")
    assert "assumption" not in {notice.severity for notice in stated.notices}
    assert api.train("invariant", guessed, "cv.folds=2", "logger=none").predictions.equals(stated.predictions)

    szdl("inspect lab --study none --exclude 007 --write notes/lab.yaml")
    assert "007" not in api.load("lab", "data.study=notes/lab.yaml").subjects
    assert "7 subjects" in szdl("inspect lab --study notes/lab.yaml").text


def test_a_study_file_replaces_a_public_cohorts_defaults():
    write_study("data:\n  segment_seconds: 2\n  conditions: 2\n")
    data = compose_user_config(["data=kaggle", "data.study=szdl.yaml"])["data"]
    assert (data["segment_seconds"], data["conditions"]) == (2, [2])
    write_study("data:\n  segment_seconds: 5\n")
    assert compose_user_config(["data=warsaw", "data.study=szdl.yaml"])["data"]["segment_seconds"] == 5


def test_a_template_that_only_selects_files_keeps_the_stated_subjects():
    write_study("data:\n  subject_from: folder\n", "lab/szdl.yaml")
    data = compose_user_config(["data=folder", "data.root=lab", "data.files=**/*rest*"])["data"]
    assert data["subject_from"] == "folder"


def test_excluding_a_subject_keeps_the_sessions_that_have_its_number():
    write_cohort(
        Path("lab"), [f"{['hc', 'sz'][n % 2]}/{visit}_0{n}.edf" for n in range(1, 5) for visit in (1, 2)]
    )
    write_study('data:\n  files: "{group}/{session}_{subject}.edf"\n  exclude: ["01"]\n', "lab/szdl.yaml")
    assert len(set(api.load("lab").table["recording"])) == 6


def test_an_id_at_several_sites_is_warned_of():
    write_cohort(Path("lab"), [f"{site}/{['hc', 'sz'][n % 2]}/0{n}.edf" for site in "ab" for n in range(2)])
    write_study('data:\n  files: "{site}/{group}/{subject}.edf"\n', "lab/szdl.yaml")
    assert "subject_at_several_sites" in {notice.code for notice in api.load("lab").notices}


def test_ids_in_memory_that_differ_only_in_a_task_are_warned_of():
    subjects = [f"{task}_c{n:02}" for n in range(8) for task in ("oddball", "mmn")]
    signals = list(20 * np.random.default_rng(0).standard_normal((16, 2, 640)))
    labels = [n // 2 % 2 for n in range(16)]
    cohort = api.load(signals, labels=labels, subjects=subjects, sfreq=128, channels=["Fz", "Cz"])
    assert "subjects_may_be_split" in {notice.code for notice in cohort.notices}
