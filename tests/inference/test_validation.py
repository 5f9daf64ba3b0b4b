"""`validate`, and prediction intervals, against calculations by hand."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from scipy.special import logit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, r2_score, roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import pcovr_gpu as pc
from tests.support import assert_close

OLD, NEW = slice(120), slice(120, None)
RNG = np.random.default_rng(0)
MEANS = RNG.normal(scale=1.5, size=40)
X = MEANS + RNG.normal(size=(200, 40)) + RNG.normal(size=(200, 1))
Y = pd.DataFrame(X[:, :2] + X[:, 2:4] + RNG.normal(size=(200, 2)), columns=["age", "iq"])
STAGE = np.array(list("abc"))[np.digitize(Y["age"], Y["age"].quantile([0.3, 0.7]))]


@pytest.fixture(scope="module")
def model():
    return pc.CompactPCovR().fit(X[OLD], Y[OLD])


@pytest.fixture(scope="module")
def held_out():
    return pc.evaluate(pc.CompactPCovR(), X[OLD], Y[OLD], cv=3)


def test_the_figures_are_those_of_the_models_own_predictions(model, held_out):
    shifted = Y[NEW] * 0.7 + 2
    result = pc.validate(model, X[NEW], shifted, held_out=held_out, n_permutations=99)
    predicted = model.predict(X[NEW])
    lower, upper = pc.prediction_intervals(held_out, predicted)
    for q, row in enumerate(result.summary.itertuples()):
        y, p = shifted.iloc[:, q].to_numpy(), predicted[:, q]
        line = scipy.stats.linregress(p, y)
        covered = np.mean((lower[:, q] <= y) & (y <= upper[:, q]))
        assert_close(
            np.array([row.r2, row.r, row.mae, row.mean_error, row.calibration_slope, row.coverage]),
            np.array(
                [
                    r2_score(y, p),
                    line.rvalue,
                    np.abs(p - y).mean(),
                    np.mean(p - y),
                    line.slope,
                    covered,
                ]
            ),
        )
        figures = result.figures[result.figures["outcome"] == row.outcome].set_index("measure")
        expected = scipy.stats.ttest_1samp(p - y, 0).confidence_interval()
        assert_close(
            figures.loc["mean_error", ["lower", "upper"]].to_numpy(float), np.array(expected), 0.01
        )
        assert (figures["lower"] < figures["estimate"]).all()
        assert (figures["estimate"] < figures["upper"]).all()
    assert list(result.p_values) == [0.01, 0.01]


def test_outcomes_are_joined_by_name_and_may_be_few_or_have_gaps(model, held_out):
    whole = pc.validate(model, X[NEW], Y[NEW], held_out=held_out).summary.set_index("outcome")
    for y in (Y[["iq", "age"]], Y["iq"]):
        own = pc.validate(model, X[NEW], y[NEW], held_out=held_out).summary.set_index("outcome")
        pd.testing.assert_series_equal(own["coverage"], whole["coverage"][own.index])
        pd.testing.assert_series_equal(own["r2"], whole["r2"][own.index])
    gaps = Y[NEW].assign(iq=Y["iq"][160:])
    assert_close(pc.validate(model, X[NEW], gaps).r2[1], pc.validate(model, X[160:], Y[160:]).r2[1])
    with pytest.raises(ValueError, match="y has 1 outcomes, but the model has 2"):
        pc.validate(model, X[NEW], Y["iq"].to_numpy()[NEW])


def test_the_p_value_is_that_of_the_partial_correlation(model):
    motion, order = X[NEW, 5], np.random.default_rng(0).permutation(80)
    test = pc.validate(
        model, X[NEW], Y[NEW], confounds=motion, permutations=order[None]
    ).permutation

    def left(values):
        return values - np.polyval(np.polyfit(motion, values, 1), motion)

    y, predicted = left(Y["age"][NEW].to_numpy()), left(model.predict(X[NEW])[:, 0])
    assert_close(test.observed[0], np.corrcoef(y, predicted)[0, 1])
    assert_close(test.null[0, 0], np.corrcoef(left(y[order]), predicted)[0, 1])


def test_a_model_that_only_tells_sites_apart_has_no_small_p_value():
    rng, site = np.random.default_rng(1), np.repeat(range(8), range(20, 36, 2))
    x, y = rng.normal(size=(len(site), 5)) + site[:, None], site + rng.normal(size=len(site))
    fitted = pc.CompactPCovR().fit(x[::2], y[::2])
    assert pc.validate(fitted, x[1::2], y[1::2]).p_values[0] < 0.01
    assert pc.validate(fitted, x[1::2], y[1::2], groups=site[1::2]).p_values[0] > 0.05


@pytest.mark.parametrize("labels", [STAGE == "c", STAGE], ids=["two", "three"])
def test_a_classifiers_figures(labels):
    fitted = pc.PCovRClassifier().fit(X[OLD], labels[OLD])
    result, y = pc.validate(fitted, X[NEW], labels[NEW], n_permutations=19), labels[NEW]
    probabilities = fitted.predict_proba(X[NEW])
    scores = probabilities if len(fitted.classes_) > 2 else probabilities[:, 1]
    assert_close(result.auc, roc_auc_score(y, scores, multi_class="ovr"))
    assert_close(result.summary["log_loss"][0], log_loss(y, probabilities))
    is_last, last = y == fitted.classes_[-1], probabilities[:, -1]
    slope = LogisticRegression(C=1e12, tol=1e-10).fit(logit(last)[:, None], is_last).coef_[0, 0]
    assert_close(
        result.figures["estimate"].to_numpy()[-2:], np.array([np.mean(last - is_last), slope]), 1e-4
    )
    assert result.p_values[0] == 0.05


def test_a_cohort_may_lack_one_of_three_classes_but_not_have_a_new_one():
    fitted, rows = (
        pc.PCovRClassifier().fit(X[OLD], STAGE[OLD]),
        120 + np.flatnonzero(STAGE[NEW] != "b"),
    )
    result, probabilities = pc.validate(fitted, X[rows], STAGE[rows]), fitted.predict_proba(X[rows])
    expected = [roc_auc_score(STAGE[rows] == "abc"[k], probabilities[:, k]) for k in (0, 2)]
    assert_close(result.auc, np.mean(expected))
    assert_close(result.permutation.observed[0], result.auc)
    assert result.interval()["lower"][0] < result.auc
    with pytest.raises(ValueError, match="has the class 'z'"):
        pc.validate(fitted, X[NEW], np.where(STAGE[NEW] == "a", "z", "b"))


def test_any_fitted_model_is_scored_as_it_is_and_never_refitted(model):
    other = make_pipeline(StandardScaler(), Ridge()).fit(X[OLD], Y[OLD])
    for fitted in (model, other):
        expected = r2_score(Y[NEW], fitted.predict(X[NEW]), multioutput="raw_values")
        assert_close(pc.validate(FrozenEstimator(fitted), X[NEW], Y[NEW]).r2, expected)
    for function in (pc.evaluate, pc.permutation_test, pc.bootstrap):
        with pytest.raises(ValueError, match=r"frozen.*validate"):
            function(make_pipeline(FrozenEstimator(model)), X[NEW], Y[NEW])
    with pytest.raises(ValueError, match="Fit CompactPCovR first"):
        pc.validate(pc.CompactPCovR(), X[NEW], Y[NEW])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: 10 * x, "other units"),
        (lambda x: x / 10, "other units"),
        (lambda x: x + 100, "other units"),
        (lambda x: x[:, ::-1], "another order"),
        (lambda x: np.where(np.arange(40) == 7, 100 * x + 500, x), "predictor 7 lies"),
    ],
)
@pytest.mark.parametrize("n_rows", [4, 80])
def test_predictors_that_are_unlike_the_old_get_their_likely_cause(model, change, words, n_rows):
    rows = slice(120, 120 + n_rows)
    with pytest.warns(pc.DataWarning, match=words):
        pc.validate(model, change(X[rows]), Y[rows], n_permutations=0)


def test_an_ordinary_new_site_raises_no_alarm(model):
    rng = np.random.default_rng(0)
    for n_rows in (3, 5, 10, 20, 80) * 8:
        rows = 120 + rng.permutation(80)[:n_rows]
        x = MEANS + (X[rows] - MEANS) * rng.uniform(0.7, 1.4) + rng.normal(scale=0.7, size=40)
        assert (
            not pc.validate(model, x, Y.iloc[rows], n_permutations=0).resemblance["problem"].any()
        )


def test_each_block_of_a_stack_is_compared_by_itself():
    blocks = {"many": slice(36), "few": slice(36, None)}
    stack = pc.StackedBlocks(pc.CompactPCovR(), blocks).fit(X[OLD], Y[OLD])
    with pytest.warns(pc.DataWarning, match="predictors of few are unlike"):
        pc.validate(stack, X[NEW] * np.where(np.arange(40) < 36, 1, 10), Y[NEW])


class Reversed(ClassifierMixin, BaseEstimator):
    """A logistic regression that lists its classes, and so its scores, in reverse order."""

    def __init__(self, method="predict_proba", is_honest=True):
        self.method, self.is_honest = method, is_honest

    def fit(self, X, y):
        self.inner_ = LogisticRegression(max_iter=1000).fit(X, y)
        self.classes_ = self.inner_.classes_[:: -1 if self.is_honest else 1]
        return self

    def predict(self, X):
        return self.inner_.predict(X)

    def __getattr__(self, name):
        if name != vars(self).get("method"):
            raise AttributeError(name)

        def reversed_scores(X):
            scores = getattr(self.inner_, name)(X)
            return -scores if scores.ndim == 1 else scores[:, ::-1]

        return reversed_scores


@pytest.mark.parametrize("labels", [STAGE == "c", STAGE], ids=["two", "three"])
@pytest.mark.parametrize("method", ["predict_proba", "decision_function"])
def test_the_auc_follows_a_classifiers_own_order_of_classes(method, labels):
    result = pc.evaluate(
        Reversed(method),
        X,
        labels,
        cv=[(np.arange(120), np.arange(120, 200)), (np.arange(120, 200), np.arange(120))],
    )
    scores = getattr(LogisticRegression(max_iter=1000).fit(X[OLD], labels[OLD]), method)(
        X[NEW]
    ).reshape(80, -1)
    assert_close(result.ranked_values[0, NEW], scores[:, -result.indicators.shape[1] :])
    assert pc.validate(Reversed(method).fit(X[OLD], labels[OLD]), X[NEW], labels[NEW]).auc > 0.7
    with pytest.raises(ValueError, match="not highest for the classes that it predicts"):
        pc.evaluate(Reversed(method, is_honest=False), X, labels, cv=2)


def test_decision_values_of_pairs_are_refused():
    paired = make_pipeline(StandardScaler(), SVC(decision_function_shape="ovo"))
    with pytest.raises(ValueError, match="decision_function_shape='ovr'"):
        pc.evaluate(paired, X, STAGE, cv=2)
    assert pc.evaluate(paired, X, STAGE == "a", cv=2).auc > 0.7


def spread_study(n_rows, rng):
    """The errors' SD grows twentyfold over the usual range of the prediction."""
    x = rng.normal(size=(n_rows, 3))
    return x, 5 * x[:, 0] + np.exp(0.75 * x[:, 0]) * rng.normal(size=n_rows)


def test_intervals_of_varying_width_hold_in_each_fifth_and_plain_ones_warn():
    rng = np.random.default_rng(0)
    (x, y), (new_x, new_y) = spread_study(2000, rng), spread_study(10_000, rng)
    result, predicted = pc.evaluate(Ridge(), x, y, cv=3), Ridge().fit(x, y).predict(new_x)
    lower, upper = pc.prediction_intervals(result, predicted, width="varying")
    is_covered = (lower <= new_y) & (new_y <= upper)
    assert np.abs(is_covered[np.argsort(predicted)].reshape(5, -1).mean(axis=1) - 0.9).max() < 0.04
    with pytest.warns(pc.DataWarning, match="width='varying'"):
        pc.prediction_intervals(result, predicted)
    with pytest.raises(ValueError, match="held-out predictions"):
        pc.prediction_intervals(result.residuals, predicted, width="varying")


def test_intervals_for_a_new_site_allow_for_few_sites(held_out):
    rng, site = np.random.default_rng(0), np.arange(3000) % 3
    x, y = rng.normal(size=(3000, 1)), np.array([-4, 0, 4])[site] + rng.normal(size=3000)
    result = pc.evaluate(Ridge(), x, y, groups=site, cv=3)
    lower, upper = pc.prediction_intervals(result, [0.0], new_group=True)
    # Held out, the sites' errors are -6, 0 and 6.
    expected = np.hypot(scipy.stats.t.ppf(0.95, 2) * np.sqrt(24), scipy.stats.norm.ppf(0.95))
    assert_close(np.r_[-lower, upper], np.array([expected, expected]), 0.02)
    with pytest.warns(pc.DataWarning) as caught:
        pc.prediction_intervals(result, [0.0])
    assert any("new_group=True" in str(each.message) for each in caught)
    with pytest.raises(ValueError, match="sites as its groups"):
        pc.prediction_intervals(held_out, np.zeros((1, 2)), new_group=True)


def test_intervals_from_held_out_families_do_not_claim_a_new_site(model):
    families = pc.evaluate(pc.CompactPCovR(), X[OLD], Y[OLD], groups=np.arange(120) // 2, cv=3)
    with pytest.warns(pc.DataWarning, match="fail badly at a new site"):
        result = pc.validate(model, X[NEW], Y[NEW], held_out=families, new_group=True)
    assert "new site" not in result.limits_hold_for


@pytest.mark.parametrize("deconfound", ["both", "x", "y"])
def test_a_confound_in_other_units_is_named_and_the_predictors_are_not_blamed(deconfound):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"motion": rng.normal(size=200), "years": rng.normal(30, 5, 200)})
    x, y = X + np.outer(table["years"], rng.normal(size=40)) / 20, Y["iq"] + table["years"] / 5
    fitted = pc.CompactPCovR().fit(x[OLD], y[OLD], confounds=table[OLD], deconfound=deconfound)
    assert (
        not pc.validate(fitted, x[NEW], y[NEW], confounds=table[NEW]).resemblance["problem"].any()
    )
    with pytest.warns(pc.DataWarning, match="confounds are unlike .*'years'"):
        pc.validate(fitted, x[NEW], y[NEW], confounds=table[NEW] * [1, 12])
    with pytest.warns(pc.DataWarning, match=r"predictors are unlike .* about 0\.00(1|09)"):
        pc.validate(fitted, x[NEW] / 1000, y[NEW], confounds=table[NEW])


def test_a_validation_prints_as_one_short_line():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 4))
    y = X[:, 0] + rng.normal(size=80)
    for model, outcome in ((pc.CompactPCovR(2), y), (pc.PCovRClassifier(2), y > 0)):
        result = pc.validate(model.fit(X[:40], outcome[:40]), X[40:], outcome[40:])
        assert repr(result).startswith(f"{type(result).__name__}(")
        assert "array" not in repr(result)
        assert "\n" not in repr(result)
