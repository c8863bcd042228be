"""Channel labels as amplifiers write them: which electrode, of what kind, against which reference."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from string import digits

from szdl.errors import SzdlError, format_list

ALIASES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_EARS = {"A1", "A2", "M1", "M2"}
# Scalp electrodes in their own right, and the mastoids of many caps.
_BEHIND_EARS = {"TP9", "TP10"}
_PREFIXES = ("EEG", "RAW")
# Other words before an electrode count only among labels that make a montage; see ``_all_parts``.
_MAKERS_PREFIXES = {"POL", "EXG"}
_NO_PREFIXES = {
    "REF",
    "REFERENCE",
    "GND",
    "GROUND",
    "CMS",
    "DRL",
    "BIP",
    "DC",
    "LOC",
    "ROC",
    "CHIN",
    "SEEG",
    "ECOG",
}
_GLUED_REFERENCES = (*sorted(_EARS), "REF", "AVG", "LE")
_REFERENCES = {
    "average": "AVG AV AR AVE AVR CAR AVERAGE AVEREF AVGREF COMMONAVERAGE",
    "linked ears": "LE A1A2 A2A1 A12 LINKEDEARS LINKEDEAR LINKEDEARLOBES",
    "linked mastoids": "LM M1M2 M2M1 TP9TP10 LINKEDMASTOIDS LINKEDMASTOID",
    "common": "REF COMMON",
}
# Found anywhere in a label that names no electrode. The first kind that fits is taken.
_KINDS = {
    "eog": "eog",
    "ecg": "ecg ekg",
    "emg": "emg",
    "trigger": "stat trig sti mark event",
    "other": "time sample index label resp photic counter interpolated gyro accel battery quality analog "
    "digital other vref vertex epoch trial condition spo2 impedance",
}
_STATED_KINDS = {
    "eog": "EOG HEOG VEOG",
    "ecg": "ECG EKG",
    "emg": "EMG",
    "trigger": "TRIG STIM TRIGGER",
    "other": "MISC AUDIO EYEGAZE PUPIL GSR PPG RESP SYSCLOCK TEMP ADC DAC ECOG SEEG DBS MEG MEGMAG FID OTHER",
}
# Whole words of a label, such as Emotiv's CQ_AF3 or Muse's Alpha_TP9.
_OTHER_WORDS = "CQ EQ HSI POW MOT AUX ACC GSR ERG PLET TEMP PPG IMP QUALITY DELTA THETA ALPHA BETA GAMMA"
_NUMBERED = {"", "E", "EEG", "CH", "CHAN", "CHANNEL", "EEGCH", "EEGCHANNEL", "EXGCHANNEL"}
_SMALLEST_NET = 16


@cache
def electrode_positions() -> dict[str, tuple[float, float, float]]:
    """Every 10-05 name, old and new, with its position in metres.

    MNE's table is read directly where it can be found, since importing its montages takes a second.
    """
    package = find_spec("mne")
    table = Path(str(package and package.origin)).parent / "channels/data/montages/colin27_1005.elc"
    if not table.is_file():
        import mne

        with mne.use_log_level("error"):
            positions = mne.channels.make_standard_montage("standard_1005").get_positions()["ch_pos"]
        return {name: tuple(position) for name, position in positions.items()}
    numbers, _, names = table.read_text().partition("\nPositions\n")[2].partition("Labels\n")
    millimetres = [map(float, line.split()) for line in numbers.splitlines()]
    return {
        name: (x / 1000, y / 1000, z / 1000)
        for name, (x, y, z) in zip(names.split(), millimetres, strict=True)
        if name not in ("Nz", "LPA", "RPA")
    }


@cache
def _spellings() -> dict[str, str]:
    return {name.upper(): name for name in electrode_positions()}


def _squeezed(text: str) -> str:
    return "".join(filter(str.isalnum, text.upper()))


def _words(text: str) -> list[str]:
    return re.findall("[A-Z]+", text.upper())


def _without_brackets(text: str) -> str:
    """``Fp1[1]`` and ``Fp1 (uV)``."""
    return re.sub(r"\(.*?\)", "", re.sub(r"\[.*?\]", "", text)).strip()


def _without_prefix(text: str) -> str:
    """``EEG Fp1``, ``EEG.AF3`` and ``RAW_TP9``, but not ``EEG 001``."""
    for prefix in _PREFIXES:
        rest = text.removeprefix(prefix).lstrip(" \t_:.-")
        if text.startswith(prefix) and rest[:1].isalpha():
            return rest
    return text


def _without_copy_number(text: str) -> str:
    """MNE numbers the labels that occur twice: ``F3-0`` and ``F3-1``."""
    rest, dash, number = text.rpartition("-")
    return rest if dash and number.isdecimal() else text


@lru_cache(2**14)
def _parts(label: str) -> tuple[str, str]:
    """``EEG Fp1-LE`` as ``("FP1", "LE")``, and ``C3A2`` as ``("C3", "A2")``."""
    text = _without_copy_number(_without_prefix(_without_brackets(label.upper()).strip("'\"")))
    electrode, reference = [*re.split(r"[\s_:/-]+", text, maxsplit=1), ""][:2]
    electrode = electrode.strip(".")
    if reference in _OTHER_WORDS.split():
        return text, ""
    for glued in () if reference else _GLUED_REFERENCES:
        if electrode.endswith(glued) and electrode.removesuffix(glued) in _spellings():
            return electrode.removesuffix(glued), glued
    return electrode, _squeezed(reference.removeprefix("EEG"))


@lru_cache(2**14)
def _prefixed(label: str) -> tuple[str, str] | None:
    """``POL Fz-Ref`` as ``("POL", "FZ-REF")``: words that name no electrode and no other kind, then one."""
    text = _without_brackets(label.upper()).strip("'\"")
    if _parts(label)[0] in _spellings():
        return None
    for gap in re.finditer(r"[\s_:./|-]+", text):
        prefix, rest = text[: gap.start()], text[gap.end() :]
        if _parts(rest)[0] in _spellings():
            is_input = re.search(r"(^|[\W_])([A-Z]|PG|SP)\d+$", prefix)  # X1-Cz is X1, against Cz.
            is_other = _kind(prefix) != "eeg" or not _NO_PREFIXES.isdisjoint(_words(prefix))
            return None if is_input or is_other else ("".join(_words(prefix)), rest)
    return None


def _all_parts(labels: Sequence[str]) -> list[tuple[str, str]]:
    """``_parts`` of each label, after any maker's prefix.

    A prefix gives way where another label has the site, as an electrode or as its reference: ``mean_F3``
    and ``std_F3`` are no channels. An unknown one also needs sites in three rows, as ``PANSS_P1`` has not.
    """
    parts = [_parts(label) for label in labels]
    found = {n: split for n, label in enumerate(labels) if (split := _prefixed(label))}
    if not found:
        return parts
    own = {n: _parts(rest) for n, (_, rest) in found.items()}
    claims = Counter(site(first) for first, _ in [*parts, *own.values()])
    claims.update(site(second) for first, second in parts if first in _spellings() and second not in _EARS)
    scalp = {n for n, (first, _) in own.items() if claims[site(first)] == 1 and first not in _EARS}
    electrodes = [own[n][0] if n in scalp else first for n, (first, _) in enumerate(parts)]
    rows = {name.rstrip(digits + "ZH") for name in electrodes if name in _spellings() and name not in _EARS}
    known = _MAKERS_PREFIXES | ({found[n][0] for n in scalp} if len(rows) >= 3 else set())
    taken = {n for n, (prefix, _) in found.items() if prefix in known and claims[site(own[n][0])] == 1}
    return [own[n] if n in taken else plain for n, plain in enumerate(parts)]


def site(name: str) -> str:
    """What two names of one electrode have in common: ``T3`` and ``t7`` both give ``T7``."""
    name = name.strip().upper()
    return ALIASES.get(name, name)


def _in_biosemi_bank(label: str) -> bool:
    electrode = _parts(label)[0]
    return "A" <= electrode[:1] <= "H" and electrode[1:].isdecimal() and 1 <= int(electrode[1:]) <= 32


def _is_biosemi_net(labels: Sequence[str]) -> bool:
    """Banks of 32 electrodes, ``A1`` to ``H32``. Their ``C3`` and ``F4`` are no 10-20 sites."""
    banked = [_parts(label)[0] for label in labels if _in_biosemi_bank(label)]
    foreign = sum(name not in _spellings() for name in banked)
    named = sum(_parts(label)[0] in _spellings() and not _in_biosemi_bank(label) for label in labels)
    return foreign >= 8 and foreign > named and any(name[0] in "ABD" and name not in _EARS for name in banked)


def _number_of(label: str) -> int | None:
    """Of a label that only counts: ``E12``, ``EEG 012``, ``Ch12-REF``."""
    for text in (_squeezed(label), _parts(label)[0]):
        stem = text.rstrip(digits)
        if stem in _NUMBERED and stem != text:
            return int(text[len(stem) :])
    return None


def _net_labels(labels: Sequence[str]) -> set[str]:
    """The numbered electrodes, if they make up the cap and are not the spare inputs after a named one."""
    if _is_biosemi_net(labels):
        return set(filter(_in_biosemi_bank, labels))
    numbers = {label: number for label in labels if (number := _number_of(label)) is not None}
    named = sum(map(bool, standard_names(labels)))
    is_net = len(numbers) > named and min(numbers.values()) <= max(named, 1)
    return set(numbers) if is_net and len(numbers) >= min(_SMALLEST_NET, 4 * named) else set()


def _net_montage(labels: Sequence[str]) -> str | None:
    """MNE's name for the cap, where the labels settle it."""
    net = _net_labels(labels)
    if _is_biosemi_net(labels):
        return f"biosemi{len(net)}" if len(net) in (128, 160, 256) else None
    if net and all(label[0] == "E" and label[1:].isdecimal() for label in net):
        last = max(int(label[1:]) for label in net)
        caps = {64: "65_1.0", 65: "65_1.0", 128: "129", 129: "129", 256: "257", 257: "257"}
        return f"GSN-HydroCel-{caps[last]}" if last in caps else None
    return None


def standard_names(labels: Sequence[str]) -> list[str | None]:
    """Each label's 10-05 name, or None where it is not a scalp electrode against a common reference."""
    foreign = set(filter(_in_biosemi_bank, labels) if _is_biosemi_net(labels) else bipolar_labels(labels))
    electrodes = [electrode for electrode, _ in _all_parts(labels)]
    return [
        None if label in foreign or electrode in _EARS else _spellings().get(electrode)
        for label, electrode in zip(labels, electrodes, strict=True)
    ]


def bipolar_labels(labels: Sequence[str]) -> list[str]:
    """Labels such as ``Fp1-F7``, unless that second electrode is an ear or the reference of most."""
    parts = {
        label: own for label, own in zip(labels, _all_parts(labels), strict=True) if own[0] in _spellings()
    }
    seconds = Counter(second for _, second in parts.values())
    shared = {second for second, count in seconds.items() if count > len(parts) / 2 and len(parts) > 1}
    if sum(seconds[name] for name in _EARS | _BEHIND_EARS) > len(parts) / 2:
        shared |= _BEHIND_EARS
    return [
        label
        for label, (_, second) in parts.items()
        if second in _spellings() and second not in _EARS | shared
    ]


def _kinds(labels: Sequence[str]) -> list[str]:
    """What each label says of its channel. One that says nothing is taken for EEG."""
    net = _net_labels(labels)
    return [
        "eeg" if label in net else _kind(electrode if electrode in _spellings() else label)
        for label, (electrode, _) in zip(labels, _all_parts(labels), strict=True)
    ]


def _kind(label: str) -> str:
    electrode = _parts(label)[0]
    if electrode in _spellings():
        return "ear" if electrode in _EARS else "eeg"
    for kind, spellings in _KINDS.items():
        if any(spelling in label.lower() for spelling in spellings.split()):
            return kind
    is_biosemi_extra = electrode.rstrip(digits) == "EXG" != electrode
    return "other" if is_biosemi_extra or set(_words(label)) & set(_OTHER_WORDS.split()) else "eeg"


def _reference_name(text: str) -> str | None:
    """One name for the many spellings of a reference. Other words are kept as they are."""
    key = _squeezed(text).removesuffix("REFERENCED").removesuffix("REFERENCE")
    if key in ("", "NA", "NONE", "UNKNOWN"):
        return None
    for name, spellings in _REFERENCES.items():
        if key in spellings.split():
            return name
    return _spellings().get(key, text.strip())


def _references(labels: Sequence[str]) -> list[str | None]:
    """What each label says of its reference. Each side against its own ear, or the other's, is ``ears``."""
    seconds = [
        second if _kind(first if first in _spellings() else label) == "eeg" else ""
        for label, (first, second) in zip(labels, _all_parts(labels), strict=True)
    ]
    ears = set(seconds) & (_EARS | _BEHIND_EARS)
    names = [
        "ears"
        if second in ears and len(ears) > 1
        else _reference_name(second)
        if second[:1].isalpha()
        else None
        for second in seconds
    ]
    known = {"ears", *_REFERENCES, *electrode_positions()}
    electrodes = [electrode for electrode, _ in _all_parts(labels)]
    return [
        name if name in known or electrode in _spellings() else None
        for name, electrode in zip(names, electrodes, strict=True)
    ]


def scalp_channels(name: str, labels: Sequence[str]) -> list[str]:
    """A recording's standard names and a net's electrodes, each once; else its labels less auxiliary ones."""
    net = _net_labels(labels)
    names = [
        standard or (label if label in net else None)
        for standard, label in zip(standard_names(labels), labels, strict=True)
    ]
    found = list({site(name): name for name in names if name}.values())
    if bipolar_labels(labels) and len(bipolar_labels(labels)) >= len(found):
        raise _bipolar_error(name, labels)
    found = found or [label for label in dict.fromkeys(labels) if _kind(label) in ("eeg", "ear")]
    if not found:
        raise _no_eeg_error(name, labels)
    return found


def require_same_system(name: str, labels: Sequence[str], wanted: Sequence[str]) -> None:
    """Refuse to take a BioSemi net's ``C3`` for the 10-20 site, where nothing else wanted is of the net."""
    if _is_biosemi_net(labels) and all(standard_names(wanted)) and any(map(_in_biosemi_bank, wanted)):
        shared = [channel for channel in wanted if _in_biosemi_bank(channel)]
        raise SzdlError(
            f"{name} is a BioSemi net, whose {format_list(shared)} is no 10-20 site. "
            "To mean the net's own electrodes, add one such as A1 to data.channels=[...]; "
            "to mean 10-20 sites, give their names in a channels.tsv."
        )


def find_channels(name: str, labels: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Where each wanted channel is among ``labels``, by its standard name or else by the label itself."""
    standard = standard_names(labels)
    sites = [site(mapped or label) for mapped, label in zip(standard, labels, strict=True)]
    own = [site(label) for label in labels]
    indices, missing = [], []
    for channel in wanted:
        key = site(channel)
        matches = [i for i, found in enumerate(sites) if found == key]
        matches = matches or [i for i, found in enumerate(own) if found == key]
        if not matches and key in _EARS:
            matches = [i for i, (electrode, _) in enumerate(_all_parts(labels)) if electrode == key]
        if len(matches) > 1:
            raise SzdlError(
                f"{name} has more than one channel for {channel}: {format_list(labels[i] for i in matches)}. "
                "Leave it out with data.channels=[...], or rename one in the file."
            )
        indices += matches
        missing += [] if matches else [channel]
    if any(site(_parts(label)[0]) in map(site, missing) for label in bipolar_labels(labels)):
        raise _bipolar_error(name, labels)
    if missing:
        raise SzdlError(
            f"{name} has no channel {format_list(missing, 6)} (it has {format_list(labels)}). "
            "Choose channels with data.channels=[...]."
        )
    return indices


def common_channels(montages: Sequence[Sequence[str]]) -> list[str]:
    """The channels of the first montage that all others have, under any of their names."""
    nets = [_is_biosemi_net(montage) for montage in montages]
    shared = set.intersection(*({site(name) for name in montage} for montage in montages))
    if any(nets) and not all(nets):
        shared = {name for name in shared if not _in_biosemi_bank(name)}
    return [name for name in montages[0] if site(name) in shared]


def front_to_back(channels: Sequence[str]) -> list[str]:
    """Row by row from the forehead, left to right. Names outside the 10-05 system keep their order."""
    if _net_labels(channels):
        return list(channels)
    rows = ["FP", "AF", "F", "FC", "C", "CP", "P", "PO", "O", "I"]

    def place(name: str) -> tuple[int, float]:
        if name not in electrode_positions():
            return len(rows) + 1, 0
        letters = site(name).rstrip(digits + "ZH")
        row = {"FT": "FC", "T": "C", "TP": "CP"}.get(letters, letters)
        return [*rows, row].index(row), electrode_positions()[name][0]

    return sorted(channels, key=place)


def _bipolar_error(name: str, labels: Sequence[str]) -> SzdlError:
    return SzdlError(
        f"{name} has a bipolar montage ({format_list(bipolar_labels(labels))}), and szdl needs electrodes against "
        "one reference. Export it again with a referential montage."
    )


def _no_eeg_error(name: str, labels: Sequence[str]) -> SzdlError:
    return SzdlError(
        f"{name} has no EEG channel (it has {format_list(labels)}). Name some with data.channels=[...]."
    )


def kind_named(stated: str) -> str:
    """The kind for a type in BIDS's or EEGLAB's words. An unknown word leaves it to the label."""
    return next(
        (kind for kind, types in _STATED_KINDS.items() if stated.strip().upper() in types.split()), "eeg"
    )
