"""The evaluation protocols."""

from dataclasses import dataclass

import numpy as np

from szdl.data.cohort import Cohort
from szdl.design.folds import (
    RowSplit,
    derived_seed,
    held_out_share,
    parted,
    sites_of,
    stratified_folds,
    units_of,
)
from szdl.errors import SzdlError, format_list, require_choice

SEGMENT_LEAK = (
    "Folds are over segments, so the same subjects are on both sides of the split. "
    "The score measures recognition of these people and will not hold on a new patient; "
    "use cv=subject for that."
)


@dataclass
class Split:
    repeat: int
    fold: int
    train: np.ndarray
    test: np.ndarray

    @property
    def name(self) -> str:
        return f"repeat{self.repeat}_fold{self.fold}"


@dataclass
class Protocol:
    """How a cohort is divided. The splits depend on subjects, labels and seed, never on the model.

    Args:
        name: ``subject`` (stratified folds of subjects), ``loso`` (one subject at a time), ``holdout`` (one
            stratified share of subjects), ``segment`` (folds of segments, which leak), ``transfer``
            (from the first of a pair of cohorts to the second), or ``site`` (one site at a time, by name).
        test_fraction: the share that ``holdout`` tests. With ``segment``, it asks for a hold-out of segments.
        balance: first drop random segments of the larger class, until the classes are equal.
        inner_folds: also score each training set by this many inner folds, as the objective of a search.
        rebalance: stratify by site too, and with sites or ``loso`` train every fold on equally many subjects
            of each site and group. Or else a tested subject's own group is rarer in training, which lowers
            their score (Austin, Pe'er and Korem 2025).
    """

    name: str = "subject"
    folds: int = 10
    repeats: int = 1
    test_fraction: float | None = None
    balance: bool = False
    inner_folds: int | None = None
    rebalance: bool = True

    def __post_init__(self) -> None:
        require_choice("cv", self.name, ["subject", "loso", "holdout", "segment", "transfer", "site"])
        for name, least in [("folds", 2), ("repeats", 1), ("inner_folds", 2)]:
            value = getattr(self, name)
            if not (isinstance(value, int | np.integer) and value >= least) and (
                value is not None or name != "inner_folds"
            ):
                raise SzdlError(f"cv.{name}={value} must be a whole number, {least} or more.")
        if self.name == "holdout" and self.test_fraction is None:
            self.test_fraction = 0.2
        if self.test_fraction is not None and self.name not in ("holdout", "segment"):
            raise SzdlError(f"cv.test_fraction does not apply to cv={self.name}. Use cv=holdout.")
        if self.test_fraction is not None and not 0 < self.test_fraction < 1:
            raise SzdlError(f"cv.test_fraction={self.test_fraction} must be between 0 and 1.")

    def splits(self, cohort: Cohort, seed: int) -> list[Split]:
        if not (isinstance(seed, int | np.integer) and seed >= 0):
            raise SzdlError(f"seed={seed} must be a whole number, 0 or more.")
        _require_groups(cohort, self)
        splits = []
        for repeat in range(self.repeats):
            draw = derived_seed(seed, repeat)
            rows = _balanced(cohort.labels, draw) if self.balance else np.arange(len(cohort))
            folds = self._divide(cohort, rows, draw)
            if self.rebalances(cohort) and cohort.target.has_groups and self.name != "holdout":
                folds = _evened(cohort, rows, folds, draw)
            for fold, (train, test) in enumerate(folds):
                splits.append(Split(repeat, fold, rows[train], rows[test]))
                _require_trainable(cohort, splits[-1], self)
        return splits

    def rebalances(self, cohort: Cohort) -> bool:
        by_site = self.name in ("subject", "holdout") and bool(cohort.design.sites)
        return self.rebalance and (by_site or self.name == "loso")

    def _divide(self, cohort: Cohort, rows: np.ndarray, seed: int) -> list[RowSplit]:
        if self.name == "transfer":
            if "role" not in cohort.table.columns:
                raise SzdlError("Testing across cohorts needs a second one: set test_data=NAME.")
            return [_without_kin(cohort.units[rows], cohort.table["role"].to_numpy()[rows] == "test")]
        if self.name == "site":
            return _by_site(sites_of(cohort)[rows], cohort.units[rows])
        groups, units = (
            (rows, rows) if self.name == "segment" else (cohort.subjects[rows], cohort.units[rows])
        )
        group, labels = units_of(groups, cohort.labels[rows])
        unit = np.unique(units_of(groups, units)[1], return_inverse=True)[1]
        sites = np.zeros(len(labels), int)
        if self.rebalances(cohort):
            sites = np.unique(cohort.design.column("site", np.unique(groups)), return_inverse=True)[1]
        size = 10 if self.test_fraction else self.folds
        cells, count = np.empty(len(labels), int), unit.max() + 1
        for site in np.unique(sites):
            cells[sites == site] = cohort.target.cells(labels[sites == site], size) * (sites.max() + 1) + site
        if self.name == "loso":
            return [parted(unit[group] == one) for one in range(count)]
        if self.test_fraction is not None:
            return [parted(held_out_share(unit, cells, self.test_fraction, seed)[group])]
        if self.folds > count:
            kind = "segments" if self.name == "segment" else "subjects"
            if count < len(unit):
                kind = "units that are left when subjects who belong together (design.together) stay together"
            raise SzdlError(
                f"cv.folds={self.folds} is more than the {count} {kind}. Lower it, or use cv=loso."
            )
        return stratified_folds(group, cells[group], self.folds, seed, unit[group])


def _require_groups(cohort: Cohort, protocol: Protocol) -> None:
    if not cohort.target.has_groups:
        if protocol.balance:
            raise SzdlError(
                "cv.balance=true makes groups equal, and design.target is a number. Leave it out."
            )
        return
    if stray := set(cohort.labels.tolist()) - set(range(cohort.target.width)):
        raise SzdlError(
            f"The cohort has the label {min(stray)}, and its groups are {format_list(cohort.target.names, 10)}. "
            "Name them all with design.groups=[...], or a column of numbers with design.target."
        )


def _require_trainable(cohort: Cohort, split: Split, protocol: Protocol) -> None:
    target, trained = cohort.target, set(cohort.labels[split.train].tolist())
    lacking = [name for label, name in enumerate(target.names) if target.has_groups and label not in trained]
    if not trained:
        raise SzdlError(
            f"Fold {split.fold} has nobody to train on, since all belong together with a tested subject. "
            "Check design.together; if two cohorts only number their subjects alike, "
            "set design.namesakes=different."
        )
    if lacking or len(trained) < 2:
        need = "subjects at two sites" if protocol.name == "site" else "two subjects"
        apart = ", who do not belong together" if cohort.design.linked else ""
        how = "on one class only" if len(trained) < 2 else "on too few classes"
        raise SzdlError(
            f"Fold {split.fold} would train {how}, without {format_list(lacking) or 'a second value'}. "
            f"Each class needs {need} or more{apart}."
        )


def _evened(cohort: Cohort, rows: np.ndarray, folds: list[RowSplit], seed: int) -> list[RowSplit]:
    """By site and group, or by group alone where many small sites would cost too many subjects."""
    subject, labels = units_of(cohort.subjects[rows], cohort.labels[rows])
    sites = np.unique(cohort.design.column("site", np.unique(cohort.subjects[rows])), return_inverse=True)[1]
    trained = [np.unique(subject[train]) for train, _ in folds]
    for cells, least in [(sites * (labels.max() + 1) + labels, 0.7), (labels, 0.5)]:
        counts = np.array([np.bincount(cells[own], minlength=cells.max() + 1) for own in trained])
        quota, random = counts.min(0), np.random.default_rng(seed)
        group = np.arange(len(quota)) % (labels.max() + 1)
        if (np.bincount(group, quota) >= least * np.bincount(group, counts.mean(0))).all():
            spare = [
                [
                    name
                    for cell, count in enumerate(extra)
                    if count
                    for name in random.choice(own[cells[own] == cell], count, False)
                ]
                for own, extra in zip(trained, counts - quota, strict=True)
            ]
            return [
                (train[~np.isin(subject[train], own)], test)
                for (train, test), own in zip(folds, spare, strict=True)
            ]
    return folds


def _by_site(sites: np.ndarray, units: np.ndarray) -> list[RowSplit]:
    names = np.unique(sites)
    if len(names) < 2:
        raise SzdlError(
            f"cv=site needs two sites or more, and these data have one ({names[0]}). Add a cohort with "
            "data2=NAME, or a column named site to the table of diagnoses."
        )
    return [_without_kin(units, sites == name) for name in names]


def _without_kin(units: np.ndarray, tested: np.ndarray) -> RowSplit:
    """Nothing of a tested unit is trained on, wherever it was recorded."""
    unit = np.unique(units, return_inverse=True)[1]
    return np.flatnonzero(~np.isin(unit, unit[tested])), np.flatnonzero(tested)


def _balanced(labels: np.ndarray, seed: int) -> np.ndarray:
    random, size = np.random.default_rng(seed), np.bincount(labels).min()
    return np.sort(
        [random.permutation(np.flatnonzero(labels == label))[:size] for label in np.unique(labels)], axis=None
    )
