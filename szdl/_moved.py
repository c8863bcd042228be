"""Released import paths of modules that have moved. Each still imports, as the very same module."""

import importlib.util
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "szdl.data.archives": "szdl.data.cohorts.archives",
    "szdl.data.cache": "szdl.data.store.cache",
    "szdl.data.channels": "szdl.data.readers.channels",
    "szdl.data.diagnoses": "szdl.data.labels.diagnoses",
    "szdl.data.download": "szdl.data.cohorts.download",
    "szdl.data.folds": "szdl.design.folds",
    "szdl.data.identity": "szdl.data.store.identity",
    "szdl.data.inspection": "szdl.data.cohorts.inspection",
    "szdl.data.quality": "szdl.data.preprocessing.quality",
    "szdl.data.roster": "szdl.data.labels.roster",
    "szdl.data.spreadsheet": "szdl.data.store.spreadsheet",
    "szdl.data.tables": "szdl.data.labels.tables",
    "szdl.data.text": "szdl.data.readers.text",
    "szdl.cli.build": "szdl.jobs.build",
    "szdl.data.labels.folds": "szdl.design.folds",
    "szdl.evaluation.collect": "szdl.evaluation.runs.collect",
    "szdl.evaluation.compare": "szdl.evaluation.scoring.compare",
    "szdl.evaluation.confounds": "szdl.evaluation.audit.confounds",
    "szdl.evaluation.crossval": "szdl.evaluation.runs.crossval",
    "szdl.evaluation.explain": "szdl.evaluation.inference.explain",
    "szdl.evaluation.export": "szdl.evaluation.inference.export",
    "szdl.evaluation.metrics": "szdl.evaluation.scoring.metrics",
    "szdl.evaluation.overview": "szdl.evaluation.runs.overview",
    "szdl.evaluation.predict": "szdl.evaluation.inference.predict",
    "szdl.evaluation.run": "szdl.evaluation.runs.run",
    "szdl.evaluation.splits": "szdl.evaluation.runs.splits",
    "szdl.models.auto": "szdl.models.families.auto",
    "szdl.models.bags": "szdl.models.families.bags",
    "szdl.models.calibration": "szdl.models.families.calibration",
    "szdl.models.classifier": "szdl.models.estimators.presets",
    "szdl.models.devices": "szdl.models.training.devices",
    "szdl.models.evoked": "szdl.models.families.evoked",
    "szdl.models.extraction": "szdl.models.training.extraction",
    "szdl.models.features": "szdl.models.families.features",
    "szdl.models.forest": "szdl.models.families.forest",
    "szdl.models.inner": "szdl.models.families.inner",
    "szdl.models.invariant": "szdl.models.families.invariant",
    "szdl.models.module": "szdl.models.training.module",
    "szdl.models.neural": "szdl.models.families.neural",
    "szdl.models.selection": "szdl.models.estimators.selection",
}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # The import system hands out whatever stands in sys.modules afterwards.
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def forwarded(module: str) -> Callable[[str], Any]:
    """A package's ``__getattr__``, which offers what ``module`` has and imports that on first use."""

    def attribute(name: str) -> Any:
        package = module.rpartition(".")[0]
        if name.startswith("__") or importlib.util.find_spec(f"{package}.{name}"):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(module), name)

    return attribute
