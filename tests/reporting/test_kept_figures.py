import re

import matplotlib
import numpy as np
import pytest

from szdl.data.labels.groups import Groups
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.models.families.invariant import Invariant
from szdl.reporting.kept_figures import kept
from szdl.reporting.report import write_report
from szdl.reporting.signal_figures import spectra


@pytest.fixture
def overview():
    means = np.random.default_rng(0).normal(size=(2, 9))
    return {"spectrum_freqs": np.arange(9.0), "spectrum_means": means, "spectrum_errors": np.ones((2, 9))}


def test_a_figure_is_drawn_again_only_for_other_values_names_or_style(overview, cold_cache):
    drawn = []

    def draw(*arguments):
        drawn.append(spectra(*arguments))
        return drawn[-1]

    assert kept(draw, overview, Groups()) == kept(draw, dict(overview), Groups()) == drawn[0]
    assert len(drawn) == 1
    shown = [
        kept(draw, overview | {"spectrum_errors": np.zeros((2, 9))}, Groups()),
        kept(draw, overview, Groups.of(["young", "old"])),
    ]
    with matplotlib.rc_context({"axes.grid": True}):
        shown.append(kept(draw, overview, Groups()))
    assert shown == drawn[1:]
    assert len(set(drawn)) == 4


def test_a_cache_that_cannot_be_written_to_costs_no_figure(overview, cold_cache):
    cold_cache.write_text("a file where the folder should be")
    assert kept(spectra, overview) == spectra(overview)


def test_runs_share_their_cohorts_figures_but_signals_in_memory_leave_none(cohort, cold_cache, szdl):
    def pictures(data, folder, seed):
        cross_validate(Invariant(), data, folder, Protocol(folds=2), seed=seed)
        return re.findall(r'src="(data:.*?)"', write_report(Run(folder)).read_text("utf-8"))

    unkept = pictures(cohort.with_signals(cohort.signals, np.arange(len(cohort))), "memory", 0)
    assert not (cold_cache / "figures").exists()
    assert pictures(cohort, "first", 0) == unkept
    entries = sorted(cold_cache.glob("figures/*.npz"))
    other = pictures(cohort, "second", 1)
    assert sorted(cold_cache.glob("figures/*.npz")) == entries
    assert (other[-len(entries) :], len(other)) == (unkept[-len(entries) :], len(unkept))
    assert other != unkept
    szdl("cache clear figures")
    assert not list(cold_cache.glob("figures/*"))
