"""The prediction for one new recording, and how the fold models' outputs are combined into it."""

from dataclasses import dataclass, field

import numpy as np

from szdl.about import DISCLAIMER
from szdl.design.target import BinaryTarget, MulticlassTarget, RegressionTarget, Target
from szdl.errors import SzdlError
from szdl.evaluation.inference.conformal import (
    HeldOutPredictions,
    count_required_subjects,
    expand_probabilities,
)
from szdl.notices import Notice

UNDECIDED = "undecided"


@dataclass
class Prediction:
    """What a run's fold models predict for one new recording. Fields that do not apply are None or empty.

    Attributes:
        file: The recording's path, or `recording 0` and so on for one in memory.
        probability: The probability of being a patient, averaged over the fold models. In multiclass
            classification, it is the probability of the group `label`.
        spread: The standard deviation of `probability` or `prediction` over the fold models.
        segments: The number of segments into which the recording was cut.
        warnings: What was assumed about the recording, and reasons to doubt the result. Each is a `Notice`,
            a string that also has a `code` and a `severity`.
        error: Why the recording could not be used. If this is set, there is no result.
        notice: The statement that szdl is not a diagnostic device.
        call: The decision: the name of a group, or `undecided`. In multiclass classification it can name
            more than one group, as in `A or B`.
        reason: Why the decision is `undecided`, or why a regression's interval is missing or may not hold.
        unlike: The ways in which the recording differs from the training data, each as `cause: details`.
        prevalence: The proportion of patients that the probability assumes.
        label: The name of the most probable group.
        probabilities: The probability of each group, by its name.
        prediction: In regression, the predicted value, averaged over the fold models.
        low: The lower bound of the prediction interval.
        high: The upper bound of the prediction interval.
        unlike_causes: The entries of `unlike` without their details.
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
    unlike_causes: list[str] = field(default_factory=list)


@dataclass
class FoldAggregator:
    """Combines the fold models' outputs into a ``Prediction``. This class handles binary classification.

    Attributes:
        target: What the run predicts.
        held_out: The run's predictions for its test subjects.
        coverage: The conformal coverage, such as 0.9. At most the remaining fraction of new subjects should
            get a wrong decision, or an interval that misses the true value.
        training_priors: The proportion of each group that the models' probabilities assume, ``(group,)``.
        prevalence: A proportion of patients to assume instead.
    """

    target: Target
    held_out: HeldOutPredictions
    coverage: float
    training_priors: np.ndarray
    prevalence: float | None = None

    def __post_init__(self) -> None:
        self._required_subjects = count_required_subjects(self.coverage)
        if self.prevalence is not None and not (0 < self.prevalence < 1 and len(self.training_priors) == 2):
            raise SzdlError(
                f"--prevalence {self.prevalence:g} must lie between 0 and 1, such as 0.1, "
                "and applies only to a run that classifies two groups."
            )

    def fill_prediction(self, prediction: Prediction, fold_outputs: np.ndarray) -> None:
        """Set a prediction's probabilities and its decision.

        Args:
            prediction: The prediction to complete. If it has a ``reason`` already, it stays undecided.
            fold_outputs: Each fold model's mean output for the recording, ``(model,)`` or ``(model, group)``.
        """
        probabilities = expand_probabilities(fold_outputs)
        if self.prevalence is not None:
            probabilities = probabilities / self.training_priors * [1 - self.prevalence, self.prevalence]
            probabilities /= probabilities.sum(1, keepdims=True)
        names = self.target.names
        reported = probabilities[:, self._choose_reported_group(probabilities)]
        prediction.probability = float(reported.mean())
        prediction.spread = float(reported.std())
        prediction.probabilities = dict(zip(names, probabilities.mean(0).tolist(), strict=True))
        prediction.label = names[probabilities.mean(0).argmax()]
        if len(names) == 2:
            prediction.prevalence = self.prevalence or float(self.training_priors[1])
        labels, reason_to_abstain = self.held_out.predict_label_set(fold_outputs, self.coverage)
        too_few_subjects = self._check_subject_count(min(self.held_out.group_sizes))
        prediction.reason = too_few_subjects or prediction.reason or reason_to_abstain
        prediction.call = UNDECIDED if prediction.reason else " or ".join(names[label] for label in labels)

    @staticmethod
    def select_output_columns(prediction: Prediction) -> dict[str, object]:
        """Return the task-specific columns of ``szdl predict --csv``, such as ``probability``."""
        return {"probability": prediction.probability, "spread": prediction.spread}

    def _choose_reported_group(self, probabilities: np.ndarray) -> int:
        """Return the label whose probability becomes ``Prediction.probability``."""
        return 1

    def _check_subject_count(self, n_subjects: int) -> Notice | None:
        """Return a notice if that many test subjects cannot support the requested coverage."""
        if n_subjects >= self._required_subjects:
            return None
        if self.target.has_groups:
            shortage = f"test subjects in each group, and the smallest group has {n_subjects}"
        else:
            shortage = f"test subjects, and the run has {n_subjects}"
        text = (
            f"The run has too few subjects: a coverage of {self.coverage:g} needs "
            f"{self._required_subjects} {shortage}."
        )
        return Notice("too_few_subjects", "warning", text)


class MulticlassAggregator(FoldAggregator):
    """Reports the probability of the most probable group."""

    @staticmethod
    def select_output_columns(prediction: Prediction) -> dict[str, object]:
        probabilities = {f"probability_{name}": value for name, value in prediction.probabilities.items()}
        return {"label": prediction.label, **probabilities}

    def _choose_reported_group(self, probabilities: np.ndarray) -> int:
        return int(probabilities.mean(0).argmax())


class RegressionAggregator(FoldAggregator):
    """Reports the mean prediction with a prediction interval."""

    def fill_prediction(self, prediction: Prediction, fold_outputs: np.ndarray) -> None:
        prediction.prediction = float(fold_outputs.mean())
        prediction.spread = float(fold_outputs.std())
        if too_few_subjects := self._check_subject_count(len(set(self.held_out.subjects))):
            prediction.reason = too_few_subjects
        else:
            prediction.low, prediction.high = self.held_out.predict_interval(fold_outputs, self.coverage)

    @staticmethod
    def select_output_columns(prediction: Prediction) -> dict[str, object]:
        return {"prediction": prediction.prediction, "low": prediction.low, "high": prediction.high}


# By ``Target.kind``.
FOLD_AGGREGATORS: dict[str, type[FoldAggregator]] = {
    BinaryTarget.kind: FoldAggregator,
    MulticlassTarget.kind: MulticlassAggregator,
    RegressionTarget.kind: RegressionAggregator,
}
