"""The ``szdl`` command. Heavy imports wait until a subcommand needs them, so that ``--help`` is instant."""

import argparse
import sys
from collections.abc import Sequence

from szdl import DISCLAIMER, __version__
from szdl.cli.process import explained, prepare_process


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(
        prog="szdl", description="Train and evaluate schizophrenia detectors on EEG.", epilog=DISCLAIMER
    )
    root.add_argument("--version", action="version", version=f"szdl {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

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

    command("train", "cross-validate a model; szdl train --help lists the settings")

    inspect = command("inspect", "show what szdl reads in a file or folder, and what worries it")
    inspect.add_argument("path", metavar="FILE|FOLDER")
    inspect.add_argument("--labels", metavar="FILE", help="the table of diagnoses, if szdl does not find it")
    reading(inspect)

    predict = command("predict", "apply a run's models to new recordings", run=True)
    predict.add_argument("files", metavar="FILE", nargs="+")
    predict.add_argument(
        "--csv", action="store_true", help="print a CSV table to standard output, and nothing else"
    )
    reading(predict)

    collect = command("collect", "join the folds of a sweep into whole runs")
    collect.add_argument("folders", metavar="DIR", nargs="+")
    collect.add_argument("--output", metavar="DIR", help="where to put the runs (default: the first DIR)")

    compare = command("compare", "rank runs, with intervals and paired tests over subjects")
    compare.add_argument("runs", metavar="RUN", nargs="+")
    compare.add_argument("--output", metavar="DIR", default="runs/comparison", help="default: %(default)s")

    audit = command("audit", "test a run for leakage, chance and confounds", run=True, data=True)
    audit.add_argument("--permutations", type=int, default=99, metavar="N", help="default: %(default)s")
    audit.add_argument("--estimate", action="store_true", help="print the expected time and stop")

    explain = command("explain", "show what a run's models use, on held-out subjects", run=True, data=True)
    explain.add_argument(
        "--segments", type=int, default=2, metavar="N", help="per subject (default: %(default)s)"
    )

    export = command("export", "write a time-frequency model as a torch.export program", run=True)
    export.add_argument("--output", metavar="FILE", help="default: RUN/model.pt2")
    return root


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    options = None if arguments[:1] == ["train"] else parser().parse_args(arguments)

    def dispatch() -> int:
        prepare_process()
        if options is None:
            from szdl.cli.compose import train

            return train(arguments[1:])
        from szdl.cli import commands

        return getattr(commands, options.command)(options)

    return explained(dispatch)
