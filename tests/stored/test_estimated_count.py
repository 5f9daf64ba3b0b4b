"""The stored model of format 5, whose last fit iterated and whose count is an estimate."""

from pathlib import Path

import numpy as np

import pcovr_gpu as pc
from tests.support import assert_close

# The file holds `PcovRnnpCV([0.2, 0.08], cv=2, ridge=1, rule="min")`, fitted to X as a Dask array.
X = np.arange(1, 7201).reshape(80, 90) ** 3 % 7207 / 7207
y = X[:, :20].sum(axis=1)


def test_a_model_of_format_5_predicts_and_knows_that_its_count_is_an_estimate():
    model = pc.load(Path(__file__).parent / "model-v5.npz")
    exact = pc.PcovRnnp(model.lam_, ridge=1).fit(X, y)
    assert np.abs(model.predict(X) - exact.predict(X)).max() < 0.01 * y.std()
    assert abs(model.n_components_ - exact.n_components_) < 3 * model.n_components_error_
    assert model.n_components_by_lam_[-1] == model.n_components_
    scores = model.transform(X)
    assert scores.shape[1] < model.n_components_
    assert_close(scores, exact.transform(X)[:, : scores.shape[1]], 1e-3)
