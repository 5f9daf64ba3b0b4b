"""A list of training sets gets the fits that each would get alone, whatever fails on the way."""

import traceback
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcovr_gpu as pc
from pcovr_gpu.estimators.engine import TrainingSet
from pcovr_gpu.inference.design import make_study
from pcovr_gpu.solver.iterate import Growth
from pcovr_gpu.solver.routes import planning
from pcovr_gpu.solver.routes.krylov_folds import FoldGrowth
from tests.solver.test_iterative import study
from tests.support import assert_close, before_each_pass, ignore_instability, make_data

pytestmark = [ignore_instability, pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning")]

X, Y = study(90, 240)
ROWS = np.arange(len(X))
GAPS = np.where((ROWS[:, None] % [7, 5]) == [1, 2], np.nan, Y)
CLASSES = pd.qcut(Y[:, 0], 3, labels=False)
BLOCKS = np.arange(240) // 130
COMPACT = pc.CompactPCovR(solver="iterative")
CLASSIFIER = pc.PCovRClassifier(solver="iterative", class_weight="balanced")


def sets_of(model, y):
    """The method of `model`, and a function that makes three sets of unequal size."""
    checked = make_study(model, X, y)

    def sets():
        tests = [ROWS[:10], ROWS[20:45], ROWS[50:55]]
        return [
            TrainingSet.of(checked.data.within(np.setdiff1d(ROWS, test)), held_out=test)
            for test in tests
        ]

    return checked.method, sets


def assert_same_fits(fits, expected, tolerance=1e-6):
    for fit, other in zip(fits, expected, strict=True):
        assert_close(fit.predicted.values, other.predicted.values, tolerance)
        for part, other_part in zip(fit.parts, other.parts, strict=True):
            assert_close(part.coef, other_part.coef, tolerance)


@pytest.fixture
def served(monkeypatch):
    """How many training sets each pass over X served."""
    counts = []
    before_each_pass(monkeypatch, lambda sets: counts.append(len(sets)))
    return counts


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (pc.CompactPCovR([2, 4], solver="iterative", partial_outcomes=True), GAPS),
        (pc.PcovRnnpCV(8, cv=3, solver="iterative"), Y),
        (pc.IndividualModels(COMPACT, partial_outcomes=True), GAPS),
        (pc.StackedBlocks(COMPACT, BLOCKS, cv=3), Y),
        (CLASSIFIER, CLASSES),
        (pc.StackedBlocks(CLASSIFIER, BLOCKS), CLASSES),
    ],
    ids=["compact", "published", "individual", "stack", "classifier", "stacked classifier"],
)
def test_sets_share_their_passes_and_get_their_own_fits(model, y, served):
    method, sets = sets_of(model, y)
    together = method.fit(sets())
    n_passes = len(served)
    assert max(served) == 3
    assert_same_fits(together, [method.fit([each])[0] for each in sets()])
    assert n_passes < 0.6 * (len(served) - n_passes)


def test_a_list_that_is_too_long_for_one_pass_runs_in_batches_and_in_order(served, monkeypatch):
    method, sets = sets_of(COMPACT, Y)
    expected = method.fit(sets())
    served.clear()
    monkeypatch.setattr(planning, "_MAX_SETS_PER_PASS", 2)
    assert_same_fits(method.fit(sets()), expected)
    assert max(served) == 2


def test_sets_start_over_on_the_other_route_if_iterating_fails(monkeypatch):
    method, sets = sets_of(COMPACT, Y)
    expected = method.fit(sets())
    monkeypatch.setattr(Growth, "max_passes", 6)
    fits = method.fit(sets())
    assert [fit.parts[0].routes for fit in fits] == [["gram", "truncated"]] * 3
    assert_same_fits(fits, expected)


def test_sets_start_over_alone_if_their_shared_pass_runs_out_of_memory(monkeypatch):
    method, sets = sets_of(COMPACT, Y)
    expected = method.fit(sets())

    def cramped(sets):
        if len(sets) > 1:
            raise MemoryError

    before_each_pass(monkeypatch, cramped)
    fits = method.fit(sets())
    assert [fit.parts[0].routes for fit in fits] == [["iterative"]] * 3
    assert_same_fits(fits, expected)


def test_a_set_whose_folds_do_not_converge_leaves_the_others_iterating(monkeypatch):
    method, sets = sets_of(pc.PcovRnnpCV(8, cv=3, solver="iterative"), Y)
    expected, start = method.fit(sets()), FoldGrowth.__init__

    def impatient_with_the_smallest(self, request, max_passes):
        start(self, request, max_passes)
        if len(request.Y) == 65:
            self.max_passes = 3

    monkeypatch.setattr(FoldGrowth, "__init__", impatient_with_the_smallest)
    fits = method.fit(sets())
    assert ["iterative" in fit.parts[0].routes for fit in fits] == [True, False, True]
    assert_same_fits(fits, expected)


def test_a_nested_evaluation_stays_outside_the_users_autocast_and_leaves_it_on(monkeypatch):
    torch = pytest.importorskip("torch")
    model = pc.CompactPCovR(solver="iterative", backend="torch", device="cpu", dtype="float32")
    seen = set()
    before_each_pass(monkeypatch, lambda sets: seen.add(torch.is_autocast_enabled("cpu")))
    expected = pc.evaluate(model, X, Y, cv=4).predictions
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert_close(pc.evaluate(model, X, Y, cv=4).predictions, expected, 1e-7)
        assert torch.is_autocast_enabled("cpu")
    assert seen == {False}


@pytest.mark.parametrize("shape", [(40, 100), (100, 10)], ids=["wide", "tall"])
@pytest.mark.parametrize("model", [pc.PcovRnnp(0.1), pc.PcovRnnpCV(5), pc.CompactPCovR()], ids=repr)
def test_a_reader_gets_from_fit_to_the_first_eigh_in_ten_calls(model, shape, monkeypatch):
    depths, eigh, package = [], np.linalg.eigh, str(Path(pc.__file__).parent)

    def noting(matrices):
        depths.append(sum(f.filename.startswith(package) for f in traceback.extract_stack()))
        return eigh(matrices)

    monkeypatch.setattr(np.linalg, "eigh", noting)
    model.fit(*make_data(*shape))
    assert 0 < depths[0] <= 10
