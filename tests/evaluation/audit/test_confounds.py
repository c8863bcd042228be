import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import scipy.stats

from scripts.confounds import FLAWS, Trial, controls_of
from szdl.data.recording import Source
from szdl.data.survey.examination import examine_recording
from szdl.data.survey.overlap import compute_signature, find_overlaps
from szdl.design.strata import compute_auc
from szdl.evaluation.audit import statistics, wording
from szdl.evaluation.audit.candidates import ConfoundCandidate
from szdl.evaluation.audit.search import search_confounds
from tests.writers import simulated, write_edf

MONTAGE = ["Fp1", "Fz", "F3", "F4", "C3", "Cz", "C4", "Pz", "O1", "O2"]
WORDS = "reference gain mains low-pass drift muscle rank length rate date device format education".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def trial():
    return Trial([simulated(index, effect=0, seconds=12, montage=MONTAGE) for index in range(24)])


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_planted_flaw_is_named_and_no_other_cause_is(trial, flaw):
    trial.random = np.random.default_rng(0)
    found = trial.draw(flaw)
    texts = " ".join(
        wording.describe_result(result, found).text for result in found.results if result.is_flagged
    )
    cause = FLAWS[flaw].cause or ""
    assert cause.lower() in texts.lower()
    assert [word for word in WORDS if word in texts.lower()] == cause.split()[:1]


@pytest.mark.slow
def test_false_alarms_are_rare_and_flaws_are_named_among_real_controls(real_data):
    real = Trial(controls_of("moscow", real_data))
    assert sum(bool(real.named(None)) for _ in range(20)) <= 2
    assert sum("gain" in real.named("gain of 2") for _ in range(10)) >= 9


def test_the_correction_holds_its_level_over_many_candidates_and_is_exact_for_one():
    random, labels, strata = np.random.default_rng(0), np.arange(30) % 2, np.zeros(30, int)
    least = [
        statistics.compute_corrected_p(
            [ConfoundCandidate("", "", row) for row in values], labels, strata
        ).min()
        for values in random.standard_normal((40, 10, 30))
    ]
    assert scipy.stats.kstest(least, "uniform").pvalue > 0.01
    values = random.standard_normal(30) + 0.6 * labels
    exact = scipy.stats.mannwhitneyu(values[1::2], values[::2], method="exact")
    suspect = ConfoundCandidate("", "", values)
    assert statistics.compute_corrected_p([suspect], labels, strata)[0] == pytest.approx(
        exact.pvalue, abs=0.02
    )
    assert statistics.compute_candidate_auc(suspect, labels, strata) == pytest.approx(exact.statistic / 15**2)


def test_a_difference_between_sites_is_none_within_them():
    sites = np.arange(60) // 30
    labels = (np.arange(60) % 5 < 1 + 3 * sites).astype(int)
    suspect = ConfoundCandidate("", "", 5.0 * sites + np.random.default_rng(0).standard_normal(60))
    assert statistics.compute_corrected_p([suspect], labels, 0 * sites)[0] < 0.05
    assert statistics.compute_corrected_p([suspect], labels, sites)[0] > 0.05


def test_dependence_and_matching_tell_a_model_that_uses_a_confound_from_one_that_does_not():
    random, labels, strata = np.random.default_rng(0), np.arange(200) % 2, np.zeros(200, int)
    alarms = []
    for _ in range(20):
        suspect = ConfoundCandidate("", "", 1.5 * labels + random.standard_normal(200))
        innocent, guilty = (base + random.standard_normal(200) for base in (2 * labels, 2 * suspect.values))
        alarms.append(statistics.compute_dependence_p(suspect, innocent, labels, strata) <= 0.05)
        assert statistics.compute_dependence_p(suspect, guilty, labels, strata) < 0.01
    assert sum(alarms) <= 3
    pairs = statistics.match_subjects(suspect, np.ones(200, bool), labels, strata)
    assert labels[pairs].mean() == 0.5
    assert compute_auc(guilty[pairs], labels[pairs]) == pytest.approx(0.5, abs=0.12)
    assert compute_auc(innocent[pairs], labels[pairs]) > 0.8
    assert (
        statistics.compute_dependence_p(ConfoundCandidate("", "", labels * 1.0), guilty, labels, strata)
        is None
    )


def test_copies_are_found_when_rescaled_resampled_rereferenced_reordered_or_cut():
    people = [simulated(index, seconds=30, effect=5) for index in range(12)]
    signal = [own.signal for own in people]
    copies = [
        replace(people[0], signal=-0.01 * signal[0][:, 333:]),
        replace(people[1], signal=scipy.signal.resample_poly(signal[1], 125, 64, axis=1)[:, 77:], sfreq=250),
        replace(people[2], signal=(signal[2] - signal[2].mean(0))[::-1], channels=people[2].channels[::-1]),
        replace(people[3], signal=np.hstack([signal[3][:, -8 * 128 :], simulated(20, seconds=22).signal])),
    ]
    found = find_overlaps([compute_signature(own) for own in people + copies])
    assert [(pair.first, pair.second) for pair in found] == [(index, 12 + index) for index in range(4)]
    assert [pair.seconds for pair in found] == pytest.approx([27, 30, 30, 8], abs=1.5)


def test_every_kind_of_column_is_tested_or_said_to_be_untestable():
    examined = examine_recording(Source("", 0, ""), simulated())
    cohort = []
    for index in range(36):
        ill = index % 2
        table = {
            "ward": "1" if ill else "02"[index // 2 % 2],
            "Schuljahre": "unknown" if index == 0 else f"{10 + 4 * ill + index % 5},5",
            "hand": "LR"[index // 2 % 2],
            "wild": ["inf", "1e400", "3", "4", "nan", "5"][index // 2 % 6],
            "study": "A",
            "dxCode": str(ill),
            "name": f"person {index}",
            **({"PANSS": str(index)} if ill else {}),
            **({"remark": "tired"} if index < 4 else {}),
        }
        cohort.append(replace(examined, source=Source(str(index), ill, str(index), covariates=table)))
    found = search_confounds(cohort)
    worries = {
        one.candidate.cause: wording.describe_result(one, found).text
        for one in found.results
        if one.is_flagged
    }
    assert set(worries) == {"ward", "Schuljahre"}
    assert "the diagnosis under another name" in worries["ward"]
    assert {column.candidate.cause: column.flaw for column in found.untested} == {
        "study": "constant",
        "dxCode": "diagnosis",
        "name": "identifier",
        "PANSS": "one group",
        "remark": "empty",
    }


@pytest.mark.parametrize(
    "change",
    [
        lambda own: replace(own, signal=own.signal[:1], channels=own.channels[:1]),
        lambda own: replace(own, signal=own.signal[:, :40]),
        lambda own: replace(own, signal=own.signal[:, ::2], sfreq=64),
        lambda own: replace(own, signal=own.signal.reshape(8, 8, -1).transpose(1, 0, 2)),
        lambda own: replace(own, signal=np.where(np.arange(8)[:, None] == 2, np.nan, own.signal)),
        lambda own: replace(own, signal=0 * own.signal),
    ],
)
@pytest.mark.filterwarnings("error")
def test_odd_recordings_break_nothing(change):
    recordings = [change(simulated(index, effect=0)) for index in range(8)]
    found = search_confounds(
        [examine_recording(Source(str(n), n % 2, str(n)), own) for n, own in enumerate(recordings)]
    )
    assert not any(result.is_flagged for result in found.results)
    assert not find_overlaps([one.signature for one in found.subjects.examined])


@pytest.mark.slow
def test_inspect_names_confounds_and_copies_without_torch():
    for index in range(16):
        own = simulated(index, effect=0)
        signal = own.signal - index % 2 * own.signal.mean(0)
        write_edf(Path(f"lab/{['hc', 'sz'][index % 2]}/p{index}.edf"), signal, own.channels)
    write_edf(Path("lab/sz/again.edf"), 3 * signal[:, 128:], own.channels)
    code = "import sys, szdl.cli.main as m; m.main(['inspect', 'lab']); assert 'torch' not in sys.modules"
    text = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "The reference alone tells the groups apart" in text
    assert "again.edf and sz/p15.edf overlap" in text
