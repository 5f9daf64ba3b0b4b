"""The methods that PcovRnnp is compared with.

Each is a function from standardised X and Y to a path of coefficients (models, P, Q), simplest
first, and each model's number of components. `Tuned` picks one by cross-validation.
"""

import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import enet_path
from sklearn.model_selection import KFold

from pcovr_gpu.solver import gram_sqrt, ols
from pcovr_gpu.solver.solution.rotation import nearest_orthogonal
from pcovr_gpu.solver.tune.rules import minimum_and_one_se

Path = tuple[np.ndarray, np.ndarray]

RIDGE_PENALTIES = np.geomspace(1e4, 1e-6, 81)  # times the mean eigenvalue of X'X


class Tuned(RegressorMixin, BaseEstimator):
    """The model on `path` that has the least cross-validated RMSE, or the first within one SE."""

    def __init__(self, path: Callable[..., Path], rule: str = "min", n_folds: int = 10) -> None:
        self.path = path
        self.rule = rule
        self.n_folds = n_folds

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        X, Y = np.asarray(X, dtype=np.float64), np.asarray(y).reshape(len(X), -1)
        losses = []
        for train, test in KFold(self.n_folds, shuffle=True, random_state=0).split(X):
            coefs, intercepts, _ = self._in_original_units(X[train], Y[train])
            predicted = np.tensordot(X[test], coefs, axes=(1, 1)) + intercepts
            errors = (predicted - Y[test, None]) / Y.std(axis=0, ddof=1)
            losses.append(np.sqrt(np.mean(errors**2, axis=(0, 2))))
        self.places_ = dict(
            zip(("min", "1se"), minimum_and_one_se(np.array(losses), "mean"), strict=True)
        )
        self.coefs_, self.intercepts_, counts = self._in_original_units(X, Y)
        self.n_components_ = counts[self.places_[self.rule]]
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        place = self.places_[self.rule]
        return np.asarray(X @ self.coefs_[place] + self.intercepts_[place])

    def _in_original_units(self, X: np.ndarray, Y: np.ndarray) -> tuple[Any, Any, np.ndarray]:
        x_scale, y_scale = (
            np.where(np.ptp(A, axis=0) > 0, A.std(axis=0, ddof=1), np.inf) for A in (X, Y)
        )
        coefs, counts = self.path((X - X.mean(axis=0)) / x_scale, (Y - Y.mean(axis=0)) / y_scale)
        coefs = coefs / x_scale[:, None] * Y.std(axis=0, ddof=1)
        return coefs, Y.mean(axis=0) - X.mean(axis=0) @ coefs, counts


def _spectral_path(
    X: np.ndarray, Y: np.ndarray, filters: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Least squares with each of X's directions multiplied by `filters(s)` (models, r)."""
    root = gram_sqrt(X)
    kept = root.s > 0
    weights = (filters(root.s[kept]) / root.s[kept])[..., None] * ols(root, Y)[kept]
    return np.asarray(np.tensordot(root.v[:, kept], weights, axes=(1, 1)).swapaxes(0, 1))


def ridge(X: np.ndarray, Y: np.ndarray) -> Path:
    coefs = _spectral_path(X, Y, lambda s: s**2 / (s**2 + RIDGE_PENALTIES[:, None] * np.mean(s**2)))
    return coefs, np.full(len(coefs), np.nan)


def ridge_on_glmnet_grid(X_all: np.ndarray, Y_all: np.ndarray) -> Callable[..., Path]:
    """Ridge over the 100 penalties that R's glmnet derives from these unstandardised data.

    For several outcomes they grow with Y's units, and if N < P they span only a factor of 100.
    """
    n_rows, n_columns = X_all.shape
    covariances = (X_all / X_all.std(axis=0)).T @ (Y_all - Y_all.mean(axis=0)) / n_rows
    largest = 1000 * np.linalg.norm(covariances, axis=1).max()
    largest /= Y_all.std() if Y_all.shape[1] == 1 else 1
    penalties = largest * np.geomspace(1, 1e-2 if n_rows < n_columns else 1e-4, 100)

    def path(X: np.ndarray, Y: np.ndarray) -> Path:
        coefs = _spectral_path(X, Y, lambda s: s**2 / (s**2 + penalties[:, None] * (len(X) - 1)))
        return coefs, np.full(len(coefs), np.nan)

    return path


def principal_components(X: np.ndarray, Y: np.ndarray) -> Path:
    counts = np.unique(np.geomspace(1, 500, 70).round())
    coefs = _spectral_path(X, Y, lambda s: np.arange(len(s)) < counts[:, None])
    return coefs, np.minimum(counts, min(len(X) - 1, X.shape[1]))


def partial_least_squares(X: np.ndarray, Y: np.ndarray, most: int = 20) -> Path:
    """SIMPLS with 1 to `most` components."""
    cross, loadings = X.T @ Y, np.empty((X.shape[1], 0))
    coefs, floor = [np.zeros_like(cross)], 1e-10 * np.linalg.norm(cross)
    for _ in range(most):
        if np.linalg.norm(cross) <= floor:  # X has nothing more to say about Y
            coefs.append(coefs[-1])
            continue
        weight = _leading_direction(cross)
        score = X @ weight
        weight, score = weight / np.linalg.norm(score), score / np.linalg.norm(score)
        coefs.append(coefs[-1] + np.outer(weight, score @ Y))
        loading = score @ X
        loading -= loadings @ (loading @ loadings)
        loadings = np.column_stack([loadings, loading / np.linalg.norm(loading)])
        cross = cross - loadings @ (loadings.T @ cross)
    return np.array(coefs[1:]), np.arange(1, most + 1)


def sparse_pls(
    X: np.ndarray,
    Y: np.ndarray,
    most: int = 9,
    etas: Sequence[float] = tuple(np.arange(9, 0, -1) / 10),
) -> Path:
    """Chun and Keleş's SPLS for 1 to `most` components and each sparsity in `etas`."""
    X, Y = _compressed(X, Y)
    coefs = np.zeros((most, len(etas), X.shape[1], Y.shape[1]))
    for e, eta in enumerate(etas):
        active, left = np.zeros(X.shape[1], dtype=bool), Y
        for k in range(most):
            sizes = np.abs(_leading_direction(X.T @ left))
            active |= sizes > eta * sizes.max()  # what soft-thresholding leaves non-zero
            chosen = X[:, active]
            coefs[k, e, active] = partial_least_squares(chosen, Y, k + 1)[0][-1]
            left = Y - chosen @ coefs[k, e, active]
    return coefs.reshape(-1, *coefs.shape[2:]), np.repeat(np.arange(1, most + 1), len(etas))


def sparse_pcovr(
    X: np.ndarray,
    Y: np.ndarray,
    alpha: float,
    counts: Sequence[int] = (1, 3, 5, 7, 9),
    penalties: Sequence[float] = (0.2, 0.05, 0.01),
) -> Path:
    """Van Deun and colleagues' SPCovR: Procrustes steps for the loadings, elastic nets for W."""
    y_weight = np.sqrt((1 - alpha) / alpha) * np.linalg.norm(X) / np.linalg.norm(Y)
    n_rows, (X, Y) = len(X), _compressed(X, Y)
    Z = np.hstack([y_weight * Y, X])
    start = np.linalg.svd(Z, full_matrices=False)[2].T
    coefs = []
    with (
        config_context(skip_parameter_validation=True),
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
    ):
        for count, penalty in itertools.product(counts, penalties):
            W, loadings = _alternate(X, Z, start[:, :count], penalty * n_rows / len(X))
            coefs.append(W @ loadings[: Y.shape[1]].T / y_weight)
    return np.array(coefs), np.repeat(counts, len(penalties))


def _alternate(
    X: np.ndarray, Z: np.ndarray, loadings: np.ndarray, penalty: float
) -> tuple[np.ndarray, np.ndarray]:
    X, gram = np.asfortranarray(X), X.T @ X
    W, last = np.zeros((X.shape[1], loadings.shape[1])), np.inf
    for _ in range(100):
        for r, target in enumerate(np.ascontiguousarray((Z @ loadings).T)):
            W[:, r] = enet_path(
                X, target, l1_ratio=0.95, alphas=[penalty], precompute=gram, Xy=target @ X,
                coef_init=W[:, r].copy(), check_input=False,
            )[1][:, 0]  # fmt: skip
        loadings = nearest_orthogonal(Z.T @ (X @ W))
        loss = np.sum((Z - X @ W @ loadings.T) ** 2) / (2 * len(X))
        loss += penalty * (0.95 * np.abs(W).sum() + 0.025 * np.sum(W**2))
        if last - loss < 1e-3 * loss:
            break
        last = loss
    return W, loadings


def _leading_direction(cross: np.ndarray) -> np.ndarray:
    return np.asarray(cross @ np.linalg.eigh(cross.T @ cross)[1][:, -1])


def _compressed(X: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For tall data, P rows with the same X'X and X'Y."""
    if len(X) <= X.shape[1]:
        return X, Y
    rows = np.asarray(np.linalg.qr(np.hstack([X, Y]), mode="r"))[: X.shape[1]]
    return rows[:, : X.shape[1]], rows[:, X.shape[1] :]
