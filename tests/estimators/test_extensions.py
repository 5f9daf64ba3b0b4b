import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orthogonal_procrustes
from sklearn.base import clone

from pcovr_gpu import IndividualModels, PCovR, PcovRnnp, PcovRnnpCV, UnstableFitWarning
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.solver.factorise import gram
from tests import oracle
from tests.support import assert_close, folds_of, make_data, shaped


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_a_lam_for_each_outcome(put, kind):
    X, Y = shaped(kind)
    model = PcovRnnp([0.3, 0.02], 0.7).fit(put(X), Y)
    for q, lam in enumerate([0.3, 0.02]):
        assert_close(model.coef_[q, :], oracle.fit(X, Y, lam, 0.7).coef[q])
    assert_close(model.x_loadings_, oracle.fit(X, Y, 0.02, 0.7).Px)


def test_each_outcome_chooses_its_own_lam():
    X, Y = make_data(60, 8)
    Y = np.column_stack([Y[:, 0], np.random.default_rng(0).normal(size=60)])
    lams, folds = np.geomspace(0.9, 0.001, 12), folds_of(60)
    model = PcovRnnpCV(lams, 0.7, cv=folds, lam_per_outcome=True).fit(X, Y)
    losses = np.empty((4, 12, 2))
    for k, m in np.ndindex(4, 12):
        train, test = folds[k]
        fit = oracle.fit(X[train], Y[train], lams[m], 0.7)
        losses[k, m] = np.sqrt(
            np.mean((X[test] @ fit.coef.T + fit.intercept - Y[test]) ** 2, axis=0)
        )
    assert_close(model.cv_outcome_losses_, losses / Y.std(axis=0, ddof=1))
    assert list(model.lam_) == [oracle.choose(lams, losses[..., q])[1] for q in range(2)]
    assert model.lam_[0] < model.lam_[1]


@pytest.mark.parametrize("kind", ["wide", "tall"])
@pytest.mark.parametrize(
    "estimator", [PcovRnnpCV(ridge=[0.1, 1]), PcovRnnp(), PCovR("cv")], ids=repr
)
def test_individual_models_equal_separate_fits(put, kind, estimator):
    X, Y = shaped(kind)
    models = IndividualModels(estimator).fit(put(X), Y)
    separate = [clone(estimator).fit(X, y) for y in Y.T]
    assert_close(models.predict(put(X)), np.transpose([model.predict(X) for model in separate]))
    assert_close(models.intercept_, [model.intercept_ for model in separate])
    assert_close(models.estimators_[1].x_loadings_, separate[1].x_loadings_)


def test_outcomes_and_settings_share_the_gram_matrices(monkeypatch):
    calls, split = [], gram.WideGrams._split
    monkeypatch.setattr(gram.WideGrams, "_split", lambda *args: calls.append(1) or split(*args))
    IndividualModels(PcovRnnpCV(alpha="cv", ridge="cv", adaptive="cv", cv=4)).fit(*shaped("wide"))
    assert len(calls) == 5


@pytest.mark.parametrize("seed", range(4))
def test_the_largest_ridge_within_a_paired_standard_error_wins(seed):
    X, Y = make_data(45, 40, seed=seed)
    model = PcovRnnpCV(ridge="cv", rule="min").fit(X, Y)
    surface = model.cv_surface_[0, :, 0]
    at_best_lam = np.array([losses[:, losses.mean(axis=0).argmin()] for losses in surface])
    excess = at_best_lam - at_best_lam[at_best_lam.mean(axis=1).argmin()]
    close = excess.mean(axis=1) <= excess.std(axis=1, ddof=1) / np.sqrt(10)
    assert model.ridge_ == model.ridges_[close].max()
    assert (model.ridges_.min(), model.ridges_.max()) == pytest.approx((1e-5, 3))
    assert_close(model.coef_, oracle.fit(X, Y, model.lam_, model.alpha_, ridge=model.ridge_).coef)


def test_searched_alpha_and_adaptive_take_the_least_loss():
    X, Y = shaped("wide")
    model = PcovRnnpCV(alpha="cv", adaptive="cv", rule="min").fit(X, Y)
    means = model.cv_surface_.mean(axis=-2)
    a, _, d, m = np.unravel_index(means.argmin(), means.shape)
    assert (model.alpha_, model.adaptive_) == (model.alphas_[a], model.adaptives_[d])
    assert model.lam_ == model.lam_grids_[a, 0, m]
    assert_close(70 * (1 / model.alphas_ - 1) / 2, 4.0 ** np.arange(7))
    with pytest.raises(ValueError, match="cannot compare values of alpha"):
        PcovRnnpCV(alpha="cv", loss="yx").fit(X, Y)


def test_the_unstable_region_draws_a_warning_unless_there_is_a_ridge_term():
    X, Y = make_data(40, 38)
    with pytest.warns(UnstableFitWarning, match='ridge="cv"'):
        PcovRnnpCV().fit(X, Y)
    with warnings.catch_warnings(action="error"):
        PcovRnnpCV(ridge="cv").fit(X, Y)


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_the_path_equals_refitting(put, kind):
    X, Y = shaped(kind)
    options = {"alpha": 0.8, "ridge": 0.05, "adaptive": 1}
    model = PcovRnnpCV(rotation="varimax", max_components=6, **options).fit(put(X), Y)
    lams = [0.0, 0.05, 0.3, 2.0]
    path = model.path(lams)
    model.fit(put(X + 1), Y * 2)
    for m, lam in enumerate(lams):
        expected = oracle.fit(X, Y, lam, max_components=6, **options)
        assert path.n_components[m] == expected.R
        assert_close(path.coef[m, ...], expected.coef)
        assert_close(path.intercept[m, :], expected.intercept)
        assert_close(path.predict(put(X))[m, ...], X @ expected.coef.T + expected.intercept)


def test_what_is_kept_limits_what_can_be_asked():
    X, Y = shaped("wide")
    full, some, none = (
        PcovRnnp(0.2, keep=k).fit(X, Y[:, 0]) for k in ("path", "components", "coefficients")
    )
    assert_close(some.path([0.2, 0.4]).predict(X), full.path([0.2, 0.4]).predict(X))
    assert_close(none.predict(X), full.predict(X))
    with pytest.raises(ValueError, match="keep='path'"):
        some.path([0.01])
    with pytest.raises(ValueError, match="keep='components'"):
        none.transform(X)


@pytest.mark.parametrize(
    "rotation", ["varimax", "quartimin", "promax", np.eye(9)[:, :3]], ids=lambda r: str(r)[:9]
)
@pytest.mark.parametrize(
    "model", [PCovR(3), PcovRnnp(max_components=3), PcovRnnpCV([0.02], max_components=3)], ids=repr
)
def test_rotation_changes_only_the_description(put, model, rotation):
    X, Y = shaped("tall")
    plain, rotated = (
        clone(model).fit(X, Y),
        clone(model).set_params(rotation=rotation).fit(put(X), Y),
    )
    T = to_numpy(rotated.x_scores_)
    assert_close(rotated.predict(put(X)), plain.predict(X))
    assert_close(rotated.transform(put(X)), T)
    assert_close(T @ to_numpy(rotated.y_loadings_).T, plain.x_scores_ @ plain.y_loadings_.T)
    assert_close(rotated.inverse_transform(put(T)), plain.inverse_transform(plain.x_scores_))
    assert_close(np.sum(T**2, axis=0), np.ones(3))
    assert np.abs(T - plain.x_scores_).max() > 0.01


def test_target_rotation_is_procrustes():
    X, Y = shaped("tall")
    plain, target = PCovR(3).fit(X, Y).x_loadings_, np.random.default_rng(0).normal(size=(9, 3))
    expected = plain @ orthogonal_procrustes(plain, target)[0]
    assert_close(PCovR(3, rotation=target).fit(X, Y).x_loadings_, expected)
    with pytest.raises(ValueError, match="one column for each component"):
        PCovR(2, rotation=target).fit(X, Y)


def test_promax_follows_its_definition():
    X, Y = shaped("wide")
    varimax = PCovR(3, rotation="varimax").fit(X, Y).x_loadings_
    U = np.linalg.lstsq(varimax, np.sign(varimax) * varimax**4)[0]
    expected = varimax @ U * np.sqrt(np.diag(np.linalg.inv(U.T @ U)))
    expected = expected[:, np.argsort(-np.sum(expected**2, axis=0))]
    assert_close(np.abs(PCovR(3, rotation="promax").fit(X, Y).x_loadings_), np.abs(expected), 1e-6)


def test_blocks_by_name_position_or_label_agree():
    X, Y = shaped("tall")
    frame = pd.DataFrame(X, columns=list("abcdefghi"))
    expected = PcovRnnp(blocks=[0, 0, *[1] * 7]).fit(X, Y).coef_
    for blocks in ({"x": ["a", "b"], "y": list("cdefghi")}, {"x": range(2), "y": slice(2, None)}):
        assert_close(PcovRnnp(blocks=blocks).fit(frame, Y).coef_, expected)


def classical_losses(X, Y, folds, alpha, counts):
    return np.hstack(
        [oracle.fold_losses(X, Y, folds, [0], alpha, max_components=c) for c in counts]
    )


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_pcovr_cross_validates_both_choices(put, kind):
    X, Y = shaped(kind)
    folds, alphas, counts = folds_of(len(X)), [0.9, 0.2], [1, 2, 3, 5]
    model = PCovR(counts, alphas, cv=folds).fit(put(X), Y)
    surface = np.array([classical_losses(X, Y, folds, alpha, counts) for alpha in alphas])
    assert_close(model.cv_surface_, surface)
    a, c = np.unravel_index(surface.mean(axis=1).argmin(), (2, 4))
    assert (model.alpha_, model.n_components_) == (alphas[a], counts[c])
    assert_close(model.coef_, oracle.fit(X, Y, 0, alphas[a], max_components=counts[c]).coef)


def test_the_four_ways_of_pcovr():
    X, Y = make_data(80, 15)
    scree, by_count, by_alpha, by_both = (
        PCovR(count, alpha).fit(X, Y) for alpha in ("ml", "cv") for count in (None, "cv")
    )
    assert scree.alpha_ == by_count.alpha_ == pytest.approx(oracle.ml_alpha(X, Y))
    assert scree.n_components_ == by_alpha.n_components_ == 3
    assert not hasattr(scree, "cv_losses_")
    assert_close(
        by_count.cv_losses_, classical_losses(X, Y, folds_of(80, 10), scree.alpha_, range(1, 6))
    )
    assert_close(by_alpha.cv_surface_[..., 0], by_both.cv_surface_[..., 2])
