"""The LightningModule."""

from typing import Any

import pytorch_lightning as lightning
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim.lr_scheduler import CosineAnnealingLR, ReduceLROnPlateau

from szdl.design.folds import derived_seed
from szdl.errors import SzdlError
from szdl.models.networks.detector import Detector, per_view, probability
from szdl.models.training.optimisation import make_optimizer, make_scheduler

__all__ = ["Detector", "TrainingModule", "per_view", "probability"]

# The names by which a callback or a scheduler may monitor each column of the curve.
_STAGES = {"train": ["train"], "validation": ["validation", "val"]}
_SCORES = {"loss": ["loss"], "accuracy": ["accuracy", "acc"]}
MONITORS = {
    f"{stage_name}{joint}{score_name}": f"{stage}_{score}"
    for stage, stage_names in _STAGES.items()
    for score, score_names in _SCORES.items()
    for stage_name in stage_names
    for score_name in score_names
    for joint in "_/"
}


class TrainingModule(lightning.LightningModule):
    """Trains ``network``, and keeps the curve and the best epoch in its checkpoint.

    With ``patience``, training stops after that many epochs without a lower validation loss. ``optimizer``
    and ``scheduler`` are specs that replace AdamW and ``schedule``; ``loss`` replaces the cross-entropy.
    ``class_weights`` has a weight for each output. A single output is a number, under squared error.
    """

    class_weights: Tensor

    def __init__(
        self,
        network: nn.Module,
        *,
        item_dims: int,
        class_weights: Tensor,
        learning_rate: float,
        weight_decay: float = 0,
        schedule: str = "constant",
        patience: int | None = None,
        compiled: bool = False,
        seed: int = 0,
        label_smoothing: float = 0,
        optimizer: Any = None,
        scheduler: Any = None,
        loss: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.network, self.item_dims, self.seed, self.compiled = network, item_dims, seed, compiled
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.schedule, self.patience = schedule, patience
        self.optimizer_spec, self.scheduler_spec = optimizer, scheduler
        self.loss, self.label_smoothing = loss, label_smoothing
        self.register_buffer("class_weights", class_weights, persistent=False)
        self.curve: list[dict[str, float]] = []
        self.best: dict[str, Any] = {}
        self.segments_seen = 0.0
        self._totals: dict[str, Tensor] = {}

    def setup(self, stage: str) -> None:
        if self.compiled:  # Here, because a compiled module cannot be sent to another process.
            self.network.compile()

    def configure_optimizers(self) -> Any:
        optimizer = self._optimizer()
        if self.scheduler_spec is None and self.schedule == "constant":
            return optimizer
        steps = max(int(self.trainer.estimated_stepping_batches), 1)
        if self.scheduler_spec is None:
            timed = {"scheduler": CosineAnnealingLR(optimizer, steps), "interval": "step"}
        else:
            timed = make_scheduler(self.scheduler_spec, optimizer, steps, self.trainer.max_epochs or 1)
        if isinstance(timed["scheduler"], ReduceLROnPlateau):
            validates = getattr(self.trainer.datamodule, "validation", None) is not None  # type: ignore[attr-defined]
            timed = {"monitor": "validation_loss" if validates else "train_loss", **timed, "strict": False}
        return {"optimizer": optimizer, "lr_scheduler": timed}

    def _optimizer(self) -> torch.optim.Optimizer:
        if self.optimizer_spec is not None:
            return make_optimizer(
                self.optimizer_spec, self.parameters(), self.learning_rate, self.weight_decay
            )
        # Lightning cannot clip gradients that a fused optimiser unscales itself.
        # False would turn off the multi-tensor kernels too.
        fused = (self.device.type == "cuda" and not self.trainer.gradient_clip_val) or None
        return torch.optim.AdamW(
            self.parameters(), self.learning_rate, weight_decay=self.weight_decay, fused=fused
        )

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        # Lightning would step on a plateau after the checkpoint, and a resumed run would lose that step.
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def on_train_epoch_start(self) -> None:
        # Seeding each epoch makes a resumed run draw the dropout and augmentation of an undisturbed one.
        torch.manual_seed(derived_seed(self.seed, self.current_epoch, self.global_rank))
        self._totals = {}

    def _step(self, stage: str, inputs: Tensor, labels: Tensor) -> Tensor:
        """Sums stay on the device until the epoch ends, so that no step waits for it."""
        logits = per_view(self.network, inputs, self.item_dims).float()
        targets = labels[:, None].expand(logits.shape[:2])
        loss = self._loss(logits.flatten(0, 1), targets.flatten())
        chances = probability(logits.detach())
        correct = ((chances >= 0.5 if chances.ndim == 1 else chances.argmax(1)) == labels).float()
        sums = torch.stack([loss.detach() * len(labels), correct.sum(), torch.ones_like(correct).sum()])
        self._totals[stage] = self._totals.get(stage, 0) + sums
        return loss

    def _loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        if self.loss is not None:
            return self.loss(logits, labels)
        if len(self.class_weights) == 1:
            return functional.mse_loss(logits[:, 0], labels)
        return functional.cross_entropy(
            logits, labels, self.class_weights, label_smoothing=self.label_smoothing
        )

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        return self._step("train", *batch)

    def on_validation_epoch_start(self) -> None:
        self._earlier_validations = self._totals.get("validation", 0)

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self._step("validation", *batch)

    def on_validation_epoch_end(self) -> None:
        if "validation" in self._totals:
            self._scores("validation", self._totals["validation"] - self._earlier_validations)

    def epoch_scores(self) -> dict[str, float]:
        """This epoch's row of the curve. Every process must ask for it."""
        row: dict[str, float] = {"epoch": self.current_epoch + 1}
        for stage, sums in self._totals.items():
            row |= self._scores(stage, sums)
        return row

    def _scores(self, stage: str, sums: Tensor) -> dict[str, float]:
        """The means over all processes, which callbacks then find in ``trainer.callback_metrics``."""
        total = self.trainer.strategy.reduce(sums.clone(), reduce_op="sum")
        if not total.isfinite().all():
            raise SzdlError(
                f"The {stage} loss became NaN or infinite in epoch {self.current_epoch + 1}. "
                "Lower model.learning_rate, or set trainer.precision=32-true."
            )
        loss, correct, count = total.tolist()
        scores = {f"{stage}_loss": loss / count}
        if len(self.class_weights) > 1:
            scores[f"{stage}_accuracy"] = correct / count
        self.trainer.callback_metrics.update(
            {name: torch.tensor(scores[column]) for name, column in MONITORS.items() if column in scores}
        )
        if stage == "train":
            self.segments_seen = count
        return scores

    def on_train_epoch_end(self) -> None:
        row = self.epoch_scores()
        self.curve.append(row)
        for timed in self.trainer.lr_scheduler_configs:
            if (
                isinstance(timed.scheduler, ReduceLROnPlateau)
                and timed.monitor in self.trainer.callback_metrics
            ):
                timed.scheduler.step(self.trainer.callback_metrics[timed.monitor])
        if self.patience and "validation_loss" in row:
            if not self.best or row["validation_loss"] < self.best["loss"]:
                weights = {
                    name: value.to("cpu", copy=True) for name, value in self.network.state_dict().items()
                }
                self.best = {"epoch": row["epoch"], "loss": row["validation_loss"], "weights": weights}
            self.trainer.should_stop |= row["epoch"] - self.best["epoch"] >= self.patience

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(curve=self.curve, best=self.best, stopped=self.trainer.should_stop)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curve, self.best = checkpoint["curve"], checkpoint["best"]
        self.trainer.should_stop = checkpoint["stopped"]
