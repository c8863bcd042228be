"""The audit of a run, which checks its score for leakage, for chance and for confounds.

- Leakage: the model is cross-validated over subjects and over segments, with true and with permuted labels.
  If it predicts even permuted labels in folds over segments, it recognises subjects.
- Chance: a permutation test compares the score with those of models that are refitted on permuted labels.
- Confounds: the groups are compared in everything that is not brain activity (see ``confound_audit.py``).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from szdl._compat import run_formats
from szdl.data.cohort import Cohort
from szdl.design.design import Design
from szdl.errors import SzdlError
from szdl.evaluation.audit.confound_audit import (
    OUT_OF_BAND_UNTESTED,
    audit_confounds,
    compute_audit_scores,
    describe_baseline,
)
from szdl.evaluation.audit.confounds import OUT_OF_BAND_POWER
from szdl.evaluation.audit.permutations import (
    PermutationTest,
    can_refit_in_batches,
    permute_cohort,
    read_null_scores,
    refit_in_batch,
)
from szdl.evaluation.audit.score_findings import MODEL_LEAK, describe_leakage, describe_permutation_test
from szdl.evaluation.audit.wording import TOPIC, Finding
from szdl.evaluation.runs.crossval import run_folds
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol, SegmentKFold, Split, SubjectKFold
from szdl.files import file_lock, remove_partial_files, write_json
from szdl.models.base import Model

# Permutations whose fits take less than this are not written to disk.
CHEAP_SECONDS = 1.0
# The cost of one more permutation in a batch, as a share of the cost of a fit.
_BATCHED_FIT_COST = 0.01


def audit(run: Run, cohort: Cohort, permutations: int = 99) -> dict[str, Any]:
    """Audit a run, and write audit.json to its folder.

    All scores are those of one repeat. A run with folds over segments is first refitted over subjects.
    Finished fits are kept in the run's ``audit`` folder, so calling it again resumes.

    Args:
        run: A complete run.
        cohort: The run's cohort, as ``run.cohort()`` returns it.
        permutations: The number of permutations of the labels.

    Returns:
        The content of audit.json: the run's ``headline``, the scores under ``leakage``, ``chance`` and
        ``confounds``, and the ``findings`` in words.
    """
    _require_auditable(run, permutations)
    subject_protocol, segment_protocol = _choose_protocols(run)
    within = ["role"]
    if run.splitter.tests_on_new_sites and not run_formats.ignores_sites_in_permutations(run):
        within.append("site")
    auditor = _Auditor(
        run=run,
        model=run.model,
        cohort=cohort,
        design=run_formats.choose_audit_design(run, cohort),
        subject_protocol=subject_protocol,
        segment_protocol=segment_protocol,
        within=within,
    )

    with file_lock(auditor.folder / ".lock"):
        remove_partial_files(auditor.folder)
        splits, predictions = auditor.predict_new_subjects()
        baselines, confound_findings = audit_confounds(cohort, splits, predictions, within)
        result: dict[str, Any] = {
            "headline": run.headline.to_dict(),
            "leakage": auditor.measure_leakage(predictions),
            "chance": auditor.run_permutation_test(splits, predictions, permutations),
            "confounds": baselines,
        }
        notes = [Finding("Record", text, code="old_format") for text in run_formats.list_audit_notes(run)]
        result["findings"] = list_findings(
            result,
            run.metrics.get("larger_class_rate", 1),
            bool(auditor.model.leak),
            [*confound_findings, *notes],
        )
        write_json(run.folder / "audit.json", result)
    return result


def estimate_audit_cost(run: Run, permutations: int) -> tuple[int, float]:
    """Estimate the work that an audit still has to do.

    Args:
        run: A complete run.
        permutations: The number of permutations of the labels.

    Returns:
        The number of fits, and the seconds that they take at the pace of the run's fits.
    """
    _require_auditable(run, permutations)
    folder = run.folder / "audit"
    n_subjects = run.record["cohort"]["subjects"]
    subject_protocol, segment_protocol = _choose_protocols(run)
    n_folds = (
        subject_protocol.folds if run.splitter.leaks else len(run.record["splits"]) // run.protocol.repeats
    )

    def count_missing_fits(name: str, n_needed: int) -> int:
        return max(0, n_needed - len(list((folder / name).glob("*/predictions.csv"))))

    # The check for leakage includes the first permutation.
    n_leakage_fits = count_missing_fits("shuffled0", n_folds)
    if run.splitter.leaks:
        n_leakage_fits += count_missing_fits("subject", n_folds)
    if run.record["cohort"]["segments"] > n_subjects:
        n_leakage_fits += count_missing_fits("segment_shuffled", segment_protocol.folds)
        if not run.splitter.leaks:
            n_leakage_fits += count_missing_fits("segment", segment_protocol.folds)
    unfinished = range(max(1, len(read_null_scores(folder))), permutations)
    n_permutation_fits = sum(count_missing_fits(f"shuffled{index}", n_folds) for index in unfinished)

    # Permuting within stratified folds needs about three subjects per fold.
    has_small_folds = isinstance(subject_protocol.splitter, SubjectKFold) and n_subjects < max(
        30, 3 * n_folds
    )
    is_batched = not has_small_folds and can_refit_in_batches(run.model, subject_protocol, run.design)
    cost_in_fits = n_leakage_fits + n_permutation_fits * (_BATCHED_FIT_COST if is_batched else 1)
    return n_leakage_fits + n_permutation_fits, cost_in_fits * _measure_seconds_per_fit(run)


@dataclass
class _Auditor:
    """Refits a run's model for the leakage check and the permutation test.

    Args:
        run: The run to audit.
        model: The run's unfitted model.
        cohort: The run's cohort.
        design: The design by which to permute and score.
        subject_protocol: The protocol that tests on new subjects.
        segment_protocol: The protocol with folds over segments.
        within: The columns in which subjects must agree to exchange labels.
    """

    run: Run
    model: Model
    cohort: Cohort
    design: Design
    subject_protocol: Protocol
    segment_protocol: Protocol
    within: list[str]

    @property
    def folder(self) -> Path:
        return self.run.folder / "audit"

    @property
    def seed(self) -> int:
        return self.run.record["seed"]

    def predict_new_subjects(self) -> tuple[list[Split], pl.DataFrame]:
        """Return the splits and predictions of one cross-validation with folds over subjects.

        This is the run's first repeat. If the run's protocol leaks, the model is refitted with folds over
        subjects instead.
        """
        if self.run.splitter.leaks:
            predictions = self._refit("subject", self.cohort, self.subject_protocol)
            return self.subject_protocol.splits(self.cohort, self.seed), predictions
        splits = [split for split in self.run.splits if split.repeat == 0]
        return splits, self.run.predictions.filter(repeat=0)

    def measure_leakage(self, subject_predictions: pl.DataFrame) -> dict[str, Any]:
        """Score test segments under subject-wise and segment-wise folds, with true and permuted labels."""
        permuted = permute_cohort(self.cohort, self.seed, 0, self.within, self.design)
        predictions = {"subject": subject_predictions}
        if len(self.cohort) > len(set(self.cohort.subjects)):
            predictions["segment"], predictions["segment_shuffled"] = self._predict_with_segment_folds(
                permuted
            )
        predictions["subject_shuffled"] = self._refit("shuffled0", permuted, self.subject_protocol)
        return {
            name: compute_audit_scores(table, "segment", self.design) for name, table in predictions.items()
        }

    def run_permutation_test(
        self, splits: Sequence[Split], predictions: pl.DataFrame, n_permutations: int
    ) -> dict[str, Any]:
        """Return the observed scores over subjects, their null distributions and the p-value."""
        test = PermutationTest(
            self.model,
            self.cohort,
            self.subject_protocol,
            splits,
            self.seed,
            self.folder,
            self.within,
            fits_are_cheap=_measure_seconds_per_fit(self.run) < CHEAP_SECONDS,
            design=self.design,
        )
        null_scores = test.compute_null_scores(n_permutations)
        null_primary = [primary for primary, _ in null_scores]
        observed = compute_audit_scores(predictions, "subject", self.design)
        n_as_good = sum(value >= observed["headline"]["value"] - 1e-12 for value in null_primary)
        second_key = "null_accuracy" if self.design.target.has_groups else "null_mae"
        return {
            "observed": observed,
            "null_auc": null_primary,  # The key is the same if the primary metric is R2.
            second_key: [second for _, second in null_scores],
            "p": (1 + n_as_good) / (n_permutations + 1),
        }

    def _predict_with_segment_folds(self, permuted: Cohort) -> list[pl.DataFrame]:
        """Return the predictions of folds over segments, for the true and for the permuted labels."""
        protocol = self.segment_protocol
        if self.run.splitter.leaks:
            true_predictions = self.run.predictions.filter(repeat=0)
        elif can_refit_in_batches(self.model, protocol, self.design):
            cohorts = {self.folder / "segment": self.cohort, self.folder / "segment_shuffled": permuted}
            return refit_in_batch(self.model, cohorts, protocol.splits(self.cohort, self.seed), self.seed)
        else:
            true_predictions = self._refit("segment", self.cohort, protocol)
        return [true_predictions, self._refit("segment_shuffled", permuted, protocol)]

    def _refit(self, name: str, cohort: Cohort, protocol: Protocol) -> pl.DataFrame:
        """Cross-validate the model, keeping the predictions in the subfolder ``name``."""
        splits = protocol.splits(cohort, self.seed)
        return run_folds(self.model, cohort, splits, self.folder / name, self.seed, keep_models=False)


def _require_auditable(run: Run, permutations: int) -> None:
    """Refuse an incomplete run, and a number of permutations below one."""
    if permutations < 1:
        raise SzdlError(f"--permutations {permutations} must be 1 or more.")
    if not run.metrics["complete"]:
        raise SzdlError(f"{run.folder} has only some of its folds. Join them with szdl collect first.")


def _measure_seconds_per_fit(run: Run) -> float:
    """Return the mean time that the run's folds took."""
    return (run.metrics["seconds"] - run.record["preparation_seconds"]) / len(run.finished)


def _choose_protocols(run: Run) -> tuple[Protocol, Protocol]:
    """Return two single-repeat protocols: one with folds over subjects, and one with folds over segments.

    The run's own protocol is used for whichever of the two kinds it is.
    """
    protocol = replace(run.protocol, repeats=1, inner_folds=None)
    n_folds = min(protocol.folds, run.record["cohort"]["subjects"])
    if protocol.splitter.leaks:
        return Protocol(SubjectKFold.name, n_folds), protocol
    return protocol, Protocol(SegmentKFold.name, n_folds)


# The findings in words


def list_findings(
    result: dict[str, Any],
    larger_class_rate: float,
    model_leaks: bool,
    searched: Sequence[Finding] | None = None,
) -> list[dict[str, Any]]:
    """Put the scores of an audit into words.

    Args:
        result: The ``leakage``, ``chance`` and ``confounds`` of audit.json.
        larger_class_rate: The share of subjects in the larger class.
        model_leaks: Whether the model uses test subjects, as some papers' recipes do.
        searched: The findings of the search for confounds. Without them, each baseline in ``confounds`` is
            judged by its confidence interval.

    Returns:
        The ``findings`` of audit.json, each as ``Finding.to_dict`` gives it.
    """
    findings = [describe_leakage(result), describe_permutation_test(result)]
    if model_leaks:
        findings.append(MODEL_LEAK)
    if searched is None:
        searched = [
            _judge_baseline(name, scores, larger_class_rate) for name, scores in result["confounds"].items()
        ]
        if OUT_OF_BAND_POWER not in result["confounds"]:
            searched = [*searched, OUT_OF_BAND_UNTESTED]
    return [finding.to_dict() for finding in [*findings, *searched]]


def _judge_baseline(name: str, scores: dict[str, Any], larger_class_rate: float) -> Finding:
    """Flag a confound-only baseline model if the confidence interval of its AUC lies above chance."""
    text = describe_baseline(name, scores, larger_class_rate)
    if scores["intervals"]["auc"][0] > 0.5:
        return Finding(TOPIC, f"{text} The groups differ in this.", True, code="confound")
    return Finding(TOPIC, f"{text} There is no sign of a confound.", code="confound_not_flagged")
