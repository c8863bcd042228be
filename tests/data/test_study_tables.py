"""Studies with several tables, and single tables that hold the samples of all subjects."""

import json

import numpy as np
import pytest

from szdl.data.cohorts.bids import Bids
from szdl.data.cohorts.folder import Folder
from szdl.data.cohorts.pooled import Pooled
from szdl.data.cohorts.semmelweis import Semmelweis
from szdl.data.store import prepare
from szdl.errors import SzdlError
from tests.writers import simulated, write_cohort

SESSIONS = [f"sub-{n}/ses-{s}/eeg/sub-{n}_ses-{s}_task-rest_eeg.edf" for n in "ab" for s in (1, 2)]
PLAIN = ["a.edf", "b.edf", "c.edf"]


@pytest.fixture
def study(tmp_path):
    def write(names, tables):
        for name, text in {**dict.fromkeys(names, ""), **tables}.items():
            (tmp_path / "lab" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "lab" / name).write_text(text.replace(",", "\t") if name.endswith(".tsv") else text)
        return tmp_path / "lab"

    return write


def labels(dataset):
    return [source.label for source in dataset.sources()]


def column(dataset, name):
    return [source.covariates.get(name) for source in dataset.sources()]


@pytest.mark.parametrize(
    "entry",
    [
        {"Levels": {"0": "patient", "1": "control"}},
        {
            "Levels": {
                "0": {"Description": "Parkinson's disease"},
                "1": {"Description": "Age-matched controls"},
            }
        },
        {"levels": {"0": "Patients matched to the controls", "1": "Healthy older adults"}},
        {"Levels": {"0": "ADHD", "1": "No diagnosis"}},
        {"Levels": {"SZ": 0, "HC": 1}},
        {"Levels": "0 = mTBI, 1 = CTL"},
        {"Description": "Arm of the study (0: patient; 1: healthy control)"},
        {"Description": "patient (0) or control (1)"},
    ],
)
def test_levels_say_what_the_codes_mean(study, entry):
    sidecar = {"Group": entry, "sex": {"Levels": {"1": "male", "2": "female"}}}
    table = "participant_id,group,sex\nsub-a,0,1\nsub-b,1.0,2"
    root = study(SESSIONS[::2], {"participants.tsv": table, "participants.json": json.dumps(sidecar)})
    assert [(source.label, source.covariates["sex"]) for source in Bids(root).sources()] == [
        (1, "m"),
        (0, "f"),
    ]
    assert labels(Folder(root)) == [1, 0]
    assert labels(Bids(root, classes=[1, 0])) == labels(Bids(root, controls=[1])) == [1, 0]
    overruled = Bids(root, controls=[0], patients=[1])
    assert labels(overruled) == [0, 1]
    assert overruled.warnings([])[0].code == "levels_overridden"


@pytest.mark.parametrize(
    "tables",
    [
        {"labels.csv": "id;group (0=patient, 1=control)\na;0\nb;1\nc;1"},
        {"labels.csv": "id,dx\na,2\nb,1\nc,1", "labels.json": '{"dx": {"Levels": {"1": "HC", "2": "SZ",}}}'},
        {
            "export.csv": "record_id,dx\na,0\nb,1\nc,1",
            "Lab_DataDictionary.csv": 'Field Name,"Choices, Calculations"\ndx,"0, Patient | 1, Control"',
        },
        {"labels.csv": "id,age\na,1\nb,2\nc,3", "clinic.csv": "id,group\na,SZ\nb,HC\nc,HC"},
        {"labels.csv": "id,group\na,SZ\nb,n/a", "clinic.csv": "id,dx\nb,control\nc,control"},
        {
            "one.csv": "id,group\na,SZ\nb,HC\nc,HC",
            "two.csv": "record_id,study_id,dx\n1,a,patient\n2,b,control",
        },
    ],
)
def test_diagnoses_wherever_and_however_they_are_kept(study, tables):
    assert labels(Folder(study(PLAIN, tables))) == [1, 0, 0]


def test_a_broken_sidecar_is_an_error(study):
    root = study(PLAIN, {"labels.csv": "id,dx\na,0\nb,1\nc,1", "labels.json": '{"dx": {"Levels": {"0": "SZ"'})
    with pytest.raises(SzdlError, match=r"labels\.json.*not valid JSON"):
        Folder(root).sources()


@pytest.mark.parametrize(
    ("header", "cells", "names"),
    [
        ("session_id", ["ses-01", "ses-02"], SESSIONS),
        ("visit", ["1", "2"], [f"{n}_V{s}.edf" for n in "ab" for s in (1, 2)]),
        ("Time point", ["T1", "T2"], [f"{n}/{s}/rest.edf" for n in "ab" for s in (1, 2)]),
        ("run", ["1", "2"], [f"{n}_ses-2_run-{s}.edf" for n in "ab" for s in (1, 2)]),
        (
            "redcap_event_name",
            ["baseline_arm_1", "follow_up_arm_1"],
            [f"{n}_{s}.edf" for n in "ab" for s in ("baseline", "followup")],
        ),
    ],
)
def test_each_recording_has_the_row_of_its_visit(study, header, cells, names):
    first, second = cells
    rows = [f"a,{second},,21,,", f"a,{first},HC,20,f,5", f"b,{first},SZ,30,m,6", f"b,{second},SZ,31,,7"]
    dataset = Folder(study(names, {"labels.csv": "\n".join([f"id,{header},group,age,sex,dose", *rows])}))
    assert column(dataset, "age") == ["20", "21", "30", "31"]
    assert (column(dataset, "sex"), column(dataset, "dose")) == (list("ffmm"), ["5", None, "6", "7"])


def test_phenotype_sessions_and_scans_add_to_the_participants(study, caplog):
    tables = {
        "participants.tsv": "participant_id,group,age\nsub-a,HC,20\nsub-b,SZ,30",
        "phenotype/drugs.tsv": "id,group,total,date\nsub-a,placebo,0,2001\nsub-b,control,300,2002",
        "phenotype/panss.tsv": "participant_id,session_id,total,dx\nsub-b,ses-1,70,SZ\nsub-b,ses-2,60,SZ",
        "sub-a/sub-a_sessions.tsv": "session_id,age\nses-1,20\nses-2,22",
        "sub-b/ses-2/sub-b_ses-2_scans.tsv": f"filename,acq_time,x\n{SESSIONS[3][12:]},2016-07-14T10:30,n/a",
    }
    dataset = Bids(study(SESSIONS, tables))
    expected = {
        "age": ["20", "22", "30", "30"],
        "total": ["0", "0", "300", "300"],
        "total (panss)": [None, None, "70", "60"],
        "date": [None, None, None, "2016.500"],
        "dx": [None] * 4,
    }
    sources = dataset.sources()
    assert {name: [source.covariates.get(name) for source in sources] for name in expected} == expected
    assert not dataset.notices(sources)
    assert not caplog.text


@pytest.mark.parametrize(
    "other",
    [
        {"phenotype/clinic.tsv": "participant_id,diagnosis\nsub-a,schizophrenia"},
        {"phenotype/clinic.tsv": "participant_id,dx\nsub-a,bipolar\nsub-z,healthy"},
        {"export.csv": "record_id,cohort\na,patient\nb,control"},
        {"sub-a/sub-a_sessions.tsv": "session_id,group\nses-1,HC\nses-2,SZ"},
        {"sub-a/ses-1/sub-a_ses-1_scans.tsv": f"filename,diagnosis\n{SESSIONS[0][12:]},SZ"},
    ],
)
def test_two_sources_that_disagree_are_both_named(study, other):
    root = study(SESSIONS, {"participants.tsv": "participant_id,group\nsub-a,HC\nsub-b,SZ", **other})
    with pytest.raises(SzdlError, match=rf"sub-a, participants\.tsv gives HC, and {next(iter(other))} gives"):
        Bids(root).sources()
    chosen = Bids(root, labels="participants.tsv")
    assert labels(chosen) == [0, 0, 1, 1]
    [warning] = chosen.warnings([])
    assert (warning.code, warning.subjects[0]) == ("diagnoses_disagree", "sub-a")
    assert next(iter(other)) in warning


def test_a_table_beside_group_folders_is_used_and_results_are_not(study):
    tables = {"people.csv": "id,group,age\na,HC,20\nb,SZ,30", "runs/one/subjects.csv": "subject,p\na,0.1"}
    root = study(["hc/a.edf", "sz/b.edf"], tables)
    assert [source.covariates for source in Folder(root).sources()] == [{"age": "20"}, {"age": "30"}]
    (root / "people.csv").write_text("id,group\na,HC\nb,HC")
    with pytest.raises(SzdlError, match=r"the folder of sz/b\.edf gives sz, and people\.csv gives HC"):
        Folder(root).sources()


@pytest.mark.parametrize(
    "tables",
    [
        {"participants.tsv": "participant_id,session,group\nsub-a,1,HC\nsub-a,2,SZ\nsub-b,1,SZ\nsub-b,2,SZ"},
        {
            "participants.tsv": "participant_id,age\nsub-a,20\nsub-b,30",
            "sub-a/sub-a_sessions.tsv": "session_id,group\nses-1,HC\nses-2,SZ",
            "sub-b/sub-b_sessions.tsv": "session_id,group\nses-1,SZ\nses-2,SZ",
        },
    ],
)
def test_a_diagnosis_that_changes_between_visits_needs_a_choice(study, tables):
    root = study(SESSIONS, tables)
    with pytest.raises(SzdlError, match=r"sub-a has two diagnoses.*ses-1.*HC.*ses-2.*SZ.*data\.session=1"):
        Bids(root).sources()
    assert labels(Bids(root, session="1")) == labels(Folder(root, exclude=["ses-2"])) == [0, 1]


def test_named_groups_in_a_table_or_as_folders(study):
    table = "id,sex,Group\na,F,A\nb,M,C\nc,F,F\nd,F,X\ne,M,"
    levels = {"Group": {"Levels": {"A": "Alzheimer", "C": "Healthy", "F": "Dementia"}}}
    root = study([f"{n}.edf" for n in "abcde"], {"labels.csv": table, "labels.json": json.dumps(levels)})
    for names in [["C", "A", "F"], ["control", "alzheimer", "Dementia"]]:
        dataset = Folder(root, classes=names)
        assert (labels(dataset), dataset.groups([]).names) == ([1, 0, 2], names)
        assert dataset.warnings([]) == ["design.groups excludes 2 subjects: 1 X, 1 without a group."]
        assert {"d.edf", "e.edf"} <= {file.name for file in dataset.left_out([])}
    with pytest.raises(SzdlError, match=r"names Z, but labels\.csv has the groups A, C, Dementia, X"):
        Folder(root, classes=["C", "A", "Z"]).sources()
    filed = study([f"filed/{group}/s{group}_run{run}.edf" for group in "0123" for run in "12"], {}) / "filed"
    dataset = Folder(filed, classes=[2, 0, 1])
    assert labels(dataset) == [1, 1, 2, 2, 0, 0]
    assert dataset.warnings([]) == ["design.groups excludes 1 subject: 1 3."]


def test_one_of_several_cohorts_may_lack_a_named_group(tmp_path):
    write_cohort(tmp_path, ["one/C/a.edf", "one/A/b.edf", "two/C/c.edf", "two/F/d.edf"])

    def pooled(names):
        return prepare(Pooled({name: Folder(tmp_path / name, classes=names) for name in ("one", "two")}))

    assert pooled(["C", "A", "F"]).labels.tolist() == [0, 1, 0, 2]
    with pytest.raises(SzdlError, match="names Z"):
        pooled(["C", "A", "F", "Z"])


@pytest.mark.parametrize("name", ["labels.csv", "scores.csv", "phenotype/scores.csv"])
@pytest.mark.parametrize("groups", ["    ", "xyzx"])
def test_a_target_needs_no_diagnosis(study, name, groups):
    rows = map(";".join, zip("abcd", groups, ["1,5", "<5", "n/a", "1.020,25"], strict=True))
    root = study([f"{n}.edf" for n in "abcde"], {name: "\n".join(["id;group;PANSS Total", *rows])})
    dataset = Folder(root, target="panss_total")
    assert (labels(dataset), column(dataset, "panss_total")) == (
        [0] * 5,
        ["1.5", None, None, "1020.25", None],
    )
    assert dataset.warnings([])[0].code == "target_not_a_number"
    assert "1 of 3 rows (<5)" in dataset.warnings([])[0]
    with pytest.raises(SzdlError, match=r"dose is not a column.*PANSS Total"):
        Folder(root, target="dose").sources()


def test_a_target_beside_diagnoses_and_one_that_is_text(study):
    root = study(PLAIN, {"labels.csv": "id,group,label,hand\na,HC,1,L\nb,SZ,0,R\nc,SZ,7,R"})
    dataset = Folder(root, target="label")
    assert (labels(dataset), column(dataset, "label (table)")) == ([0, 1, 1], ["1", "0", "7"])
    assert column(Folder(root, target="label", classes=["SZ"]), "label (table)") == ["0", "7"]
    with pytest.raises(SzdlError, match=r"needs numbers, and hand in labels\.csv has L, R"):
        Folder(root, target="hand").sources()


@pytest.mark.slow
def test_a_public_cohort_finds_its_target_beside_its_files(real_data):
    root = real_data / "semmelweis"
    for dataset in [
        Semmelweis(root, verify=False, target="panss_total"),
        Semmelweis(root / "data_ec_mara_avg_256Hz_mat", verify=False, target="panss_total"),
        Folder(root, "clinic.csv", target="panss_total"),
    ]:
        values = column(dataset, "panss_total")
        assert (values[0], len(values), values.count(None)) == ("62", 61, 31)


def write_everyone(path, header, people, delimiter=","):
    lines = [delimiter.join([*header.split(","), *simulated().channels])]
    for index, cells in enumerate(people):
        lines += [
            delimiter.join([*cells.split(","), *map("{:.2f}".format, row)])
            for row in simulated(index).signal.T
        ]
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(lines))


@pytest.mark.parametrize(
    ("header", "people", "delimiter"),
    [
        ("Class,ID", ["Control,7", "ADHD,8", "Control,7"], ","),
        ("subject,session,label,age", ["7,1,0,20", "7,2,0,21", "8,1,1,30"], ";"),
        ("participant_id", ["7", "8", "007"], "\t"),
    ],
)
def test_one_table_of_all_subjects(tmp_path, header, people, delimiter):
    write_everyone(tmp_path / "lab/all.csv", header, people, delimiter)
    datasets = [Folder(tmp_path / "lab", rate=128)]
    if "," in header:
        datasets += [
            Folder(tmp_path / "lab/all.csv", rate=128),
            Folder(tmp_path / "lab", "all.csv", rate=128),
        ]
    else:
        (tmp_path / "lab/participants.csv").write_text("id,group\n7,HC\n8,SZ")
    order = sorted(range(3), key=lambda index: "8" in people[index].split(","))
    for dataset in datasets:
        cohort = prepare(dataset)
        assert cohort.table.select("subject", "label").rows() == [("7", 0), ("7", 0), ("8", 1)]
        assert sorted(cohort.channels) == sorted(simulated().channels)
        expected = [
            simulated(index).signal[simulated().channels.index(cohort.channels[0]), :640] for index in order
        ]
        np.testing.assert_allclose(cohort.signals[:, 0], expected, atol=0.01)
        assert "all.csv" not in [file.name for file in cohort.left_out]


def test_one_table_that_contradicts_itself_or_is_shuffled(tmp_path):
    path = tmp_path / "lab/all.csv"
    write_everyone(path, "Class,ID", ["Control,a", "ADHD,a", "ADHD,b"])
    with pytest.raises(SzdlError, match="a has two diagnoses"):
        Folder(path, rate=128).sources()
    header, *rows = path.read_text().split("\n")
    path.write_text("\n".join([header, *np.random.default_rng(0).permutation(rows)]))
    with pytest.raises(SzdlError, match="shuffled"):
        Folder(path, rate=128).sources()
