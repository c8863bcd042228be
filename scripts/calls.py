"""Measure the error rates of predict's decisions, on subjects used neither for training nor calibration.

    python -m scripts.calls RUN... [--coverage 0.9]

Each fold of a run is set aside in turn, the run's protocol is repeated on the other subjects, and its models
decide on the subjects that were set aside. That costs one run for each fold.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.survey.distribution_shift import compare_with_training, summarize_training_recordings
from szdl.design.folds import average_by_group, make_stratified_folds
from szdl.evaluation.inference.conformal import HeldOutPredictions
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Split


def decide_held_out(run: Run, cohort: Cohort, outer: Split, coverage: float) -> list[tuple[int, int | None]]:
    """Return the label and the decision of each test subject of ``outer``."""
    rows, parts, new = outer.train, [], []
    folds = make_stratified_folds(cohort.subjects[rows], cohort.labels[rows], run.protocol.folds, outer.fold)
    for number, (train, test) in enumerate(folds):
        model = run.model
        model.fit(cohort, rows[train], seed=number)
        means, first, _ = average_by_group(model.predict(cohort, rows[test]), cohort.subjects[rows[test]])
        first_rows = rows[test][first]
        parts.append(
            (np.full(len(first_rows), number), cohort.subjects[first_rows], cohort.labels[first_rows], means)
        )
        means, first, _ = average_by_group(model.predict(cohort, outer.test), cohort.subjects[outer.test])
        new.append(means)
    held_out = HeldOutPredictions(*map(np.concatenate, zip(*parts, strict=True)))
    labels = cohort.labels[outer.test][first]
    return [
        (label, held_out.decide_binary(outputs, coverage)[0])
        for label, outputs in zip(labels, np.transpose(new), strict=True)
    ]


def compute_flagged_share(cohort: Cohort) -> float:
    """Return the share of recordings that are flagged as unlike all the others."""
    stored = summarize_training_recordings(cohort)
    traits, names = stored["traits"], stored["trait_names"].tolist()
    return float(
        np.mean(
            [
                bool(compare_with_training(measures, np.delete(traits, n, 0), names))
                for n, measures in enumerate(traits)
            ]
        )
    )


def print_report(run: Run, coverage: float) -> None:
    cohort = run.cohort()
    splits = replace(run.protocol, repeats=1).splits(cohort, run.record["seed"])
    decisions = [pair for split in splits for pair in decide_held_out(run, cohort, split, coverage)]
    print(f"{run.folder}: {compute_flagged_share(cohort):.0%} of recordings are flagged as unlike the others")
    for label, name in enumerate(run.groups.names):
        group_decisions = [call for truth, call in decisions if truth == label]
        print(
            f"  {name}: {group_decisions.count(label)} correct, {group_decisions.count(None)} undecided, "
            f"{group_decisions.count(1 - label)} wrong"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--coverage", type=float, default=0.9)
    options = parser.parse_args()
    for folder in options.runs:
        print_report(Run(folder), options.coverage)
