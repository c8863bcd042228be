"""Simulates studies with a known true score, and runs them through szdl's splits, fold loop and scoring."""

import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.special import softmax
from scipy.stats import rankdata

from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.design.study import Study
from szdl.design.target import KINDS
from szdl.evaluation.runs.crossval import run_folds
from szdl.evaluation.runs.splits import Protocol
from szdl.evaluation.scoring.headline import Headline
from szdl.evaluation.scoring.metrics import compute_headline, compute_jackknife
from szdl.models.base import Model

FEATURES = 20
_NEW_SUBJECTS = 1500


@dataclass(frozen=True)
class World:
    """Each subject has 20 Gaussian features. The groups' means lie ``effect`` deviations apart.

    Args:
        sizes: the sizes of the groups. A single size means regression on a target that shifts the features.
        sites: two sites that differ in their features, with a fifth and four fifths of the patients.
        age: patients are a deviation older, the features follow age, and the design adjusts for it.
        family: subjects come in families of this size, who share their label and half of their variance.
    """

    sizes: tuple[int, ...]
    effect: float = 0
    protocol: Protocol = field(default_factory=Protocol)
    sites: bool = False
    age: bool = False
    family: int = 1

    def directions(self) -> np.ndarray:
        """Orthogonal, and spread over all features: the site's, age's, and then the effect's."""
        return np.linalg.qr(np.random.default_rng(0).standard_normal((FEATURES, FEATURES)))[0]

    def draw_features(self, labels: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Draw the features of subjects with these labels, at one site and one age."""
        shifts = labels[:, None] if len(self.sizes) == 1 else np.eye(len(self.sizes))[labels] / np.sqrt(2)
        return (
            random.standard_normal((len(labels), FEATURES))
            + self.effect * shifts @ self.directions()[2:][: shifts.shape[1]]
        )

    def labels(self, sizes: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        if len(sizes) == 1:
            return random.standard_normal(sizes[0])
        return np.repeat(np.arange(len(sizes)), sizes)

    def cohort(self, random: np.random.Generator) -> Cohort:
        labels = self.labels(self.sizes, random)
        if self.protocol.name == "transfer":
            labels = np.tile(labels, 2)
        count, names = len(labels), [f"s{index:05d}" for index in range(len(labels))]
        values = self.draw_features(labels, random)
        columns: dict[str, Any] = (
            {"role": np.repeat(["train", "test"], count // 2)} if self.protocol.name == "transfer" else {}
        )
        if self.sites:
            columns["site"] = (np.arange(count) % 5 == 0) ^ (labels > labels.mean())
            values += 3 * columns["site"][:, None] * self.directions()[0]
        if self.age:
            columns["age"] = labels + random.standard_normal(count)
            values += 2 * columns["age"][:, None] * self.directions()[1]
        if self.family > 1:
            columns["family_id"] = np.arange(count) // self.family
            values += random.standard_normal(values.shape)[columns["family_id"]]
        table = pl.DataFrame(
            {"subject": names, "label": labels, "recording": names, "onset": 0.0, "condition": ""} | columns
        )
        study = Study(adjust=["age"] if self.age else [], target="score" if len(self.sizes) == 1 else None)
        groups = Groups.from_names("ABCDEF"[: max(2, len(self.sizes))])
        return Cohort(values[:, None].astype(np.float32), table, 1, ["Cz"], groups=groups, study=study)

    def truth(self, models: list["Learner"], random: np.random.Generator) -> float:
        """The fitted models' mean score on many new subjects, of one site and one age."""
        labels = self.labels((_NEW_SUBJECTS // len(self.sizes),) * len(self.sizes), random)
        values = self.draw_features(labels, random)
        if self.family > 1:
            values += random.standard_normal(values.shape)
        if len(self.sizes) == 1:
            errors = [
                [np.mean((labels - outputs) ** 2) for outputs in (model.outputs(values), model.mean)]
                for model in models
            ]
            return float(1 - np.divide(*np.sum(errors, 0)))
        if not self.effect:
            return 0.5
        ranks = [rankdata(model.outputs(values), axis=0) for model in models]
        size = len(labels) // len(self.sizes)
        each = [
            outputs[labels == label, label].mean() - (size + 1) / 2
            for outputs in ranks
            for label in range(len(self.sizes))
        ]
        return float(np.mean(each) / (len(labels) - size))


@dataclass(kw_only=True)
class Learner(Model):
    """A ``ridge``, five nearest ``neighbours`` or a ``forest``, on some features. Each fit joins ``fits``."""

    kind: str = "ridge"
    features: slice = field(default_factory=lambda: slice(None))
    fits: list["Learner"] = field(default_factory=list)

    @property
    def targets(self) -> tuple[str, ...]:
        return tuple(KINDS)

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        self.values, labels = cohort.signals[rows, 0, self.features].astype(float), cohort.labels[rows]
        self.groups = cohort.target.has_groups
        self.encoded_labels = np.eye(cohort.target.width)[labels] if self.groups else labels
        self.mean, centred = self.encoded_labels.mean(0), self.values - self.values.mean(0)
        if self.kind == "forest":
            from sklearn.ensemble import RandomForestRegressor

            self.forest = RandomForestRegressor(20, max_features="sqrt", random_state=seed).fit(
                self.values, self.encoded_labels
            )
        self.weights = np.linalg.solve(
            centred.T @ centred + FEATURES * np.eye(centred.shape[1]), centred.T @ self.encoded_labels
        )
        self.fits.append(self)

    def outputs(self, values: np.ndarray) -> np.ndarray:
        values = values[:, self.features]
        if self.kind == "forest":
            return self.forest.predict(values)
        if self.kind == "neighbours":
            distances = (self.values**2).sum(1) - 2 * values @ self.values.T
            return self.encoded_labels[np.argpartition(distances, 5)[:, :5]].mean(1)
        scores = (values - self.values.mean(0)) @ self.weights + self.mean
        return softmax(2 * scores, 1) if self.groups else scores

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        outputs = self.outputs(cohort.signals[rows, 0])
        return outputs[:, 1] if outputs.shape[1:] == (2,) else outputs

    def write_state(self, folder: Path) -> None:
        raise NotImplementedError("A simulation keeps no model.")

    def read_state(self, folder: Path, trusted: bool) -> None:
        raise NotImplementedError("A simulation keeps no model.")


def predictions(model: Learner, cohort: Cohort, protocol: Protocol) -> pl.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        return run_folds(model, cohort, protocol.splits(cohort, 0), Path(folder), 0, keep_models=False)


@dataclass
class Outcome:
    """A summary of many studies. ``width`` is relative to the narrowest interval with 95 % coverage."""

    truth: float
    coverage: float
    width: float
    bias: float
    above_chance: float


def simulate(world: World, kind: str, studies: int, seed: int) -> Outcome:
    headlines: list[Headline] = []
    truths = []
    for study in range(studies):
        random, model = np.random.default_rng([seed, study]), Learner(kind=kind)
        cohort = world.cohort(random)
        headlines.append(compute_headline(predictions(model, cohort, world.protocol), cohort.design))
        truths.append(world.truth(model.fits[:: max(1, len(model.fits) // 4)], random))
    values, (low, high) = (
        np.array([score.value for score in headlines]),
        np.array([score.interval for score in headlines]).T,
    )
    return Outcome(
        truth=float(np.mean(truths)),
        coverage=float(np.mean((low <= truths) & (truths <= high))),
        width=float(np.mean(high - low) / 2 / np.quantile(np.abs(values - truths), 0.95)),
        bias=float(np.mean(values - truths)),
        above_chance=float(np.mean([score.above_chance for score in headlines])),
    )


def false_differences(world: World, kind: str, studies: int, seed: int) -> float:
    """Return how often ``compare`` finds a significant difference between two equally good models."""
    significant = []
    for study in range(studies):
        cohort = replace(world, effect=0).cohort(np.random.default_rng([seed, study]))
        shift = world.effect / np.sqrt(FEATURES) * cohort.labels[:, None, None]
        cohort = replace(cohort, signals=cohort.signals + shift)
        first, second = (
            compute_jackknife(
                predictions(Learner(kind=kind, features=slice(half, None, 2)), cohort, world.protocol)
            )
            for half in (0, 1)
        )
        gap = first.subtract(second)
        significant.append(not gap.low <= 0 <= gap.high)
    return float(np.mean(significant))
