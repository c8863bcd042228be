"""Running a paper's tables, and setting each row's results beside what was published."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from szdl.data.store import prepare
from szdl.errors import SzdlError, format_list
from szdl.evaluation.runs.run import Run
from szdl.jobs.build import build_data
from szdl.jobs.grid import Job, failures, run_grid
from szdl.jobs.outcomes import Outcome
from szdl.jobs.overrides import key_of
from szdl.jobs.papers.plan import Plan, Row
from szdl.jobs.papers.published import changes_the_run
from szdl.reporting.reproduction import Reproduction, Section, paper_metrics
from szdl.reporting.summary import cost, relative

log = logging.getLogger(__name__)


def reproduce(plan: Plan, only: Sequence[str] = (), *, train: bool = True) -> tuple[Reproduction, list[str]]:
    """The tables, with every row that is finished by now, and a line for each cause of a failure."""
    home, chosen = plan.home, [job for row in plan.chosen(only) for job in row.jobs]
    if (home / "run.json").exists() or home.is_file():
        raise SzdlError(f"{home} holds files that would be overwritten. Choose another --output.")
    _ = chosen[0].config  # A slip in the overrides would fail every job alike.
    outcomes = run_grid([job for row in plan.rows for job in row.jobs], train=False)
    if train:
        outcomes |= _of_other_data(plan, outcomes.keys() - {job.folder for job in chosen}, outcomes)
        outcomes |= run_grid(chosen)
    runs = {folder: Run(outcome.folder) for folder, outcome in outcomes.items() if outcome.folder}
    if not runs and not train:
        raise SzdlError(f"{home} holds no finished run with these settings. Leave out --no-train.")

    paper, unlike = plan.paper, {id(row): plan.unlike_the_paper(row) for row in plan.rows}
    sections = []
    for table in paper.tables:
        rows = [row for row in plan.rows if row.cell.table is table]
        records = [_record(plan, row, not unlike[id(row)], outcomes, runs) for row in rows]
        if rows:
            notes = [_BEST_OF] if len(rows[0].candidates) > 1 else []
            sections.append(
                Section(table.title, list(rows[0].cell.labels), table.across, table.metrics, records, notes)
            )
    reproduction = Reproduction(
        title=f"{paper.title} on {plan.config['data']['name']}",
        protocol=paper.protocol,
        level=paper.level,
        sections=sections,
        warnings=_warnings(plan, list(runs.values()), [key for keys in unlike.values() for key in keys]),
        departures=[*paper.departures, *_own_departures(plan)],
        notes=paper.notes,
        figures=paper.figures,
        main_run=_main_run(plan, runs),
    )
    reproduction.write(home)
    return reproduction, failures(chosen, outcomes)


def _of_other_data(plan: Plan, folders: set[Path], outcomes: dict[Path, Outcome]) -> dict[Path, Outcome]:
    """A part that an earlier command ran on other files is no part of this table."""
    earlier = [Run(folder) for folder in folders if outcomes[folder].folder]
    origin = earlier and prepare(*build_data(plan.config)).origin
    return {run.folder: Outcome() for run in earlier if run.record["cohort"]["origin"] != origin}


_BEST_OF = (
    "The best of several classifiers is picked by its test score, as in the paper. "
    "New subjects are tested with the first of them, so that nothing is picked."
)


def _record(
    plan: Plan, row: Row, is_the_papers: bool, outcomes: dict[Path, Outcome], runs: dict[Path, Run]
) -> dict[str, Any]:
    cell, level = row.cell, plan.paper.level
    published = cell.published if is_the_papers else {}
    scores = {job.folder: paper_metrics(runs[job.folder], level) for job in row.jobs if job.folder in runs}
    best: Job | None = None
    if all(job.folder in scores for job in row.candidates):
        best = max(row.candidates, key=lambda job: scores[job.folder]["accuracy"] or 0)
    own, honest = scores[best.folder] if best else {}, runs.get(row.new_subjects.folder)
    honest = honest if honest and not honest.record["leaks"] else None
    causes = dict.fromkeys(filter(None, (outcomes[job.folder].cause for job in row.jobs)))

    record: dict[str, Any] = {"table": cell.table.name, **cell.labels}
    if best and len(row.candidates) > 1:
        key = key_of(cell.table.best_of[0])
        record[key] = next(word for word in best.overrides if key_of(word) == key).partition("=")[2]
    record |= {
        "published": published.get("accuracy"),
        "accuracy": own.get("accuracy"),
        "accuracy_new_subjects": scores[row.new_subjects.folder]["accuracy"] if honest else None,
    }
    for name in cell.table.metrics[1:]:
        record |= {name: own.get(name), f"published_{name}": published.get(name)}
    headline = honest.headline if honest and honest.headline.value is not None else None
    return record | {
        "headline_new_subjects": headline and headline.value,
        "headline_low": headline and headline.interval[0],
        "headline_high": headline and headline.interval[1],
        "metric": headline and headline.title,
        **(
            cost(runs[best.folder])
            if best
            else dict.fromkeys(["parameters", "train_seconds", "test_seconds"])
        ),
        "status": "failed" if causes else "done" if best and honest else "not run",
        "cause": " ".join(causes) or None,
        "settings": " ".join(cell.settings),
        "folder": relative(best.folder, plan.home) if best else None,
        "folder_new_subjects": relative(honest.folder, plan.home) if honest else None,
    }


def _warnings(plan: Plan, runs: list[Run], unlike: list[str]) -> list[str]:
    paper, warnings = plan.paper, []
    if not plan.is_own_cohort:
        warnings.append(f"The paper's cohort is {paper.cohort}, so no published figure is shown.")
    elif unlike:
        keys = format_list(dict.fromkeys(unlike), 6)
        warnings.append(
            f"A published figure is not shown beside a run that differs from the paper's in {keys}."
        )
    counts = {run.metrics["n_subjects"] for run in runs if not run.protocol.test_fraction}
    if plan.is_own_cohort and counts and max(counts) != paper.size["subjects"]:
        warnings.append(
            f"These files hold {max(counts)} subjects and the paper's cohort {paper.size['subjects']}, "
            "so the published figures are not of these data."
        )
    return [*warnings, *dict.fromkeys(text for run in runs for text in run.metrics["warnings"])]


def _own_departures(plan: Plan) -> list[str]:
    given = [word for word in plan.overrides if changes_the_run(word)]
    return [f"This command set {' '.join(given)}."] if given else []


def _main_run(plan: Plan, runs: dict[Path, Run]) -> Run | None:
    """The paper's own best method if it is finished, or else the first run that is."""
    jobs = [row.candidates[0] for row in plan.rows if row.candidates[0].folder in runs]
    main = [job for job in jobs if set(plan.paper.defaults) <= set(job.overrides)]
    return runs[(main or jobs)[0].folder] if jobs else None
