"""Whether a run's score is real: leakage, chance and confounds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.errors import SzdlError
from szdl.evaluation.audit.chance import (
    CHEAP_SECONDS,
    Permutations,
    finished_permutations,
    refits_at_once,
    refitted_together,
    shuffled,
)
from szdl.evaluation.audit.confound_audit import confounds_of, scored, scored_alone
from szdl.evaluation.audit.confounds import OUT_OF_BAND_HZ
from szdl.evaluation.audit.wording import Finding
from szdl.evaluation.runs.crossval import run_folds
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.files import file_lock, remove_partial_files, write_json

__all__ = ["audit", "audit_cost", "findings", "shuffled"]

# What one more labelling of a split costs, beside a whole fit, where a model refits many at once.
_SHARED_FIT = 0.01
_FORMAT_1 = (
    "This run is of format 1, which did not record what was rebuilt or left out, the files' history, or the "
    "label table's other columns. The audit took those from the files as they are now."
)


def audit_cost(run: Run, permutations: int) -> tuple[int, float]:
    """The fits that the audit still needs, and their seconds at the run's own pace."""
    _require_auditable(run, permutations)
    cohort, home = run.record["cohort"], run.folder / "audit"
    honest, leaky = _protocols(run)
    own_leaks = run.protocol.name == "segment"
    per_pass = honest.folds if own_leaks else len(run.record["splits"]) // run.protocol.repeats

    def missing(passes: dict[str, int]) -> int:
        done = {name: len(list((home / name).glob("*/predictions.csv"))) for name in passes}
        return sum(max(0, count - done[name]) for name, count in passes.items())

    passes = {"shuffled0": per_pass, "subject": per_pass * own_leaks}
    if cohort["segments"] > cohort["subjects"]:
        passes |= {"segment": leaky.folds * (not own_leaks), "segment_shuffled": leaky.folds}
    wanted = range(max(1, len(finished_permutations(home))), permutations)
    fits, refits = missing(passes), missing({f"shuffled{index}": per_pass for index in wanted})
    # With about three subjects to a fold, a shuffle can keep the run's own splits.
    keeps_splits = honest.name != "subject" or cohort["subjects"] >= max(30, 3 * per_pass)
    at_once = keeps_splits and refits_at_once(run.model, honest, run.design)
    return fits + refits, (fits + refits * (_SHARED_FIT if at_once else 1)) * _seconds_per_fit(run)


def _require_auditable(run: Run, permutations: int) -> None:
    if permutations < 1:
        raise SzdlError(f"--permutations {permutations} must be 1 or more.")
    if not run.metrics["complete"]:
        raise SzdlError(f"{run.folder} has only some of its folds. Join them with szdl collect first.")


def _seconds_per_fit(run: Run) -> float:
    return (run.metrics["seconds"] - run.record["preparation_seconds"]) / len(run.finished)


def audit(run: Run, cohort: Cohort, permutations: int = 99) -> dict[str, Any]:
    """Write audit.json and return it. What is finished is kept under ``audit/``, so calling it again resumes.

    All figures are of one repeat. A run with folds over segments is refitted over subjects first.
    """
    _require_auditable(run, permutations)
    model, seed, home = run.model, run.record["seed"], run.folder / "audit"
    honest, leaky = _protocols(run)
    # Format 1 shuffled a pair of cohorts within each, whatever their sites, and its folds must stay valid.
    by_site = honest.name == "site" or (honest.name == "transfer" and run.record["format_version"] > 1)
    within = ["role", "site"] if by_site else ["role"]

    # The permutations that an earlier format has stored knew of no strata.
    design = cohort.design if "design" in run.record else cohort.design.without_strata()

    def refit(name: str, data: Cohort, protocol: Protocol) -> pl.DataFrame:
        return run_folds(model, data, protocol.splits(data, seed), home / name, seed, keep_models=False)

    with file_lock(home / ".lock"):
        remove_partial_files(home)
        own, own_leaks = run.predictions.filter(repeat=0), run.protocol.name == "segment"
        subject = refit("subject", cohort, honest) if own_leaks else own
        splits = (
            honest.splits(cohort, seed) if own_leaks else [split for split in run.splits if split.repeat == 0]
        )
        alone, searched = confounds_of(cohort, splits, subject, within)

        def headline(table: pl.DataFrame, level: str) -> dict[str, Any]:
            return scored(table, level, design)

        leakage, meaningless = (
            {"subject": headline(subject, "segment")},
            shuffled(cohort, seed, 0, within, design),
        )
        if len(cohort) > len(set(cohort.subjects)):
            if refits_at_once(model, leaky, design) and not own_leaks:
                both = {home / "segment": cohort, home / "segment_shuffled": meaningless}
                real, fake = refitted_together(model, both, leaky.splits(cohort, seed), seed)
            else:
                real = own if own_leaks else refit("segment", cohort, leaky)
                fake = refit("segment_shuffled", meaningless, leaky)
            leakage |= {"segment": headline(real, "segment"), "segment_shuffled": headline(fake, "segment")}
        leakage["subject_shuffled"] = headline(refit("shuffled0", meaningless, honest), "segment")

        cheap = _seconds_per_fit(run) < CHEAP_SECONDS
        null = Permutations(model, cohort, honest, splits, seed, home, within, cheap, design).null(
            permutations
        )
        observed, second = headline(subject, "subject"), "accuracy" if design.target.has_groups else "mae"
        chance = {
            "observed": observed,
            "null_auc": [auc for auc, _ in null],
            f"null_{second}": [accuracy for _, accuracy in null],
            "p": (1 + sum(auc >= observed["headline"]["value"] - 1e-12 for auc, _ in null))
            / (permutations + 1),
        }
        result: dict[str, Any] = {
            "headline": run.headline.facts(),
            "leakage": leakage,
            "chance": chance,
            "confounds": alone,
        }
        if run.record["format_version"] == 1:
            searched.append(Finding("Record", _FORMAT_1))
        result["findings"] = findings(
            result, run.metrics.get("larger_class_rate", 1), bool(model.leak), searched
        )
        write_json(run.folder / "audit.json", result)
    return result


def _protocols(run: Run) -> tuple[Protocol, Protocol]:
    """One repeat of the run's protocol, and of its counterpart over segments or over subjects."""
    own = replace(run.protocol, repeats=1, inner_folds=None)
    folds = min(own.folds, run.record["cohort"]["subjects"])
    if own.name == "segment":
        return Protocol("subject", folds), own
    return own, Protocol("segment", folds)


def findings(
    result: dict[str, Any],
    larger_class_rate: float,
    model_leaks: bool,
    searched: Sequence[Finding] | None = None,
) -> list[dict[str, Any]]:
    """The audit in plain words: a topic, a text, and whether it should worry the reader.

    ``searched`` is what the search for confounds found. Without it, each confound is judged by its interval.
    """
    leakage, chance = result["leakage"], result["chance"]
    said, labels = [], "diagnoses" if "accuracy" in chance["observed"] else "targets"

    def say(topic: str, text: str, worrying: bool = False) -> None:
        said.append({"topic": topic, "text": text, "worrying": bool(worrying)})

    if "segment" in leakage:
        fake = _main(leakage["segment_shuffled"])
        recognises = fake["interval"][0] > fake["chance"] + 0.1
        right = {name: _beside(score) for name, score in leakage.items()}
        what = "of segments right" if "accuracy" in leakage["segment"] else "as the R2 of segments"
        meaning = "It shows little sign of recognising people; still, report the score over subjects."
        if recognises:
            meaning = "So it recognises people, and only its score over subjects means anything."
        say(
            "Leakage",
            f"This model gets {right['subject']} {what} with folds over subjects, and "
            f"{right['segment']} with folds over segments. With {labels} shuffled among subjects, folds "
            f"over segments give {right['segment_shuffled']} and folds over subjects "
            f"{right['subject_shuffled']}. {meaning}",
            recognises,
        )
    else:
        say("Leakage", "Each subject has one segment, so folds over segments are folds over subjects.")

    count, observed = len(chance["null_auc"]), chance["observed"]
    verdict = (
        "The score is better than chance." if chance["p"] <= 0.05 else "The score cannot be told from chance."
    )
    if count < 19:
        verdict = "At least 19 permutations are needed to reach p = 0.05."
    main, beside = _main(observed), ["", ""]
    if "accuracy" in observed:
        beside = [
            f" and the accuracy {observed['accuracy']:.1%}",
            f" and {np.mean(chance['null_accuracy']):.1%}",
        ]
    say(
        "Chance",
        f"On unseen subjects the {main['metric']} {main['among']}".rstrip()
        + f" is {main['value']:.2f}{beside[0]}. Refitted on "
        f"{count} shuffles of the {labels}, the model averages {np.mean(chance['null_auc']):.2f}{beside[1]} "
        f"(p = {chance['p']:.3g}). {verdict}",
        chance["p"] > 0.05,
    )
    if model_leaks:
        say(
            "Chance",
            "The model selects its features on all subjects, which lifts the shuffled scores too.",
            True,
        )

    said += [finding.entry() for finding in searched or []]
    for name, score in result["confounds"].items() if searched is None else []:
        tells = score["intervals"]["auc"][0] > 0.5
        meaning = "The groups differ in this." if tells else "No sign of a confound."
        say("Confounds", f"{scored_alone(name, score, larger_class_rate)} {meaning}", tells)
    if not any(name.startswith("power") for name in result["confounds"]):
        say("Confounds", f"The rate is too low to test the power at {OUT_OF_BAND_HZ} Hz and above.")
    return said


def _main(score: dict[str, Any]) -> dict[str, Any]:
    """Its headline. An audit of format 1 or 2 has the pooled AUC in its place."""
    pooled = {"metric": "AUC", "among": "", "chance": 0.5}
    return score.get("headline") or pooled | {"value": score["auc"], "interval": score["intervals"]["auc"]}


def _beside(score: dict[str, Any]) -> str:
    return f"{score['accuracy']:.1%}" if "accuracy" in score else f"{score['r2']:.2f}"
