import numpy as np
import pytest

from pcovr_gpu import PCovR, PcovRnnp, PcovRnnpCV
from pcovr_gpu.backend import library, to_numpy
from pcovr_gpu.solver.eigen import krylov
from pcovr_gpu.solver.eigen.krylov import Wanted
from tests import oracle
from tests.support import assert_close, computed_once, folds_of, make_data

# The oracle is slow, and its results are the same for every backend.
oracle_fit, oracle_losses = computed_once(oracle.fit), computed_once(oracle.fold_losses)


def operator(values, seed=0):
    vectors = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    return vectors * values @ vectors.T


def test_the_rank_grows_until_every_matrix_is_past_the_floor(put):
    spectra = [np.r_[np.linspace(1, 0.5, k), np.linspace(0.01, 0, 300 - k)] for k in (3, 40)]
    matrices = put(np.stack([operator(values) for values in spectra]))
    found = krylov.leading_eigenpairs(
        lambda block: matrices @ block, matrices, Wanted(min_sigma=0.3)
    )
    for sigma, values in zip(to_numpy(found.sigma), spectra, strict=True):
        assert_close(sigma[sigma > 0.3] ** 2, values[values > 0.09], 1e-12)


@pytest.mark.parametrize("values", [np.r_[[1.0] * 12, [0.1] * 188], np.r_[3.0, 2, 1, [0] * 197]])
def test_ties_and_low_rank(values):
    matrix = operator(values)
    found = krylov.leading_eigenpairs(lambda block: matrix @ block, matrix, Wanted(count=14))
    assert_close(found.sigma**2, values[:14], 1e-12)


def test_an_unconverged_result_is_never_returned():
    matrix = operator(1 - np.linspace(0, 1, 400) ** 4)
    assert krylov.leading_eigenpairs(lambda block: matrix @ block, matrix, Wanted(count=4)) is None


@pytest.mark.parametrize("shape", [(150, 320), (400, 120)])
@pytest.mark.parametrize("options", [{"max_components": 3}, {}, {"ridge": 0.1}], ids=str)
def test_truncated_fits_match_the_oracle(put, shape, options):
    X, Y = make_data(*shape)
    folds, lams = folds_of(len(X), 5)[:2], [0.3, 0.15]
    model = PcovRnnpCV(lams, 0.8, cv=folds, solver="truncated", **options).fit(put(X), Y)
    assert "truncated" in model.routes_
    assert_close(model.cv_losses_, oracle_losses(X, Y, folds, lams, 0.8, **options))
    assert_close(model.coef_, oracle_fit(X, Y, model.lam_, 0.8, **options).coef)


def test_a_truncated_path_ends_where_its_components_do():
    X, Y = make_data(150, 320)
    model = PcovRnnp(0.15, solver="truncated").fit(X, Y)
    known = model.singular_values_
    assert_close(known, PcovRnnp(0.15).fit(X, Y).singular_values_[: len(known)])
    assert_close(model.path([0.2]).coef[0], PcovRnnp(0.2).fit(X, Y).coef_)
    with pytest.raises(ValueError, match="keep='path'"):
        model.path([0.001])


def test_auto_truncates_for_few_components_or_past_the_size_limit(monkeypatch):
    X, Y = make_data(1000, 2100)
    assert "truncated" in PCovR(3).fit(X, Y).routes_
    assert "truncated" not in PcovRnnp(0.15).fit(X[:200], Y[:200]).routes_
    monkeypatch.setattr(library.Library, "eigh_limit", lambda self, device: 150)
    assert "truncated" in PcovRnnp(0.15).fit(X[:200], Y[:200]).routes_
