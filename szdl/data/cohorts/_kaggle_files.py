"""Where the Kaggle cohort's files come from: the user's folder, a notebook's mounts, or downloads.

Each file leaves a receipt in the cache, its checksum or for a small table its copy. A prepared cohort is
found by those alone, so it trains after the raw files have been deleted.
"""

import logging
import shutil
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from szdl.data.cohorts import _kaggle_api as api
from szdl.data.cohorts._kaggle_layout import (
    AVERAGES,
    Layout,
    find,
    holds_trials,
    in_folders,
    part_of,
    subject_of,
)
from szdl.data.cohorts.archives import (
    archive_of,
    content_digest,
    in_words,
    opened,
    recalled_digest,
    remember_digest,
    require_space,
    size_of,
)
from szdl.data.store.cache import cache_entry, cache_folder, digest, file_digest
from szdl.errors import SzdlError, format_list
from szdl.files import atomic_write, file_lock, remove_partial_files

log = logging.getLogger(__name__)

TRIAL_SAMPLES = 3072
_TRIALS_BYTES, _AVERAGES_BYTES = 39 * 2**30, 120_228_250
_SUBJECT_BYTES, _CONVERTED_BYTES = _TRIALS_BYTES / 81, 44 * 2**20
_MOST_BYTES = 4 * 2**30  # Eight times a subject's file.


class KaggleFiles:
    """The small ``tables`` and the files of signals: one for each of ``subjects``, or else the averages.

    ``convert``, if given, keeps what is needed of a downloaded file, which is then deleted.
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
        self.root, self.tables, self.trials, self.convert = root, tables, bool(subjects), convert
        self.published = [f"{number}.csv" for number in subjects] or [AVERAGES]
        self.downloads = cache_folder() / "downloads" / cohort
        place = digest(str(Path(root).expanduser().resolve())) if root else "downloads"
        self.receipts = cache_folder() / "receipts" / f"{cohort}-{place}"
        self._failure: SzdlError | None = None

    def check(self) -> Layout | None:
        """What is at the root, if there is one. Refuses a wrong root, or too little space to download."""
        if self.root:
            return self._at_root(self.root)
        if not api.may_mount():
            self._require_space(self._unseen())
        return None

    def layout(self) -> Layout:
        """Every file, downloaded if it has never been here. One that has been may be gone."""
        cache_entry("receipts", self.receipts.name)
        if self.root:
            layout = self._at_root(self.root)
        elif folders := api.mounted(list(dict.fromkeys(map(part_of, self.published)))):
            layout = self._whole(in_folders(folders, self._named, trials=self.trials), folders[0])
        else:
            cache_entry("downloads", self.downloads.name)
            self.download(self._unseen(), lambda name: not self._is_known(name))
            layout = Layout({name: self.downloaded(name) for name in self.tables + self.published})
        for name in self.tables:
            layout.files[name] = self._kept(name, layout.files[name])
        if self.root:
            for name in self._remembered():
                if name not in layout.files:
                    self._receipt(name).unlink(missing_ok=True)
        return layout

    def digest(self, path: Path) -> str:
        """The SHA-256 of a file of signals, or the one that it had."""
        receipt = self._receipt(path.name)
        known = recalled_digest(receipt)
        if known and not is_there(path):
            return known
        value = content_digest(path)
        if value != known and (self.root or not known):
            remember_digest(receipt, value)
        return value

    def downloaded(self, name: str) -> Path:
        """A file's place in the cache, as in the dataset."""
        return self.downloads / name / name if subject_of(name) else self.downloads / name

    def restore(self, lacks: Callable[[str], bool]) -> None:
        """Download again the files that are gone and that the caller ``lacks``."""
        if self.root:
            raise SzdlError(
                f"The raw files in {self.root} are gone, and no cohort was prepared from them with these "
                "settings. Put them back, or leave data.root out to download them."
            )
        before = {name: recalled_digest(self._receipt(name)) for name in self.published}
        self.download(self.published, lambda name: not self.downloaded(name).is_file() and lacks(name))
        if changed := [name for name, old in before.items() if old != recalled_digest(self._receipt(name))]:
            self._failure = SzdlError(
                f"Kaggle's {format_list(changed)} changed since the last download. Run the same command again."
            )
            raise self._failure

    def download(self, names: list[str], is_needed: Callable[[str], bool]) -> None:
        """``is_needed`` is asked under the lock, since another job may have fetched a file meanwhile."""
        if self._failure:  # Else every subject in turn would wait for a server that is gone.
            raise self._failure
        with file_lock(self.downloads / ".lock"):
            remove_partial_files(self.downloads)
            for name in self.published if self.convert else []:
                if self.downloaded(name).is_file():
                    self._settle(name)
            try:
                if needed := list(filter(is_needed, names)):
                    self._fetch(needed)
            except SzdlError as error:
                self._failure = error
                raise

    @property
    def _named(self) -> list[str]:
        return self.tables if self.trials else [*self.tables, AVERAGES]

    def _receipt(self, name: str) -> Path:
        return self.receipts / f"{name.lower()}.sha256"

    def _remembered(self) -> list[str]:
        names = [path.stem for path in self.receipts.glob("*.sha256") if recalled_digest(path)]
        return names if self.trials else [AVERAGES] * len(names)

    def _is_known(self, name: str) -> bool:
        kept = (
            (self.receipts / name).is_file() if name in self.tables else recalled_digest(self._receipt(name))
        )
        return bool(kept) or self.downloaded(name).is_file()

    def _unseen(self) -> list[str]:
        return [name for name in self.tables + self.published if not self._is_known(name)]

    def _kept(self, name: str, path: Path) -> Path:
        """A small table as a plain file, with a copy among the receipts."""
        copy = self.receipts / name
        if is_there(path):
            with opened(path) as handle:
                content = handle.read()
            if not copy.is_file() or copy.read_bytes() != content:
                with atomic_write(copy) as scratch:
                    scratch.write_bytes(content)
        return path if path.is_file() else copy

    def _at_root(self, root: str) -> Layout:
        top, remembered = Path(root).expanduser(), self._remembered()
        layout = find(root, self._named, trials=self.trials) if top.exists() or not remembered else Layout()
        if remembered and layout.files.keys() <= set(self.tables):
            gone = {name: self.receipts / "gone" / name for name in remembered}
            return Layout({**{name: self.receipts / name for name in self.tables}, **gone, **layout.files})
        return self._whole(layout, top)

    def _whole(self, layout: Layout, top: Path) -> Layout:
        if self.trials and not any(map(subject_of, layout.files)):
            raise SzdlError(f"{top} has no subject files such as 1.csv/1.csv. Check data.root.")
        if missing := [name for name in self._named if name not in layout.files]:
            raise SzdlError(
                f"{top} lacks {format_list(missing)}, from the Kaggle dataset {api.FIRST_PART}. "
                f"Put {'both parts' if self.trials else 'that'} under data.root."
            )
        for name, path in layout.files.items():
            if archive_of(path) and size_of(path) > (2**24 if name in self.tables else _MOST_BYTES):
                raise SzdlError(f"{path} is far larger than the published file. Fetch it again.")
        return layout

    def _size(self, names: Sequence[str]) -> float:
        return sum(
            _SUBJECT_BYTES if subject_of(name) else _AVERAGES_BYTES * (name == AVERAGES) for name in names
        )

    def _require_space(self, names: Sequence[str]) -> None:
        size = self._size(names)
        # A file comes as a zip of about half its size, and for a moment both are there.
        passing = 1.5 * max((self._size([name]) for name in names), default=0)
        if self.convert and size:
            require_space(passing + len(names) * _CONVERTED_BYTES, self.downloads, "The Kaggle cohort")
        elif size:
            advice = " With data.drop_downloads=true it needs about 5 GiB." if size > 5 * 2**30 else ""
            require_space(size + passing / 3, self.downloads, "The Kaggle cohort", advice)

    def _fetch(self, names: list[str]) -> None:
        from szdl.data.cohorts._transfer import Failed, Transfers

        self._require_space(names)
        log.warning(
            "Downloading %d of %d files of the Kaggle cohort, about %s in all, to %s.",
            len(names),
            len(self.tables + self.published),
            in_words(_TRIALS_BYTES if self.trials else _AVERAGES_BYTES),
            self.downloads,
        )
        transfers = Transfers()
        for name in names:
            path = self.downloaded(name)
            ask = partial(api.ask, part_of(name), path.relative_to(self.downloads).as_posix())
            try:
                transfers.fetch(ask, path, partial(_finish, path), limit=_MOST_BYTES)
            except Failed as failure:
                raise SzdlError(self._explained(name, str(failure), failure.status)) from None
            if name not in self.tables:
                self._settle(name)

    def _settle(self, name: str) -> None:
        path = self.downloaded(name)
        remember_digest(self._receipt(name), file_digest(path))
        if self.convert:
            self.convert(path)
            path.unlink()

    def _explained(self, name: str, reason: str, status: int | None) -> str:
        parts = " and ".join(dict.fromkeys(map(part_of, self.published)))
        by_hand = f"get {parts} from kaggle.com into one folder, and pass data.root=FOLDER."
        start = f"{name} could not be downloaded from Kaggle: {reason}."
        if status in (401, 403):
            source = api.login()
            state = f"It refused the credentials in {source}." if source else "You are not signed in."
            return f"{start} {state} {api.SIGN_IN} Or {by_hand}"
        if status == 404:
            version = api.VERSIONS[part_of(name)]
            return f"{start} Version {version} of {part_of(name)} does not serve it, so {by_hand}"
        return (
            f"{start} What has arrived is kept. Run the same command again to go on from there, or {by_hand}"
        )


def is_there(path: Path) -> bool:
    return path.is_file() or bool(archive_of(path))


def _finish(path: Path, part: Path, is_verified: bool) -> None:
    """Make ``path`` of what has come, which for a large file is a zip of it."""
    from szdl.data.cohorts._transfer import WrongReply

    with part.open("rb") as handle:
        is_zipped = handle.read(4) == b"PK\x03\x04"
    if not is_zipped:
        _require_table(part, path.name, is_verified)
        part.replace(path)
        return
    with atomic_write(path) as scratch:
        try:
            with zipfile.ZipFile(part) as archive:
                [member] = [item for item in archive.infolist() if not item.is_dir()]
                if member.file_size > _MOST_BYTES:
                    raise ValueError(member.file_size)
                with archive.open(member) as source, scratch.open("wb") as target:
                    shutil.copyfileobj(source, target, 2**20)
        except OSError:  # The disk's fault, so the zip stays.
            raise
        except Exception as error:  # zipfile passes on the errors of each kind of compression.
            raise WrongReply("its zip file is damaged") from error
        _require_table(scratch, path.name, is_verified=True)


def _require_table(path: Path, name: str, is_verified: bool) -> None:
    from szdl.data.cohorts._transfer import WrongReply

    with path.open("rb") as handle:
        if not (
            holds_trials(path) if subject_of(name) else b"subject" in handle.readline(2**16).lower()[:12]
        ):
            raise WrongReply("the reply is not that table")
        # Without a checksum, only the count of rows shows a file that ends early.
        is_signal = subject_of(name) or name == AVERAGES
        if is_signal and not is_verified and sum(1 for line in handle if line.strip()) % TRIAL_SAMPLES:
            raise WrongReply("the reply ends in the middle of a trial")
