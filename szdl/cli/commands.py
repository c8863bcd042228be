"""Implements the short subcommands.

Each ``run_*`` function takes the parsed arguments, which ``szdl.cli.arguments`` defines, and returns the exit
code. It imports what it needs, so that no command waits for the libraries of another.
"""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from szdl.about import DISCLAIMER
from szdl.cli.output import echo, print_table, show_table, warn
from szdl.errors import SzdlError, format_list, raise_all

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run


def run_collect(options: Namespace) -> int:
    """Join folds that were trained as separate jobs into complete runs."""
    from szdl.cli.terminal import show_run
    from szdl.evaluation.runs.collect import find_runs, join_runs
    from szdl.reporting.report import write_report
    from szdl.reporting.tracking import log_collected

    first_folder = Path(options.folders[0])
    is_run = (first_folder / "run.json").exists()
    output_dir = Path(options.output or (first_folder.resolve().parent if is_run else first_folder))
    failures = []
    for parts in find_runs(options.folders):
        try:
            run = join_runs(parts, output_dir)
        except SzdlError as error:
            failures.append(str(error))
        else:
            write_report(run)
            log_collected(run)
            show_run(run)
    raise_all(failures)
    return 0


def run_compare(options: Namespace) -> int:
    """Rank runs, test their differences, and write a table and a report."""
    from szdl.cli.terminal import show_comparison
    from szdl.evaluation.runs.collect import open_runs
    from szdl.evaluation.scoring.compare import compare
    from szdl.jobs.summaries import explain_missing_score, summarize_runs
    from szdl.reporting.comparison import write_comparison

    output_dir = Path(options.output).expanduser()
    if (output_dir / "run.json").exists():
        raise SzdlError(
            f"{options.output} is a run's folder, whose report would be lost. Choose another --output."
        )
    runs = open_runs(options.runs)
    scored_runs = [run for run in runs if not explain_missing_score(run)]
    # With too few scored runs, passing all of them raises the error that says what is missing.
    comparison = compare(scored_runs if len(scored_runs) > 1 else runs)
    summary = summarize_runs(runs, output_dir)
    show_table(summary.to_table())
    echo()
    show_comparison(comparison)
    echo(f"The table is in {summary.write()}, and also in .md and .tex files.")
    echo(f"Open {write_comparison(comparison, output_dir, summary.to_table())}", "bold")
    return 0


def run_audit(options: Namespace) -> int:
    """Check a run for leakage, confounds and a chance-level score, and add the findings to its report."""
    from szdl.evaluation.audit.checks import audit, estimate_audit_cost
    from szdl.reporting.verdict import state_score

    run = _open_run(options)
    n_fits, seconds = estimate_audit_cost(run, options.permutations)
    echo(
        f"Estimate: {n_fits} fits, about {_format_duration(seconds)}, plus reading each recording once. "
        "--permutations changes the number of fits. An interrupted audit resumes."
    )
    if options.estimate:
        return 0
    findings = audit(run, run.cohort(options.data_root), options.permutations)["findings"]
    echo(f"\n{state_score(run)}.", "bold")
    for finding in findings:
        is_flagged = finding["worrying"]
        echo(f"\n{finding['topic']}: {finding['text']}", "yellow" if is_flagged else None)
    echo()
    _update_report(run)
    return 0


def run_learning_curve(options: Namespace) -> int:
    """Train a run's model on fewer subjects, and show how the score depends on their number."""
    from szdl.reporting.learning_curve import write_learning_curve

    run = _open_run(options)
    curve = write_learning_curve(run, run.cohort(options.data_root), options.sizes, options.draws)
    rows = [
        [f"{n_subjects:.0f}", "n/a" if score is None else f"{score:.3f} ({low:.3f} to {high:.3f})"]
        for n_subjects, score, low, high in curve.table.rows()
    ]
    print_table(["Training subjects", f"{run.headline.title} (95 % confidence interval)"], rows)
    echo(curve.verdict)
    echo(f"The figure is {curve.figure}", "bold")
    return 0


def run_explain(options: Namespace) -> int:
    """Rank the channels and frequency bands by their importance, and add them to the run's report."""
    from szdl.evaluation.inference.explain import explain
    from szdl.reporting.model_use import build_hypothesis_tables, build_ranking_table

    run = _open_run(options)
    for leak in run.record["leaks"]:
        warn(leak)
    exact = getattr(options, "exact", False)  # Programs written before this flag existed do not pass it.
    explanation = explain(run, run.cohort(options.data_root), options.segments, exact=exact)
    if run.design.target.has_groups:
        effect = "the predicted probability of the true diagnosis drops"
    else:
        effect = "the absolute error rises"
    echo(f"The importance is how far {effect} when differences in power at a channel and band are removed:")
    for table in [build_ranking_table(explanation), *build_hypothesis_tables(run.fold_records)]:
        show_table(table)
    _update_report(run)
    return 0


def run_export(options: Namespace) -> int:
    """Save a run's models as one torch.export program, and describe its input."""
    from szdl.evaluation.inference.export import export

    run = _open_run(options)
    path = Path(options.output or run.folder / "model.pt2")
    metadata = export(run, path)
    echo(f"Wrote {path}. Load it with torch.export.load(path).module().", "bold")
    echo("For a GPU, first apply torch.export.passes.move_to_device_pass(program, 'cuda').")
    bag_size = metadata.get("bag_size")
    shape = f"({bag_size or 'batch'}, {len(metadata['channels'])}, {metadata['n_samples']})"
    echo(
        f"It takes preprocessed float32 segments of the shape {shape}, in microvolts at "
        f"{metadata['sfreq']:g} Hz, with the channels {', '.join(metadata['channels'])}."
    )
    if bag_size:
        echo(
            "The segments must all come from one recording. It returns that recording's probability for each."
        )
    else:
        echo("It returns a probability for each segment.")
    echo(DISCLAIMER)
    return 0


def run_figures(options: Namespace) -> int:
    """Draw the kinds of figure that the reproduced papers show, from a run's data and results."""
    from szdl.reporting.gallery import draw_gallery, write_gallery
    from szdl.reporting.paper_figures import PaperFigures

    run = _open_run(options)
    warnings = run.metrics["warnings"]
    output_dir = Path(options.output).expanduser() if options.output else run.folder / "figures"
    cohort = run.cohort(options.data_root)
    # Programs written before --all existed do not pass it.
    wants_all = getattr(options, "all", False)
    names = options.only or (PaperFigures.NAMES if wants_all else PaperFigures(run, cohort).list_relevant())
    gallery = draw_gallery(run, cohort, output_dir, names, options.format)
    for text in [*warnings, *gallery.omitted]:
        warn(text)
    echo(f"Drew {', '.join(figure.name for figure in gallery.figures) or 'nothing'}.")
    echo(f"Open {write_gallery(run, gallery, output_dir)}; the image files are in the same folder.", "bold")
    return 0


def run_cache(options: Namespace) -> int:
    """List the cached cohorts, features and downloads, or delete some of them."""
    from rich.filesize import decimal as format_size

    from szdl.data.store.cache import get_cache_folder
    from szdl.data.store.entries import clear_cache_entries, list_cache_entries

    if options.action == "clear":
        freed_bytes, in_use = clear_cache_entries(options.names)
        echo(f"Freed {format_size(freed_bytes)}.")
        if in_use:
            raise SzdlError(
                f"A running job uses {format_list(in_use)}, so that was kept. "
                "Clear it when the job has ended."
            )
        return 0
    cache_entries = list_cache_entries()
    echo(f"{get_cache_folder()} holds {format_size(sum(entry.size for entry in cache_entries))}.", "bold")
    if cache_entries:
        rows = [
            [entry.name, format_size(entry.size), f"{entry.what} (in use)" if entry.in_use else entry.what]
            for entry in cache_entries
        ]
        print_table(["Name", "Size", "Contents"], rows)
        echo("To delete entries, run szdl cache clear with their names, or cohorts, features or downloads.")
    return 0


def _open_run(options: Namespace) -> "Run":
    """Open the run that the arguments name."""
    from szdl.evaluation.runs.run import Run

    return Run(options.run, trusted=options.trust)


def _update_report(run: "Run") -> None:
    """Write the report again, so that it includes what the command added to the run."""
    from szdl.evaluation.runs.results import SIMULATED
    from szdl.reporting.report import write_report

    if run.metrics["simulated"]:
        warn(SIMULATED)
    echo(f"The report now includes this: {write_report(run)}", "bold")


def _format_duration(seconds: float) -> str:
    """Write a duration in seconds, minutes or hours."""
    if seconds > 90 * 60:
        return f"{seconds / 3600:.1f} hours"
    return f"{seconds / 60:.1f} minutes" if seconds >= 60 else f"{seconds:.0f} s"
