"""Tracking a job: in Weights & Biases, which can neither prompt nor block, or with Lightning's loggers."""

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
from szdl.models.training.fold_logging import Watch
from szdl.reporting._wandb_login import Login, wandb_login
from szdl.reporting._wandb_opening import opening_seconds
from szdl.reporting._wandb_run import Ledger, WandbRun, pooled_scores

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run
    from szdl.reporting.summary import Summary

__all__ = ["WAIT_SECONDS", "Login", "Tracker", "check_logger", "log_collected", "log_summary", "wandb_login"]

log = logging.getLogger(__name__)

WAIT_SECONDS = 60.0
_POLL_SECONDS = 0.5
_FILE_LOGGERS = ["csv", "tensorboard"]
_KEYS = {"name", "project", "entity", "group", "tags", "share_predictions"}
# In a fold's folder: the project, entity and group to which it was logged.
_DESTINATION = "wandb.json"
# Paths and lists of subjects can name people.
_PRIVATE = {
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
    """Refuse ``logger.*`` settings that cannot work."""
    for key in settings:
        require_choice("logger's key", key, sorted(_KEYS))
    require_choice("logger", settings.get("name", "auto"), ["auto", "wandb", *_FILE_LOGGERS, "none"])
    if settings.get("name") == "tensorboard" and not importlib.util.find_spec("tensorboard"):
        raise SzdlError("TensorBoard is an extra. Install it from the checkout: pip install '.[tensorboard]'")


class Tracker:
    """One W&B run for one job; the jobs of a configuration share ``group``. Use it as a context manager.

    ``name`` is ``auto`` (only for a user who is logged in or has put wandb offline), ``wandb`` (offline for
    one who is not), ``csv``, ``tensorboard`` or ``none``. Every call to W&B runs in a background thread, so
    trouble there is a warning and a wait of at most ``WAIT_SECONDS``. ``watch`` is for ``cross_validate``: it
    brings the curves here from whichever process fits a fold.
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
        self.folder, self.share_predictions = Path(folder), share_predictions
        self._login = wandb_login() if name in ("auto", "wandb") else Login(False, "disabled", "")
        self.enabled = _tracks(name, self._login)
        self._online = self._login.found and self._login.mode not in ("offline", "dryrun")
        self._destination = {
            "project": _given(project, "WANDB_PROJECT"),
            "entity": _given(entity, "WANDB_ENTITY"),
            "group": _given(wandb_group, "WANDB_RUN_GROUP") or group,
        }
        self.settings = {
            **self._destination,
            "name": _given(None, "WANDB_NAME") or (group if fold is None else f"{group}-fold{fold}"),
            "tags": _tags(tags),
            "config": _without_private(config),
            "dir": os.environ.get("WANDB_DIR") or str(folder),
            "mode": None if self._online else "offline",  # Without a key the client would prompt for one.
        }
        # Only an agent's WANDB_RUN_ID counts. Any other is inherited, and would put all jobs in one run.
        trial = os.environ.get("WANDB_SWEEP_ID") and os.environ.get("WANDB_RUN_ID")
        if trial:
            self.settings["id"] = trial
        job = digest(str(self.folder.resolve()), group, fold, self._destination, share_predictions, trial)
        self._ledger = self.folder / "wandb" / f"job-{job}.json"
        # A killed job's spool is cleared with the other partial files.
        self._spool = self.folder.absolute() / f".partial-{uuid.uuid4().hex[:8]}-metrics"
        self.watch = Watch(name if name in _FILE_LOGGERS else None, self._spool if self.enabled else None)
        self._tasks: queue.SimpleQueue[Callable[[WandbRun], None] | int] = queue.SimpleQueue()
        self._opened = threading.Event()
        self._worker = threading.Thread(target=self._work, daemon=True)

    @classmethod
    def for_job(cls, config: dict[str, Any], *, folder: Path, group: str, fold: int | None = None) -> Self:
        """With the ``logger.*`` settings of ``config``."""
        settings = dict(config["logger"])
        check_logger(settings)
        own_group = settings.pop("group", None)
        return cls(folder=folder, group=group, config=config, fold=fold, wandb_group=own_group, **settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._worker.ident is not None:
            self._tasks.put(int(error is not None))
            if error is None:
                self._opened.wait(opening_seconds(WAIT_SECONDS))
            self._worker.join(WAIT_SECONDS)
        if self._worker.is_alive():
            log.warning(
                "W&B did not finish within %g s. The results are on disk; "
                "wandb sync --no-skip-online sends them later.",
                WAIT_SECONDS,
            )
        shutil.rmtree(self._spool, ignore_errors=True)

    def start(self) -> None:
        """Open the W&B run, so that a job which fails in its first fold shows there too."""
        if self.enabled:
            self._spool.mkdir(parents=True, exist_ok=True)
            self._submit(lambda run: None)

    def fold_done(self, folder: Path) -> None:
        if self.enabled:
            if not (folder / _DESTINATION).exists() or read_json(folder / _DESTINATION) != self._destination:
                write_json(folder / _DESTINATION, self._destination)
            self._submit(lambda run: run.log_fold(folder))

    def run_done(self, run: "Run") -> None:
        self._submit(lambda tracked: tracked.log_run(run, self.share_predictions))
        if self.watch.logger:
            _write_scores(self.watch.logger, run)

    def table_done(self, name: str, header: list[str], rows: list[list[Any]]) -> None:
        def log_table(run: WandbRun) -> None:
            import wandb

            run.client.log({name: wandb.Table([*header], rows)})

        self._submit(log_table)

    def _submit(self, task: Callable[[WandbRun], None]) -> None:
        if not self.enabled or (self._worker.ident is None and self._is_logged()):
            return
        self._tasks.put(task)
        if self._worker.ident is None:
            self._worker.start()

    def _is_logged(self) -> bool:
        """Whether an earlier start of this job has logged all that the folder holds."""
        ledger = Ledger.read(self._ledger)
        folds = {
            path.parent.name: read_json(path)["seconds"] for path in self.folder.glob("folds/*/fold.json")
        }
        return ledger.done and ledger.online >= self._online and ledger.folds == folds

    def _work(self) -> None:
        run, exit_code = None, 1
        try:
            try:
                run = WandbRun(self.settings, self._login.host, self._ledger, WAIT_SECONDS)
            finally:
                self._opened.set()
            exit_code = self._serve(run)
        except Exception as error:  # Whatever W&B does must not cost the user their results.
            log.warning("W&B failed (%s). The results are on disk all the same.", first_line(error))
        if run is not None:
            with suppress(Exception):
                run.finish(exit_code)

    def _serve(self, run: WandbRun) -> int:
        """Relay the curves and do the tasks, until the job's exit code comes."""
        while True:
            try:
                task = self._tasks.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                task = None
            run.relay(self._spool)
            if isinstance(task, int):
                return task
            if task:
                task(run)


def log_collected(run: "Run") -> None:
    """Log a run that ``szdl collect`` joined as its jobs were logged, and into their group."""
    from szdl.evaluation.runs.crossval import folder_name

    config, record = yaml.safe_load((run.folder / "config.yaml").read_bytes()), run.record
    if "logger" not in config:  # It was trained from Python.
        return
    for path in (fold / _DESTINATION for fold in run.finished):
        if path.exists():
            config["logger"] |= read_json(path)
    group = folder_name(
        record["cohort"]["name"], record["name"], record["protocol"]["name"], record["identity"]
    )
    with Tracker.for_job(config, folder=run.folder, group=group) as tracker:
        tracker.run_done(run)


def log_summary(summary: "Summary", settings: dict[str, Any], group: str | None, runs: "list[Run]") -> None:
    """A sweep's table, as one more run of its group. Folders, causes and paths can name people: they stay."""
    if settings.get("name") not in ("auto", "wandb") or not any(
        record["folder"] for record in summary.records
    ):
        return
    sent = [path for run in runs[:1] for fold in run.finished if (path := fold / _DESTINATION).exists()]
    if runs and not sent:  # Its jobs were not tracked.
        return
    private = {"folder", "cause", *(key for key in summary.keys if key.rpartition(".")[2] in _PRIVATE)}
    header = [name for name in summary.records[0] if name not in private]
    rows = [[*(record[name] for name in header), bool(record["cause"])] for record in summary.records]
    settings = settings | (read_json(sent[0]) if sent else {"group": group or settings["group"]})
    with Tracker.for_job(
        {"logger": settings}, folder=summary.home, group=f"{settings['group'] or 'sweep'}-summary"
    ) as tracker:
        tracker.table_done("summary", [*header, "failed"], rows)


def _tracks(name: str, login: Login) -> bool:
    """Whether the job goes to W&B. A user who might expect more is told why not."""
    if login.mode == "disabled":
        return False
    if login.problem:
        log.warning("W&B logs offline (%s). Run wandb login --relogin, then wandb sync.", login.problem)
        return True
    if login.found or login.mode != "online":
        return True
    enabled = name == "wandb" or bool(os.environ.get("WANDB_MODE"))
    state = "logs offline" if enabled else "is off"
    log.info("W&B %s. To track runs there, run wandb login or set WANDB_MODE=offline.", state)
    return enabled


def _given(setting: object, variable: str) -> str | None:
    return (os.environ.get(variable) or None) if setting is None else str(setting)


def _tags(tags: object) -> list[str] | None:
    """None leaves them to wandb, which reads WANDB_TAGS."""
    if tags is None:
        return None
    return [str(tag) for tag in (tags if isinstance(tags, list | tuple) else str(tags).split(","))]


def _write_scores(name: str, run: "Run") -> None:
    """The pooled scores, which are all that a model without epochs has to log."""
    from szdl.models.training.callbacks import FILE_LOGGERS, quiet

    with quiet():
        logger = FILE_LOGGERS[name](run.folder, version="pooled")
        logger.log_metrics(pooled_scores(run), 0)
        logger.finalize("success")


def _without_private(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_without_private, value))
    if not isinstance(value, dict):
        return value
    return {key: _without_private(item) for key, item in value.items() if key not in _PRIVATE}
