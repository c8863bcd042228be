"""The search for confounds on a run's cohort, and what the run's predictions owe to each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.data.survey.examination import Examined, survey_cohort
from szdl.design.design import Design
from szdl.errors import SzdlError
from szdl.evaluation.audit import wording
from szdl.evaluation.audit.confounds import Confound, confound_predictions, signal_confounds, table_confounds
from szdl.evaluation.audit.search import Result, Search, search, shared_signal
from szdl.evaluation.audit.statistics import ALPHA, dependence, matched
from szdl.evaluation.audit.suspects import Suspect
from szdl.evaluation.audit.wording import Finding
from szdl.evaluation.runs.splits import Split
from szdl.evaluation.scoring.headline import is_crossed
from szdl.evaluation.scoring.metrics import LEVELS, by_subject, intervals, jackknife, scores, subject_labels

_FEWEST_PAIRS = 5


def scored(predictions: pl.DataFrame, level: str, design: Design | None = None) -> dict[str, Any]:
    """The ``headline`` at that level, and beside it the pooled accuracy and AUC, or R2 and the error."""
    table, headline = LEVELS[level](predictions), jackknife(predictions, design, level).headline()
    values = scores(table)
    bounds = intervals(table, binomial=level == "subject", design=design, crossed=is_crossed(predictions))
    if headline.value is None:
        raise SzdlError(
            "The tested subjects are all of one class, at each site, so there is nothing to audit."
        )
    names = [name for name in ("accuracy", "auc", "r2", "mae") if name in values]
    return {
        **{name: values[name] for name in names},
        "intervals": {name: bounds[name] for name in names},
        "headline": headline.facts(),
    }


def confounds_of(
    cohort: Cohort, splits: Sequence[Split], predictions: pl.DataFrame, within: Sequence[str]
) -> tuple[dict[str, Any], list[Finding]]:
    """The search, once for each of the target's contrasts: a group against the rest, or high against low."""
    target = cohort.target
    alone: dict[str, Any] = {}
    said: dict[str, Finding] = {}
    classes = dict(zip(cohort.subjects, cohort.classes, strict=True))
    for label, others in target.contrasts.items():
        two, own = cohort, predictions
        if "probability" not in predictions.columns:
            is_one = {name: int(known == label) for name, known in classes.items()}
            column = pl.col("subject").replace_strict(is_one, return_dtype=pl.Int64)
            study = replace(cohort.study, target=None, groups=None)
            groups = Groups.of([others, target.class_names[label]])
            two = replace(cohort, table=cohort.table.with_columns(label=column), groups=groups, study=study)
            own = predictions.with_columns(label=column, probability=target.leaning(predictions, label))
            own = own.select("repeat", "fold", "subject", "segment", "label", "probability")
        rate = float(np.bincount(subject_labels(own)).max() / own["subject"].n_unique())
        each, findings = ConfoundAudit(two, splits, own, within, rate, len(target.contrasts))()
        mark = f", for {target.class_names[label]}" if len(target.contrasts) > 1 else ""
        alone |= {f"{name}{mark}": score for name, score in each.items()}
        for finding in findings:
            is_general = finding.p is None and finding.topic == wording.TOPIC
            text = (
                finding.text
                if is_general or not mark
                else f"{target.class_names[label]} against the rest: {finding.text}"
            )
            said.setdefault(text.partition(" Among the ")[0], replace(finding, text=text))
    return alone, sorted(said.values(), key=lambda finding: not finding.worrying)


def scored_alone(name: str, score: dict[str, Any], larger_class_rate: float) -> str:
    low, high = score["intervals"]["accuracy"]
    return (
        f"{wording.capitalised(name)} alone scores {score['accuracy']:.1%} ({low:.0%} to {high:.0%}; "
        f"AUC {score['auc']:.2f}), where the larger class has {larger_class_rate:.1%}."
    )


@dataclass
class ConfoundAudit:
    """``predictions`` are the model's on ``splits``. Groups are compared ``within`` those columns' values."""

    cohort: Cohort
    splits: Sequence[Split]
    predictions: pl.DataFrame
    within: Sequence[str]
    larger_class_rate: float
    searches: int = 1

    def __call__(self) -> tuple[dict[str, Any], list[Finding]]:
        """The ``confounds`` of audit.json, and the findings."""
        examined, unread = survey_cohort(self.cohort)
        examined = self._with_preparation(examined)
        names = sorted({one.source.subject for one in examined})
        alone, further = {}, []
        for confound in signal_confounds(self.cohort):
            table = confound_predictions(confound, self.cohort, self.splits)
            alone[confound.name] = scored(table, "subject")
            further.append(self._suspect(confound, table, names))
        found = search(
            examined, self.cohort.groups, within=self.within, further=further, searches=self.searches
        )
        found.shared = shared_signal(examined)

        said = [self._without_duplicates(finding, found) for finding in wording.duplicates(found)]
        for result in found.results:
            if result.suspect.cause in alone and not result.suspect.column:
                said.append(self._used(self._of_signal(result, found, alone), result.suspect, found))
            elif wording.worth_telling(result):
                said.append(self._used(wording.finding(result, found), result.suspect, found))
        said += [*map(wording.untested, found.untested), wording.summary(found, unread)]

        skipped = {*self.within, *(column.suspect.cause for column in found.untested)}
        for confound in table_confounds(self.cohort, skipped):
            table = confound_predictions(confound, self.cohort, self.splits)
            alone.setdefault(confound.name, scored(table, "subject"))
        return alone, said

    def _with_preparation(self, examined: list[Examined]) -> list[Examined]:
        """With the cohort's own columns and diagnoses, and with what was rebuilt and rejected."""
        table = self.cohort.table.unique("recording", keep="first")
        rows = {row["recording"]: row for row in table.rows(named=True)}
        accounts = {account.recording: account for account in self.cohort.accounts}
        for one in examined:
            row, account = rows[one.source.name], accounts.get(one.source.name)
            cells = {name: str(row[name]) for name in self.cohort.covariates if row[name] is not None}
            if "date" not in one.source.covariates:  # It is the file's own, which is tested anyway.
                cells.pop("date", None)
            one.source = replace(one.source, label=row["label"], covariates=cells)
            if account:
                one.rebuilt = len(account.channels_rebuilt)
                one.rejected = account.segments_rejected / max(
                    account.segments + account.segments_rejected, 1
                )
        return examined

    def _suspect(self, confound: Confound, table: pl.DataFrame, names: list[str]) -> Suspect:
        values = confound.values[np.isin(np.unique(self.cohort.subjects), names)]
        if values.shape[1] == 1:
            return Suspect(confound.name, "its logarithm", values[:, 0].astype(float))
        measure = "the probability that it alone gives"
        return Suspect(confound.name, measure, _of_each(table, names), features=values)

    def _of_signal(self, result: Result, found: Search, alone: dict[str, Any]) -> Finding:
        """A rhythm of the brain raises the amplitude too, so that counts only where the gain differs."""
        name = result.suspect.cause
        if name == "amplitude":
            gain = any(other.worrying and other.answers_to("gain") for other in found.results)
            result = replace(result, large=gain)
        finding = wording.finding(result, found)
        meaning = wording.verdict(result)
        if result.worrying:
            meaning = (
                f"The groups differ in this (corrected p = {result.p:.2g}), and a model may be using that in "
                "place of the illness. See whether the score holds with a model that cannot see it."
            )
        finding.text = f"{scored_alone(name, alone[name], self.larger_class_rate)} {meaning}"
        return finding

    def _used(self, finding: Finding, suspect: Suspect, found: Search) -> Finding:
        """The finding, with whether the model follows it and the score among subjects matched on it."""
        if not finding.worrying:
            return finding
        labels, chances = found.people.labels, _of_each(self.predictions, found.people.names)
        p = finding.dependence_p = dependence(suspect, chances, labels, found.strata)
        pairs = matched(suspect, np.isfinite(chances), labels, found.strata)
        enough = len(pairs) >= 2 * _FEWEST_PAIRS
        finding.text += f" {_dependence(p, enough)}"
        if enough:
            finding.matched = self._among(np.array(found.people.names)[pairs].tolist())
            finding.text += f" Among {len(pairs)} subjects matched on it, {_score(finding.matched)}."
        else:
            finding.text += (
                f" Too few subjects can be matched on it ({len(pairs)}) for a score that is free of it, so "
                "the model may rest on it entirely."
            )
        return finding

    def _without_duplicates(self, finding: Finding, found: Search) -> Finding:
        doubled = {one.source.subject for first, second, _ in found.shared for one in (first, second)}
        rest = self.predictions.filter(~pl.col("subject").is_in(doubled)).unique("subject")
        if np.bincount(rest["label"], minlength=2).min() >= _FEWEST_PAIRS:
            finding.matched = self._among(rest["subject"].to_list())
            finding.text += f" Among the {len(rest)} subjects who share no signal, {_score(finding.matched)}."
        return finding

    def _among(self, subjects: list[str]) -> dict[str, Any]:
        own = self.predictions.filter(pl.col("subject").is_in(subjects))
        return {"subjects": len(subjects), **scored(own, "subject")}


def _of_each(predictions: pl.DataFrame, names: list[str]) -> np.ndarray:
    """Each subject's probability; NaN for one who was not tested."""
    known = dict(by_subject(predictions).select("subject", "probability").rows())
    return np.array([known.get(name, np.nan) for name in names])


def _dependence(p: float | None, matchable: bool) -> str:
    """Where the groups share no values, a model can use the confound and still pass the test."""
    if p is None:
        return "It does not vary within a group, so whether the model uses it cannot be tested."
    depend = f"predictions depend on it, given the diagnosis (partial confounder test, p = {p:.2g})."
    if p <= ALPHA:
        return f"The {depend}"
    return f"There is no sign that the {depend}" if matchable else f"It stays open whether the {depend}"


def _score(score: dict[str, Any]) -> str:
    low, high = score["intervals"]["auc"]
    return f"the model's AUC is {score['auc']:.2f} ({low:.2f} to {high:.2f})"
