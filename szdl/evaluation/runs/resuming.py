"""Brings a run's folder up to date when a job resumes it, or when its parts are joined."""

import re
from collections.abc import Sequence
from typing import Any

from szdl.errors import format_list
from szdl.evaluation.runs.fold_files import discard_damaged_fold, has_intact_model
from szdl.evaluation.runs.identity import find_start_spec
from szdl.evaluation.runs.run import Run
from szdl.files import read_json, write_json
from szdl.notices import Notice, notify, unique_notices

# The codes that ``run_formats.reconstruct_notices`` gives to text whose real code was not stored.
_PLACEHOLDER_CODES = {"cohort_caveat", "recording_note"}


def update_resumed_run(run: Run, job_record: dict[str, Any]) -> None:
    """Prepare a run for resuming: discard its damaged folds, and update its run.json from the new job.

    The update adds the job's notices, and the current locations of the data and of the run that
    ``start_from`` names.

    Args:
        run: The run that the job writes to, whose folder is locked. A new run is left as it is.
        job_record: The run.json that the job would write into an empty folder.
    """
    intact = set(filter(has_intact_model, run.finished))
    for fold_dir in run.fold_dirs:
        if fold_dir not in intact:
            discard_damaged_fold(fold_dir)

    record = run.record
    job_notices = [Notice.from_dict(fields) for fields in job_record["notices"]]
    if job_record["code"] and "code" not in record:
        record["code"] = job_record["code"]
        text = (
            f"This run began under format {record['format_version']}, which did not record the code of "
            f"{format_list(record['code'])}. If that has been edited since, train into a new output_dir."
        )
        job_notices.append(Notice("code_not_recorded", "warning", text))
        notify(job_notices[-1])
    record["notices"] = [notice.to_dict() for notice in merge_notices(run.job_notices, job_notices)]
    if job_record["dataset"] and record["format_version"] >= 3:
        record["dataset"] = job_record["dataset"]
    start, job_start = find_start_spec(record["model"]), find_start_spec(job_record["model"])
    if start and job_start and job_start["run"] != record.get("start_from", start["run"]):
        record["start_from"] = job_start[
            "run"
        ]  # The model's spec stays, since format 3's identity covers it.
    if record != read_json(run.folder / "run.json"):
        write_json(run.folder / "run.json", record)


def merge_notices(stored: Sequence[Notice], new: Sequence[Notice]) -> list[Notice]:
    """Combine the notices of two jobs of one run.

    Args:
        stored: The notices of the earlier job, which an earlier release may have worded.
        new: The notices of the later job.

    Returns:
        All of them, each once. Of two wordings of one notice, the later one is kept.
    """
    stored_texts = set(stored)
    added = [notice for notice in new if notice not in stored_texts]
    new_by_text = {notice: notice for notice in new}
    kept = [
        new_by_text.get(notice, notice)
        for notice in stored
        if notice in new_by_text or not any(_is_rewording(notice, other) for other in added)
    ]
    return unique_notices([*kept, *added])


def _is_rewording(old: Notice, new: Notice) -> bool:
    """Tell whether ``new`` is the same notice as ``old``, in the wording of a later release."""
    if old.code == "recording_note":
        # Formats 1 to 3 stored "s01.edf: ..." for each recording, of which a job's notice names several.
        return old.partition(": ")[0] in new.recordings or _share_most_words(old, new)
    if old.code in _PLACEHOLDER_CODES:
        return _share_most_words(old, new)
    if old.code != new.code:
        return False
    if old.code.endswith("_leak") or old.code == "simulated_data":  # A run has at most one of each.
        return True
    is_about_the_same = (old.subjects, old.columns, old.recordings) == (
        new.subjects,
        new.columns,
        new.recordings,
    )
    return is_about_the_same and _share_most_words(old, new)


def _share_most_words(first: str, second: str) -> bool:
    """Tell whether at least half of the shorter text's words occur in the other."""
    first_words, second_words = (set(re.findall(r"\w{3,}", text.casefold())) for text in (first, second))
    return 2 * len(first_words & second_words) >= min(len(first_words), len(second_words))
