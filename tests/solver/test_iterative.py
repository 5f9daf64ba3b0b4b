"""The iterative route gives what a factorisation gives at the same folds."""

import logging

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import pcovr_gpu as pc
from pcovr_gpu.backend import library, to_numpy
from pcovr_gpu.solver.data import blockwise, problem
from pcovr_gpu.solver.iterate import Growth
from tests.solver.factorise.test_memory import peak_of
from tests.support import assert_close, before_each_pass, ignore_instability, real_set

pytestmark = [ignore_instability, pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning")]


def study(n_rows=150, n_columns=400, n_outcomes=2, seed=0):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n_rows, 30)) / np.arange(1, 31) ** 0.6
    X = scores @ rng.normal(size=(30, n_columns)) + rng.normal(size=(n_rows, n_columns))
    return X, scores[:, :5] @ rng.normal(size=(5, n_outcomes)) + rng.normal(
        size=(n_rows, n_outcomes)
    ) / 2


X, Y = study()
ROWS = np.arange(len(X))
SITES = pd.DataFrame({"site": (ROWS // 25).astype(str), "age": Y[:, 0] + np.sin(ROWS)})
GAPS_IN_Y = np.where((ROWS[:, None] % [7, 5]) == [1, 2], np.nan, Y)
GAPS_IN_X = np.where(np.random.default_rng(1).random(X.shape) < 0.02, np.nan, X + 3)


def assert_same_fit(model, X, y, tolerance=1e-6, put=np.asarray, **design):
    exact = clone(model).set_params(cv=5, dtype=None).fit(X, y, **design)
    found = clone(model).set_params(solver="iterative").fit(put(X), y, **design)
    assert found.routes_ == ["iterative"]
    assert_close(found.ridge_, exact.ridge_)
    for name in ("coef_", "x_loadings_", "y_loadings_", "x_scores_", "x_explained_"):
        assert_close(getattr(found, name), getattr(exact, name), tolerance)
    residuals = (np.nan_to_num(to_numpy(each.cv_residuals_)) for each in (found, exact))
    assert_close(*residuals, tolerance)
    assert_close(found.ridge_losses_, exact.ridge_losses_[: found.ridges_.shape[0]], tolerance)
    return found


def test_every_backend(put):
    found = assert_same_fit(pc.CompactPCovR(), X, Y, put=put)
    assert 10 < found.n_passes_ < 60  # fewer than would span all rows
    assert found.ridges_.shape[0] < 33


@pytest.mark.parametrize(
    ("options", "x", "y", "design"),
    [
        ({}, X, Y[:, 0], {"sample_weight": ROWS % 4}),
        ({}, X, Y, {"groups": ROWS // 3}),
        (
            {"ridge_per_outcome": True, "rotation": "varimax"},
            X,
            Y * [1, 0] + np.sin(ROWS)[:, None],
            {},
        ),
        ({"n_components": "cv", "max_components": 8}, X, Y, {}),
        ({"blocks": np.arange(400) // 350, "scale": False}, X + 1e4, Y, {}),
        ({"impute": True}, GAPS_IN_X, Y, {"confounds": SITES}),
        ({"partial_outcomes": True, "n_components": [2, 5]}, X, GAPS_IN_Y, {}),
        ({"max_memory": "1.5MB"}, X.astype(np.float32), Y[:, 0], {}),
        ({}, np.vstack([X[:140], X[:10]]), Y, {"groups": ROWS % 140}),
        ({}, X[:, :148], Y, {}),
        ({}, X[:, :90], Y[:, [0, 0, 1]], {}),
    ],
    ids=[
        "weights",
        "groups",
        "own ridges",
        "counts",
        "blocks",
        "impute",
        "gaps",
        "tight",
        "copies",
        "square",
        "tall",
    ],
)
def test_options_of_the_compact_model(options, x, y, design):
    assert_same_fit(pc.CompactPCovR(**options), x, y, **design)


@pytest.mark.parametrize("side", ["both", "x", "y"])
@pytest.mark.parametrize("groups", [None, ROWS // 25], ids=["mixed", "sites held out"])
def test_confounds_in_every_fold(side, groups):
    model = pc.CompactPCovR([2, 4], partial_outcomes=True)
    design = {"confounds": SITES, "deconfound": side, "sample_weight": 1 + ROWS % 3}
    assert_same_fit(model, X, GAPS_IN_Y, groups=groups, **design)


@pytest.mark.parametrize("shift", [0, 1e3])
def test_float32(shift):
    assert_same_fit(pc.CompactPCovR(dtype="float32"), (X + shift).astype(np.float32), Y, 1e-3)


@pytest.mark.parametrize("shape", [(200, 300), (200, 190), (300, 200)])
@pytest.mark.parametrize("seed", range(3))
def test_a_signal_beneath_strong_irrelevant_axes_is_not_missed(shape, seed):
    rng = np.random.default_rng(seed)
    scores, loadings = rng.normal(size=(shape[0], 31)), rng.normal(size=(31, shape[1]))
    x = scores * np.append(0.3, np.full(30, 5)) @ loadings + rng.normal(size=shape) / 2
    y = scores[:, 0] + rng.normal(size=shape[0]) / 3
    assert assert_same_fit(pc.CompactPCovR(), x, y).ridge_ < 0.1


def test_an_axis_that_y_does_not_reach_is_found():
    u = np.linalg.svd((X - X.mean(axis=0)) / X.std(axis=0), full_matrices=False)[0]
    assert_same_fit(pc.CompactPCovR(), X, u[:, 7] + u[:, 9])


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_classifier(n_classes):
    labels, model = (
        pd.qcut(Y[:, 0], n_classes, labels=False),
        pc.PCovRClassifier(class_weight="balanced"),
    )
    exact = clone(model).set_params(cv=5).fit(X, labels)
    assert_close(
        model.set_params(solver="iterative").fit(X, labels).predict_proba(X),
        exact.predict_proba(X),
        1e-6,
    )


@pytest.mark.parametrize(
    ("options", "x", "design"),
    [
        ({}, X, {}),
        ({"ridge": [0, 1], "adaptive": 2}, X, {"confounds": SITES, "sample_weight": 1 + ROWS % 2}),
        ({"impute": True}, GAPS_IN_X, {}),
        ({}, np.vstack([X[:145], X[:5]]), {"groups": ROWS % 145}),
    ],
)
def test_the_published_method_scores_its_folds_and_ends_exactly(options, x, design):
    exact, found = (
        pc.PcovRnnpCV(20, cv=3, solver=s, **options).fit(x, Y, **design)
        for s in ("auto", "iterative")
    )
    assert "iterative" in found.routes_
    assert_close(found.cv_losses_, exact.cv_losses_, 1e-3)
    assert_close(found.coef_, exact.coef_)


def test_what_does_not_converge_is_factorised_or_refused(monkeypatch):
    monkeypatch.setattr(Growth, "max_passes", 6)
    found = pc.CompactPCovR(solver="iterative").fit(X, Y)
    assert "iterative" not in found.routes_
    assert_close(found.coef_, pc.CompactPCovR(cv=5).fit(X, Y).coef_)
    with pytest.raises(pc.MemoryBudgetError, match="did not converge, as 6 passes"):
        pc.CompactPCovR(max_memory="12MB").fit(*study(700, 800, 1))


def test_a_search_that_cannot_finish_or_factorise_takes_the_best_converged_ridge(monkeypatch):
    monkeypatch.setattr(Growth, "max_passes", 60)
    x, y = study(1000, 800, 1)  # The folds have as many rows as X has columns.
    with pytest.warns(pc.TuningWarning, match="Ridges below .* were not compared"):
        found = pc.CompactPCovR(max_memory="15MB").fit(x, y)
    exact = pc.CompactPCovR(cv=5).fit(x, y)
    assert (found.routes_, found.ridge_) == (["iterative"], exact.ridge_)
    assert_close(found.coef_, exact.coef_, 1e-6)


def test_the_published_method_factorises_where_k_is_ill_conditioned():
    x, y = study(400, 300, 1)
    found = pc.PcovRnnpCV(5, cv=4, solver="iterative").fit(x, y)
    assert "iterative" not in found.routes_
    assert_close(found.cv_losses_, pc.PcovRnnpCV(5, cv=4).fit(x, y).cv_losses_)


def of_rank(rank):
    return X[:, :rank] @ np.random.default_rng(2).normal(size=(rank, 400))


@pytest.mark.parametrize(
    ("x", "iterates"),
    [(X, True), (of_rank(10), False), (X[ROWS % 75], False), (X[:, :80], False)],
    ids=["full rank", "low rank", "copied rows", "more rows than columns"],
)
@pytest.mark.filterwarnings("ignore::pcovr_gpu.DataWarning")
def test_the_published_method_takes_no_rounding_for_an_axis(x, iterates):
    exact = pc.PcovRnnpCV(20, cv=3, alpha=0.5)
    found = clone(exact).set_params(solver="iterative", dtype="float32").fit(x, Y)
    assert_close(found.cv_losses_, exact.fit(x, Y).cv_losses_, 1e-3)
    assert ("iterative" in found.routes_) == iterates


def test_components_beyond_the_rank_are_dropped_or_warned_of():
    model = pc.CompactPCovR(ridge=1, solver="iterative")
    assert model.fit(of_rank(3), Y).n_components_ == 3
    with pytest.warns(pc.AccuracyWarning, match="only 3 axes"):
        model.set_params(dtype="float32").fit(of_rank(3), Y)
    assert model.set_params(n_components=3).fit(of_rank(3), Y).n_components_ == 3


def test_a_space_that_holds_every_axis_gives_the_whole_spectrum_and_the_same_intervals():
    x, y = study(60, 300, 7)
    found, exact = (
        pc.bootstrap(pc.CompactPCovR(cv=5, solver=solver), x, y, n_resamples=5)
        for solver in ("iterative", "auto")
    )
    assert found.model.routes_ == ["iterative"]
    assert_close(found.model.singular_values_, exact.model.singular_values_, 1e-6)
    assert_close(found.x_loadings.standard_error, exact.x_loadings.standard_error, 1e-6)


@pytest.mark.parametrize("shape", [(900, 20, 1), (100, 300, 40)])
def test_the_cheaper_way_is_taken_to_the_same_answer(shape):
    found = pc.CompactPCovR(solver="iterative").fit(*study(*shape))
    assert "iterative" not in found.routes_
    assert_close(found.coef_, pc.CompactPCovR(cv=5).fit(*study(*shape)).coef_)


def test_auto_iterates_only_where_a_factorisation_is_refused(caplog):
    x, y = study(700, 800, 1)
    assert "iterative" not in pc.CompactPCovR().fit(x, y).routes_
    with caplog.at_level(logging.INFO, "pcovr_gpu"):
        found, peak = peak_of(lambda: pc.CompactPCovR(max_memory="12MB").fit(x, y))
    assert (found.routes_, "iterative route" in caplog.text) == (["iterative"], True)
    assert peak < 12e6
    assert_close(found.coef_, pc.CompactPCovR(cv=5).fit(x, y).coef_, 1e-6)


@pytest.fixture
def counted(monkeypatch):
    """How many fits each pass over X served."""
    counts = []
    before_each_pass(monkeypatch, lambda sets: counts.append(len(sets)))
    return counts


ANALYSES = {
    "evaluate": (lambda m: pc.evaluate(m, GAPS_IN_X, Y, cv=5, confounds=SITES).predictions, 5),
    "bootstrap": (lambda m: pc.bootstrap(m, GAPS_IN_X, Y, n_resamples=8).coef.mean, 8),
    "split_half": (lambda m: pc.split_half(m, GAPS_IN_X, Y, n_splits=4).patterns, 8),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_all_fits_of_an_analysis_share_their_passes(name, counted):
    analysis, together = ANALYSES[name]
    found = analysis(pc.CompactPCovR(impute=True, solver="iterative"))
    assert (max(counted), len(counted) < 110) == (together, True)
    assert_close(found, analysis(pc.CompactPCovR(impute=True, cv=5)), 1e-6)


def test_permutations_factorise_if_they_can_and_iterate_if_not(counted):
    def null(x, y, **options):
        test = pc.permutation_test(pc.CompactPCovR(**options), x, y, cv=3, n_permutations=2)
        return np.vstack([test.observed, test.null])

    assert_close(null(X, Y, solver="iterative"), null(X, Y, cv=5))
    assert not counted
    x, y = study(900, 800, 1)
    with pytest.warns(pc.SlowRouteWarning, match="A max_memory of about"):
        assert_close(null(x, y, max_memory="12MB"), null(x, y, cv=5), 1e-6)
    assert counted


def test_a_held_out_outlier_costs_other_folds_no_digits():
    x = np.where((ROWS[:, None] == 3) & (np.arange(400) == 0), 1e12, X)
    with pytest.warns(pc.OutlierWarning):
        found, exact = (
            pc.evaluate(pc.CompactPCovR(**own), x, Y, cv=3).predictions[0, 4:]
            for own in ({"solver": "iterative"}, {"cv": 5})
        )
    assert_close(found, exact, 1e-6)


@pytest.mark.filterwarnings("ignore::pcovr_gpu.DataWarning")
@pytest.mark.parametrize("name", ["abide_ho", "pixar"])
def test_real_connectomes(name):
    x, table = real_set(name)
    age = table.filter(regex="(?i)^age").iloc[:, 0].to_numpy(float)
    x, age = np.vstack([x, x[:3]]), np.append(age, age[:3] + 1)  # as public data hold copies
    for y in (age, np.random.default_rng(0).normal(size=len(x))):
        assert_same_fit(pc.CompactPCovR(), x, y)
    assert_same_fit(pc.CompactPCovR(), x[:, : len(x) - 5], age)
    exact, found = (pc.PcovRnnpCV(20, cv=3, solver=s).fit(x, age) for s in ("auto", "iterative"))
    assert_close(found.cv_losses_, exact.cv_losses_, 1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("shift", "n_columns"), [(2, 400), (1e3, 397)])
def test_blocks_and_threads_change_nothing(monkeypatch, dtype, shift, n_columns):
    monkeypatch.setattr(blockwise, "LEAST_FOR_THREADS", 0)
    monkeypatch.setattr(problem, "_LEAST_TO_CENTRE_LATE", 0)
    monkeypatch.setattr(blockwise, "_CACHED_BLOCK", 1)
    monkeypatch.setattr(library, "blas_threads", lambda: 2)
    x = (X[:, :n_columns] + shift).astype(dtype)
    design = {"sample_weight": ROWS % 9 > 0, "confounds": SITES if shift > 2 else None}
    found = pc.CompactPCovR(2, solver="iterative").fit(x, Y, **design)
    published = pc.PcovRnnpCV(5, cv=3, solver="iterative").fit(x, Y, **design)
    monkeypatch.undo()
    assert_close(published.cv_losses_, pc.PcovRnnpCV(5, cv=3).fit(x, Y, **design).cv_losses_, 1e-3)
    assert_close(found.coef_, pc.CompactPCovR(2, cv=5).fit(x, Y, **design).coef_, 1e-6)


@pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning")
@pytest.mark.parametrize(("seed", "n", "gap", "noise"), [(0, 190, 0.1, 0.2), (3, 130, 0.4, 0.05)])
def test_a_signal_on_a_weak_axis_is_found_with_more_rows_than_columns(seed, n, gap, noise):
    rng = np.random.default_rng(seed)
    x = 3 * rng.normal(size=(n, 10)) @ rng.normal(size=(10, 100)) + rng.normal(size=(n, 100))
    signal = rng.normal(size=n)
    x[:, 1], y = x[:, 0] + gap * signal, signal + noise * rng.normal(size=n)
    found, exact = (pc.CompactPCovR(cv=5, solver=s).fit(x, y) for s in ("iterative", "auto"))
    assert found.ridge_ == exact.ridge_ < 1e-3
    assert_close(found.coef_, exact.coef_, 1e-5)
