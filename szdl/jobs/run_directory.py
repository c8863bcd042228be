"""Chooses the folder of a job's run, and finds out whether that run is already finished."""

from dataclasses import dataclass
from pathlib import Path

import yaml

from szdl.about import __version__
from szdl.data.preprocessing import Preprocessing
from szdl.data.recording import Dataset
from szdl.data.store import prepare
from szdl.errors import SzdlError
from szdl.evaluation.runs.fold_files import has_intact_model, read_predicted_segments
from szdl.evaluation.runs.manifest import MANIFEST_FILE
from szdl.evaluation.runs.run import Run, make_folder_name
from szdl.jobs.build import build_protocol
from szdl.jobs.settings import Config, flatten_config, normalize_config
from szdl.specs import TARGET

# Code from anywhere else may have been edited, which only building the model can show.
_LIBRARY_PACKAGES = ("szdl.", "torch.", "torchvision.", "pytorch_lightning.", "sklearn.")


@dataclass
class RunDirectory:
    """Where a job writes its run: ``output_dir``, or ``runs/<data>-<model>-<cv>-<identity>`` by default.

    The identity is a digest of the settings and the data, so the default is known only once they are read.

    Attributes:
        config: The job's resolved configuration.
        parent: The folder that a sweep puts all its runs in. It replaces ``output_dir`` and ``runs``.
    """

    config: Config
    parent: Path | None

    @property
    def root(self) -> Path:
        """The folder that holds the runs whose names szdl chooses."""
        return self.parent or Path("runs")

    @property
    def _explicit_folder(self) -> Path | None:
        """The folder that the user named for this run, if any."""
        output_dir = self.config["output_dir"]
        if self.parent is not None or output_dir is None:
            return None
        return Path(str(output_dir)).expanduser()

    def make_run_name(self, cohort_name: str, identity: str) -> str:
        """Name the run.

        Args:
            cohort_name: The name of the cohort.
            identity: The digest of the run's settings and data.

        Returns:
            The name of the complete run. Jobs that each train one of its folds share it.
        """
        protocol = build_protocol(self.config)
        return make_folder_name(cohort_name, self.config["model"]["name"], protocol.name, identity)

    def choose_folder(self, run_name: str) -> Path:
        """Choose the folder that the job writes to.

        Args:
            run_name: The result of ``make_run_name``.

        Returns:
            The folder. By default, its name ends in ``-fold3`` if the job trains only fold 3.
        """
        fold = self.config["cv"]["fold"]
        name = run_name if fold is None else f"{run_name}-fold{fold}"
        return self._explicit_folder or self.root / name

    def list_candidates(self) -> list[Path]:
        """List the folders that may hold this run, or other folds of it."""
        if self._explicit_folder:
            return [self._explicit_folder]
        model_and_protocol = self.make_run_name(cohort_name="", identity="")
        return sorted(path for path in self.root.glob("*") if model_and_protocol in path.name)

    def find_finished_run(self, dataset: Dataset, preprocessing: Preprocessing) -> Run | None:
        """Return this job's run if it is already complete. This builds no model, so it needs no torch.

        Args:
            dataset: The job's dataset, whose signals must still be those that the run was trained on.
            preprocessing: The job's preprocessing.

        Returns:
            The run, or None if the job has work to do.
        """
        targets = [value for key, value in flatten_config(self.config).items() if key.endswith(TARGET)]
        if not all(str(target).startswith(_LIBRARY_PACKAGES) for target in targets):
            return None
        for folder in self.list_candidates():
            stored = _read_stored_config(folder)
            if not _have_same_settings(stored, self.config) or stored["versions"]["szdl"] != __version__:
                continue
            run = Run(folder)
            run_name = self.make_run_name(run.record["cohort"]["name"], run.record["identity"])
            if (
                folder == self.choose_folder(run_name)
                and _is_finished(run, self.config["cv"]["fold"])
                and prepare(dataset, preprocessing).digest == stored["data_digest"]
            ):
                return run
        return None


def _read_stored_config(folder: Path) -> Config:
    """Read a run's config.yaml. The result is empty if the file is missing, damaged or not szdl's."""
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    try:
        stored = yaml.load((folder / "config.yaml").read_bytes(), loader)
    except (OSError, yaml.YAMLError):
        return {}
    return stored if isinstance(stored, dict) and "versions" in stored else {}


def _have_same_settings(first: Config, second: Config) -> bool:
    """Tell whether two configurations give the same results. The number of parallel folds does not matter."""
    first, second = normalize_config(first), normalize_config(second)
    for config in (first, second):
        config["cv"] = {**config.get("cv", {}), "jobs": None}
    return first == second


def _is_finished(run: Run, fold: int | None) -> bool:
    """Tell whether the job's folds are done, and the metrics and the report were written after them."""
    required_folds = {name for name in run.record["splits"] if fold is None or name.endswith(f"_fold{fold}")}
    finished = run.finished
    if not required_folds <= {fold_dir.name for fold_dir in finished if has_intact_model(fold_dir)}:
        return False
    result_files = ("predictions.csv", "metrics.json", "report.html", "overview.npz", MANIFEST_FILE)
    if not all((run.folder / name).exists() for name in result_files):
        return False
    try:  # Writing the results again repairs them if they are cut short.
        n_rows = len(read_predicted_segments(run.folder / "predictions.csv"))
        if n_rows != len(run.predictions) or run.manifest.is_empty() or not run.metrics:
            return False
    except SzdlError:
        return False
    last_fold_time = max((fold_dir / "predictions.csv").stat().st_mtime_ns for fold_dir in finished)
    metrics_time = (run.folder / "metrics.json").stat().st_mtime_ns
    report_time = (run.folder / "report.html").stat().st_mtime_ns
    return last_fold_time <= metrics_time <= report_time
