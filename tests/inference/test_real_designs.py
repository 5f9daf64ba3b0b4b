"""Designs that can give false findings, or lose true ones. Long runs are in the benchmarks."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import recall_score, roc_auc_score
from sklearn.model_selection import LeaveOneGroupOut

import pcovr_gpu as pc
from pcovr_gpu.inference.design import make_scheme, make_study
from pcovr_gpu.inference.running import Runner
from tests.support import assert_close

ROWS = np.arange(48)


def orders(groups, blocks, exchange=None):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(48, 3)), rng.normal(size=48)
    study = make_study(pc.CompactPCovR(1), *data, groups, None, "both", 0, Runner())
    return make_scheme(study, 30, blocks, exchange).orders(slice(1, 31), 48)


def keeps_together(order, labels):
    return len(set(zip(labels, labels[order], strict=True))) == len(set(labels))


@pytest.mark.parametrize("exchange", [None, "whole", "both"])
def test_groups_move_whole_within_blocks(exchange):
    shuffle = np.random.default_rng(1).permutation(48)
    groups, blocks = np.repeat(np.arange(24), [1, 2, 3] * 8)[shuffle], (ROWS // 12)[shuffle]
    drawn = orders(groups, blocks, exchange)
    assert all(keeps_together(order, groups) and keeps_together(order, blocks) for order in drawn)
    assert (groups[drawn] != groups).mean() > 0.4
    assert (blocks[drawn] != blocks).any() == (exchange is not None)


def test_groups_that_span_blocks_trade_with_their_like():
    person, visit = ROWS // 2, ROWS % 2
    for order in orders(person, visit):
        assert keeps_together(order, person)
        assert np.array_equal(visit[order], visit)
    with pytest.raises(ValueError, match="would split the groups"):
        orders(person, visit, "whole")


def share_with_a_false_edge(draw, model, n_studies=40):
    found = []
    for seed in range(n_studies):
        X, y, design = draw(np.random.default_rng(seed))
        test = pc.pattern_test(model, X, y, n_permutations=99, random_state=seed, **design)
        found.append(test.corrected_p_values.min() <= 0.05)
    return np.mean(found)


# By chance, the blocks of about one study in forty differ enough to cost power.
@pytest.mark.filterwarnings("ignore:The predictors or the outcomes differ so much")
def test_repeated_scans_within_sites_give_no_false_edges():
    def draw(rng):
        person = np.arange(80) // 2
        both = rng.normal(size=(40, 61))[person] + 0.5 * rng.normal(size=(80, 61))
        return both[:, 1:], both[:, 0], {"groups": person, "blocks": person // 10}

    assert share_with_a_false_edge(draw, pc.CompactPCovR(1)) <= 0.15


def test_noisier_patients_give_no_false_edges():
    def draw(rng):
        is_patient = np.arange(150) < 30
        return rng.normal(size=(150, 80)) * (1 + 0.3 * is_patient[:, None]), 1.0 * is_patient, {}

    assert share_with_a_false_edge(draw, pc.CompactPCovR(1)) <= 0.15


def test_far_noisier_patients_get_a_warning(put):
    is_patient = np.arange(40) < 10
    X = np.random.default_rng(0).normal(size=(40, 90)) * (1 + is_patient[:, None])
    with pytest.warns(pc.DataWarning, match=r"SDs differ about (1\.9|2\.0)-fold"):
        pc.pattern_test(pc.CompactPCovR(1, ridge=1.0), put(X), 1.0 * is_patient, n_permutations=9)


def test_an_auc_from_one_site_says_so():
    X, site = stages([20] * 5, step=0)
    y = np.where(site == 4, np.arange(100) % 2, site % 2)
    with pytest.warns(pc.DataWarning, match="Only 1 of the 5 folds .* on 20 of the 100"):
        pc.evaluate(LogisticRegression(), X, y, groups=site, cv=5)


def test_the_least_corrected_p_value_is_exactly_the_level():
    X = np.random.default_rng(0).normal(size=(60, 5))
    test = pc.pattern_test(
        pc.CompactPCovR(1), X, X[:, 0] + np.sin(np.arange(60)), n_permutations=19
    )
    assert test.corrected_p_values[0, 0] == 0.05


@pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning")
def test_gaps_in_other_outcomes_leave_a_complete_one_its_own_test():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(80, 6)), rng.normal(size=(80, 8))
    Y[:, 0] += X[:, 0]
    Y[:, 1:][rng.random((80, 7)) < 0.3] = np.nan
    model = pc.CompactPCovR(2, partial_outcomes=True)
    for test, options in ((pc.permutation_test, {"cv": 3}), (pc.pattern_test, {})):
        joint, alone = (test(model, X, y, n_permutations=39, **options) for y in (Y, Y[:, 0]))
        assert_close(joint.p_values[0], alone.p_values[0])
        assert np.min(joint.corrected_p_values[0]) == 1 / 40


def stages(sizes, seed=0, step=4.0, n_columns=20):
    codes = np.repeat(np.arange(len(sizes)), sizes)
    noise = np.random.default_rng(seed).normal(size=(len(codes), n_columns))
    return noise + step * codes[:, None] / np.sqrt(n_columns), codes


def test_sensitivity_counts_folds_that_lack_a_class():
    X, y = stages([30, 30, 12])
    site = np.where(y == 2, np.arange(72) % 3, np.arange(72) % 6)
    result = pc.evaluate(LogisticRegression(), X, y, groups=site, cv=6)
    expected = recall_score(y, result.predictions[0, :, 0].astype(int), average=None)
    assert_close(result.by_class["sensitivity"].to_numpy(), expected)


@pytest.mark.parametrize("model", [pc.PCovRClassifier(), LogisticRegression()])
def test_a_middle_class_is_ranked_by_its_probability(model):
    assert pc.evaluate(model, *stages([40, 40, 40]), cv=3).by_class["auc"][1] > 0.9


def test_a_confound_that_predicts_the_class_gets_the_auc_within_its_levels():
    rng, site = np.random.default_rng(0), np.arange(200) % 2
    y = rng.random(200) < np.where(site, 0.85, 0.15)
    X, confounds = rng.normal(size=(200, 10)) + 0.6 * y[:, None], pd.DataFrame({"site": site})
    with pytest.warns(pc.DataWarning, match="'site' predicts the class"):
        result = pc.evaluate(pc.PCovRClassifier(), X, y, confounds=confounds.astype(str), cv=2)
    cells = [(result.fold_of[0] == k) & (site == s) for k in (0, 1) for s in (0, 1)]
    aucs = [roc_auc_score(y[rows], result.decision_values[0, rows, 0]) for rows in cells]
    expected = np.average(aucs, weights=[rows.sum() * y[rows].var() for rows in cells])
    assert result.summary["auc_within_site"][0] == pytest.approx(expected)
    assert expected > result.auc + 0.1


def test_four_sites_give_no_agreement_of_signs():
    X, site = stages([15] * 4, step=0)
    with pytest.warns(pc.DataWarning, match="leave out 1 of the 4 groups, so only 4 of them"):
        result = pc.bootstrap(pc.CompactPCovR(1), X[:, 1:], X[:, 0], groups=site, n_resamples=12)
    assert np.isnan(result.patterns.sign_agreement).all()
    assert pc.split_half(pc.CompactPCovR(1), X[:, 1:], X[:, 0], groups=site).n_distinct <= 3


def test_the_positive_class_swaps_sensitivity_and_specificity():
    X, codes = stages([20, 40], step=1)
    data = pc.PCovRClassifier(), X, np.array(["ASD", "Control"])[codes]
    default, named = (pc.evaluate(*data, cv=3, pos_label=label) for label in (None, "ASD"))
    assert (named.auc, named.positive, default.positive) == (default.auc, "ASD", "Control")
    assert named.sensitivity == pytest.approx(default.specificity)
    assert named.sensitivity != pytest.approx(default.sensitivity)
    assert "pos_label" in repr(default)
    assert "pos_label" not in repr(named)
    with pytest.raises(ValueError, match="one of the classes"):
        pc.evaluate(*data, pos_label="ADHD")


def test_a_step_that_a_spline_cannot_follow_is_pointed_out():
    rng = np.random.default_rng(0)
    age = pd.DataFrame({"age": rng.uniform(40, 90, 300)})
    step = 4 * (age.to_numpy() > 65)
    X, y = step + rng.normal(size=(300, 40)), step[:, 0] + rng.normal(size=300)
    with pytest.warns(pc.DataWarning, match="too sharp for its spline"):
        make_study(pc.CompactPCovR(), X, y, confounds=age, curved=["age"])


def test_an_auc_that_rests_on_three_patients_says_so():
    sites = np.arange(120) // 20
    labels = np.where((sites > 3) | ((sites < 3) & (np.arange(120) % 20 == 0)), "AD", "CN")
    X = np.random.default_rng(0).normal(size=(120, 8))
    with pytest.warns(pc.DataWarning, match="rests on 3 of the 43 subjects of the class 'AD'"):
        pc.evaluate(pc.PCovRClassifier(), X, labels, cv=LeaveOneGroupOut(), groups=sites)
