"""The phrases that the terminal and the report share."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from szdl.evaluation.scoring.headline import Headline
from szdl.evaluation.scoring.metrics import METRICS
from szdl.reporting.tables import Table

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

NAMES = {name: name.replace("_", " ").capitalize() for name in METRICS} | {
    "npv": "NPV",
    "mcc": "MCC",
    "auc": "AUC",
    "brier": "Brier score",
}
_TITLES = NAMES | {"r2": "R2", "mae": "Mean absolute error", "baseline_mae": "The same, of the training mean"}
_FRACTIONS = {"mcc", "kappa", "auc", "brier", "f1", "r2", "headline"}
_AMOUNTS = {"mae", "baseline_mae"}


def figure(name: str, value: float | None) -> str:
    if value is None:
        return "n/a"
    if name in _AMOUNTS:
        return f"{value:.4g}"
    return f"{value:.3f}" if name in _FRACTIONS else f"{100 * value:.1f} %"


def with_interval(name: str, scores: dict[str, Any]) -> str:
    """``75.0 % (64.8 to 83.0)``."""
    bounds = scores["intervals"][name]
    if scores[name] is None or bounds is None:
        return figure(name, scores[name])
    low, high = (figure(name, bound).removesuffix(" %") for bound in bounds)
    return f"{figure(name, scores[name])} ({low} to {high})"


def difference(name: str, pair: dict[str, Any]) -> str:
    if name not in pair:
        return "n/a"
    scale, digits = (1, 3) if name in _FRACTIONS else (100, 1)
    value, low, high = (
        f"{scale * number:+.{digits}f}" for number in (pair[name]["difference"], *pair[name]["interval"])
    )
    return f"{value} ({low} to {high})"


def protocol_phrase(protocol: dict[str, Any]) -> str:
    share = f"{protocol['test_fraction'] or 0:.0%}".replace("%", " %")
    phrase = {
        "subject": f"{protocol['folds']}-fold cross-validation over subjects",
        "loso": "leave-one-subject-out cross-validation",
        "holdout": f"a hold-out of {share} of subjects",
        "segment": f"a hold-out of {share} of segments"
        if protocol["test_fraction"]
        else f"{protocol['folds']}-fold cross-validation over segments",
        "transfer": "training on one cohort and testing on another",
        "site": "holding out each site in turn",
    }[protocol["name"]]
    return f"{phrase}, repeated {protocol['repeats']} times" if protocol["repeats"] > 1 else phrase


SITE_HEADER = ["Site held out", "Subjects", "AUC (95 % interval)", "Balanced accuracy"]


def verdict(run: "Run") -> str:
    """What the headline means, in a sentence."""
    headline = run.headline
    if run.record["leaks"]:
        return "This run leaks, and its score will not hold on a new patient."
    if headline.value is None:
        return "No two tested subjects can be compared, so there is no score."
    verb = "is " if headline.above_chance else ""
    return f"On subjects that it had not seen, the model {verb}{headline.verdict}."


def census(run: "Run") -> str:
    """Who was tested."""
    metrics, target = run.current_metrics, run.design.target
    if "target_range" in metrics:
        who = "{} from {:g} to {:g}".format(target.names[0], *metrics["target_range"])
    else:
        who = ", ".join(
            f"{count} {name}" for count, name in zip(metrics["n_by_group"], target.names, strict=False)
        )
    return f"{metrics['n_subjects']} subjects ({who}), {metrics['n_segments']} segments"


def metric_table(run: "Run") -> Table:
    metrics = run.current_metrics
    counts = [f"{metrics['n_subjects']} subjects", f"{metrics['n_segments']} segments"]
    rows = [
        [title, *(with_interval(name, metrics[level]) for level in ("subject", "segment"))]
        for name, title in _TITLES.items()
        if name in metrics["subject"]
    ]
    kind = "Pooled metric" if run.design.qualifier else "Metric"
    return Table("Metrics", [f"{kind} (95 % interval)", *counts], rows)


def tables_beside_headline(run: "Run") -> list[Table]:
    """Those that apply: of each site, of the covariates, of each pair of groups, and the confusion matrix."""
    metrics, names = run.current_metrics, run.design.target.names
    subject, title = (
        metrics["subject"],
        f"{replace(run.headline, among='').title} (95 % interval)",
    )
    tables = []
    if rows := site_rows(run):
        first = SITE_HEADER[0] if metrics["protocol"] == "site" else "Site"
        header = [first, SITE_HEADER[1], title, SITE_HEADER[3]]
        tables.append(Table("Sites", header[: len(rows[0])], rows))
    if covariates := metrics.get("covariates"):
        columns = " and ".join(run.design.adjusted.columns)
        sources = {"columns": f"{columns} alone", "eeg": "the EEG alone", "both": "both"}
        rows = [[words, Headline.from_facts(covariates[key]).figure] for key, words in sources.items()]
        tables.append(Table("Covariates", ["Predicted from", title], rows))
    if "pairs" in subject:
        rows = [[f"{own['group']} against the rest", _spanned(own["auc"], own)] for own in subject["groups"]]
        rows += [[" against ".join(own["groups"]), _spanned(own["auc"], own)] for own in subject["pairs"]]
        counts = [[f"{count / metrics['n_repeats']:.4g}" for count in row] for row in subject["confusion"]]
        tables.append(Table("Groups", ["Groups", "AUC (95 % interval)"], rows))
        header = ["Confusion matrix", *(f"taken for {name}" for name in names)]
        tables.append(
            Table("Confusion matrix", header, [[name, *row] for name, row in zip(names, counts, strict=True)])
        )
    return tables


def _spanned(value: float | None, entry: dict[str, Any]) -> str:
    return with_interval("auc", {"auc": value, "intervals": {"auc": entry["interval"]}})


def site_rows(run: "Run") -> list[list[str]]:
    """Each tested site's own scores."""
    return [
        [own["site"], str(own["n_subjects"]), _spanned(own["value"], own)]
        + ([figure("accuracy", own["balanced_accuracy"])] if run.design.target.has_groups else [])
        for own in run.current_metrics.get("sites", [])
    ]


def notes_on_metrics(run: "Run") -> list[str]:
    metrics, names, notes = run.current_metrics, run.design.target.names, []
    if "n_patients" in metrics:
        notes.append(
            f"Sensitivity is of {names[1]} ({metrics['n_patients']} subjects), and specificity of {names[0]} "
            f"({metrics['n_subjects'] - metrics['n_patients']}), at a probability of 0.5."
        )
    if "at_assumed_share" in metrics:
        found = {name: figure(name, value) for name, value in metrics["at_assumed_share"].items()}
        notes.append(
            f"The probabilities assume that {100 * metrics['assumed_shares'][1]:.0f} % of subjects are "
            f"patients. With that as the threshold, sensitivity is {found['sensitivity']} and "
            f"specificity {found['specificity']}."
        )
    if "larger_class_rate" in metrics:
        notes.append(
            f"Always guessing the larger class scores {figure('accuracy', metrics['larger_class_rate'])}."
        )
    return notes


def published_phrase(published: dict[str, Any]) -> str:
    return (
        f"{published['paper']}: {100 * published['accuracy']:.2f} % accuracy, "
        f"published with {published['protocol']}."
    )


DIFFERENT_COHORTS = (
    "These runs tested different cohorts or subjects. Each group is ranked alone, and no pair crosses groups."
)


def board_verdict(board: dict[str, Any]) -> str:
    best = board["runs"][0]
    opening = f"On {best['data']}{' (simulated)' if best['simulated'] else ''}, {best['name']}"
    headline = Headline.from_facts(best["headline"])
    if not board["pairs"]:
        return f"{opening} stands alone. {headline}."
    beaten = [
        pair["second"] for pair in board["pairs"] if pair["first"] == best["name"] and pair["p_holm"] <= 0.05
    ]
    verdict = (
        f"It is significantly better than {', '.join(beaten)}" if beaten else "No run is significantly worse"
    )
    return f"{opening} has the highest {headline.metric}, {headline.figure}. {verdict}, after correction."
