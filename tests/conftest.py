import os

# Each worker, and each process that it starts, gets one core. This must come before NumPy and torch load.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import functools
import gc
import http.server
import logging
import shlex
import shutil
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
from hydra._internal.hydra import Hydra
from hypothesis import settings
from matplotlib.figure import Figure

from szdl._memory import reduce_garbage_collection
from szdl.cli.main import main
from szdl.data.cohorts.demo import Demo
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.reporting import figures
from tests.recipes import QUICK

reduce_garbage_collection()
settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries are loaded by now, and every later collection of garbage would search them again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def isolated_user(tmp_path_factory):
    """No test sees the user's cache or W&B account."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("WANDB_", "KAGGLE_", "SZDL_DEBUG"))]:
            patch.delenv(name)
        for name in [
            "SZDL_CACHE",
            "TORCH_HOME",
            "NETRC",
            "WANDB_DATA_DIR",
            "WANDB_CACHE_DIR",
            "WANDB_CONFIG_DIR",
        ]:
            patch.setenv(name, str(home / name.lower()))
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        yield


@pytest.fixture(scope="session", autouse=True)
def faster_jobs():
    """Skip two costs that take half the time of a small job, and yield the real ``render_png``.

    A report's figures are still built, but only the tests in ``reporting/`` rasterise them. Hydra no longer
    composes each configuration a second time only to read ``hydra.mode``.
    """
    render_png, get_mode = figures.render_png, Hydra.get_mode
    blank_png = render_png(Figure(figsize=(0.1, 0.1)))

    def get_mode_if_set(hydra, config_name, overrides):
        is_set = any("hydra.mode" in override for override in overrides)
        return get_mode(hydra, config_name, overrides) if is_set else None

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(figures, "render_png", lambda figure: blank_png)
        patch.setattr(Hydra, "get_mode", get_mode_if_set)
        yield render_png


@pytest.fixture(autouse=True)
def own_folder_and_logging(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logger = logging.getLogger("szdl")
    logger.handlers, logger.propagate = [], True


@pytest.fixture
def cold_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SZDL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def released_runs(request):
    """Copy the released runs that the test module names as ``STORED`` to the working folder."""
    shutil.copytree(request.module.STORED, ".", dirs_exist_ok=True)


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("SZDL_TEST_DATA"):
        pytest.skip("SZDL_TEST_DATA does not name the folder of real recordings")
    return Path(os.environ["SZDL_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def cohort():
    return prepare(Demo(subjects=12, seconds=8, effect=2), Preprocessing(segment_seconds=2))


@pytest.fixture
def szdl(capsys):
    """Run a command line in this process; unless ``fails``, it must succeed."""

    def run(line, *, fails=False):
        capsys.readouterr()
        code = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert bool(code) == fails, out + err
        return SimpleNamespace(out=out, err=err, text=out + err)

    return run


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The folder of a small run with those overrides, trained once. Do not change it."""

    @functools.cache
    def train(overrides):
        folder = tmp_path_factory.mktemp("run")
        assert main(shlex.split(f"train {QUICK} {overrides} output_dir={folder}")) == 0
        return folder

    return train


@pytest.fixture
def server(tmp_path):
    """Serves ``folder`` on loopback and records the requests."""
    folder, requests = tmp_path / "served", []
    folder.mkdir()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            requests.append(self.path)

    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=folder)
    ) as httpd:
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        yield SimpleNamespace(
            folder=folder, url=f"http://127.0.0.1:{httpd.server_port}", requests=requests, handler=Handler
        )
        httpd.shutdown()
