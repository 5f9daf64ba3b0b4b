import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, MultiTaskLasso, Ridge

from pcovr_gpu import (
    CompactPCovR,
    DataWarning,
    PCovR,
    PcovRnnp,
    PcovRnnpCV,
    SlowRouteWarning,
    evaluate,
    permutation_test,
)
from pcovr_gpu.estimators.engine.planned import PlannedFit
from pcovr_gpu.estimators.methods import Published
from pcovr_gpu.inference.design import make_scheme, make_study
from pcovr_gpu.solver.factorise import basis
from tests.support import SHAPES, assert_close, ignore_instability, make_data, shaped


def r2_of_each_alone(model, X, Y, **options):
    model = getattr(model, "estimator", model)
    lams = np.ravel(getattr(model, "lam", []))
    models = [clone(model).set_params(lam=lam) for lam in lams] if len(lams) > 1 else [model] * 7
    return [evaluate(m, X, y, **options).r2[0] for m, y in zip(models, Y.T, strict=False)]


def assert_equals_refitting(model, X, Y, put=np.asarray, **options):
    orders = np.random.default_rng(0).permutation(len(X))[None]
    result = permutation_test(model, put(X), Y, permutations=orders, **options)
    fitted = 0
    if "confounds" in options:
        fitted = LinearRegression().fit(options["confounds"], Y).predict(options["confounds"])
    for y, each, omnibus in (
        (Y, result.observed, result.omnibus_observed),
        (fitted + (Y - fitted)[orders[0]], result.null[0], result.omnibus_null[0]),
    ):
        np.testing.assert_allclose(each, r2_of_each_alone(model, X, y, **options), atol=1e-9)
        assert omnibus == pytest.approx(evaluate(model, X, y, **options).r2.mean(), abs=1e-9)


@pytest.fixture
def always_secular(monkeypatch):
    monkeypatch.setattr(basis, "secular_pays", lambda update: True)


@pytest.mark.usefixtures("always_secular")
@pytest.mark.parametrize("kind", SHAPES)
def test_the_fast_path_equals_refitting(put, kind):
    assert_equals_refitting(PcovRnnpCV(20, cv=3, rule="min"), *shaped(kind), put, cv=2)


@pytest.mark.usefixtures("always_secular")
def test_tied_singular_values(put):
    X, y = np.eye(24, 80), make_data(24, 2, 1)[1]
    X[:, 30:33] = make_data(24, 3)[0]
    assert_equals_refitting(PcovRnnp(0.05, ridge=0.1), X, y, put, cv=3)


@pytest.mark.parametrize("q", [1, 7])
def test_at_a_size_where_the_secular_update_is_chosen(q):
    assert_equals_refitting(PcovRnnpCV(cv=4, rule="min"), *make_data(240, 500, q), cv=4)


@ignore_instability
@pytest.mark.parametrize("kind", ["wide", "tall"])
@pytest.mark.parametrize(
    "model",
    [
        PcovRnnpCV(10, "cv", cv=3, ridge=[0.01, 1], adaptive=[0, 2]),
        PcovRnnpCV(10, cv=3, loss="yx", lam_per_outcome=True, scale=False, max_components=4),
        PcovRnnpCV(10, cv=3, solver="svd", rule="min"),
        PcovRnnp([0.1, 0.02]),
        PCovR("cv", [0.3, 0.9], cv=3),
        PCovR(None, "cv", cv=3),
        CompactPCovR("cv", cv=3, ridge_per_outcome=True),
        Ridge(),
    ],
    ids=repr,
)
def test_every_kind_of_search_with_groups_and_freedman_lane(model, kind):
    X, Y = shaped(kind)
    rows = np.arange(len(X))
    confounds = np.column_stack([np.sin(rows), rows])
    splits = {"cv": 3, "repeats": 2 if isinstance(model, PcovRnnp | Ridge) else 1}
    assert_equals_refitting(model, X, Y, **splits, groups=rows // 2, confounds=confounds)


def test_p_values():
    X, Y = make_data(50, 6)
    Y = np.column_stack([Y[:, 0], np.random.default_rng(1).normal(size=50)])
    result = permutation_test(PcovRnnpCV(cv=3), X, Y, cv=3, n_permutations=99)
    assert result.null.shape == (99, 2)
    assert result.p_values[0] == 0.01
    assert (
        result.p_values[1]
        == (1 + np.sum(result.null[:, 1] >= result.observed[1] - 1e-10)) / 100
        > 0.05
    )
    beaten = np.sum(result.null.max(axis=1) >= result.observed[1] - 1e-10)
    assert result.corrected_p_values[1] == (1 + beaten) / 100 >= result.p_values[1]


def test_results_do_not_depend_on_batches_or_on_reuse(monkeypatch):
    X, Y = shaped("wide")

    def run(count):
        return permutation_test(PcovRnnpCV(10, cv=3), X, Y, cv=3, n_permutations=count).null

    many = run(70)
    assert_close(run(5), many[:5], 1e-10)
    solve = Published.solve_permuted

    def cramped(route, training_set):
        if len(training_set.Y) > 1:
            raise MemoryError
        return solve(route, training_set)

    with monkeypatch.context() as patch:
        patch.setattr(Published, "solve_permuted", staticmethod(cramped))
        assert_close(run(5), many[:5], 1e-10)
    monkeypatch.setattr(PlannedFit, "_bytes_to_keep", lambda self: np.inf)
    with pytest.warns(SlowRouteWarning, match="fitted anew"):
        assert_close(run(5), many[:5], 1e-9)


LABELS = np.array([0, 1, 2, 3, 0, 1, 2, 3, 3, 4, 4, 4])


def scheme_for(y, groups=None, blocks=None, exchange=None, given=None, confounds=None):
    study = make_study(Ridge(), np.eye(len(y)), y, groups, confounds, "both", 0)
    return make_scheme(study, 50, blocks, exchange, given)


@pytest.mark.parametrize("exchange", ["within", "whole", "both"])
def test_schemes_respect_blocks(exchange):
    scheme = scheme_for(np.arange(12), blocks=LABELS, exchange=exchange)
    orders = np.array([scheme.order(b) for b in range(50)])
    assert np.all(np.sort(orders) == np.arange(12))
    assert np.all(LABELS[orders] == LABELS) == (exchange == "within")
    for block in range(5):
        assert not np.ptp(LABELS[orders[:, block == LABELS]], axis=1).any()
    assert np.all(np.diff(orders[:, LABELS == 3]) > 0) == (exchange == "whole")


@pytest.mark.parametrize("groups", [np.arange(12), LABELS])
def test_the_null_varies_with_singleton_groups_or_outcomes_constant_in_each(groups):
    scheme = scheme_for(groups * 1.0, groups=groups)
    assert len({tuple(groups[scheme.order(b)]) for b in range(50)}) > 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": np.arange(12)}, "no permutation changes"),
        ({"blocks": LABELS}, "no permutation changes"),
        ({"blocks": np.arange(12) < 5, "exchange": "whole"}, "no permutation changes"),
        ({"given": np.arange(12)[None]}, "no permutation changes"),
        ({"given": np.zeros((3, 12), int)}, "each row holds 0 to 11 once"),
        ({"given": np.arange(12)[None], "blocks": LABELS}, "not both"),
    ],
)
def test_schemes_that_cannot_work(options, message):
    with pytest.raises(ValueError, match=message):
        scheme_for(LABELS * 1.0, **options)


@pytest.mark.parametrize(
    "model", [PcovRnnpCV(10, cv=3, ridge=[0.1, 1]), PCovR(2), MultiTaskLasso(0.5)], ids=repr
)
def test_a_noise_outcome_has_the_same_p_whatever_the_others_do(model):
    X, Y = make_data(40, 12)
    noise = np.random.default_rng(5).normal(size=(40, 3))
    beside_real, beside_noise = (
        permutation_test(model, X, y, cv=3, n_permutations=9)
        for y in (np.column_stack([Y, noise[:, 2]]), noise)
    )
    assert_close(beside_real.null[:, 2], beside_noise.null[:, 2])
    assert beside_real.p_values[2] == beside_noise.p_values[2]
    assert "alone" in beside_real.statistic
    assert beside_real.omnibus_p_value == 0.1


def test_a_model_that_cannot_be_separated_says_so():
    with pytest.warns(DataWarning, match="valid only if no outcome is predictable"):
        test = permutation_test(Ridge(np.array([1, 2])), *make_data(40, 5), cv=3, n_permutations=3)
    assert "joint" in test.statistic


SITE = np.repeat(list("abcd"), 12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"groups": np.arange(48) // 2},
        {"groups": np.arange(48) % 24},  # each group spans two sites
        {"groups": SITE},
        {"blocks": np.arange(48) % 2},
    ],
)
@pytest.mark.parametrize("confounds", [SITE, pd.get_dummies(SITE)], ids=["text", "indicators"])
def test_rows_stay_within_a_categorical_confound(options, confounds):
    scheme = scheme_for(np.sin(np.arange(48)), confounds=confounds, **options)
    orders = np.array([scheme.order(b) for b in range(30)])
    assert np.all(np.sort(orders) == np.arange(48))
    assert np.all(SITE[orders] == SITE)
    assert np.all(np.any(orders != np.arange(48), axis=0))
    for labels in options.values():
        together = labels == labels[0]
        assert all(len(set(labels[order[together]])) == 1 for order in orders)


def test_strata_that_are_too_fine_are_crossed_with_a_warning():
    confounds = pd.DataFrame({"site": SITE, "batch": (np.arange(48) % 12).astype(str)})
    with pytest.warns(DataWarning, match=r"\['site'\].*blocks"):
        assert scheme_for(np.sin(np.arange(48)), confounds=confounds).strata_names == ("batch",)


def test_compact_permutations_need_no_large_eigh(put, monkeypatch):
    monkeypatch.delattr(basis, "joint_svd")
    assert_equals_refitting(CompactPCovR(), *make_data(180, 400), put, cv=3)
