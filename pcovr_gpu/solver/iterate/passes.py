"""One pass over X, which multiplies the vectors of many folds, each by its own XX'."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcovr_gpu.backend import Array, namespace, take, to_numpy
from pcovr_gpu.lockstep import shared_pass
from pcovr_gpu.solver.data import Matrix, Problem, Scaling, storage_bytes
from pcovr_gpu.solver.iterate.products import Stack, stacked_products
from pcovr_gpu.solver.primitives import column_slices

# How far X may lie from its mean, in SDs, before products lose digits: in float32, and in float64.
_FURTHEST = 4.0, 100.0
_REGISTER = 16  # vectors; BLAS multiplies 32 faster than 30


@dataclass(frozen=True, eq=False)
class Kernel:
    """XX' of all rows of `problem` under one `scaling`. Each fold removes its own mean from it."""

    problem: Problem
    scaling: Scaling
    removed: Array | None = None  # (N, c) orthonormal directions that leave X for all folds

    @cached_property
    def squares(self) -> Array:
        return self.problem.backend.asarray(self.scaling.multiplier**2, self.problem.backend.dtype)

    @cached_property
    def centre(self) -> Array:
        X, backend = self.problem.X, self.problem.backend
        return backend.asarray(
            self.scaling.mean, backend.dtype if storage_bytes(X.data) == 4 else None
        )

    @cached_property
    def roots(self) -> Array:
        return self.problem.root_weights(self.problem.whole.train)

    @cached_property
    def rows(self) -> np.ndarray:
        """In the array that holds X."""
        X = self.problem.X
        return np.arange(X.shape[0]) if X.rows is None else X.rows

    @cached_property
    def _on_host(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and what takes a shift of it to a share of a row's usual length."""
        scaling, xp = self.scaling, self.problem.backend.xp
        unit = scaling.multiplier / xp.sqrt(scaling.total_variance + 1e-300)
        mean, unit = to_numpy(xp.stack([scaling.mean, unit]))
        return mean, unit

    def is_near(self, centre: "Kernel | None") -> bool:
        """Whether X, less that kernel's mean or less nothing, is near enough to its own mean."""
        mean, unit = self._on_host
        shift = (mean if centre is None else mean - centre._on_host[0]) * unit
        # Not a dot product: that wakes the threads of BLAS, which then spin beside the pass.
        return bool(np.sum(shift**2) <= _FURTHEST[self.problem.backend.eps < 1e-10] ** 2)

    def can_join(self, other: "Kernel") -> bool:
        ours, theirs = self.problem, other.problem
        is_alike = (
            ours.backend.dtype == theirs.backend.dtype and ours.rule.impute == theirs.rule.impute
        )
        return ours.X.data is theirs.X.data and is_alike and self.is_near(other)


@dataclass(frozen=True, eq=False)
class Request:
    kernel: Kernel
    vectors: Array  # (N, k), orthogonal to the weighted mean


def multiply(kernels: Sequence[Kernel], vectors: Sequence[Array]) -> list[Array]:
    """Each kernel times its `vectors` (N, k), up to a multiple of the mean's direction."""
    distinct, xp = list(dict.fromkeys(kernels)), namespace(vectors[0])
    places = [[i for i, own in enumerate(kernels) if own is kernel] for kernel in distinct]
    joined = [xp.concat([vectors[i] for i in own], axis=1) for own in places]
    products: dict[int, Array] = {}
    for own, product in zip(
        places, shared_pass(_serve, list(map(Request, distinct, joined))), strict=True
    ):
        parts = column_slices(vectors[i] for i in own)
        products |= zip(own, (product[:, part] for part in parts), strict=True)
    return [products[i] for i in range(len(kernels))]


def _serve(requests: list[Request]) -> list[Array]:
    teams: list[list[int]] = []
    for i, request in enumerate(requests):
        own = (team for team in teams if request.kernel.can_join(requests[team[0]].kernel))
        if (team := next(own, None)) is None:
            teams.append(team := [])
        team.append(i)
    answers: dict[int, Array] = {}
    for team in teams:
        with requests[team[0]].kernel.problem.backend.scope():
            answers |= zip(team, _one_pass([requests[i] for i in team]), strict=True)
    return [answers[i] for i in range(len(requests))]


def _one_pass(requests: list[Request]) -> list[Array]:
    kernels = [request.kernel for request in requests]
    first, backend = kernels[0], kernels[0].problem.backend
    is_used = np.zeros(first.problem.X.data.shape[0], dtype=bool)
    is_used[np.concatenate([kernel.rows for kernel in kernels])] = True
    rows, parts = np.flatnonzero(is_used), column_slices(request.vectors for request in requests)
    spread = [
        _spread(each.vectors * each.kernel.roots, each.kernel.rows, rows).mT for each in requests
    ]
    if (n_vectors := parts[-1].stop) > _REGISTER and (lacking := -n_vectors % _REGISTER) <= 4:
        spread.append(backend.zeros((lacking, len(rows))))
    is_centred = first.problem.rule.impute or not all(kernel.is_near(None) for kernel in kernels)
    stack = Stack(
        backend.asarray(backend.xp.concat(spread), backend.dtype),
        [(part, kernel.squares) for part, kernel in zip(parts, kernels, strict=True)],
        first.centre if is_centred else None,
        [kernel.scaling.mean for kernel in kernels] if first.problem.rule.impute else None,
    )
    whole: Matrix = replace(first.problem.X, rows=None)
    products = stacked_products(whole.take(rows), stack)
    return [
        backend.asarray(_gathered(products[:, part], kernel.rows, rows)) * kernel.roots
        for part, kernel in zip(parts, kernels, strict=True)
    ]


def _spread(vectors: Array, own: np.ndarray, rows: np.ndarray) -> Array:
    """From the rows `own` to all `rows`, with zeros in the others."""
    if len(own) == len(rows):
        return vectors
    places = np.full(len(rows), len(own))
    places[np.searchsorted(rows, own)] = np.arange(len(own))
    xp = namespace(vectors)
    return take(xp.concat([vectors, xp.zeros_like(vectors[:1, :])]), places, axis=0)


def _gathered(products: Array, own: np.ndarray, rows: np.ndarray) -> Array:
    return products if len(own) == len(rows) else take(products, np.searchsorted(rows, own), axis=0)
