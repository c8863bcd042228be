"""A user's own recordings, as a folder or in BIDS."""

import os
import re
import shutil

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from szdl.data.cohorts.bids import Bids
from szdl.data.cohorts.folder import Folder
from szdl.data.cohorts.inspection import inspect
from szdl.data.cohorts.memory import ListedRecording, Listing, Memory
from szdl.data.cohorts.moscow import Moscow
from szdl.data.cohorts.pair import Pair
from szdl.data.cohorts.pooled import Pooled
from szdl.data.preprocessing import Preprocessing
from szdl.data.readers import eea
from szdl.data.store import prepare
from szdl.errors import SzdlError
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.splits import Protocol
from tests.recipes import model_of
from tests.writers import simulated, write_any, write_bids, write_cohort, write_edf

CLEAN = "subject,diagnosis,age\n007,control,31.5\n008,schizophrenia,40\nZoë,control,\n"
EXPECTED = [("007", 0, {"age": "31.5"}), ("008", 1, {"age": "40"}), ("Zoë", 0, {})]


@pytest.fixture
def lab(tmp_path):
    return write_cohort(tmp_path / "lab", ["007.edf", "008.edf", "Zoë.edf"])


def list_subjects(dataset):
    return [(source.subject, source.label, source.covariates) for source in dataset.sources()]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        CLEAN.replace(",", ";").replace("31.5", "31,5").replace("\n", "\r\n").encode(),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace(",", " , ").upper().encode(),
        ("Our cohort, spring,\n\n" + CLEAN.replace("\n", "\n,,\n")).encode(),
        ("sep=,\n" + CLEAN.replace("007", "7").replace("008", "8.0")).encode(),
        CLEAN.replace("subject,diagnosis", "Participant ID,Group").encode(),
        CLEAN.replace("control", "0").replace("schizophrenia", "1").encode(),
        *(
            CLEAN.replace("control", well).replace("schizophrenia", ill).encode()
            for well, ill in [
                ("HC", "SZ"),
                ("healthy", "SCZ"),
                ("norm", "Patient"),
                ("Healthy Controls", "psychosis"),
            ]
        ),
    ],
)
def test_tables_as_people_save_them(lab, content):
    (lab / "Labels.csv").write_bytes(content)
    assert list_subjects(Folder(lab)) == EXPECTED


def test_covariates_in_one_spelling_and_those_that_cannot_be_read(lab):
    rows = ["id,group,age,date", "7,HC,about 30,2021-07-01", "8,SZ,40,44378", "Zoë,HC,,01/07/2021"]
    (lab / "labels.csv").write_text("\n".join(rows))
    dataset = Folder(lab)
    covariates = [source.covariates for source in dataset.sources()]
    assert covariates == [{"date": "2021.500"}, {"age": "40", "date": "2021.500"}, {"date": "2021"}]
    [notice] = [notice for notice in dataset.notices([]) if notice.code == "unreadable_values"]
    assert notice.columns == ("age",)
    assert "labels.csv" in notice and "about 30" in notice


def test_a_spreadsheet_elsewhere_with_a_title(lab):
    with xlsxwriter.Workbook("people.xlsx") as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate(
            [["Study"], [], ["ID", "Group", "Age"], [7, "HC", 31.5], [8, "SZ", 40], ["zoë", "HC"]]
        ):
            sheet.write_row(row, 0, cells)
    assert list_subjects(Folder(lab, "people.xlsx")) == EXPECTED


@pytest.mark.parametrize(
    ("table", "words", "settings", "labels"),
    [
        (
            "id,group\n7,1\n8,2\nZoë,1",
            r"'1' \(7, Zoë\); '2'.*data\.controls",
            {"controls": [2], "patients": [1]},
            [1, 0, 1],
        ),
        (
            "id,group\n7,HC\n8,SZ\nZoë,bipolar",
            r"'bipolar' \(Zoë\).*data\.ignore_groups",
            {"ignore_groups": ["Bipolar"]},
            [0, 1],
        ),
        (
            "id,group\n7,HC\n8,SZ\nZoë,HC\n007,SZ",
            r"two diagnoses for 007.*data\.exclude",
            {"exclude": [7]},
            [1, 0],
        ),
        ("id,group\n7,HC\n8,SZ", r"no row for Zoë\.edf.*data\.exclude", {"exclude": ["Zoë"]}, [0, 1]),
        ("id,group\n7,HC\n8,SZ\nZoë,n/a", "no diagnosis for Zoë", {"exclude": ["Zoë"]}, [0, 1]),
        (
            "id,group,dx\n7,HC,HC\n8,SZ,SZ\nZoë,HC,SZ",
            r"data\.label_column",
            {"label_column": "DX"},
            [0, 1, 1],
        ),
        ("who,group\n7,HC\n8,SZ\nZoë,HC", r"data\.subject_column", {"subject_column": "who"}, [0, 1, 0]),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_setting_that_resolves_it(lab, table, words, settings, labels):
    (lab / "labels.csv").write_text(table)
    with pytest.raises(SzdlError, match=words):
        Folder(lab).sources()
    assert [source.label for source in Folder(lab, **settings).sources()] == labels


def test_all_problems_are_listed_at_once_and_nobody_is_dropped_silently(lab, caplog):
    write_cohort(lab, ["9.edf", "10.edf"])
    (lab / "9.edf").write_text("not EDF")
    (lab / "labels.csv").write_text("id,group\n7,HC\n7,SZ\n8,bipolar\n9,SZ\n10,HC\n11,HC")
    with pytest.raises(SzdlError) as raised:
        Folder(lab).sources()
    assert all(
        words in str(raised.value)
        for words in ["4 problems", "bipolar", "two diagnoses", "Zoë.edf", "9.edf has no"]
    )
    assert "lists 11, with no recording" in caplog.text


@pytest.mark.parametrize(
    ("names", "table"),
    [
        (["HC/a1/x.edf", "SZ/b1/day1/x.edf", "HC/a1/y.edf", "SZ/b1/day2/x.edf"], None),
        (
            [
                "Controls/a1_run1.edf",
                "Patients/b1_ses-1.edf",
                "Controls/A1_run2.edf",
                "Patients/b1_ses-2.edf",
            ],
            None,
        ),
        (["norm/a1_left.edf", "sch/b1.edf", "norm/a1_right.edf", "sch/b1 (2).edf"], None),
        (["site/a1/x.edf", "site/b1/x.edf", "a1_rest.edf", "site/b1/y.edf"], "id,group\na1,HC\nb1,SZ"),
        (
            ["w.edf", "x.edf", "y.edf", "z.edf"],
            "file,subject,group\nw.edf,a1,HC\nx,b1,SZ\ny.edf,a1,HC\nz.edf,b1,SZ",
        ),
    ],
)
def test_several_recordings_of_one_subject_stay_one_subject(tmp_path, names, table):
    root = write_cohort(tmp_path / "lab", names)
    if table:
        (root / "participants.csv").write_text(table)
    rows = (
        prepare(Folder(root))
        .table.group_by("subject", "label")
        .agg(pl.n_unique("recording"))
        .sort("label")
        .rows()
    )
    assert [(subject.lower(), *rest) for subject, *rest in rows] == [("a1", 0, 2), ("b1", 1, 2)]


def test_one_name_in_both_class_folders_and_a_third_folder(tmp_path):
    root = write_cohort(tmp_path / "lab", ["hc/1.edf", "sz/1.edf", "bipolar/2.edf"])
    with pytest.raises(SzdlError, match=r"(?s)'bipolar'.*two diagnoses.*subject_from=path"):
        Folder(root).sources()
    assert list_subjects(Folder(root, subject_from="path", ignore_groups=["bipolar"])) == [
        ("hc/1", 0, {}),
        ("sz/1", 1, {}),
    ]


def test_assumptions_reach_the_cohort_also_from_the_cache(tmp_path, cold_cache):
    names = [f"{group}/S0{n}R{run}.edf" for n, group in enumerate(["TD", "ASD"]) for run in (1, 2)]
    root = write_cohort(tmp_path / "lab", names)
    fresh, cached = (prepare(Folder(root)).notices for _ in range(2))
    assert [notice.to_dict() for notice in fresh] == [notice.to_dict() for notice in cached]
    assumptions = {notice.code: notice.subjects for notice in cached if notice.severity == "assumption"}
    assert assumptions == {"labels_inferred": (), "subjects_merged": ("S01", "S00")}


def test_combined_cohorts_keep_their_members_assumptions(tmp_path):
    names = ["one/hc/S01R1.edf", "one/hc/S01R2.edf", "one/sz/S02R1.edf", "two/hc/a.edf", "two/sz/b.edf"]
    write_cohort(tmp_path, names)
    members = {"train": Folder(tmp_path / "one"), "test": Folder(tmp_path / "two")}
    for dataset in [Pair(**members), Pooled(members)]:
        for notices in [prepare(dataset).notices, dataset.notices(dataset.sources())]:
            [notice] = [notice for notice in notices if notice.severity == "assumption"]
            assert (notice.code, notice.subjects) == ("subjects_merged", ("train/S01",))
            assert notice.startswith("train: ")


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ("AB", ("labels_inferred", "assumption")),
        ("123", ("numbers_read_as_classes", "assumption")),
        ("01", ("zero_one_labels", "info")),
    ],
)
def test_labels_from_python_report_how_they_were_read(tmp_path, labels, expected):
    listing = Listing([ListedRecording(f"r{label}", f"s{label}", label) for label in labels])
    root, name = listing.save(tmp_path)
    assert [(notice.code, notice.severity) for notice in Memory(str(root), name).notices([])] == [expected]


def test_inspection_names_the_subjects_who_are_copies(tmp_path):
    root = write_cohort(tmp_path / "lab", ["hc/a.edf", "sz/b.edf"])
    shutil.copy(root / "hc/a.edf", root / "sz/c.edf")
    [problem] = inspect(Folder(root)).problems
    assert (problem.code, problem.subjects) == ("duplicate_signal", ("a", "c"))


@pytest.fixture(scope="module")
def bids_template(tmp_path_factory):
    recordings = [(f"0{n}", n % 2, simulated(n).signal, simulated(n).channels) for n in range(2)]
    return write_bids(tmp_path_factory.mktemp("template") / "bids", recordings, ("rest", "oddball"), (1, 4))


@pytest.fixture
def bids(bids_template, tmp_path):
    return shutil.copytree(bids_template, tmp_path / "bids")


def test_bids_tasks_and_events(bids):
    with pytest.raises(SzdlError, match=r"oddball, rest.*data\.task"):
        Bids(bids).sources()
    cohort = prepare(
        Bids(bids, task="oddball"), Preprocessing(events=["tone"], event_start=-0.5, segment_seconds=1)
    )
    assert cohort.table.select("subject", "label", "onset").rows() == [
        (f"sub-0{n}", n, t) for n in (0, 1) for t in (0.5, 3.5)
    ]
    np.testing.assert_allclose(cohort.signals[3], simulated(1).signal[:, 448:576], atol=0.01)


def test_bids_channels_named_only_in_the_sidecar(bids):
    for path in bids.rglob("*.vhdr"):
        path.write_text(re.sub(r"Ch(\d)=\w+", r"Ch\1=EEG00\1", path.read_text()))
    np.testing.assert_allclose(
        prepare(Bids(bids, task="rest")).signals[0], simulated(0).signal[:, :640], atol=0.01
    )


def test_a_clone_without_its_content_says_so(bids):
    path = bids / "sub-01/eeg/sub-01_task-rest_eeg.vhdr"
    path.unlink()
    path.symlink_to("../../.git/annex/objects/absent")
    with pytest.raises(SzdlError, match="datalad get"):
        prepare(Bids(bids, task="rest"))


@pytest.mark.slow
def test_moscow_rewritten_as_edf_and_as_bids_scores_as_the_original(real_data, tmp_path):
    random, rows = np.random.default_rng(0), ["participant_id\ttype"]
    originals = [
        path for group in ("norm", "sch") for path in sorted((real_data / "moscow" / group).glob("*.eea"))[:6]
    ]
    for index, path in enumerate(sorted(originals, key=lambda path: path.stem)):
        (tmp_path / "moscow" / path.parent.name).mkdir(parents=True, exist_ok=True)
        shutil.copy(path, tmp_path / "moscow" / path.parent.name)
        signal, order, label = eea.read_eea(path), random.permutation(16), int(path.parent.name == "sch")
        names = [f"EEG {eea.CHANNELS[n].replace('T3', 'T7').upper()}-Ref" for n in order]
        write_edf(tmp_path / "edf" / f"{path.stem}.edf", signal[order], names)
        with (tmp_path / "edf/labels.csv").open("a") as table:
            table.write("Subject;Group\n" * (not index) + f"{path.stem.upper()};{['HC', 'SZ'][label]}\n")
        write_any(
            tmp_path / f"bids/sub-{index:02d}/eeg/sub-{index:02d}_task-rest_eeg.vhdr", signal, eea.CHANNELS
        )
        rows.append(f"sub-{index:02d}\t{['Control', 'Psychosis'][label]}")
    (tmp_path / "bids/participants.tsv").write_text("\n".join(rows))
    model = model_of("model=tangent_logreg classifier=logistic")
    original, *others = (
        cross_validate(
            model, prepare(dataset), tmp_path / f"run-{dataset.name}", Protocol(folds=2)
        ).predictions
        for dataset in [
            Moscow(tmp_path / "moscow", verify=False),
            Folder(tmp_path / "edf"),
            Bids(tmp_path / "bids"),
        ]
    )
    for other in others:
        assert other.select("fold", "segment", "label").equals(original.select("fold", "segment", "label"))
        assert (other["probability"] >= 0.5).equals(original["probability"] >= 0.5)
        # EDF keeps 16 bits.
        np.testing.assert_allclose(other["probability"], original["probability"], atol=0.01)


@pytest.mark.slow
def test_real_cohorts_of_other_diagnoses_open_as_they_come(real_data):
    for name, groups, counts in [
        ("adhd", "Control ADHD", [60, 61]),
        ("alcohol", "control alcoholic", [10, 10]),
    ]:
        dataset = Folder(real_data / name)
        sources = dataset.sources()
        assert dataset.groups(sources).names == groups.split()
        assert [len({own.subject for own in sources if own.label == label}) for label in (0, 1)] == counts


def test_every_file_is_used_or_left_out_with_its_reason(bids, caplog):
    write_cohort(bids, ["derivatives/ica/sub-00/eeg/sub-00_task-rest_eeg.edf", "sourcedata/sub-01/raw.edf"])
    (bids / "sub-00/eeg/sub-00_task-sleep_eeg.xdf").write_bytes(b"XDF:" + bytes(5000))
    for dataset, count in [
        (Folder(bids), 4),
        (Bids(bids, task="rest"), 2),
        (Bids(bids, task="*", exclude=0), 2),
    ]:
        sources = dataset.sources()
        used = {path for own in sources for path in [*own.files, *dataset.sidecars(own)]}
        reasons = {bids / file.name: file.reason for file in dataset.left_out(sources)}
        assert len(sources) == count
        assert sorted([*used, *reasons]) == sorted(path for path in bids.rglob("*") if path.is_file())
        assert "sourcedata/" in reasons[bids / "sourcedata/sub-01/raw.edf"]
        assert dataset.warnings(sources)[0].code == "unread_recordings"
        assert dataset.warnings(sources)[0].startswith("1 file ")
    assert "data.exclude" in reasons[bids / "sub-00/eeg/sub-00_task-rest_eeg.eeg"]
    assert all(words in caplog.text for words in ["sleep_eeg.xdf", "derivatives/", "tasks oddball, rest"])


def test_a_failed_export_among_recordings_is_warned_of_once(tmp_path, caplog):
    for name in ["hc/a.csv", "sz/b.csv"]:
        write_any(tmp_path / "lab" / name, simulated().signal, simulated().channels)
    (tmp_path / "lab/sz/c.csv").write_text("Export failed\n")
    dataset = Folder(tmp_path / "lab", rate=128)
    assert list_subjects(dataset) == list_subjects(dataset) == [("a", 0, {}), ("b", 1, {})]
    assert caplog.text.count("sz/c.csv") == 1


def test_derivatives_are_read_where_there_is_nothing_else(tmp_path):
    root = write_cohort(tmp_path / "lab", ["derivatives/hc/a.edf", "derivatives/sz/b.edf"])
    assert list_subjects(Folder(root)) == [("a", 0, {}), ("b", 1, {})]
    write_cohort(root, ["derivatives/derivatives/hc/a.edf"])
    assert list_subjects(Folder(root)) == [("a", 0, {}), ("b", 1, {})]


@pytest.mark.parametrize(
    "lacking", ["sub-*/eeg/*_eeg.[ev]*", "sub-01/eeg/*.eeg", "**/*.*", "participants.tsv"]
)
def test_a_clone_gets_one_line_however_much_it_lacks(bids, lacking):
    for path in list(bids.glob(lacking)):
        path.unlink()
        path.symlink_to("../../.git/annex/objects/absent")
    for dataset in [Folder(bids), Bids(bids, task="*")]:
        with pytest.raises(SzdlError, match=r"\A.*datalad get \.\Z"):
            dataset.sources()
    if lacking.startswith("sub-01"):
        assert list_subjects(Bids(bids, task="rest", exclude=["sub-01"])) == [("sub-00", 0, {})]


def test_sessions_in_nested_folders_with_a_table_of_any_name(tmp_path):
    names = [f"v1.1/node_1/subset_2/subject_{n}/{visit}/Phase 1.edf" for visit in (1, 2) for n in (1, 2)]
    root = write_cohort(tmp_path / "R&D #2 [x]", names)
    (root / "SpreadSheet.csv").write_text("sn,category,language\nsubject_1,Control,yo\nsubject_2,Patient,en")
    expected = [("subject_1", 0, {"language": "yo"}), ("subject_2", 1, {"language": "en"})]
    assert list_subjects(Folder(root)) == sorted(expected * 2, key=str)


def test_folders_give_the_diagnoses_and_a_table_the_rest(tmp_path):
    root = write_cohort(tmp_path / "lab", ["Control/a.edf", "ADHD/b.edf"])
    (root / "labels.txt").write_text("F3\nF4\n")
    assert list_subjects(Folder(root)) == [("b", 1, {}), ("a", 0, {})]
    (root / "people.csv").write_text("id,onset,role,^x$\na,1,twin,p\nb,2,aunt,q")
    cohort = prepare(Folder(root, "people.csv"))
    assert cohort.groups.names == ["Control", "ADHD"]
    assert cohort.table.select("onset", "onset (table)", "role (table)", "^x$ (table)").rows() == [
        (0, "1", "twin", "p"),
        (0, "2", "aunt", "q"),
    ]


def test_a_file_name_that_is_not_text(tmp_path):
    root = write_cohort(tmp_path / "lab", ["hc/a.edf", os.fsdecode(b"sz/M\xfcller.edf")])
    assert set(prepare(Folder(root)).subjects) == {"a", r"M\xfcller"}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"root": "absent"}, r"data\.root"),
        ({"labels": "absent.csv"}, r"data\.labels"),
        ({"date_order": "german"}, "dmy"),
        ({"subject_from": "(s"}, "valid pattern"),
    ],
)
def test_a_wrong_setting_is_refused_at_once(tmp_path, settings, words):
    with pytest.raises(SzdlError, match=words):
        Folder(**{"root": tmp_path, **settings}).check(None)
