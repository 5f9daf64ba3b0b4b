import numpy as np
import pandas as pd
import pytest
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression, Ridge, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import baselines
from benchmarks.floors import literal_fit, plain_ridge
from benchmarks.paper import simulations
from pcovr_gpu import PCovR
from tests import oracle
from tests.support import assert_close, make_data


def standardised(n=60, p=12, q=2):
    return ((A - A.mean(axis=0)) / A.std(axis=0, ddof=1) for A in make_data(n, p, q))


@pytest.mark.parametrize("p", [12, 90])
def test_dense_baselines_equal_scikit_learn(p):
    X, Y = standardised(p=p, q=1)
    penalty = baselines.RIDGE_PENALTIES[40] * np.sum(X**2) / min(59, p)
    assert_close(baselines.ridge(X, Y)[0][40, :, 0], Ridge(penalty).fit(X, Y[:, 0]).coef_)
    pcr = make_pipeline(PCA(3, svd_solver="full"), LinearRegression()).fit(X, Y)
    assert_close(X @ baselines.principal_components(X, Y)[0][2], pcr.predict(X))
    pls = PLSRegression(3).fit(X, Y).coef_.T
    assert_close(baselines.partial_least_squares(X, Y)[0][2], pls)
    assert_close(baselines.sparse_pls(X, Y, 3, etas=[0])[0][2], pls)


@pytest.mark.parametrize(
    ("shape", "from_glmnet"),  # glmnet 4.1.6 with alpha=0: three coefficients at its last lambda
    [
        ((50, 75, 1), [0.0452081937, 0.175588249, 0.0386632798]),
        ((50, 75, 5), [0.00168135771, 0.00617843614, -0.00104023925]),
        ((100, 25, 1), [-0.353399550, -0.199583611, 0.329042599]),
    ],
)
def test_the_glmnet_grid_ends_where_glmnet_does(shape, from_glmnet):
    study = simulations.gaussian_study(*shape, vaf=0.8)
    ridge = baselines.Tuned(baselines.ridge_on_glmnet_grid(study.X, study.Y)).fit(study.X, study.Y)
    assert_close(ridge.coefs_[-1, :3, 0], np.array(from_glmnet), 1e-5)


def test_sparse_pls_starts_from_the_strongest_covariances():
    X, Y = standardised(q=1)
    covariances = np.abs(X.T @ Y)
    coefs = baselines.sparse_pls(X, Y, 2, etas=[0.7])[0]
    assert np.array_equal(coefs[0] != 0, covariances > 0.7 * covariances.max())
    assert np.count_nonzero(coefs[1]) > np.count_nonzero(coefs[0])


def test_sparse_pcovr_runs_from_pcovr_to_sparse():
    X, Y = standardised()
    dense, sparse = baselines.sparse_pcovr(X, Y, 0.8, [2], [1e-7, 0.8])[0]
    assert_close(X @ dense, PCovR(2, 0.8).fit(X, Y).predict(X), 0.02)
    assert 0 < np.count_nonzero(sparse.any(axis=1)) < 12


def test_tuning_gives_original_units():
    X, Y = make_data(200, 4, noise=0.3)
    assert_close(
        baselines.Tuned(baselines.ridge).fit(X, Y).predict(X),
        LinearRegression().fit(X, Y).predict(X),
        0.01,
    )


def test_the_timed_literal_fit_is_the_method():
    X, Y = standardised(p=90)
    assert_close(literal_fit(X, Y, 0.1, 0.8), oracle.fit(X, Y, 0.1, 0.8).coef.T)


@pytest.mark.parametrize("p", [12, 90])
def test_the_timed_plain_ridge_is_scikit_learns(p):
    (X, Y), penalties = make_data(60, p), np.geomspace(0.01, 1e4, 20)
    expected = make_pipeline(StandardScaler(), RidgeCV(penalties)).fit(X, Y)[1].coef_.T
    assert_close(plain_ridge(X, Y, penalties), expected)


def test_a_simulation_resumes_from_its_finished_conditions(tmp_path, monkeypatch):
    monkeypatch.setitem(simulations.DESIGNS, 1, (simulations.gaussian_study, (0.8,)))
    first = simulations.simulate(1, tmp_path, quick=True, n_jobs=1)
    lost, *kept = sorted(tmp_path.iterdir())
    lost.unlink()
    written = [path.stat().st_mtime_ns for path in kept]
    second = simulations.simulate(1, tmp_path, quick=True, n_jobs=1)
    pd.testing.assert_frame_equal(first.drop(columns="seconds"), second.drop(columns="seconds"))
    assert [path.stat().st_mtime_ns for path in kept] == written
    assert len(simulations.summarise(second)) == 10
