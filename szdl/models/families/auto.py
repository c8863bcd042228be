"""``model=auto``: chooses among, or stacks, several models by cross-validation on the training subjects."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

from szdl.data.cohort import Cohort
from szdl.design.folds import average_by_group
from szdl.errors import SzdlError, require_choice
from szdl.files import read_json, write_json
from szdl.models.base import Model, load_model
from szdl.models.families.wrapper import Wrapper, predict_out_of_fold
from szdl.models.outputs import is_regression


@dataclass(kw_only=True)
class Auto(Wrapper):
    """A weighted mean of candidate models.

    The weights are chosen again in every fold, so the score includes the cost of choosing. They minimise the
    squared error of the subjects' out-of-fold predictions, which in classification is the Brier score.

    Args:
        candidates: The models, by name. A candidate that is set to None is not used.
        combine: ``stack`` takes the best weighted mean of the candidates, and ``best`` the best single one.
        inner_folds: The number of folds into which the training subjects are split.

    Attributes:
        fitted: After ``fit``, the weight and the fitted model of each candidate whose weight is above zero.
    """

    candidates: dict[str, Model | None]
    combine: str = "stack"
    inner_folds: int = 5

    def __post_init__(self) -> None:
        require_choice("model.combine", self.combine, ["stack", "best"])
        self.models = {name: model for name, model in sorted(self.candidates.items()) if model}
        if not self.models:
            raise SzdlError("model.candidates is empty. Keep at least one candidate.")

    @property
    def wrapped_models(self) -> list[Model]:
        return list(self.models.values())

    @property
    def fitted_wrapped_models(self) -> list[Model]:
        return [model for _, model in self.fitted]

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        workspaces = {
            name: workspace / f"candidate{index}" if workspace else None
            for index, name in enumerate(self.models)
        }
        predictions = [
            predict_out_of_fold(model, cohort, rows, self.inner_folds, seed, workspaces[name])
            for name, model in self.models.items()
        ]
        weights = self._choose_weights(_compute_subject_errors(np.array(predictions), cohort, rows))
        self.fitted_target = cohort.target
        self.chosen = dict(zip(self.models, weights.tolist(), strict=True))
        self.fitted: list[tuple[float, Model]] = []
        for name, weight in self.chosen.items():
            if weight > 0:
                model = self.models[name].clone()
                model.fit(cohort, rows, seed=seed, workspace=workspaces[name])
                self.fitted.append((weight, model))

    def _choose_weights(self, errors: np.ndarray) -> np.ndarray:
        """Return the models' ensemble weights, given their out-of-fold errors ``(observation, model)``.

        The weights sum to 1, and minimise the squared error of the combined prediction. With
        ``combine="best"``, one model gets all the weight.
        """
        n_observations, n_candidates = errors.shape
        if self.combine == "best":
            weights = np.eye(n_candidates)[np.argmin((errors**2).mean(0))]
        else:
            # Non-negative least squares, with a last row that asks for a positive sum. Rescaled to sum to 1,
            # the solution is the best point of the simplex.
            matrix = np.vstack([errors, np.ones(n_candidates)])
            weights, _ = nnls(matrix, np.append(np.zeros(n_observations), 1))
        return weights / weights.sum()

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        mean = np.sum([weight * model.predict(cohort, rows) for weight, model in self.fitted], 0)
        return mean if is_regression(self.fitted_target) else mean.clip(0, 1)

    def write_state(self, folder: Path) -> None:
        write_json(folder / "weights.json", [weight for weight, _ in self.fitted])
        for index, (_, model) in enumerate(self.fitted):
            model.save(folder / f"member{index}")

    def read_state(self, folder: Path, trusted: bool) -> None:
        self.fitted = [
            (weight, load_model(folder / f"member{index}", trusted=trusted))
            for index, weight in enumerate(read_json(folder / "weights.json"))
        ]


def _compute_subject_errors(predictions: np.ndarray, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
    """Return each model's signed prediction error for each subject, averaged over the subject's segments.

    ``predictions`` has the shape ``(model, segment, ...)``. The result has a column for each model, and a row
    for each subject, or in multiclass classification for each subject and group.
    """
    ideal = cohort.target.make_ideal_outputs(cohort.labels[rows])
    segment_errors = np.moveaxis(predictions - ideal, 0, -1)
    errors = average_by_group(segment_errors, cohort.subjects[rows])[0].reshape(-1, len(predictions))
    if is_regression(cohort.target):  # The target's unit must not affect the weights.
        return errors / (ideal.std() or 1)
    return errors
