"""Whether a new recording is like those of training, and in what it is not.

Both are measured on their segments, as the model sees them: what preprocessing removes does not count.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.survey.examination import TRAITS_VERSION, prepared_recordings
from szdl.data.survey.traits import (
    CORE,
    OUTSIDE,
    Traits,
    band,
    core_level,
    edge,
    highest_frequency,
    line,
    measure,
)
from szdl.spectrum import BANDS, bands

_MOST_SEGMENTS = 24
_DEVIATIONS = 3.5
_BANDS = dict(zip(BANDS, bands(fmax=CORE[1]), strict=False))


@dataclass(frozen=True)
class _Scale:
    """A value is strange only if it lies ``margin`` beyond every training recording's."""

    cause: str
    words: str
    unit: str
    margin: float


# Stored with runs by these names. Levels are under an average reference, so that another is one finding.
_SCALES = {
    "named": _Scale("reference", "a reference among its channels, or their average", "", 0.5),
    "common": _Scale("reference", "the part that all channels share", " dB", 4),
    "gain": _Scale("gain", "the power from 2 to 20 Hz", " dB", 3),
    "mains50": _Scale("mains", "the peak at 50 Hz", " dB", 6),
    "mains60": _Scale("mains", "the peak at 60 Hz", " dB", 6),
    "edge": _Scale("low-pass", "the end of the spectrum", " Hz", 5),
    "drift": _Scale("drift", "the relative power below 0.5 Hz", " dB", 6),
    "muscle": _Scale("muscle", "the relative power from 20 to 45 Hz", " dB", 4),
    "rank": _Scale("rank", "the number of dimensions that it lacks", "", 0.5),
    **{name: _Scale("spectrum", f"the relative {name} power", " dB", 3) for name in _BANDS},
}


@dataclass
class Difference:
    cause: str
    text: str


def _values(traits: Traits | None, sfreq: float) -> list[float]:
    if traits is None:
        return [np.nan] * len(_SCALES)
    recorded, spectrum = traits.spectrum
    core, top = core_level(spectrum), highest_frequency(sfreq)
    values = {
        "named": traits.reference != OUTSIDE,
        "common": traits.common,
        "gain": core,
        "mains50": np.maximum(line(recorded, 50)[0], 0),
        "mains60": np.maximum(line(recorded, 60)[0], 0),
        "edge": edge(spectrum, top),
        "drift": np.max(traits.drift - core_level(traits.spectrum)),
        "muscle": np.median(traits.loudest[1, band(20, min(45, top))]) if top > 24 else np.nan,
        "rank": traits.lost_rank,
        **{name: spectrum[band(*ends)].mean() - core for name, ends in _BANDS.items()},
    }
    return [float(values[name]) for name in _SCALES]


def _measured(cohort: Cohort) -> np.ndarray:
    """``(recording, trait)``."""
    recordings = prepared_recordings(cohort, _MOST_SEGMENTS)
    return np.array([_values(measure(recording), cohort.sfreq) for _, recording in recordings])


def training_traits(cohort: Cohort) -> dict[str, np.ndarray]:
    """The arrays of overview.npz that ``differences`` reads."""
    values = cohort.cached(["traits", TRAITS_VERSION, *_SCALES], lambda: _measured(cohort))
    return {"traits": values, "trait_names": np.array(list(_SCALES))}


def differences(cohort: Cohort, overview: Mapping[str, np.ndarray]) -> list[Difference]:
    """Of a cohort of one recording: one for each cause."""
    return compared(_measured(cohort)[0], overview["traits"], overview["trait_names"].tolist())


def compared(values: np.ndarray, traits: np.ndarray, names: list[str]) -> list[Difference]:
    """One recording's row against the training recordings' ``traits``, whose columns are ``names``."""
    training = dict(zip(names, traits.T, strict=True))
    found: dict[str, Difference] = {}
    for (name, scale), value in zip(_SCALES.items(), values, strict=True):
        known = training.get(name, np.zeros(0))
        known = known[np.isfinite(known)]
        if len(known) > 1 and _strange(value, known, scale.margin):
            span = f"{known.min():.3g} to {known.max():.3g}{scale.unit}"
            text = f"{scale.words} is {value:.3g}{scale.unit}, and was {span} in training"
            if name == "named":
                text = f"it {'has' if value else 'lacks'} {scale.words}, unlike every training recording"
            found.setdefault(scale.cause, Difference(scale.cause, text))
    return list(found.values())


def _strange(value: float, known: np.ndarray, margin: float) -> bool:
    """Far from the middle too, since the ends of a small cohort say little."""
    beyond = max(known.min() - value, value - known.max())
    deviation = np.ptp(np.quantile(known, [0.25, 0.75])) / 1.35
    return bool(beyond > margin and abs(value - np.median(known)) > _DEVIATIONS * deviation)
