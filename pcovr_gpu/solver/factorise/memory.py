"""Fit the work to a memory budget: the block size, the folds per batch, and where X stays.

A "block" is the piece of X that is read at one time, and its size is a number of values. The
folds of a "pass" share one reading of X, and those of a "stack" are factorised as one batch. X is
"wide" if it has no more rows than columns, and "tall" otherwise. A "lam" is one value of the
penalty that removes components, and a "path" holds the results at every lam.
"""

from dataclasses import dataclass, replace

from pcovr_gpu.backend import Backend, format_bytes
from pcovr_gpu.exceptions import MemoryBudgetError
from pcovr_gpu.solver.factorise.tall_gram import COMPRESS_ABOVE

_BYTES_PER_VALUE = 8  # Estimates assume float64.
_USABLE_SHARE = 0.8  # The rest of free memory is for the allocator, and for others on the card.
_UPLOAD_SHARE = 0.75  # X moves to the device if it takes at most this share of the spare memory.
_SHRINK_FACTOR = 4  # Blocks and batches shrink by this factor after a failed allocation.

# Five blocks exist at once: the block as read, converted, centred and scaled, and the previous one.
_BLOCK_COPIES = 5
# A block's thickness is its extent along the long side of X. Thicker blocks multiply faster.
_MIN_THICKNESS, _EFFICIENT_THICKNESS, _PREFERRED_THICKNESS = 16, 2048, 8192
# The range of the preferred number of values in a block. Larger blocks are no faster.
_SMALL_BLOCK, _LARGE_BLOCK = 1_000_000, 32_000_000

# On a CPU, the Gram matrices of a stack hold at most this many values. More only miss the cache.
_HOST_STACK = 250_000
# Folds run in threads if the short side of X is in this range. Smaller folds would wait for the
# Python interpreter, and larger ones keep all threads of BLAS busy by themselves.
_THREADED_SIDES = range(160, 2001)


@dataclass(frozen=True)
class Job:
    """The sizes of a fit, and estimates in bytes of the memory that its parts take."""

    n_rows: int
    n_columns: int
    n_outcomes: int
    n_folds: int = 0
    n_held_out: int = 0  # rows, in the fold that holds out the most
    n_lams: int = 1
    upload_bytes: int = 0  # the size of X, if it is not yet on the device
    n_confounds: int = 0
    factorises: bool = True  # False if no Gram matrix is formed, not even that of all rows

    @property
    def short(self) -> int:
        """The length of the short side of X."""
        return min(self.n_rows, self.n_columns)

    @property
    def is_wide(self) -> bool:
        return self.n_rows <= self.n_columns

    @property
    def gram_bytes(self) -> int:
        """Bytes of one Gram matrix. For tall data it also covers the outcomes and confounds."""
        if not self.factorises:
            return 0
        side = self.n_rows if self.is_wide else self.n_columns + self.n_outcomes + self.n_confounds
        return _BYTES_PER_VALUE * side**2

    @property
    def fixed(self) -> int:
        """Bytes that a fit needs however its folds are batched.

        They hold column statistics, coefficients, the whole sample's factors and the workspace
        of `eigh`.
        """
        n_vectors = 8 + 3 * self.n_outcomes + 4 * self.n_confounds
        n_values = (self.n_columns + self.n_rows) * n_vectors
        n_matrices = 7 if self.n_folds else 3
        return _BYTES_PER_VALUE * n_values + n_matrices * self.gram_bytes

    @property
    def per_passing_fold(self) -> int:
        """Bytes for each fold of a pass: its scaling, its outcomes and, if X is wide, its XX'."""
        n_values = 5 * self.n_columns + self.n_rows * (3 + self.n_outcomes)
        n_values += self.n_confounds * (3 * self.n_columns + 4 * self.n_rows)
        if self.is_wide:
            return _BYTES_PER_VALUE * n_values + self.gram_bytes
        return _BYTES_PER_VALUE * n_values

    @property
    def per_stacked_fold(self) -> int:
        """Bytes for each fold of a stack: its factors, its held-out rows and its path of lams."""
        held_out = min(self.n_held_out, COMPRESS_ABOVE * (self.short + self.n_outcomes))
        path = self.n_lams * (4 * self.short + 3 * held_out + 2 * self.n_outcomes)
        return 6 * self.gram_bytes + _BYTES_PER_VALUE * (3 * held_out * self.short + path)

    @property
    def least(self) -> int:
        """Bytes of the leanest plan, which takes one fold at a time in the thinnest blocks."""
        block = _block_bytes(_MIN_THICKNESS * self.short)
        return self.fixed + self.per_passing_fold + self.per_stacked_fold + block

    @property
    def basis(self) -> int:
        """Bytes of one fold's factorisation, if it is kept for other outcomes."""
        return _BYTES_PER_VALUE * self.short * (self.n_rows + self.short)

    @property
    def svd(self) -> int:
        """Bytes of the SVD route, which holds several arrays of the size of X.

        Those arrays are a fold's X, LAPACK's copy of it and its singular vectors, and also the
        singular vectors of the whole sample.
        """
        n_copies = 7 if self.n_folds else 5
        return n_copies * _BYTES_PER_VALUE * self.n_rows * self.n_columns

    def components(self, count: int, *, rotated: bool = False) -> int:
        """Return the bytes of the weights, loadings and scores of `count` components."""
        n_copies = 4 if rotated else 1
        return _BYTES_PER_VALUE * count * (2 * self.n_columns + 3 * self.n_rows) * n_copies


@dataclass(frozen=True)
class MemoryPlan:
    """How a `Job` is divided into blocks and batches, so that it takes at most `budget` bytes."""

    job: Job
    budget: int
    upload: bool  # whether X moves to the device once, instead of streaming in every pass
    block_size: int  # the values of X that are read at one time
    folds_per_pass: int  # the folds whose Gram matrices are summed in one pass over X
    folds_per_stack: int  # the folds that are factorised side by side
    n_threads: int  # the threads that each factorise a stack
    batch_size: int = 1  # the sets of outcomes that are tuned side by side
    room_for_bases: int = 0  # bytes of `spare` for Krylov bases, if the fit is to iterate
    room_for_inverses: int = 0  # bytes of `spare` for solves that all sets of outcomes share

    @property
    def spare(self) -> int:
        """Bytes left for results once the folds are done."""
        uploaded = self.job.upload_bytes if self.upload else 0
        return self.budget - self.job.fixed - _block_bytes(self.block_size) - uploaded

    def require_room_for_svd(self) -> None:
        """Raise `MemoryBudgetError` if the SVD of one fold does not fit in the budget."""
        shortfall = self.job.svd + self.job.per_stacked_fold - self.spare
        if shortfall > 0:
            raise MemoryBudgetError(
                "The SVD route, which was asked for or which an ill-conditioned X needs, takes "
                f"about {format_bytes(self.budget + shortfall)} but the budget is "
                f"{format_bytes(self.budget)}. Raise max_memory, add a ridge penalty, use "
                "float64 in place of float32, or accept less accuracy with solver='gram'."
            )

    def smaller(self) -> "MemoryPlan | None":
        """Return a leaner plan to try after a failed allocation, or None if this is the leanest."""
        leaner = replace(
            self,
            upload=self.upload and self.folds_per_stack > 1,
            block_size=max(self.block_size // _SHRINK_FACTOR, _MIN_THICKNESS * self.job.short),
            folds_per_pass=max(1, self.folds_per_pass // _SHRINK_FACTOR),
            folds_per_stack=max(1, self.folds_per_stack // _SHRINK_FACTOR),
            n_threads=1,
            batch_size=max(1, self.batch_size // _SHRINK_FACTOR),
        )
        return None if leaner == self else leaner


def usable_memory(backend: Backend) -> int:
    """Return the bytes of the device's free memory that a fit may plan to use."""
    return int(_USABLE_SHARE * backend.library.free_memory(backend.device))


def block_size(backend: Backend, short_side: int, spare: float) -> int:
    """Choose the number of values in a block: enough for fast products, if `spare` bytes allow."""
    if backend.is_host:
        preferred = min(max(_SMALL_BLOCK, _PREFERRED_THICKNESS * short_side), _LARGE_BLOCK)
    else:
        preferred = _LARGE_BLOCK
    preferred = max(preferred, _EFFICIENT_THICKNESS * short_side)
    affordable = int(spare) // _block_bytes(1)
    return max(_MIN_THICKNESS * short_side, min(preferred, affordable))


def _block_bytes(n_values: int) -> int:
    """Return the bytes that a block of `n_values` takes, with all its temporary copies."""
    return _BYTES_PER_VALUE * _BLOCK_COPIES * n_values


def plan_memory(
    job: Job, backend: Backend, budget: int, reserved: int = 0, most_block: int | None = None
) -> MemoryPlan:
    """Share out `budget` bytes, or raise `MemoryBudgetError` if even the leanest plan is too big.

    `reserved` bytes are kept for results. What the leanest plan then leaves is spent in this
    order: on keeping X on the device, on larger blocks (of up to `most_block` values), on more
    folds in a pass, and on larger stacks and threads.
    """
    spare = budget - job.least - reserved
    if spare < 0:
        advice = "set max_components, or pass keep='coefficients'"
        if job.least > budget:
            advice = f"use fewer {'rows' if job.is_wide else 'columns'} of X"
        raise MemoryBudgetError(
            f"Fitting {job.n_rows:,} x {job.n_columns:,} needs at least "
            f"{format_bytes(job.least + reserved)} on {backend.device_name}, but the budget is "
            f"{format_bytes(budget)}. Raise max_memory, use a device with more free memory, or "
            f"{advice}."
        )
    upload = not backend.is_host and 0 < job.upload_bytes <= _UPLOAD_SHARE * spare
    if upload:
        spare -= job.upload_bytes

    # A job that does not factorise iterates instead. It gives its blocks less room, because its
    # Krylov bases (the directions explored so far) grow into the rest.
    room_for_blocks = spare / 2 if job.factorises else spare / 5
    values_per_block = block_size(backend, job.short, room_for_blocks)
    if most_block:
        values_per_block = min(values_per_block, most_block)
    thinnest_block = _MIN_THICKNESS * job.short
    values_per_block = max(thinnest_block, values_per_block)
    spare -= _block_bytes(values_per_block - thinnest_block)

    per_pass = min(max(job.n_folds, 1), 1 + spare // job.per_passing_fold)
    spare -= (per_pass - 1) * job.per_passing_fold
    per_stack = min(per_pass, 1 + spare // job.per_stacked_fold)
    if backend.is_host:
        per_stack = min(per_stack, max(1, _HOST_STACK // job.short**2))
    n_threads = _count_threads(job, backend, per_pass, values_per_block, spare)
    return MemoryPlan(job, budget, upload, values_per_block, per_pass, per_stack, n_threads)


def _count_threads(
    job: Job, backend: Backend, folds_per_pass: int, values_per_block: int, spare: int
) -> int:
    """Choose how many threads factorise the folds of a pass, within `spare` bytes.

    With threads, all folds of the pass are held at once. Each thread also needs a workspace for
    `eigh`, and reads its own blocks of X.
    """
    if folds_per_pass == 1 or job.short not in _THREADED_SIDES:
        return 1
    block = _block_bytes(min(values_per_block, job.n_rows * job.n_columns))
    per_thread = 3 * job.gram_bytes + block
    affordable = 1 + (spare - folds_per_pass * job.per_stacked_fold) // per_thread
    return max(1, min(backend.library.fold_threads(), folds_per_pass, affordable))
