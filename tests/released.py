"""What the tests of each released format share."""

import numpy as np

from szdl.data.store.spreadsheet import read_csv
from szdl.evaluation.runs.run import Run

# Another processor rounds otherwise, and a few steps of training amplify that.
RETRAINED = 2e-3


def assert_released_predictions(folder, released, tolerance):
    now, then = Run(folder).predictions, read_csv(released / "predictions.csv")
    assert now.drop("probability").equals(then.drop("probability"))
    assert np.allclose(now["probability"], then["probability"], atol=tolerance)
