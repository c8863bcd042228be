"""What is published about a cohort, so that settings can be checked before it is downloaded or read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from szdl.data.preprocessing import Preprocessing
from szdl.data.preprocessing.filtering import require_below_nyquist
from szdl.data.preprocessing.segmentation import DEFAULT_SECONDS
from szdl.data.recording import Annotation, Channel, Dataset, History
from szdl.errors import SzdlError


@dataclass(frozen=True)
class CohortDescription:
    """The published properties of a public cohort, which its dataset holds as ``stated``.

    Args:
        sfreq: The sampling rate of the files, in hertz.
        channels: The channels that are used by default.
        seconds: The length of a trial, or else of the shortest recording.
        subjects: The numbers of controls and of patients in the complete cohort.
        in_trials: Whether the recordings consist of trials.
    """

    sfreq: float
    channels: Sequence[str]
    seconds: float
    subjects: tuple[int, int]
    in_trials: bool = False


def predict_geometry(dataset: Dataset, preprocessing: Preprocessing) -> dict[str, Any] | None:
    """Work out the sampling rate and the shape of a public cohort's segments, without reading it.

    Args:
        dataset: Any dataset.
        preprocessing: The settings with which it will be prepared.

    Returns:
        What ``Cohort.geometry`` will be, or None if that depends on the files.

    Raises:
        SzdlError: If the settings cannot work for this cohort.
    """
    description = dataset.stated
    if description is None:
        return None
    sfreq = float(preprocessing.sfreq or description.sfreq)
    require_below_nyquist(description.sfreq, notch=preprocessing.notch, line_noise=preprocessing.line_noise)
    require_below_nyquist(sfreq, highpass=preprocessing.highpass, lowpass=preprocessing.lowpass)
    if isinstance(preprocessing.reference, list):
        dataset.check(preprocessing.reference)
    if description.in_trials and preprocessing.events:
        _require_matching_condition(preprocessing.events, dataset.conditions or [])

    seconds = preprocessing.segment_seconds
    if description.in_trials and seconds in (None, DEFAULT_SECONDS):
        if preprocessing.event_start:
            return None
        seconds = description.seconds
    if seconds is None:
        raise SzdlError(
            f"The recordings of data={dataset.name} are continuous, so they must be cut into segments. "
            "Set data.segment_seconds."
        )
    # A local copy may lack the shortest recording.
    length_is_certain = description.in_trials or not dataset.get_root()
    if seconds > description.seconds and length_is_certain:
        shortest = "A trial" if description.in_trials else "The shortest recording"
        raise SzdlError(
            f"{shortest} of data={dataset.name} lasts {description.seconds:g} s, "
            f"less than data.segment_seconds={seconds:g}. Choose shorter segments."
        )
    channels = preprocessing.channels or description.channels
    return {"sfreq": sfreq, "n_channels": len(channels), "n_samples": max(1, round(seconds * sfreq))}


def _require_matching_condition(events: list[str], conditions: list[int]) -> None:
    """Raise if ``data.events`` would select none of the trials."""
    annotations = [Annotation(0, f"{condition:g}") for condition in conditions]
    if not any(annotation.matches(event) for annotation in annotations for event in events):
        raise SzdlError(
            f"data.events={events} matches none of the trials, whose conditions are {conditions}. "
            "Remove data.events, and choose trials with data.conditions=[...]."
        )


def build_history(format: str, sfreq: float, labels: Sequence[str], picks: Sequence[int]) -> History:
    """Build the ``History`` (acquisition metadata) of a file without a header, from published values.

    Args:
        format: The name of the format.
        sfreq: The published sampling rate, in hertz.
        labels: The published names of all channels in the file.
        picks: The indices of the channels that were read.

    Returns:
        A history that lists the other channels as unused.
    """
    unused = [
        Channel(label, label, "eog" if label.startswith(("VEO", "HEO")) else "eeg")
        for index, label in enumerate(labels)
        if index not in picks
    ]
    return History(format=format, sfreq=sfreq, unused=unused)
