"""Run a component model on a list of planned fits, and start over on another plan if one fails.

Resamples that differ only in their rows take a shorter way, `refitted_together`.
"""

import logging
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pcovr_gpu.backend import dtype_name, resolve_backend
from pcovr_gpu.estimators.checks import TrainingData, is_screened, rounding_of, screen
from pcovr_gpu.estimators.engine.assembly import Assembly
from pcovr_gpu.estimators.engine.options import Options
from pcovr_gpu.estimators.engine.placement import bytes_of, problem_of
from pcovr_gpu.estimators.engine.planned import PlannedFit
from pcovr_gpu.estimators.engine.results import Choice, Fit
from pcovr_gpu.exceptions import UnstableFitWarning, warn_user
from pcovr_gpu.progress import progress_bar
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import Matrix, Problem, ScalingRule, removed_rank
from pcovr_gpu.solver.factorise import Factoriser, KeptFactoriser, MemoryPlan, plan_memory
from pcovr_gpu.solver.models import FixedModel, PenaltySearch, refit
from pcovr_gpu.solver.routes import PreparedX, Route, notice_of_iterating
from pcovr_gpu.solver.solution import Storage
from pcovr_gpu.solver.tune import PreparedSet

logger = logging.getLogger("pcovr_gpu")

Solved = TypeVar("Solved")
Result = TypeVar("Result")
Batch = dict[int, PlannedFit]  # fits that reach a route together, by their place in the whole list

# Between these ratios of predictors to rows, least squares has more error from its weakest
# directions than from the noise itself.
_UNSTABLE_RATIOS = (0.5, 2.0)


def solve_on_routes(
    fits: Sequence[PlannedFit],
    solve: Callable[[Route, list[PreparedSet[Any]]], Sequence[Solved]],
    finish: Callable[[PlannedFit, PreparedX, Solved], Result],
    *,
    show_progress: bool = False,
) -> list[Result]:
    """Call a model's `solve` on `fits`, in batches that the memory allows, and `finish` each.

    If a route runs out of memory or does not converge, every fit of that batch starts over alone,
    with its next plan. The results come in the order of `fits`.
    """
    results: dict[int, Result] = {}
    waiting = deque(_batches(fits))
    while waiting:
        batch = waiting.popleft()
        attempt = _Attempt(batch)
        try:
            with attempt.started(show_progress=show_progress) as route:
                results |= attempt.finished(solve(route, attempt.sets), finish)
        except Exception as error:
            if not attempt.first.is_route_failure(error):
                raise
            attempt.free_memory(error)
            waiting.extendleft({k: batch[k].after_failure(error)} for k in reversed(batch))
    return [results[k] for k in range(len(fits))]


def _batches(fits: Sequence[PlannedFit]) -> Iterator[Batch]:
    """Group the fits whose route lets them share passes over X. All others run alone."""
    sharing = [k for k, fit in enumerate(fits) if fit.plan.sets_per_pass > 1]
    batch_size = min((fits[k].plan.sets_per_pass for k in sharing), default=1)
    for part in slices(len(sharing), batch_size):
        places = sharing[part]
        yield {k: fits[k].sharing_with(len(places)) for k in places}
    yield from ({k: fit} for k, fit in enumerate(fits) if k not in sharing)


class _Attempt:
    """One try at a batch of fits. It holds their arrays on the device while it lasts."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.first = next(iter(batch.values()))  # All fits of a batch have its route and backend.
        self.sets: list[PreparedSet[Any]] = []

    @contextmanager
    def started(self, *, show_progress: bool) -> Iterator[Route]:
        """Enter the backend's scope, prepare the training sets, and yield the route."""
        route_class = self.first.plan.route
        if route_class.counts_passes:
            bar = progress_bar("Passes over X", None, show=show_progress)
        else:
            bar = progress_bar("Fitting", 1 + len(self.first.splits.folds), show=show_progress)
        with self.first.planner.backend.scope():
            self.sets = [_prepared_set(fit) for fit in self.batch.values()]
            with bar as report_progress:  # The route calls this with each number of steps done.
                yield route_class(report_progress)

    def finished(
        self, solved: Sequence[Solved], finish: Callable[[PlannedFit, PreparedX, Solved], Result]
    ) -> dict[int, Result]:
        """Finish each fit, and keep any work on X that will be used again."""
        fits, prepared = self.batch.values(), [each.X for each in self.sets]
        results = dict(zip(self.batch, map(finish, fits, prepared, solved), strict=True))
        # That work is kept only now, since work that ran out of memory needs a leaner plan.
        for fit, X in zip(fits, prepared, strict=True):
            if n_bytes := fit.bytes_to_add():
                workspace = fit.training_set.workspace
                workspace.prepared[fit.cache_key] = X
                workspace.held += n_bytes
                workspace.spare = fit.plan.memory.spare
        return results

    def free_memory(self, error: Exception) -> None:
        """Let go of this attempt's arrays, including those in the traceback of its `error`."""
        self.sets = []
        traceback.clear_frames(error.__traceback__)
        backend = self.first.planner.backend
        backend.library.release_memory(backend.device)


def _prepared_set(fit: PlannedFit) -> PreparedSet[Any]:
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
        # In a study, every fold would repeat the warning.
        logger.log(logging.INFO if is_screened() else logging.WARNING, notice)
    X = Matrix(data.source, fit.planner.backend, memory.block_size).take(data.rows)
    rule = _scaling_rule(data, options)
    with_outcomes = data.with_outcomes(fit.training_set.Y)
    problem = problem_of(with_outcomes, X.uploaded() if memory.upload else X, rule)
    screen(data, problem, fit.splits.folds or fit.splits.count_folds, holds_out=search.needs_folds)
    if min(search.ridges) == 0:
        _warn_if_unstable(problem)
    factoriser_class = KeptFactoriser if fit.solves_batches else Factoriser
    # Whatever the iterative route still has to factorise, it factorises in the best way.
    solver = "auto" if options.solver == "iterative" else options.solver
    return PreparedX(factoriser_class(problem, memory, solver), fit.bytes_to_add() > 0)


def _scaling_rule(data: TrainingData, options: Options) -> ScalingRule:
    """Return the rule by which these `options` standardise the columns of `data`."""
    blocks, rounding = options.blocks_of(data), rounding_of(data.X)
    return ScalingRule(options.scale, options.impute, rounding, blocks.of_column, blocks.weights)


def _warn_if_unstable(problem: Problem) -> None:
    """Warn if the rows are about as many as the predictors, for a fit without a ridge."""
    n_rows, n_columns = int(np.count_nonzero(problem.weights)), problem.n_varying
    low, high = _UNSTABLE_RATIOS
    if low < n_columns / max(1, n_rows - 1 - removed_rank(problem.removal)) < high:
        warn_user(
            f"With {n_rows} rows and {n_columns} predictors, a fit without a ridge term can "
            "predict new data far worse than its cross-validation suggests. Use "
            'PcovRnnpCV(ridge="cv").',
            UnstableFitWarning,
        )


def refitted_together(fits: Sequence[PlannedFit]) -> dict[int, Fit]:
    """Fit those of `fits` that can be stacked as resamples, and return them by their places.

    Those differ only in which rows they hold, and so are folds of one problem. Their arrays are
    NumPy's, wherever X lives. If the memory does not suffice, none is fitted.
    """
    stackable = {k: fit for k, fit in enumerate(fits) if _is_plain_resample(fit)}
    if len(stackable) < 2:
        return {}
    rows = np.unique(np.concatenate([fit.training_set.data.rows for fit in stackable.values()]))
    first = next(iter(stackable.values()))
    stackable = {k: fit for k, fit in stackable.items() if _can_join(fit, first, rows)}
    if len(stackable) < 2:
        return {}
    backend = first.planner.backend
    try:
        with backend.scope():
            return _refitted(stackable, rows)
    except Exception as error:
        if not first.is_route_failure(error):
            raise
        traceback.clear_frames(error.__traceback__)
        backend.library.release_memory(backend.device)
        return {}


def _is_plain_resample(fit: PlannedFit) -> bool:
    """Say whether `fit` only factorises some rows, each held a whole number of times."""
    training_set, data = fit.training_set, fit.training_set.data
    # `StackedBlocks` joins the models of its blocks where X lives, and needs all rows' scores.
    if not training_set.workspace.is_resample or data.block or len(fit.searches) > 1:
        return False
    _, search = fit.searches[0]
    if fit.plan.memory.room_for_bases or search.needs_folds:  # It iterates, or holds rows out.
        return False
    if isinstance(search, PenaltySearch) and search.n_leading is not None:
        return False  # It forms fewer components than it uses, as the fit of all rows did.
    return not np.any(data.weights % 1) and not np.isnan(training_set.Y[data.rows]).any()


def _can_join(fit: PlannedFit, first: PlannedFit, rows: np.ndarray) -> bool:
    """Say whether `fit` can be a fold of the problem that has these `rows`, and `first`'s Y."""
    data = fit.training_set.data
    if not np.array_equal(fit.training_set.Y[data.rows], first.training_set.Y[data.rows]):
        return False
    if len(rows) <= data.X.shape[1]:
        return bool(np.all(data.weights == 1))  # A repeated row would make XX' singular.
    return len(data.rows) > data.X.shape[1]  # Alone, a wide resample has the smaller Gram matrix.


def _refitted(fits: dict[int, PlannedFit], rows: np.ndarray) -> dict[int, Fit]:
    """Fit resamples of these `rows`, which all have the same options and settings."""
    first = next(iter(fits.values()))
    options, backend, (_, search) = first.options, first.planner.backend, first.searches[0]
    memory = _memory_plan(list(fits.values()), len(rows))
    data = replace(first.training_set.data, rows=rows, weights=np.ones(len(rows)))
    X = Matrix(data.source, backend, memory.block_size).take(rows)
    problem = problem_of(
        data.with_outcomes(first.training_set.Y),
        X.uploaded() if memory.upload else X,
        _scaling_rule(data, options),
    )
    solver = "auto" if options.solver == "iterative" else options.solver
    factoriser = Factoriser(problem, memory, solver)
    resamples = [
        np.repeat(np.searchsorted(rows, own.rows), own.weights.astype(int))
        for own in (fit.training_set.data for fit in fits.values())
    ]
    storage = Storage(options.keep, options.rotation, memory.job, memory.spare)
    host = resolve_backend(rows, dtype=dtype_name(backend.dtype))
    refits = refit(FixedModel.of(search), factoriser, resamples, storage, host)

    results, numbered = {}, list(fits.items())
    for position, own_problem, estimate in refits:
        k, fit = numbered[position]
        if own_problem.n_varying == 0:
            continue  # Fitted alone, it is refused with the reason.
        if min(search.ridges) == 0:
            _warn_if_unstable(own_problem)
        prepared = PreparedX(Factoriser(own_problem, memory, solver))
        prepared.factoriser.routes = factoriser.routes
        assembly = Assembly(options, fit.training_set.data, prepared, is_resample=True)
        results[k] = Fit((assembly.part(estimate, slice(None), Choice()),), splits=fit.splits)
    return results


def _memory_plan(fits: Sequence[PlannedFit], n_rows: int) -> MemoryPlan:
    """Plan `fits` as the folds of a problem of `n_rows` rows, or raise `MemoryBudgetError`."""
    planner, data = fits[0].planner, fits[0].training_set.data
    job = max((fit.planner.needs.job for fit in fits), key=lambda job: job.n_rows)
    # Wide resamples have Gram matrices of their own rows alone, unless they share one of all rows.
    if not job.is_wide or not fits[0].options.scale:
        job = replace(job, n_rows=n_rows)
    upload_bytes = bytes_of(data.X) if job.upload_bytes else 0
    job = replace(job, n_folds=len(fits), upload_bytes=upload_bytes)
    results = len(fits) * planner.needs.required_results
    return plan_memory(job, planner.backend, planner.budget - planner.taken, results)
