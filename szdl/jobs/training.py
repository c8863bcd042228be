"""Trains one configuration: prepares the cohort, cross-validates the model and writes the report.

Cheap checks come first: paths are checked before torch is imported, and settings before data are read.
A finished run is shown without torch, so the modules that need it are imported within the functions.
"""

import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from szdl.about import __version__
from szdl.data.cohort import Cohort
from szdl.data.preprocessing import Preprocessing
from szdl.data.recording import Dataset
from szdl.data.store import prepare
from szdl.data.store.leases import cache_leases
from szdl.data.studies import apply_design, link_duplicate_subjects
from szdl.design.folds import derive_seed
from szdl.evaluation.runs.run import RUN_FORMAT, Run
from szdl.evaluation.runs.splits import Protocol
from szdl.files import file_lock, read_json, write_json, write_text
from szdl.jobs.build import build_and_check_data, build_model, build_protocol, build_study
from szdl.jobs.papers.published import find_published_accuracy
from szdl.jobs.run_directory import RunDirectory
from szdl.jobs.settings import Config
from szdl.models.base import Model
from szdl.notices import collect_notices, collected_notices, notify, unique_notices
from szdl.progress import console
from szdl.reporting.tracking import Tracker

log = logging.getLogger(__name__)

ShowRun = Callable[[Run], None]
_MAX_RECORDING_NOTICES = 10
_DEFAULT_INNER_FOLDS = 5


@dataclass
class Trial:
    """The result of one configuration in a hyperparameter search.

    Attributes:
        folder: The folder that holds its config.yaml and metrics.json.
        metrics: The contents of metrics.json. Its only score is ``inner_auc``, which comes from
            cross-validation within the training subjects.
    """

    folder: Path
    metrics: dict[str, Any]


def train_from_config(
    config: Config,
    parent: Path | None = None,
    *,
    show: ShowRun = lambda run: None,
    report: bool = True,
    model: Model | None = None,
    data: tuple[Dataset, Preprocessing] | Cohort | None = None,
) -> Run:
    """Cross-validate the model of a configuration, and write the run's folder.

    The command line and the Python API both train through this function. An interrupted run resumes, and a
    finished run is not trained again.

    Args:
        config: A resolved configuration.
        parent: The folder in which a sweep keeps its runs. It replaces ``output_dir``.
        show: Called with the finished run, before waiting for the experiment tracker to upload it.
        report: Whether to write report.html.
        model: A model to use in place of the one that ``config`` describes.
        data: A dataset with its preprocessing, or a prepared cohort, in place of those in ``config``.

    Returns:
        The finished run.
    """
    # The fold loop stores every notice that is collected here with the run.
    with collect_notices():
        if data is None:
            data = build_and_check_data(config)
        directory = RunDirectory(config, parent)
        with cache_leases():
            # Comparing configurations identifies a run only if nothing outside them affects it.
            config_describes_model = model is None and not config.get("start_from")
            config_describes_model &= not config["trainer"].get("debug")  # Debugging always starts again.
            if config_describes_model and isinstance(data, tuple):
                finished_run = directory.find_finished_run(*data)
                if finished_run:
                    _show_finished_run(finished_run, directory, show)
                    return finished_run
            with _prepare_training(config, data, model) as (model, cohort, protocol):
                return _cross_validate_and_report(directory, model, cohort, protocol, show, report)


def score_trial(config: Config, parent: Path | None = None) -> Trial:
    """Score one configuration of a hyperparameter search, using the training subjects only.

    No test subject is predicted, so that no test score can steer the search.

    Args:
        config: A resolved configuration whose protocol has one split.
        parent: The folder in which the search keeps its trials.

    Returns:
        The trial. It is read from its folder if it has been scored before.
    """
    from szdl.evaluation.runs.crossval import compute_validation_score, select_splits
    from szdl.evaluation.runs.identity import compute_run_identity

    directory = RunDirectory(config, parent)
    seed = config["seed"]
    with (
        collect_notices(),
        cache_leases(),
        _prepare_training(config, build_and_check_data(config), searching=True) as (model, cohort, protocol),
    ):
        [split] = select_splits(protocol.splits(cohort, seed), config["cv"]["fold"])
        run_name = directory.make_run_name(cohort.name, compute_run_identity(model, cohort, protocol, seed))
        folder = directory.root / f"{run_name}-trial{split.fold}"
        with file_lock(folder / ".lock"):
            if not (folder / "metrics.json").exists():
                model.prepare(cohort)
                fold_seed = derive_seed(seed, split.repeat, split.fold)
                n_folds = protocol.inner_folds or _DEFAULT_INNER_FOLDS
                score = compute_validation_score(model, cohort, split, n_folds, fold_seed, folder / "work")
                write_text(folder / "config.yaml", yaml.safe_dump(config, sort_keys=False))
                notices = unique_notices([*cohort.notices, *collected_notices()])
                metrics = {
                    "format_version": RUN_FORMAT,
                    "szdl_version": __version__,
                    "inner_auc": score,
                    "notices": [notice.to_dict() for notice in notices],
                }
                write_json(folder / "metrics.json", metrics)
                shutil.rmtree(folder / "work", ignore_errors=True)
        trial = Trial(folder, read_json(folder / "metrics.json"))
        log.info("Validation %s: %.3f", cohort.target.metric, trial.metrics["inner_auc"])
    return trial


def load_cohort(config: Config) -> Cohort:
    """Read and preprocess the cohort that a configuration trains on.

    Args:
        config: A resolved configuration. Only its data and design sections are required.

    Returns:
        The cohort, with the study design applied.
    """
    with cache_leases():
        return apply_design(prepare(*build_and_check_data(config)), build_study(config))


@contextmanager
def _prepare_training(
    config: Config,
    data: tuple[Dataset, Preprocessing] | Cohort,
    model: Model | None = None,
    *,
    searching: bool = False,
) -> Iterator[tuple[Model, Cohort, Protocol]]:
    """Yield the checked model, the loaded cohort and the cross-validation protocol of a job.

    The job's CPU or GPU stays selected until the ``with`` block ends.
    """
    from szdl.jobs.preflight import check_against_dataset, check_job
    from szdl.models.training.devices import describe_placement, use_accelerator

    model = model or build_model(config)
    protocol = build_protocol(config)
    with use_accelerator(config["trainer"].get("accelerator", "auto"), config["trainer"].get("devices")):
        check_job(config, model, protocol, searching=searching)
        if isinstance(data, tuple):
            check_against_dataset(model, protocol, *data)
        log.info("Training on %s.", describe_placement(model.trainer_arguments))

        cohort = prepare(*data) if isinstance(data, tuple) else data
        cohort = apply_design(cohort, build_study(config))
        _log_cohort(cohort)
        handled_notices = set(cohort.notices)
        cohort = link_duplicate_subjects(cohort)
        if config.get("start_from"):
            from szdl.jobs.start_from import start_from_run

            model = start_from_run(model, config, cohort, protocol, searching=searching)
        # Linking subjects and starting from a run add notices. The fold loop shows the leaks.
        for notice in [*cohort.notices, *model.notices]:
            if notice not in handled_notices and notice.code != "model_leak":
                notify(notice)
        yield model, cohort, protocol


def _cross_validate_and_report(
    directory: RunDirectory, model: Model, cohort: Cohort, protocol: Protocol, show: ShowRun, report: bool
) -> Run:
    """Cross-validate the model, log each fold to the experiment tracker, and write the report."""
    from szdl._compat.run_formats import resolve_identity
    from szdl.evaluation.runs.crossval import cross_validate
    from szdl.reporting.report import write_report

    identity = resolve_identity(
        directory.list_candidates(), model, cohort, protocol, directory.config["seed"]
    )
    run_name = directory.make_run_name(cohort.name, identity)
    folder = directory.choose_folder(run_name)
    if directory.config["trainer"].get("debug"):
        _discard_debug_run(folder)
    config = _make_stored_config(directory.config, folder)
    fold = config["cv"]["fold"]
    with Tracker.for_job(config, folder=folder, group=run_name, fold=fold) as tracker:

        def on_fold(fold_dir: Path) -> None:
            tracker.log_fold(fold_dir)
            if not console.is_terminal:  # A log file gets no progress bar.
                log.info("Finished %s.", fold_dir.name.replace("_", ", "))

        run = cross_validate(
            model,
            cohort,
            folder,
            protocol,
            seed=config["seed"],
            fold=fold,
            name=config["model"]["name"],
            config=config,
            on_start=tracker.start,
            on_fold=on_fold,
            jobs=config["cv"].get("jobs", 1),
            watch=tracker.watch,
            identity=identity,
        )
        if report:
            write_report(run)
        tracker.log_run(run)
        show(run)
    return run


def _discard_debug_run(folder: Path) -> None:
    """Delete the results in ``folder`` if they come from a ``debug=`` run. A normal run is never deleted."""
    from szdl.evaluation.runs.crossval import RUN_FILES

    if (folder / "run.json").exists() and Run(folder).is_debug:
        with file_lock(folder / ".lock"):
            shutil.rmtree(folder / "folds", ignore_errors=True)
            for name in [*RUN_FILES, "run.json"]:
                (folder / name).unlink(missing_ok=True)


def _show_finished_run(run: Run, directory: RunDirectory, show: ShowRun) -> None:
    """Show a run that was already finished, and send it to the experiment tracker.

    It is sent again because the user may have logged in to the tracker only after training it.
    """
    record = run.record
    log.info("Resuming %s: %d of %d folds are done.", run.folder, len(run.finished), len(record["splits"]))
    config = _make_stored_config(directory.config, run.folder)
    run_name = directory.make_run_name(record["cohort"]["name"], record["identity"])
    with Tracker.for_job(config, folder=run.folder, group=run_name, fold=config["cv"]["fold"]) as tracker:
        tracker.start()
        for fold_dir in run.finished:
            tracker.log_fold(fold_dir)
        tracker.log_run(run)
        show(run)


def _make_stored_config(config: Config, folder: Path) -> Config:
    """Return the configuration as it is stored in the run's config.yaml.

    ``output_dir`` becomes the run's folder. ``published`` becomes the accuracy that a paper reports for this
    configuration, or None.
    """
    return {**config, "output_dir": str(folder), "published": find_published_accuracy(config)}


def _log_cohort(cohort: Cohort) -> None:
    """Log the cohort's size and its notices. Only the first few notices about recordings are logged."""
    log.info(
        "%s: %d subjects, %d segments of %g s, %d channels at %g Hz.",
        cohort.name,
        len(set(cohort.subjects)),
        len(cohort),
        cohort.signals.shape[2] / cohort.sfreq,
        len(cohort.channels),
        cohort.sfreq,
    )
    notices = cohort.notices
    about_cohort = [notice for notice in notices if not notice.recordings]
    about_recordings = [notice for notice in notices if notice.recordings]
    about_recordings.sort(key=lambda notice: notice.severity == "info")  # Warnings are omitted last.
    for notice in [*about_cohort, *about_recordings[:_MAX_RECORDING_NOTICES]]:
        notify(notice)
    n_omitted = len(about_recordings) - _MAX_RECORDING_NOTICES
    if n_omitted > 0:
        log.info("The report lists %d more notes on the recordings.", n_omitted)
