"""The LightningModule that trains every network: its steps, its scores, early stopping and its optimiser."""

from typing import Any

import numpy as np
import pytorch_lightning as lightning
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim.lr_scheduler import CosineAnnealingLR, ReduceLROnPlateau

from szdl.design.folds import derive_seed
from szdl.errors import SzdlError
from szdl.models.networks.detector import apply_per_view, compute_probabilities
from szdl.models.training.optimisation import make_optimizer, make_scheduler
from szdl.models.training.targets import score_subjects

_STAGE_SPELLINGS = {"train": ["train"], "validation": ["validation", "val"]}
_SCORE_SPELLINGS = {"loss": ["loss"], "accuracy": ["accuracy", "acc"]}
# Maps each name that a callback or scheduler may monitor, such as "val/acc", to its column of the curve.
MONITORS = {
    f"{stage_spelling}{separator}{score_spelling}": f"{stage}_{score}"
    for stage, stage_spellings in _STAGE_SPELLINGS.items()
    for score, score_spellings in _SCORE_SPELLINGS.items()
    for stage_spelling in stage_spellings
    for score_spelling in score_spellings
    for separator in "_/"
} | {
    f"{stage_spelling}{separator}{score}": f"val_{score}"
    for stage_spelling in _STAGE_SPELLINGS["validation"]
    for score in ("auc", "r2")
    for separator in "_/"
}


class TrainingModule(lightning.LightningModule):
    """Trains a network on batches of ``(inputs, labels)``, and records the scores of each epoch.

    Args:
        network: Maps a batch of inputs to logits, shape ``(batch, n_outputs)``.
        item_dims: The number of axes of one input: 3 for an image, 2 for a waveform, 1 for a vector.
        class_weights: The loss's weight for each output. A single output means regression with squared error.
        learning_rate: The optimiser's learning rate.
        weight_decay: The optimiser's weight decay.
        schedule: ``constant``, or ``cosine`` for a learning rate that decays to zero.
        patience: Stop after this many epochs without a lower validation loss. None never stops early.
        compiled: Run the network through ``torch.compile``.
        seed: The seed for dropout and augmentation.
        label_smoothing: The label smoothing of the cross-entropy.
        optimizer: A spec or partial of an optimiser to use instead of AdamW.
        scheduler: A spec or partial of a scheduler to use instead of ``schedule``.
        loss: A module from logits and labels to a loss, to use instead of the default.
        validation_subjects: The subject of each validation item, in the order in which they are served. With
            them, validation also gives the subject-level ``val_auc``, or ``val_r2`` in regression.

    Attributes:
        curve: One row of scores for each finished epoch. It is saved in checkpoints.
        best: With ``patience``, the best epoch's ``epoch``, ``loss`` and ``weights``. It is saved too.
        segments_seen: The number of training segments in the last epoch, over all processes.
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
        validation_subjects: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self.network = network
        self.item_dims = item_dims
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.schedule = schedule
        self.patience = patience
        self.compiled = compiled
        self.seed = seed
        self.label_smoothing = label_smoothing
        self.optimizer_spec = optimizer
        self.scheduler_spec = scheduler
        self.loss = loss
        self.validation_subjects = validation_subjects
        self.register_buffer("class_weights", class_weights, persistent=False)
        self.curve: list[dict[str, float]] = []
        self.best: dict[str, Any] = {}
        self.segments_seen = 0.0
        # For "train" and "validation": this epoch's summed loss, correct predictions and segments.
        self._totals: dict[str, Tensor] = {}
        # The outputs and the labels of each batch of the current validation, and the latest one's score.
        self._validation_batches: list[tuple[Tensor, Tensor]] = []
        self._subject_scores: dict[str, float] = {}

    def setup(self, stage: str) -> None:
        if self.compiled:  # Not in __init__, because a compiled module cannot be sent to another process.
            self.network.compile()

    # One step

    def training_step(self, batch: tuple[Any, ...], batch_idx: int) -> Tensor:
        return self._run_step("train", *batch)

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self._run_step("validation", *batch)

    def _run_step(
        self,
        stage: str,
        inputs: Tensor,
        labels: Tensor,
        partner_labels: Tensor | None = None,
        partner_share: float = 0,
    ) -> Tensor:
        """Compute a batch's loss, and add the loss and the number of correct predictions to the epoch's sums.

        With mixup, ``partner_labels`` are the labels of the segments that ``mix_pairs`` mixed in, and
        ``partner_share`` is their weight in the loss.
        """
        logits = apply_per_view(self.network, inputs, self.item_dims).float()  # (batch, view, output)
        view_labels = labels[:, None].expand(logits.shape[:2])
        loss = self._compute_loss(logits.flatten(0, 1), view_labels.flatten())
        if partner_labels is not None:  # Mixing the losses, and not the labels, suits any loss and target.
            view_labels = partner_labels[:, None].expand(logits.shape[:2])
            partner_loss = self._compute_loss(logits.flatten(0, 1), view_labels.flatten())
            loss = (1 - partner_share) * loss + partner_share * partner_loss

        probabilities = compute_probabilities(logits.detach())
        if stage == "validation" and self.validation_subjects is not None:
            outputs = logits.detach().mean((1, 2)) if self._is_regression else probabilities
            self._validation_batches.append((outputs, labels))
        is_binary = probabilities.ndim == 1
        predicted_labels = probabilities >= 0.5 if is_binary else probabilities.argmax(1)
        correct = (predicted_labels == labels).float()
        # The totals stay on the device until the epoch ends, so that no step has to wait for the GPU.
        totals = torch.stack([loss.detach() * len(labels), correct.sum(), torch.ones_like(correct).sum()])
        self._totals[stage] = self._totals.get(stage, 0) + totals
        return loss

    def _compute_loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        if self.loss is not None:
            return self.loss(logits, labels)
        if self._is_regression:
            return functional.mse_loss(logits[:, 0], labels)
        return functional.cross_entropy(
            logits, labels, self.class_weights, label_smoothing=self.label_smoothing
        )

    @property
    def _is_regression(self) -> bool:
        return len(self.class_weights) == 1

    # One epoch

    def on_train_epoch_start(self) -> None:
        # With a seed for each epoch, a resumed run draws the same dropout and augmentation as any other.
        torch.manual_seed(derive_seed(self.seed, self.current_epoch, self.global_rank))
        self._totals = {}

    def on_validation_epoch_start(self) -> None:
        # Lightning may validate several times in one epoch, and callbacks must see each pass separately.
        self._earlier_validations = self._totals.get("validation", 0)

    def on_validation_epoch_end(self) -> None:
        if self._validation_batches and self.validation_subjects is not None:
            # Each process is served all validation items, so nothing needs to be gathered from the others.
            parts = zip(*self._validation_batches, strict=True)
            outputs, labels = (torch.cat(part).cpu().numpy() for part in parts)
            self._subject_scores = score_subjects(outputs, labels, self.validation_subjects[: len(labels)])
            self._validation_batches = []
        if "validation" in self._totals:
            self._publish_scores("validation", self._totals["validation"] - self._earlier_validations)

    def on_train_epoch_end(self) -> None:
        scores = self.compute_epoch_scores()
        self.curve.append(scores)
        self._step_plateau_schedulers()
        if self.patience and "validation_loss" in scores:
            self._update_best_epoch(scores)
            epochs_since_best = scores["epoch"] - self.best["epoch"]
            if epochs_since_best >= self.patience:
                self.trainer.should_stop = True

    def compute_epoch_scores(self) -> dict[str, float]:
        """Return the epoch's number with its training and validation scores, as stored in ``curve``.

        With DDP every process must call this, because it sums over all of them.
        """
        scores: dict[str, float] = {"epoch": self.current_epoch + 1}
        for stage, totals in self._totals.items():
            scores |= self._publish_scores(stage, totals)
        return scores

    def _publish_scores(self, stage: str, totals: Tensor) -> dict[str, float]:
        """Compute a stage's mean loss and accuracy over all processes, and make them visible to callbacks.

        ``totals`` holds this process's summed loss, number of correct predictions and number of segments. The
        scores are returned, and also put in ``trainer.callback_metrics``.
        """
        totals = self.trainer.strategy.reduce(totals.clone(), reduce_op="sum")
        if not totals.isfinite().all():
            raise SzdlError(
                f"The {stage} loss became NaN or infinite in epoch {self.current_epoch + 1}. "
                "Lower model.learning_rate, or set trainer.precision=32-true."
            )
        summed_loss, n_correct, n_segments = totals.tolist()
        scores = {f"{stage}_loss": summed_loss / n_segments}
        if not self._is_regression:
            scores[f"{stage}_accuracy"] = n_correct / n_segments
        if stage == "validation":  # validation_loss is the name that curve.csv has had in every release.
            scores |= {"val_loss": scores["validation_loss"], **self._subject_scores}
        self.trainer.callback_metrics.update(
            {name: torch.tensor(scores[column]) for name, column in MONITORS.items() if column in scores}
        )
        if stage == "train":
            self.segments_seen = n_segments
        return scores

    def _update_best_epoch(self, scores: dict[str, float]) -> None:
        """Keep a copy of the weights if this epoch has the lowest validation loss so far."""
        if not self.best or scores["validation_loss"] < self.best["loss"]:
            weights = {name: value.to("cpu", copy=True) for name, value in self.network.state_dict().items()}
            self.best = {"epoch": scores["epoch"], "loss": scores["validation_loss"], "weights": weights}

    # The optimiser and the scheduler

    def configure_optimizers(self) -> Any:
        optimizer = self._build_optimizer()
        if self.scheduler_spec is None and self.schedule == "constant":
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": self._build_scheduler_config(optimizer)}

    def _build_optimizer(self) -> torch.optim.Optimizer:
        if self.optimizer_spec is not None:
            return make_optimizer(
                self.optimizer_spec, self.parameters(), self.learning_rate, self.weight_decay
            )
        # Lightning cannot clip the gradients of a fused optimiser, which unscales them itself.
        can_fuse = self.device.type == "cuda" and not self.trainer.gradient_clip_val
        return torch.optim.AdamW(
            self.parameters(),
            self.learning_rate,
            weight_decay=self.weight_decay,
            fused=True if can_fuse else None,  # False would turn off the multi-tensor kernels too.
        )

    def _build_scheduler_config(self, optimizer: torch.optim.Optimizer) -> dict[str, Any]:
        """Return the scheduler and when it steps, in the form that Lightning expects."""
        n_steps = max(int(self.trainer.estimated_stepping_batches), 1)
        if self.scheduler_spec is None:
            return {"scheduler": CosineAnnealingLR(optimizer, n_steps), "interval": "step"}
        config = make_scheduler(self.scheduler_spec, optimizer, n_steps, self.trainer.max_epochs or 1)
        if isinstance(config["scheduler"], ReduceLROnPlateau):
            data = self.trainer.datamodule  # type: ignore[attr-defined]
            has_validation = getattr(data, "validation", None) is not None
            config.setdefault("monitor", "validation_loss" if has_validation else "train_loss")
            config["strict"] = False
        return config

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        # Lightning would step ReduceLROnPlateau after the checkpoint is taken, and a resumed run would lose
        # that step. So on_train_epoch_end steps it instead.
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def _step_plateau_schedulers(self) -> None:
        metrics = self.trainer.callback_metrics
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, ReduceLROnPlateau) and config.monitor in metrics:
                config.scheduler.step(metrics[config.monitor])

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(curve=self.curve, best=self.best, stopped=self.trainer.should_stop)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curve = checkpoint["curve"]
        self.best = checkpoint["best"]
        self.trainer.should_stop = checkpoint["stopped"]
