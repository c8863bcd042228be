"""Defines the subcommands of ``szdl``, their arguments and their help.

The settings of ``szdl train`` are not here: Hydra reads them from configs/.
"""

from argparse import ArgumentParser
from typing import Any

from szdl.about import DISCLAIMER, __version__

_NO_TRAIN_HELP = "train nothing, and only tabulate the runs that are already finished"


class _SubcommandParser(ArgumentParser):
    """A parser that accepts flags anywhere among the positional arguments."""

    _is_intermixing = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._is_intermixing or self._subparsers:
            return super().parse_known_args(args, namespace)
        self._is_intermixing = True  # Before Python 3.13, the call below calls this method again.
        try:
            return self.parse_known_intermixed_args(args, namespace)
        finally:
            self._is_intermixing = False


def build_parser() -> ArgumentParser:
    """Build the parser of the command line.

    Returns:
        A parser whose result names the subcommand in its attribute ``command``.
    """
    parser = ArgumentParser(
        prog="szdl", description="Train and evaluate schizophrenia detectors on EEG.", epilog=DISCLAIMER
    )
    parser.add_argument("--version", action="version", version=f"szdl {__version__}")
    subparsers = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=_SubcommandParser
    )

    def add_command(name: str, summary: str) -> ArgumentParser:
        return subparsers.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")

    add_command("train", "train and cross-validate a model; szdl train --help lists the settings")
    _define_inspect(add_command("inspect", "show what szdl reads from a file or folder, and any problems"))
    _define_preview(add_command("preview", "draw what a network receives, before and after augmentation"))
    _define_predict(add_command("predict", "apply the trained models of a run to new recordings"))
    _define_collect(add_command("collect", "join folds that were trained as separate jobs into one run"))
    _define_compare(add_command("compare", "rank runs, with confidence intervals and paired tests"))
    _define_audit(add_command("audit", "check a run for data leakage, confounds and a chance-level score"))
    _define_learning_curve(add_command("learning-curve", "show whether more training subjects would help"))
    _define_explain(add_command("explain", "show which channels and frequency bands a run's models rely on"))
    _define_biomarkers(add_command("biomarkers", "test which EEG measures differ between a run's groups"))
    _define_export(add_command("export", "save a time-frequency model as a torch.export program"))
    _define_manuscript(add_command("manuscript", "write the methods, results, tables and figures of a paper"))
    _define_finalize(add_command("finalize", "fit a run's model on all subjects, in a folder to hand over"))
    _define_benchmark(add_command("benchmark", "score several models on several cohorts and across sites"))
    _define_reproduce(
        add_command("reproduce", "reproduce a paper's tables, with its protocol and on unseen subjects")
    )
    _define_figures(add_command("figures", "draw the papers' figures for a run, and tabulate its features"))
    _define_doctor(add_command("doctor", "check the installation, GPUs, logins and cache, and suggest fixes"))
    _define_cache(add_command("cache", "list the entries of the cache, or delete some"))
    return parser


def _add_run_arguments(parser: ArgumentParser, *, reads_data: bool = False) -> None:
    """Add the arguments of a command that opens a stored run."""
    add = parser.add_argument
    add("run", metavar="RUN", help="a folder that szdl train wrote")
    add("--trust", action="store_true", help="allow the run to import classes from outside szdl")
    if reads_data:
        add("--data-root", metavar="DIR", help="where the run's data are now, if they have moved")


def _add_reading_arguments(parser: ArgumentParser) -> None:
    """Add the flags that say how to read files which do not describe themselves."""
    add = parser.add_argument
    add("--rate", type=float, metavar="HZ", help="the sampling rate of CSV and NumPy files")
    add("--unit", help="the signal's unit (V, mV or uV), if a file states none or a wrong one")
    add(
        "--columns",
        metavar="A,B",
        type=lambda text: text.split(","),
        help="the channel names, for arrays that have none",
    )
    add("--variable", metavar="NAME", help="the array to read from a .mat file, or the stream of an XDF file")
    add("--time-column", metavar="NAME", help="the column of a CSV file that holds the time")
    add(
        "--keep-constant",
        action="store_true",
        help="keep periods in which every channel is constant; by default they are excluded as padding",
    )
    add("--encoding", help="the character encoding of text files that are not Unicode, such as cp1251")


def _define_inspect(parser: ArgumentParser) -> None:
    parser.add_argument("path", metavar="FILE|FOLDER", help="one recording, or the folder of a study")
    parser.add_argument("--labels", metavar="FILE", help="the table of diagnoses, if szdl does not find it")
    parser.add_argument("--study", metavar="FILE", help="the study file, if it is not FOLDER/szdl.yaml")
    parser.add_argument(
        "--write",
        metavar="PATH",
        nargs="?",
        const="",
        help="draft a study file from what szdl infers, as FOLDER/szdl.yaml or PATH; never overwrites one",
    )
    _add_reading_arguments(parser)
    add = parser.add_argument_group("settings that szdl train takes as data.* or design.*").add_argument
    for flag, meaning in [
        ("--controls", "the diagnoses or folder names that mean a control"),
        ("--patients", "the diagnoses or folder names that mean a patient"),
        ("--ignore-groups", "the groups to exclude"),
        ("--exclude", "the subjects or files to exclude"),
        ("--missing", "the tables' codes for a missing value, such as 999"),
    ]:
        add(flag, metavar="NAME", nargs="+", default=[], help=meaning)
    add("--files", metavar="TEMPLATE", nargs="+", help="the recordings' paths, as in '{group}/{subject}.edf'")
    add("--strict", action="store_true", help="list every guess about subjects or labels as a problem")
    add("--events", metavar="NAME", nargs="+", help="cut one segment at each event with these names")
    add("--spans", metavar="NAME", nargs="+", help="use only the signal within annotations with these names")
    add("--subject-column", metavar="NAME", help="the column of the table that holds the subject IDs")
    add("--label-column", metavar="NAME", help="the column of the table that holds the diagnoses")
    add("--groups", dest="classes", metavar="NAME", nargs="+", help="the groups to classify (design.groups)")
    add("--target", metavar="NAME", help="the numeric column to predict by regression (design.target)")
    add(
        "--subject-from",
        metavar="HOW",
        help="where a file's subject ID is: stem, folder, path or a regular expression (default: auto)",
    )
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd, if the table's dates are ambiguous")
    add("--segment-seconds", metavar="S", type=float, help="the length of a segment in seconds (default: 5)")


def _define_preview(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("overrides", metavar="KEY=VALUE", nargs="*", default=[], help="overrides as for szdl train")
    add("--output", metavar="DIR", default="runs/preview", help="where to write (default: %(default)s)")
    add("--segments", type=int, default=2, metavar="N", help="segments of each group (default: %(default)s)")


def _define_predict(parser: ArgumentParser) -> None:
    _add_run_arguments(parser)
    add = parser.add_argument
    add("files", metavar="FILE", nargs="+", help="the recordings to predict, or folders of them")
    add("--csv", action="store_true", help="print a CSV table to standard output, and nothing else")
    add(
        "--coverage",
        type=float,
        default=0.9,
        metavar="SHARE",
        help="the share of each group that must not get a wrong decision; a higher value leaves more "
        "recordings undecided. In regression, the coverage of the prediction interval (default: %(default)s)",
    )
    add(
        "--prevalence",
        type=float,
        metavar="SHARE",
        help="the expected share of patients among those recorded, to which the probabilities are adjusted",
    )
    add(
        "--reference",
        metavar="FILE",
        nargs="+",
        help="for a per_site model: recordings from the same site, with a mix of groups as in training",
    )
    add("--site", metavar="NAME", help="for a per_site model: the training site that the files come from")
    _add_reading_arguments(parser)


def _define_collect(parser: ArgumentParser) -> None:
    parser.add_argument("folders", metavar="DIR", nargs="+", help="a folder that holds the runs of the folds")
    parser.add_argument("--output", metavar="DIR", help="where to write the runs (default: the first DIR)")


def _define_compare(parser: ArgumentParser) -> None:
    parser.add_argument("runs", metavar="RUN", nargs="+", help="a run's folder, or a folder of runs")
    parser.add_argument(
        "--output",
        metavar="DIR",
        default="runs/comparison",
        help="where to write the table and the report (default: %(default)s)",
    )


def _define_audit(parser: ArgumentParser) -> None:
    _add_run_arguments(parser, reads_data=True)
    parser.add_argument(
        "--permutations",
        type=int,
        default=99,
        metavar="N",
        help="the number of label permutations in the test against chance (default: %(default)s)",
    )
    parser.add_argument("--estimate", action="store_true", help="print the expected duration and stop")


def _define_learning_curve(parser: ArgumentParser) -> None:
    _add_run_arguments(parser, reads_data=True)
    add = parser.add_argument
    add("--sizes", type=int, nargs="+", metavar="N", help="the numbers of training subjects to try")
    add(
        "--draws",
        type=int,
        default=3,
        metavar="N",
        help="the number of random subsets of each size (default: %(default)s)",
    )


def _define_explain(parser: ArgumentParser) -> None:
    _add_run_arguments(parser, reads_data=True)
    parser.add_argument(
        "--segments",
        type=int,
        default=2,
        metavar="N",
        help="the number of segments to use from each test subject (default: %(default)s)",
    )
    parser.add_argument(
        "--exact", action="store_true", help="test each channel separately, however many there are (slow)"
    )


def _define_biomarkers(parser: ArgumentParser) -> None:
    _add_run_arguments(parser, reads_data=True)
    parser.add_argument(
        "--permutations",
        type=int,
        default=999,
        metavar="N",
        help="the number of permutations in the correction for multiple comparisons (default: %(default)s)",
    )
    parser.add_argument(
        "--papers",
        nargs="*",
        metavar="NAME",
        help="also test the papers' features: any of l1, slbp, lcp and entropy, or all four if none is named",
    )


def _define_export(parser: ArgumentParser) -> None:
    _add_run_arguments(parser)
    parser.add_argument("--output", metavar="FILE", help="the file to write (default: RUN/model.pt2)")


def _define_manuscript(parser: ArgumentParser) -> None:
    parser.add_argument("runs", metavar="RUN", nargs="+", help="the main run, and then any comparisons")
    parser.add_argument("--output", metavar="DIR", required=True, help="a new or empty folder")


def _define_finalize(parser: ArgumentParser) -> None:
    _add_run_arguments(parser, reads_data=True)
    parser.add_argument("--output", metavar="DIR", required=True, help="a new or empty folder")
    parser.add_argument(
        "--allow-training-examples",
        action="store_true",
        help="accept a model that stores the features of individual subjects, such as nearest neighbours",
    )


def _define_benchmark(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "models",
        metavar="MODEL",
        nargs="*",
        help="a model's name, or its name and overrides together in quotes "
        "(default: the baselines, the papers' methods and the invariant models)",
    )
    add(
        "--data",
        metavar="DIR",
        help="a folder that holds moscow/, semmelweis/ and adhd/; without it, the first two are downloaded",
    )
    add(
        "--cohort",
        metavar="'NAME [KEY=VALUE ...]'",
        action="append",
        default=[],
        help="add a cohort of your own: a name, followed by the data overrides that szdl train would take",
    )
    add("--only", metavar="NAME", nargs="+", help="use only these cohorts")
    add(
        "--transfer",
        metavar="A,B",
        action="append",
        help="also train on each of two cohorts and test on the other "
        "(default: moscow,semmelweis; none turns this off)",
    )
    add("--set", metavar="KEY=VALUE", action="append", default=[], help="an override for every run")
    add(
        "--baseline",
        metavar="MODEL",
        default="band_forest",
        help="the model that the others are compared with, or none (default: %(default)s)",
    )
    add(
        "--output",
        metavar="DIR",
        default="runs/benchmark",
        help="where to write the tables and the runs (default: %(default)s)",
    )
    add("--no-train", action="store_true", help=_NO_TRAIN_HELP)


def _define_reproduce(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="NAME", help="the paper: khare2021, koh2022, rajesh_slbp, sharma2021 or yadav2022")
    add(
        "overrides",
        metavar="KEY=VALUE",
        nargs="*",
        default=[],
        help="overrides as for szdl train; one for a setting that a table varies, "
        "such as classifier=knn5,tree, selects those rows",
    )
    add("--output", metavar="DIR", help="where to write the tables and the runs (default: runs/NAME)")
    add(
        "--list",
        "--estimate",
        "--dry-run",
        action="store_true",
        help="list the runs with their expected duration, and stop",
    )
    add(
        "--only",
        metavar="PART",
        action="append",
        default=[],
        help="run only the rows of this table or with these labels, such as levels or cnn,spwvd (repeatable)",
    )
    add("--no-train", action="store_true", help=_NO_TRAIN_HELP)


def _define_figures(parser: ArgumentParser) -> None:
    _add_run_arguments(parser, reads_data=True)
    add = parser.add_argument
    add("--output", metavar="DIR", help="where to write the figures (default: RUN/figures)")
    add(
        "--format",
        choices=["pdf", "svg"],
        default="pdf",
        help="the vector format, which is written in addition to PNG (default: %(default)s)",
    )
    add("--only", metavar="NAME", action="append", help="draw only this figure, such as maps (repeatable)")
    add("--all", action="store_true", help="also draw the papers' methods that the run's model does not use")


def _define_doctor(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--gpu",
        action="store_true",
        help="also run every front-end and some networks on the GPU, and compare with the CPU",
    )


def _define_cache(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION")
    actions.add_parser("list", help="list every entry with its size (the default)")
    clear = actions.add_parser("clear", help="delete entries, except those that a running job uses")
    clear.add_argument(
        "names",
        metavar="NAME",
        nargs="+",
        help=(
            "what to delete: a name that 'szdl cache' lists, or one of the "
            "categories cohorts, features and downloads"
        ),
    )
