"""Several datasets, the *members*, pooled into one cohort. Each is prepared separately, and then joined."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.cohorts.namesakes import NAMESAKE_CHOICES, link_namesakes
from szdl.data.labels.groups import Groups
from szdl.data.preprocessing import Preprocessing
from szdl.data.readers.channels import canonical_channel, find_common_channels
from szdl.data.recording import Dataset, ExcludedFile, Recording, Source
from szdl.data.store.cache import crc32, digest, lease_cache_entry
from szdl.errors import SzdlError, format_list, require_choice
from szdl.files import atomic_write, file_lock, remove_partial_files, write_text
from szdl.notices import Notice, as_notice, collect_notices
from szdl.specs import added

_SEGMENTS_PER_WRITE = 256
# Sites whose shares of a class differ by more than this get a warning.
_MAX_SHARE_DIFFERENCE = 0.2


@dataclass(repr=False)
class PooledCohort(Cohort):
    """A cohort pooled from several datasets, its *members*, with the union of their channels.

    A channel that a member lacks is filled with zeros.

    Attributes:
        montages: For each member, the indices of the channels that it has.
    """

    montages: dict[str, list[int]] = field(default_factory=dict)


def get_recorded_channels(cohort: Cohort, row: int) -> list[int]:
    """Return the channels that were really recorded for a segment, as opposed to filled with zeros.

    Args:
        cohort: Any cohort.
        row: The segment's index.

    Returns:
        Indices into ``cohort.channels``. Unless the cohort is pooled, these are all of them.
    """
    if isinstance(cohort, PooledCohort):
        member = cohort.table["subject"][int(row)].partition("/")[0]
        return cohort.montages[member]
    return list(range(len(cohort.channels)))


def strip_member(source: Source) -> Source:
    """Return a pooled dataset's source without the prefix ``dataset/`` on its subject and its name."""
    return replace(source, subject=source.subject.partition("/")[2], name=source.name.partition("/")[2])


def select_member_sources(sources: Sequence[Source], member: str) -> list[Source]:
    """Select the sources of one member (one of the combined datasets) from those of all members.

    Args:
        sources: Sources whose subjects and names start with ``member/``.
        member: The member's name.

    Returns:
        Its sources, without that prefix.
    """
    return [strip_member(source) for source in sources if source.subject.partition("/")[0] == member]


def combine_notices(notices_by_member: Mapping[str, Iterable[str]]) -> list[Notice]:
    """Merge the notices of the combined datasets (the members) into notices about the whole cohort.

    Subjects and recordings get their member's prefix. An assumption or a piece of information also starts
    with the member's name. A warning keeps its text, so identical warnings from several members are merged.

    Args:
        notices_by_member: Each member's notices, or plain warnings.

    Returns:
        The notices, each text once.
    """
    by_text: dict[str, Notice] = {}
    for member, messages in notices_by_member.items():
        for message in messages:
            notice = as_notice(message, "dataset_caveat")
            text = notice.text if notice.severity == "warning" else f"{member}: {notice}"
            subjects = [f"{member}/{subject}" for subject in notice.subjects]
            recordings = [f"{member}/{recording}" for recording in notice.recordings]
            if earlier := by_text.get(text):
                subjects = [*earlier.subjects, *subjects]
                recordings = [*earlier.recordings, *recordings]
            by_text[text] = notice.replace_fields(
                text=text, subjects=dict.fromkeys(subjects), recordings=dict.fromkeys(recordings)
            )
    return list(by_text.values())


@dataclass
class Pooled(Dataset):
    """Several datasets, called *members*, pooled at the lowest of their sampling rates.

    Each member's name becomes the prefix of its subjects and recordings, and goes into the column ``site``.

    Args:
        cohorts: The members, by name.
        test: The member to test on, after training on the others. The column ``role`` then marks it.
        any_montage: Whether each member keeps its own channels. By default the shared ones are used.
        namesakes: Whether subjects with the same ID in two members are the ``same`` person, ``different``, or
            ``auto`` to decide from their signals.
    """

    cohorts: dict[str, Dataset]
    test: str | None = None
    any_montage: bool = False
    namesakes: str = added("auto")

    def __post_init__(self) -> None:
        require_choice("design.namesakes", self.namesakes, NAMESAKE_CHOICES)
        for dataset in self.cohorts.values():
            dataset.may_lack_groups = True
        if invalid := [name for name in self.cohorts if not name or "/" in name]:
            raise SzdlError(f"'{invalid[0]}' cannot name a cohort. Choose a name without a slash.")
        training_names = "+".join(name for name in self.cohorts if name != self.test)
        self.name = f"{training_names}_to_{self.test}" if self.test else training_names  # type: ignore[misc]

    @property
    def simulated(self) -> bool:
        """Whether any of the pooled datasets is synthetic."""
        return any(dataset.simulated for dataset in self.cohorts.values())

    def check(self, channels: Sequence[str] | None) -> None:
        """Check the settings of every pooled dataset."""
        for dataset in self.cohorts.values():
            dataset.check(channels)

    def sources(self) -> list[Source]:
        """List the recordings of all pooled datasets, each prefixed with its dataset's name."""
        return [
            replace(source, subject=f"{name}/{source.subject}", name=f"{name}/{source.name}")
            for name, dataset in self.cohorts.items()
            for source in dataset.sources()
        ]

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        """Read a recording from the dataset that it belongs to."""
        member = source.subject.partition("/")[0]
        return self.cohorts[member].read(strip_member(source), channels)

    def notices(self, sources: Sequence[Source]) -> list[Notice]:
        """Return the notices of all pooled datasets."""
        return combine_notices(
            {
                name: dataset.notices(select_member_sources(sources, name))
                for name, dataset in self.cohorts.items()
            }
        )

    def joined(self, preprocessing: Preprocessing) -> Cohort:
        """Prepare each pooled dataset (member), and join the results. ``prepare`` calls this.

        Args:
            preprocessing: The preprocessing. Its channels and rate default to what the members share.

        Returns:
            A ``PooledCohort`` with the members' segments in the alphabetical order of the members.
        """
        from szdl.data.store import prepare  # The store imports this module.

        plans, planning_notices = self._plan_preprocessing(preprocessing)
        parts = {
            name: prepare(self.cohorts[name], member_preprocessing, one_class=True)
            for name, member_preprocessing in sorted(plans.items())
        }
        first = parts[next(iter(self.cohorts))]
        tables = [self._prefix_table(name, part.table) for name, part in parts.items()]
        table = pl.concat(tables, how="diagonal_relaxed")
        is_regression = any(dataset.target for dataset in self.cohorts.values())
        self._require_classes(table["label"], is_regression)

        # The first member decides the order and the spelling of the channels that it has.
        spellings = {
            canonical_channel(name): name for part in [*parts.values(), first] for name in part.channels
        }
        channels = list(
            dict.fromkeys(
                canonical_channel(name) for part in [first, *parts.values()] for name in part.channels
            )
        )
        montages = {
            name: [channels.index(canonical_channel(channel)) for channel in part.channels]
            for name, part in parts.items()
        }
        key = digest([(name, part.digest) for name, part in parts.items()], channels)
        signals = _stack_signals(lease_cache_entry("cohorts", key), parts, montages, len(channels))

        warnings = combine_notices({name: part.caveats for name, part in parts.items()})
        warnings += _check_patient_names(parts)
        if not (self.test or is_regression):
            warnings += _check_class_shares(table, next(iter(parts.values())).groups)
        event_starts = {part.event_start for part in parts.values()}
        cohort = PooledCohort(
            signals,
            table,
            first.sfreq,
            [spellings[channel] for channel in channels],
            name=self.name,
            dataset=self,
            preprocessing=preprocessing,
            digest=key,
            origin=digest([(name, part.origin) for name, part in parts.items()], self.test),
            simulated=self.simulated,
            notes=[f"{name}/{note}" for name, part in parts.items() for note in part.notes],
            caveats=list(warnings),
            dataset_notices=combine_notices(
                {
                    name: [*planning_notices.get(name, []), *part.dataset_notices]
                    for name, part in parts.items()
                }
            ),
            groups=first.groups,
            left_out=[
                ExcludedFile(f"{name}/{file.name}", file.reason)
                for name, part in parts.items()
                for file in part.left_out
            ],
            accounts=[
                replace(account, recording=f"{name}/{account.recording}", subject=f"{name}/{account.subject}")
                for name, part in parts.items()
                for account in part.accounts
            ],
            event_start=event_starts.pop() if len(event_starts) == 1 else None,
            montages=montages,
            links=[
                tuple(f"{name}/{subject}" for subject in link)
                for name, part in parts.items()
                for link in part.links
            ],
        )
        return link_namesakes(cohort, self.cohorts, self.namesakes)

    def _plan_preprocessing(
        self, preprocessing: Preprocessing
    ) -> tuple[dict[str, Preprocessing], dict[str, list[Notice]]]:
        """Choose the channels and the rate that all members must share.

        Returns:
            Each member's preprocessing, and each member's notices about its channels.
        """
        sources = {name: dataset.sources() for name, dataset in self.cohorts.items()}
        channels = preprocessing.channels
        notices: dict[str, list[Notice]] = {}
        if not (channels or self.any_montage):
            montages = []
            for name, dataset in self.cohorts.items():
                with collect_notices(propagate=False) as notices[name]:
                    montages.append(dataset.channels(sources[name]))
            channels = find_common_channels(montages)
            if not channels:
                raise SzdlError(
                    f"The cohorts {format_list(self.cohorts)} share no channel. "
                    "Use model=portable, which needs none in common."
                )
        if preprocessing.sfreq:
            return dict.fromkeys(self.cohorts, replace(preprocessing, channels=channels)), notices
        rates = {name: dataset.sfreq(sources[name]) for name, dataset in self.cohorts.items()}
        lowest = min(rates.values())
        return {
            name: replace(preprocessing, channels=channels, sfreq=None if rate == lowest else lowest)
            for name, rate in rates.items()
        }, notices

    def _prefix_table(self, name: str, table: pl.DataFrame) -> pl.DataFrame:
        """Prefix a dataset's subjects, recordings and sites with its name, and add any ``role``."""
        member_site = pl.col("site") if "site" in table.columns else pl.lit(None, pl.String)
        table = table.with_columns(
            subject=f"{name}/" + pl.col("subject"),
            recording=f"{name}/" + pl.col("recording"),
            site=(f"{name}/" + member_site).fill_null(name),
        )
        if not self.test:
            return table
        return table.with_columns(role=pl.lit("test" if name == self.test else "train"))

    def _require_classes(self, labels: pl.Series, is_regression: bool) -> None:
        """Raise unless every class occurs in at least one of the pooled datasets."""
        names = format_list(sorted(self.cohorts))
        if labels.n_unique() < 2 and not is_regression:
            raise SzdlError(f"The cohorts {names} hold only one class between them. Check their roots.")
        named_groups = next(iter(self.cohorts.values())).classes or []
        if absent := [group for label, group in enumerate(named_groups) if label not in labels]:
            raise SzdlError(
                f"design.groups names {format_list(absent)}, which none of {names} has. Check the spelling."
            )


def _check_patient_names(parts: dict[str, Cohort]) -> list[Notice]:
    """Warn if the pooled datasets name their patients differently, which suggests different conditions."""
    if len({part.groups.condition for part in parts.values()}) < 2:
        return []
    listed = format_list((f"{part.groups.patients} in {name}" for name, part in parts.items()), 8)
    text = f"The cohorts name their patients differently ({listed}). All of them are treated as one class."
    return [Notice("patient_names_differ", "warning", text)]


def _check_class_shares(table: pl.DataFrame, groups: Groups) -> list[Notice]:
    """Warn if a class's proportion of the subjects differs between sites by over 20 percentage points.

    Only the first such class is reported.
    """
    subjects = table.unique("subject")
    class_names = dict(enumerate(groups.names)) if groups.further else {1: "patients"}
    for label, class_name in class_names.items():
        shares = dict(subjects.group_by("site").agg((pl.col("label") == label).mean()).sort("site").rows())
        if np.ptp(list(shares.values())) > _MAX_SHARE_DIFFERENCE:
            listed = format_list((f"{share:.0%} in {name}" for name, share in shares.items()), 8)
            text = (
                f"The sites differ in their share of {class_name} ({listed}), so a model can score well "
                "just by telling the sites apart. Use cv=site, and read each site's own score."
            )
            return [Notice("class_shares_differ", "warning", text, columns=["site"])]
    return []


def _stack_signals(
    entry_dir: Path, parts: dict[str, Cohort], montages: dict[str, list[int]], n_channels: int
) -> np.ndarray:
    """Copy all members' segments into one memory-mapped ``(segment, channel, time)`` array in the cache."""
    lengths = {
        part.signals.shape[-1]: f"{part.signals.shape[-1] / part.sfreq:g} s in {name}"
        for name, part in parts.items()
    }
    if len(lengths) > 1:
        raise SzdlError(
            f"Trials differ in length ({format_list(lengths.values())}). "
            "Set data.segment_seconds to the shortest."
        )
    [n_samples] = lengths
    shape = (sum(map(len, parts.values())), n_channels, n_samples)
    path, checksum_path = entry_dir / "signals.npy", entry_dir / "checksum"
    # The members' stamps are in the checksum, because a member may have been prepared again since.
    stamps = " ".join(f"{part.stamp:08x}" for part in parts.values())

    def compute_checksum() -> str:
        return f"{crc32(path):08x} {stamps}"

    with file_lock(entry_dir / "lock"):
        exists = path.exists() and checksum_path.exists()
        if not (exists and checksum_path.read_bytes() == compute_checksum().encode()):
            remove_partial_files(entry_dir)
            # The file is written rather than mapped, so that a full disk raises an error instead of SIGBUS.
            with atomic_write(path) as scratch, scratch.open("wb") as handle:
                header = {"descr": "<f4", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(handle, header)
                for name, part in parts.items():
                    for start in range(0, len(part), _SEGMENTS_PER_WRITE):
                        signals = part.signals[start : start + _SEGMENTS_PER_WRITE]
                        padded = np.zeros((len(signals), n_channels, n_samples), "<f4")
                        padded[:, montages[name]] = signals
                        handle.write(padded.data)
            write_text(checksum_path, compute_checksum())
        return np.load(path, mmap_mode="r")
