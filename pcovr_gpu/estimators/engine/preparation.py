"""Everything that is checked and planned before a fit touches X."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcovr_gpu.backend import Array, Backend, parse_bytes, resolve_backend
from pcovr_gpu.estimators.checks import (
    Blocks,
    TrainingData,
    check_blocks,
    check_labels,
    make_folds,
    parameters,
    rounding_of,
    screen,
)
from pcovr_gpu.exceptions import UnstableFitWarning, warn_user
from pcovr_gpu.solver.data import (
    Fold,
    Matrix,
    Problem,
    ScalingRule,
    Standardised,
    make_problem,
    removed_rank,
    storage_bytes,
)
from pcovr_gpu.solver.factorise import Job, MemoryPlan, block_size, memory_budget, plan_memory
from pcovr_gpu.solver.tune import CompactSearch, Search, Splits

SOLVERS = ("auto", "gram", "svd", "truncated")
KEEPS = ("auto", "path", "components", "coefficients")

# Past these ratios of predictors to rows, least squares has more error from its weakest
# directions than from the noise itself.
_UNSTABLE_RATIOS = (0.5, 2.0)
_COUNT_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Setup:
    data: TrainingData
    search: Search | CompactSearch
    folds: list[Fold]
    backend: Backend
    plan: MemoryPlan
    rule: ScalingRule
    blocks: Blocks
    solver: str
    keep: str
    rotation: str | np.ndarray | None
    splits: Splits | None  # of the compact model, whose folds need no factorisation of X

    def problem(self, plan: MemoryPlan) -> Problem:
        """Bring X within reach of the device as `plan` says, and take the first pass over it."""
        X = Matrix(self.data.source, self.backend, plan.block_size).take(self.data.rows)
        problem = problem_of(self.data, X.uploaded() if plan.upload else X, self.rule)
        screen(self.data, problem, self.splits.count_folds if self.splits else self.folds)
        self._warn_if_unstable(problem)
        return problem

    def _warn_if_unstable(self, problem: Problem) -> None:
        n_rows, n_columns = len(problem.Y), problem.n_varying
        free_rows = max(1, n_rows - 1 - removed_rank(problem.removal))
        low, high = _UNSTABLE_RATIOS
        if min(self.search.ridges) == 0 and low < n_columns / free_rows < high:
            warn_user(
                f"With {n_rows} rows and {n_columns} predictors, a fit without a ridge term can "
                "predict new data far worse than its cross-validation suggests. Use "
                'PcovRnnpCV(ridge="cv").',
                UnstableFitWarning,
            )


def set_up(
    model: Any, data: TrainingData, groups: Any = None, *, one_by_one: bool = False
) -> Setup:
    """Check `model`'s parameters against the data, make the folds and plan the memory."""
    search = model._search(1 if one_by_one else data.y.values.shape[1])
    keep = parameters.one_of("keep", model.keep, KEEPS)
    solver = parameters.one_of("solver", model.solver, SOLVERS)
    rotation = parameters.rotation(model.rotation)
    blocks = check_blocks(model.blocks, model.block_weights, data.X.shape[1], data.feature_names)
    rule = ScalingRule(
        parameters.flag("scale", model.scale),
        parameters.flag("impute", model.impute),
        rounding_of(data.X),
        blocks.of_column,
        blocks.weights,
    )
    folds, splits = [], None
    if isinstance(search, CompactSearch):
        splits = _compact_splits(model, search, data, check_labels(groups, data.X.shape[0]))
    elif search.needs_folds:
        labels = check_labels(groups, data.X.shape[0])
        folds = make_folds(model.cv, data.y.values, labels, data.rows, model.random_state)
    backend = resolve_backend(data.X, model.backend, model.device, model.dtype)
    job = _job(data, search, folds, backend)
    reserved = 0
    if keep in ("path", "components"):
        most = (
            job.short
            if keep == "path" and splits is None
            else int(min(job.short, search.most_components))
        )
        reserved = job.components(most, rotated=rotation is not None)
    budget = budget_of(model, backend)
    if data.uploaded is not None and model.max_memory is not None:
        budget -= _bytes_of(data.uploaded)
    plan = plan_memory(job, backend, budget, reserved)
    if solver == "svd":
        plan.require_room_for_svd()
    return Setup(data, search, folds, backend, plan, rule, blocks, solver, keep, rotation, splits)


def uploaded_once(model: Any, data: TrainingData) -> TrainingData:
    """`data` with a copy of X on `model`'s device, if that leaves ample room for its fits."""
    backend = resolve_backend(data.X, model.backend, model.device, model.dtype)
    if backend.is_host or backend.holds(data.X):
        return data
    job = Job(data.X.shape[0], data.X.shape[1], n_outcomes=data.y.values.shape[1], n_folds=1)
    spare = budget_of(model, backend) - job.least - 2 * _bytes_of(data.X)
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


def _bytes_of(X: Array) -> int:
    return int(X.shape[0] * X.shape[1] * storage_bytes(X))


def problem_of(data: TrainingData, X: Matrix, rule: ScalingRule) -> Problem:
    """The solver's view of `data`, whose rows `X` serves."""
    Y, confounds = data.y.values[data.rows], data.confounds and data.confounds.take(data.rows)
    if np.isnan(Y).any():  # stand-ins, until the compact model has filled the gaps
        Y = np.where(np.isnan(Y), np.nanmean(Y, axis=0), Y)
    return make_problem(X, Y, data.weights, rule, data.y.rounding, confounds)


def all_rows(data: TrainingData, problem: Problem) -> Standardised:
    """Every row of `data`, those of weight 0 too, standardised as the rows of `problem` are."""
    scaling, removal, confounds = problem.scaling, problem.removal, data.confounds
    if removal is not None and confounds is not None and confounds.in_x:
        scaling = replace(scaling, basis=confounds.centred(removal.mean) @ removal.mixing)
    return replace(problem, X=replace(problem.X, data=data.source, rows=None)).standardised(scaling)


def screen_in_place(data: TrainingData, *, impute: bool, max_memory: Any = None) -> None:
    """Screen all of `data` where X lives, ahead of several fits to parts of it."""
    backend = resolve_backend(data.X)
    budget = memory_budget(backend, None if max_memory is None else parse_bytes(max_memory))
    with backend.scope():
        X = Matrix(data.X, backend, block_size(backend, min(data.X.shape), budget / 2))
        rule = ScalingRule(impute=impute, rounding=rounding_of(data.X))
        screen(data, problem_of(data, X.take(data.rows), rule))


def budget_of(model: Any, backend: Backend) -> int:
    return memory_budget(
        backend, None if model.max_memory is None else parse_bytes(model.max_memory)
    )


def _compact_splits(
    model: Any, search: CompactSearch, data: TrainingData, labels: np.ndarray | None
) -> Splits:
    own = None if labels is None else labels[data.rows]
    n_units = len(data.rows) if own is None else len(np.unique(own))
    if n_units < 2:
        raise ValueError("groups has a single group, so none can be held out to choose the ridge.")
    if model.cv is None and len(search.counts) == 1:
        return Splits(own, (), ())
    cv = min(_COUNT_FOLDS, n_units) if model.cv is None else model.cv
    folds = make_folds(cv, data.y.values, labels, data.rows, model.random_state, data.y.row_classes)
    if any(len(np.unique(fold.train)) < len(fold.train) for fold in folds):
        raise ValueError("The folds of cv must not repeat a training row. Use sample_weight.")
    return Splits(own, () if model.cv is None else folds, folds)


def _job(
    data: TrainingData, search: Search | CompactSearch, folds: list[Fold], backend: Backend
) -> Job:
    n_rows, n_columns = len(data.rows), data.X.shape[1]
    return Job(
        n_rows,
        n_columns,
        n_outcomes=data.y.values.shape[1],
        n_folds=len(folds),
        n_held_out=max((len(fold.test) for fold in folds), default=0),
        n_lams=search.path_length,
        upload_bytes=0
        if backend.holds(data.source)
        else n_rows * n_columns * storage_bytes(data.X),
        n_confounds=0 if data.confounds is None else data.confounds.values.shape[1],
    )
