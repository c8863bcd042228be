"""Implements ``szdl preview``."""

from argparse import Namespace
from pathlib import Path

from szdl.cli.output import echo
from szdl.jobs.compose import compose_user_config


def run_preview(options: Namespace) -> int:
    """Draw what a network receives, before and after augmentation."""
    config = compose_user_config(options.overrides)
    from szdl.jobs.preview import write_preview  # A mistyped override is reported before torch is loaded.

    output_dir = Path(options.output).expanduser()
    for path in write_preview(config, output_dir, options.segments):
        echo(str(path))
    echo(f"The figures are in {output_dir}, and their arrays in inputs.npz.", "bold")
    return 0
