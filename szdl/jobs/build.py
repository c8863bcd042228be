"""Builds the model, dataset, study design and cross-validation protocol that a configuration describes.

Importing this module loads neither torch, MNE nor polars, so that a wrong path is reported at once.
"""

import os
import re
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from szdl.data.preprocessing import Preprocessing
from szdl.data.recording import Dataset
from szdl.data.study_file import to_dataset_arguments
from szdl.design.study import Study
from szdl.errors import SzdlError, format_list, require_choice
from szdl.jobs.choices import require_choices_used
from szdl.jobs.network_choice import capture_network_code
from szdl.jobs.settings import Config
from szdl.jobs.tuning import apply_tuning
from szdl.notices import Notice, notify
from szdl.specs import TARGET, from_spec, import_object

if TYPE_CHECKING:
    from szdl.evaluation.runs.splits import Protocol
    from szdl.models.base import Model

_PREPROCESSING_KEYS = {field.name for field in fields(Preprocessing)}


def build_model(config: Config) -> "Model":
    """Build the model.

    Args:
        config: A resolved configuration.

    Returns:
        The unfitted model, wrapped in ``Tuned`` and ``Calibrated`` if ``tune`` and ``calibration`` are set.
    """
    require_choices_used(config)
    require_choice("calibration", config["calibration"], [None, "sigmoid"])
    model = apply_tuning(config, _build_plain_model(config), _build_plain_model)
    if config["calibration"]:
        return from_spec({TARGET: "szdl.models.families.calibration.Calibrated", "model": model})
    return model


def _build_plain_model(config: Config) -> "Model":
    """Build the section ``model``, without tuning or calibration."""
    return from_spec(capture_network_code(_omit_keys(config["model"], {"name"})), trusted=True)


def build_data(config: Config) -> tuple[Dataset, Preprocessing]:
    """Build the dataset and its preprocessing, whose settings are both in the section ``data``.

    Args:
        config: A resolved configuration.

    Returns:
        One dataset, which combines ``data`` with any ``data2``, ``data3``, ... and ``test_data``, and the
        preprocessing for all of it. No file has been read yet.
    """
    dataset = _build_combined_dataset(config)
    settings = {key: value for key, value in config["data"].items() if key in _PREPROCESSING_KEYS}
    if len(_list_cohort_keys(config)) > 1:
        _notify_ignored_preprocessing(config)
        settings["scale"] = settings["scale"] or "recording"
    return dataset, from_spec({TARGET: "szdl.data.preprocessing.Preprocessing", **settings})


def build_and_check_data(config: Config) -> tuple[Dataset, Preprocessing]:
    """Build the data, and raise an error if a path or a channel does not exist.

    Args:
        config: A resolved configuration.

    Returns:
        The dataset and its preprocessing, as from ``build_data``.
    """
    dataset, preprocessing = build_data(config)
    reference = preprocessing.reference if isinstance(preprocessing.reference, list) else None
    dataset.check(preprocessing.channels_to_read or reference)
    return dataset, preprocessing


def build_study(config: Config) -> Study:
    """Build the study design.

    Args:
        config: A resolved configuration.

    Returns:
        The settings of its section ``design``.
    """
    return from_spec({TARGET: "szdl.design.study.Study", **config.get("design", {})})


def build_protocol(config: Config) -> "Protocol":
    """Build the cross-validation protocol.

    Args:
        config: A resolved configuration.

    Returns:
        The protocol of its section ``cv``. With ``test_data``, it tests on that cohort instead.
    """
    from szdl.evaluation.runs.splits import CohortTransfer, SubjectKFold  # It loads polars.

    settings = _omit_keys(config["cv"], {"fold", "jobs"})
    if config.get("test_data"):
        if settings["name"] != SubjectKFold.name:  # The default, which test_data replaces.
            raise SzdlError(
                f"test_data= tests on the whole second cohort, so cv={settings['name']} does not apply. "
                "Remove one of the two."
            )
        settings["name"] = CohortTransfer.name
    return from_spec({TARGET: "szdl.evaluation.runs.splits.Protocol", **settings}, trusted=True)


def _list_cohort_keys(config: Config) -> list[str]:
    """Return ``data``, followed by those of ``data2``, ``data3``, ... and ``test_data`` that are set."""
    numbered = [key for key in config if re.fullmatch(r"data\d+", key)]
    numbered.sort(key=lambda key: int(key.removeprefix("data")))
    return [key for key in ["data", *numbered, "test_data"] if config.get(key)]


def _notify_ignored_preprocessing(config: Config) -> None:
    """Warn if ``data2``, ``test_data`` and so on set their own preprocessing, which is ignored.

    The preprocessing under ``data`` applies to all cohorts.
    """
    ignored = [
        f"{key}.{field.name}"
        for key in _list_cohort_keys(config)[1:]
        for field in fields(Preprocessing)
        if config[key].get(field.name, field.default) not in (field.default, config["data"].get(field.name))
    ]
    if ignored:
        text = f"The preprocessing under data applies to all cohorts, in place of {format_list(ignored, 6)}."
        notify(Notice("preprocessing_ignored", "warning", text))


def _build_combined_dataset(config: Config) -> Dataset:
    """Build one dataset from all cohorts of a configuration."""
    keys = _list_cohort_keys(config)
    study = build_study(config)
    if keys == ["data"]:
        return _build_dataset(config["data"], study)

    model = config.get("model") or {}
    namesakes = {} if study.namesakes == "auto" else {"namesakes": study.namesakes}
    # Both classes are imported late, because they load polars.
    if keys == ["data", "test_data"] and not (model.get("any_montage") or model.get("per_site")):
        from szdl.data.cohorts.pair import Pair

        train, test = (_build_dataset(config[key], study) for key in keys)
        return Pair(train, test, **namesakes)
    from szdl.data.cohorts.pooled import Pooled

    names = [str(config[key]["name"]) for key in keys]
    names = [name if names.count(name) == 1 else f"{name}{number}" for number, name in enumerate(names, 1)]
    if len(set(names)) < len(names):
        raise SzdlError("Two of the cohorts have the same name. Rename one, as in data2.name=berlin.")
    return Pooled(
        {name: _build_dataset(config[key], study) for name, key in zip(names, keys, strict=True)},
        test=names[-1] if "test_data" in keys else None,
        any_montage=bool(model.get("any_montage")),
        **namesakes,
    )


def _build_dataset(settings: Config, study: Study) -> Dataset:
    """Build the dataset of one cohort, and pass it the design's groups and target if it accepts them."""
    spec = to_dataset_arguments(
        _omit_keys(settings, {"name", *_PREPROCESSING_KEYS}), import_object(settings[TARGET])
    )
    # Paths are made absolute, so that audit and explain find the data from any working directory.
    for key in ("root", "labels"):
        if spec.get(key) is None:
            continue
        path = Path(str(spec[key])).expanduser()
        if key == "root" or os.path.lexists(path):  # Otherwise the table's path is relative to the root.
            spec[key] = str(path.absolute())
    accepted = {field.name for field in fields(import_object(spec[TARGET]))}
    for key, value in [("classes", study.groups), ("target", study.target)]:
        if value and key in accepted:
            spec[key] = value
    return from_spec(spec, trusted=True)


def _omit_keys(settings: Config, keys: set[str]) -> Config:
    """Return a copy without some keys."""
    return {key: value for key, value in settings.items() if key not in keys}
