"""Merges each cohort's study file (szdl.yaml) into a configuration. The user's overrides take precedence."""

import logging
import re
from collections.abc import Collection
from dataclasses import MISSING, Field
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from szdl.errors import SzdlError
from szdl.specs import TARGET, import_object

log = logging.getLogger(__name__)


def apply_study_files(config: DictConfig, given_keys: Collection[str], skipped: Collection[str] = ()) -> None:
    """Fill in the settings that the study files state and nothing else has set.

    The command line takes precedence, and so does an experiment's or a model's configuration file.

    Args:
        config: A composed configuration, which is changed. A cohort takes a study file if it has the key
            ``study``, which then holds the path of the file that was read.
        given_keys: The dotted keys that the user has set.
        skipped: The cohorts, such as ``data``, whose study files have been applied already.

    Raises:
        SzdlError: If a study file is invalid, or if those of two cohorts state different designs.
    """
    design_sources: dict[str, Path] = {}
    for cohort_key in map(str, config):
        is_cohort = re.fullmatch(r"(test_)?data\d*", cohort_key) and cohort_key not in skipped
        if is_cohort and config[cohort_key] and "study" in config[cohort_key]:
            _apply_study_file(config, cohort_key, given_keys, design_sources)


def _apply_study_file(
    config: DictConfig, cohort_key: str, given_keys: Collection[str], design_sources: dict[str, Path]
) -> None:
    """Apply one cohort's file. ``design_sources`` remembers the file that has set each ``design`` key."""
    from szdl.data import study_file  # It loads NumPy, which a configuration without a folder does not need.
    from szdl.jobs.compose import CONFIGS, escape_interpolations  # That module imports this one.

    section = config[cohort_key]
    root = None if OmegaConf.is_missing(section, "root") else section.get("root")
    path = study_file.find_study_file(root, section.study)
    if path is None:
        return
    dataset_class = import_object(section[TARGET])
    setting_fields = study_file.list_setting_fields(dataset_class)
    is_folder = "data.files" in setting_fields
    settings = study_file.read_study_file(path, None if is_folder else dataset_class)
    # In a study file, the keys of test_data and data2 are those of data.
    own_keys = [key for key in given_keys if key.startswith((f"{cohort_key}.", "design."))]
    given = {re.sub(rf"^{cohort_key}\.", "data.", key) for key in own_keys}
    settings = study_file.drop_overridden_settings(settings, given, section.get("files"))
    settings = study_file.resolve_study_paths(settings, path, root)
    cohort_config = CONFIGS / "data" / f"{dataset_class.name}.yaml"
    cohort_defaults = yaml.safe_load(cohort_config.read_bytes()) if cohort_config.is_file() else {}
    for part, values in settings.items():
        target = section if part == "data" else config.design
        for name, value in values.items():
            key = f"{part}.{name}"
            if value is None and key != "design.site" and name != "segment_seconds":
                continue  # For all other settings, null is the same as leaving them out.
            if key not in setting_fields:
                raise SzdlError(f"{path} sets {key}, which is a setting of BIDS. Use {cohort_key}=bids.")
            if key in design_sources and target[name] != value:
                raise SzdlError(
                    f"{design_sources[key]} and {path} differ in {key}, which applies to all cohorts. "
                    f"Choose its value with {key}=... in the command."
                )
            is_cohort_default = name in cohort_defaults and target.get(name) == cohort_defaults[name]
            if is_cohort_default or _has_default(target, name, setting_fields[key]):
                OmegaConf.update(target, name, escape_interpolations(value), merge=False, force_add=True)
                if part == "design":
                    design_sources[key] = path
            elif target[name] != value:
                log.warning("%s sets %s, but the model or experiment overrides it.", path, key)
    section.study = escape_interpolations(str(path.absolute()))
    log.info("Using the study file %s.", path)


def _has_default(section: DictConfig, name: str, field: Field) -> bool:
    """Tell whether a setting is absent, or still has the default of its dataclass field."""
    if OmegaConf.is_missing(section, name) or name not in section:
        return True
    default: Any = field.default if field.default_factory is MISSING else field.default_factory()
    return bool(section[name] == default)
