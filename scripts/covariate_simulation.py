"""Measures the scores of the covariates alone, and together with the EEG, in simulated studies.

    python -m scripts.covariate_simulation

The EEG model is a logistic regression on five features, of which one differs between the groups.
"""

import argparse

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.design.folds import make_stratified_folds
from szdl.design.strata import compute_auc
from szdl.design.study import Study
from szdl.evaluation.runs.covariates import fit_predict_linear, predict_from_covariates

SCENARIOS = {
    "matched": "Groups matched on age and sex",
    "unmatched": "Age and sex drawn independently of the group",
    "informative": "Patients older by one standard deviation",
}


def simulate_study(scenario: str, n_subjects: int, seed: int, n_folds: int = 5) -> list[float]:
    """Return the cross-validated AUC of the covariates alone, of the EEG alone, and of both."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n_subjects) % 2
    ages, sexes = rng.normal(40, 10, n_subjects), rng.choice(["F", "M"], n_subjects)
    if scenario == "matched":
        ages[1::2], sexes[1::2] = ages[::2] + rng.normal(0, 1, n_subjects // 2), sexes[::2]
    elif scenario == "informative":
        ages += 10 * labels
    subjects = np.array([f"s{index:04d}" for index in range(n_subjects)])
    table = pl.DataFrame(
        {"subject": subjects, "label": labels, "recording": subjects, "age": ages, "sex": sexes}
    )
    cohort = Cohort(np.zeros((n_subjects, 1, 1)), table, 1, ["Cz"], study=Study(adjust=["age", "sex"]))
    features = rng.normal(size=(n_subjects, 5))
    features[:, 0] += labels

    def predict_from_eeg(train: np.ndarray, test: np.ndarray) -> np.ndarray:
        return fit_predict_linear(cohort, features[train], labels[train], features[test])

    alone, eeg, both = outputs = np.zeros((3, n_subjects))
    for train, test in make_stratified_folds(subjects, labels, n_folds, seed):
        out_of_fold = np.zeros(len(train))
        for inner_train, inner_test in cohort.inner_folds(train, 3, seed):
            out_of_fold[inner_test] = predict_from_eeg(train[inner_train], train[inner_test])
        eeg[test] = predict_from_eeg(train, test)
        alone[test] = predict_from_covariates(cohort, train, test)
        both[test] = predict_from_covariates(cohort, train, test, (out_of_fold, eeg[test]))
    return [compute_auc(scores, labels) for scores in outputs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--subjects", type=int, default=60, help="an even number")
    options = parser.parse_args()
    print("| Study | Covariates alone | EEG alone | Both |\n|---|---|---|---|")
    for scenario, title in SCENARIOS.items():
        aucs = np.mean(
            [simulate_study(scenario, options.subjects, seed) for seed in range(options.studies)], 0
        )
        print(f"| {title} | {' | '.join(f'{auc:.3f}' for auc in aucs)} |", flush=True)


if __name__ == "__main__":
    main()
