"""The fit of one training set as a value: what is searched, on which route, in how much memory.

A "route" is the way in which a fit is computed. It either factorises X, which gives a "basis", or
iterates in passes over X, which builds up "Krylov spaces". A "plan" is a route with its use of
memory, and a `Job` holds the sizes from which that memory is estimated. "Splits" are the rows that
tuning holds out. The "workspace" caches a training set's work on X between fits.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcovr_gpu.backend import Chunks, format_bytes
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.estimators.engine.options import Options
from pcovr_gpu.estimators.engine.placement import budget_of, bytes_of
from pcovr_gpu.estimators.engine.training_set import TrainingSet
from pcovr_gpu.exceptions import MemoryBudgetError
from pcovr_gpu.solver.data import Fold, storage_bytes
from pcovr_gpu.solver.factorise import Job
from pcovr_gpu.solver.iterate import NotConvergedError
from pcovr_gpu.solver.models import CountSearch, PenaltySearch
from pcovr_gpu.solver.routes import Needs, Plan, Planner, Splits

logger = logging.getLogger("pcovr_gpu")

_BYTES_PER_VALUE = 8
_HOST_BATCH_BYTES = 400_000_000  # Larger batches of permutations only miss a CPU's cache.
# While a permutation is tuned in one basis, it holds about this many vectors for each outcome,
# and this many for each component.
_VECTORS_PER_OUTCOME, _VECTORS_PER_COMPONENT = 100, 8
_SHARE_FOR_INVERSES = 1 / 4  # The most of the spare memory that `_bytes_of_inverses` takes.
_AMPLE_FACTOR = 2.5  # Advice on max_memory allows this many times the estimate.


def job_of(data: TrainingData, options: Options, folds: Sequence[Fold], n_lams: int) -> Job:
    """Gather the sizes of a fit of `data`, in which each of `folds` is factorised."""
    n_rows, n_columns = len(data.rows), data.X.shape[1]
    is_on_device = options.backend_for(data.X).holds(data.source)
    return Job(
        n_rows=n_rows,
        n_columns=n_columns,
        n_outcomes=data.y.values.shape[1],
        n_folds=len(folds),
        n_held_out=max((len(fold.test) for fold in folds), default=0),
        n_lams=n_lams,
        upload_bytes=0 if is_on_device else n_rows * n_columns * storage_bytes(data.X),
        n_confounds=0 if data.confounds is None else data.confounds.values.shape[1],
    )


def needs_of_paths(
    data: TrainingData,
    options: Options,
    search: PenaltySearch | CountSearch,
    splits: Splits,
    *,
    can_iterate: bool,
) -> Needs:
    """Say what a model needs that is tuned along paths, and then factorises all rows.

    A "path" is the series of models, at each penalty or each number of components, that one
    factorisation of a fold gives.
    """
    job = job_of(data, options, splits.folds, search.path_length)
    n_components = {"path": job.short, "components": min(job.short, search.most_components)}
    n_required = int(n_components.get(options.keep, 0))
    return Needs(
        job,
        required_results=job.components(n_required, rotated=options.rotation is not None),
        optional_results=0,
        n_spaces=len(splits.folds) if can_iterate else 0,
        factorises_all_rows=True,
    )


def first_plan(training_set: TrainingSet, options: Options, needs: Needs) -> tuple[Planner, Plan]:
    """Plan a fit with these `needs` in the memory that is free now, or refuse it before any work.

    Factorisations that other workspaces have cached are dropped if the fit needs their memory.
    """
    data, workspace = training_set.data, training_set.workspace
    backend = options.backend_for(data.X)
    planner = Planner(
        needs=needs,
        solver=options.solver,
        backend=backend,
        budget=budget_of(options.max_memory, backend, bytes_of(data.uploaded)),
        # Without max_memory the budget is the free memory, which already lacks what is taken.
        taken=0 if options.max_memory is None else workspace.elsewhere,
        can_make_room=workspace.elsewhere > 0,
        for_many_outcomes=workspace.use == "many",
        can_factorise=not isinstance(data.X, Chunks),
    )
    try:
        return planner, planner.first_plan()
    except MemoryBudgetError:
        if not planner.can_make_room:
            raise
    workspace.make_room()
    return first_plan(training_set, options, needs)


@dataclass(frozen=True, eq=False)
class PlannedFit:
    """The fit of one training set by a component model, as it is about to be tried."""

    training_set: TrainingSet
    options: Options
    searches: list[tuple[slice, Any]]  # the columns of Y that each get a model, and their settings
    splits: Splits
    # Gives folds to replace `splits`, for a route that cannot hold out each row or group in turn.
    make_folds: Callable[[], Splits]
    # Whether one basis of all rows serves the whole search, in place of one for each fold.
    uses_one_basis: bool
    planner: Planner
    plan: Plan
    n_permutations: int = 1

    def under(self, plan: Plan) -> "PlannedFit":
        """Return this fit under another `plan`, with the splits and the batches that suit it."""
        can_keep_splits = plan.route.can_leave_one_out or self.splits.folds
        fit = replace(self, plan=plan, splits=self.splits if can_keep_splits else self.make_folds())
        memory = replace(
            plan.memory, batch_size=fit._batch_size(), room_for_inverses=fit._bytes_of_inverses()
        )
        return replace(fit, plan=replace(plan, memory=memory))

    def sharing_with(self, n_sets: int) -> "PlannedFit":
        """Return this fit as one of `n_sets` that share their passes over X, and so the budget."""
        return self if n_sets == 1 else self.under(self.planner.shared_plan(self.plan, n_sets))

    def is_route_failure(self, error: Exception) -> bool:
        """Say whether `error` is one that another plan might avoid."""
        is_out_of_memory = self.planner.backend.library.is_out_of_memory(error)
        return is_out_of_memory or isinstance(error, NotConvergedError | MemoryBudgetError)

    def after_failure(self, error: Exception) -> "PlannedFit":
        """Return the fit to try next, now that this one has ended in a route's failure `error`.

        Raises `MemoryBudgetError` if nothing is left to try.
        """
        workspace = self.training_set.workspace
        if not isinstance(error, NotConvergedError | MemoryBudgetError):  # An allocation failed.
            if (leaner := self.plan.memory.smaller()) is not None:
                logger.info("An allocation failed; trying again with smaller batches")
                return replace(self, plan=replace(self.plan, memory=leaner))
            error = self._out_of_memory(error)
        if isinstance(error, MemoryBudgetError) and workspace.elsewhere:
            workspace.make_room()
            planner, plan = first_plan(self.training_set, self.options, self.planner.needs)
            return replace(self, planner=planner).under(plan)
        if isinstance(error, MemoryBudgetError) and workspace.use == "many":
            raise error  # Other permutations may have been tuned on this route already.
        plan = self.planner.plan_after(self.plan, error)
        if workspace.prepared.pop(self.cache_key, None) is not None:
            workspace.held -= self._bytes_to_keep()
        return self.under(plan)

    @property
    def cache_key(self) -> bytes:
        """The key under which the workspace keeps the work on X for this fit."""
        return rows_key(self.training_set.data) + self.plan.route.__name__.encode()

    @property
    def solves_batches(self) -> bool:
        """Whether one factorisation is kept, and serves many permutations at once."""
        workspace = self.training_set.workspace
        if workspace.use != "many" or not self.plan.route.serves_other_outcomes:
            return False
        return self.cache_key in workspace.prepared or self.bytes_to_add() > 0

    def bytes_to_add(self) -> int:
        """Return the size of this fit's work on X if the workspace is now to keep it, or else 0."""
        workspace = self.training_set.workspace
        if workspace.use == "many":  # Permutations will follow.
            is_reusable = self.plan.route.serves_other_outcomes
        else:  # A second search may follow. It gains only if the first leaves a basis behind.
            is_reusable = workspace.use == "again" and self.uses_one_basis
        if not is_reusable or self.cache_key in workspace.prepared:
            return 0
        size = self._bytes_to_keep()
        return size if workspace.held + size <= self.plan.memory.spare else 0

    def bytes_for_results(self) -> int:
        """Return the memory that is left for the weights and loadings of each model of this fit."""
        memory = self.plan.memory
        spare = memory.spare - self.training_set.workspace.held
        if self.uses_one_basis:  # Such a model holds any Krylov spaces while it forms its results.
            spare -= memory.room_for_bases
        return spare // len(self.searches)

    def why_refitted(self) -> str:
        """Write the warning for permutations that cannot share a factorisation."""
        fact = "Every permutation is fitted anew, many times slower than from one factorisation"
        if not self.planner.can_factorise:
            return f"{fact}. A Dask array has none: if one fits in memory, pass a memory map as X."
        job = replace(self.plan.memory.job, factorises=True)
        n_bytes = job.least + (2 + job.n_folds) * job.basis + job.per_stacked_fold
        ample = format_bytes(float(f"{_AMPLE_FACTOR * n_bytes:.1g}"))
        return f"{fact}. A max_memory of about {ample} would hold that."

    def _bytes_to_keep(self) -> int:
        """Estimate the memory that this fit's work on X takes while it is kept."""
        memory, job, splits = self.plan.memory, self.plan.memory.job, self.splits
        if memory.room_for_bases:  # The plan has already set room aside for the Krylov spaces.
            return 1  # A size of 0 would mean that the work is not to be kept.
        n_bases = 2 + (job.n_folds or len(splits.count_folds or splits.folds))
        uploaded = job.upload_bytes if memory.upload else 0
        return n_bases * job.basis + job.per_stacked_fold + uploaded + self._bytes_of_inverses()

    def _bytes_of_inverses(self) -> int:
        """Return the memory for the small inverse matrices that give ridge's held-out errors.

        There is one for each held-out set of rows and each ridge. They depend on X alone, so all
        permutations can share them.
        """
        if self.training_set.workspace.use != "many" or not self.uses_one_basis:
            return 0
        memory, job, splits = self.plan.memory, self.plan.memory.job, self.splits
        set_sizes = [job.n_rows - len(fold.train) for fold in splits.folds]
        if not set_sizes and splits.groups is not None:
            set_sizes = np.bincount(splits.groups).tolist()
        largest_side = job.short + job.n_confounds + 1
        n_ridges = len(self.searches[0][1].ridges)
        n_values = n_ridges * sum(min(size, largest_side) ** 2 for size in set_sizes)
        return min(2 * _BYTES_PER_VALUE * n_values, int(_SHARE_FOR_INVERSES * memory.spare))

    def _batch_size(self) -> int:
        """Return how many permutations the memory allows to be tuned side by side."""
        if self.n_permutations == 1:
            return 1
        memory, job = self.plan.memory, self.plan.memory.job
        room = memory.spare - self.training_set.workspace.held - self.bytes_to_add()
        if self.planner.backend.is_host:
            room = min(room, _HOST_BATCH_BYTES)
        if self.uses_one_basis:
            n_components = sum(min(search.counts[-1], job.short) for _, search in self.searches)
            n_values = _VECTORS_PER_OUTCOME * job.n_rows * job.n_outcomes
            n_values += _VECTORS_PER_COMPONENT * job.short * n_components
            bytes_each = _BYTES_PER_VALUE * n_values
        else:
            bytes_each = job.per_stacked_fold * memory.folds_per_stack * memory.n_threads
        return max(1, min(self.n_permutations, room // bytes_each))

    def _out_of_memory(self, cause: Exception) -> MemoryBudgetError:
        """Make the error for an allocation that failed even under the leanest plan."""
        error = MemoryBudgetError(
            f"{self.planner.backend.device_name} ran out of memory even with the smallest batches, "
            f"which need about {format_bytes(self.plan.memory.job.least)}. Free some memory, pass "
            "keep='coefficients', or use another device."
        )
        error.__cause__ = cause
        return error


def rows_key(data: TrainingData) -> bytes:
    """Return a key that tells apart the rows, weights and named sets of columns in a workspace."""
    return data.row_weights.tobytes() + f"{data.block} ".encode()
