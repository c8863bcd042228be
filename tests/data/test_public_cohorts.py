import base64
import csv
import hashlib
import json
import shutil
import zipfile

import numpy as np
import pytest

from szdl.data.cohorts import kaggle, moscow, warsaw
from szdl.data.cohorts.archives import unpack_archive
from szdl.data.cohorts.kaggle import Kaggle
from szdl.data.cohorts.moscow import Moscow
from szdl.data.cohorts.warsaw import Warsaw
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.data.store.identity import require_distinct_subjects
from szdl.errors import SzdlError
from tests.writers import KAGGLE, WARSAW, kaggle_trial, write_eea, write_kaggle, write_warsaw

TRIALS = Preprocessing(segment_seconds=None)


@pytest.mark.slow
def test_moscow_is_read_channel_after_channel(real_data):
    cohort = prepare(Moscow(real_data / "moscow"))
    assert cohort.signals.shape == (1008, 16, 640)
    assert np.bincount(cohort.labels).tolist() == [39 * 12, 45 * 12]
    numbers = np.loadtxt(real_data / "moscow/norm/S10W1.eea", dtype=np.float32)
    np.testing.assert_array_equal(
        cohort.signals[cohort.subjects == "S10W1"][1, 6], numbers[6 * 7680 + 640 :][:640]
    )
    require_distinct_subjects(cohort)


@pytest.fixture(scope="module")
def mirror_template(tmp_path_factory):
    """The layout of Moscow's mirror, beside an unrelated cohort, and its zip file."""
    tmp_path = tmp_path_factory.mktemp("mirror")
    top = tmp_path / "mirror" / "dataset"
    for name, ending in [("Healthy/a", "\n"), ("SCH/b", "\r\n")]:
        write_eea(top / "schizophrenia" / f"{name}.eea", np.arange(122_880) % 97, ending)
    (top / "alzheimer/Healthy").mkdir(parents=True)
    (top / "alzheimer/Healthy/Fp1.txt").write_text("1\n")
    shutil.make_archive(tmp_path / "dataset", "zip", top.parent)
    return tmp_path


@pytest.fixture
def mirror(mirror_template, tmp_path):
    shutil.copytree(mirror_template, tmp_path, dirs_exist_ok=True)
    return tmp_path / "mirror" / "dataset"


@pytest.mark.parametrize("level", ["..", "schizophrenia", "schizophrenia/SCH", "../../dataset.zip"])
def test_moscow_is_found_at_any_level_and_in_its_zip(mirror, level):
    assert [(source.subject, source.label) for source in Moscow(mirror / level).sources()] == [
        ("a", 0),
        ("b", 1),
    ]


def test_a_short_eea_file_is_named(mirror):
    write_eea(mirror / "schizophrenia/SCH/c.eea", np.arange(1000))
    with pytest.raises(SzdlError, match=r"c\.eea has 1000 numbers.*122880"):
        prepare(Moscow(mirror))


def test_moscows_download_is_checked_and_kept(mirror, server, cold_cache, monkeypatch):
    monkeypatch.setattr("szdl.data.cohorts.transfer.PAUSES", (0, 0))
    url = f"{server.url}/dataset.zip"
    with pytest.raises(SzdlError, match=r"brain\.bio\.msu\.ru.*data\.root"):
        Moscow(url=url).sources()
    shutil.copy("dataset.zip", server.folder)
    with pytest.raises(SzdlError, match=r"checksum.*data\.verify=false"):
        Moscow(url=url).sources()
    assert not list(cold_cache.rglob("*.zip"))
    assert len(Moscow(url=url, verify=False).sources()) == 2
    monkeypatch.setattr(
        moscow, "SHA256", hashlib.sha256((server.folder / "dataset.zip").read_bytes()).hexdigest()
    )
    server.requests.clear()
    assert len(Moscow(url=url).sources()) == 2
    assert not server.requests


@pytest.mark.slow
def test_warsaws_defects(tmp_path, caplog):
    signals = write_warsaw(tmp_path / "warsaw")
    cohort = prepare(Warsaw(tmp_path / "warsaw"), Preprocessing(segment_seconds=25))
    assert cohort.signals.shape == (12, 19, 6250)
    order = [WARSAW.index(name) for name in cohort.channels]
    for name in ("h01", "h12"):
        np.testing.assert_allclose(
            cohort.signals[cohort.subjects == name][0], signals[name][order, :6250], atol=0.01
        )
    notes = {(note.code, *note.recordings): note for note in cohort.notes}
    assert "3.0 s" in notes["flat_padding", "h01.edf"]
    assert any(note.startswith("s14.edf") and "C3 (38%" in note for note in cohort.notes)
    assert "lacks 22 of Warsaw's 28" in caplog.text
    assert cohort.covariates == ["date"]


def test_warsaws_download(server, cold_cache, monkeypatch, tmp_path):
    files = {}
    for number, name in enumerate(write_warsaw(tmp_path / "warsaw", seconds=8)):
        content = (tmp_path / "warsaw" / f"{name}.edf").read_bytes()
        (server.folder / str(number)).write_bytes(content)
        files[name] = number, len(content), hashlib.sha256(content).hexdigest()
    monkeypatch.setattr(warsaw, "FILES", files)
    assert prepare(Warsaw(url=server.url)).labels.tolist() == [0, 0, 0, 1, 1, 1]


def test_warsaws_inventory(real_data):
    with (real_data / "warsaw/inventory.csv").open() as handle:
        rows = list(csv.DictReader(handle))
    assert {
        row["file"][:3]: (int(row["dataverse_id"]), int(row["bytes"]), row["sha256"]) for row in rows
    } == warsaw.FILES


@pytest.fixture(scope="module")
def button_tone(tmp_path_factory):
    return write_kaggle(tmp_path_factory.mktemp("kaggle"))


@pytest.mark.parametrize("level", [".", "button-tone-sz", "buttontonesz2"])
def test_kaggles_trials_are_sorted_and_chosen(button_tone, level, caplog):
    cohort = prepare(Kaggle(button_tone / level), TRIALS)
    assert dict(cohort.table.select("subject", "label").rows()) == {
        "1": 0,
        "2": 0,
        "3": 0,
        "25": 1,
        "26": 1,
        "67": 1,
    }
    columns = [KAGGLE.index(name) for name in kaggle.DEFAULT_CHANNELS]
    expected = [kaggle_trial(2, trial, 1)[:, columns].T for trial in (1, 3)]
    np.testing.assert_allclose(cohort.signals[cohort.subjects == "2"], expected, atol=1e-4)
    assert "Subjects 27-65 are absent. They are in the Kaggle dataset broach/buttontonesz2" in caplog.text


def test_kaggles_other_conditions_and_electrodes(button_tone):
    cohort = prepare(
        Kaggle(button_tone, [2, 3]), Preprocessing(channels=["T3"], segment_seconds=None, sfreq=256)
    )
    assert cohort.table["condition"][:2].to_list() == ["2", "3"]
    assert cohort.signals.shape == (12, 1, 768)
    np.testing.assert_allclose(cohort.signals[:2].mean((1, 2)), [124, 234], atol=0.2)


def test_kaggle_with_its_real_metadata(real_data, tmp_path):
    columns = (real_data / "kaggle/columnLabels.csv").read_text().strip().split(",")[4:]
    root = write_kaggle(tmp_path / "k", (58, 59), columns)
    for name in ("demographic.csv", "columnLabels.csv"):
        shutil.copyfile(real_data / "kaggle" / name, root / "button-tone-sz" / name)
    cohort = prepare(Kaggle(root), TRIALS)
    assert cohort.labels.tolist() == [1, 1, 0, 0]
    assert set(cohort.covariates) == {"age", "sex", "education"}
    assert columns == kaggle._CHANNELS.split()
    assert cohort.signals[0, 2].mean() == pytest.approx(110 + columns.index("Cz"), abs=0.01)


def test_an_interrupted_preparation_resumes_where_it_stopped(button_tone, cold_cache, monkeypatch):
    read, seen = Kaggle.read, []

    def interrupted_once(self, source, channels):
        seen.append(source.subject)
        if len(seen) == 4:
            raise KeyboardInterrupt
        return read(self, source, channels)

    monkeypatch.setattr(Kaggle, "read", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        prepare(Kaggle(button_tone), TRIALS)
    assert len(prepare(Kaggle(button_tone), TRIALS)) == 12
    assert seen == ["1", "2", "25", "26", "26", "3", "67"]


def test_a_kaggle_file_that_is_cut_short_is_named(tmp_path):
    path = write_kaggle(tmp_path / "k", (1, 25)) / "buttontonesz2/25.csv/25.csv"
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(SzdlError, match=r"25\.csv.*cut short"):
        prepare(Kaggle(tmp_path / "k"), TRIALS)


def test_kaggles_download_through_the_real_client(button_tone, server, cold_cache, monkeypatch, caplog):
    corrupt = {"25.csv/25.csv"}

    def answer(handler):
        request = json.loads(handler.rfile.read(int(handler.headers["Content-Length"])))
        name, body = request.get("fileName"), b'{"currentVersionNumber": 1}'
        if name:
            body = (button_tone / request["datasetSlug"] / name).read_bytes()
        handler.send_response(200)
        handler.send_header("Content-Type", "text/csv" if name else "application/json")
        handler.send_header("Content-Length", len(body))
        handler.send_header("x-goog-hash", "md5=" + base64.b64encode(hashlib.md5(body).digest()).decode())
        handler.end_headers()
        handler.wfile.write(body[::-1] if name in corrupt else body)

    server.handler.do_POST = answer
    monkeypatch.setattr("kagglesdk.kaggle_http_client.get_endpoint", lambda env: server.url)
    monkeypatch.setattr("szdl.data.cohorts.transfer.PAUSES", (0, 0))
    monkeypatch.setenv("KAGGLE_API_TOKEN", "made-up")
    monkeypatch.setattr(kaggle, "PARTS", {kaggle.FIRST_PART: [1], kaggle.SECOND_PART: [25]})
    with pytest.raises(SzdlError, match=r"25\.csv could not be downloaded.*checksum.*data\.root"):
        Kaggle().sources()
    corrupt.clear()
    assert prepare(Kaggle(), TRIALS).labels.tolist() == [0, 0, 1, 1]
    assert "Downloading 1 of 4 files of the Kaggle cohort, about 39 GiB" in caplog.text


@pytest.mark.parametrize("name", ["../outside.txt", "/outside.txt", "a\\..\\..\\outside.txt"])
def test_an_archive_cannot_write_outside_its_folder(tmp_path, cold_cache, name):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr(name, "x")
    with pytest.raises(SzdlError, match="outside its folder"):
        unpack_archive(tmp_path / "a.zip")
    assert not list(tmp_path.rglob("*outside.txt"))


def test_an_archive_that_claims_too_much_is_not_unpacked(tmp_path, cold_cache):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("a.edf", "x")
        archive.filelist[0].file_size = 2**40
    with pytest.raises(SzdlError, match=r"claims 1024\.0 GiB.*limits"):
        unpack_archive(tmp_path / "a.zip")
    assert not cold_cache.exists()
