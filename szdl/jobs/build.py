"""From a resolved configuration to the objects that the layers below take."""

import logging
import os
import re
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from szdl.data.preprocessing import Preprocessing
from szdl.data.recording import Dataset
from szdl.design.study import Study
from szdl.errors import SzdlError, format_list, require_choice
from szdl.jobs.choices import require_taken
from szdl.jobs.papers.published import published_figure as published_figure
from szdl.specs import TARGET, from_spec, import_object

if TYPE_CHECKING:
    from szdl.evaluation.runs.splits import Protocol
    from szdl.models.base import Model

log = logging.getLogger(__name__)

Config = dict[str, Any]
_PREPROCESSING = {field.name for field in fields(Preprocessing)}


def build_model(config: Config) -> "Model":
    require_taken(config)
    require_choice("calibration", config["calibration"], [None, "sigmoid"])
    spec = _without(config["model"], {"name"})
    if config["calibration"]:
        spec = {TARGET: "szdl.models.calibration.Calibrated", "model": spec}
    return from_spec(spec, trusted=True)


def build_data(config: Config) -> tuple[Dataset, Preprocessing]:
    """A data config is flat, and holds the settings of both."""
    dataset = _all_cohorts(config)
    settings = {key: value for key, value in config["data"].items() if key in _PREPROCESSING}
    if len(_cohort_keys(config)) > 1:
        _warn_of_unused_preprocessing(config)
        settings["scale"] = settings["scale"] or "recording"
    return dataset, from_spec({TARGET: "szdl.data.preprocessing.Preprocessing", **settings})


def checked_data(config: Config) -> tuple[Dataset, Preprocessing]:
    """``build_data``, with a wrong path or channel refused. It imports nothing heavy."""
    dataset, preprocessing = build_data(config)
    reference = preprocessing.reference if isinstance(preprocessing.reference, list) else None
    dataset.check(preprocessing.channels_to_read or reference)
    return dataset, preprocessing


def _cohort_keys(config: Config) -> list[str]:
    """``data``, then any of ``data2``, ``data3``, ... and ``test_data``."""
    more = sorted((key for key in config if re.fullmatch(r"data\d+", key)), key=lambda key: int(key[4:]))
    return [key for key in ["data", *more, "test_data"] if config.get(key)]


def _warn_of_unused_preprocessing(config: Config) -> None:
    unused = [
        f"{key}.{field.name}"
        for key in _cohort_keys(config)[1:]
        for field in fields(Preprocessing)
        if config[key].get(field.name, field.default) not in (field.default, config["data"].get(field.name))
    ]
    if unused:
        log.warning(
            "The preprocessing under data applies to all cohorts, in place of %s.", format_list(unused, 6)
        )


def _all_cohorts(config: Config) -> Dataset:
    keys, model, study = _cohort_keys(config), config.get("model") or {}, build_study(config)
    namesakes = {} if study.namesakes == "auto" else {"namesakes": study.namesakes}
    if keys == ["data"]:
        return _dataset(config["data"], study)
    if keys == ["data", "test_data"] and not (model.get("any_montage") or model.get("per_site")):
        from szdl.data.cohorts.pair import Pair

        return Pair(_dataset(config["data"], study), _dataset(config["test_data"], study), **namesakes)
    from szdl.data.cohorts.pooled import Pooled

    given = [str(config[key]["name"]) for key in keys]
    names = [name if given.count(name) == 1 else f"{name}{n}" for n, name in enumerate(given, 1)]
    if len(set(names)) < len(names):
        raise SzdlError("Two of the cohorts have one name. Give each its own, as in data2.name=berlin.")
    return Pooled(
        {name: _dataset(config[key], study) for name, key in zip(names, keys, strict=True)},
        test=names[-1] if "test_data" in keys else None,
        any_montage=bool(model.get("any_montage")),
        **namesakes,
    )


def build_study(config: Config) -> Study:
    return from_spec({TARGET: "szdl.design.study.Study", **config.get("design", {})})


def build_protocol(config: Config) -> "Protocol":
    settings = _without(config["cv"], {"fold", "jobs"})
    if config.get("test_data"):
        if settings["name"] != "subject":
            raise SzdlError(
                f"test_data= tests on the whole second cohort, so cv={settings['name']} does not apply."
            )
        settings["name"] = "transfer"
    return from_spec({TARGET: "szdl.evaluation.splits.Protocol", **settings}, trusted=True)


def _dataset(settings: Config, study: Study) -> Dataset:
    spec = _without(settings, {"name", *_PREPROCESSING})
    for key in ("root", "labels"):  # Absolute, so that audit and explain find the data from any folder.
        path = Path(str(spec.get(key))).expanduser()
        if spec.get(key) is not None and (
            key == "root" or os.path.lexists(path)
        ):  # Else it counts from root.
            spec[key] = str(path.absolute())
    takes = {field.name for field in fields(import_object(spec[TARGET]))}
    spec |= {
        key: value
        for key, value in [("classes", study.groups), ("target", study.target)]
        if value and key in takes
    }
    return from_spec(spec, trusted=True)


def _without(settings: Config, keys: set[str]) -> Config:
    return {key: value for key, value in settings.items() if key not in keys}
