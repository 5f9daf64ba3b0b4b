"""The held-out errors of models with 1, 2, ... unshrunk components, from the basis of a fold.

The basis holds the singular values and vectors of the fold's training rows of X, with Y in those
coordinates. In shapes, B counts the versions of Y (such as permutations).
"""

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.solver.data import Fold, invert_deviation, observed_patterns, without_confounds
from pcovr_gpu.solver.factorise import Setting
from pcovr_gpu.solver.routes import RowsBasis
from pcovr_gpu.solver.tune.paths import CountPath


def losses_by_count(
    trained: RowsBasis, fold: Fold, setting: Setting, counts: tuple[int, ...]
) -> np.ndarray:
    """Return the mean squared errors (B, counts) in the held-out rows of `fold`, in standard units.

    `trained` is the basis of the fold's training rows.
    """
    span, backend, path = trained.span, trained.span.backend, CountPath(np.array(counts))
    components = trained.basis.components(setting, path.wanted)
    factors = path.factors(components.sigma)
    targets = _targets(trained)
    is_observed = ~np.isnan(targets[0])
    sums = backend.zeros((len(targets), len(counts)))
    for rows in span.in_blocks(fold.test):
        scores = (span.rows(rows)[:, span.fixed.shape[1] :] * span.s) @ components.weights
        for q in range(targets.shape[2]):
            errors = scores @ (factors * components.y_loadings[..., q : q + 1])
            errors -= backend.asarray(np.nan_to_num(targets[:, rows, q : q + 1]))
            sums += backend.asarray(is_observed[rows, q]) @ (errors * errors)
    total_weight = span.weights[fold.test] @ is_observed[fold.test].sum(axis=1)
    return np.asarray(to_numpy(sums).astype(np.float64) / total_weight)


def _targets(trained: RowsBasis) -> np.ndarray:
    """Return what a fit in this basis is to predict in each row, weighted and standardised."""
    Y, span = trained.Y, trained.span
    train, weights, confounds = span.members, span.weights, span.confounds
    if confounds is not None and confounds.in_y:
        # The confounds were first removed from X as fitted on all rows, so Y is treated alike.
        # That matters for a level of a confound, such as a site, that the training rows lack.
        Y = Y.copy()
        for columns, is_observed in observed_patterns(Y[0]):
            removal = confounds.removal(np.flatnonzero(is_observed), weights)
            Y[..., columns] = without_confounds(Y[..., columns], removal)
        Y = without_confounds(Y, confounds.removal(train, weights))
    mean = weights[train] @ Y[:, train] / weights[train].sum()
    scale = invert_deviation(trained.deviation)[:, None] * np.sqrt(weights)[:, None]
    return np.asarray((Y - mean[:, None]) * scale)
