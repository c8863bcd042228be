"""Interpretation of channel labels: which electrode a label names, its kind, and its reference.

A *label* is what a file calls a channel, such as ``EEG FP1-LE``. Its *standard name* is the electrode's
name in the 10-05 system, such as ``Fp1``. Its *kind* is its channel type, such as ``eeg`` or ``eog``. A *net*
is a dense cap whose electrodes are numbered rather than named, such as EGI's ``E1`` to ``E128`` or BioSemi's
``A1`` to ``D32``.
"""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from string import digits
from typing import NamedTuple

from szdl.data.readers.errors import ErrorWithAdvice
from szdl.errors import SzdlError, format_list

# The four electrodes of the 10-20 system that the 10-10 system renamed.
ALIASES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}

_EARS = {"A1", "A2", "M1", "M2"}
# These are scalp electrodes, but many caps use them as the mastoid references.
_BEHIND_EARS = {"TP9", "TP10"}

# Prefixes that are always removed from a label.
_EEG_PREFIXES = ("EEG", "RAW")
# Prefixes that are removed unless another label claims the same electrode. See ``_split_labels``.
_VENDOR_PREFIXES = {"POL", "EXG"}
# Words that are never a mere prefix: ``REF FCz`` is not the channel FCz.
_NON_PREFIX_WORDS = {
    "REF", "REFERENCE", "GND", "GROUND", "CMS", "DRL", "BIP", "DC", "LOC", "ROC", "CHIN", "SEEG", "ECOG",
}  # fmt: skip
# References that may follow the electrode without a separator, as in ``C3A2``.
_ATTACHED_REFERENCES = (*sorted(_EARS), "REF", "AVG", "LE")
_REFERENCE_SPELLINGS = {
    "average": "AVG AV AR AVE AVR CAR AVERAGE AVEREF AVGREF COMMONAVERAGE",
    "linked ears": "LE A1A2 A2A1 A12 LINKEDEARS LINKEDEAR LINKEDEARLOBES",
    "linked mastoids": "LM M1M2 M2M1 TP9TP10 LINKEDMASTOIDS LINKEDMASTOID",
    "common": "REF COMMON",
}

# Substrings that reveal the kind of a label that names no electrode. The first kind that matches is taken.
_KIND_SUBSTRINGS = {
    "eog": "eog",
    "ecg": "ecg ekg",
    "emg": "emg",
    "trigger": "stat trig sti mark event",
    "other": "time sample index label resp photic counter interpolated gyro accel battery quality analog "
    "digital other vref vertex epoch trial condition spo2 impedance",
}
# The channel types of BIDS and EEGLAB, by szdl's kind.
_TYPES_BY_KIND = {
    "eog": "EOG HEOG VEOG",
    "ecg": "ECG EKG",
    "emg": "EMG",
    "trigger": "TRIG STIM TRIGGER",
    "other": "MISC AUDIO EYEGAZE PUPIL GSR PPG RESP SYSCLOCK TEMP ADC DAC ECOG SEEG DBS MEG MEGMAG FID OTHER",
}
# Complete words that show a label not to be EEG, as in Emotiv's ``CQ_AF3`` or Muse's ``Alpha_TP9``.
_NON_EEG_WORDS = {
    "CQ", "EQ", "HSI", "POW", "MOT", "AUX", "ACC", "GSR", "ERG", "PLET", "TEMP", "PPG", "IMP", "QUALITY",
    "DELTA", "THETA", "ALPHA", "BETA", "GAMMA",
}  # fmt: skip
# What may precede the number in a label that only numbers its channel.
_NUMBERED_STEMS = {"", "E", "EEG", "CH", "CHAN", "CHANNEL", "EEGCH", "EEGCHANNEL", "EXGCHANNEL"}
_MIN_NET_SIZE = 16
# The size in MNE's name of each of EGI's nets, by the number of its last electrode.
_EGI_NET_SIZES = {64: "65_1.0", 65: "65_1.0", 128: "129", 129: "129", 256: "257", 257: "257"}
_ROWS_FRONT_TO_BACK = ["FP", "AF", "F", "FC", "C", "CP", "P", "PO", "O", "I"]
_ROW_OF_TEMPORAL = {"FT": "FC", "T": "C", "TP": "CP"}


class LabelParts(NamedTuple):
    """A channel label's electrode and reference, such as ``FP1`` and ``LE``. The reference may be empty."""

    electrode: str
    reference: str


# Electrode names


@cache
def load_electrode_positions() -> dict[str, tuple[float, float, float]]:
    """Return the position in metres of every electrode of the 10-05 system, under old and new names.

    MNE's table is read directly if it can be found, because importing MNE's montages takes a second.
    """
    package = find_spec("mne")
    table = Path(str(package and package.origin)).parent / "channels/data/montages/colin27_1005.elc"
    if not table.is_file():
        import mne

        with mne.use_log_level("error"):
            positions = mne.channels.make_standard_montage("standard_1005").get_positions()["ch_pos"]
        return {name: tuple(position) for name, position in positions.items()}
    coordinates, _, names = table.read_text().partition("\nPositions\n")[2].partition("Labels\n")
    millimetres = [map(float, line.split()) for line in coordinates.splitlines()]
    return {
        name: (x / 1000, y / 1000, z / 1000)
        for name, (x, y, z) in zip(names.split(), millimetres, strict=True)
        if name not in ("Nz", "LPA", "RPA")
    }


@cache
def _load_spellings() -> dict[str, str]:
    """Map each electrode's name in upper case to its standard spelling, such as ``FPZ`` to ``Fpz``."""
    return {name.upper(): name for name in load_electrode_positions()}


def is_electrode(name: str) -> bool:
    """Tell whether a name in upper case is an electrode of the 10-05 system. The ears count too."""
    return name in _load_spellings()


def canonical_channel(name: str) -> str:
    """Return the key under which channel names are compared.

    Args:
        name: A channel's name, in any case.

    Returns:
        The name in upper case, with old 10-20 names replaced: both ``T3`` and ``t7`` give ``T7``.
    """
    name = name.strip().upper()
    return ALIASES.get(name, name)


def normalize_key(text: str) -> str:
    """Keep only the letters and digits of a name, in upper case: ``Sample Index`` gives ``SAMPLEINDEX``."""
    return "".join(filter(str.isalnum, text.upper()))


def split_words(text: str) -> list[str]:
    """Return the runs of letters in a name, in upper case: ``Time (ms)`` gives ``TIME`` and ``MS``."""
    return re.findall("[A-Z]+", text.upper())


# Splitting labels


@lru_cache(2**14)
def split_label(label: str) -> LabelParts:
    """Split a label into its electrode and its reference.

    Args:
        label: A label such as ``EEG Fp1-LE`` or ``C3A2``.

    Returns:
        The parts, here ``("FP1", "LE")`` and ``("C3", "A2")``. The first need not be a real electrode.
    """
    text = _strip_duplicate_number(_strip_eeg_prefix(_strip_brackets_and_quotes(label)))
    electrode, reference = [*re.split(r"[\s_:/-]+", text, maxsplit=1), ""][:2]
    electrode = electrode.strip(".")
    if reference in _NON_EEG_WORDS:
        return LabelParts(text, "")
    if not reference:
        for suffix in _ATTACHED_REFERENCES:
            if electrode.endswith(suffix) and is_electrode(electrode.removesuffix(suffix)):
                return LabelParts(electrode.removesuffix(suffix), suffix)
    return LabelParts(electrode, normalize_key(reference.removeprefix("EEG")))


def _strip_brackets_and_quotes(label: str) -> str:
    """Turn ``Fp1[1]``, ``Fp1 (uV)`` and ``'Fp1'`` into ``FP1``."""
    without_brackets = re.sub(r"\(.*?\)", "", re.sub(r"\[.*?\]", "", label.upper()))
    return without_brackets.strip().strip("'\"")


def _strip_eeg_prefix(text: str) -> str:
    """Remove the prefix of ``EEG FP1``, ``EEG.AF3`` and ``RAW_TP9``, but not that of ``EEG 001``."""
    for prefix in _EEG_PREFIXES:
        remainder = text.removeprefix(prefix).lstrip(" \t_:.-")
        if text.startswith(prefix) and remainder[:1].isalpha():
            return remainder
    return text


def _strip_duplicate_number(text: str) -> str:
    """Remove the number that MNE appends to labels that occur twice, as in ``F3-0`` and ``F3-1``."""
    stem, dash, number = text.rpartition("-")
    return stem if dash and number.isdecimal() else text


@lru_cache(2**14)
def _split_off_prefix(label: str) -> tuple[str, str] | None:
    """Split ``POL Fz-Ref`` into ``POL`` and ``FZ-REF``. Return None if no prefix precedes an electrode."""
    if is_electrode(split_label(label).electrode):
        return None
    text = _strip_brackets_and_quotes(label)
    for separator in re.finditer(r"[\s_:./|-]+", text):
        prefix, remainder = text[: separator.start()], text[separator.end() :]
        if is_electrode(split_label(remainder).electrode):
            # X1-Cz is the amplifier's input X1, referenced to Cz.
            names_an_input = re.search(r"(^|[\W_])([A-Z]|PG|SP)\d+$", prefix)
            prefix_words = split_words(prefix)
            if names_an_input or guess_kind(prefix) != "eeg" or _NON_PREFIX_WORDS.intersection(prefix_words):
                return None
            return "".join(prefix_words), remainder
    return None


def _split_labels(labels: Sequence[str]) -> list[LabelParts]:
    """Split each of a file's labels into electrode and reference, removing vendor prefixes such as ``POL``.

    A prefix stays if another label has the same electrode, as its own or as its reference: ``mean_F3`` and
    ``std_F3`` are not channels. An unfamiliar prefix is removed only if the file's electrodes then come from
    at least three scalp regions, such as F, C and P. That keeps ``PANSS_P1`` and ``PANSS_P2`` from being read
    as electrodes.
    """
    plain_parts = [split_label(label) for label in labels]
    prefixes: dict[int, str] = {}
    unprefixed: dict[int, LabelParts] = {}
    for index, label in enumerate(labels):
        if split := _split_off_prefix(label):
            prefixes[index] = split[0]
            unprefixed[index] = split_label(split[1])
    if not prefixes:
        return plain_parts

    uses = Counter(canonical_channel(parts.electrode) for parts in [*plain_parts, *unprefixed.values()])
    uses.update(
        canonical_channel(reference)
        for electrode, reference in plain_parts
        if is_electrode(electrode) and reference not in _EARS
    )
    unique = {index for index, parts in unprefixed.items() if uses[canonical_channel(parts.electrode)] == 1}
    on_scalp = {index for index in unique if unprefixed[index].electrode not in _EARS}

    electrodes = [
        unprefixed[index].electrode if index in on_scalp else parts.electrode
        for index, parts in enumerate(plain_parts)
    ]
    head_rows = {
        name.rstrip(digits + "ZH") for name in electrodes if is_electrode(name) and name not in _EARS
    }
    removable = set(_VENDOR_PREFIXES)
    if len(head_rows) >= 3:
        removable |= {prefixes[index] for index in on_scalp}
    return [
        unprefixed[index] if index in unique and prefixes[index] in removable else parts
        for index, parts in enumerate(plain_parts)
    ]


# Nets of numbered electrodes


def parse_channel_number(label: str) -> int | None:
    """Return the number in a label such as ``E12``, ``EEG 012`` or ``Ch12-REF``, or None for other labels."""
    for text in (normalize_key(label), split_label(label).electrode):
        stem = text.rstrip(digits)
        if stem in _NUMBERED_STEMS and stem != text:
            return int(text[len(stem) :])
    return None


def _is_in_biosemi_bank(label: str) -> bool:
    """Tell whether a label could be one of BioSemi's, from ``A1`` to ``H32``."""
    electrode = split_label(label).electrode
    bank, number = electrode[:1], electrode[1:]
    return "A" <= bank <= "H" and number.isdecimal() and 1 <= int(number) <= 32


def _is_biosemi_net(labels: Sequence[str]) -> bool:
    """Tell whether the labels are BioSemi's banks, whose ``C3`` and ``F4`` are not 10-20 electrodes."""
    in_banks = [split_label(label).electrode for label in labels if _is_in_biosemi_bank(label)]
    n_only_biosemi = sum(not is_electrode(name) for name in in_banks)
    n_only_standard = sum(
        is_electrode(split_label(label).electrode) and not _is_in_biosemi_bank(label) for label in labels
    )
    has_telling_bank = any(name[0] in "ABD" and name not in _EARS for name in in_banks)
    return n_only_biosemi >= 8 and n_only_biosemi > n_only_standard and has_telling_bank


def _find_net_labels(labels: Sequence[str]) -> set[str]:
    """Return the labels of a cap with numbered electrodes, such as ``E1`` to ``E128``.

    The set is empty if the numbered channels seem to be only spare inputs beside a cap with 10-20 names.
    """
    if _is_biosemi_net(labels):
        return set(filter(_is_in_biosemi_bank, labels))
    numbers = {label: number for label in labels if (number := parse_channel_number(label)) is not None}
    n_named = count_standard_names(labels)
    if len(numbers) <= n_named:
        return set()
    numbering_starts_early = min(numbers.values()) <= max(n_named, 1)
    is_large_enough = len(numbers) >= min(_MIN_NET_SIZE, 4 * n_named)
    return set(numbers) if numbering_starts_early and is_large_enough else set()


def find_net_montage(labels: Sequence[str]) -> str | None:
    """Identify a BioSemi or EGI net.

    Args:
        labels: All labels of a file.

    Returns:
        MNE's name for the net's montage, or None if the labels do not determine one.
    """
    net = _find_net_labels(labels)
    if _is_biosemi_net(labels):
        return f"biosemi{len(net)}" if len(net) in (128, 160, 256) else None
    if net and all(label[0] == "E" and label[1:].isdecimal() for label in net):
        last_number = max(int(label[1:]) for label in net)
        if last_number in _EGI_NET_SIZES:
            return f"GSN-HydroCel-{_EGI_NET_SIZES[last_number]}"
    return None


# Standard names, kinds and references


def standardize_labels(labels: Sequence[str]) -> list[str | None]:
    """Translate labels to the electrode names of the 10-05 system.

    Args:
        labels: All labels of a file. They are interpreted together, to recognise nets and prefixes.

    Returns:
        A name for each label. None for a channel that is not a scalp electrode against a common reference.
    """
    if _is_biosemi_net(labels):
        excluded = set(filter(_is_in_biosemi_bank, labels))
    else:
        excluded = set(find_bipolar_labels(labels))
    return [
        None if label in excluded or electrode in _EARS else _load_spellings().get(electrode)
        for label, (electrode, _) in zip(labels, _split_labels(labels), strict=True)
    ]


def count_standard_names(labels: Sequence[str]) -> int:
    """Count the labels that ``standardize_labels`` recognises as scalp electrodes."""
    return sum(map(bool, standardize_labels(labels)))


def find_bipolar_labels(labels: Sequence[str]) -> list[str]:
    """Find the channels that are differences between two scalp electrodes.

    Args:
        labels: All labels of a file.

    Returns:
        Labels such as ``Fp1-F7``, unless the second electrode is an ear or the reference of most channels.
    """
    reference_by_label = {
        label: reference
        for label, (electrode, reference) in zip(labels, _split_labels(labels), strict=True)
        if is_electrode(electrode)
    }
    n_channels = len(reference_by_label)
    counts = Counter(reference_by_label.values())
    common_references = set(_EARS)
    if n_channels > 1:
        common_references |= {reference for reference, count in counts.items() if count > n_channels / 2}
    if sum(counts[name] for name in _EARS | _BEHIND_EARS) > n_channels / 2:
        common_references |= _BEHIND_EARS
    return [
        label
        for label, reference in reference_by_label.items()
        if is_electrode(reference) and reference not in common_references
    ]


def guess_kind(label: str) -> str:
    """Guess a channel's type (its *kind*) from its label alone.

    Args:
        label: The channel's label.

    Returns:
        ``eeg``, ``ear``, ``eog``, ``ecg``, ``emg``, ``trigger`` or ``other``. Without any hint, ``eeg``.
    """
    electrode = split_label(label).electrode
    if is_electrode(electrode):
        return "ear" if electrode in _EARS else "eeg"
    for kind, substrings in _KIND_SUBSTRINGS.items():
        if any(substring in label.lower() for substring in substrings.split()):
            return kind
    is_biosemi_external = electrode != "EXG" and electrode.rstrip(digits) == "EXG"
    if is_biosemi_external or _NON_EEG_WORDS.intersection(split_words(label)):
        return "other"
    return "eeg"


def guess_kinds(labels: Sequence[str]) -> list[str]:
    """Guess the type of every channel of a file, allowing for numbered caps and vendor prefixes.

    Args:
        labels: All labels of a file.

    Returns:
        One of the kinds of ``guess_kind`` for each label.
    """
    net = _find_net_labels(labels)
    return [
        "eeg" if label in net else guess_kind(electrode if is_electrode(electrode) else label)
        for label, (electrode, _) in zip(labels, _split_labels(labels), strict=True)
    ]


def parse_channel_type(stated: str) -> str:
    """Translate a channel type of BIDS or EEGLAB to szdl's name for it, such as ``eog`` for ``VEOG``.

    Args:
        stated: A type such as ``VEOG`` or ``MISC``.

    Returns:
        The kind. An unfamiliar type gives ``eeg``, so that the channel's label decides later.
    """
    for kind, types in _TYPES_BY_KIND.items():
        if stated.strip().upper() in types.split():
            return kind
    return "eeg"


def normalize_reference(text: str) -> str | None:
    """Give the many spellings of a reference one name.

    Args:
        text: The reference as a file or sidecar states it, such as ``AVG`` or ``Linked Ears``.

    Returns:
        ``average``, ``linked ears``, ``linked mastoids``, ``common``, an electrode's standard name, or else
        the text itself. None if the text says that the reference is unknown.
    """
    key = normalize_key(text).removesuffix("REFERENCED").removesuffix("REFERENCE")
    if key in ("", "NA", "NONE", "UNKNOWN"):
        return None
    for name, spellings in _REFERENCE_SPELLINGS.items():
        if key in spellings.split():
            return name
    return _load_spellings().get(key, text.strip())


def guess_references(labels: Sequence[str]) -> list[str | None]:
    """Read the reference of every channel of a file from its label.

    Args:
        labels: All labels of a file.

    Returns:
        Each channel's reference, or None if its label states none. The reference is ``ears`` if some
        channels are referenced to one ear and some to the other.
    """
    all_parts = _split_labels(labels)
    suffixes = [
        suffix if guess_kind(electrode if is_electrode(electrode) else label) == "eeg" else ""
        for label, (electrode, suffix) in zip(labels, all_parts, strict=True)
    ]
    ears_used = set(suffixes) & (_EARS | _BEHIND_EARS)
    recognized = {"ears", *_REFERENCE_SPELLINGS, *load_electrode_positions()}
    references = []
    for (electrode, _), suffix in zip(all_parts, suffixes, strict=True):
        reference = None
        if suffix in ears_used and len(ears_used) > 1:
            reference = "ears"
        elif suffix[:1].isalpha():
            reference = normalize_reference(suffix)
        # An unfamiliar suffix counts as a reference only after a real electrode.
        references.append(reference if reference in recognized or is_electrode(electrode) else None)
    return references


# Selecting and ordering channels


def select_scalp_channels(name: str, labels: Sequence[str]) -> list[str]:
    """Choose the channels to read if the user names none.

    Args:
        name: The recording's name, for error messages.
        labels: The labels to choose from.

    Returns:
        The 10-05 names of the scalp electrodes and the labels of a numbered cap, without duplicates. If the
        file has neither, all labels that do not look like auxiliary channels.
    """
    net = _find_net_labels(labels)
    channel_by_key = {}
    for standard_name, label in zip(standardize_labels(labels), labels, strict=True):
        if standard_name or label in net:
            channel = standard_name or label
            channel_by_key[canonical_channel(channel)] = channel
    channels = list(channel_by_key.values())
    bipolar = find_bipolar_labels(labels)
    if bipolar and len(bipolar) >= len(channels):
        raise _make_bipolar_error(name, labels)
    channels = channels or [label for label in dict.fromkeys(labels) if guess_kind(label) in ("eeg", "ear")]
    if not channels:
        raise make_no_eeg_error(name, labels)
    return channels


def require_same_system(name: str, labels: Sequence[str], wanted: Sequence[str]) -> None:
    """Raise an error if channels are requested by 10-20 names that a BioSemi cap uses for other positions.

    On BioSemi's caps with the labels ``A1`` to ``H32``, ``C3`` is the third electrode of bank C.

    Args:
        name: The recording's name, for the error message.
        labels: All labels of the file.
        wanted: The requested channels. If any is not a 10-20 name, they are taken to mean the net's.
    """
    if not (_is_biosemi_net(labels) and all(standardize_labels(wanted))):
        return
    ambiguous = [channel for channel in wanted if _is_in_biosemi_bank(channel)]
    if ambiguous:
        raise SzdlError(
            f"{name} was recorded with a BioSemi net, whose labels {format_list(ambiguous)} are not the "
            "10-20 electrodes of those names. To use the net's electrodes, add one such as A1 to "
            "data.channels=[...]. To use 10-20 electrodes, give their names in a channels.tsv."
        )


def find_channels(name: str, labels: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Locate channels among a file's labels, by their standard names or else by the labels themselves.

    Args:
        name: The recording's name, for error messages.
        labels: All labels of the file.
        wanted: The requested channels.

    Returns:
        The index in ``labels`` of each requested channel.

    Raises:
        SzdlError: If a channel is missing, occurs twice, or exists only as part of a bipolar pair.
    """
    standard_keys = [
        canonical_channel(standard_name or label)
        for standard_name, label in zip(standardize_labels(labels), labels, strict=True)
    ]
    label_keys = [canonical_channel(label) for label in labels]
    indices, missing = [], []
    for channel in wanted:
        key = canonical_channel(channel)
        matches = _find_all(standard_keys, key) or _find_all(label_keys, key)
        if not matches and key in _EARS:
            matches = _find_all([parts.electrode for parts in _split_labels(labels)], key)
        if len(matches) > 1:
            duplicates = format_list(labels[index] for index in matches)
            raise ErrorWithAdvice(
                f"{name} has more than one channel for {channel}: {duplicates}.",
                "Leave it out with data.channels=[...], or rename one in the file.",
                python_advice="Leave it out with data.channels=[...], or rename one.",
            )
        if matches:
            indices.append(matches[0])
        else:
            missing.append(channel)
    if not missing:
        return indices
    bipolar_keys = {canonical_channel(split_label(label).electrode) for label in find_bipolar_labels(labels)}
    if bipolar_keys.intersection(map(canonical_channel, missing)):
        raise _make_bipolar_error(name, labels)
    raise ErrorWithAdvice(
        f"{name} has no channel {format_list(missing, 6)} (it has {format_list(labels)}).",
        "Choose channels with data.channels=[...].",
        python_advice="Choose among those, or correct the names.",
    )


def _find_all(keys: Sequence[str], wanted: str) -> list[int]:
    """Return every index at which a key occurs."""
    return [index for index, key in enumerate(keys) if key == wanted]


def find_common_channels(montages: Sequence[Sequence[str]]) -> list[str]:
    """Find the channels that all recordings have, under any of their names.

    Args:
        montages: The channel names of each recording.

    Returns:
        The common channels, with the spelling and order of the first montage.
    """
    is_net = [_is_biosemi_net(montage) for montage in montages]
    common = set.intersection(*({canonical_channel(name) for name in montage} for montage in montages))
    if any(is_net) and not all(is_net):  # A BioSemi net's C3 is not the C3 of the other caps.
        common = {name for name in common if not _is_in_biosemi_bank(name)}
    return [name for name in montages[0] if canonical_channel(name) in common]


def sort_front_to_back(channels: Sequence[str]) -> list[str]:
    """Sort channels by scalp position: from front to back (Fp, AF, F, ...), then from left to right.

    Args:
        channels: Standard names. Other names come last, in their given order.

    Returns:
        The sorted names. The channels of a net are left in their order.
    """
    if _find_net_labels(channels):
        return list(channels)
    positions = load_electrode_positions()
    n_rows = len(_ROWS_FRONT_TO_BACK)

    def get_sort_key(name: str) -> tuple[int, float]:
        if name not in positions:
            return n_rows + 1, 0
        letters = canonical_channel(name).rstrip(digits + "ZH")
        row = _ROW_OF_TEMPORAL.get(letters, letters)
        row_index = _ROWS_FRONT_TO_BACK.index(row) if row in _ROWS_FRONT_TO_BACK else n_rows
        return row_index, positions[name][0]

    return sorted(channels, key=get_sort_key)


def _make_bipolar_error(name: str, labels: Sequence[str]) -> SzdlError:
    """Build the error for a recording in a bipolar montage."""
    return ErrorWithAdvice(
        f"{name} has a bipolar montage ({format_list(find_bipolar_labels(labels))}), but szdl needs "
        "electrodes that share one reference.",
        "Export it again with a referential montage.",
        python_advice="Pass a referential montage.",
    )


def make_no_eeg_error(name: str, labels: Sequence[str]) -> SzdlError:
    """Build the error for a recording without EEG.

    Args:
        name: The recording's name.
        labels: The labels that it has.

    Returns:
        The error, for the caller to raise.
    """
    return ErrorWithAdvice(
        f"{name} has no EEG channel (it has {format_list(labels)}).",
        "Name the channels to use with data.channels=[...].",
        python_advice="Correct the channels' names or types.",
    )
