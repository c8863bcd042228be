import numpy as np
import pytest
from scipy.special import expit

from szdl.errors import SzdlError
from szdl.evaluation.inference.conformal import HeldOutPredictions, count_required_subjects


@pytest.mark.parametrize(("effect", "decided"), [(0, 0.03), (1.5, 0.5), (4, 0.8)])
@pytest.mark.parametrize("coverage", [0.8, 0.9])
def test_few_of_each_group_get_the_wrong_decision_although_the_fold_models_differ(effect, decided, coverage):
    random = np.random.default_rng(0)
    labels, models = (np.arange(60) < 20).astype(int), np.arange(60) % 5
    decisions_by_label = {0: [], 1: []}
    for _ in range(100):
        biases = random.normal(0, 0.5, 5)
        scores = effect * (labels - 0.5) + random.standard_normal(60) + biases[models]
        held_out = HeldOutPredictions(models, np.arange(60), labels, expit(scores))
        for label in [0, 1] * 8:
            new = effect * (label - 0.5) + random.standard_normal() + biases
            decisions_by_label[label].append(held_out.decide_binary(expit(new), coverage)[0])
    for label, decisions in decisions_by_label.items():
        assert decisions.count(1 - label) / len(decisions) <= 1 - coverage + 0.02
        assert decisions.count(label) / len(decisions) >= decided * coverage


def test_a_group_is_ruled_out_only_with_enough_held_out_subjects():
    assert [count_required_subjects(coverage) for coverage in (0.8, 0.9, 0.95)] == [4, 9, 19]
    for size, decision in [(8, None), (9, 1)]:
        labels = np.arange(2 * size) % 2
        held_out = HeldOutPredictions(0 * labels, np.arange(2 * size), labels, 0.1 + 0.8 * labels)
        assert held_out.decide_binary(np.array([0.95]), 0.9)[0] == decision
    with pytest.raises(SzdlError, match="--coverage 90"):
        count_required_subjects(90)
