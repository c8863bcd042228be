"""Checks a job's settings before any signal is downloaded or read, so that mistakes cost no waiting."""

import os
from pathlib import Path

from szdl.data.cohorts.expected import predict_geometry
from szdl.data.preprocessing import Preprocessing
from szdl.data.recording import Dataset
from szdl.errors import SzdlError
from szdl.evaluation.runs.splits import Protocol
from szdl.evaluation.runs.workers import require_valid_jobs
from szdl.jobs.build import build_study
from szdl.jobs.choices import notify_ineffective_settings
from szdl.jobs.settings import Config
from szdl.models.base import Model
from szdl.models.training.devices import require_usable
from szdl.reporting.tracking import check_logger
from szdl.specs import call_with_accepted


def check_job(config: Config, model: Model, protocol: Protocol, *, searching: bool) -> None:
    """Raise an error for any invalid setting that can be recognised without the data.

    Args:
        config: The job's resolved configuration.
        model: The unfitted model.
        protocol: The cross-validation protocol.
        searching: Whether the job is a trial of a hyperparameter search.
    """
    seed, fold = config["seed"], config["cv"]["fold"]
    if type(seed) is not int or seed < 0:
        raise SzdlError(f"seed={seed} must be a whole number, 0 or more.")
    _check_fold(protocol, fold)
    if searching:
        _check_search(protocol, fold)
    require_valid_jobs(config["cv"].get("jobs", 1), model.trainer_arguments)
    _check_writable(Path(str(config["output_dir"] or "runs")).expanduser())
    require_usable(
        config["trainer"].get("accelerator", "auto"),
        refuses=model.trainer_arguments is not None,
        devices=config["trainer"].get("devices"),
    )
    check_logger(config["logger"])
    model.require_target(build_study(config).kind)
    model.check()
    notify_ineffective_settings(config, uses_folds=protocol.splitter.uses_fold_count)


def check_against_dataset(
    model: Model, protocol: Protocol, dataset: Dataset, preprocessing: Preprocessing
) -> None:
    """Check a job against the published size, sampling rate and channels of a public cohort.

    Args:
        model: The unfitted model, whose front-ends must accept the cohort's segments.
        protocol: The cross-validation protocol, whose folds must not outnumber the subjects.
        dataset: The dataset. If it publishes no such description, nothing is checked.
        preprocessing: The preprocessing, which determines the shape of a segment.
    """
    splitter = protocol.splitter
    has_subject_folds = splitter.uses_fold_count and not splitter.leaks
    # A local copy may hold other subjects than the published cohort.
    if dataset.stated and not dataset.get_root() and has_subject_folds:
        n_subjects = sum(dataset.stated.subjects)
        if protocol.folds > n_subjects:
            raise SzdlError(
                f"cv.folds={protocol.folds} is more than the {n_subjects} subjects. Lower it, or use cv=loso."
            )
    if dataset.stated:
        model.check_channels(preprocessing.channels or dataset.stated.channels)
    if geometry := predict_geometry(dataset, preprocessing):
        for build_frontend in model.frontends:
            call_with_accepted(build_frontend, **geometry)


def _check_fold(protocol: Protocol, fold: object) -> None:
    """Check that ``cv.fold`` is null or the number of a fold."""
    if fold is None:
        return
    if type(fold) is not int or fold < 0:
        raise SzdlError(f"cv.fold={fold} must be a whole number, 0 or more, or null for all folds.")
    n_folds = protocol.splitter.count_folds()  # None if it depends on the data.
    if n_folds is not None and fold >= n_folds:
        raise SzdlError(f"cv.fold={fold} does not exist: the folds are numbered 0 to {n_folds - 1}.")


def _check_search(protocol: Protocol, fold: int | None) -> None:
    """Check that a hyperparameter search uses one split by subject, so that test subjects stay unseen."""
    has_one_split = protocol.repeats == 1 and (protocol.splitter.is_single_split or fold is not None)
    if not has_one_split or protocol.splitter.leaks:
        raise SzdlError(
            "A search needs a single split of the subjects. With several folds, every subject would "
            "influence the chosen settings, and none would be left to test them on. "
            "Use cv=holdout or cv.fold=N, or tune within every fold with tune.KEY=[...]."
        )


def _check_writable(folder: Path) -> None:
    """Check that a folder can be created, or written to if it exists."""
    nearest = next(path for path in [folder.absolute(), *folder.absolute().parents] if path.exists())
    if not nearest.is_dir():
        raise SzdlError(f"{nearest} is a file, which a run would overwrite. Choose another output_dir.")
    if not os.access(nearest, os.W_OK):
        raise SzdlError(f"{nearest} cannot be written to. Choose another output_dir.")
