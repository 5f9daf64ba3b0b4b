"""The published method where X cannot be factorised, against the same fit where it can."""

import logging
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import KFold

import pcovr_gpu as pc
from pcovr_gpu.inference.structure import alignment
from pcovr_gpu.io import Dataset
from pcovr_gpu.report import Analysis, write_report
from pcovr_gpu.report.page import result_tables, summary
from pcovr_gpu.solver.routes import krylov_last_fit
from tests.solver.factorise.test_memory import peak_of
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::pcovr_gpu.UnstableFitWarning")

N, P, BUDGET = 400, 900, "5MB"  # A factorisation of all rows alone would take 11 MB.


def study(n_rows, n_columns):
    """Forty factors whose variances fall as a power of their rank, and noise."""
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(n_rows, 40)) * np.arange(1, 41) ** -0.5
    x = scores @ rng.normal(size=(40, n_columns)) + rng.normal(size=(n_rows, n_columns))
    return x, scores @ rng.normal(size=(40, 2)) + rng.normal(size=(n_rows, 2))


X, NEW, Y = (lambda x, y: (x[:N], x[N:], y[:N]))(*study(N + 50, P))
y, ROWS = Y[:, 0], np.arange(N)
CONFOUNDS = pd.DataFrame({"motion": np.sin(ROWS), "site": list("abcd") * (N // 4)})


def lean(model):
    return clone(model).set_params(max_memory=BUDGET)


def assert_same_model(found, exact, new=NEW, **design):
    assert found.routes_ == ["iterative"]
    assert "iterative" not in exact.routes_
    assert_close(found.lam_, exact.lam_, 1e-6)
    gaps = found.predict(new, **design) - exact.predict(new, **design)
    assert np.all(np.abs(gaps) < 0.01 * exact.y_scale_)
    error = getattr(found, "n_components_error_", 0)
    assert abs(found.n_components_ - exact.n_components_) <= 3 * error <= 30
    k = found.x_weights_.shape[1]
    assert k >= min(5, exact.n_components_)
    assert_close(found.singular_values_[:k], exact.singular_values_[:k], 1e-6)
    for name in ("x_weights_", "x_loadings_", "x_scores_", "y_loadings_"):
        assert_close(getattr(found, name), getattr(exact, name)[:, :k], 1e-3)
    if not exact.ridge_:  # With a ridge, scores correlate, and a share depends on later components.
        assert_close(found.y_explained_, exact.y_explained_[:, :k], 1e-3)


@pytest.fixture(scope="module")
def tuned():
    model = pc.PcovRnnpCV(20, cv=3, rule="min")
    found, peak = peak_of(lambda: lean(model).fit(X, y))
    assert peak < 5e6
    return found, model.fit(X, y)


def test_a_search_gives_the_same_losses_model_and_counts(tuned):
    found, exact = tuned
    assert_same_model(found, exact)
    assert found.x_weights_.shape[1] < found.n_components_
    assert_close(found.lams_, exact.lams_, 1e-6)
    assert_close(found.cv_losses_, exact.cv_losses_, 1e-3)
    counts = np.sum(exact.singular_values_ > exact.lams_[:, None], axis=1)
    np.testing.assert_allclose(found.n_components_by_lam_, counts, rtol=0.1, atol=0)


@pytest.mark.parametrize(
    ("model", "outcomes", "design"),
    [
        (pc.PcovRnnp(0), y, {}),
        (pc.PcovRnnp(0.03, 0.5, adaptive=2), y, {"confounds": CONFOUNDS, "deconfound": "x"}),
        (pc.PcovRnnp([0.02, 0.05], 0.99, ridge=0.5), Y, {"sample_weight": ROWS % 9}),
        (pc.PcovRnnp(0.03, blocks=np.arange(P) < 300), y, {"confounds": CONFOUNDS}),
        (pc.PcovRnnp(0.03, dtype="float32", scale=False), y, {}),
        (pc.PcovRnnpCV(8, [0.5, 1], cv=2, ridge=[0.1, 1]), y, {"groups": ROWS // 4}),
    ],
)
def test_every_setting_gives_the_exact_fit(model, outcomes, design):
    found, exact = (each.fit(X, outcomes, **design) for each in (lean(model), clone(model)))
    new_design = {"confounds": CONFOUNDS[:50]} if "confounds" in design else {}
    assert_same_model(found, exact, **new_design)


def test_gaps_in_x_on_every_backend(put):
    x, model = np.where(X > 4, np.nan, X), pc.PcovRnnp(0.06, ridge=3, impute=True)
    found = lean(model).fit(put(x), y)
    assert found.routes_ == ["iterative"]
    assert abs(found.n_components_ - model.fit(x, y).n_components_) < 3 * found.n_components_error_
    assert_close(found.coef_, model.coef_, 1e-2)


def test_tall_data_with_a_ridge():
    (x, outcomes), model = study(500, 400), pc.PcovRnnp(0.03, 0.9, ridge=0.1)
    assert_same_model(lean(model).fit(x, outcomes[:, 0]), model.fit(x, outcomes[:, 0]), x)


@pytest.mark.filterwarnings("ignore::pcovr_gpu.DataWarning")
def test_copied_rows_add_no_components():
    found = lean(pc.PcovRnnp(0, ridge=1)).fit(X[ROWS % 385], y)
    assert abs(found.n_components_ - 384) < 3 * found.n_components_error_ < 12


def test_few_components_are_counted_exactly():
    found, exact = (each.fit(X, y) for each in (lean(pc.PcovRnnp(0.15)), pc.PcovRnnp(0.15)))
    assert_same_model(found, exact)
    assert not hasattr(found, "n_components_error_")
    assert_close(found.path([0.15, 0.3]).coef, exact.path([0.15, 0.3]).coef, 1e-3)


def test_noise_keeps_no_component():
    noise = np.random.default_rng(3).normal(size=N)
    found = lean(pc.PcovRnnpCV(5, 0.5, cv=2, ridge=1)).fit(X, noise)
    assert (found.n_components_, found.n_components_by_lam_[0], found.coef_.any()) == (0, 0, False)


def test_an_axis_that_y_does_not_reach_is_counted_and_ends_the_leading_components():
    # The two halves of the rows have columns of their own, and y varies in the first half alone.
    x, half = np.zeros((N, P)), N // 2
    x[:half, :600], x[half:, 600:] = X[:half, :600], X[half:, 600:]
    x[:half] -= x[:half].mean(axis=0)
    x[half:] -= x[half:].mean(axis=0)
    outcome, model = np.where(half > ROWS, y - y[:half].mean(), 0), pc.PcovRnnp(0.1, ridge=1)
    found, exact = lean(model).fit(x, outcome), model.fit(x, outcome)
    k = len(found.singular_values_)
    assert_close(found.singular_values_, exact.singular_values_[:k], 1e-6)
    error = getattr(found, "n_components_error_", 0)
    assert abs(found.n_components_ - exact.n_components_) <= 3 * error


def test_scores_and_paths_go_as_far_as_the_leading_components(tuned):
    found, exact = tuned
    scores = found.transform(NEW)
    assert scores.shape[1] == len(found.get_feature_names_out()) == found.x_weights_.shape[1]
    padded = np.pad(scores, [(0, 0), (0, exact.n_components_ - scores.shape[1])])
    assert_close(found.inverse_transform(scores), exact.inverse_transform(padded), 1e-4)
    lams = [found.path_floor_ * 1.001, 0.2]
    assert_close(found.path(lams).coef, exact.path(lams).coef, 1e-4)
    with pytest.raises(ValueError, match="last fit iterated"):
        found.path(found.lam_)


def test_the_log_the_file_and_the_report_say_that_the_count_is_an_estimate(tuned, caplog, tmp_path):
    with caplog.at_level(logging.WARNING, "pcovr_gpu"):
        fixed = lean(pc.PcovRnnp(0.03, ridge=1)).fit(X, y)
    assert f"{fixed.n_components_}, is an estimate with a standard error of" in caplog.text
    pc.save(tuned[0], tmp_path / "model.npz")
    model = pc.load(tmp_path / "model.npz")
    assert model.n_components_error_ == tuned[0].n_components_error_
    data = Dataset(X, pd.DataFrame({"a": y}), list(map(str, ROWS)), [f"x{j}" for j in range(P)])
    analysis = Analysis(data, model)
    write_report(analysis, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (
        f"The number of components in the final model was about {model.n_components_} (SE " in page
    )
    assert "stochastic Lanczos quadrature" in page
    assert summary(analysis)["n_components_error"] == model.n_components_error_
    tables = dict(result_tables(analysis))
    assert tables["cv_curve"]["estimated_n_components"].tolist() == model.n_components_by_lam_
    assert tables["scores"].shape == (N, 1 + model.x_weights_.shape[1])


def test_inference_iterates_too(monkeypatch):
    # The exact fit would find a gap in singular values that the other does not have.
    monkeypatch.setattr(alignment, "_n_distinct_components", lambda part: 3)
    model = pc.PcovRnnp(0.03, ridge=1)
    found, exact = (pc.evaluate(each, X, y, cv=5) for each in (lean(model), model))
    assert 0 < np.abs(found.predictions - exact.predictions).max() < 0.01 * y.std()
    gaps = found.settings["n_components"] - exact.settings["n_components"]
    assert np.all(np.abs(gaps) < 3 * found.settings["n_components_error"])
    assert "n_components_error" not in exact.settings
    found, exact = (pc.bootstrap(each, X, y, n_resamples=3) for each in (lean(model), model))
    assert_close(found.coef.standard_error, exact.coef.standard_error, 2e-2)
    k = found.model.x_weights_.shape[1]
    assert_close(found.x_loadings.standard_error, exact.x_loadings.standard_error[:, :k], 1e-3)


def test_each_outcome_gets_its_own_model_from_one_space():
    model = pc.PcovRnnp([0.03, 0.05], ridge=1)
    found, exact = (pc.IndividualModels(each).fit(X, Y) for each in (lean(model), model))
    for pair in zip(found.estimators_, exact.estimators_, strict=True):
        assert_same_model(*pair)


def test_a_dask_array_is_never_factorised():
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    x, model = X[:30, :80], pc.PcovRnnpCV(8, cv=2, rule="min")
    with dask.config.set(scheduler="sync"):
        found = clone(model).fit(da.from_array(x, (20, 80)), Y[:30])
        with pytest.raises(ValueError, match="A Dask array takes the iterative route, but loss="):
            pc.PcovRnnpCV(loss="yx").fit(da.from_array(x), Y[:30])
    assert_same_model(found, model.fit(x, Y[:30]), NEW[:, :80])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (pc.PcovRnnpCV(loss="yx"), "Use loss='y'"),
        (pc.PcovRnnp(max_components=3), "max_components needs"),
        (pc.PcovRnnp(keep="path"), "Use keep='auto'"),
        (pc.PcovRnnp(rotation="varimax"), "a rotation needs"),
        (pc.PcovRnnp(solver="gram"), "needs at least"),
    ],
)
def test_what_needs_a_factorisation_is_refused(model, message):
    with pytest.raises(pc.MemoryBudgetError, match=message):
        lean(model).fit(X, y)


@pytest.mark.filterwarnings("ignore::pcovr_gpu.DataWarning")
def test_alpha_is_not_estimated_without_all_axes():
    for x in (X[:, :390], np.where(np.arange(P) < 390, X, 0)):
        with pytest.raises(pc.MemoryBudgetError, match="alpha='ml' needs every singular value"):
            lean(pc.PcovRnnp()).fit(x, y)


def test_what_does_not_converge_is_refused(monkeypatch):
    strong_axis = np.outer(np.cos(ROWS), np.ones(P)) * 100
    with pytest.raises(pc.MemoryBudgetError, match=r"ill-conditioned.*Try dtype='float64'"):
        lean(pc.PcovRnnp(0, dtype="float32")).fit(X + strong_axis, y)
    with pytest.raises(pc.MemoryBudgetError, match="units overflow or underflow"):
        lean(pc.PcovRnnp(scale=False)).fit(X * 1e-90, y)
    monkeypatch.setattr(krylov_last_fit.LastFitGrowth, "max_passes", 9)
    with pytest.raises(pc.MemoryBudgetError, match=r"as 9 passes.*add a ridge penalty"):
        lean(pc.PcovRnnp()).fit(X, y)


def test_with_room_for_all_rows_the_last_fit_stays_exact():
    model = pc.PcovRnnpCV(5, cv=2, ridge=1, rule="min", keep="coefficients")
    found = clone(model).set_params(max_memory="16MB").fit(X, y)
    assert found.routes_ == ["gram", "iterative"]
    assert_close(found.coef_, model.fit(X, y).coef_)


def test_the_compact_model_plans_a_space_for_each_fold():
    def least_bytes(cv):
        with pytest.raises(pc.MemoryBudgetError, match="iterative route") as refusal:
            pc.CompactPCovR(cv=cv, max_memory=1).fit(X, y)
        return float(re.search(r"at least (\S+) MB", str(refusal.value))[1])

    assert least_bytes(2) < least_bytes(None) < least_bytes(20) == least_bytes(KFold(20))
