"""The metrics that stand beside the headline, for each kind of target."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import polars as pl

from szdl.design.design import Design
from szdl.design.strata import ratio
from szdl.design.target import Number, SeveralGroups, Target, TwoGroups, target_of
from szdl.evaluation.scoring.headline import Jackknife

METRICS = (
    "accuracy", "balanced_accuracy", "sensitivity", "specificity", "precision", "npv",
    "f1", "mcc", "kappa", "auc", "brier",
)  # fmt: skip
THRESHOLD = 0.5

# From a term for each row to its weighted sum in each resample.
Sum = Callable[[np.ndarray], np.ndarray]


class Measures(ABC):
    """``main`` is the headline's metric among ``names``, and ``most`` the largest value of the others."""

    names: ClassVar[tuple[str, ...]]
    main: ClassVar[str] = "auc"
    most: ClassVar[float] = 1

    @abstractmethod
    def weighted(self, table: pl.DataFrame, total: Sum) -> dict[str, np.ndarray]:
        """All but ``main``, for one repeat."""

    def counted(self, labels: np.ndarray) -> dict[str, int]:
        """For each metric that is a share, of how many subjects."""
        return dict.fromkeys(["accuracy", "balanced_accuracy"], len(labels))

    def details(self, table: pl.DataFrame, design: Design, crossed: bool) -> dict[str, Any]:
        """What else each level of metrics.json has."""
        return {}

    def census(self, labels: np.ndarray) -> dict[str, Any]:
        """What metrics.json says of the tested subjects."""
        counts = np.bincount(labels)
        return {"n_by_group": counts.tolist(), "larger_class_rate": float(counts.max() / len(labels))}


class OfTwoGroups(Measures):
    names = METRICS

    def weighted(self, table: pl.DataFrame, total: Sum) -> dict[str, np.ndarray]:
        probability, ill = table["probability"].to_numpy(), table["label"].to_numpy() == 1
        called = probability >= THRESHOLD
        tp, tn, fp, fn = map(total, [ill & called, ~ill & ~called, ~ill & called, ill & ~called])
        sensitivity, specificity = ratio(tp, tp + fn, np.nan), ratio(tn, tn + fp, np.nan)
        return {
            "accuracy": ratio(tp + tn, tp + tn + fp + fn, np.nan),
            "balanced_accuracy": (sensitivity + specificity) / 2,
            "sensitivity": sensitivity,
            "specificity": specificity,
            "precision": ratio(tp, tp + fp),
            "npv": ratio(tn, tn + fn),
            "f1": ratio(2 * tp, 2 * tp + fp + fn),
            "mcc": ratio(tp * tn - fp * fn, np.sqrt((tp + fp) * (tp + fn) * (tn + fp) * (tn + fn))),
            "kappa": ratio(2 * (tp * tn - fp * fn), (tp + fp) * (fp + tn) + (tp + fn) * (fn + tn)),
            "brier": ratio(total((probability - ill) ** 2), tp + tn + fp + fn, np.nan),
        }

    def counted(self, labels: np.ndarray) -> dict[str, int]:
        patients = dict.fromkeys(["sensitivity", "precision", "f1"], int(labels.sum()))
        return (
            super().counted(labels)
            | patients
            | dict.fromkeys(["specificity", "npv"], int((1 - labels).sum()))
        )

    def details(self, table: pl.DataFrame, design: Design, crossed: bool) -> dict[str, Any]:
        cells = 2 * table["label"].to_numpy() + (table["probability"].to_numpy() >= THRESHOLD)
        return {
            "confusion": dict(
                zip(["tn", "fp", "fn", "tp"], np.bincount(cells, minlength=4).tolist(), strict=True)
            )
        }

    def census(self, labels: np.ndarray) -> dict[str, Any]:
        return {"n_patients": int(labels.sum()), **super().census(labels)}


class OfSeveralGroups(Measures):
    names = ("accuracy", "balanced_accuracy", "auc")

    def weighted(self, table: pl.DataFrame, total: Sum) -> dict[str, np.ndarray]:
        labels, chances = target_of(table).read(table)
        right = chances.argmax(1) == labels
        recalls = [ratio(total(right & (labels == own)), total(labels == own), np.nan) for own in set(labels)]
        return {
            "accuracy": ratio(total(right), total(np.ones(len(right))), np.nan),
            "balanced_accuracy": np.mean(recalls, 0),
        }

    def details(self, table: pl.DataFrame, design: Design, crossed: bool) -> dict[str, Any]:
        """The AUCs are within the design's strata, as the headline is."""
        names, (labels, chances) = design.target.names, design.target.read(table)
        confusion = np.zeros((len(names), len(names)), int)
        np.add.at(confusion, (labels, chances.argmax(1)), 1)

        def auc(first: int, rows: np.ndarray, own: np.ndarray) -> dict[str, Any]:
            two = table.select(
                "repeat", "subject", label=pl.Series(labels == first).cast(int), probability=own
            )
            found = Jackknife.of(two.filter(rows), replace(design, target=target_of(two)), crossed).headline()
            return {"auc": found.value, "interval": list(found.interval)}

        return {
            "confusion": confusion.tolist(),
            "groups": [{"group": name, **auc(a, labels >= 0, chances[:, a])} for a, name in enumerate(names)],
            "pairs": [
                {"groups": [names[a], names[b]]}
                | auc(a, np.isin(labels, [a, b]), ratio(chances[:, a], chances[:, a] + chances[:, b], 0.5))
                for a, b in itertools.combinations(range(len(names)), 2)
            ],
        }


class OfNumber(Measures):
    names, main, most = ("r2", "mae", "baseline_mae"), "r2", np.inf

    def weighted(self, table: pl.DataFrame, total: Sum) -> dict[str, np.ndarray]:
        errors = {
            "mae": table["prediction"] - table["label"],
            "baseline_mae": table["baseline"] - table["label"],
        }
        count = total(np.ones(len(table)))
        return {name: ratio(total(own.abs().to_numpy()), count, np.nan) for name, own in errors.items()}

    def census(self, labels: np.ndarray) -> dict[str, Any]:
        return {"target_range": [float(labels.min()), float(labels.max())]}


_MEASURES = {TwoGroups: OfTwoGroups(), SeveralGroups: OfSeveralGroups(), Number: OfNumber()}


def measures_of(target: Target) -> Measures:
    return _MEASURES[type(target)]
