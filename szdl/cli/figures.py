"""``szdl figures``."""

from argparse import Namespace
from pathlib import Path

from szdl.cli.output import say, warn
from szdl.evaluation.runs.run import Run
from szdl.reporting.exhibits import Exhibits
from szdl.reporting.gallery import draw_gallery, write_gallery


def command(options: Namespace) -> int:
    run = Run(options.run, trusted=options.trust)
    warnings = run.metrics["warnings"]
    folder = Path(options.output).expanduser() if options.output else run.folder / "figures"
    names = options.only or Exhibits.NAMES
    gallery = draw_gallery(run, run.cohort(options.data_root), folder, names, options.format)
    for text in [*warnings, *gallery.omitted]:
        warn(text)
    say(f"Drew {', '.join(figure.name for figure in gallery.figures) or 'nothing'}.")
    say(f"Open {write_gallery(run, gallery, folder)}; the files are beside it.", "bold")
    return 0
