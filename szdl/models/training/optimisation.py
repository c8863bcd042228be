"""Builds and checks the user's ``model.optimizer``, ``model.scheduler`` and ``model.loss``."""

import copy
import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Optimizer, lr_scheduler

from szdl.errors import SzdlError, first_line, require_choice
from szdl.models.training.instantiation import accepts_argument, call_factory, get_factory_name, make_factory

# These keys of a scheduler's spec are for Lightning, not for the scheduler's class.
_LIGHTNING_SCHEDULER_KEYS = ("interval", "frequency", "monitor")
_PER_STEP_SCHEDULERS = (lr_scheduler.OneCycleLR, lr_scheduler.CyclicLR)
_REGRESSION_LOSSES = (nn.MSELoss, nn.L1Loss, nn.SmoothL1Loss, nn.HuberLoss)
# In classification, these losses are given probabilities rather than logits.
_PROBABILITY_LOSSES = (nn.BCELoss, *_REGRESSION_LOSSES)


def make_optimizer(
    spec: Any, parameters: Iterable[Tensor], learning_rate: float, weight_decay: float
) -> Optimizer:
    """Build the optimiser that ``model.optimizer`` names.

    Args:
        spec: A spec, class or partial of an optimiser.
        parameters: The tensors to optimise.
        learning_rate: Used unless the spec sets ``lr``.
        weight_decay: Used unless the spec sets ``weight_decay``.

    Returns:
        The optimiser.
    """
    factory = make_factory("model.optimizer", spec)
    name = get_factory_name(factory)
    if weight_decay and not accepts_argument(factory, "weight_decay"):
        raise SzdlError(f"{name} has no weight decay. Set model.weight_decay=0.")
    optimizer = call_factory(
        "model.optimizer", factory, parameters, lr=learning_rate, weight_decay=weight_decay
    )
    if not isinstance(optimizer, Optimizer):
        raise SzdlError(f"model.optimizer: {name} is not an optimiser. Name one such as torch.optim.SGD.")
    return optimizer


def make_scheduler(spec: Any, optimizer: Optimizer, n_steps: int, n_epochs: int) -> dict[str, Any]:
    """Build the scheduler that ``model.scheduler`` names.

    Args:
        spec: A spec, class or partial of a scheduler. It may also have Lightning's keys ``interval``,
            ``frequency`` and ``monitor``.
        optimizer: The optimiser whose learning rate is scheduled.
        n_steps: The number of optimiser steps in the fit, for schedulers that need their total length.
        n_epochs: The number of epochs, for the same purpose if the scheduler steps once per epoch.

    Returns:
        The scheduler and when it steps, as the ``lr_scheduler`` entry of ``configure_optimizers``.
    """
    factory = make_factory("model.scheduler", spec, optimizer=optimizer)
    timing = {key: factory.keywords.pop(key) for key in _LIGHTNING_SCHEDULER_KEYS if key in factory.keywords}
    interval = timing.setdefault("interval", "step" if factory.func in _PER_STEP_SCHEDULERS else "epoch")
    require_choice("model.scheduler.interval", interval, ["epoch", "step"])
    length = n_steps if interval == "step" else n_epochs
    length_arguments = {"total_steps": length, "T_max": length}
    if "steps_per_epoch" in factory.keywords:  # The user has given the length in another way.
        length_arguments = {}
    scheduler = call_factory("model.scheduler", factory, optimizer=optimizer, **length_arguments)
    if not isinstance(scheduler, lr_scheduler.LRScheduler):
        raise SzdlError(
            f"model.scheduler: {get_factory_name(factory)} is not a scheduler. "
            "Name one such as torch.optim.lr_scheduler.StepLR."
        )
    return {"scheduler": scheduler, **timing}


def get_scheduler_monitor(spec: Any) -> str | None:
    """Return the name of the score that a scheduler's spec or partial monitors, if any."""
    settings = spec if isinstance(spec, Mapping) else getattr(spec, "keywords", {})
    return settings.get("monitor")


def check_optimizer(optimizer: Any, scheduler: Any, learning_rate: float, weight_decay: float) -> None:
    """Take one step on dummy values, to find settings that cannot work before any data are read.

    Args:
        optimizer: ``model.optimizer``, or None for AdamW.
        scheduler: ``model.scheduler``, or None.
        learning_rate: ``model.learning_rate``.
        weight_decay: ``model.weight_decay``.
    """
    if optimizer is None and scheduler is None:
        return
    logits = nn.Parameter(torch.linspace(-1, 1, 6).reshape(3, 2))
    labels = torch.tensor([0, 1, 1])

    def closure() -> Any:
        loss = functional.cross_entropy(logits, labels)
        loss.backward()
        return loss

    trial_optimizer = make_optimizer(optimizer or torch.optim.AdamW, [logits], learning_rate, weight_decay)
    if scheduler is not None:
        make_scheduler(scheduler, trial_optimizer, n_steps=100, n_epochs=10)
    try:
        trial_optimizer.step(closure)
    except Exception as error:
        raise SzdlError(f"model.optimizer cannot train this network: {first_line(error)}.") from error


class Loss(nn.Module):
    """The loss that ``model.loss`` names, called with logits ``(item, output)`` and labels ``(item,)``.

    Some torch losses, such as ``BCEWithLogitsLoss`` and ``BCELoss``, expect a single logit or a probability.
    The logits and labels are converted to the form that such a loss expects.

    Args:
        spec: A spec, class, function, partial or instance of a loss.
        class_weights: A weight for each class, or None for no weighting.
        label_smoothing: The label smoothing. The loss must accept it unless it is 0.
    """

    def __init__(self, spec: Any, class_weights: Tensor | None = None, label_smoothing: float = 0) -> None:
        super().__init__()
        self.function = _build_loss_function(spec, class_weights, label_smoothing)

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        with torch.autocast(logits.device.type, enabled=False):
            return self.function(*self._convert_arguments(logits, labels)).mean()

    def _convert_arguments(self, logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the input and the target in the form that the loss function expects."""
        n_outputs = logits.shape[1]
        if n_outputs == 1:
            return logits[:, 0], labels

        # Binary losses get one margin for two classes, and otherwise each class against the rest.
        if n_outputs == 2:
            margins = logits[:, 1] - logits[:, 0]
            binary_labels = labels
        else:
            margins = logits
            binary_labels = _encode_one_hot(labels, n_outputs)

        if isinstance(self.function, nn.NLLLoss):
            return logits.log_softmax(-1), labels
        if isinstance(self.function, nn.KLDivLoss):
            return logits.log_softmax(-1), _encode_one_hot(labels, n_outputs)
        if isinstance(self.function, nn.SoftMarginLoss):
            return margins, 2.0 * binary_labels - 1
        if isinstance(self.function, _PROBABILITY_LOSSES):
            probabilities = margins.sigmoid() if n_outputs == 2 else logits.softmax(-1)
            return probabilities, binary_labels.float()
        if isinstance(self.function, nn.BCEWithLogitsLoss) or _is_sigmoid_focal(self.function):
            return margins, binary_labels.float()
        return logits, labels


def find_loss_problem(loss: Loss, n_outputs: int) -> str | None:
    """Run a loss forwards and backwards on dummy values, to find out before training whether it works.

    Args:
        loss: The user's loss.
        n_outputs: The number of the network's outputs: 1 for regression, or else the number of groups.

    Returns:
        A message that says why the loss cannot train such a network, or None if it can.
    """
    if n_outputs == 1:
        advice = "Name one such as torch.nn.HuberLoss, or set model.loss=null."
        if _is_classification_loss(loss.function):
            return f"model.loss is a classification loss, and cannot be used for regression. {advice}"
        inputs_description = "two tensors of numbers"
        labels = torch.tensor([-1.5, 0.2, 1.3])
    else:
        advice = "Name one that takes those, such as torch.nn.CrossEntropyLoss."
        inputs_description = f"(item, {n_outputs}) logits and class indices"
        labels = torch.tensor([0, 1, n_outputs - 1])
    logits = nn.Parameter(torch.linspace(-1, 1, 3 * n_outputs).reshape(3, n_outputs))
    try:
        loss(logits, labels).backward()
    except Exception as error:
        return f"model.loss fails on {inputs_description}: {first_line(error)}. {advice}"
    return None


def _encode_one_hot(labels: Tensor, n_classes: int) -> Tensor:
    return (labels[:, None] == torch.arange(n_classes, device=labels.device)).float()


def _is_sigmoid_focal(function: Any) -> bool:
    return isinstance(function, partial) and get_factory_name(function) == "sigmoid_focal_loss"


def _is_classification_loss(function: Any) -> bool:
    """Return whether this is one of torch's or torchvision's losses that does not suit regression."""
    unwrapped = getattr(function, "func", function)
    is_from_torch = isinstance(unwrapped, nn.Module) and type(unwrapped).__module__ == nn.MSELoss.__module__
    return (is_from_torch and not isinstance(unwrapped, _REGRESSION_LOSSES)) or _is_sigmoid_focal(function)


def _build_loss_function(
    spec: Any, class_weights: Tensor | None, label_smoothing: float
) -> Callable[..., Tensor]:
    """Build the loss, with szdl's class weights and label smoothing as its arguments."""
    factory = make_factory("model.loss", copy.deepcopy(spec))
    for key in ("weight", "pos_weight"):  # A config gives these as lists.
        if factory.keywords.get(key) is not None:
            factory.keywords[key] = torch.as_tensor(factory.keywords[key], dtype=torch.float32)
    if class_weights is not None and factory.func is nn.BCEWithLogitsLoss:
        _bind_setting(factory, "class_weights", "pos_weight", _compute_positive_weights(class_weights))
    elif class_weights is not None:
        _bind_setting(factory, "class_weights", "weight", class_weights)
    if label_smoothing:
        _bind_setting(factory, "label_smoothing", "label_smoothing", label_smoothing)

    if isinstance(factory.func, nn.Module):
        return factory.func
    return call_factory("model.loss", factory) if inspect.isclass(factory.func) else factory


def _compute_positive_weights(class_weights: Tensor) -> Tensor:
    """Convert class weights to the ``pos_weight`` of ``BCEWithLogitsLoss``."""
    if len(class_weights) == 2:
        return class_weights[1] / class_weights[0]
    # A class with the share s has the weight 1 / (classes * s), and the rest outnumber it by (1 - s) / s.
    return len(class_weights) * class_weights - 1


def _bind_setting(factory: partial, setting: str, argument: str, value: Any) -> None:
    """Pass the value of ``model.<setting>`` to the loss as ``argument``, or explain why it cannot be."""
    # BCELoss has a ``weight`` too, but for items rather than classes.
    if not accepts_argument(factory, argument) or argument in factory.keywords or factory.func is nn.BCELoss:
        raise SzdlError(
            f"model.loss: {get_factory_name(factory)} cannot be combined with model.{setting}. "
            f"Turn model.{setting} off, or choose another loss."
        )
    factory.keywords[argument] = value
