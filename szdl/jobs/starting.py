"""``start_from``: a network that goes on from an earlier run, and whom that run has seen."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from szdl.data.cohort import Cohort
from szdl.data.readers.channels import site
from szdl.data.store.cache import digest, file_digest
from szdl.data.store.identity import cohort_fingerprints, matches
from szdl.data.store.spreadsheet import read_csv
from szdl.data.survey.examination import prepared_recordings
from szdl.data.survey.overlap import overlaps, signature
from szdl.errors import SzdlError, format_list, require_choice
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.files import read_json
from szdl.jobs.build import Config
from szdl.models.base import Model
from szdl.models.families.calibration import Calibrated
from szdl.models.families.continued import Continued, shared_subjects, weights_of

log = logging.getLogger(__name__)


def started(model: Model, config: Config, cohort: Cohort, protocol: Protocol) -> Model:
    """``model``, starting from the run that ``config`` names. Test subjects that it has seen are refused."""
    require_choice("start_overlap", config["start_overlap"], ["refuse", "allow"])
    network = model.model if isinstance(model, Calibrated) else model
    if not hasattr(network, "start"):
        raise SzdlError(
            f"model={config['model']['name']} is no network, so it takes no weights. Leave start_from out."
        )
    earlier = Run(Path(str(config["start_from"])).expanduser().absolute())
    seen = _seen_by_fold(earlier, cohort)
    weights = digest(earlier.record["identity"], [file_digest(weights_of(fold)) for fold in earlier.finished])
    own = Continued(model=network, run=str(earlier.folder), digest=weights, seen=seen)
    leaked = set()
    for split in protocol.splits(cohort, config["seed"]):
        leaked |= set(seen[own.earlier_fold(cohort, split.train)]) & set(cohort.subjects[split.test])
    if network is not model:  # Its inner fits may start from any fold.
        leaked = set(shared_subjects(own))
    if leaked and config["start_overlap"] == "refuse":
        raise SzdlError(
            f"{earlier.folder} was trained on {format_list(sorted(leaked), 10)}, whom this run would test. "
            "Leave them out with data.exclude=[...], or use that run's cv and seed. If only the names are "
            "alike, set design.namesakes=different. start_overlap=allow goes on, as a run that leaks."
        )
    own = replace(
        own, leaked=sorted(leaked), remarks=_remarks(earlier, cohort, [] if leaked else shared_subjects(own))
    )
    return own if network is model else replace(model, model=own)  # type: ignore[call-arg]


def _seen_by_fold(earlier: Run, cohort: Cohort) -> dict[str, list[str]]:
    """By fold, the subjects of ``cohort`` that it, or a run that it started from, was trained on."""
    if not earlier.finished:
        raise SzdlError(f"{earlier.folder} has no finished fold to start from. Finish it first.")
    same, before = _same_people(earlier, cohort), _run_before(earlier.record["model"])
    inherited = _seen_by_fold(Run(before), cohort) if before else {}
    unit = dict(zip(cohort.subjects, cohort.units, strict=True))
    seen = {}
    for fold in earlier.finished:
        trained = set(read_csv(fold / "split.csv").filter(role="train")["subject"])
        names = {here for here, there in same if there in trained}
        names |= set(inherited.get(read_json(fold / "fold.json")["chosen"].get("started_from"), []))
        units = {unit[name] for name in names}
        seen[fold.name] = sorted(name for name in unit if unit[name] in units)
    return seen


def _run_before(spec: dict[str, Any]) -> Path | None:
    if "seen" in spec:
        return Path(spec["run"])
    return _run_before(spec["model"]) if isinstance(spec.get("model"), dict) else None


def _same_people(earlier: Run, cohort: Cohort) -> set[tuple[str, str]]:
    """Pairs of a subject here and one there, by name and by signal."""
    table = earlier.joined("split.csv")
    owners = dict(table.select("segment", "subject").rows())
    here, pairs = set(cohort.subjects), set()
    if cohort.study.namesakes != "different":
        # Of several cohorts, each puts its own name before its subjects'.
        by_name = {(name.rpartition("/")[2], name) for name in owners.values()}
        pairs = {(name, there) for name in here for own, there in by_name if name.rpartition("/")[2] == own}
    with suppress(SzdlError):
        for subject, rows in zip(
            cohort.subjects,
            matches(cohort_fingerprints(cohort), earlier.overview["fingerprints"]),
            strict=True,
        ):
            pairs |= {(subject, owners[row]) for row in rows if row in owners}
    if cohort.digest is None or earlier.record["cohort"].get("digest") != cohort.digest:
        pairs |= _cut_otherwise(earlier, cohort)
    return pairs


def _cut_otherwise(earlier: Run, cohort: Cohort) -> set[tuple[str, str]]:
    """The same signal at another rate, or under other filters, shows only in the recordings themselves."""
    try:
        cohorts = [cohort, earlier.cohort()]
    except (SzdlError, OSError):
        log.warning(
            "The data of %s are not at hand, so only names and equal segments show whom it was trained on.",
            earlier.folder,
        )
        return set()
    found = [
        (side, source.subject, signature(recording))
        for side, own in enumerate(cohorts)
        for source, recording in prepared_recordings(own)
    ]
    pairs = [(found[one.first], found[one.second]) for one in overlaps([own for *_, own in found])]
    return {(first[1], second[1]) for first, second in pairs if first[0] != second[0]}


def _remarks(earlier: Run, cohort: Cohort, shared: list[str]) -> list[str]:
    facts, name, remarks = earlier.record["cohort"], earlier.folder.name, []
    if shared:
        remarks.append(
            f"{name} was trained on {format_list(shared, 10)} too. Each fold starts from one of its folds that "
            "has not seen the test subjects."
        )
    if facts["sfreq"] != cohort.sfreq or list(map(site, facts["channels"])) != list(
        map(site, cohort.channels)
    ):
        remarks.append(
            f"The starting weights were learned on {format_list(facts['channels'], 6)} at {facts['sfreq']:g} Hz, "
            f"and these data have {format_list(cohort.channels, 6)} at {cohort.sfreq:g} Hz. "
            "data.channels and data.sfreq can match them."
        )
    if facts["simulated"] and not cohort.simulated:
        remarks.append(f"The starting weights, from {name}, were learned on simulated data.")
    return remarks
