"""Intervals of accuracy and of predictions, patterns with p-values, and reliability."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import r2_score, roc_auc_score

from pcovr_gpu import (
    CompactPCovR,
    DataWarning,
    IndividualModels,
    PCovR,
    PCovRClassifier,
    PcovRnnp,
    PcovRnnpCV,
    evaluate,
    pattern_test,
    permutation_test,
    prediction_intervals,
    split_half,
)
from pcovr_gpu.inference.accuracy.intervals import r2_influence
from pcovr_gpu.inference.accuracy.metrics import auc_influence
from tests.support import assert_close, folds_of, ignore_instability, make_data


def test_each_rows_part_in_the_error_is_its_jackknife_value():
    rng = np.random.default_rng(0)
    y, others = rng.normal(size=600), ~np.eye(600, dtype=bool)[:20]
    predicted = y / 2 + rng.normal(size=600) / 2
    left = [np.log(1 - r2_score(y[rows], predicted[rows])) for rows in others]
    changes = np.log(1 - r2_score(y, predicted)) - np.array(left)
    assert_close(r2_influence(y[None], predicted[None])[:20], changes, 0.02)
    changes = [
        roc_auc_score(y > 0, predicted) - roc_auc_score(y[r] > 0, predicted[r]) for r in others
    ]
    parts = auc_influence((y[:, None] > 0) * 1.0, predicted[:, None], np.zeros(600))
    assert_close(parts[:20], np.array(changes), 0.02)


def test_intervals_cover_the_accuracy_in_new_subjects():
    covered = []
    for seed in range(30):
        X, Y = make_data(2080, 10, 1, seed=seed, noise=2)
        for model, y in ((LinearRegression(), Y[:, 0]), (LogisticRegression(), Y[:, 0] > 10)):
            row = evaluate(model, X[:80], y[:80], cv=5).interval().iloc[0]
            model.fit(X[:80], y[:80])
            is_auc = "auc" in row
            truth = (
                roc_auc_score(y[80:], model.decision_function(X[80:]))
                if is_auc
                else model.score(X[80:], y[80:])
            )
            covered.append(row["lower"] < truth < row["upper"])
            assert row["upper"] - row["lower"] < (0.4 if is_auc else 1.2)
    assert np.mean(covered) >= 0.9


def test_copies_of_a_subject_in_one_group_do_not_narrow_the_interval():
    X, Y = make_data(60, 5, 1)
    rows = np.repeat(np.arange(60), 4)
    once = evaluate(LinearRegression(), X, Y, cv=5, groups=np.arange(60)).interval()
    copied = evaluate(LinearRegression(), X[rows], Y[rows], cv=5, groups=rows).interval()
    assert copied["r2"][0] == pytest.approx(once["r2"][0])
    widths = [(each["upper"] - each["lower"])[0] for each in (copied, once)]
    assert widths[0] == pytest.approx(widths[1], rel=0.15)  # ignoring the groups would halve it


def test_a_perfect_auc_still_has_an_interval():
    y = np.arange(20) < 10
    row = evaluate(LogisticRegression(), y[:, None] * 1.0, y, cv=5).interval().iloc[0]
    assert row["lower"] < 0.9 < row["auc"] == 1 == pytest.approx(row["upper"])


def test_accuracy_by_label():
    X, Y = make_data(60, 5)
    site, result = pd.Series(list("bac") * 20), evaluate(PcovRnnp(), X, Y, cv=3)
    row = result.by_label(site).iloc[3]
    observed, predicted = Y[::3, 1], result.predictions[0, ::3, 1]
    assert (row["label"], row["outcome"], row["n"]) == ("b", "y1", 20)
    expected = r2_score(observed, predicted), np.mean(predicted - observed)
    assert (row["r2"], row["bias"]) == pytest.approx(expected)


@pytest.mark.parametrize("repeats", [1, 3])
def test_prediction_intervals_cover_new_subjects(repeats):
    X, Y = (np.array(values) for values in make_data(3400, 30))
    motion = np.sin(np.arange(3400))
    Y += 5 * motion[:, None] + np.random.default_rng(0).exponential(2, Y.shape)
    known = np.where((np.arange(400) % 4 == 0)[:, None] & [True, False], np.nan, Y[:400])
    model, design = CompactPCovR(partial_outcomes=True), {"confounds": motion[:400]}
    result = evaluate(model, X[:400], known, cv=5, repeats=repeats, **design)
    predicted = model.fit(X[:400], known, **design).predict(X[400:], confounds=motion[400:])
    lower, upper = prediction_intervals(result, predicted, confidence=0.8)
    assert np.abs(np.mean((lower < Y[400:]) & (Y[400:] < upper), axis=0) - 0.8).max() < 0.05


def test_too_few_residuals_for_the_confidence():
    with pytest.raises(ValueError, match="at least 39 held-out"):
        prediction_intervals(np.arange(30), [0.0], confidence=0.95)
    with pytest.raises(ValueError, match="of 2 outcomes"):
        prediction_intervals(np.zeros((30, 2)), [0.0, 1.0])


def test_pattern_p_values_equal_a_literal_test(put):
    (X, Y), rng = make_data(40, 12, noise=3), np.random.default_rng(0)
    motion, orders = rng.normal(size=(40, 1)), np.array([rng.permutation(40) for _ in range(50)])
    sets = ["b"] * 5 + [None] + ["a"] * 6
    test = pattern_test(
        CompactPCovR(), put(X), Y, feature_sets=sets, permutations=orders, confounds=motion
    )

    def unit(A):
        left = A - LinearRegression().fit(motion, A).predict(motion)
        return left / np.linalg.norm(left, axis=0)

    means = np.column_stack([unit(X)[:, :5].mean(axis=1), unit(X)[:, 6:].mean(axis=1)])
    by_set = [
        test.by_set[name].to_numpy().reshape(2, 2)
        for name in ("correlation", "p_value", "corrected_p_value")
    ]
    for A, found in (
        (X, (test.correlations, test.p_values, test.corrected_p_values)),
        (means, by_set),
    ):
        permuted = np.array([unit(unit(Y)[order]) for order in (np.arange(40), *orders)]).mT
        r = permuted @ unit(A)
        t = np.abs(r) / np.sqrt(permuted**2 @ unit(A) ** 2)
        largest = t.max(axis=(1, 2), keepdims=True)
        expected = r[0], *(np.mean(null >= t[0], axis=0) for null in (t, largest))
        assert_close(np.array(found), np.array(expected))


@pytest.mark.parametrize("model", [PcovRnnp(0), IndividualModels(PcovRnnp(0))], ids=repr)
def test_the_pattern_of_least_squares_is_the_correlation(model):
    X, Y = make_data(60, 6)
    test = pattern_test(model, X, Y, n_permutations=9)
    assert_close(test.patterns, np.corrcoef(Y.T, X.T)[:2, 2:])
    assert_close(test.correlations, test.patterns)


def test_patterns_of_partial_outcomes_and_of_classes():
    X, Y = make_data(80, 6)
    gaps = np.where((np.arange(80) < 30)[:, None] & [False, True], np.nan, Y)
    test = pattern_test(CompactPCovR(partial_outcomes=True), X, gaps, n_permutations=9)
    assert_close(test.correlations[1], np.corrcoef(Y[30:, 1], X[30:].T)[0, 1:])
    labels = pd.Series(np.where(Y[:, 0] > 10, "ill", "healthy"), name="diagnosis")
    test = pattern_test(PCovRClassifier(ridge=1e-9, n_components=6), X, labels, n_permutations=9)
    assert test.targets == ["diagnosis: ill"]
    assert_close(test.patterns[0], np.corrcoef(labels == "ill", X.T)[0, 1:], 1e-6)


@ignore_instability
@pytest.mark.parametrize(
    "model",
    [CompactPCovR(), PCovR(4, 0.9), PcovRnnpCV(10, cv=3, rotation="varimax", adaptive=2)],
    ids=repr,
)
def test_only_real_components_are_reliable(model):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(200, 2)) * [1, 0.6]
    X = scores @ np.kron(np.eye(2), np.ones(40)) + rng.normal(size=(200, 80))
    result = split_half(model, X, scores[:, 0] + rng.normal(size=200) / 2, n_splits=5)
    components = result.components.mean(axis=0)
    assert result.patterns.mean() > 0.8
    assert components[:2].min() > 0.85
    assert components[3:].max(initial=0) < 0.4
    assert len(result.summary) == 1 + len(components)


def test_noise_has_no_reliable_pattern_unless_twins_are_split():
    rng = np.random.default_rng(0)
    family = np.arange(100) // 2
    X, y = rng.normal(size=(50, 300))[family], rng.normal(size=50)[family]
    model = CompactPCovR(ridge=1.0)
    assert abs(split_half(model, X, y, groups=family, n_splits=5).patterns.mean()) < 0.1
    with pytest.warns(DataWarning, match="far more alike"):
        assert split_half(model, X, y, n_splits=5).patterns.mean() > 0.3


@pytest.mark.parametrize("with_confounds", [False, True])
def test_permutations_of_partial_outcomes_equal_refits(with_confounds):
    (X, Y), rng = make_data(60, 90), np.random.default_rng(0)
    Y = np.where((np.arange(60) < 20)[:, None] & [False, True], np.nan, Y)
    model, motion = CompactPCovR(partial_outcomes=True), rng.normal(size=60)
    design = {"cv": folds_of(60, 3), "confounds": motion if with_confounds else None}
    order = np.concatenate([rng.permutation(20), 20 + rng.permutation(40)])
    test = permutation_test(model, X, Y, permutations=order[None], **design)
    assert test.omnibus_observed == pytest.approx(evaluate(model, X, Y, **design).r2.mean())
    assert_close(test.observed, evaluate(IndividualModels(model), X, Y, **design).r2)
    if not with_confounds:
        expected = evaluate(model, X, Y[order], **design).r2.mean()
        assert test.omnibus_null[0] == pytest.approx(expected)
