"""Calibration signals, of any shape and at any place in a recording.

A generator feeds every channel the same wave, over and over. So one channel predicts another, or its own
future, up to the amplifier's noise. Mains hum and a poor reference are shared by all channels too, but they
leave the EEG beneath them, and so what is not predicted stays as large as in the rest of the recording.
"""

from itertools import pairwise

import numpy as np

from szdl.data.readers._stretches import runs

# A series, and the one that predicts it.
_Pair = tuple[np.ndarray, np.ndarray]

ALL_CALIBRATION = "it repeats one wave throughout, as a calibration signal does and EEG does not"

_WITNESSES = 6
_WINDOW_SECONDS = 0.5
_SHORTEST_SECONDS = 2
_LONG_WINDOW_SECONDS = 4
# A whole number of periods, or of half periods, of every usual wave.
_LAG_SECONDS = 2
_LOWEST_RATE = 128
_BLOCK_WINDOWS = 256
# What is not predicted, against that in the rest of the recording, and against the wave.
_OF_THE_REST = 1 / 3
_OF_THE_WAVE = 0.2
_OF_THE_WAVE_IF_MOST = 0.05


def calibrations(values: np.ndarray, rows: list[int], sfreq: float) -> list[tuple[int, int]]:
    """``(start, stop)`` of each, judged by the EEG channels at ``rows``. They may overlap."""
    series, lag = _witnesses(values, rows), round(_LAG_SECONDS * sfreq)
    with np.errstate(all="ignore"):
        return _found(list(pairwise(series)), sfreq) or [
            (start, stop + lag) for start, stop in _found(_with_past(series[::2], lag), sfreq)
        ]


def is_all_calibration(values: np.ndarray, rows: list[int], sfreq: float) -> bool:
    """Whether it is one repeating wave throughout, with no EEG to compare that with."""
    series = _witnesses(values, rows)
    repeated = _with_past(series[::2], round(_LAG_SECONDS * sfreq))
    shared = list(pairwise(series)) or repeated
    opening = _within(shared, 0, round(_LONG_WINDOW_SECONDS * sfreq))
    tests = [(opening, _OF_THE_WAVE_IF_MOST), (shared, _OF_THE_WAVE_IF_MOST), (repeated, _OF_THE_WAVE)]
    with np.errstate(all="ignore"):
        return all(_is_wave(pairs, sfreq, most) for pairs, most in tests)


def _witnesses(values: np.ndarray, rows: list[int]) -> list[np.ndarray]:
    count = min(len(rows), _WITNESSES)
    return [values[rows[n * len(rows) // count]] for n in range(count)]


def _with_past(series: list[np.ndarray], lag: int) -> list[_Pair]:
    return [(one[lag:], one[: max(0, len(one) - lag)]) for one in series]


def _within(pairs: list[_Pair], start: int, stop: int) -> list[_Pair]:
    return [(first[start:stop], second[start:stop]) for first, second in pairs]


def _too_short(pairs: list[_Pair], sfreq: float) -> bool:
    return not pairs or len(pairs[0][0]) < max(_SHORTEST_SECONDS * sfreq, 32)


def _found(pairs: list[_Pair], sfreq: float) -> list[tuple[int, int]]:
    if _too_short(pairs, sfreq):
        return []
    residuals, _, width = _unpredicted(pairs, sfreq, _WINDOW_SECONDS)
    live = np.sort(residuals[residuals > 0])
    # The EEG's own level is the median, unless calibration takes up most of the time.
    levels = [live[int(share * len(live))] for share in (0.5, 0.75, 0.95)] if len(live) else []
    quiet = {run for level in levels for run in runs(residuals < _OF_THE_REST * level)}
    quiet |= {(start + 1, stop - 1) for start, stop in quiet}  # The outermost windows may hold some EEG.
    waves = {
        (start, stop): _within(pairs, start * width, stop * width)
        for start, stop in quiet
        if _is_wave(_within(pairs, start * width, stop * width), sfreq, _OF_THE_WAVE)
    }
    rest = residuals > 0
    for start, stop in waves:
        rest[start:stop] = False
    if not waves or rest.sum() * width < _SHORTEST_SECONDS * sfreq:
        return []
    usual, is_most, found = float(np.median(residuals[rest])), 2 * rest.sum() < len(live), []
    for (start, stop), wave in sorted(waves.items()):
        noise = float(np.quantile(residuals[start:stop], 0.9))
        if noise < _OF_THE_REST * usual and (not is_most or _is_beyond_doubt(wave, sfreq)):
            found.append(_edges(pairs, start * width, stop * width, width, max(2.5 * noise, usual / 10)))
    return found


def _unpredicted(pairs: list[_Pair], sfreq: float, seconds: float) -> tuple[np.ndarray, np.ndarray, int]:
    """For each window, the deviation that regression leaves and its share of the whole, as medians of the
    pairs; and the windows' width in samples."""
    step = max(1, int(sfreq // _LOWEST_RATE))
    size = max(8, min(round(seconds * sfreq), len(pairs[0][0])) // step)
    width, left, shares = size * step, [], []
    total = len(pairs[0][0]) // width * width
    for start in range(0, total, _BLOCK_WINDOWS * width):
        block = slice(start, min(start + _BLOCK_WINDOWS * width, total), step)
        windows = np.array([[one[block] for one in pair] for pair in pairs]).reshape(len(pairs), 2, -1, size)
        windows -= windows[..., :1].copy()  # Exactly, so that nothing is left of a constant.
        sums = np.einsum("pswt->psw", windows)
        powers = np.einsum("pswt,pswt->psw", windows, windows) - sums**2 / size
        shared = np.einsum("pwt,pwt->pw", windows[:, 0], windows[:, 1]) - sums.prod(1) / size
        explained = np.where(powers.min(1) > 0, (shared / powers[:, 0]) * (shared / powers[:, 1]), 0)
        share = np.maximum(1 - explained, 0)
        left.append(_middle(share * powers.max(1) / size))
        shares.append(_middle(share))
    return np.sqrt(np.concatenate(left)), np.sqrt(np.concatenate(shares)), width


def _middle(by_pair: np.ndarray) -> np.ndarray:
    """The lower median, which a dead or missing channel leaves alone."""
    return np.sort(by_pair, axis=0)[(len(by_pair) - 1) // 2]


def _is_wave(pairs: list[_Pair], sfreq: float, most: float) -> bool:
    """Predicted but for the share ``most``, and neither one step, nor a drift, nor the mains."""
    if _too_short(pairs, sfreq) or not np.median(_unpredicted(pairs, sfreq, _LONG_WINDOW_SECONDS)[1]) < most:
        return False
    openings = [first[: round(60 * sfreq)].astype(float) for first, _ in pairs]
    return 2 * sum(_swings(one) >= 3 and not _is_mains(one, sfreq) for one in openings) > len(pairs)


def _is_beyond_doubt(pairs: list[_Pair], sfreq: float) -> bool:
    """Where it is most of a recording, the rest may be the artefacts of an EEG with a poor reference."""
    repeated = _with_past([first for first, _ in pairs], round(_LAG_SECONDS * sfreq))
    return _is_wave(pairs, sfreq, _OF_THE_WAVE_IF_MOST) or _is_wave(repeated, sfreq, _OF_THE_WAVE)


def _swings(series: np.ndarray) -> int:
    """How often it goes from the lowest third of its range to the highest, or back."""
    place = (series - series.min()) / np.ptp(series) - 0.5
    return int(np.count_nonzero(np.diff(place[np.abs(place) > 1 / 6] > 0)))


def _is_mains(series: np.ndarray, sfreq: float) -> bool:
    power = np.abs(np.fft.rfft(series - series.mean())) ** 2
    hertz = np.fft.rfftfreq(len(series), 1 / sfreq)
    aliases = [abs(mains - sfreq * round(mains / sfreq)) for mains in (50, 60)]
    return any(power[np.abs(hertz - alias) < 1].sum() > power.sum() / 2 for alias in aliases)


def _edges(pairs: list[_Pair], start: int, stop: int, width: int, limit: float) -> tuple[int, int]:
    """To the sample: as far as the errors of prediction are mostly under ``limit``."""
    backwards = [(first[::-1], second[::-1]) for first, second in pairs]
    length = len(pairs[0][0])
    return (
        length - _end(backwards, length - stop, length - start, width, limit),
        _end(pairs, start, stop, width, limit),
    )


def _end(pairs: list[_Pair], start: int, stop: int, width: int, limit: float) -> int:
    inner = stop - width
    known = slice(max(start, inner - round(_LONG_WINDOW_SECONDS / _WINDOW_SECONDS) * width), inner)
    errors = []
    for pair in pairs:
        first, second = (one[known.start : stop + 2 * width] - one[known].mean(dtype=float) for one in pair)
        count = inner - known.start
        slope = first[:count] @ second[:count] / (second[:count] @ second[:count])
        errors.append(np.abs(first - slope * second)[count:])
    votes = np.where(_middle(np.array(errors)) < limit, 1, -1)
    return inner + int(np.argmax(np.cumsum([0, *votes])))
