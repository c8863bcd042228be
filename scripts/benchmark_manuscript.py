"""Time szdl manuscript against a new run of model=invariant. Use idle cores.

python -m scripts.benchmark_manuscript MOSCOW_FOLDER [--repeats 3]
"""

import argparse
import tempfile
from pathlib import Path
from statistics import median

from scripts.timing import SZDL, TRAIN, at_most, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("root", type=Path, metavar="MOSCOW_FOLDER")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    train = [*TRAIN, "model=invariant", "data=moscow", f"data.root={options.root.resolve()}", "logger=none"]
    runs, manuscripts = [], []
    with tempfile.TemporaryDirectory() as scratch:
        seconds([*train, f"output_dir={scratch}/run"])  # It warms the caches.
        for repeat in range(options.repeats):
            runs.append(seconds([*train, f"output_dir={scratch}/run{repeat}"]))
            manuscripts.append(
                seconds([*SZDL, "manuscript", f"{scratch}/run", "--output", f"{scratch}/{repeat}"])
            )
    ratio = median(manuscripts) / median(runs)
    print("| A new run, warm cache | The manuscript | Ratio | At most |\n|---|---|---|---|")
    print(f"| {median(runs):.1f} s | {median(manuscripts):.1f} s | {ratio:.2f} | {at_most(ratio, 2)} |")


if __name__ == "__main__":
    main()
