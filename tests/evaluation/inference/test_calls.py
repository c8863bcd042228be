import numpy as np
import pytest
from scipy.special import expit

from szdl.errors import SzdlError
from szdl.evaluation.inference.calls import HeldOut, subjects_needed


@pytest.mark.parametrize(("effect", "decided"), [(0, 0.03), (1.5, 0.5), (4, 0.8)])
@pytest.mark.parametrize("coverage", [0.8, 0.9])
def test_few_of_each_group_get_the_wrong_call_although_the_fold_models_differ(effect, decided, coverage):
    random = np.random.default_rng(0)
    labels, models = (np.arange(60) < 20).astype(int), np.arange(60) % 5
    calls = {0: [], 1: []}
    for _ in range(100):
        biases = random.normal(0, 0.5, 5)
        scores = effect * (labels - 0.5) + random.standard_normal(60) + biases[models]
        held_out = HeldOut(models, np.arange(60), labels, expit(scores))
        for label in [0, 1] * 8:
            new = effect * (label - 0.5) + random.standard_normal() + biases
            calls[label].append(held_out.call(expit(new), coverage)[0])
    for label, own in calls.items():
        assert own.count(1 - label) / len(own) <= 1 - coverage + 0.02
        assert own.count(label) / len(own) >= decided * coverage


def test_a_group_is_ruled_out_only_with_enough_held_out_subjects():
    assert [subjects_needed(coverage) for coverage in (0.8, 0.9, 0.95)] == [4, 9, 19]
    for size, call in [(8, None), (9, 1)]:
        labels = np.arange(2 * size) % 2
        held_out = HeldOut(0 * labels, np.arange(2 * size), labels, 0.1 + 0.8 * labels)
        assert held_out.call(np.array([0.95]), 0.9)[0] == call
    with pytest.raises(SzdlError, match="--coverage 90"):
        subjects_needed(90)
