"""The phrases that the terminal and the report share."""

from typing import TYPE_CHECKING, Any

from szdl.evaluation.scoring.metrics import METRICS, by_subject, intervals, scores

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

NAMES = {name: name.replace("_", " ").capitalize() for name in METRICS} | {
    "npv": "NPV",
    "mcc": "MCC",
    "auc": "AUC",
    "brier": "Brier score",
}
_FRACTIONS = {"mcc", "kappa", "auc", "brier", "f1"}


def figure(name: str, value: float | None) -> str:
    if value is None:
        return "n/a"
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
    return phrase + f", repeated {protocol['repeats']} times" * (protocol["repeats"] > 1)


SITE_HEADER = ["Site held out", "Subjects", "AUC (95 % interval)", "Balanced accuracy"]


def site_rows(run: "Run") -> list[list[str]]:
    """Each site's own scores under ``cv=site``. Pooled ones also depend on how the sites' levels differ."""
    if run.record["protocol"]["name"] != "site":
        return []
    rows = []
    for (fold,), part in sorted(run.predictions.partition_by("fold", as_dict=True).items()):
        table = by_subject(part)
        own = {**scores(table), "intervals": intervals(table, binomial=True)}
        figures = [with_interval(name, own) for name in ("auc", "balanced_accuracy")]
        rows.append([str(run.overview["sites"][fold]), str(table["subject"].n_unique()), *figures])
    return rows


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
    opening = f"On {best['data']}{' (simulated)' * best['simulated']}, {best['name']}"
    accuracy = with_interval("accuracy", best["subject"])
    if not board["pairs"]:
        return f"{opening} stands alone, at {accuracy}."
    beaten = [
        pair["second"] for pair in board["pairs"] if pair["first"] == best["name"] and pair["p_holm"] <= 0.05
    ]
    verdict = (
        f"It is significantly better than {', '.join(beaten)}" if beaten else "No run is significantly worse"
    )
    return f"{opening} has the highest accuracy, {accuracy}. {verdict}, after correction."
