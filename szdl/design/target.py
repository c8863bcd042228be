"""What is predicted: two groups, several, or a number."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import polars as pl

from szdl.design.intervals import auc_interval, r2_interval
from szdl.design.strata import Strata


@dataclass(frozen=True)
class Target(ABC):
    """``names`` are the groups' by label, or the one column's.

    A cohort's ``labels`` are indices into ``names``, or the numbers themselves. ``outputs`` is what a model
    predicts for each row, in the shape that ``ideal`` gives.
    """

    names: tuple[str, ...]

    kind: ClassVar[str]
    metric: ClassVar[str]
    chance: ClassVar[float] = 0.5
    has_groups: ClassVar[bool] = True

    @property
    def width(self) -> int:
        """The outputs of a network's last layer."""
        return len(self.names)

    def ideal(self, labels: np.ndarray) -> np.ndarray:
        """What a perfect model would predict."""
        return labels

    def cells(self, labels: np.ndarray, n_folds: int) -> np.ndarray:
        """For each subject, the cell of which every fold gets its share."""
        return labels

    @property
    def class_names(self) -> tuple[str, ...]:
        return self.names

    def classes(self, labels: np.ndarray) -> np.ndarray:
        """Indices into ``class_names``, for what compares groups: figures, and the search for confounds."""
        return labels

    @property
    def contrasts(self) -> dict[int, str]:
        """The classes that are set against all others, each with a name for those others."""
        return {1: self.class_names[0]}

    def leaning(self, table: pl.DataFrame, label: int) -> np.ndarray:
        """From 0 to 1: how far each prediction in a table with ``columns`` points to that class."""
        outputs = self.read(table)[1]
        return outputs[:, label] if outputs.ndim > 1 else outputs

    def interval(
        self, value: float, variance: float, labels: np.ndarray, shares: np.ndarray, crossed: bool
    ) -> tuple[float, float]:
        """Of the score. ``labels`` are the tested subjects', and ``shares`` their parts of their units."""
        sizes = np.bincount(labels, shares)
        return auc_interval(value, variance, sizes[sizes > 0], crossed)

    @abstractmethod
    def columns(self, labels: np.ndarray, outputs: np.ndarray, trained: np.ndarray) -> dict[str, np.ndarray]:
        """Those of predictions.csv, from ``label`` on. ``trained`` has the training subjects' labels."""

    @abstractmethod
    def read(self, table: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The labels and outputs in a table with those columns."""

    @abstractmethod
    def score(self, table: pl.DataFrame, strata: Strata, weights: np.ndarray) -> np.ndarray:
        """The headline's metric for each row of ``weights``, ``(resample, row of the table)``."""


class TwoGroups(Target):
    """A model gives the probability of label 1, ``(row,)``."""

    kind, metric = "two groups", "AUC"

    def columns(self, labels: np.ndarray, outputs: np.ndarray, trained: np.ndarray) -> dict[str, np.ndarray]:
        return {"label": labels, "probability": outputs}

    def read(self, table: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return table["label"].to_numpy(), table["probability"].to_numpy()

    def score(self, table: pl.DataFrame, strata: Strata, weights: np.ndarray) -> np.ndarray:
        labels, chances = self.read(table)
        return strata.auc(labels == 1, chances, weights)


class SeveralGroups(Target):
    """A model gives each group's probability, ``(row, group)``."""

    kind, metric = "several groups", "mean AUC"

    def ideal(self, labels: np.ndarray) -> np.ndarray:
        return np.eye(self.width)[labels]

    @property
    def contrasts(self) -> dict[int, str]:
        return dict.fromkeys(range(self.width), "the others")

    def columns(self, labels: np.ndarray, outputs: np.ndarray, trained: np.ndarray) -> dict[str, np.ndarray]:
        chances = {f"probability_{name}": own for name, own in zip(self.names, outputs.T, strict=True)}
        return {"label": np.array(self.names)[labels], **chances}

    def read(self, table: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        labels = np.array([self.names.index(name) for name in table["label"]], int)
        return labels, np.column_stack([table[f"probability_{name}"] for name in self.names])

    def score(self, table: pl.DataFrame, strata: Strata, weights: np.ndarray) -> np.ndarray:
        labels, chances = self.read(table)
        each = np.array([strata.auc(labels == own, chances[:, own], weights) for own in np.unique(labels)])
        scored = np.isfinite(each).any(1)  # Not a group that has a site to itself.
        return each[scored].mean(0) if scored.any() else each[0]


class Number(Target):
    """A model gives the number, ``(row,)``, in the column's units."""

    kind, metric, chance, has_groups = "a number", "R2", 0.0, False

    def cells(self, labels: np.ndarray, n_folds: int) -> np.ndarray:
        """Neighbours by rank, as many as there are folds."""
        return np.argsort(np.argsort(labels, kind="stable")) // n_folds

    @property
    def class_names(self) -> tuple[str, ...]:
        return f"Lower {self.names[0]}", f"Higher {self.names[0]}"

    def classes(self, labels: np.ndarray) -> np.ndarray:
        middle = np.median(labels)
        return (labels > middle if labels.max() > middle else labels >= middle).astype(int)

    def leaning(self, table: pl.DataFrame, label: int) -> np.ndarray:
        labels, predictions = self.read(table)
        return (1 + np.tanh((predictions - table["baseline"].to_numpy()) / labels.std())) / 2

    def interval(
        self, value: float, variance: float, labels: np.ndarray, shares: np.ndarray, crossed: bool
    ) -> tuple[float, float]:
        return r2_interval(value, variance, shares.sum(), crossed)

    def columns(self, labels: np.ndarray, outputs: np.ndarray, trained: np.ndarray) -> dict[str, np.ndarray]:
        return {"label": labels, "prediction": outputs, "baseline": np.full(len(labels), trained.mean())}

    def read(self, table: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return table["label"].to_numpy().astype(float), table["prediction"].to_numpy().astype(float)

    def score(self, table: pl.DataFrame, strata: Strata, weights: np.ndarray) -> np.ndarray:
        """Against each fold's training mean, since pooled folds correlate negatively with the truth."""
        labels, predictions = self.read(table)
        baseline = table["baseline"].to_numpy()
        return strata.explained(labels - baseline, predictions - baseline, weights)


KINDS: dict[str, type[Target]] = {target.kind: target for target in (TwoGroups, SeveralGroups, Number)}  # type: ignore[type-abstract]


def target_of(predictions: pl.DataFrame) -> Target:
    """As far as the columns of a predictions table tell."""
    if names := [name.partition("_")[2] for name in predictions.columns if name.startswith("probability_")]:
        return SeveralGroups(tuple(names))
    return Number(("the number",)) if "prediction" in predictions.columns else TwoGroups(("0", "1"))
