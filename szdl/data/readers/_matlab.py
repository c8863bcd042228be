"""MATLAB files: a plain array, one with its names and rate beside it, or FieldTrip's or EEGLAB's struct."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.readers._array import header_of_array, oriented
from szdl.data.readers._clock import Timing, settled_rate, timing_of
from szdl.data.readers._eeglab import header_of_set, is_eeglab
from szdl.data.readers._matfile import Struct, listed, number_in, read_variables, text_in
from szdl.data.readers._stretches import pieces_between, trials_of
from szdl.data.readers._triggers import on_the_clock, trigger_marks
from szdl.data.readers.base import Header, ReadOptions, Signals, require_within_limits
from szdl.data.readers.channels import _kinds, _squeezed, standard_names
from szdl.errors import SzdlError, format_list

_NAMES = (
    "LABEL LABELS CHANNELS CHANNEL CHANNELNAMES CHANNAMES CHNAMES CHANNELLABELS CHANLABELS CLAB ELECTRODES"
)
_RATES = (
    "SRATE FS SFREQ FSAMPLE SAMPLINGRATE SAMPLERATE SAMPLINGFREQUENCY SAMPLINGFREQ SAMPFREQ SR RATE FREQUENCY"
)
_TIMES = "TIME TIMES T TIMESTAMPS"
_UNITS = "UNIT UNITS CHANUNIT"
_CONDITIONS = "CONDITION CONDITIONS TRIALINFO Y"
_TRIGGERS = "TRIGGER TRIGGERS TRIG MARKER MARKERS STIM"
_NO_SIGNALS = f"{_TIMES} {_TRIGGERS} ICAACT ICAWEIGHTS ICASPHERE ICAWINV VAR DOF"
_FEWEST_SAMPLES = 64


class NoSignal(SzdlError):
    """A MATLAB file that holds something else."""


def open_matlab(path: Path, options: ReadOptions) -> Header:
    variables = read_variables(path)
    found = dict(_flattened(variables))
    if is_eeglab(variables):
        return header_of_set(path, variables)
    name = _chosen(path, found, options.variable)
    if name is None:
        return _of_vectors(path, found, options)
    if is_eeglab(found[name]):
        return header_of_set(path, found[name])
    if _is_fieldtrip(found[name]):
        return _of_fieldtrip(path, found[name], options)
    # What stands nearest to the signal describes it.
    nearest = sorted(found, key=lambda other: other.rpartition(".")[0] != name.rpartition(".")[0])
    return _of_array(path, found[name], {other: found[other] for other in nearest}, options)


def _flattened(struct: Struct, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every value by its dotted name. A toolbox's struct stays whole."""
    for key, value in struct.items():
        if isinstance(value, dict) and not (is_eeglab(value) or _is_fieldtrip(value)):
            yield from _flattened(value, f"{prefix}{key}.") if key != "cfg" else ()
        else:
            yield prefix + key, value


def _is_fieldtrip(value: Any) -> bool:
    return (
        isinstance(value, dict) and {"trial", "label"} <= set(value) and "rpt" not in str(value.get("dimord"))
    )


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and 1 <= value.ndim <= 3


def _called(found: Struct, spellings: str) -> list[Any]:
    return [value for name, value in found.items() if _squeezed(name.rpartition(".")[2]) in spellings.split()]


def _vectors(found: Struct) -> dict[str, np.ndarray]:
    """The series that are named for electrodes."""
    series = {name: value for name, value in found.items() if _is_numeric(value) and value.ndim == 1}
    names = standard_names([name.rpartition(".")[2] for name in series])
    return {name: series[name] for name, standard in zip(series, names, strict=True) if standard}


def _chosen(path: Path, found: Struct, wanted: str | None) -> str | None:
    """The variable with the signal; None if each channel has its own. Small arrays are events or such."""
    arrays = {
        name: value.size
        for name, value in found.items()
        if _is_numeric(value)
        and max(value.shape) >= _FEWEST_SAMPLES
        and not _called({name: value}, _NO_SIGNALS)
    }
    structs = [name for name, value in found.items() if isinstance(value, dict)]
    if wanted is not None:
        matches = [name for name in [*structs, *arrays] if f".{wanted}." in f".{name}."]
        matches = [name for name in matches if name == wanted] or _largest(matches, found, arrays)
        if len(matches) != 1:
            raise SzdlError(
                f"{path.name} has no one signal called {wanted} "
                f"(it has {format_list([*structs, *arrays], 6) or 'none'}). Check data.variable (--variable)."
            )
        return matches[0]
    candidates = structs or _largest(list(arrays), found, arrays)
    if not candidates:
        raise NoSignal(
            f"{path.name} holds no signal (it has {format_list(found) or 'no variable'}). Leave it out."
        )
    if set(candidates) & set(_vectors(found)):
        return None
    if len(candidates) > 1:
        raise SzdlError(
            f"{path.name} has several arrays that could be the signal ({format_list(candidates, 6)}). "
            "Choose one with data.variable=NAME (--variable NAME)."
        )
    return candidates[0]


def _largest(names: list[str], found: Struct, sizes: dict[str, int]) -> list[str]:
    """Structs if there are any; else the arrays within a factor of twenty of the largest, matrices first."""
    if structs := [name for name in names if name not in sizes]:
        return structs
    large = [name for name in names if sizes[name] * 20 >= max(sizes[other] for other in names)]
    return [name for name in large if found[name].ndim > 1] or large


def _texts(value: Any) -> list[str]:
    texts = [text_in(item) for item in listed(value)]
    return (
        texts
        if all(isinstance(item, str | list | np.ndarray) for item in listed(value)) and all(texts)
        else []
    )


def _of_vectors(path: Path, found: Struct, options: ReadOptions) -> Header:
    series = _vectors(found)
    if len({len(values) for values in series.values()}) > 1:
        raise SzdlError(
            f"{path.name} has channels of different lengths ({format_list(series)}). Save it again."
        )
    names = [name.rpartition(".")[2] for name in series]
    return _of_array(path, np.array(list(series.values())), {"labels": names} | found, options)


def _of_array(path: Path, array: np.ndarray, found: Struct, options: ReadOptions) -> Header:
    lists = [texts for texts in map(_texts, _called(found, _NAMES)) if texts]
    fitting = [texts for texts in lists if len(texts) in np.atleast_2d(array).shape]
    names = max(fitting, key=lambda texts: sum(map(bool, standard_names(texts))), default=None)
    if names or options.columns or not lists:
        names, source = names or options.columns, "the file" if names else "data.columns (--columns)"
    else:
        names, source = lists[0], "the file"
    values = oriented(path, array, names, source)
    length = values.shape[-1]
    times = next((one for one in _called(found, _TIMES) if _is_numeric(one) and one.shape == (length,)), None)
    timing = _timing(times, None, options)
    rate = settled_rate(path, options.rate, _stated_rate(found), timing)
    if values.ndim == 3:
        conditions = [one for one in _called(found, _CONDITIONS) if len(listed(one)) == values.shape[1]]
        event = 0.0 - float(times[0]) * timing.unit if timing and times is not None else None
        header = header_of_array(
            path, values, names, rate, _conditions(conditions[0]) if conditions else None, event
        )
    else:
        header = header_of_array(path, values, names, rate)
        _add_time(header, values, found, timing)
    for units in map(_texts, _called(found, _UNITS)):
        if len(units) in (1, len(values)):
            header.units = units * (len(values) // len(units))
            break
    return header


def _timing(times: np.ndarray | None, unit: float | None, options: ReadOptions) -> Timing | None:
    if times is None or not options.trusts_times:
        return None
    return timing_of(np.asarray(times, float), unit)


def _stated_rate(found: Struct) -> float | None:
    """By its name, or as the samples and duration of a record in a copied EDF header."""

    def first(spellings: str) -> float | None:
        numbers = (number_in(listed(value)[:1]) for value in _called(found, spellings) if _is_uniform(value))
        return next(filter(None, numbers), None)

    samples, seconds = first("SAMPLES"), first("DURATION")
    return first(_RATES) or (samples / seconds if samples and seconds and first("RECORDS") else None)


def _is_uniform(value: Any) -> bool:
    """One number, or the same for most channels."""
    return number_in(value) is not None or (_is_numeric(value) and (value == value.flat[:1]).mean() > 0.5)


def _conditions(value: Any) -> list[str]:
    return [text_in(listed(row)[:1]) for row in listed(value)]


def _add_time(header: Header, values: np.ndarray, found: Struct, timing: Timing | None) -> None:
    """The gaps in a vector of times, and the events in a trigger channel or vector."""
    rate, length, samples = header.rates[0], values.shape[1], header.load
    lines = [row for row, kind in zip(values, _kinds(header.labels), strict=True) if kind == "trigger"]
    lines += [one for one in _called(found, _TRIGGERS) if _is_numeric(one) and one.shape == (length,)]

    def load(picks: list[int]) -> Signals:
        pieces, pauses = pieces_between(timing.breaks if timing else {}, length, rate)
        marks = [mark for line in lines if _holds_codes(line) for mark in trigger_marks(line, rate)]
        return replace(
            samples(picks), marks=on_the_clock(marks, pieces, rate), stretches=pieces, omissions=pauses
        )

    header.load = load


def _holds_codes(line: np.ndarray) -> bool:
    """A status channel that was scaled like a voltage holds none."""
    return bool((np.nan_to_num(line) % 1 == 0).all())


def _of_fieldtrip(path: Path, data: Struct, options: ReadOptions) -> Header:
    """One trial is a continuous recording. Trials may differ in length."""
    labels = _texts(data["label"])

    def cells(value: Any) -> list[Any]:
        return [value] if _is_numeric(value) else listed(value)

    trials, times = [np.atleast_2d(trial) for trial in cells(data["trial"])], cells(data.get("time"))
    if not trials or any(trial.ndim != 2 or len(trial) != len(labels) for trial in trials):
        raise SzdlError(f"{path.name} has trials that do not fit its {len(labels)} labels. Save it again.")
    stated = {"label": labels, "fsample": data.get("fsample"), "time": times[0] if times else None}
    if isinstance(data.get("hdr"), dict) and _texts(data["hdr"].get("label")) == labels:
        stated["unit"] = (
            data["hdr"].get("chanunit") if "unknown" not in _texts(data["hdr"].get("chanunit")) else None
        )
    if len(trials) == 1:
        return _of_array(path, trials[0], stated, options)
    header = _of_array(path, trials[0], stated, options)
    rate, lengths = header.rates[0], [trial.shape[1] for trial in trials]
    require_within_limits(path, len(labels), sum(lengths), rate)
    conditions = _conditions(data.get("trialinfo"))
    conditions = conditions if len(conditions) == len(trials) else [""] * len(trials)
    events = [0.0 - float(times[n][0]) if times else None for n in range(len(trials))]

    def load(picks: list[int]) -> Signals:
        stretches, marks = trials_of(lengths, rate, conditions, events)
        values = np.hstack([trial[picks] for trial in trials], dtype=np.float32, casting="unsafe")
        return Signals(values, rate, marks=marks, stretches=stretches)

    header.load, header.epoched = load, True
    return header
