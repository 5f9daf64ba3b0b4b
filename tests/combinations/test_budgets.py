"""For every pair of choices, NumPy allocates no more than `max_memory` beyond X and the result."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.base import is_classifier
from sklearn.pipeline import make_pipeline

import pcovr_gpu as pc
from pcovr_gpu.estimators import CountLog
from tests.combinations.choices import (
    CHOICES,
    MODELS,
    covering_cases,
    has_blocks,
    name_of,
    refusals,
)
from tests.combinations.studies import configured

BUDGET = 5_000_000  # X takes about as much
TASKS = {
    "evaluate": {"cv": 2},
    "permutation_test": {"cv": 2, "n_permutations": 3},
    "pattern_test": {"n_permutations": 200},
    "bootstrap": {"n_resamples": 2},
    "split_half": {"n_splits": 1},
    "calibrate_and_validate": {"calibration": 0.7, "cv": 2},
}
VARIED = {"task": ["fit", *TASKS], "wrapper": [None], "backend": [None], "presented": [None]}
CASES = covering_cases(CHOICES | VARIED | {"tight": [True]})[0]


def data_of(case):
    n_rows, n_nodes = (140, 95) if case.wide else (2500, 15)
    rng, rows, upper = np.random.default_rng(0), np.arange(n_rows), np.triu_indices(n_nodes, 1)
    traits = rng.normal(size=(n_rows, 2))
    X = 0.01 * (
        traits @ rng.normal(size=(2, len(upper[0]))) + rng.normal(size=(n_rows, len(upper[0])))
    )
    X[3, upper[0] == 0] += np.nan if case.x_gaps else 0
    Y = traits + rng.normal(size=traits.shape)
    Y[rows % 7 == 0, 1] += np.nan if case.y_gaps else 0
    design = {"groups": rows // 10} if case.groups else {}
    if case.confounds:
        design["confounds"] = pd.DataFrame({"motion": np.sin(rows), "site": (rows % 3).astype(str)})
        design |= {} if is_classifier(MODELS[case.model][0]) else {"deconfound": case.confounds}
    return X, Y[:, 0] > 0 if is_classifier(MODELS[case.model][0]) else Y, design


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", [case for case in CASES if not refusals(case)], ids=name_of)
def test_max_memory_holds(case, tmp_path):
    X, y, design = data_of(case)
    model = MODELS[case.model][0]
    model = configured(
        model, max_memory=BUDGET, impute=case.x_gaps, dtype="float32" if case.float32 else None,
        blocks=np.arange(X.shape[1]) // 60 % 2 if has_blocks(case) else None,
        **({"partial_outcomes": True} if case.y_gaps else {}),
    )  # fmt: skip
    options = dict(TASKS.get(case.task, {}))
    options |= {"checkpoint": tmp_path / "run"} if case.task == "evaluate" else {}
    options |= {"feature_sets": np.arange(X.shape[1]) % 100} if case.task == "pattern_test" else {}
    if case.task == "fit":
        run = lambda: model.fit(X, y, **design).predict(X, confounds=design.get("confounds"))  # noqa: E731
    else:
        model = make_pipeline(pc.MatrixLog(), model) if case.embedding else model
        run = partial(getattr(pc, case.task), model, X, y, **design, **options)
    assert peak_of(run) <= 1.2 * BUDGET


def peak_of(work):
    tracemalloc.start()
    try:
        result = work()
        with_result, peak = tracemalloc.get_traced_memory()
        del result
        return peak - (with_result - tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_permutations_of_many_outcomes_are_made_within_the_budget():
    X, Y = np.split(np.random.default_rng(0).normal(size=(1000, 25)), [10], axis=1)
    model = pc.CompactPCovR(2, ridge=1.0, max_memory=2e7)
    test = partial(pc.permutation_test, model, X, Y, cv=2, n_permutations=63)
    assert peak_of(test) <= model.max_memory


def test_matrices_are_embedded_within_the_budget():
    X = np.tile(np.corrcoef(np.random.default_rng(0).normal(size=(30, 90))), (1500, 1, 1))
    embed = partial(pc.MatrixLog(fisher_z=False, max_memory=1e6).fit_transform, X)
    assert peak_of(embed) <= 1e6


@pytest.mark.parametrize(
    "function", [partial(pc.bootstrap, n_resamples=2), partial(pc.split_half, n_splits=1)]
)
def test_loadings_that_alone_pass_the_budget_are_said(function):
    X = np.random.default_rng(0).normal(size=(20, 20_000))
    with pytest.warns(pc.MemoryBudgetWarning, match="The loadings of the"):
        function(pc.CompactPCovR(max_memory="6MB", keep="components"), X, X[:, 0])


def test_counts_are_embedded_within_the_budget():
    counts = np.ones((1000, 1000), dtype=np.float16)
    assert peak_of(partial(CountLog(max_memory=1e6).fit_transform, counts)) <= 1e6


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_map_of_float16_is_never_widened_whole(tmp_path):
    rng, shape = np.random.default_rng(0), (200, 11_175)
    np.save(tmp_path / "x.npy", rng.standard_normal(shape, np.float32).astype(np.float16))
    X, model = np.load(tmp_path / "x.npy", mmap_mode="r"), pc.CompactPCovR(max_memory=8e6)
    y = X[:, 0] + rng.normal(size=len(X))
    assert 2 * X.nbytes > model.max_memory
    model.fit(X, y).predict(X)  # Numba's own memory for compiling is outside the budget.
    assert peak_of(lambda: model.fit(X, y).predict(X)) <= model.max_memory


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("shape", "n_components"), [((60, 11_000), 20), ((8000, 20), 6)], ids=["wide", "tall"]
)
def test_a_stack_joins_its_blocks_within_the_budget(shape, n_components):
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=shape), rng.normal(size=(shape[0], 2))
    inner = pc.CompactPCovR(n_components, ridge=1.0, max_memory=4e6)
    blocks = np.arange(shape[1]) * 2 // shape[1]
    assert peak_of(lambda: pc.StackedBlocks(inner, blocks=blocks).fit(X, Y)) <= 4e6


def test_predictions_of_a_stack_that_crowd_the_budget_are_said():
    X, Y = np.split(np.random.default_rng(0).normal(size=(400, 60)), [20], axis=1)
    stack = pc.StackedBlocks(pc.CompactPCovR(ridge=1.0, max_memory=6e6), blocks=np.arange(20) // 4)
    with pytest.warns(pc.MemoryBudgetWarning, match="of its blocks' predictions"):
        stack.fit(X, Y)
