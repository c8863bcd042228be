"""A frozen network: its head trains on embeddings, and its body is stored once for all folds of a run."""

import hashlib
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file
from torch import Tensor, nn

from szdl.errors import SzdlError
from szdl.files import atomic_write, read_json, write_json
from szdl.models.networks.weights import read_weights

SHARED = "shared"
_BODY = "network.body."
_POINTER = "backbone.json"


class HeadTraining:
    """Trains ``head``, from zero, on embeddings standardised by their training ``rows``."""

    item_dims = 1
    frontend = None

    def __init__(self, head: nn.Linear, embeddings: np.ndarray, rows: np.ndarray, rate: float) -> None:
        self.network, self.learning_rate = head.cpu(), rate
        self.mean, self.deviation = embeddings[rows].mean((0, 1)), embeddings[rows].std((0, 1))
        self.deviation += 0.01 * self.deviation.mean() + 1e-12  # Units silent in training may fire later.
        self.inputs = (embeddings - self.mean) / self.deviation
        for parameter in head.parameters():
            nn.init.zeros_(parameter)

    @torch.no_grad()
    def finish(self) -> None:
        """Make the head give on raw embeddings what it learned to give on standardised ones."""
        self.network.weight.div_(torch.from_numpy(self.deviation))
        self.network.bias.sub_(self.network.weight @ torch.from_numpy(self.mean))


def share_body(state: dict[str, Tensor], folder: Path) -> dict[str, Tensor]:
    """What is left of ``state`` to save in ``folder``: all of it, unless that lies in a fold of a run."""
    (folder / _POINTER).unlink(missing_ok=True)
    run = _run_around(folder)
    if run is None:
        return state
    body = {name: value for name, value in state.items() if name.startswith(_BODY)}
    # Named by its content, so that workers which write it at once write the same.
    path = run / SHARED / f"backbone-{_digest(body)}.safetensors"
    if not path.exists() or path.stat().st_size < sum(value.nbytes for value in body.values()):
        with atomic_write(path) as scratch:
            save_file(body, scratch)
    write_json(folder / _POINTER, {"file": path.name})
    return {name: value for name, value in state.items() if name not in body}


def shared_body(folder: Path) -> dict[str, Tensor]:
    """What ``share_body`` kept out of ``folder``."""
    if not (folder / _POINTER).exists():
        return {}
    pointer = read_json(folder / _POINTER)
    name = Path(str(pointer.get("file") if isinstance(pointer, dict) else pointer)).name
    for parent in [folder, *folder.absolute().parents, *folder.resolve().parents]:
        if (parent / SHARED / name).is_file():
            return read_weights(parent / SHARED / name)
    raise SzdlError(
        f"The model in {folder} needs its run's frozen backbone, {SHARED}/{name}. "
        f"Copy the run's folder {SHARED} into it, or beside it."
    )


def _run_around(folder: Path) -> Path | None:
    parents = folder.absolute().parents
    return next(
        (up.parent for up in parents if up.name == "folds" and (up.parent / "run.json").exists()), None
    )


def _digest(tensors: dict[str, Tensor]) -> str:
    content = hashlib.sha256()
    for name, value in tensors.items():
        content.update(name.encode())
        content.update(value.reshape(-1).view(torch.uint8).numpy().data)
    return content.hexdigest()[:16]
