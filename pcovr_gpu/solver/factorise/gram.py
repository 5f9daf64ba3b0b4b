"""The Gram matrix of a fold, and its computation as XX' for wide data.

`tall_gram.py` computes X'X for tall data. Here, a "kernel" is the matrix XX' (N, N) of all rows,
held-out ones included, and a "block" is a slice of the columns of X that is read at one time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pcovr_gpu.backend import Array, as_like, row_products, take
from pcovr_gpu.solver.data import FoldSummary, Problem, ScaledFold, removed_rank, summarise
from pcovr_gpu.solver.primitives import reciprocal_or_zero

# Each rescaling in place rounds a copy of a block again, so a new copy is made after this many.
_MAX_RESCALINGS = 12


@dataclass(frozen=True, eq=False)
class Gram:
    """The Gram matrices of a stack of folds, with what else a factorisation needs of the folds.

    `dual` says that X is wide, so that the Gram matrix is XX' and not X'X. Its size d counts the
    training rows if `dual`, and otherwise the columns. Each field's comment gives the dual form
    first. A fold holds out m rows, and Y has Q columns.
    """

    dual: bool
    matrix: Array  # (..., d, d) XX' or X'X
    cross: Array  # (..., d, Q) Y or X'Y
    held_out: Array  # (..., m, d) X_test X' or X_test
    # The null space that standardising is known to give `matrix`: the k directions (..., d, k) of
    # the mean and the confounds, or an indicator (..., d) that is 1 at the constant columns.
    known_null: Array
    highest_rank: Array  # (...,) the rank, unless rows or columns depend on each other
    summary: FoldSummary


class WideGrams:
    """Computes XX' for the folds of wide data.

    Folds that scale the columns differently each need a product of their own.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def of(self, folds: Sequence[ScaledFold]) -> Iterator[Gram]:
        """Yield the Gram matrix of each of `folds`, after one pass over X for all of them."""
        rule = self.problem.rule
        # Folds can share one kernel only if columns are neither scaled nor weighted by named sets
        # of predictors (`rule.blocks`), since centring can be redone on the kernel and scaling
        # cannot. A fold that would lose digits by sharing has `shares_sums` false.
        only_centres = not rule.scale and rule.blocks is None
        sharing = [k for k, fold in enumerate(folds) if only_centres and fold.shares_sums]
        kernel_owners = [sharing[0] if k in sharing else k for k in range(len(folds))]
        kernels = self._kernels({k: folds[k] for k in kernel_owners})
        for k, fold in zip(kernel_owners, folds, strict=True):
            # A kernel that serves only one fold is popped, so that it is freed after use.
            yield self._split(kernels[k] if k in sharing else kernels.pop(k), fold)

    def _kernels(self, folds: dict[int, ScaledFold]) -> dict[int, Array]:
        """Compute XX' (N, N) of all rows under each fold's scaling, in one pass over X."""
        kernels: dict[int, Array] = {}
        for columns, block in self.problem.X.column_blocks():
            for k, product in self._block_products(folds, block, columns):
                if k in kernels:
                    kernels[k] += product
                else:
                    kernels[k] = self.problem.backend.asarray(product)
        return kernels

    def _block_products(
        self, folds: dict[int, ScaledFold], block: Array, columns: slice
    ) -> Iterator[tuple[int, Array]]:
        """Yield each fold's number, and what these `columns` of X add to its kernel (N, N)."""
        problem, backend = self.problem, self.problem.backend
        shared_copy, last_multiplier, n_rescalings = None, None, 0
        for k, fold in folds.items():
            if not fold.shares_sums:
                standardised = problem.standardised(fold.scaling).standardise(block, columns)
                yield k, row_products(standardised)
                continue
            # Rescaling one copy in place is twice as fast as making a new one for each fold.
            multiplier = fold.scaling.multiplier[columns]
            if n_rescalings % _MAX_RESCALINGS == 0:
                shared_copy = problem.standardised(problem.scaling).centre(block, columns)
                factor = multiplier
            else:
                factor = multiplier * reciprocal_or_zero(last_multiplier)
            shared_copy *= backend.asarray(factor, backend.dtype)
            last_multiplier = multiplier
            n_rescalings += 1
            yield k, row_products(shared_copy)

    def _split(self, kernel: Array, scaled: ScaledFold) -> Gram:
        """Split the `kernel` of all rows into a fold's training part and its held-out part.

        Both are centred on the training rows, freed of confounds and weighted.
        """
        problem, backend, fold = self.problem, self.problem.backend, scaled.fold
        xp, removed = backend.xp, problem.removed_directions(scaled)
        y_train = scaled.y_train
        if scaled.scaling.basis is not None:
            kernel = self._without_confounds(kernel, scaled)
            # X has lost these directions, so it cannot predict the part of Y that lies in them.
            y_train = y_train - removed @ (removed.T @ y_train)
        train_weights = np.bincount(
            fold.train, problem.weights[fold.train], minlength=len(problem.Y)
        )
        rows, n_train = np.concatenate([fold.train, fold.test]), len(fold.train)
        is_whole = n_train == len(rows) and np.array_equal(rows, problem.whole.train)
        averaging, root_weights, cross, known_null = backend.asarrays(
            train_weights / train_weights.sum(), np.sqrt(problem.weights[rows]), y_train, removed
        )
        rows = as_like(rows, kernel)
        # Centring X on its training mean turns K[i, j] into K[i, j] - offsets[i] - offsets[j].
        offsets = kernel @ averaging
        offsets = take(offsets - (averaging @ offsets) / 2, rows, axis=0)

        def products_with_training_rows(part: slice) -> Array:
            if is_whole:
                values = kernel[part, :] - offsets[part, None]
            else:
                values = take(take(kernel, rows[part], axis=0), rows[:n_train], axis=1)
                values -= offsets[part, None]
            values -= offsets[:n_train]
            if np.any(problem.weights != 1):
                values *= root_weights[part, None] * root_weights[:n_train]
            return values

        train, test = slice(0, n_train), slice(n_train, rows.shape[0])
        diagonal = take(xp.linalg.diagonal(kernel), rows, axis=0)
        squared_norms = (diagonal - 2 * offsets) * root_weights**2
        return Gram(
            dual=True,
            matrix=products_with_training_rows(train),
            cross=cross,
            held_out=products_with_training_rows(test),
            known_null=known_null,
            highest_rank=highest_rank(problem, scaled),
            summary=summarise(problem, scaled, xp.sum(squared_norms[test])),
        )

    def _without_confounds(self, kernel: Array, scaled: ScaledFold) -> Array:
        """Return the kernel (N, N) of what is left of X once the confounds are regressed out.

        That is A K A', where A subtracts from each row what the confounds predict for it. The
        regression is fitted on the fold's training rows.
        """
        problem, backend = self.problem, self.problem.backend
        counts = np.bincount(scaled.fold.train, minlength=len(problem.Y))
        basis = backend.asarray(scaled.scaling.basis)
        weighted = basis * backend.asarray((counts * problem.weights)[:, None])
        offsets = kernel @ weighted
        offsets -= basis @ (weighted.mT @ offsets) / 2
        concat = partial(backend.xp.concat, axis=1)
        return kernel - concat([basis, offsets]) @ concat([offsets, basis]).mT


def highest_rank(problem: Problem, scaled: ScaledFold) -> Array:
    """Return the highest rank that a fold's standardised training rows can have.

    The mean and each confound cost one row, and constant columns do not count.
    """
    free_rows = problem.backend.asarray(len(scaled.fold.train) - 1 - removed_rank(scaled.removal))
    return problem.backend.xp.minimum(scaled.scaling.n_varying, free_rows)
