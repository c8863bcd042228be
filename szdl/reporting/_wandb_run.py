"""Logs a job's curves, scores and charts to its W&B run, and continues that run after a restart.

polars, scikit-learn and wandb are imported inside functions, so that a job that is not tracked loads none.
"""

import json
import logging
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from szdl.errors import SzdlError
from szdl.files import read_json, write_json
from szdl.reporting._wandb_connection import format_sync_command, generate_run_id, open_wandb_run

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

log = logging.getLogger(__name__)


@dataclass
class LoggingState:
    """What a job has logged so far. It is stored in the job's folder, so that a restart logs nothing twice.

    Attributes:
        id: The ID of the W&B run.
        online: Whether the job last logged to the server rather than offline.
        step: The next W&B step.
        epochs: For each fold, the epochs or tuning steps that have been logged.
        folds: For each logged fold, its duration in seconds. A different duration reveals that the fold has
            been trained again.
        done: Whether the pooled scores have been logged.
    """

    id: str = field(default_factory=generate_run_id)
    online: bool = False
    step: int = 0
    epochs: dict[str, list[float]] = field(default_factory=dict)
    folds: dict[str, float] = field(default_factory=dict)
    done: bool = False

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read the stored state, or start a new one if the file is missing or damaged."""
        try:
            return cls(**read_json(path))
        except (SzdlError, OSError, TypeError):
            return cls()


class WandbRun:
    """An open W&B run. It logs offline if the server cannot be reached.

    Args:
        settings: The arguments of ``wandb.init``.
        host: The server's URL.
        state_path: The file that holds the ``LoggingState``.
        wait_seconds: How long a job is prepared to wait for W&B.

    Attributes:
        client: The ``wandb.Run``.
    """

    def __init__(self, settings: dict[str, Any], host: str, state_path: Path, wait_seconds: float) -> None:
        state = LoggingState.read(state_path)
        self.client = open_wandb_run({"id": state.id} | settings, host, wait_seconds, state.online)
        if self.client.id != state.id:
            state = LoggingState(self.client.id)
        is_online = not self.client.offline
        # The server has seen nothing of an offline start, and may have lost an online one.
        if is_online and not (state.online and self.client.resumed):
            state.epochs, state.folds = {}, {}
        state.online = is_online
        state.done = False
        state.step = max(state.step, self.client.starting_step or 0)
        self._state = state
        self._state_path = state_path
        self._defined_metrics: set[str] = set()
        self._bytes_read: dict[Path, int] = {}
        self._save_state()

    def log_live_curves(self, spool: Path) -> None:
        """Log new points of the training curves of the folds that are still being fitted.

        Each fit, in whichever process it runs, appends its points to a JSON Lines file in the folder
        ``spool``.
        """
        first_step = self._state.step
        for path in sorted(spool.glob("*.jsonl")):
            offset = self._bytes_read.get(path, 0)
            with path.open("rb") as file:
                file.seek(offset)
                lines = file.read().split(b"\n")[:-1]  # The last line is empty, or is still being written.
            self._bytes_read[path] = offset + sum(len(line) + 1 for line in lines)
            for line in lines:
                with suppress(json.JSONDecodeError):  # A full disk can cut a line short.
                    row = json.loads(line)
                    self._log_curve_row(path.stem, row, "epoch" if "train_loss" in row else "step")
        if self._state.step > first_step:
            self._save_state()

    def log_fold(self, folder: Path) -> None:
        """Log a finished fold's scores, and whatever part of its curve has not been logged yet."""
        from szdl.data.store.spreadsheet import read_csv
        from szdl.evaluation.scoring.metrics import LEVELS, compute_scores

        fold = read_json(folder / "fold.json")
        if self._state.folds.get(folder.name) == fold["seconds"]:
            return
        if (folder / "curve.csv").exists():
            curve = read_csv(folder / "curve.csv")
            for row in curve.iter_rows(named=True):
                self._log_curve_row(folder.name, row, curve.columns[0])
        predictions = read_csv(folder / "predictions.csv")
        scores = {
            f"fold/{level}/{name}": value
            for level, aggregate in LEVELS.items()
            for name, value in compute_scores(aggregate(predictions)).items()
            if value is not None
        }
        self._log({"fold/repeat": fold["repeat"], "fold/number": fold["fold"], **scores})
        self._state.folds[folder.name] = fold["seconds"]
        self._save_state()

    def log_run(self, run: "Run", share_predictions: bool) -> None:
        """Log a finished run's folds, pooled scores and charts.

        Args:
            run: The run.
            share_predictions: Whether to upload the table of predictions, which names the subjects.
        """
        for folder in run.finished:
            self.log_fold(folder)
        self.client.summary.update(_build_run_summary(run))
        self._log(collect_pooled_scores(run))
        if charts := _build_charts(run, share_predictions):
            self._log(charts)
        self._state.done = True

    def finish(self, exit_code: int) -> None:
        """Close the W&B run. It is marked as failed unless ``exit_code`` is 0."""
        folder = Path(self.client.dir).parent
        try:
            self.client.finish(exit_code)
        except TimeoutError:
            command = format_sync_command(folder)
            log.warning("W&B has not received all of this run. Send the rest with: %s", command)
        self._save_state()

    def _save_state(self) -> None:
        write_json(self._state_path, asdict(self._state))

    def _log(self, values: dict[str, Any]) -> None:
        # The step is explicit because an offline run cannot ask the server where its earlier part ended.
        self.client.log(values, step=self._state.step, commit=True)
        self._state.step += 1

    def _log_curve_row(self, fold: str, row: dict[str, Any], axis: str) -> None:
        """Log one point of a fold's training curve. ``axis`` is the key of ``row`` that is its x-value.

        Each fold has its own W&B metrics and x-axis, because folds may run in parallel.
        """
        if axis == "step":
            row.pop("epoch", None)  # Lightning adds its own count of epochs, which starts at 0.
        else:
            logged_epochs = self._state.epochs.setdefault(fold, [])
            if row[axis] in logged_epochs:
                return
            logged_epochs.append(row[axis])
        values = {f"{fold}/{name}": value for name, value in row.items() if value is not None}
        for key in values.keys() - self._defined_metrics - {f"{fold}/{axis}", f"{fold}/step"}:
            self.client.define_metric(key, step_metric=f"{fold}/{axis}")
            self._defined_metrics.add(key)
        self._log(values)


def collect_pooled_scores(run: "Run") -> dict[str, float]:
    """Return a run's scores over all folds, under keys such as ``subject/auc``.

    Scores that are undefined are omitted.
    """
    from szdl.evaluation.scoring.metric_table import select_metrics
    from szdl.evaluation.scoring.metrics import LEVELS

    metrics = run.current_metrics
    names = [metric.name for metric in select_metrics(run.design.target)]
    scores = {f"{level}/{name}": metrics[level][name] for level in LEVELS for name in names}
    scores |= {key: value for key, value in metrics.items() if key.startswith("inner_")}
    scores["headline"] = metrics["headline"]["value"]
    return {key: value for key, value in scores.items() if isinstance(value, int | float)}


def _build_run_summary(run: "Run") -> dict[str, Any]:
    """Collect what W&B shows once per run: the main confidence intervals, and how the run was evaluated."""
    from szdl.evaluation.scoring.metric_table import METRIC_TABLE
    from szdl.evaluation.scoring.metrics import LEVELS

    metrics = run.current_metrics
    key_metrics = {name for name, metric in METRIC_TABLE.items() if metric.is_key_metric}
    intervals = {
        f"{level}/{name}_interval": interval
        for level in LEVELS
        for name, interval in metrics[level]["intervals"].items()
        if name in key_metrics
    }
    headline = metrics["headline"]
    return intervals | {
        "headline_interval": headline["interval"],
        "headline_metric": headline["metric"],
        "above_chance": headline["above_chance"],
        **{key: metrics[key] for key in ("protocol", "leaks", "simulated", "complete", "n_subjects")},
    }


def _build_charts(run: "Run", share_predictions: bool) -> dict[str, Any]:
    """Build the confusion matrix, the ROC curve and the tables, where they apply."""
    import wandb
    from sklearn.metrics import roc_curve

    from szdl.evaluation.runs.tuning import read_trials
    from szdl.evaluation.scoring.metric_table import THRESHOLD
    from szdl.evaluation.scoring.metrics import average_by_subject

    subjects, target = average_by_subject(run.predictions), run.design.target
    labels, outputs = target.read_predictions(subjects)
    charts: dict[str, Any] = {}
    if target.has_groups:
        predicted = outputs.argmax(1) if outputs.ndim > 1 else (outputs >= THRESHOLD).astype(int)
        charts["confusion_matrix"] = wandb.plot.confusion_matrix(
            y_true=labels.tolist(), preds=predicted.tolist(), class_names=list(target.names)
        )
    if target.width == len(set(labels)) == 2:
        false_positive_rates, true_positive_rates, _ = roc_curve(labels, outputs)
        points = list(zip(false_positive_rates.tolist(), true_positive_rates.tolist(), strict=True))
        table = wandb.Table(["1 - specificity", "sensitivity"], points)
        charts["roc"] = wandb.plot.line(table, "1 - specificity", "sensitivity", title="ROC")
    if (trials := read_trials(run)) is not None:
        trials = trials.drop("cause")  # An error message can name a subject.
        charts["tuning"] = wandb.Table([*trials.columns], trials.rows())
    if share_predictions:
        charts["predictions"] = wandb.Table([*subjects.columns], subjects.rows())
    return charts
