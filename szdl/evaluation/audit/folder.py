"""The search on a cohort's files, before anyone trains."""

from dataclasses import replace

import numpy as np

from szdl.data.labels._covariates import target_name
from szdl.data.labels.groups import Groups
from szdl.data.recording import Dataset
from szdl.data.survey.examination import Examined, survey
from szdl.errors import SzdlError
from szdl.evaluation.audit import wording
from szdl.evaluation.audit.search import search, shared_signal


def folder_findings(dataset: Dataset) -> list[wording.Finding]:
    sources = dataset.sources()
    examined, unread = survey(dataset, sources, dataset.channels(sources))
    target = getattr(dataset, "target", None)
    contrasts = (
        _high_against_low(examined, target) if target else _by_group(examined, dataset.groups(sources))
    )
    if not contrasts:
        raise SzdlError("It needs readable recordings of both groups.")
    findings: list[wording.Finding] = []
    for two, groups in contrasts:
        found = search(two, groups, searches=len(contrasts))
        if not findings:
            found.shared = shared_signal(examined)
            findings += wording.duplicates(found)
        own = [
            *(wording.finding(result, found) for result in found.results if wording.worth_telling(result)),
            *map(wording.untested, found.untested),
            wording.summary(found, unread),
        ]
        mark = f"{groups.patients} against the rest: " if len(contrasts) > 1 else ""
        findings += [replace(finding, text=mark + finding.text) for finding in own]
    return findings


def _by_group(examined: list[Examined], groups: Groups) -> list[tuple[list[Examined], Groups]]:
    """The patients against the controls, or each of several groups against the rest."""
    labels = sorted({one.source.label for one in examined})
    if not groups.further or len(labels) < 2:
        return [(examined, groups)] if len(labels) > 1 else []
    return [
        (
            [
                replace(one, source=replace(one.source, label=int(one.source.label == label)))
                for one in examined
            ],
            Groups.of(["the others", groups.names[label]]),
        )
        for label in labels
    ]


def _high_against_low(examined: list[Examined], target: str) -> list[tuple[list[Examined], Groups]]:
    """Those with a value, divided at its median."""
    name, values = target_name(target), dict[str, list[float]]()
    for source in (one.source for one in examined if name in one.source.covariates):
        values.setdefault(source.subject, []).append(float(source.covariates[name]))
    means = {subject: np.mean(own) for subject, own in values.items()}
    if len(set(means.values())) < 2:
        return []
    edge = min(np.median(list(means.values())), sorted(set(means.values()))[-2])
    two = []
    for one in (one for one in examined if one.source.subject in means):
        others = {key: cell for key, cell in one.source.covariates.items() if key != name}
        source = replace(one.source, label=int(means[one.source.subject] > edge), covariates=others)
        two.append(replace(one, source=source))
    return [(two, Groups.of([f"low {target}", f"high {target}"]))]
