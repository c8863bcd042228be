"""torchvision's ImageNet networks, adapted to any number of image channels (planes) and outputs."""

import torch
import torchvision
from torch import Tensor, nn

from szdl.data.store.cache import file_digest
from szdl.errors import SzdlError, require_choice
from szdl.models.networks.pooling import make_pooling_deterministic
from szdl.models.networks.weights import fetch_weights, read_weights, set_input_planes

# The names of each architecture's first convolution and last dense layer.
_FIRST_AND_LAST_LAYERS = {
    "alexnet": ("features.0", "classifier.6"),
    "vgg16": ("features.0", "classifier.6"),
    "resnet50": ("conv1", "fc"),
}


class Backbone(nn.Module):
    """An ImageNet network with a new last layer, from images ``(batch, *input_shape)`` to logits.

    Args:
        input_shape: The shape of one image: ``(plane, height, width)``.
        architecture: ``alexnet``, ``vgg16`` or ``resnet50``.
        weights: ``imagenet``, a local file, a name on the Hugging Face hub, or None for random weights.
        pretrained: False leaves the weights uninitialised, because a saved model is about to supply them.
        n_outputs: The number of logits.

    Attributes:
        body: Maps images to embeddings.
        head: The linear layer from embeddings to logits.
        weights_digest: Identifies the file of pretrained weights, or is None if none was read.
    """

    def __init__(
        self,
        *,
        input_shape: tuple[int, ...],
        architecture: str,
        weights: str | None = "imagenet",
        pretrained: bool = True,
        n_outputs: int = 2,
    ) -> None:
        super().__init__()
        require_choice("model.network.architecture", architecture, _FIRST_AND_LAST_LAYERS)
        if len(input_shape) != 3 or min(input_shape[1:]) < 64:
            raise SzdlError(f"{architecture} needs images of 64 x 64 or more. Raise model.frontend.size.")

        self.weights_digest: str | None = None
        if pretrained and weights is None:
            self.body = torchvision.models.get_model(architecture)
        else:
            with torch.device("meta"):  # This skips a random initialisation that would be overwritten.
                self.body = torchvision.models.get_model(architecture)
            self.body.to_empty(device="cpu")
        if pretrained and weights is not None:
            self._load_pretrained(architecture, weights)

        first_layer, last_layer = _FIRST_AND_LAST_LAYERS[architecture]
        set_input_planes(self.body.get_submodule(first_layer), input_shape[0])
        self.head = nn.Linear(self.body.get_submodule(last_layer).in_features, n_outputs)
        self.body.set_submodule(last_layer, nn.Identity())
        make_pooling_deterministic(self.body)

    def _load_pretrained(self, architecture: str, weights: str) -> None:
        path = fetch_weights(architecture, weights)
        self.weights_digest = file_digest(path)
        try:
            self.body.load_state_dict(read_weights(path))
        except RuntimeError as error:
            raise SzdlError(
                f"The weights {weights} do not fit torchvision's {architecture}. "
                "Set model.network.weights to a state_dict of that network."
            ) from error

    @staticmethod
    def check(*, architecture: str = "resnet50", weights: str | None = "imagenet") -> None:
        """Find or download the weights. ``NeuralModel.check`` calls this before any data are read."""
        require_choice("model.network.architecture", architecture, _FIRST_AND_LAST_LAYERS)
        if weights is not None:
            fetch_weights(architecture, weights)

    def forward(self, image: Tensor) -> Tensor:
        return self.head(self.body(image))
