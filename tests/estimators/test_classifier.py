import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import brier_score_loss
from sklearn.utils import estimator_checks

from pcovr_gpu import CompactPCovR, PCovRClassifier, load, save
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import method_of
from pcovr_gpu.estimators.checks import check_classified_data
from pcovr_gpu.estimators.engine import TrainingSet
from pcovr_gpu.solver.solution.calibration import calibrate
from tests.support import assert_close, make_data


def classes(n=90, p=200, k=2, seed=0, noise=2.0):
    X, Y = make_data(n, p, k, seed=seed, noise=noise)
    return X, np.array(["c", "a", "b"])[((Y - Y.mean(axis=0)) / Y.std(axis=0)).argmax(axis=1)]


@pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning")
def test_estimator_checks():
    results = estimator_checks.check_estimator(PCovRClassifier(), on_fail=None, on_skip=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
    assert sum(result["status"] == "passed" for result in results) > 50
    estimator_checks.check_dataframe_column_names_consistency("classifier", PCovRClassifier())


@pytest.mark.parametrize("k", [2, 3])
def test_it_is_the_compact_model_of_the_indicators(put, k):
    X, y = classes(k=k)
    motion = np.sin(np.arange(90))
    model = PCovRClassifier().fit(put(X), y, confounds=motion)
    indicators = (y[:, None] == model.classes_)[:, int(k == 2) :]
    regressor = CompactPCovR().fit(X, indicators, confounds=motion, deconfound="x")
    added = regressor.predict(X, confounds=motion) - indicators.mean(axis=0)
    expected = model.calibration_slope_ * added + to_numpy(model.calibration_offsets_)
    assert_close(model.decision_function(put(X), confounds=motion), expected.squeeze())
    assert_close(model.transform(put(X), confounds=motion), regressor.x_scores_)
    probabilities = model.predict_proba(put(X), confounds=motion)
    assert type(probabilities) is type(put(X))
    labels = model.predict(put(X), confounds=motion)
    assert np.array_equal(labels, model.classes_[to_numpy(probabilities).argmax(axis=1)])


def test_calibration_is_logistic_regression_when_classes_are_large():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(300, 1)), rng.uniform(1, 2, 300)
    codes = (values[:, 0] + rng.logistic(size=300) > 0.5).astype(int)
    slope, offsets = calibrate(values, codes, weights, np.array([1e12, 1e12]))
    expected = LogisticRegression(C=1e12, tol=1e-12).fit(values, codes, weights)
    assert_close(np.array([slope, *offsets]), np.append(expected.coef_, expected.intercept_), 1e-6)


@pytest.mark.parametrize("groups", [None, np.arange(90) // 3])
def test_held_out_values_are_free_of_the_shift(groups):
    X, y = classes()
    model, data = PCovRClassifier(scale=False), check_classified_data(X, y, groups=groups)
    [(_, crossed)] = method_of(model).inner.fit_crossed([TrainingSet.of(data)])
    found = crossed.added
    model.fit(X, y, groups=groups)
    gamma = model.ridge_ * X.var(axis=0, ddof=1).sum()
    units = np.arange(90) if groups is None else groups
    for unit in range(3):
        train, test = units != unit, units == unit
        ridge = Ridge(gamma).fit(X[train], data.y.values[train, 0])
        assert_close(found[test, 0], (X[test] - X[train].mean(axis=0)) @ ridge.coef_)


@pytest.mark.parametrize("options", [{}, {"n_components": 1, "alpha": 0.9}, {"cv": 4}], ids=str)
@pytest.mark.parametrize("k", [2, 3])
def test_probabilities_hold_in_new_subjects(options, k):
    X, y = classes(2200, 300, k)
    model = PCovRClassifier(**options).fit(X[:200], y[:200])
    stated = model.predict_proba(X[200:])
    is_right = model.predict(X[200:]) == y[200:]
    assert abs(stated.max(axis=1).mean() - is_right.mean()) < 0.07


def test_noise_gives_the_class_shares_and_never_a_reversed_model():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(560, 200)), rng.permutation(np.arange(60) < 20)
        model = PCovRClassifier().fit(X[:60], y)
        assert model.calibration_slope_ > 0
        new = np.arange(500) < 167
        assert brier_score_loss(new, model.predict_proba(X[60:])[:, 1]) < 2 / 9 + 0.05


def test_class_weights_move_the_threshold():
    X, Y = make_data(1200, 20, 1, noise=2)
    y = Y[:, 0] > np.quantile(Y, 0.85)
    plain, balanced = (PCovRClassifier(class_weight=w).fit(X, y) for w in (None, "balanced"))
    assert balanced.predict(X)[y].mean() > plain.predict(X)[y].mean() + 0.3
    by_hand = PCovRClassifier(class_weight={True: 1 / 0.15, False: 1 / 0.85}).fit(X, y)
    assert_close(by_hand.predict_proba(X), balanced.predict_proba(X))
    with pytest.raises(ValueError, match="class_weight"):
        PCovRClassifier(class_weight={"ill": 2}).fit(X, y)


@pytest.mark.parametrize("labels", [["no", "yes"], [False, True], [-1, 7], [1.0, 2.0]])
@pytest.mark.parametrize("wrap", [list, np.array, pd.Series, pd.Categorical, pd.DataFrame])
def test_any_labels_survive_storage(labels, wrap, tmp_path):
    X, y = classes(40, 10)
    named = [labels[int(label == "c")] for label in y]
    save(PCovRClassifier().fit(X, wrap(named)), tmp_path / "model")
    model, reference = load(tmp_path / "model"), PCovRClassifier().fit(X, y)
    assert model.classes_.tolist() == labels
    assert_close(model.predict_proba(X), reference.predict_proba(X))
    assert model.score(X, wrap(named)) == reference.score(X, y)
    assert_close(X @ model.coef_[0] + model.intercept_, model.decision_function(X))


@pytest.mark.filterwarnings("ignore::pcovr_gpu.DataWarning")
@pytest.mark.parametrize(("count", "options"), [(1, {}), (3, {"cv": 5})])
def test_a_class_that_is_too_small_is_named(count, options):
    X, y = classes()
    y = np.where(np.arange(90) < count, "rare", y)
    with pytest.raises(ValueError, match="class 'rare'"):
        PCovRClassifier(**options).fit(X, y)


@pytest.mark.filterwarnings("ignore::pcovr_gpu.DataWarning")
def test_a_class_in_one_group_is_named():
    X, y = classes()
    with pytest.raises(ValueError, match="class 'rare'"):
        PCovRClassifier().fit(X, np.where(np.arange(90) < 9, "rare", y), groups=np.arange(90) // 9)


@pytest.mark.parametrize("bad", [None, np.nan, pd.NA, 3])
def test_a_missing_or_stray_label_is_refused(bad):
    X, y = classes()
    with pytest.raises(ValueError, match=r"row 0|mixes text"):
        PCovRClassifier().fit(X, [bad, *y[1:]])
