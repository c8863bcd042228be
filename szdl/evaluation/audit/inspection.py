"""The search for confounds on a dataset's files, which ``szdl inspect`` runs before any training."""

from dataclasses import replace

import numpy as np

from szdl.data.labels.covariates import avoid_reserved_name
from szdl.data.labels.groups import Groups
from szdl.data.recording import Dataset
from szdl.data.survey.examination import ExaminedRecording, examine_sources
from szdl.errors import SzdlError
from szdl.evaluation.audit import wording
from szdl.evaluation.audit.search import find_shared_signal, search_confounds

# Recordings with the labels 0 and 1, and the names of those two groups.
_Contrast = tuple[list[ExaminedRecording], Groups]


def search_dataset(dataset: Dataset) -> list[wording.Finding]:
    """Search a dataset for confounds and for duplicated recordings.

    With more than two groups, each is compared with the rest. A regression target is split at its median.

    Args:
        dataset: The dataset. Recordings that cannot be read are skipped, and named in the summary.

    Returns:
        The findings.

    Raises:
        SzdlError: If there are no two groups to compare.
    """
    sources = dataset.sources()
    examined, unreadable = examine_sources(dataset, sources, dataset.channels(sources))
    if dataset.target:
        contrasts = _contrast_high_with_low(examined, dataset.target)
    else:
        contrasts = _contrast_groups(examined, dataset.groups(sources))
    if not contrasts:
        raise SzdlError(
            "The search for confounds needs readable recordings of two groups. Check the diagnoses and files."
        )

    findings: list[wording.Finding] = []
    for position, (recordings, groups) in enumerate(contrasts):
        search = search_confounds(recordings, groups, n_searches=len(contrasts))
        if position == 0:  # Duplicates do not depend on the contrast.
            search.shared = find_shared_signal(examined)
            findings += wording.describe_duplicates(search)
        results = filter(wording.deserves_finding, search.results)
        contrast_findings = [wording.describe_result(result, search) for result in results]
        contrast_findings += map(wording.describe_untested_column, search.untested)
        contrast_findings.append(wording.summarise_search(search, unreadable))
        prefix = f"{groups.patients} against the rest: " if len(contrasts) > 1 else ""
        findings += [replace(finding, text=prefix + finding.text) for finding in contrast_findings]
    return findings


def _contrast_groups(examined: list[ExaminedRecording], groups: Groups) -> list[_Contrast]:
    """Compare patients with controls or, if there are more groups, each group with the rest."""
    labels = sorted({recording.source.label for recording in examined})
    if len(labels) < 2:
        return []
    if not groups.further:
        return [(examined, groups)]
    contrasts = []
    for label in labels:
        relabelled = [
            replace(recording, source=replace(recording.source, label=int(recording.source.label == label)))
            for recording in examined
        ]
        contrasts.append((relabelled, Groups.from_names(["the others", groups.names[label]])))
    return contrasts


def _contrast_high_with_low(examined: list[ExaminedRecording], target: str) -> list[_Contrast]:
    """Split the subjects who have a value of the regression target at its median."""
    column = avoid_reserved_name(target)
    values_by_subject: dict[str, list[float]] = {}
    for recording in examined:
        source = recording.source
        if column in source.covariates:
            values_by_subject.setdefault(source.subject, []).append(float(source.covariates[column]))
    means = {subject: np.mean(values) for subject, values in values_by_subject.items()}
    distinct_means = sorted(set(means.values()))
    if len(distinct_means) < 2:
        return []

    # Stay below the largest value, so that the high group is not empty.
    threshold = min(np.median(list(means.values())), distinct_means[-2])
    relabelled = []
    for recording in examined:
        source = recording.source
        if source.subject in means:
            covariates = {name: cell for name, cell in source.covariates.items() if name != column}
            source = replace(source, label=int(means[source.subject] > threshold), covariates=covariates)
            relabelled.append(replace(recording, source=source))
    return [(relabelled, Groups.from_names([f"low {target}", f"high {target}"]))]
