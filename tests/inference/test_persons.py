"""Repeated scans: what stays together, what is exchanged, and within what accuracy is given."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score, roc_auc_score

import pcovr_gpu as pc
from pcovr_gpu.inference.design import make_scheme, make_study
from tests.support import assert_close

MODEL = pc.CompactPCovR(ridge=1.0)


def scans(counts, n_columns=8, seed=0):
    """X, y, and each row's person and visit. A person's rows are not next to each other."""
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(len(counts)), counts)
    visit = np.concatenate([np.arange(count) for count in counts])
    order = np.lexsort([rng.random(len(person)), visit])
    person, visit = person[order], visit[order]
    X = rng.normal(size=(len(counts), n_columns))[person] + rng.normal(
        size=(len(person), n_columns)
    )
    return X, X[:, 0] + rng.normal(size=len(person)), person, visit


def orders(X, y, blocks=None, exchange=None, sessions=None, **design):
    study = make_study(MODEL, X, y, **design)
    scheme = make_scheme(study, 30, blocks, exchange, sessions=sessions)
    return np.array([scheme.order(b) for b in range(30)]), scheme.description


def assert_persons_move_whole(drawn, person):
    for order in drawn:
        partners = pd.crosstab(person, person[order]).to_numpy() > 0
        assert (partners.sum(axis=0) == 1).all()
        assert (partners.sum(axis=1) == 1).all()
    assert (person[drawn] != person).any(axis=0).mean() > 0.5


def test_persons_trade_visit_for_visit_with_those_who_have_as_many_scans():
    X, y, person, visit = scans([1, 2, 3, 4] * 6)
    drawn, said = orders(X, y, persons=person)
    assert_persons_move_whole(drawn, person)
    assert (visit[drawn] == visit).all()
    assert said == (
        "Permutations exchanged whole persons, and paired only those who agreed in their number "
        "of scans."
    )


def test_persons_who_all_differ_in_their_number_of_scans_trade_too():
    X, y, person, visit = scans(range(2, 12))
    with pytest.warns(pc.DataWarning, match="whatever their number of scans"):
        drawn, said = orders(X, y, persons=person)
    assert_persons_move_whole(drawn, person)
    assert (visit[drawn] == np.minimum(visit, np.bincount(person)[person[drawn]] - 1)).all()
    assert "whatever their number of scans" in said


def test_a_diagnosis_that_decides_the_number_of_scans_can_still_be_tested():
    X, _, person, _ = scans([1] * 15 + [2] * 15)
    is_patient = person >= 15
    X[:, 0] += 4 * is_patient
    with pytest.warns(pc.DataWarning, match="whatever their number of scans"):
        test = pc.permutation_test(
            pc.PCovRClassifier(), X, is_patient, persons=person, cv=3, n_permutations=39
        )
    assert test.p_values[0] == 1 / 40


def test_sessions_decide_the_pairing_whatever_the_order_of_the_rows():
    X, y, person, visit = scans([2] * 24)
    sessions = np.where(person % 2, visit, 2 * visit)  # Half skipped the middle session.
    shuffle = np.random.default_rng(0).permutation(48)
    drawn, said = orders(
        X[shuffle], y[shuffle], sessions=sessions[shuffle], persons=person[shuffle]
    )
    assert_persons_move_whole(drawn, person[shuffle])
    assert (sessions[shuffle][drawn] == sessions[shuffle]).all()
    assert "their sessions" in said


@pytest.mark.parametrize("role", ["groups", "blocks"])
def test_persons_stay_within_unequal_sites(role):
    X, y, person, _ = scans([1, 2] * 21)
    site = pd.Series(np.searchsorted([10, 24], person, "right"), name="site")
    drawn, said = orders(X, y, persons=person, **{role: site})
    assert_persons_move_whole(drawn, person)
    assert (site.to_numpy()[drawn] == site.to_numpy()).all()
    assert said.startswith("Permutations exchanged whole persons within each site, and paired")


def test_persons_within_families_within_sites():
    X, y, person, _ = scans([2] * 32)
    family, site = pd.Series(person // 2, name="family"), pd.Series(person // 16, name="site")
    drawn, said = orders(X, y, blocks=site, persons=person, groups=family)
    assert_persons_move_whole(drawn, person)
    assert_persons_move_whole(drawn, family.to_numpy())
    assert (site.to_numpy()[drawn] == site.to_numpy()).all()
    assert "within each family and swapped each family as a whole" in said
    assert "never moving anyone to another site" in said


def test_a_scan_stays_in_its_block_and_keeps_its_gaps():
    X, y, person, visit = scans([2] * 40)
    scanner = np.where(person < 20, 0, visit)  # Half changed scanners between their visits.
    Y = np.column_stack([y, np.where((person % 4 == 0) & (visit == 1), np.nan, -y)])
    study = make_study(pc.CompactPCovR(partial_outcomes=True), X, Y, persons=person)
    [_, (_, scheme)] = sorted(
        make_scheme(study, 9, scanner, None).outcome_schemes, key=lambda s: s[0][0]
    )
    drawn = np.array([scheme.order(b) for b in range(9)])
    assert_persons_move_whole(drawn, person)
    assert (scanner[drawn] == scanner).all()
    assert (np.isnan(Y[drawn, 1]) == np.isnan(Y[:, 1])).all()


def test_the_sentence_leaves_out_swaps_that_no_two_groups_allow():
    X, y, _, _ = scans([1] * 36)
    unequal, equal = np.repeat([0, 1, 2, 3], [1, 9, 12, 14]), np.arange(36) // 12
    assert orders(X, y, groups=unequal)[1] == (
        "Permutations exchanged subjects within each group; 1 of the 36 subjects had no partner, "
        "and stayed in place."
    )
    assert "swapped each group as a whole" in orders(X, y, groups=equal)[1]
    assert orders(X, y)[1] == "Permutations exchanged subjects."


def test_a_person_in_two_groups_is_refused_by_name():
    X, y, person, visit = scans([2] * 12)
    names = np.char.add("p", person.astype(str))
    with pytest.raises(ValueError, match="'p3' has scans in several groups"):
        pc.evaluate(MODEL, X, y, persons=names, groups=person // 4 + (person == 3) * visit, cv=3)


def test_folds_and_resamples_of_persons_are_those_of_groups():
    X, y, person, _ = scans([1, 2, 3] * 8)
    calls = {
        pc.evaluate: ({"cv": 3}, lambda result: result.interval()[["r2", "lower"]]),
        pc.bootstrap: ({"n_resamples": 5}, lambda result: result.coef.standard_error),
        pc.split_half: ({"n_splits": 2}, lambda result: result.patterns),
        pc.calibrate_and_validate: ({"cv": 2}, lambda table: table["validation_r2"]),
    }
    for function, (options, figures) in calls.items():
        found, expected = (
            figures(function(MODEL, X, y, **{role: person}, **options))
            for role in ("persons", "groups")
        )
        assert_close(np.asarray(found), np.asarray(expected))


def test_groups_alone_warn_of_a_drift_between_their_rows():
    X, y, person, visit = scans([2] * 60)
    pc.pattern_test(MODEL, X, y, groups=person, n_permutations=9)
    with pytest.warns(pc.DataWarning, match="persons="):
        pc.pattern_test(MODEL, X, y + 2 * visit, groups=person, n_permutations=9)
    pc.pattern_test(MODEL, X, y + 2 * visit, groups=person, exchange="whole", n_permutations=9)


def test_sites_alone_warn_of_repeated_scans_inside_them():
    rng, person = np.random.default_rng(0), np.arange(80) // 2
    X = rng.normal(size=(40, 200))[person] + 0.3 * rng.normal(size=(80, 200))
    options = {"groups": person // 10, "cv": 2, "n_permutations": 2}
    with pytest.warns(pc.DataWarning, match="with persons="):
        pc.permutation_test(MODEL, X, rng.normal(size=80), **options)
    pc.permutation_test(MODEL, X, rng.normal(size=80), persons=person, **options)


@pytest.mark.parametrize("role", ["groups", "blocks"])
@pytest.mark.parametrize("sizes", [[30] * 4, [20, 25, 35, 40]])
def test_an_edge_test_says_when_sites_hide_its_findings(role, sizes):
    rng, site = np.random.default_rng(0), np.repeat(range(4), sizes)
    X, y = rng.normal(size=(120, 60)), rng.normal(size=120)
    options = {role: pd.Series(site, name="site"), "n_permutations": 39}
    pc.pattern_test(MODEL, X, y, **options)
    X, y = X + rng.normal(size=(4, 60))[site], y + site
    with pytest.warns(pc.DataWarning, match="from one site to another"):
        pc.pattern_test(MODEL, X, y, **options)
    pc.pattern_test(MODEL, X, y, confounds=site.astype(str), **options)


def test_accuracy_within_sites_is_that_of_centred_values():
    rng, site = np.random.default_rng(0), np.arange(200) % 10
    X = rng.normal(size=(200, 5)) + site[:, None]
    Y = np.column_stack([site, 3 * (X[:, 0] - X[:, 1])]) + rng.normal(size=(200, 2))
    result = pc.evaluate(pc.CompactPCovR(), X, Y, cv=5)
    table, rows = result.within(site), result.by_sample.assign(site=np.repeat(site, 2))
    for q, (_, own) in enumerate(rows.groupby("outcome")):
        values = own[["observed", "predicted"]]
        centred = values - values.groupby(own["site"]).transform("mean")
        assert_close(table["r2"][q], r2_score(centred["observed"], centred["predicted"]))
        assert_close(table["r"][q], centred.corr().iloc[0, 1])
    by_site = result.by_label(site)
    assert list(table["n_below_chance"]) == list(
        (by_site["r2"] < 0).groupby(by_site["outcome"]).sum()
    )
    assert table["share_between"][0] == 1
    assert table["share_between"][1] < 0.1


def test_the_auc_within_sites_compares_only_their_own_subjects():
    rng, site = np.random.default_rng(0), np.arange(240) % 2
    X, y = rng.normal(size=(240, 4)) + 2 * site[:, None], rng.random(240) < 0.2 + 0.6 * site
    result = pc.evaluate(pc.PCovRClassifier(), X, y, cv=2)
    cells = [(site == s) & (result.fold_of[0] == k) for s in (0, 1) for k in (0, 1)]
    aucs = [roc_auc_score(y[rows], result.decision_values[0, rows, 0]) for rows in cells]
    [row] = result.within(site).itertuples()
    assert_close(row.auc, np.average(aucs, weights=[rows.sum() * y[rows].var() for rows in cells]))
    assert row.pooled_auc > 0.7
    assert row.share_between > 0.5


def test_the_column_observed_holds_what_was_observed():
    X, y, _, _ = scans([1] * 60)
    result = pc.evaluate(MODEL, X, y + 3 * X[:, 1], confounds=X[:, 1], cv=3)
    table, test = result.by_sample, result.fold_of[0] == 0
    assert_close(table["observed"].to_numpy(), y + 3 * X[:, 1])
    assert_close(r2_score(table["observed_adjusted"], table["predicted_adjusted"]), result.r2[0])
    fitted = pc.CompactPCovR(ridge=1.0).fit(
        X[~test], table["observed"][~test], confounds=X[~test, 1]
    )
    assert_close(table["predicted"].to_numpy()[test], fitted.predict(X[test], confounds=X[test, 1]))


def test_an_outcome_that_follows_the_number_of_scans_is_not_exchanged_across_it():
    # Nearly all patients have three scans, and nearly all controls one.
    counts = np.repeat([3, 1, 3, 1], [18, 18, 2, 2])
    persons = np.repeat(np.arange(40), counts)
    is_patient = np.repeat([True, False, False, True], [18, 18, 2, 2])[persons]
    sites = np.minimum(persons % 18, 3)
    X = np.random.default_rng(0).normal(size=(len(persons), 5))
    model = pc.PCovRClassifier().fit(X, is_patient)
    test = pc.validate(model, X, is_patient, persons=persons, blocks=sites).permutation
    assert "agreed in their number of scans" in test.scheme
