from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

from pcovr_gpu import DataWarning, IndividualModels, PCovR, PcovRnnp, PcovRnnpCV, load, save
from pcovr_gpu.backend import to_numpy
from tests import oracle
from tests.solver.factorise.test_memory import peak_of
from tests.support import SHAPES, assert_close, folds_of, make_data, shaped

LAMS = np.array([0.3, 0.1, 0.02])


def confounded(kind, strength=1):
    X, Y = shaped(kind)
    rows = np.arange(len(X))
    table = pd.DataFrame({"motion": np.sin(rows) + 3, "site": np.array(list("abc"))[rows % 3]})
    Z, rng = pd.get_dummies(table, drop_first=True).to_numpy(float), np.random.default_rng(1)
    if "constant" not in kind:
        X = X + strength * Z @ rng.normal(size=(3, X.shape[1]))
    return X, Y + Z @ rng.normal(size=(3, 2)), table, Z


def by_hand(A, Z, train):
    left = A * (np.ptp(A[train], axis=0) > 0)
    for _ in range(2):  # the oracle would take the first round's rounding for a direction of X
        left = left - LinearRegression().fit(Z[train], left[train]).predict(Z)
    return left


def losses_by_hand(X, Y, Z, folds, deconfound="both", **options):
    def left(train):
        return (
            X if deconfound == "y" else by_hand(X, Z, train),
            Y if deconfound == "x" else by_hand(Y, Z, train),
        )

    units, losses = left(np.arange(len(X)))[1].std(axis=0, ddof=1), []
    for train, test in folds:
        x, y = left(train)
        models = [oracle.fit(x[train], y[train], lam, 0.7, **options) for lam in LAMS]
        errors = [(x[test] @ m.coef.T + m.intercept - y[test]) / units for m in models]
        losses.append(np.sqrt(np.mean(np.square(errors), axis=(1, 2))))
    return np.array(losses)


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("deconfound", ["both", "x", "y"])
def test_cross_validation_equals_removing_them_by_hand(put, kind, deconfound):
    X, Y, table, Z = confounded(kind)
    folds = folds_of(len(X))
    model = PcovRnnpCV(LAMS, 0.7, cv=folds).fit(put(X), Y, confounds=table, deconfound=deconfound)
    assert_close(model.cv_losses_, losses_by_hand(X, Y, Z, folds, deconfound))


@pytest.mark.parametrize("kind", ["wide", "tall"])
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"ridge": 0.1}, 1e-8),
        ({"scale": False}, 1e-8),
        ({"solver": "svd"}, 1e-8),
        ({"impute": True}, 1e-8),
        ({"dtype": "float32"}, 1e-4),
    ],
    ids=str,
)
def test_every_route_with_confounds_that_dwarf_the_rest(kind, options, tolerance):
    X, Y, table, Z = confounded(kind, strength=1e4)
    folds = folds_of(len(X))
    model = PcovRnnpCV(LAMS, 0.7, cv=folds, **options).fit(X, Y, confounds=table)
    modelling = {name: options[name] for name in options.keys() & {"ridge", "scale"}}
    assert_close(model.cv_losses_, losses_by_hand(X, Y, Z, folds, **modelling), tolerance)


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_a_fold_that_lacks_a_level_gives_it_the_average(kind):
    X, Y, table, _ = confounded(kind)
    held_out = (table["site"] == "c").to_numpy()
    model = PcovRnnpCV(LAMS, 0.7, cv=[(~held_out, held_out)]).fit(X, Y, confounds=table["site"])
    Z = np.where(held_out, np.mean(table["site"][~held_out] == "a"), table["site"] == "a")[:, None]
    train, test = np.flatnonzero(~held_out), np.flatnonzero(held_out)
    x, y = by_hand(X, Z, train), by_hand(Y, Z, train)
    fitted = oracle.fit(x[train], y[train], LAMS[1], 0.7)
    units = by_hand(Y, pd.get_dummies(table["site"]).to_numpy(float), np.arange(len(X)))
    errors = (x[test] @ fitted.coef.T + fitted.intercept - y[test]) / units.std(axis=0, ddof=1)
    assert model.cv_losses_[0, 1] == pytest.approx(np.sqrt(np.mean(errors**2)), abs=1e-9)


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_new_rows_get_the_training_removal_and_its_effect_back(put, kind, tmp_path):
    X, Y, table, Z = confounded(kind)
    train, test = folds_of(len(X))[0]
    model = PcovRnnp(0.05, 0.7).fit(put(X[train]), Y[train], confounds=table.iloc[train])
    x, y = by_hand(X, Z, train), by_hand(Y, Z, train)
    plain, new = PcovRnnp(0.05, 0.7).fit(x[train], y[train]), table.iloc[test, ::-1]
    expected = plain.predict(x[test]) + (Y - y)[test]
    assert_close(model.predict(put(X[test]), confounds=new), expected)
    assert_close(model.transform(put(X[test]), confounds=new), plain.transform(x[test]))
    assert_close(to_numpy(model.path([0.05]).predict(put(X[test]), confounds=new))[0], expected)
    save(model, tmp_path / "model")
    assert_close(load(tmp_path / "model").predict(X[test], confounds=new), expected)


@pytest.mark.parametrize("model", [PcovRnnp(0), PCovR(9), IndividualModels(PcovRnnp(0))], ids=repr)
def test_without_a_penalty_it_is_least_squares_on_both(model):
    X, Y, table, Z = confounded("tall")
    both = np.hstack([X, Z])
    expected = LinearRegression().fit(both, Y)
    assert_close(
        model.fit(X, Y, confounds=table).predict(X, confounds=table), expected.predict(both)
    )
    assert model.score(X, Y, confounds=table) == pytest.approx(expected.score(both, Y))
    assert_close(X.mean(axis=0) @ model.coef_.T + model.intercept_, Y.mean(axis=0))


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_weights_count_rows(kind):
    X, Y, table, _ = confounded(kind)
    counts = np.arange(len(X)) % 4
    rows = np.repeat(np.arange(len(X)), counts)
    weighted = PcovRnnpCV(LAMS, 0.7, cv=4).fit(X, Y, counts, groups=range(len(X)), confounds=table)
    copied = clone(weighted).fit(X[rows], Y[rows], groups=rows, confounds=table.iloc[rows])
    assert_close(weighted.cv_losses_, copied.cv_losses_)
    assert_close(weighted.x_scores_, copied.transform(X, confounds=table))


@pytest.mark.parametrize("shape", [(120, 20_000), (20_000, 120)])
def test_x_is_not_copied(shape):
    X, Y = make_data(*shape)
    Z, options = np.sin(np.arange(len(X))), {"cv": 3, "max_components": 3}
    model = PcovRnnpCV(max_memory=X.nbytes // 2, **options)
    assert peak_of(lambda: model.fit(X, Y, confounds=Z))[1] < X.nbytes / 2
    assert_close(model.cv_losses_, PcovRnnpCV(**options).fit(X, Y, confounds=Z).cv_losses_)


def test_irrelevant_sites_leave_noise_without_components():
    rng = np.random.default_rng(0)
    sites = (np.arange(100) % 10).astype(str)
    model = PcovRnnpCV().fit(rng.normal(size=(100, 300)), rng.normal(size=100), confounds=sites)
    assert model.n_components_ == 0
    assert model.cv_losses_.mean(axis=0).min() > 0.95


def test_new_rows_need_the_same_confounds():
    X, Y, table, _ = confounded("tall")
    model = PcovRnnp().fit(X, Y, confounds=table)
    for call in (model.predict, model.transform, partial(model.score, y=Y)):
        with pytest.raises(ValueError, match="Pass their values"):
            call(X)
    with pytest.raises(ValueError, match="the model needs"):
        model.predict(X, confounds=table[["site"]])
    with pytest.raises(ValueError, match="'motion' must hold real numbers"):
        model.predict(X, confounds=table.assign(motion="much"))
    with pytest.warns(DataWarning, match=r"'site': \['z'\]"):
        model.predict(X, confounds=table.assign(site="z"))
    with pytest.raises(ValueError, match="without confounds"):
        model.fit(X, Y).predict(X, confounds=table)
