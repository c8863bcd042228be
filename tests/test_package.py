import os
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import yaml

import szdl
from tests.recipes import QUICK, ROOT


@pytest.mark.slow
def test_the_wheel_trains_outside_the_checkout_with_a_users_own_config(tmp_path):
    def run(*command):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", ROOT)
    [wheel] = Path("dist").glob("*.whl")
    wanted = [*ROOT.glob("configs/**/*.yaml"), *ROOT.glob("szdl/**/*.py"), *ROOT.glob("szdl/**/*.html")]
    names = {name.removeprefix("szdl/") for name in zipfile.ZipFile(wheel).namelist()}
    assert {path.relative_to(ROOT).as_posix().removeprefix("szdl/") for path in wanted} <= names

    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", "site", wheel)
    assert run(sys.executable, "-c", "from szdl.jobs.compose import CONFIGS; print(CONFIGS)").startswith(
        str(tmp_path)
    )
    Path("mine/cv").mkdir(parents=True)
    Path("mine/cv/quarter.yaml").write_text("defaults: [holdout, _self_]\ntest_fraction: 0.34\n")
    output = run(
        "site/bin/szdl",
        *shlex.split(f"train --config-dir mine cv=quarter {QUICK} model=band_forest model.trees=2"),
    )
    assert "a hold-out of 34 % of subjects" in output


def test_the_citation_has_the_packages_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == szdl.__version__
