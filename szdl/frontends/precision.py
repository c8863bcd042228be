"""Keeping a front-end in full float32, whatever the network beside it may round to."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Without autocast, and without TF32, whose 10 bits would turn the comparisons of a feature that counts.

    cuDNN convolves in TF32 by default, and products follow ``torch.set_float32_matmul_precision``.
    """
    with torch.autocast(device.type, enabled=False), ExitStack() as undo:
        if not torch.compiler.is_compiling():
            _without_tf32(undo)
        yield


def _without_tf32(undo: ExitStack) -> None:
    backends: Any = torch.backends
    try:
        convolutions, products = backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()
    except RuntimeError:  # Those switches cannot be read once torch 2.9's have been used.
        for operation in (backends.cudnn.conv, backends.cuda.matmul):
            undo.callback(setattr, operation, "fp32_precision", operation.fp32_precision)
            operation.fp32_precision = "ieee"
        return
    if convolutions:
        undo.callback(setattr, backends.cudnn, "allow_tf32", True)
        backends.cudnn.allow_tf32 = False
    if products != "highest":
        undo.callback(torch.set_float32_matmul_precision, products)
        torch.set_float32_matmul_precision("highest")
