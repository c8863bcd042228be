"""The permutation test, which refits the model on permuted labels to find the scores that chance gives."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.store.spreadsheet import read_csv, write_csv
from szdl.design.design import Design
from szdl.design.folds import derive_seed, encode_as_integers, index_groups, permute_labels
from szdl.design.strata import compute_auc
from szdl.design.target import BinaryTarget
from szdl.errors import SzdlError
from szdl.evaluation.runs.crossval import make_predictions_table, run_folds
from szdl.evaluation.runs.splits import Protocol, Split
from szdl.evaluation.scoring.metric_table import THRESHOLD
from szdl.evaluation.scoring.metrics import average_by_subject, compute_jackknife, compute_scores
from szdl.files import read_json, write_json
from szdl.models.base import Model
from szdl.progress import show_progress, track

_PERMUTATIONS_PER_BATCH = 1000
# The run's splits are only reused if they leave at least this many ways to assign the labels.
_MIN_ARRANGEMENTS = 10**6

# The primary metric, and the accuracy or, for regression, the mean absolute error.
NullScore = tuple[float, float]


def permute_cohort(
    cohort: Cohort, seed: int, index: int, within: Sequence[str] = ("role",), design: Design | None = None
) -> Cohort:
    """Permute a cohort's labels among its split groups.

    Labels are only exchanged between subjects of the same site who have similar covariates in
    ``design.adjust``.

    Args:
        cohort: The preprocessed segments and their table.
        seed: The run's seed.
        index: The number of the permutation.
        within: Further columns in which subjects must agree. Those that the cohort lacks are ignored.
        design: The design to respect, if it is not the cohort's.

    Returns:
        The cohort with the permuted labels.
    """
    design = design or cohort.design
    subjects = cohort.table.unique("subject").sort("subject")
    labels = permute_labels(
        subjects["label"].to_numpy(),
        design.get_split_groups(subjects["subject"]),
        _assign_blocks(subjects, within, design),
        _derive_permutation_seed(seed, index),
    )
    return cohort.with_labels(dict(zip(subjects["subject"], labels.tolist(), strict=True)))


def read_null_scores(folder: Path) -> list[NullScore]:
    """Read the scores of the permutations that are finished.

    Args:
        folder: The audit's folder.

    Returns:
        The scores in order. A missing or damaged list counts as empty, so that it is made again.
    """
    try:
        return [
            (float(primary), float(second)) for primary, second in read_json(folder / "permutations.json")
        ]
    except (SzdlError, TypeError, ValueError):
        return []


def can_refit_in_batches(model: Model, protocol: Protocol, design: Design) -> bool:
    """Tell whether the model can be refitted for many label permutations at once on the same split.

    Args:
        model: The model, which must implement ``predict_permuted``.
        protocol: The protocol, which must not drop training rows according to their labels.
        design: The design, which must be binary classification without sites or covariates.

    Returns:
        True if the model, the protocol and the design all meet these conditions.
    """
    is_simple_design = isinstance(design.target, BinaryTarget) and not design.qualifier
    return (
        model.can_predict_permuted
        and is_simple_design
        and not protocol.splitter.training_rows_depend_on_labels
    )


def refit_in_batch(
    model: Model, cohorts: dict[Path, Cohort], splits: Sequence[Split], seed: int
) -> list[pl.DataFrame]:
    """Cross-validate a model on cohorts that differ only in their labels, with one pass over each split.

    Args:
        model: A model for which ``can_refit_in_batches`` holds.
        cohorts: The cohorts, by the folder in which to keep their folds. Finished folds are reused.
        splits: The splits that all cohorts share.
        seed: The run's seed.

    Returns:
        The predictions for each cohort.
    """
    labellings = np.array([cohort.labels for cohort in cohorts.values()])
    any_cohort = next(iter(cohorts.values()))
    for split in track(splits, "Folds"):
        files = [folder / split.name / "predictions.csv" for folder in cohorts]
        if all(file.exists() for file in files):
            continue
        fold_seed = derive_seed(seed, split.repeat, split.fold)
        outputs = model.predict_permuted(any_cohort, split.train, split.test, labellings, fold_seed)
        for file, cohort, probabilities in zip(files, cohorts.values(), outputs, strict=True):
            write_csv(file, make_predictions_table(cohort, split, split.test, probabilities))
    return [
        pl.concat(
            [read_csv(folder / split.name / "predictions.csv") for split in splits], how="vertical_relaxed"
        )
        for folder in cohorts
    ]


@dataclass
class PermutationTest:
    """Computes the null distribution of a model's score.

    Args:
        model: The unfitted model.
        cohort: The data, with the true labels.
        protocol: One repeat of a protocol over subjects.
        splits: The protocol's splits for the true labels.
        seed: The run's seed.
        folder: The audit's folder, in which finished work is kept.
        within: As in ``permute_cohort``.
        fits_are_cheap: Whether fits are too quick to be worth a folder each. An interrupted permutation
            then starts again.
        design: The design by which to permute and score.
    """

    model: Model
    cohort: Cohort
    protocol: Protocol
    splits: Sequence[Split]
    seed: int
    folder: Path
    within: Sequence[str]
    fits_are_cheap: bool
    design: Design

    def compute_null_scores(self, count: int) -> list[NullScore]:
        """Score the first ``count`` permutations, reusing those that are finished.

        A permutation depends only on its number, so a longer test extends a shorter one.
        """
        scores = read_null_scores(self.folder)
        indices = range(len(scores), count)
        blocks = None
        if can_refit_in_batches(self.model, self.protocol, self.design):
            blocks = self._assign_blocks_within_folds()
        batches = (
            self._score_one_by_one(indices) if blocks is None else self._score_in_batches(indices, blocks)
        )
        with show_progress("Permutations", len(indices)) as advance:
            for batch in batches:
                scores += batch
                write_json(self.folder / "permutations.json", scores)
                advance(len(batch))
        return scores[:count]

    def _score_one_by_one(self, indices: range) -> Iterator[list[NullScore]]:
        """Cross-validate each permutation on new folds, which are drawn like those of the true labels."""
        target = self.design.target
        for index in indices:
            cohort = permute_cohort(self.cohort, self.seed, index, self.within, self.design)
            splits = self.protocol.splits(cohort, self.seed)
            folder = self.folder / f"shuffled{index}"
            if self.fits_are_cheap and not folder.exists():
                predictions = pl.concat([self._refit_in_memory(cohort, split) for split in splits])
            else:
                predictions = run_folds(self.model, cohort, splits, folder, self.seed, keep_models=False)
            primary = compute_jackknife(predictions, self.design).value
            second = compute_scores(average_by_subject(predictions))[
                "accuracy" if target.has_groups else "mae"
            ]
            yield [(target.chance if primary is None else primary, second)]

    def _refit_in_memory(self, cohort: Cohort, split: Split) -> pl.DataFrame:
        """Fit and test one split without writing any file."""
        model = self.model.clone()
        model.fit(cohort, split.train, seed=derive_seed(self.seed, split.repeat, split.fold))
        return make_predictions_table(cohort, split, split.test, model.predict(cohort, split.test))

    def _assign_blocks_within_folds(self) -> np.ndarray | None:
        """Return exchangeability blocks with which all permutations can reuse the original splits.

        If the folds are stratified, labels are exchanged only within a test fold, which keeps each fold's
        number of patients. The same folds could then have been drawn for the permuted labels, so the test
        stays exact. The result is one block number per subject, or None if this leaves too few distinct
        permutations.
        """
        subjects = self.cohort.table.unique("subject").sort("subject")
        blocks = _assign_blocks(subjects, self.within, self.design)
        if not self.protocol.splitter.stratifies_subjects:
            return blocks

        subject_index, labels = index_groups(self.cohort.subjects, self.cohort.labels)
        test_fold = np.zeros(len(labels), int)  # 0 is for the subjects who are never tested.
        for number, split in enumerate(self.splits, 1):
            test_fold[subject_index[split.test]] = number
        blocks = blocks * (len(self.splits) + 1) + test_fold
        n_arrangements = math.prod(
            math.comb(int((blocks == block).sum()), int(labels[blocks == block].sum()))
            for block in set(blocks)
        )
        return blocks if n_arrangements >= _MIN_ARRANGEMENTS else None

    def _score_in_batches(self, indices: range, blocks: np.ndarray) -> Iterator[list[NullScore]]:
        """Score many permutations at a time on the splits of the true labels."""
        subject_index, labels = index_groups(self.cohort.subjects, self.cohort.labels)
        split_groups = self.design.get_split_groups(np.unique(self.cohort.subjects))
        tested = np.unique(subject_index[np.concatenate([split.test for split in self.splits])])
        for start in range(0, len(indices), _PERMUTATIONS_PER_BATCH):
            permuted_labels = np.array(
                [
                    permute_labels(labels, split_groups, blocks, _derive_permutation_seed(self.seed, index))
                    for index in indices[start : start + _PERMUTATIONS_PER_BATCH]
                ]
            )
            probabilities = self._predict_subjects(permuted_labels, subject_index)[:, tested]
            tested_labels = permuted_labels[:, tested]
            aucs = map(compute_auc, probabilities, tested_labels)
            accuracies = ((probabilities >= THRESHOLD) == tested_labels).mean(1)
            yield list(zip(aucs, accuracies.tolist(), strict=True))

    def _predict_subjects(self, permuted_labels: np.ndarray, subject_index: np.ndarray) -> np.ndarray:
        """Return the test subjects' mean probabilities, ``(permutation, subject)`` like the labels."""
        segment_labels = permuted_labels.astype(np.int8)[:, subject_index]
        means = np.full(permuted_labels.shape, np.nan)
        for split in self.splits:
            seed = derive_seed(self.seed, split.repeat, split.fold)
            probabilities = self.model.predict_permuted(
                self.cohort, split.train, split.test, segment_labels, seed
            )
            test_subjects = subject_index[split.test]
            for subject in np.unique(test_subjects):
                means[:, subject] = probabilities[:, test_subjects == subject].mean(1)
        return means


def _derive_permutation_seed(seed: int, index: int) -> int:
    """Derive a permutation's seed. The zeros keep it apart from the seeds of repeats and folds."""
    return derive_seed(seed, index, 0, 0)


def _assign_blocks(subjects: pl.DataFrame, within: Sequence[str], design: Design) -> np.ndarray:
    """Return each subject's exchangeability block: the design's block, subdivided by the columns ``within``.

    ``subjects`` has one row per subject, sorted by ID.
    """
    columns = [subjects[name].fill_null("").to_list() for name in within if name in subjects.columns]
    keys = zip(*columns, design.permutation_blocks, strict=True)
    return encode_as_integers(np.array([repr(key) for key in keys]))
