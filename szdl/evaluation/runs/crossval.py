"""The fold loop, which fits and tests a model on each split. Every model and command uses this one loop."""

import importlib.metadata
import logging
import platform
import shutil
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import yaml

from szdl._compat import run_formats
from szdl.about import __version__
from szdl.data.cohort import Cohort
from szdl.data.store.spreadsheet import read_csv, write_csv
from szdl.data.studies import link_duplicate_subjects
from szdl.design.folds import derive_seed, index_groups
from szdl.design.review import review_design
from szdl.errors import SzdlError, format_list
from szdl.evaluation.runs.covariates import predict_from_covariates
from szdl.evaluation.runs.fold_files import discard_damaged_fold, measure_model_files, read_predicted_segments
from szdl.evaluation.runs.identity import identify_model_code
from szdl.evaluation.runs.inputs import explain_other_identity
from szdl.evaluation.runs.manifest import MANIFEST_FILE, write_manifest
from szdl.evaluation.runs.overview import write_overview
from szdl.evaluation.runs.results import SIMULATED_NOTICE
from szdl.evaluation.runs.resuming import update_resumed_run
from szdl.evaluation.runs.run import RUN_FORMAT, Run
from szdl.evaluation.runs.splits import Protocol, Split
from szdl.evaluation.runs.workers import require_valid_jobs, run_parallel
from szdl.evaluation.scoring.metrics import compute_headline
from szdl.files import atomic_write, file_lock, remove_partial_files, write_json, write_text
from szdl.models.base import Model
from szdl.models.families.wrapper import predict_out_of_fold
from szdl.models.training.devices import describe_placement, release_gpu_memory
from szdl.models.training.fold_logging import FoldLogging
from szdl.notices import Notice, collect_notices, collected_notices, unique_notices
from szdl.progress import show_progress
from szdl.specs import to_spec

log = logging.getLogger(__name__)

# Takes a fold's folder, and returns the context in which that fold is fitted.
FoldContext = Callable[[Path], AbstractContextManager[Any]]

RUN_FILES = [
    "config.yaml",
    "predictions.csv",
    "metrics.json",
    "report.html",
    "overview.npz",
    "folds",
    MANIFEST_FILE,
]
_RECORDED_LIBRARIES = ["torch", "pytorch-lightning", "scikit-learn", "mne", "numpy"]
# The number of validation folds whose predictions are combined with the covariates.
_COVARIATE_FOLDS = 3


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
    watch: FoldContext | None = None,
    identity: str | None = None,
) -> Run:
    """Fit and test a model on every split, and write the run's folder.

    Finished folds are kept, so calling it again with the same arguments resumes the run.

    Args:
        model: An unfitted model. Each fold fits a copy.
        cohort: The preprocessed segments and their table.
        output_dir: The run's folder. It must not hold another run.
        protocol: How to split the cohort. The default is 10-fold cross-validation over subjects.
        seed: The seed from which the splits and each fold's seed are derived.
        fold: If given, only this fold of each repeat is fitted. ``szdl collect`` joins such runs.
        name: The model's name in reports. The default is the name of its class.
        config: The configuration to store as config.yaml.
        on_start: Called once the folder is locked and holds run.json.
        on_fold: Called with the folder of each finished fold.
        jobs: The number of folds to fit in parallel.
        watch: Called with a fold's folder in the process that fits it. The fit runs within the context
            manager that it returns.
        identity: The identity of a run in another folder, if these folds are a part of that run.

    Returns:
        The run.
    """
    protocol = protocol or Protocol()
    folder = Path(output_dir)
    model.require_target(cohort.target.kind)
    require_valid_jobs(jobs, model.trainer_arguments)

    with collect_notices():
        cohort = link_duplicate_subjects(cohort)
        identity = identity or run_formats.resolve_identity([folder], model, cohort, protocol, seed)
        cohort, protocol = run_formats.restore_split_settings(identity, model, cohort, protocol, seed)
        splits = protocol.splits(cohort, seed)
        selected_splits = select_splits(splits, fold)
        require_folder_for_run(
            folder, identity, lambda run: explain_other_identity(run, model, cohort, protocol, seed)
        )
        record = {
            "format_version": RUN_FORMAT,
            "szdl_version": __version__,
            "identity": identity,
            "name": name or type(model).__name__,
            "seed": int(seed),
            "code": {name: version._asdict() for name, version in identify_model_code(model).items()},
            **_prepare_and_describe(model, cohort, protocol, splits),
        }

    with file_lock(folder / ".lock"):
        require_folder_for_run(folder, identity)  # Another job may have taken it in the meantime.
        _initialize_folder(folder, record, config, model, cohort)
        run = Run(folder, trusted=True)
        run.design = cohort.design  # A resumed run of an earlier format has not stored it.
        update_resumed_run(run, record)
        if on_start:
            on_start()
        if run.finished:
            log.info("Resuming %s: %d of %d folds are done.", folder, len(run.finished), len(splits))
        run_folds(
            model,
            cohort,
            selected_splits,
            folder / "folds",
            seed,
            inner_folds=protocol.inner_folds,
            on_fold=on_fold,
            jobs=jobs,
            watch=watch,
        )
        run.write_results()
    return run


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
    watch: FoldContext | None = None,
) -> pl.DataFrame:
    """Fit and test a model on each split that is not finished yet.

    Args:
        model: An unfitted model.
        cohort: The preprocessed segments and their table.
        splits: The splits.
        folder: The folder in which each split gets a subfolder.
        seed: The run's seed.
        keep_models: Whether to store each fold's model, split and fold.json, or only its predictions.
        inner_folds: If given, each training set is also scored by this many validation folds.
        on_fold: Called with the folder of each finished fold.
        jobs: The number of folds to fit in parallel.
        watch: As in ``cross_validate``.

    Returns:
        The predictions of all ``splits``, with a row per split and test segment.
    """
    fit_fold = _FoldFitter(model, folder, seed, keep_models, inner_folds, watch or FoldLogging())
    with (
        show_progress("Folds", len(splits)) as advance,
        closing(_fit_unfinished(fit_fold, cohort, splits, jobs)) as finished_splits,
    ):
        for split in finished_splits:
            shutil.rmtree(folder / split.name / "work", ignore_errors=True)
            advance(1)
            if on_fold:
                on_fold(folder / split.name)
    tables = [read_csv(folder / split.name / "predictions.csv") for split in splits]
    return pl.concat(tables, how="vertical_relaxed")


def _fit_unfinished(
    fit_fold: "_FoldFitter", cohort: Cohort, splits: Sequence[Split], jobs: int
) -> Generator[Split]:
    """Yield the splits that are finished already, and then each of the others once it has been fitted."""
    unfinished = []
    for split in splits:
        fold_dir = fit_fold.folder / split.name
        if sorted(read_predicted_segments(fold_dir / "predictions.csv")) == sorted(split.test):
            yield split
        else:
            discard_damaged_fold(fold_dir)
            unfinished.append(split)
    if jobs > 1:
        yield from run_parallel(fit_fold, cohort, unfinished, jobs, splits)
    else:
        for split in unfinished:
            fit_fold(cohort, split)
            yield split


@dataclass
class _FoldFitter:
    """Fits a copy of the model to one split, and writes that fold's folder.

    It is a class so that it can be sent to worker processes. Its fields are the arguments of ``run_folds``.
    """

    model: Model
    folder: Path
    seed: int
    keep_model: bool
    inner_folds: int | None
    watch: FoldContext

    def __call__(self, cohort: Cohort, split: Split) -> None:
        model = self.model.clone()
        fold_dir = self.folder / split.name
        seed = derive_seed(self.seed, split.repeat, split.fold)

        with collect_notices() as notices:
            started = time.perf_counter()
            with self.watch(fold_dir):
                model.fit(cohort, split.train, seed=seed, workspace=fold_dir / "work")
            fitted = time.perf_counter()
            outputs = model.predict(cohort, split.test)
            tested = time.perf_counter()
            predictions = make_predictions_table(cohort, split, split.test, outputs)

            if self.keep_model:
                record = {
                    "repeat": split.repeat,
                    "fold": split.fold,
                    "chosen": model.chosen,
                    "train_seconds": fitted - started,
                    "test_seconds": tested - fitted,
                    "parameters": model.count_parameters(),
                }
                if self.inner_folds:
                    workspace = fold_dir / "work" / "objective"
                    record["inner_auc"] = compute_validation_score(
                        model, cohort, split, self.inner_folds, seed, workspace
                    )
                if cohort.target.has_groups:
                    record["assumed_shares"] = compute_class_priors(model, cohort, split)
                if cohort.design.adjusted.width:
                    _write_covariate_predictions(fold_dir, model, cohort, split, outputs, seed)
                _write_fitted_model(fold_dir, model, cohort, split)
                record["model_files"] = measure_model_files(fold_dir)
                record["device"] = describe_placement(model.trainer_arguments)
                record["notices"] = [notice.to_dict() for notice in notices]
                record["seconds"] = time.perf_counter() - started
                write_json(fold_dir / "fold.json", record)

        write_csv(fold_dir / "predictions.csv", predictions)  # Last, because it marks the fold as finished.
        del model
        release_gpu_memory()


def make_predictions_table(
    cohort: Cohort, split: Split, rows: np.ndarray, outputs: np.ndarray
) -> pl.DataFrame:
    """Check a model's outputs, and turn them into rows of predictions.csv.

    Args:
        cohort: The preprocessed segments and their table.
        split: The split on which the model was fitted.
        rows: The indices of the predicted segments, ``(row,)``.
        outputs: The model's outputs: ``(row, group)`` for multiclass classification, or else ``(row,)``.

    Returns:
        A table with the columns ``repeat``, ``fold``, ``subject``, ``segment``, ``label`` and the outputs.
    """
    target = cohort.target
    labels = cohort.labels[rows]
    outputs = np.asarray(outputs, float)
    expected_shape = target.make_ideal_outputs(labels).shape
    if outputs.shape != expected_shape:
        raise SzdlError(
            f"The model's predictions have the shape {outputs.shape}, but {target.task} needs "
            f"{expected_shape}. Check what the model's predict method returns."
        )
    if not np.isfinite(outputs).all():
        raise SzdlError(
            f"The model gave NaN predictions in fold {split.fold}, which usually means that training "
            "diverged. Lower model.learning_rate."
        )
    return pl.DataFrame(
        {
            "repeat": np.full(len(rows), split.repeat),
            "fold": np.full(len(rows), split.fold),
            "subject": cohort.table["subject"][rows],
            "segment": rows,
            **target.make_prediction_columns(labels, outputs, _list_training_labels(cohort, split)),
        }
    )


def compute_validation_score(
    model: Model, cohort: Cohort, split: Split, n_folds: int, seed: int, workspace: Path
) -> float:
    """Cross-validate a model within the training subjects of a split.

    Args:
        model: The model, of which copies are fitted.
        cohort: The preprocessed segments and their table.
        split: The split. Its test subjects are not used.
        n_folds: The number of validation folds.
        seed: The seed of the folds and fits.
        workspace: The folder for checkpoints.

    Returns:
        The primary metric, or its chance level if no two training subjects can be compared.
    """
    outputs = predict_out_of_fold(model, cohort, split.train, n_folds, seed, workspace)
    headline = compute_headline(make_predictions_table(cohort, split, split.train, outputs), cohort.design)
    return headline.chance if headline.value is None else headline.value


def select_splits(splits: Sequence[Split], fold: int | None) -> list[Split]:
    """Select the splits that ``cv.fold`` asks for.

    Args:
        splits: All splits of the run.
        fold: The number of a fold, or None for all folds.

    Returns:
        That fold of every repeat.
    """
    selected = [split for split in splits if fold is None or split.fold == fold]
    if not selected:
        raise SzdlError(f"cv.fold={fold} does not exist: the folds are numbered 0 to {splits[-1].fold}.")
    return selected


def require_folder_for_run(folder: Path, identity: str, explain: Callable[[Run], str] | None = None) -> None:
    """Refuse a folder that holds another run, or files that a run would overwrite.

    Args:
        folder: The folder to write to. It need not exist.
        identity: The identity of the run that is to be written.
        explain: Given the run in the folder, returns how it differs from the new run, for the error message.
    """
    if (folder / "run.json").exists():
        run = Run(folder)
        if run.record.get("identity") != identity:
            differences = (explain and explain(run)) or "see its config.yaml"
            raise SzdlError(
                f"{folder} holds a run with other settings or data: {differences}. "
                "Undo that to resume it, or choose another output_dir."
            )
    elif folder.is_file() or any((folder / name).exists() for name in RUN_FILES):
        raise SzdlError(f"{folder} holds files that a run would overwrite. Choose another output_dir.")


def _prepare_and_describe(
    model: Model, cohort: Cohort, protocol: Protocol, splits: Sequence[Split]
) -> dict[str, Any]:
    """Check the splits, call ``model.prepare`` once for all folds, and return the main part of run.json."""
    simulated = [SIMULATED_NOTICE] if cohort.simulated else []
    leaks = [protocol.splitter.leak] if protocol.splitter.leak else []
    leaks += [notice for notice in model.notices if notice.code == "model_leak"]
    design_notices = _review_splits(cohort, protocol, splits)
    # Show these before the slow steps begin. They are stored below, so they do not need ``notify``.
    early_notices = [*simulated, *leaks, *design_notices]
    for notice in early_notices:
        log.warning("%s", notice.text)

    started = time.perf_counter()
    model.prepare(cohort)
    preparation_seconds = time.perf_counter() - started

    notices = unique_notices([*early_notices, *cohort.notices, *model.notices, *collected_notices()])
    caveats = [str(text) for text in [*design_notices, *cohort.caveats, *model.caveats]]
    return {
        "protocol": to_spec(asdict(protocol)),
        "splits": [split.name for split in splits],
        "leaks": [notice.text for notice in leaks],
        "notices": [notice.to_dict() for notice in notices],
        "preparation_seconds": preparation_seconds,
        "device": describe_placement(model.trainer_arguments),
        "design": cohort.design.to_dict(),
        "cohort": cohort.to_dict() | {"caveats": caveats},
        "model": to_spec(model),
        # A cohort without a digest was changed in memory, so its files do not hold these signals.
        "dataset": to_spec(cohort.dataset) if cohort.digest else None,
        "study": to_spec(cohort.study),
        "preprocessing": to_spec(cohort.preprocessing),
    }


def _review_splits(cohort: Cohort, protocol: Protocol, splits: Sequence[Split]) -> list[Notice]:
    """Warn of test subjects who cannot be scored, and of subjects who are excluded from training.

    With a separate test cohort, a subject is excluded if they must share a fold with a test subject.
    """
    tested_rows = np.unique(np.concatenate([split.test for split in splits]))
    notices = review_design(cohort.design, cohort.table[tested_rows])
    if protocol.splitter.needs_second_cohort and not protocol.balance:
        used_rows = np.concatenate([splits[0].train, splits[0].test])
        if excluded := sorted(set(cohort.subjects) - set(cohort.subjects[used_rows])):
            text = (
                f"{len(excluded)} subjects must share a fold with a test subject, so they are excluded from "
                f"training: {format_list(excluded, 10)}."
            )
            notices.append(Notice("linked_subjects_excluded", "warning", text, subjects=excluded))
    return notices


def _initialize_folder(
    folder: Path, record: dict[str, Any], config: dict[str, Any] | None, model: Model, cohort: Cohort
) -> None:
    """Write run.json, config.yaml, manifest.csv and overview.npz, keeping those that a resumed run has."""
    remove_partial_files(folder)
    if not (folder / "run.json").exists():
        write_json(folder / "run.json", record)
    if not (folder / "config.yaml").exists():
        settings = config or {key: record[key] for key in ("model", "protocol", "seed")}
        versions = {"szdl": __version__, "python": platform.python_version()}
        versions |= {library: importlib.metadata.version(library) for library in _RECORDED_LIBRARIES}
        provenance = {"format_version": RUN_FORMAT, "versions": versions, "data_digest": cohort.digest}
        write_text(folder / "config.yaml", yaml.safe_dump(settings | provenance, sort_keys=False))
    write_manifest(folder, cohort)
    if not (folder / "overview.npz").exists():
        write_overview(folder / "overview.npz", model, cohort)


def _list_training_labels(cohort: Cohort, split: Split) -> np.ndarray:
    """Return the label of each training subject."""
    return index_groups(cohort.subjects[split.train], cohort.labels[split.train])[1]


def compute_class_priors(model: Model, cohort: Cohort, split: Split) -> list[float]:
    """Return the class priors that a model's probabilities assume.

    They are uniform if the model balances the groups, and otherwise the groups' shares of the training
    subjects.
    """
    counts: np.ndarray
    if model.balances_groups:
        counts = np.ones(cohort.target.width)
    else:
        counts = np.bincount(_list_training_labels(cohort, split))
    return (counts / counts.sum()).tolist()


def _write_covariate_predictions(
    fold_dir: Path, model: Model, cohort: Cohort, split: Split, test_outputs: np.ndarray, seed: int
) -> None:
    """Write the predictions from the covariates alone (columns.csv), and with the EEG model (both.csv)."""
    workspace = fold_dir / "work" / "covariates"
    training_outputs = predict_out_of_fold(model, cohort, split.train, _COVARIATE_FOLDS, seed, workspace)
    for name, eeg_outputs in [("columns.csv", None), ("both.csv", (training_outputs, test_outputs))]:
        outputs = predict_from_covariates(cohort, split.train, split.test, eeg_outputs)
        write_csv(fold_dir / name, make_predictions_table(cohort, split, split.test, outputs))


def _write_fitted_model(fold_dir: Path, model: Model, cohort: Cohort, split: Split) -> None:
    """Write a fold's model, its split and its training curve."""
    with atomic_write(fold_dir / "model") as scratch:
        model.save(scratch)
    rows = np.concatenate([split.train, split.test])
    roles = ["train"] * len(split.train) + ["test"] * len(split.test)
    split_table = pl.DataFrame({"segment": rows, "subject": cohort.table["subject"][rows], "role": roles})
    write_csv(fold_dir / "split.csv", split_table)
    if model.curve:
        write_csv(fold_dir / "curve.csv", pl.DataFrame(model.curve))
