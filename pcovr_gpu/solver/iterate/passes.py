"""One pass over X, which multiplies the vectors of many folds, each by its own XX'.

Reading X takes most of a product's time. So the vectors of all folds, of all training sets that lie
in the same array, are stacked and share one reading. X has N rows and P columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcovr_gpu.backend import Array, namespace, take, to_numpy
from pcovr_gpu.solver.data import Matrix, Problem, Scaling, fits_float32
from pcovr_gpu.solver.iterate.products import Stack, stacked_products
from pcovr_gpu.solver.primitives import column_slices

# How far the mean of X may lie from the point that X is centred on, in SDs, before products in each
# precision lose digits.
_MAX_FLOAT32_SHIFT, _MAX_FLOAT64_SHIFT = 4.0, 100.0
_FLOAT64_EPS_BOUND = 1e-10  # lies between the rounding units of float64 and float32
# BLAS multiplies 32 vectors faster than 30. So a few vectors of zeros are added to a stack if that
# brings it to a multiple of 16.
_FAST_MULTIPLE, _MAX_PADDING = 16, 4


@dataclass(frozen=True, eq=False)
class Kernel:
    """The matrix XX' of all rows of `problem` under one `scaling`, which is never formed.

    `multiply` applies it to vectors. Each fold then removes its own mean from the product.
    """

    problem: Problem
    scaling: Scaling
    removed: Array | None = None  # (N, c) orthonormal directions that all folds remove from X

    @property
    def is_float64(self) -> bool:
        """Whether the products with X are taken in float64, and not in float32."""
        return self.problem.backend.eps < _FLOAT64_EPS_BOUND

    @cached_property
    def squared_multipliers(self) -> Array:
        """The squares (P,) of the factors that scale the columns of X."""
        return self.problem.backend.asarray(self.scaling.multiplier**2, self.problem.backend.dtype)

    @cached_property
    def centre(self) -> Array:
        """The column means (P,), in float32 only if both X and the products have that type."""
        backend = self.problem.backend
        if fits_float32(self.problem.X.data):
            return backend.asarray(self.scaling.mean, backend.dtype)
        return backend.asarray(self.scaling.mean)

    @cached_property
    def root_weights(self) -> Array:
        """The square roots (N, 1) of the rows' weights."""
        return self.problem.root_weights(self.problem.whole.train)

    @cached_property
    def rows(self) -> np.ndarray:
        """The numbers (N,) of the problem's rows in the array that holds X, which may have more."""
        X = self.problem.X
        return np.arange(X.shape[0]) if X.rows is None else X.rows

    @cached_property
    def _host_mean_and_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """The column means (P,) on the host, and the factors (P,) that put a shift of them in SDs.

        The length of a shift times those factors is relative to the usual length of a row.
        """
        scaling, xp = self.scaling, self.problem.backend.xp
        # The tiny term prevents a division by zero if every column is constant.
        scale = scaling.multiplier / xp.sqrt(scaling.total_variance + 1e-300)
        mean, scale = to_numpy(xp.stack([scaling.mean, scale]))
        return mean, scale

    def is_accurate_around(self, other: "Kernel | None") -> bool:
        """Whether products keep their digits if X is centred on the mean of `other`.

        With None, the question is whether X can be left uncentred.
        """
        shift, scale = self._host_mean_and_scale
        if other is not None:
            other_mean, _ = other._host_mean_and_scale
            shift = shift - other_mean
        max_shift = _MAX_FLOAT64_SHIFT if self.is_float64 else _MAX_FLOAT32_SHIFT
        # A dot product would wake the threads of BLAS, which would then spin beside the pass.
        return bool(np.sum((shift * scale) ** 2) <= max_shift**2)

    def can_share_pass_with(self, other: "Kernel") -> bool:
        """Whether a pass that reads and centres X for `other` can serve this kernel too."""
        ours, theirs = self.problem, other.problem
        return (
            ours.X.data is theirs.X.data
            and ours.backend.dtype == theirs.backend.dtype
            and ours.rule.impute == theirs.rule.impute
            and self.is_accurate_around(other)
        )


@dataclass(frozen=True, eq=False)
class Request:
    """A product that a pass is asked for: `kernel` times `vectors`."""

    kernel: Kernel
    vectors: Array  # (N, k), orthogonal to the weighted mean


def multiply(kernels: Sequence[Kernel], vectors: Sequence[Array]) -> list[Array]:
    """Multiply each of `kernels` by its `vectors` (N, k), in as few passes over X as possible.

    A product may be off by a multiple of the mean's direction, which the caller has to remove.
    """
    xp = namespace(vectors[0])
    positions_of: dict[Kernel, list[int]] = {}
    for i, kernel in enumerate(kernels):
        positions_of.setdefault(kernel, []).append(i)
    requests = [
        Request(kernel, xp.concat([vectors[i] for i in positions], axis=1))
        for kernel, positions in positions_of.items()
    ]
    answers = _answer_requests(requests)
    products: dict[int, Array] = {}
    for positions, answer in zip(positions_of.values(), answers, strict=True):
        parts = column_slices(vectors[i] for i in positions)
        for i, part in zip(positions, parts, strict=True):
            products[i] = answer[:, part]
    return [products[i] for i in range(len(kernels))]


def _answer_requests(requests: list[Request]) -> list[Array]:
    """Return the product of each request, with one pass for each group that can share one."""
    groups: list[list[int]] = []
    for i, request in enumerate(requests):
        for group in groups:
            if request.kernel.can_share_pass_with(requests[group[0]].kernel):
                group.append(i)
                break
        else:
            groups.append([i])
    answers: dict[int, Array] = {}
    for group in groups:
        answers.update(zip(group, _one_pass([requests[i] for i in group]), strict=True))
    return [answers[i] for i in range(len(requests))]


def _one_pass(requests: list[Request]) -> list[Array]:
    """Compute the products of `requests` in one pass over all rows that any of them uses."""
    kernels = [request.kernel for request in requests]
    first, backend = kernels[0], kernels[0].problem.backend
    is_used = np.zeros(first.problem.X.data.shape[0], dtype=bool)
    is_used[np.concatenate([kernel.rows for kernel in kernels])] = True
    pass_rows = np.flatnonzero(is_used)

    parts = column_slices(request.vectors for request in requests)
    vectors = [
        _to_pass_rows(request.vectors * kernel.root_weights, kernel.rows, pass_rows).mT
        for request, kernel in zip(requests, kernels, strict=True)
    ]
    n_vectors = parts[-1].stop
    n_padding = -n_vectors % _FAST_MULTIPLE
    if n_vectors > _FAST_MULTIPLE and n_padding <= _MAX_PADDING:
        vectors.append(backend.zeros((n_padding, len(pass_rows))))

    # The vectors are orthogonal to the mean, so centring is needed only for accuracy or imputing.
    imputes = first.problem.rule.impute
    must_centre = imputes or not all(kernel.is_accurate_around(None) for kernel in kernels)
    stack = Stack(
        vectors=backend.asarray(backend.xp.concat(vectors), backend.dtype),
        squares=[
            (part, kernel.squared_multipliers) for part, kernel in zip(parts, kernels, strict=True)
        ],
        centre=first.centre if must_centre else None,
        fills=[kernel.scaling.mean for kernel in kernels] if imputes else None,
    )
    whole_array: Matrix = replace(first.problem.X, rows=None)
    products = stacked_products(whole_array.take(pass_rows), stack)
    return [
        backend.asarray(_from_pass_rows(products[:, part], kernel.rows, pass_rows))
        * kernel.root_weights
        for part, kernel in zip(parts, kernels, strict=True)
    ]


def _to_pass_rows(vectors: Array, kernel_rows: np.ndarray, pass_rows: np.ndarray) -> Array:
    """Extend `vectors` from one kernel's rows to all rows of the pass, with zeros in the others."""
    if len(kernel_rows) == len(pass_rows):
        return vectors
    # The other rows point at a row of zeros that is appended to the vectors.
    source_rows = np.full(len(pass_rows), len(kernel_rows))
    source_rows[np.searchsorted(pass_rows, kernel_rows)] = np.arange(len(kernel_rows))
    xp = namespace(vectors)
    return take(xp.concat([vectors, xp.zeros_like(vectors[:1, :])]), source_rows, axis=0)


def _from_pass_rows(products: Array, kernel_rows: np.ndarray, pass_rows: np.ndarray) -> Array:
    """Pick one kernel's rows from `products`, which has all rows of the pass."""
    if len(kernel_rows) == len(pass_rows):
        return products
    return take(products, np.searchsorted(pass_rows, kernel_rows), axis=0)
