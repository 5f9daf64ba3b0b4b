import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline

from pcovr_gpu import (
    OutlierWarning,
    PcovRnnp,
    PcovRnnpCV,
    bootstrap,
    calibrate_and_validate,
    evaluate,
    permutation_test,
)
from tests.support import folds_of, ignore_instability, make_data

FUNCTIONS = {
    "fit": lambda X, y, **options: PcovRnnpCV(10, cv=4).fit(X, y, **options),
    "evaluate": partial(evaluate, PcovRnnpCV(10, cv=4), cv=3),
    "permutation": partial(permutation_test, PcovRnnpCV(10, cv=4), cv=3, n_permutations=2),
    "bootstrap": partial(bootstrap, PcovRnnpCV(10, cv=4), n_resamples=2),
    "replication": partial(calibrate_and_validate, PcovRnnpCV(10, cv=4), cv=3),
}
X, Y = make_data(90, 12)


def with_outcome(values):
    return pd.DataFrame({"good": Y[:, 0], "odd": values})


def told(call):
    """The text of every warning, and of any error."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            call()
        except ValueError as error:
            return [*(str(each.message) for each in seen), str(error)]
    return [str(each.message) for each in seen]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.arange(90) < 3, {}, "nearly constant in 'odd'"),
        (5 + 1e-9 * Y[:, 1], {}, "nearly constant in 'odd'"),
        (Y[:, 1] * (np.arange(90) < 9), {"groups": np.arange(90) // 9}, "constant in 'odd' in"),
        (np.arange(90) % 3 * 2.5, {"confounds": list("abc") * 30}, "fully in 'odd'"),
        (np.arange(90) + Y[:, 1] / 20, {"confounds": np.arange(90)}, "of y in 'odd'"),
    ],
    ids=["rare", "flat", "in a fold", "explained", "nearly explained"],
)
def test_odd_outcomes_are_named(function, values, options, message):
    texts = told(lambda: FUNCTIONS[function](X, with_outcome(values), **options))
    assert any(message in text for text in texts)
    assert not any("'good'" in text for text in texts)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_an_extreme_cell_is_named_once(function):
    spoilt = pd.DataFrame(X).add_prefix("q")
    spoilt.iloc[[5, 40], 3] = -999
    [text] = told(lambda: FUNCTIONS[function](spoilt, Y))
    assert "rows 5, 40 (column 'q3')" in text


def test_a_pipeline_warns_once_too():
    spoilt = np.where(np.arange(90) == 7, 400, Y[:, 0])
    [text] = told(lambda: evaluate(make_pipeline(PCA(5), PcovRnnp()), X, spoilt, cv=3))
    assert "y is extreme in row 7" in text


@pytest.mark.parametrize("shape", [(100, 300), (400, 30)])
def test_extreme_rows_and_outcomes_are_named(put, shape):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=shape), rng.normal(size=shape[0])
    X[:3] += 4
    y[:3] += 14
    with pytest.warns(OutlierWarning) as seen:
        PcovRnnp().fit(put(X), y, np.arange(len(y)) != 1)
    assert [(what, rows) for what, rows, _ in seen[0].message.findings] == [
        ("X", [0, 2]),
        ("y", [0, 2]),
    ]


@ignore_instability
@pytest.mark.parametrize("shape", [(15, 2000), (40, 1), (40, 5), (100, 300), (3000, 10)])
@pytest.mark.parametrize("kind", ["normal", "one factor", "likert", "rare symptoms"])
def test_clean_data_draw_no_warning(shape, kind):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        factor = rng.normal(size=(shape[0], 1))
        X = rng.normal(size=shape) + factor * {"normal": 0, "one factor": 5}.get(kind, 0.7)
        y = factor[:, 0] + rng.normal(size=shape[0])
        if kind in ("likert", "rare symptoms"):
            X, y = np.clip(np.round(X + (3 if kind == "likert" else 0.5)), 1, 5), np.round(y)
        assert told(partial(PcovRnnp(0.3).fit, X, y)) == []


def test_uneven_folds_count_by_size():
    groups = np.repeat(np.arange(6), [40, 30, 15, 2, 2, 1])
    model = PcovRnnpCV(cv=6).fit(X, Y, groups=groups)
    sizes = model.cv_fold_weights_ * 90
    assert sorted(sizes.round(9)) == [1, 2, 2, 15, 30, 40]
    means = np.average(model.cv_losses_, axis=0, weights=sizes)
    best = model.cv_losses_[:, means.argmin()]
    error = np.sqrt(np.average((best - means.min()) ** 2, weights=sizes) / 5)
    assert model.lam_min_ == model.lams_[means.argmin()]
    assert model.lam_1se_ == model.lams_[means <= means.min() + error].max()
    assert len(set(PcovRnnpCV(cv=4).fit(X, Y).cv_fold_weights_)) == 1


@pytest.mark.parametrize("options", [{}, {"ridge": "cv", "lams": 20}], ids=str)
def test_repeating_the_folds_changes_no_choice(options):
    once, often = (PcovRnnpCV(cv=folds_of(90, 5) * n, **options).fit(X, Y) for n in (1, 8))
    assert (often.lam_, often.ridge_, often.cv_repeats_) == (once.lam_, once.ridge_, 8)
    assert once.lam_ > once.lam_min_
