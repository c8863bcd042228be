"""The reader for MATLAB files.

A file may hold a struct of FieldTrip or EEGLAB, one array for all channels, or a vector for each channel.
Other variables, which are recognised by their names, may give the rate, channel names, times and triggers.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.readers.annotations import decode_triggers
from szdl.data.readers.arrays import build_array_header, orient_array
from szdl.data.readers.base import Header, ReadOptions, Signals, require_within_limits
from szdl.data.readers.channels import count_standard_names, guess_kinds, normalize_key, standardize_labels
from szdl.data.readers.eeglab import build_eeglab_header, is_eeglab
from szdl.data.readers.errors import NoSignal
from szdl.data.readers.matfile import Struct, read_variables, to_list, to_number, to_text
from szdl.data.readers.stretches import lay_out_trials, shift_past_pauses, split_at_breaks
from szdl.data.readers.timing import Timing, estimate_timing, resolve_rate
from szdl.errors import SzdlError, format_list

# The names of the variables that describe a signal, as ``normalize_key`` spells them.
_LABEL_KEYS = {
    "LABEL", "LABELS", "CHANNELS", "CHANNEL", "CHANNELNAMES", "CHANNAMES", "CHNAMES", "CHANNELLABELS",
    "CHANLABELS", "CLAB", "ELECTRODES",
}  # fmt: skip
_RATE_KEYS = {
    "SRATE", "FS", "SFREQ", "FSAMPLE", "SAMPLINGRATE", "SAMPLERATE", "SAMPLINGFREQUENCY", "SAMPLINGFREQ",
    "SAMPFREQ", "SR", "RATE", "FREQUENCY",
}  # fmt: skip
_TIME_KEYS = {"TIME", "TIMES", "T", "TIMESTAMPS"}
_UNIT_KEYS = {"UNIT", "UNITS", "CHANUNIT"}
_CONDITION_KEYS = {"CONDITION", "CONDITIONS", "TRIALINFO", "Y"}
_TRIGGER_KEYS = {"TRIGGER", "TRIGGERS", "TRIG", "MARKER", "MARKERS", "STIM"}
_NON_SIGNAL_KEYS = _TIME_KEYS | _TRIGGER_KEYS | {"ICAACT", "ICAWEIGHTS", "ICASPHERE", "ICAWINV", "VAR", "DOF"}
# Shorter arrays are taken for events or parameters.
_MIN_SAMPLES = 64


def open_matlab(path: Path, options: ReadOptions) -> Header:
    """Open a MAT file of any version.

    Args:
        path: The file.
        options: The settings for whatever the file does not state. ``variable`` chooses the signal.

    Returns:
        The header. The file has been read completely.

    Raises:
        NoSignal: If no variable could be a signal.
    """
    top_level = read_variables(path)
    if is_eeglab(top_level):
        return build_eeglab_header(path, top_level)
    variables = dict(_flatten_structs(top_level))
    signal_name = _choose_signal(path, variables, options.variable)
    if signal_name is None:
        return _open_channel_vectors(path, variables, options)
    signal = variables[signal_name]
    if is_eeglab(signal):
        return build_eeglab_header(path, signal)
    if _is_fieldtrip(signal):
        return _open_fieldtrip(path, signal, options)
    # The fields of the signal's own struct come first, because they are the most likely to describe it.
    parent = signal_name.rpartition(".")[0]
    nearest_first = sorted(variables, key=lambda name: name.rpartition(".")[0] != parent)
    return _open_array(path, signal, {name: variables[name] for name in nearest_first}, options)


# Finding variables


def _flatten_structs(struct: Struct, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the fields of nested structs under names such as ``a.b``. EEGLAB and FieldTrip's stay whole."""
    for key, value in struct.items():
        if not isinstance(value, dict) or is_eeglab(value) or _is_fieldtrip(value):
            yield prefix + key, value
        elif key != "cfg":  # FieldTrip's cfg holds the settings of earlier steps.
            yield from _flatten_structs(value, f"{prefix}{key}.")


def _is_fieldtrip(value: Any) -> bool:
    """Tell whether a value is FieldTrip's raw data, rather than trials stacked in one array (``rpt``)."""
    has_fields = isinstance(value, dict) and {"trial", "label"} <= set(value)
    return has_fields and "rpt" not in str(value.get("dimord"))


def _is_numeric(value: Any) -> bool:
    """Tell whether a value is an array of real numbers with one to three dimensions."""
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and 1 <= value.ndim <= 3


def _get_field_name(dotted_name: str) -> str:
    """Return the last part of a dotted name."""
    return dotted_name.rpartition(".")[2]


def _find_values(variables: Struct, keys: set[str]) -> list[Any]:
    """Return the values of the variables whose name, ignoring case and punctuation, is in ``keys``."""
    return [value for name, value in variables.items() if normalize_key(_get_field_name(name)) in keys]


def _find_time_series(variables: Struct, keys: set[str], n_samples: int) -> list[np.ndarray]:
    """Return the vectors of length ``n_samples`` among the variables whose name is in ``keys``."""
    return [
        value for value in _find_values(variables, keys) if _is_numeric(value) and value.shape == (n_samples,)
    ]


def _find_channel_vectors(variables: Struct) -> dict[str, np.ndarray]:
    """Return the vectors that are named for electrodes."""
    vectors = {name: value for name, value in variables.items() if _is_numeric(value) and value.ndim == 1}
    electrodes = standardize_labels([_get_field_name(name) for name in vectors])
    return {name: vectors[name] for name, electrode in zip(vectors, electrodes, strict=True) if electrode}


def _choose_signal(path: Path, variables: Struct, requested: str | None) -> str | None:
    """Return the name of the variable that holds the signal, or None if each channel has a variable."""
    structs = [name for name, value in variables.items() if isinstance(value, dict)]
    arrays = [
        name
        for name, value in variables.items()
        if _is_numeric(value)
        and max(value.shape) >= _MIN_SAMPLES
        and normalize_key(_get_field_name(name)) not in _NON_SIGNAL_KEYS
    ]
    names = [*structs, *arrays]
    if requested is not None:
        if requested in names:
            return requested
        # The requested name may be only a part of a dotted name.
        matches = _select_likeliest([name for name in names if f".{requested}." in f".{name}."], variables)
        if len(matches) != 1:
            raise SzdlError(
                f"{path.name} does not have exactly one signal called {requested} "
                f"(it has {format_list(names, 6) or 'none'}). Check data.variable (--variable)."
            )
        return matches[0]
    candidates = _select_likeliest(names, variables)
    if not candidates:
        raise NoSignal(
            f"{path.name} holds no signal (it has {format_list(variables) or 'no variable'}). Leave it out."
        )
    if set(candidates) & set(_find_channel_vectors(variables)):
        return None
    if len(candidates) > 1:
        raise SzdlError(
            f"{path.name} has several arrays that could be the signal ({format_list(candidates, 6)}). "
            "Choose one with data.variable=NAME (--variable NAME)."
        )
    return candidates[0]


def _select_likeliest(names: list[str], variables: Struct) -> list[str]:
    """Narrow variable names down to those that most likely hold the signal.

    Structs are preferred to matrices, and matrices to vectors. An array with under a twentieth of the
    elements of the largest array is ignored.
    """
    structs = [name for name in names if isinstance(variables[name], dict)]
    if structs:
        return structs
    largest_size = max((variables[name].size for name in names), default=0)
    large = [name for name in names if variables[name].size * 20 >= largest_size]
    return [name for name in large if variables[name].ndim > 1] or large


def _to_texts(value: Any) -> list[str]:
    """Convert a cell array of non-empty strings to a list. Any other value gives an empty list."""
    items = to_list(value)
    texts = [to_text(item) for item in items]
    could_be_text = all(isinstance(item, str | list | np.ndarray) for item in items)
    return texts if could_be_text and all(texts) else []


def _to_conditions(value: Any) -> list[str]:
    """Return each trial's condition as text, from the first column of a table with one row per trial."""
    return [to_text(to_list(row)[:1]) for row in to_list(value)]


def _find_rate(variables: Struct) -> float | None:
    """Return the rate from a variable named for it, or else from the fields of a copied EDF header."""
    samples_per_record = _find_number(variables, {"SAMPLES"})
    record_seconds = _find_number(variables, {"DURATION"})
    if rate := _find_number(variables, _RATE_KEYS):
        return rate
    if samples_per_record and record_seconds and _find_number(variables, {"RECORDS"}):
        return samples_per_record / record_seconds
    return None


def _find_number(variables: Struct, keys: set[str]) -> float | None:
    """Return the first non-zero number among the variables whose name is in ``keys``, or None.

    A variable may be a scalar, or a vector that repeats the number for each channel.
    """
    for value in _find_values(variables, keys):
        is_repeated = _is_numeric(value) and (value == value.flat[:1]).mean() > 0.5
        if is_repeated or to_number(value) is not None:
            number = to_number(to_list(value)[:1])
            if number:
                return number
    return None


def _choose_channel_names(
    array: np.ndarray, variables: Struct, options: ReadOptions
) -> tuple[list[str] | None, str]:
    """Return the channel names for an array, and where they come from."""
    name_lists = [names for names in map(_to_texts, _find_values(variables, _LABEL_KEYS)) if names]
    fitting = [names for names in name_lists if len(names) in np.atleast_2d(array).shape]
    if fitting:
        return max(fitting, key=count_standard_names), "the file"
    if name_lists and not options.columns:
        return name_lists[0], "the file"  # They do not fit, which orient_array reports.
    return options.columns, "data.columns (--columns)"


# Building headers


def _open_channel_vectors(path: Path, variables: Struct, options: ReadOptions) -> Header:
    """Build the header of a MAT file that stores each channel in a variable of its own, such as ``Fz``."""
    vectors = _find_channel_vectors(variables)
    if len({len(vector) for vector in vectors.values()}) > 1:
        raise SzdlError(
            f"{path.name} has channels of different lengths ({format_list(vectors)}). "
            "Save the same number of samples for each."
        )
    names = [_get_field_name(name) for name in vectors]
    return _open_array(path, np.array(list(vectors.values())), {"labels": names} | variables, options)


def _open_array(path: Path, array: np.ndarray, variables: Struct, options: ReadOptions) -> Header:
    """Build the header for a signal array, taking its rate, channel names and units from ``variables``.

    If several variables state the same property, the earlier one takes precedence.
    """
    names, names_source = _choose_channel_names(array, variables, options)
    values = orient_array(path, array, names, names_source)
    time_vectors = _find_time_series(variables, _TIME_KEYS, values.shape[-1])
    timing = None
    if time_vectors and options.trusts_times:
        timing = estimate_timing(np.asarray(time_vectors[0], float), None)
    rate = resolve_rate(path, options.rate, _find_rate(variables), timing)

    if values.ndim == 3:
        n_trials = values.shape[1]
        per_trial = [
            value for value in _find_values(variables, _CONDITION_KEYS) if len(to_list(value)) == n_trials
        ]
        conditions = _to_conditions(per_trial[0]) if per_trial else None
        event_time = 0.0 - float(time_vectors[0][0]) * timing.unit if timing else None
        header = build_array_header(path, values, names, rate, conditions, event_time)
    else:
        header = build_array_header(path, values, names, rate)
        _add_pauses_and_triggers(header, values, variables, timing)

    n_channels = len(values)
    for units in map(_to_texts, _find_values(variables, _UNIT_KEYS)):
        if len(units) in (1, n_channels):
            header.units = units * n_channels if len(units) == 1 else units
            break
    return header


def _add_pauses_and_triggers(
    header: Header, values: np.ndarray, variables: Struct, timing: Timing | None
) -> None:
    """Wrap ``header.load`` so that it also returns the recording's pauses and trigger events.

    The pauses are the gaps in ``timing``. The events come from trigger channels in ``values``, and from
    variables with names such as ``trigger``.
    """
    rate = header.rates[0]
    n_samples = values.shape[1]
    triggers = [
        row for row, kind in zip(values, guess_kinds(header.labels), strict=True) if kind == "trigger"
    ]
    triggers += _find_time_series(variables, _TRIGGER_KEYS, n_samples)
    load_samples = header.load

    def load(picks: list[int]) -> Signals:
        pieces, pauses = split_at_breaks(timing.breaks if timing else {}, n_samples, rate)
        events = [
            event for codes in triggers if _holds_integers(codes) for event in decode_triggers(codes, rate)
        ]
        annotations = shift_past_pauses(events, pieces, rate)
        return replace(load_samples(picks), marks=annotations, stretches=pieces, omissions=pauses)

    header.load = load


def _holds_integers(series: np.ndarray) -> bool:
    """Tell whether a series can hold event codes. A status channel that was scaled like a voltage cannot."""
    return bool((np.nan_to_num(series) % 1 == 0).all())


def _open_fieldtrip(path: Path, struct: Struct, options: ReadOptions) -> Header:
    """Build the header for FieldTrip's raw data struct. A single trial is read as a continuous recording."""

    def to_cells(value: Any) -> list[Any]:
        return [value] if _is_numeric(value) else to_list(value)

    labels = _to_texts(struct["label"])
    trials = [np.atleast_2d(trial) for trial in to_cells(struct["trial"])]
    times = to_cells(struct.get("time"))
    if not trials or any(trial.ndim != 2 or len(trial) != len(labels) for trial in trials):
        raise SzdlError(
            f"{path.name} has trials that do not match its {len(labels)} channel labels. "
            "Save it again from FieldTrip."
        )
    variables = {"label": labels, "fsample": struct.get("fsample"), "time": times[0] if times else None}
    original_header = struct.get("hdr")
    if isinstance(original_header, dict) and _to_texts(original_header.get("label")) == labels:
        units = original_header.get("chanunit")
        if "unknown" not in _to_texts(units):
            variables["unit"] = units
    header = _open_array(path, trials[0], variables, options)
    if len(trials) == 1:
        return header

    rate = header.rates[0]
    lengths = [trial.shape[1] for trial in trials]
    require_within_limits(path, len(labels), sum(lengths), rate)
    conditions = _to_conditions(struct.get("trialinfo"))
    if len(conditions) != len(trials):
        conditions = [""] * len(trials)
    event_times = [0.0 - float(times[index][0]) if times else None for index in range(len(trials))]

    def load(picks: list[int]) -> Signals:
        stretches, annotations = lay_out_trials(lengths, rate, conditions, event_times)
        values = np.hstack([trial[picks] for trial in trials], dtype=np.float32, casting="unsafe")
        return Signals(values, rate, marks=annotations, stretches=stretches)

    header.load = load
    header.epoched = True
    return header
