"""Find the weights with which a stacked model combines the predictions of its K members."""

import numpy as np
from scipy.optimize import nnls

# A prediction whose norm is less than this share of its target's is rounding noise, and gets no
# weight.
_MIN_RELATIVE_NORM = 1e-10


def stacking_weights(
    predictions: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Regress each of Q outcomes on its K held-out predictions, by non-negative least squares.

    `predictions` is (..., n, Q, K), `targets` is (..., n, Q), and the result is (..., Q, K). The n
    rows count by their `weights` (n,), and not at all where a value is NaN. It runs on the host.
    """
    coefficients = np.zeros((*targets.shape[:-2], *predictions.shape[-2:]))
    if predictions.shape[-1] == 0:
        return coefficients
    for *batch, outcome in np.ndindex(coefficients.shape[:-1]):
        design, target = predictions[*batch, :, outcome], targets[*batch, :, outcome]
        is_complete = ~np.isnan(target + design.sum(axis=1))
        root_weights = np.sqrt(weights[is_complete])
        design = design[is_complete] * root_weights[:, None]
        target = target[is_complete] * root_weights
        column_norms, target_norm = np.linalg.norm(design, axis=0), np.linalg.norm(target)
        is_used = column_norms > _MIN_RELATIVE_NORM * target_norm
        if target_norm > 0 and is_used.any():
            # Both sides are scaled to unit length for the solver, and the solution is scaled back.
            solution = nnls(design[:, is_used] / column_norms[is_used], target / target_norm)[0]
            coefficients[*batch, outcome, is_used] = solution * target_norm / column_norms[is_used]
    return coefficients
