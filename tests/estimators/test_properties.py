"""Seeded property tests: each seed draws its own shape and settings."""

import numpy as np
import pytest
from scipy.linalg import sqrtm
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression, Ridge

from pcovr_gpu import PCovR, PcovRnnp, PcovRnnpCV
from tests.support import assert_close, folds_of, ignore_instability, make_data

pytestmark = [ignore_instability, pytest.mark.parametrize("seed", range(12))]


def draw(seed, *, tall=False):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(20, 60))
    p = int(rng.integers(4, n // 2 if tall else 2 * n))
    X, Y = make_data(n, p, int(rng.integers(2, 5)), seed=seed)
    return X, Y, rng.uniform(0.01, 0.2), rng.uniform(0.05, 0.95), rng


def zscore(A):
    return (A - A.mean(axis=0)) / A.std(axis=0, ddof=1)


def test_scores_are_orthonormal_and_signed(seed):
    X, Y, lam, alpha, _ = draw(seed)
    model = PcovRnnp(lam, alpha).fit(X, Y)
    T = model.x_scores_
    assert_close(T.T @ T, np.eye(model.n_components_))
    assert_close(model.transform(X), T)
    assert np.array_equal(T.max(axis=0), np.abs(T).max(axis=0))
    assert model.n_components_ == np.sum(model.singular_values_ > lam)
    assert model.singular_values_.max() <= 1


def test_optimality_conditions(seed):
    """The gradient of the fit term is lam times a subgradient of the nuclear norm."""
    X, Y, lam, alpha, _ = draw(seed, tall=True)
    model = PcovRnnp(lam, alpha).fit(X, Y)
    X, Y = zscore(X), zscore(Y)
    w1, w2 = np.sqrt(1 - alpha) / np.linalg.norm(Y), np.sqrt(alpha) / np.linalg.norm(X)
    B = model.x_weights_ @ np.vstack([w1 * model.y_loadings_, w2 * model.x_loadings_]).T
    root = sqrtm(X.T @ X)
    G = np.linalg.solve(root, X.T @ (np.hstack([w1 * Y, w2 * X]) - X @ B)) / lam
    assert np.linalg.norm(G, 2) <= 1 + 1e-9
    assert np.sum(G * (root @ B)) == pytest.approx(np.linalg.norm(root @ B, "nuc"), rel=1e-9)


def test_alpha_one_is_pca(seed):
    X, Y, *_ = draw(seed)
    model = PcovRnnp(0, 1.0, max_components=3).fit(X, Y)
    pca = PCA(3, svd_solver="full").fit(zscore(X))
    scores = pca.transform(zscore(X))
    assert_close(np.abs(model.x_scores_), np.abs(scores / pca.singular_values_))
    assert_close(model.x_explained_, pca.explained_variance_ratio_)
    assert_close(model.predict(X), LinearRegression().fit(scores, Y).predict(scores))
    rebuilt = pca.inverse_transform(scores) * X.std(axis=0, ddof=1) + X.mean(axis=0)
    assert_close(model.inverse_transform(model.transform(X)), rebuilt)


def test_alpha_zero_is_reduced_rank_regression(seed):
    X, Y, *_ = draw(seed)
    ols = np.linalg.pinv(zscore(X), rcond=1e-12) @ zscore(Y)
    direction = np.linalg.svd(zscore(X) @ ols)[2][:1]
    expected = (ols @ direction.T @ direction).T * Y.std(axis=0)[:, None] / X.std(axis=0)
    assert_close(PcovRnnp(0, 0.0, max_components=1).fit(X, Y).coef_, expected)
    assert_close(PCovR(1, 0.0).fit(X, Y).coef_, expected)
    assert PcovRnnp(0, 0.0).fit(X, Y).n_components_ == Y.shape[1]


def test_no_lam_is_ridge_regression(seed):
    X, Y, _, alpha, rng = draw(seed)
    ridge = 10 ** rng.uniform(-4, 1)
    gamma = ridge * np.sum(zscore(X) ** 2) / min(len(X) - 1, X.shape[1])
    model = PcovRnnp(0, alpha, ridge=ridge).fit(X, Y)
    assert_close(model.coef_, Ridge(gamma).fit(zscore(X), Y).coef_ / X.std(axis=0, ddof=1))
    W, metric = model.x_weights_, zscore(X).T @ zscore(X) + gamma * np.eye(X.shape[1])
    assert_close(W.T @ metric @ W, np.eye(model.n_components_))


def test_shifts_scales_and_row_order_change_nothing(seed):
    X, Y, _, _, rng = draw(seed)
    folds, order = folds_of(len(X)), rng.permutation(len(X))
    moved_folds = [tuple(np.argsort(order)[part] for part in fold) for fold in folds]
    X2, Y2 = ((X + 5) * np.geomspace(1e-3, 1e3, X.shape[1]))[order], (Y * 7 + 50)[order]
    model, moved = PcovRnnpCV(cv=folds).fit(X, Y), PcovRnnpCV(cv=moved_folds).fit(X2, Y2)
    assert_close(moved.cv_losses_, model.cv_losses_)
    assert_close(moved.x_scores_, model.x_scores_[order])
    assert_close(moved.predict(X2), model.predict(X)[order] * 7 + 50)
    assert_close(X2 @ moved.coef_.T + moved.intercept_, moved.predict(X2))


def test_integer_weights_are_repeated_rows(seed):
    X, Y, _, _, rng = draw(seed)
    weights = rng.integers(0, 4, len(X))
    rows = np.repeat(np.arange(len(X)), weights)
    folds = folds_of(len(X), 3)
    repeated_folds = [tuple(np.flatnonzero(np.isin(rows, part)) for part in fold) for fold in folds]
    options = {"lams": 12, "ridge": 0.1 * (seed % 2), "loss": "yx" if seed % 3 else "y"}
    weighted = PcovRnnpCV(cv=folds, **options).fit(X, Y, sample_weight=weights)
    repeated = PcovRnnpCV(cv=repeated_folds, **options).fit(X[rows], Y[rows])
    for name in ("alpha_", "cv_losses_", "coef_", "intercept_", "x_loadings_", "y_explained_"):
        assert_close(getattr(weighted, name), getattr(repeated, name))


def test_weight_zero_drops_the_row(seed):
    X, Y, _, _, rng = draw(seed)
    kept = rng.random(len(X)) < 0.8
    wild = np.where(kept[:, None], X, 1e12)
    weighted, dropped = (
        PcovRnnpCV().fit(wild, Y, sample_weight=kept),
        PcovRnnpCV().fit(X[kept], Y[kept]),
    )
    assert_close(weighted.cv_losses_, dropped.cv_losses_)
    assert_close(weighted.coef_, dropped.coef_)


def test_explained_shares_add_up_to_the_fit(seed):
    X, Y, lam, alpha, _ = draw(seed)
    rotation = [None, "varimax", "quartimin"][seed % 3]
    model = PcovRnnp(lam, alpha, ridge=0.2 * (seed % 2), rotation=rotation, max_components=3).fit(
        X, Y
    )
    left_of_y = np.sum((Y - model.predict(X)) ** 2, axis=0) / np.sum((Y - Y.mean(0)) ** 2, axis=0)
    left_of_x = np.sum((zscore(X) - model.x_scores_ @ model.x_loadings_.T) ** 2) / np.sum(
        zscore(X) ** 2
    )
    assert_close(model.y_explained_.sum(axis=1), 1 - left_of_y)
    assert model.x_explained_.sum() == pytest.approx(1 - left_of_x)
