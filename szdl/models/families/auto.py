"""Choosing among, or stacking, several models on inner subjects."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

from szdl.data.cohort import Cohort
from szdl.design.folds import group_means
from szdl.errors import SzdlError, require_choice
from szdl.files import read_json, write_json
from szdl.models.base import Model, load_model
from szdl.models.families.inner import out_of_fold
from szdl.models.families.wrapper import Wrapper
from szdl.models.outputs import is_number


@dataclass(kw_only=True)
class Auto(Wrapper):
    """The choice is made again in every fold, so the score includes the cost of choosing.

    ``best`` takes the candidate with the lowest squared error on inner subjects, which for groups is the
    Brier score. ``stack`` takes the weighted mean of candidates that has the lowest.
    A candidate set to None is left out.
    """

    candidates: dict[str, Model | None]
    combine: str = "stack"
    inner_folds: int = 5

    def __post_init__(self) -> None:
        require_choice("model.combine", self.combine, ["stack", "best"])
        self.models = {name: model for name, model in sorted(self.candidates.items()) if model}
        if not self.models:
            raise SzdlError("model.candidates is empty. Keep at least one.")

    @property
    def wrapped_models(self) -> list[Model]:
        return list(self.models.values())

    @property
    def fitted_wrapped_models(self) -> list[Model]:
        return [model for _, model in self.fitted]

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        places = [workspace and workspace / f"candidate{index}" for index in range(len(self.models))]
        inner = [
            out_of_fold(model, cohort, rows, self.inner_folds, seed, place)
            for model, place in zip(self.models.values(), places, strict=True)
        ]
        self.fitted_target, ideal = cohort.target, cohort.target.ideal(cohort.labels[rows])
        errors = group_means(np.moveaxis(np.array(inner) - ideal, 0, -1), cohort.subjects[rows])[0]
        errors = errors.reshape(-1, len(inner))
        if is_number(cohort.target):
            errors = errors / (ideal.std() or 1)
        if self.combine == "best":
            weights = np.eye(len(inner))[np.argmin((errors**2).mean(0))]
        else:  # The last row asks for a positive sum; scaled to one, that is the simplex's best point.
            weights = nnls(np.vstack([errors, np.ones(len(inner))]), np.append(np.zeros(len(errors)), 1))[0]
        self.chosen = dict(zip(self.models, (weights / weights.sum()).tolist(), strict=True))
        self.fitted = []
        for model, weight, place in zip(self.models.values(), self.chosen.values(), places, strict=True):
            if weight > 0:
                self.fitted.append((weight, model.fresh()))
                self.fitted[-1][1].fit(cohort, rows, seed=seed, workspace=place)

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        mean = np.sum([weight * model.predict(cohort, rows) for weight, model in self.fitted], 0)
        return mean if is_number(self.fitted_target) else mean.clip(0, 1)

    def write_state(self, folder: Path) -> None:
        write_json(folder / "weights.json", [weight for weight, _ in self.fitted])
        for index, (_, model) in enumerate(self.fitted):
            model.save(folder / f"member{index}")

    def read_state(self, folder: Path, trusted: bool) -> None:
        weights = read_json(folder / "weights.json")
        self.fitted = [
            (weight, load_model(folder / f"member{n}", trusted=trusted)) for n, weight in enumerate(weights)
        ]
