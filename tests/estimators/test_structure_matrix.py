"""`x_correlations_` is derived from the loadings, and must equal correlations taken directly."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone, is_classifier

import pcovr_gpu as pc
from pcovr_gpu.backend import to_numpy
from tests.support import assert_close, make_data

MODELS = [
    pc.PcovRnnp(0.1),
    pc.PcovRnnp(0.05, alpha=0.5, ridge=0.5, adaptive=2, rotation="promax"),
    pc.PcovRnnp([0.05, 0.15], alpha=0.7, rotation="varimax", scale=False),
    pc.PcovRnnp(0.05, alpha=0.5, max_components=3, solver="truncated"),
    pc.PcovRnnpCV(8, cv=3, rule="min", rotation="quartimin", max_components=4),
    pc.PCovR(3, 0.4, rotation="varimax"),
    pc.CompactPCovR(ridge=[0.1, 1], ridge_per_outcome=True),
    pc.CompactPCovR(ridge=1.0, rotation="varimax", solver="iterative"),
    pc.PCovRClassifier(ridge=1.0),
]


def direct(X, scores, weights):
    covariances = np.cov(X.T, scores.T, fweights=weights)
    deviations = np.sqrt(np.diag(covariances))
    return (covariances / np.outer(deviations, deviations))[: X.shape[1], X.shape[1] :]


@pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning")
@pytest.mark.parametrize("n_columns", [10, 150])
@pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
def test_they_are_the_weighted_partial_correlations(model, n_columns):
    (X, Y), rng = make_data(60, n_columns), np.random.default_rng(0)
    motion, weights = rng.normal(size=60), rng.integers(0, 3, 60)
    X = X * rng.uniform(0.5, 2, n_columns) + motion[:, None]
    model = clone(model).set_params(blocks=np.arange(n_columns) < 3)
    model.fit(X, Y[:, 0] > Y[:, 0].mean() if is_classifier(model) else Y, weights, confounds=motion)
    left = X - np.outer(motion, np.polyfit(motion, X, 1, w=np.sqrt(weights))[0])
    assert model.n_components_ > 0
    assert_close(
        model.x_correlations_, direct(left, model.transform(X, confounds=motion), weights), 1e-5
    )


def test_they_live_where_x_does_and_a_constant_has_none(put):
    X, Y = make_data(40, 6)
    X = np.where(np.arange(6) == 0, 1, X)
    model = pc.CompactPCovR(2).fit(put(X), put(Y))
    assert type(model.x_correlations_) is type(model.x_weights_)
    found = to_numpy(model.x_correlations_)
    assert np.isnan(found[0]).all()
    assert_close(found[1:], direct(X[:, 1:], to_numpy(model.x_scores_), None))
    assert not hasattr(pc.CompactPCovR(keep="coefficients").fit(X, Y), "x_correlations_")


def test_stored_models_of_every_release_have_them():
    models = [pc.load(path) for path in Path(__file__).parents[1].glob("stored/model*.npz")]
    with_components = [model for model in models if hasattr(model, "x_weights_")]
    assert len(with_components) > 1
    for model in with_components:
        assert model.x_correlations_.shape == model.x_loadings_.shape
