"""Saving and loading fitted estimators with skops, which runs no code from the file."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import skops.io
from sklearn.base import BaseEstimator
from sklearn.tree import BaseDecisionTree

from szdl.errors import SzdlError, first_line, format_list

# What szdl's pipelines hold beyond the types that skops trusts by itself.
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
    # Neighbours and support vectors are floats, which take long to deflate and hardly shrink.
    last = estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator
    holds_rows = hasattr(last, "svm_") or hasattr(last, "_fit_X")
    compression = zipfile.ZIP_STORED if holds_rows else zipfile.ZIP_DEFLATED
    skops.io.dump(estimator, path, compression=compression, compresslevel=1)


def load_estimator(path: Path) -> Any:
    try:
        estimator = skops.io.load(path, trusted=sorted(_TRUSTED))
    except skops.io.exceptions.UntrustedTypesFoundException as error:
        foreign = sorted(set(skops.io.get_untrusted_types(file=path)) - _TRUSTED)
        raise SzdlError(
            f"{path} names {format_list(foreign)}, which szdl does not use, so it is not loaded."
        ) from error
    except (FileNotFoundError, zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
        raise SzdlError(f"{path} is missing or damaged ({first_line(error)}). Restore it.") from error
    if not all(map(_stays_in_bounds, _trees(estimator))):
        raise SzdlError(f"{path} holds a decision tree that points outside itself, so it is not loaded.")
    return estimator


def _trees(value: Any) -> Iterator[BaseDecisionTree]:
    if isinstance(value, BaseDecisionTree) and hasattr(value, "tree_"):
        yield value
    elif isinstance(value, BaseEstimator | list | tuple):
        for part in vars(value).values() if isinstance(value, BaseEstimator) else value:
            yield from _trees(part)


def _stays_in_bounds(estimator: BaseDecisionTree) -> bool:
    """scikit-learn follows a tree's indices without checking them."""
    tree = estimator.tree_
    if not 0 < tree.node_count <= tree.capacity:
        return False
    inner = np.flatnonzero(tree.children_left != -1)
    children, features = (
        np.array([tree.children_left[inner], tree.children_right[inner]]),
        tree.feature[inner],
    )
    forwards = ((children > inner) & (children < tree.node_count)).all()
    return bool(forwards and ((features >= 0) & (features < estimator.n_features_in_)).all())
