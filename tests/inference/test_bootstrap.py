import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes
from sklearn.linear_model import LinearRegression, Ridge

from pcovr_gpu import PCovR, PcovRnnp, PcovRnnpCV, bootstrap
from pcovr_gpu.inference.design import generator_for
from tests.solver.factorise.test_memory import peak_of
from tests.support import assert_close, make_data, shaped


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_equals_refitting_to_copied_rows(put, kind):
    X, Y = shaped(kind)
    groups = np.arange(len(X)) * 2 // 3
    options = {"max_components": 2, "ridge": 0.1}
    result = bootstrap(
        PcovRnnpCV(cv=3, **options), put(X), Y, n_resamples=12, groups=groups, method="bootstrap"
    )
    full = PcovRnnpCV(cv=3, **options).fit(X, Y, groups=groups)
    draws = {"coef": [], "patterns": [], "x_loadings": []}
    for b in range(12):
        drawn = generator_for(0, b).integers(groups.max() + 1, size=groups.max() + 1)
        rows = np.concatenate([np.flatnonzero(groups == g) for g in drawn])
        model = PcovRnnp(full.lam_, full.alpha_, **options).fit(X[rows], Y[rows])
        draws["coef"].append(model.coef_)
        draws["patterns"].append(np.cov(model.predict(X[rows]).T, X[rows].T)[:2, 2:])
        draws["x_loadings"].append(
            model.x_loadings_ @ orthogonal_procrustes(model.x_loadings_, full.x_loadings_)[0]
        )
    assert_close(result.coef.estimate, full.coef_)
    for name, values in draws.items():
        found = getattr(result, name)
        assert_close(found.mean, np.mean(values, axis=0))
        assert_close(found.standard_error, np.std(values, axis=0, ddof=1))
        assert_close(found.upper - found.estimate, 1.959964 * found.standard_error, 1e-6)
        assert_close(
            found.sign_agreement, np.mean(np.sign(values) == np.sign(found.estimate), axis=0)
        )


@pytest.mark.parametrize("method", ["bootstrap", "subsample"])
def test_least_squares_gets_its_textbook_errors_with_a_confound(method):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(400, 4))
    Z[:, :3] += Z[:, 3:]
    y = Z @ [1, 0, -1, 2] + rng.normal(size=400)
    result = bootstrap(
        PcovRnnp(0, 0.5), Z[:, :3], y, confounds=Z[:, 3], n_resamples=200, method=method
    )
    assert_close(result.coef.estimate, LinearRegression().fit(Z, y).coef_[:3])
    assert_close(result.coef.standard_error, np.sqrt(np.diag(np.linalg.inv(Z.T @ Z)))[:3], 0.2)


@pytest.mark.parametrize("rotation", [None, "quartimin"])
def test_aligned_loadings_centre_on_the_estimate(rotation):
    loadings = bootstrap(PCovR(3, rotation=rotation), *make_data(300, 9), n_resamples=30).x_loadings
    assert_close(loadings.mean, loadings.estimate, 0.04)


def test_memory_does_not_grow_with_resamples():
    X, Y = make_data(30, 4000)
    few, many = (peak_of(lambda n=n: bootstrap(PCovR(5), X, Y, n_resamples=n))[1] for n in (20, 80))
    assert many < 1.1 * few < 8 * 4000**2 / 4


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Ridge(), {}),
        (PCovR(), {"n_resamples": 1}),
        (PCovR(), {"confidence": 1}),
        (PCovR(), {"method": "jackknife"}),
        (PCovR(), {"groups": [0] * 53}),
    ],
)
def test_bad_arguments_are_named(model, options):
    with pytest.raises(ValueError, match=next(iter(options), "model")):
        bootstrap(model, *shaped("tall"), **options)


@pytest.mark.parametrize("share", [1.01, 0.999])
def test_models_and_resamples_with_no_component(share):
    X, Y = shaped("tall")
    lam = share * PcovRnnp().fit(X, Y).singular_values_[0]
    result = bootstrap(PcovRnnp(lam), X, Y, n_resamples=20)
    assert result.x_loadings.mean.shape == (9, int(share < 1))
    assert result.coef.sign_agreement.max() < 1


def test_wide_data_get_intervals_that_noise_rarely_escapes():
    rng = np.random.default_rng(0)
    scores, X = rng.normal(size=(60, 2)), rng.normal(size=(60, 500))
    X[:, :100] += scores @ rng.normal(scale=0.5, size=(2, 100))
    y = scores.sum(axis=1) + 0.7 * rng.normal(size=60)
    default, plain = (
        bootstrap(PcovRnnp(0.05), X, y, n_resamples=60, method=m) for m in ("auto", "bootstrap")
    )

    def escapes(stability):
        return np.mean(((stability.lower > 0) | (stability.upper < 0))[100:])

    assert (default.method, plain.method) == ("subsample", "bootstrap")
    assert max(map(escapes, (default.coef, default.patterns, default.x_loadings))) < 0.1
    assert escapes(plain.coef) > 0.15
    assert np.mean(default.coef.sign_agreement[100:] > 0.975) < 0.15
