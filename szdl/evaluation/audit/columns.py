"""The label table's columns as suspects, and those of them that cannot be tested."""

import re
from dataclasses import dataclass, replace

import numpy as np

from szdl.data.labels.groups import Groups
from szdl.data.labels.tables import MISSING, number
from szdl.evaluation.audit.suspects import People, Suspect

# These have kept their names whatever the table calls them.
TITLES = {"age": "Age", "sex": "Sex", "site": "Site", "date": "Recording date"}
# The table's dates once more, where they lie too close together for ``date``.
TITLES["day of recording"] = "Recording date, by day,"
_DIAGNOSIS_WORDS = {
    "diagnosis", "diagnoses", "diagnosed", "diag", "dx", "icd", "dsm", "group", "grp", "label", "class",
    "target", "status", "case", "patient", "patients", "control", "controls", "healthy", "hc", "ill", "sick",
    "disease", "disorder", "schizophrenia", "sz", "scz", "psychosis",
}  # fmt: skip


@dataclass
class Column:
    """``flaw`` is why it is not tested: constant, empty, one group, identifier or diagnosis."""

    suspect: Suspect
    flaw: str | None


def columns(people: People, groups: Groups) -> list[Column]:
    names = dict.fromkeys(name for one in people.examined for name in one.source.covariates)
    suspects = [_suspect(people, name) for name in names if name != "role"]
    return [Column(suspect, _flaw(suspect, people.labels, groups)) for suspect in suspects]


def _suspect(people: People, name: str) -> Suspect:
    cells = {str(one.source.covariates.get(name, "")) for one in people.examined}
    numbers = {cell: number(cell) for cell in cells if cell.casefold() not in MISSING}
    # A stray remark among the numbers, such as "unknown", is a missing value.
    numeric = sum(value is not None for value in numbers.values()) >= 0.8 * len(numbers) and name != "site"
    if numeric:
        values = people.mean(lambda one: numbers.get(str(one.source.covariates.get(name, ""))))
        values = np.where(np.abs(values) < 1e100, values, np.nan)
    else:
        values = people.usual(lambda one: one.source.covariates.get(name))
    return Suspect(name, "it", values, column=True)


def variants(suspect: Suspect) -> list[Suspect]:
    """A few numbers may be codes, whose order means nothing; and dates come in batches."""
    count = len(set(suspect.values[suspect.known]))
    if not suspect.numeric or (count > 6 and suspect.cause != "date"):
        return [suspect]
    banded = replace(suspect, values=suspect.values.round(6)).banded()
    return [banded] if count == 2 else [suspect, banded]


def _flaw(suspect: Suspect, labels: np.ndarray, groups: Groups) -> str | None:
    values, own = suspect.values[suspect.known], labels[suspect.known]
    levels = set(values)
    if len(set(own)) == 1 and len(values) >= (labels == own[0]).sum() / 2:
        return "one group"
    if len(values) < len(labels) / 2:
        return "empty"
    if len(levels) == 1:
        return "constant"
    if not suspect.numeric and len(levels) > max(2, 0.8 * len(values)):
        return "identifier"
    if restates(suspect, labels) and _reads_as_diagnosis(suspect, groups):
        return "diagnosis"
    return None


def restates(suspect: Suspect, labels: np.ndarray) -> bool:
    """Whether it has a few values, each of which occurs in one group only."""
    first, second = (set(suspect.values[suspect.known & (labels == label)]) for label in (0, 1))
    return not first & second and len(first | second) <= max(2, min(6, suspect.known.sum() // 4))


def _reads_as_diagnosis(suspect: Suspect, groups: Groups) -> bool:
    """No statistic tells a copy of the diagnosis from a clinic that saw only patients. The words may."""
    text = " ".join([suspect.cause, *map(str, set(suspect.values))])
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())
    own = {name.casefold() for name in [*groups.names, groups.condition] if len(name) > 1}
    return bool(set(words) & (_DIAGNOSIS_WORDS | own))
