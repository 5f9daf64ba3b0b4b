import numpy as np
import pytest

from pcovr_gpu import PcovRnnp, PcovRnnpCV
from pcovr_gpu.backend import device_of, to_numpy
from tests import oracle
from tests.support import (
    SHAPES,
    assert_close,
    computed_once,
    folds_of,
    ignore_instability,
    ignore_odd_data,
    make_data,
    shaped,
)

LAMS = np.array([0.9, 0.3, 0.1, 0.03, 1e-3, 0.0])
# The oracle is slow, and its losses are the same for every backend and solver.
oracle_losses = computed_once(oracle.fold_losses)


def assert_same_model(model, expected):
    assert model.n_components_ == expected.R
    assert_close(model.coef_, expected.coef)
    assert_close(model.intercept_, expected.intercept)
    assert_close(model.x_weights_, expected.W)
    assert_close(model.x_scores_, expected.T)
    assert_close(model.x_loadings_, expected.Px)
    assert_close(model.y_loadings_, expected.Py)
    assert_close(model.singular_values_[: expected.R], expected.sigma[: expected.R])


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("solver", ["auto", "gram", "svd", "truncated"])
def test_fit(put, kind, solver):
    X, Y = shaped(kind)
    model = PcovRnnp(0.04, 0.7, solver=solver).fit(put(X), put(Y))
    expected = oracle.fit(X, Y, 0.04, 0.7)
    assert_same_model(model, expected)
    new = X[:5] + 1
    assert_close(model.predict(put(new)), new @ expected.coef.T + expected.intercept)
    for result in (
        model.coef_,
        model.x_scores_,
        model.predict(put(new)),
        model.transform(put(new)),
    ):
        assert type(result) is type(put(X))
        assert device_of(result) == device_of(put(X))


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("solver", ["auto", "svd"])
@pytest.mark.parametrize("loss", ["y", "yx"])
def test_every_fold_loss(put, kind, solver, loss):
    X, Y = shaped(kind)
    folds = folds_of(len(X))
    model = PcovRnnpCV(LAMS, 0.7, cv=folds, loss=loss, solver=solver).fit(put(X), Y)
    losses = oracle_losses(X, Y, folds, LAMS, 0.7, loss=loss)
    assert_close(model.cv_losses_, losses)
    assert (model.lam_min_, model.lam_1se_) == oracle.choose(LAMS, losses)
    assert_close(model.coef_, oracle.fit(X, Y, model.lam_1se_, 0.7).coef)


@pytest.mark.parametrize(
    ("kind", "routes"),
    [
        ("wide", ["direct"]),
        ("wide, constant columns", ["direct"]),
        ("tall, constant columns", ["direct"]),
        ("wide, duplicate rows", ["gram"]),
        ("tall, dependent columns", ["gram"]),
    ],
)
def test_the_data_sets_reach_each_route(kind, routes):
    assert PcovRnnpCV(alpha=0.7).fit(*shaped(kind)).routes_ == routes


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize(
    "options",
    [
        {"ridge": 0.3},
        {"adaptive": 2},
        {"scale": False},
        {"max_components": 2},
        {"ridge": 0.01, "adaptive": 1, "scale": False},
    ],
    ids=str,
)
def test_extensions(put, kind, options):
    X, Y = shaped(kind)
    folds = folds_of(len(X))
    model = PcovRnnpCV(LAMS, 0.6, cv=folds, loss="yx", **options).fit(put(X), Y)
    assert_close(model.cv_losses_, oracle_losses(X, Y, folds, LAMS, 0.6, loss="yx", **options))
    fixed = PcovRnnp(0.05, 0.6, **options).fit(put(X), Y)
    assert_same_model(fixed, oracle.fit(X, Y, 0.05, 0.6, **options))


@pytest.mark.parametrize("kind", ["wide", "tall", "tall, constant columns"])
@pytest.mark.parametrize("scale", [True, False])
def test_blocks(put, kind, scale):
    X, Y = shaped(kind)
    labels = np.where(np.arange(X.shape[1]) < 3, "few", "many")
    blocks = [(labels == "few", 1), (labels == "many", 3)]
    folds = folds_of(len(X))
    options = {"blocks": labels, "block_weights": {"many": 3, "few": 1}, "scale": scale}
    model = PcovRnnpCV(LAMS, 0.6, cv=folds, rule="min", **options).fit(put(X), Y)
    losses = oracle_losses(X, Y, folds, LAMS, 0.6, blocks=blocks, scale=scale)
    expected = oracle.fit(X, Y, model.lam_, 0.6, blocks=blocks, scale=scale)
    assert_close(model.cv_losses_, losses)
    assert_same_model(model, expected)
    assert model.block_names_ == ["few", "many"]
    assert_close(
        model.block_shares_[0, :], np.sum(expected.Px[:3] ** 2, 0) / np.sum(expected.Px**2, 0)
    )


@ignore_instability
@pytest.mark.parametrize("shape", [(30, 500), (40, 39), (40, 37), (38, 40), (103, 12), (200, 3)])
@pytest.mark.parametrize("se", ["mean", "spread"])
def test_defaults(shape, se):
    X, Y = make_data(*shape, q=3, seed=1)
    model = PcovRnnpCV(lams=100 if shape[1] < 20 else 4, cv=10 if shape[1] < 99 else 3, se=se).fit(
        X, Y
    )
    alpha = oracle.ml_alpha(X, Y)
    lams = oracle.fit(X, Y, 0, alpha).sigma[0] * np.geomspace(1, 1e-4, model.lams)
    losses = oracle_losses(X, Y, folds_of(len(X), model.cv), lams, alpha)
    assert model.alpha_ == pytest.approx(alpha, rel=1e-10)
    assert_close(model.lams_, lams)
    assert_close(model.cv_losses_, losses)
    assert (model.lam_min_, model.lam_1se_) == pytest.approx(oracle.choose(lams, losses, se))


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_uneven_folds_that_skip_or_repeat_rows(put, kind):
    X, Y = shaped(kind)
    folds = [
        (np.arange(5), np.arange(8, 20)),
        (np.r_[4:24, 4, 5], np.arange(3)),
        (np.arange(2, 25), [0]),
    ]
    model = PcovRnnpCV(LAMS, 0.7, cv=folds, loss="yx").fit(put(X), Y)
    assert_close(model.cv_losses_, oracle_losses(X, Y, folds, LAMS, 0.7, loss="yx"))


@pytest.mark.parametrize("kind", ["wide", "tall"])
@ignore_odd_data
def test_outliers_and_constants_in_held_out_rows_do_not_reach_the_training_sums(kind):
    X, Y = (array.copy() for array in shaped(kind))
    X[0, 0] = 1e9
    Y[:, 1] = 3.3
    Y[1, 1] = 4
    folds = folds_of(len(X))
    losses = to_numpy(PcovRnnpCV(LAMS, 0.7, cv=folds).fit(X, Y).cv_losses_)
    np.testing.assert_allclose(losses, oracle_losses(X, Y, folds, LAMS, 0.7), rtol=1e-8)


@pytest.mark.parametrize(
    ("shape", "q"),
    [((26, 70), 1), ((26, 70), 2), ((53, 9), 1), ((53, 9), 2), ((260, 600), 2), ((700, 230), 1)],
)
def test_the_whole_search_surface(put, shape, q):
    X, Y = make_data(*shape, q=q)
    folds, lams = folds_of(len(X), 5)[:2], [0.2, 0.004]
    searched = {"alpha": [0.5, 0.9], "ridge": [0.001, 1], "adaptive": [0, 2]}
    model = PcovRnnpCV(lams, cv=folds, **searched).fit(put(X), Y)
    alphas, ridges, powers = (to_numpy(a) for a in (model.alphas_, model.ridges_, model.adaptives_))
    small = len(X) < 100
    for a, r, d in np.ndindex(2, 2, 2) if small else [(1, 0, 1)]:
        expected = oracle_losses(X, Y, folds, lams, alphas[a], ridge=ridges[r], adaptive=powers[d])
        assert_close(model.cv_surface_[a, r, d, ...], expected)


@pytest.mark.parametrize("loss", ["y", "yx"])
@ignore_odd_data
def test_many_held_out_rows_with_an_outlier_and_a_constant(put, loss):
    X, Y = (array.copy() for array in make_data(400, 5))
    X[0, 0], X[:, 4] = 1e7, 2.5
    folds = folds_of(400)
    losses = to_numpy(PcovRnnpCV(LAMS, 0.7, cv=folds, loss=loss).fit(put(X), Y).cv_losses_)
    expected = oracle_losses(X, Y, folds, LAMS, 0.7, loss=loss)
    np.testing.assert_allclose(losses, expected, rtol=1e-8)


def test_signs_of_symmetric_scores_follow_the_first_row(put):
    X = np.array([[-2.0], [1], [-1], [2]])
    assert_close(PcovRnnp().fit(put(X), [1, 2, 4, 3]).x_scores_, -X / np.sqrt(10))
