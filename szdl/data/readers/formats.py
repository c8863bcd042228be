"""The table of the formats that szdl reads. A file is identified by its first bytes, or else by its name."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from szdl.data.readers.arrays import open_npy
from szdl.data.readers.base import Header, ReadOptions
from szdl.data.readers.brainvision import find_brainvision_companions, open_brainvision
from szdl.data.readers.channel_files import find_channel_files, open_channel_files
from szdl.data.readers.companion_files import find_companion, find_siblings, read_header_entry
from szdl.data.readers.edf import open_edf
from szdl.data.readers.eea import open_eea
from szdl.data.readers.eeglab import open_eeglab
from szdl.data.readers.matlab import open_matlab
from szdl.data.readers.text import read_first_bytes
from szdl.data.readers.text_signals import open_csv
from szdl.data.readers.vendor_formats import (
    find_fif_continuations,
    make_mne_opener,
    open_ant,
    open_besa,
    open_fif,
    open_gdf,
    open_neuroscan,
    open_persyst,
)
from szdl.data.readers.xdf import open_xdf


@dataclass(frozen=True)
class Format:
    """A way to store a recording.

    Args:
        name: The format's name, which is stored in the recording's history.
        suffixes: The endings of its file or folder names, in lower case.
        opener: A function that takes a path, and the ``ReadOptions`` if ``takes_options``, and returns a
            ``Header``.
        has_signature: Tells whether a file's first 256 bytes show it to be of this format, whatever its name.
        confirms_suffix: Tells whether a file with one of the suffixes really is of this format. This is for
            suffixes that other formats use too.
        find_companions: Lists the other files that hold parts of a recording.
        is_plain_array: Whether the format holds bare numbers, which may lack a rate, a unit or names.
        has_streams: Whether a file may hold several signals, which may lack a rate or names.
    """

    name: str
    suffixes: tuple[str, ...]
    opener: Callable[..., Header]
    has_signature: Callable[[bytes], bool] = lambda _: False
    confirms_suffix: Callable[[Path], object] = lambda _: True
    find_companions: Callable[[Path], list[Path]] = lambda _: []
    is_plain_array: bool = False
    has_streams: bool = False

    @property
    def takes_options(self) -> bool:
        """Whether the opener needs the user's ``ReadOptions``."""
        return self.is_plain_array or self.has_streams

    def open(self, path: Path, options: ReadOptions) -> Header:
        """Call the opener, with the options if it takes them."""
        return self.opener(path, options) if self.takes_options else self.opener(path)

    def match_suffix(self, path: Path) -> str | None:
        """Return the suffix of this format that a path ends with, or None."""
        return next((suffix for suffix in self.suffixes if path.name.lower().endswith(suffix)), None)


def _match_signatures(*signatures: bytes) -> Callable[[bytes], bool]:
    """Make a test for whether a file starts with one of these signatures."""
    return lambda start: start.startswith(signatures)


def _match_siblings(*suffixes: str) -> Callable[[Path], list[Path]]:
    """Make a function that finds the files with a recording's stem and these suffixes."""
    return lambda path: find_siblings(path, *suffixes)


def _reject_suffix(_: Path) -> bool:
    """Return False. As a ``confirms_suffix``, this makes a format identifiable by its first bytes only."""
    return False


def _is_edf(start: bytes) -> bool:
    """Check for the signature of EDF or BDF, and that the header's size fits its number of signals."""
    header_size = start[184:192].strip(b" \0")
    n_signals = start[252:256].strip(b" \0")
    if not (
        start.startswith((b"0       ", b"\xffBIOSEMI")) and header_size.isdigit() and n_signals.isdigit()
    ):
        return False
    return int(header_size) == 256 * (int(n_signals) + 1)


def _is_brainvision(start: bytes) -> bool:
    """Check for the first line of a BrainVision header, whose spacing varies."""
    line = start.partition(b"\n")[0].replace(b" ", b"")
    return b"BrainVision" in line and b"HeaderFile" in line


def _is_ant(start: bytes) -> bool:
    """Check for a RIFF container of the type CNT."""
    return start[:4] in (b"RIFF", b"RF64") and b"CNT " in start[8:16]


def _is_nihon_kohden(path: Path) -> bool:
    """Tell whether a file starts with the name of a Nihon Kohden device."""
    return read_first_bytes(path).startswith((b"EEG-1", b"EEG-2", b"QI-403", b"DAE-2"))


def _is_egi(path: Path) -> bool:
    """Tell whether a file starts like EGI's simple binary format: a version from 2 to 7, then a year."""
    start = read_first_bytes(path)
    return 2 <= int.from_bytes(start[:4]) <= 7 and 1900 < int.from_bytes(start[4:6]) < 2200


def _find_curry_companions(path: Path) -> list[Path]:
    """Find a Curry recording's parameter and event files: ``a.dap`` in Curry 7, ``a.cdt.dpa`` later."""
    added_suffixes = [path.suffix + suffix for suffix in (".dpa", ".dpo", ".cef", ".ceo")]
    return find_siblings(path, ".dap", ".rs3", ".cef", ".ceo", *added_suffixes)


def _find_persyst_companions(path: Path) -> list[Path]:
    """Find the data file of a ``.lay`` file."""
    data_path = find_companion(path, read_header_entry(path, "file"), ".dat")
    return [data_path] if data_path else []


def _find_eeglab_companions(path: Path) -> list[Path]:
    """Find the data file of a ``.set`` file."""
    return find_siblings(path, ".fdt") or find_siblings(path, ".dat")


def _list_folder(folder: Path) -> list[Path]:
    """List the files below a folder, except hidden ones."""
    return sorted(path for path in folder.rglob("*") if path.is_file() and not path.name.startswith("."))


TEXT = Format("text", (".csv", ".tsv", ".txt", ".asc", ".dat"), open_csv, is_plain_array=True)
MATLAB = Format("MATLAB", (".mat",), open_matlab, is_plain_array=True)
XDF = Format("XDF", (".xdf", ".xdfz", ".xdf.gz"), open_xdf, _match_signatures(b"XDF:"), has_streams=True)
FIF = Format(
    "FIF",
    (".fif", ".fif.gz"),
    open_fif,
    has_signature=_match_signatures(b"\0\0\0\x64\0\0\0\x1f"),
    find_companions=find_fif_continuations,
)
# If formats share a suffix, the first that confirms it is taken.
FILE_FORMATS = [
    Format("EDF", (".edf", ".bdf"), open_edf, has_signature=_is_edf),
    Format("GDF", (".gdf",), open_gdf, has_signature=_match_signatures(b"GDF 1.", b"GDF 2.")),
    Format(
        "BrainVision",
        (".vhdr", ".ahdr"),
        open_brainvision,
        has_signature=_is_brainvision,
        find_companions=find_brainvision_companions,
    ),
    Format("EEGLAB", (".set",), open_eeglab, find_companions=_find_eeglab_companions),
    FIF,
    Format("EEA", (".eea",), open_eea),
    Format(
        "ANT",
        (".cnt",),
        open_ant,
        has_signature=_is_ant,
        confirms_suffix=_reject_suffix,
        find_companions=_match_siblings(".evt", ".seg", ".trg"),
    ),
    Format("Neuroscan", (".cnt",), open_neuroscan),
    Format(
        "Nihon Kohden",
        (".eeg",),
        make_mne_opener("read_raw_nihon"),
        confirms_suffix=_is_nihon_kohden,
        find_companions=_match_siblings(".21e", ".pnt", ".log"),
    ),
    Format("EGI", (".raw",), make_mne_opener("read_raw_egi"), confirms_suffix=_is_egi),
    Format("Persyst", (".lay",), open_persyst, find_companions=_find_persyst_companions),
    Format(
        "Nicolet",
        (".data",),
        make_mne_opener("read_raw_nicolet", ch_type="eeg"),
        confirms_suffix=_match_siblings(".head"),
        find_companions=_match_siblings(".head"),
    ),
    Format(
        "Curry",
        (".cdt",),
        make_mne_opener("read_raw_curry", "curryreader"),
        find_companions=_find_curry_companions,
    ),
    Format(
        "Curry",
        (".dat",),
        make_mne_opener("read_raw_curry", "curryreader"),
        confirms_suffix=_match_siblings(".dap"),
        find_companions=_find_curry_companions,
    ),
    # MNE leaves the next two in the amplifier's units, instead of converting them to volts.
    Format("eXimia", (".nxe",), make_mne_opener("read_raw_eximia", unit="uV")),
    Format(
        "BCI2000",
        (".dat",),
        make_mne_opener("read_raw_bci2k", unit="", preload=True),
        has_signature=_match_signatures(b"BCI2000V=", b"HeaderLen="),
        confirms_suffix=_reject_suffix,
    ),
    Format("Neuroelectrics", (".nedf",), make_mne_opener("read_raw_nedf", "defusedxml")),
    Format(
        "Blackrock",
        (".ns1", ".ns2", ".ns3", ".ns4", ".ns5", ".ns6"),
        make_mne_opener("read_raw_nsx"),
        find_companions=_match_siblings(".nev"),
    ),
    Format("KIT", (".sqd", ".con"), make_mne_opener("read_raw_kit")),
    Format(
        "Artemis 123",
        (".bin",),
        make_mne_opener("read_raw_artemis123"),
        confirms_suffix=_match_siblings(".txt"),
        find_companions=_match_siblings(".txt"),
    ),
    Format("BESA", (".avr", ".mul"), open_besa, find_companions=_match_siblings(".elp")),
    XDF,
    Format("NumPy", (".npy",), open_npy, has_signature=_match_signatures(b"\x93NUMPY"), is_plain_array=True),
    MATLAB,
    TEXT,
]
FOLDER_FORMATS = [
    Format(
        "EGI", (".mff",), make_mne_opener("read_raw_egi", "mffpy", "defusedxml"), find_companions=_list_folder
    ),
    Format("CTF", (".ds",), make_mne_opener("read_raw_ctf"), find_companions=_list_folder),
    Format("MEF", (".mefd",), make_mne_opener("read_raw_mef", "pymef"), find_companions=_list_folder),
]
CHANNEL_FILES = Format(
    "a text file per channel",
    (),
    open_channel_files,
    find_companions=lambda folder: list(find_channel_files(folder).values()),
    is_plain_array=True,
)
# The openers of the formats that may lack a rate, a unit or channel names, by suffix.
ARRAY_OPENERS: dict[str, Callable[[Path, ReadOptions], Header]] = {
    suffix: file_format.opener
    for file_format in FILE_FORMATS
    if file_format.takes_options
    for suffix in file_format.suffixes
}

# What the files are that look like recordings but cannot be read. Runs store these texts as reasons.
_EXPORT_ADVICE = "which szdl does not read; export it as EDF"
_UNSUPPORTED_FORMATS = {
    ".trc": f"a Micromed file, {_EXPORT_ADVICE}",
    ".e .erd": f"a Natus file, {_EXPORT_ADVICE}",
    ".nwb .h5 .hdf5": f"an HDF5 file, {_EXPORT_ADVICE}",
    ".acq .smr .smrx .poly5 .sig .ncs .easy .avg .besa .dcm .rec .ebs .m00": (
        f"a maker's file, {_EXPORT_ADVICE}"
    ),
    ".snirf .nirs": "a NIRS file, which holds no EEG",
    ".npz .parquet .feather .pt": "a container of arrays; save each recording as .npy or CSV",
    ".pkl .pickle .joblib": "a pickle, which is never opened since it can run code; save it as .npy or CSV",
    ".zip .gz .bz2 .xz .7z .rar .tar .tgz": "an archive; unpack it",
    ".eeg .vmrk .seg": "part of a recording whose header (.vhdr) is missing, or of an unknown format",
    ".fdt": "the samples of an EEGLAB set whose .set file is missing",
    ".data .raw .dap .dpa .head": "part of a recording whose other files are missing",
}


def identify_format(path: Path) -> Format | None:
    """Identify the format of a file or folder.

    Args:
        path: Any path. A file that cannot be opened is identified by its name alone.

    Returns:
        The format, or None if the path is not a recording that szdl reads.
    """
    if path.is_dir():
        for folder_format in FOLDER_FORMATS:
            if folder_format.match_suffix(path):
                return folder_format
        return CHANNEL_FILES if find_channel_files(path) else None
    start = read_first_bytes(path)
    for file_format in FILE_FORMATS:
        if file_format.has_signature(start):
            return file_format
    for file_format in FILE_FORMATS:
        if file_format.match_suffix(path) and file_format.confirms_suffix(path):
            return None if file_format is TEXT and _is_binary_data_file(path) else file_format
    return None


def _is_binary_data_file(path: Path) -> bool:
    """Tell whether a ``.dat`` file holds the samples of a BrainVision, Persyst or EEGLAB header."""
    return path.suffix.lower() == ".dat" and bool(find_siblings(path, ".vhdr", ".lay", ".set"))


def detect_format_suffix(path: Path) -> str | None:
    """Return the suffix of a path's format.

    Args:
        path: A file or folder, whose name may have a wrong suffix.

    Returns:
        A suffix such as ``.edf``, or None if szdl does not read the format. A folder with a text file per
        channel gives ``.txt``.
    """
    file_format = identify_format(path)
    if file_format is None:
        return None
    if file_format is CHANNEL_FILES:
        return ".txt"
    return file_format.match_suffix(path) or file_format.suffixes[0]


def describe_unsupported_file(path: Path) -> str | None:
    """Say what a file is that ``identify_format`` does not recognise.

    Args:
        path: The file.

    Returns:
        A phrase that can follow "it is", or None if the file does not look like a recording.
    """
    for suffixes, description in _UNSUPPORTED_FORMATS.items():
        if path.suffix.lower() in suffixes.split():
            return description
    return None
