"""Predictions, run identities and the test studies' subjects are still those of the release of format 3."""

import json

import numpy as np
import pytest

from tests.fixtures.make_format3 import (
    DEMO,
    HERE,
    PREDICTED,
    identity_of,
    predictions_of,
    subjects_and_labels,
)
from tests.released import RETRAINED

PINNED = json.loads((HERE / "pinned.json").read_text())


@pytest.mark.slow
def test_runs_and_cohorts_keep_their_identities():
    assert {line: identity_of(f"{DEMO} {line}") for line in PINNED["identities"]} == PINNED["identities"]


@pytest.mark.slow
@pytest.mark.parametrize("model", PREDICTED)
def test_a_released_model_keeps_its_predictions(model):
    now, released = predictions_of(PREDICTED[model], "run"), PINNED["predictions"][model]
    assert (now["subject"], now["segment"]) == (released["subject"], released["segment"])
    is_network = model.endswith(("_cnn", "_net", "_invariant"))
    np.testing.assert_allclose(
        now["probability"], released["probability"], atol=RETRAINED if is_network else 1e-4
    )


def test_the_test_studies_keep_their_subjects_and_labels(real_data):
    assert {name: subjects_and_labels(real_data / name) for name in PINNED["studies"]} == PINNED["studies"]
