"""Windows' rules for files and shells, imitated on Linux."""

import errno
import io
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from szdl import files
from szdl.errors import SzdlError
from szdl.shell import escape_unencodable_output, format_command, split_command
from tests.recipes import QUICK, SMALL_CNN
from tests.writers import write_cohort

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the imitation reads /proc")


def held():
    """The files that this process has open or mapped. Locks differ by system, and are filelock's affair."""
    paths = re.findall(r" (/.*)", Path("/proc/self/maps").read_text("utf-8"))
    for link in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            paths.append(str(link.readlink()))
    return [path for path in paths if not path.endswith("lock")]


@pytest.fixture
def windows(monkeypatch):
    """Only a writable handle syncs, nothing open is moved or deleted, and text defaults to a code page."""
    import fcntl

    def guard(name, check):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *given, **named: check(*given, **named) or real(*given, **named))

    def writable(descriptor):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")

    def free(*paths, dir_fd=None, **_):
        home = Path(f"/proc/self/fd/{dir_fd}") if dir_fd else Path()
        for path in ((home / os.fsdecode(path)).resolve() for path in paths):
            if any(f"{other}/".startswith(f"{path}/") for other in held()):
                raise PermissionError(errno.EACCES, "The file is used by another process", str(path))
            if re.search(r'[<>:"|?*]', path.name):
                raise OSError(errno.EINVAL, "Invalid argument", str(path))

    guard("fsync", writable)
    for name in ("replace", "rename", "unlink", "remove"):
        guard(name, free)
    monkeypatch.setattr(io, "text_encoding", lambda encoding, *_: encoding or "cp1252")
    monkeypatch.setattr(files, "_RETRY_SECONDS", 0.2)


@pytest.mark.slow
def test_a_cohort_with_any_names_goes_from_files_to_a_prediction(windows, cold_cache, szdl):
    write_cohort(Path("lab"), [f"{['hc', 'sz'][n % 2]}/Łódź-患者{n}.edf" for n in range(8)])
    data = "data=folder data.root=lab cv.folds=2 logger=none"
    assert "Łódź" in szdl("inspect lab").out + szdl(f"inspect {min(Path('lab').rglob('*.edf'))}").out
    szdl(f"train model=invariant {data} output_dir=run")
    szdl("explain run")
    assert "患者" in szdl(f"predict run {min(Path('lab').rglob('*.edf'))}").out
    assert "患者" in Path("run/predictions.csv").read_text("utf-8")
    assert not list(Path().rglob(".partial-*"))


@pytest.mark.slow
def test_a_network_is_trained_and_saved(windows, szdl):
    szdl(f"train {QUICK} {SMALL_CNN} output_dir=run")
    assert Path("run/report.html").exists()


@pytest.mark.parametrize("name", ["results", "results/table.csv"])
def test_what_another_program_has_open_is_named_and_left_whole(windows, name):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("old")
    is_folder = name != "results"
    with Path(name).open(), pytest.raises(SzdlError, match=r"results cannot be replaced.*Close"):  # noqa: SIM117
        with files.atomic_write(Path("results")) as scratch:
            scratch.mkdir() if is_folder else scratch.write_text("new")
    assert (Path(name).read_text(), list(Path().glob(".partial-*"))) == ("old", [])


def test_a_file_that_is_open_for_a_moment_is_waited_for(windows, monkeypatch):
    files.write_text(Path("table.csv"), "old")
    with Path("table.csv").open() as scanner:
        monkeypatch.setattr(files.time, "sleep", lambda _: scanner.close())
        files.write_text(Path("table.csv"), "new\n")
    assert Path("table.csv").read_bytes() == b"new\n"


def test_paths_keep_their_backslashes_and_are_quoted_for_cmd(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    words = ["sync", r"C:\new\runs", r"D:\My EEG"]
    assert format_command(words) == r'sync C:\new\runs "D:\My EEG"'
    assert split_command(format_command(words)) == words


def test_a_code_page_does_not_stop_the_output(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    escape_unencodable_output()
    print("Łé", end="")
    assert sys.stdout.buffer.getvalue() == b"\\u0141\xe9"
