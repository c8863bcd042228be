"""Every recording of a cohort, examined once before szdl's own filters, and remembered."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields
from datetime import datetime
from typing import Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.readers.base import in_years
from szdl.data.recording import Dataset, Recording, Source
from szdl.data.store import without_locations
from szdl.data.store.cache import CACHE_VERSION, cache_folder, cached_arrays, digest, file_digest
from szdl.data.survey.overlap import signature
from szdl.data.survey.traits import Traits, measure
from szdl.errors import SzdlError
from szdl.progress import track
from szdl.specs import to_spec

# Raise this when a trait or the signature comes to be measured in another way.
TRAITS_VERSION = 1
# Raise this instead to have recordings examined again under the keys that they have.
_STAMP = 1


@dataclass
class Stated:
    """What a file says of itself. ``seconds`` are valid, and ``omitted`` are those that are not."""

    channels: list[str]
    sfreq: float
    seconds: float
    omitted: float = 0
    bad_channels: int = 0
    date: float | None = None
    device: str | None = None
    format: str | None = None
    reference: str | None = None
    highpass: float | None = None
    lowpass: float | None = None


@dataclass
class Examined:
    """One recording. ``rebuilt`` channels and the ``rejected`` share of its segments are preprocessing's."""

    source: Source
    stated: Stated
    traits: Traits | None
    signature: np.ndarray = field(repr=False)
    rebuilt: float = np.nan
    rejected: float = np.nan


def survey(
    dataset: Dataset, sources: Sequence[Source], channels: Sequence[str] | None
) -> tuple[list[Examined], list[str]]:
    """Those that can be read, and the names of the others."""
    settings = without_locations(to_spec(dataset))
    examined, unread = [], []
    for source in track(sources, "Examining recordings"):
        try:
            examined.append(_remembered(dataset, settings, source, channels))
        except (SzdlError, OSError):
            unread.append(source.name)
    return examined, unread


def _remembered(dataset: Dataset, settings: Any, source: Source, channels: Sequence[str] | None) -> Examined:
    def compute() -> dict[str, Any]:
        try:
            recording = dataset.read(source, channels)
        except SzdlError:  # It may lack a channel that preprocessing rebuilds.
            recording = dataset.read(source, None)
        found = examine(source, recording)
        traits = asdict(found.traits) if found.traits else {}
        return {"stated": json.dumps(asdict(found.stated)), "signature": found.signature, **traits}

    sidecars = dataset.sidecars(source) if hasattr(dataset, "sidecars") else []
    contents = [*dataset.digests(source), *map(file_digest, sidecars)]
    key = digest(CACHE_VERSION, TRAITS_VERSION, settings, source.name, contents, channels and list(channels))
    arrays: dict[str, Any] = cached_arrays(cache_folder() / "features" / f"{key}.npz", compute, _STAMP)
    traits = None
    if "spectrum" in arrays:
        traits = Traits(**{trait.name: arrays[trait.name][()] for trait in fields(Traits)})
    return Examined(source, Stated(**json.loads(str(arrays["stated"]))), traits, arrays["signature"])


def examine(source: Source, recording: Recording) -> Examined:
    recording = recording.laid_out()
    history = recording.history
    references = sorted({channel.reference for channel in recording.details if channel.reference})
    stated = Stated(
        list(recording.channels),
        float(history.sfreq or recording.sfreq),
        seconds=sum(part.stop - part.start for part in recording.stretches or []) / float(recording.sfreq),
        omitted=float(sum(gap.seconds for gap in history.omissions if gap.reason != "pause")),
        bad_channels=sum(bool(channel.bad) for channel in recording.details),
        date=_year(history.started) or recording.date,
        device=history.device,
        format=history.format,
        reference=", ".join(references) or None,
        highpass=history.highpass,
        lowpass=history.lowpass,
    )
    return Examined(source, stated, measure(recording), signature(recording))


def _year(started: str | None) -> float | None:
    """To the day, such as 2003.497."""
    try:
        moment = datetime.fromisoformat(started or "")
    except ValueError:
        return None
    return in_years(moment)


def prepared_recordings(cohort: Cohort, most: int | None = None) -> Iterator[tuple[Source, Recording]]:
    """Each recording as the model sees it: its segments, or ``most`` of them, as trials."""
    places = cohort.table.select("recording").with_row_index().group_by("recording", maintain_order=True)
    for name, own in places.agg("index").rows():
        rows = np.array(own)
        rows = rows[:: -(-len(rows) // most)] if most else rows
        first = cohort.table.row(int(rows[0]), named=True)
        covariates = {key: str(first[key]) for key in cohort.covariates if first[key] is not None}
        source = Source(first["subject"], first["label"], name, covariates=covariates)
        yield source, Recording(name, np.asarray(cohort.signals[rows]), cohort.sfreq, cohort.channels)


def survey_cohort(cohort: Cohort) -> tuple[list[Examined], list[str]]:
    """A cohort that was made or changed in memory has no files, so its segments stand in for them."""
    if cohort.dataset is None or cohort.digest is None:
        return [examine(*pair) for pair in prepared_recordings(cohort)], []
    used = set(cohort.table["recording"])
    sources = [source for source in cohort.dataset.sources() if source.name in used]
    return survey(cohort.dataset, sources, cohort.channels)
