"""Measure how well model=erp finds a simulated response in real background EEG.

    python -m scripts.evoked_benchmark DATA [--seeds N] [--microvolts X]

DATA holds the folders moscow and adhd. Each line is one scenario on one background, with the subject-wise
AUC of 10 folds as a mean and a range over the seeds. The baseline takes the average reference, means over
40 ms, the 10 best of them by ANOVA, and a shrunk LDA.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from scipy.io import loadmat
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import SelectKBest
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

from szdl.data.cohort import Cohort
from szdl.data.readers.channels import load_electrode_positions
from szdl.design.folds import make_stratified_folds
from szdl.models.families.evoked import EvokedModel

SUBJECTS, TRIALS, SFREQ, START = 36, 78, 128, -0.2
CHANNELS = {
    "moscow": "F7 F3 F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2",
    "adhd": "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz",
}


@dataclass
class Scenario:
    """A Gaussian bump in time (s) and over the scalp (m), of these peaks (microvolts) in the two groups."""

    peaks: tuple[float, float] = (-5, -2)
    latency: float = 0.1
    width: float = 0.02
    centre: str = "Cz"
    reach: float = 0.07


SCENARIOS = {
    "N100 around Cz": Scenario(),
    "N100 at Cz alone": Scenario(reach=0.001),
    "N100 on all channels": Scenario(reach=10),
    "N170 around P8": Scenario(latency=0.17, centre="P8", reach=0.05),
    "P300 around Pz": Scenario(peaks=(5, 2), latency=0.35, width=0.06, centre="Pz"),
    "opposite signs": Scenario(peaks=(-1.5, 1.5)),
    "no difference": Scenario(peaks=(-3.5, -3.5)),
}


def load_backgrounds(folder: Path, microvolts: float) -> list[np.ndarray]:
    """Recordings ``(channel, time)``, all scaled by one factor, so that subjects differ as they did."""
    signals = [
        np.array(path.read_text().split(), float).reshape(16, -1) for path in sorted(folder.rglob("*.eea"))
    ]
    signals += [loadmat(path)[path.stem].T.astype(float) for path in sorted(folder.rglob("*.mat"))]
    if len(signals) < SUBJECTS:
        raise SystemExit(f"{folder} has {len(signals)} recordings, and {SUBJECTS} are needed.")
    factor = microvolts / np.median([signal.std(1) for signal in signals])
    return [signal * factor for signal in signals]


def simulate_cohort(recordings: list[np.ndarray], montage: str, scenario: Scenario, seed: int) -> Cohort:
    """Subjects are drawn and grouped at random. Their peaks vary by 0.5 microvolts and by 8 ms."""
    random, times = np.random.default_rng(seed), START + np.arange(SFREQ) / SFREQ
    channels = montage.split()
    positions = np.array([load_electrode_positions()[name] for name in [scenario.centre, *channels]])
    pattern = np.exp(-0.5 * (np.linalg.norm(positions[1:] - positions[0], axis=1) / scenario.reach) ** 2)
    trials = []
    for subject, index in enumerate(random.permutation(len(recordings))[:SUBJECTS]):
        signal = recordings[index]
        starts = np.linspace(0, signal.shape[1] - SFREQ, TRIALS).astype(int)
        peak, latency = random.normal([scenario.peaks[subject % 2], scenario.latency], [0.5, 0.008])
        wave = peak * np.exp(-0.5 * ((times - latency) / scenario.width) ** 2)
        trials += [signal[:, start : start + SFREQ] + np.outer(pattern, wave) for start in starts]
    subject_index = np.arange(SUBJECTS).repeat(TRIALS)
    names = [f"s{subject:02}" for subject in subject_index]
    table = pl.DataFrame({"subject": names, "label": subject_index % 2, "recording": names})
    table = table.with_columns(onset=0.0, condition=pl.lit("tone"))
    return Cohort(np.array(trials, np.float32), table, SFREQ, channels, event_start=START)


def compute_aucs(cohort: Cohort, seed: int) -> tuple[float, float]:
    """The AUC of model=erp and of the peer, on the same folds."""
    means = cohort.signals.reshape(SUBJECTS, TRIALS, -1, SFREQ).mean(1)
    means = means - means[..., : round(-START * SFREQ)].mean(-1, keepdims=True)
    bins = (means - means.mean(1, keepdims=True))[..., :125].reshape(SUBJECTS, -1, 5).mean(-1)
    labels, scores = cohort.labels[::TRIALS], np.empty((2, SUBJECTS))
    for train, test in make_stratified_folds(cohort.subjects, cohort.labels, 10, seed):
        model = EvokedModel()
        model.fit(cohort, train, seed=seed)
        seen, unseen = train[::TRIALS] // TRIALS, test[::TRIALS] // TRIALS
        peer = make_pipeline(SelectKBest(k=10), LinearDiscriminantAnalysis("lsqr", "auto"))
        scores[0, unseen] = model.predict(cohort, test)[::TRIALS]
        scores[1, unseen] = peer.fit(bins[seen], labels[seen]).decision_function(bins[unseen])
    return roc_auc_score(labels, scores[0]), roc_auc_score(labels, scores[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    # The backgrounds' units are not known.
    parser.add_argument("--microvolts", type=float, default=10, help="the median channel's deviation")
    arguments = parser.parse_args()
    print("| Background | Response | erp | Peer |\n|---|---|---|---|")
    for name, montage in CHANNELS.items():
        recordings = load_backgrounds(arguments.data / name, arguments.microvolts)
        for title, scenario in SCENARIOS.items():
            runs = [
                compute_aucs(simulate_cohort(recordings, montage, scenario, n), n)
                for n in range(arguments.seeds)
            ]
            cells = [
                f"{aucs.mean():.2f} ({aucs.min():.2f} to {aucs.max():.2f})" for aucs in np.transpose(runs)
            ]
            print(f"| {name} | {title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
