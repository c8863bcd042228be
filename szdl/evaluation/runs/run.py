"""A run's folder: what it holds and how it is read."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.data.preprocessing import Preprocessing
from szdl.data.recording import Dataset
from szdl.data.store import prepare
from szdl.data.store.spreadsheet import read_csv, write_csv
from szdl.design.design import Design
from szdl.design.study import Study
from szdl.design.target import TwoGroups
from szdl.errors import SzdlError
from szdl.evaluation.runs.placement import without_placement
from szdl.evaluation.runs.splits import Protocol, Split
from szdl.evaluation.scoring.metrics import subject_labels, summarise
from szdl.files import read_json, write_json
from szdl.models.base import Model, load_model, require_format
from szdl.specs import from_spec

RUN_FORMAT = 3
SIMULATED = "The data are simulated. These figures say nothing about real patients."


def folder_name(data: str, model: str, protocol: str, identity: str) -> str:
    return re.sub(r"[^\w-]", "_", f"{data}-{model}-{protocol}-{identity[:8]}")


@dataclass
class Run:
    """A folder that ``cross_validate`` wrote. Opening one runs no code from it, unless it is ``trusted``."""

    folder: Path
    trusted: bool = False

    def __post_init__(self) -> None:
        self.folder = Path(self.folder)
        if not (self.folder / "run.json").is_file():
            raise SzdlError(
                f"{self.folder} is not a run's folder: it has no run.json. Name one that szdl train wrote."
            )
        self.record: dict[str, Any] = read_json(self.folder / "run.json")
        require_format(self.folder, self.record, RUN_FORMAT)

    def _built(self, key: str, kind: type, spec: Any = None) -> Any:
        value = from_spec(spec or self.record.get(key), trusted=self.trusted)
        if not isinstance(value, kind):
            raise SzdlError(f"{self.folder} records no {key}, so this cannot be done with it.")
        return value

    @property
    def model(self) -> Model:
        """Unfitted, with the run's settings, but for a GPU that this machine lacks."""
        from szdl.models.training.devices import usable_gpus

        model = self._built("model", Model)
        if (model.trainer_arguments or {}).get("accelerator") in ("gpu", "cuda") and not usable_gpus():
            return self._built("model", Model, without_placement(self.record["model"]))
        return model

    @property
    def preprocessing(self) -> Preprocessing:
        """With the channels and rate that the cohort settled."""
        cohort = self.record["cohort"]
        return replace(
            self._built("preprocessing", Preprocessing), channels=cohort["channels"], sfreq=cohort["sfreq"]
        )

    @property
    def dataset(self) -> Dataset:
        return self._built("dataset", Dataset)

    @property
    def groups(self) -> Groups:
        """Format 1 recorded none."""
        return Groups(**self.record["cohort"].get("groups", {}))

    @cached_property
    def design(self) -> Design:
        """Formats 1 and 2 knew of no units."""
        if "design" in self.record:
            return Design.from_facts(self.record["design"])
        return Design.of(self.predictions, Study(), TwoGroups(tuple(self.groups.names)), [])

    @property
    def published(self) -> dict[str, Any] | None:
        """The paper's accuracy for this configuration, if an experiment put one in config.yaml."""
        import yaml

        return yaml.safe_load((self.folder / "config.yaml").read_bytes()).get("published")

    @property
    def protocol(self) -> Protocol:
        return Protocol(**self.record["protocol"])

    @property
    def metrics(self) -> dict[str, Any]:
        if not (self.folder / "metrics.json").exists():
            raise SzdlError(
                f"{self.folder} has not finished. Run the same szdl train command again to resume it."
            )
        return read_json(self.folder / "metrics.json")

    @property
    def finished(self) -> list[Path]:
        """The folders of the folds that are done, in order. A fold's predictions are written last."""
        folds = [self.folder / "folds" / Path(name).name for name in self.record["splits"]]
        return [fold for fold in folds if (fold / "predictions.csv").exists()]

    def _require_folds(self) -> list[Path]:
        if not self.finished:
            raise SzdlError(
                f"{self.folder} has no finished fold. Run the same szdl train command again to resume it."
            )
        return self.finished

    @property
    def predictions(self) -> pl.DataFrame:
        tables = [read_csv(fold / "predictions.csv") for fold in self._require_folds()]
        return pl.concat(tables, how="vertical_relaxed")

    @property
    def curves(self) -> dict[str, pl.DataFrame]:
        return {
            fold.name: read_csv(fold / "curve.csv") for fold in self.finished if (fold / "curve.csv").exists()
        }

    @property
    def splits(self) -> list[Split]:
        """Those of the finished folds, as they were stored."""
        splits = []
        for fold in self._require_folds():
            facts, table = read_json(fold / "fold.json"), read_csv(fold / "split.csv")
            train, test = (table.filter(role=role)["segment"].to_numpy() for role in ("train", "test"))
            splits.append(Split(facts["repeat"], facts["fold"], train, test))
        return splits

    def fold_model(self, name: str) -> Model:
        return load_model(self.folder / "folds" / name / "model", trusted=self.trusted)

    def fold_models(self) -> Iterator[Model]:
        """One at a time, since ten large networks need not fit in memory together."""
        return (self.fold_model(fold.name) for fold in self._require_folds())

    @cached_property
    def overview(self) -> dict[str, np.ndarray]:
        """What the report and ``predict`` need to know of a cohort that may no longer be at hand."""
        try:
            with np.load(self.folder / "overview.npz", allow_pickle=False) as archive:
                return dict(archive)
        except (OSError, ValueError, zipfile.BadZipFile) as error:
            raise SzdlError(f"{self.folder / 'overview.npz'} is missing or damaged. Restore it.") from error

    def cohort(self, root: str | None = None) -> Cohort:
        """The cohort that the run was trained on, from ``root`` if its files have moved."""
        dataset = self.dataset
        if root is not None:
            if not hasattr(dataset, "root"):
                raise SzdlError(f"The data of {self.folder} ({dataset.name}) have no single root to replace.")
            dataset.root = root
        cohort = prepare(dataset, self._built("preprocessing", Preprocessing))
        if (cohort.origin, len(cohort)) != (
            self.record["cohort"]["origin"],
            self.record["cohort"]["segments"],
        ):
            raise SzdlError(
                f"The data are not those that {self.folder} was trained on. Pass those with --data-root."
                if cohort.origin != self.record["cohort"]["origin"]
                else f"{self.folder} was trained on other segments of these files than szdl cuts now, "
                "since pauses and marked spans are left out. Train again, into a new folder."
            )
        study = self._built("study", Study) if "study" in self.record else Study()
        return replace(cohort, study=study, links=list(self.design.linked.items()))

    def write_results(self) -> None:
        """Pool every finished fold into predictions.csv and metrics.json."""
        predictions, record = self.predictions, self.record
        folds = [read_json(fold / "fold.json") for fold in self.finished]
        complete, cohort = len(folds) == len(record["splits"]), record["cohort"]
        partial = (
            f"Only {len(folds)} of {len(record['splits'])} folds are in these figures. "
            "Join them with szdl collect."
        )
        labels = subject_labels(predictions)
        metrics = {
            "format_version": RUN_FORMAT,
            "protocol": record["protocol"]["name"],
            "model": record["name"],
            "data": cohort["name"],
            "simulated": cohort["simulated"],
            "leaks": bool(record["leaks"]),
            "complete": complete,
            "warnings": [SIMULATED] * cohort["simulated"]
            + record["leaks"]
            + [partial] * (not complete)
            + cohort["caveats"],
            "n_subjects": len(labels),
            "n_patients": int(labels.sum()),
            "n_segments": predictions["segment"].n_unique(),
            "n_folds": len({fold["fold"] for fold in folds}),
            "n_repeats": predictions["repeat"].n_unique(),
            "larger_class_rate": float(np.bincount(labels).max() / len(labels)),
            "seconds": record["preparation_seconds"] + sum(fold["seconds"] for fold in folds),
            "devices": list(dict.fromkeys(fold["device"] for fold in folds if "device" in fold)),
            **summarise(predictions, self.design),
        }
        if "inner_auc" in folds[0]:
            metrics["inner_auc"] = float(np.mean([fold["inner_auc"] for fold in folds]))
        write_csv(self.folder / "predictions.csv", predictions)
        write_json(self.folder / "metrics.json", metrics)
