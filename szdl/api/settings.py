"""Converts Python arguments to the overrides and config groups from which Hydra composes a configuration."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

from szdl.data.preprocessing import Preprocessing
from szdl.data.recording import Dataset
from szdl.errors import SzdlError
from szdl.jobs.settings import Config
from szdl.specs import TARGET, to_spec

Overrides = str | Sequence[str] | Mapping[str, Any]

_OVERRIDE_START = re.compile(r"\s*(~|[+\w./@]+=)")
_SPACE_BEFORE_NEXT_KEY = re.compile(r"\s+(?=[+~]*[A-Za-z_][\w./@]*=)")
_NEEDS_NO_QUOTES = re.compile(r"[\w./]+")


def parse_overrides(overrides: Any) -> list[str]:
    """Convert ``"a=1"``, ``"a=1 b=2"``, ``{"a": 1}``, None, or nested lists of these to single overrides."""
    if isinstance(overrides, Mapping):
        return [f"{key}={_format_for_hydra(to_spec(value))}" for key, value in overrides.items()]
    if isinstance(overrides, Iterable) and not isinstance(overrides, str):
        return [override for part in overrides for override in parse_overrides(part)]
    if overrides is None or overrides == "":
        return []
    if not isinstance(overrides, str) or not _OVERRIDE_START.match(overrides):
        raise SzdlError(
            f"{overrides!r} is not an override. Write each one as key=value, such as 'cv.folds=5'."
        )
    return _SPACE_BEFORE_NEXT_KEY.split(overrides.strip())


def dump_fields(settings: Any) -> Config:
    """Return every constructor argument of a dataclass as plain data.

    Unlike ``to_spec``, this omits none of them, so that an override can change any of them.
    """
    return {field.name: to_spec(getattr(settings, field.name)) for field in fields(settings) if field.init}


def build_data_config(dataset: Dataset, preprocessing: Preprocessing) -> Config:
    """Describe a dataset and its preprocessing as an option of the config group ``data``.

    Args:
        dataset: The dataset, which must be a dataclass.
        preprocessing: The preprocessing settings.

    Returns:
        What a file in configs/data would contain.
    """
    identity = {"name": dataset.name, TARGET: to_spec(dataset)[TARGET]}
    return identity | dump_fields(dataset) | dump_fields(preprocessing)


def _format_for_hydra(value: Any) -> str:
    """Write plain data in the grammar of Hydra's overrides."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_format_for_hydra(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_format_for_hydra, value)) + "]"
    if isinstance(value, str) and _NEEDS_NO_QUOTES.fullmatch(value):
        return value
    return json.dumps(value, ensure_ascii=False)
