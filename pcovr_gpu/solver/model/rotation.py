"""Rotations of the predictor loadings toward a simple pattern, without Kaiser normalisation."""

from collections.abc import Callable

import numpy as np
import scipy.optimize
from sklearn.exceptions import ConvergenceWarning

from pcovr_gpu.backend import Array, namespace, to_numpy
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.solver.primitives import constant

ROTATIONS = ("varimax", "quartimin", "promax")

_MOST_STEPS = 5000
_PROMAX_POWER = 4
_SMALL_PROBLEM = 50_000  # loadings x components, up to which several starts are affordable

# A method takes the loadings and a start (R, R), and gives (criterion, rotation, converged).
_Method = Callable[[Array, np.ndarray], tuple[float, np.ndarray, bool]]


def find_rotation(loadings: Array, rotation: str | np.ndarray) -> Array:
    """The matrix A (R, R) that rotates the scores into T A and `loadings` (P, R) into P A⁻ᵀ.

    `rotation` is a name, or a target (P, R) to approach by a Procrustes rotation. Products with
    the loadings run on their device; the R x R algebra runs on the host.
    """
    if not isinstance(rotation, str):
        return constant(_toward_target(loadings, rotation), loadings)
    xp = namespace(loadings)
    unit = loadings / xp.sqrt(xp.mean(loadings * loadings))
    matrix = _best_of_starts(_quartimin if rotation == "quartimin" else _varimax, unit)
    if rotation == "promax":
        matrix = _promax(unit, matrix)
    rotated = unit @ constant(np.linalg.inv(matrix).T, unit)
    order = np.argsort(-_host(xp.sum(rotated * rotated, axis=0)), kind="stable")
    return constant(matrix[:, order], loadings)


def nearest_orthogonal(matrix: np.ndarray) -> np.ndarray:
    u, _, vt = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(u @ vt)


def _toward_target(loadings: Array, target: np.ndarray) -> np.ndarray:
    if target.shape != tuple(loadings.shape):
        raise ValueError(
            f"rotation is a target of shape {target.shape}, but the loadings have shape "
            f"{tuple(loadings.shape)}. Give one column for each component, or fix their number "
            "with n_components or max_components."
        )
    return nearest_orthogonal(_host(loadings.mT @ constant(target, loadings)))


def _best_of_starts(method: _Method, loadings: Array) -> np.ndarray:
    """Both criteria have local optima, so small problems also try fixed random starts."""
    n_rows, R = loadings.shape
    n_random = 9 if R > 1 and n_rows * R * R <= _SMALL_PROBLEM else 0
    random = np.random.default_rng(0).standard_normal((n_random, R, R))
    results = [method(loadings, start) for start in (np.eye(R), *map(nearest_orthogonal, random))]
    _, matrix, converged = min(results, key=lambda result: result[0])
    if not converged:
        warn_user(
            f"The rotation of {R} components did not converge. Predictions are unaffected; for "
            "stable loadings keep fewer components (max_components or adaptive).",
            ConvergenceWarning,
        )
    return matrix


def _varimax(loadings: Array, start: np.ndarray) -> tuple[float, np.ndarray, bool]:
    """Maximise the variance of the squared loadings, over Cayley transforms of `start`."""
    xp, R = namespace(loadings), len(start)
    identity = np.eye(R)

    def matrix_of(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inverse = np.linalg.inv(identity - free + free.T)
        return start @ (2 * inverse - identity), inverse

    def criterion(free: np.ndarray) -> tuple[float, np.ndarray]:
        matrix, inverse = matrix_of(free)
        rotated = loadings @ constant(matrix, loadings)
        spread = rotated * rotated - xp.mean(rotated * rotated, axis=0)
        by_matrix = -4 * _host(loadings.mT @ (rotated * spread)) / loadings.shape[0]
        by_skew = 2 * inverse.T @ start.T @ by_matrix @ inverse.T
        return -float(xp.sum(spread * spread)) / loadings.shape[0], by_skew - by_skew.T

    value, free, converged = _minimise(criterion, np.zeros((R, R)))
    return value, matrix_of(free)[0], converged


def _quartimin(loadings: Array, start: np.ndarray) -> tuple[float, np.ndarray, bool]:
    """Minimise the products of squared loadings across components, over unit columns."""
    xp = namespace(loadings)

    def criterion(free: np.ndarray) -> tuple[float, np.ndarray]:
        lengths = np.linalg.norm(free, axis=0)
        matrix = free / lengths
        inverse = np.linalg.inv(matrix)
        rotated = loadings @ constant(inverse.T, loadings)
        squares = rotated * rotated
        others = xp.sum(squares, axis=1, keepdims=True) - squares
        by_matrix = -4 * (_host(rotated.mT @ (rotated * others)) @ inverse).T / loadings.shape[0]
        by_free = (by_matrix - matrix * np.sum(matrix * by_matrix, axis=0)) / lengths
        return float(xp.sum(squares * others)) / loadings.shape[0], by_free

    value, free, converged = _minimise(criterion, start)
    return value, free / np.linalg.norm(free, axis=0), converged


def _promax(loadings: Array, varimax: np.ndarray) -> np.ndarray:
    """Regress a sharpened copy of the varimax loadings on them, and give the scores unit length."""
    rotated = loadings @ constant(varimax, loadings)
    target = rotated * namespace(rotated).abs(rotated) ** (_PROMAX_POWER - 1)
    fit = np.linalg.solve(_host(rotated.mT @ rotated), _host(rotated.mT @ target))
    matrix = varimax @ np.linalg.inv(fit).T
    return np.asarray(matrix / np.linalg.norm(matrix, axis=0))


def _minimise(
    criterion: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray
) -> tuple[float, np.ndarray, bool]:
    def flat(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = criterion(point.reshape(start.shape))
        return value, gradient.ravel()

    options = {"maxiter": _MOST_STEPS, "ftol": 1e-15, "gtol": 1e-9}
    result = scipy.optimize.minimize(
        flat, start.ravel(), jac=True, method="L-BFGS-B", options=options
    )
    converged = np.abs(result.jac).max() <= 1e-4 * max(1.0, abs(result.fun))
    return float(result.fun), result.x.reshape(start.shape), bool(converged)


def _host(array: Array) -> np.ndarray:
    return to_numpy(array).astype(np.float64)
