"""Arguments of a few columns may be sparse, and then give the numbers of their dense form."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import Ridge

import pcovr_gpu as pc
from tests.support import assert_close, make_data

N = 36
X, Y = make_data(N, 4)
ROWS = np.arange(N)
CLASSES = (Y[:, 0] > np.median(Y[:, 0])).astype(int)
SITES = np.equal.outer(ROWS % 3, [1, 2]).astype(float)
FORMATS = ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]
SCIPY = [
    getattr(scipy.sparse, f"{name}_{kind}") for name in FORMATS for kind in ("matrix", "array")
]


def pandas_sparse(dtype):
    return lambda values: pd.DataFrame(values.astype(dtype)).astype(pd.SparseDtype(dtype, dtype(0)))


def applied(model, method, y=Y):
    return lambda given: getattr(model.fit(X, y, confounds=given), method)(X, confounds=given)


MODEL = pc.PcovRnnp(ridge=0.1)
TAKING_CONFOUNDS = {
    "predict": applied(pc.CompactPCovR(), "predict"),
    "transform": applied(pc.PCovR(2), "transform"),
    "classifier": applied(pc.PCovRClassifier(), "predict_proba", CLASSES),
    "each outcome": applied(pc.IndividualModels(MODEL), "predict"),
    "stack": applied(pc.StackedBlocks(pc.CompactPCovR(), list("aabb")), "predict"),
    "score": lambda given: MODEL.fit(X, Y, confounds=SITES).score(X, Y, confounds=given),
    "path": lambda given: MODEL.fit(X, Y, confounds=SITES).path(0.1).predict(X, confounds=given),
    "evaluate": lambda given: pc.evaluate(MODEL, X, Y, cv=2, confounds=given).predictions,
    "other library": lambda given: pc.evaluate(Ridge(), X, Y, cv=2, confounds=given).predictions,
    "permutation_test": lambda given: (
        pc.permutation_test(MODEL, X, Y, cv=2, n_permutations=3, confounds=given).observed
    ),
    "pattern_test": lambda given: (
        pc.pattern_test(MODEL, X, Y, n_permutations=3, confounds=given).patterns
    ),
    "bootstrap": lambda given: pc.bootstrap(MODEL, X, Y, n_resamples=3, confounds=given).coef.mean,
    "split_half": lambda given: (
        pc.split_half(MODEL, X, Y, n_splits=2, confounds=given)
        .summary.select_dtypes("number")
        .fillna(0)
    ),
    "calibrate_and_validate": lambda given: pc.calibrate_and_validate(
        MODEL, X, Y, cv=2, confounds=given
    )["validation_r2"],
}


@pytest.mark.parametrize("sparse", [*SCIPY, *map(pandas_sparse, (float, int, bool))])
def test_confounds_of_every_sparse_format(sparse):
    call = TAKING_CONFOUNDS["predict"]
    assert_close(call(sparse(SITES)), call(SITES), 1e-12)


@pytest.mark.parametrize("sparse", [scipy.sparse.csr_matrix, pandas_sparse(bool)])
@pytest.mark.parametrize("name", TAKING_CONFOUNDS)
def test_everything_that_takes_confounds_takes_sparse_ones(name, sparse):
    call = TAKING_CONFOUNDS[name]
    assert_close(call(sparse(SITES)), call(SITES), 1e-12)


def test_a_sparse_column_of_text_is_categorical_and_its_gaps_are_refused():
    call, sites = TAKING_CONFOUNDS["predict"], pd.Series(["north", "east", "west"] * 12)
    assert_close(call(sites.astype(pd.SparseDtype(object, "north"))), call(SITES))
    with pytest.raises(ValueError, match="is missing or infinite in 24 rows"):
        call(pd.Series(np.where(ROWS % 3, np.nan, 1), dtype="Sparse[float]"))


OTHER_ARGUMENTS = {
    "y": (Y, lambda given: MODEL.fit(X, given).coef_),
    "y of score": (Y, lambda given: MODEL.fit(X, Y).score(X, given)),
    "y of evaluate": (Y, lambda given: pc.evaluate(Ridge(), X, given, cv=2).r2),
    "classes": (CLASSES, lambda given: pc.PCovRClassifier().fit(X, given).coef_),
    "sample_weight": (ROWS % 3, lambda given: MODEL.fit(X, Y, given).coef_),
    "groups": (ROWS // 2, lambda given: pc.CompactPCovR().fit(X, Y, groups=given).ridge_losses_),
    "one confound": (ROWS % 3, lambda given: MODEL.fit(X, Y, confounds=given).coef_),
    "blocks": (
        ROWS // 18,
        lambda given: pc.pattern_test(MODEL, X, Y, n_permutations=9, blocks=given).p_values,
    ),
    "labels": (ROWS // 18, lambda given: pc.evaluate(MODEL, X, Y, cv=2).by_label(given)["r2"]),
    "residuals": (Y, lambda given: pc.prediction_intervals(given, Y)[0]),
    "predicted": (Y, lambda given: pc.prediction_intervals(Y, given)[0]),
}


@pytest.mark.parametrize("name", OTHER_ARGUMENTS)
def test_other_arguments_may_be_sparse_too(name):
    values, call = OTHER_ARGUMENTS[name]
    in_pandas = (pd.Series if values.ndim == 1 else pd.DataFrame)(values)
    for sparse in (
        scipy.sparse.coo_array(values),
        in_pandas.astype(pd.SparseDtype(values.dtype, 0)),
    ):
        assert_close(call(sparse), call(values), 1e-12)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("X", lambda given: MODEL.fit(given, Y)),
        ("sample_weight", lambda given: MODEL.fit(X, Y, given)),
        ("lam", lambda given: pc.PcovRnnp(given).fit(X, Y)),
        ("blocks", lambda given: pc.PcovRnnp(blocks=given).fit(X, Y)),
        ("rotation", lambda given: pc.PcovRnnp(rotation=given).fit(X, Y)),
        ("feature_sets", lambda given: pc.pattern_test(MODEL, X, Y, feature_sets=given)),
        ("permutations", lambda given: pc.pattern_test(MODEL, X, Y, permutations=given)),
        ("calibration", lambda given: pc.calibrate_and_validate(MODEL, X, Y, calibration=given)),
    ],
)
def test_a_sparse_matrix_that_cannot_be_used_is_refused_by_name(name, call):
    with pytest.raises((TypeError, ValueError), match=rf"\b{name}\b"):
        call(scipy.sparse.csr_matrix(SITES))
