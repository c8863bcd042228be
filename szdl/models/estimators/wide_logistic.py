"""scikit-learn's default logistic regression, several times faster when features outnumber rows."""

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.special import expit, softmax

_TOLERANCE = 1e-4  # scikit-learn's default.
# Each L-BFGS step magnifies the rounding differences from scikit-learn's fit. They are about 1e-12 after 45
# steps, but can reach 0.1 after 100.
_OPTIONS = {"maxiter": 45, "maxls": 50, "ftol": 64 * np.finfo(float).eps, "gtol": 0}


class WideLogistic:
    """Logistic regression for quickly tuning ``C`` on one train-validation split with many features.

    L-BFGS that starts from zero never leaves the span of the training rows, and takes the same steps in any
    orthonormal basis. So it can run on one weight for each row. Only its stopping rule, which looks at the
    gradient's largest entry, needs the original features. With that rule it stops where scikit-learn does.

    Args:
        values: The training features, of shape ``(row, feature)``.
        labels: Each training row's class, counted from 0.
        held_out: The validation features, of shape ``(row, feature)``.
    """

    def __init__(self, values: np.ndarray, labels: np.ndarray, held_out: np.ndarray) -> None:
        self.basis, triangle = np.linalg.qr(values.T)
        # The rows' coordinates in that basis, and a column of ones for the intercept.
        self.rows = np.c_[triangle.T, np.ones(len(values))]
        self.held_out = np.c_[held_out @ self.basis, np.ones(len(held_out))]
        self.is_multiclass = labels.max() > 1
        self.labels = np.eye(labels.max() + 1)[labels] if self.is_multiclass else labels

    @staticmethod
    def is_applicable(values: np.ndarray, labels: np.ndarray, held_out: np.ndarray) -> bool:
        """Decide whether to use this class instead of scikit-learn.

        Args:
            values: The training features, of shape ``(row, feature)``.
            labels: Each training row's class.
            held_out: The validation features, of shape ``(row, feature)``.

        Returns:
            True if there are more than twice as many features as training samples, all values are finite, and
            there are at least two classes.
        """
        is_finite = np.isfinite(values).all() and np.isfinite(held_out).all()
        return bool(values.shape[1] > 2 * len(values) and is_finite and np.ptp(labels) > 0)

    def predict_held_out(self, C: float) -> np.ndarray | None:
        """Fit the model, and predict the validation rows.

        Args:
            C: The inverse of the penalty, as in scikit-learn.

        Returns:
            The probabilities of label 1, of shape ``(row,)``, or ``(row, class)`` for more than two classes.
            None if the fit needs so many steps that it might differ from scikit-learn's.
        """
        n_rows = len(self.rows)
        penalty = np.r_[np.full(n_rows, 1 / (C * n_rows)), 0]  # The intercept is not penalised.
        shape = (n_rows + 1, *self.labels.shape[1:])
        gradient = np.empty(shape)  # That of the latest call of compute_loss.

        def compute_loss(flat_weights: np.ndarray) -> tuple[float, np.ndarray]:
            weights = flat_weights.reshape(shape)
            logits = self.rows @ weights
            penalty_gradient = (penalty * weights.T).T
            if self.is_multiclass:
                log_totals = np.logaddexp.reduce(logits, 1, keepdims=True)
                probabilities = np.exp(logits - log_totals)
                log_loss = (self.labels * (log_totals - logits)).sum()
            else:
                probabilities = expit(logits)
                log_loss = (np.logaddexp(0, logits) - self.labels * logits).sum()
            gradient[:] = ((probabilities - self.labels).T @ self.rows).T / n_rows + penalty_gradient
            return log_loss / n_rows + penalty_gradient.ravel() @ flat_weights / 2, gradient.flatten()

        def has_converged() -> bool:
            # The norm does not depend on the basis, so it can rule convergence out without the large product.
            if np.vdot(gradient, gradient) > _TOLERANCE**2 * (len(self.basis) + 1) * gradient[0].size:
                return False
            return max(np.abs(gradient[-1]).max(), np.abs(self.basis @ gradient[:-1]).max()) <= _TOLERANCE

        def stop_if_converged(intermediate_result: OptimizeResult) -> None:
            if has_converged():
                raise StopIteration

        weights = np.zeros(gradient.size)
        compute_loss(weights)
        if not has_converged():
            weights = minimize(
                compute_loss,
                weights,
                method="L-BFGS-B",
                jac=True,
                callback=stop_if_converged,
                options=_OPTIONS,
            ).x
        if not has_converged():
            return None
        logits = self.held_out @ weights.reshape(shape)
        return softmax(logits, 1) if self.is_multiclass else expit(logits)
