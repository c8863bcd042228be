"""Results, as the terminal shows them."""

from szdl.about import DISCLAIMER
from szdl.cli.compare import show_comparison as show_comparison
from szdl.cli.output import say, table, warn
from szdl.evaluation.runs.run import Run
from szdl.reporting import wording


def show_run(run: Run) -> None:
    metrics, published = run.current_metrics, run.published
    say(
        f"\n{metrics['model']} on {metrics['data']}: {wording.protocol_phrase(run.record['protocol'])}",
        "bold",
    )
    say(f"{run.headline}.", "bold")
    scores = wording.metric_table(run)
    if published:
        scores.header.append("Published")
        scores.rows[0].append(f"{100 * published['accuracy']:.2f} %")
    for own in [*wording.tables_beside_headline(run), scores]:
        table(own.header, own.rows)
    for note in wording.notes_on_metrics(run):
        say(note)
    if published:
        say(wording.published_phrase(published))
    for warning in metrics["warnings"]:
        warn(warning)
    say(DISCLAIMER)
    say(f"Results are in {run.folder}; open {run.folder / 'report.html'}", "bold")
