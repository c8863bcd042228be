"""What is wrong with a job and shows without a signal. It is checked before any is fetched or read."""

import os
from pathlib import Path

from szdl.data.cohorts._stated import expected_geometry
from szdl.data.preprocessing import Preprocessing
from szdl.data.recording import Dataset
from szdl.errors import SzdlError
from szdl.evaluation.runs.splits import Protocol
from szdl.evaluation.runs.workers import require_jobs
from szdl.jobs.build import Config, build_study
from szdl.jobs.choices import note_idle_settings
from szdl.models.base import Model
from szdl.models.training.devices import require_usable
from szdl.reporting.tracking import check_logger
from szdl.specs import call_with_accepted


def check_job(
    config: Config,
    model: Model,
    protocol: Protocol,
    dataset: Dataset,
    preprocessing: Preprocessing,
    *,
    searching: bool,
) -> None:
    trainer, fold, seed = model.trainer_arguments, config["cv"]["fold"], config["seed"]
    if type(seed) is not int or seed < 0:
        raise SzdlError(f"seed={seed} must be a whole number, 0 or more.")
    _check_fold(protocol, fold)
    if searching:
        _check_search(protocol, fold)
    require_jobs(config["cv"].get("jobs", 1), trainer)
    _check_writable(Path(str(config["output_dir"] or "runs")).expanduser())
    require_usable(
        config["trainer"].get("accelerator", "auto"),
        refuses=trainer is not None,
        devices=config["trainer"].get("devices"),
    )
    check_logger(config["logger"])
    model.require_target(build_study(config).kind)
    model.check()
    note_idle_settings(config)
    _check_against_stated(model, protocol, dataset, preprocessing)


def _check_fold(protocol: Protocol, fold: object) -> None:
    if fold is None:
        return
    if type(fold) is not int or fold < 0:
        raise SzdlError(f"cv.fold={fold} must be a whole number, 0 or more, or null for all folds.")
    count = 1 if protocol.name == "transfer" or protocol.test_fraction else protocol.folds
    if protocol.name not in ("loso", "site") and fold >= count:
        raise SzdlError(f"cv.fold={fold} does not exist: the folds are numbered 0 to {count - 1}.")


def _check_search(protocol: Protocol, fold: int | None) -> None:
    one_split = protocol.repeats == 1 and (protocol.name in ("holdout", "transfer") or fold is not None)
    if not one_split or protocol.name == "segment":
        raise SzdlError(
            "A search needs one split of subjects: across folds, each subject's score would steer it. "
            "Use cv=holdout or cv.fold=N, or tune within every fold by classifier.tune=bayes."
        )


def _check_writable(folder: Path) -> None:
    nearest = next(path for path in [folder.absolute(), *folder.absolute().parents] if path.exists())
    if not nearest.is_dir():
        raise SzdlError(f"{nearest} holds files that a run would overwrite. Choose another output_dir.")
    if not os.access(nearest, os.W_OK):
        raise SzdlError(f"{nearest} cannot be written to. Choose another output_dir.")


def _check_against_stated(
    model: Model, protocol: Protocol, dataset: Dataset, preprocessing: Preprocessing
) -> None:
    """A public cohort states its size, rate and channels, so they can be tried before it is fetched."""
    stated = None if getattr(dataset, "root", None) else getattr(dataset, "stated", None)
    if stated and protocol.name == "subject" and protocol.folds > sum(stated.subjects):
        raise SzdlError(
            f"cv.folds={protocol.folds} is more than the {sum(stated.subjects)} subjects. "
            "Lower it, or use cv=loso."
        )
    if geometry := expected_geometry(dataset, preprocessing):
        for factory in model.frontends:
            call_with_accepted(factory, **geometry)
