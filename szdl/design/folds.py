"""Dividing subjects into folds. Outer protocols and inner searches both start here."""

from typing import TYPE_CHECKING

import numpy as np

from szdl.design.columns import cells, site_column
from szdl.errors import SzdlError, format_list

if TYPE_CHECKING:
    from szdl.data.cohort import Cohort

RowSplit = tuple[np.ndarray, np.ndarray]


def derived_seed(*parts: int) -> int:
    """An independent seed for each combination, such as (seed, repeat, fold)."""
    return int(np.random.SeedSequence([len(parts), *parts]).generate_state(1)[0] >> 1)


def units_of(groups: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's index among the sorted groups, and each group's label."""
    _, first, unit = np.unique(groups, return_index=True, return_inverse=True)
    return unit, labels[first]


def sites_of(cohort: "Cohort") -> np.ndarray:
    """Each segment's site. A cohort without that column is one site."""
    column = site_column(cohort.table, cohort.study.site)
    if column is None:
        return np.full(len(cohort), cohort.name)
    sites = cells(cohort.table, column)
    if unknown := cohort.table.filter(sites.is_null())["subject"].unique().sort().to_list():
        raise SzdlError(
            f"The column {column} is blank for {format_list(unknown)}. "
            "Fill it in, or leave them out with data.exclude."
        )
    return sites.to_numpy().astype(str)


def _stratified(labels: np.ndarray, n_folds: int, seed: int) -> np.ndarray:
    """The folds of scikit-learn's shuffled StratifiedKFold, whose import takes half as long as torch's."""
    random, folds, dealt = np.random.RandomState(seed), np.empty(len(labels), int), 0
    for label in dict.fromkeys(labels.tolist()):
        own = np.flatnonzero(labels == label)
        folds[own] = random.permutation(np.sort((dealt + np.arange(len(own))) % n_folds))
        dealt += len(own)
    return folds


def stratified_folds(
    groups: np.ndarray, labels: np.ndarray, n_folds: int, seed: int, units: np.ndarray | None = None
) -> list[RowSplit]:
    """Folds of whole groups, and of whole ``units``. They depend on names and labels, not on the rows."""
    group, group_labels = units_of(groups, labels)
    unit = np.arange(len(group_labels))
    if units is not None:
        unit = np.unique(units_of(groups, units)[1], return_inverse=True)[1]
    if unit.max() + 1 < len(unit):
        folds = _dealt(unit, group_labels, np.ones(n_folds), seed)
        tests = [np.flatnonzero(folds == fold) for fold in range(n_folds)]
    elif n_folds > np.bincount(group_labels).max():  # scikit-learn refuses this; dealing still works.
        order = np.random.default_rng(seed).permutation(len(group_labels))
        order = order[np.argsort(group_labels[order], kind="stable")]
        tests = [order[fold::n_folds] for fold in range(n_folds)]
    else:
        folds = _stratified(group_labels, n_folds, seed)
        tests = [np.flatnonzero(folds == fold) for fold in range(n_folds)]
    return [parted(np.isin(group, test)) for test in tests]


def parted(tested: np.ndarray) -> RowSplit:
    return np.flatnonzero(~tested), np.flatnonzero(tested)


def held_out_share(unit: np.ndarray, labels: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """Whether each subject is tested: that share of each label, in whole units."""
    if unit.max() + 1 < len(unit):
        return _dealt(unit, labels, np.array([1 - fraction, fraction]), seed) == 1
    random = np.random.default_rng(seed)
    classes = [random.permutation(np.flatnonzero(labels == label)) for label in np.unique(labels)]
    # A small site's only patient is trained on, unless nobody else is left to test.
    least = [len(own) > 1 or len(classes) <= 2 for own in classes]
    chosen = [own[: max(few, round(fraction * len(own)))] for own, few in zip(classes, least, strict=True)]
    return np.isin(np.arange(len(unit)), np.concatenate(chosen))


def _dealt(unit: np.ndarray, labels: np.ndarray, sizes: np.ndarray, seed: int) -> np.ndarray:
    """Each subject's fold. The largest unit goes first, to the fold that is emptiest of its labels."""
    counts = np.zeros((unit.max() + 1, labels.max() + 1))
    np.add.at(counts, (unit, labels), 1)
    held, folds = np.zeros((len(sizes), counts.shape[1])), np.empty(len(counts), int)
    order = np.random.default_rng(seed).permutation(len(counts))
    for own in order[np.argsort(-counts.sum(1)[order], kind="stable")]:
        fullness = held @ (counts[own] / counts.sum(0).clip(1)) / sizes
        folds[own] = np.lexsort([held.sum(1) / sizes, fullness])[0]
        held[folds[own]] += counts[own]
    return folds[unit]


def inner_folds(
    subjects: np.ndarray, labels: np.ndarray, n_folds: int, seed: int, units: np.ndarray | None = None
) -> list[RowSplit]:
    """Up to ``n_folds`` folds of whole units within a training set, each with all classes in training."""
    owners = subjects if units is None else units
    smaller = min(len(set(owners[labels == label])) for label in range(max(2, labels.max() + 1)))
    if smaller < 2:
        raise SzdlError(
            "Tuning, calibration and early stopping need two training subjects of each class who do not "
            f"belong together, and this fold has {smaller} of one. Use more subjects, or turn them off."
        )
    return stratified_folds(subjects, labels, min(n_folds, smaller), seed, units)


def inner_rows(cohort: "Cohort", rows: np.ndarray, n_folds: int, seed: int) -> list[RowSplit]:
    """``Cohort.inner_folds`` as rows of the cohort."""
    return [(rows[train], rows[test]) for train, test in cohort.inner_folds(rows, n_folds, seed)]


def dealt_afresh(labels: np.ndarray, units: np.ndarray, blocks: np.ndarray, seed: int) -> np.ndarray:
    """The subjects' labels, shuffled within each block. Units that are alike exchange them as a whole.

    Units of one label are alike whatever their size. Others are alike if they are equally large.
    """
    random, shuffled = np.random.default_rng(seed), labels.copy()
    unit = np.unique(units, return_inverse=True)[1]
    if unit.max() + 1 == len(unit):
        for block in np.unique(blocks):
            shuffled[blocks == block] = random.permutation(labels[blocks == block])
        return shuffled
    alike: dict[tuple[int, ...], list[np.ndarray]] = {}
    for own in np.split(np.argsort(unit, kind="stable"), np.cumsum(np.bincount(unit))[:-1]):
        mixed = len(own) > 1 and len(set(labels[own])) > 1
        alike.setdefault((len(own) if mixed else 0, *sorted(set(blocks[own]))), []).append(own)
    for (size, *_), members in sorted(alike.items()):
        for own, other in zip(members, random.permutation(len(members)), strict=True):
            given = labels[members[other]]
            shuffled[own] = random.permutation(given) if size else given[0]
    return shuffled


def group_means(values: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean of ``values`` in each sorted group, each group's first row, and each row's group."""
    _, first, unit = np.unique(groups, return_index=True, return_inverse=True)
    members = np.split(np.argsort(unit, kind="stable"), np.cumsum(np.bincount(unit))[:-1])
    means = np.stack([values[rows].mean(0, dtype=float) for rows in members])
    return means, first, unit
