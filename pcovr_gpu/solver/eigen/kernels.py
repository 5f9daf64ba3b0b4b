"""Choose among the implementations of the secular equation: Numba, CUDA, or plain Array API.

The roots of that equation are the eigenvalues of diag(poles) + zz'. Here a "kernel" is one
implementation of its solver. A compiled one is checked against the reference in `roots.py` when a
device first uses it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources

import numpy as np

from pcovr_gpu.backend import (
    Array,
    Launch,
    as_like,
    device_of,
    findings_for,
    library_of,
    namespace,
    to_numpy,
)
from pcovr_gpu.solver.compiled import checked_or_none, repair_cache
from pcovr_gpu.solver.eigen.roots import MAX_STEPS, STEP_TOLERANCE, find_roots, tiles, turn_rows
from pcovr_gpu.solver.primitives import constant

_MAX_DIFFERENCE = 1e-11  # how far a compiled kernel may be from the reference on the test problems
# How many entries of eigenvectors Numba computes at a time. This is more than a core's cache holds,
# but each entry is read only once, and a larger matrix product gains more than the cache would.
_NUMBA_TILE_VALUES = 400_000


@dataclass(frozen=True)
class Kernel:
    """One implementation of the two functions `find_roots` and `turn_rows` of `roots.py`."""

    name: str
    find_roots: Callable[[Array, Array], tuple[Array, Array]]
    turn_rows: Callable[[Array, Array, Array, Array, Array], Array]


REFERENCE = Kernel("Array API", find_roots, turn_rows)


def kernel_for(like: Array) -> Kernel:
    """Return the fastest kernel that works on the device of the float64 array `like`."""
    return findings_for(like).once("secular kernel", lambda: _checked_kernel(like))


def cuda_source() -> str:
    """Read the CUDA C of the secular equation, which is shipped with the package."""
    return resources.files(__package__).joinpath("secular.cu").read_text(encoding="utf-8")


def cuda_kernel(launch: Launch) -> Kernel:
    """Build the kernel that runs the functions of secular.cu through `launch`."""

    def empty(like: Array, *shape: int) -> Array:
        return namespace(like).empty(shape, dtype=like.dtype, device=device_of(like))

    def cuda_find_roots(poles: Array, weights: Array) -> tuple[Array, Array]:
        n_matrices, size = poles.shape
        origin, offset = empty(poles, n_matrices, size), empty(poles, n_matrices, size)
        n_threads = n_matrices * size
        launch("roots", n_threads, size, MAX_STEPS, STEP_TOLERANCE, poles, weights, origin, offset)
        return origin, offset

    def cuda_turn_rows(rows: Array, poles: Array, z: Array, origin: Array, offset: Array) -> Array:
        n_matrices, size = poles.shape
        n_roots = origin.shape[1]
        vectors = empty(poles, n_matrices, size, n_roots)
        launch("vectors", n_matrices * n_roots, size, n_roots, poles, z, origin, offset, vectors)
        return rows @ vectors

    return Kernel("CUDA", cuda_find_roots, cuda_turn_rows)


def numba_kernel() -> Kernel:
    """Build the kernel that runs `host_kernel.py`. Without Numba this raises an ImportError."""
    from pcovr_gpu.solver.eigen import host_kernel

    def for_numba(*arrays: Array) -> list[np.ndarray]:
        """Make the arrays contiguous and writable, since Numba compiles anew for each layout."""
        return [np.require(to_numpy(array), requirements=["C", "W"]) for array in arrays]

    def numba_find_roots(poles: Array, weights: Array) -> tuple[Array, Array]:
        origin, offset = host_kernel.roots(*for_numba(poles, weights))
        return as_like(origin, poles), as_like(offset, poles)

    def numba_turn_rows(rows: Array, poles: Array, z: Array, origin: Array, offset: Array) -> Array:
        turned = namespace(rows).empty_like(rows)
        poles, z, origin, offset = for_numba(poles, z, origin, offset)
        for batch, part in tiles(origin, poles, _NUMBA_TILE_VALUES):
            vectors = host_kernel.vectors(
                poles[batch], z[batch], *for_numba(origin[batch, part], offset[batch, part])
            )
            turned[batch, :, part] = rows[batch, ...] @ as_like(vectors, rows).mT
        return turned

    return Kernel("Numba", numba_find_roots, numba_turn_rows)


def _checked_kernel(like: Array) -> Kernel:
    """Return the device's compiled kernel if it agrees with `REFERENCE`, or else `REFERENCE`."""

    def difference(kernel: Kernel) -> float:
        results = _solve_test_problems(kernel, like)
        return float(np.abs(results - _solve_test_problems(REFERENCE, like)).max())

    kernel = checked_or_none(
        lambda: _compiled_kernel(like),
        difference,
        tolerance=_MAX_DIFFERENCE,
        like=like,
        speeds_up="searches and permutations",
    )
    return kernel or REFERENCE


def _compiled_kernel(like: Array) -> Kernel | None:
    """Load the compiled kernel for the device of `like`, or return None if there is none."""
    library, device = library_of(like), device_of(like)
    if library.runs_host_kernels(device):
        kernel = numba_kernel()
        from pcovr_gpu.solver.eigen import host_kernel

        repair_cache(host_kernel, lambda: _solve_test_problems(kernel, like))
        return kernel
    launch = library.cuda_launcher(cuda_source(), device)
    return None if launch is None else cuda_kernel(launch)


def _solve_test_problems(kernel: Kernel, like: Array) -> np.ndarray:
    """Run `kernel` on three fixed matrices, and return all its results as one vector.

    The poles are evenly spaced, steeply falling and tightly clustered, and many weights are tiny.
    """
    rng = np.random.default_rng(0)
    even = np.linspace(1, 0.1, 75)
    poles = constant([even, even**9, 1 + 1e-9 * even], like)
    z = constant(rng.normal(size=(3, 75)) * 10 ** rng.uniform(-12, -1, (3, 75)), like)
    with np.errstate(all="ignore"):
        origin, offset = kernel.find_roots(poles, z * z)
        turned = kernel.turn_rows(
            constant(rng.normal(size=(3, 2, 75)), like), poles, z, origin, offset
        )
    return np.append(to_numpy(origin + offset), to_numpy(turned))
