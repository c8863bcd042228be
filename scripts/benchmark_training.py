"""Time a complete fit of spwvd_cnn against the bare network on precomputed images.

python -m scripts.benchmark_training [--device cuda] [--mixup 0.4]

The bare network takes a step after each of szdl's, so that the machine's drift affects both.
"""

import argparse
import sys
from typing import Any

import numpy as np
import torch
from torch.nn import functional
from torch.optim.optimizer import register_optimizer_step_post_hook

from scripts.benchmark_cases import simulated
from scripts.timing import at_most, clock
from szdl._memory import keep_freed_memory
from szdl.data.cohort import Cohort
from szdl.data.store import prepare
from szdl.jobs.build import build_model
from szdl.jobs.compose import compose_config
from szdl.models.training.devices import select_precision

# The two draw other weights and orders, so their last losses are near but not equal.
_LOSS_TOLERANCE = 0.2


class BareNetwork:
    """A new network like that of ``model``, trained in a plain loop on images that are on the device."""

    def __init__(self, model: Any, cohort: Cohort, device: str) -> None:
        order = np.random.default_rng(0).permutation(len(cohort))
        signals, labels = (
            torch.tensor(array[order], device=device).split(model.batch_size)
            for array in (cohort.signals, cohort.labels)
        )
        self.batches = list(zip(map(model.detector.to(device).frontend, signals), labels, strict=True))
        network = model.network(input_shape=self.batches[0][0].shape[1:])
        self.network = network.to(device, memory_format=torch.channels_last)
        self.optimizer = torch.optim.AdamW(network.parameters(), model.learning_rate, weight_decay=0)
        self.device, self.mixed = device, select_precision(device) != "32-true"
        self.seconds, self.losses = 0.0, list[torch.Tensor]()

    def now(self) -> float:
        if self.device == "cuda":
            torch.cuda.synchronize()
        return clock()

    def follow(self, optimizer: torch.optim.Optimizer, *_: Any) -> None:
        """Take one step after each step of szdl's optimiser."""
        if optimizer is self.optimizer:
            return
        started, (images, labels) = self.now(), self.batches[len(self.losses) % len(self.batches)]
        with torch.enable_grad(), torch.autocast(self.device, torch.bfloat16, self.mixed):
            loss = functional.cross_entropy(self.network(images), labels)
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()
        self.losses.append(loss.detach())
        self.seconds += self.now() - started


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument(
        "--subjects", type=int, default=50, help="of ten segments each (default: %(default)s)"
    )
    parser.add_argument("--mixup", type=float, default=0, help="used by szdl, and not by the bare network")
    options = parser.parse_args()
    keep_freed_memory()
    cohort = prepare(simulated(16, subjects=options.subjects, seconds=50))
    settings = ["model=spwvd_cnn", f"trainer.accelerator={options.device}"]
    settings.append(f"model.augmentation.mixup={options.mixup}")
    first: Any = build_model(compose_config([*settings, "trainer.max_epochs=2"]))
    first.fit(cohort, np.arange(first.batch_size))
    model, bare = build_model(compose_config(settings)), BareNetwork(first, cohort, options.device)
    # As in every fold but the first, the process has then had the memory that a fit needs.
    first.fit(cohort, np.arange(len(cohort)))
    with register_optimizer_step_post_hook(bare.follow):
        started = bare.now()
        model.fit(cohort, np.arange(len(cohort)))
        seconds = bare.now() - started - bare.seconds
    ratio, ours = seconds / bare.seconds, model.curve[-1]["train_loss"]
    theirs = float(torch.stack(bare.losses[-len(bare.batches) :]).mean())
    agrees = abs(ours - theirs) <= _LOSS_TOLERANCE or options.mixup  # Mixed labels have a higher loss.
    target = 1.1 if options.mixup else 1.05
    print("| Steps | szdl | The bare network | Ratio | At most | Last losses |\n|---|---|---|---|---|---|")
    print(
        f"| {len(bare.losses)} | {seconds:.1f} s | {bare.seconds:.1f} s | {ratio:.3f} "
        f"| {at_most(ratio, target)} | {ours:.3f} and {theirs:.3f}{'' if agrees else ', too far apart'} |"
    )
    return int(not agrees)


if __name__ == "__main__":
    sys.exit(main())
