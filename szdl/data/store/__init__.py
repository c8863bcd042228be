"""The cache on disk, and ``prepare``, which turns a dataset into a cached, memory-mapped cohort."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from szdl.data.store.preparation import LOCATION_SETTINGS, drop_location_settings, prepare

__all__ = ["LOCATION_SETTINGS", "drop_location_settings", "prepare"]


def __getattr__(name: str) -> Any:
    """Import ``preparation`` on first use. It imports ``Cohort``, which itself imports this package."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("szdl.data.store.preparation"), name)
