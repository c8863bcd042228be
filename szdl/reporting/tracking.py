"""Tracks jobs with Weights & Biases (W&B) or with Lightning's CSV and TensorBoard loggers.

W&B never prompts for a login and never blocks training.
"""

import importlib.util
import logging
import os
import queue
import shutil
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import yaml

from szdl.data.store.cache import digest
from szdl.errors import SzdlError, first_line, require_choice
from szdl.files import read_json, write_json
from szdl.models.training.fold_logging import FoldLogging
from szdl.reporting._wandb_connection import Login, find_wandb_login, format_sync_command, get_init_timeout
from szdl.reporting._wandb_run import LoggingState, WandbRun, collect_pooled_scores

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run
    from szdl.reporting.summary import Summary

__all__ = [
    "WAIT_SECONDS",
    "Login",
    "Tracker",
    "check_logger",
    "find_wandb_login",
    "log_collected",
    "log_summary",
]

log = logging.getLogger(__name__)

WAIT_SECONDS = 60.0
_POLL_SECONDS = 0.5
_FILE_LOGGERS = ["csv", "tensorboard"]
_LOGGER_KEYS = {"name", "project", "entity", "group", "tags", "share_predictions"}
# This file in a fold's folder records the project, entity and group to which the fold was logged.
_DESTINATION_FILE = "wandb.json"
# These settings hold paths and lists of subjects, which can identify a person, so they are never uploaded.
_PRIVATE_KEYS = {
    "root",
    "labels",
    "exclude",
    "output_dir",
    "subject_from",
    "dirpath",
    "save_dir",
    "default_root_dir",
}


def check_logger(settings: dict[str, Any]) -> None:
    """Raise an ``SzdlError`` if the ``logger.*`` settings cannot work."""
    for key in settings:
        require_choice("logger's key", key, sorted(_LOGGER_KEYS))
    require_choice("logger", settings.get("name", "auto"), ["auto", "wandb", *_FILE_LOGGERS, "none"])
    if settings.get("name") == "tensorboard" and not importlib.util.find_spec("tensorboard"):
        raise SzdlError(
            "logger=tensorboard needs TensorBoard, which is not installed. "
            "Install it from szdl's folder with: pip install '.[tensorboard]'"
        )


class Tracker:
    """A context manager that tracks one job as one W&B run.

    Every call to W&B is made in a background thread. A problem with W&B therefore causes only a warning,
    and a wait of at most ``WAIT_SECONDS`` when the job ends.

    Args:
        folder: The job's folder.
        group: The W&B group shared by all jobs of one configuration, which also gives the run its name.
        config: The job's configuration. Settings that could identify a subject are not uploaded.
        name: ``auto`` uses W&B if the user is logged in or has set it to offline mode. ``wandb`` always uses
            it, offline if the user is not logged in. The others are ``csv``, ``tensorboard`` and ``none``.
        project: The W&B project. By default it is ``WANDB_PROJECT``, or else ``szdl``.
        entity: The W&B user or team. By default it is ``WANDB_ENTITY``.
        share_predictions: Whether to upload each subject's prediction, with their ID.
        fold: The fold, if the job trains only one.
        wandb_group: A W&B group to use instead of ``group``. By default it is ``WANDB_RUN_GROUP``.
        tags: W&B tags, as a list or separated by commas.

    Attributes:
        enabled: Whether the job is logged to W&B.
        settings: The arguments of ``wandb.init``.
        watch: Pass this as ``cross_validate(watch=...)``, so that every fold's training curve is logged,
            including from worker processes.
    """

    def __init__(
        self,
        *,
        folder: Path,
        group: str,
        config: dict[str, Any],
        name: str = "auto",
        project: str | None = None,
        entity: str | None = None,
        share_predictions: bool = False,
        fold: int | None = None,
        wandb_group: str | None = None,
        tags: list[str] | str | None = None,
    ) -> None:
        check_logger({"name": name})
        self.folder = Path(folder)
        self.share_predictions = share_predictions
        self._login = find_wandb_login() if name in ("auto", "wandb") else Login(False, "disabled", "")
        self.enabled = _should_use_wandb(name, self._login)
        self._online = self._login.found and self._login.mode not in ("offline", "dryrun")
        self._destination = {
            "project": _resolve_setting(project, "WANDB_PROJECT"),
            "entity": _resolve_setting(entity, "WANDB_ENTITY"),
            "group": _resolve_setting(wandb_group, "WANDB_RUN_GROUP") or group,
        }
        self.settings = {
            **self._destination,
            "name": os.environ.get("WANDB_NAME") or (group if fold is None else f"{group}-fold{fold}"),
            "tags": _parse_tags(tags),
            "config": _remove_private_settings(config),
            "dir": os.environ.get("WANDB_DIR") or str(folder),
            "mode": None if self._online else "offline",  # Without a key, the client would prompt for one.
        }
        # WANDB_RUN_ID counts only if a sweep agent set it. An inherited one would put all jobs in one run.
        trial_id = os.environ.get("WANDB_SWEEP_ID") and os.environ.get("WANDB_RUN_ID")
        if trial_id:
            self.settings["id"] = trial_id
        job_id = digest(
            str(self.folder.resolve()), group, fold, self._destination, share_predictions, trial_id
        )
        self._state_path = self.folder / "wandb" / f"job-{job_id}.json"
        # Fits append their curves here. The prefix makes a later job remove what a killed job left.
        self._spool = self.folder.absolute() / f".partial-{uuid.uuid4().hex[:8]}-metrics"
        self.watch = FoldLogging(
            name if name in _FILE_LOGGERS else None, self._spool if self.enabled else None
        )
        # The queue holds functions for the background thread to call, and finally the job's exit code.
        self._tasks: queue.SimpleQueue[Callable[[WandbRun], None] | int] = queue.SimpleQueue()
        self._opened = threading.Event()
        self._sync_command: str | None = None
        self._thread = threading.Thread(target=self._run_in_background, daemon=True)

    @classmethod
    def for_job(cls, config: dict[str, Any], *, folder: Path, group: str, fold: int | None = None) -> Self:
        """Create a tracker from a job's ``logger.*`` settings.

        Args:
            config: The job's configuration.
            folder: The job's folder.
            group: The W&B group, unless ``logger.group`` names another.
            fold: The fold, if the job trains only one.

        Returns:
            The tracker, which has not contacted W&B yet.
        """
        settings = dict(config["logger"])
        check_logger(settings)
        wandb_group = settings.pop("group", None)
        return cls(folder=folder, group=group, config=config, fold=fold, wandb_group=wandb_group, **settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._has_started:
            self._tasks.put(0 if error is None else 1)
            if error is None:
                self._opened.wait(get_init_timeout(WAIT_SECONDS))
            self._thread.join(WAIT_SECONDS)
        if self._thread.is_alive():
            advice = self._sync_command or "the same szdl command"
            log.warning(
                "W&B did not finish within %g s. The results are on disk. Upload them later with: %s",
                WAIT_SECONDS,
                advice,
            )
        elif self._sync_command and not self._online:
            log.info("W&B logged this job offline. Upload it with: %s", self._sync_command)
        shutil.rmtree(self._spool, ignore_errors=True)

    def start(self) -> None:
        """Open the W&B run now, so that a job that fails in its first fold also appears there."""
        if self.enabled:
            self._spool.mkdir(parents=True, exist_ok=True)
            self._submit(lambda wandb_run: None)

    def log_fold(self, folder: Path) -> None:
        """Log the scores and the curve of the finished fold in a folder."""
        if not self.enabled:
            return
        path = folder / _DESTINATION_FILE
        if not path.exists() or read_json(path) != self._destination:
            write_json(path, self._destination)
        self._submit(lambda wandb_run: wandb_run.log_fold(folder))

    def log_run(self, run: "Run") -> None:
        """Log the pooled scores and the charts of a finished run."""
        self._submit(lambda wandb_run: wandb_run.log_run(run, self.share_predictions))
        if self.watch.logger:
            _write_pooled_scores(self.watch.logger, run)

    def log_table(self, name: str, header: list[str], rows: list[list[Any]]) -> None:
        """Log a table to W&B.

        Args:
            name: The key under which W&B shows it.
            header: The name of each column.
            rows: The values of each row.
        """

        def upload(wandb_run: WandbRun) -> None:
            import wandb

            wandb_run.client.log({name: wandb.Table([*header], rows)})

        self._submit(upload)

    @property
    def _has_started(self) -> bool:
        return self._thread.ident is not None

    def _submit(self, task: Callable[[WandbRun], None]) -> None:
        """Queue a task for the background thread, which starts with the first task."""
        if not self.enabled or (not self._has_started and self._is_fully_logged()):
            return
        self._tasks.put(task)
        if not self._has_started:
            self._thread.start()

    def _is_fully_logged(self) -> bool:
        """Check whether an earlier start of this job has logged everything that the folder holds."""
        state = LoggingState.read(self._state_path)
        fold_files = self.folder.glob("folds/*/fold.json")
        durations = {path.parent.name: read_json(path)["seconds"] for path in fold_files}
        needs_upload = self._online and not state.online
        return state.done and not needs_upload and state.folds == durations

    def _run_in_background(self) -> None:
        wandb_run, exit_code = None, 1
        try:
            try:
                wandb_run = WandbRun(self.settings, self._login.host, self._state_path, WAIT_SECONDS)
                self._sync_command = format_sync_command(Path(wandb_run.client.dir).parent)
            finally:
                self._opened.set()
            exit_code = self._process_tasks(wandb_run)
        except Exception as error:  # No failure of W&B may cost the user their results.
            log.warning("W&B failed (%s). The results on disk are not affected.", first_line(error))
        if wandb_run is not None:
            with suppress(Exception):
                wandb_run.finish(exit_code)

    def _process_tasks(self, wandb_run: WandbRun) -> int:
        """Run the background thread's loop, and return the job's exit code once that appears in the queue.

        The loop logs new points of the training curves, and calls each queued task.
        """
        while True:
            try:
                task = self._tasks.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                task = None
            wandb_run.log_live_curves(self._spool)
            if isinstance(task, int):
                return task
            if task:
                task(wandb_run)


def log_collected(run: "Run") -> None:
    """Log a run that ``szdl collect`` has joined, to the same W&B project and group as its folds."""
    from szdl.evaluation.runs.run import make_folder_name  # Imported here because it loads polars.

    config, record = yaml.safe_load((run.folder / "config.yaml").read_bytes()), run.record
    if "logger" not in config:  # The run was made by calling cross_validate directly.
        return
    for path in _find_destination_files(run):
        config["logger"] |= read_json(path)
    group = make_folder_name(
        record["cohort"]["name"], record["name"], record["protocol"]["name"], record["identity"]
    )
    with Tracker.for_job(config, folder=run.folder, group=group) as tracker:
        tracker.log_run(run)


def log_summary(summary: "Summary", settings: dict[str, Any], group: str | None, runs: "list[Run]") -> None:
    """Log a sweep's table as one more W&B run in the sweep's group.

    Folders, paths and error messages can identify subjects, so those columns are not uploaded.

    Args:
        summary: The sweep's ranking.
        settings: The sweep's ``logger.*`` settings.
        group: The sweep's W&B group, if it has one.
        runs: The finished runs. The table goes to the project, entity and group of the first.
    """
    has_results = any(record["folder"] for record in summary.records)
    if settings.get("name") not in ("auto", "wandb") or not has_results:
        return
    if runs:
        destination_files = _find_destination_files(runs[0])
        if not destination_files:  # The jobs were not tracked.
            return
        settings = settings | read_json(destination_files[0])
    else:
        settings = settings | {"group": group or settings["group"]}
    private_settings = [key for key in summary.keys if key.rpartition(".")[2] in _PRIVATE_KEYS]
    header = [name for name in summary.records[0] if name not in {"folder", "cause", *private_settings}]
    rows = [[*(record[name] for name in header), bool(record["cause"])] for record in summary.records]
    run_name = f"{settings['group'] or 'sweep'}-summary"
    with Tracker.for_job({"logger": settings}, folder=summary.folder, group=run_name) as tracker:
        tracker.log_table("summary", [*header, "failed"], rows)


def _find_destination_files(run: "Run") -> list[Path]:
    return [fold / _DESTINATION_FILE for fold in run.finished if (fold / _DESTINATION_FILE).exists()]


def _should_use_wandb(name: str, login: Login) -> bool:
    """Decide whether a job is logged to W&B. Without a usable login, tell the user how to log in."""
    if login.mode == "disabled":
        return False
    if login.problem:
        log.warning(
            "W&B logs offline (%s). Run wandb login --relogin, and then the command printed at the end.",
            login.problem,
        )
        return True
    if login.found or login.mode != "online":
        return True
    enabled = name == "wandb" or bool(os.environ.get("WANDB_MODE"))
    state = "logs offline" if enabled else "is off"
    log.info("W&B %s. To track runs there, run wandb login or set WANDB_MODE=offline.", state)
    return enabled


def _resolve_setting(setting: object, variable: str) -> str | None:
    """Return a setting as text. If it is None, return the environment variable named ``variable``."""
    if setting is None:
        return os.environ.get(variable) or None
    return str(setting)


def _parse_tags(tags: object) -> list[str] | None:
    """Return tags as a list. None is passed on, so that wandb reads ``WANDB_TAGS``."""
    if tags is None:
        return None
    if isinstance(tags, list | tuple):
        return [str(tag) for tag in tags]
    return str(tags).split(",")


def _write_pooled_scores(logger_name: str, run: "Run") -> None:
    """Write the run's scores over all folds with Lightning's CSV or TensorBoard logger.

    For a model that is not trained in epochs, these scores are all that the logger receives.
    """
    from szdl.models.training.callbacks import (
        FILE_LOGGERS,
        quiet_lightning,  # Imported here because it loads Lightning.
    )

    with quiet_lightning():
        logger = FILE_LOGGERS[logger_name](run.folder, version="pooled")
        logger.log_metrics(collect_pooled_scores(run), 0)
        logger.finalize("success")


def _remove_private_settings(value: Any) -> Any:
    if isinstance(value, list):
        return [_remove_private_settings(item) for item in value]
    if isinstance(value, dict):
        return {
            key: _remove_private_settings(item) for key, item in value.items() if key not in _PRIVATE_KEYS
        }
    return value
