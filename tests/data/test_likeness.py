"""Finding subjects whose recordings seem to be from one person."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from szdl.data.cohort import Cohort
from szdl.data.cohorts.demo import Demo
from szdl.data.cohorts.moscow import Moscow
from szdl.data.cohorts.pooled import PooledCohort
from szdl.data.cohorts.semmelweis import Semmelweis
from szdl.data.likeness import find_lookalikes, find_unreported_lookalikes, make_lookalike_notice
from szdl.data.store import prepare
from szdl.notices import Notice


def visits(people, channels=8, seed=0):
    """Each person mixes sources with spectra of their own; each visit draws new noise."""
    signals = []
    for visit, person in enumerate(people):
        own, noise = np.random.default_rng([seed, person]), np.random.default_rng([seed, 999, visit])
        shape = np.exp(own.standard_normal((channels, 17))).repeat(16, 1)[:, :257]
        sources = np.fft.irfft(np.fft.rfft(noise.standard_normal((5, channels, 512))) * shape)
        signals.append(own.standard_normal((channels, channels)) @ sources)
    names = np.repeat([f"s{n:02d}" for n in range(len(people))], 5)
    table = pl.DataFrame({"subject": names})
    return Cohort(np.concatenate(signals).astype(np.float32), table, 128, list("abcdefgh"[:channels]))


def cut_in_two(cohort):
    late = pl.int_range(pl.len()).over("subject") >= pl.len().over("subject") // 2
    table = cohort.table.with_columns(subject=pl.col("subject") + late.cast(pl.String))
    return replace(cohort, table=table)


def test_two_and_three_visits_under_other_names_are_found():
    pairs = find_lookalikes(visits([*range(12), 0, 5, 5]))
    assert pairs == [("s00", "s12"), ("s05", "s13"), ("s05", "s14"), ("s13", "s14")]
    notice = make_lookalike_notice(pairs)
    assert (notice.code, notice.subjects) == ("lookalike_subjects", ("s00", "s12", "s05", "s13", "s14"))
    assert "s00 and s12" in notice and "design.together=[lookalikes]" in notice


def test_pairs_that_a_caveat_reports_as_copies_are_not_reported_again():
    cohort = visits([*range(12), 0, 5])
    cohort.caveats = [
        Notice("duplicate_signal", "warning", "These are copies.", subjects=["s00", "s12"]),
        Notice("other", "warning", "The ages of s05 and s13 are missing.", subjects=["s05", "s13"]),
        "A user's caveat.",
    ]
    assert find_unreported_lookalikes(cohort) == [("s05", "s13")]


@pytest.mark.parametrize("channels", [1, 2, 4, 8])
def test_strangers_are_not_paired(channels):
    for seed, count in enumerate([1, 2, 4, 8, 12, 30]):
        assert find_lookalikes(visits(range(count), channels, seed)) == []


def test_simulated_groups_and_silence_are_not_lookalikes(cohort):
    assert (
        find_lookalikes(cohort) == find_lookalikes(prepare(Demo(fingerprint=0, effect=3, seconds=10))) == []
    )
    assert find_lookalikes(cohort.with_signals(0 * cohort.signals, np.arange(len(cohort)))) == []


def test_a_person_is_found_across_montages_and_amplifiers():
    own = visits([*range(8), *range(4, 12)])
    own.signals[40:, 6:] = 0
    own.signals[40:] += 0.8 * np.roll(own.signals[40:], 1, -1)
    table = own.table.with_columns(subject=pl.Series(["a/"] * 40 + ["b/"] * 40) + pl.col("subject"))
    montages = {"a": list(range(8)), "b": list(range(6))}
    pooled = PooledCohort(own.signals, table, 128, own.channels, montages=montages)
    assert find_lookalikes(pooled) == [(f"a/s{n:02d}", f"b/s{n + 4:02d}") for n in range(4, 8)]


@pytest.mark.slow
def test_real_subjects_are_paired_only_with_their_own_second_half(real_data):
    moscow = prepare(Moscow(real_data / "moscow"))
    assert find_lookalikes(moscow) == []
    pairs = find_lookalikes(cut_in_two(moscow))
    assert len(pairs) > 70
    assert all(first.removesuffix("false") == second.removesuffix("true") for first, second in pairs)
    semmelweis = prepare(Semmelweis(real_data / "semmelweis", verify=False))
    assert (find_lookalikes(semmelweis), find_unreported_lookalikes(semmelweis)) == (
        [("sch_002", "sch_021")],
        [],
    )
