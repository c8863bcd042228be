import subprocess
import sys

import numpy as np
import pytest

from szdl.data.cohorts.demo import Demo
from szdl.data.store import prepare
from szdl.data.store.leases import cache_leases

JOB = """
import sys
from szdl.data.store.cache import cache_entry
for name in sys.argv[1:]:
    cache_entry(*name.split("/"))
print(flush=True)
input()
"""


@pytest.fixture
def filled(cold_cache):
    with cache_leases():
        cohort = prepare(Demo(subjects=4, seconds=5))
        for key in "ab":
            cohort.cached(key, lambda: np.zeros(1000))
    (cold_cache / "downloads/moscow").mkdir(parents=True)
    (cold_cache / "downloads/moscow/dataset.zip").write_bytes(bytes(2_500_000))
    return cold_cache


def kept(cache):
    return [len(list(cache.glob(pattern))) for pattern in ("cohorts/*", "features/*.npz", "downloads/*")]


def test_it_lists_sizes_and_clears_only_what_is_named(szdl, filled):
    rows = [line.split() for line in szdl("cache").out.splitlines()]
    assert ["downloads/moscow", "2.5", "MB", "a", "download"] in rows
    assert "no entry ../elsewhere" in szdl("cache clear features ../elsewhere", fails=True).err
    assert kept(filled) == [1, 2, 1]
    szdl("cache clear cohorts features")
    assert kept(filled) == [0, 0, 1]
    assert "Freed 2.5 MB" in szdl("cache clear downloads/moscow").out


def test_what_a_job_uses_is_kept_until_it_dies(szdl, filled):
    used = [next(filled.glob(pattern)).relative_to(filled) for pattern in ("cohorts/*", "features/*.npz")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", JOB, *used], **pipes) as job:
        job.stdout.readline()
        assert szdl("cache").out.count("(in use)") == 2
        assert "A running job uses" in szdl("cache clear cohorts features downloads", fails=True).err
        assert kept(filled) == [1, 1, 0]
        job.kill()
    szdl("cache clear cohorts features")
    assert kept(filled) == [0, 0, 0]


def test_preparing_a_cohort_and_its_features_claims_them(filled):
    from szdl.data.store.entries import list_cache_entries

    with cache_leases():
        prepare(Demo(subjects=4, seconds=5)).cached("a", None)
        assert [entry.name.partition("/")[0] for entry in list_cache_entries() if entry.in_use] == [
            "cohorts",
            "features",
        ]
    assert not any(entry.in_use for entry in list_cache_entries())
