"""Makes a user's own torch module into a network that ``NeuralModel`` can train."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from szdl.errors import SzdlError, first_line, format_list
from szdl.models.networks.weights import copy_state, hash_tensors
from szdl.own_code import OwnCode
from szdl.specs import call_with_accepted


class OwnNetwork(nn.Module):
    """A user's module from signals or images, ``(batch, *input_shape)``, to ``(batch, n_outputs)``.

    For binary classification, the module may give a single logit instead of two.

    Args:
        code: A module, which is copied, or a factory of one. A factory is a class or function that builds the
            module. It receives ``sfreq``, ``input_shape``, ``n_channels``, ``n_samples`` and ``n_outputs`` if
            its signature names them. Common synonyms, such as ``n_chans``, ``n_times`` and ``num_classes``,
            work too.
        sfreq: The sampling rate in hertz.
        input_shape: The shape of one input: ``(channel, time)`` or ``(plane, height, width)``.
        n_outputs: The number of groups, or 1 for regression.
        restoring: Whether a saved model is about to supply the weights. A factory that has the parameter
            ``pretrained`` is then given False, so that it downloads nothing.
        **arguments: The factory's other arguments, such as ``+model.network.width=12``.
    """

    # A user's forward may call view(), which fails on images in the channels-last memory layout.
    supports_channels_last = False

    def __init__(
        self,
        *,
        code: OwnCode,
        sfreq: float,
        input_shape: tuple[int, ...],
        n_outputs: int = 2,
        restoring: bool = False,
        **arguments: Any,
    ) -> None:
        super().__init__()
        self.n_outputs = n_outputs
        self.name = code.name
        self.input_shape = input_shape
        self.is_restored = restoring
        module_or_factory = code.load_object()
        if isinstance(module_or_factory, nn.Module):
            if arguments:
                raise SzdlError(
                    f"{code.name} is already built, so it cannot be given {format_list(arguments)}. "
                    "Pass its class instead."
                )
            self.network = copy.deepcopy(module_or_factory)
        else:
            available = {
                "sfreq": sfreq,
                "input_shape": input_shape,
                **dict.fromkeys(["n_channels", "n_chans", "in_channels"], input_shape[0]),
                **dict.fromkeys(["n_samples", "n_times"], input_shape[-1]),
                **dict.fromkeys(["n_outputs", "n_classes", "num_classes"], n_outputs),
            }
            if len(input_shape) == 3:
                available["in_chans"] = input_shape[0]
            if restoring and "pretrained" in inspect.signature(module_or_factory).parameters:
                arguments["pretrained"] = False
            factory = _bind_arguments(module_or_factory, arguments, code.name)
            self.network = _call_user_factory(factory, available, code.name)
        self._check_shapes(code.name, input_shape)

    def _check_shapes(self, name: str, input_shape: tuple[int, ...]) -> None:
        """Run the module on a blank batch and check its output. This also gives lazy layers their sizes."""
        batch_shape = (3, *input_shape)
        axes, shape_arguments = "(batch, channel, time)", "n_channels and n_samples"
        if len(input_shape) == 3:
            axes, shape_arguments = "(batch, plane, height, width)", "in_channels or input_shape"
        try:
            with torch.no_grad():
                output = self.eval().network(torch.zeros(batch_shape))
        except (RuntimeError, ValueError, TypeError, IndexError) as error:
            raise SzdlError(
                f"{name} cannot take a batch of the shape {batch_shape}, which is {axes} "
                f"({first_line(error)}). Give the class or function that creates it the arguments "
                f"{shape_arguments}."
            ) from error
        allowed_shapes: list[tuple[int, ...]] = [(3, self.n_outputs)]
        if self.n_outputs <= 2:
            allowed_shapes += [(3, 1), (3,)]
        if not isinstance(output, Tensor) or tuple(output.shape) not in allowed_shapes:
            description = tuple(output.shape) if isinstance(output, Tensor) else f"a {type(output).__name__}"
            raise SzdlError(
                f"{name} gives {description} for a batch of 3, and must give the shape {allowed_shapes[0]}. "
                "Add the parameter n_outputs to its constructor."
            )
        self.train()

    def split_off_head(self) -> None:
        """Divide the module into its last linear layer, ``head``, and the rest, ``body``, for freezing."""
        refusal = SzdlError(
            f"model.frozen=true trains only the last layer, so the output of {self.name} must come directly "
            f"from an nn.Linear with {self.n_outputs} outputs. Change the network, or set model.frozen=false."
        )
        layers = [
            (name, layer)
            for name, layer in self.network.named_modules()
            if name and isinstance(layer, nn.Linear) and layer.out_features == self.n_outputs
        ]
        if not layers:
            raise refusal
        name, last_layer = layers[-1]
        example = torch.randn(3, *self.input_shape)
        with torch.no_grad():
            expected = self.network.eval()(example)
            self.network.set_submodule(name, nn.Identity())
            try:
                is_equivalent = torch.allclose(last_layer(self.network(example)), expected, atol=1e-5)
            except RuntimeError as error:
                raise refusal from error
        if not is_equivalent:
            raise refusal
        self.body = nn.Sequential(_Contiguous(), self.network)
        self.head = nn.Linear(last_layer.in_features, self.n_outputs)
        del self.network
        self.weights_digest = None if self.is_restored else hash_tensors(copy_state(self.body))

    def forward(self, signal: Tensor) -> Tensor:
        if hasattr(self, "head"):
            return self.head(self.body(signal))
        logits = self.network(signal.contiguous()).reshape(signal.shape[0], -1)
        if logits.shape[1] == self.n_outputs:
            return logits
        return torch.cat([torch.zeros_like(logits), logits], 1)  # A single logit is the log odds of label 1.


class _Contiguous(nn.Module):
    """Puts a batch into torch's ordinary memory layout."""

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs.contiguous()


def _bind_arguments(factory: Callable[..., Any], arguments: dict[str, Any], name: str) -> Callable[..., Any]:
    """Bind the settings under ``model.network`` to a factory, which must accept them all."""
    signature = inspect.signature(factory)
    try:
        signature.bind_partial(**arguments)
    except TypeError as error:
        raise SzdlError(
            f"{name} refuses the settings under model.network ({first_line(error)}). "
            f"It takes {', '.join(signature.parameters) or 'no arguments'}."
        ) from error
    return partial(factory, **arguments) if arguments else factory


def _call_user_factory(factory: Any, available: dict[str, Any], name: str) -> nn.Module:
    """Build the user's module, passing only the ``available`` arguments that the factory's signature has.

    Raises ``SzdlError`` if the factory requires another argument, or does not return a torch module.
    """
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
            f"Use those names, or give the others as in +model.network.{unavailable[0]}=12 or with "
            "functools.partial."
        )
    module = call_with_accepted(factory, **available)
    if not isinstance(module, nn.Module):
        raise SzdlError(
            f"{name} returns a {type(module).__name__}, but a factory must return a torch module. "
            "To use a scikit-learn estimator, pass the estimator itself."
        )
    # If a factory returns the same module every time, one fold's training must not carry over to the next.
    return copy.deepcopy(module)
