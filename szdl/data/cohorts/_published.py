"""Cohorts that are published as a list of files with checksums, one file for each subject."""

import logging
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import ClassVar

from szdl.data.cohorts.archives import checked_root, files_under, unpacked, zips_holding
from szdl.data.cohorts.download import Published, download_all, require_room
from szdl.data.cohorts.expected import CohortDescription
from szdl.data.cohorts.files import FileDataset
from szdl.data.cohorts.study import target_beside
from szdl.data.readers.channels import find_channels
from szdl.data.recording import Source
from szdl.data.store.cache import cache_entry, cache_folder, file_digest
from szdl.errors import SzdlError, format_list
from szdl.specs import added

log = logging.getLogger(__name__)


@dataclass
class PublishedFiles(FileDataset):
    """From ``root`` if it is given, and else downloaded from ``url``. ``verify`` compares the checksums.

    A ``target`` that szdl does not know of these subjects comes from the table ``labels``, or one beside
    the files.
    """

    root: str | None = None
    url: str = ""
    verify: bool = True
    _: KW_ONLY
    target: str | None = added(None)
    labels: str | None = added(None)

    page: ClassVar[str]
    stated: ClassVar[CohortDescription]

    @abstractmethod
    def _listing(self, folder: Path) -> list[Published]:
        """Every file of the cohort, for a download into ``folder``."""

    @abstractmethod
    def _source(self, name: str, path: Path) -> Source:
        """The file with that published name."""

    @property
    def _files(self) -> dict[str, Published]:
        return {file.path.name: file for file in self._listing(cache_folder() / "downloads" / self.name)}

    def check(self, channels: Sequence[str] | None) -> None:
        if self.root:
            self._places(checked_root(self.root))
        else:
            require_room(list(self._files.values()))
        if channels:
            find_channels(f"data={self.name}", self.stated.channels, channels)

    def sources(self) -> list[Source]:
        if self.root:
            paths = self._local(checked_root(self.root))
        else:
            cache_entry("downloads", self.name)
            download_all(list(self._files.values()), verify=self.verify, by_hand=self.page)
            paths = {name: file.path for name, file in self._files.items()}
        sources = [self._source(name, path) for name, path in sorted(paths.items())]
        for shortfall in self._shortfalls(sources):
            log.warning(shortfall)
        for source, values in zip(sources, self._target(sources)[0], strict=True):
            source.covariates = source.covariates | values
        return sources

    def _target(self, sources: Sequence[Source]) -> tuple[list[dict[str, str]], list[str]]:
        """Each source's value, and warnings about them."""
        known = self._source(sources[0].name, sources[0].files[0]).covariates
        if not self.target or (self.target.casefold() in known and not self.labels):
            return [{} for _ in sources], []
        root = Path(self.root).expanduser().absolute() if self.root else None
        places = [place for place in (root, root.parent) if place.is_dir()] if root else []
        return target_beside(sources, self.target, self.labels, places, list(known))

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        return [*self.caveats, *self._shortfalls(sources), *(self._target(sources)[1] if sources else [])]

    def _shortfalls(self, sources: Sequence[Source]) -> list[str]:
        files, paths, found = self._files, {source.name: source.files[0] for source in sources}, []
        if absent := [Path(name).stem for name in files if name not in paths]:
            found.append(
                f"This copy lacks {len(absent)} of {self.name.title()}'s {len(files)} recordings: "
                f"{format_list(absent, 28)}. They are at {self.page}."
            )
        if self.verify and (
            changed := [n for n, path in paths.items() if file_digest(path) != files[n].sha256]
        ):
            found.append(
                f"The checksum of {format_list(changed)} is not the published one (data.verify=false accepts that)."
            )
        return found

    def _places(self, root: Path) -> list[Path]:
        """The cohort's files at ``root``, and the archives there if those may hold more."""
        names = set(self._files)
        paths = files_under(root) if root.is_dir() else [root]
        loose = [path for path in paths if path.name.lower() in names]
        if {path.name.lower() for path in loose} == names:
            return loose
        zips, faults = zips_holding(paths, lambda path: path.name.lower() in names)
        if not (loose or zips):
            raise (
                faults[0]
                if faults
                else SzdlError(
                    f"{root} has no files named {min(names)} to {max(names)}. "
                    f"Get them from {self.page}, or check data.root."
                )
            )
        return loose + zips

    def _local(self, root: Path) -> dict[str, Path]:
        paths = self._under(root)
        # From a folder of one class, the other class is looked for beside it.
        if len({self._source(name, path).label for name, path in paths.items()}) == 1:
            paths = self._under(root.resolve().parent)
        return paths

    def _under(self, top: Path) -> dict[str, Path]:
        names, paths = set(self._files), dict[str, Path]()
        for place in self._places(top):
            for path in [place] if place.name.lower() in names else files_under(unpacked(place)):
                other = paths.setdefault(path.name.lower(), path) if path.name.lower() in names else path
                if other != path and file_digest(other) != file_digest(path):
                    raise SzdlError(f"{other} and {path} differ but name the same subject. Keep one.")
        return paths
