"""The entry point of the ``szdl`` command and of train.py."""

import importlib
import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial

from szdl._memory import reduce_garbage_collection
from szdl.cli.arguments import build_parser
from szdl.cli.process import prepare_process, restore_sigterm_on_exit, run_with_error_messages
from szdl.data.store.leases import cache_leases

# The module and function of each subcommand but train. It is imported on demand, so that --help is instant.
_COMMANDS = {
    "inspect": ("szdl.cli.inspect", "run_inspect"),
    "preview": ("szdl.cli.preview", "run_preview"),
    "predict": ("szdl.cli.predict", "run_predict"),
    "collect": ("szdl.cli.commands", "run_collect"),
    "compare": ("szdl.cli.commands", "run_compare"),
    "audit": ("szdl.cli.commands", "run_audit"),
    "learning-curve": ("szdl.cli.commands", "run_learning_curve"),
    "explain": ("szdl.cli.commands", "run_explain"),
    "biomarkers": ("szdl.cli.biomarkers", "run_biomarkers"),
    "export": ("szdl.cli.commands", "run_export"),
    "manuscript": ("szdl.cli.publishing", "run_manuscript"),
    "finalize": ("szdl.cli.publishing", "run_finalize"),
    "benchmark": ("szdl.cli.benchmark", "run_benchmark"),
    "reproduce": ("szdl.cli.reproduce", "run_reproduce"),
    "figures": ("szdl.cli.commands", "run_figures"),
    "doctor": ("szdl.cli.doctor", "run_doctor"),
    "cache": ("szdl.cli.commands", "run_cache"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand.

    Args:
        argv: The arguments after ``szdl``. By default they are those of the process.

    Returns:
        The exit code. An error that the user can fix is printed as a message, and gives 1.
    """
    arguments = list(sys.argv[1:] if argv is None else argv)
    if argv is None:  # The process is szdl's own, and not that of a program which calls this function.
        reduce_garbage_collection()
    if arguments[:1] == ["train"]:  # Hydra parses its arguments.
        command = partial(_start_train, arguments[1:])
    else:
        command = partial(_start_command, build_parser().parse_args(arguments))
    with cache_leases(), restore_sigterm_on_exit():
        return run_with_error_messages(command)


def _start_train(arguments: list[str]) -> int:
    """Import Hydra, and run ``szdl train``."""
    prepare_process()
    from szdl.cli.train import run_train

    return run_train(arguments)


def _start_command(options: Namespace) -> int:
    """Import and run the subcommand that ``options`` names. ``szdl train`` uses ``_start_train`` instead."""
    prepare_process()
    module, function = _COMMANDS[options.command]
    return getattr(importlib.import_module(module), function)(options)
