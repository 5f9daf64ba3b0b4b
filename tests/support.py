"""Data and comparisons that the tests share."""

import copy
import functools
import os
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.solver.iterate.passes import Pass

ignore_instability = pytest.mark.filterwarnings("ignore::pcovr_gpu.UnstableFitWarning")
# A Dask cluster whose web pages take free ports: even with no dashboard, the default is 8787.
ON_FREE_PORTS = {
    "n_workers": 2,
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}
IN_PROCESS = ON_FREE_PORTS | {"processes": False}
ignore_odd_data = pytest.mark.filterwarnings("ignore::pcovr_gpu.DataWarning")


def make_data(n, p, q=2, *, seed=0, rank=3, noise=0.7):
    """Low-rank data with uneven means and scales. Read-only, so that any write fails."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, rank))
    X = scores @ rng.normal(size=(rank, p)) + noise * rng.normal(size=(n, p))
    Y = scores @ rng.normal(size=(rank, q)) + noise * rng.normal(size=(n, q))
    X, Y = X * rng.uniform(0.5, 2, p) + rng.normal(size=p), Y * rng.uniform(0.5, 5, q) + 10
    X.flags.writeable = Y.flags.writeable = False
    return X, Y


def shaped(kind, seed=0):
    """One data set for each route through the solver."""
    X, Y = make_data(*((26, 70) if "wide" in kind else (53, 9)), seed=seed)
    X = X.copy()
    if kind == "wide, duplicate rows":
        X[[3, 11, 20]] = X[[4, 12, 21]]
    if kind == "tall, dependent columns":
        X[:, 7], X[:, 8] = X[:, 0], X[:, 1] + X[:, 2]
    if "constant" in kind:
        X[:, 2], X[:, 5] = 0.1, 14.62
        X[7, 5] = 20.0
    X.flags.writeable = False
    return X, Y


SHAPES = (
    "wide",
    "tall",
    "wide, duplicate rows",
    "tall, dependent columns",
    "wide, constant columns",
    "tall, constant columns",
)


def folds_of(n, k=4):
    return list(KFold(k, shuffle=True, random_state=0).split(np.empty(n)))


def computed_once(function):
    """Remember the results of a slow reference by the contents of its arguments, arrays too."""
    results = {}

    @functools.wraps(function)
    def remembering(*arguments, **options):
        key = joblib.hash((arguments, options))
        if key not in results:
            results[key] = function(*arguments, **options)
        return copy.deepcopy(results[key])

    return remembering


def assert_close(actual, expected, tolerance=1e-8):
    """Equal shapes, and differences small against the largest expected value."""
    actual, expected = to_numpy(actual), to_numpy(expected)
    assert actual.shape == expected.shape
    scale = np.abs(expected).max(initial=0) or 1
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def before_each_pass(monkeypatch, watch):
    """Call `watch` before every pass of the iterative route, with the training sets it serves."""
    run = Pass.run

    def watched_run(self):
        watch({space.kernel.problem for space in self.spaces})
        run(self)

    monkeypatch.setattr(Pass, "run", watched_run)


def real_data(*parts):
    if "PCOVR_DATA" not in os.environ:
        pytest.skip("PCOVR_DATA does not name the folder of real data sets")
    return Path(os.environ["PCOVR_DATA"]).joinpath(*parts)


def real_set(name):
    folder = real_data(name)
    X = np.load(folder / "X.npy") if (folder / "X.npy").exists() else pd.read_csv(folder / "X.csv")
    return X, pd.read_csv(folder / "Y.csv")
