"""Implements ``szdl biomarkers``."""

from argparse import Namespace

from szdl.cli.output import echo, warn
from szdl.evaluation.biomarkers.analysis import find_biomarkers
from szdl.evaluation.biomarkers.results import LEAKAGE_CAUTION, TABLE_FILE, VALUES_FILE
from szdl.evaluation.runs.run import Run


def run_biomarkers(options: Namespace) -> int:
    """Test which measures of the EEG differ between a run's groups, and add them to its report."""
    run = Run(options.run, trusted=options.trust)
    papers = options.papers == [] or options.papers or False  # The flag without names means all four.
    biomarkers = find_biomarkers(run, options.permutations, papers, options.data_root)
    summary, *findings = biomarkers.sentences
    echo(summary, "bold")
    for sentence in findings:
        echo(f"- {sentence}")
    for notice in biomarkers.notices:
        (warn if notice.severity == "warning" else echo)(notice.text)
    echo(LEAKAGE_CAUTION)
    echo(f"All results are in {run.folder / TABLE_FILE}, and each subject's values are in {VALUES_FILE}.")

    from szdl.reporting.report import write_report  # An error need not wait for Matplotlib.

    echo(f"The report now includes this: {write_report(run)}", "bold")
    return 0
