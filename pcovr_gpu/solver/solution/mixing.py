"""Calibrate more than two classes on all their held-out predictions together.

Regression on 0/1 indicators of the classes can mask a class that lies between others, so that it is
seldom predicted. `calibration.py` turns predictions into log-odds by one slope for all classes,
which cannot undo that. So a multinomial logistic regression adds a correction to those log-odds.
Its coefficients have a normal prior around 0, whose width is chosen by the marginal likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_softmax, softmax

# The widths of the prior that are tried, in log-odds for one SD of a prediction.
_PRIOR_SDS = 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0
_MIN_LOG_BAYES_FACTOR = 2.0  # the regression is used only if it beats the single slope by this
_MAX_NEWTON_STEPS = 50
_GAIN_TOLERANCE = 1e-14  # Newton's method stops once a step promises less, per unit of row weight
_DENSITY_ROUNDING = 1e-12  # a step may lower the log posterior by this share of it


def mix_classes(
    values: np.ndarray, logits: np.ndarray, codes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Fit a correction to the log-odds of K classes that draws on the predictions of all classes.

    `values` (n, K) are held-out predictions, and `logits` (n, K) their log-odds by a single slope.
    `codes` (n,) are the rows' class numbers and `weights` (n,) their weights. Returns a matrix
    (K, K) and offsets (K,), so that ``values @ matrix.T + offsets`` is to be added to `logits`; or
    None if there is too little evidence for a correction.
    """
    spread = np.sqrt(weights @ values**2 / weights.sum())
    spread[spread == 0] = 1
    features = np.column_stack([values / spread, np.ones(len(values))])
    regression = _Regression(features, logits, np.eye(values.shape[1])[codes], weights)
    coefficients = np.zeros((values.shape[1], features.shape[1]))
    uncorrected_evidence = regression.log_likelihood(coefficients)
    best, evidence_to_beat = None, uncorrected_evidence + _MIN_LOG_BAYES_FACTOR
    for prior_sd in _PRIOR_SDS:
        coefficients, evidence = regression.posterior(prior_sd, coefficients)
        if evidence > evidence_to_beat:
            best, evidence_to_beat = coefficients, evidence
        elif evidence < uncorrected_evidence:  # a wider prior would only be penalised more
            break
    if best is None:
        return None
    return best[:, :-1] / spread, best[:, -1]


@dataclass(frozen=True, eq=False)
class _Regression:
    """A multinomial logistic regression whose coefficients (K, k) add to fixed `logits`.

    There are n rows, K classes and k features. `targets` holds each row's class as an indicator.
    """

    features: np.ndarray  # (n, k)
    logits: np.ndarray  # (n, K)
    targets: np.ndarray  # (n, K)
    weights: np.ndarray  # (n,)

    def log_likelihood(self, coefficients: np.ndarray) -> float:
        log_probabilities = log_softmax(self.logits + self.features @ coefficients.T, axis=1)
        return float(self.weights @ np.sum(self.targets * log_probabilities, axis=1))

    def posterior(self, prior_sd: float, start: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the most probable coefficients under a normal prior, and the model's evidence.

        Newton's method finds the coefficients, from `start`. The evidence is the log marginal
        likelihood, by Laplace's approximation.
        """

        def log_posterior(candidate: np.ndarray) -> float:
            return self.log_likelihood(candidate) - float(np.sum(candidate**2)) / (2 * prior_sd**2)

        coefficients, density = start, log_posterior(start)
        for _ in range(_MAX_NEWTON_STEPS):
            gradient, curvature = self._derivatives(coefficients)
            curvature += np.eye(coefficients.size) / prior_sd**2
            gradient -= coefficients / prior_sd**2
            step = np.linalg.solve(curvature, gradient.ravel()).reshape(coefficients.shape)
            if np.sum(step * gradient) < _GAIN_TOLERANCE * self.weights.sum():
                break
            lowest_accepted = density - _DENSITY_ROUNDING * abs(density)
            while (new_density := log_posterior(coefficients + step)) < lowest_accepted:
                step /= 2
            coefficients, density = coefficients + step, new_density
        evidence = density - np.linalg.slogdet(curvature * prior_sd**2)[1] / 2
        return coefficients + step, evidence

    def _derivatives(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood's gradient (K, k) and its negative Hessian (K k, K k)."""
        probabilities = softmax(self.logits + self.features @ coefficients.T, axis=1)
        weighted = self.features * self.weights[:, None]
        products = probabilities[:, :, None] * self.features[:, None, :]
        products = products.reshape(len(probabilities), -1)
        within_classes = block_diag(*np.split(products.T @ weighted, len(coefficients)))
        gradient = (self.targets - probabilities).T @ weighted
        return gradient, within_classes - products.T * self.weights @ products
