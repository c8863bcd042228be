"""What is tested: a value for each subject, and the cause that it would point to."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from szdl.data.readers.channels import site
from szdl.data.survey.examination import Examined
from szdl.data.survey.traits import (
    CORE,
    FREQS,
    Traits,
    band,
    core_level,
    edge,
    highest_frequency,
    line,
)
from szdl.spectrum import bands

_CORE_BANDS = bands(*CORE, split=16)


@dataclass
class Suspect:
    """``values`` are numbers with NaN for missing, or text with an empty string.

    Args:
        cause: several suspects may point to one, which then gives one finding.
        measure: what the values are, as it reads within a sentence.
        least: the smallest difference between the groups that the cause would make.
        witnesses: ``(subject, value)``, of which the typical one must also differ by ``least``, the same way.
        as_recorded: another reference would change the values too.
        kind: which of a cause's measures it is, where that decides what it explains.
        column: it comes from the label table, and ``cause`` is its header.
        features: ``(subject, feature)``, tested jointly in place of the values.
    """

    cause: str
    measure: str
    values: np.ndarray
    unit: str = ""
    least: float = 0
    witnesses: np.ndarray | None = None
    as_recorded: bool = False
    kind: str = ""
    column: bool = False
    features: np.ndarray | None = None

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind == "f"

    @property
    def known(self) -> np.ndarray:
        return np.isfinite(self.values) if self.numeric else self.values != ""

    def banded(self) -> "Suspect":
        """In up to four ranges, for a group that lies in the middle of the other or on both sides of it."""
        known = self.values[self.known]
        cuts = np.unique(known)
        if len(cuts) > 6:
            cuts = np.unique(np.quantile(known, [0.25, 0.5, 0.75, 1], method="lower"))
        bins, names = np.searchsorted(cuts, self.values), np.full(len(self.values), "", object)
        for index in np.unique(bins[self.known]):
            ends = np.unique(np.quantile(self.values[bins == index], [0, 1]))
            names[bins == index] = f"{' to '.join(f'{end:.7g}' for end in ends)} {self.unit}".strip()
        return replace(self, values=names, unit="", least=0)


class People:
    """The recordings by subject, in the order of the subjects' names."""

    def __init__(self, examined: Sequence[Examined]) -> None:
        self.examined = examined
        owned: dict[str, list[Examined]] = {}
        for one in examined:
            owned.setdefault(one.source.subject, []).append(one)
        self.names = sorted(owned)
        self.recordings = [owned[name] for name in self.names]
        self.labels = np.array([own[0].source.label for own in self.recordings])

    def mean(self, value: Callable[[Examined], Any]) -> np.ndarray:
        """Over each subject's recordings, of numbers or arrays. None is missing."""
        found = [[np.asarray(value(one), float) for one in own] for own in self.recordings]
        shape = max((each.shape for own in found for each in own), key=len)
        if all(len(own) == 1 and own[0].shape == shape for own in found):
            return np.array(found)[:, 0]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Mean of empty slice")
            return np.array([np.nanmean([np.broadcast_to(each, shape) for each in own], 0) for own in found])

    def trait(self, value: Callable[[Traits], Any]) -> np.ndarray:
        return self.mean(lambda one: one.traits and value(one.traits))

    def usual(self, value: Callable[[Examined], str | None]) -> np.ndarray:
        """The most frequent text among each subject's recordings."""
        counts = [Counter(filter(None, map(value, own))) for own in self.recordings]
        return np.array([str(max(sorted(own), key=own.__getitem__, default="")) for own in counts], object)


def from_signals(people: People) -> Iterator[Suspect]:
    if not any(one.traits for one in people.examined):
        return
    top = highest_frequency(min(one.stated.sfreq for one in people.examined if one.traits))
    edges = people.trait(lambda traits: edge(traits.spectrum[0], top))
    yield from _reference(people)
    yield from _low_pass(people, edges, top)
    # Muscle is sought where the filters of most recordings have left something to find.
    lower = np.nanquantile(edges, 0.25)
    for view in (0, 1):
        for suspect in _levels(people, view, top if lower >= top else 0.7 * lower):
            yield replace(suspect, as_recorded=view == 0)
    offset = people.trait(lambda traits: max(traits.offset - core_level(traits.spectrum[0]), 10))
    yield Suspect(
        "offset", "the channels' constant offset, relative to the EEG,", offset, "dB", 6, None, True
    )
    lost = people.trait(lambda traits: traits.lost_rank)
    yield Suspect("rank", "the number of dimensions that the signal lacks", lost, least=0.5)


def _reference(people: People) -> Iterator[Suspect]:
    inferred = people.usual(lambda one: one.traits.reference if one.traits else None)
    yield Suspect("reference", "the reference that the signal shows", inferred, kind="named")
    stated = people.usual(lambda one: one.stated.reference)
    yield Suspect("reference", "the reference that the header states", stated, kind="named")
    common = people.trait(lambda traits: traits.common)
    yield Suspect("reference", "the part that all channels share", common, "dB", 3, kind="shape")

    shared = sorted(set.intersection(*({*map(site, one.stated.channels)} for one in people.examined)))

    def pattern(one: Examined) -> np.ndarray | None:
        sites = [site(name) for name in one.stated.channels]
        return one.traits.pattern[[sites.index(name) for name in shared]] if one.traits else None

    if len(shared) > 2:
        patterns = people.mean(pattern)
        centred = np.nan_to_num(patterns - np.nan_to_num(patterns).mean(0))
        main = centred @ np.linalg.svd(centred, full_matrices=False)[2][0] / np.sqrt(len(shared))
        measure = "how the part that all channels share is spread over the head"
        yield Suspect("reference", measure, main.round(3), least=0.15, kind="shape")


def _low_pass(people: People, edges: np.ndarray, top: float) -> Iterator[Suspect]:
    yield Suspect(
        "low-pass", f"the end of the spectrum (sought up to {top:.0f} Hz)", edges, "Hz", 2, kind="end"
    )
    # An amplifier's own filter only reaches down to its noise.
    knees = people.trait(lambda traits: edge(traits.spectrum[0], top, depth=17))
    names = [
        "" if np.isnan(knee) else "none" if knee >= top else f"{low:.0f} to {low + 5:.0f} Hz"
        for knee, low in zip(knees, knees // 5 * 5, strict=True)
    ]
    yield Suspect("low-pass", "the first steep fall of the spectrum", np.array(names, object), kind="knee")


def _levels(people: People, view: int, top: float) -> Iterator[Suspect]:
    """``view`` is 0 for the signal as recorded, and 1 for its average reference."""
    spectra = people.trait(lambda traits: traits.spectrum[view])
    core = core_level(spectra)
    levels = np.transpose([spectra[:, band(*ends)].mean(1) for ends in _CORE_BANDS])
    within = f"from {CORE[0]} to {CORE[1]} Hz"
    yield Suspect("gain", f"the power at all frequencies {within}", core, "dB", 2, levels)
    for frequency in (50, 60):
        peak, level = np.transpose([line(spectrum, frequency) for spectrum in spectra])
        measure = f"the peak at {frequency} Hz, above its neighbours,"
        yield Suspect(f"mains at {frequency} Hz", measure, peak, "dB", 2, level[:, None])
    # One rhythm of the brain moves the core too, so these must differ relative to most of its bands.
    drift = people.trait(lambda traits: traits.drift[view])
    measure = f"the power below 0.5 Hz, relative to that {within},"
    yield Suspect("drift", measure, drift - core, "dB", 3, drift[:, None] - levels)
    loudest = people.trait(lambda traits: traits.loudest[view])
    for kind, low, high in [("low", 20, min(35, top)), ("high", 35, min(70, top))]:
        if len(FREQS[band(low, high)]) >= 8:
            level = np.median(loudest[:, band(low, high)], 1)
            measure = f"the power from {low} to {high:.0f} Hz, relative to that {within},"
            yield Suspect("muscle", measure, level, "dB", 3, (level + core)[:, None] - levels, kind=kind)


def from_files(people: People) -> Iterator[Suspect]:
    def stated(name: str) -> np.ndarray:
        return people.mean(lambda one: getattr(one.stated, name))

    seconds, rates = stated("seconds"), stated("sfreq").round(1)
    yield Suspect("length", "the length of a recording", seconds, "s", 0.02 * float(np.median(seconds)))
    yield Suspect("rate", "the sampling rate", rates, "Hz").banded()
    dates = Suspect("date", "the date in the file", stated("date"))
    yield from (dates, replace(dates, values=dates.values.round(3)).banded())
    yield Suspect("device", "the device that the file names", people.usual(lambda one: one.stated.device))
    yield Suspect("format", "the file format", people.usual(lambda one: one.stated.format))
    yield Suspect("drift", "the high-pass that the header states", stated("highpass"), "Hz").banded()
    # Where no filter is stated, some libraries write half of the rate.
    filters = np.where(stated("lowpass") < 0.49 * rates, stated("lowpass"), np.nan)
    yield Suspect("low-pass", "the low-pass that the header states", filters, "Hz").banded()

    omitted = 100 * stated("omitted") / np.maximum(stated("omitted") + seconds, 1e-9)
    yield Suspect("left out", "the share of a file that is marked bad or invalid", omitted, "%", 1)
    rejected = 100 * people.mean(lambda one: one.rejected)
    yield Suspect("left out", "the share of segments that were rejected", rejected, "%", 1)
    yield Suspect("rebuilt", "the number of channels marked as bad", stated("bad_channels"))
    yield Suspect("rebuilt", "the number of rebuilt channels", people.mean(lambda one: one.rebuilt))
