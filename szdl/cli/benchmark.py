"""``szdl benchmark``: models by cohorts. Each cell is an ordinary run, so the command resumes."""

import logging
from argparse import Namespace
from pathlib import Path

from szdl.about import DISCLAIMER
from szdl.cli.output import say, show, warn
from szdl.errors import SzdlError, format_list, raise_all
from szdl.shell import split_words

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


def command(options: Namespace) -> int:
    cohorts = _cohorts(options)
    pairs = _pairs(options.transfer, cohorts)
    models, baseline = _models(options.models or DEFAULT_MODELS, options.baseline)
    common = [*_EVERY_RUN, *_assignments(options.set, "--set")]
    home = Path(options.output).expanduser()
    from szdl.jobs.benchmark import benchmark

    tables, warnings, problems = benchmark(
        models, cohorts, pairs, common, baseline, home, train=not options.no_train
    )
    for own in tables:
        show(own)
    for warning in warnings:
        warn(warning)
    if tables:
        say(DISCLAIMER)
        say(f"The tables are in {home / 'results.md'} and results.json, beside each run's folder.", "bold")
    raise_all(problems)
    return 0


def _words(text: str) -> list[str]:
    try:
        words = split_words(text)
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
        log.warning(
            "The benchmark goes without %s: --data names no folder that holds it.", format_list(absent)
        )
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
