"""EEGLAB's sets, continuous or in trials, with the samples inside or in an .fdt file.

MNE would follow the file name inside a renamed set to another subject's samples.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np

from szdl.data.readers._matfile import Struct, listed, number_in, read_variables, rows_of, text_in
from szdl.data.readers._mne import position_of
from szdl.data.readers._parts import data_of
from szdl.data.readers._stretches import trials_of
from szdl.data.readers.base import Header, Signals, require_within_limits
from szdl.data.readers.channels import _reference_name, kind_named
from szdl.data.readers.markers import is_fault
from szdl.data.recording import Channel, History, Mark, Stretch
from szdl.errors import SzdlError

_HEAD_RADIUS = 0.095


def is_eeglab(struct: object) -> bool:
    return isinstance(struct, dict) and {"nbchan", "pnts", "srate", "data"} <= set(struct)


def open_eeglab(path: Path) -> Header:
    variables = read_variables(path)
    found = next(filter(is_eeglab, [variables, variables.get("EEG")]), None)
    if found is None:
        raise SzdlError(f"{path.name} holds no EEGLAB set. Save one set in each file.")
    return header_of_set(path, found)


def header_of_set(path: Path, eeg: Struct) -> Header:
    count, length, trials = (int(number_in(eeg.get(key)) or 1) for key in ("nbchan", "pnts", "trials"))
    sfreq = number_in(eeg["srate"]) or 0
    require_within_limits(path, count, length * trials, sfreq)
    notes: list[str] = []
    if isinstance(eeg["data"], str):
        data, notes = data_of(path, eeg["data"], ".fdt")
        samples = _mapped(path, data, count, length * trials)
    else:
        samples = np.asarray(eeg["data"]).reshape(count, -1, order="F")
        length = samples.shape[1] // trials
    details = _channels(eeg)
    if details and len(details) != count:
        raise SzdlError(f"{path.name} has {count} channels and names {len(details)}. Save it again.")
    labels = [channel.label for channel in details] or [f"EEG {n:03d}" for n in range(count)]

    def load(picks: list[int]) -> Signals:
        marks, stretches = _marks(eeg, sfreq), None
        if trials > 1:
            stretches, marks = _trials(eeg, marks, trials, length, sfreq)
        return Signals(
            np.array(samples[picks], np.float32, order="C"), sfreq, marks=marks, stretches=stretches
        )

    history = History("EEGLAB")
    return Header(labels, [sfreq] * count, ["uV"] * count, load, notes, True, details, history, trials > 1)


def _mapped(path: Path, data: Path, count: int, length: int) -> np.ndarray:
    if data.stat().st_size != 4 * count * length:
        raise SzdlError(
            f"{data.name} has {data.stat().st_size} bytes, but the {count} channels and {length} samples of "
            f"{path.name} take {4 * count * length}. It is cut short or another set's; fetch the right one."
        )
    if data.suffix.lower() == ".dat":  # The older layout, one channel after another.
        return np.memmap(data, "<f4", "r", shape=(count, length))
    return np.memmap(data, "<f4", "r", shape=(length, count)).T


def _channels(eeg: Struct) -> list[Channel]:
    rows = rows_of(eeg.get("chanlocs"), "labels")
    # EEGLAB's x points to the nose and its y to the left ear, in any unit.
    places = np.array([[number_in(row.get(axis)) for axis in "YXZ"] for row in rows], float).reshape(-1, 3)
    radii = np.linalg.norm(places, axis=1)
    if (radii > 0).any():
        places *= np.array([-1, 1, 1]) * _HEAD_RADIUS / np.median(radii[radii > 0])
    # "common" is what a set says until it is re-referenced.
    references = [_reference_name(text_in(row.get("ref")) or text_in(eeg.get("ref"))) for row in rows]
    return [
        Channel(
            text_in(row["labels"]),
            text_in(row["labels"]),
            kind_named(text_in(row.get("type"))),
            reference=None if reference == "common" else reference,
            position=position_of(place),
        )
        for row, place, reference in zip(rows, places, references, strict=True)
    ]


def _marks(eeg: Struct, sfreq: float) -> list[Mark]:
    """Latencies count samples from 1. A set whose types are numbers writes -99 for a boundary."""
    marks = []
    for row in rows_of(eeg.get("event"), "latency"):
        latency, name = number_in(row["latency"]), text_in(row.get("type"))
        if latency is not None:
            duration = (number_in(row.get("duration")) or 0) / sfreq
            marks.append(Mark((latency - 1) / sfreq, "boundary" if name == "-99" else name, duration))
    return sorted(marks, key=lambda mark: mark.onset)


def _trials(
    eeg: Struct, marks: list[Mark], count: int, length: int, sfreq: float
) -> tuple[list[Stretch], list[Mark]]:
    """A trial may hold several events. Its condition is the one nearest to its time zero."""
    event, inside = 0.0 - (number_in(eeg.get("xmin")) or 0), defaultdict(list)
    for mark in marks:
        if not is_fault(mark):
            trial = round(mark.onset * sfreq) // length
            inside[trial].append((abs(mark.onset - trial * length / sfreq - event), mark.name))
    conditions = [min(inside[n], key=lambda pair: pair[0], default=(0, ""))[1] for n in range(count)]
    trials, events = trials_of([length] * count, sfreq, conditions, [event] * count)
    reject = eeg.get("reject")
    flags = listed(reject.get("rejmanual")) if isinstance(reject, dict) else []
    rejected = [
        Mark(trial.clock, "BAD_rejmanual", length / sfreq)
        for trial, flag in zip(trials, flags, strict=False)
        if flag
    ]
    return trials, [*events, *rejected, *(mark for mark in marks if is_fault(mark))]
