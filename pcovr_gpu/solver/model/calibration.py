"""From held-out decision values to the log-odds of classes, on the host."""

import numpy as np
from scipy.special import log_softmax, softmax

_LEAST_SLOPE = 1e-3  # for one SD of the values: it keeps their order, and little else
_MOST_STEPS = 100


def with_first_class(values: np.ndarray) -> np.ndarray:
    """(..., K) log-odds. Two classes have one column, that of the second against the first."""
    if values.shape[-1] > 1:
        return values
    return np.concatenate([np.zeros_like(values), values], axis=-1)


def calibrate(
    values: np.ndarray, codes: np.ndarray, weights: np.ndarray, counts: np.ndarray
) -> tuple[float, np.ndarray]:
    """One positive slope, and an offset for each column of `values` (n, 1 or K).

    They maximise the weighted likelihood of the classes `codes` (n,). As in Platt's method, the
    targets fall short of 0 and 1 by what the classes' `counts` (K,) allow, so that classes which
    separate perfectly still give a finite slope.
    """
    n_classes, shares = len(counts), weights / weights.sum()
    targets = (1 + np.eye(n_classes)[codes] * counts) / (counts[codes, None] + n_classes)
    spread = float(np.sqrt(shares @ np.mean(values**2, axis=1))) or 1.0
    of_offsets = np.broadcast_to(np.eye(n_classes)[:, 1:], (len(codes), n_classes, n_classes - 1))
    design = np.concatenate([with_first_class(values / spread)[..., None], of_offsets], axis=-1)
    slope, *offsets = _maximise(design, targets, shares)
    if not slope > _LEAST_SLOPE:
        prior = np.maximum(np.bincount(codes, shares, n_classes), 1e-12)  # permutations empty some
        slope, offsets = _LEAST_SLOPE, list(np.log(prior[1:] / prior[0]))
    return float(slope / spread), np.array([0.0, *offsets])[-values.shape[1] :]


def _maximise(design: np.ndarray, targets: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Newton's method for the logits `design` (n, K, k) @ parameters."""

    def likelihood(at: np.ndarray) -> float:
        return float(shares @ np.sum(targets * log_softmax(design @ at, axis=1), axis=1))

    found = np.zeros(design.shape[-1])
    for _ in range(_MOST_STEPS):
        p = softmax(design @ found, axis=1)
        centred = design - np.sum(p[..., None] * design, axis=1, keepdims=True)
        flat = centred.reshape(-1, len(found))
        curvature = flat.T @ (flat * (shares[:, None] * p).reshape(-1, 1))
        step = np.linalg.lstsq(curvature, (shares[:, None] * targets).ravel() @ flat)[0]
        while likelihood(found + step) < likelihood(found) - 1e-13:
            step /= 2
        found += step
        if np.abs(step).max() < 1e-10:
            break
    return found
