"""Calibrate a classifier: turn its held-out decision values into log-odds of the K classes.

All of this runs on the host. In shapes, n counts the held-out rows.
"""

import numpy as np
from scipy.special import log_softmax, softmax

# The least slope, in log-odds for one SD of the decision values. Values that predict nothing get
# this slope, which keeps their order but hardly moves the probabilities.
_MIN_SLOPE = 1e-3
_MIN_CLASS_SHARE = 1e-12  # A permutation can leave a class empty, and 0 has no logarithm.
_MAX_NEWTON_STEPS = 100
_STEP_TOLERANCE = 1e-10  # Newton's method stops once no parameter moves by this much.
# A step that lowers the mean log-likelihood is halved, unless rounding explains the drop.
_LIKELIHOOD_ROUNDING = 1e-13


def with_first_class(values: np.ndarray) -> np.ndarray:
    """Return log-odds (..., K) with a column for every class.

    Two classes come with a single column, that of the second against the first. A column of zeros
    is put before it.
    """
    if values.shape[-1] > 1:
        return values
    return np.concatenate([np.zeros_like(values), values], axis=-1)


def calibrate(
    values: np.ndarray, codes: np.ndarray, weights: np.ndarray, counts: np.ndarray
) -> tuple[float, np.ndarray]:
    """Fit log-odds = slope * values + offsets, with one positive slope and an offset per column.

    `values` is (n, K), or (n, 1) for two classes. The fit maximises the likelihood of the class
    numbers `codes` (n,) under the rows' `weights` (n,). As in Platt's method, the targets fall
    short of 0 and 1 by what the classes' `counts` (K,) allow, so that classes which separate
    perfectly still give a finite slope.
    """
    n_classes = len(counts)
    row_shares = weights / weights.sum()
    targets = (1 + np.eye(n_classes)[codes] * counts) / (counts[codes, None] + n_classes)
    spread = float(np.sqrt(row_shares @ np.mean(values**2, axis=1)))
    if spread == 0:
        spread = 1.0
    # The parameters are the slope, and the offset of each class but the first, whose offset is 0.
    slope_column = with_first_class(values / spread)[..., None]
    offset_columns = np.broadcast_to(
        np.eye(n_classes)[:, 1:], (len(codes), n_classes, n_classes - 1)
    )
    design = np.concatenate([slope_column, offset_columns], axis=-1)
    slope, *offsets = _maximise_likelihood(design, targets, row_shares)
    if not slope > _MIN_SLOPE:  # Written so, it also catches NaN.
        prior = np.maximum(np.bincount(codes, row_shares, n_classes), _MIN_CLASS_SHARE)
        slope, offsets = _MIN_SLOPE, list(np.log(prior[1:] / prior[0]))
    # With two classes there is one column, which takes the second class's offset.
    return float(slope / spread), np.array([0.0, *offsets])[-values.shape[1] :]


def _maximise_likelihood(
    design: np.ndarray, targets: np.ndarray, row_shares: np.ndarray
) -> np.ndarray:
    """Fit the k parameters of a multinomial logistic model by Newton's method with step halving.

    The logits are `design` (n, K, k) @ parameters. `targets` (n, K) are the probabilities to match,
    and `row_shares` (n,) are weights that sum to 1.
    """

    def log_likelihood(candidate: np.ndarray) -> float:
        return float(row_shares @ np.sum(targets * log_softmax(design @ candidate, axis=1), axis=1))

    parameters = np.zeros(design.shape[-1])
    for _ in range(_MAX_NEWTON_STEPS):
        probabilities = softmax(design @ parameters, axis=1)
        centred = design - np.sum(probabilities[..., None] * design, axis=1, keepdims=True)
        flat = centred.reshape(-1, len(parameters))
        curvature = flat.T @ (flat * (row_shares[:, None] * probabilities).reshape(-1, 1))
        step = np.linalg.lstsq(curvature, (row_shares[:, None] * targets).ravel() @ flat)[0]
        while log_likelihood(parameters + step) < log_likelihood(parameters) - _LIKELIHOOD_ROUNDING:
            step /= 2
        parameters += step
        if np.abs(step).max() < _STEP_TOLERANCE:
            break
    return parameters
