"""Estimators in another package, written by the recipe on the contributing page."""

import importlib
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import KFold

import pcovr_gpu as pc
from pcovr_gpu import extend, report
from pcovr_gpu.io import Dataset
from pcovr_gpu.solver.factorise import Factoriser
from tests.support import assert_close, make_data

PAGE = (Path(__file__).parents[1] / "docs" / "contributing.md").read_text(encoding="utf-8")
X, Y = make_data(60, 150)
ROWS = np.arange(len(X))
AGE = pd.DataFrame({"age": np.sin(ROWS) + Y[:, 0] / Y[:, 0].std()})
FOLDS = list(KFold(3).split(X))


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    """The classes of the page's recipe, installed as a package of their own."""
    folder = tmp_path_factory.mktemp("site") / "lab_models"
    folder.mkdir()
    [recipe] = re.findall(r"```python\n(# lab_models/__init__.py\n.*?)```", PAGE, re.DOTALL)
    (folder / "__init__.py").write_text(recipe, encoding="utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder.parent)
        yield importlib.import_module("lab_models")
    del sys.modules["lab_models"]


def winsorised(y):
    return np.clip(y, *np.quantile(y, [0.1, 0.9], axis=0))


def held_out_by_a_plain_loop(inner, y):
    predictions = np.empty(y.shape)
    for train, test in FOLDS:
        predictions[test] = clone(inner).fit(X[train], winsorised(y[train])).predict(X[test])
    return predictions


INNER = [
    pc.CompactPCovR(),
    pc.PcovRnnpCV(5, cv=KFold(3)),
    pc.StackedBlocks(pc.CompactPCovR(), np.arange(150) // 80),
]


@pytest.mark.parametrize("inner", INNER, ids=["compact", "published", "stack"])
def test_evaluate_and_permutation_test_give_what_plain_loops_give(package, inner):
    model = package.Winsorised(inner, share=0.1)
    predictions = pc.evaluate(model, X, Y, cv=FOLDS).predictions[0]
    assert_close(predictions, held_out_by_a_plain_loop(inner, Y))
    assert not np.allclose(predictions, pc.evaluate(inner, X, Y, cv=FOLDS).predictions[0])

    y, order = Y[:, 0], np.random.default_rng(0).permutation(len(Y))
    test = pc.permutation_test(model, X, y, cv=FOLDS, permutations=order[None])
    errors = y[order] - held_out_by_a_plain_loop(inner, y[order])
    assert_close(test.null[0, 0], 1 - np.mean(errors**2) / y.var())


def test_its_permutations_share_the_factorisation_of_each_fold(package, monkeypatch):
    calls, whole = [], Factoriser.whole
    monkeypatch.setattr(Factoriser, "whole", lambda *a: calls.append(1) or whole(*a))
    pc.permutation_test(package.Winsorised(pc.CompactPCovR()), X, Y, cv=3, n_permutations=4)
    assert len(calls) == 3


def test_it_takes_groups_confounds_and_devices_and_can_be_pickled(package, put):
    design = {"groups": ROWS // 3, "confounds": AGE}
    model = package.Winsorised(pc.CompactPCovR(), share=0.1).fit(put(X), Y, **design)
    expected = pc.CompactPCovR().fit(X, winsorised(Y), **design)
    assert_close(model.coef_, expected.coef_)
    restored = pickle.loads(pickle.dumps(model))
    assert_close(restored.predict(X, confounds=AGE), expected.predict(X, confounds=AGE))


def test_only_its_inner_model_can_be_saved(package, tmp_path):
    model = package.Winsorised(pc.CompactPCovR()).fit(X, Y)
    with pytest.raises(ValueError, match="this one's estimator_"):
        pc.save(model, tmp_path / "model.npz")
    pc.save(model.estimator_, tmp_path / "model.npz")
    assert_close(pc.load(tmp_path / "model.npz").predict(X), model.predict(X))


def test_a_model_with_its_own_mathematics_is_served_too(package):
    result = pc.evaluate(package.LeadingAxis(), X, Y, cv=FOLDS)
    train, test = FOLDS[0]
    expected = package.LeadingAxis().fit(X[train], Y[train]).predict(X[test])
    assert_close(result.predictions[0, test], expected)
    test = pc.permutation_test(package.LeadingAxis(), X, Y, cv=FOLDS, n_permutations=3)
    assert_close(test.observed, result.r2)


class Scripted(extend.Regressor):
    """Its `fit_sets` is the function that it is given."""

    def __init__(self, estimator, script):
        self.estimator = estimator
        self.script = script

    def fit_sets(self, sets, fit_inner):
        return self.script(sets, fit_inner)


def reweighted(sets, fit_inner):
    is_near = [np.abs(f.residuals[:, 0]) < 1.5 * f.residuals[:, 0].std() for f in fit_inner(sets)]
    return fit_inner(
        [s.with_weights(s.weights * w / 10) for s, w in zip(sets, is_near, strict=True)]
    )


def test_residuals_and_weights_are_those_of_two_plain_fits():
    inner, weights = pc.PcovRnnp(0.2, ridge=1), 1 + ROWS % 3
    first = clone(inner).fit(X, Y, weights, confounds=AGE)
    residuals = (Y - first.predict(X, confounds=AGE))[:, 0]
    is_near = np.abs(residuals) < 1.5 * residuals.std()
    assert not is_near.all()
    expected = clone(inner).fit(X, Y, weights * is_near / 10, confounds=AGE)
    assert_close(
        Scripted(inner, reweighted).fit(X, Y, weights, confounds=AGE).coef_, expected.coef_
    )


@pytest.mark.parametrize("inner", INNER, ids=["compact", "published", "stack"])
@pytest.mark.parametrize("deconfound", ["both", "x", "y"])
def test_its_held_out_errors_with_confounds_are_those_of_predict(package, inner, deconfound):
    for model in (package.Winsorised(inner, share=0.2), Scripted(inner, reweighted)):
        result = pc.evaluate(model, X, Y, cv=FOLDS, confounds=AGE, deconfound=deconfound)
        for train, test in FOLDS:
            fit = clone(model).fit(
                X[train], Y[train], confounds=AGE.iloc[train], deconfound=deconfound
            )
            errors = Y[test] - fit.predict(X[test], confounds=AGE.iloc[test])
            assert_close((result.observed - result.predictions)[0, test], errors)


def test_predictions_of_the_wrong_shape_are_refused(package):
    class Transposed(package.LeadingAxis):
        def predict(self, X):
            return super().predict(X).T

    with pytest.raises(ValueError, match="a row for each of the 20 rows"):
        pc.evaluate(Transposed(), X, Y, cv=FOLDS)


def test_its_report_is_that_of_the_fitted_inner_model(package, tmp_path):
    data = Dataset(
        X, pd.DataFrame(Y).add_prefix("y"), list(map(str, ROWS)), [f"x{j}" for j in range(150)]
    )
    model = package.Winsorised(pc.CompactPCovR(2)).fit(X, data.Y)
    report.write_report(report.Analysis(data, model), tmp_path / "report.html")
    assert "fitted through Winsorised" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_subclass_that_changes_nothing_gets_the_inner_models_resamples():
    inner = pc.CompactPCovR(2)
    plain, wrapped = inner, Scripted(inner, lambda sets, fit_inner: fit_inner(sets))
    assert_close(*(pc.bootstrap(m, X, Y, n_resamples=4).coef.mean for m in (plain, wrapped)))
    assert_close(*(pc.split_half(m, X, Y, n_splits=2).patterns for m in (plain, wrapped)))


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (lambda sets, fit: fit(sets)[::-1], "in the order of those sets"),
        (lambda sets, fit: fit(sets)[0], "must return a list"),
        (lambda sets, fit: fit(sets[0]), "takes a list"),
        (lambda sets, fit: sets[0].with_outcomes(Y), r"shape \(40, 2\)"),
        (lambda sets, fit: sets[0].with_outcomes(sets[0].outcomes * np.nan), "must be finite"),
        (lambda sets, fit: sets[0].with_weights(-sets[0].weights), "not negative"),
        (lambda sets, fit: sets[0].with_weights(np.eye(40)[0]), "at least two rows"),
        (lambda sets, fit: sets[0].outcomes.fill(0), "read-only"),
    ],
)
def test_a_mistake_in_fit_sets_is_named(script, message):
    model = Scripted(pc.CompactPCovR(solver="iterative"), script)
    with pytest.raises(ValueError, match=message):
        pc.evaluate(model, X, Y[:, :2], cv=FOLDS)


@pytest.mark.parametrize(
    "inner", [None, pc.PCovRClassifier(), pc.IndividualModels(pc.PcovRnnp())], ids=repr
)
def test_an_inner_model_that_it_cannot_serve_is_refused(inner):
    with pytest.raises(ValueError, match="one of this library's regressors"):
        Scripted(inner, reweighted).fit(X, Y)
