"""Makes a user's own torch module into a network that ``NeuralModel`` can train."""

import copy
import inspect
from typing import Any

import torch
from torch import Tensor, nn

from szdl.errors import SzdlError, first_line, format_list
from szdl.own_code import OwnCode
from szdl.specs import call_with_accepted


class OwnNetwork(nn.Module):
    """A user's module from ``(batch, channel, time)`` to ``(batch, n_outputs)``.

    For binary classification, the module may give a single logit instead of two.

    Args:
        code: A module, which is copied, or a factory of one. A factory is given whichever it asks for of the
            sampling rate, the input's shape and the number of outputs, under their common names.
        sfreq: The sampling rate in hertz.
        input_shape: The shape of one input, normally ``(channel, time)``.
        n_outputs: The number of groups, or 1 for regression.
    """

    def __init__(
        self, *, code: OwnCode, sfreq: float, input_shape: tuple[int, ...], n_outputs: int = 2
    ) -> None:
        super().__init__()
        self.n_outputs = n_outputs
        module_or_factory = code.load_object()
        if isinstance(module_or_factory, nn.Module):
            self.network = copy.deepcopy(module_or_factory)
        else:
            available = {
                "sfreq": sfreq,
                "input_shape": input_shape,
                **dict.fromkeys(["n_channels", "n_chans", "in_channels"], input_shape[0]),
                **dict.fromkeys(["n_samples", "n_times"], input_shape[-1]),
                **dict.fromkeys(["n_outputs", "n_classes", "num_classes"], n_outputs),
            }
            self.network = _call_user_factory(module_or_factory, available, code.name)
        self._check_shapes(code.name, input_shape)

    def _check_shapes(self, name: str, input_shape: tuple[int, ...]) -> None:
        """Run the module on a blank batch and check its output. This also gives lazy layers their sizes."""
        batch_shape = (3, *input_shape)
        try:
            with torch.no_grad():
                output = self.eval().network(torch.zeros(batch_shape))
        except (RuntimeError, ValueError, TypeError, IndexError) as error:
            raise SzdlError(
                f"{name} cannot take a batch of the shape {batch_shape}, which is (batch, channel, time) "
                f"({first_line(error)}). Give the class or function that creates it the arguments n_channels "
                "and n_samples."
            ) from error
        allowed_shapes: list[tuple[int, ...]] = [(3, self.n_outputs)]
        if self.n_outputs <= 2:
            allowed_shapes += [(3, 1), (3,)]
        if not isinstance(output, Tensor) or tuple(output.shape) not in allowed_shapes:
            description = tuple(output.shape) if isinstance(output, Tensor) else f"a {type(output).__name__}"
            raise SzdlError(
                f"{name} gives {description} for a batch of 3, and must give the shape {allowed_shapes[0]}. "
                "Give the class or function that creates it the argument n_outputs."
            )
        self.train()

    def forward(self, signal: Tensor) -> Tensor:
        logits = self.network(signal).reshape(len(signal), -1)
        if logits.shape[1] == self.n_outputs:
            return logits
        return torch.cat([torch.zeros_like(logits), logits], 1)  # A single logit is the log odds of label 1.


def _call_user_factory(factory: Any, available: dict[str, Any], name: str) -> nn.Module:
    """Call a factory with those of the ``available`` arguments that it names, and check the result."""
    unavailable = [
        parameter.name
        for parameter in inspect.signature(factory).parameters.values()
        if parameter.default is parameter.empty
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        and parameter.name not in available
    ]
    if unavailable:
        raise SzdlError(
            f"{name} needs {format_list(unavailable)}, and szdl supplies only {', '.join(available)}. "
            "Use those names, or give the others with functools.partial."
        )
    module = call_with_accepted(factory, **available)
    if not isinstance(module, nn.Module):
        raise SzdlError(
            f"{name} returns a {type(module).__name__}, but a factory must return a torch module. "
            "To use a scikit-learn estimator, pass the estimator itself."
        )
    # If a factory returns the same module every time, one fold's training must not carry over to the next.
    return copy.deepcopy(module)
