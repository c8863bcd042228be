"""A job's W&B run: continuing it, and what is logged to it."""

import json
import logging
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from szdl.errors import SzdlError
from szdl.files import read_json, write_json
from szdl.reporting._wandb_opening import new_id, open_run, sync_command

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

log = logging.getLogger(__name__)


@dataclass
class Ledger:
    """What a job has logged so far. It lies in the job's folder, so that a restart continues the same run.

    ``folds`` has the duration of each fold that was logged, which tells it from one trained again.
    """

    id: str = field(default_factory=new_id)
    online: bool = False
    step: int = 0
    epochs: dict[str, list[float]] = field(default_factory=dict)
    folds: dict[str, float] = field(default_factory=dict)
    done: bool = False

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            return cls(**read_json(path))
        except (SzdlError, OSError, TypeError):
            return cls()


class WandbRun:
    """``settings`` are for ``wandb.init``. A run that cannot reach ``host`` is kept offline."""

    def __init__(self, settings: dict[str, Any], host: str, ledger: Path, patience: float) -> None:
        self.path, self.ledger = ledger, Ledger.read(ledger)
        self.client = open_run({"id": self.ledger.id} | settings, host, patience, self.ledger.online)
        if self.client.id != self.ledger.id:
            self.ledger = Ledger(self.client.id)
        self.online = not self.client.offline
        # The server has seen nothing of an offline start, and may have lost an online one.
        if self.online and not (self.ledger.online and self.client.resumed):
            self.ledger.epochs, self.ledger.folds = {}, {}
        self.ledger.online, self.ledger.done = self.online, False
        self.ledger.step = max(self.ledger.step, self.client.starting_step or 0)
        self._axes: set[str] = set()
        self._read: dict[Path, int] = {}
        self._save()

    def _save(self) -> None:
        write_json(self.path, asdict(self.ledger))

    def _log(self, values: dict[str, Any]) -> None:
        # An offline run cannot ask the server at which step its earlier part ended.
        self.client.log(values, step=self.ledger.step, commit=True)
        self.ledger.step += 1

    def relay(self, spool: Path) -> None:
        """Log the lines that fits, in whichever process, have added to ``spool`` since the last call."""
        before = self.ledger.step
        for path in sorted(spool.glob("*.jsonl")):
            with path.open("rb") as file:
                file.seek(self._read.get(path, 0))
                lines = file.read().split(b"\n")[:-1]  # The last is still being written, or empty.
            self._read[path] = self._read.get(path, 0) + sum(len(line) + 1 for line in lines)
            for line in lines:
                with suppress(json.JSONDecodeError):  # A full disk can cut one short.
                    row = json.loads(line)
                    self._log_row(path.stem, row, "epoch" if "train_loss" in row else "step")
        if self.ledger.step > before:
            self._save()

    def _log_row(self, fold: str, row: dict[str, Any], axis: str) -> None:
        """Each fold has curves and axes of its own, since folds may train side by side."""
        if axis != "step":
            sent = self.ledger.epochs.setdefault(fold, [])
            if row[axis] in sent:
                return
            sent.append(row[axis])
        else:  # Lightning adds its own count of epochs, which starts at 0.
            row.pop("epoch", None)
        values = {f"{fold}/{name}": value for name, value in row.items() if value is not None}
        for key in values.keys() - self._axes - {f"{fold}/{axis}", f"{fold}/step"}:
            self.client.define_metric(key, step_metric=f"{fold}/{axis}")
            self._axes.add(key)
        self._log(values)

    def log_fold(self, folder: Path) -> None:
        """Its scores, and what has not arrived of its curve."""
        from szdl.data.store.spreadsheet import read_csv
        from szdl.evaluation.scoring.metrics import LEVELS, scores

        facts = read_json(folder / "fold.json")
        if self.ledger.folds.get(folder.name) == facts["seconds"]:
            return
        if (folder / "curve.csv").exists():
            curve = read_csv(folder / "curve.csv")
            for row in curve.iter_rows(named=True):
                self._log_row(folder.name, row, curve.columns[0])
        predictions = read_csv(folder / "predictions.csv")
        values = {
            f"fold/{level}/{name}": value
            for level, reduce in LEVELS.items()
            for name, value in scores(reduce(predictions)).items()
            if value is not None
        }
        self._log({"fold/repeat": facts["repeat"], "fold/number": facts["fold"], **values})
        self.ledger.folds[folder.name] = facts["seconds"]
        self._save()

    def log_run(self, run: "Run", share_predictions: bool) -> None:
        from szdl.evaluation.scoring.metrics import LEVELS

        for folder in run.finished:
            self.log_fold(folder)
        metrics = run.current_metrics
        bounds = {
            f"{level}/{name}_interval": interval
            for level in LEVELS
            for name, interval in metrics[level]["intervals"].items()
            if name in ("accuracy", "auc", "r2", "mae")
        }
        headline = metrics["headline"]
        bounds |= {f"headline_{key}": headline[key] for key in ("interval", "metric")}
        bounds["above_chance"] = headline["above_chance"]
        facts = {key: metrics[key] for key in ("protocol", "leaks", "simulated", "complete", "n_subjects")}
        self.client.summary.update(bounds | facts)
        self._log(pooled_scores(run))
        if charts := _charts(run, share_predictions):
            self._log(charts)
        self.ledger.done = True

    def finish(self, exit_code: int) -> None:
        folder = Path(self.client.dir).parent
        try:
            self.client.finish(exit_code)
        except TimeoutError:
            log.warning("W&B has not received all of this run. Send the rest with: %s", sync_command(folder))
        self._save()


def pooled_scores(run: "Run") -> dict[str, float]:
    from szdl.evaluation.scoring.measures import measures_of
    from szdl.evaluation.scoring.metrics import LEVELS

    metrics, names = run.current_metrics, measures_of(run.design.target).names
    values = {f"{level}/{name}": metrics[level][name] for level in LEVELS for name in names}
    values |= {key: value for key, value in metrics.items() if key.startswith("inner_")}
    values["headline"] = metrics["headline"]["value"]
    return {key: value for key, value in values.items() if isinstance(value, int | float)}


def _charts(run: "Run", share_predictions: bool) -> dict[str, Any]:
    import wandb
    from sklearn.metrics import roc_curve

    from szdl.evaluation.scoring.metrics import THRESHOLD, by_subject

    subjects, target, charts = by_subject(run.predictions), run.design.target, dict[str, Any]()
    labels, outputs = target.read(subjects)
    if target.has_groups:
        calls = outputs.argmax(1) if outputs.ndim > 1 else (outputs >= THRESHOLD).astype(int)
        charts["confusion_matrix"] = wandb.plot.confusion_matrix(
            y_true=labels.tolist(), preds=calls.tolist(), class_names=list(target.names)
        )
    if target.width == len(set(labels)) == 2:
        false_positives, true_positives, _ = roc_curve(labels, outputs)
        points = list(zip(false_positives.tolist(), true_positives.tolist(), strict=True))
        table = wandb.Table(["1 - specificity", "sensitivity"], points)
        charts["roc"] = wandb.plot.line(table, "1 - specificity", "sensitivity", title="ROC")
    if share_predictions:
        charts["predictions"] = wandb.Table([*subjects.columns], subjects.rows())
    return charts
