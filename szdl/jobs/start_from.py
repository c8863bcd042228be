"""Implements ``start_from``: initialises a network with the weights of an earlier run.

Testing on a subject whom those weights were trained on would leak, so most of this module finds out which
subjects of the new cohort the earlier run has seen.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from szdl.data.cohort import Cohort
from szdl.data.readers.channels import canonical_channel
from szdl.data.store.cache import digest, file_digest
from szdl.data.store.identity import fingerprint_cohort, match_fingerprints
from szdl.data.store.spreadsheet import read_csv
from szdl.data.survey.examination import iterate_preprocessed_recordings
from szdl.data.survey.overlap import compute_signature, find_overlaps
from szdl.errors import SzdlError, format_list, require_choice
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.files import read_json
from szdl.jobs.settings import Config
from szdl.models.base import Model
from szdl.models.families.calibration import Calibrated
from szdl.models.families.continued import Continued, find_fold_weights, list_pretraining_subjects
from szdl.notices import Notice, notify

# The ID of a subject in the new cohort, and the ID of the same person in the earlier run.
_SubjectPairs = set[tuple[str, str]]


def start_from_run(model: Model, config: Config, cohort: Cohort, protocol: Protocol) -> Model:
    """Make a network start from the weights of the run that ``start_from`` names.

    Args:
        model: The unfitted network, which may be wrapped in ``Calibrated``.
        config: The job's resolved configuration.
        cohort: The cohort that the job trains and tests on.
        protocol: The job's cross-validation protocol.

    Returns:
        The model, with its network wrapped in ``Continued``.

    Raises:
        SzdlError: If the starting weights were trained on a test subject, unless ``start_overlap=allow``.
    """
    require_choice("start_overlap", config["start_overlap"], ["refuse", "allow"])
    network = model.model if isinstance(model, Calibrated) else model
    if not network.accepts_initial_weights:
        raise SzdlError(
            f"model={config['model']['name']} is not a neural network, so it takes no weights. "
            "Remove start_from."
        )
    earlier = Run(Path(str(config["start_from"])).expanduser().absolute())
    seen = _find_seen_subjects(earlier, cohort)
    weight_digests = [file_digest(find_fold_weights(fold_dir)) for fold_dir in earlier.finished]
    continued = Continued(
        model=network,
        run=str(earlier.folder),
        digest=digest(earlier.record["identity"], weight_digests),
        seen=seen,
    )

    leaked = set()
    for split in protocol.splits(cohort, config["seed"]):
        starting_fold = continued.select_earlier_fold(cohort, split.train)
        leaked |= set(seen[starting_fold]) & set(cohort.subjects[split.test])
    if network is not model:  # The inner fits of the calibration may start from any fold.
        leaked = set(list_pretraining_subjects(continued))
    if leaked and config["start_overlap"] == "refuse":
        raise SzdlError(
            f"{earlier.folder} was trained on {format_list(sorted(leaked), 10)}, whom this run would test. "
            "Exclude them with data.exclude=[...], or use that run's cv and seed. If they are different "
            "subjects with the same IDs, set design.namesakes=different. To continue anyway, set "
            "start_overlap=allow, which marks the run as leaking."
        )

    shared = [] if leaked else list_pretraining_subjects(continued)
    continued = replace(continued, leaked=sorted(leaked), remarks=[*_make_notices(earlier, cohort, shared)])
    return continued if network is model else replace(model, model=continued)  # type: ignore[call-arg]


def _find_seen_subjects(earlier: Run, cohort: Cohort) -> dict[str, list[str]]:
    """List, for each fold of the earlier run, the subjects of ``cohort`` whom its weights have seen.

    That includes the training subjects of any run that it started from, and everyone in their split groups.
    """
    if not earlier.finished:
        raise SzdlError(f"{earlier.folder} has no finished fold to start from. Finish that run first.")
    pairs = _match_subjects(earlier, cohort)
    predecessor = _find_predecessor(earlier.record["model"])
    seen_by_predecessor = _find_seen_subjects(Run(predecessor), cohort) if predecessor else {}
    split_groups = dict(zip(cohort.subjects, cohort.split_groups, strict=True))
    seen = {}
    for fold_dir in earlier.finished:
        trained = set(read_csv(fold_dir / "split.csv").filter(role="train")["subject"])
        subjects = {subject for subject, earlier_subject in pairs if earlier_subject in trained}
        starting_fold = read_json(fold_dir / "fold.json")["chosen"].get("started_from")
        subjects |= set(seen_by_predecessor.get(starting_fold, []))
        seen_groups = {split_groups[subject] for subject in subjects}
        seen[fold_dir.name] = sorted(name for name, group in split_groups.items() if group in seen_groups)
    return seen


def _find_predecessor(model_spec: dict[str, Any]) -> Path | None:
    """Return the folder of the run that a stored model started from, if any."""
    if "seen" in model_spec:  # Only the spec of a Continued has this key.
        return Path(model_spec["run"])
    inner_spec = model_spec.get("model")
    return _find_predecessor(inner_spec) if isinstance(inner_spec, dict) else None


def _match_subjects(earlier: Run, cohort: Cohort) -> _SubjectPairs:
    """Pair the subjects of the cohort with those of the earlier run, by ID and by signal."""
    subject_by_segment = dict(earlier.read_fold_tables("split.csv").select("segment", "subject").rows())
    pairs: _SubjectPairs = set()
    if cohort.study.namesakes != "different":
        earlier_subjects = set(subject_by_segment.values())
        pairs = {
            (subject, earlier_subject)
            for subject in set(cohort.subjects)
            for earlier_subject in earlier_subjects
            # Pooled cohorts put their name before each ID, as in moscow/s01.
            if subject.rpartition("/")[2] == earlier_subject.rpartition("/")[2]
        }
    with suppress(SzdlError):  # The earlier run's overview.npz may be missing.
        equal_segments = match_fingerprints(fingerprint_cohort(cohort), earlier.overview["fingerprints"])
        for subject, segments in zip(cohort.subjects, equal_segments, strict=True):
            pairs |= {(subject, subject_by_segment[row]) for row in segments if row in subject_by_segment}
    if cohort.digest is None or earlier.record["cohort"].get("digest") != cohort.digest:
        pairs |= _match_recordings(earlier, cohort)
    return pairs


def _match_recordings(earlier: Run, cohort: Cohort) -> _SubjectPairs:
    """Pair subjects by their recordings, which also finds a signal that was resampled or filtered."""
    try:
        cohorts = [cohort, earlier.cohort()]
    except (SzdlError, OSError):
        text = (
            f"The data of {earlier.folder} are not available, so the subjects that it was trained on were "
            "recognised only by their IDs and by identical segments."
        )
        notify(Notice("start_data_unavailable", "warning", text))
        return set()
    cohort_indices, subjects, signatures = [], [], []
    for cohort_index, compared_cohort in enumerate(cohorts):
        for source, recording in iterate_preprocessed_recordings(compared_cohort):
            cohort_indices.append(cohort_index)
            subjects.append(source.subject)
            signatures.append(compute_signature(recording))
    return {
        (subjects[overlap.first], subjects[overlap.second])
        for overlap in find_overlaps(signatures)
        if cohort_indices[overlap.first] != cohort_indices[overlap.second]
    }


def _make_notices(earlier: Run, cohort: Cohort, shared: list[str]) -> list[Notice]:
    """Say how the earlier run's data relate to the cohort. ``shared`` are the subjects who are in both.

    Do not reword these texts: they are stored in the model, and so are part of the run's identity.
    """
    earlier_cohort, run_name = earlier.record["cohort"], earlier.folder.name
    notices = []
    if shared:
        text = (
            f"{run_name} was trained on {format_list(shared, 10)} too. Each fold starts from one of its "
            "folds that has not seen the test subjects."
        )
        notices.append(Notice("start_shares_subjects", "warning", text, subjects=shared))
    same_channels = list(map(canonical_channel, earlier_cohort["channels"])) == list(
        map(canonical_channel, cohort.channels)
    )
    if earlier_cohort["sfreq"] != cohort.sfreq or not same_channels:
        text = (
            f"The starting weights were learned on {format_list(earlier_cohort['channels'], 6)} at "
            f"{earlier_cohort['sfreq']:g} Hz, and these data have {format_list(cohort.channels, 6)} at "
            f"{cohort.sfreq:g} Hz. data.channels and data.sfreq can match them."
        )
        notices.append(Notice("start_geometry_differs", "warning", text))
    if earlier_cohort["simulated"] and not cohort.simulated:
        text = f"The starting weights, from {run_name}, were learned on simulated data."
        notices.append(Notice("start_simulated", "warning", text))
    return notices
