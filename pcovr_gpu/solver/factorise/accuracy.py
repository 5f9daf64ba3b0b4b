"""Check whether factors that came from a Gram matrix (XX' or X'X) are accurate enough to use.

Forming a Gram matrix squares the condition number of X. That makes small singular values
inaccurate, and can hide the smallest in rounding noise. A ridge penalty makes both matter less. A
"ridge" is in relative units, and γ is the amount that it adds to the Gram matrix's diagonal.
"""

from dataclasses import replace

import numpy as np

from pcovr_gpu.backend import Array
from pcovr_gpu.solver.data import Problem, ScaledFold
from pcovr_gpu.solver.factorise.basis import Basis, svd_cutoff
from pcovr_gpu.solver.factorise.gram import Gram
from pcovr_gpu.solver.factorise.interface import ridge_strength

# The relative error that is allowed in a result, in each precision.
_FLOAT64_TOLERANCE = 1e-9
_FLOAT32_TOLERANCE = 1e-2
_FLOAT64_EPS_BOUND = 1e-10  # lies between the rounding units of float64 and float32


def condition_limit(eps: float) -> float:
    """Return the highest acceptable condition number of a Gram matrix that is rounded to `eps`.

    The error in a result is about the rounding unit times the condition number.
    """
    if eps < _FLOAT64_EPS_BOUND:
        return _FLOAT64_TOLERANCE / eps
    return _FLOAT32_TOLERANCE / eps


def weakest_accurate_ridge(
    problem: Problem,
    folds: list[ScaledFold],
    gram: Gram,
    basis: Basis,
    eigenvectors: Array,
    *,
    intended_ridge: float,
    only_shrinks: bool,
) -> tuple[float, bool]:
    """Find the weakest ridge at which `basis` is accurate in all of its `folds`.

    Also return whether the Gram matrix hides an axis: a direction that was cut from `basis` as
    rounding noise although X does vary along it. No ridge makes up for a hidden axis, unless
    `only_shrinks` says that the model shrinks like ridge regression, and so ignores directions that
    are far weaker than the ridge. Looking for a hidden axis takes a pass over X, which is skipped
    once `intended_ridge` is known to be too weak.

    `eigenvectors` (folds, d, d) are all those of `gram`, including the ones that were cut.
    """
    gamma_per_ridge, highest_ranks, singular_values = problem.backend.to_numpy(
        ridge_strength(basis.summary, 1.0), gram.highest_rank, basis.s
    )
    eps = problem.backend.eps
    limit = condition_limit(eps)
    weakest_ridge, hides_axes = 0.0, False
    for i, s in enumerate(singular_values.astype(np.float64)):
        positive = s[s > 0]
        rank = len(positive)
        if rank == 0:
            continue
        largest, smallest = positive[0], positive[-1]
        # At this γ, the condition number (largest² + γ) / (smallest² + γ) equals the limit.
        gamma = (largest**2 - limit * smallest**2) / (limit - 1)
        weakest_ridge = max(weakest_ridge, gamma / gamma_per_ridge[i])
        if weakest_ridge <= intended_ridge and rank < highest_ranks[i]:
            # Computed null vectors are inexact, so X does not map them exactly to 0.
            null_vector_error = 4 * eps * largest / smallest
            cutoff = svd_cutoff(eigenvectors, max(problem.X.shape))
            noise = largest * max(null_vector_error, cutoff)
            hidden_length = _longest_image(problem, folds[i], eigenvectors[i, :, rank:])
            if hidden_length > noise:
                hides_axes = True
                if only_shrinks:
                    ridge_that_covers_it = hidden_length**2 / (limit * eps) / gamma_per_ridge[i]
                    weakest_ridge = max(weakest_ridge, ridge_that_covers_it)
                else:
                    weakest_ridge = np.inf
    return float(weakest_ridge), hides_axes


def _longest_image(problem: Problem, scaled: ScaledFold, directions: Array) -> float:
    """Return the largest length of Xv, or of X'v for wide data, over the columns v of `directions`.

    This is measured on the fold's training rows themselves, and not on their Gram matrix.
    """
    problem = replace(problem, X=problem.X.widened())
    xp, train = problem.backend.xp, scaled.fold.train
    X, root_weights = problem.standardised(scaled.scaling, train), problem.root_weights(train)
    squares = problem.backend.zeros((directions.shape[1],))
    if problem.X.is_wide:
        # Project out the mean and confounds, so that their rounding does not count as X.
        removed = problem.backend.asarray(problem.removed_directions(scaled))
        weighted = root_weights * (directions - removed @ (removed.mT @ directions))
        for columns, block in X.matrix.column_blocks():
            squares += xp.sum((X.standardise(block, columns).mT @ weighted) ** 2, axis=0)
    else:
        for rows, block in X.matrix.row_blocks():
            image = X.standardise(block, slice(None), rows) @ directions
            squares += xp.sum((root_weights[rows, :] * image) ** 2, axis=0)
    return float(xp.sqrt(xp.max(squares)))
