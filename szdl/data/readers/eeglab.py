"""The reader for EEGLAB sets, continuous or in trials, with the samples inside or in an ``.fdt`` file.

MNE's reader is not used, because it follows the file name inside a renamed set to another subject's samples.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np

from szdl.data.readers.annotations import is_fault, sort_by_onset
from szdl.data.readers.base import Header, Signals, require_within_limits
from szdl.data.readers.channels import normalize_reference, parse_channel_type
from szdl.data.readers.companion_files import locate_data_file
from szdl.data.readers.matfile import Struct, read_variables, to_list, to_number, to_structs, to_text
from szdl.data.readers.mne_objects import to_position
from szdl.data.readers.stretches import lay_out_trials
from szdl.data.recording import Annotation, Channel, History, Stretch
from szdl.errors import SzdlError

_HEAD_RADIUS_METRES = 0.095


def is_eeglab(struct: object) -> bool:
    """Tell whether a value from a MAT file is EEGLAB's ``EEG`` struct."""
    return isinstance(struct, dict) and {"nbchan", "pnts", "srate", "data"} <= set(struct)


def open_eeglab(path: Path) -> Header:
    """Open a ``.set`` file, which holds the struct ``EEG`` or has that struct's fields as its variables."""
    variables = read_variables(path)
    eeg = next(filter(is_eeglab, [variables, variables.get("EEG")]), None)
    if eeg is None:
        raise SzdlError(
            f"{path.name} holds no EEGLAB dataset. Save it again from EEGLAB, with one dataset in each file."
        )
    return build_eeglab_header(path, eeg)


def build_eeglab_header(path: Path, eeg: Struct) -> Header:
    """Build the ``Header`` for an EEGLAB dataset that has been read from a MAT file.

    Args:
        path: The file that the set was read from. A separate data file is looked for beside it.
        eeg: A struct for which ``is_eeglab`` holds.

    Returns:
        A header whose ``load`` gives microvolts, with any trials concatenated.
    """
    n_channels, trial_length, n_trials = (
        int(to_number(eeg.get(key)) or 1) for key in ("nbchan", "pnts", "trials")
    )
    sfreq = to_number(eeg["srate"]) or 0
    require_within_limits(path, n_channels, trial_length * n_trials, sfreq)
    notices: list[str] = []
    if isinstance(eeg["data"], str):
        data_path, notices = locate_data_file(path, eeg["data"], ".fdt")
        samples = _map_data_file(path, data_path, n_channels, trial_length * n_trials)
    else:
        samples = np.asarray(eeg["data"]).reshape(n_channels, -1, order="F")
        trial_length = samples.shape[1] // n_trials
    details = _describe_channels(eeg)
    if details and len(details) != n_channels:
        raise SzdlError(
            f"{path.name} has {n_channels} channels, but names {len(details)}. Save it again from EEGLAB."
        )
    labels = [channel.label for channel in details] or [f"EEG {index:03d}" for index in range(n_channels)]

    def load(picks: list[int]) -> Signals:
        annotations = _parse_events(eeg, sfreq)
        trials = None
        if n_trials > 1:
            trials, annotations = _build_trials(eeg, annotations, n_trials, trial_length, sfreq)
        values = np.array(samples[picks], np.float32, order="C")
        return Signals(values, sfreq, marks=annotations, stretches=trials)

    return Header(
        labels,
        rates=[sfreq] * n_channels,
        units=["uV"] * n_channels,
        load=load,
        notes=notices,
        details=details,
        history=History("EEGLAB"),
        epoched=n_trials > 1,
    )


def _map_data_file(path: Path, data_path: Path, n_channels: int, n_samples: int) -> np.ndarray:
    """Memory-map a set's separate data file as ``(channel, time)``."""
    n_bytes = data_path.stat().st_size
    n_expected = 4 * n_channels * n_samples
    if n_bytes != n_expected:
        raise SzdlError(
            f"{data_path.name} has {n_bytes} bytes, but the {n_channels} channels and {n_samples} samples "
            f"of {path.name} need {n_expected}. It is cut short or belongs to another set. "
            "Get the right file."
        )
    if data_path.suffix.lower() == ".dat":  # This older layout stores one channel after another.
        return np.memmap(data_path, "<f4", "r", shape=(n_channels, n_samples))
    return np.memmap(data_path, "<f4", "r", shape=(n_samples, n_channels)).T


def _describe_channels(eeg: Struct) -> list[Channel]:
    """Convert EEGLAB's ``chanlocs`` to ``Channel`` objects. The list is empty if the set has no locations."""
    chanlocs = to_structs(eeg.get("chanlocs"), "labels")
    # EEGLAB's x points to the nose and its y to the left ear, in any unit. MNE's x points to the right ear.
    positions = np.array([[to_number(chanloc.get(axis)) for axis in "YXZ"] for chanloc in chanlocs], float)
    positions = positions.reshape(-1, 3)
    radii = np.linalg.norm(positions, axis=1)
    if (radii > 0).any():
        positions *= np.array([-1, 1, 1]) * _HEAD_RADIUS_METRES / np.median(radii[radii > 0])
    details = []
    for chanloc, position in zip(chanlocs, positions, strict=True):
        label = to_text(chanloc["labels"])
        kind = parse_channel_type(to_text(chanloc.get("type")))
        reference = normalize_reference(to_text(chanloc.get("ref")) or to_text(eeg.get("ref")))
        if reference == "common":  # Every set says this until it is re-referenced.
            reference = None
        details.append(Channel(label, label, kind, reference=reference, position=to_position(position)))
    return details


def _parse_events(eeg: Struct, sfreq: float) -> list[Annotation]:
    """Convert the set's events, whose latencies count samples from 1."""
    annotations = []
    for event in to_structs(eeg.get("event"), "latency"):
        latency = to_number(event["latency"])
        if latency is None:
            continue
        name = to_text(event.get("type"))
        if name == "-99":  # A set whose event types are numbers writes this for a boundary.
            name = "boundary"
        duration = (to_number(event.get("duration")) or 0) / sfreq
        annotations.append(Annotation((latency - 1) / sfreq, name, duration))
    return sort_by_onset(annotations)


def _build_trials(
    eeg: Struct, annotations: list[Annotation], n_trials: int, trial_length: int, sfreq: float
) -> tuple[list[Stretch], list[Annotation]]:
    """Return the sample range of each trial of an epoched set, and the annotations.

    A trial's condition is the name of its event nearest to time zero. Trials that were marked by hand for
    rejection in EEGLAB are annotated as bad.
    """
    event_time = 0.0 - (to_number(eeg.get("xmin")) or 0)
    events_by_trial = defaultdict(list)
    for annotation in annotations:
        if not is_fault(annotation):
            trial = round(annotation.onset * sfreq) // trial_length
            distance = abs(annotation.onset - trial * trial_length / sfreq - event_time)
            events_by_trial[trial].append((distance, annotation.name))
    conditions = []
    for trial in range(n_trials):
        _, name = min(events_by_trial[trial], key=lambda pair: pair[0], default=(0, ""))
        conditions.append(name)
    trials, events = lay_out_trials([trial_length] * n_trials, sfreq, conditions, [event_time] * n_trials)

    reject = eeg.get("reject")
    rejection_flags = to_list(reject.get("rejmanual")) if isinstance(reject, dict) else []
    rejections = [
        Annotation(stretch.clock, "BAD_rejmanual", trial_length / sfreq)
        for stretch, is_rejected in zip(trials, rejection_flags, strict=False)
        if is_rejected
    ]
    return trials, [*events, *rejections, *filter(is_fault, annotations)]
