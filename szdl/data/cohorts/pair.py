"""Two datasets combined, to train on the first and test on the second."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from szdl.data.cohort import Cohort
from szdl.data.cohorts.namesakes import NAMESAKE_CHOICES, link_namesakes
from szdl.data.cohorts.pooled import combine_notices, select_member_sources, strip_member
from szdl.data.labels.groups import Groups
from szdl.data.readers.channels import find_common_channels
from szdl.data.recording import Dataset, ExcludedFile, Recording, Source
from szdl.errors import SzdlError, require_choice
from szdl.notices import Notice
from szdl.specs import added


@dataclass
class Pair(Dataset):
    """Two datasets on their shared channels, at the lower of their sampling rates.

    Subjects and recordings get the prefix ``train/`` or ``test/``, and the column ``role`` has the same
    information. The methods of ``Dataset`` are forwarded to ``train`` and ``test``.

    Args:
        train: The dataset to train on.
        test: The dataset to test on.
        namesakes: Whether subjects with the same ID in both are the ``same`` person, ``different``, or
            ``auto`` to decide from their signals.
    """

    train: Dataset
    test: Dataset
    namesakes: str = added("auto")

    def __post_init__(self) -> None:
        require_choice("design.namesakes", self.namesakes, NAMESAKE_CHOICES)
        self.test.may_lack_groups = True
        self.sides = {"train": self.train, "test": self.test}
        self.name = f"{self.train.name}_to_{self.test.name}"  # type: ignore[misc]
        self.caveats = tuple(dict.fromkeys(self.train.caveats + self.test.caveats))  # type: ignore[misc]

    @property
    def simulated(self) -> bool:
        """Whether the training or the test dataset is synthetic."""
        return self.train.simulated or self.test.simulated

    @property
    def target(self) -> str | None:  # type: ignore[override]
        """The column that the training dataset predicts by regression, if any."""
        return self.train.target

    def check(self, channels: Sequence[str] | None) -> None:
        """Check the settings of the training and test datasets."""
        for dataset in self.sides.values():
            dataset.check(channels)

    def sources(self) -> list[Source]:
        """List the recordings of both datasets, with the prefix and ``role`` of ``train`` or ``test``."""
        return [
            Source(
                f"{role}/{source.subject}",
                source.label,
                f"{role}/{source.name}",
                source.files,
                {**source.covariates, "role": role},
            )
            for role, dataset in self.sides.items()
            for source in dataset.sources()
        ]

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        """Read a recording from the training or test dataset, whichever it belongs to."""
        return self._get_side(source).read(strip_member(source), channels)

    def digests(self, source: Source) -> list[str]:
        """Return the digests of a recording's files."""
        return self._get_side(source).digests(strip_member(source))

    def sidecars(self, source: Source) -> list[Path]:
        """Return the other files that change how a recording is read."""
        return self._get_side(source).sidecars(strip_member(source))

    def has_raw_files(self, sources: Sequence[Source]) -> bool:
        """Check whether the training and test datasets can be read again without a download."""
        return all(dataset.has_raw_files(side) for _, dataset, side in self._split_by_side(sources))

    def channels(self, sources: Sequence[Source]) -> list[str]:
        """Return the channels that the training and test datasets share."""
        shared = find_common_channels(
            [dataset.channels(side) for _, dataset, side in self._split_by_side(sources)]
        )
        if not shared:
            raise SzdlError(
                f"{self.train.name} and {self.test.name} share no channel. "
                "Name some with data.channels=[...], or use model=portable, which needs none in common."
            )
        return shared

    def sfreq(self, sources: Sequence[Source]) -> float:
        """Return the lower of the training and test datasets' sampling rates, in hertz."""
        return min(dataset.sfreq(side) for _, dataset, side in self._split_by_side(sources))

    def groups(self, sources: Sequence[Source]) -> Groups:
        """Return the training dataset's names for the classes."""
        return self.train.groups(select_member_sources(sources, "train"))

    def links(self, sources: Sequence[Source]) -> list[tuple[str, ...]]:
        """Return the sets of subjects who must share a fold, as each of the two datasets lists them."""
        return [
            tuple(f"{role}/{subject}" for subject in link)
            for role, dataset, side in self._split_by_side(sources)
            for link in dataset.links(side)
        ]

    def reviewed(self, cohort: Cohort) -> Cohort:
        """Link the subjects who have the same ID in both datasets, if they are judged to be one person."""
        return link_namesakes(cohort, self.sides, self.namesakes)

    def left_out(self, sources: Sequence[Source]) -> list[ExcludedFile]:
        """Return the excluded files of the training and test datasets."""
        return [
            ExcludedFile(f"{role}/{file.name}", file.reason)
            for role, dataset, side in self._split_by_side(sources)
            for file in dataset.left_out(side)
        ]

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        """Return the warnings of the training and test datasets, each once."""
        by_role = {role: dataset.warnings(side) for role, dataset, side in self._split_by_side(sources)}
        return list(combine_notices(by_role))

    def notices(self, sources: Sequence[Source]) -> list[Notice]:
        """Return the notices of the training and test datasets."""
        return combine_notices(
            {role: dataset.notices(side) for role, dataset, side in self._split_by_side(sources)}
        )

    def _get_side(self, source: Source) -> Dataset:
        return self.sides[source.covariates["role"]]

    def _split_by_side(self, sources: Sequence[Source]) -> list[tuple[str, Dataset, list[Source]]]:
        """Return ``(role, dataset, sources)`` for train and test, with the sources' prefixes removed."""
        return [(role, dataset, select_member_sources(sources, role)) for role, dataset in self.sides.items()]
