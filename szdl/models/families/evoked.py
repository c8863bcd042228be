"""A model of evoked responses, which finds their latency and their channels itself."""

import itertools
import logging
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
from szdl.models.base import Model, Needs
from szdl.models.estimators._components import Component, strongest
from szdl.models.estimators.platt import platt, platt_of_several
from szdl.models.families.responses import Responses, Window, responses
from szdl.models.outputs import EVERY_KIND, is_number

log = logging.getLogger(__name__)

_WIDTHS = (0.015, 0.03, 0.06, 0.12)  # Deviations of the bumps in seconds, from a P50 to a slow wave.
_SHORTEST_SECONDS = 0.1
_ENOUGH_SFREQ = 100  # It holds the fastest rhythm whose phase locking is measured.
_MOST_PAIRED = 4
_TEMPERING = 0.3  # A vote weighs as this power of 1 / p. At 1, the best would vote alone.
_INNER_FOLDS = 5
_SLOPES = np.geomspace(0.05, 8, 60)
_BASELINE_SECONDS = 0.2

# Components, each with the index of its view, the strongest first.
_Voters = list[tuple[int, Component]]


@dataclass
class _View:
    """``values`` ``(subject, channel, point)``, ``shapes`` ``(point, shape)``, and a name for each point."""

    name: str
    values: np.ndarray
    shapes: np.ndarray | None
    places: list[str]


@dataclass(kw_only=True)
class EvokedModel(Model):
    """Sums the votes of the components on which the groups differ most.

    Components are sought in each subject's average of each condition, in the mean of those and their
    differences, and in the trials' phase locking. The sum is scaled to a probability on inner subjects.
    Each of several groups has its own voters, against the rest. For a number they are the components that
    follow it most.

    Args:
        baseline_seconds: how much of the time before the event is the baseline. What is earlier is not used.
        components: how many vote.
    """

    baseline_seconds: float = _BASELINE_SECONDS
    components: int = 30

    def __post_init__(self) -> None:
        if not (self.baseline_seconds >= 0 and self.components > 0):
            raise SzdlError("model.baseline_seconds must be 0 or more, and model.components 1 or more.")

    @property
    def targets(self) -> tuple[str, ...]:
        return EVERY_KIND

    @property
    def balances_groups(self) -> bool:
        return True

    @property
    def voters(self) -> _Voters:
        return sorted(itertools.chain(*self.panels), key=lambda voter: -voter[1].evidence)

    def needs(self, sfreq: float) -> Needs:
        return Needs(sfreq=min(sfreq, _ENOUGH_SFREQ))

    def prepare(self, cohort: Cohort) -> None:
        _require_trials(cohort)
        rows, conditions = np.arange(len(cohort)), _conditions(cohort)
        found = responses(cohort, rows, conditions, Window.of(cohort, self.baseline_seconds))
        for condition, lacks in zip(conditions, np.isnan(found.averages[:, :, 0, 0]).T, strict=True):
            if lacks.any():
                names = format_list(cohort.subjects[[own[0] for own in found.subjects]][lacks])
                log.warning("No trials of %s for %s: only their other conditions count.", condition, names)

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        _require_trials(cohort)
        self.window = Window.of(cohort, self.baseline_seconds)
        self.conditions = sorted(set(cohort.table["condition"][rows]))
        found = responses(cohort, rows, self.conditions, self.window)
        views, labels = self._views(found), cohort.labels[[own[0] for own in found.subjects]]
        target = self.fitted_target = cohort.target
        labellings = np.atleast_2d(target.ideal(labels).T).astype(float if is_number(target) else int)
        self.panels = self._panels(views, labellings, np.arange(len(labels)))
        if not all(self.panels):
            who = "four training subjects" if is_number(target) else "two training subjects of each group"
            raise SzdlError(
                f"This model needs a condition that {who} have, with averages "
                f"that are not all alike. None of {format_list(self.conditions)} is one. Check data.events."
            )
        inner, first = np.zeros(labellings.T.shape), np.array([own[0] for own in found.subjects])
        for train, test in cohort.inner_folds(first, _INNER_FOLDS, seed):
            inner[test] = self._tallies(self._panels(views, labellings, train), views)[test]
        self.slope, self.offset = _scale(inner, labels, target)
        view, best = self.voters[0]
        self.chosen = {
            "measure": views[view].name,
            "place": views[view].places[best.peak],
            "channel": cohort.channels[np.abs(best.pattern).argmax()],
            "evidence": best.evidence,
            "calibration_slope": self.slope,
        }

    def _panels(self, views: list[_View], labellings: np.ndarray, train: np.ndarray) -> list[_Voters]:
        """The voters of each labelling."""
        panels: list[_Voters] = [[] for _ in labellings]
        for index, view in enumerate(views):
            found = strongest(view.values[train], labellings[:, train], view.shapes, self.components)
            for panel, components in zip(panels, found, strict=True):
                panel += [(index, component) for component in components]
        return [sorted(panel, key=lambda voter: -voter[1].evidence) for panel in panels]

    def _tallies(self, panels: list[_Voters], views: list[_View]) -> np.ndarray:
        return np.column_stack([_tally(voters, views, self.components) for voters in panels])

    def _views(self, found: Responses) -> list[_View]:
        times, cells = self.window.times, self.window.cells
        bumps = [(centre, width) for width in _WIDTHS for centre in np.arange(times[0], times[-1], width)]
        shapes = np.array([np.exp(-0.5 * ((times - centre) / width) ** 2) for centre, width in bumps]).T
        latencies = [f"{1000 * time:.0f} ms" for time in times]
        views = [
            _View(name, values, shapes, latencies)
            for name, values in _contrasts(found.averages, self.conditions).items()
        ]
        places = [f"{freq} Hz at {1000 * time:.0f} ms" for freq, time in cells]
        return views + [
            _View(f"phase locking of {name}", found.locking[:, index], None, places)
            for index, name in enumerate(self.conditions if cells else [])
        ]

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        self._require_like_training(cohort)
        found = responses(cohort, rows, self.conditions, self.window)
        outputs = self.judge(found)
        by_row = np.empty((len(cohort), *outputs.shape[1:]))
        for own, output in zip(found.subjects, outputs, strict=True):
            by_row[own] = output
        return by_row[rows]

    def judge(self, found: Responses) -> np.ndarray:
        """A prediction for each subject."""
        scores = self.slope * self._tallies(self.panels, self._views(found))
        if is_number(self.fitted_target):
            return scores[:, 0] + self.offset
        return softmax(scores, 1) if len(self.panels) > 1 else 1 / (1 + np.exp(-scores[:, 0]))

    def _require_like_training(self, cohort: Cohort) -> None:
        _require_trials(cohort)
        name, own = cohort.table["recording"][0], Window.of(cohort, np.inf)
        if max(own.start - self.window.start, self.window.stop - own.stop) > 1.5 / cohort.sfreq:
            raise SzdlError(
                f"This model needs trials from {self.window.start:.2f} to {self.window.stop:.2f} s after the "
                f"event, and those of {name} run from {own.start:.2f} to {own.stop:.2f} s. Cut them alike."
            )
        if not set(self.conditions) & set(_conditions(cohort)):
            raise SzdlError(
                f"This model needs trials of {format_list(self.conditions, 8)}, and {name} has "
                f"{format_list(_conditions(cohort), 8)}. Name its events as those of the training files."
            )

    def write_state(self, folder: Path) -> None:
        panels = [
            [[view, _converted(vars(part), np.ndarray, np.ndarray.tolist)] for view, part in voters]
            for voters in self.panels
        ]
        state = {"window": asdict(self.window), "conditions": self.conditions, "panels": panels}
        write_json(folder / "components.json", {**state, "slope": self.slope, "offset": self.offset})

    def read_state(self, folder: Path, trusted: bool) -> None:
        state = read_json(folder / "components.json")
        try:
            self.window, self.conditions = Window(**state["window"]), state["conditions"]
            panels = state["panels"] if "panels" in state else [state["voters"]]  # The latter in format 2.
            self.panels = [
                [(view, Component(**_converted(part, list, np.array))) for view, part in voters]
                for voters in panels
            ]
            self.slope, self.offset = float(state["slope"]), float(state.get("offset", 0))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise SzdlError(f"The components in {folder} do not fit the model that it describes.") from error


def _scale(tallies: np.ndarray, labels: np.ndarray, target: Target) -> tuple[float, float]:
    """The slope and offset from inner subjects' tallies. Groups weigh alike, and so need no offset."""
    if is_number(target):
        own, centred = tallies[:, 0], labels - labels.mean()
        slope = max(own @ centred / (own @ own + 1e-12), _SLOPES[0] * labels.std())
        return float(slope), float(labels.mean())
    if target.width > 2:
        return platt_of_several(tallies, labels, balanced=True)[0], 0
    return float(platt(tallies[:, 0], labels, grid=_SLOPES)[0]), 0


def _converted(fields: dict[str, Any], kind: type, convert: Callable[[Any], Any]) -> dict[str, Any]:
    return {name: convert(value) if isinstance(value, kind) else value for name, value in fields.items()}


def _conditions(cohort: Cohort) -> list[str]:
    return sorted(set(cohort.table["condition"]))


def _require_trials(cohort: Cohort) -> None:
    if cohort.event_start is None:
        raise SzdlError(
            f"This model needs trials that are locked to an event, and {cohort.table['recording'][0]} was "
            "cut without one. Use epoched files, or train on continuous ones with data.events=[NAME] "
            "data.event_start=-0.2 data.segment_seconds=1. For resting EEG, use model=invariant."
        )
    length = cohort.signals.shape[-1]
    if length / cohort.sfreq < _SHORTEST_SECONDS or length < 4:
        raise SzdlError(
            f"This model needs trials of at least {_SHORTEST_SECONDS} s and 4 samples, and these have "
            f"{length} samples at {cohort.sfreq:g} Hz. Raise data.segment_seconds."
        )


def _contrasts(averages: np.ndarray, conditions: list[str]) -> dict[str, np.ndarray]:
    """Each condition, their mean, and the difference of each pair or, of many, of each from the mean."""
    each = dict(zip(conditions, averages.swapaxes(0, 1), strict=True))
    contrasts = {f"average of {name}": values for name, values in each.items()}
    if len(each) == 1:
        return contrasts
    mean = averages.mean(1)  # NaN if any is lacking: a mean of the others would be another measure.
    if len(each) <= _MOST_PAIRED:
        differences = {f"{a} minus {b}": each[a] - each[b] for a, b in itertools.combinations(each, 2)}
    else:
        differences = {f"{name} minus the mean": values - mean for name, values in each.items()}
    return {**contrasts, "mean of the conditions": mean, **differences}


def _tally(voters: _Voters, views: list[_View], count: int) -> np.ndarray:
    """Each subject's mean vote from the first ``count`` components that they have, or 0 if they have none.

    Votes weigh more with their evidence, so that chance findings do not dilute a clear one.
    """
    powers = _TEMPERING * np.array([component.evidence for _, component in voters])
    tallies = np.zeros(len(views[0].values))
    for subject, votes in enumerate(np.array([part.votes(views[view].values) for view, part in voters]).T):
        if len(cast := np.flatnonzero(np.isfinite(votes))[:count]):
            tallies[subject] = np.average(votes[cast], weights=np.exp(powers[cast] - powers[cast[0]]))
    return tallies


def group_waveforms(cohort: Cohort) -> dict[str, np.ndarray]:
    """Each group's mean response and its standard error, ``(group, condition, channel, time)``.

    They are for the report, and empty unless the segments are locked to events.
    """
    if cohort.event_start is None or cohort.signals.shape[-1] < 4:
        return {}
    window, conditions = Window.of(cohort, _BASELINE_SECONDS), _conditions(cohort)
    found = responses(cohort, np.arange(len(cohort)), conditions, window)
    target = cohort.target
    labels = target.classes(cohort.labels[[own[0] for own in found.subjects]])
    groups = [
        np.ma.masked_invalid(found.averages[labels == label]) for label in range(len(target.class_names))
    ]
    return {
        "evoked_means": np.array([group.mean(0).filled(np.nan) for group in groups], np.float32),
        "evoked_errors": np.array(
            [np.ma.sqrt(group.var(0, ddof=1) / group.count(0)).filled(np.nan) for group in groups], np.float32
        ),
        "evoked_times": window.times,
        "evoked_conditions": np.array(conditions),
    }
