"""Time a fit of model=eegnet against braindecode's EEGClassifier, on the same data, batches and epochs.

python -m scripts.benchmark_eegnet [--device cuda]

The two take turns, so that the machine's drift affects both.
"""

import argparse
import sys
import warnings
from statistics import median
from typing import Any

import numpy as np
import torch

from scripts.benchmark_cases import simulated
from scripts.timing import at_most, clock
from szdl._memory import keep_freed_memory
from szdl.data.cohort import Cohort
from szdl.data.store import prepare
from szdl.jobs.build import build_model
from szdl.jobs.compose import compose_config

# The two draw other weights and orders, so their last losses are near but not equal.
_LOSS_TOLERANCE = 0.2


def fit_braindecode(model: Any, cohort: Cohort, device: str) -> float:
    """Fit EEGNet as ``model`` does, with braindecode's own trainer, and return the last epoch's loss."""
    from braindecode import EEGClassifier
    from braindecode.models import EEGNet
    from skorch.callbacks import LRScheduler

    n_epochs = model.trainer["max_epochs"]
    signals = cohort.signals - cohort.signals.mean(-1, keepdims=True)
    signals /= np.median(signals[:128].std(-1))
    classifier = EEGClassifier(
        EEGNet(n_chans=signals.shape[1], n_times=signals.shape[2], n_outputs=2),
        optimizer=torch.optim.AdamW,
        optimizer__weight_decay=model.weight_decay,
        lr=model.learning_rate,
        batch_size=model.batch_size,
        max_epochs=n_epochs,
        iterator_train__drop_last=False,
        train_split=None,
        callbacks=[LRScheduler("CosineAnnealingLR", T_max=n_epochs)],
        device=device,
        verbose=0,
    )
    return classifier.fit(signals, cohort.labels).history[-1, "train_loss"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument(
        "--subjects", type=int, default=32, help="of ten segments each (default: %(default)s)"
    )
    parser.add_argument("--epochs", type=int, default=15)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    keep_freed_memory()
    warnings.simplefilter("ignore")
    cohort = prepare(simulated(16, subjects=options.subjects, seconds=50))
    settings = ["model=eegnet", f"trainer.accelerator={options.device}"]
    warm_up = build_model(compose_config([*settings, "trainer.max_epochs=1"]))
    warm_up.fit(cohort, np.arange(len(cohort)))
    fit_braindecode(warm_up, cohort, options.device)

    model = build_model(compose_config([*settings, f"trainer.max_epochs={options.epochs}"]))
    our_times, their_times = [], []
    for _ in range(options.turns):
        started = clock()
        model.fit(cohort, np.arange(len(cohort)))
        switched = clock()
        their_loss = fit_braindecode(model, cohort, options.device)
        our_times.append(switched - started)
        their_times.append(clock() - switched)
    ours, theirs, our_loss = median(our_times), median(their_times), model.curve[-1]["train_loss"]
    agrees = abs(our_loss - their_loss) <= _LOSS_TOLERANCE
    print("| Epochs | szdl | EEGClassifier | Ratio | At most | Last losses |\n|---|---|---|---|---|---|")
    print(
        f"| {options.epochs} | {ours:.1f} s | {theirs:.1f} s | {ours / theirs:.3f} "
        f"| {at_most(ours / theirs, 1)} | {our_loss:.3f} and {their_loss:.3f}"
        f"{'' if agrees else ', too far apart'} |"
    )
    return int(not agrees)


if __name__ == "__main__":
    sys.exit(main())
