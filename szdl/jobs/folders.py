"""Where a job's run goes, and whether it is there already."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from szdl.about import __version__
from szdl.data.preprocessing import Preprocessing
from szdl.data.recording import Dataset
from szdl.data.store import prepare
from szdl.evaluation.runs.placement import without_placement
from szdl.evaluation.runs.run import Run, folder_name
from szdl.jobs.build import Config, build_protocol
from szdl.jobs.settings import NO_SETTINGS


@dataclass
class Place:
    """A sweep names the ``parent`` of its runs' folders."""

    config: Config
    parent: Path | None

    @property
    def _named(self) -> Path | None:
        given = self.config["output_dir"]
        return Path(str(given)).expanduser() if self.parent is None and given is not None else None

    def group(self, data: str, identity: str) -> str:
        """The name of the whole run, which the jobs of its single folds share."""
        return folder_name(data, self.config["model"]["name"], build_protocol(self.config).name, identity)

    def folder(self, group: str) -> Path:
        fold = self.config["cv"]["fold"]
        return self._named or (self.parent or Path("runs")) / (
            group if fold is None else f"{group}-fold{fold}"
        )

    def candidates(self) -> list[Path]:
        """The folders that may hold this run, or other folds of it."""
        if self._named:
            return [self._named]
        middle = self.group("", "")
        return sorted(path for path in (self.parent or Path("runs")).glob("*") if middle in path.name)

    def finished_run(self, dataset: Dataset, preprocessing: Preprocessing) -> Run | None:
        """This very job's run, if nothing is left to do in it. Finding it needs no model, and so no torch."""
        for folder in self.candidates():
            stored = _stored_config(folder)
            if _settings(stored) != _settings(self.config) or stored["versions"]["szdl"] != __version__:
                continue
            run = Run(folder)
            own = self.folder(self.group(run.record["cohort"]["name"], run.record["identity"]))
            if (
                folder == own
                and _is_written(run, self.config["cv"]["fold"])
                and prepare(dataset, preprocessing).digest == stored["data_digest"]
            ):
                return run
        return None


def _stored_config(folder: Path) -> Config:
    try:
        stored = yaml.load(
            (folder / "config.yaml").read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        )
    except (OSError, yaml.YAMLError):
        return {}
    return stored if isinstance(stored, dict) and "versions" in stored else {}


def _settings(config: Config) -> dict[str, Any]:
    settings = without_placement({key: value for key, value in config.items() if key not in NO_SETTINGS})
    return settings | {"cv": {**settings.get("cv", {}), "jobs": None}}


def _is_written(run: Run, fold: int | None) -> bool:
    """The job's folds are done, and the results and the report were written after the last of them."""
    wanted = {name for name in run.record["splits"] if fold is None or name.endswith(f"_fold{fold}")}
    results = [
        run.folder / name for name in ("predictions.csv", "metrics.json", "report.html", "overview.npz")
    ]
    if not (wanted <= {home.name for home in run.finished} and all(path.exists() for path in results)):
        return False
    last = max((home / "predictions.csv").stat().st_mtime_ns for home in run.finished)
    return last <= results[1].stat().st_mtime_ns <= results[2].stat().st_mtime_ns
