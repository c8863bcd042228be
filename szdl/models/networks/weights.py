"""Finding pretrained weights. There is no fallback: weights that cannot be had are an error."""

import pickle
import re
from functools import cache
from pathlib import Path
from typing import cast

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor

from szdl.errors import SzdlError, first_line

_SUFFIXES = {".pt", ".pth", ".bin", ".ckpt", ".safetensors"}
_FOLDER = (
    "Set model.network.weights to a name on the Hugging Face hub, or to a folder with its config.json and "
    "model.safetensors"
)
_WAY_OUT = "Set model.network.weights to a local file or a Hugging Face name, such as timm/resnet50.a1_in1k"


@cache
def weights_file(architecture: str, source: str) -> Path:
    """``imagenet`` is torchvision's download; otherwise a local file, or a Hugging Face repository."""
    path = Path(source).expanduser()
    if path.is_file():
        return path
    if source != "imagenet" and (path.suffix in _SUFFIXES or not re.fullmatch(r"\w[\w.-]*/[\w.-]+", source)):
        raise SzdlError(f"The weights file {source} does not exist. {_WAY_OUT}.")
    try:
        return _from_torchvision(architecture) if source == "imagenet" else _from_hugging_face(source)
    except Exception as error:  # Each client has its own family of network errors.
        raise SzdlError(
            f"The weights '{source}' for {architecture} could not be "
            f"downloaded ({first_line(error)}). {_WAY_OUT}."
        ) from error


def read_weights(path: Path) -> dict[str, Tensor]:
    """Tensors by name, from safetensors or from a torch file opened with ``weights_only``."""
    try:
        with path.open("rb") as handle:
            is_safetensors = handle.read(9)[8:] == b"{"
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


def _from_torchvision(architecture: str) -> Path:
    import torchvision

    url = torchvision.models.get_model_weights(architecture)["DEFAULT"].url
    path = Path(torch.hub.get_dir(), "checkpoints", url.rpartition("/")[2])
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.hub.download_url_to_file(url, str(path), hash_prefix=path.stem.rpartition("-")[2])
    return path


def _from_hugging_face(name: str) -> Path:
    from huggingface_hub import hf_hub_download
    from huggingface_hub.errors import EntryNotFoundError

    try:
        return Path(hf_hub_download(name, "model.safetensors"))
    except EntryNotFoundError:
        return Path(hf_hub_download(name, "pytorch_model.bin"))


@cache
def _hub_checkpoint(name: str) -> tuple[Path, Path]:
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(name, "config.json")), _from_hugging_face(name)
    except Exception as error:  # The client has its own family of network errors.
        raise SzdlError(
            f"The weights {name} could not be downloaded ({first_line(error)}). {_FOLDER}."
        ) from error


def checkpoint_files(source: str) -> tuple[Path, Path]:
    """The settings and weights that braindecode's ``save_pretrained`` wrote, in a folder or on the hub."""
    folder = Path(source).expanduser()
    if not folder.exists():
        if not re.fullmatch(r"\w[\w.-]*/[\w.-]+", source):
            raise SzdlError(f"The folder of weights {source} does not exist. {_FOLDER}.")
        return _hub_checkpoint(source)
    names = [folder] if folder.is_file() else [folder / "model.safetensors", folder / "pytorch_model.bin"]
    weights = next((path for path in names if path.is_file()), None)
    if weights is None or not (weights.parent / "config.json").is_file():
        raise SzdlError(f"{source} lacks config.json or the weights. {_FOLDER}.")
    return weights.parent / "config.json", weights
