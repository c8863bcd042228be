"""Reasons why a run's score must not be quoted without a caveat, such as leakage or simulated data.

A manuscript and a model card both open with these.
"""

from szdl.evaluation.runs.run import Run
from szdl.reporting.prose import join_phrases


def list_defects(run: Run) -> list[str]:
    """List the reasons to distrust a run's score, or return an empty list if there are none.

    Each is a phrase that completes "The run ...", such as "is incomplete, with 3 of 10 folds".
    """
    defects = []
    if run.is_debug:
        defects.append("is a debugging run, whose model was not trained properly")
    if run.record["cohort"]["simulated"]:
        defects.append("used simulated data, which say nothing about real patients")
    if run.record["leaks"]:
        defects.append("leaks test subjects into training, so its scores are too high")
    if not run.is_complete:
        defects.append(f"is incomplete, with {len(run.finished)} of {len(run.record['splits'])} folds")
    return defects


def state_defects(runs: dict[str, Run]) -> str:
    """Write one sentence of caution for runs that leak, are incomplete, are simulated or are debugging runs.

    Args:
        runs: The runs by name. The first is the main one.

    Returns:
        The sentence, or an empty string if all runs are sound.
    """
    names_by_defects: dict[str, list[str]] = {}
    for index, (name, run) in enumerate(runs.items()):
        if defects := list_defects(run):
            title = f"the comparison run {name}" if index else "this run"
            names_by_defects.setdefault("; it ".join(defects), []).append(title)
    clauses = [
        f"{titles[0]} {defects}" if len(titles) == 1 else f"each of {join_phrases(titles)} {defects}"
        for defects, titles in names_by_defects.items()
    ]
    return f"Caution: {'; '.join(clauses)}." if clauses else ""
