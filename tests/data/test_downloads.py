"""Downloads, by the real clients, from a mock server on loopback."""

import errno
import hashlib
import json
import shutil
import socket
import time
from email.utils import formatdate
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import savemat

from szdl.data.cohorts import kaggle, kaggle_api, semmelweis, transfer
from szdl.data.cohorts.download import download
from szdl.data.cohorts.kaggle import Kaggle
from szdl.data.cohorts.kaggle_erp import KaggleErp
from szdl.data.cohorts.moscow import Moscow
from szdl.data.cohorts.semmelweis import Semmelweis
from szdl.data.cohorts.warsaw import Warsaw
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.errors import SzdlError
from tests.data.cached_cohorts import downgrade_cached_cohort
from tests.file_server import FileServer, drop, hang_up, reply, stall, write_averages, zip_of
from tests.writers import write_edf, write_kaggle

TRIALS = Preprocessing(segment_seconds=None)
ZIP = zip_of({"a.bin": np.random.default_rng(0).bytes(20_000)})
SUBJECTS = {kaggle.FIRST_PART: [1, 2], kaggle.SECOND_PART: [25, 26]}


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    """Any other host fails the test before its name is looked up."""
    resolve = socket.getaddrinfo

    def guarded(host, *arguments, **settings):
        assert host == "127.0.0.1", f"a client asked for {host}"
        return resolve(host, *arguments, **settings)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr(transfer, "time", SimpleNamespace(sleep=taken.append))
    return taken


@pytest.fixture(autouse=True)
def disk(monkeypatch):
    usage = SimpleNamespace(free=100 * 2**30)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    return usage


@pytest.fixture
def host(cold_cache):
    with FileServer() as server:
        server.files["/a.zip"] = ZIP
        yield server


def fetched(host, name="a.zip", verify=True):
    sha256 = hashlib.sha256(ZIP).hexdigest()
    url = f"{host.url}/{name}"
    return download(url, Path("got", name), sha256=sha256, size=len(ZIP), verify=verify, by_hand="PAGE")


def kept(folder):
    return sorted(path.name for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock")


def test_no_byte_comes_twice_however_often_the_connection_drops(host, pauses):
    host.mishaps["a.zip"] = [drop] * 10
    assert fetched(host).read_bytes() == ZIP
    assert (host.sent, kept("got")) == (len(ZIP), ["a.zip"])
    assert sum(pauses) < 2


def test_an_outage_is_waited_out_and_the_next_run_resumes(host, pauses):
    host.mishaps["a.zip"] = [drop] + [hang_up] * 8
    with pytest.raises(SzdlError, match=r"no connection.*same command again.*PAGE.*data\.root"):
        fetched(host)
    assert pauses[1:] == [1, 2, 4, 8, 15, 30, 30]
    assert fetched(host).read_bytes() == ZIP
    assert host.sent == len(ZIP)


def test_a_server_that_never_answers_is_given_up_in_seconds(host, pauses):
    host.mishaps["a.zip"] = [hang_up] * 8
    with pytest.raises(SzdlError, match="no connection"):
        fetched(host)
    assert sum(pauses) == 3


@pytest.mark.parametrize(
    "mishap",
    [
        reply(202),
        reply(202, b"queued"),
        reply(200),
        reply(200, b"\n<!DOCTYPE html><p>Checking your browser"),
        reply(200, b'{"error": "busy"}'),
        reply(200, ZIP[:5000]),
        reply(206, ZIP[5000:], Content_Range=f"bytes 5000-{len(ZIP) - 1}/{len(ZIP)}"),
        reply(500),
        reply(503, Retry_After="soon"),
        lambda handler: handler.answer(200, b"x", {"Content-Length": 2**40}),
    ],
)
def test_a_reply_that_is_not_the_file_is_never_kept(host, mishap):
    host.mishaps["a.zip"] = [mishap] * 8
    with pytest.raises(SzdlError, match="could not be downloaded"):
        fetched(host, verify=False)
    assert not kept("got")
    host.mishaps["a.zip"] = [mishap]
    assert fetched(host, verify=False).read_bytes() == ZIP


@pytest.mark.parametrize("name", ["a.edf", "a.mat"])
def test_an_unverified_file_must_be_complete(host, name):
    signal = np.random.default_rng(0).normal(0, 10, (2, 512))
    write_edf(Path("a.edf"), signal, ["Cz", "Pz"])
    savemat("a.mat", {"signal": signal})
    whole = host.files[f"/{name}"] = Path(name).read_bytes()
    host.mishaps[name] = [reply(200, whole[:-100])]
    assert fetched(host, name, verify=False).read_bytes() == whole


def test_an_empty_file_in_the_cache_is_replaced(host):
    Path("got").mkdir()
    Path("got/a.zip").touch()
    assert fetched(host, verify=False).read_bytes() == ZIP


def test_retry_after_is_respected_in_seconds_and_as_a_date(host, pauses):
    date = formatdate(time.time() + 300, usegmt=True)
    host.mishaps["a.zip"] = [reply(429, Retry_After=45), reply(403, Retry_After=date)]
    fetched(host)
    assert pauses == [45, pytest.approx(300, abs=30)]
    host.mishaps["b.zip"] = [reply(429, Retry_After=7200)]
    with pytest.raises(SzdlError, match="pause of 120 minutes"):
        fetched(host, "b.zip")


def test_a_partial_download_restarts_if_ranges_are_ignored_or_the_file_changed(host):
    host.mishaps["a.zip"] = [drop, lambda handler: handler.serve(ranges=False)]
    assert fetched(host).read_bytes() == ZIP

    def replaced(handler):
        host.files["/b.txt"] = b"new " * 500
        handler.serve()

    host.files["/b.txt"], host.mishaps["b.txt"] = b"old " * 500, [drop, replaced]
    assert fetched(host, "b.txt", verify=False).read_bytes() == b"new " * 500
    assert len(host.gets) == 4


@pytest.mark.parametrize("cohort", [Moscow, Warsaw, Semmelweis])
def test_space_and_channels_are_checked_before_a_request(host, disk, cohort):
    with pytest.raises(SzdlError, match="no channel Cx"):
        cohort(url=host.url).check(["Cx"])
    disk.free = 2**23
    for attempt in (cohort(url=host.url).sources, lambda: cohort(url=host.url).check(None)):
        with pytest.raises(SzdlError, match=r"needs \d+ MiB.*8 MiB are free.*SZDL_CACHE"):
            attempt()
    assert not host.gets


def test_semmelweis_is_downloaded_and_checked(host, real_data, monkeypatch):
    subjects = {}
    for number in (2, 101):
        [path] = (real_data / "semmelweis").rglob(f"sch_{number:03d}_*.mat")
        content = host.files[f"/{path.name}"] = path.read_bytes()
        subjects[number] = 30, "f", len(content), hashlib.sha256(content).hexdigest()
    monkeypatch.setattr(semmelweis, "_SUBJECTS", subjects)
    host.mishaps["sch_101_ec_30s.mat"] = [drop]
    assert prepare(Semmelweis(url=host.url)).labels.tolist() == [1] * 6 + [0] * 6


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    root = write_kaggle(tmp_path_factory.mktemp("published"), (1, 2, 25, 26))
    write_averages(root / "button-tone-sz/ERPdata.csv", (1, 25))
    return root


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("KAGGLE_CONFIG_DIR", str(tmp_path / ".kaggle"))
    (tmp_path / ".kaggle").mkdir()
    return tmp_path


@pytest.fixture
def service(host, published, home, monkeypatch):
    host.publish_kaggle(published, zipped=["25.csv"])
    monkeypatch.setattr("kagglesdk.kaggle_http_client.get_endpoint", lambda env: host.url)
    monkeypatch.setattr(kaggle, "PARTS", SUBJECTS)
    monkeypatch.setenv("KAGGLE_API_TOKEN", "made-up-token")
    return host


def asked(service):
    return [call["fileName"].rpartition("/")[2] for call in service.calls]


def test_kaggle_takes_one_call_for_each_file_of_pinned_versions(service, published, caplog):
    cohort, by_hand = prepare(Kaggle(), TRIALS), prepare(Kaggle(published), TRIALS)
    assert (cohort.origin, cohort.digest) == (by_hand.origin, by_hand.digest)
    assert asked(service) == ["demographic.csv", "columnLabels.csv", "1.csv", "2.csv", "25.csv", "26.csv"]
    assert {(call["datasetSlug"], call["datasetVersionNumber"], call["login"]) for call in service.calls} == {
        ("button-tone-sz", 6, "Bearer made-up-token"),
        ("buttontonesz2", 4, "Bearer made-up-token"),
    }
    assert "Downloading 6 of 6 files of the Kaggle cohort, about 39 GiB" in caplog.text


def test_kaggles_api_and_storage_may_stall_or_be_busy(service, pauses, monkeypatch):
    monkeypatch.setattr(transfer, "TIMEOUT", (5, 0.3))
    service.api_mishaps["1.csv"] = [reply(429, Retry_After=40), stall, reply(503)]
    service.mishaps["2.csv"] = [stall]
    assert len(Kaggle().sources()) == 4
    assert 40 in pauses


@pytest.mark.parametrize("name", ["25.csv", "26.csv"])
@pytest.mark.parametrize("fault", ["flipped", "short", "other"])
def test_a_damaged_kaggle_file_is_refused_and_the_others_stay(service, cold_cache, name, fault):
    def damaged(handler):
        content = service.files[handler.name]
        if fault == "flipped":
            return handler.answer(200, content, {"x-goog-hash": "md5=AAAA"})
        handler.answer(200, content[:-5000] if fault == "short" else b"Quota exceeded")

    service.mishaps[name] = [damaged] * 2
    with pytest.raises(SzdlError, match=rf"{name} could not be downloaded.*data\.root") as raised:
        Kaggle().sources()
    assert "made-up" not in str(raised.value)
    assert not [file for file in kept(cold_cache / "downloads") if name in file]
    assert len(Kaggle().sources()) == 4
    assert asked(service).count("1.csv") == 1


def test_a_disk_that_fills_while_unzipping_costs_no_second_download(service, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfileobj", full)
        with pytest.raises(OSError, match="No space"):
            Kaggle().sources()
    Kaggle().sources()
    assert service.sent == sum(len(file) for name, file in service.files.items() if "ERP" not in name) - len(
        ZIP
    )


@pytest.mark.parametrize(
    "refusal",
    [reply(401), reply(403), reply(200, b'{"code": 401, "message": "no"}', Content_Type="application/json")],
)
def test_a_refused_login_says_how_to_sign_in(service, monkeypatch, refusal):
    service.api_mishaps["demographic.csv"] = [refusal] * 2
    with pytest.raises(SzdlError, match=r"credentials in KAGGLE_API_TOKEN.*kaggle\.com/settings") as raised:
        Kaggle().sources()
    assert "made-up" not in str(raised.value)
    monkeypatch.delenv("KAGGLE_API_TOKEN")
    with pytest.raises(SzdlError, match=r"not signed in.*KAGGLE_API_TOKEN"):
        Kaggle().sources()
    assert len(service.calls) == 2


def test_the_login_is_named_without_its_secret(home, monkeypatch):
    assert kaggle_api.locate_credentials() is None
    key_file = home / ".kaggle/kaggle.json"
    key_file.write_text("{'username'")
    with pytest.raises(SzdlError, match=r"kaggle\.json does not hold.*To sign in"):
        kaggle_api.locate_credentials()
    key_file.write_text(json.dumps({"username": "someone", "key": "made-up"}))
    assert kaggle_api.locate_credentials() == str(key_file)
    monkeypatch.setenv("KAGGLE_USERNAME", "someone")
    monkeypatch.setenv("KAGGLE_KEY", "made-up")
    assert kaggle_api.locate_credentials() == "KAGGLE_USERNAME and KAGGLE_KEY"
    (home / ".kaggle/access_token").write_text("made-up\n")
    assert kaggle_api.locate_credentials() == "~/.kaggle/access_token"
    monkeypatch.setenv("KAGGLE_API_TOKEN", "made-up\r")
    with pytest.raises(SzdlError, match="line break"):
        kaggle_api.locate_credentials()


def test_a_notebooks_mounts_are_read_where_they_are(service, published, cold_cache, disk, monkeypatch):
    monkeypatch.setenv("KAGGLE_DATA_PROXY_URL", service.url)
    monkeypatch.setenv("KAGGLE_CACHE_MOUNT_FOLDER", str(published))
    for name in ("KERNEL_RUN_TYPE", "USER_SECRETS_TOKEN", "DATA_PROXY_TOKEN"):
        monkeypatch.setenv(f"KAGGLE_{name}", "made-up")
    disk.free, before = 2**30, kept(published)
    Kaggle().check(["Cz"])
    assert Kaggle().sources()[2].files[0] == published / "buttontonesz2/25.csv/25.csv"
    assert [call["datasetRef"]["VersionNumber"] for call in service.calls] == ["6", "4"]
    assert kept(published) == before
    assert not (cold_cache / "downloads").exists()


def test_kaggle_is_checked_before_a_request(service, disk, monkeypatch):
    monkeypatch.setattr(kaggle, "PARTS", kaggle_api.PARTS)
    with pytest.raises(SzdlError, match="no channel FCx"):
        prepare(Kaggle(), Preprocessing(channels=["FCx"]))
    disk.free = 30 * 2**30
    with pytest.raises(SzdlError, match=r"needs 39 GiB.*30 GiB are free.*data\.drop_downloads=true"):
        Kaggle().sources()
    Kaggle(drop_downloads=True).check(["T3"])
    assert not service.calls


def test_a_prepared_cohort_trains_without_its_downloads(service, cold_cache):
    first = prepare(Kaggle(), TRIALS)
    shutil.rmtree(cold_cache / "downloads")
    service.calls.clear()
    again = prepare(Kaggle(), TRIALS)
    assert (again.origin, again.digest, service.calls) == (first.origin, first.digest, [])
    service.api_mishaps["1.csv"] = [hang_up] * 3
    with pytest.raises(SzdlError, match=r"^1\.csv could not be downloaded"):
        prepare(Kaggle(conditions=[2]), TRIALS)
    assert prepare(Kaggle(conditions=[2]), TRIALS).origin == first.origin


def test_a_cohort_cached_by_the_release_is_used_without_its_downloads(service, cold_cache):
    first = prepare(Kaggle(drop_downloads=True), TRIALS)
    downgrade_cached_cohort(first, ["it has 2 pauses", "out of scale with the other channels: Cz"])
    shutil.rmtree(cold_cache / "downloads")
    service.calls.clear()
    again = prepare(Kaggle(drop_downloads=True), TRIALS)
    assert (again.origin, again.digest, service.calls) == (first.origin, first.digest, [])
    assert [(notice.code, notice.recordings) for notice in again.notices[-2:]] == [
        ("channel_out_of_scale", ("1.csv",)),
        ("recording_note", ("1.csv",)),
    ]


@pytest.mark.slow
def test_dropped_downloads_give_the_same_cohorts(service, published, cold_cache):
    def at_most_one_raw_file(handler):
        assert not {"1.csv", "2.csv", "25.csv"} & set(kept(cold_cache / "downloads"))
        handler.serve()

    service.mishaps["26.csv"] = [at_most_one_raw_file]
    for conditions, channels, calls in [([1], ["T7"], 6), ([1, 3], None, 6), ([1], ["Fp1", "Cz"], 10)]:
        settings = Preprocessing(channels=channels, segment_seconds=None)
        cohort = prepare(Kaggle(None, conditions, drop_downloads=True), settings)
        assert len(service.calls) == calls
        shutil.copytree(cohort.signals.filename.parent, "kept", dirs_exist_ok=True)
        shutil.rmtree(cold_cache / "cohorts")
        by_hand = prepare(Kaggle(published, conditions, drop_downloads=True), settings)
        np.testing.assert_array_equal(np.load("kept/signals.npy"), by_hand.signals)
        assert cohort.origin == by_hand.origin
    assert "26.csv" not in kept(cold_cache / "downloads")
    assert "26.csv" in kept(published)


def test_the_averages_take_two_files_and_train_without_them(service, cold_cache):
    origin = prepare(KaggleErp(), TRIALS).origin
    shutil.rmtree(cold_cache / "downloads")
    assert prepare(KaggleErp(), TRIALS).origin == origin
    assert asked(service) == ["demographic.csv", "ERPdata.csv"]


@pytest.mark.slow
def test_the_main_job_from_a_service_that_drops_connections(service, szdl):
    for name in ("demographic.csv", "1.csv", "2.csv", "25.csv", "26.csv"):
        service.mishaps[name], service.api_mishaps[name] = [drop, drop], [hang_up]
    szdl(
        "train model=spwvd_cnn data=kaggle 'data.channels=[Fz,Cz]' data.sfreq=128 model.frontend.size=40 "
        "model.frontend.transform.n_times=40 logger=none "
        "cv.folds=2 trainer.max_epochs=1 output_dir=run"
    )
    assert json.loads(Path("run/metrics.json").read_text())["n_subjects"] == 4
    assert "kaggle" in Path("run/report.html").read_text()
