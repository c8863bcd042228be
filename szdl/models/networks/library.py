"""The image networks of timm and torchvision, which ``network=timm:NAME`` and ``torchvision:NAME`` choose."""

import difflib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from szdl.data.store.cache import file_digest
from szdl.errors import SzdlError, first_line, require_choice
from szdl.frontends.image import _IMAGENET_MEAN, _IMAGENET_STD
from szdl.models.networks.pooling import make_pooling_deterministic
from szdl.models.networks.weights import fetch_weights, read_weights, set_input_planes

# The mean and the standard deviation of each colour, with which a network's training images were normalised.
Normalization = tuple[Sequence[float], Sequence[float]]

# These two have further classifiers for training, and their weights expect pixels from -1 to 1.
_INCEPTION_NETWORKS = {"googlenet": ["aux1", "aux2"], "inception_v3": ["AuxLogits"]}
# torchvision's DenseNet files have keys such as denselayer1.norm.1.weight, for the layer now named norm1.
_OLD_DENSENET_KEY = re.compile(r"(denselayer\d+\.(?:norm|relu|conv))\.([12]\.)")


class LibraryNetwork(nn.Module):
    """A network of timm or torchvision with a new last layer, from ``(batch, *input_shape)`` to logits.

    szdl's images are on the scale of a photograph that has been normalised with ImageNet's statistics. If the
    weights were trained with other statistics, the images are converted to those.

    Args:
        input_shape: The shape of one image: ``(plane, height, width)``.
        library: ``timm`` or ``torchvision``.
        architecture: The network's name in that library. For timm it may end in the tag of its weights, as in
            ``resnet18.a1_in1k``.
        weights: ``imagenet`` for the library's pretrained weights, a local file, a name on the Hugging Face
            hub, or None for random weights.
        pretrained: False reads no weights, because a saved model is about to supply them.
        n_outputs: The number of logits.
        **options: Further arguments for the library, such as timm's ``drop_path_rate``.

    Attributes:
        body: Maps images to embeddings.
        head: The linear layer from embeddings to logits.
        weights_digest: Identifies the file of pretrained weights, or is None if none was read.
    """

    def __init__(
        self,
        *,
        input_shape: tuple[int, ...],
        library: str,
        architecture: str,
        weights: str | None = "imagenet",
        pretrained: bool = True,
        n_outputs: int = 2,
        **options: Any,
    ) -> None:
        super().__init__()
        name = f"network={library}:{architecture}"
        if len(input_shape) != 3:
            raise SzdlError(f"{name} takes images. Choose an image model, such as model=spwvd_cnn.")
        path = _find_weights(library, architecture, weights if pretrained else None)
        self.weights_digest = file_digest(path) if path else None
        build = _build_from_timm if library == "timm" else _build_from_torchvision
        try:
            network, normalization = build(architecture, input_shape, path, options)
        except TypeError as error:
            raise SzdlError(
                f"{name} refuses its settings ({first_line(error)}). Check the keys under model.network."
            ) from error
        except (RuntimeError, KeyError, AssertionError) as error:
            cause = f"The weights {weights} do not fit {name}" if path else f"{name} cannot be built"
            raise SzdlError(
                f"{cause} ({first_line(error)}). Check model.network.weights and model.frontend.size."
            ) from error
        self.body = nn.Sequential(_Renormalize(input_shape[0], normalization), network)
        make_pooling_deterministic(self.body)
        self.head = nn.Linear(self._count_features(name, input_shape), n_outputs)

    def _count_features(self, name: str, input_shape: tuple[int, ...]) -> int:
        """Pass blank images through the body, and return the length of their embeddings."""
        try:
            with torch.no_grad():
                embeddings = self.body.eval()(torch.zeros(2, *input_shape))
        except (RuntimeError, AssertionError, ValueError) as error:
            raise SzdlError(
                f"{name} cannot take images of the shape {input_shape} ({first_line(error)}). "
                "Set model.frontend.size to the size that it was made for, which is usually 224."
            ) from error
        self.body.train()
        return embeddings.shape[1]

    @staticmethod
    def check(*, library: str, architecture: str, weights: str | None = "imagenet") -> None:
        """Find or download the weights. ``NeuralModel.check`` calls this before any data are read."""
        _find_weights(library, architecture, weights)

    def forward(self, image: Tensor) -> Tensor:
        return self.head(self.body(image))


class _Renormalize(nn.Module):
    """Converts images from ImageNet's mean and standard deviation to those of ``normalization``.

    Unless an image has exactly three channels, the statistics are averaged over red, green and blue.
    """

    scale: Tensor
    offset: Tensor

    def __init__(self, n_planes: int, normalization: Normalization) -> None:
        super().__init__()
        statistics = [torch.tensor(values) for values in (_IMAGENET_MEAN, _IMAGENET_STD, *normalization)]
        if n_planes != 3:
            statistics = [values.mean(0, keepdim=True) for values in statistics]
        imagenet_mean, imagenet_std, mean, std = (values[:, None, None] for values in statistics)
        self.register_buffer("scale", imagenet_std / std)
        self.register_buffer("offset", (imagenet_mean - mean) / std)

    def forward(self, image: Tensor) -> Tensor:
        return torch.addcmul(self.offset, image, self.scale)


def _find_weights(library: str, architecture: str, weights: str | None) -> Path | None:
    """Check the network's name, and return the local file of its weights, or None for random weights."""
    require_choice("model.network.library", library, ["timm", "torchvision"])
    if library == "torchvision":
        import torchvision

        _require_name(library, architecture, torchvision.models.list_models(torchvision.models))
        return None if weights is None else fetch_weights(architecture, weights)

    import timm

    untagged, _, tag = architecture.partition(".")
    _require_name(library, untagged, timm.list_models())
    if tag:
        _require_name(library, architecture, timm.list_models(f"{untagged}.*", include_tags=True))
    if weights != "imagenet":
        return None if weights is None else fetch_weights(architecture, weights)
    source = timm.get_pretrained_cfg(architecture)
    if source is None or not source.hf_hub_id:
        raise SzdlError(
            f"timm has no pretrained weights for {architecture} on the Hugging Face hub. Set "
            "model.network.weights to a local file, or to null to train from random weights."
        )
    return fetch_weights(architecture, source.hf_hub_id, source.hf_hub_filename)


def _require_name(library: str, name: str, names: list[str]) -> None:
    if name not in names:
        nearest = ", ".join(difflib.get_close_matches(name, names, n=4, cutoff=0))
        advice = f"The nearest names are {nearest}." if nearest else "Remove the part after the dot."
        raise SzdlError(f"{library} has no image network {name}. {advice}")


def _build_from_timm(
    architecture: str, input_shape: tuple[int, ...], weights: Path | None, options: dict[str, Any]
) -> tuple[nn.Module, Normalization]:
    """Build a timm network without its classifier, and return it with its input mean and std."""
    import timm

    source = timm.get_pretrained_cfg(architecture)
    if source and source.fixed_input_size:  # timm then resizes the position embeddings.
        options = {"img_size": tuple(input_shape[1:]), **options}
    overlay = {"state_dict": read_weights(weights), "custom_load": False} if weights else None
    # The classifier is removed afterwards. Otherwise timm would accept a file that lacks any of the weights.
    network: Any = timm.create_model(
        architecture,
        pretrained=weights is not None,
        pretrained_cfg_overlay=overlay,
        in_chans=input_shape[0],
        **options,
    )
    network.reset_classifier(0)
    return network, (network.pretrained_cfg["mean"], network.pretrained_cfg["std"])


def _build_from_torchvision(
    architecture: str, input_shape: tuple[int, ...], weights: Path | None, options: dict[str, Any]
) -> tuple[nn.Module, Normalization]:
    """Build a torchvision network without its classifier, and return it with its input mean and std.

    The first convolution is adapted to the number of image channels in ``input_shape``.
    """
    import torchvision

    auxiliary_layers = _INCEPTION_NETWORKS.get(architecture, [])
    if auxiliary_layers:
        options = {"init_weights": False, **options}
    network: Any = torchvision.models.get_model(architecture, **options)
    if weights:
        state = read_weights(weights)
        network.load_state_dict({_OLD_DENSENET_KEY.sub(r"\1\2", key): state[key] for key in state})
    for name in auxiliary_layers:
        setattr(network, name, None)
        network.aux_logits = False

    layers = {
        name: layer for name, layer in network.named_modules() if isinstance(layer, nn.Conv2d | nn.Linear)
    }
    set_input_planes(next(layer for layer in layers.values() if isinstance(layer, nn.Conv2d)), input_shape[0])
    network.set_submodule(list(layers)[-1], nn.Identity())
    return network, ([0.5] * 3, [0.5] * 3) if auxiliary_layers else (_IMAGENET_MEAN, _IMAGENET_STD)
