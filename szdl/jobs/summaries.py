"""The rows of the table of runs: of a sweep's jobs, with their folds joined, and of any stored runs."""

from collections.abc import Sequence
from pathlib import Path

import yaml

from szdl.errors import SzdlError, first_line
from szdl.evaluation.runs.collect import join
from szdl.evaluation.runs.run import Run
from szdl.jobs.settings import Settings, differing, settings_of, typed
from szdl.jobs.sweep import Ended, Sweep
from szdl.reporting.summary import Entry, Summary
from szdl.reporting.tracking import log_summary

_FOLD = "cv.fold"


def summarise_sweep(sweep: Sweep) -> Summary:
    """Write its table, and send it to the tracker."""
    keys = sweep.keys
    together: dict[object, list[Ended]] = {}
    for job in sweep.ended:
        others = tuple(job.settings.get(key) for key in keys if key != _FOLD)
        is_part = not sweep.is_search and job.settings.get(_FOLD, "null") != "null"
        together.setdefault(others if is_part else job.number, []).append(job)
    entries = [entry for jobs in together.values() for entry in _entries(jobs, keys, sweep.is_search)]
    summary = Summary(entries, sweep.home, search=sweep.is_search)
    summary.write()
    runs = [entry.run for entry in entries if entry.run]
    log_summary(summary, sweep.logger_settings(), sweep.group, runs)
    return summary


def _entries(jobs: list[Ended], keys: list[str], is_search: bool) -> list[Entry]:
    """One for the whole run of which ``jobs`` are the folds; or one for each, if more folds are to come."""

    def entry(job: Ended) -> Entry:
        outcome = job.outcome
        return Entry(
            {key: job.settings[key] for key in keys if key in job.settings},
            Run(outcome.folder) if outcome.folder and not is_search else None,
            outcome.cause,
            [f"takes no {key}" for key in job.spared],
            outcome.inner_score,
            outcome.folder,
        )

    entries = [entry(job) for job in jobs]
    if is_search or _FOLD not in keys or jobs[0].settings[_FOLD] == "null":
        return entries
    settings = entries[0].settings | {_FOLD: ",".join(job.settings[_FOLD] for job in jobs)}
    causes = [f"Fold {job.settings[_FOLD]}: {job.outcome.cause}" for job in jobs if job.outcome.cause]
    if causes:
        return [Entry(settings, None, " ".join(causes), entries[0].notes)]
    whole = _joined([own.run for own in entries if own.run])
    return [Entry(settings, whole, None, entries[0].notes)] if whole else entries


def _joined(parts: list[Run]) -> Run | None:
    """With the folds that an earlier sweep left beside them."""
    from szdl.reporting.report import write_report

    first = parts[0]
    earlier = first.folder.parent.glob(f"*-{first.record['identity'][:8]}-fold*/run.json")
    parts = [*parts, *(Run(path.parent) for path in earlier)]
    parts = [part for part in parts if part.record["identity"] == first.record["identity"]]
    if len({fold.name for part in parts for fold in part.finished}) < len(first.record["splits"]):
        return None
    whole = join(parts, first.folder.parent)
    write_report(whole)
    return whole


def summarise_runs(runs: Sequence[Run], home: Path) -> Summary:
    """With a column for each setting in which the runs differ."""
    settings = [_stored_settings(run) for run in runs]
    keys = differing(settings)
    entries = []
    for run, own in zip(runs, settings, strict=True):
        shown = {key: typed(own.get(key)) for key in keys if key.partition(".")[0] in own or key in own}
        entries.append(
            Entry(shown, None, cause, folder=run.folder) if (cause := unscored(run)) else Entry(shown, run)
        )
    return Summary(entries, home)


def unscored(run: Run) -> str | None:
    """Why a run has no score."""
    try:
        _ = run.headline
    except SzdlError as error:
        return str(error)
    return None


def _stored_settings(run: Run) -> Settings:
    try:
        config = yaml.safe_load((run.folder / "config.yaml").read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise SzdlError(
            f"{run.folder / 'config.yaml'} cannot be read ({first_line(error)}). Restore it."
        ) from error
    record = run.record
    if "cv" not in config:  # It was trained from objects.
        config = {"data": record.get("preprocessing") or {}, "model": record["model"], "seed": record["seed"]}
        config["cv"] = record["protocol"]
    names = {"data": record["cohort"]["name"], "model": record["name"], "cv": record["protocol"]["name"]}
    return settings_of(config | {group: config[group] | {"name": name} for group, name in names.items()})
