"""Show that tuning on noise scores at chance, although the winner's validation score does not.

python -m scripts.tuning_simulation [--studies 40]

Each study has 40 subjects with 20 features of pure noise. In each of 5 folds, 20 trials choose the feature
that a ridge regression uses: every feature once, or as Optuna proposes them from a range.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from scripts.simulation import FEATURES, Learner, World
from szdl.evaluation.runs.crossval import run_folds
from szdl.evaluation.runs.splits import Protocol
from szdl.evaluation.scoring.metrics import compute_headline
from szdl.models.families.tuning import Tuned

SPACES: dict[str, dict[str, Any]] = {
    "list": {"model.column": list(range(FEATURES))},
    "range": {"model.column": {"low": 0, "high": FEATURES - 1, "integer": True}},
}


@dataclass(kw_only=True)
class OneFeature(Learner):
    """A ridge regression on one feature."""

    column: int = 0

    def __post_init__(self) -> None:
        self.features = slice(self.column, self.column + 1)


def simulate_study(space: dict[str, Any], seed: int, n_folds: int = 5) -> tuple[float, float, bool]:
    """Tune and test on one cohort of noise.

    Returns:
        The winners' mean validation AUC, the test AUC, and whether that was reported as above chance.
    """
    validation_scores: list[float] = []

    class RecordingTuned(Tuned):
        def fit(self, *arguments: Any, **keywords: Any) -> None:
            super().fit(*arguments, **keywords)
            validation_scores.extend(row["validation_score"] for row in self.history if row["chosen"])

    cohort = World((20, 20)).cohort(np.random.default_rng(seed))
    model = RecordingTuned(model=OneFeature(), space=space, trials=20, inner_folds=3)
    splits = Protocol(folds=n_folds).splits(cohort, seed)
    with tempfile.TemporaryDirectory() as folder:
        predictions = run_folds(model, cohort, splits, Path(folder), seed, keep_models=False)
    headline = compute_headline(predictions, cohort.design)
    assert headline.value is not None
    return float(np.mean(validation_scores)), headline.value, headline.above_chance


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=40, help="the number of studies for each search")
    n_studies = parser.parse_args().studies
    print("| Search | Winners' validation AUC | Test AUC (standard error) | Reported as above chance |")
    print("|---" * 4 + "|")
    for index, (name, space) in enumerate(SPACES.items()):
        results = [simulate_study(space, index * n_studies + study) for study in range(n_studies)]
        validation, test, above_chance = np.array(results).T
        error = test.std(ddof=1) / n_studies**0.5
        print(
            f"| {name} | {validation.mean():.3f} | {test.mean():.3f} ({error:.3f}) "
            f"| {above_chance.sum():.0f} of {n_studies} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
