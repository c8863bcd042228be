"""Checks whether a new recording differs from a run's training data, or was part of it."""

from collections.abc import Collection
from typing import Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.readers.channels import canonical_channel
from szdl.data.store.identity import compute_fingerprints, match_fingerprints
from szdl.data.survey.distribution_shift import Difference, find_differences
from szdl.evaluation.inference.prediction import Prediction
from szdl.evaluation.runs.overview import compute_band_powers
from szdl.evaluation.runs.run import Run
from szdl.notices import Notice
from szdl.spectrum import BANDS

_SEEN_IN_TRAINING = Notice(
    "seen_in_training",
    "warning",
    "The recording was part of the training data, so this prediction is not a test of the models.",
)
_CANNOT_COMPARE = Notice(
    "unlike_training",
    "warning",
    "The recording is unlike the training data, so the results for the test subjects do not apply to it.",
)


def compare_with_training(
    prediction: Prediction, cohort: Cohort, run: Run, invariances: Collection[str]
) -> None:
    """Record in a prediction how its recording differs from the training data.

    A difference that can affect the model adds a warning, and a ``reason`` that prevents a decision.

    Args:
        prediction: The prediction to update.
        cohort: The new recording, from ``prepare_new_recording``.
        run: The run whose models are applied.
        invariances: The kinds of difference that do not affect the model, such as ``gain``.
    """
    training_channels = run.record["cohort"]["channels"]
    has_same_channels = list(map(canonical_channel, cohort.channels)) == list(
        map(canonical_channel, training_channels)
    )
    if has_same_channels and _was_in_training(cohort, run.overview["fingerprints"]):
        prediction.warnings.append(_SEEN_IN_TRAINING)
        return
    compares_band_powers = has_same_channels and not {"gain", "reference"} & set(invariances)
    shifts = _find_differences(cohort, run, compares_band_powers)
    harmless = set(invariances)
    if not run.splitter.tests_on_new_sites:
        # A model may accept any montage, but only a test at another site shows that its threshold transfers.
        harmless.discard("montage")
    prediction.unlike_causes = [
        f"{shift.cause}, which this model ignores" if shift.cause in harmless else shift.cause
        for shift in shifts
    ]
    prediction.unlike = [
        f"{cause}: {shift.text}" for cause, shift in zip(prediction.unlike_causes, shifts, strict=True)
    ]
    harmful = [shift for shift in shifts if shift.cause not in harmless]
    if harmful:
        causes = ", ".join(shift.cause for shift in harmful)
        details = "; ".join(shift.text for shift in harmful)
        text = f"The recording is unlike the training data in {causes}: {details}."
        prediction.warnings.append(Notice("unlike_training", "warning", text))
        prediction.reason = _CANNOT_COMPARE


def _find_differences(cohort: Cohort, run: Run, compares_band_powers: bool) -> list[Difference]:
    overview, training = run.overview, run.record["cohort"]
    shifts = find_differences(cohort, overview) if "traits" in overview else []
    if compares_band_powers:
        shifts += _compare_band_powers(cohort, overview["band_powers"])
    shifts += _compare_length(cohort, training)
    if not _has_training_montage(cohort, training):
        # The measures of rank and reference depend on the number of channels, so they cannot be compared.
        shifts = [shift for shift in shifts if shift.cause not in ("rank", "reference")]
        shifts.append(
            Difference("montage", f"no training recording had these {len(cohort.channels)} channels")
        )
    return shifts


def _was_in_training(cohort: Cohort, training_fingerprints: np.ndarray) -> bool:
    """Check whether at least half of the recording's segments are training segments."""
    n_matching = sum(
        map(bool, match_fingerprints(compute_fingerprints(cohort.signals), training_fingerprints))
    )
    return 2 * n_matching >= len(cohort)


def _has_training_montage(cohort: Cohort, training: dict[str, Any]) -> bool:
    """Check that all of the recording's channels were used in training, and that their number was too.

    A run on pooled cohorts stores only the union of their channels, so the number is also compared with that
    of each training recording.
    """
    channel_counts = {
        len(training["channels"]),
        *(log["channels_used"] for log in training.get("accounts", [])),
    }
    are_training_channels = set(map(canonical_channel, cohort.channels)) <= set(
        map(canonical_channel, training["channels"])
    )
    return len(cohort.channels) in channel_counts and are_training_channels


def _compare_length(cohort: Cohort, training: dict[str, Any]) -> list[Difference]:
    """Flag a short recording, whose features are noisier and can be biased."""
    segment_counts = [log["segments"] for log in training.get("accounts", [])]
    if not segment_counts:  # Format 1 recorded only the total.
        segment_counts = [training["segments"] / training["subjects"]]
    median = np.median(segment_counts)
    if len(cohort) >= min(median / 2, *segment_counts):
        return []
    text = f"the recording has {len(cohort)} segments, and a typical training recording had {median:.0f}"
    return [Difference("length", text)]


def _compare_band_powers(cohort: Cohort, training_powers: np.ndarray) -> list[Difference]:
    """Report a difference if the recording's log band powers are far from those of the training data.

    ``training_powers`` is ``(recording, channel, band)``.
    """
    # The standard deviation has a floor, or else every recording would be unlike a tiny cohort.
    deviations = np.maximum(training_powers.std(0), 0.1)
    z_scores = np.abs(compute_band_powers(cohort).mean(0) - np.median(training_powers, 0)) / deviations
    overall = np.sqrt((z_scores**2).mean())
    by_channel, by_band = z_scores.mean(1), z_scores.mean(0)
    if overall < 3 and max(by_channel.max(), by_band.max()) < 5:
        return []
    text = (
        f"the band powers differ from those in training by {overall:.1f} standard deviations, "
        f"most at {cohort.channels[by_channel.argmax()]} and in the {list(BANDS)[by_band.argmax()]} band"
    )
    return [Difference("band powers", text)]
