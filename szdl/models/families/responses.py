"""A subject's response to an event: the average of the trials, and how well their phases agree."""

from dataclasses import dataclass

import numpy as np

from szdl.data.cohort import Cohort
from szdl.models.families.summaries import rows_by, summaries

_STEP, _SMOOTHING = 0.0125, 0.008  # Seconds. The Gaussian keeps a P50, and leaves 4 % of 50 Hz.
_LOCKING_STEP, _LOCKING_FREQS, _CYCLES = 0.05, (5, 10, 20, 40), 3


@dataclass(frozen=True)
class Window:
    """The part of a trial that is used, in seconds from the event. What lies before 0 is the baseline."""

    start: float
    stop: float
    fmax: float

    @classmethod
    def of(cls, cohort: Cohort, baseline_seconds: float) -> "Window":
        first = cohort.event_start or 0
        last = first + (cohort.signals.shape[-1] - 1) / cohort.sfreq
        return cls(
            max(first, -baseline_seconds) if last > baseline_seconds else first, last, cohort.sfreq / 2
        )

    @property
    def times(self) -> np.ndarray:
        return np.arange(self.start, self.stop + 1e-9, _STEP)

    @property
    def cells(self) -> list[tuple[float, float]]:
        """The frequencies and times at which phase locking is measured."""
        times = np.arange(self.start + _LOCKING_STEP / 2, self.stop, _LOCKING_STEP)
        return [(freq, time) for freq in _LOCKING_FREQS if freq < self.fmax for time in times.tolist()]


@dataclass
class Responses:
    """Per subject, condition and channel. NaN stands for a condition that a subject lacks.

    ``averages`` has a value for each of the window's times, in microvolts. ``locking`` has one for each of
    its cells, and is NaN too where there is a single trial.
    """

    subjects: list[np.ndarray]
    averages: np.ndarray
    locking: np.ndarray


def responses(cohort: Cohort, rows: np.ndarray, conditions: list[str], window: Window) -> Responses:
    times = (cohort.event_start or 0) + np.arange(cohort.signals.shape[-1]) / cohort.sfreq
    inside = (times > window.start - 0.5 / cohort.sfreq) & (times < window.stop + 0.5 / cohort.sfreq)

    def summarise(trials: np.ndarray) -> np.ndarray:
        corrected = _baseline_corrected(trials[..., inside].astype(float), times[inside])
        parts = _average(corrected, times[inside], window), _locking(corrected, times[inside], window)
        return np.hstack(parts)

    usual, wanted = (rows_by(cohort, own, "subject", "condition") for own in (np.arange(len(cohort)), rows))
    key = ["responses", vars(window), cohort.event_start]
    found = summaries(cohort, wanted, usual, summarise, key, "Averages")
    subjects = rows_by(cohort, rows, "subject")
    places = {cohort.table["subject"][int(own[0])]: place for place, own in enumerate(subjects)}
    values = np.full((len(subjects), len(conditions), *found.shape[1:]), np.nan)
    for own, summary in zip(wanted, found, strict=True):
        trial = cohort.table.row(int(own[0]), named=True)
        if trial["condition"] in conditions:
            values[places[trial["subject"]], conditions.index(trial["condition"])] = summary
    averages, locking = np.split(values, [len(window.times)], -1)
    return Responses(subjects, averages, locking)


def _baseline_corrected(trials: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Less the mean before the event, or the mean of the whole trial if it has no such part."""
    before = times < -1e-9
    return trials - trials[..., before if before.sum() > 1 else slice(None)].mean(-1, keepdims=True)


def _average(trials: np.ndarray, times: np.ndarray, window: Window) -> np.ndarray:
    """A trial above the median power counts for less in proportion, so artefacts need no threshold."""
    power = trials.var(-1, keepdims=True)
    weights = 1 / (np.maximum(power, np.median(power, 0)) + 1e-12)
    width = max(_SMOOTHING, (times[1] - times[0]) / 2)
    kernels = np.exp(-0.5 * ((times[:, None] - window.times) / width) ** 2)
    return (trials * weights).sum(0) / weights.sum(0) @ (kernels / kernels.sum(0))


def _locking(trials: np.ndarray, times: np.ndarray, window: Window) -> np.ndarray:
    """The mean cosine between the Morlet phases of two trials (Vinck et al. 2010).

    Unlike the inter-trial coherence, whose square it estimates, it does not depend on the number of trials.
    """
    freqs, centres = np.array(window.cells).reshape(-1, 2).T
    count = len(trials)
    if count < 2:
        return np.full((trials.shape[1], len(freqs)), np.nan)
    angles = 2 * np.pi * freqs * (times[:, None] - centres)
    envelopes = np.exp(-0.5 * (angles / _CYCLES) ** 2)
    waves = np.exp(-1j * angles)
    wavelets = envelopes * (waves - (envelopes * waves).sum(0) / envelopes.sum(0))  # Blind to an offset.
    series = trials.reshape(-1, len(times))
    phases = (series @ wavelets.real + 1j * (series @ wavelets.imag)).reshape(*trials.shape[:2], -1)
    phases /= np.abs(phases) + 1e-12
    return (np.abs(phases.sum(0)) ** 2 - (np.abs(phases) ** 2).sum(0)) / (count * (count - 1))
