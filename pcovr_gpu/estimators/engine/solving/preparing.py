"""Prepare a planned fit for its route: move X to the device, standardise it, and screen it.

A "route" is the way in which a fit is computed: by factorising X, or by iterating. To "screen" the
data is to warn of outliers, copied rows and the like.
"""

import logging
from typing import Any

import numpy as np

from pcovr_gpu.estimators.checks import TrainingData, is_screened, rounding_of, screen
from pcovr_gpu.estimators.engine.options import Options
from pcovr_gpu.estimators.engine.placement import problem_of
from pcovr_gpu.estimators.engine.planned import PlannedFit
from pcovr_gpu.exceptions import AccuracyWarning, UnstableFitWarning, warn_user
from pcovr_gpu.solver.data import Matrix, Problem, ScalingRule, removed_rank
from pcovr_gpu.solver.factorise import Factoriser, KeptFactoriser
from pcovr_gpu.solver.routes import PreparedX, notice_of_iterating
from pcovr_gpu.solver.solution import Storage
from pcovr_gpu.solver.tune import PreparedSet

logger = logging.getLogger("pcovr_gpu")

# Between these ratios of predictors to rows, least squares has more error from its weakest
# directions than from the noise itself.
_UNSTABLE_RATIOS = (0.5, 2.0)
# Predictions may be rounded by this share of an outcome's SD, which moves R² by about 0.00001.
_MAX_ROUNDING_IN_SDS = 0.01
# float32 holds 1e-38 to 3e38. These limits leave room for coefficients far from the outcome's size.
_SDS_THAT_SUIT_FLOAT32 = (1e-30, 1e30)


def prepared_set(fit: PlannedFit) -> PreparedSet[Any]:
    """Gather what a model needs for one fit, with any work on X that the workspace has kept."""
    training_set, options, memory = fit.training_set, fit.options, fit.plan.memory
    return PreparedSet(
        X=training_set.workspace.prepared.get(fit.cache_key) or _prepared_x(fit),
        Y=training_set.Y[training_set.data.rows],
        searches=fit.searches,
        splits=fit.splits,
        storage=Storage(options.keep, options.rotation, memory.job, fit.bytes_for_results()),
        batch_size=memory.batch_size,
    )


def _prepared_x(fit: PlannedFit) -> PreparedX:
    """Bring X within reach of the device as the plan says, standardise it, and screen the data."""
    data, options, memory = fit.training_set.data, fit.options, fit.plan.memory
    _, search = fit.searches[0]
    if fit.plan.cannot_factorise and fit.planner.can_factorise:
        notice = notice_of_iterating(could_leave_one_out=fit.uses_one_basis)
        # Data that are already screened are one of many fits, such as an outer fold. Each of those
        # would repeat the warning, so it is only logged as information.
        logger.log(logging.INFO if is_screened() else logging.WARNING, notice)
    X = Matrix(data.source, fit.planner.backend, memory.block_size).take(data.rows)
    rule = scaling_rule(data, options)
    with_outcomes = data.with_outcomes(fit.training_set.Y)
    problem = problem_of(with_outcomes, X.uploaded() if memory.upload else X, rule)
    screen(data, problem, fit.splits.folds or fit.splits.count_folds, holds_out=search.needs_folds)
    if min(search.ridges) == 0:
        warn_if_unstable(problem)
    _warn_if_predictions_are_coarse(with_outcomes, problem.backend.eps)
    factoriser_class = KeptFactoriser if fit.solves_batches else Factoriser
    # Whatever the iterative route still has to factorise, it factorises in the best way.
    solver = "auto" if options.solver == "iterative" else options.solver
    return PreparedX(factoriser_class(problem, memory, solver), fit.bytes_to_add() > 0)


def scaling_rule(data: TrainingData, options: Options) -> ScalingRule:
    """Return the rule by which these `options` standardise the columns of `data`."""
    blocks, rounding = options.blocks_of(data), rounding_of(data.X)
    return ScalingRule(options.scale, options.impute, rounding, blocks.of_column, blocks.weights)


def warn_if_unstable(problem: Problem) -> None:
    """Warn if the rows are about as many as the predictors, for a fit without a ridge."""
    n_rows, n_columns = int(np.count_nonzero(problem.weights)), problem.n_varying
    low, high = _UNSTABLE_RATIOS
    if low < n_columns / max(1, n_rows - 1 - removed_rank(problem.removal)) < high:
        warn_user(
            f"With {n_rows} rows and {n_columns} predictors, a fit without a ridge penalty can "
            "predict new data far worse than its cross-validation suggests. Use "
            'PcovRnnpCV(ridge="cv").',
            UnstableFitWarning,
        )


def _warn_if_predictions_are_coarse(data: TrainingData, eps: float) -> None:
    """Warn if an outcome's mean or SD is too extreme for predictions of precision `eps`."""
    if eps <= np.finfo(np.float64).eps:  # The outcomes themselves are no finer than that.
        return
    Y = np.ma.masked_invalid(data.y.values[data.rows])
    spread, step = Y.std(axis=0), eps * np.abs(Y.mean(axis=0))
    for q in np.flatnonzero((spread > 0) & (step > _MAX_ROUNDING_IN_SDS * spread)).tolist():
        warn_user(
            f"The mean of y is so large beside its SD, in {data.y.label(q)}, that predictions in "
            "float32 are visibly rounded. Subtract a typical value, or use dtype='float64'.",
            AccuracyWarning,
        )
    smallest, largest = _SDS_THAT_SUIT_FLOAT32
    for q in np.flatnonzero((spread > 0) & ((spread < smallest) | (spread > largest))).tolist():
        warn_user(
            f"The SD of y is {spread[q]:.1g}, in {data.y.label(q)}, which is near or beyond the "
            "range of float32. The results may be wrong. Use other units, or dtype='float64'.",
            AccuracyWarning,
        )
