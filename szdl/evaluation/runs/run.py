"""Reading the folder of a run.

``cross_validate`` writes these files::

    run.json            the identity, settings, design, cohort and notices
    config.yaml         the configuration and the libraries' versions
    manifest.csv        the recordings, with their subjects, labels and covariates (see manifest.py)
    overview.npz        a summary of the signals (see overview.py)
    folds/repeat0_fold0/
        model/          the fitted model
        split.csv       the training and test segments
        curve.csv       the training curve, if the model has one
        fold.json       timings, the choices made while fitting, and notices
        predictions.csv written last. The fold is finished once this covers its test segments
    predictions.csv     the predictions of all finished folds
    tuning.csv          the trials of each fold, if settings were tuned
    metrics.json        their scores (see results.py)
"""

import copy
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import yaml

from szdl._compat import run_formats
from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.data.preprocessing import Preprocessing
from szdl.data.recording import Dataset
from szdl.data.store import prepare
from szdl.data.store.spreadsheet import read_csv, write_csv
from szdl.data.studies import apply_design
from szdl.design.design import Design
from szdl.design.study import Study
from szdl.errors import SzdlError, format_list
from szdl.evaluation.runs.fold_checks import check_folds
from szdl.evaluation.runs.fold_files import is_fold_finished
from szdl.evaluation.runs.identity import find_start_spec, remove_placement
from szdl.evaluation.runs.inputs import require_same_code, require_same_data
from szdl.evaluation.runs.manifest import MANIFEST_FILE, read_manifest
from szdl.evaluation.runs.results import compute_run_metrics
from szdl.evaluation.runs.splits import Protocol, Split, Splitter
from szdl.evaluation.runs.tuning import read_trials
from szdl.evaluation.scoring.headline import Headline
from szdl.files import read_json, write_json
from szdl.models.base import Model, load_model, require_format
from szdl.notices import Notice, unique_notices
from szdl.specs import from_spec

# Raise this when the files change, and teach szdl/_compat/run_formats.py to read the previous format.
RUN_FORMAT = 4


def make_folder_name(data: str, model: str, protocol: str, identity: str) -> str:
    """Make the default name of a run's folder.

    Args:
        data: The cohort's name.
        model: The model's name.
        protocol: The protocol's name.
        identity: The run's identity.

    Returns:
        A name such as ``moscow-spwvd_cnn-subject-1a2b3c4d``.
    """
    return re.sub(r"[^\w-]", "_", f"{data}-{model}-{protocol}-{identity[:8]}")


@dataclass
class Run:
    """A folder that ``cross_validate`` wrote.

    Args:
        folder: The run's folder.
        trusted: Whether the run may load classes from outside szdl. Otherwise, opening it runs no code.

    Attributes:
        record: The content of run.json.
    """

    folder: Path
    trusted: bool = False

    def __post_init__(self) -> None:
        self.folder = Path(self.folder)
        if not (self.folder / "run.json").is_file():
            raise SzdlError(
                f"{self.folder} is not a run's folder: it has no run.json. "
                "Name a folder that szdl train wrote."
            )
        self.record: dict[str, Any] = read_json(self.folder / "run.json")
        require_format(self.folder, self.record, RUN_FORMAT)

    # Settings

    @property
    def version(self) -> str:
        """The version of szdl that wrote the run."""
        return self.record.get("szdl_version") or run_formats.read_version(self.folder)

    @property
    def model(self) -> Model:
        """An unfitted model with the run's settings. A request for a GPU is dropped if none is available."""
        from szdl.models.training.devices import list_usable_gpus

        if self.trusted:
            require_same_code(self)
        spec = copy.deepcopy(self.record["model"])
        if start := find_start_spec(spec):
            start["run"] = str(self.find_earlier_run() or start["run"])
        model = self._build_setting("model", Model, spec)
        asks_for_gpu = (model.trainer_arguments or {}).get("accelerator") in ("gpu", "cuda")
        if asks_for_gpu and not list_usable_gpus():
            return self._build_setting("model", Model, remove_placement(spec))
        return model

    def find_earlier_run(self) -> Path | None:
        """Find the folder of the run that ``start_from`` named.

        It is sought at its recorded path, and then among the folders next to this run. It is recognised by
        the digest of its weights.

        Returns:
            Its folder, or None if it is not there or this run started from no other.
        """
        from szdl.models.families.continued import holds_weights

        start = find_start_spec(self.record["model"])
        if start is None:
            return None
        recorded = Path(self.record.get("start_from", start["run"]))
        folders = [
            recorded,
            *(path.parent for path in sorted(self.folder.absolute().parent.glob("*/run.json"))),
        ]
        return next(
            (path for path in folders if holds_weights(path, list(start["seen"]), start["digest"])), None
        )

    @property
    def preprocessing(self) -> Preprocessing:
        """The preprocessing, with the channels and sampling rate that the cohort ended up with."""
        cohort = self.record["cohort"]
        settings = self._build_setting("preprocessing", Preprocessing)
        return replace(settings, channels=cohort["channels"], sfreq=cohort["sfreq"])

    @property
    def dataset(self) -> Dataset:
        """The dataset that the cohort was read from."""
        return self._build_setting("dataset", Dataset)

    @property
    def groups(self) -> Groups:
        """The names of the groups. A run that stores none has the default names."""
        return Groups(**self.record["cohort"].get("groups", {}))

    @cached_property
    def design(self) -> Design:
        """The target, and each subject's split group, site and covariates."""
        if "design" not in self.record:
            return run_formats.reconstruct_design(self)
        return Design.from_dict(self.record["design"])

    @property
    def protocol(self) -> Protocol:
        """The cross-validation settings."""
        return run_formats.restore_protocol(self.record)

    @property
    def splitter(self) -> Splitter:
        """The object that made the run's splits, and that describes them."""
        return self.protocol.splitter

    @cached_property
    def published(self) -> dict[str, Any] | None:
        """The accuracy that a paper reports for this configuration, if config.yaml states one."""
        return yaml.safe_load((self.folder / "config.yaml").read_bytes()).get("published")

    def _build_setting(self, key: str, expected_type: type, spec: Any = None) -> Any:
        """Instantiate the object that run.json stores under ``key``, or else ``spec`` if that is given."""
        value = from_spec(spec or self.record.get(key), trusted=self.trusted)
        if not isinstance(value, expected_type):
            raise SzdlError(
                f"{self.folder} records no {key}, which this step needs. That happens if a run is trained "
                "on signals that were made or changed in memory. Train on files to use this step."
            )
        return value

    # Results

    @property
    def job_notices(self) -> list[Notice]:
        """The notices about the data and the model, which the jobs stored before fitting any fold."""
        if "notices" not in self.record:
            return run_formats.reconstruct_notices(self)
        return [Notice.from_dict(fields) for fields in self.record["notices"]]

    @property
    def notices(self) -> list[Notice]:
        """Every notice about the run's data, model and folds, each once."""
        notices = self.job_notices
        if not (self.is_complete or self.is_debug):
            text = (
                f"Only {len(self.finished)} of {len(self.record['splits'])} folds are in these figures. "
                "Join them with the others by running szdl collect."
            )
            notices.append(Notice("incomplete_run", "warning", text))
        for fold in self.fold_records:
            notices += [Notice.from_dict(fields) for fields in fold.get("notices", [])]
        return unique_notices([*notices, *check_folds(self)])

    @property
    def is_debug(self) -> bool:
        """Whether this is a debugging run, whose scores mean nothing and must not be ranked."""
        return any(notice["code"] == "debug_run" for notice in self.record.get("notices", []))

    @property
    def metrics(self) -> dict[str, Any]:
        """The content of metrics.json. If it has no primary metric, that is computed from the predictions."""
        stored = self._read_metrics()
        if run_formats.lacks_primary_metric(stored):
            return stored | {"headline": self._recomputed_metrics["headline"]}
        return stored

    @property
    def current_metrics(self) -> dict[str, Any]:
        """The metrics with up-to-date confidence intervals.

        They equal ``metrics``, except for a run of an early release whose stored intervals were too narrow.
        All its metrics are recomputed from the predictions.
        """
        stored = self._read_metrics()
        return self._recomputed_metrics if run_formats.lacks_primary_metric(stored) else stored

    @property
    def headline(self) -> Headline:
        """The primary metric, with its confidence interval."""
        return Headline.from_dict(self.metrics["headline"])

    @property
    def predictions(self) -> pl.DataFrame:
        """The predictions of all finished folds, with a row per repeat and test segment."""
        return self.read_fold_tables("predictions.csv")

    def write_results(self) -> None:
        """Pool the finished folds, and write predictions.csv and metrics.json."""
        if not self.is_complete:  # The old file may claim folds that have since been lost.
            (self.folder / "metrics.json").unlink(missing_ok=True)
        metrics = {"format_version": RUN_FORMAT, **compute_run_metrics(self)}
        write_csv(self.folder / "predictions.csv", self.predictions)
        if (trials := read_trials(self)) is not None:
            write_csv(self.folder / "tuning.csv", trials)
        write_json(self.folder / "metrics.json", metrics)

    def _read_metrics(self) -> dict[str, Any]:
        if not (self.folder / "metrics.json").exists():
            raise SzdlError(
                f"{self.folder} has not finished. Run the same szdl train command again to resume it."
            )
        return read_json(self.folder / "metrics.json")

    @cached_property
    def _recomputed_metrics(self) -> dict[str, Any]:
        return compute_run_metrics(self)

    # Folds

    @property
    def fold_dirs(self) -> list[Path]:
        """The folders of all folds, in order, whether or not they exist."""
        return [self.folder / "folds" / Path(name).name for name in self.record["splits"]]

    @property
    def finished(self) -> list[Path]:
        """The folders of the folds whose predictions cover their test segments, in order."""
        has_covariates = bool(self.record.get("design", {}).get("adjusted"))
        return [fold_dir for fold_dir in self.fold_dirs if is_fold_finished(fold_dir, has_covariates)]

    @property
    def is_complete(self) -> bool:
        """Whether all folds are finished and in this folder."""
        return len(self.finished) == len(self.record["splits"])

    @property
    def fold_records(self) -> list[dict[str, Any]]:
        """The content of each finished fold's fold.json."""
        return [read_json(fold_dir / "fold.json") for fold_dir in self.finished]

    @property
    def curves(self) -> dict[str, pl.DataFrame]:
        """The training curve of each finished fold that has one, by the fold's name."""
        files = [fold_dir / "curve.csv" for fold_dir in self.finished]
        return {file.parent.name: read_csv(file) for file in files if file.exists()}

    @property
    def splits(self) -> list[Split]:
        """The stored splits of the finished folds."""
        splits = []
        for fold_dir in self._require_finished_folds():
            fold = read_json(fold_dir / "fold.json")
            table = read_csv(fold_dir / "split.csv")
            train = table.filter(role="train")["segment"].to_numpy()
            test = table.filter(role="test")["segment"].to_numpy()
            splits.append(Split(fold["repeat"], fold["fold"], train, test))
        return splits

    def read_fold_tables(self, name: str) -> pl.DataFrame:
        """Concatenate one table of every finished fold.

        Args:
            name: The file's name, such as ``split.csv``.

        Returns:
            The rows of all folds, in order.
        """
        tables = [read_csv(fold_dir / name) for fold_dir in self._require_finished_folds()]
        return pl.concat(tables, how="vertical_relaxed")

    def fold_model(self, name: str) -> Model:
        """Load the fitted model of one fold.

        Args:
            name: The fold's name, such as ``repeat0_fold3``.

        Returns:
            The fitted model.
        """
        if self.trusted:
            require_same_code(self)
        return load_model(self.folder / "folds" / name / "model", trusted=self.trusted)

    def fold_models(self) -> Iterator[Model]:
        """Load the folds' fitted models one at a time, since they may not fit in memory together."""
        return (self.fold_model(fold_dir.name) for fold_dir in self._require_finished_folds())

    def _require_finished_folds(self) -> list[Path]:
        """Return the finished folds' folders. Raise an error if there are none, or if a fold is damaged."""
        fold_dirs = self.finished
        lost = sorted(set(self.fold_dirs) - set(fold_dirs))
        if lost and not ((self.folder / "metrics.json").exists() and self._read_metrics()["complete"]):
            lost = [fold_dir for fold_dir in lost if (fold_dir / "predictions.csv").exists()]
        if lost:
            raise SzdlError(
                f"The files of {format_list(fold_dir.name for fold_dir in lost)} in {self.folder} are "
                "missing or damaged. Restore them, or run the same szdl train command again to refit them."
            )
        if fold_dirs:
            return fold_dirs
        raise SzdlError(
            f"{self.folder} has no finished fold. Run the same szdl train command again to resume it."
        )

    # Data

    @property
    def manifest(self) -> pl.DataFrame:
        """A row for each recording, with its file, subject, label, session, covariates and durations.

        For a run that has no manifest.csv, it holds what the run did store, and null in place of the rest.
        """
        if not (self.folder / MANIFEST_FILE).exists():
            return run_formats.reconstruct_manifest(self)
        return read_manifest(self.folder, self.design.target, self.record["cohort"]["segments"])

    @cached_property
    def overview(self) -> dict[str, np.ndarray]:
        """The summary of the cohort that lets the report and ``predict`` work without the data."""
        try:
            with np.load(self.folder / "overview.npz", allow_pickle=False) as archive:
                return dict(archive)
        except (OSError, ValueError, zipfile.BadZipFile) as error:
            raise SzdlError(
                f"{self.folder / 'overview.npz'} is missing or damaged. Restore it from a copy, or delete "
                "it and run the same szdl train command again."
            ) from error

    def cohort(self, root: str | None = None) -> Cohort:
        """Load the cohort that the run was trained on.

        Args:
            root: The new location of the data, if the files have moved.

        Returns:
            The cohort, with the run's labels and split groups.

        Raises:
            SzdlError: If the recordings, labels, design or signals are no longer those of the run.
        """
        dataset = self.dataset
        if root is not None:
            dataset.set_root(root)
        study = (
            self._build_setting("study", Study) if "study" in self.record else run_formats.make_old_study()
        )
        cohort = apply_design(prepare(dataset, self._build_setting("preprocessing", Preprocessing)), study)
        cohort = replace(cohort, links=list(self.design.linked.items()))
        require_same_data(self, cohort)
        return cohort
