"""Subjects, labels and covariates from file names and tables. No signal is read here."""

import datetime
import random
from pathlib import PurePosixPath

import pytest

from szdl.data.infer.classes import Classes
from szdl.data.infer.paths import strip_extension
from szdl.data.infer.spellings import identify_group, normalize_subject_id, strip_repeat_suffix
from szdl.data.labels.dates import Date, parse_dates
from szdl.data.labels.diagnoses import read_diagnoses
from szdl.data.labels.groups import Groups
from szdl.data.manifest import build_manifest
from szdl.errors import SzdlError


@pytest.fixture
def table(tmp_path):
    def read(text, classes=None, label_column=None, **settings):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        return read_diagnoses(tmp_path / "t.csv", classes or Classes(), None, label_column, None, **settings)

    return read


@pytest.fixture
def column(table):
    def read(header, cells, **settings):
        rows = [f"s{n};{['HC', 'SZ'][n % 2]};{cell}" for n, cell in enumerate(cells)]
        found = table("\n".join([f"id;group;{header}", *rows]), **settings)
        return [next(iter(row.covariates.values()), None) for row in found.rows], found.notes

    return read


def manifest_of_folders(folders, **lists):
    names = [f"{folder}/s{n}.edf" for n, folder in enumerate(folders)]
    return build_manifest(names, None, Classes(**lists), "auto", [])


def subjects(names, table=None, subject_from="auto", exclude=()):
    manifest = build_manifest(names, table, Classes(), subject_from, list(exclude))
    assert not manifest.problems
    return [entry.subject for entry in manifest.entries]


def test_spellings():
    kinds = {
        "control": ["HC", "Healthy Controls", "normal_control_group", "ｎｏｒｍ", "Control."],  # noqa: RUF001
        "schizophrenia": ["SZ", "scz", "Schizophrenic patients"],
        "patient": ["Patients", "patient group"],
        None: ["ADHD", "healthy siblings", "", "s"],
    }
    assert {
        kind: [text for text in own if identify_group(text) == kind] for kind, own in kinds.items()
    } == kinds
    assert set(
        map(normalize_subject_id, ["sub-007", "007", "7", "7.0", "'007", "Subject_7", "participant 07"])
    ) == {"7"}
    assert normalize_subject_id("Zoe\u0308") == normalize_subject_id("ZOË")
    apart = ["1_2", "12", "1.2", "1-2", "120", "1e2", "100", "subset_12"]
    assert len(set(map(normalize_subject_id, apart))) == len(apart)
    repeats = ["s01_run2", "s01-rest_b", "s01 EC", "s01_ses-1_eeg"]
    assert [*map(strip_repeat_suffix, [*repeats, "s01_rested"])] == ["s01"] * 4 + ["s01_rested"]
    stems = {"a.fif.gz": "a", "a-epo.fif": "a", "a-epo.edf": "a-epo", "1.2": "1.2", "1.2.edf": "1.2"}
    assert {name: strip_extension(PurePosixPath(name)) for name in stems} == stems


@pytest.mark.parametrize(
    ("controls", "patients", "condition"),
    [
        ("Control", "ADHD", "ADHD"),
        ("HC", "SZ", "schizophrenia"),
        ("Control", "Psychosis", "psychosis"),
        ("controls", "patients", "being a patient"),
        ("TD", "ASD", "ASD"),
        ("non-ADHD", "ADHD", "ADHD"),
        ("норма", "депрессия", "депрессия"),
        ("对照组", "抑郁症", "抑郁症"),
        ("healthy", "$a^$ & <b>", "$a^$ & <b>"),
    ],
)
def test_the_group_beside_the_controls_is_the_patients(table, controls, patients, condition):
    in_table = table(f"id,group\na,{patients}\nb,{controls}")
    assert [row.label for row in in_table.rows] == [1, 0]
    assert in_table.groups == Groups(controls, patients, condition)
    for above in ["", "schizophrenia/", "site {}/"]:
        manifest = manifest_of_folders([above.format(1) + patients, above.format(2) + controls])
        assert ([entry.label for entry in manifest.entries], manifest.groups) == ([1, 0], in_table.groups)


def test_initials_are_not_taken_for_controls():
    assert [entry.label for entry in manifest_of_folders(["patients/TD", "controls/AB"]).entries] == [1, 0]


@pytest.mark.parametrize(
    ("lists", "labels", "names"),
    [
        ({"patients": ["adhd"]}, {"s0": 0, "s1": 1}, ["Control", "ADHD"]),
        ({"ignored": ["ADHD"]}, {"s0": 0, "s2": 1}, ["Control", "ASD"]),
        ({"controls": ["ASD"], "patients": ["ADHD"]}, {"s1": 1, "s2": 0}, ["ASD", "ADHD"]),
        ({"patients": ["ADHD", "ASD"]}, {"s0": 0, "s1": 1, "s2": 1}, ["Control", "ADHD + ASD"]),
    ],
)
def test_the_user_picks_two_of_three_groups(table, lists, labels, names):
    found = table("id,group\ns0,Control\ns1,ADHD\ns2,ASD", Classes(**lists))
    by_table = build_manifest(["s0.edf", "s1.edf", "s2.edf"], found, Classes(**lists), "auto", [])
    for manifest in [manifest_of_folders(["Control", "ADHD", "ASD"], **lists), by_table]:
        assert {entry.subject: entry.label for entry in manifest.entries} == labels
        assert (manifest.groups.names, len(manifest.left_out), manifest.problems) == (
            names,
            3 - len(labels),
            [],
        )


def test_groups_that_cannot_be_sorted_are_listed():
    for folders, lists in [
        (["Control", "ADHD", "ASD"], {}),
        (["ADHD", "ASD"], {}),
        (["SZ", "bipolar"], {}),
        (["Control", "ADHD"], {"patients": ["ADHS"]}),
    ]:
        [problem] = manifest_of_folders(folders, **lists).problems
        assert all(words in problem for words in [*folders, "data.patients"])


def test_one_list_adds_to_the_standard_names_and_two_lists_select():
    folders = ["HC", "SZ", "bipolar", "control"]
    added = manifest_of_folders(folders, patients=["bipolar"])
    assert [entry.label for entry in added.entries] == [0, 1, 1, 0]
    assert (added.notes[0].code, added.notes[0].severity) == ("groups_merged", "assumption")
    assert "SZ, bipolar" in added.notes[0]
    picked = manifest_of_folders(folders, controls=["HC"], patients=["bipolar"])
    assert {entry.subject: entry.label for entry in picked.entries} == {"s0": 0, "s2": 1, "s3": 0}
    assert [file.name for file in picked.left_out] == ["SZ/s1.edf"]


def test_codes_take_their_name_from_the_header(table):
    assert table("id,ADHD\na,no\nb,Yes", label_column="ADHD").groups == Groups("Control", "ADHD", "ADHD")
    assert table("id,group\na,0\nb,1").groups == Groups("Control", "Patient", "being a patient")
    assert table("id,group\na,2\nb,1", Classes(["2"], ["1"])).groups.names == ["Group 2", "Group 1"]
    signs = table("id,dx\na,APOE+\nb,APOE-\nc,none", Classes(["none"], ["APOE+"]))
    assert [row.label for row in signs.rows] == [1, None, 0]


def test_which_column_is_the_diagnosis(table):
    for other in ["condition,patient,control", "label,x,y", "vision,normal,glasses", "type,control,drug"]:
        header, first, second = other.split(",")
        found = table(f"id,{header},group\na,{first},ADHD\nb,{second},Control")
        assert ([row.label for row in found.rows], found.groups.patients) == ([1, 0], "ADHD")
    with pytest.raises(SzdlError, match=r"group, condition.*data\.label_column"):
        table("id,condition,group\na,control,ADHD\nb,patient,Control")
    with pytest.raises(SzdlError, match="no header line"):
        table("a,control\nb,patient")


def test_every_other_column_is_a_covariate(table):
    header = ",participant_id,group,subject,Label,onset,role,x,x,,<b>Dose</b>,*,Gender,sex,recording,empty"
    rows = ["0,s1,HC,art,A,19,twin,1,2,3,none,a,woman,Female,am,", "1,s2,SZ,law,a,,n/a,4,5,6,low,b,man,M,pm,"]
    found = table("\n".join([header, *rows]), mentioned={"s1", "s2"})
    assert found.rows[0].covariates == {
        **{"subject (table)": "art", "Label (table)": "A", "onset (table)": "19", "role (table)": "twin"},
        **{"x": "1", "x (2)": "2", "column 10": "3", "<b>Dose</b>": "none", "* (table)": "a"},
        **{"Gender": "woman", "sex": "f", "recording (table)": "am"},
    }
    assert found.rows[1].covariates["Label (table)"] == "A"
    assert not {"onset (table)", "role (table)"} & set(found.rows[1].covariates)
    assert (found.notes[0].code, found.notes[0].columns) == ("empty_column", ("empty",))


@pytest.mark.parametrize(
    "text",
    [
        "Exported,today\nName,our study\nid,group,age\n,,(years)\na,HC,30\nb,SZ,40\nTotal,,70",
        "```\n| id | group | age |\n|---|---|---|\n| a | HC | 30 |\n| b | SZ | 40 |\n```",
        '"id" "group" "age"\n"1" "a" "HC" 30\n"2" "b" "SZ" 40',
        "id,group,age\na,\x1b[31mHC\x1b[0m,3e1\nb,SZ,40.0",
    ],
)
def test_titles_units_and_totals_are_not_subjects(table, text):
    found = [(row.subject, row.label, row.covariates) for row in table(text).rows]
    assert found == [("a", 0, {"age": "30"}), ("b", 1, {"age": "40"})]


@pytest.mark.parametrize(
    ("cells", "values", "code", "phrase"),
    [
        (["1,234", "20,500.25", "(5)", "5-"], ["1234", "20500.25", "-5", "-5"], None, None),
        (["1.234", "20.500,25", "1 000", "7 %"], ["1234", "20500.25", "1000", "7"], None, None),
        (["1,234", "5"], ["1.234", "5"], "ambiguous_decimal_mark", "decimal comma"),
        (["1.325", "475"], ["1.325", "475"], "ambiguous_decimal_mark", "decimal point"),
        (["1", "2", "3", "about 4", "#DIV/0!"], ["1", "2", "3", None, None], "unreadable_values", "about 4"),
        (["1_2", "12", "B", "1.10.12"], ["1_2", "12", "B", "1.10.12"], None, None),
        (["1.7.1990", "31.12.1990"], ["1990.4956", "1990.9966"], None, None),
    ],
)
def test_a_column_is_read_as_a_whole(column, cells, values, code, phrase):
    found, notes = column("x", cells)
    assert found == values
    assert [note.code for note in notes] == ([code] if code else [])
    assert all(phrase in note for note in notes)


@pytest.mark.parametrize(
    "form",
    "%Y-%m-%d|%Y/%m/%d|%Y%m%d|%d.%m.%Y|%d/%m/%y|%m/%d/%Y|%m/%d/%y %I:%M %p|%d-%b-%y|%B %d, %Y|%d%b%Y|"  # noqa: SIM905
    "%Y-%m-%dT%H:%M:%SZ|%a %b %d %H:%M:%S %Y|%Y年%m月%d日|%d. %m. %Y".split("|"),
)
def test_dates_are_parsed_in_every_common_format(form):
    days = [datetime.datetime(2003, 12, 31), datetime.datetime(2003, 4, 3)]
    days += [days[0] + datetime.timedelta(n) for n in random.Random(0).sample(range(-3000, 7000), 20)]
    dates = parse_dates([day.strftime(form) for day in days], earliest=1970)
    assert [dates.values[day.strftime(form)] for day in days] == [Date(*day.timetuple()[:3]) for day in days]
    assert not dates.ambiguous


def test_partial_foreign_and_invalid_dates():
    cells = [
        "31. Dez. 2003",
        "3 août 2004",
        "Dec 2003",
        "2003-06",
        "37986",
        "Dec-03",
        "31.02.2003",
        "may",
        "7",
    ]
    assert list(parse_dates(cells).values.values()) == [
        *(Date(2003, 12, 31), Date(2004, 8, 3), Date(2003, 12), Date(2003, 6), Date(2003, 12, 31))
    ]


def test_an_ambiguous_date_order_is_reported_and_can_be_set(column):
    cells = ["01/07/2021", "04/10/2022"]
    values, [note] = column("date", cells)
    assert values == ["2021", "2022"]
    assert (note.code, note.severity, note.columns) == ("ambiguous_date_order", "info", ("date",))
    assert "01/07/2021" in note
    assert "data.date_order" in note
    assert column("date", cells, date_order="dmy") == (["2021.500", "2022.750"], [])
    assert column("date", cells, date_order="mdy") == (["2021.000", "2022.250"], [])


def test_a_short_study_keeps_its_days(table):
    rows = table("id,group,date\na,HC,2021-07-02\nb,SZ,2021-07-30").rows
    assert rows[1].covariates == {"date": "2021.500", "day of recording": "28"}


def test_names_stay_as_typed(table):
    names = ["hc/1_2.edf", "hc/12.edf", "sz/1.10.edf", "sz/1.1.edf"]
    assert subjects(names) == ["1_2", "12", "1.10", "1.1"]
    assert subjects(names, exclude=["1_2"]) == ["12", "1.10", "1.1"]
    assert subjects(["hc/2024_01.edf", "hc/2024_02.edf", "sz/2024_03.edf"]) == [
        "2024_01",
        "2024_02",
        "2024_03",
    ]
    listed = table("id,group\n1,HC\n1_2,HC\n12,SZ")
    assert subjects(["1.edf", "1_2.edf", "12.edf"], listed, exclude=["1"]) == ["1_2", "12"]
    assert subjects(["hc/x-s1.edf", "sz/x-s2.edf"], None, r"-(s\d+)", ["s1"]) == ["s2"]
    [note] = build_manifest(names, None, Classes(), "stem", ["s9"]).warnings
    assert note.code == "exclusion_unmatched"
    assert "s9" in note


def test_a_session_number_is_not_a_subject(table):
    listed = table("sn,category\nsubject_1,Control\nsubject_10,Patient")
    names = ["subject_1/1/Phase 1.edf", "subject_10/1/Phase 1.edf"]
    assert subjects(names, listed) == ["subject_1", "subject_10"]
    assert subjects(names, listed, exclude=["subject_1"]) == ["subject_10"]
    [problem] = build_manifest([*names, "subject_99/1/Phase 1.edf"], listed, Classes(), "auto", []).problems
    assert "no row for subject_99" in problem


def test_each_file_has_the_covariates_of_its_own_row(table):
    listed = table("file,subject,group,age,device\na.edf,s1,HC,30,X\nb.edf,s1,HC,,Y")
    manifest = build_manifest(["a.edf", "b.edf"], listed, Classes(), "auto", [])
    assert [entry.covariates for entry in manifest.entries] == [{"age": "30", "device": own} for own in "XY"]


def test_a_folder_that_contradicts_the_table(table):
    listed = table("id,group\na,ADHD\nb,Control")
    assert subjects(["ADHD/a.edf", "ADHD/b.edf"], listed) == ["a", "b"]  # The study's folder.
    assert len(build_manifest(["Control/a.edf", "ADHD/b.edf"], listed, Classes(), "auto", []).problems) == 2
