"""Weights that sum to a population must not push a search against the end of its range."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge

from pcovr_gpu import (
    CompactPCovR,
    IndividualModels,
    PCovR,
    PCovRClassifier,
    PcovRnnp,
    PcovRnnpCV,
    StackedBlocks,
)
from tests.support import assert_close, folds_of, ignore_odd_data

N, P = 30, 9000
RNG = np.random.default_rng(0)
FACTORS = RNG.normal(size=(N, 20)) / np.sqrt(np.arange(1, 21))
X = FACTORS @ RNG.normal(size=(20, P)) + 0.5 * RNG.normal(size=(N, P))
Y = FACTORS[:, :1] + 1.2 * RNG.normal(size=(N, 2))
WEIGHTS = RNG.lognormal(0, 0.3, N)
WEIGHTS /= WEIGHTS.mean()
POPULATION = 10_000 * WEIGHTS
FOLDS = folds_of(N, 3)
WITH_GAPS = np.where(np.arange(2 * N).reshape(N, 2) % 14 == 1, np.nan, Y)
HALVES = {"left": slice(6000), "right": slice(6000, None)}
PUBLISHED = PcovRnnpCV(10, ridge="cv", cv=FOLDS)

SEARCHES = {
    "compact": (CompactPCovR(), Y),
    "folds": (CompactPCovR(cv=FOLDS), Y),
    "counts": (CompactPCovR("cv", cv=FOLDS), Y),
    "ridge per outcome": (CompactPCovR(ridge_per_outcome=True), Y),
    "gaps": (CompactPCovR(partial_outcomes=True), WITH_GAPS),
    "iterative": (CompactPCovR(solver="iterative", cv=FOLDS), Y),
    "classifier": (PCovRClassifier(class_weight="balanced"), Y[:, 0] > 0),
    "stack": (StackedBlocks(CompactPCovR(), HALVES), Y),
    "stacked classifier": (StackedBlocks(PCovRClassifier(), HALVES), Y[:, 0] > 0),
    "each outcome": (IndividualModels(CompactPCovR(), partial_outcomes=True), WITH_GAPS),
    "published": (PUBLISHED, Y),
    "published, iterative": (clone(PUBLISHED).set_params(solver="iterative"), Y),
    "published, each outcome": (IndividualModels(PUBLISHED), Y),
}


def tuned_models(model):
    return getattr(model, "estimators_", [model])


@pytest.mark.parametrize("name", SEARCHES)
def test_the_scale_of_the_weights_does_not_weaken_the_ridges(name):
    model, y = SEARCHES[name]
    plain, population = (tuned_models(clone(model).fit(X, y, w)) for w in (WEIGHTS, POPULATION))
    for usual, found in zip(plain, population, strict=True):
        # By the definition of the ridge, this is how much weaker each one has become.
        weakening = found.n_features_in_ / (found.n_samples_ - 1)
        step = usual.ridges_[0] / usual.ridges_[1]
        assert usual.ridges_[0] == (3 if "published" in name else 100)
        assert 1 <= found.ridges_[0] / weakening / usual.ridges_[0] < step
        assert_close(found.ridges_[:-1] / found.ridges_[1:], np.full(len(found.ridges_) - 1, step))
        # An outcome that wants no ridge at all takes the weakest one of either grid.
        as_usual = np.maximum(found.ridge_ / weakening, 1e-6)
        steps_apart = np.log(as_usual / usual.ridge_) / np.log(step)
        assert np.all(np.abs(steps_apart) <= 1.5)


def test_the_chosen_ridge_is_the_best_by_another_librarys_held_out_errors():
    y, total = Y[:, 0], POPULATION.sum()
    model = CompactPCovR(cv=FOLDS).fit(X, y, POPULATION)
    centred = X - POPULATION @ X / total
    Z = centred / np.sqrt(POPULATION @ centred**2 / (total - 1))
    errors = np.zeros(len(model.ridges_))
    for train, test in FOLDS:
        for k, ridge in enumerate(model.ridges_):
            other = Ridge(ridge * (total - 1), solver="svd")
            other.fit(Z[train], y[train], POPULATION[train])
            errors[k] += POPULATION[test] @ (y[test] - other.predict(Z[test])) ** 2
    assert 100 < model.ridge_ == model.ridges_[np.argmin(errors)] < model.ridges_[0]


@ignore_odd_data
@pytest.mark.parametrize("model", [CompactPCovR(cv=FOLDS), PUBLISHED], ids=["compact", "published"])
@pytest.mark.parametrize(
    ("counts", "ridge"),
    [(1 + np.arange(N) % 3, "cv"), (np.full(N, 10), "cv"), (12 + np.arange(N) % 3, [0.5, 2.0])],
    ids=["frequencies", "largest frequencies", "listed ridges"],
)
def test_a_weight_of_k_counts_as_k_rows(model, counts, ridge):
    model, x = clone(model).set_params(ridge=ridge), X[:, :200]
    copies = np.repeat(np.arange(N), counts)
    folds = [[np.flatnonzero(np.isin(copies, rows)) for rows in fold] for fold in FOLDS]
    weighted = clone(model).fit(x, Y, counts)
    repeated = model.set_params(cv=folds).fit(x[copies], Y[copies])
    assert_close(weighted.ridges_, repeated.ridges_)
    assert_close(weighted.coef_, repeated.coef_)


def test_a_ridge_from_the_extended_grid_means_the_same_as_a_fixed_one():
    tuned = CompactPCovR().fit(X, Y, POPULATION)
    fixed = PcovRnnp(0, 0.5, ridge=tuned.ridge_, max_components=tuned.n_components_)
    assert tuned.ridge_ > 100
    assert_close(fixed.fit(X, Y, POPULATION).coef_, tuned.coef_)


def test_the_grid_of_a_tall_table_needs_no_extension():
    plain, population = (CompactPCovR().fit(X[:, :8], Y, w) for w in (WEIGHTS, POPULATION))
    assert_close(population.ridges_, plain.ridges_)
    assert_close(population.coef_, plain.coef_)


@pytest.mark.parametrize(
    "design", [{}, {"confounds": FACTORS[:, 1], "deconfound": "x"}], ids=["plain", "confounds"]
)
@pytest.mark.parametrize(
    "model",
    [PCovR(), PCovR("cv", cv=FOLDS), PcovRnnpCV(10, cv=FOLDS, rule="min")],
    ids=["scree test", "count", "lam"],
)
def test_the_other_searches_do_not_depend_on_the_scale_of_the_weights(model, design):
    plain, population = (clone(model).fit(X, Y, w, **design) for w in (WEIGHTS, POPULATION))
    assert population.n_components_ == plain.n_components_
    assert population.alpha_ == pytest.approx(P / (P + 2), rel=1e-12)
    assert_close(population.coef_, plain.coef_)
