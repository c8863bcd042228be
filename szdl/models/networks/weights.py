"""Finds, reads and restores network weights.

Pretrained weights that cannot be obtained are an error. szdl never falls back to random weights.
"""

import hashlib
import pickle
import re
from functools import cache
from pathlib import Path
from typing import cast

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from szdl.errors import SzdlError, first_line

_WEIGHT_SUFFIXES = {".pt", ".pth", ".bin", ".ckpt", ".safetensors"}
_HUB_NAME = re.compile(r"\w[\w.-]*/[\w.-]+")
_BACKBONE_ADVICE = (
    "Set model.network.weights to a local file or a Hugging Face name, such as timm/resnet50.a1_in1k."
)
_ENCODER_ADVICE = (
    "Set model.network.weights to a name on the Hugging Face hub, or to a folder with its config.json and "
    "model.safetensors."
)


def copy_state(module: nn.Module) -> dict[str, Tensor]:
    """Copy a module's state dict into contiguous CPU tensors that share no memory, as safetensors needs."""
    return {name: value.cpu().contiguous().clone() for name, value in module.state_dict().items()}


def hash_tensors(tensors: dict[str, Tensor]) -> str:
    """Compute a digest of the names and values in the result of ``copy_state``."""
    hasher = hashlib.sha256()
    for name, value in tensors.items():
        hasher.update(name.encode())
        hasher.update(value.reshape(-1).view(torch.uint8).numpy().data)
    return hasher.hexdigest()[:16]


def set_input_planes(convolution: nn.Conv2d, n_planes: int) -> None:
    """Adapt a pretrained RGB convolution, in place, to images with ``n_planes`` channels.

    Each channel gets the sum of the three RGB kernels divided by ``n_planes``. An image whose channels are
    all equal then gives the same output as the grey RGB image did. With three channels nothing changes.
    """
    if n_planes != 3:
        grey_kernels = convolution.weight.detach().sum(1, keepdim=True)
        convolution.weight = nn.Parameter(grey_kernels.repeat(1, n_planes, 1, 1) / n_planes)
        convolution.in_channels = n_planes


def restore_state(module: nn.Module, state: dict[str, Tensor], folder: Path) -> None:
    """Load a saved model's weights into a module, and put it in evaluation mode.

    Args:
        module: The module, built from the saved model's settings.
        state: The saved state dict.
        folder: The saved model's folder, to name in the error if the weights do not fit.
    """
    try:
        module.eval().load_state_dict(state)
    except RuntimeError as error:
        raise SzdlError(
            f"The weights in {folder} do not match the settings in its model.json. Restore the folder from a "
            "backup, or train again."
        ) from error


def read_weights(path: Path) -> dict[str, Tensor]:
    """Read a state dict from a safetensors file, or from a torch file without running any code in it."""
    try:
        with path.open("rb") as file:
            # A safetensors file starts with eight bytes of length, and then a JSON header.
            is_safetensors = file.read(9)[8:] == b"{"
        state = load_file(path) if is_safetensors else torch.load(path, map_location="cpu", weights_only=True)
    except (
        FileNotFoundError,
        SafetensorError,
        pickle.UnpicklingError,
        RuntimeError,
        EOFError,
        KeyError,
    ) as error:
        raise SzdlError(
            f"{path} is missing, damaged or holds more than tensors. Restore or replace it."
        ) from error
    if not isinstance(state, dict):
        raise SzdlError(f"{path} does not hold a network's state_dict. Save one with torch.save.")
    return cast(dict[str, Tensor], state.get("state_dict", state))


@cache
def fetch_weights(architecture: str, source: str, filename: str | None = None) -> Path:
    """Find an image network's pretrained weights, and download them if necessary.

    Args:
        architecture: The name of the network in torchvision or timm.
        source: ``imagenet`` for torchvision's download, a local file, or a name on the Hugging Face hub.
        filename: The file on the hub, if it does not have one of the usual names.

    Returns:
        The path of the local file.
    """
    path = Path(source).expanduser()
    if path.is_file():
        return path
    is_hub_name = _HUB_NAME.fullmatch(source) and path.suffix not in _WEIGHT_SUFFIXES
    if source != "imagenet" and not is_hub_name:
        raise SzdlError(f"The weights file {source} does not exist. {_BACKBONE_ADVICE}")
    try:
        if source == "imagenet":
            return _download_from_torchvision(architecture)
        return _download_weights_from_hub(source, filename)
    except Exception as error:  # Each client has its own family of network errors.
        raise SzdlError(
            f"The weights '{source}' for {architecture} could not be downloaded ({first_line(error)}). "
            f"{_BACKBONE_ADVICE}"
        ) from error


def fetch_checkpoint(source: str) -> tuple[Path, Path]:
    """Find the files that braindecode's ``save_pretrained`` wrote, and download them if necessary.

    Args:
        source: A local folder, the weights file in such a folder, or a name on the Hugging Face hub.

    Returns:
        The local paths of config.json and of the weights.
    """
    path = Path(source).expanduser()
    if not path.exists():
        if not _HUB_NAME.fullmatch(source):
            raise SzdlError(f"The folder of weights {source} does not exist. {_ENCODER_ADVICE}")
        return _download_checkpoint_from_hub(source)
    candidates = [path] if path.is_file() else [path / "model.safetensors", path / "pytorch_model.bin"]
    weights_path = next((candidate for candidate in candidates if candidate.is_file()), None)
    if weights_path is None or not (weights_path.parent / "config.json").is_file():
        raise SzdlError(f"{source} lacks config.json or the weights. {_ENCODER_ADVICE}")
    return weights_path.parent / "config.json", weights_path


def _download_from_torchvision(architecture: str) -> Path:
    import torchvision

    url = torchvision.models.get_model_weights(architecture)["DEFAULT"].url
    path = Path(torch.hub.get_dir(), "checkpoints", url.rpartition("/")[2])
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        # torchvision's file names end with the start of their SHA-256.
        torch.hub.download_url_to_file(url, str(path), hash_prefix=path.stem.rpartition("-")[2])
    return path


def _download_weights_from_hub(name: str, filename: str | None = None) -> Path:
    from huggingface_hub import hf_hub_download
    from huggingface_hub.errors import EntryNotFoundError

    try:
        return Path(hf_hub_download(name, filename or "model.safetensors"))
    except EntryNotFoundError:
        return Path(hf_hub_download(name, "pytorch_model.bin"))


@cache
def _download_checkpoint_from_hub(name: str) -> tuple[Path, Path]:
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(name, "config.json")), _download_weights_from_hub(name)
    except Exception as error:  # The client has its own family of network errors.
        raise SzdlError(
            f"The weights {name} could not be downloaded ({first_line(error)}). {_ENCODER_ADVICE}"
        ) from error
