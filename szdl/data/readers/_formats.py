"""The formats that szdl reads, and how a file is known for one: by its first bytes, then by its name."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from szdl.data.readers._ant import open_ant
from szdl.data.readers._brainvision import brainvision_parts, open_brainvision
from szdl.data.readers._channel_files import channel_files, open_channel_files
from szdl.data.readers._eeglab import open_eeglab
from szdl.data.readers._matlab import open_matlab
from szdl.data.readers._parts import beside, named_in, part_of
from szdl.data.readers._xdf import open_xdf
from szdl.data.readers.arrays import open_csv, open_npy
from szdl.data.readers.base import Header, ReadOptions
from szdl.data.readers.edf import open_edf
from szdl.data.readers.eea import open_eea
from szdl.data.readers.text import first_bytes
from szdl.data.readers.through_mne import (
    fif_parts,
    open_besa,
    open_fif,
    open_gdf,
    open_neuroscan,
    open_persyst,
    through,
)


@dataclass(frozen=True)
class Format:
    """One way to store a recording.

    Args:
        opener: takes the path; that of a ``plain`` format, which may lack a rate or names, the options too.
        begins: whether a file's first 256 bytes are this format's, whatever its name.
        fits: whether a file with one of the ``suffixes`` is of this format, if others use them too.
        parts: the other files that hold the recording.
        streams: it may hold several signals and lack their rates or names, so it takes the options too.
    """

    name: str
    suffixes: tuple[str, ...]
    opener: Callable[..., Header]
    begins: Callable[[bytes], bool] = lambda _: False
    fits: Callable[[Path], object] = lambda _: True
    parts: Callable[[Path], list[Path]] = lambda _: []
    plain: bool = False
    streams: bool = False

    @property
    def takes_options(self) -> bool:
        return self.plain or self.streams

    def open(self, path: Path, options: ReadOptions) -> Header:
        return self.opener(path, options) if self.takes_options else self.opener(path)


def _starts(*marks: bytes) -> Callable[[bytes], bool]:
    return lambda head: head.startswith(marks)


def _beside(*suffixes: str) -> Callable[[Path], list[Path]]:
    return lambda path: beside(path, *suffixes)


def _never(_: Path) -> bool:
    return False


def _is_edf(head: bytes) -> bool:
    """The header's length must fit its number of signals."""
    size, count = head[184:192].strip(b" \0"), head[252:256].strip(b" \0")
    is_marked = head.startswith((b"0       ", b"\xffBIOSEMI"))
    return is_marked and size.isdigit() and count.isdigit() and int(size) == 256 * (int(count) + 1)


def _is_brainvision(head: bytes) -> bool:
    line = head.partition(b"\n")[0].replace(b" ", b"")
    return b"BrainVision" in line and b"HeaderFile" in line


def _is_ant(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64") and b"CNT " in head[8:16]


def _is_egi(path: Path) -> bool:
    """A version from 2 to 7 and a year, both big-endian."""
    head = first_bytes(path)
    return 2 <= int.from_bytes(head[:4]) <= 7 and 1900 < int.from_bytes(head[4:6]) < 2200


def _curry_parts(path: Path) -> list[Path]:
    endings = (".dpa", ".dpo", ".cef", ".ceo")
    return beside(path, ".dap", ".rs3", ".cef", ".ceo", *(path.suffix + ending for ending in endings))


def _persyst_parts(path: Path) -> list[Path]:
    return list(filter(None, [part_of(path, named_in(path, "file"), ".dat")]))


def _set_parts(path: Path) -> list[Path]:
    return beside(path, ".fdt") or beside(path, ".dat")


def _inside(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file() and not path.name.startswith("."))


TEXT = Format("text", (".csv", ".tsv", ".txt", ".asc", ".dat"), open_csv, plain=True)
MATLAB = Format("MATLAB", (".mat",), open_matlab, plain=True)
XDF = Format("XDF", (".xdf", ".xdfz", ".xdf.gz"), open_xdf, _starts(b"XDF:"), streams=True)
FILES = [
    Format("EDF", (".edf", ".bdf"), open_edf, _is_edf),
    Format("GDF", (".gdf",), open_gdf, _starts(b"GDF 1.", b"GDF 2.")),
    Format("BrainVision", (".vhdr", ".ahdr"), open_brainvision, _is_brainvision, parts=brainvision_parts),
    Format("EEGLAB", (".set",), open_eeglab, parts=_set_parts),
    Format("FIF", (".fif", ".fif.gz"), open_fif, _starts(b"\0\0\0\x64\0\0\0\x1f"), parts=fif_parts),
    Format("EEA", (".eea",), open_eea),
    Format("ANT", (".cnt",), open_ant, _is_ant, _never, _beside(".evt", ".seg", ".trg")),
    Format("Neuroscan", (".cnt",), open_neuroscan),
    Format(
        "Nihon Kohden",
        (".eeg",),
        through("read_raw_nihon"),
        fits=lambda path: first_bytes(path).startswith((b"EEG-1", b"EEG-2", b"QI-403", b"DAE-2")),
        parts=_beside(".21e", ".pnt", ".log"),
    ),
    Format("EGI", (".raw",), through("read_raw_egi"), fits=_is_egi),
    Format("Persyst", (".lay",), open_persyst, parts=_persyst_parts),
    Format(
        "Nicolet",
        (".data",),
        through("read_raw_nicolet", ch_type="eeg"),
        fits=_beside(".head"),
        parts=_beside(".head"),
    ),
    Format("Curry", (".cdt",), through("read_raw_curry", "curryreader"), parts=_curry_parts),
    Format(
        "Curry", (".dat",), through("read_raw_curry", "curryreader"), fits=_beside(".dap"), parts=_curry_parts
    ),
    # MNE leaves these two in the amplifier's own units.
    Format("eXimia", (".nxe",), through("read_raw_eximia", unit="uV")),
    Format(
        "BCI2000",
        (".dat",),
        through("read_raw_bci2k", unit="", preload=True),
        _starts(b"BCI2000V=", b"HeaderLen="),
        _never,
    ),
    Format("Neuroelectrics", (".nedf",), through("read_raw_nedf", "defusedxml")),
    Format(
        "Blackrock", tuple(f".ns{n}" for n in range(1, 7)), through("read_raw_nsx"), parts=_beside(".nev")
    ),
    Format("KIT", (".sqd", ".con"), through("read_raw_kit")),
    Format(
        "Artemis 123", (".bin",), through("read_raw_artemis123"), fits=_beside(".txt"), parts=_beside(".txt")
    ),
    Format("BESA", (".avr", ".mul"), open_besa, parts=_beside(".elp")),
    XDF,
    Format("NumPy", (".npy",), open_npy, _starts(b"\x93NUMPY"), plain=True),
    MATLAB,
    TEXT,
]
FOLDERS = [
    Format("EGI", (".mff",), through("read_raw_egi", "mffpy", "defusedxml"), parts=_inside),
    Format("CTF", (".ds",), through("read_raw_ctf"), parts=_inside),
    Format("MEF", (".mefd",), through("read_raw_mef", "pymef"), parts=_inside),
]
CHANNEL_FILES = Format(
    "a text file per channel",
    (),
    open_channel_files,
    parts=lambda folder: list(channel_files(folder).values()),
    plain=True,
)

_EXPORT = "which szdl does not read; export it as EDF"
_UNREAD = {
    ".trc": f"a Micromed file, {_EXPORT}",
    ".e .erd": f"a Natus file, {_EXPORT}",
    ".nwb .h5 .hdf5": f"an HDF5 file, {_EXPORT}",
    ".acq .smr .smrx .poly5 .sig .ncs .easy .avg .besa .dcm .rec .ebs .m00": f"a maker's file, {_EXPORT}",
    ".snirf .nirs": "a NIRS file, which holds no EEG",
    ".npz .parquet .feather .pt": "a container of arrays; save each recording as .npy or CSV",
    ".pkl .pickle .joblib": "a pickle, which is never opened since it can run code; save it as .npy or CSV",
    ".zip .gz .bz2 .xz .7z .rar .tar .tgz": "an archive; unpack it",
    ".eeg .vmrk .seg": "part of a recording whose header (.vhdr) is missing, or of an unknown format",
    ".fdt": "the samples of an EEGLAB set whose .set file is missing",
    ".data .raw .dap .dpa .head": "part of a recording whose other files are missing",
}


def suffix_of(path: Path, known: Format) -> str | None:
    return next((suffix for suffix in known.suffixes if path.name.lower().endswith(suffix)), None)


def identify(path: Path) -> Format | None:
    if path.is_dir():
        by_name = next((known for known in FOLDERS if suffix_of(path, known)), None)
        return by_name or (CHANNEL_FILES if channel_files(path) else None)
    head = first_bytes(path)
    by_content = next((known for known in FILES if known.begins(head)), None)
    found = by_content or next(
        (known for known in FILES if suffix_of(path, known) and known.fits(path)), None
    )
    # The samples of BrainVision and Persyst are .dat files too.
    is_part = found is TEXT and path.suffix.lower() == ".dat" and beside(path, ".vhdr", ".lay", ".set")
    return None if is_part else found


def why_unread(path: Path) -> str | None:
    """What a file of no known format is, if it looks like a recording."""
    return next(
        (reason for suffixes, reason in _UNREAD.items() if path.suffix.lower() in suffixes.split()), None
    )
