"""Fixed features, computed once for a cohort, into a classical classifier."""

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
from szdl.design.folds import RowSplit, group_means
from szdl.errors import SzdlError, first_line
from szdl.frontends import BandCovariance
from szdl.models.base import Model
from szdl.models.estimators._linear import LinearPipeline
from szdl.models.estimators.presets import COUNTERPARTS, Classifier
from szdl.models.estimators.selection import Selection
from szdl.models.outputs import EVERY_KIND, GROUPS, is_number, outputs_of, require_every_group
from szdl.models.training.extraction import extract
from szdl.specs import call_with_accepted

SELECTION_LEAK = (
    "Features were selected on all subjects, test subjects included, so the score is too high. "
    "Use model.selection.subjects=train for one that holds."
)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Finding them is slow. NumPy's and SciPy's are both there once scikit-learn is imported."""
    return ThreadpoolController()


@dataclass(kw_only=True)
class FeatureModel(Model):
    """Features, then tangent space for covariances, selection, z-scores and the classifier.

    Args:
        features: front-ends by name, whose outputs are joined. None leaves one out.
        pool: average each recording's segments into one row, in training and in prediction.
    """

    features: dict[str, Callable[..., nn.Module] | None]
    classifier: Classifier = field(default_factory=Classifier)
    selection: Selection = field(default_factory=Selection)
    pool: bool = False

    def __post_init__(self) -> None:
        self.blocks = [factory for _, factory in sorted(self.features.items()) if factory]
        if stray := [name for name, factory in self.features.items() if factory and not callable(factory)]:
            raise SzdlError(
                f"model.features.{stray[0]} is not one of this model's front-ends. Check its name."
            )
        if not self.blocks:
            raise SzdlError("model.features is empty. Keep at least one front-end.")

    @property
    def targets(self) -> tuple[str, ...]:
        return EVERY_KIND if self.classifier.name in COUNTERPARTS else GROUPS

    def require_target(self, kind: str) -> None:
        if kind not in GROUPS:
            self.classifier.require_counterpart()

    @property
    def balances_groups(self) -> bool:
        return self.classifier.balances_groups

    @property
    def leak(self) -> str | None:
        return SELECTION_LEAK if self.selection.method and self.selection.subjects == "all" else None

    @property
    def frontends(self) -> list[Callable[..., nn.Module]]:
        return self.blocks

    def prepare(self, cohort: Cohort) -> None:
        for factory in self.blocks:
            extract(factory, cohort)

    def _rows(self, cohort: Cohort, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The classifier's rows, a segment that stands for each, and the row of each segment."""
        values = np.hstack([extract(factory, cohort)[rows] for factory in self.blocks])
        if not self.pool:
            return values.astype(float), rows, np.arange(len(rows))
        means, first, unit = group_means(values, cohort.table["recording"].to_numpy()[rows])
        return means, rows[first], unit

    def _transformer(self, cohort: Cohort, values: np.ndarray, labels: np.ndarray) -> tuple[Any, np.ndarray]:
        """All that comes before the classifier, fitted to ``values``, and what it makes of them."""
        from sklearn.pipeline import make_pipeline
        from sklearn.preprocessing import StandardScaler

        from szdl.models.estimators.tangent import TangentSpace

        steps, stop = [], values.shape[1]
        for factory in reversed(
            self.blocks
        ):  # From the back, so that the columns in front keep their places.
            start = stop - extract(factory, cohort).shape[1]
            if getattr(factory, "func", factory) is BandCovariance:
                steps.append(TangentSpace(len(cohort.channels), start, stop))
                values = steps[-1].fit_transform(values)
            stop = start
        if self.selection.method:
            seen, seen_labels = values, labels
            if self.leak:
                seen, everyone, _ = self._rows(cohort, np.arange(len(cohort)))
                seen, seen_labels = (
                    make_pipeline(*steps).transform(seen) if steps else seen,
                    cohort.labels[everyone],
                )
            steps.append(self.selection.build(number=is_number(cohort.target)).fit(seen, seen_labels))
            values = steps[-1].transform(values)
        steps.append(StandardScaler())
        return make_pipeline(*steps), steps[-1].fit_transform(values)

    def _fitted(self, values: np.ndarray, labels: np.ndarray, seed: int, tuned: dict[str, Any]) -> Any:
        number = is_number(self.fitted_target)
        try:
            return self.classifier.build(seed, len(values), tuned, number=number).fit(values, labels)
        except (ValueError, IndexError) as error:
            raise SzdlError(
                f"classifier={self.classifier.name} cannot be fitted to "
                f"{values.shape[0]} rows of {values.shape[1]} "
                f"features ({first_line(error)}). Check classifier.params, or choose another."
            ) from error

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        from sklearn.pipeline import Pipeline

        values, rows, _ = self._rows(cohort, rows)
        labels, self.fitted_target = cohort.labels[rows], cohort.target
        self.require_target(cohort.target.kind)
        require_every_group(cohort.target, labels)
        # The matrices are small, and BLAS threads would cost more than they give.
        small = values.size < 10**6
        with _thread_pools().limit(limits=1 if small else None, user_api="blas"):
            threads = torch.get_num_threads() if small else 1
            tuned = self._tune(cohort, values, rows, seed, threads) if self.classifier.tune else {}
            transformer, inputs = self._transformer(cohort, values, labels)
            self._pipeline: Any = Pipeline(
                [*transformer.steps, ("classifier", self._fitted(inputs, labels, seed, tuned))]
            )
        self._predictor: Any = LinearPipeline.of(self._pipeline) or self._pipeline
        self.chosen = {**tuned, "n_features": inputs.shape[1]}

    def _tune(
        self, cohort: Cohort, values: np.ndarray, rows: np.ndarray, seed: int, threads: int
    ) -> dict[str, Any]:
        """The inner folds are fitted side by side, each in a thread."""
        from szdl.models.estimators._wide_logistic import WideLogistic

        subjects, labels = cohort.subjects[rows], cohort.labels[rows]
        target, ideal = cohort.target, cohort.target.ideal(labels)
        splits = cohort.inner_folds(rows, self.classifier.inner_folds, seed)
        # With params it may be liblinear, which like libsvm has one generator for the whole process.
        plain = self.classifier.name == "logistic" and not self.classifier.params

        def predictor(split: RowSplit) -> Callable[[dict[str, Any]], np.ndarray]:
            """From settings to the predictions for that inner fold's held-out rows."""
            train, test = split
            transformer, inputs = self._transformer(cohort, values[train], labels[train])
            targets, held_out = labels[train], transformer.transform(values[test])
            suits = plain and target.has_groups and WideLogistic.suits(inputs, targets, held_out)
            wide = WideLogistic(inputs, targets, held_out) if suits else None

            def predicted(settings: dict[str, Any]) -> np.ndarray:
                if wide and (chances := wide.probabilities(**settings)) is not None:
                    return chances
                return outputs_of(self._fitted(inputs, targets, seed, settings), held_out, target)

            return predicted

        def squared_error(settings: dict[str, Any]) -> float:
            chances = np.empty(ideal.shape)
            for (_, test), own in zip(splits, pool.map(lambda fold: fold(settings), folds), strict=True):
                chances[test] = own
            return float(np.mean(group_means(chances - ideal, subjects)[0] ** 2))

        with ThreadPoolExecutor(threads if plain else 1) as pool:
            folds = list(pool.map(predictor, splits))
            trials = self.classifier.search(squared_error, seed)
        name = "inner_loss" if is_number(target) else "inner_brier"
        self.curve = [
            {"trial": n + 1, name: trial["loss"], **trial["settings"]} for n, trial in enumerate(trials)
        ]
        return min(trials, key=lambda trial: trial["loss"])["settings"]

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        values, _, unit = self._rows(cohort, rows)
        return outputs_of(self._predictor, values, self.fitted_target)[unit]

    @property
    def pipeline(self) -> Any:
        """What was fitted, as scikit-learn's Pipeline."""
        return self._predictor.as_pipeline() if self._pipeline is None else self._pipeline

    def count_parameters(self) -> int | None:
        classifier = self.pipeline[-1]
        if hasattr(classifier, "coef_") and hasattr(classifier, "intercept_"):
            return int(classifier.coef_.size + classifier.intercept_.size)
        return None

    def write_state(self, folder: Path) -> None:
        if isinstance(self._predictor, LinearPipeline):
            self._predictor.save(folder / "linear.npz")
        else:
            from szdl.models.estimators.storage import save_estimator

            save_estimator(self._pipeline, folder / "pipeline.skops")

    def read_state(self, folder: Path, trusted: bool) -> None:
        if (folder / "linear.npz").exists():
            self._predictor, self._pipeline = LinearPipeline.load(folder / "linear.npz"), None
        else:
            from szdl.models.estimators.storage import load_estimator

            self._predictor = self._pipeline = load_estimator(folder / "pipeline.skops")

    def named_features(self, cohort: Cohort) -> tuple[np.ndarray, list[str]]:
        names = []
        for factory in self.blocks:
            frontend: Any = call_with_accepted(factory, **cohort.geometry)
            width, own = extract(factory, cohort).shape[1], getattr(frontend, "names", None) or []
            if isinstance(frontend, BandCovariance):
                names += frontend.feature_names(cohort.channels)
            elif len(own) * len(cohort.channels) == width:
                names += [f"{name}, {channel}" for channel in cohort.channels for name in own]
            else:
                names += [f"{type(frontend).__name__} {index}" for index in range(width)]
        return np.hstack([extract(factory, cohort) for factory in self.blocks]), names
