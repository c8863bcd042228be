"""torchvision's ImageNet networks, for any number of input planes."""

import torch
import torchvision
from torch import Tensor, nn

from szdl.data.store.cache import file_digest
from szdl.errors import SzdlError, require_choice
from szdl.models.networks.weights import read_weights, weights_file

# The first convolution and the last dense layer of each.
_ENDS = {
    "alexnet": ("features.0", "classifier.6"),
    "vgg16": ("features.0", "classifier.6"),
    "resnet50": ("conv1", "fc"),
}


class Backbone(nn.Module):
    """``body`` maps images to embeddings, and ``head`` maps those to ``n_outputs`` logits.

    Args:
        weights: ``imagenet``, a local file, a Hugging Face name, or None to ask for random weights.
        pretrained: False when a saved model is about to supply the weights.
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
        require_choice("model.network.architecture", architecture, _ENDS)
        if len(input_shape) != 3 or min(input_shape[1:]) < 64:
            raise SzdlError(f"{architecture} needs images of 64 x 64 or more. Raise model.frontend.size.")
        first, last = _ENDS[architecture]
        self.weights_digest = None
        if pretrained and weights is None:
            self.body = torchvision.models.get_model(architecture)
        else:
            with torch.device("meta"):  # Random values would only be overwritten.
                self.body = torchvision.models.get_model(architecture)
            self.body.to_empty(device="cpu")
        if pretrained and weights is not None:
            path = weights_file(architecture, weights)
            self.weights_digest = file_digest(path)
            try:
                self.body.load_state_dict(read_weights(path))
            except RuntimeError as error:
                raise SzdlError(
                    f"The weights {weights} do not fit torchvision's {architecture}. "
                    "Set model.network.weights to a state_dict of that network."
                ) from error
        _widen(self.body.get_submodule(first), input_shape[0])
        self.head = nn.Linear(self.body.get_submodule(last).in_features, n_outputs)
        self.body.set_submodule(last, nn.Identity())

    @staticmethod
    def check(*, architecture: str = "resnet50", weights: str | None = "imagenet") -> None:
        """Find the weights, which needs no cohort."""
        require_choice("model.network.architecture", architecture, _ENDS)
        if weights is not None:
            weights_file(architecture, weights)

    def forward(self, image: Tensor) -> Tensor:
        return self.head(self.body(image))


def _widen(convolution: nn.Conv2d, planes: int) -> None:
    """Share the RGB kernels' sum among the planes, so that equal planes act as that grey image did."""
    if planes != 3:
        grey = convolution.weight.detach().sum(1, keepdim=True)
        convolution.weight = nn.Parameter(grey.repeat(1, planes, 1, 1) / planes)
        convolution.in_channels = planes
