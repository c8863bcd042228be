"""Measures how often szdl biomarkers names a biomarker that does not exist, and finds one that does.

    python -m scripts.biomarker_simulation --data data

Each study draws healthy controls from three real cohorts, and gives them diagnoses at random. Confounds and
effects are planted in their signals. Every version of a subject is measured once, and serves all studies.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

from scripts.planted_effects import EFFECTS, load_controls
from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.design.study import Study
from szdl.evaluation.biomarkers.analysis import tabulate_effects
from szdl.evaluation.biomarkers.contrasts import make_contrasts
from szdl.evaluation.biomarkers.measures import Measurements, measure_subjects
from szdl.evaluation.biomarkers.statistics import ALPHA


class Pool:
    """The subjects from whom studies are drawn.

    Args:
        controls: A cohort as ``load_controls`` returns it. An ID starts with the site and a hyphen.
    """

    def __init__(self, controls: Cohort) -> None:
        self.controls = controls
        subjects, self.subject_index = np.unique(controls.subjects, return_inverse=True)
        self.sites = np.array([subject.partition("-")[0] for subject in subjects])
        self.ages = np.random.default_rng(0).uniform(18, 70, len(subjects))
        self.unchanged = measure_subjects(controls)

    @cached_property
    def aged(self) -> np.ndarray:
        """The measures if rhythms slow down and spectra flatten with age, ever more quickly."""
        signals = np.array(self.controls.signals)
        for index, age in enumerate(self.ages):
            rows, strength = self.subject_index == index, 3 * ((age - 18) / 52) ** 1.5
            signals[rows] = EFFECTS["slope"][1](EFFECTS["slowing"][1](signals[rows], strength), -strength)
        return measure_subjects(replace(self.controls, signals=signals)).values

    @cached_property
    def halves(self) -> list[np.ndarray]:
        """The measures of each subject's even and odd segments. They are as similar as identical twins'."""
        position = self.controls.table.select(pl.int_range(pl.len()).over("subject")).to_numpy()[:, 0]
        halves = [self.controls.select_rows(np.flatnonzero(position % 2 == half)) for half in (0, 1)]
        return [measure_subjects(half).values for half in halves]

    def plant(self, effect: str, strength: float) -> np.ndarray:
        """Return the measures of all subjects with one of the ``EFFECTS``."""
        signals = EFFECTS[effect][1](self.controls.signals, strength)
        return measure_subjects(replace(self.controls, signals=signals)).values

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw at most ``count`` subjects from the largest site."""
        names, sizes = np.unique(self.sites, return_counts=True)
        return rng.permutation(np.flatnonzero(self.sites == names[sizes.argmax()]))[:count]


@dataclass
class SimulatedStudy:
    """The measures ``(subject, measure)``, the columns of the table of subjects, and the design."""

    values: np.ndarray
    columns: dict[str, np.ndarray]
    study: Study

    def test(self, names: pl.DataFrame, n_permutations: int, seed: int) -> pl.DataFrame:
        """Return the content of biomarkers.csv, given the names of the measures."""
        subjects = [f"s{index:04d}" for index in range(len(self.values))]
        table = pl.DataFrame({"subject": subjects, "recording": subjects, **self.columns})
        groups = Groups.from_names(self.study.groups or ["controls", "patients"])
        signals = np.zeros((len(subjects), 1, 1), np.float32)
        cohort = Cohort(signals, table, 1, ["Cz"], groups=groups, study=self.study)
        return tabulate_effects(
            Measurements(names, self.values), make_contrasts(cohort), n_permutations, seed
        )


Scenario = Callable[[Pool, np.random.Generator], SimulatedStudy]


def draw_plain(pool: Pool, rng: np.random.Generator, count: int = 40) -> SimulatedStudy:
    rows = pool.draw(rng, count)
    return SimulatedStudy(pool.unchanged.values[rows], {"label": np.arange(len(rows)) % 2}, Study())


def draw_older_patients(pool: Pool, rng: np.random.Generator) -> SimulatedStudy:
    rows = pool.draw(rng, 60)
    labels = rng.random(len(rows)) < expit((pool.ages[rows] - 44) / 9)
    columns = {"label": labels.astype(int), "age": pool.ages[rows]}
    return SimulatedStudy(pool.aged[rows], columns, Study(adjust=["age"]))


def draw_unequal_sites(pool: Pool, rng: np.random.Generator) -> SimulatedStudy:
    rows = rng.permutation(len(pool.sites))[:80]
    site_index = np.unique(pool.sites, return_inverse=True)[1]
    labels = rng.random(len(rows)) < np.linspace(0.2, 0.8, site_index.max() + 1)[site_index[rows]]
    columns = {"label": labels.astype(int), "site": pool.sites[rows]}
    return SimulatedStudy(pool.unchanged.values[rows], columns, Study())


def draw_twins(pool: Pool, rng: np.random.Generator) -> SimulatedStudy:
    rows = pool.draw(rng, 30)
    families = np.tile(np.arange(len(rows)), 2)
    columns = {"label": families % 2, "family_id": families}
    return SimulatedStudy(np.vstack([half[rows] for half in pool.halves]), columns, Study())


def draw_shorter_patients(pool: Pool, rng: np.random.Generator) -> SimulatedStudy:
    rows = pool.draw(rng, 60)
    is_patient = np.arange(len(rows)) % 3 == 0
    # In such a cohort, measure_subjects takes the controls' connectivity from every other segment too.
    is_connectivity = pool.unchanged.names["feature"].is_in(["coherence", "phase_lag_index"]).to_numpy()
    values = np.where(
        is_patient[:, None] | is_connectivity, pool.halves[0][rows], pool.unchanged.values[rows]
    )
    return SimulatedStudy(values, {"label": is_patient.astype(int)}, Study())


def draw_three_groups(pool: Pool, rng: np.random.Generator) -> SimulatedStudy:
    rows = pool.draw(rng, 60)
    columns = {"label": np.arange(len(rows)) % 3}
    return SimulatedStudy(pool.unchanged.values[rows], columns, Study(groups=["a", "b", "c"]))


def draw_score_rising_with_age(pool: Pool, rng: np.random.Generator) -> SimulatedStudy:
    rows = pool.draw(rng, 60)
    columns = {"label": pool.ages[rows] + rng.exponential(12, len(rows)), "age": pool.ages[rows]}
    return SimulatedStudy(pool.aged[rows], columns, Study(target="score", adjust=["age"]))


NULL_SCENARIOS: dict[str, Scenario] = {
    "Two equal groups": draw_plain,
    "Older patients, with `design.adjust=[age]`": draw_older_patients,
    "Sites with 20 to 80 % patients": draw_unequal_sites,
    "Twins who share their diagnosis": draw_twins,
    "Half as many patients, with recordings half as long": draw_shorter_patients,
    "Three groups": draw_three_groups,
    "A score that rises with age, with `design.adjust=[age]`": draw_score_rising_with_age,
}
# Each planted effect's description, key in ``EFFECTS``, strength, and the channel that should come first.
PLANTED = [
    ("Beta amplitude times 1.4 at F3", "focal", 1, "F3"),
    ("Beta amplitude times 1.8 at F3", "focal", 1.75, "F3"),
    ("Half of F3's beta activity added to P4, 10 ms later", "connectivity", 2, "F3-P4"),
]


def simulate_null(
    pool: Pool, scenario: Scenario, n_studies: int, n_permutations: int, *, ignore_design: bool = False
) -> tuple[float, float]:
    """Return the share of studies that name a biomarker, and the share of intervals that contain zero."""
    outcomes: list[list[Any]] = []
    for seed in range(n_studies):
        simulated = scenario(pool, np.random.default_rng(seed))
        if ignore_design:
            simulated.study = replace(simulated.study, adjust=[], site=None, families=False)
        table = simulated.test(pool.unchanged.names, n_permutations, seed)
        outcomes.append([table["p_corrected"][0] <= ALPHA, (table["low"] * table["high"] <= 0).mean()])
    false_positives, coverage = np.mean(outcomes, 0)
    return false_positives, coverage


def simulate_effect(
    pool: Pool, planted: np.ndarray, channel: str, n_subjects: int, n_studies: int, n_permutations: int
) -> tuple[float, float]:
    """Return the shares of studies in which beta at ``channel`` comes first, and is also significant."""
    outcomes = []
    for seed in range(n_studies):
        rows = pool.draw(np.random.default_rng(seed), n_subjects)
        labels = np.arange(len(rows)) % 2
        values = np.where(labels[:, None], planted[rows], pool.unchanged.values[rows])
        table = SimulatedStudy(values, {"label": labels}, Study()).test(
            pool.unchanged.names, n_permutations, seed
        )
        best = table.row(0, named=True)
        is_first = (best["channel"], best["band"]) == (channel, "beta") and best["effect"] > 0
        outcomes.append([is_first, is_first and best["p_corrected"] <= ALPHA])
    first, significant = np.mean(outcomes, 0)
    return first, significant


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="holds moscow/, semmelweis/ and adhd/")
    parser.add_argument(
        "--studies", type=int, default=500, help="without an effect; a tenth as many with one"
    )
    parser.add_argument("--permutations", type=int, default=199)
    options = parser.parse_args()
    pool, n_fewer = Pool(load_controls(options.data)), max(1, options.studies // 10)

    print("| Study without an effect | Names a biomarker | Ignoring the design | Intervals that contain 0 |")
    print("|---|---|---|---|")
    for title, scenario in NULL_SCENARIOS.items():
        rate, coverage = simulate_null(pool, scenario, options.studies, options.permutations)
        naive = ""
        if len(scenario(pool, np.random.default_rng(0)).columns) > 1:
            naive_rate, _ = simulate_null(pool, scenario, n_fewer, options.permutations, ignore_design=True)
            naive = f"{100 * naive_rate:.0f} %"
        print(f"| {title} | {100 * rate:.1f} % | {naive} | {100 * coverage:.1f} % |", flush=True)

    print("\n| Planted effect | Subjects | Comes first | And is significant |\n|---|---|---|---|")
    for title, effect, strength, channel in PLANTED:
        planted = pool.plant(effect, strength)
        for n_subjects in (30, 60):
            first, significant = simulate_effect(
                pool, planted, channel, n_subjects, n_fewer, options.permutations
            )
            print(f"| {title} | {n_subjects} | {100 * first:.0f} % | {100 * significant:.0f} % |", flush=True)


if __name__ == "__main__":
    main()
