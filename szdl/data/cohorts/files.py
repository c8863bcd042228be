"""What cohorts of ordinary EEG files share."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from szdl.data.preprocessing._rebuilding import beyond_repair
from szdl.data.preprocessing.quality import vetted
from szdl.data.readers import open_recording, read_recording
from szdl.data.readers.base import Header, ReadOptions
from szdl.data.readers.channels import common_channels, front_to_back, site
from szdl.data.recording import Dataset, Recording, Source
from szdl.errors import SzdlError, condense_problems, format_list, raise_all

log = logging.getLogger(__name__)


def usable_channels(name: str, header: Header) -> list[str]:
    """A file's EEG channels, less the bad ones that cannot be rebuilt."""
    channels = header.eeg_channels(name)
    lost = beyond_repair([channel for channel in header.details if channel.name in channels])
    if len(set(lost)) == len(channels):
        raise SzdlError(f"{name} marks every EEG channel as bad. Leave it out with data.exclude=[...].")
    return [channel for channel in channels if channel not in lost]


@dataclass
class FileDataset(Dataset):
    """Each source is a file that ``szdl.data.readers`` can open."""

    @property
    def options(self) -> ReadOptions:
        return ReadOptions()

    def header(self, source: Source) -> Header:
        return open_recording(source.files[0], self.options)

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        recording = read_recording(
            source.files[0], channels, self.options, name=source.name, header=self.header(source)
        )
        return vetted(recording, unit_stated=self.options.unit is not None)

    def montages(self, sources: Sequence[Source]) -> dict[str, tuple[list[str], float]]:
        """Each readable recording's EEG channels and their rate. Reading the others reports them."""
        montages, problems = {}, []
        for source in sources:
            try:
                header = self.header(source)
                channels = usable_channels(source.name, header)
            except SzdlError as error:
                problems.append(str(error))
                continue
            pairs = zip(header.details, header.rates, strict=True)
            rates = [rate for channel, rate in pairs if channel.name in channels]
            montages[source.name] = channels, max(rates or header.rates)
        if not montages:
            raise_all(condense_problems(problems, [source.name for source in sources]))
        return montages

    def channels(self, sources: Sequence[Source]) -> list[str]:
        """Those that all recordings have, in an order that does not depend on any file's own."""
        montages = {name: channels for name, (channels, _) in self.montages(sources).items()}
        shared = common_channels(list(montages.values()))
        poorest = min(montages, key=lambda name: len(montages[name]))
        if not shared:
            raise SzdlError(
                f"The recordings have no EEG channel in common ({poorest} has {format_list(montages[poorest])}). "
                "Leave some out with data.exclude=[...]."
            )
        if lost := sorted(
            {site(name) for channels in montages.values() for name in channels} - set(map(site, shared))
        ):
            log.warning(
                "Not every recording has a usable %s, so only the %d channels in common are used.",
                format_list(lost, 8),
                len(shared),
            )
        return front_to_back(shared)

    def sfreq(self, sources: Sequence[Source]) -> float:
        return min(rate for _, rate in self.montages(sources).values())
