"""The search behind ``Tuned``: Optuna proposes settings, and successive halving prunes the weak ones.

This module knows nothing of models or data. It is given a function that evaluates one trial.
"""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from szdl.progress import show_progress

# For each tuned key, a list of values, or a range with the keys low, high, log and integer.
Space = dict[str, Any]

DEFAULT_TRIALS = 20
# Trials are compared after each of these shares of their epochs, and a third of them go on.
_STAGES = (0.2, 0.5, 1.0)
_REDUCTION = 3
# Optuna's TPE sampler draws this many trials at random. Networks are compared in batches of the same size.
_BATCH_SIZE = 10
# Few validation subjects give many equal AUCs. With this weight, the loss only breaks such ties.
_LOSS_WEIGHT = 1e-6


@dataclass
class Evaluation:
    """The validation result of one combination of hyperparameters.

    Attributes:
        score: The primary metric, or None if the fit failed.
        loss: The mean squared error of the subjects' predictions, which in classification is the Brier score.
        epochs: For a network, the number of epochs that it has been trained for.
        cause: The error message, if the fit failed.
        digest: A digest of the predictions.
    """

    score: float | None = None
    loss: float | None = None
    epochs: int | None = None
    cause: str | None = None
    digest: str | None = None

    @property
    def objective(self) -> float:
        """The value to maximise: the score, with ties broken by the loss, or -inf if the fit failed."""
        if self.score is None or self.loss is None:
            return -math.inf
        return self.score - _LOSS_WEIGHT * min(self.loss, 1)


@dataclass
class SearchTrial:
    """One combination of settings.

    Attributes:
        number: Its position in the search, from 0.
        point: For each tuned key, a number from its range, or an index into its list.
        evaluations: Its result after each stage that it reached.
        state: ``running``, and finally ``complete``, ``pruned`` or ``failed``.
    """

    number: int
    point: dict[str, Any]
    evaluations: list[Evaluation]
    state: str = "running"


def count_trials(space: Space, trials: int | None) -> int:
    """Return the number of trials in a search. Without ranges, no combination is tried twice.

    Args:
        space: The search space.
        trials: The value of ``tune.trials``. None means all combinations if every key has a list of values,
            and 20 trials if any key has a range.
    """
    if has_ranges(space):
        return trials or DEFAULT_TRIALS
    n_combinations = math.prod(map(len, space.values()))
    return min(trials or n_combinations, n_combinations)


def has_ranges(space: Space) -> bool:
    """Return whether any key of a search space has a range rather than a list."""
    return any(isinstance(values, dict) for values in space.values())


def run_search(
    space: Space,
    n_trials: int,
    evaluate: Callable[[SearchTrial, float], Evaluation],
    discard: Callable[[SearchTrial], None],
    *,
    prune: bool,
    seed: int,
) -> list[SearchTrial]:
    """Search for the best settings. The same seed and evaluations give the same trials.

    Optuna's own pruners are asynchronous: any trial that is the best so far is trained to the end, so their
    cost depends on the order of the trials. Here all trials of a batch reach a stage before any is pruned.

    Args:
        space: The search space.
        n_trials: The result of ``count_trials``.
        evaluate: Trains a trial up to a share of its epochs, and scores it.
        discard: Called with each trial that has ended, whose checkpoints are no longer needed.
        prune: Whether to compare the trials before they are fully trained.
        seed: The sampler's seed.

    Returns:
        The trials from best to worst. One that reached a later stage is better, and failed ones come last.
    """
    from optuna.trial import TrialState

    stages = _STAGES if prune else _STAGES[-1:]
    batch_size = 1 if not prune else _BATCH_SIZE if has_ranges(space) else n_trials
    trials: list[SearchTrial] = []

    with _open_study(space, n_trials, seed) as study, show_progress("Tuning", n_trials) as advance:

        def end_trial(trial: SearchTrial, state: str) -> None:
            trial.state = state
            if state == "pruned":
                study.tell(trial.number, state=TrialState.PRUNED)
            else:  # A failed trial gets the worst value, so that the sampler avoids its neighbourhood.
                study.tell(trial.number, trial.evaluations[-1].objective)
            discard(trial)
            advance(1)

        while len(trials) < n_trials:
            proposals = [study.ask() for _ in range(min(batch_size, n_trials - len(trials)))]
            running = [SearchTrial(item.number, _suggest_point(item, space), []) for item in proposals]
            proposal_by_number = {proposal.number: proposal for proposal in proposals}
            trials += running
            for stage, share in enumerate(stages):
                n_kept = max(math.ceil(len(running) / _REDUCTION), 2 if stage == 0 else 1)
                for trial in running:
                    trial.evaluations.append(evaluate(trial, share))
                    if trial.evaluations[-1].cause:
                        end_trial(trial, "failed")
                    else:
                        proposal_by_number[trial.number].report(trial.evaluations[-1].objective, stage)
                ranked = _rank_trials([trial for trial in running if trial.state == "running"])
                running = [] if share == 1 else ranked[:n_kept]
                for trial in ranked[len(running) :]:
                    end_trial(trial, "complete" if share == 1 else "pruned")
    return _rank_trials(trials)


def _rank_trials(trials: list[SearchTrial]) -> list[SearchTrial]:
    return sorted(
        trials,
        key=lambda trial: (
            trial.state == "failed",
            -len(trial.evaluations),
            -trial.evaluations[-1].objective,
            trial.number,
        ),
    )


@contextmanager
def _open_study(space: Space, n_trials: int, seed: int) -> Iterator[Any]:
    """Yield an in-memory Optuna study, with Optuna's logging silenced.

    If the space has no ranges, ``n_trials`` distinct points of its grid are queued as the trials.
    """
    import optuna

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(logging.ERROR)
    try:
        sampler = optuna.samplers.TPESampler(n_startup_trials=_BATCH_SIZE, seed=seed)
        study = optuna.create_study(direction="maximize", sampler=sampler)
        if not has_ranges(space):
            shape = [len(values) for values in space.values()]
            selected = np.random.default_rng(seed).choice(math.prod(shape), n_trials, replace=False)
            for indices in zip(*np.unravel_index(np.sort(selected), shape), strict=True):
                study.enqueue_trial(dict(zip(space, map(int, indices), strict=True)))
        yield study
    finally:
        optuna.logging.set_verbosity(verbosity)


def _suggest_point(proposal: Any, space: Space) -> dict[str, Any]:
    """Draw the settings of an Optuna trial. Lists are drawn by index, since they may hold anything."""
    point = {}
    for key, values in space.items():
        if isinstance(values, dict):
            suggest = proposal.suggest_int if values.get("integer") else proposal.suggest_float
            point[key] = suggest(key, values["low"], values["high"], log=bool(values.get("log")))
        else:
            point[key] = proposal.suggest_categorical(key, range(len(values)))
    return point
