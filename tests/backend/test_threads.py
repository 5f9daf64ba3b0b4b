import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from pcovr_gpu import PcovRnnpCV, permutation_test
from pcovr_gpu.backend.threads import blas_threads, map_in_threads
from pcovr_gpu.solver.factorise import Factoriser, memory
from tests.support import SHAPES, assert_close, make_data, shaped


@pytest.fixture(autouse=True)
def two_blas_threads():
    with threadpool_limits(2, "blas"):
        if blas_threads() != 2:
            pytest.skip("the threads of this BLAS cannot be set")
        yield
        assert blas_threads() == 2


@pytest.fixture
def workers(monkeypatch):
    """The threads that factorise folds. Small folds are treated as large ones are."""
    seen, factorise = set(), Factoriser._from_gram

    def watched(*arguments):
        seen.add(threading.current_thread())
        return factorise(*arguments)

    monkeypatch.setattr(Factoriser, "_from_gram", watched)
    monkeypatch.setattr(memory, "_THREADED_SIDES", range(2000))
    monkeypatch.setattr(memory, "_HOST_STACK", 1)
    return seen


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("options", [{}, {"ridge": [0.1, 1], "loss": "yx"}], ids=str)
def test_threads_give_the_serial_result(workers, kind, options):
    with threadpool_limits(1, "blas"):
        serial = PcovRnnpCV(**options).fit(*shaped(kind))
    assert workers == {threading.current_thread()}
    threaded = PcovRnnpCV(**options).fit(*shaped(kind))
    assert len(workers) > 1
    assert_close(threaded.cv_surface_, serial.cv_surface_)
    assert_close(threaded.coef_, serial.coef_)


def test_folds_that_need_the_svd_get_it(workers):
    X, Y = shaped("tall")
    X = np.column_stack([X, X[:, 0] + 1e-6 * X[:, 1] ** 2])
    threaded = PcovRnnpCV().fit(X, Y)
    assert len(workers) > 1
    assert threaded.routes_ == ["svd"]
    assert_close(threaded.cv_losses_, PcovRnnpCV(solver="svd").fit(X, Y).cv_losses_)


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_threads_give_the_serial_null(workers, kind):
    def null():
        return permutation_test(PcovRnnpCV(cv=4), *shaped(kind), cv=3, n_permutations=5).null

    with threadpool_limits(1, "blas"):
        serial = null()
    assert_close(null(), serial)
    assert len(workers) > 1


@pytest.mark.parametrize(("budget", "is_threaded"), [(5e6, False), (35e6, True)])
def test_threads_stay_within_the_budget(workers, budget, is_threaded):
    X, Y = make_data(120, 300)
    tracemalloc.start()
    try:
        PcovRnnpCV(max_memory=budget, keep="coefficients").fit(X, Y)
        assert tracemalloc.get_traced_memory()[1] < budget
    finally:
        tracemalloc.stop()
    assert (len(workers) > 1) == is_threaded


def test_blas_is_serial_only_meanwhile():
    assert map_in_threads(lambda _: blas_threads(), range(5), 3) == [1] * 5
    with pytest.raises(ZeroDivisionError):
        map_in_threads(lambda n: 1 / n, [2, 1, 0], 3)


def test_overlapping_calls_leave_blas_as_it_was():
    """The fixture checks the count afterwards."""
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda n: list(map_in_threads(abs, [-n, n], 2)), range(200)))
    assert results == [[n, n] for n in range(200)]
