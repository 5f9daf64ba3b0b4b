"""Where X is read, in what blocks, and within how much memory.

A "block" here is a piece of X that is read at one time. A `Problem` is the solver's form of the
training rows, with the means and scales that standardise them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pcovr_gpu.backend import Array, Backend, parse_bytes, resolve_backend
from pcovr_gpu.estimators.checks import TrainingData, is_screened, rounding_of, screen
from pcovr_gpu.estimators.engine.options import Options
from pcovr_gpu.solver.data import (
    Matrix,
    Problem,
    ScalingRule,
    Standardised,
    make_problem,
    storage_bytes,
)
from pcovr_gpu.solver.factorise import Job, block_size, usable_memory


def budget_of(max_memory: int | str | None, backend: Backend, taken: int = 0) -> int:
    """The bytes that a fit may use: `max_memory` less those `taken`, or else most free memory."""
    if max_memory is None:
        return usable_memory(backend)
    return parse_bytes(max_memory) - taken


def can_factorise(options: Options, shape: tuple[int, int, int]) -> bool:
    """Whether the budget has room to factorise data of `shape` (rows, predictors, outcomes)."""
    return Job(*shape).least <= budget_of(options.max_memory, options.backend_for(np.empty(0)))


def bytes_of(X: Array | None) -> int:
    """The memory that a matrix takes, which is 0 if there is none."""
    return 0 if X is None else int(X.shape[0] * X.shape[1] * storage_bytes(X))


def uploaded_once(
    data: TrainingData, backend: Backend, max_memory: Any, solver: str
) -> TrainingData:
    """`data` with a copy of X on the device, if that leaves ample room for its fits."""
    if backend.is_host or backend.holds(data.source):
        return data
    job = Job(data.X.shape[0], data.X.shape[1], n_outcomes=data.y.values.shape[1], n_folds=1)
    budget = budget_of(max_memory, backend)
    job = replace(job, factorises=solver != "iterative" and job.least <= budget)
    spare = budget - job.least - 2 * bytes_of(data.X)
    if spare < 0:
        return data
    try:
        with backend.scope():
            X = Matrix(data.X, backend, block_size(backend, job.short, spare)).uploaded()
    except Exception as error:
        if not backend.library.is_out_of_memory(error):
            raise
        return data
    return replace(data, uploaded=X.data)


def problem_of(data: TrainingData, X: Matrix, rule: ScalingRule) -> Problem:
    """The solver's `Problem` for the training rows of `data`, whose predictors `X` holds."""
    Y, confounds = data.y.values[data.rows], data.confounds and data.confounds.take(data.rows)
    if np.isnan(Y).any():  # stand-ins, until the compact model has filled the gaps
        Y = np.where(np.isnan(Y), np.nanmean(Y, axis=0), Y)
    return make_problem(X, Y, data.weights, rule, data.y.rounding, confounds)


def one_pass_problem(
    data: TrainingData,
    backend: Backend,
    *,
    impute: bool,
    scale: bool = True,
    max_memory: Any = None,
) -> Problem:
    """A `Problem` for work that reads X in blocks and factorises nothing.

    Call this in the backend's scope.
    """
    size = block_size(backend, min(data.X.shape), budget_of(max_memory, backend) / 2)
    X = Matrix(data.source, backend, size).take(data.rows)
    return problem_of(data, X, ScalingRule(scale, impute, rounding_of(data.X)))


def standardised_rows(data: TrainingData, problem: Problem, rows: np.ndarray) -> Standardised:
    """Any `rows` of `data`, standardised as the training rows of `problem` are."""
    scaling, removal, confounds = problem.scaling, problem.removal, data.confounds
    if removal is not None and confounds is not None and confounds.in_x:
        scaling = replace(scaling, basis=confounds.centred(removal.mean) @ removal.mixing)
    everyone = replace(problem, X=replace(problem.X, data=data.source, rows=None))
    return everyone.standardised(scaling, rows)


def screen_in_place(
    data: TrainingData, backend: Backend | None = None, *, holds_out: bool = True, **options: Any
) -> list[np.ndarray]:
    """Look once for outliers and the like in all of `data`, ahead of several fits to parts of it.

    By default this runs where X lives. Return the sets of nearly equal rows, as `screen` does.
    """
    if is_screened():
        return []
    backend = resolve_backend(data.X) if backend is None else replace(backend, dtype=backend.wide)
    with backend.scope():
        return screen(data, one_pass_problem(data, backend, **options), holds_out=holds_out)
