"""The checks of a network's outputs, of each fold's predictions and of training curves."""

import numpy as np
import polars as pl
import pytest
import torch
from torch import nn

from szdl.design.target import BinaryTarget
from szdl.errors import SzdlError
from szdl.evaluation.scoring.prediction_checks import check_losses, check_predictions, select_kept_epochs
from szdl.models.networks.detector import Detector
from szdl.models.networks.output_checks import check_network_outputs
from szdl.notices import collect_notices

SIGNALS = np.random.default_rng(0).normal(0, 1, (6, 2, 8)).astype(np.float32)
PAD = nn.ConstantPad1d((1, 0), 0)  # As OwnNetwork does to a single output.


def check_network(n_outputs, *ending, zero=False):
    network = nn.Sequential(nn.Flatten(), nn.Linear(16, 4), nn.ReLU(), nn.Linear(4, n_outputs), *ending)
    if zero:
        nn.init.zeros_(network[3].weight)
        nn.init.constant_(network[3].bias, 0.5)
    weights, random_state = network[3].weight.clone(), torch.get_rng_state()
    with collect_notices() as notices:
        check_network_outputs(Detector(nn.Identity(), network, 2), SIGNALS)
    assert torch.equal(network[3].weight, weights) and torch.equal(torch.get_rng_state(), random_state)
    return [notice.code for notice in notices]


def test_probabilities_and_constants_are_recognised():
    assert (
        check_network(2, nn.Softmax(1)) == check_network(3, nn.Sigmoid()) == ["network_returns_probabilities"]
    )
    assert (
        check_network(1, nn.Softmax(1)) == check_network(1, nn.LogSoftmax(1)) == ["network_output_constant"]
    )
    with pytest.raises(SzdlError, match="sigmoid"):
        check_network(1, nn.Sigmoid(), PAD)


def test_logits_pass_even_if_they_start_constant_and_between_0_and_1():
    assert check_network(2, zero=True) == check_network(1, PAD, zero=True) == []
    assert check_network(2, nn.LogSoftmax(1)) == []


def check(probabilities, n_folds):
    rows = np.arange(len(probabilities))
    table = pl.DataFrame({"subject": rows.astype(str), "repeat": 0, "fold": rows * n_folds // len(rows)})
    table = table.with_columns(segment=rows, label=rows % 2, probability=probabilities)
    return check_predictions(table, BinaryTarget(("control", "patient")))


@pytest.mark.parametrize("n_folds", [1, 4, 40])
def test_constant_and_one_sided_predictions_are_reported(n_folds):
    informative = 0.3 + 0.4 * (np.arange(40) % 2) + np.linspace(0, 0.01, 40)
    assert check(informative, n_folds) == []
    assert [notice.code for notice in check(0.5 + informative / 3, n_folds)] == ["one_sided_predictions"]
    assert [notice.code for notice in check(np.full(40, 0.7), n_folds)] == ["constant_predictions"]


def test_one_constant_fold_is_named_with_its_subjects():
    [notice] = check(np.r_[np.random.default_rng(0).random(30), np.ones(10)], 4)
    assert "fold 3" in notice and notice.subjects == tuple(map(str, range(30, 40)))


def test_small_folds_of_a_working_model_raise_no_alarm():
    rng = np.random.default_rng(0)
    log_odds = rng.normal(np.arange(40) % 2 - 0.5, 1, (50, 40))
    assert not any(check(probabilities, 10) for probabilities in 1 / (1 + np.exp(-log_odds)))


@pytest.mark.parametrize(
    ("losses", "chosen", "explodes"),
    [
        ([0.7, 0.01, 0.4], {}, False),
        ([0.7, 30], {}, True),
        ([1e6, 1e4], {}, True),
        ([0.7, 30], {"epoch": 1}, False),
    ],
)
def test_an_exploded_loss_is_reported_unless_an_earlier_epoch_was_kept(losses, chosen, explodes):
    curve = [{"epoch": index + 1, "train_loss": loss} for index, loss in enumerate(losses)]
    notices = check_losses({"fold 0": select_kept_epochs(curve, chosen)})
    assert [notice.code for notice in notices] == ["loss_exploded"] * explodes
