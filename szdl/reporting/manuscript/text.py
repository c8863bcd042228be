"""Writes the prose of a manuscript's methods and results. Every number in it is read from the runs."""

from dataclasses import dataclass
from typing import Any

from szdl.evaluation.biomarkers.results import Biomarkers
from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.headline import Headline
from szdl.evaluation.scoring.metric_table import METRIC_TABLE
from szdl.reporting.manuscript.flow import Stage
from szdl.reporting.manuscript.models import (
    PairedTest,
    format_difference,
    format_headline,
    format_p,
    format_score,
)
from szdl.reporting.methods import compose_run_methods
from szdl.reporting.prose import count_noun, join_phrases
from szdl.reporting.verdict import decide_verdict, list_report_findings

# The paragraphs under each heading.
Sections = dict[str, list[str]]

_CI = "95 % CI "
_SECONDARY_METRICS = ("accuracy", "balanced_accuracy", "sensitivity", "specificity", "mae")


@dataclass
class Analysis:
    """Everything that a manuscript reports.

    Attributes:
        runs: The runs by name. The first is the main one.
        tests: The paired tests against the main run.
        stages: The flow of the main run's recordings and subjects.
        audit: The content of the main run's audit.json, if it was audited.
        biomarkers: The main run's biomarkers, if they were computed.
    """

    runs: dict[str, Run]
    tests: dict[str, PairedTest]
    stages: list[Stage]
    audit: dict[str, Any] | None
    biomarkers: Biomarkers | None

    @property
    def main(self) -> Run:
        """The run that the manuscript is about."""
        return next(iter(self.runs.values()))

    @property
    def flagged_findings(self) -> list[dict[str, Any]]:
        """The audit's findings that are flagged as problems. The list is empty if there was no audit."""
        findings = list_report_findings(self.main, self.audit) if self.audit else []
        return [finding for finding in findings if finding["worrying"]]


def compose_methods(analysis: Analysis) -> Sections:
    """Write the Methods: the main run in full, and each comparison run only where it differs from that."""
    main_methods = compose_run_methods(analysis.main)
    sections = {heading: [paragraph] for heading, paragraph in main_methods.items()}
    software = sections.pop("Software")
    if analysis.audit:
        sections["Statistical analysis"].append(_describe_audit(analysis.main, analysis.audit))
    if analysis.biomarkers:
        sections["Group differences in EEG measures"] = [analysis.biomarkers.method]
    comparisons = []
    for name, run in list(analysis.runs.items())[1:]:
        differing = {
            heading.lower(): paragraph
            for heading, paragraph in compose_run_methods(run).items()
            if paragraph != main_methods[heading]
        }
        if differing:
            opening = (
                f"The comparison {name} differed from the main analysis in its {join_phrases(differing)}."
            )
            comparisons.append(" ".join([opening, *differing.values()]))
        else:
            comparisons.append(f"The comparison {name} had the same settings as the main analysis.")
    if analysis.tests:
        comparisons.append(
            "Each comparison on the same test subjects was tested against the main model by a two-sided "
            "z-test of the difference in the primary metric. Its variance came from a paired jackknife over "
            "subjects, and was multiplied by the factor for chance level and by a further 1.3. The p-values "
            "were corrected for the number of these tests (Holm 1979)."
        )
    if comparisons:
        sections["Comparisons"] = comparisons
    return sections | {"Software": software}


def _describe_audit(run: Run, audit: dict[str, Any]) -> str:
    n_permutations = len(audit["chance"]["null_auc"])
    role = (
        " This test decided whether the score was above chance." if decide_verdict(run).p is not None else ""
    )
    return (
        f"For a permutation test, the model was cross-validated again on "
        f"{count_noun(n_permutations, 'permutation')} of the subjects' labels.{role} The run was also "
        "audited for leakage, by comparing folds over subjects with folds over segments, and for "
        "confounds among the covariates and the technical properties of the recordings."
    )


def compose_results(analysis: Analysis, figure_numbers: dict[str, int]) -> Sections:
    """Report the subjects, the performance, the comparisons, the audit and the biomarkers.

    Args:
        analysis: What to report.
        figure_numbers: The number of each figure that was drawn, by its name.

    Returns:
        The paragraphs under each heading.
    """
    run = analysis.main
    shown = {
        "roc": "the receiver operating characteristic",
        "predictions": "the predictions",
        "calibration": "the calibration",
        "spectra": "the power spectra",
    }
    pointers = [f"Figure {figure_numbers[name]} {shown[name]}" for name in shown if name in figure_numbers]
    pointers[0] = pointers[0].replace(" the ", " shows the ", 1)
    sections = {
        "Subjects": [_report_subjects(analysis, figure_numbers["flow"])],
        "Performance": [
            " ".join([*_report_performance(run), f"{join_phrases(pointers)}."]),
            *_report_breakdowns(run),
        ],
    }
    if len(analysis.runs) > 1:
        sections["Comparisons"] = [" ".join(_report_comparisons(analysis))]
    if analysis.audit:
        sections["Audit"] = [_report_audit(analysis)]
    if analysis.biomarkers:
        numbers = [str(number) for name, number in figure_numbers.items() if name.startswith("biomarker")]
        pointer = f"See Figure{'s' if len(numbers) > 1 else ''} {join_phrases(numbers)}."
        sections["Group differences in EEG measures"] = [" ".join([*analysis.biomarkers.sentences, pointer])]
    return sections


def _report_subjects(analysis: Analysis, figure_number: int) -> str:
    metrics, target = analysis.main.current_metrics, analysis.main.design.target
    *earlier, analysed, scored = analysis.stages
    *recordings, subjects, segments = analysed.counts
    data = join_phrases(map(str, [*recordings, segments]))
    sentences = [f"The analysis included {subjects}, with {data} (Figure {figure_number}, Table 1)."]
    if excluded := [str(count) for stage in earlier for count in stage.exclusions]:
        sentences.append(f"Before that, we excluded {join_phrases(excluded)}.")
    tested = f"The model was tested on {count_noun(metrics['n_subjects'], 'subject')}"
    if target.has_groups:
        sizes = [*metrics["n_by_group"], *[0] * target.width]  # The last groups may have no test subject.
        groups = join_phrases(
            f"{size} in the group {name}" for name, size in zip(target.names, sizes, strict=False)
        )
        sentences.append(f"{tested}: {groups}.")
    else:
        low, high = metrics["target_range"]
        sentences.append(f"{tested}, whose {target.names[0]} ranged from {low:g} to {high:g}.")
    if analysed.exclusions:
        sentences.append(
            f"The primary metric was based on {scored.counts[0]}, without "
            f"{join_phrases(map(str, analysed.exclusions))}."
        )
    return " ".join(sentences)


def _name_metric(headline: Headline) -> str:
    return f"{headline.metric} {headline.among}".strip()


def _report_performance(run: Run) -> list[str]:
    headline, scores, verdict = run.headline, run.current_metrics["subject"], decide_verdict(run)
    if headline.value is None:
        sentences = [verdict.text]
    else:
        sentences = [
            f"The subject-level {_name_metric(headline)} was {format_headline(headline, _CI)}, as Table 2 "
            f"shows. This was {verdict.phrase}."
        ]
        if verdict.basis == "permutation" and verdict.above_chance != headline.above_chance:
            sentences.append("The interval gives the precision of the score, and is not the test.")
    if headline.among:
        pooled = format_score("auc" if "auc" in scores else "r2", scores, _CI)
        sentences.append(f"Without adjustment, the {headline.metric} was {pooled}.")
    secondary = [
        f"the {METRIC_TABLE[name].label.lower()} was {format_score(name, scores, _CI)}"
        for name in _SECONDARY_METRICS
        if scores.get(name) is not None
    ]
    if scores.get("brier") is not None:
        secondary.append(f"the Brier score was {format_score('brier', scores, _CI)}")
    if secondary:
        sentences.append(f"T{join_phrases(secondary)[1:]}.")
    if "baseline_mae" in scores:
        baseline = format_score("baseline_mae", scores, _CI)
        sentences.append(f"Predicting the training mean gave a mean absolute error of {baseline}.")
    return sentences


def _report_breakdowns(run: Run) -> list[str]:
    """Write the paragraph with the score of each group, of each site, and of the covariate-only model."""
    metrics, metric = run.current_metrics, run.design.target.metric

    def format_estimate(value: float | None, interval: list[float]) -> str:
        return (
            "not defined" if value is None else f"{value:.3f} ({_CI}{interval[0]:.3f} to {interval[1]:.3f})"
        )

    sentences = []
    if groups := metrics["subject"].get("groups"):
        scores = [f"{format_estimate(row['auc'], row['interval'])} for {row['group']}" for row in groups]
        sentences.append(f"The AUC of each group against the others was {join_phrases(scores)}.")
    if sites := metrics.get("sites"):
        scores = [
            f"{format_estimate(row['value'], row['interval'])} at site {row['site']} "
            f"(n = {row['n_subjects']})"
            for row in sites
        ]
        sentences.append(f"The {metric} was {join_phrases(scores)}.")
    if covariates := metrics.get("covariates"):
        alone, both = (Headline.from_dict(covariates[key]) for key in ("columns", "both"))
        sentences.append(
            f"A model of {join_phrases(run.design.adjusted.columns)} alone had an unadjusted "
            f"{_name_metric(alone)} of {format_headline(alone, _CI)}, and together with the EEG of "
            f"{format_headline(both, _CI)}."
        )
    return [" ".join(sentences)] if sentences else []


def _report_audit(analysis: Analysis) -> str:
    """Write the paragraph that quotes the audit's flagged findings.

    A finding that names a subject or a file is mentioned only by its kind.
    """
    flagged, manifest = analysis.flagged_findings, analysis.main.manifest
    names = {*manifest["subject"], *manifest["file"].drop_nulls()}
    sentences = [f"The audit flagged {count_noun(len(flagged), 'finding') if flagged else 'nothing'}."]
    for finding in flagged:
        words = {word.strip(".,;:()") for word in finding["text"].split() if not word.isdigit()}
        if any(name in words or (" " in name and name in finding["text"]) for name in names):
            kind = finding["topic"].lower() if finding["code"] == "unclassified" else finding["code"]
            sentences.append(f"One finding concerned individual subjects ({kind.replace('_', ' ')}).")
        else:
            sentences.append(finding["text"])
    return " ".join(sentences)


def _report_comparisons(analysis: Analysis) -> list[str]:
    sentences = []
    for name, run in list(analysis.runs.items())[1:]:
        sentences.append(
            f"For {name}, the {_name_metric(run.headline)} was {format_headline(run.headline, _CI)}."
        )
        if test := analysis.tests.get(name):
            direction = "higher" if test.difference.value > 0 else "lower"
            outcome = (
                f"significantly {direction} than"
                if test.p_holm <= 0.05
                else "not significantly different from"
            )
            p = format_p(test.p_holm)
            sentences.append(
                f"This was {outcome} the main model's, with a difference of "
                f"{format_difference(test.difference, _CI)} and a corrected p {p if '<' in p else f'= {p}'}."
            )
        else:
            sentences.append(
                "It was not tested against the main model, because a paired test needs two complete runs "
                "without leakage, on the same test subjects and with the same metric."
            )
    return sentences
