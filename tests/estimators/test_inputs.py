import numpy as np
import pandas as pd
import pytest
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GroupKFold, KFold

from pcovr_gpu import AccuracyWarning, PCovR, PcovRnnp, PcovRnnpCV
from pcovr_gpu.estimators.checks import check_labels, make_folds
from tests import oracle
from tests.support import assert_close, folds_of, ignore_odd_data, make_data, shaped

X, Y = make_data(40, 6)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("X", "Y", "message"),
    [
        (changed(X, ([3, 8], [1, 4]), np.nan), Y, "X contains NaN in rows 3, 8 and columns 1, 4"),
        (changed(X, (0, 2), -np.inf), Y, "X contains infinity in row 0 and column 2"),
        (X, changed(Y, (5, 1), np.nan), "y contains NaN in row 5 and column 1"),
        (X, Y[:-1], "X has 40 rows but y has 39"),
        (X[:8], Y[:8], "cv=10 needs at least 10 rows, but there are only 8"),
        (X, changed(Y, (slice(None), 1), 0.1), "y has no variance in column 1"),
        (np.full_like(X, 14.62), Y, "X has no variance"),
        (X * 1e200, Y, "overflow or underflow"),
        (X * 1e-200, Y, "overflow or underflow"),
    ],
)
def test_bad_data(put, X, Y, message):
    with pytest.raises(ValueError, match=message):
        PcovRnnpCV().fit(put(X), put(Y))


def test_masked_and_nullable_values_count_as_missing():
    masked = np.ma.masked_array(X, changed(np.zeros(X.shape, bool), (2, 3), True))
    frame = pd.DataFrame(X).astype("Float64")
    frame.iloc[2, 3] = pd.NA
    for values in (masked, frame):
        with pytest.raises(ValueError, match="NaN in row 2 and column 3"):
            PcovRnnp().fit(values, Y)


def test_nan_at_predict_is_an_error_even_where_the_weight_is_zero(put):
    model = PcovRnnp(lam=1).fit(X, Y)
    for method in (model.predict, model.transform):
        with pytest.raises(ValueError, match="NaN in row 1 and column 0"):
            method(put(changed(X, (1, 0), np.nan)))


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        *[(PcovRnnp, "lam", v) for v in (-1, np.nan, "a", [0.1] * 3, None, True)],
        *[(PcovRnnp, "alpha", v) for v in (1.5, -0.1, "cv", [0.5, 0.6])],
        *[(PcovRnnp, n, v) for n in ("ridge", "adaptive") for v in (-1, "cv", np.inf)],
        *[(PcovRnnpCV, n, v) for n in ("ridge", "adaptive", "alpha") for v in (-1, [], "auto")],
        *[(PcovRnnpCV, "lams", v) for v in (0, 0.5, [], [-1, 1], [[1, 2]])],
        *[(PcovRnnpCV, "cv", v) for v in (1, 2.5, "ten", None, [(range(30), [40])], [1, 2])],
        *[(PcovRnnpCV, n, "other") for n in ("rule", "loss", "se", "solver", "keep", "scale")],
        *[(PcovRnnp, n, "other") for n in ("backend", "dtype", "max_memory", "rotation")],
        *[(PcovRnnp, "max_components", v) for v in (0, 1.5)],
        *[(PcovRnnp, "blocks", v) for v in ([0, 1], {"a": [0, 9]}, {"a": [0]}, {1: [0], 2: [0]})],
        (PcovRnnp, "block_weights", [1, 2]),
        *[(PCovR, "n_components", v) for v in (0, "scree?", [1, 2.5], [])],
    ],
)
def test_a_bad_parameter_is_named(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value}).fit(X, Y)


def test_a_failed_refit_leaves_the_model_whole():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    model = PcovRnnp().fit(frame, Y)
    before = model.predict(frame)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(frame[list("fed")] * np.nan, Y)
    assert_close(model.predict(frame), before)


def test_outcome_shapes():
    flat, column = PcovRnnpCV().fit(X, Y[:, 0]), PcovRnnpCV().fit(X, Y[:, :1])
    assert (flat.coef_.shape, flat.predict(X).shape, np.shape(flat.intercept_)) == ((6,), (40,), ())
    assert (column.coef_.shape, column.predict(X).shape) == ((1, 6), (40, 1))
    assert_close(column.coef_[0], flat.coef_)
    assert_close(PcovRnnpCV().fit(X, pd.Series(Y[:, 0])).predict(X), flat.predict(X))


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int64, bool, np.float32])
@pytest.mark.parametrize("kind", ["wide", "tall"])
@ignore_odd_data
def test_item_types(put, dtype, kind):
    X, Y = shaped(kind)
    items = np.clip(X * 30, 0, 120).astype(dtype)
    expected = PcovRnnpCV(lams=10).fit(items.astype(float), Y)
    model = PcovRnnpCV(lams=10).fit(put(items), Y)
    assert_close(model.cv_losses_, expected.cv_losses_)
    assert_close(model.predict(put(items)), expected.predict(items))


@pytest.mark.parametrize("backend", ["numpy", "torch"])
@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_odd_layouts(backend, kind):
    pytest.importorskip(backend)
    X, Y = shaped(kind)
    expected = PcovRnnpCV().fit(X, Y).coef_
    reversed_view = X[::-1, ::-1].copy()[::-1, ::-1]
    for values in (
        X.astype(">f8"),
        np.asfortranarray(X),
        reversed_view,
        X.tolist(),
        X.astype(np.longdouble),
    ):
        assert_close(PcovRnnpCV(backend=backend).fit(values, Y.astype(">f8")).coef_, expected)


def test_tensors_with_gradients_are_left_alone():
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(X, requires_grad=True)
    model = PcovRnnpCV().fit(tensor, torch.tensor(Y, requires_grad=True))
    assert not model.predict(tensor).requires_grad
    assert np.array_equal(tensor.detach().numpy(), X)
    assert model.score(tensor, torch.tensor(Y)) == pytest.approx(PcovRnnpCV().fit(X, Y).score(X, Y))


@pytest.mark.parametrize("shape", [(40, 300), (300, 12)])
@pytest.mark.parametrize("stored", [np.float32, np.float64])
def test_float32_with_a_large_mean(put, shape, stored):
    X, Y = make_data(*shape)
    X = (X / X.std(axis=0) + 1e4).astype(stored)
    exact = PcovRnnpCV(lams=20).fit(X.astype(np.float64), Y)
    model = PcovRnnpCV(lams=20, dtype="float32").fit(put(X), Y)
    assert "svd" not in model.routes_
    assert "float32" in str(model.coef_.dtype)
    assert_close(model.cv_losses_, exact.cv_losses_, 1e-5)
    assert_close(model.predict(put(X)), exact.predict(X), 1e-5)


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_a_column_constant_up_to_rounding_gets_no_weight(kind):
    X, Y = shaped(kind)
    X = changed(X, (slice(None), 1), np.where(np.arange(len(X)) % 2, 0.1 + 0.2, 0.3))
    model = PcovRnnp().fit(X, Y)
    assert not model.coef_[:, 1].any()
    assert_close(model.predict(changed(X, (0, 1), 1e6)), model.predict(X))
    assert model.alpha_ == pytest.approx(PcovRnnp().fit(np.delete(X, 1, axis=1), Y).alpha_)


def test_the_null_model_is_a_valid_result(put):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 500)), rng.normal(size=30)
    model = PcovRnnpCV(rotation="varimax").fit(put(X), y)
    assert model.n_components_ == 0
    assert_close(model.predict(put(X)), np.full(30, y.mean()))
    assert_close(model.inverse_transform(model.transform(put(X))), np.tile(X.mean(axis=0), (30, 1)))


@pytest.mark.parametrize("shape", [(24, 60), (70, 8)])
@pytest.mark.parametrize("condition", [1e5, 1e9])
def test_auto_takes_the_svd_when_the_gram_matrix_would_lose_digits(shape, condition):
    X, Y = make_data(*shape)
    u, s, vt = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    s[min(shape[0] - 1, shape[1]) - 1] = s[0] / condition
    X = u * s @ vt
    model = PcovRnnp(0.01, 0.5).fit(X, Y)
    assert model.routes_ == ["svd"]
    assert_close(
        model.coef_, oracle.fit(X, Y, 0.01, 0.5).coef, 100 * condition * np.finfo(float).eps
    )
    with pytest.warns(AccuracyWarning, match="solver='svd'"):
        PcovRnnp(0.01, 0.5, solver="gram").fit(X, Y)


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_imputation_uses_the_training_rows_of_each_fold(put, kind):
    X, Y = shaped(kind)
    X = np.where(np.random.default_rng(0).random(X.shape) < 0.15, np.nan, X)
    folds, lams = folds_of(len(X)), [0.2, 0.01]
    model = PcovRnnpCV(lams, 0.7, cv=folds, impute=True).fit(put(X), Y)
    for k, fold in enumerate(folds):
        filled = SimpleImputer().fit(X[fold[0]]).transform(X)
        assert_close(model.cv_losses_[k, :], oracle.fold_losses(filled, Y, [fold], lams, 0.7)[0])
    filled = SimpleImputer().fit_transform(X)
    expected = oracle.fit(filled, Y, model.lam_, 0.7)
    assert_close(model.predict(put(X)), filled @ expected.coef.T + expected.intercept)


def test_groups_stay_whole():
    labels = np.repeat([f"family {i}" for i in range(13)], [3] * 12 + [4])
    groups = check_labels(labels, 40)
    folds = make_folds(5, Y, groups, np.arange(40), 0)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(40))
    assert all(not set(labels[fold.train]) & set(labels[fold.test]) for fold in folds)
    splits = list(GroupKFold(4).split(X, groups=labels))
    by_splitter = PcovRnnpCV(cv=GroupKFold(4)).fit(X, Y, groups=labels)
    assert_close(by_splitter.cv_losses_, PcovRnnpCV(cv=splits).fit(X, Y).cv_losses_)


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
@pytest.mark.parametrize(
    ("cv", "groups", "message"),
    [
        (10, np.arange(40) % 4, "at least 10 groups"),
        (KFold(4), np.arange(40) % 4, "both sides"),
        (4, [None, *range(39)], "groups is missing in row 0"),
        (4, np.arange(39), "one label for each of the 40 rows"),
        ([(np.arange(30), np.arange(29, 40))], None, "also holds out"),
    ],
)
def test_folds_that_would_leak_are_refused(cv, groups, message):
    with pytest.raises(ValueError, match=message):
        PcovRnnpCV(cv=cv).fit(X, Y, groups=groups)


@pytest.mark.parametrize("n_columns", [2, 40])
def test_a_fold_in_which_all_of_x_is_constant_predicts_the_mean(put, n_columns):
    X, y = changed(np.ones((12, n_columns)), 0, 5), np.arange(12.0)
    model = PcovRnnpCV([0.5, 0.01], 0.5, cv=[(np.arange(3, 12), np.arange(3))]).fit(put(X), y)
    expected = np.sqrt(np.mean((y[:3] - y[3:].mean()) ** 2)) / y.std(ddof=1)
    assert_close(model.cv_losses_, np.full((1, 2), expected))


@pytest.mark.parametrize(
    ("offset", "dtype", "is_coarse"),
    [(5e6, "float32", True), (5e6, "float64", False), (1e3, "float32", False)],
)
def test_predictions_that_float32_rounds_visibly_draw_a_warning(recwarn, offset, dtype, is_coarse):
    y = Y[:, 0] / Y[:, 0].std()
    exact = PCovR(2).fit(X, y).predict(X)
    predicted = PCovR(2, dtype=dtype).fit(X, y + offset).predict(X)
    assert (np.abs(predicted.astype(float) - offset - exact).max() > 0.01) == is_coarse
    assert any(each.category is AccuracyWarning for each in recwarn) == is_coarse


@pytest.mark.parametrize("scale", [1e-50, 1e-20, 1e20, 1e33])
def test_an_outcome_beyond_the_range_of_float32_is_warned_of(scale, recwarn):
    X, Y = make_data(60, 8)
    model = PcovRnnp(0.01, dtype="float32").fit(X, scale * Y)
    is_warned = any("range of float32" in str(each.message) for each in recwarn)
    assert is_warned == (scale in (1e-50, 1e33))
    if not is_warned:
        expected = PcovRnnp(0.01).fit(X, Y).predict(X)
        np.testing.assert_allclose(model.predict(X) / scale, expected, atol=1e-4)
