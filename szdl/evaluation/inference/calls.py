"""Calls that may be undecided, and intervals for a number, by cross-conformal prediction (Vovk 2015)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from szdl.design.target import target_of
from szdl.errors import SzdlError


@dataclass
class HeldOut:
    """A row for each subject and repeat: the fold model that did not see them, and what it gave them.

    A new recording comes as ``by_model``, what each fold model gives it. A held-out subject is compared with
    it under the one model that saw neither. The mean of the models is narrower, and was never held out.
    """

    models: np.ndarray
    subjects: np.ndarray
    labels: np.ndarray
    outputs: np.ndarray

    @classmethod
    def of(cls, predictions: pl.DataFrame) -> Self:
        """Models are numbered in the order in which their folds occur."""
        rows = (
            predictions.with_columns(model=pl.struct("repeat", "fold").rle_id())
            .group_by("model", "subject", "label", maintain_order=True)
            .mean()
        )
        return cls(rows["model"].to_numpy(), rows["subject"].to_numpy(), *target_of(rows).read(rows))

    @property
    def sizes(self) -> list[int]:
        """The subjects of each group."""
        groups = range(of_each_group(self.outputs).shape[1])
        return [len(set(self.subjects[self.labels == label])) for label in groups]

    def p_values(self, by_model: np.ndarray) -> np.ndarray:
        """For each group, the share of its members that look at most as much like it as a new recording."""
        stranger = of_each_group(self.outputs) <= of_each_group(by_model)[self.models]
        sizes = np.array(self.sizes)
        shares = [
            stranger[self.labels == label, label].mean() if size else 1 for label, size in enumerate(sizes)
        ]
        return (1 + sizes * shares) / (1 + sizes)

    def possible(self, by_model: np.ndarray, coverage: float) -> tuple[list[int], str]:
        """The labels that are not ruled out, or none and why."""
        possible = self.p_values(by_model) > 1 - coverage + 1e-9
        both, either = ("both", "either") if len(possible) == 2 else ("all", "any")
        if possible.all():
            return [], f"held-out subjects of {both} groups scored like this"
        if not possible.any():
            return [], f"it lies between the groups, where few held-out subjects of {either} scored"
        chances = of_each_group(by_model).mean(0)
        if chances[possible].max() < chances.max():
            return [], "the held-out subjects and the probability point to different groups"
        return np.flatnonzero(possible).tolist(), ""

    def call(self, by_model: np.ndarray, coverage: float) -> tuple[int | None, str]:
        """Of two groups, the one label that is not ruled out, or None and why."""
        labels, reason = self.possible(by_model, coverage)
        return next(iter(labels), None), reason

    def interval(self, by_model: np.ndarray, coverage: float) -> tuple[float, float]:
        """For a number: CV+ (Barber, Candès, Ramdas and Tibshirani 2021). It needs ``subjects_needed``."""
        size, errors = len(set(self.subjects)), np.abs(self.labels - self.outputs)
        rank = min(1, math.ceil(coverage * (size + 1) - 1e-9) / size)
        new = by_model[self.models]
        low, high = (np.quantile(own + errors, rank, method="inverted_cdf") for own in (-new, new))
        return float(-low), float(high)


def of_each_group(chances: np.ndarray) -> np.ndarray:
    """``(row, group)``, also from the probabilities of label 1 alone."""
    return chances if chances.ndim > 1 else np.column_stack([1 - chances, chances])


def subjects_needed(coverage: float) -> int:
    """With fewer held-out subjects, a group can never be ruled out."""
    if not 0.5 <= coverage < 1:
        raise SzdlError(f"--coverage {coverage} must be at least 0.5 and below 1, such as 0.9.")
    return math.ceil(1 / (1 - coverage) - 1 - 1e-6)
