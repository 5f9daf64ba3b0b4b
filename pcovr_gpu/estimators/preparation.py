"""Everything that is checked and planned before a fit touches X."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcovr_gpu.backend import Backend, parse_bytes, resolve_backend
from pcovr_gpu.estimators import parameters
from pcovr_gpu.estimators.blocks import Blocks, check_blocks
from pcovr_gpu.estimators.folds import check_labels, make_folds
from pcovr_gpu.estimators.inputs import TrainingData, rounding_of
from pcovr_gpu.exceptions import UnstableFitWarning
from pcovr_gpu.solver.data import Fold, Matrix, Problem, ScalingRule, make_problem, storage_bytes
from pcovr_gpu.solver.factorise import Job, MemoryPlan, memory_budget, plan_memory
from pcovr_gpu.solver.tune import Search

SOLVERS = ("auto", "gram", "svd", "truncated")
KEEPS = ("auto", "path", "components", "coefficients")

# Past these ratios of predictors to rows, least squares has more error from its weakest
# directions than from the noise itself.
_UNSTABLE_RATIOS = (0.5, 2.0)


@dataclass(frozen=True, eq=False)
class Setup:
    data: TrainingData
    search: Search
    folds: list[Fold]
    backend: Backend
    plan: MemoryPlan
    rule: ScalingRule
    blocks: Blocks
    solver: str
    keep: str
    rotation: str | np.ndarray | None

    def problem(self, plan: MemoryPlan) -> Problem:
        """Bring X within reach of the device as `plan` says, and take the first pass over it."""
        data = self.data
        X = Matrix(data.X, self.backend, plan.block_size).take(data.rows)
        X = X.uploaded() if plan.upload else X
        problem = make_problem(
            X, data.y.values[data.rows], data.weights, self.rule, data.y.rounding
        )
        self._warn_if_unstable(problem)
        return problem

    def _warn_if_unstable(self, problem: Problem) -> None:
        n_rows, n_columns = len(problem.Y), problem.n_varying
        low, high = _UNSTABLE_RATIOS
        if min(self.search.ridges) == 0 and low < n_columns / (n_rows - 1) < high:
            warnings.warn(
                f"With {n_rows} rows and {n_columns} predictors, a fit without a ridge term can "
                "predict new data far worse than its cross-validation suggests. Use "
                'PcovRnnpCV(ridge="cv").',
                UnstableFitWarning,
                stacklevel=2,
            )


def set_up(model: Any, data: TrainingData, groups: Any = None) -> Setup:
    """Check `model`'s parameters against the data, make the folds and plan the memory."""
    search = model._search(data.y.values.shape[1])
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
    folds = []
    if search.needs_folds:
        labels = check_labels(groups, data.X.shape[0])
        folds = make_folds(model.cv, data.y.values, labels, data.rows, model.random_state)
    backend = resolve_backend(data.X, model.backend, model.device, model.dtype)
    job = _job(data, search, folds, backend)
    reserved = 0
    if keep in ("path", "components"):
        most = job.short if keep == "path" else int(min(job.short, search.most_components))
        reserved = job.components(most, rotated=rotation is not None)
    plan = plan_memory(job, backend, budget_of(model, backend), reserved)
    if solver == "svd":
        plan.require_room_for_svd()
    return Setup(data, search, folds, backend, plan, rule, blocks, solver, keep, rotation)


def budget_of(model: Any, backend: Backend) -> int:
    return memory_budget(
        backend, None if model.max_memory is None else parse_bytes(model.max_memory)
    )


def _job(data: TrainingData, search: Search, folds: list[Fold], backend: Backend) -> Job:
    n_rows, n_columns = len(data.rows), data.X.shape[1]
    return Job(
        n_rows,
        n_columns,
        n_outcomes=data.y.values.shape[1],
        n_folds=len(folds),
        n_held_out=max((len(fold.test) for fold in folds), default=0),
        n_lams=search.path_length,
        upload_bytes=0 if backend.holds(data.X) else n_rows * n_columns * storage_bytes(data.X),
    )
