"""The optimiser, scheduler and loss that the user names, fitted to szdl's own settings."""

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
from szdl.models.training.instantiation import call, factory, name_of, takes

# Keys of a scheduler's spec that are for Lightning.
_TIMING = ("interval", "frequency", "monitor")
_PER_STEP = (lr_scheduler.OneCycleLR, lr_scheduler.CyclicLR)
_OF_NUMBERS = (nn.MSELoss, nn.L1Loss, nn.SmoothL1Loss, nn.HuberLoss)
_ON_PROBABILITIES = (nn.BCELoss, *_OF_NUMBERS)


def make_optimizer(spec: Any, parameters: Iterable[Tensor], rate: float, weight_decay: float) -> Optimizer:
    make = factory("model.optimizer", spec)
    if weight_decay and not takes(make, "weight_decay"):
        raise SzdlError(f"{name_of(make)} has no weight decay. Set model.weight_decay=0.")
    optimizer = call("model.optimizer", make, parameters, lr=rate, weight_decay=weight_decay)
    if not isinstance(optimizer, Optimizer):
        raise SzdlError(
            f"model.optimizer: {name_of(make)} is no optimiser. Name one such as torch.optim.SGD."
        )
    return optimizer


def make_scheduler(spec: Any, optimizer: Optimizer, steps: int, epochs: int) -> dict[str, Any]:
    """The scheduler and when it steps, as ``configure_optimizers`` returns them."""
    make = factory("model.scheduler", spec, optimizer=optimizer)
    timing = {key: make.keywords.pop(key) for key in _TIMING if key in make.keywords}
    interval = timing.setdefault("interval", "step" if make.func in _PER_STEP else "epoch")
    require_choice("model.scheduler.interval", interval, ["epoch", "step"])
    length = steps if interval == "step" else epochs
    lengths = {} if "steps_per_epoch" in make.keywords else {"total_steps": length, "T_max": length}
    scheduler = call("model.scheduler", make, optimizer=optimizer, **lengths)
    if not isinstance(scheduler, lr_scheduler.LRScheduler):
        raise SzdlError(
            f"model.scheduler: {name_of(make)} is no scheduler. "
            "Name one such as torch.optim.lr_scheduler.StepLR."
        )
    return {"scheduler": scheduler, **timing}


def scheduler_monitor(spec: Any) -> str | None:
    """The metric that the scheduler is told to follow."""
    return (spec if isinstance(spec, Mapping) else getattr(spec, "keywords", {})).get("monitor")


class Loss(nn.Module):
    """The loss that ``spec`` names, on ``(item, class)`` logits and class indices, or on a number.

    Those of torch's losses that expect something else, such as one logit or a probability, get that.
    """

    def __init__(self, spec: Any, class_weights: Tensor | None = None, label_smoothing: float = 0) -> None:
        super().__init__()
        self.function = _loss_function(spec, class_weights, label_smoothing)

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        with torch.autocast(logits.device.type, enabled=False):
            return self.function(*self._arguments(logits, labels)).mean()

    def _arguments(self, logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        width = logits.shape[1]
        if width == 1:
            return logits[:, 0], labels
        # Losses of one logit take each of several classes against the rest.
        margin, truth = (
            (logits[:, 1] - logits[:, 0], labels) if width == 2 else (logits, _one_hot(labels, width))
        )
        if isinstance(self.function, nn.NLLLoss):
            return logits.log_softmax(-1), labels
        if isinstance(self.function, nn.KLDivLoss):
            return logits.log_softmax(-1), _one_hot(labels, width)
        if isinstance(self.function, nn.SoftMarginLoss):
            return margin, 2.0 * truth - 1
        if isinstance(self.function, _ON_PROBABILITIES):
            return margin.sigmoid() if width == 2 else logits.softmax(-1), truth.float()
        if isinstance(self.function, nn.BCEWithLogitsLoss) or _is_sigmoid_focal(self.function):
            return margin, truth.float()
        return logits, labels


def _one_hot(labels: Tensor, width: int) -> Tensor:
    return (labels[:, None] == torch.arange(width, device=labels.device)).float()


def _is_sigmoid_focal(function: Any) -> bool:
    return isinstance(function, partial) and name_of(function) == "sigmoid_focal_loss"


def _loss_function(spec: Any, class_weights: Tensor | None, label_smoothing: float) -> Callable[..., Tensor]:
    make = factory("model.loss", copy.deepcopy(spec))
    for key in {"weight", "pos_weight"} & make.keywords.keys():
        if make.keywords[key] is not None:
            make.keywords[key] = torch.as_tensor(make.keywords[key], dtype=torch.float32)
    if class_weights is not None and make.func is nn.BCEWithLogitsLoss:
        # A class of share s weighs 1 / (classes * s), and the rest outnumber it by (1 - s) / s.
        odds = len(class_weights) * class_weights - 1
        _hand_over(
            make,
            "class_weights",
            "pos_weight",
            class_weights[1] / class_weights[0] if len(odds) == 2 else odds,
        )
    elif class_weights is not None:
        _hand_over(make, "class_weights", "weight", class_weights)
    if label_smoothing:
        _hand_over(make, "label_smoothing", "label_smoothing", label_smoothing)
    if isinstance(make.func, nn.Module):
        return make.func
    return call("model.loss", make) if inspect.isclass(make.func) else make


def _hand_over(make: partial, setting: str, argument: str, value: Any) -> None:
    if not takes(make, argument) or argument in make.keywords or make.func is nn.BCELoss:
        raise SzdlError(f"model.loss: {name_of(make)} cannot take model.{setting} as well. Turn that off.")
    make.keywords[argument] = value


def loss_problem(loss: Loss, width: int) -> str | None:
    """Why it cannot train a network of that many outputs, as a trial on made-up numbers shows."""
    function = getattr(loss.function, "func", loss.function)
    if width == 1:
        way_out = "Name one such as torch.nn.HuberLoss, or set model.loss=null."
        inputs, labels = "two tensors of numbers", torch.tensor([-1.5, 0.2, 1.3])
        is_torchs = isinstance(function, nn.Module) and type(function).__module__ == nn.MSELoss.__module__
        if (is_torchs and not isinstance(function, _OF_NUMBERS)) or _is_sigmoid_focal(loss.function):
            return f"model.loss is a loss of groups, and has no counterpart for a number. {way_out}"
    else:
        way_out = "Name one that takes those, such as torch.nn.CrossEntropyLoss."
        inputs, labels = f"(item, {width}) logits and class indices", torch.tensor([0, 1, width - 1])
    try:
        loss(nn.Parameter(torch.linspace(-1, 1, 3 * width).reshape(3, width)), labels).backward()
    except Exception as error:
        return f"model.loss fails on {inputs}: {first_line(error)}. {way_out}"
    return None


def rehearse(optimizer: Any, scheduler: Any, rate: float, weight_decay: float) -> None:
    """One step on made-up numbers, so that what cannot work together is found before the data are read."""
    logits, labels = nn.Parameter(torch.linspace(-1, 1, 6).reshape(3, 2)), torch.tensor([0, 1, 1])

    def closure() -> Any:
        value = functional.cross_entropy(logits, labels)
        value.backward()
        return value

    if optimizer is None and scheduler is None:
        return
    made = make_optimizer(optimizer or torch.optim.AdamW, [logits], rate, weight_decay)
    if scheduler is not None:
        make_scheduler(scheduler, made, 100, 10)
    try:
        made.step(closure)
    except Exception as error:
        raise SzdlError(f"model.optimizer cannot train this network: {first_line(error)}.") from error
