"""The base class of datasets whose recordings are ordinary EEG files."""

from collections.abc import Sequence
from dataclasses import dataclass

from szdl.data.preprocessing.channels import find_unrepairable_channels
from szdl.data.preprocessing.quality import add_quality_notices
from szdl.data.readers import open_recording, read_recording
from szdl.data.readers.base import Header, ReadOptions
from szdl.data.readers.channels import canonical_channel, find_common_channels, sort_front_to_back
from szdl.data.recording import Dataset, Recording, Source
from szdl.errors import SzdlError, condense_problems, format_list, raise_all
from szdl.notices import Notice, notify


def list_usable_channels(name: str, header: Header) -> list[str]:
    """List a file's EEG channels, except the bad ones that cannot be interpolated.

    Args:
        name: What to call the recording in an error.
        header: The file's header.

    Returns:
        The channels' names, in the file's order.
    """
    channels = header.list_eeg_channels(name)
    unusable = find_unrepairable_channels([channel for channel in header.details if channel.name in channels])
    if len(set(unusable)) == len(channels):
        raise SzdlError(f"{name} marks every EEG channel as bad. Exclude it with data.exclude=[...].")
    return [channel for channel in channels if channel not in unusable]


@dataclass
class FileDataset(Dataset):
    """A dataset in which each source is a file that ``szdl.data.readers`` can open.

    A subclass needs to implement only ``sources``.
    """

    @property
    def options(self) -> ReadOptions:
        """The settings for opening the files."""
        return ReadOptions()

    def header(self, source: Source) -> Header:
        """Open a source's file and return its header."""
        return open_recording(source.files[0], self.options)

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        """Read a recording, and check its unit and quality. See ``Dataset.read``."""
        recording = read_recording(
            source.files[0], channels, self.options, name=source.name, header=self.header(source)
        )
        return add_quality_notices(recording, unit_stated=self.options.unit is not None)

    def read_montages(self, sources: Sequence[Source]) -> dict[str, tuple[list[str], float]]:
        """Read the usable EEG channels of each recording from its header.

        A file that cannot be opened is skipped, because reading it later reports the error. Only if no file
        can be opened are the errors raised here.

        Args:
            sources: The recordings.

        Returns:
            By recording: the channels' names, and their highest sampling rate in hertz.
        """
        montages, problems = {}, []
        for source in sources:
            try:
                header = self.header(source)
                channels = list_usable_channels(source.name, header)
            except SzdlError as error:
                problems.append(str(error))
                continue
            channel_rates = zip(header.details, header.rates, strict=True)
            rates = [rate for channel, rate in channel_rates if channel.name in channels]
            montages[source.name] = channels, max(rates or header.rates)
        if not montages:
            raise_all(condense_problems(problems, [source.name for source in sources]))
        return montages

    def channels(self, sources: Sequence[Source]) -> list[str]:
        """Return the channels that all recordings have, ordered from the front of the head to the back."""
        montages = {name: channels for name, (channels, _) in self.read_montages(sources).items()}
        shared = find_common_channels(list(montages.values()))
        if not shared:
            smallest = min(montages, key=lambda name: len(montages[name]))
            raise SzdlError(
                f"The recordings have no EEG channel in common ({smallest} has "
                f"{format_list(montages[smallest])}). Exclude the recordings that have other channels with "
                "data.exclude=[...]."
            )
        all_channels = {canonical_channel(name) for channels in montages.values() for name in channels}
        if dropped := sorted(all_channels - set(map(canonical_channel, shared))):
            text = (
                f"Not every recording has a usable {format_list(dropped, 8)}, so only the {len(shared)} "
                "channels in common are used. To choose the channels, set data.channels=[...]."
            )
            notify(Notice("channels_not_shared", "assumption", text))
        return sort_front_to_back(shared)

    def sfreq(self, sources: Sequence[Source]) -> float:
        """Return the lowest sampling rate among the recordings, in hertz."""
        return min(rate for _, rate in self.read_montages(sources).values())


def to_string_list(setting: object) -> list[str]:
    """Convert a setting that may be None, one value or a list, such as ``data.exclude=7``, to strings."""
    if setting is None:
        return []
    values = setting if isinstance(setting, list | tuple) else [setting]
    return [str(value) for value in values]
