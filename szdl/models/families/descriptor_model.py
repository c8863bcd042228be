"""What the models share that see each recording as one row of descriptors."""

import zipfile
import zlib
from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import own_channels
from szdl.errors import SzdlError, raise_all
from szdl.frontends.steady import USABLE, Steady
from szdl.models.base import Model, Needs
from szdl.models.families import descriptors
from szdl.models.outputs import EVERY_KIND
from szdl.progress import track

_LEAST_HZ = 8
_LEAST_SEGMENT_SECONDS = 0.5
_LEAST_SECONDS = 2
_BATCH_SAMPLES = 2**20
# Part of the cache's key: raise it when the descriptors change.
_VERSION = 1


@dataclass
class Described:
    """A record of ``values`` for each recording, a segment that stands for it, and each segment's record."""

    values: np.ndarray
    first: np.ndarray
    unit: np.ndarray


@dataclass(kw_only=True)
class DescribedModel(Model):
    """``fmax`` is the top of the band in hertz. It is lowered to what the cohort's rate can hold."""

    fmax: float = 45

    def __post_init__(self) -> None:
        if not _LEAST_HZ <= self.fmax <= USABLE * 128:
            raise SzdlError(f"fmax={self.fmax:g} does not suit this model. Give {_LEAST_HZ} to 57 Hz.")

    @property
    @abstractmethod
    def descriptors(self) -> list[str]:
        """Names from ``descriptors.BLOCKS``."""

    @property
    def targets(self) -> tuple[str, ...]:
        return EVERY_KIND

    @property
    def ignores(self) -> tuple[str, ...]:
        return ("gain", "reference", "offset", "drift", "mains")

    def needs(self, sfreq: float) -> Needs:
        return Needs(montage="montage" not in self.ignores, unit=False, sfreq=min(sfreq, self.fmax / USABLE))

    @property
    def min_recording_seconds(self) -> float:
        return _LEAST_SECONDS

    def prepare(self, cohort: Cohort) -> None:
        self._whole_recordings(cohort)

    def described(self, cohort: Cohort, rows: np.ndarray) -> Described:
        """The recordings among ``rows``, each from those of its segments alone."""
        owners = _owners(cohort)
        chosen, first, unit = np.unique(owners[rows], return_index=True, return_inverse=True)
        values = self._whole_recordings(cohort)[chosen]
        for index in np.flatnonzero(np.bincount(unit) != np.bincount(owners)[chosen]):
            own = np.flatnonzero(owners == chosen[index])
            key = self._key("segments", int(chosen[index]))
            records = cohort.cached(key, lambda own=own: self._statistics(cohort, own))  # type: ignore[misc]
            if len(part := descriptors.audible(records[np.isin(own, rows)])):
                values[index] = descriptors.describe(part, self.descriptors)
        return Described(values, rows[first], unit)

    def _key(self, *parts: object) -> list[object]:
        return ["descriptors", _VERSION, self.fmax, self.descriptors, *parts]

    def _steady(self, cohort: Cohort) -> Steady:
        seconds = cohort.signals.shape[-1] / cohort.sfreq
        if USABLE * cohort.sfreq < _LEAST_HZ:
            raise SzdlError(
                f"This model needs a rate of {np.ceil(_LEAST_HZ / USABLE):g} Hz or more, and the data have "
                f"{cohort.sfreq:g} Hz. Check data.sfreq and data.rate."
            )
        if seconds < _LEAST_SEGMENT_SECONDS:
            raise SzdlError(
                f"This model needs segments of {_LEAST_SEGMENT_SECONDS} s or more, and these last "
                f"{seconds:.2g} s. Raise data.segment_seconds."
            )
        return Steady(sfreq=cohort.sfreq, fmax=self.fmax)

    def _statistics(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        steady, channels = self._steady(cohort), own_channels(cohort, rows[0])
        step = max(1, _BATCH_SAMPLES // cohort.signals[0].size)
        batches = (cohort.signals[rows[start : start + step]] for start in range(0, len(rows), step))
        return np.concatenate(
            [descriptors.statistics(batch[:, channels], steady, self.descriptors) for batch in batches]
        )

    def _whole_recordings(self, cohort: Cohort) -> np.ndarray:
        def compute() -> np.ndarray:
            owners, seconds = _owners(cohort), cohort.signals.shape[-1] / cohort.sfreq
            values, problems = [], []
            for owner in track(range(owners.max() + 1), "Describing recordings"):
                rows = np.flatnonzero(owners == owner)
                records = descriptors.audible(self._statistics(cohort, rows))
                if problem := _too_little(cohort.table["recording"][int(rows[0])], len(records) * seconds):
                    problems.append(problem)
                else:
                    values.append(descriptors.describe(records, self.descriptors))
            raise_all(problems)
            return np.array(values)

        return cohort.cached(self._key(), compute)


def read_arrays(path: Path, *names: str) -> list[np.ndarray]:
    """From a saved model's archive, which may hold no pickle."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            return [archive[name] for name in names]
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise SzdlError(f"{path} is missing or damaged. Restore it.") from error


def _owners(cohort: Cohort) -> np.ndarray:
    """Each segment's index among the sorted recordings."""
    return cohort.table["recording"].rank("dense").to_numpy().astype(int) - 1


def _too_little(name: str, seconds: float) -> str | None:
    if seconds == 0:
        return (
            f"{name} is flat, or the same on all channels, so the average reference leaves nothing of it. "
            "Look at it with szdl inspect, or leave it out."
        )
    if seconds < _LEAST_SECONDS:
        return (
            f"{name} gives {seconds:.2g} s of signal, and this model needs {_LEAST_SECONDS} s or more. "
            "Use a longer recording, or leave it out."
        )
    return None
