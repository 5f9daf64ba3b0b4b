"""Calibration on the held-out predictions of all classes together."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, recall_score

from pcovr_gpu import PCovRClassifier, load, permutation_test, save
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.kinds import fit_of
from pcovr_gpu.solver.solution.mixing import _Regression
from tests.inference.test_real_designs import stages
from tests.support import assert_close


def test_a_rare_stage_is_recognised_as_well_as_by_logistic_regression(put, tmp_path):
    sizes = np.array([100, 60, 40, 15])
    (X, y), (new, truth) = (stages(k * sizes, seed=k, n_columns=50) for k in (1, 5))
    model = PCovRClassifier().fit(put(X), y)
    found = to_numpy(model.predict_proba(put(new)))
    peers = (LogisticRegression(C=c, max_iter=500).fit(X, y) for c in (0.1, 1, 10))
    assert log_loss(truth, found) < min(log_loss(truth, m.predict_proba(new)) for m in peers)
    assert recall_score(truth, found.argmax(axis=1), average=None).min() > 0.8
    save(model, tmp_path / "model.npz")
    assert_close(load(tmp_path / "model.npz").predict_proba(new), found)


@pytest.mark.parametrize("seed", range(3))
def test_noise_keeps_one_slope_and_about_the_class_shares(seed):
    (X, y), (new, truth) = (stages(k * np.array([50, 30, 12]), seed + k, 0, 60) for k in (1, 10))
    model = PCovRClassifier().fit(X, y)
    of_shares = log_loss(truth, np.tile(np.bincount(y) / len(y), (len(truth), 1)))
    assert not hasattr(model, "calibration_matrix_")
    assert log_loss(truth, model.predict_proba(new)) < of_shares + 0.03


def test_the_posterior_mode_is_a_penalised_logistic_regression():
    X, y = stages([30, 20, 10], step=1, n_columns=3)
    weights = np.linspace(0.5, 2, 60)
    regression = _Regression(X, np.zeros((60, 3)), np.eye(3)[y], weights)
    expected = LogisticRegression(C=4, fit_intercept=False, tol=1e-12).fit(X, y, weights)
    assert_close(regression.posterior(2.0, np.zeros((3, 3)))[0], expected.coef_, 1e-6)


def test_batches_of_permutations_are_calibrated_as_single_fits_are():
    class Refitted(PCovRClassifier):
        def fit(self, X, y, **design):
            return super().fit(X, y, **design)

    (X, y), order = (
        stages([30, 30, 20]),
        np.r_[30, 1:30, 60, 31:60, 0, 61:80],
    )  # which keeps most of the signal
    fast, slow = (
        permutation_test(model, X, y, cv=3, permutations=order[None])
        for model in (PCovRClassifier(), Refitted())
    )
    assert fast.null[0, 0] > 0.9
    assert_close(np.r_[fast.observed, fast.null[0]], np.r_[slow.observed, slow.null[0]])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_class_without_coefficients_gets_none_from_rounding(dtype):
    X, y = stages(np.array([100, 60, 40, 15]), n_columns=50)
    [part] = fit_of(PCovRClassifier().fit(X, y)).parts
    own = part.unmixed_coef * np.array([[1], [0], [1], [1e-3]])
    mixed = part.calibration.matrix @ own / part.calibration.calibration_slope
    found = replace(part, coef=mixed.astype(dtype)).unmixed_coef
    assert not found[1].any()
    assert_close(found[3], own[3], 1e-2 if dtype == "float32" else 1e-10)
