"""The audit's findings on leakage and on chance, which follow from the scores in audit.json alone.

A report regenerates the text of these findings from the scores, so that audits by earlier releases get the
current wording.
"""

from typing import Any

import numpy as np

from szdl._compat import run_formats
from szdl.evaluation.audit.statistics import ALPHA, MIN_PERMUTATIONS
from szdl.evaluation.audit.wording import Finding

LEAKAGE_TOPIC = "Leakage"
CHANCE_TOPIC = "Chance"
MODEL_LEAK = Finding(
    CHANCE_TOPIC,
    "The model selects its features on all subjects, which also raises the permuted scores.",
    True,
    code="model_leak",
)
# A model recognises subjects if its interval with permuted labels lies this far above chance.
_RECOGNITION_MARGIN = 0.1
# Folds over segments leak if they raise the accuracy, or the R2, by this much.
_MIN_LEAKAGE_GAP = 0.05


def describe_leakage(audit: dict[str, Any]) -> Finding:
    """Compare folds over subjects with folds over segments.

    Args:
        audit: The content of audit.json, with at least ``leakage`` and ``chance``.

    Returns:
        The finding. It is flagged if folds over segments raise the score, or predict permuted labels.
    """
    leakage = audit["leakage"]
    if "segment" not in leakage:
        text = "Each subject has one segment, so folds over segments are folds over subjects."
        return Finding(LEAKAGE_TOPIC, text, code="one_segment_per_subject")

    key, metric, style = ("accuracy", "accuracy", ".1%") if _has_groups(audit) else ("r2", "R2", ".2f")
    values = {name: format(scores[key], style) for name, scores in leakage.items()}
    sentences = [
        f"The model's {metric} on segments is {values['subject']} with folds over subjects, and "
        f"{values['segment']} with folds over segments."
    ]
    gap = leakage["segment"][key] - leakage["subject"][key]
    has_gap = gap >= _MIN_LEAKAGE_GAP
    if has_gap:
        size = f"{100 * gap:.1f} percentage points" if _has_groups(audit) else f"{gap:.2f}"
        sentences.append(
            f"That gap of {size} is leakage: folds over segments test the model on subjects that it was "
            "trained on."
        )
    sentences.append(
        f"With the {_name_labels(audit)} permuted among subjects, folds over segments give "
        f"{values['segment_shuffled']} and folds over subjects give {values['subject_shuffled']}."
    )

    permuted = run_formats.read_audit_headline(leakage["segment_shuffled"])
    if permuted["interval"][0] > permuted["chance"] + _RECOGNITION_MARGIN:
        code = "recognises_subjects"
        conclusion = (
            "So the model recognises individual subjects, and only its score over subjects is meaningful."
        )
    elif has_gap:
        code = "segment_folds_inflate"
        conclusion = "Only the score with folds over subjects applies to new subjects."
    else:
        code = "no_subject_recognition"
        conclusion = "Folds over segments gain this model little. Still, report the score over subjects."
    is_flagged = code != "no_subject_recognition"
    return Finding(LEAKAGE_TOPIC, " ".join([*sentences, conclusion]), is_flagged, code=code)


def judge_permutation_test(chance: dict[str, Any]) -> bool | None:
    """Tell whether a score is significantly above chance.

    Args:
        chance: The ``chance`` part of audit.json.

    Returns:
        The outcome of the test, or None if it had too few permutations to be significant.
    """
    return chance["p"] <= ALPHA if len(chance["null_auc"]) >= MIN_PERMUTATIONS else None


def describe_permutation_test(audit: dict[str, Any], *, with_verdict: bool = True) -> Finding:
    """Compare the observed score with its null distribution.

    Args:
        audit: The content of audit.json, with at least ``chance``.
        with_verdict: Whether to say if the score is above chance. A report says that at its top instead.

    Returns:
        The finding.
    """
    chance = audit["chance"]
    observed = chance["observed"]
    headline = run_formats.read_audit_headline(observed)
    metric = f"{headline['metric']} {headline['among']}".rstrip()
    observed_text = f"{headline['value']:.2f}"
    null_text = f"{np.mean(chance['null_auc']):.2f}"
    if _has_groups(audit):
        observed_text += f" and the accuracy is {observed['accuracy']:.1%}"
        null_text += f" and {np.mean(chance['null_accuracy']):.1%}"
    text = (
        f"In one cross-validation over subjects, the {metric} is {observed_text}. Refitted on "
        f"{len(chance['null_auc'])} permutations of the {_name_labels(audit)}, the model averages "
        f"{null_text} (p = {chance['p']:.3g})."
    )

    is_significant = judge_permutation_test(chance)
    if is_significant is None:
        text += f" At least {MIN_PERMUTATIONS} permutations are needed to reach p = {ALPHA}."
        return Finding(CHANCE_TOPIC, text, True, code="too_few_permutations")
    code = "above_chance" if is_significant else "not_above_chance"
    if not with_verdict:
        return Finding(CHANCE_TOPIC, text, code=code)
    text += f" The score is {'' if is_significant else 'not '}significantly above chance."
    return Finding(CHANCE_TOPIC, text, not is_significant, code=code)


def _has_groups(audit: dict[str, Any]) -> bool:
    return "accuracy" in audit["chance"]["observed"]


def _name_labels(audit: dict[str, Any]) -> str:
    return "diagnoses" if _has_groups(audit) else "targets"
