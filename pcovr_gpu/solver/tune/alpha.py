"""The maximum-likelihood alpha, and the scree rule that it rests on.

Alpha weighs summarising the P predictors X against predicting the Q outcomes Y. U holds the r left
singular vectors of X.
"""

import numpy as np

_EXACT_FIT = 1e-12  # If least squares leaves a smaller share of Y, that is only rounding.
ML_NEEDS_ALL_AXES = (
    "alpha='ml' needs every singular value of X if the rows, or their total weight, outnumber the "
    "predictors. Pass a number as alpha, or 'cv' to PcovRnnpCV, together with a ridge penalty."
)


def alpha_from_ratio(ratio: np.ndarray | float, n_predictors: int, n_outcomes: int) -> np.ndarray:
    """The maximum-likelihood alpha, P / (P + ρQ), for a `ratio` ρ of the error variances."""
    return np.asarray(n_predictors / (n_predictors + ratio * n_outcomes), dtype=np.float64)


def is_saturated(n_rows: float, n_predictors: int) -> bool:
    """Whether least squares fits any outcome exactly, so that the data cannot tell alpha."""
    return n_predictors >= n_rows - 1


def scree_count(squares: np.ndarray, max_count: int) -> np.ndarray:
    """The number of components R that the scree rule chooses, from 1 to `max_count`.

    It is the R with the largest ratio of value R to value R + 1 among the descending `squares`
    (..., r) of singular values.
    """
    padded = np.concatenate([squares, np.zeros_like(squares[..., :1])], axis=-1)[
        ..., : max_count + 1
    ]
    ahead, behind = padded[..., :-1], padded[..., 1:]
    ratios = np.divide(ahead, behind, out=np.full(ahead.shape, np.inf), where=behind > 0)
    return np.argmax(ratios, axis=-1) + 1


def scree_limit(n_predictors: int) -> int:
    """The most components that the scree rule considers: P / 3, as in the R package PCovR."""
    return max(1, n_predictors // 3)


def error_ratio(s: np.ndarray, C: np.ndarray, y_norm: np.ndarray, n_predictors: int) -> np.ndarray:
    """Estimate ρ = e_X / e_Y, the ratio of the error variances of X and Y.

    `s` (r,) are the singular values of X, `C` (..., r, Q) is U'Y, and `y_norm` (...,) is ‖Y‖². e_X
    is the share of X that the scree rule's components leave, and e_Y is the share of Y that least
    squares leaves.
    """
    squares = s.astype(np.float64) ** 2
    left_of_x = squares[scree_count(squares, scree_limit(n_predictors)) :].sum() / squares.sum()
    left_of_y = 1 - np.sum(C.astype(np.float64) ** 2, axis=(-2, -1)) / np.maximum(y_norm, 1e-300)
    # Repeated or weighted rows of wide data still fit exactly, which says nothing about noise.
    uninformative = left_of_x == 0 or np.count_nonzero(s) < n_predictors
    exact_fit_ratio = 1.0 if uninformative else np.inf
    return np.where(
        left_of_y > _EXACT_FIT, left_of_x / np.maximum(left_of_y, _EXACT_FIT), exact_fit_ratio
    )
