"""Resamples that are fitted in stacks give what a loop of plain fits to their rows gives."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from pcovr_gpu import CompactPCovR, PCovR, PcovRnnp, bootstrap, split_half
from pcovr_gpu.backend.library import Library
from pcovr_gpu.estimators.engine.solving import resamples
from pcovr_gpu.inference.design import generator_for
from pcovr_gpu.inference.structure.draws import Draws
from pcovr_gpu.solver.factorise import Factoriser
from tests.support import assert_close, make_data

N_RESAMPLES = 4
COMPACT = CompactPCovR(n_components=3, ridge=0.5)


@pytest.fixture
def stacked(monkeypatch):
    """The number of resamples in each list that was fitted in stacks."""
    counts, real = [], resamples._refitted

    def counted(*arguments):
        fits = real(*arguments)
        counts.append(len(fits))
        return fits

    monkeypatch.setattr(resamples, "_refitted", counted)
    return counts


def by_plain_fits(model, X, Y, method, units, confounds=None):
    """The coefficients and the patterns (resamples, Q, P), from copies of each resample's rows."""
    coefficients, patterns = [], []
    for number in range(N_RESAMPLES):
        counts = Draws(method, units, "subjects").counts(generator_for(0, number))
        rows = np.repeat(np.arange(len(X)), counts)
        own = {} if confounds is None else {"confounds": confounds.iloc[rows]}
        coef = clone(model).fit(X[rows], Y[rows], **own).coef_
        x = np.where(np.isnan(X[rows]), np.nanmean(X[rows], axis=0), X[rows])
        x = x - x[0]  # A constant column is then exactly 0.
        design = np.ones((len(rows), 1))
        if confounds is not None:
            design = pd.get_dummies(own["confounds"]).to_numpy(float)
        x = x - design @ np.linalg.lstsq(design, x)[0]
        coefficients.append(coef)
        patterns.append(coef @ x.T @ x / (len(rows) - 1))
    return np.array(coefficients), np.array(patterns)


@pytest.mark.filterwarnings("ignore::pcovr_gpu.DataWarning", "ignore::pcovr_gpu.OutlierWarning")
@pytest.mark.parametrize(("n_columns", "method"), [(150, "subsample"), (8, "bootstrap")])
@pytest.mark.parametrize(
    ("model", "feature"),
    [
        (COMPACT, "confounds"),
        (COMPACT, "groups"),
        (COMPACT, "rare column"),
        (clone(COMPACT).set_params(impute=True), "gaps"),
        (clone(COMPACT).set_params(scale=False, keep="coefficients"), ""),
        (clone(COMPACT).set_params(solver="svd"), ""),
        (PcovRnnp(lam=0.1, alpha=0.5), "confounds"),
        (PCovR(2, alpha=0.3), ""),
    ],
    ids=str,
)
def test_stacks_equal_plain_fits(stacked, model, feature, n_columns, method):
    X, Y = make_data(60, n_columns, 2)
    rng, units, options = np.random.default_rng(1), np.arange(60), {}
    if feature == "confounds":
        table = {"age": X[:, 0] + rng.normal(size=60), "site": list("abc") * 20}
        options["confounds"] = pd.DataFrame(table)
    elif feature == "groups":
        units = options["groups"] = np.sort(np.r_[:25, rng.integers(25, size=35)])
    elif feature == "gaps":
        X = np.where(rng.random(X.shape) < 0.05, np.nan, X)
    elif feature == "rare column":  # It is constant in the second resample.
        counts = Draws(method, units, "subjects").counts(generator_for(0, 1))
        X = np.column_stack([X, units == np.argmin(counts)])
    found = bootstrap(model, X, Y, n_resamples=N_RESAMPLES, method=method, **options)
    assert stacked == [N_RESAMPLES]

    widening = Draws(method, units, "subjects").widening
    expected = by_plain_fits(model, X, Y, method, units, options.get("confounds"))
    for stability, values in zip((found.coef, found.patterns), expected, strict=True):
        assert_close(stability.mean, values.mean(axis=0), 1e-9)
        assert_close(stability.standard_error, widening * values.std(axis=0, ddof=1), 1e-9)
        widened = stability.estimate + widening * (values - stability.estimate)
        agreement = np.mean(widened * stability.estimate > 0, axis=0)
        assert np.array_equal(stability.sign_agreement, agreement)


@pytest.mark.parametrize("model", [COMPACT, PcovRnnp(lam=0.1)], ids=repr)
def test_stacked_loadings_equal_those_fitted_alone(put, monkeypatch, stacked, model):
    X, Y = make_data(40, 100, 2)
    found = bootstrap(model, put(X), Y, n_resamples=3), split_half(model, put(X), Y, n_splits=1)
    assert stacked == [3, 2]
    monkeypatch.setattr(resamples, "_is_plain_resample", lambda fit: False)
    expected = bootstrap(model, X, Y, n_resamples=3), split_half(model, X, Y, n_splits=1)
    assert_close(found[0].x_loadings.mean, expected[0].x_loadings.mean, 1e-9)
    assert_close(found[0].y_loadings.standard_error, expected[0].y_loadings.standard_error, 1e-9)
    assert_close(found[1].components, expected[1].components, 1e-9)
    assert_close(found[1].patterns, expected[1].patterns, 1e-9)


def test_threads_change_nothing(monkeypatch):
    X, Y = make_data(200, 450, 2)
    results = []
    for n_threads in (1, 3):
        monkeypatch.setattr(Library, "fold_threads", lambda self, n=n_threads: n)
        results.append(bootstrap(COMPACT, X, Y, n_resamples=8).x_loadings.standard_error)
    assert_close(*results, 1e-11)


def test_resamples_are_fitted_alone_if_a_stack_runs_out_of_memory(monkeypatch, stacked):
    X, Y = make_data(40, 100, 2)
    expected = bootstrap(COMPACT, X, Y, n_resamples=3).coef.mean

    def out_of_memory(*arguments):
        raise MemoryError

    monkeypatch.setattr(Factoriser, "apply_to_scaled", out_of_memory)
    assert_close(bootstrap(COMPACT, X, Y, n_resamples=3).coef.mean, expected, 1e-9)
    assert stacked == [3]
