"""The primary metric of a run, with its confidence interval. Every output shows this same value.

Its key in metrics.json is ``headline``.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from szdl.design.design import Design
from szdl.design.intervals import Z, estimate_variance_inflation

# Leaving out at most this many blocks of subjects keeps the jackknife's cost at that of a sort.
_MAX_JACKKNIFE_BLOCKS = 200
# The jackknife understates the variance where a stratum has few subjects of one group.
_INFLATION_WITH_STRATA = 1.25
# Without this factor, two equally uninformative models differ significantly in a full 5 % of studies.
_INFLATION_OF_DIFFERENCE = 1.3


@dataclass(frozen=True)
class Headline:
    """The primary metric of a run.

    Args:
        metric: Its name: ``AUC``, ``mean AUC`` or ``R2``.
        value: Its value, or None if no two test subjects can be compared.
        interval: The 95 % confidence interval.
        chance: The chance level.
        above_chance: Whether the entire interval lies above the chance level.
        among: Which subjects are compared, such as ``within sites``. It is empty if all are.
    """

    metric: str
    value: float | None
    interval: tuple[float, float]
    chance: float
    above_chance: bool
    among: str = ""

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        """Restore the primary metric from the result of ``to_dict``."""
        return replace(cls(**fields), interval=tuple(fields["interval"]))

    def to_dict(self) -> dict[str, Any]:
        """Return the primary metric as plain data for metrics.json."""
        return asdict(self) | {"interval": list(self.interval)}

    @property
    def title(self) -> str:
        """The full name, such as ``Mean AUC within sites``."""
        return f"{self.metric[0].upper()}{self.metric[1:]} {self.among}".strip()

    @property
    def figure(self) -> str:
        """The value and its interval as text, such as ``0.810 (0.652 to 0.917)``."""
        if self.value is None:
            return "n/a"
        low, high = self.interval
        return f"{self.value:.3f} ({low:.3f} to {high:.3f})"

    @property
    def verdict(self) -> str:
        """The comparison with the chance level, in a few words."""
        if self.value is None:
            return "cannot be scored"
        if self.above_chance:
            return f"above chance ({self.chance:g})"
        return f"not significantly above chance ({self.chance:g})"

    def __str__(self) -> str:
        return f"{self.title}: {self.figure}, {self.verdict}"


@dataclass
class Estimate:
    """A value with the lower and upper limit of its 95 % confidence interval."""

    value: float
    low: float
    high: float

    @classmethod
    def from_variance(cls, value: float, variance: float) -> Self:
        """Make an estimate with the interval of a normal distribution."""
        return cls(float(value), float(value - Z * variance**0.5), float(value + Z * variance**0.5))

    @property
    def standard_error(self) -> float:
        """The standard error that the width of the interval implies."""
        return (self.high - self.low) / (2 * Z)


@dataclass
class Jackknife:
    """A delete-a-block jackknife of the primary metric, from which its confidence interval is computed.

    A block is the set of test subjects that one replicate leaves out. It is one split group or, in a large
    cohort, several split groups chosen at random.

    Args:
        design: The design by which the predictions were scored.
        crossed: True for cross-validation, where one split's test subjects are training subjects in another.
            False for a single split.
        values: The metric on all subjects, ``(repeat,)``. Repeats that cannot be scored are omitted.
        replicates: The metric without each block, ``(repeat, block)``.
        labels: The test subjects' labels, ``(subject,)``.
        shares: One divided by the size of each subject's split group, ``(subject,)``.
        repeats_test_everyone: Whether every repeat tests the same subjects.
    """

    design: Design
    crossed: bool
    values: np.ndarray
    replicates: np.ndarray
    labels: np.ndarray
    shares: np.ndarray
    repeats_test_everyone: bool

    @classmethod
    def from_table(cls, table: pl.DataFrame, design: Design, crossed: bool) -> Self:
        """Score a predictions table. Subjects who lack an adjusted covariate are excluded.

        Args:
            table: Predictions with a row per repeat and subject, or per repeat and segment.
            design: The design by which to score them.
            crossed: The result of ``is_crossed`` for the run's predictions.

        Returns:
            The jackknife.
        """
        table = _drop_incomplete_subjects(table, design)
        subjects = table.unique("subject").sort("subject")
        _, split_group_index, split_group_sizes = np.unique(
            design.get_split_groups(subjects["subject"]), return_inverse=True, return_counts=True
        )
        n_blocks = min(len(split_group_sizes), _MAX_JACKKNIFE_BLOCKS)
        split_group_blocks = np.random.default_rng(0).permutation(len(split_group_sizes)) % max(n_blocks, 1)
        subject_blocks = split_group_blocks[split_group_index]
        # There is no block -1, so the first resample keeps all subjects.
        omitted_blocks = np.arange(-1, n_blocks)[:, None]

        table = table.with_columns(subject_index=pl.col("subject").rank("dense") - 1).sort("repeat")
        scores = []
        for repeat in table.partition_by("repeat"):
            weights = (subject_blocks[repeat["subject_index"].to_numpy()] != omitted_blocks).astype(float)
            scores.append(design.target.score(repeat, design.make_strata(repeat["subject"]), weights))
        defined = np.array([row for row in scores if np.isfinite(row[0])]).reshape(-1, n_blocks + 1)
        return cls(
            design,
            crossed,
            values=defined[:, 0],
            replicates=defined[:, 1:],
            labels=design.target.read_predictions(subjects)[0],
            shares=1 / split_group_sizes[split_group_index],
            repeats_test_everyone=len(table.unique(["repeat", "subject"])) == len(subjects) * len(scores),
        )

    @property
    def value(self) -> float | None:
        """The mean of the metric over repeats, or None if no repeat can be scored."""
        return float(self.values.mean()) if len(self.values) else None

    def estimate_variance(self, replicates: np.ndarray | None = None) -> float:
        """Estimate the variance of the metric over test subjects.

        Repeats on the same subjects average out part of the noise of drawing folds, but none of the noise
        that comes from the subjects themselves.

        Args:
            replicates: Jackknife replicates of another quantity, such as a difference, ``(repeat, block)``.
                The default is the metric's.

        Returns:
            The variance.
        """
        if replicates is None:
            replicates = self.replicates
        n_blocks = replicates.shape[1]
        variance = (n_blocks - 1) * replicates.mean(0).var()
        if self.repeats_test_everyone:
            variance = (variance + (n_blocks - 1) * replicates.var(1).mean()) / 2
        if self.design.qualifier:
            variance *= _INFLATION_WITH_STRATA
        if 1 < n_blocks < len(self.labels):
            from scipy.special import stdtrit

            # A few large split groups give an uncertain variance, so use Student's t instead of the normal.
            variance *= (stdtrit(n_blocks - 1, 0.975) / Z) ** 2
        return float(variance)

    def to_headline(self) -> Headline:
        """Return the metric with its confidence interval."""
        target = self.design.target
        among = self.design.qualifier.strip()
        if self.value is None:
            return Headline(target.metric, None, (0.0, 1.0), target.chance, False, among)
        low, high = target.compute_interval(
            self.value, self.estimate_variance(), self.labels, self.shares, self.crossed
        )
        return Headline(target.metric, self.value, (low, high), target.chance, low > target.chance, among)

    def subtract(self, other: "Jackknife") -> Estimate:
        """Estimate the paired difference from another model.

        Args:
            other: The other model's jackknife on the same subjects. Both must have a ``value``.

        Returns:
            This model's metric minus the other's.
        """
        assert self.value is not None and other.value is not None
        if self.replicates.shape == other.replicates.shape:
            differences = self.replicates - other.replicates
        else:
            differences = (self.replicates.mean(0) - other.replicates.mean(0))[None]
        variance = (
            np.nan_to_num(self.estimate_variance(differences), nan=1)
            * estimate_variance_inflation(0, self.crossed or other.crossed)
            * _INFLATION_OF_DIFFERENCE
        )
        # Near a perfect score, a few pairs of subjects can make a difference that seems to have no variance.
        min_variance = (2 / self.shares.sum()) ** 4
        return Estimate.from_variance(self.value - other.value, variance + min_variance)


def is_crossed(predictions: pl.DataFrame) -> bool:
    """Tell whether one split's test subjects may be another's training subjects.

    Args:
        predictions: A run's predictions, with a row per repeat and segment.

    Returns:
        True if the splits do not all have the same test set.
    """
    test_sets = predictions.group_by("repeat", "fold").agg(pl.col("segment").sort())["segment"]
    return test_sets.n_unique() > 1


def _drop_incomplete_subjects(table: pl.DataFrame, design: Design) -> pl.DataFrame:
    """Remove the rows of subjects who lack a covariate that is adjusted for."""
    incomplete = {subject for subjects in design.incomplete.values() for subject in subjects}
    return table.filter(~pl.col("subject").is_in(incomplete)) if incomplete else table
