"""``model=band_forest``: a random forest on band powers, the baseline that any model should beat."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.errors import SzdlError
from szdl.models.families.descriptor_model import DescriptorModel, read_arrays
from szdl.models.families.descriptors import list_band_names
from szdl.models.outputs import is_regression, require_every_group, squeeze_outputs

_SPLIT_FIELDS = [("children", "i4", 2), ("feature", "i4"), ("threshold", "f8")]


@dataclass(kw_only=True)
class BandForest(DescriptorModel):
    """A random forest on each recording's relative power in five bands per channel, in average reference.

    Args:
        fmax: The highest frequency that is used, in hertz.
        trees: The number of trees.

    Attributes:
        nodes: After ``fit``, the trees as one structured array. See ``_pack_trees``.
    """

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

        recordings = self.describe_recordings(cohort, rows)
        features = recordings.values["band_power"]
        labels = cohort.labels[recordings.first_rows]
        self.fitted_target = cohort.target
        require_every_group(cohort.target, labels)
        if is_regression(cohort.target):
            centre = labels.mean()
            scale = labels.std() or 1.0
            # Trying a third of the features at each split is Breiman's rule for regression.
            forest = RandomForestRegressor(self.trees, max_features=1 / 3, random_state=seed)
            forest.fit(features, (labels - centre) / scale)
        else:
            centre, scale = 0, 1
            forest = RandomForestClassifier(self.trees, random_state=seed).fit(features, labels)
        self.nodes = _pack_trees([estimator.tree_ for estimator in forest.estimators_])
        self.nodes["share"] = self.nodes["share"] * scale + centre
        self.chosen = {"n_features": features.shape[1]}

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        recordings = self.describe_recordings(cohort, rows)
        return _predict_forest(self.nodes, recordings.values["band_power"])[recordings.recording_of_row]

    def write_state(self, folder: Path) -> None:
        np.savez_compressed(folder / "forest.npz", allow_pickle=False, nodes=self.nodes)

    def read_state(self, folder: Path, trusted: bool) -> None:
        [self.nodes] = read_arrays(folder / "forest.npz", "nodes")

    def compute_named_features(self, cohort: Cohort) -> tuple[np.ndarray, list[str]]:
        recordings = self.describe_recordings(cohort, np.arange(len(cohort)))
        bands = list_band_names(self._build_frontend(cohort).fmax)
        names = [f"relative {band} power, {channel}" for channel in cohort.channels for band in bands]
        return recordings.values["band_power"][recordings.recording_of_row], names


def _pack_trees(trees: list[Any]) -> np.ndarray:
    """Convert scikit-learn's trees to one structured array ``(tree, node)``, which is much faster to save.

    A node has ``children``, ``feature``, ``threshold`` and ``share``, which is its prediction: the share of
    label 1 or of each group, or the regression value. Both children of a leaf are the leaf itself.
    """
    prediction_shape = squeeze_outputs(trees[0].value[:, 0]).shape[1:]
    max_nodes = max(tree.node_count for tree in trees)
    nodes = np.zeros((len(trees), max_nodes), [*_SPLIT_FIELDS, ("share", "f8", prediction_shape)])
    for index, tree in enumerate(trees):
        tree_nodes = nodes[index, : tree.node_count]
        is_leaf = tree.children_left == -1
        children = np.column_stack([tree.children_left, tree.children_right])
        tree_nodes["children"] = np.where(is_leaf[:, None], np.arange(tree.node_count)[:, None], children)
        tree_nodes["feature"] = np.where(is_leaf, 0, tree.feature)
        tree_nodes["threshold"] = tree.threshold
        tree_nodes["share"] = squeeze_outputs(tree.value[:, 0])
    return nodes


def _predict_forest(nodes: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Predict ``features``, shape ``(recording, feature)``, with the forest that ``_pack_trees`` stored."""
    n_trees, max_nodes = nodes.shape
    tree_indices = np.arange(n_trees)[:, None]
    row_indices = np.arange(len(features))
    positions = np.zeros((n_trees, len(features)), int)
    for _ in range(max_nodes):
        current = nodes[tree_indices, positions]
        goes_right = features[row_indices, current["feature"]] > current["threshold"]
        next_positions = np.where(goes_right, current["children"][..., 1], current["children"][..., 0])
        if np.array_equal(next_positions, positions):
            break
        positions = next_positions
    return nodes["share"][tree_indices, positions].mean(0)
