"""Subclasses and pipelines that do change something."""

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import pcovr_gpu as pc
from pcovr_gpu import CompactPCovR, DataWarning, IndividualModels
from tests.support import assert_close, folds_of, make_data

X, Y = make_data(48, 8)
FOLDS, ORDER = folds_of(48, 3), np.random.default_rng(0).permutation(48)
DESIGN = {"groups": np.arange(48) // 2, "confounds": np.sin(np.arange(48))}


class Capped(CompactPCovR):
    def fit(self, X, y, **design):
        return super().fit(X, np.minimum(y, 10), **design)


class Halved(CompactPCovR):
    def predict(self, X):
        return super().predict(X) / 2


class OfLogarithms(CompactPCovR):
    def fit(self, X, y):
        return super().fit(X, np.log(y + 30))

    def predict(self, X):
        return np.exp(super().predict(X)) - 30


@pytest.mark.parametrize(
    "model",
    [
        Capped(),
        Halved(),
        OfLogarithms(),
        IndividualModels(Capped()),
        make_pipeline(StandardScaler(), OfLogarithms()),
        make_pipeline(SelectKBest(f_regression, k=3), CompactPCovR()),
        Pipeline([("off", "passthrough"), ("rest", make_pipeline(StandardScaler(), Capped()))]),
    ],
)
def test_its_own_code_runs_in_every_fold_and_permutation(model):
    y = Y[:, 0]
    test = pc.permutation_test(model, X, y, cv=FOLDS, permutations=ORDER[None])
    for own, r2 in ((y, test.observed), (y[ORDER], test.null[0])):
        expected = cross_val_predict(model, X, own, cv=FOLDS)
        assert_close(pc.evaluate(model, X, own, cv=FOLDS).predictions[0, :, 0], expected)
        assert_close(r2, [1 - np.mean((own - expected) ** 2) / own.var()])


def test_its_own_fit_runs_in_every_resample():
    found, expected = (
        pc.bootstrap(model, X, y, n_resamples=4, **DESIGN)
        for model, y in ((Capped(), Y), (CompactPCovR(), np.minimum(Y, 10)))
    )
    assert type(found.model) is Capped
    assert_close(found.coef.upper, expected.coef.upper)
    assert_close(found.x_loadings.upper, expected.x_loadings.upper)


class OfThreeColumns(CompactPCovR):
    def fit(self, X, y):
        return super().fit(X[:, :3], y)


class Unchanged(CompactPCovR):
    def fit(self, X, y, **design):
        assert y.index.equals(X.index)
        return super().fit(X, y[["a", "b"]], **design)

    def predict(self, X, **design):
        return super().predict(X, **design)


@pytest.mark.parametrize("model", [OfLogarithms(), Halved(), OfThreeColumns()], ids=repr)
@pytest.mark.parametrize("function", [pc.bootstrap, pc.split_half, pc.pattern_test])
def test_coefficients_that_do_not_give_the_predictions_are_not_analysed(function, model):
    with pytest.raises(ValueError, match="does not predict by its coefficients"):
        function(model, X, Y)


def test_own_code_gets_the_frames_that_the_user_gave():
    frames = pd.DataFrame(X, ORDER), pd.DataFrame(Y, ORDER, ["a", "b"])
    models = Unchanged(), CompactPCovR()
    assert_close(*(pc.split_half(m, *frames, n_splits=2, **DESIGN).patterns for m in models))


def test_nested_steps_that_work_in_place_leave_x_as_it_is():
    steps = make_pipeline(FunctionTransformer(lambda X: np.tanh(X, out=X)), "passthrough")
    found = pc.pattern_test(make_pipeline(steps, CompactPCovR()), X, Y, n_permutations=1)
    expected = pc.pattern_test(CompactPCovR(), np.tanh(X), Y, n_permutations=1)
    assert_close(found.patterns, expected.patterns)


def test_own_code_that_takes_no_confounds_is_told_how_they_are_removed():
    with pytest.warns(DataWarning, match="takes no confounds.*removed beforehand"):
        pc.evaluate(OfLogarithms(), X, Y, cv=3, **DESIGN)


def test_a_step_that_learns_nothing_is_part_of_the_model_of_all_rows():
    result = pc.bootstrap(
        make_pipeline(FunctionTransformer(np.tanh), Capped()), X, Y, n_resamples=3
    )
    assert_close(result.model.predict(X), Capped().fit(np.tanh(X), Y).predict(np.tanh(X)))


def test_blocks_are_found_by_name_after_a_step():
    frame, blocks = (
        pd.DataFrame(X, columns=list("abcdefgh")),
        {"u": list("ab"), "v": list("cdefgh")},
    )
    model = CompactPCovR(blocks=blocks)
    piped = make_pipeline(StandardScaler().set_output(transform="pandas"), model)
    assert_close(*(pc.evaluate(m, frame, Y, cv=3, **DESIGN).predictions for m in (piped, model)))


def test_only_a_subclass_that_predicts_as_its_parent_can_be_saved(tmp_path):
    model = Capped().fit(X, Y)
    pc.save(model, tmp_path / "model.npz")
    assert_close(pc.load(tmp_path / "model.npz").predict(X), model.predict(X))
    with pytest.raises(ValueError, match="model must be"):
        pc.save(Halved().fit(X, Y), tmp_path / "model.npz")


@pytest.mark.parametrize("model", [CompactPCovR(), IndividualModels(pc.PCovR(2))], ids=repr)
def test_a_score_passes_over_an_outcome_that_the_rows_lack(model):
    model.set_params(partial_outcomes=True).fit(X, Y)
    errors = np.mean((model.predict(X) - Y)[:, 0] ** 2)
    assert model.score(X, Y * [1, np.nan]) == pytest.approx(1 - errors / Y[:, 0].var())
    with pytest.raises(ValueError, match="No outcome"):
        model.score(X, Y * np.nan)
