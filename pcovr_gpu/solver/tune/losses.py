"""Held-out errors along whole paths. No coefficient matrix is formed.

A "path" is a list of L models on the same R components, each of which shrinks them by other
factors. Q counts the outcomes, and alpha weighs summarising X against predicting them.
"""

from dataclasses import dataclass

from pcovr_gpu.backend import Array, namespace
from pcovr_gpu.solver.factorise import Components, Factorisation, Projection, Setting, projection_of
from pcovr_gpu.solver.primitives import constant, positive_part, reciprocal_or_zero
from pcovr_gpu.solver.tune.paths import Path


@dataclass(frozen=True, eq=False)
class Candidate:
    """One setting of alpha and the ridge, with the paths of models to try on its components.

    All the paths need the same components.
    """

    setting: Setting
    paths: tuple[Path, ...]


def squared_losses(folds: Factorisation, candidate: Candidate, loss: str) -> Array:
    """Each outcome's held-out mean squared error, for every model on the candidate's paths.

    The result has the shape (..., paths, L, Q). If `loss` is "yx", the error of X is mixed in, with
    the weight alpha.
    """
    xp, setting, wanted = namespace(folds.held_out), candidate.setting, candidate.paths[0].wanted
    components = folds.components(setting, wanted) if loss == "yx" else None
    if components is None:
        projection = folds.project(setting, wanted)
    else:
        projection = projection_of(components, folds.held_out)
    losses = []
    for path in candidate.paths:
        factors = path.factors(projection.sigma)
        errors = _outcome_errors(folds, setting, projection, factors)
        if components is not None:
            alpha = constant(setting.alpha, errors)[..., None, None]
            x_errors = _predictor_errors(folds, components, projection.scores, factors)
            errors = (1 - alpha) * errors + alpha * x_errors[..., None]
        losses.append(errors / folds.summary.test_weight[..., None, None])
    return xp.stack(losses, axis=-3)


def _outcome_errors(
    folds: Factorisation, setting: Setting, projection: Projection, factors: Array
) -> Array:
    """The held-out sums of squared errors (..., L, Q), under the shrinkage `factors` (..., R, L).

    The outcomes are taken one at a time, so that the memory does not grow with Q.
    """
    xp, outcomes = namespace(factors), folds.summary.outcomes
    observed = outcomes.values[..., setting.outcomes]
    loadings = projection.y_loadings * outcomes.gain[..., None, setting.outcomes]
    errors = []
    for q in range(observed.shape[-1]):
        residuals = projection.scores @ (loadings[..., q : q + 1] * factors)
        residuals -= observed[..., q : q + 1]
        errors.append(xp.sum(residuals * residuals, axis=-2))
    return xp.stack(errors, axis=-1)


def _predictor_errors(
    folds: Factorisation, components: Components, scores: Array, factors: Array
) -> Array:
    """The held-out error of rebuilding X from the shrunk components, of shape (..., L).

    It is ‖X_test - scores diag(f) Px'‖² over the training columns' total variance, where f are the
    `factors`. The square is expanded, so that X_test is never rebuilt.
    """
    xp, summary = namespace(factors), folds.summary
    agreement = xp.sum(scores * (folds.held_out @ components.x_loadings), axis=-2)
    overlap = (scores.mT @ scores) * folds.loading_products(components)
    change = xp.sum(factors * (overlap @ factors - 2 * agreement[..., None]), axis=-2)
    per_variance = (summary.train_weight - 1) * reciprocal_or_zero(summary.x_norm)
    return positive_part(summary.x_test_norm[..., None] + change) * per_variance[..., None]
