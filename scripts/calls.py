"""The coverage of predict's calls, on subjects that neither the models nor the calibration have seen.

    python -m scripts.calls RUN... [--coverage 0.9]

Each fold of a run is set aside in turn, the run's protocol is repeated on the other subjects, and its models
call those that were set aside. That costs the run once for each of its folds.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.survey.familiar import compared, training_traits
from szdl.design.folds import group_means, stratified_folds
from szdl.evaluation.inference.calls import HeldOut
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Split


def calls(run: Run, cohort: Cohort, outer: Split, coverage: float) -> list[tuple[int, int | None]]:
    """The label and the call of each subject that ``outer`` tests."""
    rows, parts, new = outer.train, [], []
    folds = stratified_folds(cohort.subjects[rows], cohort.labels[rows], run.protocol.folds, outer.fold)
    for number, (train, test) in enumerate(folds):
        model = run.model
        model.fit(cohort, rows[train], seed=number)
        means, first, _ = group_means(model.predict(cohort, rows[test]), cohort.subjects[rows[test]])
        own = rows[test][first]
        parts.append((np.full(len(own), number), cohort.subjects[own], cohort.labels[own], means))
        means, first, _ = group_means(model.predict(cohort, outer.test), cohort.subjects[outer.test])
        new.append(means)
    held_out = HeldOut(*map(np.concatenate, zip(*parts, strict=True)))
    labels = cohort.labels[outer.test][first]
    return [
        (label, held_out.call(own, coverage)[0]) for label, own in zip(labels, np.transpose(new), strict=True)
    ]


def share_unlike(cohort: Cohort) -> float:
    """Of the recordings, each against all others."""
    stored = training_traits(cohort)
    traits, names = stored["traits"], stored["trait_names"].tolist()
    return float(
        np.mean([bool(compared(own, np.delete(traits, n, 0), names)) for n, own in enumerate(traits)])
    )


def report(run: Run, coverage: float) -> None:
    cohort = run.cohort()
    splits = replace(run.protocol, repeats=1).splits(cohort, run.record["seed"])
    made = [pair for split in splits for pair in calls(run, cohort, split, coverage)]
    print(f"{run.folder}: {share_unlike(cohort):.0%} of recordings are taken for unlike the others")
    for label, name in enumerate(run.groups.names):
        own = [call for truth, call in made if truth == label]
        print(
            f"  {name}: {own.count(label)} right, {own.count(None)} undecided, {own.count(1 - label)} wrong"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--coverage", type=float, default=0.9)
    options = parser.parse_args()
    for folder in options.runs:
        report(Run(folder), options.coverage)
