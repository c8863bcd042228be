"""Checks, before training, that a network returns logits that depend on its input.

One batch cannot show this: an untrained network's logits may lie between 0 and 1 by chance, and a last layer
may start at zero. So a suspicious network is also run with many sets of random weights, and a problem is
reported only if it occurs with every set.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from szdl.errors import SzdlError
from szdl.models.networks.detector import Detector
from szdl.notices import Notice, notify

_BATCH_SIZE = 3
_N_RANDOM_WEIGHTS = 24

_PROBABILITIES = Notice(
    "network_returns_probabilities",
    "warning",
    "The network's outputs are always between 0 and 1, as after a softmax or a sigmoid. szdl expects logits, "
    "or unbounded values in regression, so training is hampered and the predictions are compressed. Remove "
    "that last activation from the network.",
)
_CONSTANT = Notice(
    "network_output_constant",
    "warning",
    "The network gives the same output for different segments, whatever its weights, so it cannot learn. A "
    "softmax over a single output has this effect. Let the network end in a linear layer.",
)


def check_network_outputs(detector: Detector, signals: np.ndarray) -> None:
    """Warn if a network's outputs are probabilities or constant. Its weights are not changed.

    Args:
        detector: An untrained front-end and network on the CPU. It is left in evaluation mode.
        signals: The cohort's segments, ``(segment, channel, time)``. A few are used, without their labels.

    Raises:
        SzdlError: If the only output of a classifier is a probability, so that all subjects would be
            classified as patients.
    """
    rows = np.unique(np.linspace(0, len(signals) - 1, _BATCH_SIZE).astype(int))
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        inputs = detector.eval().frontend(torch.from_numpy(np.asarray(signals[rows])))
        if inputs.ndim > detector.item_dims + 1:
            inputs = inputs[:, 0]  # One view of each segment is enough.

        is_constant, is_bounded, outputs = bool((inputs != inputs[0]).any()), True, []
        for output in _apply_with_random_weights(detector.network, inputs):
            if output.isfinite().all():
                outputs.append(output)
                is_constant &= bool((output == output[0]).all())
                is_bounded &= bool(((output >= 0) & (output <= 1)).all())
            if not (is_constant or is_bounded):
                return

    if len(outputs) < _N_RANDOM_WEIGHTS / 2:  # The random weights overflowed, so nothing has been shown.
        return
    # A network with a single output for two groups has been given a first column of zeros.
    has_single_output = all(output.shape[1] == 2 and not output[:, 0].any() for output in outputs)
    if has_single_output and not is_constant:
        raise SzdlError(
            "The network's output is always between 0 and 1, as after a sigmoid. szdl expects logits and "
            "applies the sigmoid itself, so every subject would be classified as a patient. Remove that last "
            "activation from the network."
        )
    notify(_CONSTANT if is_constant else _PROBABILITIES)


def _apply_with_random_weights(network: nn.Module, inputs: Tensor) -> Iterator[Tensor]:
    """Yield the outputs, ``(batch, output)``, with the network's weights, and then with random ones."""
    yield network(inputs).reshape(len(inputs), -1)
    torch.default_generator.manual_seed(0)
    for _ in range(_N_RANDOM_WEIGHTS):
        # Scaling by the number of inputs of a unit keeps the activations of a deep network finite.
        weights = {
            name: torch.randn_like(parameter) * (parameter[0].numel() ** -0.5 if parameter.ndim > 1 else 1)
            for name, parameter in network.named_parameters()
            if parameter.numel()
        }
        yield torch.func.functional_call(network, weights, (inputs,)).reshape(len(inputs), -1)
