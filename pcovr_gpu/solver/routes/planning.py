"""Choose a route and its use of memory, by what was asked for, the budget and the cost.

A `Plan` is a value, made before its route starts. If the route then fails, `Planner.plan_after`
gives the next plan to try. All sizes are in bytes.

A route either factorises X, or iterates: it grows a Krylov "space" for each fold, in "passes" that
each read X once. Some models factorise all rows for their final fit even if their folds iterate.
Their "last resort" is to iterate for that fit too. A "refusal" is a `MemoryBudgetError`.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

from pcovr_gpu.backend import Backend, format_bytes
from pcovr_gpu.exceptions import MemoryBudgetError
from pcovr_gpu.solver.factorise import Job, MemoryPlan, plan_memory
from pcovr_gpu.solver.iterate import NotConvergedError
from pcovr_gpu.solver.routes.factorised import Factorised
from pcovr_gpu.solver.routes.iterative import (
    Iterative,
    IterativeThroughout,
    IterativeWithoutFallback,
)
from pcovr_gpu.solver.routes.protocol import Route

logger = logging.getLogger("pcovr_gpu")

_BYTES_PER_VALUE = 8
# The passes that one outcome usually takes, and the fewest that a plan must have room for.
_USUAL_PASSES, _LEAST_PASSES = 60, 30
_USUAL_PASSES_OF_LAST_RESORT = 150
# A space for Q outcomes has about Q to this power times the vectors of a space for one.
_GROWTH_WITH_OUTCOMES = 0.7
# A training set gets room for this many times its usual spaces before another may share its passes.
_HEADROOM_FOR_SPACES = 2.5
_MAX_SETS_PER_PASS = 12  # With more, a pass is bound by arithmetic, and sharing it gains nothing.
_FEW_OUTCOMES = 16  # Up to this many, iterating on wide data is done if it was asked for.
_READ_COST_IN_VECTORS = 16  # Reading X takes as long as multiplying it by this many vectors.
_EIGH_COST = 4  # `eigh` of n rows takes as long as this times n³ multiplications in a product.
_TALL_FOLD_COST = 0.2  # A tall fold costs this share of all rows, whose X'X it reuses.
_MAX_HOST_BLOCK = 16_000_000  # values of X. A CPU's pass is no faster in larger blocks.


@dataclass(frozen=True)
class Needs:
    """What the fit of one training set needs, as far as that decides its route."""

    job: Job
    required_results: int  # the weights and loadings that the user has asked to keep
    optional_results: int  # those that are kept if they fit
    n_spaces: int  # the Krylov spaces on the iterative route, or 0 if that cannot serve
    factorises_all_rows: bool  # whether even the iterative route must do that, for the final fit
    # If it must: the needs of the last resort, which is tried if no plan meets the present needs.
    last_resort: "Needs | None" = None
    why_no_last_resort: str = ""  # a clause that says what needs the factorisation, and advice
    # Whether these are the needs of such a last resort. It has to solve least squares, and often
    # without a ridge, which takes several times the passes of ridge regression.
    is_last_resort: bool = False


@dataclass(frozen=True)
class Plan:
    """A route for one training set, and how that route is to use the memory."""

    route: type[Route]
    memory: MemoryPlan
    sets_per_pass: int = 1  # how many such sets the budget could serve by the same passes over X
    is_shared: bool = False  # whether `memory` is this set's share of a budget for several
    cannot_factorise: bool = False  # whether it iterates only since a factorisation was refused
    did_not_converge: bool = False  # whether it factorises only since iterating has failed


@dataclass(frozen=True)
class Planner:
    """Makes the plans for one training set."""

    needs: Needs
    solver: str  # as the user gave it
    backend: Backend
    budget: int
    taken: int  # of the budget, by factorisations that are kept for a later step
    can_make_room: bool  # whether any are kept. Dropping them is better than changing route.
    for_many_outcomes: bool  # whether many permutations will share the work on X, if they can
    can_factorise: bool  # False for a Dask array

    def first_plan(self) -> Plan:
        """Return the best plan, or raise `MemoryBudgetError` if no route fits in the budget."""
        if not self.can_factorise:
            return self._plan_for_chunks()
        try:
            return self._first_plan_with_factorisations()
        except MemoryBudgetError as refusal:
            if self.can_make_room or not self._has_too_little_to_factorise:
                raise
            return self._last_resort_after(refusal)

    def _first_plan_with_factorisations(self) -> Plan:
        """Return the best plan that factorises all that `needs` says it must, or else raise."""
        is_asked_to_iterate = self._may_iterate and self.solver == "iterative"
        if is_asked_to_iterate and not (self.for_many_outcomes or self._iterating_is_slower):
            try:
                return self._iterating()
            except MemoryBudgetError:  # A small X may need less memory to be factorised.
                if self._iterating_needs_less:
                    raise
        try:
            return self._factorising()
        except MemoryBudgetError as refusal:
            if not self._may_iterate or self.can_make_room:
                raise
            return self._iterating_after(refusal)

    def shared_plan(self, plan: Plan, n_sets: int) -> Plan:
        """Cut an iterative `plan` down to one of `n_sets` equal shares of the budget."""
        planner = self._for_last_resort if plan.route is IterativeThroughout else self
        return replace(plan, memory=planner._iterating(n_sets).memory, is_shared=True)

    def plan_after(self, plan: Plan, error: NotConvergedError | MemoryBudgetError) -> Plan:
        """Return the plan with which to start over, now that `plan` has ended in `error`.

        Raises `MemoryBudgetError` if no plan is left.
        """
        if isinstance(error, NotConvergedError):
            if self.can_factorise and not plan.cannot_factorise:
                try:
                    factorising = self._factorising()
                except MemoryBudgetError:
                    pass  # The refusal below says more.
                else:
                    logger.info("The iterative route did not converge, as %s; factorising", error)
                    return replace(factorising, did_not_converge=True)
            if not plan.is_shared:
                raise self._refusal_to_go_on(error) from error
        if plan.is_shared:  # Another set may have failed, and alone this one has more room.
            return self.first_plan()
        # X turned out to need the SVD, or an allocation failed even under the leanest plan.
        is_untried = plan.route is Factorised and not plan.did_not_converge
        if self._may_iterate and is_untried and not self.needs.factorises_all_rows:
            assert isinstance(error, MemoryBudgetError)
            return self._iterating_after(error)
        if self.needs.last_resort is not None and plan.route is not IterativeThroughout:
            assert isinstance(error, MemoryBudgetError)
            return self._last_resort_after(error)
        raise error

    @property
    def speed_up(self) -> float:
        """Roughly how many times faster iterating is than factorising, or 0 if it cannot serve."""
        job, n_spaces = self.needs.job, self.needs.n_spaces
        if n_spaces == 0:
            return 0.0
        size = self._space_size(_USUAL_PASSES)
        n_passes, n_vectors = size / job.n_outcomes, n_spaces * job.n_outcomes
        cost = n_passes * 2 * job.n_rows * job.n_columns * (n_vectors + _READ_COST_IN_VECTORS)
        cost += n_spaces * 4 * job.n_rows * size**2  # to keep each space's basis orthogonal
        if self.needs.factorises_all_rows:
            cost += self._work_of_one_factorisation
        return self.work_to_factorise / cost

    @property
    def work_to_factorise(self) -> float:
        """The multiplications that the factorised route takes, for all rows and the folds."""
        job = self.needs.job
        cost_of_fold = 1 if job.is_wide else _TALL_FOLD_COST
        return (1 + job.n_folds * cost_of_fold) * self._work_of_one_factorisation

    @property
    def _work_of_one_factorisation(self) -> float:
        """The multiplications for one Gram matrix and its `eigh`."""
        job = self.needs.job
        return job.n_rows * job.n_columns * job.short / 2 + _EIGH_COST * job.short**3

    @property
    def _may_iterate(self) -> bool:
        """Whether both the model and the user's `solver` allow the iterative route."""
        return self.needs.n_spaces > 0 and self.solver in ("auto", "iterative")

    @property
    def _iterating_is_slower(self) -> bool:
        """Whether X is so tall, or the outcomes so many, that factorising is the quicker way."""
        job = self.needs.job
        is_suited = job.n_rows <= 2 * job.n_columns and job.n_outcomes <= _FEW_OUTCOMES
        return not is_suited and self.speed_up < 1

    @property
    def _iterating_needs_less(self) -> bool:
        """Whether the leanest iterative plan takes less memory than the leanest factorisation."""
        return self._least_to_iterate < self.needs.job.least

    @property
    def _job_without_folds(self) -> Job:
        """The job that is left to factorise if the folds are iterated."""
        job = replace(self.needs.job, n_folds=0, n_held_out=0)
        if self.needs.factorises_all_rows:
            return job
        return replace(job, factorises=False, n_lams=1)  # Paths are then as short as the spaces.

    @property
    def _has_too_little_to_factorise(self) -> bool:
        """Whether factorising is refused even with only the results that a last resort keeps."""
        if not self.needs.factorises_all_rows:
            return False
        results = 0 if self.needs.last_resort is None else self.needs.last_resort.required_results
        with_fewer_results = replace(self, needs=replace(self.needs, required_results=results))
        return not _succeeds(with_fewer_results._first_plan_with_factorisations)

    @property
    def _for_last_resort(self) -> "Planner":
        """The planner for the last resort's needs, or for the same needs if there is none."""
        return replace(self, needs=self.needs.last_resort or self.needs)

    @property
    def _bytes_of_pass(self) -> int:
        """The memory for the vectors of one pass, before and after each of its two products."""
        job = self.needs.job
        n_vectors = self.needs.n_spaces * (3 * job.n_outcomes + 3)
        return _BYTES_PER_VALUE * (job.n_rows + job.n_columns) * n_vectors

    @property
    def _least_to_iterate(self) -> int:
        """The memory of the leanest iterative plan, without any results."""
        spaces = self._bytes_of_spaces(_LEAST_PASSES)
        return self._job_without_folds.least + spaces + self._bytes_of_pass

    def _space_size(self, n_passes: int) -> int:
        """Estimate the vectors in a Krylov space, if one outcome alone would take `n_passes`."""
        job = self.needs.job
        return int(min(n_passes * job.n_outcomes**_GROWTH_WITH_OUTCOMES, job.n_rows))

    def _bytes_of_spaces(self, n_passes: int) -> int:
        """Estimate the memory of all Krylov spaces and their workspace, after `n_passes`."""
        size, n_spaces = self._space_size(n_passes), self.needs.n_spaces
        # Each space has a basis (N, size) and about three square matrices (size, size). The further
        # terms allow for the copies that exist while one space is enlarged or solved.
        values_per_vector = self.needs.job.n_rows * (n_spaces + 3) + 3 * size * (n_spaces + 2)
        return _BYTES_PER_VALUE * size * values_per_vector

    def _factorising(self) -> Plan:
        """Plan the factorised route, or raise `MemoryBudgetError`."""
        needs, budget = self.needs, self.budget - self.taken
        memory = plan_memory(needs.job, self.backend, budget, needs.required_results)
        if self.solver == "svd":
            memory.require_room_for_svd()
        return Plan(Factorised, memory)

    def _iterating(self, n_sets: int = 1, *, is_after_refusal: bool = False) -> Plan:
        """Plan the iterative route for one of `n_sets` sets, or raise `MemoryBudgetError`."""
        needs, lean_job = self.needs, self._job_without_folds
        budget = (self.budget - self.taken) // n_sets
        reserved = self._least_to_iterate - lean_job.least + needs.required_results
        if self._least_to_iterate > budget:
            raise MemoryBudgetError(
                f"Fitting {lean_job.n_rows:,} x {lean_job.n_columns:,} needs at least "
                f"{format_bytes(lean_job.least + reserved)} even on the iterative route, but the "
                f"budget is {format_bytes(budget)}. Raise max_memory, or use a device with more "
                "memory."
            )
        job, max_block = lean_job, None
        if needs.factorises_all_rows:
            if needs.job.least + reserved <= budget:
                job = needs.job  # Folds that do not converge can then be factorised on the spot.
        elif self.backend.is_host:
            max_block = _MAX_HOST_BLOCK
        memory = plan_memory(job, self.backend, budget, reserved, max_block)

        room = memory.spare - self._bytes_of_pass - needs.required_results
        if not needs.required_results:  # Optional results must leave most room to the spaces.
            room -= min(needs.optional_results, room // 4)
        route: type[Route] = Iterative
        if needs.is_last_resort:
            route = IterativeThroughout
        elif is_after_refusal or not (self.can_factorise and _succeeds(self._factorising)):
            route = IterativeWithoutFallback
        return Plan(route, replace(memory, room_for_bases=max(1, room)), self._sets_per_pass)

    def _plan_for_chunks(self) -> Plan:
        """Plan the fit of a Dask array, or raise an error that says why it cannot be fitted."""
        if self.needs.factorises_all_rows and self.needs.last_resort is None:
            raise ValueError(
                f"A Dask array takes the iterative route, but {self.needs.why_no_last_resort} Or "
                "pass a memory map, or X.compute()."
            )
        return replace(self._for_last_resort._iterating(), cannot_factorise=True)

    def _last_resort_after(self, refusal: MemoryBudgetError) -> Plan:
        """Plan to factorise nothing after this `refusal`, or refuse and say why that cannot be."""
        if self.solver not in ("auto", "iterative"):
            raise refusal
        if self.needs.last_resort is not None:
            return self._for_last_resort._iterating_after(refusal)
        if not self.needs.why_no_last_resort:
            raise refusal
        raise MemoryBudgetError(
            f"{refusal} The iterative route needs far less, but {self.needs.why_no_last_resort}"
        ) from None

    @property
    def _sets_per_pass(self) -> int:
        """How many sets like this one can iterate side by side, each with ample room."""
        needs = self.needs
        ample = self._job_without_folds.least + self._bytes_of_pass
        ample += max(needs.required_results, needs.optional_results)
        n_passes = _USUAL_PASSES_OF_LAST_RESORT if needs.is_last_resort else _USUAL_PASSES
        ample += int(_HEADROOM_FOR_SPACES * self._bytes_of_spaces(n_passes))
        return max(1, min(_MAX_SETS_PER_PASS, (self.budget - self.taken) // ample))

    def _iterating_after(self, refusal: MemoryBudgetError) -> Plan:
        """Plan to iterate after this `refusal` to factorise, or raise the leaner route's error."""
        try:
            return replace(self._iterating(is_after_refusal=True), cannot_factorise=True)
        except MemoryBudgetError:
            if self._iterating_needs_less:
                raise
            raise refusal from None

    def _refusal_to_go_on(self, error: NotConvergedError) -> MemoryBudgetError:
        """Make the error for a fit that neither converges nor can be factorised."""
        if not self.can_factorise:
            obstacle = "a Dask array cannot be factorised"
        elif self.needs.job.least > self.budget:
            obstacle = (
                f"a factorisation needs at least {format_bytes(self.needs.job.least)} of a budget "
                f"of {format_bytes(self.budget)}"
            )
        else:
            obstacle = (
                "the factorisation that X needs does not fit in memory (solver='gram' never takes "
                "the larger SVD, but is less accurate)"
            )
        advice = "Raise max_memory, or pass stronger ridges or fewer components."
        if self.needs.factorises_all_rows:
            advice = "Raise max_memory, add a ridge penalty or a stronger one, or use CompactPCovR."
        if self.backend.dtype != self.backend.wide:
            advice = f"Try dtype='float64' first; X can stay as it is stored. {advice}"
        return MemoryBudgetError(
            f"The iterative route did not converge, as {error}, and {obstacle}. {advice}"
        )


def notice_of_iterating(*, could_leave_one_out: bool) -> str:
    """Tell the user that a fit iterates for lack of memory, and if that may change its tuning."""
    notice = "A factorisation of X does not fit in memory, so the iterative route is taken."
    if could_leave_one_out:
        notice += " It tunes in folds where the compact model would leave one out."
    return notice


def _succeeds(make_plan: Callable[[], Plan]) -> bool:
    """Say whether `make_plan` finds a plan within the budget."""
    try:
        make_plan()
    except MemoryBudgetError:
        return False
    return True
