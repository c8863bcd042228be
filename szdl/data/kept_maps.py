"""Time-frequency maps, kept from one epoch to the next where a CPU would otherwise compute them again."""

import hashlib
import os
from typing import Any

import torch
from torch import Tensor, nn

from szdl.frontends.stretching import only_stretches, stretched

_DEFAULT_MB = 1024


class KeptMaps:
    """``frontend`` of batches of segments. As many maps as ``SZDL_KEEP_MB`` allows are made only once.

    They are kept before resizing, which is cheap and multiplies their size.
    """

    def __init__(self, frontend: Any) -> None:
        self.frontend, self.maps = frontend, dict[bytes, Tensor]()
        self.room = float(os.environ.get("SZDL_KEEP_MB", _DEFAULT_MB)) * 2**20
        self.stretches: bool | None = None

    @staticmethod
    def suit(frontend: nn.Module) -> bool:
        """szdl's own images alone, since another front-end may be random."""
        parts = (frontend, getattr(frontend, "map", None))
        return hasattr(frontend, "unresized") and all(
            type(own).__module__.startswith("szdl.") for own in parts
        )

    def __call__(self, signal: Tensor) -> Tensor:
        keys = [hashlib.sha256(segment.data).digest() for segment in signal.contiguous().numpy()]
        maps = [self.maps.get(key) for key in keys]
        if missing := [place for place, own in enumerate(maps) if own is None]:
            made = self.frontend.unresized(signal[missing])
            if made.ndim == 4:  # As resizing wants them, which would otherwise copy them in every epoch.
                made = made.contiguous(memory_format=torch.channels_last)
            self._keep(signal[missing], [keys[place] for place in missing], made)
            for place, own in zip(missing, made.split(1), strict=True):
                maps[place] = own
        return self._resized(maps)  # type: ignore[arg-type]

    def _resized(self, maps: list[Tensor]) -> Tensor:
        """The kernel takes half the time, and is used once it has given torch's very numbers."""
        if self.stretches:
            return stretched(maps, self.frontend.size)
        images = self.frontend.resized(torch.cat(maps))
        if self.stretches is None:
            own = stretched(maps, self.frontend.size) if only_stretches(maps[0], self.frontend.size) else None
            self.stretches = own is not None and own.stride() == images.stride() and torch.equal(own, images)
        return images

    def _keep(self, signal: Tensor, keys: list[bytes], made: Tensor) -> None:
        if made.nbytes > self.room:
            return
        # A library that rounded a map by its place in the batch would make a resumed fit differ.
        tried = [] if self.maps else [[-1], list(range(len(made)))[:0:-1] or [0]]
        if all(torch.equal(self.frontend.unresized(signal[part]), made[part]) for part in tried):
            self.maps |= zip(keys, made.split(1), strict=True)
            self.room -= made.nbytes
        else:
            self.room = 0
