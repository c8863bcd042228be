"""Train and evaluate schizophrenia detectors on EEG.

cohort = szdl.load(raws, labels=participants["diagnosis"], subjects=participants["id"])
run = szdl.train("invariant", cohort, "cv.folds=5")
print(run.headline)
"""

import importlib
from typing import TYPE_CHECKING, Any

from szdl import _compat  # noqa: F401  (importing it makes the released names work)
from szdl.about import DISCLAIMER, __version__
from szdl.errors import SzdlError

if TYPE_CHECKING:
    from szdl.api.estimators import EEGClassifier, EEGRegressor
    from szdl.api.features import EEGFeatures
    from szdl.api.loading import load
    from szdl.api.results import Result, open_run
    from szdl.api.several_runs import compare, manuscript
    from szdl.api.training import train
    from szdl.data.cohort import Cohort

__all__ = [
    "DISCLAIMER",
    "Cohort",
    "EEGClassifier",
    "EEGFeatures",
    "EEGRegressor",
    "Result",
    "SzdlError",
    "__version__",
    "compare",
    "load",
    "manuscript",
    "open_run",
    "train",
]
# Each name is imported on first use, so that the command line starts quickly.
_MODULES_BY_NAME = {
    "Cohort": "szdl.data.cohort",
    "EEGClassifier": "szdl.api.estimators",
    "EEGFeatures": "szdl.api.features",
    "EEGRegressor": "szdl.api.estimators",
    "Result": "szdl.api.results",
    "compare": "szdl.api.several_runs",
    "load": "szdl.api.loading",
    "manuscript": "szdl.api.several_runs",
    "open_run": "szdl.api.results",
    "train": "szdl.api.training",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES_BY_NAME:
        raise AttributeError(f"module 'szdl' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES_BY_NAME[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
