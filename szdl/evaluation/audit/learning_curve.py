"""The learning curve: the primary metric when a run's folds are refitted on fewer training subjects."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from szdl.data.cohort import Cohort
from szdl.design.folds import derive_seed
from szdl.errors import SzdlError, format_list
from szdl.evaluation.runs.crossval import run_folds
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Split
from szdl.evaluation.scoring.headline import Estimate, Headline
from szdl.evaluation.scoring.metrics import compute_jackknife
from szdl.files import file_lock, remove_partial_files
from szdl.models.families.continued import list_pretraining_subjects

# The default sizes, as shares of the run's training subjects.
_DEFAULT_SHARES = (1 / 8, 1 / 4, 1 / 2, 3 / 4)
# Validation folds need two split groups of each class.
_MIN_PER_CLASS = 2
# A gain in AUC or R2 below this does not justify recruiting more subjects.
_SMALL_GAIN = 0.03


@dataclass
class CurvePoint:
    """One point of a learning curve.

    Args:
        subjects: The mean number of training subjects per fold.
        headline: The primary metric.
    """

    subjects: float
    headline: Headline


@dataclass
class CurveScores:
    """The scores of a learning curve.

    Args:
        points: The points, by increasing size. The last is the run itself.
        since: The point from which ``gain`` is measured. It has about half of the run's training subjects.
        gain: The last point's primary metric minus that of ``since``, on the same test subjects.
    """

    points: list[CurvePoint]
    since: CurvePoint
    gain: Estimate

    @property
    def verdict(self) -> str:
        """Two sentences that say whether more subjects would raise the score."""
        last, gain = self.points[-1], self.gain
        if gain.low > 0:
            meaning = "It is still rising, so more subjects would probably help."
        elif last.headline.value is not None and last.headline.value > 1 - _SMALL_GAIN:
            meaning = "It can hardly rise further, but more subjects would narrow its confidence interval."
        elif gain.high < _SMALL_GAIN:
            meaning = "It has levelled off: more subjects would make it more precise, but hardly raise it."
        else:
            meaning = "These subjects are too few to tell whether more would raise it."
        return (
            f"From {self.since.subjects:.0f} to {last.subjects:.0f} training subjects, the "
            f"{last.headline.metric} changes by {gain.value:+.3f} ({gain.low:+.3f} to {gain.high:+.3f}). "
            f"{meaning}"
        )


def compute_learning_curve(
    run: Run, cohort: Cohort, sizes: Iterable[int] | None = None, draws: int = 3
) -> CurveScores:
    """Refit the folds of a run's first repeat on fewer subjects, and test them on the same test subjects.

    Finished fits are kept in the run's ``learning_curve`` folder, so calling it again resumes.

    Args:
        run: A complete run that does not leak.
        cohort: The run's cohort, as ``run.cohort()`` returns it.
        sizes: The numbers of training subjects. The default is 1/8, 1/4, 1/2 and 3/4 of the run's.
        draws: The number of random subsets for each size and fold.

    Returns:
        The curve's scores.
    """
    _require_suitable(run, draws)
    model, seed = run.model, run.record["seed"]
    if pretrained_on := list_pretraining_subjects(model):
        raise SzdlError(
            f"This run was initialised from an earlier run (start_from) that was trained on "
            f"{format_list(pretrained_on)} too, so they cannot "
            "be excluded from training. Use a run whose earlier run was trained on other subjects."
        )
    splits = [split for split in run.splits if split.repeat == 0]
    run_sizes = _count_training_subjects(cohort, splits)
    min_size = _MIN_PER_CLASS * len(cohort.target.class_names)

    folder = run.folder / "learning_curve"
    mean_sizes = []
    predictions = []
    with file_lock(folder / ".lock"):
        remove_partial_files(folder)
        for size in _choose_sizes(sizes, min_size, min(run_sizes)):
            reduced = _reduce_splits(cohort, splits, size, draws, seed)
            mean_sizes.append(float(np.mean(_count_training_subjects(cohort, reduced))))
            predictions.append(run_folds(model, cohort, reduced, folder / str(size), seed, keep_models=False))
    mean_sizes.append(float(np.mean(run_sizes)))
    predictions.append(run.predictions)

    jackknives = [compute_jackknife(table, cohort.design) for table in predictions]
    points = [
        CurvePoint(size, jackknife.to_headline())
        for size, jackknife in zip(mean_sizes, jackknives, strict=True)
    ]
    halfway = int(np.argmin([abs(size - mean_sizes[-1] / 2) for size in mean_sizes[:-1]]))
    return CurveScores(points, points[halfway], jackknives[-1].subtract(jackknives[halfway]))


def draw_training_subset(cohort: Cohort, rows: np.ndarray, size: int, seed: int) -> np.ndarray:
    """Draw some of the training subjects, with classes and sites in their original proportions.

    Args:
        cohort: The preprocessed segments and their table.
        rows: The indices of the training segments.
        size: The number of subjects. A few more are taken where that keeps a split group together.
        seed: The random seed. With the same seed, a smaller subset is contained in a larger one.

    Returns:
        The indices of the drawn subjects' segments.
    """
    subjects, first_rows, subject_index = np.unique(
        cohort.subjects[rows], return_index=True, return_inverse=True
    )
    _, first_members, split_group_index = np.unique(
        cohort.split_groups[rows][first_rows], return_index=True, return_inverse=True
    )
    # A split group counts with the class and the site of its first member.
    classes = cohort.target.assign_classes(cohort.labels[rows][first_rows])[first_members]
    sites = cohort.design.get_sites(subjects)[first_members]

    # The split groups of each class and site get evenly spaced priorities from 0 to 1, in random order.
    # Taking the lowest priorities then keeps the proportions. Negative priorities are always taken.
    rng = np.random.default_rng(seed)
    priorities = np.empty(len(first_members))
    for label in np.unique(classes):
        for site in np.unique(sites):
            members = np.flatnonzero((classes == label) & (sites == site))
            priorities[members] = (rng.permutation(len(members)) + rng.random()) / max(len(members), 1)
        in_class = np.flatnonzero(classes == label)
        priorities[in_class[np.argsort(priorities[in_class])[:_MIN_PER_CLASS]]] -= 1

    order = np.argsort(priorities)
    cumulative_subjects = np.cumsum(np.bincount(split_group_index)[order])
    n_taken = max(np.searchsorted(cumulative_subjects, size) + 1, (priorities < 0).sum())
    return rows[np.isin(split_group_index[subject_index], order[:n_taken])]


def _count_training_subjects(cohort: Cohort, splits: Sequence[Split]) -> list[int]:
    return [len(set(cohort.subjects[split.train])) for split in splits]


def _reduce_splits(cohort: Cohort, splits: Sequence[Split], size: int, draws: int, seed: int) -> list[Split]:
    """Draw subsets of each split's training subjects. Each draw counts as a repeat."""
    reduced = []
    for draw in range(draws):
        for split in splits:
            train = draw_training_subset(cohort, split.train, size, derive_seed(seed, draw, split.fold, 1))
            reduced.append(replace(split, repeat=draw, train=train))
    return reduced


def _require_suitable(run: Run, draws: object) -> None:
    """Refuse a wrong number of draws, and a run that is incomplete, leaks or has no score."""
    if not isinstance(draws, Integral) or int(draws) < 1:
        raise SzdlError(f"draws={draws} must be a whole number, 1 or more.")
    if not run.metrics["complete"]:
        raise SzdlError(f"{run.folder} has only some of its folds. Join them with szdl collect first.")
    if run.record["leaks"]:
        raise SzdlError(
            f"{run.folder} leaks, so its curve would say nothing about new subjects. {run.record['leaks'][0]}"
        )
    if run.headline.value is None:
        raise SzdlError(
            f"{run.folder} has no score, because no two of its test subjects can be compared. "
            "Test subjects of both classes from the same site."
        )


def _choose_sizes(requested: Iterable[int] | None, min_size: int, max_size: int) -> list[int]:
    """Return the sorted training-set sizes to refit, without ``max_size``, which the run itself has."""
    if requested is None:
        sizes = {max(min_size, round(share * max_size)) for share in _DEFAULT_SHARES}
    else:
        sizes = set()
        for size in requested if isinstance(requested, Iterable) else [requested]:
            if not (isinstance(size, Integral) and min_size <= int(size) <= max_size):
                raise SzdlError(
                    f"The size {size} is not a whole number from {min_size} to {max_size}, which is the "
                    "number of training subjects in the run's smallest fold. Choose sizes in that range."
                )
            sizes.add(int(size))
    smaller_sizes = sorted(size for size in sizes if size < max_size)
    if not smaller_sizes:
        raise SzdlError(
            f"A learning curve needs a size from {min_size} to below {max_size}, which is the number of "
            "training subjects in the run's smallest fold. Choose smaller sizes, or use a larger cohort."
        )
    return smaller_sizes
