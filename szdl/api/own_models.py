"""What ``szdl.train`` takes for a model, as the option ``model=own`` of a configuration."""

import copy
import re
from dataclasses import dataclass
from typing import Any

from szdl.errors import SzdlError, require_choice
from szdl.fingerprint import Fingerprint
from szdl.jobs.build import Config, build_model
from szdl.jobs.compose import literal
from szdl.models.base import Model
from szdl.models.families.calibration import Calibrated
from szdl.own_code import OwnCode
from szdl.specs import CODE, TARGET, to_spec

_MAY_BE_TRAINED = (
    "A torch module was passed, not a factory, so every fold starts from its present weights. "
    "If it was trained on these subjects, the score is too high."
)


@dataclass
class OwnModel:
    """``option`` is what a file in configs/model would hold. It has no code, since trackers get it."""

    option: Config
    model: Model | None = None
    network: OwnCode | None = None
    warning: str | None = None

    def built(self, config: Config) -> Model:
        if self.model is None:
            spec = config["model"] | {"network": config["model"]["network"] | {"code": to_spec(self.network)}}
            return build_model(config | {"model": spec})
        if config.get("classifier") or config["model"].keys() != self.option["model"].keys():
            raise SzdlError("Overrides cannot change a model that is built already. Set its parameters.")
        require_choice("calibration", config["calibration"], [None, "sigmoid"])
        return Calibrated(model=self.model) if config["calibration"] else self.model


def own_model(given: Any) -> OwnModel:
    if isinstance(given, Model):
        return _of_model(given)
    if hasattr(given, "fit") and not hasattr(given, "state_dict"):
        from szdl.models.families.own_estimator import OwnEstimator

        if isinstance(given, type):
            raise SzdlError(f"{given.__name__} is a class. Pass an estimator: {given.__name__}().")
        model = OwnEstimator.of(given)
        last = given.steps[-1][1] if hasattr(given, "steps") else given
        facts = {"name": _name(last), "estimator": model.code.name, "digest": model.code.digest}
        return OwnModel({"model": literal(facts)}, model)
    if not callable(given):
        raise SzdlError(
            f"The model is a {type(given).__name__}. Pass a name such as 'invariant', a scikit-learn "
            "estimator, or a function that makes a torch module."
        )
    return _of_network(given)


def _of_model(given: Model) -> OwnModel:
    model, found = given.fresh(), Fingerprint(given.fresh())
    if found.modules:
        setattr(model, CODE, found.digest)
    return OwnModel({"model": {"name": _name(given), "digest": found.digest}}, model)


def _of_network(given: Any) -> OwnModel:
    """It is trained as ``eegnet`` is, unless overrides say otherwise."""
    is_module = hasattr(given, "state_dict") and not isinstance(given, type)
    code = OwnCode.of(copy.deepcopy(given) if is_module else given, _name(given))
    network = {TARGET: "szdl.models.networks.own.OwnNetwork", "code": code.digest}
    option = {
        "defaults": ["/parts/neural@model", "_self_"],
        "trainer": {"max_epochs": 15, "precision": "32-true"},
        "model": {
            "name": code.name,
            "learning_rate": 3e-3,
            "schedule": "cosine",
            "batch_size": 32,
            "network": network,
        },
    }
    return OwnModel(option, network=code, warning=_MAY_BE_TRAINED if is_module else None)


def _name(given: Any) -> str:
    given = getattr(given, "func", given)
    name = getattr(given, "__name__", type(given).__name__)
    return re.sub(r"\W", "", name.replace("<lambda>", "network"))
