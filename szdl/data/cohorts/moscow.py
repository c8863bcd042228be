"""Gorbachevskaya and Borisov's adolescents: 39 controls and 45 patients, one minute at rest."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from szdl.data.cohorts.archives import (
    archive_of,
    checked_root,
    files_under,
    is_zip,
    members_of,
    unpacked,
    zips_holding,
)
from szdl.data.cohorts.download import Published, download_all, require_room
from szdl.data.cohorts.expected import CohortDescription, build_history
from szdl.data.readers import eea
from szdl.data.readers.channels import find_channels
from szdl.data.recording import Dataset, Recording, Source
from szdl.data.store.cache import cache_entry, cache_folder
from szdl.errors import SzdlError, raise_all

log = logging.getLogger(__name__)

SHA256 = "bfa0306a0fd6b3e4e90dc286d302a5515c18245a4c4d9a57f67391d6677d3fc1"
_PAGE = "http://brain.bio.msu.ru/eeg_schizophrenia.htm"
_FOLDERS = {"norm": 0, "healthy": 0, "sch": 1}


@dataclass
class Moscow(Dataset):
    """The folder gives the diagnosis, and the file's stem names the subject."""

    root: str | None = None
    url: str = "https://ndownloader.figshare.com/files/33928037"
    verify: bool = True

    name = "moscow"
    stated = CohortDescription(eea.SFREQ, eea.CHANNELS, 60, (39, 45))
    caveats = (
        "Moscow's groups also differ at 48 Hz and above, where there is little brain signal, so part of any "
        "score may come from muscle or equipment. szdl audit measures how much that band alone gives.",
    )

    def check(self, channels: Sequence[str] | None) -> None:
        if self.root:
            _places(checked_root(self.root))
        else:
            require_room([self._published])
        if channels:
            find_channels("data=moscow", eea.CHANNELS, channels)

    def sources(self) -> list[Source]:
        if not self.root:
            cache_entry("downloads", self.name)
            download_all([self._published], verify=self.verify, by_hand=_PAGE)
        root = checked_root(self.root or self._published.path)
        sources = [
            Source(path.stem, _FOLDERS[group.lower()], f"{group}/{path.name}", [path])
            for group, path in _recordings(root)
        ]
        if not sources:
            raise _no_recordings(root)
        first = {source.subject: source for source in reversed(sources)}
        raise_all(
            [
                f"{first[source.subject].files[0]} and {source.files[0]} name the same subject. Keep one."
                for source in sources
                if first[source.subject] is not source
            ]
        )
        for shortfall in _shortfalls(sources):
            log.warning(shortfall)
        return sources

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        return [*self.caveats, *_shortfalls(sources)]

    @property
    def _published(self) -> Published:
        return Published(
            self.url, cache_folder() / "downloads" / "moscow" / "dataset.zip", 18_277_631, SHA256
        )

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        names = list(channels or eea.CHANNELS)
        rows = find_channels(source.name, eea.CHANNELS, names)
        history = build_history("eea", eea.SFREQ, eea.CHANNELS, rows)
        return Recording(source.name, eea.read_eea(source.files[0])[rows], eea.SFREQ, names, history=history)

    def channels(self, sources: Sequence[Source]) -> list[str]:
        return list(eea.CHANNELS)

    def sfreq(self, sources: Sequence[Source]) -> float:
        return eea.SFREQ


def _shortfalls(sources: Sequence[Source]) -> list[str]:
    text = f"This copy holds {len(sources)} recordings; the whole Moscow cohort has 84. It is at {_PAGE}."
    return [text] if len(sources) != 84 else []


def _no_recordings(root: Path) -> SzdlError:
    return SzdlError(
        f"{root} has no .eea files in folders named norm and sch, nor norm.zip and sch.zip. Check data.root."
    )


def _group_of(path: Path) -> str | None:
    """The name of a recording's folder, or of its archive, if that gives the diagnosis."""
    archive = archive_of(path)
    group = archive.stem if archive and path.parent.name.lower() not in _FOLDERS else path.parent.name
    # The mirror's zip also holds an Alzheimer's cohort, which has healthy subjects of its own.
    return group if path.suffix.lower() == ".eea" and group.lower() in _FOLDERS else None


def _places(root: Path) -> list[Path]:
    """The recordings at ``root``, and the archives there if a group is missing without them."""
    root = root.resolve()
    tops = [root]
    if root.name.lower().removesuffix(".zip") in _FOLDERS:
        near = sorted(root.parent.iterdir())
        tops = [path for path in near if path.name.lower().removesuffix(".zip") in _FOLDERS]
    paths = [path for top in tops for path in (files_under(top) if top.is_dir() else [top])]
    loose = [path for path in paths if _group_of(path)]
    labels = {_FOLDERS[path.parent.name.lower()] for path in loose}
    if len(labels) == 2:
        return loose

    def adds_a_group(member: Path) -> bool:
        group = member.stem if member.suffix.lower() == ".zip" else _group_of(member) or ""
        return _FOLDERS.get(group.lower()) in {0, 1} - labels

    for path in paths:
        if is_zip(path) and _FOLDERS.get(path.stem.lower()) in {0, 1} - labels:
            checked_root(path)
    zips, faults = zips_holding(paths, adds_a_group)
    if not (loose or zips):
        raise faults[0] if faults else _no_recordings(root)
    return loose + zips


def _recordings(root: Path) -> list[tuple[str, Path]]:
    """Each file with the name of its group, unpacked if need be."""
    found = []
    for place in _places(root):
        if not is_zip(place):
            found.append((place.parent.name, place))
            continue
        folder = unpacked(place)
        members = [(_group_of(member), folder / member.relative_to(place)) for member in members_of(place)]
        found += sorted((group, path) for group, path in members if group) or _recordings(folder)
    return found
