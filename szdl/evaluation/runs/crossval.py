"""The one fold loop."""

import gc
import logging
import platform
import shutil
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import yaml

from szdl.about import __version__
from szdl.data.cohort import Cohort
from szdl.data.store.spreadsheet import read_csv, write_csv
from szdl.data.studies import with_copies_linked
from szdl.design.folds import derived_seed, units_of
from szdl.design.review import reviewed
from szdl.errors import SzdlError, format_list
from szdl.evaluation.runs.covariates import from_columns
from szdl.evaluation.runs.identity import as_stored, identity_among
from szdl.evaluation.runs.identity import run_identity as run_identity
from szdl.evaluation.runs.overview import write_overview
from szdl.evaluation.runs.run import RUN_FORMAT, SIMULATED, Run
from szdl.evaluation.runs.run import folder_name as folder_name
from szdl.evaluation.runs.size import parameter_count
from szdl.evaluation.runs.splits import SEGMENT_LEAK, Protocol, Split
from szdl.evaluation.runs.workers import require_jobs, side_by_side
from szdl.evaluation.scoring.metrics import headline
from szdl.files import atomic_write, file_lock, remove_partial_files, write_json, write_text
from szdl.models.base import Model
from szdl.models.families.inner import out_of_fold
from szdl.models.training.devices import default_device, placement
from szdl.models.training.fold_logging import Watch
from szdl.progress import bar
from szdl.specs import to_spec

log = logging.getLogger(__name__)

_RESULTS = ["config.yaml", "predictions.csv", "metrics.json", "report.html", "overview.npz", "folds"]
_Watch = Callable[[Path], AbstractContextManager[Any]]
_COVARIATE_FOLDS = 3
_LIBRARIES = ["torch", "pytorch-lightning", "scikit-learn", "mne", "numpy"]


def cross_validate(
    model: Model,
    cohort: Cohort,
    output_dir: str | Path,
    protocol: Protocol | None = None,
    *,
    seed: int = 0,
    fold: int | None = None,
    name: str | None = None,
    config: dict[str, Any] | None = None,
    on_start: Callable[[], None] | None = None,
    on_fold: Callable[[Path], None] | None = None,
    jobs: int = 1,
    watch: _Watch | None = None,
    identity: str | None = None,
) -> Run:
    """Fit and test ``model`` on every split, or on those of one ``fold``, and write the run's folder.

    Finished folds are kept, so calling it again resumes. ``config`` is stored as config.yaml.
    ``on_start`` is called once the folder is this run's, and ``on_fold`` with each finished fold's.
    ``jobs`` folds are fitted side by side, each within ``watch(its folder)`` in the process that fits it.
    ``identity`` is that of a run in another folder, of which these folds are a part.
    """
    protocol, folder = protocol or Protocol(), Path(output_dir)
    model.require_target(cohort.target.kind)
    require_jobs(jobs, model.trainer_arguments)
    cohort = with_copies_linked(cohort)
    identity = identity or identity_among([folder], model, cohort, protocol, seed)
    cohort, protocol = as_stored(identity, model, cohort, protocol, seed)
    splits = protocol.splits(cohort, seed)
    chosen = of_fold(splits, fold)
    require_own_folder(folder, identity)
    dataset = cohort.dataset if cohort.digest else None  # Or else its files do not hold these signals.
    leaks = [text for text in (SEGMENT_LEAK if protocol.name == "segment" else None, model.leak) if text]
    doubts = reviewed(
        cohort.design, cohort.table[np.unique(np.concatenate([split.test for split in splits]))]
    )
    doubts += _unused(cohort, splits) if protocol.name == "transfer" and not protocol.balance else []
    for warning in [*([SIMULATED] if cohort.simulated else []), *leaks, *doubts]:
        log.warning(warning)

    started = time.perf_counter()
    model.prepare(cohort)
    record = {
        "format_version": RUN_FORMAT,
        "identity": identity,
        "name": name or type(model).__name__,
        "seed": int(seed),
        "protocol": to_spec(asdict(protocol)),
        "splits": [split.name for split in splits],
        "leaks": leaks,
        "preparation_seconds": time.perf_counter() - started,
        "device": placement(model.trainer_arguments),
        "design": cohort.design.facts(),
        "cohort": cohort.facts() | {"caveats": [*doubts, *cohort.caveats, *model.caveats]},
        **to_spec(
            {"model": model, "dataset": dataset, "study": cohort.study, "preprocessing": cohort.preprocessing}
        ),
    }
    with file_lock(folder / ".lock"):
        require_own_folder(folder, identity)
        remove_partial_files(folder)
        if not (folder / "run.json").exists():
            write_json(folder / "run.json", record)
        if not (folder / "config.yaml").exists():
            _write_config(
                folder, config or {key: record[key] for key in ("model", "protocol", "seed")}, cohort
            )
        if not (folder / "overview.npz").exists():
            write_overview(folder / "overview.npz", model, cohort)
        run = Run(folder, trusted=True)
        run.design = cohort.design  # Which a run of an earlier format has not stored.
        if on_start:
            on_start()
        if run.finished:
            log.info("Resuming %s: %d of %d folds are done.", folder, len(run.finished), len(splits))
        run_folds(
            model,
            cohort,
            chosen,
            folder / "folds",
            seed,
            inner_folds=protocol.inner_folds,
            on_fold=on_fold,
            jobs=jobs,
            watch=watch,
        )
        run.write_results()
    return run


def _unused(cohort: Cohort, splits: Sequence[Split]) -> list[str]:
    used = np.concatenate([splits[0].train, splits[0].test])
    if names := sorted(set(cohort.subjects) - set(cohort.subjects[used])):
        return [
            f"{len(names)} subjects belong with a tested one, and are not trained on: {format_list(names, 10)}."
        ]
    return []


def of_fold(splits: Sequence[Split], fold: int | None) -> list[Split]:
    if chosen := [split for split in splits if fold in (None, split.fold)]:
        return chosen
    raise SzdlError(f"cv.fold={fold} does not exist: the folds are numbered 0 to {splits[-1].fold}.")


def inner_score(
    model: Model, cohort: Cohort, split: Split, n_folds: int, seed: int, workspace: Path
) -> float:
    """The headline within the training subjects of ``split``, or chance if they cannot be compared."""
    inner = out_of_fold(model, cohort, split.train, n_folds, seed, workspace)
    found = headline(predictions_table(cohort, split, split.train, inner), cohort.design)
    return found.chance if found.value is None else found.value


def run_folds(
    model: Model,
    cohort: Cohort,
    splits: Sequence[Split],
    folder: Path,
    seed: int,
    *,
    keep_models: bool = True,
    inner_folds: int | None = None,
    on_fold: Callable[[Path], None] | None = None,
    jobs: int = 1,
    watch: _Watch | None = None,
) -> pl.DataFrame:
    """The predictions for ``splits``, each fitted in a folder of its own unless it is there already."""
    fit = _FoldFit(model, folder, seed, keep_models, inner_folds, watch or Watch())
    with bar("Folds", len(splits)) as advance, closing(_fitted(fit, cohort, splits, jobs)) as done:
        for split in done:
            shutil.rmtree(folder / split.name / "work", ignore_errors=True)
            advance(1)
            if on_fold:
                on_fold(folder / split.name)
    tables = [read_csv(folder / split.name / "predictions.csv") for split in splits]
    return pl.concat(tables, how="vertical_relaxed")


def _fitted(fit: "_FoldFit", cohort: Cohort, splits: Sequence[Split], jobs: int) -> Generator[Split]:
    """Each split once it is done: first those that were, and then the others as they finish."""
    waiting = []
    for split in splits:
        if (fit.folder / split.name / "predictions.csv").exists():
            yield split
        else:
            waiting.append(split)
    if jobs > 1:
        yield from side_by_side(fit, cohort, waiting, jobs, splits)
    else:
        for split in waiting:
            fit(cohort, split)
            yield split


@dataclass
class _FoldFit:
    """Fits a fresh copy of ``model`` to one split, and writes that fold's folder. Workers are sent one."""

    model: Model
    folder: Path
    seed: int
    keep_model: bool
    inner_folds: int | None
    watch: _Watch

    def __call__(self, cohort: Cohort, split: Split) -> None:
        model, home = self.model.fresh(), self.folder / split.name
        started, seed = time.perf_counter(), derived_seed(self.seed, split.repeat, split.fold)
        with self.watch(home):
            model.fit(cohort, split.train, seed=seed, workspace=home / "work")
        fitted = time.perf_counter()
        outputs = model.predict(cohort, split.test)
        times = {"train_seconds": fitted - started, "test_seconds": time.perf_counter() - fitted}
        predictions = predictions_table(cohort, split, split.test, outputs)
        if self.keep_model:
            facts = {"repeat": split.repeat, "fold": split.fold, "chosen": model.chosen}
            facts |= {**times, "parameters": parameter_count(model)}
            if self.inner_folds:
                place = home / "work" / "objective"
                facts["inner_auc"] = inner_score(model, cohort, split, self.inner_folds, seed, place)
            if cohort.target.has_groups:
                trained = units_of(cohort.subjects[split.train], cohort.labels[split.train])[1]
                counts = np.ones(cohort.target.width) if model.balances_groups else np.bincount(trained)
                facts["assumed_shares"] = (counts / counts.sum()).tolist()
            if cohort.design.adjusted.width:
                _write_covariates(home, model, cohort, split, outputs, seed)
            _write_fit(home, model, cohort, split)
            facts["device"] = placement(model.trainer_arguments)
            write_json(home / "fold.json", {**facts, "seconds": time.perf_counter() - started})
        write_csv(home / "predictions.csv", predictions)
        if default_device().type == "cuda":  # Lightning's objects form cycles, which hold the GPU's memory.
            del model
            gc.collect()


def _write_covariates(
    home: Path, model: Model, cohort: Cohort, split: Split, outputs: np.ndarray, seed: int
) -> None:
    inner = out_of_fold(model, cohort, split.train, _COVARIATE_FOLDS, seed, home / "work" / "covariates")
    for name, eeg in [("columns", None), ("both", (inner, outputs))]:
        own = from_columns(cohort, split.train, split.test, eeg)
        write_csv(home / f"{name}.csv", predictions_table(cohort, split, split.test, own))


def _write_fit(home: Path, model: Model, cohort: Cohort, split: Split) -> None:
    with atomic_write(home / "model") as scratch:
        model.save(scratch)
    rows = np.concatenate([split.train, split.test])
    roles = ["train"] * len(split.train) + ["test"] * len(split.test)
    write_csv(
        home / "split.csv",
        pl.DataFrame({"segment": rows, "subject": cohort.table["subject"][rows], "role": roles}),
    )
    if model.curve:
        write_csv(home / "curve.csv", pl.DataFrame(model.curve))


def predictions_table(cohort: Cohort, split: Split, rows: np.ndarray, outputs: np.ndarray) -> pl.DataFrame:
    """The rows of predictions.csv for what a model that was fitted on ``split`` gives for ``rows``."""
    target, outputs = cohort.target, np.asarray(outputs, float)
    if outputs.shape != (shape := target.ideal(cohort.labels[rows]).shape):
        raise SzdlError(
            f"The model's predictions have the shape {outputs.shape}; for {target.kind} it is {shape}."
        )
    if not np.isfinite(outputs).all():
        raise SzdlError(f"The model gave NaN predictions in fold {split.fold}. Lower model.learning_rate.")
    trained = units_of(cohort.subjects[split.train], cohort.labels[split.train])[1]
    place: dict[str, Any] = {name: np.full(len(rows), getattr(split, name)) for name in ("repeat", "fold")}
    place |= {"subject": cohort.table["subject"][rows], "segment": rows}
    return pl.DataFrame(place | target.columns(cohort.labels[rows], outputs, trained))


def require_own_folder(folder: Path, identity: str) -> None:
    """Refuse a folder that holds anything but this run."""
    if (folder / "run.json").exists():
        if Run(folder).record.get("identity") != identity:
            raise SzdlError(
                f"{folder} holds a run with other settings or data (see its config.yaml). "
                "Choose another output_dir."
            )
    elif folder.is_file() or any((folder / name).exists() for name in _RESULTS):
        raise SzdlError(f"{folder} holds files that a run would overwrite. Choose another output_dir.")


def _write_config(folder: Path, config: dict[str, Any], cohort: Cohort) -> None:
    versions = {"szdl": __version__, "python": platform.python_version()} | {
        name: version(name) for name in _LIBRARIES
    }
    stamp = {"format_version": RUN_FORMAT, "versions": versions, "data_digest": cohort.digest}
    write_text(folder / "config.yaml", yaml.safe_dump(config | stamp, sort_keys=False))
