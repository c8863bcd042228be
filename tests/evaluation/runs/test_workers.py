"""How folds share the cores."""

from types import SimpleNamespace

import pytest
import torch

from szdl.evaluation.runs import workers


@pytest.mark.parametrize(
    ("planned", "done", "threads"),
    [(4, 0, [2, 2, 2, 2]), (3, 0, [2, 2, 4]), (3, 1, [2, 4]), (4, 3, [2]), (1, 0, [4])],
)
def test_a_fold_that_is_left_over_gets_all_cores_resumed_or_not(cohort, monkeypatch, planned, done, threads):
    splits, seen = [SimpleNamespace(name=f"fold{number}") for number in range(planned)], []
    monkeypatch.setattr(workers, "_lasts", lambda *_: False)
    before = torch.get_num_threads()
    torch.set_num_threads(4)
    try:
        fitted = workers.side_by_side(
            lambda *_: seen.append(torch.get_num_threads()), cohort, splits[done:], 2, splits
        )
        assert list(fitted) == splits[done:]
    finally:
        torch.set_num_threads(before)
    assert seen == threads
