"""Provides the Kaggle cohort's files from the user's folder, a notebook's mounts, or downloads.

Each file leaves a receipt in the cache: its checksum or, for a small table, a copy. The receipts suffice to
find a prepared cohort, so training still works after the 39 GiB of raw files have been deleted.
"""

import logging
import shutil
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from szdl.data.cohorts import kaggle_api
from szdl.data.cohorts.archives import (
    find_enclosing_archive,
    format_size,
    get_file_size,
    hash_file_content,
    open_binary,
    require_space,
)
from szdl.data.cohorts.kaggle_layout import (
    AVERAGES,
    KaggleLayout,
    find_layout,
    find_layout_in_folders,
    get_part,
    holds_trials,
    parse_subject_number,
)
from szdl.data.store.cache import (
    digest,
    file_digest,
    get_cache_folder,
    lease_cache_entry,
    load_digest,
    save_digest,
)
from szdl.errors import SzdlError, format_list
from szdl.files import atomic_write, file_lock, remove_partial_files

log = logging.getLogger(__name__)

TRIAL_SAMPLES = 3072
_ALL_TRIALS_BYTES = 39 * 2**30
_AVERAGES_BYTES = 120_228_250
_SUBJECT_BYTES = _ALL_TRIALS_BYTES / 81
_CONVERTED_SUBJECT_BYTES = 44 * 2**20
_MAX_SIGNAL_FILE_BYTES = 4 * 2**30  # Eight times a subject's file.
_MAX_TABLE_BYTES = 2**24


class KaggleFiles:
    """Finds or downloads the files that the dataset ``Kaggle`` or ``KaggleErp`` needs.

    A *receipt* is a file's checksum, or a copy of a small table. It stays in the cache, so that a prepared
    cohort can still be identified after the raw files have been deleted.

    Args:
        cohort: The dataset's name, which names its folders in the cache.
        root: The user's copy of the files. If it is None, they are mounted or downloaded.
        tables: The published names of the small tables that are needed.
        subjects: The subjects whose files of single trials are needed. With none, the signals come from the
            file of averages.
        convert: Saves what is needed of a downloaded file of signals, which is then deleted. With None,
            downloads are kept.

    Attributes:
        signal_files: The published names of the files of signals.
        downloads: The cache's folder for the downloads.
        receipts: The cache's folder for the receipts.
    """

    def __init__(
        self,
        cohort: str,
        root: str | None,
        tables: list[str],
        *,
        subjects: Sequence[int] = (),
        convert: Callable[[Path], None] | None = None,
    ) -> None:
        self.root = root
        self.tables = tables
        self.trials = bool(subjects)
        self.convert = convert
        self.signal_files = [f"{number}.csv" for number in subjects] or [AVERAGES]
        self.downloads = get_cache_folder() / "downloads" / cohort
        origin = digest(str(Path(root).expanduser().resolve())) if root else "downloads"
        self.receipts = get_cache_folder() / "receipts" / f"{cohort}-{origin}"
        self._download_error: SzdlError | None = None

    def check(self) -> KaggleLayout | None:
        """Raise if ``root`` is wrong or, without a root, if there is too little disk space to download.

        Return the files found at ``root``, or None if there is no root.
        """
        if self.root:
            return self._find_at_root(self.root)
        if not kaggle_api.is_hosted_notebook():
            self._require_space(self._list_never_downloaded())
        return None

    def locate(self) -> KaggleLayout:
        """Find every file, and download those that have never been downloaded before.

        Returns:
            The files' paths. A signal file may have been deleted, if its checksum is saved in the cache.
        """
        lease_cache_entry("receipts", self.receipts.name)
        if self.root:
            layout = self._find_at_root(self.root)
        elif folders := kaggle_api.mount_datasets(self._parts):
            layout = find_layout_in_folders(folders, self._required_tables, trials=self.trials)
            self._validate(layout, folders[0])
        else:
            lease_cache_entry("downloads", self.downloads.name)
            self._download(self._list_never_downloaded(), lambda name: not self._was_downloaded(name))
            names = self.tables + self.signal_files
            layout = KaggleLayout({name: self.get_download_path(name) for name in names})
        for name in self.tables:
            layout.files[name] = self._copy_table(name, layout.files[name])
        if self.root:  # Forget the subjects whom the user has removed from the folder.
            for name in self._list_receipts():
                if name not in layout.files:
                    self._get_receipt_path(name).unlink(missing_ok=True)
        return layout

    def hash_file(self, path: Path) -> str:
        """Return the SHA-256 of a signal file. If the file has been deleted, its saved checksum is used."""
        receipt = self._get_receipt_path(path.name)
        recorded = load_digest(receipt)
        if recorded and not is_available(path):
            return recorded
        value = hash_file_content(path)
        # A download's receipt is replaced only by a new download, whereas the user's files may change.
        if value != recorded and (self.root or not recorded):
            save_digest(receipt, value)
        return value

    def get_download_path(self, name: str) -> Path:
        """Return the path to which a file is downloaded, such as ``1.csv/1.csv`` for a subject's file."""
        return self.downloads / name / name if parse_subject_number(name) else self.downloads / name

    def restore(self, is_needed: Callable[[str], bool]) -> None:
        """Download again the files of signals that have been deleted.

        Args:
            is_needed: Says, for a published name, whether the caller needs that file.
        """
        if self.root:
            raise SzdlError(
                f"The raw files in {self.root} are gone, and no cohort was prepared from them with these "
                "settings. Put them back, or run the command without the setting data.root to download them."
            )
        before = {name: load_digest(self._get_receipt_path(name)) for name in self.signal_files}
        self._download(
            self.signal_files, lambda name: not self.get_download_path(name).is_file() and is_needed(name)
        )
        changed = [name for name in before if before[name] != load_digest(self._get_receipt_path(name))]
        if changed:
            self._download_error = SzdlError(
                f"Kaggle's {format_list(changed)} changed since the last download. Run the same command "
                "again to continue with the new version."
            )
            raise self._download_error

    @property
    def _parts(self) -> list[str]:
        """The Kaggle datasets that hold the files of signals."""
        return list(dict.fromkeys(map(get_part, self.signal_files)))

    @property
    def _required_tables(self) -> list[str]:
        """The names of the required files, other than the subjects' files of single trials."""
        return self.tables if self.trials else [*self.tables, AVERAGES]

    def _get_receipt_path(self, name: str) -> Path:
        """Return the file that holds the checksum of a file of signals."""
        return self.receipts / f"{name.lower()}.sha256"

    def _list_receipts(self) -> list[str]:
        """Return the published names of the signal files whose checksums are saved in the cache."""
        names = [path.stem for path in self.receipts.glob("*.sha256") if load_digest(path)]
        return names if self.trials else [AVERAGES] * len(names)

    def _was_downloaded(self, name: str) -> bool:
        """Return whether the cache has the file itself, or its saved checksum or copy."""
        if name in self.tables:
            has_receipt = (self.receipts / name).is_file()
        else:
            has_receipt = bool(load_digest(self._get_receipt_path(name)))
        return has_receipt or self.get_download_path(name).is_file()

    def _list_never_downloaded(self) -> list[str]:
        """Return the names of the files for which the cache has no download, saved checksum or copy."""
        return [name for name in self.tables + self.signal_files if not self._was_downloaded(name)]

    def _copy_table(self, name: str, path: Path) -> Path:
        """Keep a copy of a small table in the cache, and return a path from which it can be read.

        That is ``path`` itself, unless the original is inside a zip file or has been deleted.
        """
        copy = self.receipts / name
        if is_available(path):
            with open_binary(path) as handle:
                content = handle.read()
            if not copy.is_file() or copy.read_bytes() != content:
                with atomic_write(copy) as scratch:
                    scratch.write_bytes(content)
        return path if path.is_file() else copy

    def _find_at_root(self, root: str) -> KaggleLayout:
        """Find the cohort's files under the user's ``root``.

        If all signal files have been deleted, placeholder paths are returned for those whose checksums are
        saved, so that a cohort prepared earlier can still be found.
        """
        location = Path(root).expanduser()
        recorded = self._list_receipts()
        layout = KaggleLayout()
        if location.exists() or not recorded:
            layout = find_layout(root, self._required_tables, trials=self.trials)
        if recorded and layout.files.keys() <= set(self.tables):
            table_copies = {name: self.receipts / name for name in self.tables}
            placeholders = {name: self.receipts / "gone" / name for name in recorded}
            return KaggleLayout(table_copies | placeholders | layout.files)
        self._validate(layout, location)
        return layout

    def _validate(self, layout: KaggleLayout, location: Path) -> None:
        """Raise if a table or all subjects are missing, or if a zipped file is implausibly large."""
        if self.trials and not any(map(parse_subject_number, layout.files)):
            raise SzdlError(f"{location} has no subject files such as 1.csv/1.csv. Check data.root.")
        if missing := [name for name in self._required_tables if name not in layout.files]:
            needed = "both parts of the cohort" if self.trials else "that dataset"
            raise SzdlError(
                f"{location} lacks {format_list(missing)}, from the Kaggle dataset {kaggle_api.FIRST_PART}. "
                f"Put {needed} under data.root."
            )
        for name, path in layout.files.items():
            limit = _MAX_TABLE_BYTES if name in self.tables else _MAX_SIGNAL_FILE_BYTES
            if find_enclosing_archive(path) and get_file_size(path) > limit:
                raise SzdlError(f"{path} is far larger than the published file. Download it again.")

    def _require_space(self, names: Sequence[str]) -> None:
        """Raise if the disk is too full to download these files."""
        sizes = [_estimate_size(name) for name in names]
        total = sum(sizes)
        if not total:
            return
        # A file arrives as a zip of about half its size, and for a moment both are on the disk.
        largest = max(sizes)
        if self.convert:
            needed = 1.5 * largest + len(names) * _CONVERTED_SUBJECT_BYTES
            require_space(needed, self.downloads, "The Kaggle cohort")
        else:
            advice = " With data.drop_downloads=true it needs about 5 GiB." if total > 5 * 2**30 else ""
            require_space(total + largest / 2, self.downloads, "The Kaggle cohort", advice)

    def _download(self, names: list[str], is_needed: Callable[[str], bool]) -> None:
        """Wait until no other job is downloading, then download the files for which ``is_needed`` holds."""
        if self._download_error:  # Otherwise each subject in turn would wait for a server that is down.
            raise self._download_error
        with file_lock(self.downloads / ".lock"):
            remove_partial_files(self.downloads)
            if self.convert:  # An earlier job may have left downloads unconverted.
                for name in self.signal_files:
                    if self.get_download_path(name).is_file():
                        self._register_download(name)
            try:
                if needed := list(filter(is_needed, names)):
                    self._fetch_files(needed)
            except SzdlError as error:
                self._download_error = error
                raise

    def _fetch_files(self, names: list[str]) -> None:
        """Download the files one after another, and stop at the first that fails."""
        from szdl.data.cohorts.transfer import Downloader, DownloadError

        self._require_space(names)
        log.warning(
            "Downloading %d of %d files of the Kaggle cohort, about %s in all, to %s.",
            len(names),
            len(self.tables + self.signal_files),
            format_size(_ALL_TRIALS_BYTES if self.trials else _AVERAGES_BYTES),
            self.downloads,
        )
        downloader = Downloader()
        for name in names:
            path = self.get_download_path(name)
            remote_name = path.relative_to(self.downloads).as_posix()
            send_request = partial(kaggle_api.request_file, get_part(name), remote_name)
            try:
                downloader.fetch(send_request, path, partial(_finish, path), limit=_MAX_SIGNAL_FILE_BYTES)
            except DownloadError as error:
                raise SzdlError(self._explain_failure(name, str(error), error.status)) from None
            if name not in self.tables:
                self._register_download(name)

    def _register_download(self, name: str) -> None:
        """Save a downloaded signal file's checksum. If ``convert`` is set, convert and delete the file."""
        path = self.get_download_path(name)
        save_digest(self._get_receipt_path(name), file_digest(path))
        if self.convert:
            self.convert(path)
            path.unlink()

    def _explain_failure(self, name: str, reason: str, status: int | None) -> str:
        """Write the error message for a failed download, with advice that suits the HTTP status."""
        problem = f"{name} could not be downloaded from Kaggle: {reason}."
        manual = (
            f"get {' and '.join(self._parts)} from kaggle.com into one folder, and pass data.root=FOLDER."
        )
        if status in (401, 403):
            source = kaggle_api.locate_credentials()
            cause = f"Kaggle refused the credentials in {source}." if source else "You are not signed in."
            return f"{problem} {cause} {kaggle_api.SIGN_IN} Alternatively, {manual}"
        if status == 404:
            part = get_part(name)
            return f"{problem} Version {kaggle_api.VERSIONS[part]} of {part} does not serve it, so {manual}"
        return f"{problem} What has arrived is kept. Run the same command again to resume, or {manual}"


def is_available(path: Path) -> bool:
    """Return whether a file of a ``KaggleLayout`` can be read, either directly or from its zip file."""
    return path.is_file() or bool(find_enclosing_archive(path))


def _estimate_size(name: str) -> float:
    """Return the approximate size of a published file in bytes. The small tables count as 0."""
    if parse_subject_number(name):
        return _SUBJECT_BYTES
    return _AVERAGES_BYTES if name == AVERAGES else 0


def _finish(path: Path, part: Path, is_verified: bool) -> None:
    """Check a complete download and move it to ``path``. Kaggle sends a large file as a zip."""
    from szdl.data.cohorts.transfer import WrongContentError

    with part.open("rb") as handle:
        is_zipped = handle.read(4) == b"PK\x03\x04"
    if not is_zipped:
        _require_expected_content(part, path.name, is_verified)
        part.replace(path)
        return
    with atomic_write(path) as scratch:
        try:
            with zipfile.ZipFile(part) as archive:
                [member] = [member for member in archive.infolist() if not member.is_dir()]
                if member.file_size > _MAX_SIGNAL_FILE_BYTES:
                    raise ValueError(member.file_size)
                with archive.open(member) as source, scratch.open("wb") as target:
                    shutil.copyfileobj(source, target, 2**20)
        except OSError:  # The disk is at fault, so the downloaded zip is kept.
            raise
        except Exception as error:  # zipfile passes on the errors of each kind of compression.
            raise WrongContentError("its zip file is damaged") from error
        _require_expected_content(scratch, path.name, is_verified=True)


def _require_expected_content(path: Path, name: str, is_verified: bool) -> None:
    """Raise unless the download at ``path`` looks like the published file ``name``.

    Its first line must have the expected format. A signal file that no checksum has verified must also hold a
    whole number of trials.
    """
    from szdl.data.cohorts.transfer import WrongContentError

    is_subject = bool(parse_subject_number(name))
    with path.open("rb") as handle:
        starts_well = holds_trials(path) if is_subject else b"subject" in handle.readline(2**16).lower()[:12]
        if not starts_well:
            raise WrongContentError("the response is not that table")
        # Without a checksum, only the number of rows can reveal that a file was cut short.
        if (is_subject or name == AVERAGES) and not is_verified:
            n_rows = sum(1 for line in handle if line.strip())
            if n_rows % TRIAL_SAMPLES:
                raise WrongContentError("the response ends in the middle of a trial")
