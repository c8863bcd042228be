"""What a model predicts: binary classification, multiclass classification or regression."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import polars as pl

from szdl.design.intervals import compute_auc_interval, compute_r2_interval
from szdl.design.strata import Strata


@dataclass(frozen=True)
class Target(ABC):
    """Defines a task's labels, model outputs, columns of predictions.csv and primary metric.

    A cohort's ``labels`` are indices into ``names`` for classification, and the values themselves for
    regression. A model's ``outputs`` have the shape that ``make_ideal_outputs`` returns.

    Args:
        names: The groups' names in the order of their labels, or the name of the predicted column.

    Attributes:
        kind: The name under which the task is stored in runs and saved models.
        task: The name of the task in messages, such as ``"regression"``.
        metric: The name of the primary metric.
        chance: The primary metric's chance level.
        has_groups: Whether the task is classification.
    """

    names: tuple[str, ...]

    kind: ClassVar[str]
    task: ClassVar[str]
    metric: ClassVar[str]
    chance: ClassVar[float] = 0.5
    has_groups: ClassVar[bool] = True

    @property
    def width(self) -> int:
        """The number of outputs of a network's last layer."""
        return len(self.names)

    @property
    def class_names(self) -> tuple[str, ...]:
        """The names of the classes that ``assign_classes`` numbers."""
        return self.names

    @property
    def contrasts(self) -> dict[int, str]:
        """The audit's one-versus-rest comparisons, as ``{label: name for the remaining classes}``."""
        return {1: self.class_names[0]}

    def make_ideal_outputs(self, labels: np.ndarray) -> np.ndarray:
        """Return what a perfect model would predict.

        Args:
            labels: Each row's true label, ``(row,)``.

        Returns:
            ``(row, group)`` for multiclass classification, and ``(row,)`` otherwise.
        """
        return labels

    def assign_fold_strata(self, labels: np.ndarray, n_folds: int) -> np.ndarray:
        """Assign subjects to the strata by which folds are stratified.

        Args:
            labels: Each subject's label, ``(subject,)``.
            n_folds: The number of folds.

        Returns:
            Each subject's stratum, numbered from 0.
        """
        return labels

    def assign_classes(self, labels: np.ndarray) -> np.ndarray:
        """Assign subjects to classes, for figures and the search for confounds, which compare groups.

        Args:
            labels: Each subject's label, ``(subject,)``.

        Returns:
            Indices into ``class_names``. A regression target is split at its median.
        """
        return labels

    def compute_class_scores(self, table: pl.DataFrame, label: int) -> np.ndarray:
        """Compute how strongly each prediction points to one class.

        Args:
            table: A predictions table.
            label: The class, as a key of ``contrasts``.

        Returns:
            Values from 0 to 1, ``(row,)``.
        """
        _, outputs = self.read_predictions(table)
        return outputs[:, label] if outputs.ndim > 1 else outputs

    def compute_interval(
        self, value: float, variance: float, labels: np.ndarray, shares: np.ndarray, crossed: bool
    ) -> tuple[float, float]:
        """Compute the 95 % confidence interval of the primary metric.

        Args:
            value: The primary metric.
            variance: Its variance over the test subjects.
            labels: The test subjects' labels, ``(subject,)``.
            shares: One divided by the size of each subject's split group, ``(subject,)``.
            crossed: True for cross-validation, where one split's test subjects are training subjects in
                another. False for a single split.

        Returns:
            The lower and upper limit.
        """
        sizes = np.bincount(labels, shares)
        return compute_auc_interval(value, variance, sizes[sizes > 0], crossed)

    @abstractmethod
    def make_prediction_columns(
        self, labels: np.ndarray, outputs: np.ndarray, training_labels: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Make the columns of predictions.csv that depend on the task.

        Args:
            labels: The true labels, ``(row,)``.
            outputs: The model's outputs for the same rows.
            training_labels: The label of each training subject, ``(subject,)``.

        Returns:
            The columns by name, starting with ``label``.
        """

    @abstractmethod
    def read_predictions(self, table: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Read the labels and outputs back from the columns that ``make_prediction_columns`` made.

        Args:
            table: A predictions table.

        Returns:
            The labels and the model's outputs.
        """

    @abstractmethod
    def score(self, table: pl.DataFrame, strata: Strata, weights: np.ndarray) -> np.ndarray:
        """Compute the primary metric.

        Args:
            table: A predictions table of one repeat.
            strata: The strata and covariates of its rows.
            weights: How often each row counts in each bootstrap or jackknife resample, ``(resample, row)``.

        Returns:
            The metric, ``(resample,)``.
        """


class BinaryTarget(Target):
    """Binary classification. A model outputs the probability of label 1, ``(row,)``."""

    kind = "two groups"
    task = "binary classification"
    metric = "AUC"

    def make_prediction_columns(
        self, labels: np.ndarray, outputs: np.ndarray, training_labels: np.ndarray
    ) -> dict[str, np.ndarray]:
        return {"label": labels, "probability": outputs}

    def read_predictions(self, table: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return table["label"].to_numpy(), table["probability"].to_numpy()

    def score(self, table: pl.DataFrame, strata: Strata, weights: np.ndarray) -> np.ndarray:
        labels, probabilities = self.read_predictions(table)
        return strata.compute_auc(labels == 1, probabilities, weights)


class MulticlassTarget(Target):
    """Multiclass classification. A model outputs each group's probability, ``(row, group)``.

    The primary metric is the mean of the one-versus-rest AUCs.
    """

    kind = "several groups"
    task = "multiclass classification"
    metric = "mean AUC"

    @property
    def contrasts(self) -> dict[int, str]:
        return dict.fromkeys(range(self.width), "the others")

    def make_ideal_outputs(self, labels: np.ndarray) -> np.ndarray:
        return np.eye(self.width)[labels]

    def make_prediction_columns(
        self, labels: np.ndarray, outputs: np.ndarray, training_labels: np.ndarray
    ) -> dict[str, np.ndarray]:
        columns = {"label": np.array(self.names)[labels]}
        for name, probabilities in zip(self.names, outputs.T, strict=True):
            columns[f"probability_{name}"] = probabilities
        return columns

    def read_predictions(self, table: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        labels = np.array([self.names.index(name) for name in table["label"]], int)
        return labels, np.column_stack([table[f"probability_{name}"] for name in self.names])

    def score(self, table: pl.DataFrame, strata: Strata, weights: np.ndarray) -> np.ndarray:
        labels, probabilities = self.read_predictions(table)
        aucs = np.array(
            [
                strata.compute_auc(labels == label, probabilities[:, label], weights)
                for label in np.unique(labels)
            ]
        )
        # A group has no AUC if it shares no site with another group.
        has_auc = np.isfinite(aucs).any(1)
        return aucs[has_auc].mean(0) if has_auc.any() else aucs[0]


class RegressionTarget(Target):
    """Regression. A model outputs the value in the units of the predicted column, ``(row,)``.

    The primary metric is R2 relative to each fold's training mean. The mean of all subjects would be an
    unfair baseline, because the training means of pooled folds correlate negatively with the true values.
    """

    kind = "a number"
    task = "regression"
    metric = "R2"
    chance = 0.0
    has_groups = False

    @property
    def class_names(self) -> tuple[str, ...]:
        return f"Lower {self.names[0]}", f"Higher {self.names[0]}"

    def assign_fold_strata(self, labels: np.ndarray, n_folds: int) -> np.ndarray:
        """Group subjects with neighbouring target values into strata of ``n_folds`` subjects each.

        Stratifying by these gives every fold the full range of the target.
        """
        ranks = np.argsort(np.argsort(labels, kind="stable"))
        return ranks // n_folds

    def assign_classes(self, labels: np.ndarray) -> np.ndarray:
        median = np.median(labels)
        is_high = labels > median if labels.max() > median else labels >= median
        return is_high.astype(int)

    def compute_class_scores(self, table: pl.DataFrame, label: int) -> np.ndarray:
        labels, predictions = self.read_predictions(table)
        return (1 + np.tanh((predictions - table["baseline"].to_numpy()) / labels.std())) / 2

    def compute_interval(
        self, value: float, variance: float, labels: np.ndarray, shares: np.ndarray, crossed: bool
    ) -> tuple[float, float]:
        return compute_r2_interval(value, variance, shares.sum(), crossed)

    def make_prediction_columns(
        self, labels: np.ndarray, outputs: np.ndarray, training_labels: np.ndarray
    ) -> dict[str, np.ndarray]:
        baseline = np.full(len(labels), training_labels.mean())
        return {"label": labels, "prediction": outputs, "baseline": baseline}

    def read_predictions(self, table: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return table["label"].to_numpy().astype(float), table["prediction"].to_numpy().astype(float)

    def score(self, table: pl.DataFrame, strata: Strata, weights: np.ndarray) -> np.ndarray:
        labels, predictions = self.read_predictions(table)
        baseline = table["baseline"].to_numpy()
        return strata.compute_r2(labels - baseline, predictions - baseline, weights)


# The target class for each stored ``kind``.
KINDS: dict[str, type[Target]] = {
    BinaryTarget.kind: BinaryTarget,
    MulticlassTarget.kind: MulticlassTarget,
    RegressionTarget.kind: RegressionTarget,
}
# The name in messages for each stored ``kind``.
TASK_NAMES = {kind: target.task for kind, target in KINDS.items()}


def infer_target(predictions: pl.DataFrame) -> Target:
    """Infer the task from the columns of a predictions table.

    Args:
        predictions: A table with the columns of predictions.csv.

    Returns:
        The target. Its names are placeholders, except for multiclass classification.
    """
    prefix = "probability_"
    names = [column.removeprefix(prefix) for column in predictions.columns if column.startswith(prefix)]
    if names:
        return MulticlassTarget(tuple(names))
    if "prediction" in predictions.columns:
        return RegressionTarget(("the number",))
    return BinaryTarget(("0", "1"))
