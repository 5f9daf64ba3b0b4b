import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import TimeSeriesSplit
from sklearn.preprocessing import StandardScaler

from pcovr_gpu import CompactPCovR, IndividualModels, PcovRnnp, PcovRnnpCV, TuningWarning
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.simulate import connectome_study, gaussian_study
from tests import oracle
from tests.estimators.test_confounds import confounded
from tests.solver.factorise.test_memory import peak_of
from tests.support import SHAPES, assert_close, folds_of, make_data, shaped


def ridge_by_hand(model, X, Y, train, Z=None, weights=None, deconfound="both"):
    """Predictions for all rows at the model's scaling, with an unpenalised mean and confounds."""
    weights = np.ones(len(X)) if weights is None else weights
    rank = min(weights.sum() - 1, model.n_varying_)
    scale = to_numpy(model.x_scale_)
    gamma = np.sum((to_numpy(model.x_deviation_) / scale) ** 2) * (weights.sum() - 1) / rank
    X, effect = X / scale, 0
    if Z is not None:
        x_fit, y_fit = (
            LinearRegression().fit(Z[train], A[train], weights[train]).predict(Z) for A in (X, Y)
        )
        X = X if deconfound == "y" else X - x_fit
        effect = 0 if deconfound == "x" else y_fit
    ridge = Ridge(gamma * to_numpy(model.ridge_), solver="svd")
    return (
        ridge.fit(X[train], (Y - effect)[train], weights[train]).predict(X).reshape(Y.shape)
        + effect
    )


def residuals_by_hand(model, X, Y, folds, **options):
    found = np.full(Y.shape, np.nan)
    for train, test in folds:
        found[test] = (Y - ridge_by_hand(model, X, Y, train, **options))[test]
    return found


def leaving_out(labels):
    return [(np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in np.unique(labels)]


@pytest.mark.parametrize("kind", [*SHAPES, "large"])
def test_equals_the_literal_algorithm_at_its_ridge(put, kind):
    X, Y = make_data(130, 300) if kind == "large" else shaped(kind)
    model = CompactPCovR().fit(put(X), Y)
    expected = oracle.fit(X, Y, 0, 0.5, ridge=model.ridge_, max_components=6)
    same = PcovRnnp(0, 0.5, ridge=model.ridge_, max_components=6).fit(X, Y)
    assert (model.n_components_, "truncated" in model.routes_) == (6, kind == "large")
    assert_close(model.coef_, expected.coef)
    assert_close(model.x_loadings_, expected.Px)
    assert_close(model.transform(put(X)), same.x_scores_)


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("size", [1, 3, 14])
def test_held_out_residuals_equal_refitting(put, kind, size):
    X, Y = shaped(kind)
    labels, weights = np.arange(len(X)) // size, np.arange(len(X)) % 3 + 1.0
    model = CompactPCovR().fit(put(X), Y, weights, groups=labels if size > 1 else None)
    expected = residuals_by_hand(model, X, Y, leaving_out(labels), weights=weights)
    assert_close(model.cv_residuals_, expected)
    losses = to_numpy(model.ridge_losses_) * to_numpy(model.y_scale_)
    best = np.argmin(np.mean(to_numpy(model.ridge_losses_) ** 2, axis=1))
    assert model.ridge_ == to_numpy(model.ridges_)[best]
    assert_close(losses[best], np.sqrt(np.average(expected**2, axis=0, weights=weights)))


@pytest.mark.parametrize("kind", ["wide", "tall"])
@pytest.mark.parametrize("size", [1, 4, 14])
@pytest.mark.parametrize("deconfound", ["both", "x", "y"])
def test_confounds_are_refitted_for_every_held_out_set(kind, size, deconfound):
    X, Y, table, Z = confounded(kind)
    labels = np.arange(len(X)) // size
    model = CompactPCovR().fit(X, Y, groups=labels, confounds=table, deconfound=deconfound)
    expected = residuals_by_hand(model, X, Y, leaving_out(labels), Z=Z, deconfound=deconfound)
    assert_close(model.cv_residuals_, expected)


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_a_held_out_site_is_judged_within_itself(kind):
    X, Y, table, Z = confounded(kind)
    site = table["site"].to_numpy()
    model = CompactPCovR().fit(X, Y, groups=site, confounds=table)
    expected = pd.DataFrame(residuals_by_hand(model, X, Y, leaving_out(site), Z=Z))
    assert_close(model.cv_residuals_, expected - expected.groupby(site).transform("mean"))


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_the_users_folds_need_not_train_on_all_other_rows(kind):
    X, Y = shaped(kind)
    model = CompactPCovR(cv=TimeSeriesSplit(3)).fit(X, Y)
    expected = residuals_by_hand(model, X, Y, TimeSeriesSplit(3).split(X))
    np.testing.assert_allclose(model.cv_residuals_, expected, atol=1e-8)


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_each_outcome_is_its_own_ridge_regression_as_alpha_vanishes(put, kind):
    X, Y = shaped(kind)
    Y = Y + [0, 9] * np.random.default_rng(0).normal(size=Y.shape)
    model = CompactPCovR(alpha=0, ridge_per_outcome=True).fit(put(X), Y)
    assert len(set(to_numpy(model.ridge_))) == 2
    assert_close(model.predict(put(X)), ridge_by_hand(model, X, Y, np.arange(len(X))))
    assert to_numpy(model.y_explained_).sum(axis=1).mean() == pytest.approx(model.score(X, Y))


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_a_search_over_counts_equals_refitting(put, kind):
    X, Y = shaped(kind)
    folds, options = folds_of(len(X)), {"alpha": 0.5, "scale": False}
    model = CompactPCovR([1, 2, 4], cv=folds, **options).fit(put(X), Y)
    n, sd = len(X), Y.std(axis=0, ddof=1)
    x, y = X - X.mean(axis=0), (Y - Y.mean(axis=0)) / sd
    gamma = model.ridge_ * np.sum(x**2) / min(n - 1, X.shape[1])
    for (train, test), losses in zip(folds, to_numpy(model.cv_losses_), strict=True):
        a, b = x - x[train].mean(axis=0), y - y[train].mean(axis=0)
        whiten = np.linalg.inv(
            np.linalg.cholesky(a[train].T @ a[train] + gamma * np.eye(a.shape[1]))
        )
        joint = np.hstack([b[train] / np.linalg.norm(y), a[train] / np.linalg.norm(x)])
        W = whiten.T @ np.linalg.svd(whiten @ a[train].T @ joint)[0]
        errors = [
            a[test] @ W[:, :k] @ (a[train] @ W[:, :k]).T @ b[train] - b[test] for k in (1, 2, 4)
        ]
        assert_close(losses, np.sqrt(np.mean(np.square(errors), axis=(1, 2))))
    assert (
        model.n_components_
        == [1, 2, 4][np.argmin(np.mean(to_numpy(model.cv_losses_) ** 2, axis=0))]
    )


@pytest.mark.parametrize(("rank", "counts"), [(6, [20]), (35, range(26, 63))])
def test_many_outcomes_get_twenty_components_unless_that_loses(rank, counts):
    study = gaussian_study(300, 200, 58, vaf=0.7, rank=rank, n_test=300)
    auto, full = (CompactPCovR(n).fit(study.X, study.Y) for n in ("auto", 62))
    assert auto.n_components_ in counts
    assert auto.score(study.X_test, study.Y_test) > full.score(study.X_test, study.Y_test) - 0.015


def test_few_components_summarise_x_and_never_pass_its_rank():
    study = connectome_study(150, 30, 2)
    X = StandardScaler().fit_transform(study.X)
    scores = np.linalg.qr(CompactPCovR().fit(X, study.Y).x_scores_)[0]
    assert np.sum((scores.T @ X) ** 2) > 0.9 * np.sum(PCA(6).fit(X).singular_values_ ** 2)
    assert CompactPCovR().fit(X[:, :3], study.Y).n_components_ == 3


def test_a_grid_that_ends_too_soon_draws_a_warning():
    X, Y = make_data(60, 5, noise=0.05)
    with pytest.warns(TuningWarning, match="still falling"):
        CompactPCovR(ridge=[1, 10]).fit(X, Y)


@pytest.mark.parametrize("shape", [(120, 20_000), (20_000, 120)])
@pytest.mark.parametrize(
    "options", [{}, {"cv": 3, "n_components": [2, 3]}, {"dtype": "float32"}], ids=str
)
def test_it_streams_within_the_budget(shape, options):
    X, Y = make_data(*shape)
    model, expected = (
        CompactPCovR(max_memory=9_000_000, **options),
        CompactPCovR(**options | {"dtype": None}),
    )
    assert peak_of(lambda: model.fit(X, Y))[1] < 9_000_000 < X.nbytes / 2
    tolerance = 1e-4 if "dtype" in options else 1e-8
    assert_close(model.ridge_losses_, expected.fit(X, Y).ridge_losses_, tolerance)
    assert_close(model.cv_residuals_, expected.cv_residuals_, tolerance)
    assert_close(model.predict(X), expected.predict(X), tolerance)


def test_blocks_imputation_and_rotation_are_those_of_the_family():
    X, Y = shaped("wide")
    X = np.where(X > 6, np.nan, X)
    options = {"impute": True, "blocks": np.arange(70) < 9, "rotation": "varimax"}
    model = CompactPCovR(3, **options).fit(X, Y)
    same = PcovRnnp(0, 0.5, ridge=model.ridge_, max_components=3, **options).fit(X, Y)
    assert_close(model.x_loadings_, same.x_loadings_, 1e-6)


def test_individual_models_equal_separate_fits():
    X, Y = shaped("wide")
    for y, model in zip(Y.T, IndividualModels(CompactPCovR()).fit(X, Y).estimators_, strict=True):
        assert_close(model.coef_, CompactPCovR().fit(X, y).coef_)


def with_gaps(Y):
    rows = np.arange(len(Y))[:, None]
    return np.where((rows % [4, 5] == 1) | ((rows > 0.6 * len(Y)) & [False, True]), np.nan, Y)


@pytest.mark.parametrize("kind", ["wide", "tall"])
@pytest.mark.parametrize("confounds", [False, True])
def test_partial_outcomes_are_ridge_regressions_on_their_own_rows(put, kind, confounds):
    X, Y, table, Z = confounded(kind)
    Y, (table, Z) = with_gaps(Y), (table, Z) if confounds else (None, None)
    Y[np.isnan(Y).all(axis=1), 0] = 10  # someone with no outcome would be left out of the scaling
    model = CompactPCovR(alpha=0, partial_outcomes=True).fit(put(X), Y, confounds=table)
    predicted = to_numpy(model.predict(put(X), confounds=table))
    for q, y in enumerate(np.split(Y, 2, axis=1)):
        known = np.flatnonzero(~np.isnan(y))
        assert_close(predicted[:, [q]], ridge_by_hand(model, X, y, known, Z))
        folds = [(np.delete(known, i), known[[i]]) for i in range(len(known))]
        expected = residuals_by_hand(model, X, y, folds, Z=Z)
        np.testing.assert_allclose(to_numpy(model.cv_residuals_)[:, [q]], expected, atol=1e-7)


def test_partial_outcomes_change_nothing_without_gaps_and_others_point_to_them():
    X, Y = shaped("wide")
    assert np.array_equal(
        *(CompactPCovR(partial_outcomes=p).fit(X, Y).coef_ for p in (True, False))
    )
    with pytest.raises(ValueError, match="partial_outcomes=True"):
        PcovRnnpCV().fit(X, with_gaps(Y))
