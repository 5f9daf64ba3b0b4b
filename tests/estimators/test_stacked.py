"""A stack equals refits of ridge regression and SciPy's non-negative least squares."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.utils import estimator_checks

import pcovr_gpu as pc
from pcovr_gpu.solver.factorise import Factoriser
from tests.support import assert_close, folds_of, make_data

N, ROWS, RNG = 60, np.arange(60), np.random.default_rng(0)
FACTORS, MOTION = RNG.normal(size=(N, 2)), RNG.normal(size=(N, 1))
LABELS = RNG.permutation(np.repeat(["wide", "small", "noise"], [90, 6, 30]))
NAMES = list(dict.fromkeys(LABELS))
X = RNG.normal(size=(N, 126)) + MOTION * RNG.normal(size=126) / 2 + 3
X += FACTORS[:, :1] * (LABELS == "wide") / 2 + FACTORS[:, 1:] * (LABELS == "small")
Y = FACTORS @ [[1, 0.2], [1, 2]] + RNG.normal(size=(N, 2)) / 2 + MOTION + 10
GAPS = np.where((ROWS[:, None] % 4 == 0) & [False, True], np.nan, Y)
CLASSES = {k: np.digitize(FACTORS.sum(axis=1), [-0.6, 0.6][: k - 1]) for k in (2, 3)}
X.flags.writeable = False


def stack(blocks=LABELS, kind=pc.CompactPCovR, **settings):
    return pc.StackedBlocks(kind(**settings), blocks)


def literal_weights(model, y, q, units, side, weights):
    """Each unit is held out in turn, from ridge regressions that are fitted anew."""
    added, left, has = np.zeros((N, len(NAMES))), np.zeros(N), ~np.isnan(y)
    for test in (has & (units == unit) for unit in np.unique(units[has])):
        train, w = has & ~test, weights[has & ~test]

        def without(values, is_removed, train=train, w=w):
            Z = MOTION * is_removed
            return values - LinearRegression().fit(Z[train], values[train], w).predict(Z)

        rest = without(y, side in ("both", "y"))
        left[test] = rest[test]
        for k, (name, own) in enumerate(zip(NAMES, model.estimators_, strict=True)):
            A = without(X[:, name == LABELS] / own.x_scale_, side in ("both", "x"))
            free = weights.sum() - 1
            gamma = own.ridge_ * A.shape[1] * free / min(free, A.shape[1])
            added[test, k] = A[test] @ Ridge(gamma).fit(A[train], rest[train], w).coef_
    return nnls(added[has] * np.sqrt(weights[has, None]), left[has] * np.sqrt(weights[has]))[0]


@pytest.mark.parametrize(
    ("y", "groups", "side", "weights"),
    [
        (Y, None, None, np.ones(N)),
        (Y, ROWS // 5, "both", np.ones(N)),
        (GAPS, ROWS // 5, "x", np.ones(N)),
        (GAPS, ROWS // 3, "y", 1.0 + ROWS % 2),
    ],
)
def test_the_weights_are_those_of_literal_refits(y, groups, side, weights):
    design = {"confounds": MOTION, "deconfound": side} if side else {}
    model = stack(partial_outcomes=True).fit(X, y, weights, groups=groups, **design)
    units = ROWS if groups is None else groups
    expected = [literal_weights(model, y[:, q], q, units, side, weights) for q in range(2)]
    assert model.block_names_ == NAMES
    assert_close(model.weights_, np.array(expected), 1e-7)
    assert model.weights_[0, NAMES.index("small")] > 0.3


@pytest.mark.parametrize("y", [Y, GAPS])
def test_it_predicts_the_weighted_sum_of_separate_models(y, put):
    model = stack(partial_outcomes=True).fit(put(X), y, confounds=MOTION)
    known, weights = ~np.isnan(y), pc.backend.to_numpy(model.weights_)
    plain = np.column_stack(
        [
            LinearRegression().fit(MOTION[k], v[k]).predict(MOTION)
            for v, k in zip(y.T, known.T, strict=True)
        ]
    )
    expected = plain.copy()
    for k, name in enumerate(NAMES):
        own = clone(model.estimator).fit(X[:, name == LABELS], y, confounds=MOTION)
        expected += weights[:, k] * (own.predict(X[:, name == LABELS], confounds=MOTION) - plain)
        assert_close(model.estimators_[k].x_loadings_, own.x_loadings_, 1e-7)
    assert type(model.coef_) is type(put(X))
    assert_close(model.predict(put(X), confounds=MOTION), expected, 1e-7)
    assert_close(pickle.loads(pickle.dumps(model)).predict(X, confounds=MOTION), expected, 1e-7)


def test_the_combined_model_is_one_of_all_columns():
    model = stack(rotation="varimax").fit(X, Y)
    own = model.combined_
    assert_close(X @ model.coef_.T + model.intercept_, model.predict(X))
    assert_close(own.transform(X), own.x_scores_)
    assert_close(own.x_scores_ @ own.y_loadings_.T * own.y_scale_ + own.y_mean_, model.predict(X))
    assert_close(
        own.y_explained_.sum(axis=1), r2_score(Y, model.predict(X), multioutput="raw_values")
    )
    missed = (X - own.inverse_transform(own.x_scores_)) / own.x_scale_
    assert own.x_explained_.sum() == pytest.approx(1 - np.sum(missed**2) / (126 * (N - 1)))


def test_a_model_that_is_far_from_ridge_is_weighed_by_its_own_refits():
    folds, added, left = folds_of(N), np.zeros((N, 3)), np.zeros(N)
    model = stack(n_components=1, alpha=0.99, ridge=0.1, cv=iter(folds)).fit(X, Y[:, 0])
    for (train, test), (k, name) in ((f, b) for f in folds for b in enumerate(NAMES)):
        A, mean = X[:, name == LABELS], Y[train, 0].mean()
        own = pc.CompactPCovR(1, 0.99, ridge=0.1).fit(A[train], Y[train, 0])
        added[test, k], left[test] = own.predict(A[test]) - mean, Y[test, 0] - mean
    assert_close(model.weights_[0], nnls(added, left)[0])


@pytest.mark.parametrize("kind", [pc.CompactPCovR, pc.PCovRClassifier])
def test_the_iterative_route_and_a_dask_array_give_the_same(kind):
    y, design = Y if kind is pc.CompactPCovR else CLASSES[3], {"confounds": MOTION}
    expected = stack(kind=kind, cv=3).fit(X, y, **design)
    spread = pytest.importorskip("dask.array").from_array(X, (40, 70))
    for given in (X, spread):
        found = stack(kind=kind, cv=3, solver="iterative").fit(given, y, **design)
        assert "iterative" in found.combined_.routes_
        assert_close(found.coef_, expected.coef_, 1e-6)


@pytest.mark.parametrize("y", [GAPS, *CLASSES.values()], ids=["numbers", "two", "three"])
def test_by_block_equals_evaluations_of_fewer_blocks(y):
    inner = pc.CompactPCovR(partial_outcomes=True) if y is GAPS else pc.PCovRClassifier()
    design = {"cv": 3, "repeats": 2, "groups": ROWS // 2, "confounds": MOTION}
    result = pc.evaluate(pc.StackedBlocks(inner, LABELS), X, y, **design)
    table, metric = result.by_block(0.9), "r2" if y is GAPS else "auc"
    for name in NAMES:
        own, rows = name == LABELS, table[table["block"] == name]
        alone = pc.evaluate(inner, X[:, own], y, **design).interval(0.9)
        others = pc.evaluate(pc.StackedBlocks(inner, LABELS[~own]), X[:, ~own], y, **design)
        assert_close(rows.filter(like="alone"), alone.iloc[:, 1:])
        expected = result.summary[metric] - others.summary[metric]
        np.testing.assert_allclose(rows["added"], expected, atol=1e-9)
    assert (table["added_lower"] < table["added"]).all()
    with pytest.raises(ValueError, match="Only the evaluation of a StackedBlocks"):
        others = pc.evaluate(inner, X, y, cv=2).by_block()


def test_inside_another_librarys_model_its_folds_keep_groups_whole():
    wrapped = TransformedTargetRegressor(stack())
    found, own = (pc.evaluate(m, X, Y, cv=3, groups=ROWS // 6) for m in (wrapped, stack()))
    assert_close(found.predictions, own.predictions)


def test_a_checkpoint_keeps_the_blocks(tmp_path):
    first, again = (pc.evaluate(stack(), X, Y, cv=3, checkpoint=tmp_path / "run") for _ in "ab")
    pd.testing.assert_frame_equal(first.by_block(), again.by_block())
    with pytest.raises(ValueError, match="other settings"):
        pc.evaluate(stack(LABELS[::-1]), X, Y, cv=3, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("y", [Y, *CLASSES.values()], ids=["numbers", "two", "three"])
def test_permutations_weigh_anew_from_one_factorisation_of_each_block(y, monkeypatch):
    model, folds = stack(kind=pc.CompactPCovR if y is Y else pc.PCovRClassifier), folds_of(N, 2)
    orders = np.array([np.random.default_rng(k).permutation(N) for k in range(70)])
    made, basis_of = [], Factoriser.whole
    with monkeypatch.context() as patch:
        patch.setattr(Factoriser, "whole", lambda *a: made.append(1) or basis_of(*a))
        test = pc.permutation_test(model, X, y, cv=folds, permutations=orders)
    assert len(made) == 2 * 3
    for b in (0, 69):
        result = pc.evaluate(model, X, y[orders[b]], cv=folds)
        assert test.omnibus_null[b] == pytest.approx(result.r2.mean() if y is Y else result.auc)


def test_probabilities_come_from_all_blocks():
    model = stack(kind=pc.PCovRClassifier).fit(X[:40], CLASSES[2][:40])
    assert roc_auc_score(CLASSES[2][40:], model.predict_proba(X[40:])[:, 1]) > 0.85
    assert not hasattr(stack(), "predict_proba")


def test_each_block_keeps_its_own_components_in_resamples():
    model = stack(ridge_per_outcome=True)
    result = pc.bootstrap(model, X, Y, n_resamples=5, groups=ROWS // 2, method="bootstrap")
    for k, name in enumerate(NAMES):
        alone = pc.bootstrap(
            model.estimator,
            X[:, name == LABELS],
            Y,
            n_resamples=5,
            groups=ROWS // 2,
            method="bootstrap",
        )
        errors = result.x_loadings.standard_error[:, 6 * k : 6 * k + 6]
        assert_close(errors[name == LABELS], alone.x_loadings.standard_error, 1e-6)
        assert not errors[name != LABELS].any()
    assert pc.split_half(model, X, Y, n_splits=2, groups=ROWS % 3).components.shape == (2, 18)


def test_blocks_by_name_and_a_saved_model(tmp_path):
    frame = pd.DataFrame(X).add_prefix("c")
    model = stack({name: frame.columns[name == LABELS] for name in NAMES}).fit(frame, Y)
    pc.save(model, tmp_path / "model")
    stored = pc.load(tmp_path / "model")
    assert_close(stored.predict(frame), stack().fit(X, Y).predict(X))
    assert list(stored.estimators_[0].feature_names_in_) == list(frame.columns[NAMES[0] == LABELS])


class OwnFit(pc.CompactPCovR):
    def fit(self, X, y, **options):
        return super().fit(X, y, **options)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (stack(kind=pc.PcovRnnpCV), "CompactPCovR or a PCovRClassifier"),
        (stack(None), "blocks must be"),
        (stack(LABELS[1:]), "each of the 126 columns"),
        (pc.StackedBlocks(pc.CompactPCovR(blocks=LABELS), LABELS), "weighs the blocks itself"),
        (stack(rotation=np.ones((126, 2))), "takes no target"),
        (stack(kind=OwnFit), "cannot call the own fit"),
        (stack({"flat": [0], "rest": slice(1, None)}), "block 'flat', X has no variance"),
    ],
)
def test_what_cannot_be_stacked(model, words):
    with pytest.raises(ValueError, match=words):
        model.fit(X * (np.arange(126) > 0), Y)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [pc.CompactPCovR, pc.PCovRClassifier])
def test_scikit_learns_checks(kind):
    model = stack({"first": slice(1), "rest": slice(1, None)}, kind)
    results = estimator_checks.check_estimator(model, on_fail=None, on_skip=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
    assert sum(result["status"] == "passed" for result in results) > 50
    estimator_checks.check_dataframe_column_names_consistency("StackedBlocks", model)


@pytest.mark.parametrize("side", ["both", "y"])
@pytest.mark.filterwarnings("ignore::pcovr_gpu.DataWarning", "ignore::pcovr_gpu.SlowRouteWarning")
def test_an_unseen_site_is_predicted_alike_in_folds_and_permutations_despite_gaps(side):
    sites = pd.DataFrame({"site": (ROWS % 4).astype(str), "motion": MOTION[:, 0]})
    y = Y + 3 * (ROWS[:, None] % 4 == 0)
    y[:40:4, 1] = np.nan
    folds = [(np.delete(ROWS, ROWS[k::4]), ROWS[k::4]) for k in range(4)]
    model, errors = stack(partial_outcomes=True), np.empty_like(y)
    for train, test in folds:
        model.fit(X[train], y[train], confounds=sites.iloc[train], deconfound=side)
        errors[test] = y[test] - model.predict(X[test], confounds=sites.iloc[test])
    design = {"cv": folds, "confounds": sites, "deconfound": side}
    found = pc.evaluate(model, X, y, **design)
    assert_close(np.nan_to_num(found.observed[0] - found.predictions[0]), np.nan_to_num(errors))

    class Refitted(pc.StackedBlocks):
        def fit(self, X, y, **options):
            return super().fit(X, y, **options)

    both = model, Refitted(model.estimator, LABELS)
    assert_close(*(pc.permutation_test(m, X, y, n_permutations=2, **design).null for m in both))


def test_a_stack_with_a_set_number_of_components_can_be_resampled():
    x, y = make_data(60, 14)
    blocks = np.arange(14) // 8
    # With as many components as columns, its refits in folds are those of ridge regression.
    few, near_ridge = (
        pc.bootstrap(pc.StackedBlocks(pc.CompactPCovR(n, ridge=1), blocks), x, y, n_resamples=6)
        for n in (8, "auto")
    )
    assert np.corrcoef(few.coef.mean.ravel(), near_ridge.coef.mean.ravel())[0, 1] > 0.95
    halves = pc.split_half(pc.StackedBlocks(pc.CompactPCovR(2), blocks), x, y, n_splits=1)
    assert halves.patterns.min() > 0.5
