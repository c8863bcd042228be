"""``model=erp``: a model of evoked responses, which finds their latencies and channels itself.

The responses are arranged as several measures, such as the average of one condition or the difference of two.
In each measure the model searches for components: spatial patterns at some latency that separate groups.
The strongest components then vote on each subject.
"""

import itertools
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from szdl.data.cohort import Cohort
from szdl.design.target import Target
from szdl.errors import SzdlError, format_list
from szdl.files import read_json, write_json
from szdl.models.base import Model, Requirements
from szdl.models.estimators.components import Component, find_components
from szdl.models.estimators.platt import fit_multiclass_platt, fit_platt
from szdl.models.families.responses import Responses, Window, compute_responses
from szdl.models.outputs import ALL_TARGET_KINDS, is_regression
from szdl.notices import Notice, notify

# The standard deviations of the Gaussian templates, in seconds. They range from a P50 to a slow wave.
_TEMPLATE_WIDTHS = (0.015, 0.03, 0.06, 0.12)
_MIN_TRIAL_SECONDS = 0.1
_MIN_TRIAL_SAMPLES = 4
_SUFFICIENT_SFREQ = 100  # This is enough for the fastest rhythm whose phase locking is measured.
_MAX_PAIRED_CONDITIONS = (
    4  # With more, each condition is compared with their mean rather than with each other.
)
# A vote's weight is 1 / p to this power. With a power of 1, the best component would decide alone.
_VOTE_WEIGHT_POWER = 0.3
_INNER_FOLDS = 5
_CALIBRATION_SLOPES = np.geomspace(0.05, 8, 60)
_BASELINE_SECONDS = 0.2

# The components that vote on one output, strongest first, each with the index of its measure.
_Panel = list[tuple[int, Component]]


@dataclass
class _Measure:
    """A response in which components are sought: an ERP, a difference wave or a phase-locking map.

    Attributes:
        name: A description, such as ``average of tone``.
        values: Shape ``(subject, channel, point)``. A point is a latency, or a frequency at a latency.
        templates: The waveforms to search for, shape ``(point, template)``, or None for single points.
        point_names: A description of each point, such as ``100 ms``.
    """

    name: str
    values: np.ndarray
    templates: np.ndarray | None
    point_names: list[str]


@dataclass(kw_only=True)
class EvokedModel(Model):
    """Predicts from the ERP components on which the groups differ most.

    A component is a spatio-temporal filter, and its output for a subject is called its *vote*. The prediction
    comes from a weighted mean of the votes.

    Components are sought in each subject's average of each condition, in the mean and differences of those
    averages, and in the trials' phase locking. The vote is calibrated by cross-validation on the training
    subjects. In multiclass classification each group has its own components, against all other groups. In
    regression the components are those that correlate most with the target.

    Args:
        baseline_seconds: How much of the time before the event is the baseline. Earlier samples are not used.
        components: The number of components that vote.

    Attributes:
        window: After ``fit``, the part of each trial that is used.
        conditions: The conditions that were seen in training.
        panels: The selected components, as lists of ``(measure index, component)`` with the strongest first.
            There is one list, or in multiclass classification one for each group.
        slope: The factor from a mean vote to log odds, or to the regression target.
        offset: In regression, the mean training label. Otherwise 0.
    """

    baseline_seconds: float = _BASELINE_SECONDS
    components: int = 30

    def __post_init__(self) -> None:
        if not (self.baseline_seconds >= 0 and self.components > 0):
            raise SzdlError("model.baseline_seconds must be 0 or more, and model.components 1 or more.")

    @property
    def targets(self) -> tuple[str, ...]:
        return ALL_TARGET_KINDS

    @property
    def balances_groups(self) -> bool:
        return True

    def get_requirements(self, sfreq: float) -> Requirements:
        return Requirements(sfreq=min(sfreq, _SUFFICIENT_SFREQ))

    # Training

    def prepare(self, cohort: Cohort) -> None:
        """Cache all subjects' responses, and report the subjects who lack a condition."""
        _require_trials(cohort)
        conditions = _list_conditions(cohort)
        window = Window.from_cohort(cohort, self.baseline_seconds)
        responses = compute_responses(cohort, np.arange(len(cohort)), conditions, window)
        subjects = cohort.subjects[responses.first_rows]
        for index, condition in enumerate(conditions):
            lacking = subjects[np.isnan(responses.averages[:, index, 0, 0])]
            if len(lacking):
                text = (
                    f"There are no trials of {condition} for {format_list(lacking)}, so only their other "
                    "conditions are used."
                )
                notify(Notice("missing_condition", "warning", text, subjects=lacking))

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        _require_trials(cohort)
        target = self.fitted_target = cohort.target
        self.window = Window.from_cohort(cohort, self.baseline_seconds)
        self.conditions = sorted(set(cohort.table["condition"][rows]))
        responses = compute_responses(cohort, rows, self.conditions, self.window)
        measures = self._build_measures(responses)
        labels = cohort.labels[responses.first_rows]
        # Shape (panel, subject). Multiclass classification has a row of zeros and ones for each group.
        labellings = np.atleast_2d(target.make_ideal_outputs(labels).T).astype(
            float if is_regression(target) else int
        )

        self.panels = self._select_panels(measures, labellings, np.arange(len(labels)))
        if not all(self.panels):
            needed = (
                "four training subjects" if is_regression(target) else "two training subjects of each group"
            )
            raise SzdlError(
                f"This model needs a condition for which {needed} have trials, with averages that are not "
                f"all equal. None of {format_list(self.conditions)} qualifies. Check data.events."
            )

        out_of_fold_votes = np.zeros(labellings.T.shape)
        for train, test in cohort.inner_folds(responses.first_rows, _INNER_FOLDS, seed):
            inner_panels = self._select_panels(measures, labellings, train)
            out_of_fold_votes[test] = self._compute_votes(inner_panels, measures)[test]
        self.slope, self.offset = _fit_calibration(out_of_fold_votes, labels, target)

        measure_index, best = _sort_by_evidence(list(itertools.chain(*self.panels)))[0]
        self.chosen = {
            "measure": measures[measure_index].name,
            "place": measures[measure_index].point_names[best.peak],
            "channel": cohort.channels[np.abs(best.pattern).argmax()],
            "evidence": best.evidence,
            "calibration_slope": self.slope,
        }

    def _build_measures(self, responses: Responses) -> list[_Measure]:
        """List the ERPs, difference waves and phase-locking maps in which components are sought.

        Saved models refer to them by index, so their order must not change.
        """
        times = self.window.times
        templates = np.array(
            [
                np.exp(-0.5 * ((times - centre) / width) ** 2)
                for width in _TEMPLATE_WIDTHS
                for centre in np.arange(times[0], times[-1], width)
            ]
        ).T
        latencies = [f"{1000 * time:.0f} ms" for time in times]
        measures = [
            _Measure(name, values, templates, latencies)
            for name, values in _compute_contrasts(responses.averages, self.conditions).items()
        ]
        cell_names = [f"{freq} Hz at {1000 * time:.0f} ms" for freq, time in self.window.cells]
        if cell_names:
            measures += [
                _Measure(f"phase locking of {condition}", responses.locking[:, index], None, cell_names)
                for index, condition in enumerate(self.conditions)
            ]
        return measures

    def _select_panels(
        self, measures: list[_Measure], labellings: np.ndarray, train: np.ndarray
    ) -> list[_Panel]:
        """Find the strongest components for each row of ``labellings``, using only the subjects in ``train``.

        Returns one list (a *panel*) of ``(measure index, component)`` for each row, with the strongest first.
        """
        panels: list[_Panel] = [[] for _ in labellings]
        for index, measure in enumerate(measures):
            by_panel = find_components(
                measure.values[train], labellings[:, train], measure.templates, self.components
            )
            for panel, components in zip(panels, by_panel, strict=True):
                panel += [(index, component) for component in components]
        return [_sort_by_evidence(panel) for panel in panels]

    def _compute_votes(self, panels: list[_Panel], measures: list[_Measure]) -> np.ndarray:
        """Return the weighted mean output of each list of components, shape ``(subject, len(panels))``."""
        return np.column_stack([_average_votes(panel, measures, self.components) for panel in panels])

    # Predicting, saving and loading

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        self._require_trials_like_training(cohort)
        responses = compute_responses(cohort, rows, self.conditions, self.window)
        subject_predictions = self.predict_responses(responses)
        predictions = np.empty((len(cohort), *subject_predictions.shape[1:]))
        for subject_rows, prediction in zip(responses.subjects, subject_predictions, strict=True):
            predictions[subject_rows] = prediction
        return predictions[rows]

    def predict_responses(self, found: Responses) -> np.ndarray:
        """Predict subjects from their responses.

        Args:
            found: The responses, computed with this model's ``conditions`` and ``window``.

        Returns:
            One prediction for each subject, in the form that ``Model.predict`` gives for each segment.
        """
        scores = self.slope * self._compute_votes(self.panels, self._build_measures(found))
        if is_regression(self.fitted_target):
            return scores[:, 0] + self.offset
        if len(self.panels) > 1:
            return softmax(scores, 1)
        return 1 / (1 + np.exp(-scores[:, 0]))

    def _require_trials_like_training(self, cohort: Cohort) -> None:
        """Raise ``SzdlError`` unless the trials span the training window and include a known condition."""
        _require_trials(cohort)
        recording = cohort.table["recording"][0]
        available = Window.from_cohort(cohort, np.inf)
        missing_seconds = max(available.start - self.window.start, self.window.stop - available.stop)
        if missing_seconds > 1.5 / cohort.sfreq:
            raise SzdlError(
                f"This model needs trials from {self.window.start:.2f} to {self.window.stop:.2f} s after the "
                f"event, and those of {recording} run from {available.start:.2f} to {available.stop:.2f} s. "
                "Cut them like the training trials."
            )
        conditions = _list_conditions(cohort)
        if not set(self.conditions) & set(conditions):
            raise SzdlError(
                f"This model needs trials of {format_list(self.conditions, 8)}, and {recording} has "
                f"{format_list(conditions, 8)}. Name its events as in the training files."
            )

    def write_state(self, folder: Path) -> None:
        panels = [
            [
                [index, _convert_fields(vars(component), np.ndarray, np.ndarray.tolist)]
                for index, component in panel
            ]
            for panel in self.panels
        ]
        state = {
            "window": asdict(self.window),
            "conditions": self.conditions,
            "panels": panels,
            "slope": self.slope,
            "offset": self.offset,
        }
        write_json(folder / "components.json", state)

    def read_state(self, folder: Path, trusted: bool) -> None:
        state = read_json(folder / "components.json")
        try:
            self.window = Window(**state["window"])
            self.conditions = state["conditions"]
            panels = state["panels"] if "panels" in state else [state["voters"]]  # Format 2 had one panel.
            self.panels = [
                [(index, Component(**_convert_fields(fields, list, np.array))) for index, fields in panel]
                for panel in panels
            ]
            self.slope = float(state["slope"])
            self.offset = float(state.get("offset", 0))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise SzdlError(
                f"The components in {folder} do not match the settings in its model.json. Restore the folder "
                "from a backup, or train again."
            ) from error


def compute_group_waveforms(cohort: Cohort) -> dict[str, np.ndarray]:
    """Compute each group's mean evoked response, for the report.

    Args:
        cohort: Any cohort. In regression, the groups are the lower and the upper half of the target.

    Returns:
        ``evoked_means`` and their standard errors ``evoked_errors``, in microvolts, with the shape
        ``(group, condition, channel, time)``, and the axes ``evoked_times`` and ``evoked_conditions``. The
        dictionary is empty unless the segments are locked to events.
    """
    if cohort.event_start is None or cohort.signals.shape[-1] < _MIN_TRIAL_SAMPLES:
        return {}
    window = Window.from_cohort(cohort, _BASELINE_SECONDS)
    conditions = _list_conditions(cohort)
    responses = compute_responses(cohort, np.arange(len(cohort)), conditions, window)
    labels = cohort.target.assign_classes(cohort.labels[responses.first_rows])
    means = []
    standard_errors = []
    for label in range(len(cohort.target.class_names)):
        averages = np.ma.masked_invalid(responses.averages[labels == label])
        means.append(averages.mean(0).filled(np.nan))
        standard_errors.append(np.ma.sqrt(averages.var(0, ddof=1) / averages.count(0)).filled(np.nan))
    return {
        "evoked_means": np.array(means, np.float32),
        "evoked_errors": np.array(standard_errors, np.float32),
        "evoked_times": window.times,
        "evoked_conditions": np.array(conditions),
    }


def _compute_contrasts(averages: np.ndarray, conditions: list[str]) -> dict[str, np.ndarray]:
    """Return each condition's ERP, the mean over conditions, and the difference waves, keyed by name."""
    by_condition = dict(zip(conditions, averages.swapaxes(0, 1), strict=True))
    contrasts = {f"average of {condition}": values for condition, values in by_condition.items()}
    if len(conditions) == 1:
        return contrasts
    # This is NaN if a subject lacks any condition, because a mean of the others would be a different measure.
    mean = contrasts["mean of the conditions"] = averages.mean(1)
    if len(conditions) <= _MAX_PAIRED_CONDITIONS:
        for first, second in itertools.combinations(conditions, 2):
            contrasts[f"{first} minus {second}"] = by_condition[first] - by_condition[second]
    else:
        for condition, values in by_condition.items():
            contrasts[f"{condition} minus the mean"] = values - mean
    return contrasts


def _sort_by_evidence(panel: _Panel) -> _Panel:
    return sorted(panel, key=lambda entry: -entry[1].evidence)


def _average_votes(panel: _Panel, measures: list[_Measure], n_components: int) -> np.ndarray:
    """Return each subject's weighted mean output (vote) over the ``n_components`` strongest components.

    Components for which a subject has no data are skipped. Stronger evidence gets more weight, so that chance
    findings do not dilute a clear one. A subject without data for any component gets 0.
    """
    log_weights = _VOTE_WEIGHT_POWER * np.array([component.evidence for _, component in panel])
    votes = np.array([component.compute_votes(measures[index].values) for index, component in panel])
    mean_votes = np.zeros(len(measures[0].values))
    for subject, subject_votes in enumerate(votes.T):
        used = np.flatnonzero(np.isfinite(subject_votes))[:n_components]
        if len(used):
            weights = np.exp(log_weights[used] - log_weights[used[0]])
            mean_votes[subject] = np.average(subject_votes[used], weights=weights)
    return mean_votes


def _fit_calibration(votes: np.ndarray, labels: np.ndarray, target: Target) -> tuple[float, float]:
    """Fit the slope and offset that turn out-of-fold component scores into logits or target values.

    In classification the groups are weighted equally, and the offset is 0.
    """
    if is_regression(target):
        scores = votes[:, 0]
        least_squares_slope = scores @ (labels - labels.mean()) / (scores @ scores + 1e-12)
        slope = max(least_squares_slope, _CALIBRATION_SLOPES[0] * labels.std())
        return float(slope), float(labels.mean())
    if target.width > 2:
        return fit_multiclass_platt(votes, labels, balanced=True)[0], 0
    return float(fit_platt(votes[:, 0], labels, grid=_CALIBRATION_SLOPES)[0]), 0


def _convert_fields(fields: dict[str, Any], from_type: type, convert: Callable[[Any], Any]) -> dict[str, Any]:
    """Apply ``convert`` to the values of ``from_type``, to move between arrays and JSON's lists."""
    return {name: convert(value) if isinstance(value, from_type) else value for name, value in fields.items()}


def _list_conditions(cohort: Cohort) -> list[str]:
    return sorted(set(cohort.table["condition"]))


def _require_trials(cohort: Cohort) -> None:
    """Raise ``SzdlError`` unless the segments are locked to an event, and are long enough."""
    if cohort.event_start is None:
        raise SzdlError(
            f"This model needs trials that are locked to an event, and {cohort.table['recording'][0]} was "
            "cut without one. Use epoched files, or train on continuous ones with data.events=[NAME] "
            "data.event_start=-0.2 data.segment_seconds=1. For resting EEG, use model=invariant."
        )
    n_samples = cohort.signals.shape[-1]
    if n_samples / cohort.sfreq < _MIN_TRIAL_SECONDS or n_samples < _MIN_TRIAL_SAMPLES:
        raise SzdlError(
            f"This model needs trials of at least {_MIN_TRIAL_SECONDS} s and {_MIN_TRIAL_SAMPLES} samples, "
            f"and these have {n_samples} samples at {cohort.sfreq:g} Hz. Raise data.segment_seconds."
        )
