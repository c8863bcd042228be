"""Each subject's evoked responses: the average of their trials, and the phase locking across trials."""

from dataclasses import dataclass

import numpy as np

from szdl.data.cohort import Cohort
from szdl.models.families.summaries import group_rows, summarize_groups

_AVERAGE_STEP_SECONDS = 0.0125
# The standard deviation of the Gaussian that smooths averages. It preserves a P50, and leaves 4 % of 50 Hz.
_SMOOTHING_SECONDS = 0.008
_LOCKING_STEP_SECONDS = 0.05
_LOCKING_FREQS = (5, 10, 20, 40)
_MORLET_CYCLES = 3


@dataclass(frozen=True)
class Window:
    """The part of each trial that is used. Whatever lies before the event is the baseline.

    Attributes:
        start: The start, in seconds after the event. It is negative if there is a baseline.
        stop: The end, in seconds after the event.
        fmax: The Nyquist frequency in hertz. Phase locking is measured only below it.
    """

    start: float
    stop: float
    fmax: float

    @classmethod
    def from_cohort(cls, cohort: Cohort, baseline_seconds: float) -> "Window":
        """Return the window of a cohort's trials, limited to ``baseline_seconds`` before the event.

        Trials that end no later than ``baseline_seconds`` after the event are used completely.
        """
        trial_start = cohort.event_start or 0
        trial_stop = trial_start + (cohort.signals.shape[-1] - 1) / cohort.sfreq
        start = max(trial_start, -baseline_seconds) if trial_stop > baseline_seconds else trial_start
        return cls(start, trial_stop, cohort.sfreq / 2)

    @property
    def times(self) -> np.ndarray:
        """The times at which averages are sampled, in seconds after the event."""
        return np.arange(self.start, self.stop + 1e-9, _AVERAGE_STEP_SECONDS)

    @property
    def cells(self) -> list[tuple[float, float]]:
        """The pairs of frequency and time at which phase locking is measured."""
        times = np.arange(self.start + _LOCKING_STEP_SECONDS / 2, self.stop, _LOCKING_STEP_SECONDS)
        return [(freq, time) for freq in _LOCKING_FREQS if freq < self.fmax for time in times.tolist()]


@dataclass
class Responses:
    """The responses of some subjects. Values are NaN for a condition of which a subject has no trials.

    Attributes:
        subjects: For each subject, the indices of their trials in the cohort.
        averages: In microvolts, shape ``(subject, condition, channel, time)``, at ``Window.times``.
        locking: The pairwise phase consistency across trials, shape ``(subject, condition, channel, cell)``.
            A cell is a frequency and a time from ``Window.cells``. It is NaN for a condition with only one
            trial.
    """

    subjects: list[np.ndarray]
    averages: np.ndarray
    locking: np.ndarray

    @property
    def first_rows(self) -> np.ndarray:
        """The index of each subject's first trial, with which to look up their name or label."""
        return np.array([rows[0] for rows in self.subjects])


def compute_responses(cohort: Cohort, rows: np.ndarray, conditions: list[str], window: Window) -> Responses:
    """Compute each subject's average and phase locking in each condition.

    Args:
        cohort: A cohort whose segments are trials that are locked to an event.
        rows: The indices of the trials to use.
        conditions: The conditions to report, in this order. Trials of other conditions are ignored.
        window: The part of each trial to use.

    Returns:
        The responses, with the subjects in the order of their first trials.
    """
    trial_times = (cohort.event_start or 0) + np.arange(cohort.signals.shape[-1]) / cohort.sfreq
    half_sample = 0.5 / cohort.sfreq
    in_window = (trial_times > window.start - half_sample) & (trial_times < window.stop + half_sample)
    times = trial_times[in_window]

    def summarize_trials(trials: np.ndarray) -> np.ndarray:
        trials = _subtract_baseline(trials[..., in_window].astype(float), times)
        return np.hstack([_average_trials(trials, times, window), _compute_locking(trials, times, window)])

    groups = group_rows(cohort, rows, "subject", "condition")
    all_groups = group_rows(cohort, np.arange(len(cohort)), "subject", "condition")
    cache_key = ["responses", vars(window), cohort.event_start]
    summaries = summarize_groups(cohort, groups, all_groups, summarize_trials, cache_key, "Averages")

    subjects = group_rows(cohort, rows, "subject")
    subject_indices = {
        cohort.table["subject"][int(trials[0])]: index for index, trials in enumerate(subjects)
    }
    values = np.full((len(subjects), len(conditions), *summaries.shape[1:]), np.nan)
    for group, summary in zip(groups, summaries, strict=True):
        trial = cohort.table.row(int(group[0]), named=True)
        if trial["condition"] in conditions:
            values[subject_indices[trial["subject"]], conditions.index(trial["condition"])] = summary
    averages, locking = np.split(values, [len(window.times)], -1)
    return Responses(subjects, averages, locking)


def _subtract_baseline(trials: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Subtract the mean before the event, or the mean of the entire trial if there is no such part."""
    is_before_event = times < -1e-9
    baseline = trials[..., is_before_event] if is_before_event.sum() > 1 else trials
    return trials - baseline.mean(-1, keepdims=True)


def _average_trials(trials: np.ndarray, times: np.ndarray, window: Window) -> np.ndarray:
    """Return the weighted, smoothed average of the trials (the ERP), shape ``(channel, time)``.

    A trial with more than the median power is weighted by the inverse of its power, so artefacts need no
    rejection threshold.
    """
    power = trials.var(-1, keepdims=True)
    weights = 1 / (np.maximum(power, np.median(power, 0)) + 1e-12)
    average = (trials * weights).sum(0) / weights.sum(0)
    kernel_width = max(_SMOOTHING_SECONDS, (times[1] - times[0]) / 2)
    kernels = np.exp(-0.5 * ((times[:, None] - window.times) / kernel_width) ** 2)
    return average @ (kernels / kernels.sum(0))


def _compute_locking(trials: np.ndarray, times: np.ndarray, window: Window) -> np.ndarray:
    """Return the pairwise phase consistency ``(channel, cell)`` of Vinck et al. (2010).

    It is the mean cosine between the Morlet phases of two trials. It estimates the square of the inter-trial
    coherence, but does not depend on the number of trials.
    """
    freqs, centres = np.array(window.cells).reshape(-1, 2).T
    n_trials, n_channels, n_times = trials.shape
    if n_trials < 2:
        return np.full((n_channels, len(freqs)), np.nan)
    angles = 2 * np.pi * freqs * (times[:, None] - centres)
    envelopes = np.exp(-0.5 * (angles / _MORLET_CYCLES) ** 2)
    waves = np.exp(-1j * angles)
    wavelets = envelopes * (waves - (envelopes * waves).sum(0) / envelopes.sum(0))  # With a mean of zero.
    series = trials.reshape(-1, n_times)
    phases = (series @ wavelets.real + 1j * (series @ wavelets.imag)).reshape(n_trials, n_channels, -1)
    phases /= np.abs(phases) + 1e-12
    return (np.abs(phases.sum(0)) ** 2 - (np.abs(phases) ** 2).sum(0)) / (n_trials * (n_trials - 1))
