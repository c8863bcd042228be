"""Comparing like with like: scores within sites and categories, and beyond numeric covariates.

Each function takes ``weights``, ``(resample, row)``, and gives a value for each resample.
"""

from dataclasses import dataclass

import numpy as np

_EDGE = 1e-4
_NEWTON_STEPS = 8


@dataclass
class Strata:
    """Each row's stratum, from 0, and the standardised ``covariates``, ``(row, column)``, to adjust for."""

    index: np.ndarray
    covariates: np.ndarray

    @classmethod
    def none(cls, rows: int) -> "Strata":
        return cls(np.zeros(rows, int), np.zeros((rows, 0)))

    def auc(self, ill: np.ndarray, chances: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The share of patient-control pairs of one stratum that are in the right order; NaN without pairs.

        With covariates it is Janes and Pepe's (2009) adjusted AUC: of what the log odds have beyond their
        trend within the groups. Overlap weights (Li, Morgan and Zaslavsky 2018) give both groups the same
        covariates, so that a trend of another shape does little harm.
        """
        if not self.covariates.size:
            return _auc(ill, chances, self.index, weights)
        odds = np.log(chances.clip(_EDGE) / (1 - chances).clip(_EDGE))
        values = []
        for own in weights:
            trend = self._trend(odds, 2 * self.index + ill, own)
            values.append(
                _auc(ill, (odds - trend).round(9), self.index, (own * self._overlap(ill, own))[None])
            )
        return np.concatenate(values)

    def explained(self, truth: np.ndarray, guess: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """One less the squared error of ``guess`` over that of zero, once both are rid of the strata."""
        error, size = (truth - guess) ** 2, truth**2
        if self.index.any() or self.covariates.size:
            error, size = (
                np.array([self._residual(values, own) for own in weights]) ** 2
                for values in (truth - guess, truth)
            )
        return 1 - ratio((weights * error).sum(1), (weights * size).sum(1), np.nan)

    def _residual(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return _centred((values - self._trend(values, self.index, weights))[:, None], self.index, weights)[
            :, 0
        ]

    def _trend(self, values: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What follows the covariates, by least squares with an intercept for each cell."""
        centred = _centred(self.covariates, cells, weights)
        weighted = centred.T * weights
        return self.covariates @ np.linalg.solve(
            weighted @ centred + _ridge(centred, 1e-6), weighted @ values
        )

    def _overlap(self, ill: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each row's probability of being in the other group, by logistic regression."""
        inputs = np.hstack([np.eye(self.index.max() + 1)[self.index], self.covariates])
        slopes, ridge = np.zeros(inputs.shape[1]), _ridge(inputs, 0.05)
        for _ in range(_NEWTON_STEPS):
            chances = (1 + np.tanh(inputs @ slopes / 2)) / 2
            curvature = (inputs.T * (weights * chances * (1 - chances))) @ inputs + ridge
            slopes += np.linalg.solve(curvature, inputs.T @ (weights * (ill - chances)) - ridge @ slopes)
        return np.abs(ill - chances)


def _ridge(inputs: np.ndarray, size: float) -> np.ndarray:
    return size * np.eye(inputs.shape[1])


def _centred(columns: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = np.zeros((cells.max() + 1, columns.shape[1]))
    np.add.at(sums, cells, columns * weights[:, None])
    return columns - ratio(sums, np.bincount(cells, weights)[:, None])[cells]


def _auc(ill: np.ndarray, scores: np.ndarray, strata: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Ties count as halves. One sort serves all resamples."""
    wins, pairs = np.zeros(len(weights)), np.zeros(len(weights))
    for stratum in np.unique(strata):
        patients, controls = (np.flatnonzero((strata == stratum) & own) for own in (ill, ~ill))
        controls = controls[np.argsort(scores[controls])]
        below = np.zeros((len(weights), len(controls) + 1))
        np.cumsum(weights[:, controls], 1, out=below[:, 1:])
        left, right = (
            np.searchsorted(scores[controls], scores[patients], side) for side in ("left", "right")
        )  # type: ignore[call-overload]
        wins += (weights[:, patients] * (below[:, left] + below[:, right])).sum(1) / 2
        pairs += weights[:, patients].sum(1) * below[:, -1]
    return ratio(wins, pairs, np.nan)


def ratio(top: np.ndarray, bottom: np.ndarray, undefined: float = 0) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), float(undefined)), where=bottom > 0)
