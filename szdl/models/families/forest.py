"""The baseline that any model should beat: a random forest on band powers."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.errors import SzdlError
from szdl.models.families.descriptor_model import DescribedModel, read_arrays
from szdl.models.families.descriptors import band_names
from szdl.models.outputs import is_number, require_every_group, squeezed

_NODE = [("children", "i4", 2), ("feature", "i4"), ("threshold", "f8")]


@dataclass(kw_only=True)
class BandForest(DescribedModel):
    """Each channel's relative power in five bands, against the average reference, for each recording."""

    trees: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.trees < 1:
            raise SzdlError(f"model.trees={self.trees} must be 1 or more.")

    @property
    def descriptors(self) -> list[str]:
        return ["band_power"]

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

        recordings = self.described(cohort, rows)
        values, labels = recordings.values["band_power"], cohort.labels[recordings.first]
        self.fitted_target = cohort.target
        require_every_group(cohort.target, labels)
        if is_number(cohort.target):  # A third of the features at each split is Breiman's rule for numbers.
            centre, scale = labels.mean(), labels.std() or 1.0
            forest = RandomForestRegressor(self.trees, max_features=1 / 3, random_state=seed)
            forest.fit(values, (labels - centre) / scale)
        else:
            centre, scale = 0, 1
            forest = RandomForestClassifier(self.trees, random_state=seed).fit(values, labels)
        self.nodes = _nodes([estimator.tree_ for estimator in forest.estimators_])
        self.nodes["share"] = self.nodes["share"] * scale + centre
        self.chosen = {"n_features": values.shape[1]}

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        recordings = self.described(cohort, rows)
        return _votes(self.nodes, recordings.values["band_power"])[recordings.unit]

    def write_state(self, folder: Path) -> None:
        np.savez_compressed(folder / "forest.npz", allow_pickle=False, nodes=self.nodes)

    def read_state(self, folder: Path, trusted: bool) -> None:
        [self.nodes] = read_arrays(folder / "forest.npz", "nodes")

    def named_features(self, cohort: Cohort) -> tuple[np.ndarray, list[str]]:
        recordings, bands = (
            self.described(cohort, np.arange(len(cohort))),
            band_names(self._steady(cohort).fmax),
        )
        names = [f"relative {band} power, {channel}" for channel in cohort.channels for band in bands]
        return recordings.values["band_power"][recordings.unit], names


def _nodes(trees: list[Any]) -> np.ndarray:
    """The trees as one array, ``(tree, node)``. As objects, they take longer to save than to grow."""
    layout = [*_NODE, ("share", "f8", squeezed(trees[0].value[:, 0]).shape[1:])]
    nodes = np.zeros((len(trees), max(tree.node_count for tree in trees)), layout)
    for row, tree in zip(nodes, trees, strict=True):
        own, leaf = row[: tree.node_count], tree.children_left == -1
        children = np.column_stack([tree.children_left, tree.children_right])
        own["children"] = np.where(leaf[:, None], np.arange(len(own))[:, None], children)
        own["feature"], own["threshold"] = np.where(leaf, 0, tree.feature), tree.threshold
        own["share"] = squeezed(tree.value[:, 0])
    return nodes


def _votes(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean of the shares, or numbers, in the leaves that each row reaches. A leaf is its own child."""
    trees, rows = np.arange(len(nodes))[:, None], np.arange(len(values))
    places = np.zeros((len(nodes), len(values)), int)
    for _ in range(nodes.shape[1]):
        here = nodes[trees, places]
        right = values[rows, here["feature"]] > here["threshold"]
        before, places = places, np.where(right, here["children"][..., 1], here["children"][..., 0])
        if np.array_equal(before, places):
            break
    return nodes["share"][trees, places].mean(0)
