"""The ``model.selection`` settings, which choose a method of feature selection."""

from dataclasses import dataclass
from typing import Any

from szdl.errors import SzdlError, require_choice


@dataclass
class Selection:
    """How to select features before the classifier is fitted.

    Args:
        method: ``cfs`` for correlation-based feature selection, a test of each feature (``ttest``, ``anova``
            or ``kruskal``), or None to keep all features.
        k: For a test, the number of features to keep. With None, all with a p-value below ``alpha`` are kept.
        alpha: The tests' significance level.
        subjects: ``train`` selects within each fold. ``all`` selects on every subject, as some papers do.
            That leaks the test subjects' labels, and the run reports it.
    """

    method: str | None = None
    k: int | None = None
    alpha: float = 0.05
    subjects: str = "train"

    def __post_init__(self) -> None:
        require_choice("model.selection.method", self.method, [None, "ttest", "anova", "kruskal", "cfs"])
        require_choice("model.selection.subjects", self.subjects, ["train", "all"])
        if (self.k is not None and self.k < 1) or not 0 < self.alpha <= 1:
            raise SzdlError("model.selection.k must be 1 or more, and model.selection.alpha between 0 and 1.")

    def build(self, *, number: bool = False) -> Any:
        """Create the selector.

        Args:
            number: True for regression, and False for classification.

        Returns:
            An unfitted scikit-learn transformer.
        """
        from szdl.models.estimators.cfs import CFS, NumericCFS
        from szdl.models.estimators.univariate import SelectByCorrelation, SelectByTest

        if self.method == "cfs":
            return NumericCFS() if number else CFS()
        selector_type = SelectByCorrelation if number else SelectByTest
        return selector_type(self.method or "ttest", self.k, self.alpha)
