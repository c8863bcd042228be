"""Frozen networks: only the head is trained, on embeddings, and the body is stored once for all folds."""

from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file
from torch import Tensor, nn

from szdl.errors import SzdlError
from szdl.files import atomic_write, read_json, write_json
from szdl.models.networks.weights import hash_tensors, read_weights

SHARED = "shared"  # The folder of a run that holds the body.
_BODY_PREFIX = "network.body."
_POINTER_FILE = "backbone.json"  # In a model's folder, it names the file of the body.


class HeadTraining:
    """Sets up a frozen network's linear head to be trained from zero on standardised embeddings.

    Args:
        head: The network's last layer.
        embeddings: The body's output for all segments, shape ``(segment, view, feature)``.
        rows: The training segments, whose mean and standard deviation standardise the embeddings.
        learning_rate: The learning rate for the head.
    """

    item_dims = 1
    frontend = None

    def __init__(
        self, head: nn.Linear, embeddings: np.ndarray, rows: np.ndarray, learning_rate: float
    ) -> None:
        self.network = head.cpu()
        self.learning_rate = learning_rate
        self.mean = embeddings[rows].mean((0, 1))
        self.deviation = embeddings[rows].std((0, 1))
        # A feature that is constant in training may vary in new data, and must not be magnified without end.
        self.deviation += 0.01 * self.deviation.mean() + 1e-12
        self.inputs = (embeddings - self.mean) / self.deviation
        for parameter in head.parameters():
            nn.init.zeros_(parameter)

    @torch.no_grad()
    def finish(self) -> None:
        """Absorb the standardisation into the head's weights and bias, so that it takes raw embeddings."""
        self.network.weight.div_(torch.from_numpy(self.deviation))
        self.network.bias.sub_(self.network.weight @ torch.from_numpy(self.mean))


def write_shared_body(state: dict[str, Tensor], folder: Path) -> dict[str, Tensor]:
    """Save the frozen body in the run's shared folder, if the model is being saved as a fold of a run.

    Args:
        state: The detector's complete state dict.
        folder: The folder in which the model is being saved.

    Returns:
        What remains to be saved in ``folder``: all but the body, or everything if it is not part of a run.
    """
    (folder / _POINTER_FILE).unlink(missing_ok=True)
    run_dir = _find_enclosing_run(folder)
    if run_dir is None:
        return state
    body = {name: value for name, value in state.items() if name.startswith(_BODY_PREFIX)}
    # The file is named by its content, so workers that write it at the same time write the same bytes.
    path = run_dir / SHARED / f"backbone-{hash_tensors(body)}.safetensors"
    body_bytes = sum(value.nbytes for value in body.values())
    if not path.exists() or path.stat().st_size < body_bytes:
        with atomic_write(path) as temporary_path:
            save_file(body, temporary_path)
    write_json(folder / _POINTER_FILE, {"file": path.name})
    return {name: value for name, value in state.items() if name not in body}


def read_shared_body(folder: Path) -> dict[str, Tensor]:
    """Read the weights that ``write_shared_body`` stored outside a model's folder.

    Args:
        folder: The model's folder. The shared folder is searched for in it and in all its parents.

    Returns:
        The body's part of the state dict. It is empty if the model has no shared body.
    """
    if not (folder / _POINTER_FILE).exists():
        return {}
    pointer = read_json(folder / _POINTER_FILE)
    stored_name = pointer.get("file") if isinstance(pointer, dict) else pointer
    name = Path(str(stored_name)).name  # The pointer may not lead into another folder.
    for parent in [folder, *folder.absolute().parents, *folder.resolve().parents]:
        if (parent / SHARED / name).is_file():
            return read_weights(parent / SHARED / name)
    raise SzdlError(
        f"The model in {folder} needs its run's frozen backbone, {SHARED}/{name}. "
        f"Copy the run's folder {SHARED} into the model's folder, or next to it."
    )


def _find_enclosing_run(folder: Path) -> Path | None:
    """Return ``RUN`` if ``folder`` is inside ``RUN/folds``, or None if it is not part of a run."""
    for parent in folder.absolute().parents:
        if parent.name == "folds" and (parent.parent / "run.json").exists():
            return parent.parent
    return None
