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
from szdl.data.studies import studied
from szdl.design.design import Design
from szdl.design.study import Study
from szdl.design.target import TwoGroups
from szdl.errors import SzdlError
from szdl.evaluation.runs.placement import without_placement
from szdl.evaluation.runs.results import SIMULATED as SIMULATED
from szdl.evaluation.runs.results import run_metrics
from szdl.evaluation.runs.splits import Protocol, Split, Splitter
from szdl.evaluation.scoring.headline import Headline
from szdl.files import read_json, write_json
from szdl.models.base import Model, load_model, require_format
from szdl.notices import Notice, as_notice
from szdl.specs import from_spec

RUN_FORMAT = 3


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
        """Formats 1 and 2 knew of no units, and show a subject's site only by their name or their fold."""
        if "design" in self.record:
            return Design.from_facts(self.record["design"])
        table = self.predictions.select("subject", "fold", recording="subject")
        if self.record["protocol"]["name"] == "site":
            table = table.with_columns(site=self.overview["sites"][table["fold"].to_numpy()])
        elif "cohorts" in (self.record.get("dataset") or {}):
            table = table.with_columns(site=pl.col("subject").str.split("/").list.first())
        return Design.of(table, Study(), TwoGroups(tuple(self.groups.names)), [])

    @property
    def published(self) -> dict[str, Any] | None:
        """The paper's accuracy for this configuration, if an experiment put one in config.yaml."""
        import yaml

        return yaml.safe_load((self.folder / "config.yaml").read_bytes()).get("published")

    @property
    def protocol(self) -> Protocol:
        return Protocol(**{"rebalance": False} | self.record["protocol"])

    @property
    def splitter(self) -> Splitter:
        """The object that made the run's splits, and that describes them."""
        return self.protocol.splitter

    @property
    def version(self) -> str:
        """The version of szdl that wrote the run."""
        import yaml

        config = yaml.safe_load((self.folder / "config.yaml").read_bytes())
        return config.get("versions", {}).get("szdl", "unknown")

    def _stored_metrics(self) -> dict[str, Any]:
        if not (self.folder / "metrics.json").exists():
            raise SzdlError(
                f"{self.folder} has not finished. Run the same szdl train command again to resume it."
            )
        return read_json(self.folder / "metrics.json")

    @property
    def metrics(self) -> dict[str, Any]:
        """metrics.json. Formats 1 and 2 had no headline, and get theirs from their predictions."""
        stored = self._stored_metrics()
        return stored if "headline" in stored else stored | {"headline": self._rescored["headline"]}

    @property
    def current_metrics(self) -> dict[str, Any]:
        """``metrics``, with the too narrow intervals of formats 1 and 2 worked out again."""
        stored = self._stored_metrics()
        return stored if "headline" in stored else self._rescored

    @cached_property
    def _rescored(self) -> dict[str, Any]:
        return run_metrics(self)

    @property
    def notices(self) -> list[Notice]:
        """Every notice of the run, each once."""
        return [as_notice(warning) for warning in self.metrics["warnings"]]

    @property
    def headline(self) -> Headline:
        return Headline.from_facts(self.metrics["headline"])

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
        return self.joined("predictions.csv")

    def joined(self, name: str) -> pl.DataFrame:
        """The table of that name in each finished fold."""
        return pl.concat([read_csv(fold / name) for fold in self._require_folds()], how="vertical_relaxed")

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
        study = self._built("study", Study) if "study" in self.record else Study(families=False)
        cohort = studied(prepare(dataset, self._built("preprocessing", Preprocessing)), study)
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
        return replace(cohort, links=list(self.design.linked.items()))

    def write_results(self) -> None:
        """Pool every finished fold into predictions.csv and metrics.json."""
        metrics = {"format_version": RUN_FORMAT, **run_metrics(self)}
        write_csv(self.folder / "predictions.csv", self.predictions)
        write_json(self.folder / "metrics.json", metrics)
