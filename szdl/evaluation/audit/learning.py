"""The headline against the number of training subjects: the run's own folds, refitted on fewer."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.design.folds import derived_seed
from szdl.errors import SzdlError, format_list
from szdl.evaluation.runs.crossval import run_folds
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Split
from szdl.evaluation.scoring.headline import Estimate, Headline
from szdl.evaluation.scoring.metrics import jackknife
from szdl.files import file_lock, remove_partial_files
from szdl.models.families.continued import shared_subjects

_SHARES = (1 / 8, 1 / 4, 1 / 2, 3 / 4)
# Inner folds need two units of each class.
_LEAST_OF_A_CLASS = 2
# A gain below this, in AUC or R2, is not worth recruiting for.
_SMALL_GAIN = 0.03


@dataclass
class Point:
    """``subjects`` is the mean number that a fold was trained on."""

    subjects: float
    headline: Headline


@dataclass
class Learning:
    """The last of ``points`` is the run itself. ``gain`` is its lead over ``since``, on the same subjects."""

    points: list[Point]
    since: Point
    gain: Estimate

    @property
    def verdict(self) -> str:
        last, gain = self.points[-1], self.gain
        if gain.low > 0:
            meaning = "It is still rising, so more subjects would probably help."
        elif last.headline.value is not None and last.headline.value > 1 - _SMALL_GAIN:
            meaning = "It can hardly rise further; more subjects would narrow its interval."
        elif gain.high < _SMALL_GAIN:
            meaning = "It has levelled off; more subjects would narrow its interval, but hardly raise it."
        else:
            meaning = "These subjects are too few to tell whether more would raise it."
        return (
            f"From {self.since.subjects:.0f} to {last.subjects:.0f} training subjects, the "
            f"{last.headline.metric} changes by {gain.value:+.3f} ({gain.low:+.3f} to {gain.high:+.3f}). "
            f"{meaning}"
        )


def learning(run: Run, cohort: Cohort, sizes: Iterable[int] | None = None, draws: int = 3) -> Learning:
    """Every size is tested on the run's own test subjects. Calling it again resumes."""
    _require_suitable(run, draws)
    model, seed, home = run.model, run.record["seed"], run.folder / "learning_curve"
    if shared := shared_subjects(model):
        raise SzdlError(
            f"This run started from one that was trained on {format_list(shared)} too, so they cannot be left "
            "out. Draw the curve of a run that starts from other subjects."
        )
    splits = [split for split in run.splits if split.repeat == 0]
    counts = [len(set(cohort.subjects[split.train])) for split in splits]
    least = _LEAST_OF_A_CLASS * len(cohort.target.class_names)
    tables: list[tuple[float, pl.DataFrame]] = []
    with file_lock(home / ".lock"):
        remove_partial_files(home)
        for size in _sizes(sizes, least, min(counts)):
            fewer = [
                Split(
                    draw,
                    own.fold,
                    subset(cohort, own.train, size, derived_seed(seed, draw, own.fold, 1)),
                    own.test,
                )
                for draw in range(draws)
                for own in splits
            ]
            trained = float(np.mean([len(set(cohort.subjects[own.train])) for own in fewer]))
            tables.append(
                (trained, run_folds(model, cohort, fewer, home / str(size), seed, keep_models=False))
            )
    tables.append((float(np.mean(counts)), run.predictions))
    scores = [jackknife(table, cohort.design) for _, table in tables]
    points = [Point(size, score.headline()) for (size, _), score in zip(tables, scores, strict=True)]
    half = int(np.argmin([abs(point.subjects - points[-1].subjects / 2) for point in points[:-1]]))
    return Learning(points, points[half], scores[-1].less(scores[half]))


def subset(cohort: Cohort, rows: np.ndarray, size: int, seed: int) -> np.ndarray:
    """The rows of ``size`` subjects, or a few more to keep units whole, with classes and sites in proportion.

    For one seed, a smaller subset lies within a larger one.
    """
    subjects, first, owner = np.unique(cohort.subjects[rows], return_index=True, return_inverse=True)
    _, leader, unit = np.unique(cohort.units[rows][first], return_index=True, return_inverse=True)
    classes = cohort.target.classes(cohort.labels[rows][first])[leader]
    sites = cohort.design.column("site", subjects)[leader] if cohort.design.sites else np.zeros(len(leader))
    random, turn = np.random.default_rng(seed), np.empty(len(leader))
    for label in np.unique(classes):
        for site in np.unique(sites):
            cell = np.flatnonzero((classes == label) & (sites == site))
            turn[cell] = (random.permutation(len(cell)) + random.random()) / max(len(cell), 1)
        own = np.flatnonzero(classes == label)
        turn[own[np.argsort(turn[own])[:_LEAST_OF_A_CLASS]]] -= 1
    order = np.argsort(turn)
    taken = max(np.searchsorted(np.cumsum(np.bincount(unit)[order]), size) + 1, (turn < 0).sum())
    return rows[np.isin(unit[owner], order[:taken])]


def _require_suitable(run: Run, draws: object) -> None:
    if not isinstance(draws, Integral) or int(draws) < 1:
        raise SzdlError(f"draws={draws} must be a whole number, 1 or more.")
    if not run.metrics["complete"]:
        raise SzdlError(f"{run.folder} has only some of its folds. Join them with szdl collect first.")
    if run.record["leaks"]:
        raise SzdlError(
            f"{run.folder} leaks, so its curve would say nothing of new subjects. {run.record['leaks'][0]}"
        )
    if run.headline.value is None:
        raise SzdlError(f"{run.folder} has no score, since no two of its test subjects can be compared.")


def _sizes(given: Iterable[int] | None, least: int, most: int) -> list[int]:
    """Those below the run's own."""
    if given is None:
        sizes = {max(least, round(share * most)) for share in _SHARES}
    else:
        listed = list(given) if isinstance(given, Iterable) else [given]
        if wrong := [
            size for size in listed if not (isinstance(size, Integral) and least <= int(size) <= most)
        ]:
            raise SzdlError(
                f"The size {wrong[0]} is not a whole number from {least} to {most}, the training subjects "
                "of the run's smallest fold."
            )
        sizes = set(map(int, listed))
    if not (smaller := sorted(size for size in sizes if size < most)):
        raise SzdlError(
            f"A learning curve needs a size from {least} to below {most}, the run's own training subjects."
        )
    return smaller
