"""How a new recording stands to a run's training data."""

from collections.abc import Collection
from typing import Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.readers.channels import site
from szdl.data.store.identity import fingerprints, matches
from szdl.data.survey.familiar import Difference, differences
from szdl.evaluation.inference.prediction import Prediction
from szdl.evaluation.runs.overview import band_powers
from szdl.evaluation.runs.run import Run
from szdl.spectrum import BANDS

_SEEN = "it was part of the training data, so this probability is not a test of the models"


def compare_with_training(result: Prediction, cohort: Cohort, run: Run, ignores: Collection[str]) -> None:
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
