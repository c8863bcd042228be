"""The ``szdl`` command. Heavy imports wait until a subcommand needs them, so that ``--help`` is instant."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from typing import Any

from szdl._memory import collect_less
from szdl.about import DISCLAIMER, __version__
from szdl.cli.process import explained, prepare_process, stoppable
from szdl.data.store._claims import claims

_OWN_MODULES = {
    "learning-curve": "szdl.cli.learning_curve",
    "reproduce": "szdl.cli.reproduce",
    "figures": "szdl.cli.figures",
    "benchmark": "szdl.cli.benchmark",
    "doctor": "szdl.cli._doctor",
    "cache": "szdl.cli._cache",
}


class _Subcommand(argparse.ArgumentParser):
    """Takes its flags anywhere among its other arguments."""

    _mixing = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._mixing or self._subparsers:
            return super().parse_known_args(args, namespace)
        self._mixing = True  # Before Python 3.13 the call below comes back here.
        try:
            return self.parse_known_intermixed_args(args, namespace)
        finally:
            self._mixing = False


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(
        prog="szdl", description="Train and evaluate schizophrenia detectors on EEG.", epilog=DISCLAIMER
    )
    root.add_argument("--version", action="version", version=f"szdl {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND", parser_class=_Subcommand)

    def command(name: str, summary: str, *, run: bool = False, data: bool = False) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        if run:
            added.add_argument("run", metavar="RUN", help="a folder that szdl train wrote")
            added.add_argument(
                "--trust", action="store_true", help="let the run import classes from outside szdl"
            )
        if data:
            added.add_argument(
                "--data-root", metavar="DIR", help="where the run's data are, if they have moved"
            )
        return added

    def reading(added: argparse.ArgumentParser) -> None:
        added.add_argument(
            "--rate", type=float, metavar="HZ", help="the sampling rate of CSV and NumPy files"
        )
        added.add_argument("--unit", help="V, mV or uV, where a file states none or a wrong one")
        added.add_argument(
            "--columns",
            metavar="A,B",
            type=lambda text: text.split(","),
            help="channel names of arrays without any",
        )
        added.add_argument(
            "--variable", metavar="NAME", help="the array of a .mat file, or the stream of an XDF file"
        )
        added.add_argument(
            "--time-column", metavar="NAME", help="the column of a CSV file that holds the time"
        )
        added.add_argument(
            "--keep-constant", action="store_true", help="do not take constant stretches for padding"
        )
        added.add_argument("--encoding", help="the code page of text that is not Unicode")

    command("train", "cross-validate a model; szdl train --help lists the settings")

    inspect = command("inspect", "show what szdl reads in a file or folder, and what worries it")
    inspect.add_argument("path", metavar="FILE|FOLDER")
    inspect.add_argument("--labels", metavar="FILE", help="the table of diagnoses, if szdl does not find it")
    reading(inspect)
    as_in_training = inspect.add_argument_group("as the data.* keys of szdl train")
    for flag in ("--controls", "--patients", "--ignore-groups", "--exclude"):
        as_in_training.add_argument(flag, metavar="NAME", nargs="+", default=[])
    for flag in ("--events", "--spans"):
        as_in_training.add_argument(flag, metavar="NAME", nargs="+")
    for flag in ("--subject-column", "--label-column"):
        as_in_training.add_argument(flag, metavar="NAME")
    as_in_training.add_argument(
        "--groups", dest="classes", metavar="NAME", nargs="+", help="as design.groups"
    )
    as_in_training.add_argument("--target", metavar="NAME", help="as design.target")
    as_in_training.add_argument("--subject-from", metavar="HOW", default="auto")
    as_in_training.add_argument("--date-order", metavar="ORDER")
    as_in_training.add_argument("--segment-seconds", metavar="S", type=float, default=5)

    predict = command("predict", "apply a run's models to new recordings", run=True)
    predict.add_argument("files", metavar="FILE", nargs="+")
    predict.add_argument(
        "--csv", action="store_true", help="print a CSV table to standard output, and nothing else"
    )
    predict.add_argument(
        "--coverage",
        type=float,
        default=0.9,
        metavar="SHARE",
        help="the share of each group that must not get the wrong call (default: %(default)s)",
    )
    predict.add_argument(
        "--prevalence", type=float, metavar="SHARE", help="the share of patients that probabilities assume"
    )
    predict.add_argument(
        "--reference",
        metavar="FILE",
        nargs="+",
        help="for a per_site model: recordings of the same site, with a mix of groups like that in training",
    )
    predict.add_argument(
        "--site", metavar="NAME", help="for a per_site model: the training site of the files"
    )
    reading(predict)

    collect = command("collect", "join the folds of a sweep into whole runs")
    collect.add_argument("folders", metavar="DIR", nargs="+")
    collect.add_argument("--output", metavar="DIR", help="where to put the runs (default: the first DIR)")

    compare = command("compare", "rank runs, with intervals and paired tests over subjects")
    compare.add_argument("runs", metavar="RUN", nargs="+", help="a run's folder, or a folder of runs")
    compare.add_argument("--output", metavar="DIR", default="runs/comparison", help="default: %(default)s")

    audit = command("audit", "test a run for leakage, chance and confounds", run=True, data=True)
    audit.add_argument("--permutations", type=int, default=99, metavar="N", help="default: %(default)s")
    audit.add_argument("--estimate", action="store_true", help="print the expected time and stop")

    curve = command("learning-curve", "show whether more training subjects would help", run=True, data=True)
    curve.add_argument("--sizes", type=int, nargs="+", metavar="N", help="numbers of training subjects")
    curve.add_argument(
        "--draws", type=int, default=3, metavar="N", help="subsets of each size (default: %(default)s)"
    )

    explain = command("explain", "show what a run's models use, on held-out subjects", run=True, data=True)
    explain.add_argument(
        "--segments", type=int, default=2, metavar="N", help="per subject (default: %(default)s)"
    )

    explain.add_argument(
        "--exact", action="store_true", help="level each channel in turn, however many there are (slow)"
    )

    export = command("export", "write a time-frequency model as a torch.export program", run=True)
    export.add_argument("--output", metavar="FILE", help="default: RUN/model.pt2")

    benchmark = command("benchmark", "score models on several cohorts and across sites")
    add = benchmark.add_argument
    add(
        "models",
        metavar="MODEL",
        nargs="*",
        help="a name, or a quoted name with overrides "
        "(default: the baselines, the papers' methods and the invariant models)",
    )
    add(
        "--data",
        metavar="DIR",
        help="a folder that holds moscow/, semmelweis/ and adhd/; without it the first two are downloaded",
    )
    add(
        "--cohort",
        metavar="'NAME [KEY=VALUE ...]'",
        action="append",
        default=[],
        help="add a cohort of your own, as szdl train's data overrides",
    )
    add("--only", metavar="NAME", nargs="+", help="these cohorts alone")
    add(
        "--transfer",
        metavar="A,B",
        action="append",
        help="also train on each and test on the other (default: moscow,semmelweis; none for no pair)",
    )
    add("--set", metavar="KEY=VALUE", action="append", default=[], help="an override for every run")
    add(
        "--baseline",
        metavar="MODEL",
        default="band_forest",
        help="what differences are taken from (default: %(default)s)",
    )
    add("--output", metavar="DIR", default="runs/benchmark", help="default: %(default)s")
    add("--no-train", action="store_true", help="only tabulate the runs that are finished")

    reproduce = command("reproduce", "run a paper's tables, under its protocol and on new subjects")
    add = reproduce.add_argument
    add("name", metavar="NAME", help="khare2021, koh2022, rajesh_slbp, sharma2021 or yadav2022")
    add(
        "overrides",
        metavar="KEY=VALUE",
        nargs="*",
        default=[],
        help="as for szdl train; one of what a table varies, such as classifier=knn5,tree, picks its rows",
    )
    add("--output", metavar="DIR", help="default: runs/NAME")
    add(
        "--list",
        "--estimate",
        "--dry-run",
        action="store_true",
        help="list the runs and their likely cost, and stop",
    )
    add(
        "--only",
        metavar="PART",
        action="append",
        default=[],
        help="run only this table or label, such as levels or cnn,spwvd; may be given again",
    )
    add("--no-train", action="store_true", help="only tabulate the runs that are finished")

    figures = command(
        "figures", "draw the papers' figures for a run, and list its features", run=True, data=True
    )
    figures.add_argument("--output", metavar="DIR", help="default: RUN/figures")
    figures.add_argument("--format", choices=["pdf", "svg"], default="pdf", help="beside PNG (default: pdf)")
    figures.add_argument("--only", metavar="NAME", action="append", help="such as maps; may be given again")

    doctor = command("doctor", "say what a run would use, and how to mend what is amiss")
    doctor.add_argument("--gpu", action="store_true", help="also check and time every front-end on the GPU")

    cache = command("cache", "list what the cache holds, or clear entries of it")
    actions = cache.add_subparsers(dest="action", metavar="ACTION")
    actions.add_parser("list", help="every entry with its size (the default)")
    clear = actions.add_parser("clear", help="remove entries, unless a running job uses them")
    clear.add_argument(
        "names", metavar="NAME", nargs="+", help="as listed; or cohorts, features or downloads"
    )
    return root


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if argv is None:  # Not called from another program.
        collect_less()
    options = None if arguments[:1] == ["train"] else parser().parse_args(arguments)

    def dispatch() -> int:
        prepare_process()
        if options is None:
            from szdl.cli.compose import train

            return train(arguments[1:])
        if options.command in _OWN_MODULES:
            return importlib.import_module(_OWN_MODULES[options.command]).command(options)
        from szdl.cli import commands

        return getattr(commands, options.command)(options)

    with claims(), stoppable():
        return explained(dispatch)
