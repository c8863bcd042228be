"""Decides whether a run's score is above chance, so that every output states the same verdict.

If the run has been audited with enough permutations, the permutation test decides. Otherwise the confidence
interval decides, which is more conservative.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from szdl.files import read_json

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run


@dataclass(frozen=True)
class Verdict:
    """Whether a run's primary metric is significantly above chance.

    Args:
        code: The outcome. A run that leaks, or that has no score, is not compared with chance.
        phrase: The outcome in a few words, such as ``above chance (0.5)``.
        text: The outcome in complete sentences.
        basis: What decided the comparison with chance. It is empty if there was none.
        p: The p-value of the permutation test, if that decided.
        n_permutations: The number of its permutations.
    """

    code: Literal["above_chance", "not_above_chance", "leaks", "no_score"]
    phrase: str
    text: str
    basis: Literal["permutation", "interval", ""] = ""
    p: float | None = None
    n_permutations: int | None = None

    @property
    def above_chance(self) -> bool:
        """Whether the score is free of leakage and significantly above chance."""
        return self.code == "above_chance"


def decide_verdict(run: "Run") -> Verdict:
    """Decide whether a run's score is significantly above chance.

    Args:
        run: A finished run. Its audit is used if it has one.

    Returns:
        The verdict, which the report, the terminal and the manuscript all state.
    """
    headline = run.headline
    if run.record["leaks"]:
        text = "Test subjects influenced training in this run, so its score will not hold on new patients."
        return Verdict("leaks", "inflated by leakage", text)
    if headline.value is None:
        text = "There is no score, because no two test subjects can be compared with each other."
        return Verdict("no_score", headline.verdict, text)

    opening = "On subjects that it was not trained on, the model's performance is"
    audit_path = run.folder / "audit.json"
    if audit_path.exists():
        # Showing a run without an audit does not need the audit's modules, which are slow to import.
        from szdl.evaluation.audit.score_findings import judge_permutation_test

        chance = read_json(audit_path)["chance"]
        if (is_significant := judge_permutation_test(chance)) is not None:
            negation = "" if is_significant else "not "
            phrase = f"{negation}significantly above chance (permutation test, p = {chance['p']:.3g})"
            text = f"{opening} {phrase}."
            if is_significant != headline.above_chance:
                text += " The confidence interval gives the precision of the score, and is not the test."
            code: Any = "above_chance" if is_significant else "not_above_chance"
            return Verdict(code, phrase, text, "permutation", chance["p"], len(chance["null_auc"]))
    code = "above_chance" if headline.above_chance else "not_above_chance"
    return Verdict(code, headline.verdict, f"{opening} {headline.verdict}.", "interval")


def state_score(run: "Run") -> str:
    """State in one line a run's score, its confidence interval, and whether it is above chance."""
    return f"{run.headline.title}: {run.headline.figure}, {decide_verdict(run).phrase}"


def list_report_findings(run: "Run", audit: dict[str, Any]) -> list[dict[str, Any]]:
    """List an audit's findings for a page that also states the verdict and the run's warnings.

    Args:
        run: The audited run.
        audit: The content of its audit.json.

    Returns:
        The findings as in audit.json, except that the permutation test's finding does not repeat whether the
        score is above chance. Each has a ``code``, which is ``unclassified`` for the confounds that an
        earlier release found.
    """
    from szdl.evaluation.audit import score_findings

    reworded = [
        score_findings.describe_leakage(audit),
        score_findings.describe_permutation_test(audit, with_verdict=False),
    ]
    if any(notice.code == score_findings.MODEL_LEAK.code for notice in run.notices):
        reworded.append(score_findings.MODEL_LEAK)
    reworded_topics = {finding.topic for finding in reworded}
    others = [finding for finding in audit["findings"] if finding["topic"] not in reworded_topics]
    return [
        *(finding.to_dict() for finding in reworded),
        *({"code": "unclassified"} | finding for finding in others),
    ]
