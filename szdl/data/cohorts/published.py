"""The base class of public cohorts that are published as one file for each subject, with checksums."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from szdl.data.cohorts.archives import list_files, search_archives, unpack_archive, validate_root
from szdl.data.cohorts.download import (
    PublishedFile,
    download_all,
    make_checksum_warning,
    require_download_space,
)
from szdl.data.cohorts.expected import CohortDescription
from szdl.data.cohorts.files import FileDataset
from szdl.data.cohorts.public import PublicDataset
from szdl.data.infer.tables import find_target_values
from szdl.data.readers.channels import find_channels
from szdl.data.recording import Source
from szdl.data.store.cache import file_digest, get_cache_folder, lease_cache_entry
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice, notify
from szdl.specs import added


@dataclass
class PublishedDataset(PublicDataset, FileDataset):
    """A public cohort that is downloaded file by file, or read from the user's copy.

    A subclass sets ``name``, ``stated`` and ``page`` (the web page for a manual download), and implements
    the two abstract methods. It also has the settings of ``PublicDataset``.

    Args:
        root: A folder or zip file that holds the files. If it is None, they are downloaded into the cache.
        url: The address from which they are downloaded.
        verify: Whether to compare the files with their published checksums.
        target: A column to predict by regression. Unless szdl has its values for this cohort, they are read
            from ``labels``, or from a table beside the files.
    """

    root: str | None = None
    url: str = ""
    verify: bool = True
    _: KW_ONLY
    target: str | None = added(None)

    page: ClassVar[str]
    stated: ClassVar[CohortDescription]

    @abstractmethod
    def _list_published_files(self, folder: Path) -> list[PublishedFile]:
        """List every file of the cohort, for a download into ``folder``."""

    @abstractmethod
    def _make_source(self, name: str, path: Path) -> Source:
        """Describe the file at ``path``, which is published as ``name``."""

    @property
    def _published_files(self) -> dict[str, PublishedFile]:
        """The cohort's files by name."""
        files = self._list_published_files(get_cache_folder() / "downloads" / self.name)
        return {file.path.name: file for file in files}

    @cached_property
    def _checksums(self) -> dict[Path, str]:
        """The SHA-256 of the files that have been verified since ``sources`` was last called."""
        return {}

    def check(self, channels: Sequence[str] | None) -> None:
        """Check the channels' names, and either ``root`` or the disk space for a download."""
        if self.root:
            self._find_files_and_archives(validate_root(self.root))
        else:
            require_download_space(list(self._published_files.values()))
        if channels:
            find_channels(f"data={self.name}", self.stated.channels, channels)

    def sources(self) -> list[Source]:
        """List the recordings under ``root``, or download them."""
        if self.root:
            paths = self._find_local_copy(validate_root(self.root))
        else:
            lease_cache_entry("downloads", self.name)
            download_all(list(self._published_files.values()), verify=self.verify, by_hand=self.page)
            paths = {name: file.path for name, file in self._published_files.items()}
        sources = [self._make_source(name, path) for name, path in sorted(paths.items())]
        self._checksums.clear()
        for warning in self._compare_with_publication(sources):
            notify(warning)
        sources = self._apply_settings(sources)
        target_values, _ = self._read_target(sources)
        for source, values in zip(sources, target_values, strict=True):
            source.covariates = source.covariates | values
        return sources

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        """Return the cohort's caveats, and warnings about missing files, changed files and the target."""
        warnings = super().warnings(sources)
        if sources:
            _, target_warnings = self._read_target(sources)
            warnings += target_warnings
        return warnings

    def _read_target(self, sources: Sequence[Source]) -> tuple[list[dict[str, str]], list[Notice]]:
        """Read ``target`` from a table beside the files. Return each source's covariate, and warnings."""
        built_in = self._make_source(sources[0].name, sources[0].files[0]).covariates
        if not self.target or self.labels or self.target.casefold() in built_in:
            return [{} for _ in sources], []
        folders = []
        if self.root:
            root = Path(self.root).expanduser().absolute()
            folders = [folder for folder in (root, root.parent) if folder.is_dir()]
        return find_target_values(sources, self.target, None, folders, list(built_in))

    def _compare_with_publication(self, sources: Sequence[Source]) -> list[Notice]:
        """Warn about files that are missing and, with ``verify``, about files that have changed."""
        published = self._published_files
        paths = {source.name: source.files[0] for source in sources}
        warnings = []
        if missing := [Path(name).stem for name in published if name not in paths]:
            text = (
                f"This copy lacks {len(missing)} of {self.name.title()}'s {len(published)} recordings: "
                f"{format_list(missing, 28)}. They are at {self.page}."
            )
            warnings.append(Notice("incomplete_public_cohort", "warning", text))
        if not self.verify:
            return warnings
        for path in set(paths.values()) - self._checksums.keys():
            self._checksums[path] = file_digest(path)
        if changed := [
            name for name, path in paths.items() if self._checksums[path] != published[name].sha256
        ]:
            warnings.append(make_checksum_warning(changed))
        return warnings

    def _find_files_and_archives(self, root: Path) -> list[Path]:
        """Return the cohort's files at ``root`` and, if any are missing, the archives that hold some."""
        names = set(self._published_files)
        paths = list_files(root) if root.is_dir() else [root]
        files = [path for path in paths if path.name.lower() in names]
        if {path.name.lower() for path in files} == names:
            return files
        archives, errors = search_archives(paths, lambda path: path.name.lower() in names)
        if files or archives:
            return files + archives
        if errors:
            raise errors[0]
        raise SzdlError(
            f"{root} has no files named {min(names)} to {max(names)}. "
            f"Get them from {self.page}, or check data.root."
        )

    def _find_local_copy(self, root: Path) -> dict[str, Path]:
        """Return the paths of the user's files, by their published names.

        If ``root`` holds only one diagnostic group, its parent folder is searched instead.
        """
        paths = self._collect_files(root)
        if len({self._make_source(name, path).label for name, path in paths.items()}) == 1:
            paths = self._collect_files(root.resolve().parent)
        return paths

    def _collect_files(self, root: Path) -> dict[str, Path]:
        """Return the files at ``root`` by published name, after unpacking archives if necessary."""
        names = set(self._published_files)
        paths: dict[str, Path] = {}
        for location in self._find_files_and_archives(root):
            files = [location] if location.name.lower() in names else list_files(unpack_archive(location))
            for path in files:
                if path.name.lower() not in names:
                    continue
                first = paths.setdefault(path.name.lower(), path)
                if first != path and file_digest(first) != file_digest(path):
                    raise SzdlError(f"{first} and {path} differ but name the same subject. Keep only one.")
        return paths
