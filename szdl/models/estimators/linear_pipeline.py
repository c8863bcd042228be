"""A fitted pipeline that ends in logistic or ridge regression, held as plain arrays.

scikit-learn and skops take longer to import than torch, and applying such a pipeline needs neither.
"""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from szdl.errors import SzdlError, first_line
from szdl.models.estimators.covariances import project_to_tangent_space


@dataclass
class LinearPipeline:
    """Any number of ``TangentSpace`` steps, a ``StandardScaler``, and a linear model.

    Args:
        tangents: The ``start``, ``stop``, ``shrinkage`` and ``references_`` of each tangent space, in order.
        mean: The scaler's means, of shape ``(feature,)``.
        scale: The scaler's standard deviations, of shape ``(feature,)``.
        weights: The coefficients, of shape ``(feature,)``, or ``(feature, class)`` for more than two classes.
        intercept: The intercept, or one for each class.
        limits: In regression, the range to which predictions are clipped. None in classification.
    """

    tangents: list[tuple[int, int, float, np.ndarray]]
    mean: np.ndarray
    scale: np.ndarray
    weights: np.ndarray
    intercept: np.ndarray
    limits: np.ndarray | None = None

    @classmethod
    def from_pipeline(cls, pipeline: Any) -> Self | None:
        """Extract the arrays of a scikit-learn pipeline.

        Args:
            pipeline: A fitted pipeline of at least two steps.

        Returns:
            Its equivalent, or None if it has any other kind of step.
        """
        *transformers, scaler, model = (step for _, step in pipeline.steps)
        is_supported = (
            all(type(step).__name__ == "TangentSpace" for step in transformers)
            and type(scaler).__name__ == "StandardScaler"
            and type(model).__name__ in ("LogisticRegression", "RidgeByC")
        )
        if not is_supported:
            return None
        tangents = [(step.start, step.stop, step.shrinkage, step.references_) for step in transformers]
        coefficients = np.atleast_2d(model.coef_)
        weights = coefficients[0] if len(coefficients) == 1 else coefficients.T
        limits = getattr(model, "limits_", None)
        return cls(tangents, scaler.mean_, scaler.scale_, weights, model.intercept_, limits)

    def to_pipeline(self) -> Any:
        """Build the equivalent fitted scikit-learn pipeline, with the original names of its steps."""
        from sklearn.linear_model import LogisticRegression
        from sklearn.pipeline import Pipeline, make_pipeline
        from sklearn.preprocessing import StandardScaler

        from szdl.models.estimators.regressors import RidgeByC
        from szdl.models.estimators.tangent import TangentSpace

        def set_fitted(estimator: Any, **attributes: Any) -> Any:
            vars(estimator).update(attributes)
            return estimator

        steps = [
            set_fitted(TangentSpace(references.shape[-1], start, stop, shrinkage), references_=references)
            for start, stop, shrinkage, references in self.tangents
        ]
        steps.append(set_fitted(StandardScaler(), mean_=self.mean, scale_=self.scale))
        if self.limits is None:
            coefficients = np.atleast_2d(self.weights.T)
            classes = np.arange(max(2, len(coefficients)))
            model = set_fitted(LogisticRegression(), coef_=coefficients, classes_=classes)
        else:
            model = set_fitted(RidgeByC(), coef_=self.weights, limits_=self.limits)
        model.intercept_ = self.intercept
        return Pipeline([*make_pipeline(*steps).steps, ("classifier", model)])

    def predict(self, values: np.ndarray) -> np.ndarray:
        """Predict a regression target, of shape ``(row,)``, from features of shape ``(row, feature)``."""
        assert self.limits is not None
        return self._compute_scores(values).clip(*self.limits)

    def predict_proba(self, values: np.ndarray) -> np.ndarray:
        """Predict probabilities, of shape ``(row, class)``, from features of shape ``(row, feature)``."""
        logits = self._compute_scores(values)
        if logits.ndim == 2:
            return np.exp(logits - np.logaddexp.reduce(logits, 1, keepdims=True))
        return np.exp(-np.logaddexp(0, np.column_stack([logits, -logits])))

    def _compute_scores(self, values: np.ndarray) -> np.ndarray:
        """Apply every step up to the linear model's output."""
        for start, stop, shrinkage, references in self.tangents:
            values = project_to_tangent_space(values, start, stop, shrinkage, references)
        if values.shape[1] != len(self.weights):
            raise SzdlError(
                f"The model takes {len(self.weights)} features, but these segments give {values.shape[1]}. "
                "Use the channels and preprocessing that it was trained with."
            )
        return ((values - self.mean) / self.scale) @ self.weights + self.intercept

    def save(self, path: Path) -> None:
        """Write the arrays to an ``.npz`` file."""
        arrays: dict[str, Any] = {
            name: value for name, value in vars(self).items() if name != "tangents" and value is not None
        }
        settings = []
        for index, (start, stop, shrinkage, references) in enumerate(self.tangents):
            settings.append((start, stop, shrinkage))
            arrays[f"references{index}"] = references
        np.savez(path, allow_pickle=False, tangents=settings, **arrays)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a file that ``save`` wrote."""
        try:
            with np.load(path, allow_pickle=False) as arrays:
                tangents = [
                    (int(start), int(stop), shrinkage, arrays[f"references{index}"])
                    for index, (start, stop, shrinkage) in enumerate(arrays["tangents"])
                ]
                return cls(
                    tangents,
                    mean=arrays["mean"],
                    scale=arrays["scale"],
                    weights=arrays["weights"],
                    intercept=arrays["intercept"],
                    limits=arrays.get("limits"),
                )
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise SzdlError(
                f"{path} is missing or damaged ({first_line(error)}). Restore it from a backup, or train "
                "again."
            ) from error
