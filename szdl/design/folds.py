"""Dividing subjects into folds, and permuting their labels.

Both the outer cross-validation and the validation folds within a training set use these functions.
As in scikit-learn, ``groups`` gives the group of each row, which is usually its subject. ``split_groups``
are sets of subjects who must share a fold (see ``szdl.design.design``).
"""

from typing import TYPE_CHECKING

import numpy as np

from szdl.design.columns import find_site_column, read_as_text
from szdl.errors import SzdlError, format_list

if TYPE_CHECKING:
    from szdl.data.cohort import Cohort

# The indices of the training rows and of the test rows.
RowSplit = tuple[np.ndarray, np.ndarray]


def derive_seed(*parts: int) -> int:
    """Derive an independent seed for each combination of integers.

    Args:
        *parts: Non-negative integers, such as the run's seed, the repeat and the fold.

    Returns:
        A seed below ``2**31``.
    """
    return int(np.random.SeedSequence([len(parts), *parts]).generate_state(1)[0] >> 1)


def encode_as_integers(values: np.ndarray) -> np.ndarray:
    """Replace each of ``values``, ``(row,)``, by its index among the sorted distinct values."""
    return np.unique(values, return_inverse=True)[1]


def index_groups(groups: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the groups in sorted order, and find the label of each.

    Args:
        groups: Each row's group, such as its subject, ``(row,)``.
        labels: Each row's label, or any other value that is constant within a group, ``(row,)``.

    Returns:
        Each row's group index, ``(row,)``, and each group's label, ``(group,)``.
    """
    _, first_rows, group_index = np.unique(groups, return_index=True, return_inverse=True)
    return group_index, labels[first_rows]


def average_by_group(values: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Average the rows of each group, with the groups in sorted order.

    Args:
        values: ``(row, ...)``.
        groups: Each row's group, ``(row,)``.

    Returns:
        The means as float64, ``(group, ...)``, each group's first row, ``(group,)``, and each row's group
        index, ``(row,)``.
    """
    _, first_rows, group_index = np.unique(groups, return_index=True, return_inverse=True)
    means = np.stack([values[rows].mean(0, dtype=float) for rows in _list_members(group_index)])
    return means, first_rows, group_index


def read_segment_sites(cohort: "Cohort") -> np.ndarray:
    """Read the site of each segment.

    Args:
        cohort: A cohort. If it has no column of sites, it is a single site with the cohort's name.

    Returns:
        The sites' names, ``(segment,)``.
    """
    column = find_site_column(cohort.table, cohort.study.site)
    if column is None:
        return np.full(len(cohort), cohort.name)
    sites = read_as_text(cohort.table, column)
    if without_site := cohort.table.filter(sites.is_null())["subject"].unique().sort().to_list():
        raise SzdlError(
            f"The column {column} is blank for {format_list(without_site)}. "
            "Fill it in, or exclude these subjects with data.exclude."
        )
    return sites.to_numpy().astype(str)


def split_by_mask(is_test: np.ndarray) -> RowSplit:
    """Turn a boolean mask of the test rows, ``(row,)``, into the indices of training and test rows."""
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)


def make_stratified_folds(
    groups: np.ndarray, labels: np.ndarray, n_folds: int, seed: int, split_groups: np.ndarray | None = None
) -> list[RowSplit]:
    """Make stratified folds that keep the rows of each group together.

    The folds depend on the groups' names and labels, and not on how many rows each group has.

    Args:
        groups: Each row's group, ``(row,)``.
        labels: The non-negative integers to stratify by, ``(row,)``.
        n_folds: The number of folds.
        seed: The random seed.
        split_groups: Each row's split group, ``(row,)``, if some groups must share a fold.

    Returns:
        The training and test rows of each fold.
    """
    group_index, group_labels = index_groups(groups, labels)
    n_groups = len(group_labels)
    split_group_index = np.arange(n_groups)
    if split_groups is not None:
        split_group_index = encode_as_integers(index_groups(groups, split_groups)[1])

    if _has_linked_members(split_group_index):
        folds = _assign_split_groups_to_folds(split_group_index, group_labels, np.ones(n_folds), seed)
    elif n_folds > np.bincount(group_labels).max():
        # scikit-learn refuses more folds than the largest class has members, so they take turns instead.
        order = np.random.default_rng(seed).permutation(n_groups)
        order = order[np.argsort(group_labels[order], kind="stable")]
        folds = np.empty(n_groups, int)
        folds[order] = np.arange(n_groups) % n_folds
    else:
        folds = _assign_stratified_folds(group_labels, n_folds, seed)
    return [split_by_mask(folds[group_index] == fold) for fold in range(n_folds)]


def draw_holdout(split_group_index: np.ndarray, labels: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """Draw a stratified test set that keeps each split group together.

    Args:
        split_group_index: Each subject's split group, numbered from 0, ``(subject,)``.
        labels: The non-negative integers to stratify by, ``(subject,)``.
        fraction: The share of each label to test.
        seed: The random seed.

    Returns:
        Whether each subject is tested, ``(subject,)``.
    """
    if _has_linked_members(split_group_index):
        fold_sizes = np.array([1 - fraction, fraction])
        return _assign_split_groups_to_folds(split_group_index, labels, fold_sizes, seed) == 1

    rng = np.random.default_rng(seed)
    distinct_labels = np.unique(labels)
    is_test = np.zeros(len(labels), bool)
    for label in distinct_labels:
        members = rng.permutation(np.flatnonzero(labels == label))
        # A small site's only patient is used for training, unless there is no other patient to test.
        min_tested = 1 if len(members) > 1 or len(distinct_labels) <= 2 else 0
        is_test[members[: max(min_tested, round(fraction * len(members)))]] = True
    return is_test


def make_inner_folds(
    subjects: np.ndarray, labels: np.ndarray, n_folds: int, seed: int, split_groups: np.ndarray | None = None
) -> list[RowSplit]:
    """Make validation folds within a training set, such that every fold trains on all classes.

    Args:
        subjects: Each row's subject, ``(row,)``.
        labels: Each row's class, ``(row,)``.
        n_folds: The number of folds. It is lowered to the number of split groups in the smallest class.
        seed: The random seed.
        split_groups: Each row's split group, ``(row,)``. By default, each subject is one.

    Returns:
        The training and validation rows of each fold, as indices into ``subjects``.
    """
    indivisible = subjects if split_groups is None else split_groups
    n_classes = max(2, labels.max() + 1)
    smallest_class_size = min(len(set(indivisible[labels == label])) for label in range(n_classes))
    if smallest_class_size < 2:
        raise SzdlError(
            "Tuning, calibration and early stopping need two training subjects of each class who can be "
            f"put in different folds, but this fold has {smallest_class_size} in one class. "
            "Use more subjects, or turn these options off."
        )
    return make_stratified_folds(subjects, labels, min(n_folds, smallest_class_size), seed, split_groups)


def split_training_rows(cohort: "Cohort", rows: np.ndarray, n_folds: int, seed: int) -> list[RowSplit]:
    """Make validation folds within a training set, as indices of the cohort's segments.

    Args:
        cohort: The preprocessed segments and their table.
        rows: The indices of the training segments, ``(row,)``.
        n_folds: The largest number of folds.
        seed: The random seed.

    Returns:
        The training and validation segments of each fold.
    """
    return [(rows[train], rows[test]) for train, test in cohort.inner_folds(rows, n_folds, seed)]


def draw_permutations(blocks: np.ndarray, count: int, seed: int = 0) -> np.ndarray:
    """Draw permutations that only exchange subjects of the same block.

    Args:
        blocks: Each subject's exchangeability block, such as the site, ``(subject,)``.
        count: The number of permutations.
        seed: The random seed.

    Returns:
        Indices of subjects, ``(count, subject)``.
    """
    rng = np.random.default_rng(seed)
    permutations = np.empty((count, len(blocks)), int)
    for block in np.unique(blocks):
        members = np.flatnonzero(blocks == block)
        permutations[:, members] = rng.permuted(np.tile(members, (count, 1)), axis=1)
    return permutations


def permute_labels(labels: np.ndarray, split_groups: np.ndarray, blocks: np.ndarray, seed: int) -> np.ndarray:
    """Permute the subjects' labels within each block, moving the labels of a split group together.

    A split group whose members share one label can exchange it with any other such group. A split group
    with mixed labels exchanges them only with mixed groups of the same size.

    Args:
        labels: Each subject's label, ``(subject,)``.
        split_groups: Each subject's split group, ``(subject,)``.
        blocks: Each subject's exchangeability block, such as the site, as an integer, ``(subject,)``.
        seed: The random seed.

    Returns:
        The permuted labels, ``(subject,)``.
    """
    split_group_index = encode_as_integers(split_groups)
    if not _has_linked_members(split_group_index):
        return labels[draw_permutations(blocks, 1, seed)[0]]

    # The key is the size of a split group with mixed labels (0 for all others), followed by its blocks.
    exchangeable: dict[tuple[int, ...], list[np.ndarray]] = {}
    for members in _list_members(split_group_index):
        is_mixed = len(members) > 1 and len(set(labels[members])) > 1
        key = (len(members) if is_mixed else 0, *sorted(set(blocks[members])))
        exchangeable.setdefault(key, []).append(members)

    rng = np.random.default_rng(seed)
    permuted = labels.copy()
    for (mixed_size, *_), groups in sorted(exchangeable.items()):
        for members, donor in zip(groups, rng.permutation(len(groups)), strict=True):
            donor_labels = labels[groups[donor]]
            permuted[members] = rng.permutation(donor_labels) if mixed_size else donor_labels[0]
    return permuted


def _has_linked_members(split_group_index: np.ndarray) -> bool:
    """Whether any split group has more than one member."""
    return split_group_index.max() + 1 < len(split_group_index)


def _list_members(group_index: np.ndarray) -> list[np.ndarray]:
    """Return the rows of each group, for groups that are numbered from 0."""
    return np.split(np.argsort(group_index, kind="stable"), np.cumsum(np.bincount(group_index))[:-1])


def _assign_stratified_folds(labels: np.ndarray, n_folds: int, seed: int) -> np.ndarray:
    """Reproduce scikit-learn's ``StratifiedKFold(shuffle=True)``, which is slow to import."""
    rng = np.random.RandomState(seed)
    folds = np.empty(len(labels), int)
    n_assigned = 0
    for label in dict.fromkeys(labels.tolist()):
        members = np.flatnonzero(labels == label)
        folds[members] = rng.permutation(np.sort((n_assigned + np.arange(len(members))) % n_folds))
        n_assigned += len(members)
    return folds


def _assign_split_groups_to_folds(
    split_group_index: np.ndarray, labels: np.ndarray, fold_sizes: np.ndarray, seed: int
) -> np.ndarray:
    """Return each subject's fold, for folds with the relative sizes ``fold_sizes``.

    The split groups are assigned from the largest to the smallest, each to the fold that so far has the
    fewest subjects with that group's labels, relative to the fold's size.
    """
    label_counts = np.zeros((split_group_index.max() + 1, labels.max() + 1))
    np.add.at(label_counts, (split_group_index, labels), 1)
    fold_label_counts = np.zeros((len(fold_sizes), label_counts.shape[1]))
    folds = np.empty(len(label_counts), int)

    order = np.random.default_rng(seed).permutation(len(label_counts))
    for group in order[np.argsort(-label_counts.sum(1)[order], kind="stable")]:
        fullness = fold_label_counts @ (label_counts[group] / label_counts.sum(0).clip(1)) / fold_sizes
        folds[group] = np.lexsort([fold_label_counts.sum(1) / fold_sizes, fullness])[0]
        fold_label_counts[folds[group]] += label_counts[group]
    return folds[split_group_index]
