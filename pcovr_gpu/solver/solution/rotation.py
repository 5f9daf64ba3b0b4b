"""Rotate components so that each has a few large loadings and many near 0.

The loadings are (P, R), for P predictors and R components. Kaiser normalisation is not applied.
"""

from collections.abc import Callable

import numpy as np
import scipy.optimize
from sklearn.exceptions import ConvergenceWarning

from pcovr_gpu.backend import Array, namespace, to_numpy
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.solver.primitives import constant

ROTATIONS = ("varimax", "quartimin", "promax")

_MAX_ITERATIONS = 5000
_PROMAX_POWER = 4  # the customary power to which promax raises the varimax loadings
_N_RANDOM_STARTS = 9
_MAX_COST_FOR_RANDOM_STARTS = 50_000  # P R², the cost of one step, up to which random starts run
_GRADIENT_TOLERANCE = 1e-4  # the largest gradient, relative to the criterion, that is converged

# A method takes the loadings and a starting rotation (R, R). It returns the criterion that it
# reached (lower is better), the rotation, and whether it converged.
_RotationMethod = Callable[[Array, np.ndarray], tuple[float, np.ndarray, bool]]


def find_rotation(loadings: Array, rotation: str | np.ndarray) -> Array:
    """Find the rotation A (R, R) that turns the scores T into T A and `loadings` L into L A⁻ᵀ.

    `rotation` is one of `ROTATIONS`, or target loadings (P, R) to approach. Under a named rotation,
    the components are ordered by their sum of squared loadings. Products with the loadings run on
    their device, and the R x R algebra runs on the host.
    """
    if not isinstance(rotation, str):
        return constant(_procrustes_rotation(loadings, rotation), loadings)
    xp = namespace(loadings)
    scaled = loadings / xp.sqrt(xp.mean(loadings * loadings))
    matrix = _best_of_starts(_quartimin if rotation == "quartimin" else _varimax, scaled)
    if rotation == "promax":
        matrix = _promax(scaled, matrix)
    rotated = scaled @ constant(np.linalg.inv(matrix).T, scaled)
    order = np.argsort(-_to_host_float64(xp.sum(rotated * rotated, axis=0)), kind="stable")
    return constant(matrix[:, order], loadings)


def nearest_orthogonal(matrix: np.ndarray) -> np.ndarray:
    """Return the matrix with orthonormal rows or columns that is nearest in least squares."""
    u, _, vt = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(u @ vt)


def _procrustes_rotation(loadings: Array, target: np.ndarray) -> np.ndarray:
    """Return the orthogonal matrix (R, R) that brings `loadings` closest to `target` (P, R)."""
    if target.shape != tuple(loadings.shape):
        raise ValueError(
            f"rotation is a target of shape {target.shape}, but the loadings have shape "
            f"{tuple(loadings.shape)}. Give one column for each component, or fix their number "
            "with n_components or max_components."
        )
    return nearest_orthogonal(_to_host_float64(loadings.mT @ constant(target, loadings)))


def _best_of_starts(method: _RotationMethod, loadings: Array) -> np.ndarray:
    """Run `method` from one or more starts, and return the best rotation (R, R).

    Varimax and quartimin have local optima, so small problems also try fixed random starts.
    """
    n_rows, R = loadings.shape
    is_affordable = n_rows * R * R <= _MAX_COST_FOR_RANDOM_STARTS
    n_random = _N_RANDOM_STARTS if R > 1 and is_affordable else 0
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
    """Find the orthogonal rotation that maximises the variance of each column's squared loadings.

    The optimiser's parameters F (R, R) are unconstrained. The rotation is `start` times the Cayley
    transform 2 (I - S)⁻¹ - I of the skew-symmetric S = F - F', which is always orthogonal.
    """
    xp, R = namespace(loadings), len(start)
    identity = np.eye(R)

    def rotation_and_inverse(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inverse = np.linalg.inv(identity - parameters + parameters.T)
        return start @ (2 * inverse - identity), inverse

    def criterion(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        matrix, inverse = rotation_and_inverse(parameters)
        rotated = loadings @ constant(matrix, loadings)
        centred_squares = rotated * rotated - xp.mean(rotated * rotated, axis=0)
        matrix_gradient = (
            -4 * _to_host_float64(loadings.mT @ (rotated * centred_squares)) / loadings.shape[0]
        )
        skew_gradient = 2 * inverse.T @ start.T @ matrix_gradient @ inverse.T
        total_variance = float(xp.sum(centred_squares * centred_squares)) / loadings.shape[0]
        return -total_variance, skew_gradient - skew_gradient.T

    value, parameters, converged = _minimise(criterion, np.zeros((R, R)))
    return value, rotation_and_inverse(parameters)[0], converged


def _quartimin(loadings: Array, start: np.ndarray) -> tuple[float, np.ndarray, bool]:
    """Find the oblique rotation that minimises the products of squared loadings across components.

    The optimiser's parameters (R, R) are unconstrained. Their columns, scaled to unit length, are
    the rotation.
    """
    xp = namespace(loadings)

    def criterion(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        lengths = np.linalg.norm(parameters, axis=0)
        matrix = parameters / lengths
        inverse = np.linalg.inv(matrix)
        rotated = loadings @ constant(inverse.T, loadings)
        squares = rotated * rotated
        other_squares = xp.sum(squares, axis=1, keepdims=True) - squares
        matrix_gradient = (
            -4
            * (_to_host_float64(rotated.mT @ (rotated * other_squares)) @ inverse).T
            / loadings.shape[0]
        )
        gradient = (matrix_gradient - matrix * np.sum(matrix * matrix_gradient, axis=0)) / lengths
        return float(xp.sum(squares * other_squares)) / loadings.shape[0], gradient

    value, parameters, converged = _minimise(criterion, start)
    return value, parameters / np.linalg.norm(parameters, axis=0), converged


def _promax(loadings: Array, varimax: np.ndarray) -> np.ndarray:
    """Turn the `varimax` rotation (R, R) into the oblique promax rotation.

    The target is a power of the varimax loadings, which shrinks the small ones. It is regressed on
    those loadings, and the result is scaled so that the scores keep unit length.
    """
    rotated = loadings @ constant(varimax, loadings)
    target = rotated * namespace(rotated).abs(rotated) ** (_PROMAX_POWER - 1)
    fit = np.linalg.solve(
        _to_host_float64(rotated.mT @ rotated), _to_host_float64(rotated.mT @ target)
    )
    matrix = varimax @ np.linalg.inv(fit).T
    return np.asarray(matrix / np.linalg.norm(matrix, axis=0))


def _minimise(
    criterion: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray
) -> tuple[float, np.ndarray, bool]:
    """Minimise a function of a matrix by L-BFGS. `criterion` returns its value and its gradient.

    Returns the minimum, the matrix at which it is reached, and whether the search converged.
    """

    def flat_criterion(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = criterion(point.reshape(start.shape))
        return value, gradient.ravel()

    options = {"maxiter": _MAX_ITERATIONS, "ftol": 1e-15, "gtol": 1e-9}
    result = scipy.optimize.minimize(
        flat_criterion, start.ravel(), jac=True, method="L-BFGS-B", options=options
    )
    converged = np.abs(result.jac).max() <= _GRADIENT_TOLERANCE * max(1.0, abs(result.fun))
    return float(result.fun), result.x.reshape(start.shape), bool(converged)


def _to_host_float64(array: Array) -> np.ndarray:
    return to_numpy(array).astype(np.float64)
