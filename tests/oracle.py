"""The method as its authors state it, step by step and with every large matrix formed.

It shares no code with the library, and is as slow as it is plain.
"""

from types import SimpleNamespace

import numpy as np


def standardise(train, scale=True):
    """A function that standardises rows as `train` is; constant columns become 0."""
    mean, sd = train.mean(axis=0), train.std(axis=0, ddof=1)
    varies = sd > 1e-13 * np.abs(mean)
    factor = np.where(varies, 1 / np.where(varies, sd, 1) if scale else 1, 0.0)
    return mean, factor


def fit(X, Y, lam, alpha, *, ridge=0.0, adaptive=0.0, scale=True, max_components=None, blocks=None):
    """Algorithm 1. `blocks` is a list of (columns, weight); alpha must lie strictly in (0, 1)."""
    X, Y = np.asarray(X, float), np.asarray(Y, float).reshape(len(X), -1)
    (n, p), q = X.shape, Y.shape[1]
    (x_mean, x_factor), (y_mean, y_factor) = standardise(X, scale), standardise(Y)
    if blocks:
        squares = np.sum(((X - x_mean) * x_factor) ** 2, axis=0)
        for columns, weight in blocks:
            share = weight / sum(w for _, w in blocks)
            x_factor[columns] *= np.sqrt(share * squares.sum() / squares[columns].sum())
    Xs, Ys = (X - x_mean) * x_factor, (Y - y_mean) * y_factor
    w1, w2 = np.sqrt(1 - alpha) / np.linalg.norm(Ys), np.sqrt(alpha) / np.linalg.norm(Xs)
    Z, design = np.hstack([w1 * Ys, w2 * Xs]), Xs
    if ridge:  # a ridge term is least squares with extra rows
        gamma = ridge * np.sum(Xs**2) / min(n - 1, np.count_nonzero(x_factor))
        design, Z = (
            np.vstack([Xs, np.sqrt(gamma) * np.eye(p)]),
            np.vstack([Z, np.zeros((p, p + q))]),
        )

    B_ols = np.linalg.pinv(design, rcond=1e-11) @ Z
    _, s, Vt = np.linalg.svd(design, full_matrices=False)
    root = Vt.T * s @ Vt  # (X'X)^½
    U, sigma, Vt = np.linalg.svd(root @ B_ols, full_matrices=False)
    R = min(np.sum(sigma > max(lam, 1e-11)), max_components or p)
    shrunk = sigma[:R] * (1 - (lam / sigma[:R]) ** (1 + adaptive))
    W = np.linalg.pinv(root, rcond=1e-11) @ U[:, :R]
    Py, Px = Vt[:R, :q].T * shrunk / w1, Vt[:R, q:].T * shrunk / w2

    T = Xs @ W
    signs = np.sign(T[np.abs(T).argmax(axis=0), np.arange(R)])
    W, T, Px, Py = W * signs, T * signs, Px * signs, Py * signs
    coef = (x_factor[:, None] * W @ Py.T * Y.std(axis=0, ddof=1)).T
    return SimpleNamespace(
        coef=coef, intercept=y_mean - coef @ x_mean, W=W, T=T, Px=Px, Py=Py, sigma=sigma, R=R,
        x_mean=x_mean, x_factor=x_factor, x_variance=np.sum(Xs**2) / (n - 1),
    )  # fmt: skip


def fold_losses(X, Y, folds, lams, alpha, *, loss="y", **options):
    """Algorithm 2: a whole fit for each fold and each lam. Shaped (folds, lams)."""
    X, Y = np.asarray(X, float), np.asarray(Y, float).reshape(len(X), -1)
    losses = np.empty((len(folds), len(lams)))
    for k, (train, test) in enumerate(folds):
        for m, lam in enumerate(lams):
            model = fit(X[train], Y[train], lam, alpha, **options)
            errors = (X[test] @ model.coef.T + model.intercept - Y[test]) / Y.std(axis=0, ddof=1)
            squared = np.mean(errors**2)
            if loss == "yx":
                held_out = (X[test] - model.x_mean) * model.x_factor
                left = np.sum((held_out - held_out @ model.W @ model.Px.T) ** 2)
                squared = (1 - alpha) * squared + alpha * left / len(test) / model.x_variance
            losses[k, m] = np.sqrt(squared)
    return losses


def choose(lams, losses, se="mean"):
    """lam_min and lam_1se."""
    means = losses.mean(axis=0)
    best = means.argmin()
    spread = (
        losses[:, best].std(ddof=1) / np.sqrt(len(losses))
        if se == "mean"
        else losses[:, best].std()
    )
    return lams[best], lams[means <= means[best] + spread].max()


def ml_alpha(X, Y):
    X, Y = ((A - A.mean(axis=0)) / A.std(axis=0, ddof=1) for A in (X, Y))
    (n, p), q = X.shape, Y.shape[1]
    if p >= n - 1:
        return p / (p + q)
    squares = np.linalg.svd(X, compute_uv=False) ** 2
    R = max(range(1, p // 3 + 1), key=lambda r: squares[r - 1] / squares[r])
    left_of_y = np.sum((Y - X @ np.linalg.lstsq(X, Y)[0]) ** 2) / np.sum(Y**2)
    return p / (p + q * squares[R:].sum() / squares.sum() / left_of_y)
