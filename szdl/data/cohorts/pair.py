"""Two cohorts as one, to train on the first and test on the second."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from szdl.data.cohort import Cohort
from szdl.data.cohorts.namesakes import CHOICES, with_namesakes
from szdl.data.cohorts.pooled import allow_absent_groups
from szdl.data.labels.groups import Groups
from szdl.data.readers.channels import common_channels
from szdl.data.recording import Dataset, LeftOut, Recording, Source
from szdl.errors import SzdlError, require_choice
from szdl.specs import added


@dataclass
class Pair(Dataset):
    """On their common channels and the lower of their rates. The column ``role`` tells them apart.

    ``namesakes`` says whether subjects of one name in both are the ``same`` person, ``different``, or
    ``auto``.
    """

    train: Dataset
    test: Dataset
    namesakes: str = added("auto")

    def __post_init__(self) -> None:
        require_choice("design.namesakes", self.namesakes, CHOICES)
        allow_absent_groups(self.test)
        self.sides = {"train": self.train, "test": self.test}
        self.name = f"{self.train.name}_to_{self.test.name}"  # type: ignore[misc]
        self.caveats = tuple(dict.fromkeys(self.train.caveats + self.test.caveats))  # type: ignore[misc]

    @property
    def simulated(self) -> bool:
        return self.train.simulated or self.test.simulated

    def sources(self) -> list[Source]:
        return [
            Source(
                f"{role}/{own.subject}",
                own.label,
                f"{role}/{own.name}",
                own.files,
                {**own.covariates, "role": role},
            )
            for role, dataset in self.sides.items()
            for own in dataset.sources()
        ]

    def _own(self, source: Source) -> Source:
        return replace(source, subject=source.subject.partition("/")[2], name=source.name.partition("/")[2])

    def _of(self, role: str, sources: Sequence[Source]) -> list[Source]:
        return [self._own(source) for source in sources if source.covariates["role"] == role]

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        return self.sides[source.covariates["role"]].read(self._own(source), channels)

    def check(self, channels: Sequence[str] | None) -> None:
        for dataset in self.sides.values():
            dataset.check(channels)

    def digests(self, source: Source) -> list[str]:
        return self.sides[source.covariates["role"]].digests(self._own(source))

    def sidecars(self, source: Source) -> list[Path]:
        dataset = self.sides[source.covariates["role"]]
        return dataset.sidecars(self._own(source)) if hasattr(dataset, "sidecars") else []

    def groups(self, sources: Sequence[Source]) -> Groups:
        return self.train.groups(self._of("train", sources))

    @property
    def target(self) -> str | None:
        return getattr(self.train, "target", None)

    def links(self, sources: Sequence[Source]) -> list[tuple[str, ...]]:
        return [
            tuple(f"{role}/{subject}" for subject in link)
            for role, dataset in self.sides.items()
            for link in dataset.links(self._of(role, sources))
        ]

    def reviewed(self, cohort: Cohort) -> Cohort:
        """``prepare`` ends with this, since it takes the signals to tell who is in both."""
        return with_namesakes(cohort, self.sides, self.namesakes)

    def left_out(self, sources: Sequence[Source]) -> list[LeftOut]:
        return [
            LeftOut(f"{role}/{file.name}", file.reason)
            for role, dataset in self.sides.items()
            for file in dataset.left_out(self._of(role, sources))
        ]

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        own = [dataset.warnings(self._of(role, sources)) for role, dataset in self.sides.items()]
        return list(dict.fromkeys(own[0] + own[1]))

    def channels(self, sources: Sequence[Source]) -> list[str]:
        shared = common_channels(
            [dataset.channels(self._of(role, sources)) for role, dataset in self.sides.items()]
        )
        if not shared:
            raise SzdlError(
                f"{self.train.name} and {self.test.name} share no channel. "
                "Name some with data.channels=[...], or use model=portable, which needs none in common."
            )
        return shared

    def sfreq(self, sources: Sequence[Source]) -> float:
        return min(dataset.sfreq(self._of(role, sources)) for role, dataset in self.sides.items())
