"""Applies ``network=``, which replaces the network of a model.

Hydra cannot do the replacement, because it would merge the new network's settings with the old one's.
"""

import importlib.util
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from szdl.errors import SzdlError
from szdl.jobs.overrides import get_override_key, parse_overrides
from szdl.jobs.settings import Config
from szdl.specs import TARGET, import_object, to_spec

OWN_NETWORK = "szdl.models.networks.own.OwnNetwork"
IMAGE_FRONTENDS = ("spwvd", "stft", "cwt")

_LIBRARY_NETWORK = "szdl.models.networks.library.LibraryNetwork"
_LIBRARY_NAME = re.compile(r"(timm|torchvision):(.+)")
_CLASS_NAME = re.compile(r"([^\W\d]\w*\.)+[^\W\d]\w*")


def apply_network_choice(config: Config, overrides: Sequence[str]) -> Config:
    """Put the network that ``network=`` names into the model, and name the model after it.

    Args:
        config: A resolved configuration.
        overrides: The overrides that it was composed from. Of the settings under ``model.network``, only
            those that the overrides give are kept, since the others belong to the replaced network.

    Returns:
        The configuration with a new section ``model``, or unchanged if ``network`` is null.
    """
    if config.get("network") is None:
        return config
    model = dict(config["model"])
    if not str(model.get(TARGET)).endswith(".NeuralModel"):
        raise SzdlError(
            f"model={model.get('name')} has no network that network= could replace. "
            "Choose an image model such as model=spwvd_cnn, or model=eegnet for a network on the raw signal."
        )
    typed = parse_overrides(overrides)
    spec, network_name = _describe_network(str(config["network"]))
    typed_names = _list_network_settings(overrides)
    model["network"] = spec | {key: value for key, value in model["network"].items() if key in typed_names}

    if "model.name" not in typed:
        first, *rest = str(model["name"]).split("_")  # Such as spwvd, cnn and robust.
        parts = [first, network_name, *rest[1:]] if first in IMAGE_FRONTENDS else [network_name]
        model["name"] = "_".join(parts)
    # All folds share frozen embeddings, so each image is then scaled by itself, as in parts/backbone.yaml.
    if (
        model.get("frozen")
        and "scaling" in model.get("frontend", {})
        and "model.frontend.scaling" not in typed
    ):
        model["frontend"] = model["frontend"] | {"scaling": "image"}
    return config | {"model": model}


def capture_network_code(model_spec: Config) -> Config:
    """Replace the name of a user's network class by its code, which is then stored with the run.

    Args:
        model_spec: The section ``model`` of a configuration.

    Returns:
        The section, in which the class is an ``OwnCode`` if ``network=`` named one.
    """
    network = model_spec.get("network")
    code = network.get("code") if isinstance(network, dict) and network.get(TARGET) == OWN_NETWORK else None
    if not (isinstance(code, dict) and code.keys() == {TARGET}):
        return model_spec
    from szdl.own_code import OwnCode

    name = code[TARGET]
    _allow_import_from_working_directory(name)  # A launcher may have started a new process for this job.
    factory = import_object(name)
    if not callable(factory) or (hasattr(factory, "state_dict") and not isinstance(factory, type)):
        raise SzdlError(f"network={name} is a {type(factory).__name__}. Name the class of a torch module.")
    own_code = OwnCode.from_object(factory, name.rpartition(".")[2])
    return model_spec | {"network": model_spec["network"] | {"code": to_spec(own_code)}}


def _describe_network(choice: str) -> tuple[Config, str]:
    """Return the spec of the network that a value of ``network=`` names, and its short name."""
    if match := _LIBRARY_NAME.fullmatch(choice):
        library, architecture = match[1], match[2].removeprefix("timm/")
        spec = {TARGET: _LIBRARY_NETWORK, "library": library, "architecture": architecture}
        return spec | {"weights": "imagenet"}, architecture.partition(".")[0]
    if _CLASS_NAME.fullmatch(choice):
        _allow_import_from_working_directory(choice)
        return {TARGET: OWN_NETWORK, "code": {TARGET: choice}}, choice.rpartition(".")[2]
    raise SzdlError(
        f"network={choice} names no network. Write it like timm:resnet18.a1_in1k, "
        "torchvision:efficientnet_b0, or mynet.MyNet for the class MyNet in mynet.py."
    )


def _list_network_settings(overrides: Sequence[str]) -> set[str]:
    """Return the names of the settings under ``model.network`` that the overrides give."""
    from hydra.core.override_parser.overrides_parser import OverridesParser

    names = set()
    for override in overrides:
        path = get_override_key(override).split(".")
        if path[:2] != ["model", "network"]:
            continue
        if len(path) > 2:
            names.add(path[2])
        elif isinstance(value := OverridesParser.create().parse_override(override).value(), dict):
            names |= value.keys()
    if TARGET in names:
        raise SzdlError(f"network= and model.network.{TARGET} both name a network. Remove one of the two.")
    return names


def _allow_import_from_working_directory(class_name: str) -> None:
    """Append the working directory to ``sys.path`` if the class's module can be found only there."""
    package = class_name.partition(".")[0]
    is_here = Path(f"{package}.py").is_file() or Path(package).is_dir()
    if is_here and package not in sys.modules and not importlib.util.find_spec(package):
        sys.path.append(str(Path.cwd()))
        importlib.invalidate_caches()
