"""Tables of what a model uses: the ranking of ``szdl explain``, and the hypotheses of ``adaptive``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from szdl.reporting.tables import Table

_HYPOTHESES = {
    "none": "No effect",
    "diffuse": "Small effects in all features",
    "block": "Small effects mainly in one block of features",
    "region": "An effect in one region",
    "features": "Large effects in one or two features",
}
_DETAILS = {"features": "{}", "regions": "the {} channels", "blocks": "the {} block"}
_MAX_DETAILS = 8
_MIN_MEAN_WEIGHT = 0.01


def build_ranking_table(explanation: Mapping[str, Any]) -> Table:
    """Tabulate the most important channels and bands, given the content of explanation.json."""
    ranking = explanation["ranking"]
    header = ["Channel", "Band", "Importance"]
    rows = [[entry["channel"], entry["band"], f"{entry['importance']:.4f}"] for entry in ranking]
    if "low" not in explanation:  # Earlier versions stored no intervals.
        return Table("The most important channels and bands", header, rows)
    for row, entry in zip(rows, ranking, strict=True):
        interval = "not available" if entry["low"] is None else f"{entry['low']:.4f} to {entry['high']:.4f}"
        row += [interval, f"{entry['positive_folds']} of {explanation['folds']}"]
    n_cells = np.size(explanation["importance"])
    notes = [
        f"The intervals are over the {explanation['subjects']} test subjects, for these fitted models. They "
        f"are not corrected for showing the largest of {n_cells} values."
    ]
    if explanation["method"] == "one gradient":
        notes.append("The values were estimated from one gradient. Run szdl explain --exact to measure them.")
    elif explanation["method"] == "bisection":
        notes.append(
            "Channels with little influence were tested together, and share their importance equally. "
            "Run szdl explain --exact to test each of them."
        )
    header += ["95 % interval", "Folds where positive"]
    return Table("The most important channels and bands", header, rows, notes)


def build_hypothesis_tables(fold_records: Sequence[Mapping[str, Any]]) -> list[Table]:
    """Tabulate the posterior weights that ``model=adaptive`` gave to its hypotheses in each fold.

    A hypothesis says where the effect lies, for example in one scalp region or in a few features.

    Args:
        fold_records: The content of each fold.json.

    Returns:
        A table of the kinds of hypothesis, and a table of the feature sets, regions and single features with
        the most weight, if any reaches a mean weight of 0.01. The list is empty for other models.
    """
    folds = [record["chosen"] for record in fold_records if "hypotheses" in record.get("chosen", {})]
    if not folds:
        return []
    kinds = [{name: fold["hypotheses"][key] for key, name in _HYPOTHESES.items()} for fold in folds]
    note = (
        "A weight is a hypothesis's posterior probability given one fold's training subjects. It is not a "
        "p value. The folds share most of their training subjects, so a new cohort may differ more."
    )
    header = ["Mean weight", "Range over folds", "Folds where largest"]
    tables = [Table("Hypotheses", ["Hypothesis", *header], _tabulate(kinds, list(kinds[0])), [note])]

    details = [
        {text.format(name): weight for key, text in _DETAILS.items() for name, weight in fold[key].items()}
        for fold in folds
    ]
    names = {name for weights in details for name in weights}
    means = {name: np.mean([weights.get(name, 0) for weights in details]) for name in sorted(names)}
    notable = sorted(
        (name for name in means if means[name] >= _MIN_MEAN_WEIGHT), key=lambda name: -means[name]
    )
    if notable:
        note = "Similar features share their weight. A feature of a region also counts for that region."
        rows = _tabulate(details, notable[:_MAX_DETAILS])
        tables.append(Table("Where the effect lies", ["Feature, region or block", *header], rows, [note]))
    return tables


def _tabulate(folds: Sequence[Mapping[str, float]], names: Sequence[str]) -> list[list[str]]:
    """Make a table row for each hypothesis in ``names``, given each fold's ``{hypothesis: weight}``.

    A row gives the mean weight, its range over folds, and the number of folds in which it is the largest.
    """
    leaders = [max(weights, key=weights.__getitem__) for weights in folds]
    rows = []
    for name in names:
        weights = [fold.get(name, 0) for fold in folds]
        spread, n_leading = f"{min(weights):.2f} to {max(weights):.2f}", leaders.count(name)
        rows.append(
            [name[0].upper() + name[1:], f"{np.mean(weights):.2f}", spread, f"{n_leading} of {len(folds)}"]
        )
    return rows
