"""The least linear algebra that a cross-validated fit needs, and the most literal."""

from functools import partial

import numpy as np

from benchmarks.measure import Work
from pcovr_gpu.backend import Array, Backend


def wide_floor(X: np.ndarray, backend: Backend, *, all_rows: bool = True) -> Work:
    """11 x (X @ X.T, and `eigh` of a fold's training rows).

    Without `all_rows` the product leaves out the held-out rows too, which no fit can do.
    """
    n_train = len(X) - len(X) // 10
    rows = X if all_rows else X[:n_train]
    data = backend.asarray((rows - rows.mean(axis=0)) / rows.std(axis=0))
    return partial(
        _repeat, backend, lambda: backend.xp.linalg.eigh((data @ data.mT)[:n_train, :n_train]), 11
    )


def tall_floor(X: np.ndarray, backend: Backend, n_folds: int = 10) -> Work:
    """Two Gram products, and two `eigh` for each fold and for all rows."""
    data: Array = backend.asarray((X - X.mean(axis=0)) / X.std(axis=0))

    def work() -> None:
        gram = [data.mT @ data for _ in range(2)][0]  # noqa: RUF015 - both are part of the floor
        _repeat(backend, lambda: backend.xp.linalg.eigh(gram), 2 * (n_folds + 1))

    return work


def plain_ridge(X: np.ndarray, Y: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Coefficients (P, Q) of standardised X, at the penalty with the least leave-one-out error.

    It does what `StandardScaler` and `RidgeCV` do, in a time that no library's version changes.
    """
    X, Y = (X - X.mean(axis=0)) / X.std(axis=0), Y - Y.mean(axis=0)
    is_wide = X.shape[0] <= X.shape[1]
    squares, vectors = np.linalg.eigh(X @ X.T if is_wide else X.T @ X)
    kept = squares > 1e-10 * squares[-1]
    squares, vectors = squares[kept], vectors[:, kept]
    U = vectors if is_wide else X @ (vectors / np.sqrt(squares))
    C, shrinkage = U.T @ Y, squares[:, None] / (squares[:, None] + penalties)
    fitted = np.tensordot(U, shrinkage[..., None] * C[:, None], axes=1)
    errors = (Y[:, None] - fitted) / (1 - 1 / len(X) - U**2 @ shrinkage)[..., None]
    best = penalties[np.argmin(np.sum(errors**2, axis=(0, 2)))]
    return np.asarray(X.T @ (U @ (C / (squares + best)[:, None])))


def _repeat(backend: Backend, work: Work, times: int) -> None:
    with backend.scope():
        for _ in range(times):
            work()


def literal_fit(X: np.ndarray, Y: np.ndarray, lam: float, alpha: float) -> np.ndarray:
    """Coefficients (P, Q) of standardised data, with the P x P and P x (P + Q) matrices formed."""
    w1, w2 = np.sqrt(1 - alpha) / np.linalg.norm(Y), np.sqrt(alpha) / np.linalg.norm(X)
    values, vectors = np.linalg.eigh(X.T @ X)
    kept = values > 1e-10 * values[-1]
    inverse_root = vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T
    u, sigma, vt = np.linalg.svd(
        inverse_root @ (X.T @ np.hstack([w1 * Y, w2 * X])), full_matrices=False
    )
    return np.asarray(inverse_root @ (u * np.maximum(sigma - lam, 0) @ vt[:, : Y.shape[1]]) / w1)
