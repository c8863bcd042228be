"""Results, as the terminal shows them."""

from szdl.about import DISCLAIMER
from szdl.cli.compare import show_comparison as show_comparison
from szdl.cli.output import say, table, warn
from szdl.evaluation.runs.run import Run
from szdl.reporting import wording


def show_run(run: Run) -> None:
    metrics, published = run.metrics, run.published
    say(
        f"\n{metrics['model']} on {metrics['data']}: {wording.protocol_phrase(run.record['protocol'])}",
        "bold",
    )
    rows = [
        [title, *(wording.with_interval(name, metrics[level]) for level in ("subject", "segment"))]
        for name, title in wording.NAMES.items()
    ]
    header = [
        "Metric (95 % interval)",
        f"{metrics['n_subjects']} subjects",
        f"{metrics['n_segments']} segments",
    ]
    if published:
        header.append("Published")
        rows[0].append(f"{100 * published['accuracy']:.2f} %")
    table(header, rows)
    if sites := wording.site_rows(run):
        table(wording.SITE_HEADER, sites)
    groups, patients = run.groups, metrics["n_patients"]
    say(
        f"Sensitivity is of {groups.patients} ({patients} subjects), "
        f"and specificity of {groups.controls} ({metrics['n_subjects'] - patients})."
    )
    say(
        f"Always guessing the larger class scores {wording.figure('accuracy', metrics['larger_class_rate'])}."
    )
    if published:
        say(wording.published_phrase(published))
    for warning in metrics["warnings"]:
        warn(warning)
    say(DISCLAIMER)
    say(f"Results are in {run.folder}; open {run.folder / 'report.html'}", "bold")
