"""The Moscow cohort of Gorbachevskaya and Borisov: 39 adolescent controls and 45 patients.

Each recording is one minute at rest, with 16 channels at 128 Hz.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from szdl.data.cohorts.archives import (
    find_enclosing_archive,
    is_zip,
    list_archive_members,
    list_files,
    search_archives,
    unpack_archive,
    validate_root,
)
from szdl.data.cohorts.download import PublishedFile, download_all, require_download_space
from szdl.data.cohorts.expected import CohortDescription, build_history
from szdl.data.cohorts.public import PublicDataset
from szdl.data.readers import eea
from szdl.data.readers.channels import find_channels
from szdl.data.recording import Recording, Source
from szdl.data.store.cache import get_cache_folder, lease_cache_entry
from szdl.errors import SzdlError, raise_all
from szdl.notices import Notice, notify

# The checksum and size of the mirror's zip file.
SHA256 = "bfa0306a0fd6b3e4e90dc286d302a5515c18245a4c4d9a57f67391d6677d3fc1"
_ZIP_BYTES = 18_277_631
_PAGE = "http://brain.bio.msu.ru/eeg_schizophrenia.htm"
_N_RECORDINGS = 84
_LABELS_BY_FOLDER = {"norm": 0, "healthy": 0, "sch": 1}


@dataclass
class Moscow(PublicDataset):
    """The Moscow cohort. A file's folder gives the diagnosis, and its name the subject.

    It also has the settings of ``PublicDataset``.

    Args:
        root: A folder or zip file that holds the ``.eea`` files, in folders or zip files named ``norm`` (or
            ``healthy``) and ``sch``. If it is None, the cohort is downloaded into the cache.
        url: The address of the zip file to download.
        verify: Whether to compare the download with its published checksum.
    """

    root: str | None = None
    url: str = "https://ndownloader.figshare.com/files/33928037"
    verify: bool = True

    name = "moscow"
    stated = CohortDescription(eea.SFREQ, eea.CHANNELS, seconds=60, subjects=(39, 45))
    caveats = (
        Notice(
            "known_confound",
            "warning",
            "Moscow's groups also differ at 48 Hz and above, where there is little brain signal, so part of "
            "any score may come from muscle or equipment. Run szdl audit to measure the score that this band "
            "alone gives.",
        ),
    )

    @property
    def _published_zip(self) -> PublishedFile:
        """The file to download."""
        path = get_cache_folder() / "downloads" / "moscow" / "dataset.zip"
        return PublishedFile(self.url, path, _ZIP_BYTES, SHA256)

    def check(self, channels: Sequence[str] | None) -> None:
        """Check the channels' names, and either ``root`` or the disk space for a download."""
        if self.root:
            _find_files_and_archives(validate_root(self.root))
        else:
            require_download_space([self._published_zip])
        if channels:
            find_channels("data=moscow", eea.CHANNELS, channels)

    def sources(self) -> list[Source]:
        """List the recordings under ``root``, or download them."""
        if not self.root:
            lease_cache_entry("downloads", self.name)
            download_all([self._published_zip], verify=self.verify, by_hand=_PAGE)
        root = validate_root(self.root or self._published_zip.path)
        sources = [
            Source(path.stem, _LABELS_BY_FOLDER[group.lower()], f"{group}/{path.name}", [path])
            for group, path in _list_recordings(root)
        ]
        if not sources:
            raise _make_no_recordings_error(root)
        _require_unique_subjects(sources)
        for warning in _check_completeness(sources):
            notify(warning)
        return self._apply_settings(sources)

    def _compare_with_publication(self, sources: Sequence[Source]) -> list[Notice]:
        return _check_completeness(sources)

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        """Read one ``.eea`` file."""
        names = list(channels or eea.CHANNELS)
        picks = find_channels(source.name, eea.CHANNELS, names)
        history = build_history("eea", eea.SFREQ, eea.CHANNELS, picks)
        return Recording(source.name, eea.read_eea(source.files[0])[picks], eea.SFREQ, names, history=history)

    def channels(self, sources: Sequence[Source]) -> list[str]:
        """Return the 16 channels."""
        return list(eea.CHANNELS)

    def sfreq(self, sources: Sequence[Source]) -> float:
        """Return the files' sampling rate, in hertz."""
        return eea.SFREQ


def _require_unique_subjects(sources: list[Source]) -> None:
    """Raise if two files have the same name."""
    first_sources: dict[str, Source] = {}
    problems = []
    for source in sources:
        first = first_sources.setdefault(source.subject, source)
        if first is not source:
            problems.append(f"{first.files[0]} and {source.files[0]} name the same subject. Keep only one.")
    raise_all(problems)


def _check_completeness(sources: Sequence[Source]) -> list[Notice]:
    """Warn if the number of recordings is not the published one."""
    if len(sources) == _N_RECORDINGS:
        return []
    text = (
        f"This copy holds {len(sources)} recordings, but the complete Moscow cohort has {_N_RECORDINGS}. "
        f"It is at {_PAGE}."
    )
    return [Notice("incomplete_public_cohort", "warning", text)]


def _make_no_recordings_error(root: Path) -> SzdlError:
    """Make the error for a root that holds nothing of the cohort."""
    return SzdlError(
        f"{root} has no .eea files in folders named norm and sch, nor norm.zip and sch.zip. Check data.root."
    )


def _get_group(path: Path) -> str | None:
    """Return the name of the folder or archive that gives a recording's diagnosis. None for other files."""
    archive = find_enclosing_archive(path)
    group = path.parent.name
    if archive and group.lower() not in _LABELS_BY_FOLDER:
        group = archive.stem
    # The suffix matters: the mirror's zip also holds an Alzheimer's cohort, with a folder named Healthy.
    return group if path.suffix.lower() == ".eea" and group.lower() in _LABELS_BY_FOLDER else None


def _is_named_after_group(path: Path) -> bool:
    """Return whether a folder or zip file has the name of one of the groups."""
    return path.name.lower().removesuffix(".zip") in _LABELS_BY_FOLDER


def _find_files_and_archives(root: Path) -> list[Path]:
    """Return the ``.eea`` files at ``root``, and the zip files that hold a group with no unpacked files."""
    root = root.resolve()
    locations = [root]
    if _is_named_after_group(root):  # The other group is then beside it.
        locations = list(filter(_is_named_after_group, sorted(root.parent.iterdir())))
    paths = [
        path for location in locations for path in (list_files(location) if location.is_dir() else [location])
    ]
    files = [path for path in paths if _get_group(path)]
    missing_labels = {0, 1} - {_LABELS_BY_FOLDER[path.parent.name.lower()] for path in files}
    if not missing_labels:
        return files

    def is_missing_group(name: str) -> bool:
        return _LABELS_BY_FOLDER.get(name.lower()) in missing_labels

    def adds_a_group(member: Path) -> bool:
        return is_missing_group(member.stem if member.suffix.lower() == ".zip" else _get_group(member) or "")

    for path in paths:
        if is_zip(path) and is_missing_group(path.stem):
            validate_root(path)  # If this archive is damaged, that is the error to report.
    archives, errors = search_archives(paths, adds_a_group)
    if not (files or archives):
        raise errors[0] if errors else _make_no_recordings_error(root)
    return files + archives


def _list_recordings(root: Path) -> list[tuple[str, Path]]:
    """Return the name of each recording's group and its file, after unpacking archives if necessary."""
    recordings = []
    for location in _find_files_and_archives(root):
        if not is_zip(location):
            recordings.append((location.parent.name, location))
            continue
        folder = unpack_archive(location)
        unpacked = [
            (group, folder / member.relative_to(location))
            for member in list_archive_members(location)
            if (group := _get_group(member))
        ]
        # An archive without recordings holds further archives, norm.zip and sch.zip.
        recordings += sorted(unpacked) or _list_recordings(folder)
    return recordings
