import tracemalloc

import numpy as np
import pytest

from pcovr_gpu import (
    CompactPCovR,
    MemoryBudgetError,
    MemoryBudgetWarning,
    PcovRnnp,
    PcovRnnpCV,
    permutation_test,
)
from pcovr_gpu.solver.data import blockwise
from pcovr_gpu.solver.factorise import factoriser
from tests.support import assert_close, make_data, shaped


def peak_of(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("shape", [(120, 20_000), (20_000, 120)])
@pytest.mark.parametrize(
    "options", [{}, {"ridge": [0.1, 1], "loss": "yx"}, {"dtype": "float32"}], ids=str
)
def test_a_memory_map_streams_within_the_budget(tmp_path, shape, options):
    X, Y = make_data(*shape)
    np.save(tmp_path / "X.npy", X.astype(np.float32))
    mapped, budget = np.load(tmp_path / "X.npy", mmap_mode="r"), 9_000_000
    options |= {"max_components": 3, "cv": 5}
    expected = PcovRnnpCV(**options).fit(np.array(mapped), Y)
    model = PcovRnnpCV(max_memory=budget, **options)
    results, peak = peak_of(lambda: (model.fit(mapped, Y).predict(mapped), model.transform(mapped)))
    assert peak < budget < mapped.nbytes
    tolerance = 1e-5 if "dtype" in options else 1e-8
    assert_close(model.cv_losses_, expected.cv_losses_, tolerance)
    assert_close(results[0], expected.predict(mapped), tolerance)
    assert_close(results[1], expected.x_scores_, tolerance)


@pytest.mark.parametrize("shape", [(50_000, 20), (50, 50_000)])
def test_no_square_matrix_of_the_long_side(shape):
    X, Y = make_data(*shape)
    assert peak_of(lambda: PcovRnnpCV().fit(X, Y))[1] < 8 * X.nbytes


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        (
            {"max_memory": "100kB"},
            r"needs at least [\d.]+ MB .* budget is 100 kB. Raise max_memory",
        ),
        ({"max_memory": "4MB", "keep": "components"}, "keep='coefficients'"),
        ({"max_memory": "4MB", "solver": "svd"}, "solver='gram'"),
    ],
)
def test_a_job_that_cannot_fit_is_refused_before_x_is_read(monkeypatch, options, advice):
    monkeypatch.delattr(blockwise.Matrix, "read")
    with pytest.raises(MemoryBudgetError, match=advice):
        PcovRnnpCV(**options).fit(*make_data(60, 5000))


def test_components_that_do_not_fit_are_left_out_with_a_warning():
    X, Y = make_data(60, 5000)
    with pytest.warns(MemoryBudgetWarning, match="only predicts"):
        model = PcovRnnp(0.001, max_memory="4MB").fit(X, Y)
    assert_close(model.coef_, PcovRnnp(0.001).fit(X, Y).coef_)


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_a_failed_allocation_retries_with_smaller_batches(put, monkeypatch, kind):
    X, Y = shaped(kind)
    expected, stack, sizes = PcovRnnpCV().fit(X, Y), factoriser.stack, []

    def cramped(items):
        sizes.append(len(items))
        if len(items) > room:
            raise MemoryError
        return stack(items)

    monkeypatch.setattr(factoriser, "stack", cramped)
    room = 1
    assert_close(PcovRnnpCV().fit(put(X), Y).cv_losses_, expected.cv_losses_)
    assert max(sizes) > 1
    room = 0
    with pytest.raises(MemoryBudgetError, match="smallest batches"):
        PcovRnnpCV(solver="gram").fit(put(X), Y)


@pytest.mark.parametrize(
    "options", [{"alpha": 0.0}, {"n_components": 90}, {"n_components": "cv", "alpha": 0.0}], ids=str
)
def test_permutations_that_need_a_full_eigh_keep_to_the_budget(options):
    X, Y = make_data(240, 260, 1)

    def null(**budget):
        model = CompactPCovR(**options, **budget)
        return permutation_test(model, X, Y, cv=2, n_permutations=40).null

    expected = null()
    found, peak = peak_of(lambda: null(max_memory=6_000_000))
    assert peak < 6_000_000
    assert_close(found, expected)
