"""What is said of one new recording, for each kind of target."""

from dataclasses import dataclass, field

import numpy as np

from szdl.about import DISCLAIMER
from szdl.design.target import Number, SeveralGroups, Target, TwoGroups
from szdl.errors import SzdlError
from szdl.evaluation.inference.calls import HeldOut, of_each_group, subjects_needed

UNDECIDED = "undecided"


@dataclass
class Prediction:
    """``probability`` of the condition is the mean over fold models, and ``spread`` their standard deviation.

    ``call`` is the name of a group, or ``undecided`` with a ``reason``. ``unlike`` says in what the recording
    differs from the training data. For a file that cannot be used, ``error`` says why and the rest is None.
    ``prevalence`` is the share of patients that the probability assumes.

    Of several groups, ``label`` is the likeliest, with its ``probability``, and a call may be ``A or B``.
    A number has a ``prediction`` from ``low`` to ``high``; its ``reason`` says why that range may not hold.
    """

    file: str
    probability: float | None = None
    spread: float | None = None
    segments: int = 0
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    notice: str = DISCLAIMER
    call: str | None = None
    reason: str | None = None
    unlike: list[str] = field(default_factory=list)
    prevalence: float | None = None
    label: str | None = None
    probabilities: dict[str, float] = field(default_factory=dict)
    prediction: float | None = None
    low: float | None = None
    high: float | None = None


@dataclass
class Judge:
    """From what each fold model gives a recording to its Prediction. ``shares`` are the assumed groups'."""

    target: Target
    held_out: HeldOut
    coverage: float
    shares: np.ndarray
    prevalence: float | None = None

    def __post_init__(self) -> None:
        self.needed = subjects_needed(self.coverage)
        if self.prevalence is not None and not (0 < self.prevalence < 1 and len(self.shares) == 2):
            raise SzdlError(
                f"--prevalence {self.prevalence:g} must lie between 0 and 1, such as 0.1, "
                "and needs a run of two groups."
            )

    def __call__(self, result: Prediction, by_model: np.ndarray) -> None:
        chances = of_each_group(by_model)
        if self.prevalence is not None:
            chances = chances / self.shares * [1 - self.prevalence, self.prevalence]
            chances /= chances.sum(1, keepdims=True)
        names, shown = self.target.names, self.shown(chances)
        result.probability, result.spread = float(chances[:, shown].mean()), float(chances[:, shown].std())
        result.probabilities = dict(zip(names, chances.mean(0).tolist(), strict=True))
        result.label = names[chances.mean(0).argmax()]
        if len(names) == 2:
            result.prevalence = self.prevalence or float(self.shares[1])
        labels, reason = self.held_out.possible(by_model, self.coverage)
        result.reason = (
            self.too_few(min(self.held_out.sizes), " of each group", " of one")
            or result.reason
            or reason
            or None
        )
        result.call = UNDECIDED if result.reason else " or ".join(names[label] for label in labels)

    def shown(self, chances: np.ndarray) -> int:
        return 1

    def too_few(self, count: int, each: str = "", one: str = "") -> str | None:
        if count >= self.needed:
            return None
        return (
            f"too few subjects: a coverage of {self.coverage:g} needs {self.needed} held-out subjects{each}, "
            f"and the run has {count}{one}"
        )

    @staticmethod
    def columns(result: Prediction) -> dict[str, object]:
        """Of ``predict --csv``, between ``file`` and ``segments``."""
        return {"probability": result.probability, "spread": result.spread}


class _OfSeveralGroups(Judge):
    def shown(self, chances: np.ndarray) -> int:
        return int(chances.mean(0).argmax())

    @staticmethod
    def columns(result: Prediction) -> dict[str, object]:
        return {
            "label": result.label,
            **{f"probability_{name}": own for name, own in result.probabilities.items()},
        }


class _OfNumber(Judge):
    def __call__(self, result: Prediction, by_model: np.ndarray) -> None:
        result.prediction, result.spread = float(by_model.mean()), float(by_model.std())
        if obstacle := self.too_few(len(set(self.held_out.subjects))):
            result.reason = obstacle
        else:
            result.low, result.high = self.held_out.interval(by_model, self.coverage)

    @staticmethod
    def columns(result: Prediction) -> dict[str, object]:
        return {name: getattr(result, name) for name in ("prediction", "low", "high")}


JUDGES: dict[str, type[Judge]] = {
    TwoGroups.kind: Judge,
    SeveralGroups.kind: _OfSeveralGroups,
    Number.kind: _OfNumber,
}
