"""Writes model_card.md, which tells whoever receives a final model what it is and where it applies."""

from dataclasses import replace

from szdl.about import DISCLAIMER, __version__
from szdl.evaluation.inference.conformal import count_required_subjects
from szdl.evaluation.runs.run import Run
from szdl.models.base import Model
from szdl.reporting.limitations import state_defects
from szdl.reporting.markdown import format_document
from szdl.reporting.methods import compose_run_methods
from szdl.reporting.pages import read_analysis
from szdl.reporting.participants import build_participant_table
from szdl.reporting.prose import count_noun, join_phrases
from szdl.reporting.references import cite_data, list_cited_references
from szdl.reporting.verdict import decide_verdict

_DEFAULT_COVERAGE = 0.9


def compose_model_card(run: Run, model: Model, n_subjects: int, stores_examples: bool) -> str:
    """Describe a final model without naming any subject or path.

    Args:
        run: The run whose model was fitted again.
        model: The final model.
        n_subjects: The number of subjects on which it was fitted.
        stores_examples: Whether the model holds features or signals of individual training subjects.

    Returns:
        The text of model_card.md.
    """
    methods, target, headline = compose_run_methods(run), run.design.target, run.headline
    task = (
        f"distinguishes {join_phrases(target.names)}" if target.has_groups else f"predicts {target.names[0]}"
    )
    purpose = (
        f"This model {task} from EEG. It was fitted on {count_noun(n_subjects, 'subject')} with szdl "
        f"{__version__}. {DISCLAIMER}"
    )
    opening = f"{state_defects({run.record['name']: run})} {purpose}".strip()
    description = {
        "Use": [
            "Run szdl predict with this folder and your recordings, or call szdl.open_run(folder).predict."
        ],
        "Cross-validated performance": [
            f"{headline.title} with its 95 % confidence interval: {headline.figure}, on "
            f"{count_noun(run.current_metrics['n_subjects'], 'test subject')}. {decide_verdict(run).text}",
            f"This was estimated by {run.splitter.description}, with models that had the same settings and "
            "fewer training subjects. The final model itself has not been tested.",
        ],
        "Required recordings": _describe_requirements(run, model),
        "Limits": _list_limits(run, model),
        "Privacy": [_describe_privacy(stores_examples)],
        "Preprocessing": [methods["Preprocessing"]],
        "Model": [methods["Model"]],
    }
    data_references = cite_data(run.record)
    population = replace(build_participant_table(run), title="Training population")
    if data_references:
        population.notes.append(f"The data are from {join_phrases(data_references)}.")
    cited = " ".join([methods["Preprocessing"], methods["Model"], *data_references])
    parts = [
        format_document(f"Model card: {run.record['name']}", opening, description),
        population.to_markdown(),
        format_document("", "", {"References": list_cited_references(cited, data_references)}),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _describe_requirements(run: Run, model: Model) -> list[str]:
    cohort = run.record["cohort"]
    requirements = model.get_requirements(cohort["sfreq"])
    channels = ", ".join(cohort["channels"])
    seconds = max(cohort["n_samples"] / cohort["sfreq"], model.min_recording_seconds)
    lowest_rate = (
        f" The lowest rate that it accepts is {requirements.sfreq:g} Hz." if requirements.sfreq else ""
    )
    paragraphs = [
        f"Channels: {channels}." if requirements.montage else f"Channels: any. Training used {channels}.",
        f"Sampling rate: the model was trained at {cohort['sfreq']:g} Hz, to which other rates are resampled."
        + lowest_rate,
        f"Length: at least {seconds:.4g} s, and preferably as long as the training recordings, which gave "
        f"{cohort['segments'] / cohort['subjects']:.3g} segments per subject.",
    ]
    if requirements.unit:
        paragraphs.append("Amplitude: the recording must state its unit correctly, or be given one.")
    if model.adapts_to_sites:
        paragraphs.append("Site: a decision needs other recordings from the same site, or a training site.")
    return paragraphs


def _list_limits(run: Run, model: Model) -> list[str]:
    metrics, target = run.current_metrics, run.design.target
    transfer = "It was tested" if run.splitter.tests_on_new_sites else "It has not been tested"
    limits = [
        "The score applies to subjects, equipment and recording conditions like those in training. "
        f"{transfer} at a site that it was not trained on."
    ]
    n_smallest = min(metrics.get("n_by_group") or [metrics["n_subjects"]])
    if run.record["leaks"]:
        limits.append("Because the run leaks, the model gives no decision and no prediction interval.")
    elif n_smallest < count_required_subjects(_DEFAULT_COVERAGE):
        limits.append("The run had too few test subjects for a decision or an interval at a coverage of 0.9.")
    else:
        promise = (
            "Decisions are withheld so that, by default, at most about 10 % of each group get a wrong one."
            if target.has_groups
            else "By default, the prediction interval contains the true value for about 90 % of subjects."
        )
        limits.append(f"{promise} This is approximate, and holds on average over studies like this one.")
    if target.has_groups:
        shares = "groups of equal size" if model.balances_groups else "the groups' shares in training"
        limits.append(
            f"The probabilities assume {shares}. A person who belongs to none of the groups still gets them."
        )
    audit = read_analysis(run, "audit")
    if audit is None:
        limits.append("The run was not audited for confounds.")
    elif any(finding["worrying"] and finding["topic"] == "Confounds" for finding in audit["findings"]):
        limits.append("The run's audit flagged a possible confound, which the run's report explains.")
    if codes := dict.fromkeys(notice.code for notice in run.notices if notice.severity == "warning"):
        limits.append(
            f"The run had warnings of these kinds, which its report explains: {join_phrases(codes)}."
        )
    return limits


def _describe_privacy(stores_examples: bool) -> str:
    summaries = (
        "the test subjects' sorted scores without their IDs, and the range and quartiles of measures of "
        "signal quality"
    )
    if stores_examples:
        return (
            "This model stores training examples, or is a user's estimator that may do so: the features or "
            "signals of individual subjects, with their labels. Share it only with people who may see the "
            f"data. The folder also holds {summaries}."
        )
    return (
        f"The folder holds no subject's name, file path, signal or covariates. It holds the fitted model, "
        f"{summaries}. Like any fitted model, it is derived from the data, and is not proven to be anonymous."
    )
