"""Saves and loads fitted estimators with skops, which unlike pickle runs no code from the file."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import skops.io
from sklearn.base import BaseEstimator
from sklearn.tree import BaseDecisionTree

from szdl.errors import SzdlError, first_line, format_list

# The types in szdl's pipelines that skops does not trust by default.
_TRUSTED = {
    "imblearn.ensemble._weight_boosting.RUSBoostClassifier",
    "imblearn.pipeline.Pipeline",
    "imblearn.under_sampling._prototype_selection._random_under_sampler.RandomUnderSampler",
    "collections.OrderedDict",
    "numpy.dtype",
    "sklearn.tree._tree.Tree",
    "szdl.models.estimators.cfs.CFS",
    "szdl.models.estimators.cfs.NumericCFS",
    "szdl.models.estimators.classifiers.LogitBoost",
    "szdl.models.estimators.classifiers.MarginSVM",
    "szdl.models.estimators.classifiers.ShrunkQDA",
    "szdl.models.estimators.classifiers.SubspaceKNN",
    "szdl.models.estimators.classifiers.inverse_square",
    "szdl.models.estimators.regressors.L2Boost",
    "szdl.models.estimators.regressors.LeastSquares",
    "szdl.models.estimators.regressors.RidgeByC",
    "szdl.models.estimators.regressors.ScaledSVR",
    "szdl.models.estimators.regressors.SubspaceKNNRegressor",
    "szdl.models.estimators.tangent.TangentSpace",
    "szdl.models.estimators.univariate.SelectByCorrelation",
    "szdl.models.estimators.univariate.SelectByTest",
}


def save_estimator(estimator: BaseEstimator, path: Path) -> None:
    """Write a fitted estimator to a file.

    Args:
        estimator: A scikit-learn estimator or pipeline.
        path: The ``.skops`` file to write.
    """
    final_step = estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator
    # Neighbours and support vectors are floats, which are slow to compress and hardly shrink.
    holds_training_rows = hasattr(final_step, "svm_") or hasattr(final_step, "_fit_X")
    compression = zipfile.ZIP_STORED if holds_training_rows else zipfile.ZIP_DEFLATED
    skops.io.dump(estimator, path, compression=compression, compresslevel=1)


def load_estimator(path: Path) -> Any:
    """Read a file that ``save_estimator`` wrote.

    Args:
        path: The ``.skops`` file.

    Returns:
        The fitted estimator.

    Raises:
        SzdlError: If the file is damaged, or holds anything that would be unsafe to use.
    """
    try:
        estimator = skops.io.load(path, trusted=sorted(_TRUSTED))
    except skops.io.exceptions.UntrustedTypesFoundException as error:
        untrusted = sorted(set(skops.io.get_untrusted_types(file=path)) - _TRUSTED)
        raise SzdlError(
            f"{path} names {format_list(untrusted)}, which szdl does not use, so it is not loaded. "
            "Restore the original file, or train again."
        ) from error
    except (FileNotFoundError, zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
        raise SzdlError(
            f"{path} is missing or damaged ({first_line(error)}). Restore it from a backup, or train again."
        ) from error
    if not all(map(_has_valid_indices, _find_trees(estimator))):
        raise SzdlError(
            f"{path} holds a decision tree that points outside its own nodes or features, so it is not "
            "loaded. Restore the original file, or train again."
        )
    return estimator


def _find_trees(value: Any) -> Iterator[BaseDecisionTree]:
    """Yield every fitted decision tree within an estimator, at any depth."""
    if isinstance(value, BaseDecisionTree) and hasattr(value, "tree_"):
        yield value
    elif isinstance(value, BaseEstimator | list | tuple):
        children = vars(value).values() if isinstance(value, BaseEstimator) else value
        for child in children:
            yield from _find_trees(child)


def _has_valid_indices(estimator: BaseDecisionTree) -> bool:
    """Check a tree's indices of nodes and features, which scikit-learn follows without checking bounds."""
    tree = estimator.tree_
    if not 0 < tree.node_count <= tree.capacity:
        return False
    splits = np.flatnonzero(tree.children_left != -1)
    children = np.array([tree.children_left[splits], tree.children_right[splits]])
    features = tree.feature[splits]
    # A child must come after its parent, which also rules out cycles.
    has_valid_children = ((children > splits) & (children < tree.node_count)).all()
    has_valid_features = ((features >= 0) & (features < estimator.n_features_in_)).all()
    return bool(has_valid_children and has_valid_features)
