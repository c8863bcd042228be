"""The search for confounds on a run's cohort, and how much the run's predictions depend on each confound."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.data.survey.examination import ExaminedRecording, examine_cohort
from szdl.design.design import Design
from szdl.errors import SzdlError
from szdl.evaluation.audit import wording
from szdl.evaluation.audit.candidates import ConfoundCandidate
from szdl.evaluation.audit.confounds import (
    AMPLITUDE,
    OUT_OF_BAND_HZ,
    OUT_OF_BAND_POWER,
    Confound,
    extract_signal_confounds,
    extract_table_confounds,
    predict_from_confound,
)
from szdl.evaluation.audit.search import CandidateResult, ConfoundSearch, find_shared_signal, search_confounds
from szdl.evaluation.audit.statistics import ALPHA, compute_dependence_p, match_subjects
from szdl.evaluation.audit.wording import Finding
from szdl.evaluation.runs.splits import Split
from szdl.evaluation.scoring.headline import is_crossed
from szdl.evaluation.scoring.metric_table import METRIC_TABLE
from szdl.evaluation.scoring.metrics import (
    LEVELS,
    average_by_subject,
    compute_intervals,
    compute_jackknife,
    compute_scores,
    read_subject_labels,
)

# A score among some of the subjects is only given if they include this many of each group.
_MIN_SUBJECTS_PER_GROUP = 5
OUT_OF_BAND_UNTESTED = Finding(
    wording.TOPIC,
    f"The sampling rate is too low to test the power at {OUT_OF_BAND_HZ} Hz and above.",
    code="out_of_band_untested",
)


def compute_audit_scores(
    predictions: pl.DataFrame, level: str, design: Design | None = None
) -> dict[str, Any]:
    """Compute the scores that audit.json stores for one set of predictions.

    Args:
        predictions: A table with a row per test segment.
        level: Whether to score each ``subject`` or each ``segment``.
        design: The study's design. The default is unrelated subjects from one site.

    Returns:
        The pooled key metrics by name, their ``intervals``, and the primary metric as ``headline``.
    """
    headline = compute_jackknife(predictions, design, level).to_headline()
    if headline.value is None:
        raise SzdlError(
            "At each site, the test subjects are all of one class, so there is nothing to audit. "
            "Test subjects of both classes from the same site."
        )
    table = LEVELS[level](predictions)
    scores = compute_scores(table)
    intervals = compute_intervals(
        table, binomial=level == "subject", design=design, crossed=is_crossed(predictions)
    )
    names = [name for name in scores if METRIC_TABLE[name].is_key_metric]
    return {
        **{name: scores[name] for name in names},
        "intervals": {name: intervals[name] for name in names},
        "headline": headline.to_dict(),
    }


def audit_confounds(
    cohort: Cohort, splits: Sequence[Split], predictions: pl.DataFrame, within: Sequence[str]
) -> tuple[dict[str, Any], list[Finding]]:
    """Search a cohort for confounds, and test whether a model's predictions depend on them.

    With more than two groups, each is compared with the rest. A regression target is split at its median.

    Args:
        cohort: The preprocessed segments and their table.
        splits: The splits of one repeat, over subjects.
        predictions: The model's predictions on those splits.
        within: Columns of the participants table. Only subjects who agree in them are compared.

    Returns:
        The scores of each baseline (a model that sees only a confound) by name, which are the ``confounds``
        of audit.json, and the findings, with the flagged ones first.
    """
    target = cohort.target
    n_contrasts = len(target.contrasts)
    baselines: dict[str, Any] = {}
    findings: dict[str, Finding] = {}
    for label in target.contrasts:
        name = target.class_names[label]
        prefix = f"{name} against the rest: " if n_contrasts > 1 else ""
        suffix = f", for {name}" if n_contrasts > 1 else ""
        binary_cohort, binary_predictions = _make_binary(cohort, predictions, label)
        contrast = _ContrastAudit(binary_cohort, splits, binary_predictions, within, n_contrasts, prefix)
        contrast_baselines, contrast_findings = contrast.run()
        baselines |= {baseline + suffix: scores for baseline, scores in contrast_baselines.items()}
        for key, finding in contrast_findings.items():
            findings.setdefault(key, finding)
    return baselines, sorted(findings.values(), key=lambda finding: not finding.worrying)


def describe_baseline(name: str, scores: dict[str, Any], larger_class_rate: float) -> str:
    """Say how well a baseline, which is a model that sees only a confound, predicts the diagnosis.

    Args:
        name: The baseline's name.
        scores: Its result of ``compute_audit_scores``.
        larger_class_rate: The share of subjects in the larger class.

    Returns:
        One sentence.
    """
    low, high = scores["intervals"]["accuracy"]
    return (
        f"{wording.capitalise(name)} alone gives an accuracy of {scores['accuracy']:.1%} "
        f"({low:.0%} to {high:.0%}; AUC {scores['auc']:.2f}), "
        f"while always predicting the larger class gives {larger_class_rate:.1%}."
    )


def _make_binary(cohort: Cohort, predictions: pl.DataFrame, label: int) -> tuple[Cohort, pl.DataFrame]:
    """Relabel a cohort and its predictions, so that one class has the label 1 and all others have 0."""
    if "probability" in predictions.columns:
        return cohort, predictions
    target = cohort.target
    classes = dict(zip(cohort.subjects, cohort.classes, strict=True))
    binary_labels = {subject: int(subject_class == label) for subject, subject_class in classes.items()}
    label_column = pl.col("subject").replace_strict(binary_labels, return_dtype=pl.Int64)
    binary_cohort = replace(
        cohort,
        table=cohort.table.with_columns(label=label_column),
        groups=Groups.from_names([target.contrasts[label], target.class_names[label]]),
        study=replace(cohort.study, target=None, groups=None),
    )
    binary_predictions = predictions.with_columns(
        label=label_column, probability=target.compute_class_scores(predictions, label)
    ).select("repeat", "fold", "subject", "segment", "label", "probability")
    return binary_cohort, binary_predictions


@dataclass
class _ContrastAudit:
    """The audit of confounds for one binary contrast, such as patients against controls.

    Args:
        cohort: The data, with the labels 0 and 1.
        splits: As in ``audit_confounds``.
        predictions: The model's probabilities of label 1.
        within: As in ``audit_confounds``.
        n_contrasts: The number of such audits on this cohort, for which p-values are corrected.
        prefix: The words that begin each finding that is specific to these two groups.
    """

    cohort: Cohort
    splits: Sequence[Split]
    predictions: pl.DataFrame
    within: Sequence[str]
    n_contrasts: int
    prefix: str

    def run(self) -> tuple[dict[str, Any], dict[str, Finding]]:
        """Return the scores of the confound-only baseline models, and the findings.

        A finding that recurs in several contrasts has the same key in each, so that the caller can report it
        once.
        """
        examined, unreadable = examine_cohort(self.cohort)
        self._update_from_cohort(examined)
        subjects = sorted({recording.source.subject for recording in examined})

        baselines = {}
        baseline_candidates = []
        for confound in extract_signal_confounds(self.cohort):
            table = predict_from_confound(confound, self.cohort, self.splits)
            baselines[confound.name] = compute_audit_scores(table, "subject")
            baseline_candidates.append(self._make_candidate(confound, table, subjects))
        search = search_confounds(
            examined,
            self.cohort.groups,
            within=self.within,
            extra_candidates=baseline_candidates,
            n_searches=self.n_contrasts,
        )
        search.shared = find_shared_signal(examined)
        findings = self._describe_search(search, baselines, unreadable)
        if OUT_OF_BAND_POWER not in baselines:
            findings[OUT_OF_BAND_UNTESTED.text] = OUT_OF_BAND_UNTESTED

        skipped = {*self.within, *(column.candidate.cause for column in search.untested)}
        for confound in extract_table_confounds(self.cohort, skipped):
            table = predict_from_confound(confound, self.cohort, self.splits)
            baselines.setdefault(confound.name, compute_audit_scores(table, "subject"))
        return baselines, findings

    def _describe_search(
        self, search: ConfoundSearch, baselines: dict[str, Any], unreadable: list[str]
    ) -> dict[str, Finding]:
        """Turn the results of the search into findings.

        Each finding starts with ``self.prefix``, which names the contrast. Findings about duplicated
        recordings and untested columns have no prefix, because they apply to all contrasts.
        """
        findings: dict[str, Finding] = {}

        def add(finding: Finding, prefix: str = "") -> None:
            findings.setdefault(prefix + finding.text, replace(finding, text=prefix + finding.text))

        for duplicate in wording.describe_duplicates(search):
            # The key omits the score, which differs between contrasts.
            findings.setdefault(duplicate.text, self._add_score_without_duplicates(duplicate, search))
        for result in search.results:
            candidate = result.candidate
            if candidate.cause in baselines and not candidate.is_column:
                finding = self._describe_baseline_result(result, search, baselines[candidate.cause])
            elif wording.deserves_finding(result):
                finding = wording.describe_result(result, search)
            else:
                continue
            add(
                self._add_dependence(finding, candidate, search) if finding.worrying else finding, self.prefix
            )
        for column in search.untested:
            add(wording.describe_untested_column(column))
        add(wording.summarise_search(search, unreadable), self.prefix)
        return findings

    def _update_from_cohort(self, examined: list[ExaminedRecording]) -> None:
        """Update ``examined`` with the cohort's labels, covariates, interpolations and rejections."""
        table = self.cohort.table.unique("recording", keep="first")
        rows = {row["recording"]: row for row in table.rows(named=True)}
        logs = {log.recording: log for log in self.cohort.accounts}
        for recording in examined:
            row = rows[recording.source.name]
            covariates = {name: str(row[name]) for name in self.cohort.covariates if row[name] is not None}
            if "date" not in recording.source.covariates:
                covariates.pop("date", None)  # It comes from the file's header, which is tested anyway.
            recording.source = replace(recording.source, label=row["label"], covariates=covariates)
            if log := logs.get(recording.source.name):
                recording.rebuilt = len(log.channels_rebuilt)
                recording.rejected = log.segments_rejected / max(log.segments + log.segments_rejected, 1)

    def _make_candidate(
        self, confound: Confound, predictions: pl.DataFrame, subjects: list[str]
    ) -> ConfoundCandidate:
        """Turn a confound-only baseline model into a candidate for the search, with a value per subject.

        The value is the baseline's input if it has just one, and otherwise its predicted probability.
        """
        values = confound.values[np.isin(np.unique(self.cohort.subjects), subjects)]
        if values.shape[1] == 1:
            return ConfoundCandidate(confound.name, "its logarithm", values[:, 0].astype(float))
        probabilities = _get_subject_probabilities(predictions, subjects)
        measure = "the probability that it alone gives"
        return ConfoundCandidate(confound.name, measure, probabilities, features=values)

    def _describe_baseline_result(
        self, result: CandidateResult, search: ConfoundSearch, scores: dict[str, Any]
    ) -> Finding:
        """Describe the test of a baseline that uses the signals, together with its cross-validated score."""
        name = result.candidate.cause
        if name == AMPLITUDE:
            # A brain rhythm raises the amplitude too, so it is only flagged if the gain differs.
            gain_differs = any(other.is_flagged and other.matches("gain") for other in search.results)
            result = replace(result, is_large=gain_differs)
        if result.is_flagged:
            meaning = (
                f"The groups differ in this (corrected p = {result.p:.2g}), and a model may be using it "
                "instead of the illness. Check whether the score holds with a model that cannot see it."
            )
        else:
            meaning = wording.explain_why_not_flagged(result)
        labels = read_subject_labels(self.predictions)
        larger_class_rate = float(np.bincount(labels).max() / len(labels))
        text = f"{describe_baseline(name, scores, larger_class_rate)} {meaning}"
        return replace(wording.describe_result(result, search), text=text)

    def _add_dependence(
        self, finding: Finding, candidate: ConfoundCandidate, search: ConfoundSearch
    ) -> Finding:
        """Extend a finding with a test of whether the predictions depend on its confound.

        If enough patients and controls can be matched on the confound, their score is added too.
        """
        labels = search.subjects.labels
        probabilities = _get_subject_probabilities(self.predictions, search.subjects.names)
        p = compute_dependence_p(candidate, probabilities, labels, search.strata)
        matched = match_subjects(candidate, np.isfinite(probabilities), labels, search.strata)
        can_match = len(matched) >= 2 * _MIN_SUBJECTS_PER_GROUP

        scores = None
        if can_match:
            scores = self._score_subjects([search.subjects.names[index] for index in matched])
            conclusion = f"Among {len(matched)} subjects matched on it, {_describe_auc(scores)}."
        else:
            conclusion = (
                f"Too few subjects can be matched on it ({len(matched)}) to compute a score that is free of "
                "it, so the model may rely on it entirely."
            )
        text = f"{finding.text} {_describe_dependence(p, can_match)} {conclusion}"
        return replace(finding, text=text, dependence_p=p, matched=scores)

    def _add_score_without_duplicates(self, finding: Finding, search: ConfoundSearch) -> Finding:
        """Extend a finding on duplicates with the score of the other subjects, if enough remain."""
        duplicated = {
            recording.source.subject for first, second, _ in search.shared for recording in (first, second)
        }
        others = self.predictions.filter(~pl.col("subject").is_in(duplicated)).unique("subject")
        if np.bincount(others["label"], minlength=2).min() < _MIN_SUBJECTS_PER_GROUP:
            return finding
        scores = self._score_subjects(others["subject"].to_list())
        text = (
            f"{finding.text} Among the {len(others)} subjects who share no signal, {_describe_auc(scores)}."
        )
        return replace(finding, text=text, matched=scores)

    def _score_subjects(self, subjects: list[str]) -> dict[str, Any]:
        """Score the model's predictions for these subjects alone."""
        predictions = self.predictions.filter(pl.col("subject").is_in(subjects))
        return {"subjects": len(subjects), **compute_audit_scores(predictions, "subject")}


def _get_subject_probabilities(predictions: pl.DataFrame, subjects: list[str]) -> np.ndarray:
    """Return the mean probability of each of these subjects, or NaN for one who was not tested."""
    probabilities = dict(average_by_subject(predictions).select("subject", "probability").rows())
    return np.array([probabilities.get(subject, np.nan) for subject in subjects])


def _describe_dependence(p: float | None, can_match: bool) -> str:
    """Describe the outcome of the partial confounder test."""
    if p is None:
        return "It does not vary within a group, so whether the model uses it cannot be tested."
    claim = f"predictions depend on it, given the diagnosis (partial confounder test, p = {p:.2g})."
    if p <= ALPHA:
        return f"The {claim}"
    # If the groups' values hardly overlap, a model can use the confound and still pass the test.
    return f"There is no sign that the {claim}" if can_match else f"It is unclear whether the {claim}"


def _describe_auc(scores: dict[str, Any]) -> str:
    low, high = scores["intervals"]["auc"]
    return f"the model's AUC is {scores['auc']:.2f} ({low:.2f} to {high:.2f})"
