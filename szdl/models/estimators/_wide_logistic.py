"""scikit-learn's default logistic regression, several times faster where features outnumber rows."""

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.special import expit, softmax

_TOLERANCE = 1e-4
# Each step magnifies rounding: it is about 1e-12 after 45, and can be 0.1 after 100.
_OPTIONS = {"maxiter": 45, "maxls": 50, "ftol": 64 * np.finfo(float).eps, "gtol": 0}


class WideLogistic:
    """Fits ``values`` at any C, for the probabilities of ``held_out``: of label 1, or of each of several.

    L-BFGS from zero never leaves the span of the rows, and takes the same steps in any orthonormal basis.
    So it runs on one weight for each row. Only its rule for stopping, the largest entry of the gradient,
    needs the features, and with that rule it ends where scikit-learn does.
    """

    def __init__(self, values: np.ndarray, labels: np.ndarray, held_out: np.ndarray) -> None:
        self.basis, triangle = np.linalg.qr(values.T)
        self.rows = np.c_[triangle.T, np.ones(len(values))]
        self.held_out = np.c_[held_out @ self.basis, np.ones(len(held_out))]
        self.several = labels.max() > 1
        self.labels = np.eye(labels.max() + 1)[labels] if self.several else labels

    @staticmethod
    def suits(values: np.ndarray, labels: np.ndarray, held_out: np.ndarray) -> bool:
        finite = np.isfinite(values).all() and np.isfinite(held_out).all()
        return bool(values.shape[1] > 2 * len(values) and finite and np.ptp(labels) > 0)

    def probabilities(self, C: float) -> np.ndarray | None:
        """None if the fit is so long that it might end elsewhere than scikit-learn's."""
        count = len(self.rows)
        penalty = np.r_[np.full(count, 1 / (C * count)), 0]  # The intercept is free.
        shape = (count + 1, *self.labels.shape[1:])
        gradient = np.empty(shape)

        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            weights = flat.reshape(shape)
            scores, pull = self.rows @ weights, (penalty * weights.T).T
            if self.several:
                totals = np.logaddexp.reduce(scores, 1, keepdims=True)
                chances, misfit = np.exp(scores - totals), (self.labels * (totals - scores)).sum()
            else:
                chances, misfit = expit(scores), (np.logaddexp(0, scores) - self.labels * scores).sum()
            gradient[:] = ((chances - self.labels).T @ self.rows).T / count + pull
            return misfit / count + pull.ravel() @ flat / 2, gradient.flatten()

        def converged() -> bool:
            if np.vdot(gradient, gradient) > _TOLERANCE**2 * (len(self.basis) + 1) * gradient[0].size:
                return False
            return max(np.abs(gradient[-1]).max(), np.abs(self.basis @ gradient[:-1]).max()) <= _TOLERANCE

        def check(intermediate_result: OptimizeResult) -> None:
            if converged():
                raise StopIteration

        weights = np.zeros(gradient.size)
        loss(weights)
        if not converged():
            weights = minimize(loss, weights, method="L-BFGS-B", jac=True, callback=check, options=_OPTIONS).x
        if not converged():
            return None
        scores = self.held_out @ weights.reshape(shape)
        return softmax(scores, 1) if self.several else expit(scores)
