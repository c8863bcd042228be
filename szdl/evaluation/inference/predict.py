"""Applying a run's fold models to new recordings."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from szdl.about import DISCLAIMER
from szdl.data.cohort import Cohort
from szdl.data.readers.base import ReadOptions
from szdl.data.readers.channels import site
from szdl.data.store.identity import fingerprints, matches
from szdl.data.survey.familiar import Difference, differences
from szdl.errors import SzdlError
from szdl.evaluation.inference.calls import HeldOut, subjects_needed
from szdl.evaluation.inference.new_recording import incoming
from szdl.evaluation.runs.overview import band_powers
from szdl.evaluation.runs.run import Run
from szdl.models.base import Model
from szdl.progress import track
from szdl.spectrum import BANDS

UNDECIDED = "undecided"
_SEEN = "it was part of the training data, so this probability is not a test of the models"
# Recordings are gathered up to this size before the fold models are loaded for them, one at a time.
_GROUP_BYTES = 2**30


@dataclass
class Prediction:
    """``probability`` of the condition is the mean over fold models, and ``spread`` their standard deviation.

    ``call`` is the name of a group, or ``undecided`` with a ``reason``. ``unlike`` says in what the recording
    differs from the training data. For a file that cannot be used, ``error`` says why and the rest is None.
    """

    file: str
    probability: float | None = None
    spread: float | None = None
    segments: int = 0
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    notice: str = DISCLAIMER
    call: str | None = None
    reason: str | None = None
    unlike: list[str] = field(default_factory=list)


def predict(
    run: Run | str | Path,
    files: Sequence[str | Path] | str | Path,
    *,
    rate: float | None = None,
    unit: str | None = None,
    columns: list[str] | None = None,
    coverage: float = 0.9,
    variable: str | None = None,
    time_column: str | None = None,
    keep_constant: bool = False,
) -> list[Prediction]:
    """A prediction for each file, after the run's own preprocessing. See ``ReadOptions`` for the rest.

    Of new subjects like those of training, the share ``coverage`` of each group does not get the wrong call.
    """
    run = run if isinstance(run, Run) else Run(Path(run))
    model, held_out = run.model, HeldOut.of(run.predictions)
    obstacle = _obstacle(run, held_out, coverage)
    options = ReadOptions(
        rate, unit, columns, variable=variable, time_column=time_column, keep_constant=keep_constant
    )
    results = [Prediction(str(file)) for file in ([files] if isinstance(files, str | Path) else files)]
    for group in _groups(run, model, results, options):
        for (result, cohort), by_model in zip(group, _probabilities(run, group), strict=True):
            if not result.error and not np.isfinite(by_model).all():
                result.error = (
                    f"The models give no finite probability for {result.file}. Look at it with szdl inspect."
                )
            if result.error:
                continue
            result.probability, result.spread = float(by_model.mean()), float(by_model.std())
            result.segments = len(cohort)
            label, reason = held_out.call(by_model, coverage)
            result.reason = obstacle or result.reason or reason or None
            result.call = UNDECIDED if result.reason or label is None else run.groups.names[label]
    return results


def _obstacle(run: Run, held_out: HeldOut, coverage: float) -> str | None:
    """Why this run can call nobody."""
    needed = subjects_needed(coverage)
    if run.record["leaks"]:
        return "the run leaks, so it has no held-out subjects to base a call on"
    if min(held_out.sizes) < needed:
        return (
            f"too few subjects: a coverage of {coverage:g} needs {needed} held-out subjects of each group, "
            f"and the run has {min(held_out.sizes)} of one"
        )
    return None


def _probabilities(run: Run, group: list[tuple[Prediction, Cohort]]) -> np.ndarray:
    """``(recording, fold model)``."""
    means = np.full((len(group), len(run.finished)), np.nan)
    for column, model in enumerate(run.fold_models()):
        model.meet_site([cohort for _, cohort in group])
        for row, (result, cohort) in enumerate(group):
            try:
                means[row, column] = model.predict(cohort, np.arange(len(cohort))).mean()
            except SzdlError as error:
                result.error = str(error)
    return means


def _groups(
    run: Run, model: Model, results: list[Prediction], options: ReadOptions
) -> Iterator[list[tuple[Prediction, Cohort]]]:
    group = []
    # A model that standardises by the batch must meet all of it.
    most = np.inf if model.meets_sites else _GROUP_BYTES
    for result in track(results, "Recordings"):
        try:
            cohort = incoming(run, Path(result.file), options)
        except (SzdlError, OSError) as error:
            result.error = str(error)
            continue
        result.warnings = [*cohort.notes, *(text.rstrip(".") for text in model.caveats)]
        _compare(result, cohort, run, model.ignores)
        group.append((result, cohort))
        if sum(cohort.signals.nbytes for _, cohort in group) > most:
            yield group
            group = []
    if group:
        yield group


def _compare(result: Prediction, cohort: Cohort, run: Run, ignores: Collection[str]) -> None:
    """Note how the recording stands to the training data. A difference that the model sees stops the call."""
    known, facts = run.overview, run.record["cohort"]
    same_channels = list(map(site, cohort.channels)) == list(map(site, facts["channels"]))
    if same_channels and _was_seen(cohort, known):
        result.warnings.append(_SEEN)
        return
    found = differences(cohort, known) if "traits" in known else []
    if same_channels and not {"gain", "reference"} & set(ignores):
        found += _band_powers(cohort, known["band_powers"])
    found += _shortness(cohort, facts)
    if not _has_known_montage(cohort, facts):
        # These two depend on the number of channels.
        found = [one for one in found if one.cause not in ("rank", "reference")]
        found.append(
            Difference("montage", f"no training recording had these {len(cohort.channels)} channels")
        )
    # A model may take any montage, but its threshold is known to travel only if it was tested elsewhere.
    harmless = set(ignores) - (set() if run.protocol.name in ("site", "transfer") else {"montage"})
    result.unlike = [
        f"{one.cause}{', which this model ignores' if one.cause in harmless else ''}: {one.text}"
        for one in found
    ]
    if seen := [one for one in found if one.cause not in harmless]:
        causes, texts = ", ".join(one.cause for one in seen), "; ".join(one.text for one in seen)
        result.warnings.append(f"it is unlike the training data in {causes}: {texts}")
        result.reason = "it is unlike the training data, so the held-out subjects say nothing about it"


def _shortness(cohort: Cohort, facts: dict[str, Any]) -> list[Difference]:
    """Features from little signal are noisier, and some are biased. Format 1 recorded only the total."""
    counts = [account["segments"] for account in facts.get("accounts", [])]
    counts = counts or [facts["segments"] / facts["subjects"]]
    if len(cohort) >= min(np.median(counts) / 2, *counts):
        return []
    text = f"it gives {len(cohort)} segments, and a training recording gave about {np.median(counts):.0f}"
    return [Difference("length", text)]


def _has_known_montage(cohort: Cohort, facts: dict[str, Any]) -> bool:
    """The channels of a run on several cohorts are those of any of them."""
    sizes = {len(facts["channels"]), *(account["channels_used"] for account in facts.get("accounts", []))}
    return len(cohort.channels) in sizes and set(map(site, cohort.channels)) <= set(
        map(site, facts["channels"])
    )


def _was_seen(cohort: Cohort, known: dict[str, np.ndarray]) -> bool:
    return 2 * sum(map(bool, matches(fingerprints(cohort.signals), known["fingerprints"]))) >= len(cohort)


def _band_powers(cohort: Cohort, training: np.ndarray) -> list[Difference]:
    # Distances in training deviations, floored so that a tiny cohort does not find all else strange.
    scores = np.abs(band_powers(cohort).mean(0) - np.median(training, 0)) / np.maximum(training.std(0), 0.1)
    overall, channels, bands = np.sqrt((scores**2).mean()), scores.mean(1), scores.mean(0)
    if overall < 3 and max(channels.max(), bands.max()) < 5:
        return []
    where = f"most at {cohort.channels[channels.argmax()]} and in the {list(BANDS)[bands.argmax()]} band"
    return [Difference("band powers", f"its band powers lie {overall:.1f} deviations from theirs, {where}")]
