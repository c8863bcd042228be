"""The public cohorts as users keep them after a manual download."""

import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest

from szdl.data.cohorts.expected import predict_geometry
from szdl.data.cohorts.kaggle import Kaggle
from szdl.data.cohorts.kaggle_erp import KaggleErp
from szdl.data.cohorts.moscow import Moscow
from szdl.data.cohorts.semmelweis import _SUBJECTS, Semmelweis
from szdl.data.cohorts.warsaw import Warsaw
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.data.store.cache import digest
from szdl.errors import SzdlError
from tests.file_server import erp_average, write_averages, zip_of
from tests.writers import write_kaggle, write_warsaw

TRIALS = Preprocessing(segment_seconds=None)
FIRST, SECOND = "button-tone-sz", "buttontonesz2"


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    return write_kaggle(tmp_path_factory.mktemp("published"), (1, 25))


@pytest.fixture(scope="module")
def expected(published):
    return prepare(Kaggle(published), TRIALS)


@pytest.fixture
def top(published, cold_cache):
    return Path(shutil.copytree(published, "Downloads")).resolve()


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def zipped(folder, name, keep=False):
    (folder.parent / name).write_bytes(zip_of(contents(folder)))
    if not keep:
        shutil.rmtree(folder)


def as_a_browser_names_them(top):
    (top / FIRST).rename(top / "archive")
    (top / SECOND).rename(top / "archive (1)")


def one_part_zipped(top):
    zipped(top / SECOND, "archive (1).zip")


def both_zipped(top):
    zipped(top / FIRST, "archive.zip")
    one_part_zipped(top)


def unpacked_beside_its_zip(top):
    zipped(top / SECOND, "archive.zip", keep=True)


def each_subject_zipped(top):
    zipped(top / FIRST / "1.csv", "1.csv.zip")
    zipped(top / SECOND / "25.csv", "25.csv.zip")


def renamed(top):
    (top / FIRST).rename(top / "part 1")
    (top / SECOND).rename(top / "part 2")


def in_kagglehubs_cache(top):
    for part, version in [(FIRST, "6"), (SECOND, "4")]:
        files = (top / part).rename(top / version)
        (top / part / "versions").mkdir(parents=True)
        files.rename(top / part / "versions" / version)


def among_other_files(top):
    for name in ("a/1.csv", "zz/1.csv/1.csv", "zz/2024.csv", "zz/demographic.csv", "zz/holiday.zip"):
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text("name,score\nx,1\n")


@pytest.mark.parametrize(
    ("arrange", "root"),
    [
        (as_a_browser_names_them, "."),
        (as_a_browser_names_them, "archive"),
        (as_a_browser_names_them, "archive (1)"),
        (as_a_browser_names_them, "archive/1.csv"),
        (one_part_zipped, "."),
        (one_part_zipped, FIRST),
        (one_part_zipped, "archive (1).zip"),
        (both_zipped, "archive.zip"),
        (unpacked_beside_its_zip, "."),
        (each_subject_zipped, SECOND),
        (renamed, "part 1"),
        (in_kagglehubs_cache, f"{SECOND}/versions/4"),
        (among_other_files, "."),
    ],
)
def test_kaggle_is_the_same_cohort_however_it_is_kept(expected, top, cold_cache, arrange, root):
    arrange(top)
    before = contents(top)
    cohort = prepare(Kaggle(top / root), TRIALS)
    assert (cohort.origin, cohort.digest) == (expected.origin, expected.digest)
    np.testing.assert_array_equal(cohort.signals, expected.signals)
    assert contents(top) == before
    assert not (cold_cache / "unpacked").exists()
    assert len(cohort.left_out) == (4 if arrange is among_other_files else 0)


def test_kaggles_origin_names_the_subjects_and_the_bytes_of_their_files(published, expected):
    names = [f"{FIRST}/1.csv/1.csv", f"{SECOND}/25.csv/25.csv", f"{FIRST}/columnLabels.csv"]
    one, other, labels = (hashlib.sha256((published / name).read_bytes()).hexdigest() for name in names)
    people = [("1", 0, "1.csv"), ("25", 1, "25.csv")]
    assert expected.origin == digest(people, [[one, labels], [other, labels]], None)
    assert expected.event_start == -1.5


@pytest.mark.parametrize("form", ["header", "semicolons", "quotes"])
def test_a_subject_saved_again_gives_the_same_trials(expected, top, form):
    path = top / FIRST / "1.csv/1.csv"
    text = path.read_text()
    forms = {
        "header": (top / FIRST / "columnLabels.csv").read_text() + text,
        "semicolons": text.replace(",", ";").replace(".", ","),
        "quotes": '"' + text.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    }
    path.write_text(forms[form], encoding="utf-8-sig")
    np.testing.assert_array_equal(prepare(Kaggle(top), TRIALS).signals, expected.signals)


def test_a_neighbours_numbered_files_are_no_subjects(top):
    (top / SECOND / "25.csv/25.csv").write_text("name,score\nx,1\n")
    assert [source.subject for source in Kaggle(top / FIRST).sources()] == ["1"]


def test_two_different_files_of_one_subject_are_both_named(top):
    copy = Path(shutil.copytree(top / FIRST / "1.csv", top / "old/1.csv"), "1.csv")
    assert len(Kaggle(top).sources()) == 2
    copy.write_bytes(copy.read_bytes().replace(b"7", b"8"))
    with pytest.raises(SzdlError, match=rf"{FIRST}/1\.csv/1\.csv and .*old/1\.csv/1\.csv differ"):
        Kaggle(top).check(None)


def test_a_broken_archive_of_the_other_part_is_refused_at_once(top):
    one_part_zipped(top)
    broken = top / "archive (1).zip"
    broken.write_bytes(broken.read_bytes()[:-1000])
    with pytest.raises(SzdlError, match=r"archive \(1\)\.zip cannot be unpacked.*Download it again"):
        Kaggle(top / FIRST).check(None)


def test_a_missing_part_is_a_warning_of_the_cohort_and_not_filled_from_another_copy(top):
    write_kaggle(top / "whole", (1, 25))
    shutil.rmtree(top / SECOND)
    write_kaggle(top / "more", (67,))
    shutil.move(top / "more" / FIRST / "67.csv", top / FIRST)
    cohort = prepare(Kaggle(top / FIRST), TRIALS)
    warning = cohort.caveats[-1]
    assert (warning.code, warning.subjects) == ("incomplete_public_cohort", tuple(map(str, range(25, 66))))
    assert "25-65" in warning
    assert f"broach/{SECOND}" in warning


def test_a_prepared_cohort_trains_once_its_root_is_deleted(top):
    first = prepare(Kaggle(top), TRIALS)
    for folder in (top / FIRST / "1.csv", top / SECOND):
        shutil.rmtree(folder)
    assert prepare(Kaggle(top), TRIALS).digest == first.digest
    shutil.rmtree(top)
    assert prepare(Kaggle(top), TRIALS).digest == first.digest
    with pytest.raises(SzdlError, match=r"^The raw files in .* are gone.*Put them back"):
        prepare(Kaggle(top, [2]), TRIALS)


@pytest.mark.parametrize("cohort", [Moscow, Warsaw, Semmelweis, Kaggle, KaggleErp])
def test_a_wrong_root_is_refused_by_the_check(cohort):
    Path("empty").mkdir()
    Path("cut.zip").write_bytes(b"PK\x03\x04")
    for root, words in [("absent", "data.root"), ("empty", "data.root"), ("cut.zip", "cannot be unpacked")]:
        with pytest.raises(SzdlError, match=f"{root}.*{words}"):
            cohort(root).check(None)


@pytest.mark.parametrize(
    "settings",
    [
        {"segment_seconds": None},
        {"sfreq": 256},
        {"segment_seconds": 1, "channels": ["Cz"], "reference": "Fz"},
    ],
)
def test_the_geometry_is_known_beforehand(published, settings):
    preprocessing = Preprocessing(**settings)
    assert (
        predict_geometry(Kaggle(published), preprocessing)
        == prepare(Kaggle(published), preprocessing).geometry
    )


@pytest.mark.parametrize(
    "settings", [{"segment_seconds": 4}, {"lowpass": 600}, {"notch": 600}, {"events": ["2"]}]
)
def test_settings_that_cannot_suit_the_cohort_are_refused_beforehand(settings):
    with pytest.raises(SzdlError, match=f"data.{next(iter(settings))}="):
        predict_geometry(Kaggle(), Preprocessing(**settings))


def test_a_wrong_reference_is_refused_beforehand(published):
    with pytest.raises(SzdlError, match="no channel Cx"):
        predict_geometry(Kaggle(published), Preprocessing(reference=["Cx"]))


def as_a_german_spreadsheet(text):
    return (
        ("ERPs\n\n" + text.replace(",", ";").replace(".", ",") + ";;;\n")
        .replace("\n", "\r\n")
        .encode("utf-16")
    )


@pytest.mark.parametrize("saved", [str.encode, as_a_german_spreadsheet])
def test_the_averages_are_sorted_and_timed(top, saved):
    path = write_averages(top / FIRST / "ERPdata.csv", (25, 1))
    path.write_bytes(saved(path.read_text()))
    zipped(top / FIRST, "archive.zip")
    cohort = prepare(KaggleErp(top, [1, 3]), Preprocessing(channels=["Cz"], segment_seconds=None))
    assert cohort.table.select("subject", "label", "condition").rows() == [
        ("1", 0, "1"),
        ("1", 0, "3"),
        ("25", 1, "1"),
        ("25", 1, "3"),
    ]
    np.testing.assert_allclose(cohort.signals[3, 0], erp_average(25, 3)[:, 2], atol=1e-3)
    assert cohort.event_start + cohort.signals[0, 0].argmax() / cohort.sfreq == 0
    caveats = {caveat.code: caveat for caveat in cohort.caveats}
    assert "2-24, 26-81" in caveats["incomplete_public_cohort"]
    assert "checksum_mismatch" in caveats


def test_averages_that_are_cut_short_are_refused(top):
    path = write_averages(top / FIRST / "ERPdata.csv", (1, 25))
    path.write_text("\n".join(path.read_text().splitlines()[:-1]))
    with pytest.raises(SzdlError, match=r"ERPdata\.csv.*cut short"):
        KaggleErp(path).sources()


@pytest.mark.parametrize("root", [".", "norm.zip", "../both.zip"])
@pytest.mark.parametrize("inner", ["", "{}/", "EEG\\"])
def test_moscows_own_two_zips_are_the_cohort(cold_cache, root, inner):
    Path("site").mkdir()
    for group in ("norm", "sch"):
        Path(f"site/{group}.zip").write_bytes(zip_of({f"{inner.format(group)}{group[0]}.eea": group}))
    zipped(Path("site"), "both.zip", keep=True)
    dataset = Moscow(Path("site", root))
    dataset.check(["T3"])
    sources = dataset.sources()
    assert [(source.name, source.label, source.files[0].read_text()) for source in sources] == [
        ("norm/n.eea", 0, "norm"),
        ("sch/s.eea", 1, "sch"),
    ]
    assert "holds 2 recordings" in dataset.warnings(sources)[-1]


def test_moscow_with_one_group_unpacked(cold_cache):
    for group in ("norm", "sch"):
        Path(f"{group}.zip").write_bytes(zip_of({f"{group[0]}.eea": group}))
    shutil.unpack_archive("norm.zip", "norm")
    assert [source.name for source in Moscow("norm").sources()] == ["norm/n.eea", "sch/s.eea"]
    Path("sch.zip").write_bytes(b"PK")
    with pytest.raises(SzdlError, match=r"sch\.zip cannot be unpacked"):
        Moscow(".").check(None)


def test_warsaw_in_a_folder_that_holds_its_zip(cold_cache):
    write_warsaw(Path("here/files"), seconds=8)
    zipped(Path("here/files"), "dataverse_files.zip")
    dataset = Warsaw("here", verify=False)
    sources = dataset.sources()
    assert [source.label for source in sources] == [0, 0, 0, 1, 1, 1]
    assert "lacks 22 of Warsaw's 28" in dataset.warnings(sources)[-1]


@pytest.mark.slow
def test_semmelweis_is_complete_and_matches_its_inventory(real_data):
    from scipy.io import loadmat

    cohort = prepare(Semmelweis(real_data / "semmelweis", verify=False))
    assert cohort.signals.shape == (61 * 6, 55, 1280)
    assert cohort.geometry == predict_geometry(Semmelweis(), Preprocessing())
    [path] = (real_data / "semmelweis").rglob("sch_333_*.mat")
    np.testing.assert_array_equal(np.hstack(cohort.signals[-6:]), loadmat(path)["data_ec"][:55, :7680])
    for account in cohort.accounts:
        assert (account.seconds, account.seconds_used, [*account.channels_left_out]) == (31, 30, ["Status"])
    rows = [line.split(",") for line in (real_data / "semmelweis/inventory.csv").read_text().splitlines()[1:]]
    assert cohort.table.select("subject", "label", "age", "sex").unique(maintain_order=True).rows() == [
        (row[0], int(row[1] == "schizophrenia"), row[2], row[3]) for row in rows
    ]
    assert [entry[2:] for entry in _SUBJECTS.values()] == [(int(row[5]), row[6]) for row in rows]
