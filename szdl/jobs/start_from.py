"""Implements ``start_from``: initialises a network with the weights of an earlier run.

Testing on a subject whom those weights were trained on would leak, so most of this module finds out which
subjects of the new cohort the earlier run has seen.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from szdl.data.cohort import Cohort
from szdl.data.readers.channels import canonical_channel
from szdl.data.same_subject import EarlierStudy, find_same_subjects
from szdl.data.store.spreadsheet import read_csv
from szdl.errors import SzdlError, format_list, require_choice
from szdl.evaluation.runs.identity import find_start_spec
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.files import read_json
from szdl.jobs.settings import Config
from szdl.models.base import Model
from szdl.models.families.calibration import Calibrated
from szdl.models.families.continued import Continued, digest_weights, list_pretraining_subjects
from szdl.notices import Notice, notify

_OTHER_WAYS_OUT = (
    "If they are different subjects with the same IDs, set design.namesakes=different. To continue anyway, "
    "set start_overlap=allow"
)


def start_from_run(
    model: Model, config: Config, cohort: Cohort, protocol: Protocol, *, searching: bool = False
) -> Model:
    """Make a network start from the weights of the run that ``start_from`` names.

    Args:
        model: The unfitted network, which may be wrapped in ``Calibrated``.
        config: The job's resolved configuration.
        cohort: The cohort that the job trains and tests on.
        protocol: The job's cross-validation protocol.
        searching: Whether the job is a trial of a search, which is scored by inner folds.

    Returns:
        The model, with its network wrapped in ``Continued``.

    Raises:
        SzdlError: If the starting weights were trained on a subject whom an outer or inner fold would
            score, unless ``start_overlap=allow``.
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
    continued = Continued(
        model=network, run=str(earlier.folder), digest=digest_weights(earlier.folder, list(seen)), seen=seen
    )

    leaked = set()
    for split in protocol.splits(cohort, config["seed"]):
        starting_fold = continued.select_earlier_fold(cohort, split.train)
        leaked |= set(seen[starting_fold]) & set(cohort.subjects[split.test])
    # Inner fits may start from any fold, and those of calibration and tuning affect the test predictions.
    pretrained_on = list_pretraining_subjects(continued)
    choosing = {"calibration": network is not model, "tune": bool(config.get("tune"))}
    scoring = {
        "cv.inner_folds": bool(protocol.inner_folds),
        "design.adjust": bool(cohort.study.adjust),
        "the hyperparameter search": searching,
    }
    inner_uses = [setting for setting, is_used in (choosing | scoring).items() if is_used and pretrained_on]
    if config["start_overlap"] == "refuse":
        _refuse_overlap(earlier, sorted(leaked), pretrained_on, inner_uses)
    if any(choosing.values()):
        leaked = set(pretrained_on)
    if inner_uses:
        text = (
            f"The starting weights were trained on {format_list(pretrained_on, 10)}, whom the inner folds of "
            f"{' and '.join(inner_uses)} hold out. Every score that rests on inner folds is too high."
        )
        notify(Notice("start_inner_leak", "warning", text, subjects=pretrained_on))
    elif pretrained_on and config["model"].get("validation"):
        text = (
            f"The starting weights were trained on {format_list(pretrained_on, 10)}, who may be among the "
            "validation subjects. The validation scores in the training curves are then too good."
        )
        notify(Notice("start_validation_leak", "warning", text, subjects=pretrained_on))

    shared = [] if leaked else pretrained_on
    continued = replace(continued, leaked=sorted(leaked), remarks=[*_make_notices(earlier, cohort, shared)])
    return continued if network is model else replace(model, model=continued)  # type: ignore[call-arg]


def _refuse_overlap(earlier: Run, tested: list[str], pretrained_on: list[str], inner_uses: list[str]) -> None:
    """Raise if the starting weights have seen subjects whom an outer or an inner fold holds out."""
    if tested:
        raise SzdlError(
            f"{earlier.folder} was trained on {format_list(tested, 10)}, whom this run would test. "
            f"Exclude them with data.exclude=[...], or use that run's cv and seed. {_OTHER_WAYS_OUT}, which "
            "marks the run as leaking."
        )
    if inner_uses:
        raise SzdlError(
            f"{earlier.folder} was trained on {format_list(pretrained_on, 10)}, whom the inner folds of "
            f"{' and '.join(inner_uses)} would hold out and score. Exclude them with data.exclude=[...], or "
            f"train without {' and '.join(inner_uses)}. {_OTHER_WAYS_OUT}, which stores a warning."
        )


def _find_seen_subjects(earlier: Run, cohort: Cohort) -> dict[str, list[str]]:
    """List, for each fold of the earlier run, the subjects of ``cohort`` whom its weights have seen.

    A subject also counts as seen if the earlier run itself started from weights that were trained on that
    subject, or if another member of the subject's split group, such as a relative, has been seen.
    """
    if not earlier.finished:
        raise SzdlError(f"{earlier.folder} has no finished fold to start from. Finish that run first.")
    pairs = {match.subjects for match in find_same_subjects(cohort, _describe_study(earlier, cohort))}
    predecessor = _open_predecessor(earlier)
    seen_by_predecessor = _find_seen_subjects(predecessor, cohort) if predecessor else {}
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


def _open_predecessor(run: Run) -> Run | None:
    """Open the run whose weights initialised ``run``, or return None if ``start_from`` was not used."""
    start = find_start_spec(run.record["model"])
    if start is None:
        return None
    if folder := run.find_earlier_run():
        return Run(folder)
    raise SzdlError(
        f"{run.folder} started from a run that is no longer at {start['run']}, so szdl cannot tell which "
        f"subjects its weights have seen. Put that run back, or beside {run.folder.name}."
    )


def _describe_study(earlier: Run, cohort: Cohort) -> EarlierStudy:
    """Gather what is needed to recognise the earlier run's subjects in the new cohort.

    That is their IDs, the stored signal signatures (``fingerprints``) by which identical segments are
    matched, and their signals if those are available and differ from the new cohort's.
    """
    subject_by_segment = dict(earlier.read_fold_tables("split.csv").select("segment", "subject").rows())
    study = EarlierStudy(subject_by_segment, earlier.record["cohort"]["origin"])
    with suppress(SzdlError):  # The earlier run's overview.npz may be missing.
        study.fingerprints = earlier.overview["fingerprints"]
    if cohort.digest is None or earlier.record["cohort"].get("digest") != cohort.digest:
        try:
            study.cohort = earlier.cohort()
        except (SzdlError, OSError):
            text = (
                f"The data of {earlier.folder} are not available, so the subjects that it was trained on "
                "were recognised only by their IDs and by identical segments."
            )
            notify(Notice("start_data_unavailable", "warning", text))
    return study


def _make_notices(earlier: Run, cohort: Cohort, shared: list[str]) -> list[Notice]:
    """Warn of shared subjects, other channels or sampling rates, and pretraining on simulated data.

    ``shared`` lists the subjects of ``cohort`` whom the earlier run was trained on.

    Do not reword these texts: they are stored in the model, and were part of a run's identity in format 3.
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
