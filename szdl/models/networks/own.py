"""A user's own torch module as a network."""

import copy
import inspect
from typing import Any

import torch
from torch import Tensor, nn

from szdl.errors import SzdlError, first_line, format_list
from szdl.own_code import OwnCode
from szdl.specs import call_with_accepted


class OwnNetwork(nn.Module):
    """What ``code`` makes when it is called with the facts that it names, or a copy of it if it is a module.

    It maps ``(batch, channel, time)`` to ``(batch, n_outputs)``. For two groups, one logit will do.
    """

    def __init__(
        self, *, code: OwnCode, sfreq: float, input_shape: tuple[int, ...], n_outputs: int = 2
    ) -> None:
        super().__init__()
        self.n_outputs, factory = n_outputs, code.revived()
        facts = {
            "sfreq": sfreq,
            "input_shape": input_shape,
            **dict.fromkeys(["n_channels", "n_chans", "in_channels"], input_shape[0]),
            **dict.fromkeys(["n_samples", "n_times"], input_shape[-1]),
            **dict.fromkeys(["n_outputs", "n_classes", "num_classes"], n_outputs),
        }
        self.network = (
            copy.deepcopy(factory) if isinstance(factory, nn.Module) else _made(factory, facts, code.name)
        )
        self._try(code.name, input_shape)

    def _try(self, name: str, shape: tuple[int, ...]) -> None:
        """This also gives lazy layers their sizes."""
        try:
            with torch.no_grad():
                output = self.eval().network(torch.zeros(3, *shape))
        except (RuntimeError, ValueError, TypeError, IndexError) as error:
            raise SzdlError(
                f"{name} cannot take a batch of the shape {(3, *shape)}, which is (batch, channel, time) "
                f"({first_line(error)}). Let its factory take n_channels and n_samples."
            ) from error
        allowed = [(3, self.n_outputs), *([(3, 1), (3,)] if self.n_outputs <= 2 else [])]
        if not isinstance(output, Tensor) or tuple(output.shape) not in allowed:
            found = tuple(output.shape) if isinstance(output, Tensor) else f"a {type(output).__name__}"
            raise SzdlError(
                f"{name} gives {found} for a batch of 3, and must give the shape {allowed[0]}. "
                "Let its factory take n_outputs."
            )
        self.train()

    def forward(self, signal: Tensor) -> Tensor:
        output = self.network(signal).reshape(len(signal), -1)
        return (
            output if output.shape[1] == self.n_outputs else torch.cat([torch.zeros_like(output), output], 1)
        )


def _made(factory: Any, facts: dict[str, Any], name: str) -> nn.Module:
    parameters = inspect.signature(factory).parameters.values()
    needed = [own.name for own in parameters if own.default is own.empty and "VAR" not in own.kind.name]
    if unknown := [own for own in needed if own not in facts]:
        raise SzdlError(
            f"{name} needs {format_list(unknown)}, and szdl supplies only {', '.join(facts)}. "
            "Use those names, or give the others with functools.partial."
        )
    module = call_with_accepted(factory, **facts)
    if not isinstance(module, nn.Module):
        raise SzdlError(
            f"{name} returns a {type(module).__name__}. A factory must return a torch module; "
            "pass a scikit-learn estimator itself."
        )
    # A factory that hands out one module again and again must not carry a fold's training into the next.
    return copy.deepcopy(module)
