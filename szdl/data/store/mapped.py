"""The segment store: a cohort prepared once, one recording at a time, and memory-mapped from then on."""

import json
import logging
import shutil
from collections import Counter
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.preprocessing import Preprocessing
from szdl.data.preprocessing.account import NOT_CHOSEN, Account
from szdl.data.readers.channels import site
from szdl.data.recording import Dataset, Source
from szdl.data.store._warnings import NOT_SHARED, cohort_warnings
from szdl.data.store.cache import CACHE_VERSION, cache_entry, cached_arrays, crc32, digest, file_digest
from szdl.errors import SzdlError, condense_problems, format_list, raise_all
from szdl.files import atomic_write, file_lock, read_json, remove_partial_files
from szdl.progress import track
from szdl.specs import to_spec

log = logging.getLogger(__name__)

# Settings that say where the files are. The files count by content, so a cohort may move.
LOCATION_SETTINGS = ("root", "url", "labels", "verify", "drop_downloads")
# Raise this when some files come to be read otherwise. They are prepared again, and keep their digest.
_READING = 1


def prepare(
    dataset: Dataset, preprocessing: Preprocessing | None = None, *, one_class: bool = False
) -> Cohort:
    """The dataset's cohort, from the cache if these files and settings have been prepared before.

    ``one_class`` accepts a cohort that holds one group alone, as a part of a larger one may.
    """
    preprocessing = preprocessing or Preprocessing()
    if (combined := dataset.joined(preprocessing)) is not None:
        return combined
    reference = preprocessing.reference if isinstance(preprocessing.reference, list) else None
    dataset.check(preprocessing.channels_to_read or reference)
    sources = sorted(dataset.sources(), key=lambda source: (source.subject, source.name))
    groups = dataset.groups(sources)
    if len({source.label for source in sources}) < (1 if one_class or dataset.target else 2):
        found = f" of the group {groups.names[sources[0].label]}" if sources else ""
        raise SzdlError(f"The cohort has only one class ({len(sources)} recordings{found}). Check data.root.")
    contents = [dataset.digests(source) for source in track(sources, "Checking files")]
    settings = without_locations(to_spec(dataset))
    people = [(source.subject, source.label, source.name) for source in sources]
    extras = [(source.covariates, _sidecar_digests(dataset, source)) for source in sources]
    key = digest(CACHE_VERSION, settings, to_spec(preprocessing), people, contents, extras)
    home = cache_entry("cohorts", key)
    with file_lock(home / "lock"):
        if not (_is_sound(home / "store") and _is_current(home / "store", dataset)):
            remove_partial_files(home)
            _build(home, dataset, sources, preprocessing)
        facts = json.loads((home / "store" / "cohort.json").read_bytes())
        table = pl.read_parquet(home / "store" / "table.parquet")
        signals = np.load(home / "store" / "signals.npy", mmap_mode="r")
    accounts = [Account.from_facts(account) for account in facts["accounts"]]
    cohort = Cohort(
        signals,
        table,
        facts["sfreq"],
        facts["channels"],
        name=dataset.name,
        dataset=dataset,
        preprocessing=preprocessing,
        digest=key,
        origin=digest(people, contents, settings if dataset.simulated else None),
        simulated=dataset.simulated,
        notes=[f"{account.recording}: {note}" for account in accounts for note in account.notes],
        caveats=[
            *dataset.warnings(sources),
            *facts["warnings"],
            *cohort_warnings(accounts, preprocessing, groups),
        ],
        groups=groups,
        left_out=dataset.left_out(sources),
        accounts=accounts,
        event_start=facts["event_start"],
        links=dataset.links(sources),
        dataset_notices=dataset.notices(sources),
    )
    return dataset.reviewed(cohort)


def without_locations(spec: Any) -> Any:
    if not isinstance(spec, dict):
        return spec
    return {key: without_locations(value) for key, value in spec.items() if key not in LOCATION_SETTINGS}


def _sidecar_digests(dataset: Dataset, source: Source) -> list[str]:
    """They change what is read, but are no part of ``origin``, by which format-1 runs know their data."""
    return [file_digest(path) for path in dataset.sidecars(source)]


def _checksums(folder: Path) -> str:
    names = ["signals.npy", "table.parquet", "cohort.json"]
    return "".join(f"{crc32(folder / name):08x} {name}\n" for name in names)


def _is_sound(folder: Path) -> bool:
    if not folder.exists():
        return False
    try:
        if (folder / "checksums").read_bytes() == _checksums(folder).encode():
            return True
    except FileNotFoundError:
        pass
    log.warning("The cached cohort in %s is damaged; preparing it again.", folder)
    return False


def _is_current(folder: Path, dataset: Dataset) -> bool:
    """A public cohort is read as it always was, and its files may be gone."""
    return dataset.stated is not None or read_json(folder / "cohort.json").get("reading") == _READING


def _build(home: Path, dataset: Dataset, sources: list[Source], preprocessing: Preprocessing) -> None:
    preprocessing.require_libraries()
    settled = replace(
        preprocessing,
        channels=preprocessing.channels or dataset.channels(sources),
        sfreq=float(preprocessing.sfreq or dataset.sfreq(sources)),
    )
    with atomic_write(home / "store") as folder:
        folder.mkdir()
        parts = _write_signals(folder / "signals.npy", home / "parts", dataset, sources, settled)
        accounts = [part.account for part in parts]
        if not preprocessing.channels:
            _name_unshared_channels(accounts)
        event_start, warnings = _common_start(parts, settled.sfreq or 1)
        _table(sources, parts).write_parquet(folder / "table.parquet")
        facts = {
            "name": dataset.name,
            "reading": _READING,
            "sfreq": settled.sfreq,
            "channels": settled.channels,
            "event_start": event_start,
            "warnings": warnings,
            "accounts": [asdict(account) for account in accounts],
        }
        (folder / "cohort.json").write_text(json.dumps(facts))
        (folder / "checksums").write_bytes(_checksums(folder).encode())
    shutil.rmtree(home / "parts")


@dataclass
class _Part:
    """One recording's segments, without their signals."""

    onsets: np.ndarray
    conditions: np.ndarray
    event_start: float | None
    account: Account


def _converted(dataset: Dataset, source: Source, preprocessing: Preprocessing) -> dict[str, Any]:
    segments = preprocessing(preprocessing.picked(partial(dataset.read, source)))
    account = segments.account or Account(source.name)
    account.recording, account.subject, account.label = source.name, source.subject, source.label
    facts = {"event_start": segments.event_start, "account": asdict(account)}
    return {
        "signals": segments.signals,
        "onsets": segments.onsets,
        "conditions": segments.conditions,
        "facts": json.dumps(facts, default=float),
    }


def _write_signals(
    path: Path, kept: Path, dataset: Dataset, sources: list[Source], preprocessing: Preprocessing
) -> list[_Part]:
    """Each recording is also ``kept`` once converted, so that an interrupted job goes on from there."""
    parts, problems = [], []
    shapes: dict[tuple[int, ...], str] = {}
    # Written, not mapped: a full disk is then an error and not a bus error.
    with path.open("wb") as handle:
        for index, source in enumerate(track(sources, "Preparing recordings")):
            try:
                arrays = cached_arrays(
                    kept / f"{index}.npz", partial(_converted, dataset, source, preprocessing)
                )
            except SzdlError as error:
                problems.append(str(error))
                continue
            shape, facts = arrays["signals"].shape[1:], json.loads(str(arrays["facts"]))
            if not shapes:
                _write_header(handle, (0, *shape))
            shapes.setdefault(shape, f"{shape[1] / (preprocessing.sfreq or 1):g} s in {source.name}")
            handle.write(np.ascontiguousarray(arrays.pop("signals"), "<f4").data)
            account = Account.from_facts(facts["account"])
            parts.append(_Part(arrays["onsets"], arrays["conditions"], facts["event_start"], account))
        if len(shapes) > 1:
            problems.append(
                f"Trials differ in length ({format_list(shapes.values())}). "
                "Set data.segment_seconds to the shortest."
            )
        raise_all(condense_problems(problems, [source.name for source in sources]))
        _write_header(handle, (sum(len(part.onsets) for part in parts), *shape))
    return parts


def _write_header(handle: BinaryIO, shape: tuple[int, ...]) -> None:
    """NumPy pads it so that the first axis can grow in place."""
    handle.seek(0)
    np.lib.format.write_array_header_1_0(handle, {"descr": "<f4", "fortran_order": False, "shape": shape})


def _table(sources: list[Source], parts: list[_Part]) -> pl.DataFrame:
    rows = [
        {"subject": source.subject, "label": source.label, "recording": source.name}
        | ({"date": f"{part.account.date:.3f}"} if part.account.date else {})
        | source.covariates
        for source, part in zip(sources, parts, strict=True)
    ]
    owners = np.repeat(np.arange(len(parts)), [len(part.onsets) for part in parts])
    table = pl.DataFrame(rows, infer_schema_length=None)[owners]
    table.insert_column(3, pl.Series("onset", np.concatenate([part.onsets for part in parts]), pl.Float64))
    conditions = [condition for part in parts for condition in part.conditions.tolist()]
    return table.insert_column(4, pl.Series("condition", conditions, pl.String))


def _name_unshared_channels(accounts: list[Account]) -> None:
    """Nobody chose channels, so one that some recordings lack was left out for that."""
    holders = Counter(site(name) for account in accounts for name in account.channels_left_out)
    for account in accounts:
        for name, reason in account.channels_left_out.items():
            if reason == NOT_CHOSEN and holders[site(name)] < len(accounts):
                account.channels_left_out[name] = NOT_SHARED


def _common_start(parts: list[_Part], sfreq: float) -> tuple[float | None, list[str]]:
    """The time of the segments' first sample from their events, or a warning if the recordings differ."""
    starts = {part.event_start: part.account.recording for part in parts}
    known = [start for start in starts if start is not None]
    if not known or (len(known) == len(starts) and np.ptp(known) <= 1 / sfreq):
        return next(iter(starts)), []
    listed = (f"{'none' if start is None else f'{start:g} s'} in {name}" for start, name in starts.items())
    return None, [
        f"The segments start at different times from their events ({format_list(listed)}), so the score may come "
        "from that. Align them with data.events, data.event_start and data.segment_seconds."
    ]
