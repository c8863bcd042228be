"""Chooses which channels ``szdl explain`` perturbs together, to keep it fast for many channels.

The perturbation is called equalising: it removes the subjects' differences in power (see ``explain.py``).

Testing each channel takes a prediction for each, and every prediction takes longer with more channels.
Bisection takes a fixed number of predictions. It starts with all channels of each band, and keeps halving
the set of channels to which the predictions are most sensitive. It therefore narrows a focal effect down to
its channel, and leaves sets without an effect undivided.
"""

import heapq
from collections.abc import Callable, Sequence

import numpy as np

# Takes a band's index and sets of channels. Returns for each set the added error of each row when that set
# is equalised, ``(set, row)``, and how far the predictions change, ``(set,)``.
Measure = Callable[[int, Sequence[range]], tuple[np.ndarray, np.ndarray]]

PREDICTIONS_PER_BAND = 12


def measure_each_channel(measure: Measure, n_channels: int, n_bands: int) -> np.ndarray:
    """Equalise each channel and band in turn, and return the increase in error, ``(row, channel, band)``.

    A row is a test segment or, for a model of evoked responses, a test subject.
    """
    channels = [range(channel, channel + 1) for channel in range(n_channels)]
    return np.stack([measure(band, channels)[0].T for band in range(n_bands)], -1)


def measure_by_bisection(measure: Measure, n_channels: int, n_bands: int) -> np.ndarray:
    """Approximate the result of ``measure_each_channel`` by repeatedly halving sets of channels.

    It calls the model at most ``PREDICTIONS_PER_BAND * n_bands`` times. If a set is never divided, its
    channels get equal shares of its increase in error. The set that changes the predictions most is divided
    next, so the choice does not depend on the labels.
    """
    errors_by_set: dict[tuple[int, range], np.ndarray] = {}
    divisible: list[tuple[float, int, int, int]] = []

    def add_sets(band: int, channel_sets: list[range]) -> None:
        for channels, errors, change in zip(channel_sets, *measure(band, channel_sets), strict=True):
            errors_by_set[band, channels] = errors
            if len(channels) > 1 and change > 0:
                heapq.heappush(divisible, (-change, band, channels.start, channels.stop))

    for band in range(n_bands):
        add_sets(band, [range(n_channels)])
    for _ in range((PREDICTIONS_PER_BAND - 1) * n_bands // 2):
        if divisible:
            _, band, start, stop = heapq.heappop(divisible)
            del errors_by_set[band, range(start, stop)]
            middle = (start + stop) // 2
            add_sets(band, [range(start, middle), range(middle, stop)])

    n_rows = len(next(iter(errors_by_set.values())))
    importance = np.zeros((n_rows, n_channels, n_bands))
    for (band, channels), errors in errors_by_set.items():
        importance[:, channels, band] = errors[:, None] / len(channels)
    return importance
