"""Scores the recipe of spwvd_cnn_robust: its parts on planted effects, and then the whole on the cohorts.

    python -m scripts.cnn_recipe planted --data data
    python -m scripts.cnn_recipe cohorts --data data [--only moscow] [--models recipe]

The first uses healthy controls only, so no diagnosis can influence the choice of the parts. Both resume.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from scripts.planted_effects import load_controls, make_both_versions
from szdl.cli.main import main as run_szdl
from szdl.data.cohort import Cohort
from szdl.files import read_json, write_json
from szdl.jobs.build import build_model
from szdl.jobs.compose import compose_config
from szdl.models.training.targets import score_subjects

RECIPE = "spwvd_cnn_robust"
VARIANTS = {
    "The recipe": [],
    "Without whitening": ["model.frontend.whiten=false"],
    "Without centring": ["model.frontend.center=false"],
    "Without augmentation": ["model.augmentation.mixup=0", "model.augmentation.time_mask=0"],
}
EFFECTS = ["narrow", "focal", "regional", "connectivity", "slowing"]
MODELS = {
    "recipe": RECIPE,
    # The same images and augmentation. Pretrained weights need a lower learning rate and fewer epochs.
    "resnet18": f"{RECIPE} network=timm:resnet18.a1_in1k model.learning_rate=3e-4 trainer.max_epochs=3",
}
_STRENGTH = 1.5
_TRAINING_SUBJECTS = 80


def score_on_planted_effect(overrides: list[str], controls: Cohort, effect: str, seed: int) -> float:
    """Train on one version of some controls, and return the AUC on both versions of all the others."""
    both_versions = make_both_versions(controls, effect, _STRENGTH)
    subjects = np.random.default_rng(seed).permutation(np.unique(controls.subjects))
    unchanged, planted, tested = (
        np.flatnonzero(np.isin(controls.subjects, part))
        for part in np.split(subjects, [_TRAINING_SUBJECTS // 2, _TRAINING_SUBJECTS])
    )
    train = np.concatenate([unchanged, planted + len(controls)])
    test = np.concatenate([tested, tested + len(controls)])
    model = build_model(compose_config([f"model={RECIPE}", *overrides]))
    model.fit(both_versions, train, seed=seed)
    outputs = model.predict(both_versions, test)
    return score_subjects(outputs, both_versions.labels[test], both_versions.subjects[test])["val_auc"]


def compare_variants(data: Path, output: Path) -> int:
    """Print the AUC of each variant on each planted effect."""
    path = output / "planted.json"
    scores = read_json(path) if path.exists() else {}
    controls = load_controls(data)
    print(f"| Variant | {' | '.join(EFFECTS)} | Mean |\n{'|---' * (len(EFFECTS) + 2)}|")
    for variant, overrides in VARIANTS.items():
        row = scores.setdefault(variant, {})
        for seed, effect in enumerate(EFFECTS):
            if effect not in row:
                row[effect] = score_on_planted_effect(overrides, controls, effect, seed)
                write_json(path, scores)
        cells = [f"{score:.2f}" for score in [*row.values(), np.mean(list(row.values()))]]
        print(f"| {variant} | {' | '.join(cells)} |", flush=True)
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["planted", "cohorts"])
    parser.add_argument("--data", type=Path, required=True, help="holds moscow/, semmelweis/ and adhd/")
    parser.add_argument("--output", type=Path, default=Path("runs/cnn-recipe"))
    parser.add_argument("--only", nargs="+", default=["moscow", "semmelweis", "adhd"], metavar="COHORT")
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    options, benchmark_arguments = parser.parse_known_args()  # Such as --cohort, for szdl benchmark.
    if options.part == "planted":
        return compare_variants(options.data, options.output)
    arguments = ["benchmark", *(MODELS[name] for name in options.models), "--only", *options.only]
    arguments += ["--data", str(options.data), "--output", str(options.output)]
    arguments += ["--set", "cv.folds=5", "--set", "cv.repeats=1", "--transfer", "none", "--baseline", "none"]
    return run_szdl([*arguments, *benchmark_arguments])


if __name__ == "__main__":
    sys.exit(main())
