"""Warnings of curved confounds and of copied rows. Any other warning fails a test."""

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import SplineTransformer

from pcovr_gpu import CompactPCovR, DataWarning, PcovRnnpCV, evaluate


def noise(n_rows=80, n_columns=300, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n_rows, n_columns)), rng.normal(size=n_rows)


def ageing(in_x=1, in_y=1):
    (X, y), age = noise(150, 30), pd.DataFrame({"age": np.geomspace(3, 40, 150)})
    curve = 3 * np.log(age["age"].to_numpy())
    return X + in_x * curve[:, None], y + in_y * curve, age


def test_a_curve_in_both_x_and_y_is_named_and_a_spline_removes_it(put):
    X, y, age = ageing()
    with pytest.warns(DataWarning, match="curve in the confound 'age'.*--curved age"):
        CompactPCovR().fit(put(X), y, confounds=age)
    splines = SplineTransformer(6, knots="quantile", include_bias=False).fit_transform(age)
    with pytest.warns(DataWarning, match="curve"):
        assert evaluate(CompactPCovR(), X, y, confounds=age, cv=3).r2[0] > 0.2
    assert evaluate(CompactPCovR(), X, y, confounds=splines, cv=3).r2[0] < 0.03


@pytest.mark.parametrize("sides", [(1, 0), (0, 1)])
def test_a_curve_on_one_side_is_harmless(sides):
    X, y, age = ageing(*sides)
    assert CompactPCovR().fit(X, y, confounds=age).confound_names_ == ["age"]


@pytest.mark.parametrize("difference", [0, 0.3])
@pytest.mark.parametrize("model", [CompactPCovR(), PcovRnnpCV(cv=3, rule="min", ridge=1)])
@pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning")
def test_copies_are_named_unless_groups_keep_them_together(model, difference, put):
    X, y = noise()
    X[[50, 70]] = X[[3, 9]] + difference * X[[50, 70]]
    with pytest.warns(DataWarning, match="far more alike than any others: 3 and 50; 9 and 70"):
        model.fit(put(X), y)
    groups = np.arange(80)
    groups[50] = 3
    with pytest.warns(DataWarning, match="far more alike than any others: 9 and 70[.]"):
        model.fit(put(X), y, groups=groups)
    groups[70] = 9
    model.fit(put(X), y, groups=groups)


@pytest.mark.parametrize("difference", [0, 0.2])
def test_ten_scans_of_each_person_are_named(difference):
    X, y = noise(100)
    with pytest.warns(DataWarning, match="0 and 1 and 2 and 3 and 4 and 5 more; 10 and"):
        CompactPCovR().fit(X[np.arange(100) // 10] + difference * noise(100, seed=1)[0], y)


def test_equal_rows_of_a_short_questionnaire_are_normal():
    X, y = noise(300, 8)
    X = np.round(X).clip(-1, 1)
    assert len(np.unique(X, axis=0)) < 300
    CompactPCovR().fit(X, y)
