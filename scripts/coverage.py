"""Measure the coverage of the primary metric's confidence interval, in simulated studies with real fits.

python -m scripts.coverage [--studies 200] [--seed 0] [--scale 1] [--models ridge neighbours forest] [WORD...]

It prints a row for each study whose name has one of the words, and exits with 1 if a target is missed.
"""

import argparse
import sys
from dataclasses import replace

from scripts.simulation import World, false_differences, simulate
from szdl.evaluation.runs.splits import Protocol

LOSO = Protocol("loso")
WORLDS = {
    "14 + 14, no effect": World((14, 14)),
    "14 + 14": World((14, 14), 1.6),
    "30 + 30, no effect": World((30, 30)),
    "30 + 30": World((30, 30), 1.6),
    "60 + 15, no effect": World((60, 15)),
    "60 + 15": World((60, 15), 2),
    "30 + 30, 5 folds three times": World((30, 30), 1.6, Protocol(folds=5, repeats=3)),
    "14 + 14, one subject out, no effect": World((14, 14), 0, LOSO),
    "14 + 14, one subject out": World((14, 14), 1.6, LOSO),
    "30 + 30, hold-out": World((30, 30), 1.6, Protocol("holdout")),
    "30 + 30, second cohort": World((30, 30), 1.6, Protocol("transfer")),
    "two sites, no effect": World((30, 30), sites=True),
    "two sites": World((30, 30), 2, sites=True),
    "each site held out": World((30, 30), 2, Protocol("site"), sites=True),
    "only age, adjusted": World((40, 40), age=True),
    "beyond age, adjusted": World((40, 40), 2, age=True),
    "families of three, no effect": World((30, 30), family=3),
    "three groups, no effect": World((15, 15, 15)),
    "three groups": World((15, 15, 15), 2),
    "regression, no effect": World((40,)),
    "regression": World((60,), 1.2),
    "regression on a target that differs by site, no effect": World((60,), sites=True),
}
COMPARED = {"equal models, no effect": World((30, 30)), "equal models": World((30, 30), 2)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of subjects")
    parser.add_argument(
        "--models", nargs="+", default=["ridge", "neighbours"], choices=["ridge", "neighbours", "forest"]
    )
    options, missed = parser.parse_args(), False
    print("| Study | Model | True score | Coverage | Width | Bias | Above chance | |\n" + "|---" * 8 + "|")
    for name, world in (WORLDS | COMPARED).items():
        world = replace(world, sizes=tuple(round(size * options.scale) for size in world.sizes))
        for kind in options.models if any(keyword in name for keyword in options.words) else []:
            if name in COMPARED:
                false_positives = false_differences(world, kind, options.studies, options.seed)
                cells, meets_targets = (
                    f"| | | | significant in {false_positives:.1%}",
                    false_positives <= 0.05,
                )
            else:
                outcome = simulate(world, kind, options.studies, options.seed)
                cells = f"{outcome.truth:.2f} | {outcome.coverage:.1%} | {outcome.width:.2f} | "
                cells += f"{outcome.bias:+.3f} | {outcome.above_chance:.1%}"
                meets_targets = (
                    outcome.coverage >= 0.93 and outcome.width <= 1.35 and abs(outcome.bias) <= 0.06
                )
                meets_targets &= bool(world.effect) or outcome.above_chance <= 0.05
            missed |= not meets_targets
            print(f"| {name} | {kind} | {cells} | {'' if meets_targets else 'missed'} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
