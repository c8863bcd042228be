"""A new recording, taken along the path that a run's own recordings took."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.cohort import Cohort, segment_table
from szdl.data.cohorts.files import usable_channels
from szdl.data.preprocessing import Preprocessing, Segments
from szdl.data.preprocessing._cutting import span_names
from szdl.data.preprocessing.account import Account
from szdl.data.preprocessing.quality import amplitude, concerns, is_plausible, unit_doubt
from szdl.data.readers import ARRAYS, format_of, open_recording, read_recording
from szdl.data.readers.base import Header, ReadOptions
from szdl.data.readers.channels import site
from szdl.data.readers.memory import open_memory
from szdl.data.recording import Recording
from szdl.errors import SzdlError, format_list
from szdl.evaluation.runs.run import Run

_STATED = ("rate", "unit", "columns", "encoding", "variable", "time_column")


def sources_of(given: Any) -> list[Any]:
    """One path, ``Raw``, ``Epochs`` or array, or several, as a list. Iterating an array would part it."""
    is_one = isinstance(given, str | PathLike) or (hasattr(given, "info") and hasattr(given, "ch_names"))
    return (
        [given] if is_one or getattr(given, "ndim", 0) > 1 or not isinstance(given, Iterable) else list(given)
    )


def name_of(source: Any, index: int) -> str:
    """A path as it was given. What is in memory is called by its place among the others."""
    return str(source) if isinstance(source, str | PathLike) else f"recording {index}"


def incoming(run: Run, source: Any, options: ReadOptions, index: int = 0) -> Cohort:
    """A path, ``Raw``, ``Epochs`` or array as a cohort of one, whose ``notes`` are warnings for the user."""
    facts, dataset = run.record["cohort"], run.record["dataset"] or {}
    settings, needs = _preprocessing(run), run.model.needs(facts["sfreq"])
    warnings = ["the models were trained on simulated data"] if facts["simulated"] else []
    path = Path(name_of(source, index))
    options = replace(options, keep_constant=options.keep_constant or bool(dataset.get("keep_constant")))
    if isinstance(source, str | PathLike):
        options = _options_for(path, options, dataset, warnings)
        header = open_recording(path, options)
    else:
        header = _opened_in_memory(source, path.name, options, dataset, warnings)
    if not needs.montage:
        named = bool((run.record["preprocessing"] or {}).get("channels"))
        settings = replace(settings, channels=_own_channels(path.name, header, facts["channels"], named))

    def picked(options: ReadOptions) -> Recording:
        return settings.picked(lambda channels: read_recording(path, channels, options, header=header))

    recording = picked(options)
    if dataset.get("unit") and not options.unit and not is_plausible(amplitude(recording)):
        restated = picked(replace(options, unit=dataset["unit"]))
        if is_plausible(amplitude(restated)):
            recording = restated
            warnings.append(f"its unit is taken to be that of the training files, {dataset['unit']}")
    if recording.sfreq < needs.sfreq:
        raise SzdlError(
            f"{path.name} is sampled at {recording.sfreq:g} Hz, and these models need {needs.sfreq:g} Hz or "
            f"more. Train with data.sfreq={recording.sfreq:g} for such recordings."
        )
    recording.notes += [*filter(None, [unit_doubt(recording) if needs.unit else None]), *concerns(recording)]
    segments = _cut_alike(recording, settings, facts, warnings)
    account = segments.account or Account(path.name)
    return Cohort(
        np.asarray(segments.signals, np.float32),
        segment_table(segments, path.stem, 0, path.name),
        facts["sfreq"],
        settings.channels or facts["channels"],
        notes=[*warnings, *segments.notes, *_differences(account, settings, facts)],
        groups=run.groups,
        accounts=[account],
        event_start=segments.event_start,
    )


def _preprocessing(run: Run) -> Preprocessing:
    """A cohort that was made by hand states none, so only its channels and rate are matched."""
    facts = run.record["cohort"]
    if run.record["preprocessing"]:
        return run.preprocessing
    return Preprocessing(channels=facts["channels"], sfreq=facts["sfreq"])


def _opened_in_memory(
    source: Any, name: str, options: ReadOptions, dataset: dict, warnings: list[str]
) -> Header:
    """An array is taken to be laid out as the training arrays were, unless the caller says otherwise."""
    rate, columns = options.rate, options.columns
    if not hasattr(source, "info"):
        if not rate and (rate := dataset.get("rate")):
            warnings.append(f"its rate is taken to be that of the training data, {rate:g} Hz")
        if not columns and dataset.get("columns"):
            columns = list(dataset["columns"])
            warnings.append(
                f"its channels are taken to be those of the training data, {format_list(columns)}"
            )
    opened = partial(open_memory, source, name=name, sfreq=rate, channels=columns)
    try:
        return opened(unit=options.unit)
    except SzdlError:  # Its size may not tell its unit.
        if options.unit or not dataset.get("unit"):
            raise
        warnings.append(f"its unit is taken to be that of the training data, {dataset['unit']}")
        return opened(unit=dataset["unit"])


def _options_for(path: Path, options: ReadOptions, dataset: dict, warnings: list[str]) -> ReadOptions:
    """An array says little of itself, so what was stated for the training arrays stands in for the rest."""
    taken = {name: dataset[name] for name in _STATED if dataset.get(name) and not getattr(options, name)}
    if not taken or format_of(path) not in ARRAYS:
        return options
    try:
        lacking = ["unit"] if open_recording(path, options).named else ["unit", "columns"]
    except SzdlError:
        lacking = list(taken)
    taken = {name: value for name, value in taken.items() if name in lacking}
    if taken:
        warnings.append(f"its {' and '.join(taken)} are taken to be those of the training files")
    return replace(options, **taken)


def _own_channels(name: str, header: Header, trained: Sequence[str], named: bool) -> list[str]:
    """For models that take any montage: the run's channels if they were ``named`` or are all there is."""
    own = usable_channels(name, header)
    here, there = set(map(site, own)), set(map(site, trained))
    return list(trained) if here == there or (named and here > there) else own


def _cut_alike(
    recording: Recording, settings: Preprocessing, facts: dict[str, Any], warnings: list[str]
) -> Segments:
    """Segments as long as the run's, and placed against the events as they were."""
    start, seconds = facts.get("event_start"), facts["n_samples"] / facts["sfreq"]
    locked = start is not None or settings.segment_seconds is None
    events, spans = settings.events, settings.spans
    if recording.epoched and start is not None and not events:
        trials = recording.stretches or []
        events = sorted({trial.condition for trial in trials if trial.event and trial.condition}) or None
    if spans and not span_names(recording) and not recording.marked(spans):
        warnings.append(f"it marks no spans, so all of it is taken to be {' or '.join(spans)}")
        spans = None
    if start is None:
        start = settings.event_start if events else 0
    segments = replace(settings, segment_seconds=seconds, events=events, event_start=start, spans=spans)(
        recording
    )
    if segments.signals.shape[2] != facts["n_samples"]:
        raise SzdlError(
            f"{recording.name} has trials of {segments.signals.shape[2] / facts['sfreq']:g} s, less than one "
            f"segment of {seconds:g} s. Train with a lower data.segment_seconds for such recordings."
        )
    if not np.ptp(segments.signals, axis=-1).any():
        raise SzdlError(f"{recording.name} is flat on every channel that the models use.")
    if locked and segments.event_start is None:
        warnings.append(
            "the models were trained on event-locked trials, and this recording was cut continuously"
        )
    elif (
        facts.get("event_start") is not None and abs((segments.event_start or 0) - start) > 2 / facts["sfreq"]
    ):
        warnings.append(
            f"its segments start {segments.event_start:g} s from their events, and the models' {start:g} s"
        )
    return segments


def _differences(account: Account, settings: Preprocessing, facts: dict[str, Any]) -> list[str]:
    """From the training recordings, of which format 1 kept no account."""
    if "accounts" not in facts:
        doubt = "if the training recordings had offsets too, this older run kept them: train it again"
        return [doubt] if account.offset and not settings.highpass else []
    references = {own.get("reference") for own in facts["accounts"]}
    if settings.reference or not references or None in references or account.reference in {None, *references}:
        return []
    return [
        f"its reference ({account.reference}) is not that of the training data ({format_list(sorted(references))})"
    ]
