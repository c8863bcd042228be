"""Describes a run's hyperparameter search, and how much the selected values vary between folds."""

from collections import Counter
from typing import Any

import numpy as np
import polars as pl

from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.tuning import find_search, format_tuned_value, read_trials
from szdl.models.families.search import count_trials, has_ranges
from szdl.reporting.tables import Table


def describe_search(spec: dict[str, Any]) -> str:
    """Describe a hyperparameter search for a methods section.

    Args:
        spec: The result of ``find_search``.

    Returns:
        Sentences in the past tense, which follow the description of the model.
    """
    space = spec["space"]
    settings = "; ".join(f"{key} ({_describe_values(values)})" for key, values in space.items())
    n_trials = count_trials(space, spec["trials"])
    if has_ranges(space):
        trials = f"{n_trials} trials from Optuna's tree-structured Parzen estimator were"
    elif n_trials == count_trials(space, None):
        trials = f"All {n_trials} combinations were"
    else:
        trials = f"{n_trials} random combinations were"
    if spec["inner_folds"] == 1:
        validation = "on a held-out quarter of the training subjects"
    else:
        validation = f"by {spec['inner_folds']}-fold cross-validation over the training subjects"
    pruning = ", and the weaker ones were stopped early by successive halving" if spec["prune"] else ""
    return (
        f"Instead of any value given above, these settings were tuned within each fold: {settings}. "
        f"{trials} scored by the primary metric {validation}{pruning}. "
        "The best was refitted on all training subjects."
    )


def build_choice_tables(run: Run) -> list[Table]:
    """Tabulate the hyperparameter values that were selected in a run's folds.

    Args:
        run: A finished run.

    Returns:
        A table of how often each value was chosen, and one with each fold's choice. Empty without tuning.
    """
    search, trials = find_search(run.record["model"]), read_trials(run)
    if search is None or trials is None:
        return []
    space, chosen = search["space"], trials.filter("chosen")
    stability = Table(
        "Stability of the choice",
        ["Setting", "Searched", "Chosen"],
        [
            [key, _describe_values(values), _summarize_choices(chosen[key], values)]
            for key, values in space.items()
        ],
        _list_notes(space, trials),
    )
    by_fold = Table(
        "The choice in each fold",
        ["Repeat", "Fold", *space, f"Validation {run.design.target.metric}"],
        [
            [*map(_format_value, cells), f"{score:.3f}"]
            for *cells, score in chosen.select("repeat", "fold", *space, "validation_score").rows()
        ],
    )
    return [stability, by_fold]


def _format_value(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else format_tuned_value(value)


def _describe_values(values: Any) -> str:
    if isinstance(values, list):
        return ", ".join(map(_format_value, values))
    return f"{values['low']:g} to {values['high']:g}{' on a log scale' if values.get('log') else ''}"


def _summarize_choices(choices: pl.Series, values: Any) -> str:
    if isinstance(values, dict):
        low, median, high = np.quantile(choices.to_numpy(), [0, 0.5, 1])
        return f"median {median:.4g}, from {low:.4g} to {high:.4g}"
    counts = Counter(map(_format_value, choices)).most_common()
    return "; ".join(f"{value} in {count} of {len(choices)} folds" for value, count in counts)


def _list_notes(space: dict[str, Any], trials: pl.DataFrame) -> list[str]:
    chosen = trials.filter("chosen")
    notes = []
    if len(chosen) > 1 and not has_ranges(space):
        [(_, count)] = Counter(chosen.select(*space).rows()).most_common(1)
        notes.append(f"The most frequent choice was made in {count} of {len(chosen)} folds.")
    if len(chosen) > 1:
        notes.append(
            "If the folds disagree, the validation subjects cannot tell the values apart. "
            "The test score includes the cost of that uncertainty."
        )
    states = Counter(trials["state"])
    notes.append(
        f"Of {len(trials)} trials, {states['complete']} were completed, {states['pruned']} pruned and "
        f"{states['failed']} failed; tuning.csv lists them. A winner's validation score is optimistic, "
        "because it was selected as the highest. Report the test score."
    )
    return notes
