"""Running a module over many segments, a batch at a time."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from szdl.data.cohort import Cohort
from szdl.errors import SzdlError
from szdl.frontends import Chain
from szdl.frontends.base import FrontEnd
from szdl.models.training.devices import default_device
from szdl.models.training.timing import faster_device
from szdl.progress import track
from szdl.specs import call_with_accepted, to_spec

# In values of the signal.
_CPU_BATCH, _GPU_BATCH = 2**19, 2**23


@torch.no_grad()
def apply_in_batches(
    function: Callable[[Tensor], Tensor],
    signals: np.ndarray,
    device: torch.device,
    batch_size: int,
    description: str = "Predicting",
    rows: np.ndarray | None = None,
) -> np.ndarray:
    """``function`` of those rows, or of all, with no more than a batch of signals in memory."""
    rows = np.arange(len(signals)) if rows is None else rows
    output = np.empty(0)
    for start in track(range(0, len(rows), batch_size), description):
        batch = torch.from_numpy(np.asarray(signals[rows[start : start + batch_size]])).to(device)
        values = function(batch).cpu().numpy()
        if start == 0:
            output = np.empty((len(rows), *values.shape[1:]), values.dtype)
        output[start : start + len(values)] = values
    return output


def extract(factory: Callable[..., nn.Module], cohort: Cohort) -> np.ndarray:
    """One front-end's features, ``(segment, feature)``, shared by every fold, classifier and model."""

    def compute() -> np.ndarray:
        frontend, size = call_with_accepted(factory, **cohort.geometry), cohort.signals[0].size
        device = faster_device(frontend, cohort.signals[: math.ceil(_CPU_BATCH / size)], default_device())
        frontend = frontend.to(device)
        batch = math.ceil((_CPU_BATCH if device.type == "cpu" else _GPU_BATCH) / size)

        def features(signal: Tensor) -> Tensor:
            return frontend(signal).reshape(len(signal), -1)

        values = apply_in_batches(
            features, cohort.signals, device, batch, f"{type(frontend).__name__} features"
        )
        bad = np.flatnonzero(~np.isfinite(values).all(1))
        if len(bad):
            raise SzdlError(
                f"{type(frontend).__name__} is not finite on {cohort.table['recording'][int(bad[0])]}. "
                "Look at that file with szdl inspect."
            )
        return values

    return cohort.cached(to_spec(factory), compute)


def channelwise(
    factories: Sequence[Callable[..., nn.Module]], cohort: Cohort
) -> list[Callable[..., nn.Module]]:
    """Those whose front-end sees each channel by itself."""

    def sees_one(frontend: nn.Module) -> bool:
        if type(frontend) is Chain:
            return all(map(sees_one, frontend))
        if not isinstance(frontend, FrontEnd):
            return False
        return frontend.signal_dims == 1 and type(frontend).forward is FrontEnd.forward

    return [factory for factory in factories if sees_one(call_with_accepted(factory, **cohort.geometry))]


def splice(
    factory: Callable[..., nn.Module], cohort: Cohort, base: Cohort, donor: Cohort, channels: Sequence[int]
) -> None:
    """Give ``cohort`` the features of a ``channelwise`` factory, from those of ``base`` and ``donor``.

    It is ``base`` once for each of ``channels``, with that channel taken from ``donor``.
    """

    def compute() -> np.ndarray:
        kept, given = (extract(factory, own).reshape(*own.signals.shape[:2], -1) for own in (base, donor))
        is_given = np.eye(kept.shape[1], dtype=bool)[channels, None, :, None]
        return np.where(is_given, given, kept).reshape(len(cohort), -1)

    cohort.cached(to_spec(factory), compute)
