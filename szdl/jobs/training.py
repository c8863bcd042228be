"""One training job: from a resolved configuration to a run's folder.

What can be refused cheaply is refused first: paths before torch is imported, settings before data are read.
"""

import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from szdl.data.cohort import Cohort
from szdl.data.preprocessing import Preprocessing
from szdl.data.recording import Dataset
from szdl.data.store import prepare
from szdl.data.store._claims import claims
from szdl.data.studies import studied, with_copies_linked
from szdl.design.folds import derived_seed
from szdl.errors import format_list
from szdl.evaluation.runs.run import RUN_FORMAT, Run
from szdl.evaluation.runs.splits import Protocol
from szdl.files import file_lock, read_json, write_json, write_text
from szdl.jobs.build import (
    Config,
    build_model,
    build_protocol,
    build_study,
    checked_data,
    published_figure,
)
from szdl.jobs.folders import Place
from szdl.models.base import Model
from szdl.progress import console
from szdl.reporting.tracking import Tracker

log = logging.getLogger(__name__)

Show = Callable[[Run], None]
_NOTES_SHOWN = 10


@dataclass
class Trial:
    """One setting of a search. Its ``metrics`` hold the score within the training subjects, and no other."""

    folder: Path
    metrics: dict[str, Any]


def train_job(
    config: Config,
    parent: Path | None = None,
    *,
    searching: bool = False,
    show: Show = lambda run: None,
    report: bool = True,
    model: Model | None = None,
    data: tuple[Dataset, Preprocessing] | Cohort | None = None,
) -> Any:
    """A Run, or a Trial when ``searching``. A sweep names the ``parent`` of its runs.

    ``show`` gets the run before any wait for the tracker. A ``model`` or ``data`` that are built already
    take the place of those that ``config`` describes.
    """
    if searching:
        return _trial(config, parent)
    data, place = checked_data(config) if data is None else data, Place(config, parent)
    with claims():
        # Only then does the configuration say all that there is to say of the run.
        is_described = model is None and not config.get("start_from")
        if is_described and isinstance(data, tuple) and (run := place.finished_run(*data)):
            return _show_again(run, place, show)
        with _prepared(config, data, model) as (model, cohort, protocol):
            return _train(place, model, cohort, protocol, show, report)


def job_cohort(config: Config) -> Cohort:
    """The cohort that this configuration trains on."""
    with claims():
        return studied(prepare(*checked_data(config)), build_study(config))


def _trial(config: Config, parent: Path | None) -> Trial:
    """No test subject is predicted, so no test score is written."""
    from szdl.evaluation.runs.crossval import inner_score, of_fold, run_identity

    place, seed = Place(config, parent), config["seed"]
    with claims(), _prepared(config, checked_data(config), searching=True) as (model, cohort, protocol):
        [split] = of_fold(protocol.splits(cohort, seed), config["cv"]["fold"])
        identity = run_identity(model, cohort, protocol, seed)
        folder = (parent or Path("runs")) / f"{place.group(cohort.name, identity)}-trial{split.fold}"
        with file_lock(folder / ".lock"):
            if not (folder / "metrics.json").exists():
                model.prepare(cohort)
                own = derived_seed(seed, split.repeat, split.fold)
                score = inner_score(model, cohort, split, protocol.inner_folds or 5, own, folder / "work")
                write_text(folder / "config.yaml", yaml.safe_dump(config, sort_keys=False))
                write_json(folder / "metrics.json", {"format_version": RUN_FORMAT, "inner_auc": score})
                shutil.rmtree(folder / "work", ignore_errors=True)
        trial = Trial(folder, read_json(folder / "metrics.json"))
        log.info("Inner %s %.3f", cohort.target.metric, trial.metrics["inner_auc"])
    return trial


@contextmanager
def _prepared(
    config: Config,
    data: tuple[Dataset, Preprocessing] | Cohort,
    model: Model | None = None,
    *,
    searching: bool = False,
) -> Iterator[tuple[Model, Cohort, Protocol]]:
    from szdl.jobs.preflight import check_job
    from szdl.models.training.devices import placed_on, placement

    model, protocol = model or build_model(config), build_protocol(config)
    files: Any = data if isinstance(data, tuple) else (None, None)
    with placed_on(config["trainer"].get("accelerator", "auto"), config["trainer"].get("devices")):
        check_job(config, model, protocol, files[0], files[1], searching=searching)
        log.info("Training on %s.", placement(model.trainer_arguments))
        cohort = studied(prepare(*data) if isinstance(data, tuple) else data, build_study(config))
        _describe(cohort)
        cohort = with_copies_linked(cohort)
        if config.get("start_from"):
            from szdl.jobs.starting import started

            model = started(model, config, cohort, protocol)
        yield model, cohort, protocol


def _train(place: Place, model: Model, cohort: Cohort, protocol: Protocol, show: Show, report: bool) -> Run:
    from szdl.evaluation.runs.crossval import cross_validate
    from szdl.evaluation.runs.identity import identity_among
    from szdl.reporting.report import write_report

    identity = identity_among(place.candidates(), model, cohort, protocol, place.config["seed"])
    group = place.group(cohort.name, identity)
    folder, fold = place.folder(group), place.config["cv"]["fold"]
    config = _as_stored(place.config, folder)
    with Tracker.for_job(config, folder=folder, group=group, fold=fold) as tracker:

        def fold_done(home: Path) -> None:
            tracker.fold_done(home)
            if not console.is_terminal:  # A log file gets no progress bar.
                log.info("Finished %s.", home.name.replace("_", ", "))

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
            on_fold=fold_done,
            jobs=config["cv"].get("jobs", 1),
            watch=tracker.watch,
            identity=identity,
        )
        if report:
            write_report(run)
        tracker.run_done(run)
        show(run)
    return run


def _as_stored(config: Config, folder: Path) -> Config:
    return {**config, "output_dir": str(folder), "published": published_figure(config)}


def _show_again(run: Run, place: Place, show: Show) -> Run:
    """A tracker still hears of it, for a user who has logged in since."""
    record, config = run.record, _as_stored(place.config, run.folder)
    log.info("Resuming %s: %d of %d folds are done.", run.folder, len(run.finished), len(record["splits"]))
    group = place.group(record["cohort"]["name"], record["identity"])
    with Tracker.for_job(config, folder=run.folder, group=group, fold=config["cv"]["fold"]) as tracker:
        tracker.start()
        for home in run.finished:
            tracker.fold_done(home)
        tracker.run_done(run)
        show(run)
    return run


def _describe(cohort: Cohort) -> None:
    log.info(
        "%s: %d subjects, %d segments of %g s, %d channels at %g Hz.",
        cohort.name,
        len(set(cohort.subjects)),
        len(cohort),
        cohort.signals.shape[2] / cohort.sfreq,
        len(cohort.channels),
        cohort.sfreq,
    )
    recordings: dict[str, list[str]] = {}  # By note, so that a common one does not crowd out the others.
    for account in cohort.accounts:
        for note in account.notes:
            recordings.setdefault(note, []).append(account.recording)
    for note, names in list(recordings.items())[:_NOTES_SHOWN]:
        log.warning("%s: %s.", format_list(names), note)
    if len(recordings) > _NOTES_SHOWN:
        log.warning("The report lists %d more notes on the recordings.", len(recordings) - _NOTES_SHOWN)
