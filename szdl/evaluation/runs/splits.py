"""The cross-validation protocols.

``Protocol`` holds the ``cv.*`` settings. Its ``splitter`` divides a cohort and describes itself, so that no
other code needs to branch on a protocol's name. To add a protocol, subclass ``Splitter`` and list the class
in ``SPLITTERS``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from szdl.data.cohort import Cohort
from szdl.design.folds import (
    RowSplit,
    derive_seed,
    draw_holdout,
    encode_as_integers,
    index_groups,
    make_stratified_folds,
    read_segment_sites,
    split_by_mask,
)
from szdl.errors import SzdlError, format_list, require_choice
from szdl.notices import Notice

SEGMENT_LEAK = (
    "Folds are over segments, so the same subjects are on both sides of the split. "
    "The score measures how well the model recognises these subjects, and will not hold on a new patient. "
    "Use cv=subject to estimate that."
)
# A hold-out stratifies a regression target as this many folds would.
_HOLDOUT_STRATUM_SIZE = 10
# Rebalancing must keep at least this share of each class's training subjects.
_MIN_SHARE_KEPT_BY_SITE = 0.7
_MIN_SHARE_KEPT_BY_CLASS = 0.5


@dataclass
class Split:
    """One division of a cohort into training and test segments.

    Args:
        repeat: The repeat of the cross-validation, from 0.
        fold: The fold within that repeat, from 0.
        train: The indices of the training segments in the cohort.
        test: The indices of the test segments.
    """

    repeat: int
    fold: int
    train: np.ndarray
    test: np.ndarray

    @property
    def name(self) -> str:
        """The name of the fold's folder."""
        return f"repeat{self.repeat}_fold{self.fold}"


@dataclass
class Protocol:
    """How a cohort is divided. The splits depend on the subjects, labels and seed, never on the model.

    Args:
        name: ``subject`` (stratified folds of subjects), ``loso`` (leave one subject out), ``holdout`` (one
            stratified test set of subjects), ``segment`` (folds of segments, which leak), ``transfer``
            (train on the first of two cohorts and test on the second), or ``site`` (leave one site out, in
            alphabetical order).
        folds: The number of folds, for ``subject`` and ``segment``.
        repeats: How often the cross-validation is repeated with other random splits.
        test_fraction: The share that ``holdout`` tests. With ``segment``, it selects a hold-out of segments.
        balance: Whether to first drop random segments until all classes have equally many.
        inner_folds: If given, each training set is also scored by this many validation folds. That score
            is the objective of a hyperparameter search.
        rebalance: Whether to stratify by site too and, with sites or ``loso``, to train every fold on
            equally many subjects of each site and group. Otherwise a test subject's group is rarer in
            training, which lowers the score (Austin, Pe'er and Korem 2025).
    """

    name: str = "subject"
    folds: int = 10
    repeats: int = 1
    test_fraction: float | None = None
    balance: bool = False
    inner_folds: int | None = None
    rebalance: bool = True

    def __post_init__(self) -> None:
        require_choice("cv", self.name, list(SPLITTERS))
        _require_integer("cv.folds", self.folds, minimum=2)
        _require_integer("cv.repeats", self.repeats, minimum=1)
        if self.inner_folds is not None:
            _require_integer("cv.inner_folds", self.inner_folds, minimum=2)

        if self.test_fraction is None:
            self.test_fraction = self.splitter.default_test_fraction
        elif not self.splitter.accepts_test_fraction:
            raise SzdlError(f"cv.test_fraction does not apply to cv={self.name}. Use cv=holdout.")
        elif not 0 < self.test_fraction < 1:
            raise SzdlError(f"cv.test_fraction={self.test_fraction} must be between 0 and 1.")

    @property
    def splitter(self) -> "Splitter":
        """The object that makes and describes this protocol's splits."""
        return SPLITTERS[self.name](self)

    def splits(self, cohort: Cohort, seed: int) -> list[Split]:
        """Make the splits of all repeats.

        Args:
            cohort: The cohort to divide.
            seed: The run's seed.

        Returns:
            The splits, ordered by repeat and fold.
        """
        return self.splitter.make_splits(cohort, seed)


@dataclass
class Splitter(ABC):
    """Divides a cohort according to a ``Protocol``, and describes how it does so.

    Args:
        protocol: The settings.

    Attributes:
        name: The value of ``cv.name`` that selects the splitter.
        leaks: Whether a subject can be in both the training and the test set.
        holds_out_sites: Whether each fold tests one site.
        needs_second_cohort: Whether it trains on one cohort and tests on another.
        tests_on_new_sites: Whether the test data come from a site or cohort that is not trained on.
        folds_depend_on_data: Whether the data determine the number of folds.
        stratifies_subjects: Whether subjects are drawn for each test set according to their labels.
        always_rebalances: Whether ``cv.rebalance`` applies even to a cohort with a single site.
        accepts_test_fraction: Whether ``cv.test_fraction`` can be set.
        default_test_fraction: The value of ``cv.test_fraction`` if it is not set.
    """

    protocol: Protocol

    name: ClassVar[str]
    leaks: ClassVar[bool] = False
    holds_out_sites: ClassVar[bool] = False
    needs_second_cohort: ClassVar[bool] = False
    tests_on_new_sites: ClassVar[bool] = False
    folds_depend_on_data: ClassVar[bool] = False
    stratifies_subjects: ClassVar[bool] = False
    always_rebalances: ClassVar[bool] = False
    accepts_test_fraction: ClassVar[bool] = False
    default_test_fraction: ClassVar[float | None] = None

    @abstractmethod
    def describe_split(self) -> str:
        """Describe one repeat, in words that can follow "Performance was estimated by"."""

    @abstractmethod
    def divide(self, cohort: Cohort, rows: np.ndarray, seed: int) -> list[RowSplit]:
        """Make the folds of one repeat.

        Args:
            cohort: The preprocessed segments and their table.
            rows: The indices of the segments to divide. These are all segments, unless ``cv.balance`` has
                dropped some.
            seed: The seed of this repeat.

        Returns:
            The training and test set of each fold, as indices into ``rows``.
        """

    @property
    def description(self) -> str:
        """The protocol in words, such as "10-fold cross-validation over subjects, repeated 3 times"."""
        if self.protocol.repeats > 1:
            return f"{self.describe_split()}, repeated {self.protocol.repeats} times"
        return self.describe_split()

    @property
    def leak(self) -> Notice | None:
        """The warning that explains the leak, if the splitter has one."""
        return Notice("segment_leak", "warning", SEGMENT_LEAK) if self.leaks else None

    @property
    def is_single_split(self) -> bool:
        """Whether each repeat consists of one training set and one test set."""
        return self.needs_second_cohort or self.protocol.test_fraction is not None

    @property
    def uses_fold_count(self) -> bool:
        """Whether ``cv.folds`` has an effect."""
        return not (self.is_single_split or self.folds_depend_on_data)

    @property
    def training_rows_depend_on_labels(self) -> bool:
        """Whether training segments are always dropped to balance the classes.

        The training set then changes when labels are permuted. Rebalancing that applies only to cohorts with
        several sites is not counted here.
        """
        return self.protocol.balance or (self.protocol.rebalance and self.always_rebalances)

    def count_folds(self, n_subjects: int | None = None, n_sites: int | None = None) -> int | None:
        """Count the folds of one repeat, without reading any data.

        Args:
            n_subjects: The number of subjects, if it is known.
            n_sites: The number of sites, if it is known.

        Returns:
            The number of folds, or None if it depends on a number that was not given.
        """
        return 1 if self.is_single_split else self.protocol.folds

    def count_fits(self, n_subjects: int | None = None, n_sites: int | None = None) -> int | None:
        """Count the fits of all repeats. The arguments and the result are as in ``count_folds``."""
        n_folds = self.count_folds(n_subjects, n_sites)
        return None if n_folds is None else n_folds * self.protocol.repeats

    def rebalances(self, cohort: Cohort) -> bool:
        """Whether ``cv.rebalance`` affects the splits of this cohort."""
        stratifies_sites = self.stratifies_subjects and bool(cohort.design.sites)
        return self.protocol.rebalance and (stratifies_sites or self.always_rebalances)

    def make_splits(self, cohort: Cohort, seed: int) -> list[Split]:
        """Make the splits of all repeats, and check that a model can be trained on each.

        Args:
            cohort: The cohort to divide.
            seed: The run's seed.

        Returns:
            The splits, ordered by repeat and fold.
        """
        _require_integer("seed", seed, minimum=0)
        self._require_valid_labels(cohort)
        splits = []
        for repeat in range(self.protocol.repeats):
            repeat_seed = derive_seed(seed, repeat)
            rows = np.arange(len(cohort))
            if self.protocol.balance:
                rows = _undersample(cohort.labels, repeat_seed)
            folds = self.divide(cohort, rows, repeat_seed)
            if self.rebalances(cohort) and cohort.target.has_groups and not self.is_single_split:
                folds = _equalize_training_sets(cohort, rows, folds, repeat_seed)
            for fold, (train, test) in enumerate(folds):
                split = Split(repeat, fold, rows[train], rows[test])
                self._require_trainable(cohort, split)
                splits.append(split)
        return splits

    def _require_valid_labels(self, cohort: Cohort) -> None:
        """Refuse labels that belong to no group, and ``cv.balance`` for regression."""
        target = cohort.target
        if not target.has_groups:
            if self.protocol.balance:
                raise SzdlError(
                    "cv.balance=true equalises the classes, but design.target selects regression. "
                    "Remove cv.balance."
                )
            return
        if unnamed := set(cohort.labels.tolist()) - set(range(target.width)):
            raise SzdlError(
                f"The cohort has the label {min(unnamed)}, but its only groups are "
                f"{format_list(target.names, 10)}. Name all groups with design.groups=[...], "
                "or name a numeric column for regression with design.target."
            )

    def _require_trainable(self, cohort: Cohort, split: Split) -> None:
        """Refuse a split whose training set is empty or lacks a class."""
        training_labels = set(cohort.labels[split.train].tolist())
        if not training_labels:
            raise SzdlError(
                f"Fold {split.fold} has nobody to train on, because every subject must share a fold with a "
                "test subject. Check design.together. If two cohorts use the same IDs for different "
                "subjects, set design.namesakes=different."
            )
        group_names = cohort.target.names if cohort.target.has_groups else ()
        absent = [name for label, name in enumerate(group_names) if label not in training_labels]
        if absent or len(training_labels) < 2:
            problem = "one class only" if len(training_labels) < 2 else "too few classes"
            minimum = "subjects at two sites" if self.holds_out_sites else "two subjects"
            condition = ", who can be put in different folds" if cohort.design.linked else ""
            raise SzdlError(
                f"Fold {split.fold} would train on {problem}, without "
                f"{format_list(absent) or 'a second value'}. Each class needs {minimum} or more{condition}."
            )


class StratifiedSplitter(Splitter):
    """The base of the splitters that draw stratified folds, or one stratified test set."""

    # What is drawn, in the plural, for descriptions and errors.
    items: ClassVar[str] = "subjects"

    def describe_split(self) -> str:
        if self.protocol.test_fraction:
            return f"a hold-out of {100 * self.protocol.test_fraction:.0f} % of {self.items}"
        return f"{self.protocol.folds}-fold cross-validation over {self.items}"

    def identify_items(self, cohort: Cohort, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unit of splitting for each of the segments ``rows``, and that unit's split group.

        The unit is the segment's subject. ``SegmentKFold`` overrides this to return the segment itself.
        """
        return cohort.subjects[rows], cohort.split_groups[rows]

    def divide(self, cohort: Cohort, rows: np.ndarray, seed: int) -> list[RowSplit]:
        items, split_groups = self.identify_items(cohort, rows)
        item_index, labels = index_groups(items, cohort.labels[rows])
        split_group_index = encode_as_integers(index_groups(items, split_groups)[1])
        strata = self._assign_strata(cohort, items, labels)

        if self.protocol.test_fraction is not None:
            is_test = draw_holdout(split_group_index, strata, self.protocol.test_fraction, seed)
            return [split_by_mask(is_test[item_index])]
        self._require_enough_items(split_group_index)
        return make_stratified_folds(
            item_index, strata[item_index], self.protocol.folds, seed, split_group_index[item_index]
        )

    def _assign_strata(self, cohort: Cohort, items: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the stratum of each subject or segment: its label and, with ``cv.rebalance``, its site."""
        sites = np.zeros(len(labels), int)
        if self.rebalances(cohort):
            sites = encode_as_integers(cohort.design.get_sites(np.unique(items)))
        n_sites = sites.max() + 1
        n_folds = _HOLDOUT_STRATUM_SIZE if self.protocol.test_fraction else self.protocol.folds
        strata = np.empty(len(labels), int)
        for site in range(n_sites):
            at_site = sites == site
            strata[at_site] = cohort.target.assign_fold_strata(labels[at_site], n_folds) * n_sites + site
        return strata

    def _require_enough_items(self, split_group_index: np.ndarray) -> None:
        """Refuse more folds than there are split groups."""
        n_split_groups = split_group_index.max() + 1
        if self.protocol.folds <= n_split_groups:
            return
        counted = self.items
        if n_split_groups < len(split_group_index):
            counted = "sets of subjects who must share a fold (see design.together)"
        raise SzdlError(
            f"cv.folds={self.protocol.folds} is more than the {n_split_groups} {counted}. "
            "Lower it, or use cv=loso."
        )


class SubjectKFold(StratifiedSplitter):
    """Stratified k-fold cross-validation over subjects."""

    name = "subject"
    stratifies_subjects = True


class SubjectHoldout(StratifiedSplitter):
    """One stratified test set of subjects."""

    name = "holdout"
    stratifies_subjects = True
    accepts_test_fraction = True
    default_test_fraction = 0.2


class SegmentKFold(StratifiedSplitter):
    """Stratified folds, or one test set, of segments. Many papers use this, although it leaks."""

    name = "segment"
    items = "segments"
    leaks = True
    accepts_test_fraction = True

    def identify_items(self, cohort: Cohort, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows, rows


class LeaveOneSubjectOut(Splitter):
    """One fold for each subject, or for each split group."""

    name = "loso"
    folds_depend_on_data = True
    always_rebalances = True

    def describe_split(self) -> str:
        return "leave-one-subject-out cross-validation"

    def count_folds(self, n_subjects: int | None = None, n_sites: int | None = None) -> int | None:
        return n_subjects

    def divide(self, cohort: Cohort, rows: np.ndarray, seed: int) -> list[RowSplit]:
        split_group_index = encode_as_integers(cohort.split_groups[rows])
        return [split_by_mask(split_group_index == group) for group in range(split_group_index.max() + 1)]


class LeaveOneSiteOut(Splitter):
    """One fold for each site, in alphabetical order."""

    name = "site"
    holds_out_sites = True
    tests_on_new_sites = True
    folds_depend_on_data = True

    def describe_split(self) -> str:
        return "holding out each site in turn"

    def count_folds(self, n_subjects: int | None = None, n_sites: int | None = None) -> int | None:
        return n_sites

    def divide(self, cohort: Cohort, rows: np.ndarray, seed: int) -> list[RowSplit]:
        sites = read_segment_sites(cohort)[rows]
        names = np.unique(sites)
        if len(names) < 2:
            raise SzdlError(
                f"cv=site needs two sites or more, but these data have one ({names[0]}). Add a cohort with "
                "data2=NAME, or add a column named site to the table of subjects."
            )
        split_groups = cohort.split_groups[rows]
        return [_split_excluding_linked(split_groups, sites == name) for name in names]


class CohortTransfer(Splitter):
    """Training on one cohort and testing on a second one, which ``test_data`` names."""

    name = "transfer"
    needs_second_cohort = True
    tests_on_new_sites = True

    def describe_split(self) -> str:
        return "training on one cohort and testing on another"

    def divide(self, cohort: Cohort, rows: np.ndarray, seed: int) -> list[RowSplit]:
        if "role" not in cohort.table.columns:
            raise SzdlError("Testing across cohorts needs a second cohort. Set test_data=NAME.")
        is_test = cohort.table["role"].to_numpy()[rows] == "test"
        return [_split_excluding_linked(cohort.split_groups[rows], is_test)]


SPLITTERS: dict[str, type[Splitter]] = {
    SubjectKFold.name: SubjectKFold,
    LeaveOneSubjectOut.name: LeaveOneSubjectOut,
    SubjectHoldout.name: SubjectHoldout,
    SegmentKFold.name: SegmentKFold,
    CohortTransfer.name: CohortTransfer,
    LeaveOneSiteOut.name: LeaveOneSiteOut,
}


def _require_integer(key: str, value: object, minimum: int) -> None:
    """Refuse a setting that is not an integer of at least ``minimum``."""
    if not (isinstance(value, int | np.integer) and value >= minimum):
        raise SzdlError(f"{key}={value} must be a whole number, {minimum} or more.")


def _split_excluding_linked(split_groups: np.ndarray, is_test: np.ndarray) -> RowSplit:
    """Test on the segments in ``is_test``, and train on those whose split group has no test segment."""
    split_group_index = encode_as_integers(split_groups)
    is_linked_to_test = np.isin(split_group_index, split_group_index[is_test])
    return np.flatnonzero(~is_linked_to_test), np.flatnonzero(is_test)


def _undersample(labels: np.ndarray, seed: int) -> np.ndarray:
    """Undersample every class to the size of the smallest, and return the sorted indices that are kept."""
    rng = np.random.default_rng(seed)
    size = np.bincount(labels).min()
    kept = [rng.permutation(np.flatnonzero(labels == label))[:size] for label in np.unique(labels)]
    return np.sort(kept, axis=None)


def _equalize_training_sets(
    cohort: Cohort, rows: np.ndarray, folds: list[RowSplit], seed: int
) -> list[RowSplit]:
    """Drop random training subjects until all folds train on equally many of each site and class.

    If many small sites would make that cost too many subjects, only the classes are equalised. If that
    also costs too many, the folds are returned unchanged.
    """
    subject_index, labels = index_groups(cohort.subjects[rows], cohort.labels[rows])
    sites = encode_as_integers(cohort.design.get_sites(np.unique(cohort.subjects[rows])))
    n_classes = labels.max() + 1
    training_subjects = [np.unique(subject_index[train]) for train, _ in folds]

    attempts = [(sites * n_classes + labels, _MIN_SHARE_KEPT_BY_SITE), (labels, _MIN_SHARE_KEPT_BY_CLASS)]
    for strata, min_share_kept in attempts:
        n_strata = strata.max() + 1
        counts = np.array(
            [np.bincount(strata[subjects], minlength=n_strata) for subjects in training_subjects]
        )
        quota = counts.min(0)
        stratum_classes = np.arange(n_strata) % n_classes
        kept_per_class = np.bincount(stratum_classes, quota)
        available_per_class = np.bincount(stratum_classes, counts.mean(0))
        if not (kept_per_class >= min_share_kept * available_per_class).all():
            continue

        rng = np.random.default_rng(seed)
        equalized = []
        for (train, test), subjects, surplus in zip(folds, training_subjects, counts - quota, strict=True):
            dropped: list[int] = []
            for stratum in np.flatnonzero(surplus):
                members = subjects[strata[subjects] == stratum]
                dropped.extend(rng.choice(members, surplus[stratum], replace=False))
            equalized.append((train[~np.isin(subject_index[train], dropped)], test))
        return equalized
    return folds
