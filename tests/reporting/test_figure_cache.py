import re

import matplotlib
import numpy as np
import pytest

from szdl.data.labels.groups import Groups
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.models.families.invariant import Invariant
from szdl.reporting.figure_cache import draw_cached
from szdl.reporting.report import write_report
from szdl.reporting.signal_figures import plot_spectra


@pytest.fixture
def overview():
    means = np.random.default_rng(0).normal(size=(2, 9))
    return {"spectrum_freqs": np.arange(9.0), "spectrum_means": means, "spectrum_errors": np.ones((2, 9))}


@pytest.mark.slow
def test_a_figure_is_drawn_again_only_for_other_values_names_or_style(overview, cold_cache):
    drawn = []

    def draw(*arguments):
        drawn.append(plot_spectra(*arguments))
        return drawn[-1]

    assert draw_cached(draw, overview, Groups()) == draw_cached(draw, dict(overview), Groups()) == drawn[0]
    assert len(drawn) == 1
    shown = [
        draw_cached(draw, overview | {"spectrum_errors": np.zeros((2, 9))}, Groups()),
        draw_cached(draw, overview, Groups.from_names(["young", "old"])),
    ]
    with matplotlib.rc_context({"axes.grid": True}):
        shown.append(draw_cached(draw, overview, Groups()))
    assert shown == drawn[1:]
    assert len(set(drawn)) == 4


def test_a_cache_that_cannot_be_written_to_costs_no_figure(overview, cold_cache):
    cold_cache.write_text("a file where the folder should be")
    assert draw_cached(plot_spectra, overview) == plot_spectra(overview)


@pytest.mark.slow
def test_runs_share_their_cohorts_figures_but_signals_in_memory_leave_none(
    cohort, cold_cache, szdl, monkeypatch
):
    for name in ("confusion_matrix", "calibration", "fold_accuracies"):
        # Two plots are enough to represent the figures that are not cached.
        monkeypatch.setattr(f"szdl.reporting.figures.plot_{name}", lambda *arguments: "")

    def pictures(data, folder, seed):
        cross_validate(Invariant(), data, folder, Protocol(folds=2), seed=seed)
        return re.findall(r'src="(data:.*?)"', write_report(Run(folder)).read_text("utf-8"))

    uncached = pictures(cohort.with_signals(cohort.signals, np.arange(len(cohort))), "memory", 0)
    assert not (cold_cache / "figures").exists()
    assert pictures(cohort, "first", 0) == uncached
    entries = sorted(cold_cache.glob("figures/*.npz"))
    other = pictures(cohort, "second", 1)
    assert sorted(cold_cache.glob("figures/*.npz")) == entries
    assert (other[-len(entries) :], len(other)) == (uncached[-len(entries) :], len(uncached))
    assert other != uncached
    szdl("cache clear figures")
    assert not list(cold_cache.glob("figures/*"))
