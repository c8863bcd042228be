"""Python's arguments as the overrides and the options that a configuration is composed of."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

from szdl.data.preprocessing import Preprocessing
from szdl.data.recording import Dataset
from szdl.errors import SzdlError
from szdl.jobs.build import Config
from szdl.specs import TARGET, to_spec

Overrides = str | Sequence[str] | Mapping[str, Any]


def listed(overrides: Any) -> list[str]:
    """From ``"a=1"``, ``"a=1 b=2"``, ``{"a": 1}`` and lists of those."""
    if isinstance(overrides, Mapping):
        return [f"{key}={_typed(to_spec(value))}" for key, value in overrides.items()]
    if isinstance(overrides, Iterable) and not isinstance(overrides, str):
        return [word for part in overrides for word in listed(part)]
    if overrides is None or overrides == "":
        return []
    if not isinstance(overrides, str) or not re.match(r"\s*(~|[+\w./@]+=)", overrides):
        raise SzdlError(f"{overrides!r} is no override. Write each as key=value, such as 'cv.folds=5'.")
    return re.split(r"\s+(?=[+~]*[A-Za-z_][\w./@]*=)", overrides.strip())


def _typed(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_typed(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_typed, value))}]"
    return (
        value
        if isinstance(value, str) and re.fullmatch(r"[\w./]+", value)
        else json.dumps(value, ensure_ascii=False)
    )


def flat(settings: Any) -> Config:
    """A dataclass's fields by name, with those that a spec leaves out at their defaults."""
    return {own.name: to_spec(getattr(settings, own.name)) for own in fields(settings) if own.init}


def data_settings(dataset: Dataset, preprocessing: Preprocessing) -> Config:
    """What a file in configs/data would hold."""
    return {"name": dataset.name, TARGET: to_spec(dataset)[TARGET], **flat(dataset), **flat(preprocessing)}
