"""Keeps time-frequency maps in memory between epochs, so that a CPU computes each of them only once."""

import hashlib
import os
from typing import Any

import torch
from torch import Tensor, nn

from szdl.frontends.image import needs_only_height_stretch, stretch_height

_DEFAULT_MEGABYTES = 1024


class MapCache:
    """Wraps an image front-end, and caches each segment's time-frequency map in memory.

    The environment variable ``SZDL_KEEP_MB`` limits the cache's size, in megabytes.

    Maps are stored before they are resized, because resizing is cheap and multiplies their size.

    Args:
        frontend: A front-end for which ``supports`` returns True.
    """

    def __init__(self, frontend: Any) -> None:
        self.frontend = frontend
        self.maps: dict[bytes, Tensor] = {}  # By the digest of the segment's signal.
        self.free_bytes = float(os.environ.get("SZDL_KEEP_MB", _DEFAULT_MEGABYTES)) * 2**20
        self.can_use_kernel: bool | None = None  # None until the first batch has been resized.

    @staticmethod
    def supports(frontend: nn.Module) -> bool:
        """Return whether the front-end's output can be cached, which is true of szdl's image front-ends.

        A user's own front-end is never cached, because its output might be random.
        """
        parts = (frontend, getattr(frontend, "map", None))
        is_from_szdl = all(type(part).__module__.startswith("szdl.") for part in parts)
        return hasattr(frontend, "compute_unresized") and is_from_szdl

    def __call__(self, signals: Tensor) -> Tensor:
        """Return the front-end's images for ``signals``, shape ``(batch, channel, time)``, on the CPU."""
        keys = [hashlib.sha256(segment.data).digest() for segment in signals.contiguous().numpy()]
        maps = [self.maps.get(key) for key in keys]
        missing = [index for index, cached_map in enumerate(maps) if cached_map is None]
        if missing:
            new_maps = self.frontend.compute_unresized(signals[missing])
            if new_maps.ndim == 4:  # Resizing needs this layout, and would otherwise copy in every epoch.
                new_maps = new_maps.contiguous(memory_format=torch.channels_last)
            self._store(signals[missing], [keys[index] for index in missing], new_maps)
            for index, new_map in zip(missing, new_maps.split(1), strict=True):
                maps[index] = new_map
        return self._resize(maps)  # type: ignore[arg-type]

    def _resize(self, maps: list[Tensor]) -> Tensor:
        """Resize the maps to the front-end's image size, and join them into a batch.

        The first batch is resized by torch. Later ones use szdl's faster routine, provided that it reproduced
        torch's result exactly.
        """
        if self.can_use_kernel:
            return stretch_height(maps, self.frontend.size)
        images = self.frontend.resize(torch.cat(maps))
        if self.can_use_kernel is None:
            self.can_use_kernel = self._kernel_reproduces(maps, images)
        return images

    def _kernel_reproduces(self, maps: list[Tensor], images: Tensor) -> bool:
        if not needs_only_height_stretch(maps[0], self.frontend.size):
            return False
        kernel_images = stretch_height(maps, self.frontend.size)
        return kernel_images.stride() == images.stride() and torch.equal(kernel_images, images)

    def _store(self, signals: Tensor, keys: list[bytes], maps: Tensor) -> None:
        if maps.nbytes > self.free_bytes:
            return
        if self.maps or self._is_independent_of_batch(signals, maps):
            self.maps |= zip(keys, maps.split(1), strict=True)
            self.free_bytes -= maps.nbytes
        else:
            self.free_bytes = 0

    def _is_independent_of_batch(self, signals: Tensor, maps: Tensor) -> bool:
        """Check that a segment's map is bitwise identical whichever batch it is computed in.

        If a library's rounding depended on the position in the batch, a resumed fit would differ.
        """
        last_alone = [-1]
        reversed_without_first = list(range(len(maps) - 1, 0, -1)) or [0]
        return all(
            torch.equal(self.frontend.compute_unresized(signals[indices]), maps[indices])
            for indices in (last_alone, reversed_without_first)
        )
