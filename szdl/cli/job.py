"""One training job: from a resolved configuration to a run's folder and the closing table."""

import logging
from pathlib import Path

from szdl.cli import terminal
from szdl.cli.build import Config, build_data, build_model, build_protocol, published_figure
from szdl.data.store import prepare
from szdl.errors import SzdlError
from szdl.evaluation.crossval import cross_validate, folder_name, run_identity
from szdl.progress import console
from szdl.reporting.report import write_report
from szdl.reporting.tracking import Tracker

log = logging.getLogger(__name__)

_NOTES_SHOWN = 10


def run_job(config: Config, parent: Path | None = None, *, searching: bool = False) -> float | None:
    """Returns the inner score, if the protocol asks for one. A sweep names the ``parent`` of its runs."""
    model, protocol, (dataset, preprocessing) = (
        build_model(config),
        build_protocol(config),
        build_data(config),
    )
    name, seed, fold = config["model"]["name"], config["seed"], config["cv"]["fold"]
    one_split = protocol.repeats == 1 and (protocol.name in ("holdout", "transfer") or fold is not None)
    if searching and (not one_split or protocol.name == "segment"):
        raise SzdlError(
            "A search needs one split of subjects: across folds, each subject's score would steer it. "
            "Use cv=holdout or cv.fold=N, or tune within every fold by classifier.tune=bayes."
        )

    cohort = prepare(dataset, preprocessing)
    log.info(
        "%s: %d subjects, %d segments of %g s, %d channels at %g Hz.",
        *(
            cohort.name,
            len(set(cohort.subjects)),
            len(cohort),
            cohort.signals.shape[2] / cohort.sfreq,
            len(cohort.channels),
            cohort.sfreq,
        ),
    )
    for note in cohort.notes[:_NOTES_SHOWN]:
        log.warning("%s.", note)
    if len(cohort.notes) > _NOTES_SHOWN:
        log.warning("The report lists %d more notes on the recordings.", len(cohort.notes) - _NOTES_SHOWN)

    group = folder_name(cohort.name, name, protocol.name, run_identity(model, cohort, protocol, seed))
    if parent is None and config["output_dir"] is not None:
        folder = Path(str(config["output_dir"])).expanduser()
    else:
        folder = (parent or Path("runs")) / (group if fold is None else f"{group}-fold{fold}")
    config = {**config, "output_dir": str(folder), "published": published_figure(config)}

    with Tracker(folder=folder, group=group, config=config, fold=fold, **config["logger"]) as tracker:

        def fold_done(home: Path) -> None:
            tracker.fold_done(home)
            if not console.is_terminal:  # A log file gets no progress bar.
                log.info("Finished %s.", home.name.replace("_", ", "))

        run = cross_validate(
            model,
            cohort,
            folder,
            protocol,
            seed=seed,
            fold=fold,
            name=name,
            config=config,
            on_start=tracker.start,
            on_fold=fold_done,
        )
        write_report(run)
        tracker.run_done(run)
        if searching:
            log.info("Inner AUC %.3f", run.metrics["inner_auc"])
        else:
            terminal.show_run(run)
    return run.metrics.get("inner_auc")
