"""Implements ``szdl benchmark``. Each model on each cohort is an ordinary run, so the command resumes."""

from argparse import Namespace
from pathlib import Path

from szdl.about import DISCLAIMER
from szdl.cli.output import echo, show_table, warn
from szdl.errors import SzdlError, format_list, raise_all
from szdl.jobs.overrides import Overrides
from szdl.notices import Notice, notify
from szdl.shell import split_command

# The slow models get one repeat, and the CNN gets images that are small enough for a CPU.
DEFAULT_MODELS = [
    "band_forest",
    "adaptive",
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
_ADHD_CHANNELS = "[Fp1,Fp2,F3,F4,C3,C4,P3,P4,O1,O2,F7,F8,T7,T8,P7,P8,Fz,Cz,Pz]"
_PUBLIC_COHORTS = {
    "moscow": ["data=moscow"],
    "semmelweis": ["data=semmelweis"],
    "adhd": ["data=folder", "data.rate=128", f"data.columns={_ADHD_CHANNELS}"],
}
# szdl can download these two, and they are also the default of --transfer.
_DEFAULT_COHORTS = ["moscow", "semmelweis"]
_COMMON_OVERRIDES = ["cv.repeats=3", "logger=none"]


def run_benchmark(options: Namespace) -> int:
    """Score the models on the cohorts, print the tables, and return the exit code."""
    cohorts = _parse_cohorts(options)
    pairs = _parse_transfers(options.transfer, cohorts)
    models = dict(map(_parse_model, options.models or DEFAULT_MODELS))
    baseline = None
    if options.baseline != "none":  # The baseline is the first row, and is added if it is missing.
        baseline, baseline_overrides = _parse_model(options.baseline)
        models = {baseline: baseline_overrides} | models
    _require_overrides(options.set, "--set")
    output_dir = Path(options.output).expanduser()
    from szdl.jobs.benchmark import benchmark_models  # It loads polars, which a typo need not wait for.

    common = [*_COMMON_OVERRIDES, *options.set]
    tables, warnings, failures = benchmark_models(
        models, cohorts, pairs, common, baseline, output_dir, train=not options.no_train
    )
    for table in tables:
        show_table(table)
    for warning in warnings:
        warn(warning)
    if tables:
        echo(DISCLAIMER)
        echo(f"The tables are in {output_dir / 'results.md'} and results.json, next to the runs.", "bold")
    raise_all(failures)
    return 0


def _parse_cohorts(options: Namespace) -> dict[str, Overrides]:
    """Return the overrides of each cohort that ``--data``, ``--cohort`` and ``--only`` select."""
    if options.data:
        cohorts = _find_public_cohorts(Path(options.data).expanduser())
    else:
        cohorts = {name: _PUBLIC_COHORTS[name] for name in _DEFAULT_COHORTS}
    cohorts.update(map(_parse_cohort, options.cohort))
    if options.only:
        _require_cohorts(options.only, cohorts, "--only")
        return {name: cohorts[name] for name in options.only}
    if missing := [name for name in _PUBLIC_COHORTS if name not in cohorts]:
        text = f"The benchmark goes without {format_list(missing)}: --data names no folder that holds it."
        notify(Notice("benchmark_cohort_missing", "warning", text))
    return cohorts


def _find_public_cohorts(root: Path) -> dict[str, Overrides]:
    """Return the overrides of each public cohort that has a folder under ``root``."""
    cohorts = {
        name: [*overrides, f"data.root={root / name}"]
        for name, overrides in _PUBLIC_COHORTS.items()
        if (root / name).exists()
    }
    if not cohorts:
        raise SzdlError(
            f"{root} holds none of the folders {', '.join(_PUBLIC_COHORTS)}. Add other data with --cohort."
        )
    return cohorts


def _parse_cohort(text: str) -> tuple[str, Overrides]:
    """Parse a value of ``--cohort``: a name, an optional folder, and overrides."""
    name, overrides = _split_name_and_overrides(text)
    if name == "mean" or not overrides:  # The table has a column named mean.
        raise SzdlError(f"--cohort '{text}' needs a name and its data, as in --cohort 'lab data.root=DIR'.")
    if "=" not in overrides[0]:
        overrides[0] = f"data.root={overrides[0]}"
    _require_overrides(overrides, f"--cohort {name}")
    if not any(override.startswith("data=") for override in overrides):
        overrides.insert(0, "data=folder")
    return name, overrides


def _parse_transfers(texts: list[str] | None, cohorts: dict[str, Overrides]) -> list[tuple[str, str]]:
    """Parse the values of ``--transfer`` into pairs of a training and a test cohort, in both directions."""
    if texts is None:
        texts = [",".join(_DEFAULT_COHORTS)] if set(_DEFAULT_COHORTS) <= set(cohorts) else []
    pairs = []
    for text in texts:
        if text == "none":
            continue
        names = text.split(",")
        if len(names) != 2 or names[0] == names[1]:
            raise SzdlError(f"--transfer {text} must name two cohorts, as in moscow,semmelweis.")
        _require_cohorts(names, cohorts, "--transfer")
        pairs += [(names[0], names[1]), (names[1], names[0])]
    return list(dict.fromkeys(pairs))


def _parse_model(text: str) -> tuple[str, Overrides]:
    """Parse an argument such as ``fusion cv.repeats=1`` into a name for the results table and overrides."""
    name, overrides = _split_name_and_overrides(text)
    _require_overrides(overrides, name)
    shown = [override for override in overrides if not override.startswith("cv.repeats=")]
    return " ".join([name, *shown]), [f"model={name}", *overrides]


def _split_name_and_overrides(text: str) -> tuple[str, list[str]]:
    """Split an argument such as ``fusion cv.repeats=1`` as a shell would."""
    try:
        tokens = split_command(text)
    except ValueError as error:
        raise SzdlError(f"{text} cannot be split into words ({error}). Check its quotes.") from error
    if not tokens or "=" in tokens[0]:
        raise SzdlError(f"'{text}' must begin with a name. Overrides come after it, within the same quotes.")
    return tokens[0], tokens[1:]


def _require_overrides(tokens: list[str], argument: str) -> None:
    """Check that each token has the form ``key=value``."""
    for token in tokens:
        if "=" not in token:
            raise SzdlError(f"{token} (in {argument}) is not an override. Write it as key=value.")


def _require_cohorts(names: list[str], cohorts: dict[str, Overrides], flag: str) -> None:
    """Check that a flag names only cohorts of the benchmark."""
    for name in names:
        if name not in cohorts:
            raise SzdlError(
                f"{flag} names {name}, which is not among the cohorts ({', '.join(cohorts)}). "
                "Add it with --cohort."
            )
