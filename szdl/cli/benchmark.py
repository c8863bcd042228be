"""``szdl benchmark``: models by cohorts. Each cell is an ordinary run, so the command resumes."""

import io
import logging
import re
import shlex
from argparse import Namespace
from contextlib import redirect_stdout
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from szdl.about import DISCLAIMER
from szdl.cli.output import say, table, warn
from szdl.errors import SzdlError, raise_all, some

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run
    from szdl.evaluation.scoring.scoreboard import Cell, Estimate

__all__: list[str] = []

log = logging.getLogger(__name__)

# The slow models get one repeat, and the images are cut down for a CPU.
DEFAULT_MODELS = [
    "band_forest",
    "invariant",
    "portable",
    "spwvd_invariant",
    "stft_invariant",
    "cwt_invariant",
    "tangent_logreg cv.repeats=1",
    "fusion cv.repeats=1",
    "l1_subspace_knn cv.repeats=1",
    "slbp_logitboost cv.repeats=1",
    "entropy_subspace_knn cv.repeats=1",
    "lcp_knn cv.repeats=1",
    "spwvd_cnn model.frontend.size=64 model.frontend.transform.n_times=64 cv.repeats=1",
]
_ADHD_COLUMNS = "[Fp1,Fp2,F3,F4,C3,C4,P3,P4,O1,O2,F7,F8,T7,T8,P7,P8,Fz,Cz,Pz]"
_PUBLIC = {
    "moscow": ["data=moscow"],
    "semmelweis": ["data=semmelweis"],
    "adhd": ["data=folder", "data.rate=128", f"data.columns={_ADHD_COLUMNS}"],
}
_SITES = ["moscow", "semmelweis"]
_EVERY_RUN = ["cv.repeats=3", "logger=none"]

Overrides = list[str]
Table = tuple[str, list[str], list[list[str]]]


@dataclass
class _Job:
    model: str
    column: str
    overrides: Overrides

    def folder(self, home: Path) -> Path:
        """Named by the settings, but not by where the data are."""
        from szdl.data.store.cache import digest

        settings = {key: value for key, _, value in (word.partition("=") for word in self.overrides)}
        key = digest(sorted(item for item in settings.items() if not item[0].endswith(".root")))
        column, model = (re.sub(r"[^\w-]+", "_", name)[:60] for name in (self.column, self.model.split()[0]))
        return home / column / f"{model}-{key[:8]}"


def command(options: Namespace) -> int:
    cohorts = _cohorts(options)
    pairs = _pairs(options.transfer, cohorts)
    models, baseline = _models(options.models or DEFAULT_MODELS, options.baseline)
    common = [*_EVERY_RUN, *_assignments(options.set, "--set")]
    jobs = []
    for label, own in models.items():
        jobs += [_Job(label, name, [*common, *data, *own]) for name, data in cohorts.items()]
        jobs += [
            _Job(label, f"{a} to {b}", _transfer([*common, *cohorts[a], *own], cohorts[b])) for a, b in pairs
        ]
    home = Path(options.output).expanduser()
    for job in jobs:  # A slip in a late model or cohort should show now, not hours later.
        if job.model == jobs[0].model or job.column == jobs[0].column:
            _configuration(job, home)

    runs: dict[tuple[str, str], Run] = {}
    problems = []
    for index, job in enumerate(jobs, 1):
        try:
            run = _finished(job.folder(home))
            if not options.no_train and not (run and _has_these_data(run, _configuration(job, home))):
                log.info("%d of %d: %s on %s", index, len(jobs), job.model, job.column)
                run = _train(_configuration(job, home))
        except SzdlError as error:
            problems.append(f"{job.model} on {job.column}: {error}")
            log.warning("%s on %s failed; the others go on.", job.model, job.column)
        else:
            runs |= {(job.model, job.column): run} if run else {}
    if runs:
        _publish(runs, list(models), list(cohorts), [f"{a} to {b}" for a, b in pairs], baseline, home)
    elif not problems:
        raise SzdlError(f"{home} holds no finished run with these settings. Leave out --no-train.")
    raise_all(problems)
    return 0


def _words(text: str) -> list[str]:
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise SzdlError(f"{text} cannot be split into words ({error}). Check its quotes.") from error
    if not words or "=" in words[0]:
        raise SzdlError(f"'{text}' must begin with a name. Overrides come after it, within the same quotes.")
    return words


def _assignments(words: list[str], owner: str) -> Overrides:
    if stray := [word for word in words if "=" not in word]:
        raise SzdlError(f"{stray[0]} (in {owner}) is not an override. Write it as key=value.")
    return words


def _cohorts(options: Namespace) -> dict[str, Overrides]:
    cohorts = {name: _PUBLIC[name] for name in _SITES}
    if options.data:
        root = Path(options.data).expanduser()
        cohorts = {
            name: [*own, f"data.root={root / name}"]
            for name, own in _PUBLIC.items()
            if (root / name).exists()
        }
        if not cohorts:
            raise SzdlError(
                f"{root} holds none of the folders {', '.join(_PUBLIC)}. Add other data with --cohort."
            )
    for text in options.cohort:
        name, *rest = _words(text)
        if name == "mean" or not rest:
            raise SzdlError(
                f"--cohort '{text}' needs a name and its data, as in --cohort 'lab data.root=DIR'."
            )
        rest = rest if "=" in rest[0] else [f"data.root={rest[0]}", *rest[1:]]
        kind = [] if any(word.startswith("data=") for word in rest) else ["data=folder"]
        cohorts[name] = [*kind, *_assignments(rest, f"--cohort {name}")]
    _require_known(options.only or [], cohorts, "--only")
    if not options.only and (absent := [name for name in _PUBLIC if name not in cohorts]):
        log.warning("The benchmark goes without %s: --data names no folder that holds it.", some(absent))
    return {name: cohorts[name] for name in options.only or cohorts}


def _require_known(names: list[str], cohorts: dict[str, Overrides], flag: str) -> None:
    if unknown := [name for name in names if name not in cohorts]:
        raise SzdlError(f"{flag} names {unknown[0]}, which is not among the cohorts ({', '.join(cohorts)}).")


def _pairs(asked: list[str] | None, cohorts: dict[str, Overrides]) -> list[tuple[str, str]]:
    if asked is None:
        asked = [",".join(_SITES)] if set(_SITES) <= set(cohorts) else []
    pairs = []
    for names in (text.split(",") for text in asked if text != "none"):
        if not len(names) == len(set(names)) == 2:
            raise SzdlError(f"--transfer {','.join(names)} must name two cohorts, as in moscow,semmelweis.")
        _require_known(names, cohorts, "--transfer")
        pairs += [(names[0], names[1]), (names[1], names[0])]
    return list(dict.fromkeys(pairs))


def _models(texts: list[str], baseline: str) -> tuple[dict[str, Overrides], str | None]:
    """Overrides by the row's label, and the baseline's label. The baseline is added if it is missing."""

    def labelled(text: str) -> tuple[str, Overrides]:
        name, *rest = _words(text)
        shown = [word for word in _assignments(rest, name) if not word.startswith("cv.repeats=")]
        return " ".join([name, *shown]), [f"model={name}", *rest]

    models = dict(map(labelled, texts))
    if baseline == "none":
        return models, None
    label, overrides = labelled(baseline)
    return {label: overrides} | models, label


def _transfer(overrides: Overrides, tested: Overrides) -> Overrides:
    """There is one split, so nothing about folds applies."""
    kept = [word for word in overrides if not re.match(r"cv[.=]", word)]
    return kept + [f"test_{word}" for word in tested if re.match(r"data[.=]", word)]


def _configuration(job: _Job, home: Path) -> dict:
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    from szdl.jobs.compose import configuration, worded

    try:
        return configuration([*job.overrides, f"output_dir={job.folder(home)}"])
    except (HydraException, OmegaConfBaseException) as error:
        raise SzdlError(worded(error)) from error


def _finished(folder: Path) -> "Run | None":
    from szdl.evaluation.runs.run import Run

    done = (folder / "metrics.json").exists() and (folder / "report.html").exists()
    return Run(folder) if done and Run(folder).metrics["complete"] else None


def _has_these_data(run: "Run", config: dict) -> bool:
    from szdl.data.store import prepare
    from szdl.jobs.build import build_data

    return prepare(*build_data(config)).origin == run.record["cohort"]["origin"]


def _train(config: dict) -> "Run | None":
    from szdl.cli.job import run_job

    with redirect_stdout(io.StringIO()):  # The run's own closing table is in its report.
        run_job(config)
    return _finished(Path(config["output_dir"]))


def _publish(
    runs: dict[tuple[str, str], "Run"],
    models: list[str],
    cohorts: list[str],
    pairs: list[str],
    baseline: str | None,
    home: Path,
) -> None:
    from szdl.evaluation.scoring.scoreboard import MEAN, scoreboard
    from szdl.files import write_json, write_text

    cells = scoreboard(runs, cohorts, baseline)
    within = cohorts + [MEAN] * (len(cohorts) > 1)
    tables = _tables(cells, models, within, baseline, "Within each cohort")
    tables += _tables(cells, models, pairs, baseline, "Across sites") if pairs else []
    warnings = list(dict.fromkeys(text for run in runs.values() for text in run.metrics["warnings"]))
    write_json(
        home / "results.json", {"baseline": baseline, "cells": list(map(asdict, cells)), "warnings": warnings}
    )
    write_text(home / "results.md", "\n\n".join([*map(_markdown, tables), *warnings, DISCLAIMER]) + "\n")
    for title, header, rows in tables:
        say(title, "bold")
        table(header, rows)
    for warning in warnings:
        warn(warning)
    say(DISCLAIMER)
    say(f"The tables are in {home / 'results.md'} and results.json, beside each run's folder.", "bold")


def _tables(
    cells: list["Cell"], models: list[str], columns: list[str], baseline: str | None, title: str
) -> list[Table]:
    found = {(cell.model, cell.column): cell for cell in cells}

    def row(model: str, metric: str, form: str) -> list[str]:
        own = [found.get((model, column)) for column in columns]
        repeats = max((str(cell.repeats) for cell in own if cell), default="")
        return [model, *(_entry(cell, metric, form) for cell in own), repeats]

    kinds = [
        ("subject AUC", "auc", "{:.3f}", models),
        ("balanced accuracy", "balanced_accuracy", "{:.3f}", models),
        (
            f"AUC less that of {baseline}",
            "auc_difference",
            "{:+.3f}",
            [m for m in models if baseline and m != baseline],
        ),
    ]
    return [
        (
            f"{title}: {words} (95 % interval)",
            ["Model", *columns, "Repeats"],
            [row(m, metric, form) for m in shown],
        )
        for words, metric, form, shown in kinds
        if shown
    ]


def _entry(cell: "Cell | None", metric: str, form: str) -> str:
    estimate: Estimate | None = getattr(cell, metric, None)
    if cell is None or estimate is None:
        return "n/a" if cell else "not run"
    value, low, high = map(form.format, (estimate.value, estimate.low, estimate.high))
    return f"{value} ({low} to {high})" + ", leaks" * cell.leaks + ", simulated" * cell.simulated


def _markdown(drawn: Table) -> str:
    title, header, rows = drawn
    lines = [header, ["---"] * len(header), *rows]
    return f"## {title}\n\n" + "\n".join(
        "| " + " | ".join(c.replace("|", "\\|") for c in line) + " |" for line in lines
    )
