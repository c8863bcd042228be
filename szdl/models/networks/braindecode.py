"""Any of braindecode's networks, chosen by name."""

import difflib
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from szdl.errors import SzdlError, first_line


def find_braindecode_class(architecture: str) -> type[nn.Module]:
    """Return the class in ``braindecode.models`` that has this name, or raise ``SzdlError``."""
    try:
        with warnings.catch_warnings(action="ignore"):
            from braindecode.models.util import models_dict
    except ImportError as error:
        raise SzdlError(
            "This model needs braindecode, which is an optional extra. "
            "Install it from szdl's folder with: pip install '.[braindecode]'"
        ) from error
    if architecture not in models_dict:
        nearest = ", ".join(difflib.get_close_matches(architecture, models_dict, n=4, cutoff=0))
        raise SzdlError(f"braindecode has no network {architecture}. The nearest names are {nearest}.")
    return models_dict[architecture]


class Braindecode(nn.Module):
    """A braindecode network that is built for the cohort, from ``(batch, channel, time)`` to logits.

    Args:
        sfreq: The sampling rate in hertz.
        input_shape: The shape of one segment: ``(channel, time)``.
        architecture: The name of a class in ``braindecode.models``, such as ``EEGNet``.
        options: Further arguments for that class.
        n_outputs: The number of logits.
    """

    def __init__(
        self,
        *,
        sfreq: float,
        input_shape: tuple[int, int],
        architecture: str,
        options: dict[str, Any] | None = None,
        n_outputs: int = 2,
    ) -> None:
        super().__init__()
        network_class = find_braindecode_class(architecture)
        try:
            with warnings.catch_warnings(action="ignore"), torch.no_grad():
                self.network = network_class(
                    n_chans=input_shape[0],
                    n_times=input_shape[1],
                    sfreq=sfreq,
                    n_outputs=n_outputs,
                    **(options or {}),
                )
                self.eval()(torch.zeros(2, *input_shape))  # Some networks reject a shape only when they run.
        except (TypeError, ValueError, RuntimeError, AssertionError) as error:
            raise SzdlError(
                f"{architecture} cannot take segments of shape {input_shape} ({first_line(error)}). "
                "Change data.segment_seconds or model.network.options."
            ) from error
        self.train()

    def forward(self, signal: Tensor) -> Tensor:
        logits = self.network(signal)
        return logits.mean(2) if logits.ndim == 3 else logits  # Some networks give logits for each time step.
