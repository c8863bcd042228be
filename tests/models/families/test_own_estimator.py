"""A user's estimator whose steps cross-validate by subject."""

from typing import ClassVar

import numpy as np
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.feature_selection import RFECV
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from szdl.models.families.own_estimator import OwnEstimator


class RecordingGroupKFold(GroupKFold):
    received: ClassVar = []

    def split(self, X, y=None, groups=None):
        self.received.append(groups)
        return super().split(X, y, groups)


CV = RecordingGroupKFold(3)
STEPS = {
    "logistic": [LogisticRegressionCV(Cs=2, cv=CV)],
    "calibrated": [CalibratedClassifierCV(LogisticRegression(), cv=CV)],
    "two": [
        RFECV(LogisticRegression(), step=4, cv=CV),
        GridSearchCV(LogisticRegression(), {"C": [1]}, cv=CV),
    ],
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", STEPS)
def test_steps_that_split_by_group_get_the_subjects(name, cohort, monkeypatch):
    pipeline = make_pipeline(FunctionTransformer(np.std, kw_args={"axis": -1}), *STEPS[name])
    model, rows = OwnEstimator.from_estimator(pipeline), np.arange(32)
    monkeypatch.setattr(type(model.code), "load_object", lambda code: pipeline)  # Its copy has another list.
    CV.received.clear()
    model.fit(cohort, rows)
    assert len(CV.received) >= len(STEPS[name])
    assert all(np.array_equal(groups, cohort.split_groups[rows]) for groups in CV.received)
    assert np.isfinite(model.predict(cohort, rows + 16)).all()
