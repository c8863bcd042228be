"""Classical models: hand-crafted features, computed once for a cohort, and a scikit-learn estimator.

scikit-learn is imported inside the methods that need it, because a saved linear model predicts without it.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import nn

from szdl.data.cohort import Cohort
from szdl.design.folds import RowSplit, average_by_group
from szdl.errors import SzdlError, first_line
from szdl.frontends import BandCovariance
from szdl.models.base import Model
from szdl.models.estimators.linear_pipeline import LinearPipeline
from szdl.models.estimators.presets import REGRESSION_PRESETS, Classifier
from szdl.models.estimators.selection import Selection
from szdl.models.outputs import (
    ALL_TARGET_KINDS,
    CLASSIFICATION_KINDS,
    is_regression,
    predict_with_estimator,
    require_every_group,
)
from szdl.models.training.extraction import extract_features
from szdl.notices import Notice
from szdl.specs import call_with_accepted

SELECTION_LEAK = Notice(
    "model_leak",
    "warning",
    "Features were selected on all subjects, test subjects included, so the score is too high. "
    "Set model.selection.subjects=train for a score that holds on new subjects.",
)
# For feature matrices with fewer values than this, BLAS threads cost more time than they save.
_SMALL_MATRIX_VALUES = 10**6


@functools.cache
def _find_thread_pools() -> ThreadpoolController:
    """Return a controller of the loaded BLAS libraries' threads. It is cached, because finding them is slow.

    Call it after importing scikit-learn, which loads the BLAS libraries of both NumPy and SciPy.
    """
    return ThreadpoolController()


@dataclass(kw_only=True)
class FeatureModel(Model):
    """A pipeline of features, tangent space (for covariances), feature selection, z-scores and a classifier.

    Args:
        features: Front-ends by name, whose outputs are concatenated. One that is set to None is not used.
        classifier: The classifier, or for regression its counterpart, and how to tune it.
        selection: How to select features.
        pool: Average the features of each recording's segments into one sample, both in training and in
            prediction.

    Attributes:
        blocks: The front-ends that are used, sorted by name, which is the order of their columns.
    """

    features: dict[str, Callable[..., nn.Module] | None]
    classifier: Classifier = field(default_factory=Classifier)
    selection: Selection = field(default_factory=Selection)
    pool: bool = False

    def __post_init__(self) -> None:
        self.blocks = [factory for _, factory in sorted(self.features.items()) if factory]
        for name, factory in self.features.items():
            if factory and not callable(factory):
                raise SzdlError(
                    f"model.features.{name} is not one of this model's front-ends. Check its name."
                )
        if not self.blocks:
            raise SzdlError("model.features is empty. Keep at least one front-end.")

    # Training

    def prepare(self, cohort: Cohort) -> None:
        """Compute and cache the features of all segments."""
        for factory in self.blocks:
            extract_features(factory, cohort)

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        from sklearn.pipeline import Pipeline

        features, rows, _ = self._build_feature_matrix(cohort, rows)
        labels = cohort.labels[rows]
        self.fitted_target = cohort.target
        self.require_target(cohort.target.kind)
        require_every_group(cohort.target, labels)

        # Threads go to the inner folds if the matrix is small, and otherwise to BLAS.
        is_small = features.size < _SMALL_MATRIX_VALUES
        with _find_thread_pools().limit(limits=1 if is_small else None, user_api="blas"):
            n_threads = torch.get_num_threads() if is_small else 1
            tuned = self._tune(cohort, features, rows, seed, n_threads) if self.classifier.tune else {}
            transformer, inputs = self._fit_transformer(cohort, features, labels)
            classifier = self._fit_classifier(inputs, labels, seed, tuned)
        self._pipeline: Any = Pipeline([*transformer.steps, ("classifier", classifier)])
        self._predictor: Any = LinearPipeline.from_pipeline(self._pipeline) or self._pipeline
        self.chosen = {**tuned, "n_features": inputs.shape[1]}

    def _build_feature_matrix(
        self, cohort: Cohort, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Build the feature matrix of the segments ``rows``, averaged by recording if ``pool`` is set.

        Returns:
            The matrix ``(sample, feature)``, the index of one segment of each sample, and the sample that
            each of ``rows`` belongs to.
        """
        features = np.hstack([extract_features(factory, cohort)[rows] for factory in self.blocks])
        if not self.pool:
            return features.astype(float), rows, np.arange(len(rows))
        means, first_indices, sample_of_row = average_by_group(
            features, cohort.table["recording"].to_numpy()[rows]
        )
        return means, rows[first_indices], sample_of_row

    def _fit_transformer(
        self, cohort: Cohort, features: np.ndarray, labels: np.ndarray
    ) -> tuple[Any, np.ndarray]:
        """Fit all steps before the classifier, and return them as a pipeline, with their output."""
        from sklearn.pipeline import make_pipeline
        from sklearn.preprocessing import StandardScaler

        from szdl.models.estimators.tangent import TangentSpace

        steps = []
        # Tangent space changes a block's width. Going backwards keeps the earlier blocks' columns in place.
        stop = features.shape[1]
        for factory in reversed(self.blocks):
            start = stop - extract_features(factory, cohort).shape[1]
            if getattr(factory, "func", factory) is BandCovariance:
                tangent_space = TangentSpace(len(cohort.channels), start, stop)
                features = tangent_space.fit_transform(features)
                steps.append(tangent_space)
            stop = start

        if self.selection.method:
            selector = self.selection.build(number=is_regression(cohort.target))
            if self.leak:  # A paper's recipe selects features on all subjects.
                all_features, all_rows, _ = self._build_feature_matrix(cohort, np.arange(len(cohort)))
                if steps:
                    all_features = make_pipeline(*steps).transform(all_features)
                selector.fit(all_features, cohort.labels[all_rows])
            else:
                selector.fit(features, labels)
            features = selector.transform(features)
            steps.append(selector)

        scaler = StandardScaler()
        return make_pipeline(*steps, scaler), scaler.fit_transform(features)

    def _fit_classifier(
        self, inputs: np.ndarray, labels: np.ndarray, seed: int, tuned: dict[str, Any]
    ) -> Any:
        """Build the estimator with the hyperparameters ``tuned``, and fit it."""
        try:
            estimator = self.classifier.build(
                seed, len(inputs), tuned, number=is_regression(self.fitted_target)
            )
            return estimator.fit(inputs, labels)
        except (ValueError, IndexError) as error:
            n_rows, n_features = inputs.shape
            raise SzdlError(
                f"classifier={self.classifier.name} cannot be fitted to {n_rows} rows of {n_features} "
                f"features ({first_line(error)}). Check classifier.params, or choose another classifier."
            ) from error

    def _tune(
        self, cohort: Cohort, features: np.ndarray, rows: np.ndarray, seed: int, n_threads: int
    ) -> dict[str, Any]:
        """Return the hyperparameters with the lowest squared error over subjects in the inner folds."""
        from szdl.models.estimators.wide_logistic import WideLogistic

        target = cohort.target
        subjects = cohort.subjects[rows]
        labels = cohort.labels[rows]
        ideal = target.make_ideal_outputs(labels)
        splits = cohort.inner_folds(rows, self.classifier.inner_folds, seed)
        # Only the default logistic regression runs in threads. With params it may use liblinear, which like
        # libsvm has one random generator for the whole process.
        is_default_logistic = self.classifier.name == "logistic" and not self.classifier.params

        def prepare_fold(split: RowSplit) -> Callable[[dict[str, Any]], np.ndarray]:
            """Transform an inner fold's data, and return a function from hyperparameters to predictions."""
            train, test = split
            train_labels = labels[train]
            transformer, train_inputs = self._fit_transformer(cohort, features[train], train_labels)
            test_inputs = transformer.transform(features[test])
            fast_solver = None
            may_use_fast_solver = is_default_logistic and target.has_groups
            if may_use_fast_solver and WideLogistic.is_applicable(train_inputs, train_labels, test_inputs):
                fast_solver = WideLogistic(train_inputs, train_labels, test_inputs)

            def predict_fold(settings: dict[str, Any]) -> np.ndarray:
                probabilities = fast_solver.predict_held_out(**settings) if fast_solver else None
                if probabilities is not None:
                    return probabilities
                classifier = self._fit_classifier(train_inputs, train_labels, seed, settings)
                return predict_with_estimator(classifier, test_inputs, target)

            return predict_fold

        with ThreadPoolExecutor(n_threads if is_default_logistic else 1) as executor:
            fold_predictors = list(executor.map(prepare_fold, splits))

            def compute_squared_error(settings: dict[str, Any]) -> float:
                predictions = np.empty(ideal.shape)
                results = executor.map(lambda predict_fold: predict_fold(settings), fold_predictors)
                for (_, test), fold_predictions in zip(splits, results, strict=True):
                    predictions[test] = fold_predictions
                subject_errors = average_by_group(predictions - ideal, subjects)[0]
                return float(np.mean(subject_errors**2))

            trials = self.classifier.search(compute_squared_error, seed)

        loss_column = "inner_loss" if is_regression(target) else "inner_brier"
        self.curve = [
            {"trial": number, loss_column: trial["loss"], **trial["settings"]}
            for number, trial in enumerate(trials, 1)
        ]
        return min(trials, key=lambda trial: trial["loss"])["settings"]

    # Predicting, saving and loading

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        features, _, sample_of_row = self._build_feature_matrix(cohort, rows)
        return predict_with_estimator(self._predictor, features, self.fitted_target)[sample_of_row]

    @property
    def pipeline(self) -> Any:
        """The fitted steps, as a scikit-learn ``Pipeline``."""
        return self._predictor.to_pipeline() if self._pipeline is None else self._pipeline

    def write_state(self, folder: Path) -> None:
        if isinstance(self._predictor, LinearPipeline):
            self._predictor.save(folder / "linear.npz")
        else:
            from szdl.models.estimators.storage import save_estimator

            save_estimator(self._pipeline, folder / "pipeline.skops")

    def read_state(self, folder: Path, trusted: bool) -> None:
        if (folder / "linear.npz").exists():
            self._predictor = LinearPipeline.load(folder / "linear.npz")
            self._pipeline = None
        else:
            from szdl.models.estimators.storage import load_estimator

            self._predictor = self._pipeline = load_estimator(folder / "pipeline.skops")

    # The other hooks of Model

    @property
    def targets(self) -> tuple[str, ...]:
        return ALL_TARGET_KINDS if self.classifier.name in REGRESSION_PRESETS else CLASSIFICATION_KINDS

    def require_target(self, kind: str) -> None:
        if kind not in CLASSIFICATION_KINDS:
            self.classifier.require_regression_support()

    @property
    def balances_groups(self) -> bool:
        return self.classifier.balances_groups

    @property
    def leak(self) -> str | None:
        return SELECTION_LEAK if self.selection.method and self.selection.subjects == "all" else None

    @property
    def frontends(self) -> list[Callable[..., nn.Module]]:
        return self.blocks

    def count_parameters(self) -> int | None:
        classifier = self.pipeline[-1]
        if hasattr(classifier, "coef_") and hasattr(classifier, "intercept_"):
            return int(classifier.coef_.size + classifier.intercept_.size)
        return None

    def compute_named_features(self, cohort: Cohort) -> tuple[np.ndarray, list[str]]:
        blocks = [extract_features(factory, cohort) for factory in self.blocks]
        names = []
        for factory, block in zip(self.blocks, blocks, strict=True):
            frontend = call_with_accepted(factory, **cohort.geometry)
            names += _name_features(frontend, cohort.channels, block.shape[1])
        return np.hstack(blocks), names


def _name_features(frontend: nn.Module, channels: list[str], n_features: int) -> list[str]:
    """Name each column of a front-end's output, by number if the front-end supplies no names."""
    if isinstance(frontend, BandCovariance):
        return frontend.feature_names(channels)
    names_per_channel = getattr(frontend, "names", None) or []
    if len(names_per_channel) * len(channels) == n_features:
        return [f"{name}, {channel}" for channel in channels for name in names_per_channel]
    return [f"{type(frontend).__name__} {index}" for index in range(n_features)]
