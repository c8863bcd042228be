"""The permutation test: the model refitted on shuffled diagnoses."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.store.spreadsheet import read_csv, write_csv
from szdl.design.design import Design
from szdl.design.folds import dealt_afresh, derived_seed, units_of
from szdl.design.target import TwoGroups
from szdl.errors import SzdlError
from szdl.evaluation.audit.statistics import auc
from szdl.evaluation.runs.crossval import predictions_table, run_folds
from szdl.evaluation.runs.splits import Protocol, Split
from szdl.evaluation.scoring.metrics import THRESHOLD, by_subject, jackknife, scores
from szdl.files import read_json, write_json
from szdl.models.base import Model
from szdl.progress import bar, track

# A fit that is quicker than this is not worth a folder: an interrupted permutation just starts again.
CHEAP_SECONDS = 1.0
_BATCH = 1000
_FEWEST_ARRANGEMENTS = 10**6

Score = tuple[float, float]


def shuffled(
    cohort: Cohort, seed: int, index: int, within: Sequence[str] = ("role",), design: Design | None = None
) -> Cohort:
    """Labels dealt out afresh among the units that agree in their strata and in the columns ``within``."""
    people, design = cohort.table.unique("subject").sort("subject"), design or cohort.design
    units, draw = design.people["unit"].to_numpy(), derived_seed(seed, index, 0, 0)
    labels = dealt_afresh(people["label"].to_numpy(), units, _blocks(people, within, design), draw)
    return cohort.relabelled(dict(zip(people["subject"], labels.tolist(), strict=True)))


def _blocks(people: pl.DataFrame, within: Sequence[str], design: Design) -> np.ndarray:
    columns = [people[name].fill_null("").to_list() for name in within if name in people.columns]
    return np.unique([repr(cell) for cell in zip(*columns, design.blocks, strict=True)], return_inverse=True)[
        1
    ]


def finished_permutations(home: Path) -> list[Score]:
    """Each one's headline, and accuracy or error. A damaged list counts as empty, and is made again."""
    try:
        return [(float(area), float(accuracy)) for area, accuracy in read_json(home / "permutations.json")]
    except (SzdlError, TypeError, ValueError):
        return []


def refitted_together(
    model: Any, cohorts: dict[Path, Cohort], splits: Sequence[Split], seed: int
) -> list[pl.DataFrame]:
    """The predictions for each of ``cohorts``, which differ in their diagnoses alone, kept in its folder."""
    labellings, first = np.array([cohort.labels for cohort in cohorts.values()]), next(iter(cohorts.values()))
    files = [[folder / split.name / "predictions.csv" for split in splits] for folder in cohorts]
    for split, paths in zip(track(splits, "Folds"), zip(*files, strict=True), strict=True):
        if not all(path.exists() for path in paths):
            own = derived_seed(seed, split.repeat, split.fold)
            chances = model.predict_under(first, split.train, split.test, labellings, own)
            for path, cohort, row in zip(paths, cohorts.values(), chances, strict=True):
                write_csv(path, predictions_table(cohort, split, split.test, row))
    return [pl.concat(map(read_csv, paths), how="vertical_relaxed") for paths in files]


def refits_at_once(model: Model, protocol: Protocol, design: Design) -> bool:
    """Whether one pass over a split serves many labellings. Its rows must not follow the labels."""
    is_plain = design.target.kind == TwoGroups.kind and not design.qualifier
    follows = protocol.balance or (protocol.rebalance and protocol.name == "loso")
    return hasattr(model, "predict_under") and is_plain and not follows


@dataclass
class Permutations:
    """``splits`` are those of the real diagnoses. With ``cheap``, no fit gets a folder."""

    model: Model
    cohort: Cohort
    protocol: Protocol
    splits: Sequence[Split]
    seed: int
    home: Path
    within: Sequence[str]
    cheap: bool
    stated: Design | None = None

    @property
    def design(self) -> Design:
        """The cohort's, unless another is ``stated``."""
        return self.stated or self.cohort.design

    def null(self, count: int) -> list[Score]:
        """A permutation depends on its number alone, so more of them extend fewer."""
        done = finished_permutations(self.home)
        blocks = self._fixed_blocks() if refits_at_once(self.model, self.protocol, self.design) else None
        wanted = range(len(done), count)
        with bar("Permutations", len(wanted)) as advance:
            for batch in self._one_by_one(wanted) if blocks is None else self._at_once(wanted, blocks):
                done += batch
                write_json(self.home / "permutations.json", done)
                advance(len(batch))
        return done[:count]

    def _one_by_one(self, wanted: range) -> Iterator[list[Score]]:
        """Each gets folds of its own, drawn as those of the real diagnoses were."""
        for index in wanted:
            cohort, folder = (
                shuffled(self.cohort, self.seed, index, self.within, self.design),
                self.home / f"shuffled{index}",
            )
            splits = self.protocol.splits(cohort, self.seed)
            if self.cheap and not folder.exists():
                table = pl.concat([self._refitted(cohort, split) for split in splits])
            else:
                table = run_folds(self.model, cohort, splits, folder, self.seed, keep_models=False)
            values = scores(by_subject(table))
            found = jackknife(table, self.design).value
            yield [
                (
                    self.design.target.chance if found is None else found,
                    values["accuracy" if "accuracy" in values else "mae"],
                )
            ]

    def _refitted(self, cohort: Cohort, split: Split) -> pl.DataFrame:
        model = self.model.fresh()
        model.fit(cohort, split.train, seed=derived_seed(self.seed, split.repeat, split.fold))
        return predictions_table(cohort, split, split.test, model.predict(cohort, split.test))

    def _fixed_blocks(self) -> np.ndarray | None:
        """The subjects among whom diagnoses may move while the splits stay; None if they cannot stay.

        Stratified folds were drawn for their number of patients. A shuffle that keeps those numbers is as
        likely to have had these folds as the real diagnoses were, so the test stays exact.
        """
        people = self.cohort.table.unique("subject").sort("subject")
        blocks = _blocks(people, self.within, self.design)
        if self.protocol.name not in ("subject", "holdout"):
            return blocks
        unit, labels = units_of(self.cohort.subjects, self.cohort.labels)
        folds = np.zeros(len(labels), int)
        for number, split in enumerate(self.splits, 1):
            folds[unit[split.test]] = number
        blocks = blocks * (len(self.splits) + 1) + folds
        ways = math.prod(
            math.comb(int((blocks == block).sum()), int(labels[blocks == block].sum()))
            for block in set(blocks)
        )
        return blocks if ways >= _FEWEST_ARRANGEMENTS else None

    def _at_once(self, wanted: range, blocks: np.ndarray) -> Iterator[list[Score]]:
        model: Any = self.model
        unit, labels = units_of(self.cohort.subjects, self.cohort.labels)
        units = self.design.people["unit"].to_numpy()
        for start in range(0, len(wanted), _BATCH):
            draws = [derived_seed(self.seed, index, 0, 0) for index in wanted[start : start + _BATCH]]
            dealt = np.array([dealt_afresh(labels, units, blocks, draw) for draw in draws])
            by_segment, means = dealt.astype(np.int8)[:, unit], np.full(dealt.shape, np.nan)
            for split in self.splits:
                seed = derived_seed(self.seed, split.repeat, split.fold)
                chances = model.predict_under(self.cohort, split.train, split.test, by_segment, seed)
                for subject in np.unique(unit[split.test]):
                    means[:, subject] = chances[:, unit[split.test] == subject].mean(1)
            tested = np.unique(unit[np.concatenate([split.test for split in self.splits])])
            means, dealt = means[:, tested], dealt[:, tested]
            accuracies = ((means >= THRESHOLD) == dealt).mean(1)
            yield list(zip(auc(means, dealt).tolist(), accuracies.tolist(), strict=True))
