"""Calls that may be undecided: cross-conformal prediction (Vovk 2015), for each group by itself."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from szdl.errors import SzdlError
from szdl.evaluation.scoring.metrics import THRESHOLD


@dataclass
class HeldOut:
    """A row for each subject and repeat: the fold model that did not see them, and what it gave them."""

    models: np.ndarray
    subjects: np.ndarray
    labels: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def of(cls, predictions: pl.DataFrame) -> Self:
        """Models are numbered in the order in which their folds occur."""
        rows = (
            predictions.with_columns(model=pl.struct("repeat", "fold").rle_id())
            .group_by("model", "subject", "label", maintain_order=True)
            .agg(pl.mean("probability"))
        )
        return cls(*(rows[name].to_numpy() for name in ("model", "subject", "label", "probability")))

    @property
    def sizes(self) -> list[int]:
        """The subjects of each group."""
        return [len(set(self.subjects[self.labels == label])) for label in (0, 1)]

    def p_values(self, by_model: np.ndarray) -> np.ndarray:
        """For each group, the share of its members that look at most as much like it as a new recording.

        ``by_model`` has each fold model's probability for that recording. A member is compared under the one
        model that saw neither of them. The mean of the models is narrower, and was never held out.
        """
        new, values = by_model[self.models], []
        for label, size in enumerate(self.sizes):
            stranger = self.probabilities <= new if label else self.probabilities >= new
            share = stranger[self.labels == label].mean() if size else 1
            values.append((1 + size * share) / (1 + size))
        return np.array(values)

    def call(self, by_model: np.ndarray, coverage: float) -> tuple[int | None, str]:
        """The one label that is not ruled out, or None and why."""
        possible = self.p_values(by_model) > 1 - coverage + 1e-9
        if possible.all():
            return None, "held-out subjects of both groups scored like this"
        if not possible.any():
            return None, "it lies between the groups, where few held-out subjects of either scored"
        if possible.argmax() != (by_model.mean() >= THRESHOLD):
            return None, "the held-out subjects and the probability point to different groups"
        return int(possible.argmax()), ""


def subjects_needed(coverage: float) -> int:
    """With fewer held-out subjects, a group can never be ruled out."""
    if not 0.5 <= coverage < 1:
        raise SzdlError(f"--coverage {coverage} must be at least 0.5 and below 1, such as 0.9.")
    return math.ceil(1 / (1 - coverage) - 1 - 1e-6)
