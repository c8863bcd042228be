"""The one figure of a run, with its interval and its verdict. Every output shows this one."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from szdl.design.design import Design
from szdl.design.intervals import Z, inflation

_MOST_PARTS = 200
# The jackknife understates the variance where few subjects of a group share a stratum.
_IN_STRATA = 1.25
# Without it, equal models that know nothing are told apart in a full 5 % of studies.
_OF_A_DIFFERENCE = 1.3


@dataclass(frozen=True)
class Headline:
    """``value`` is None if no two tested subjects can be compared. ``among`` qualifies the metric."""

    metric: str
    value: float | None
    interval: tuple[float, float]
    chance: float
    above_chance: bool
    among: str = ""

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> Self:
        return replace(cls(**facts), interval=tuple(facts["interval"]))

    def facts(self) -> dict[str, Any]:
        """As metrics.json has it."""
        return asdict(self) | {"interval": list(self.interval)}

    @property
    def title(self) -> str:
        return f"{self.metric[0].upper()}{self.metric[1:]} {self.among}".strip()

    @property
    def figure(self) -> str:
        """``0.810 (0.652 to 0.917)``."""
        return "n/a" if self.value is None else "{:.3f} ({:.3f} to {:.3f})".format(self.value, *self.interval)

    @property
    def verdict(self) -> str:
        if self.value is None:
            return "cannot be scored"
        return f"{'above' if self.above_chance else 'cannot be told from'} chance ({self.chance:g})"

    def __str__(self) -> str:
        return f"{self.title}: {self.figure}, {self.verdict}"


@dataclass
class Jackknife:
    """A table's score by repeat, in ``values``, and again without each part of its units, in ``without``."""

    design: Design
    crossed: bool
    values: np.ndarray
    without: np.ndarray
    labels: np.ndarray
    shares: np.ndarray
    whole_repeats: bool

    @classmethod
    def of(cls, table: pl.DataFrame, design: Design, crossed: bool) -> Self:
        """``table`` has a row for each subject, or segment, and repeat. ``crossed`` is ``is_crossed``."""
        table = scorable(table, design)
        people = table.unique("subject").sort("subject")
        _, unit, sizes = np.unique(design.column("unit", people["subject"]), False, True, True)
        # A fixed number of parts keeps the cost at that of a sort.
        count = min(len(sizes), _MOST_PARTS)
        part = (np.random.default_rng(0).permutation(len(sizes)) % max(count, 1))[unit]
        repeats, scores = table.with_columns(row=pl.col("subject").rank("dense") - 1).sort("repeat"), []
        for own in repeats.partition_by("repeat"):
            weights = part[own["row"].to_numpy()] != np.arange(-1, count)[:, None]
            scores.append(design.target.score(own, design.strata(own["subject"]), weights.astype(float)))
        known = np.array([own for own in scores if np.isfinite(own[0])]).reshape(-1, count + 1)
        whole = len(repeats.unique(["repeat", "subject"])) == len(people) * len(scores)
        return cls(
            design, crossed, known[:, 0], known[:, 1:], design.target.read(people)[0], 1 / sizes[unit], whole
        )

    @property
    def value(self) -> float | None:
        return float(self.values.mean()) if len(self.values) else None

    def variance(self, without: np.ndarray | None = None) -> float:
        """Repeats of the same subjects average out some of the folds' noise, and none of what they share."""
        without = self.without if without is None else without
        count = without.shape[1]
        variance = (count - 1) * without.mean(0).var()
        if self.whole_repeats:
            variance = (variance + (count - 1) * without.var(1).mean()) / 2
        if self.design.qualifier:
            variance *= _IN_STRATA
        if 1 < count < len(self.labels):  # Few, large units tell their variance poorly.
            from scipy.special import stdtrit

            variance *= (stdtrit(count - 1, 0.975) / Z) ** 2
        return float(variance)

    def headline(self) -> Headline:
        target, among = self.design.target, self.design.qualifier.strip()
        if self.value is None:
            return Headline(target.metric, None, (0.0, 1.0), target.chance, False, among)
        low, high = target.interval(self.value, self.variance(), self.labels, self.shares, self.crossed)
        return Headline(target.metric, self.value, (low, high), target.chance, low > target.chance, among)

    def less(self, other: "Jackknife") -> "Estimate":
        """The difference from another model on the same subjects."""
        assert self.value is not None and other.value is not None
        paired = self.without.shape == other.without.shape
        gaps = (
            self.without - other.without if paired else (self.without.mean(0) - other.without.mean(0))[None]
        )
        variance = (
            np.nan_to_num(self.variance(gaps), nan=1)
            * inflation(0, self.crossed or other.crossed)
            * _OF_A_DIFFERENCE
        )
        # Near a perfect score, a few pairs can make a difference that seems to have no variance.
        return Estimate.normal(self.value - other.value, variance + (2 / self.shares.sum()) ** 4)


@dataclass
class Estimate:
    """With its 95 % interval."""

    value: float
    low: float
    high: float

    @classmethod
    def normal(cls, value: float, variance: float) -> Self:
        return cls(float(value), float(value - Z * variance**0.5), float(value + Z * variance**0.5))

    @property
    def deviation(self) -> float:
        return (self.high - self.low) / (2 * Z)


def is_crossed(predictions: pl.DataFrame) -> bool:
    """Whether one split's test subjects may be another's training subjects."""
    tested = predictions.group_by("repeat", "fold").agg(pl.col("segment").sort())["segment"]
    return tested.n_unique() > 1


def scorable(table: pl.DataFrame, design: Design) -> pl.DataFrame:
    """Without the subjects who lack a covariate that is adjusted for."""
    lacking = {name for names in design.incomplete.values() for name in names}
    return table.filter(~pl.col("subject").is_in(lacking)) if lacking else table
