"""Feature selection by name."""

from dataclasses import dataclass
from typing import Any

from szdl.errors import SzdlError, require_choice


@dataclass
class Selection:
    """``cfs``, or a test (``ttest``, ``anova``, ``kruskal``) to keep the ``k`` best or all below ``alpha``.

    ``subjects="all"`` selects once on every subject, as some papers do. That leaks, and the run says so.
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
        from szdl.models.estimators.cfs import CFS, NumericCFS
        from szdl.models.estimators.univariate import SelectByCorrelation, SelectByTest

        if self.method == "cfs":
            return NumericCFS() if number else CFS()
        return (SelectByCorrelation if number else SelectByTest)(self.method or "ttest", self.k, self.alpha)
