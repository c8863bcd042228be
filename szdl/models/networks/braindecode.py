"""Any of braindecode's networks, by name."""

import difflib
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from szdl.errors import SzdlError, first_line


def network_class(architecture: str) -> type[nn.Module]:
    try:
        with warnings.catch_warnings(action="ignore"):
            from braindecode.models.util import models_dict
    except ImportError as error:
        raise SzdlError(
            "braindecode is an extra. Install it from the checkout: pip install '.[braindecode]'"
        ) from error
    if architecture not in models_dict:
        close = ", ".join(difflib.get_close_matches(architecture, models_dict, 4, 0))
        raise SzdlError(f"braindecode has no network {architecture}. The nearest names are {close}.")
    return models_dict[architecture]


class Braindecode(nn.Module):
    """``braindecode.models.<architecture>(**options)``, told the cohort's channels, length and rate."""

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
        kind = network_class(architecture)
        try:
            with warnings.catch_warnings(action="ignore"), torch.no_grad():
                signal = {
                    "n_chans": input_shape[0],
                    "n_times": input_shape[1],
                    "sfreq": sfreq,
                    "n_outputs": n_outputs,
                }
                self.network = kind(**signal, **(options or {}))
                self.eval()(torch.zeros(2, *input_shape))
        except (TypeError, ValueError, RuntimeError, AssertionError) as error:
            raise SzdlError(
                f"{architecture} cannot take segments of shape {input_shape} ({first_line(error)}). "
                "Change data.segment_seconds or model.network.options."
            ) from error
        self.train()

    def forward(self, signal: Tensor) -> Tensor:
        logits = self.network(signal)
        return logits.mean(2) if logits.ndim == 3 else logits  # Some give a decision for each time step.
