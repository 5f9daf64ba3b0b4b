"""Fit many resamples of one data set together, as the folds of a single problem.

Bootstrap resamples and split halves differ only in which rows they hold. They can therefore be
"stacked": factorised as one batch of arrays, which saves a GPU most of its kernel launches. Any fit
that does not qualify is left for `attempts.py`.

Data are "wide" if they have no more rows than columns, and else "tall". What is factorised is the
Gram matrix, which is XX' for wide data and X'X for tall data.
"""

import traceback
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcovr_gpu.backend import dtype_name, resolve_backend
from pcovr_gpu.estimators.engine.assembly import Assembly
from pcovr_gpu.estimators.engine.placement import bytes_of, problem_of
from pcovr_gpu.estimators.engine.planned import PlannedFit
from pcovr_gpu.estimators.engine.results import Choice, Fit
from pcovr_gpu.estimators.engine.solving.preparing import scaling_rule, warn_if_unstable
from pcovr_gpu.solver.data import Matrix
from pcovr_gpu.solver.factorise import Factoriser, MemoryPlan, plan_memory
from pcovr_gpu.solver.models import FixedModel, PenaltySearch, refit
from pcovr_gpu.solver.routes import PreparedX
from pcovr_gpu.solver.solution import Storage


def refitted_together(fits: Sequence[PlannedFit]) -> dict[int, Fit]:
    """Fit those of `fits` that can be stacked as resamples, and return them by their places.

    The keys are positions in `fits`. The results hold NumPy arrays, wherever X lives. If the memory
    does not suffice, none is fitted.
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
    """Say whether `fit` is a resample that needs nothing but one factorisation of its rows.

    Its weights must be whole numbers, so that they can be read as repeats of rows.
    """
    training_set, data = fit.training_set, fit.training_set.data
    # A fit of one `block` of columns belongs to a `StackedBlocks`. That needs its models where X
    # lives and with scores for all rows, and the fits here give neither.
    if not training_set.workspace.is_resample or data.block or len(fit.searches) > 1:
        return False
    _, search = fit.searches[0]
    # Only a plan that iterates sets `room_for_bases` aside. A search with folds holds rows out.
    if fit.plan.memory.room_for_bases or search.needs_folds:
        return False
    # `n_leading` asks for the weights and loadings of only the first few components, to match an
    # iterative fit of all rows. The fits here would form them all.
    if isinstance(search, PenaltySearch) and search.n_leading is not None:
        return False
    return not np.any(data.weights % 1) and not np.isnan(training_set.Y[data.rows]).any()


def _can_join(fit: PlannedFit, first: PlannedFit, rows: np.ndarray) -> bool:
    """Say whether `fit` can be a fold of the problem that has these `rows`, and `first`'s Y."""
    data = fit.training_set.data
    if not np.array_equal(fit.training_set.Y[data.rows], first.training_set.Y[data.rows]):
        return False
    if len(rows) <= data.X.shape[1]:  # The joint problem is wide.
        return bool(np.all(data.weights == 1))  # A repeated row would make XX' singular.
    # The joint problem is tall. A wide resample is left out, since its own XX' is smaller than X'X.
    return len(data.rows) > data.X.shape[1]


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
        scaling_rule(data, options),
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
            warn_if_unstable(own_problem)
        prepared = PreparedX(Factoriser(own_problem, memory, solver))
        prepared.factoriser.routes = factoriser.routes
        assembly = Assembly(options, fit.training_set.data, prepared, is_resample=True)
        results[k] = Fit((assembly.part(estimate, slice(None), Choice()),), splits=fit.splits)
    return results


def _memory_plan(fits: Sequence[PlannedFit], n_rows: int) -> MemoryPlan:
    """Plan `fits` as the folds of a problem of `n_rows` rows, or raise `MemoryBudgetError`."""
    planner, data = fits[0].planner, fits[0].training_set.data
    job = max((fit.planner.needs.job for fit in fits), key=lambda job: job.n_rows)
    # If the columns are scaled, each wide resample has scales of its own, and so computes XX' from
    # just its own rows. The largest resample then sets the size. Without scaling, a wide resample's
    # XX' is cut from that of all `n_rows` rows. Tall resamples work on all those rows too.
    if not job.is_wide or not fits[0].options.scale:
        job = replace(job, n_rows=n_rows)
    upload_bytes = bytes_of(data.X) if job.upload_bytes else 0
    job = replace(job, n_folds=len(fits), upload_bytes=upload_bytes)
    results = len(fits) * planner.needs.required_results
    return plan_memory(job, planner.backend, planner.budget - planner.taken, results)
