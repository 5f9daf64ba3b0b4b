"""Fit the work to a memory budget: the block size, the folds per batch, and where X stays."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from pcovr_gpu.backend import Backend, format_bytes
from pcovr_gpu.exceptions import MemoryBudgetError
from pcovr_gpu.solver.factorise.gram import COMPRESS_ABOVE

logger = logging.getLogger("pcovr_gpu")

T = TypeVar("T")

_WORD = 8
_USABLE_SHARE = 0.8  # of free memory: the rest is for the allocator, and for others on the card
_BLOCK_COPIES = 5  # as read, converted, centred, scaled, and the one being replaced
_THINNEST_BLOCK = 16
_SMALL_BLOCK, _LARGE_BLOCK = 1_000_000, 32_000_000  # values; larger blocks are no faster
_HOST_STACK = 250_000  # values of Gram matrices; on a CPU, larger stacks only miss the cache
_THREADED_SIDES = range(160, 2001)  # smaller folds wait for Python; larger ones keep BLAS busy


@dataclass(frozen=True)
class Job:
    """The sizes that decide how much memory a fit takes. Estimates are in bytes."""

    n_rows: int
    n_columns: int
    n_outcomes: int
    n_folds: int = 0
    n_held_out: int = 0
    n_lams: int = 1
    upload_bytes: int = 0  # of X, if it is not yet on the device
    n_confounds: int = 0
    factorises: bool = True  # even all rows

    @property
    def short(self) -> int:
        return min(self.n_rows, self.n_columns)

    @property
    def square(self) -> int:
        tall_side = self.n_columns + self.n_outcomes + self.n_confounds
        side = self.n_rows if self.n_rows <= self.n_columns else tall_side
        return _WORD * side**2 * self.factorises

    @property
    def fixed(self) -> int:
        """Column statistics, coefficients, the whole sample's factors, and `eigh`'s workspace."""
        vectors = (self.n_columns + self.n_rows) * (8 + 3 * self.n_outcomes + 4 * self.n_confounds)
        return _WORD * vectors + (7 if self.n_folds else 3) * self.square

    @property
    def per_passing_fold(self) -> int:
        vectors = 5 * self.n_columns + self.n_rows * (3 + self.n_outcomes)
        vectors += self.n_confounds * (3 * self.n_columns + 4 * self.n_rows)
        return _WORD * vectors + self.square * (self.n_rows <= self.n_columns)

    @property
    def per_stacked_fold(self) -> int:
        held_out = min(self.n_held_out, COMPRESS_ABOVE * (self.short + self.n_outcomes))
        path = self.n_lams * (4 * self.short + 3 * held_out + 2 * self.n_outcomes)
        return 6 * self.square + _WORD * (3 * held_out * self.short + path)

    @property
    def least(self) -> int:
        block = _WORD * _BLOCK_COPIES * _THINNEST_BLOCK * self.short
        return self.fixed + self.per_passing_fold + self.per_stacked_fold + block

    @property
    def basis(self) -> int:
        """One fold's factorisation, kept for other outcomes."""
        return _WORD * self.short * (self.n_rows + self.short)

    @property
    def svd(self) -> int:
        """The SVD route holds a fold, LAPACK's copy and the vectors, beside the whole sample's."""
        return (7 if self.n_folds else 5) * _WORD * self.n_rows * self.n_columns

    def components(self, count: int, *, rotated: bool = False) -> int:
        """Weights, loadings and scores of `count` components."""
        return _WORD * count * (2 * self.n_columns + 3 * self.n_rows) * (4 if rotated else 1)


@dataclass(frozen=True)
class MemoryPlan:
    job: Job
    budget: int
    upload: bool  # whether X moves to the device once, or streams in every pass
    block_size: int
    folds_per_pass: int  # whose Gram matrices are summed in one pass over X
    folds_per_stack: int  # that are factorised side by side
    n_threads: int  # that each take a stack
    batch_size: int = 1  # sets of outcomes that are tuned side by side
    room_for_bases: int = 0  # bytes of `spare` for the iterative route, if that is to be taken
    room_for_inverses: int = 0  # bytes of `spare` for solves that all sets of outcomes share

    @property
    def iterates(self) -> bool:
        return self.room_for_bases > 0

    @property
    def spare(self) -> int:
        """Bytes left for results once the folds are done."""
        blocks = _WORD * _BLOCK_COPIES * self.block_size
        return self.budget - self.job.fixed - blocks - self.upload * self.job.upload_bytes

    def require_room_for_svd(self) -> None:
        if (lacking := self.job.svd + self.job.per_stacked_fold - self.spare) > 0:
            raise MemoryBudgetError(
                "The SVD route, which was asked for or which an ill-conditioned X needs, takes "
                f"about {format_bytes(self.budget + lacking)} but the budget is "
                f"{format_bytes(self.budget)}. Raise max_memory, add a ridge term, use "
                "float64 in place of float32, or accept less accuracy with solver='gram'."
            )

    def smaller(self) -> "MemoryPlan | None":
        """A leaner plan for after a failed allocation, or None if this is the leanest."""
        leaner = replace(
            self,
            upload=self.upload and self.folds_per_stack > 1,
            block_size=max(self.block_size // 4, _THINNEST_BLOCK * self.job.short),
            folds_per_pass=max(1, self.folds_per_pass // 4),
            folds_per_stack=max(1, self.folds_per_stack // 4),
            n_threads=1,
            batch_size=max(1, self.batch_size // 4),
        )
        return None if leaner == self else leaner


def usable_memory(backend: Backend) -> int:
    return int(_USABLE_SHARE * backend.library.free_memory(backend.device))


def block_size(backend: Backend, short_side: int, spare: float) -> int:
    """Values in a block of X: enough for efficient products, if `spare` bytes allow."""
    efficient = min(max(_SMALL_BLOCK, 8192 * short_side), _LARGE_BLOCK)
    efficient = max(efficient if backend.is_host else _LARGE_BLOCK, 2048 * short_side)
    affordable = int(spare) // (_WORD * _BLOCK_COPIES)
    return max(_THINNEST_BLOCK * short_side, min(efficient, affordable))


def plan_memory(
    job: Job, backend: Backend, budget: int, reserved: int = 0, most_block: int | None = None
) -> MemoryPlan:
    """Share `budget` out, keeping `reserved` bytes for results; or refuse before any work."""
    spare = budget - job.least - reserved
    if spare < 0:
        advice = "set max_components, or pass keep='coefficients'"
        if job.least > budget:
            advice = f"use fewer {'rows' if job.n_rows <= job.n_columns else 'columns'} of X"
        raise MemoryBudgetError(
            f"Fitting {job.n_rows:,} x {job.n_columns:,} needs at least "
            f"{format_bytes(job.least + reserved)} on {backend.device_name}, but the budget is "
            f"{format_bytes(budget)}. Raise max_memory, use a device with more free memory, or "
            f"{advice}."
        )
    upload = not backend.is_host and 0 < job.upload_bytes <= 0.75 * spare
    spare -= upload * job.upload_bytes
    size = block_size(backend, job.short, spare / (2 if job.factorises else 5))
    size = max(_THINNEST_BLOCK * job.short, min(size, most_block or size))
    spare -= _WORD * _BLOCK_COPIES * (size - _THINNEST_BLOCK * job.short)
    per_pass = min(max(job.n_folds, 1), 1 + spare // job.per_passing_fold)
    spare -= (per_pass - 1) * job.per_passing_fold
    per_stack = min(per_pass, 1 + spare // job.per_stacked_fold)
    if backend.is_host:
        per_stack = min(per_stack, max(1, _HOST_STACK // job.short**2))
    n_threads = _threads(job, backend, per_pass, size, spare)
    return MemoryPlan(job, budget, upload, size, per_pass, per_stack, n_threads)


def _threads(job: Job, backend: Backend, n_folds: int, block: int, spare: int) -> int:
    """Threads hold all folds of a pass at once. Each has a workspace for `eigh` and reads X."""
    if n_folds == 1 or job.short not in _THREADED_SIDES:
        return 1
    per_thread = 3 * job.square + _WORD * _BLOCK_COPIES * min(block, job.n_rows * job.n_columns)
    affordable = 1 + (spare - n_folds * job.per_stacked_fold) // per_thread
    return max(1, min(backend.library.fold_threads(), n_folds, affordable))


def retry_when_out_of_memory(
    work: Callable[[MemoryPlan], T], plan: MemoryPlan, backend: Backend
) -> T:
    """Run `work`, and again with leaner plans for as long as an allocation fails."""
    while True:
        try:
            return work(plan)
        except Exception as error:
            if isinstance(error, MemoryBudgetError) or not backend.library.is_out_of_memory(error):
                raise
            leaner = plan.smaller()
            if leaner is None:
                raise MemoryBudgetError(
                    f"{backend.device_name} ran out of memory even with the smallest batches, "
                    f"which need about {format_bytes(plan.job.least)}. Free some memory, pass "
                    "keep='coefficients', or use another device."
                ) from error
        # Out here the traceback is gone, and with it the failed attempt's arrays.
        logger.info("An allocation failed; trying again with smaller batches")
        backend.library.release_memory(backend.device)
        plan = leaner
