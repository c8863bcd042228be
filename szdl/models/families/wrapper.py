"""Base classes for models that are built from other models, and the inner cross-validation that they use."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.models.base import Model, Requirements

if TYPE_CHECKING:
    from torch import nn


@dataclass(kw_only=True)
class Wrapper(Model):
    """A model that contains other models, and derives its properties from theirs.

    For example, it supports the targets that all of them support, and has the caveats of each. It does not
    pass on ``predict_permuted``, because a wrapper fits something in addition to the models that it wraps.
    """

    @property
    @abstractmethod
    def wrapped_models(self) -> list[Model]:
        """The unfitted models. There is at least one."""

    @property
    @abstractmethod
    def fitted_wrapped_models(self) -> list[Model]:
        """After ``fit``, the fitted copies that the predictions come from."""

    @property
    def targets(self) -> tuple[str, ...]:
        first, *others = self.wrapped_models
        return tuple(kind for kind in first.targets if all(kind in model.targets for model in others))

    def require_target(self, kind: str) -> None:
        for model in self.wrapped_models:
            model.require_target(kind)

    @property
    def balances_groups(self) -> bool:
        return all(model.balances_groups for model in self.wrapped_models)

    @property
    def leak(self) -> str | None:
        return next((model.leak for model in self.wrapped_models if model.leak), None)

    @property
    def caveats(self) -> list[str]:
        return list(dict.fromkeys(caveat for model in self.wrapped_models for caveat in model.caveats))

    @property
    def frontends(self) -> "list[Callable[..., nn.Module]]":
        return [frontend for model in self.wrapped_models for frontend in model.frontends]

    @property
    def invariances(self) -> tuple[str, ...]:
        first, *others = self.wrapped_models
        return tuple(name for name in first.invariances if all(name in model.invariances for model in others))

    @property
    def adapts_to_sites(self) -> bool:
        return any(model.adapts_to_sites for model in self.wrapped_models)

    @property
    def min_recording_seconds(self) -> float:
        return max(model.min_recording_seconds for model in self.wrapped_models)

    @property
    def trainer_arguments(self) -> dict[str, Any] | None:
        for model in self.wrapped_models:
            if model.trainer_arguments is not None:
                return model.trainer_arguments
        return None

    def get_requirements(self, sfreq: float) -> Requirements:
        requirements = [model.get_requirements(sfreq) for model in self.wrapped_models]
        return Requirements(
            montage=any(required.montage for required in requirements),
            unit=any(required.unit for required in requirements),
            sfreq=max(required.sfreq for required in requirements),
        )

    def check(self) -> None:
        for model in self.wrapped_models:
            model.check()

    def check_channels(self, channels: Sequence[str]) -> None:
        for model in self.wrapped_models:
            model.check_channels(channels)

    def prepare(self, cohort: Cohort) -> None:
        for model in self.wrapped_models:
            model.prepare(cohort)

    def adapt_to_site(self, cohorts: Sequence[Cohort]) -> None:
        for model in self.fitted_wrapped_models:
            model.adapt_to_site(cohorts)

    def use_training_site(self, name: str) -> None:
        for model in self.fitted_wrapped_models:
            model.use_training_site(name)


class SingleModelWrapper(Wrapper):
    """A wrapper around exactly one model.

    Attributes:
        model: The unfitted model. Subclasses declare it as a field.
        fitted: The fitted copy of ``model``, which the subclass's ``fit`` sets.
    """

    model: Model
    fitted: Model

    @property
    def wrapped_model(self) -> Model:
        return self.model

    @property
    def wrapped_models(self) -> list[Model]:
        return [self.model]

    @property
    def fitted_wrapped_models(self) -> list[Model]:
        return [self.fitted]

    def build_transform(self, cohort: Cohort) -> "nn.Module | None":
        return self.model.build_transform(cohort)


def predict_out_of_fold(
    model: Model, cohort: Cohort, rows: np.ndarray, n_folds: int, seed: int, workspace: Path | None = None
) -> np.ndarray:
    """Cross-validate a model within the training subjects, for choices that must not see a test subject.

    Args:
        model: The model. It is cloned for each inner fold, and is not fitted itself.
        cohort: All segments and their labels.
        rows: The indices of the training segments.
        n_folds: The number of inner folds, which split ``rows`` by subject.
        seed: The seed for the inner folds and the fits.
        workspace: A folder in which each inner fit gets a subfolder for its checkpoints.

    Returns:
        A prediction for each of ``rows``, from the clone that was not trained on that subject. The shape is
        that of ``Model.predict``.
    """
    predictions = np.empty(cohort.target.make_ideal_outputs(cohort.labels[rows]).shape)
    for index, (train, test) in enumerate(cohort.inner_folds(rows, n_folds, seed)):
        inner_workspace = workspace / f"inner{index}" if workspace else None
        inner_model = model.clone()
        inner_model.fit(cohort, rows[train], seed=seed, workspace=inner_workspace)
        predictions[test] = inner_model.predict(cohort, rows[test])
    return predictions
