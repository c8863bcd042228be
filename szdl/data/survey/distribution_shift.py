"""Find the ways in which a new recording differs from the training recordings.

All recordings are measured after preprocessing, on the segments that the model receives. A difference that
preprocessing removes is therefore not reported.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.survey.examination import SURVEY_VERSION, iterate_preprocessed_recordings
from szdl.data.survey.signal_quality import (
    CORE_BAND,
    EXTERNAL_REFERENCE,
    SignalQuality,
    find_lowpass_edge,
    get_highest_reliable_frequency,
    measure_core_level,
    measure_signal_quality,
    measure_spectral_line,
    select_band,
)
from szdl.spectrum import BANDS, make_bands

_MAX_SEGMENTS = 24
_MIN_ROBUST_Z_SCORE = 3.5
_IQR_PER_STD = 1.35  # For a normal distribution.
_CORE_BANDS = dict(zip(BANDS, make_bands(fmax=CORE_BAND[1]), strict=False))


@dataclass(frozen=True)
class _Measure:
    """One number by which recordings are compared.

    Attributes:
        cause: The likely cause of a difference in this measure, such as ``gain`` or ``mains``.
        description: The measure's name within a sentence.
        unit: The unit that is printed after a value, with its leading space.
        margin: How far outside the range of the training recordings a value must lie to be reported.
    """

    cause: str
    description: str
    unit: str
    margin: float


# Runs store their measures under these keys. Spectral levels are measured with the average reference, so
# that a different reference gives one finding and not many.
_MEASURES = {
    "named": _Measure("reference", "one or two of its channels, or the average of all", "", 0.5),
    "common": _Measure("reference", "the relative power of the mean over channels", " dB", 4),
    "gain": _Measure("gain", "the power from 2 to 20 Hz", " dB", 3),
    "mains50": _Measure("mains", "the peak at 50 Hz", " dB", 6),
    "mains60": _Measure("mains", "the peak at 60 Hz", " dB", 6),
    "edge": _Measure("low-pass", "the upper edge of the spectrum", " Hz", 5),
    "drift": _Measure("drift", "the relative power below 0.5 Hz", " dB", 6),
    "muscle": _Measure("muscle", "the relative power from 20 to 45 Hz", " dB", 4),
    "rank": _Measure("rank", "the rank deficiency of the signal", "", 0.5),
    **{band: _Measure("spectrum", f"the relative {band} power", " dB", 3) for band in _CORE_BANDS},
}


@dataclass
class Difference:
    """One way in which a new recording differs from the training recordings.

    Attributes:
        cause: The likely cause, such as ``reference``, ``gain`` or ``mains``.
        text: A clause that gives the evidence, for use within a notice.
    """

    cause: str
    text: str


def summarize_training_recordings(cohort: Cohort) -> dict[str, np.ndarray]:
    """Measure the training recordings, so that new recordings can be compared with them later.

    Args:
        cohort: The training cohort.

    Returns:
        Arrays for overview.npz: ``traits`` holds the signal quality measures, such as gain and mains power,
        with the shape ``(recording, measure)``. ``trait_names`` names its columns.
    """
    values = cohort.cached(["traits", SURVEY_VERSION, *_MEASURES], lambda: _measure_recordings(cohort))
    return {"traits": values, "trait_names": np.array(list(_MEASURES))}


def find_differences(cohort: Cohort, overview: Mapping[str, np.ndarray]) -> list[Difference]:
    """Compare a new recording with the training recordings.

    Args:
        cohort: A cohort that holds the segments of one recording.
        overview: Contains the result of ``summarize_training_recordings``.

    Returns:
        At most one difference for each cause.
    """
    values = _measure_recordings(cohort)[0]
    return compare_with_training(values, overview["traits"], overview["trait_names"].tolist())


def compare_with_training(values: np.ndarray, training: np.ndarray, names: list[str]) -> list[Difference]:
    """Compare the measures of one recording with those of the training recordings.

    Args:
        values: The recording's measures, of shape ``(measure,)``, in the order of the keys of ``_MEASURES``.
        training: The training recordings' measures, of shape ``(recording, stored measure)``.
        names: The name of each column of ``training``. An older run may have stored other measures.

    Returns:
        At most one difference for each cause.
    """
    training_by_name = dict(zip(names, training.T, strict=True))
    by_cause: dict[str, Difference] = {}
    for (name, measure), value in zip(_MEASURES.items(), values, strict=True):
        seen = training_by_name.get(name, np.zeros(0))
        seen = seen[np.isfinite(seen)]
        if len(seen) < 2 or not _is_outlier(value, seen, measure.margin):
            continue
        if name == "named":
            verb = "is" if value else "is not"
            text = f"it {verb} referenced to {measure.description}, unlike every training recording"
        else:
            seen_range = f"{seen.min():.3g} to {seen.max():.3g}{measure.unit}"
            text = f"{measure.description} is {value:.3g}{measure.unit}, and was {seen_range} in training"
        by_cause.setdefault(measure.cause, Difference(measure.cause, text))
    return list(by_cause.values())


def _is_outlier(value: float, seen: np.ndarray, margin: float) -> bool:
    """Tell whether a new recording's ``value`` is an outlier among the training values ``seen``.

    It must lie more than ``margin`` outside their range. Its robust z-score must also exceed 3.5, because the
    range of a small cohort is unreliable.
    """
    distance_from_range = max(seen.min() - value, value - seen.max())
    robust_std = np.ptp(np.quantile(seen, [0.25, 0.75])) / _IQR_PER_STD
    is_far_from_median = abs(value - np.median(seen)) > _MIN_ROBUST_Z_SCORE * robust_std
    return bool(distance_from_range > margin and is_far_from_median)


def _measure_recordings(cohort: Cohort) -> np.ndarray:
    """Return the measures of every recording, with the shape ``(recording, measure)``."""
    recordings = iterate_preprocessed_recordings(cohort, _MAX_SEGMENTS)
    return np.array(
        [_extract_measures(measure_signal_quality(recording), cohort.sfreq) for _, recording in recordings]
    )


def _extract_measures(quality: SignalQuality | None, sfreq: float) -> list[float]:
    """Reduce a recording's ``SignalQuality`` to one number per measure, in the order of ``_MEASURES``."""
    if quality is None:
        return [np.nan] * len(_MEASURES)
    as_recorded, referenced = quality.spectrum
    core_level = measure_core_level(referenced)
    top = get_highest_reliable_frequency(sfreq)
    values = {
        "named": quality.reference != EXTERNAL_REFERENCE,
        "common": quality.common,
        "gain": core_level,
        "mains50": np.maximum(measure_spectral_line(as_recorded, 50)[0], 0),
        "mains60": np.maximum(measure_spectral_line(as_recorded, 60)[0], 0),
        "edge": find_lowpass_edge(referenced, top),
        "drift": np.max(quality.drift - measure_core_level(quality.spectrum)),
        "muscle": np.median(quality.loudest[1, select_band(20, min(45, top))]) if top > 24 else np.nan,
        "rank": quality.lost_rank,
    }
    for band, (low, high) in _CORE_BANDS.items():
        values[band] = referenced[select_band(low, high)].mean() - core_level
    return [float(values[name]) for name in _MEASURES]
