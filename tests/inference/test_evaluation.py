import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.linear_model import LinearRegression, Ridge, RidgeCV
from sklearn.metrics import mean_absolute_error, r2_score
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    RepeatedKFold,
    ShuffleSplit,
    cross_val_predict,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pcovr_gpu import (
    DataWarning,
    OutlierWarning,
    PcovRnnp,
    PcovRnnpCV,
    calibrate_and_validate,
    compare,
    evaluate,
)
from pcovr_gpu.estimators.engine import ComponentMethod
from pcovr_gpu.inference.design import make_study
from tests.support import assert_close, folds_of, ignore_odd_data, make_data, shaped

X, Y = make_data(60, 8)


@pytest.mark.parametrize(
    "model", [PcovRnnpCV(cv=3), RidgeCV(), make_pipeline(StandardScaler(), PcovRnnpCV())], ids=repr
)
def test_equals_scikit_learns_nested_loop(put, model):
    expected = cross_val_predict(model, X, Y, cv=KFold(4, shuffle=True, random_state=0))
    result = evaluate(model, put(X), put(Y), cv=4)
    assert_close(result.predictions[0], expected)
    assert_close(result.r2, r2_score(Y, expected, multioutput="raw_values"))


def test_tables():
    result = evaluate(PcovRnnpCV(), X, pd.DataFrame(Y, columns=["a", "b"]), cv=4, repeats=2)
    train, test = folds_of(60)[2]
    model = PcovRnnpCV().fit(X[train], Y[train])
    observed, predicted = Y[test, 1], model.predict(X[test])[:, 1]
    where = "repeat == 0 and fold == 2 and outcome == 'b'"
    row = result.by_fold.query(where).iloc[0]
    assert row.r2 == pytest.approx(r2_score(observed, predicted))
    assert row.r == pytest.approx(np.corrcoef(observed, predicted)[0, 1])
    assert row.rmse == pytest.approx(np.sqrt(np.mean((observed - predicted) ** 2)))
    assert row.mae == pytest.approx(mean_absolute_error(observed, predicted))
    assert result.settings.query(where).lam.item() == pytest.approx(model.lam_)
    assert_close(result.by_sample.query(where).predicted, predicted)
    assert_close(result.summary.r2, result.r2)


@pytest.mark.parametrize(
    "model", [PcovRnnpCV(), make_pipeline(RidgeCV()), GridSearchCV(Ridge(), {})]
)
def test_families_stay_whole_in_both_loops(model):
    families = np.repeat(np.arange(35), [2, 3, 4] * 11 + [2, 2])
    study = make_study(model, *make_data(103, 3), families)
    first, second = study.outer_folds(10, 2).repeats
    assert not np.array_equal(first[0].test, second[0].test)
    for folds in (first, second):
        assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(103))
        for fold in folds:
            [inner] = study.method.inner_folds(study.data.within(fold.train))
            assert all(not set(families[f.train]) & set(families[f.test]) for f in (fold, *inner))


@pytest.mark.parametrize("model", [PcovRnnpCV(rule="min", cv=4), RidgeCV()], ids=repr)
def test_twins_who_share_noise_predict_each_other_unless_declared(model):
    rng = np.random.default_rng(0)
    family = np.repeat(np.arange(60), 2)
    X = rng.normal(size=(60, 400))[family] + 0.3 * rng.normal(size=(120, 400))
    y = rng.normal(size=60)[family] + 0.2 * rng.normal(size=120)
    with pytest.warns(DataWarning, match="far more alike"):
        assert evaluate(model, X, y, cv=5).r2 > 0.5
    assert evaluate(model, X, y, cv=5, groups=family).r2 < 0.03


def test_motion_predicts_unless_declared():
    rng = np.random.default_rng(0)
    motion = rng.normal(size=120)
    X = np.outer(motion, rng.normal(size=400)) + rng.normal(size=(120, 400))
    y = motion + 0.4 * rng.normal(size=120)
    assert evaluate(PcovRnnpCV(), X, y, cv=5).r2 > 0.7
    declared = evaluate(PcovRnnpCV(), X, y, cv=5, confounds=motion)
    assert declared.r2 < 0.03
    assert declared.confounds_r2 > 0.8


@pytest.mark.parametrize("kind", ["wide", "tall, constant columns"])
@pytest.mark.parametrize("deconfound", ["both", "x", "y"])
@ignore_odd_data
def test_confounds_are_estimated_on_training_rows(put, kind, deconfound):
    X, Y = shaped(kind)
    n = len(X)
    table = pd.DataFrame(
        {"motion": np.sin(np.arange(n)), "site": np.array(list("abc"))[np.arange(n) % 3]}
    )
    Z = pd.get_dummies(table, drop_first=True).to_numpy(float)
    result = evaluate(PcovRnnp(0.05, 0.7), put(X), Y, cv=4, confounds=table, deconfound=deconfound)
    baseline = np.empty_like(Y)
    for train, test in folds_of(n):
        x_fit, y_fit = (LinearRegression().fit(Z[train], A[train]).predict(Z) for A in (X, Y))
        x = X if deconfound == "y" else (X - x_fit) * (np.ptp(X[train], axis=0) > 0)
        y = Y if deconfound == "x" else Y - y_fit + Y[train].mean(axis=0)
        assert_close(result.observed[0, test], y[test])
        assert_close(
            result.predictions[0, test],
            PcovRnnp(0.05, 0.7).fit(x[train], y[train]).predict(x[test]),
        )
        baseline[test] = y_fit[test]
    assert_close(result.confounds_r2, r2_score(Y, baseline, multioutput="raw_values"))


def test_a_predictor_that_is_a_confound_drops_out():
    with_it = evaluate(PcovRnnp(alpha=0.7), X, Y, confounds=X[:, 0])
    assert_close(
        with_it.predictions,
        evaluate(PcovRnnp(alpha=0.7), X[:, 1:], Y, confounds=X[:, 0]).predictions,
    )


def test_an_unseen_site_gets_the_training_average():
    site = np.array(list("abcd"))[np.arange(60) % 4]
    with pytest.warns(DataWarning, match="training average"):
        result = evaluate(PcovRnnp(), X, Y, cv=4, groups=site, confounds=site)
    assert_close(result.observed[0], Y)


def test_blocks_by_column_name_and_imputation_reach_the_folds():
    frame = pd.DataFrame(np.where(X > 3, np.nan, X), columns=list("abcdefgh"))
    by_name = PcovRnnp(
        blocks={"u": list("cdefgh"), "v": list("ab")}, block_weights=[1, 2], impute=True
    )
    by_label = PcovRnnp(blocks=list("vvuuuuuu"), block_weights=[2, 1], impute=True)
    results = [
        evaluate(model, frame, Y, confounds=np.arange(60)).r2 for model in (by_name, by_label)
    ]
    assert_close(*results)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": np.arange(60) % 5}, "at least 10 groups"),
        ({"groups": np.arange(60) % 10, "cv": 5}, "own cross-validation is impossible"),
        ({"confounds": np.r_[np.nan, np.arange(59)]}, "missing or infinite in 1 rows"),
        ({"confounds": [None, *"ab" * 29, "a"]}, "missing"),
        ({"confounds": np.arange(59)}, "a row for each of the 60"),
        ({"confounds": [str(i) for i in range(60)]}, "counts as categorical"),
        ({"cv": ShuffleSplit(3, random_state=0)}, "exactly once"),
        ({"cv": KFold(3), "repeats": 2}, "repeats needs"),
        ({"deconfound": "z"}, "deconfound"),
    ],
)
def test_impossible_designs_fail_before_any_fit(monkeypatch, options, message):
    monkeypatch.setattr(ComponentMethod, "fit", None)
    with pytest.raises(ValueError, match=message):
        evaluate(PcovRnnpCV(), X, Y, **options)


def test_the_corrected_t_test():
    cv, models = RepeatedKFold(n_splits=5, n_repeats=3, random_state=1), (PcovRnnp(0.2), Ridge())
    errors = [
        cross_val_score(m, X, Y[:, 0], cv=cv, scoring="neg_mean_absolute_error") for m in models
    ]
    d = errors[1] - errors[0]
    t = d.mean() / np.sqrt((1 / 15 + 12 / 48) * d.var(ddof=1))
    first, second = (evaluate(model, X, Y[:, 0], cv=cv) for model in models)
    row = compare(first, second, metric="mae").iloc[0]
    assert (row.t, row.p_value) == pytest.approx((t, 2 * scipy.stats.t.sf(abs(t), 14)))
    assert compare(first, first).p_value.item() == 1
    with pytest.raises(ValueError, match="differ in their splits"):
        compare(first, evaluate(Ridge(), X, Y[:, 0], cv=5, repeats=3))


def test_calibration_and_validation():
    X, Y = make_data(150, 8, noise=0.1)
    Y = np.column_stack([Y[:, 0], np.random.default_rng(0).normal(size=150)])
    table = calibrate_and_validate(Ridge(), X, Y, calibration=np.arange(100), cv=5)
    for q, row in table.iterrows():
        scores = cross_val_score(Ridge(), X[:100], Y[:100, q], cv=folds_of(100, 5))
        validation = Ridge().fit(X[:100], Y[:100, q]).score(X[100:], Y[100:, q])
        expected = scores.mean(), scores.std(ddof=1), validation
        assert (row.calibration_r2, row.calibration_sd, row.validation_r2) == pytest.approx(
            expected
        )
        assert row.replicable == (row.predictable and abs(validation - expected[0]) <= expected[1])
    assert list(table.predictable) == [True, False]
    by_share = calibrate_and_validate(PcovRnnpCV(), X, Y, groups=np.arange(150) // 2)
    assert list(by_share.predictable) == [True, False]


@pytest.mark.parametrize("metric", ["r2", "r", "rmse", "spearman"])
def test_a_comparison_is_of_the_figures_in_the_summaries(metric):
    first, second = (evaluate(Ridge(alpha), X, Y, cv=7, repeats=2) for alpha in (1, 30))
    difference = first.summary[metric] - second.summary[metric]
    assert_close(compare(first, second, metric=metric).difference, difference)


@pytest.mark.parametrize("model", [PcovRnnp(1), Ridge(1e9)], ids=repr)
@pytest.mark.parametrize("cv", [5, 60])
def test_a_model_that_predicts_the_mean_has_no_correlation(model, cv):
    assert evaluate(model, X, Y, cv=cv).summary[["r", "spearman"]].isna().all(axis=None)


def test_noise_is_not_replicable():
    y = np.random.default_rng(3).normal(size=(60, 6))
    assert not calibrate_and_validate(PcovRnnp(1), X, y, cv=4).replicable.any()


def test_rank_correlation_and_influence_expose_a_few_outliers():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 300)), rng.normal(size=100)
    X[:3] += 3
    y[:3] += 8
    with pytest.warns(DataWarning, match="far more alike"), pytest.warns(OutlierWarning):
        result = evaluate(PcovRnnp(0.05), X, y, cv=5)
    rho, row = result.summary.spearman[0], result.influence.iloc[0]
    assert rho == pytest.approx(scipy.stats.spearmanr(y, result.predictions[0, :, 0]).statistic)
    assert row.r2 > 0.3 > abs(rho)
    assert sorted(row.rows) == [0, 1, 2]
    assert row.r2_without == pytest.approx(r2_score(y[3:], result.predictions[0, 3:, 0]))


def test_a_model_that_holds_a_generator_of_folds_is_refused():
    X, Y = make_data(40, 6, 1)
    with pytest.raises(ValueError, match="cv is a generator"):
        evaluate(PcovRnnpCV(cv=KFold(3).split(X)), X, Y)
