"""A fitted pipeline that ends in logistic or ridge regression, as plain arrays.

scikit-learn and skops take longer to import than torch, and applying such a pipeline needs neither.
"""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from szdl.errors import SzdlError, first_line
from szdl.models.estimators._covariances import tangent_columns


@dataclass
class LinearPipeline:
    """``tangents`` has the start, stop, shrinkage and references of each tangent space, in order.

    ``weights`` has a column for each group if there are several. Only a number has ``limits``.
    """

    tangents: list[tuple[int, int, float, np.ndarray]]
    mean: np.ndarray
    scale: np.ndarray
    weights: np.ndarray
    intercept: np.ndarray
    limits: np.ndarray | None = None

    @classmethod
    def of(cls, pipeline: Any) -> Self | None:
        """None unless it is tangent spaces, z-scores and logistic or ridge regression alone."""
        *front, scaler, classifier = (step for _, step in pipeline.steps)
        kinds = [type(step).__name__ for step in (*front, scaler, classifier)]
        before = [*["TangentSpace"] * len(front), "StandardScaler"]
        if kinds not in ([*before, "LogisticRegression"], [*before, "RidgeByC"]):
            return None
        tangents = [(step.start, step.stop, step.shrinkage, step.references_) for step in front]
        table = np.atleast_2d(classifier.coef_)
        weights, limits = table[0] if len(table) == 1 else table.T, getattr(classifier, "limits_", None)
        return cls(tangents, scaler.mean_, scaler.scale_, weights, classifier.intercept_, limits)

    def as_pipeline(self) -> Any:
        """The reverse of ``of``, with the same names for the steps."""
        from sklearn.linear_model import LogisticRegression
        from sklearn.pipeline import Pipeline, make_pipeline
        from sklearn.preprocessing import StandardScaler

        from szdl.models.estimators.regressors import RidgeByC
        from szdl.models.estimators.tangent import TangentSpace

        def fitted(estimator: Any, **attributes: Any) -> Any:
            vars(estimator).update(attributes)
            return estimator

        steps = [
            fitted(TangentSpace(references.shape[-1], start, stop, shrinkage), references_=references)
            for start, stop, shrinkage, references in self.tangents
        ]
        steps.append(fitted(StandardScaler(), mean_=self.mean, scale_=self.scale))
        if self.limits is None:
            table = np.atleast_2d(self.weights.T)
            last = fitted(LogisticRegression(), coef_=table, classes_=np.arange(max(2, len(table))))
        else:
            last = fitted(RidgeByC(), coef_=self.weights, limits_=self.limits)
        last.intercept_ = self.intercept
        return Pipeline([*make_pipeline(*steps).steps, ("classifier", last)])

    def predict(self, values: np.ndarray) -> np.ndarray:
        """Of a number."""
        assert self.limits is not None
        return self._scores(values).clip(*self.limits)

    def predict_proba(self, values: np.ndarray) -> np.ndarray:
        log_odds = self._scores(values)
        if log_odds.ndim == 2:
            return np.exp(log_odds - np.logaddexp.reduce(log_odds, 1, keepdims=True))
        return np.exp(-np.logaddexp(0, np.column_stack([log_odds, -log_odds])))

    def _scores(self, values: np.ndarray) -> np.ndarray:
        for start, stop, shrinkage, references in self.tangents:
            values = tangent_columns(values, start, stop, shrinkage, references)
        if values.shape[1] != len(self.weights):
            raise SzdlError(f"The model takes {len(self.weights)} features, and these are {values.shape[1]}.")
        return ((values - self.mean) / self.scale) @ self.weights + self.intercept

    def save(self, path: Path) -> None:
        arrays: dict[str, Any] = {
            name: value for name, value in vars(self).items() if name != "tangents" and value is not None
        }
        arrays |= {f"references{index}": tangent[3] for index, tangent in enumerate(self.tangents)}
        np.savez(path, allow_pickle=False, tangents=[tangent[:3] for tangent in self.tangents], **arrays)

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            with np.load(path, allow_pickle=False) as arrays:
                tangents = [
                    (int(start), int(stop), shrinkage, arrays[f"references{index}"])
                    for index, (start, stop, shrinkage) in enumerate(arrays["tangents"])
                ]
                mean, scale, weights, intercept = (
                    arrays[name] for name in ("mean", "scale", "weights", "intercept")
                )
                return cls(tangents, mean, scale, weights, intercept, arrays.get("limits"))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise SzdlError(f"{path} is missing or damaged ({first_line(error)}). Restore it.") from error
