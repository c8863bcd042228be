"""Several cohorts as one. Each is prepared by itself, and then they are joined."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.cohorts.namesakes import CHOICES, with_namesakes
from szdl.data.preprocessing import Preprocessing
from szdl.data.readers.channels import common_channels, site
from szdl.data.recording import Dataset, LeftOut, Recording, Source
from szdl.data.store.cache import cache_entry, crc32, digest
from szdl.errors import SzdlError, format_list, require_choice
from szdl.files import atomic_write, file_lock, remove_partial_files, write_text
from szdl.specs import added

_BATCH = 256


@dataclass
class PooledCohort(Cohort):
    """``channels`` are those of any member. ``montages`` says which each has; its others hold zeros."""

    montages: dict[str, list[int]] = field(default_factory=dict)


def own_channels(cohort: Cohort, row: int) -> list[int]:
    """The channels that were recorded for that segment. A flat one may be real, so zeros do not tell."""
    if isinstance(cohort, PooledCohort):
        return cohort.montages[cohort.table["subject"][int(row)].partition("/")[0]]
    return list(range(len(cohort.channels)))


def allow_absent_groups(dataset: Dataset) -> None:
    """One of several cohorts need not have every group that the study names."""
    if hasattr(dataset, "may_lack_groups"):
        dataset.may_lack_groups = True


@dataclass
class Pooled(Dataset):
    """At their lowest rate. Each name goes before its cohort's subjects, and into the column ``site``.

    Args:
        test: the cohort to test on, after training on the others. The column ``role`` tells them apart.
        any_montage: each keeps its own channels. Otherwise those in common are used.
        namesakes: subjects of one name in two cohorts are the ``same`` person, ``different``, or ``auto``.
    """

    cohorts: dict[str, Dataset]
    test: str | None = None
    any_montage: bool = False
    namesakes: str = added("auto")

    def __post_init__(self) -> None:
        require_choice("design.namesakes", self.namesakes, CHOICES)
        for dataset in self.cohorts.values():
            allow_absent_groups(dataset)
        if wrong := [name for name in self.cohorts if not name or "/" in name]:
            raise SzdlError(f"'{wrong[0]}' cannot name a cohort. Choose a name without a slash.")
        trained = "+".join(name for name in self.cohorts if name != self.test)
        self.name = f"{trained}_to_{self.test}" if self.test else trained  # type: ignore[misc]

    @property
    def simulated(self) -> bool:
        return any(dataset.simulated for dataset in self.cohorts.values())

    def check(self, channels: Sequence[str] | None) -> None:
        for dataset in self.cohorts.values():
            dataset.check(channels)

    def sources(self) -> list[Source]:
        return [
            replace(own, subject=f"{name}/{own.subject}", name=f"{name}/{own.name}")
            for name, dataset in self.cohorts.items()
            for own in dataset.sources()
        ]

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        name, _, subject = source.subject.partition("/")
        own = replace(source, subject=subject, name=source.name.partition("/")[2])
        return self.cohorts[name].read(own, channels)

    def joined(self, preprocessing: Preprocessing) -> Cohort:
        """What ``prepare`` gives for this dataset."""
        from szdl.data.store import prepare

        parts = {
            name: prepare(self.cohorts[name], own, one_class=True)
            for name, own in sorted(self._settings(preprocessing).items())
        }
        table = pl.concat([self._table(name, part) for name, part in parts.items()], how="diagonal_relaxed")
        first, is_of_numbers = (
            parts[next(iter(self.cohorts))],
            any(getattr(own, "target", None) for own in self.cohorts.values()),
        )
        if table["label"].n_unique() < 2 and not is_of_numbers:
            raise SzdlError(
                f"The cohorts {format_list(parts)} hold only one class between them. Check their roots."
            )
        named = getattr(first.dataset, "classes", None) or []
        if absent := [name for label, name in enumerate(named) if label not in table["label"]]:
            raise SzdlError(
                f"design.groups names {format_list(absent)}, which none of {format_list(parts)} has. Check it."
            )
        spellings = {site(name): name for part in [*parts.values(), first] for name in part.channels}
        places = list(
            dict.fromkeys(site(name) for part in [first, *parts.values()] for name in part.channels)
        )
        montages = {name: [places.index(site(own)) for own in part.channels] for name, part in parts.items()}
        key = digest([(name, part.digest) for name, part in parts.items()], places)
        starts = {part.event_start for part in parts.values()}
        cohort = PooledCohort(
            _stacked(cache_entry("cohorts", key), parts, montages, len(places)),
            table,
            first.sfreq,
            [spellings[place] for place in places],
            name=self.name,
            dataset=self,
            preprocessing=preprocessing,
            digest=key,
            origin=digest([(name, part.origin) for name, part in parts.items()], self.test),
            simulated=self.simulated,
            notes=[f"{name}/{note}" for name, part in parts.items() for note in part.notes],
            caveats=_caveats(parts, table, bool(self.test) or is_of_numbers),
            groups=first.groups,
            left_out=[
                LeftOut(f"{name}/{file.name}", file.reason)
                for name, part in parts.items()
                for file in part.left_out
            ],
            accounts=[
                replace(own, recording=f"{name}/{own.recording}", subject=f"{name}/{own.subject}")
                for name, part in parts.items()
                for own in part.accounts
            ],
            event_start=starts.pop() if len(starts) == 1 else None,
            montages=montages,
            links=[
                tuple(f"{name}/{own}" for own in link) for name, part in parts.items() for link in part.links
            ],
        )
        return with_namesakes(cohort, self.cohorts, self.namesakes)

    def _settings(self, preprocessing: Preprocessing) -> dict[str, Preprocessing]:
        """Each cohort's preprocessing, with the rate and the channels that they must share."""
        sources = {name: dataset.sources() for name, dataset in self.cohorts.items()}
        channels = preprocessing.channels
        if not (channels or self.any_montage):
            channels = common_channels([own.channels(sources[name]) for name, own in self.cohorts.items()])
            if not channels:
                raise SzdlError(
                    f"The cohorts {format_list(self.cohorts)} share no channel. model=portable needs none in common."
                )
        if preprocessing.sfreq:
            return dict.fromkeys(self.cohorts, replace(preprocessing, channels=channels))
        rates = {name: dataset.sfreq(sources[name]) for name, dataset in self.cohorts.items()}
        lowest = min(rates.values())
        return {
            name: replace(preprocessing, channels=channels, sfreq=None if rate == lowest else lowest)
            for name, rate in rates.items()
        }

    def _table(self, name: str, part: Cohort) -> pl.DataFrame:
        within = pl.col("site") if "site" in part.table.columns else pl.lit(None, pl.String)
        table = part.table.with_columns(
            subject=f"{name}/" + pl.col("subject"),
            recording=f"{name}/" + pl.col("recording"),
            site=(f"{name}/" + within).fill_null(name),
        )
        return (
            table.with_columns(role=pl.lit("test" if name == self.test else "train")) if self.test else table
        )


def _caveats(parts: dict[str, Cohort], table: pl.DataFrame, any_shares: bool) -> list[str]:
    caveats = list(dict.fromkeys(caveat for part in parts.values() for caveat in part.caveats))
    if len({part.groups.condition for part in parts.values()}) > 1:
        named = format_list((f"{part.groups.patients} in {name}" for name, part in parts.items()), 8)
        caveats.append(f"The cohorts name their patients differently ({named}), and are taken for one group.")
    people, groups = table.unique("subject"), next(iter(parts.values())).groups
    kinds = dict(enumerate(groups.names)) if groups.further else {1: "patients"}
    if any_shares:
        return caveats
    for label, kind in kinds.items():
        shares = dict(people.group_by("site").agg((pl.col("label") == label).mean()).sort("site").rows())
        if np.ptp(list(shares.values())) > 0.2:
            listed = format_list((f"{share:.0%} in {name}" for name, share in shares.items()), 8)
            caveats.append(
                f"The sites differ in their share of {kind} ({listed}), so a model can score by telling "
                "sites apart. Read each site's own score, from cv=site."
            )
            break
    return caveats


def _stacked(home: Path, parts: dict[str, Cohort], montages: dict[str, list[int]], width: int) -> np.ndarray:
    """All segments in one mapped array."""
    lengths = {
        part.signals.shape[-1]: f"{part.signals.shape[-1] / part.sfreq:g} s in {name}"
        for name, part in parts.items()
    }
    if len(lengths) > 1:
        raise SzdlError(
            f"Trials differ in length ({format_list(lengths.values())}). Set data.segment_seconds to the shortest."
        )
    path, checksum = home / "signals.npy", home / "checksum"
    shape = (sum(map(len, parts.values())), width, next(iter(lengths)))
    stamps = " ".join(f"{part.stamp:08x}" for part in parts.values())  # A part may be prepared anew.
    with file_lock(home / "lock"):
        if not (
            path.exists()
            and checksum.exists()
            and checksum.read_bytes() == f"{crc32(path):08x} {stamps}".encode()
        ):
            remove_partial_files(home)
            # Written, not mapped: a full disk is then an error and not a bus error.
            with atomic_write(path) as scratch, scratch.open("wb") as handle:
                np.lib.format.write_array_header_1_0(
                    handle, {"descr": "<f4", "fortran_order": False, "shape": shape}
                )
                for name, part in parts.items():
                    for start in range(0, len(part), _BATCH):
                        signals = part.signals[start : start + _BATCH]
                        padded = np.zeros((len(signals), *shape[1:]), "<f4")
                        padded[:, montages[name]] = signals
                        handle.write(padded.data)
            write_text(checksum, f"{crc32(path):08x} {stamps}")
        return np.load(path, mmap_mode="r")
