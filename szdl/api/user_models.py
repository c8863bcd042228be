"""Turns a model object that is passed to ``szdl.train`` into the config option ``model=own``."""

import copy
import re
from dataclasses import dataclass
from typing import Any

from szdl.errors import SzdlError, require_choice
from szdl.fingerprint import Fingerprint
from szdl.jobs.build import build_model
from szdl.jobs.compose import escape_interpolations
from szdl.jobs.network_choice import OWN_NETWORK
from szdl.jobs.settings import Config
from szdl.jobs.tuning import apply_tuning
from szdl.models.base import Model
from szdl.models.families.calibration import Calibrated
from szdl.notices import Notice
from szdl.own_code import OwnCode
from szdl.specs import CODE, TARGET, to_spec

_MODULE_MAY_BE_TRAINED = Notice(
    "module_may_be_trained",
    "warning",
    "A torch module was passed instead of a class or function that creates one, so every fold starts from "
    "its current weights. If it has been trained on these subjects, the score is too high.",
)


@dataclass
class UserModel:
    """A model that the user has passed as an object. Either ``model`` or ``network`` is set.

    Attributes:
        option: What a file in configs/model would contain. It holds no code, because trackers upload it.
        model: A complete model, which overrides cannot change.
        network: A torch module or its factory, whose training is configured by ``option`` and the overrides.
        notice: A warning about the model, if there is one.
    """

    option: Config
    model: Model | None = None
    network: OwnCode | None = None
    notice: Notice | None = None

    def build(self, config: Config) -> Model:
        """Build the model to train, given the configuration that was composed with ``option``."""
        if self.model is None:
            network = config["model"]["network"] | {"code": to_spec(self.network)}
            return build_model(config | {"model": config["model"] | {"network": network}})
        if config.get("classifier") or config["model"].keys() != self.option["model"].keys():
            raise SzdlError(
                "Overrides cannot change a model that was passed as an object. Set its parameters directly."
            )
        require_choice("calibration", config["calibration"], [None, "sigmoid"])
        model = apply_tuning(config, self.model)
        return Calibrated(model=model) if config["calibration"] else model


def wrap_user_model(model: Any, frontend: str | None = None) -> UserModel:
    """Wrap a szdl ``Model``, a scikit-learn estimator, a torch module, or a factory of torch modules.

    A network takes the images of ``frontend``, such as ``"spwvd"``, or the raw signal if that is None.
    """
    if frontend and hasattr(model, "fit") and not hasattr(model, "state_dict"):
        raise SzdlError(
            f"frontend= is for torch networks, and {_derive_name(model)} is none. Remove frontend=."
        )
    if isinstance(model, Model):
        return _wrap_szdl_model(model)
    if hasattr(model, "fit") and not hasattr(model, "state_dict"):
        return _wrap_estimator(model)
    if not callable(model):
        raise SzdlError(
            f"The model is a {type(model).__name__}. Pass a name such as 'invariant', a scikit-learn "
            "estimator, or a function that returns a torch module."
        )
    return _wrap_network(model, frontend)


def _wrap_szdl_model(original: Model) -> UserModel:
    model, fingerprint = original.clone(), Fingerprint(original.clone())
    if fingerprint.modules:  # The model uses the user's own code, which then becomes part of its identity.
        setattr(model, CODE, fingerprint.digest)
    return UserModel({"model": {"name": _derive_name(original), "digest": fingerprint.digest}}, model)


def _wrap_estimator(estimator: Any) -> UserModel:
    from szdl.models.families.own_estimator import OwnEstimator  # It loads scikit-learn.

    if isinstance(estimator, type):
        raise SzdlError(f"{estimator.__name__} is a class. Pass an instance: {estimator.__name__}().")
    model = OwnEstimator.from_estimator(estimator)
    last_step = estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator
    description = {"name": _derive_name(last_step), "estimator": model.code.name, "digest": model.code.digest}
    return UserModel({"model": escape_interpolations(description)}, model)


def _wrap_network(network: Any, frontend: str | None) -> UserModel:
    """Wrap a torch module or its factory, with the settings of ``model=eegnet`` or of the image models."""
    is_module = hasattr(network, "state_dict") and not isinstance(network, type)
    code = OwnCode.from_object(copy.deepcopy(network) if is_module else network, _derive_name(network))
    spec = {TARGET: OWN_NETWORK, "code": code.digest}
    option: Config = {
        "defaults": ["/parts/neural@model", "_self_"],
        "trainer": {"max_epochs": 15, "precision": "32-true"},
        "model": {
            "name": code.name,
            "learning_rate": 3e-3,
            "schedule": "cosine",
            "batch_size": 32,
            "network": spec,
        },
    }
    if frontend:  # The same as model=spwvd_cnn network=module.Class on the command line.
        settings = {"name": f"{frontend}_{code.name}", "network": spec, "frozen": False}
        settings |= {"head_learning_rate": 1e-3, "frontend": {"scaling": "${if:${model.frozen},image,train}"}}
        option = {
            "defaults": ["/parts/neural@model", f"/parts/{frontend}@model", "_self_"],
            "model": settings,
        }
    return UserModel(option, network=code, notice=_MODULE_MAY_BE_TRAINED if is_module else None)


def _derive_name(model: Any) -> str:
    """Return the name of a model object, class, function or partial, in a form that is valid in a path."""
    model = getattr(model, "func", model)
    name = getattr(model, "__name__", type(model).__name__)
    return re.sub(r"\W", "", name.replace("<lambda>", "network"))
