"""Calibrate more than two classes on all their held-out predictions together.

Regression on indicators masks a class that lies between others, and one slope cannot undo that.
So a multinomial logistic regression adds to the log-odds that one slope gave. Its coefficients have
a normal prior around 0, whose width is chosen by the marginal likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_softmax, softmax

_PRIOR_SDS = 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0  # of log-odds, for one SD of a prediction
_LEAST_EVIDENCE = 2.0  # the log Bayes factor that it takes to leave one slope
_MOST_STEPS = 50


def mix_classes(
    values: np.ndarray, logits: np.ndarray, codes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """A matrix (K, K) for `values` (n, K) and offsets (K,), to add to the `logits` (n, K).

    None if the classes `codes` (n,) give too little evidence for any.
    """
    spread = np.sqrt(weights @ values**2 / weights.sum())
    spread[spread == 0] = 1
    features = np.column_stack([values / spread, np.ones(len(values))])
    regression = _Regression(features, logits, np.eye(values.shape[1])[codes], weights)
    found = np.zeros((values.shape[1], features.shape[1]))
    plain = regression.likelihood(found)
    best, most = None, plain + _LEAST_EVIDENCE
    for width in _PRIOR_SDS:
        found, evidence = regression.posterior(width, found)
        if evidence > most:
            best, most = found, evidence
        elif evidence < plain:  # a wider prior only pays more for its freedom
            break
    return None if best is None else (best[:, :-1] / spread, best[:, -1])


@dataclass(frozen=True, eq=False)
class _Regression:
    """Of the `targets` on the `features`, with coefficients (K, k) that add to `logits`."""

    features: np.ndarray  # (n, k)
    logits: np.ndarray  # (n, K)
    targets: np.ndarray  # (n, K)
    weights: np.ndarray  # (n,)

    def likelihood(self, at: np.ndarray) -> float:
        logs = log_softmax(self.logits + self.features @ at.T, axis=1)
        return float(self.weights @ np.sum(self.targets * logs, axis=1))

    def posterior(self, width: float, found: np.ndarray) -> tuple[np.ndarray, float]:
        """Its mode by Newton's method from `found`, and Laplace's log marginal likelihood."""

        def density(at: np.ndarray) -> float:
            return self.likelihood(at) - float(np.sum(at**2)) / (2 * width**2)

        reached = density(found)
        for _ in range(_MOST_STEPS):
            gradient, curvature = self._derivatives(found)
            curvature += np.eye(found.size) / width**2
            gradient -= found / width**2
            step = np.linalg.solve(curvature, gradient.ravel()).reshape(found.shape)
            if np.sum(step * gradient) < 1e-14 * self.weights.sum():
                break
            while (tried := density(found + step)) < reached - 1e-12 * abs(reached):
                step /= 2
            found, reached = found + step, tried
        return found + step, reached - np.linalg.slogdet(curvature * width**2)[1] / 2

    def _derivatives(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood's gradient (K, k), and its negative Hessian (K k, K k)."""
        p = softmax(self.logits + self.features @ at.T, axis=1)
        weighted = self.features * self.weights[:, None]
        products = (p[:, :, None] * self.features[:, None, :]).reshape(len(p), -1)
        own = block_diag(*np.split(products.T @ weighted, len(at)))
        return (self.targets - p).T @ weighted, own - products.T * self.weights @ products
