"""The search on a cohort's files, before anyone trains."""

from szdl.data.recording import Dataset
from szdl.data.survey.examination import survey
from szdl.errors import SzdlError
from szdl.evaluation.audit import wording
from szdl.evaluation.audit.search import search, shared_signal


def folder_findings(dataset: Dataset) -> list[wording.Finding]:
    sources = dataset.sources()
    examined, unread = survey(dataset, sources, dataset.channels(sources))
    if len({one.source.label for one in examined}) < 2:
        raise SzdlError("It needs readable recordings of both groups.")
    found = search(examined, dataset.groups(sources))
    found.shared = shared_signal(examined)
    return [
        *wording.duplicates(found),
        *(wording.finding(result, found) for result in found.results if wording.worth_telling(result)),
        *map(wording.untested, found.untested),
        wording.summary(found, unread),
    ]
