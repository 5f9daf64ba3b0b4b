"""The compiled CPU kernels give what plain NumPy gives, wherever X lies and however it is cut."""

import logging
import os
import subprocess
import sys

import numpy as np
import pytest

import pcovr_gpu as pc
from pcovr_gpu.backend import library
from pcovr_gpu.solver.compiled import Reading, Sweep, sweep, widened_float16
from pcovr_gpu.solver.data import blockwise
from tests.solver.factorise.test_memory import peak_of
from tests.solver.test_iterative import GAPS_IN_X, ROWS, SITES, X, Y, study
from tests.support import assert_close, ignore_instability

pytest.importorskip("numba")
pytestmark = [ignore_instability, pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning")]


@pytest.fixture
def products(monkeypatch):
    """Send even a small X to the kernels, in two threads, and list the products that they take."""
    monkeypatch.setattr(blockwise, "_LEAST_TO_COMPILE", 0)
    monkeypatch.setattr(blockwise, "_LEAST_TO_COMPILE_IF_SLOW", 0)
    monkeypatch.setattr(library, "blas_threads", lambda: 2)
    taken, left_product = [], Sweep.left_product
    monkeypatch.setattr(
        Sweep, "left_product", lambda self, v: taken.append(self.reading) or left_product(self, v)
    )
    return taken


@pytest.mark.parametrize("seed", range(12))
def test_any_shape_rows_and_number_of_vectors(seed, monkeypatch):
    monkeypatch.setattr(sweep, "BAND_ROWS", 24)
    rng = np.random.default_rng(seed)
    n, p, k = (int(rng.integers(1, most)) for most in (90, [40, 9000][seed % 2], 40))
    # The matrix is a view, surrounded by values that would spoil any product that touched them.
    around = np.full((2 * n, p + 7), np.nan, np.float32)
    data = around[::2, 3 : p + 3]
    rows = rng.integers(n, size=rng.integers(1, 2 * n + 1))
    data[rows] = rng.normal(size=(len(rows), p))
    values = data[rows].astype(float)
    left, right = rng.normal(size=(k, len(rows))), rng.normal(size=(k, p))
    alone, shared = (Sweep(data, rows, Reading(np.float32), n_threads) for n_threads in (1, 3))
    assert alone.can_run()
    assert_close(alone.left_product(left), left @ values, 1e-5)
    assert_close(alone.right_product(right), right @ values.T, 1e-5)
    np.testing.assert_array_equal(shared.left_product(left), alone.left_product(left))
    np.testing.assert_array_equal(shared.right_product(right), alone.right_product(right))


@pytest.mark.parametrize("seed", range(6))
def test_both_products_slab_by_slab(seed):
    rng = np.random.default_rng(seed)
    n, p, k = (int(rng.integers(1, most)) for most in (90, 1500, 12))
    around = np.full((n, p + 7), np.nan, np.float32)  # A read beyond a row would spoil the result.
    data, rows = around[:, 3 : p + 3], rng.integers(n, size=n)
    data[:] = rng.normal(1, 1, (n, p))
    centre = rng.normal(1, 1, p).astype(np.float32) if seed % 2 else None
    values = data[rows].astype(float) - (0 if centre is None else centre)
    vectors, factors = rng.normal(size=(k, n)), rng.random((k if seed % 3 else 1, p))
    matrix = Sweep(data, rows, Reading(np.float32, centre), n_threads=1 + seed % 3)
    expected = (vectors @ values * factors) @ values.T
    assert_close(matrix.both_products(vectors, factors, width=288), expected, 1e-5)


def test_a_fit_in_slabs_equals_one_that_reads_x_twice(products, monkeypatch):
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(80, 3)) @ rng.normal(size=(3, 2000)) + rng.normal(500, 1, (80, 2000))
    y, coefficients, n_in_slabs = wide[:, 0] + rng.normal(size=80), [], []
    calls, both_products = [], Sweep.both_products
    monkeypatch.setattr(Sweep, "both_products", lambda *a: calls.append(1) or both_products(*a))
    for cache_bytes in (0, 10**6):
        monkeypatch.setattr(sweep, "cache_bytes_per_thread", lambda size=cache_bytes: size)
        coefficients.append(pc.CompactPCovR(solver="iterative").fit(wide, y).coef_)
        n_in_slabs.append(len(calls))
    assert n_in_slabs[0] == 0 < n_in_slabs[1]
    assert_close(*coefficients, 1e-9)


def test_a_threads_share_of_the_cache_is_read_from_the_system(tmp_path):
    caches = [("1024K", "00000000,00000003"), ("32768K", "000000ff,000000ff"), ("", "1")]
    for k, (size, mask) in enumerate(caches):
        folder = tmp_path / "cache" / f"index{k}"
        folder.mkdir(parents=True)
        (folder / "size").write_text(f"{size}\n")
        (folder / "shared_cpu_map").write_text(f"{mask}\n")
    assert sweep.cache_bytes_per_thread(tmp_path) == 32 * 2**20 // 16
    assert sweep.cache_bytes_per_thread(tmp_path / "another system") == 0


@pytest.mark.parametrize(
    "data",
    [np.ones((4, 5), "f4", order="F"), np.ones((4, 5), ">f4"), np.ones((4, 5), "f4")[::-1]],
    ids=["columns together", "other byte order", "rows reversed"],
)
def test_other_layouts_are_left_to_numpy(data):
    assert not Sweep(data, np.arange(4), Reading(np.float32)).can_run()


def test_every_float16_is_widened_exactly_in_any_layout():
    values = np.arange(2**16).astype(np.uint16).view(np.float16).reshape(256, 256)
    for block in (values, values.T, values[3::2, 5:250], values[:, ::2], values[:0]):
        np.testing.assert_array_equal(widened_float16(block), block.astype(np.float32))


def test_a_processor_with_narrow_registers_and_no_float16_instruction(tmp_path):
    script = (
        "import numpy as np; from pcovr_gpu.solver.compiled import Reading, Sweep, sweep\n"
        "assert sweep._widening_errors() == 0\n"
        "assert Sweep(np.ones((2, 2), 'f2'), np.arange(2), Reading(np.float32)).can_run()"
    )
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": tmp_path}
    subprocess.run([sys.executable, "-c", script], env=os.environ | target, check=True)


def test_a_fit_of_float16_with_gaps_weights_and_a_far_mean(products, tmp_path):
    np.save(tmp_path / "x.npy", (GAPS_IN_X + 30).astype(np.float16))
    x, weights = np.load(tmp_path / "x.npy", mmap_mode="r"), ROWS % 4

    def results(x, solver):
        model = pc.CompactPCovR(cv=5, impute=True, solver=solver)
        model.fit(x, Y, sample_weight=weights)
        held_out = pc.evaluate(model, x, Y, cv=3, confounds=SITES).predictions
        return model.coef_, model.x_loadings_, model.predict(x), held_out

    found = results(x, "iterative")
    assert {(each.exponent, each.gaps) for each in products} == {
        (1, "zero"), (1, "mark"), (2, "zero"), (4, "zero"),
    }  # fmt: skip
    n_products = len(products)
    expected = results(np.asfortranarray(x, float), "auto")
    assert len(products) == n_products
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, 1e-6)


def test_a_column_of_nothing_but_gaps_in_the_training_rows_gets_no_weight(products):
    x, weights = GAPS_IN_X.astype(np.float16), (ROWS % 7) / 3
    x[weights > 0, 5] = np.nan
    model = pc.CompactPCovR(impute=True).fit(x, Y, sample_weight=weights)
    assert products
    assert not model.coef_[:, 5].any()
    assert model.x_mean_[5] == 0


def test_float16_is_never_widened_whole(products):
    x, y = study(700, 3000, 1)
    x, model = x.astype(np.float16), pc.CompactPCovR(solver="iterative", impute=True, ridge=10)
    model.set_params(keep="coefficients").fit(x[:50], y[:50])  # Compiling takes memory too.
    assert peak_of(lambda: model.fit(x, y))[1] < 2 * x.nbytes


def test_a_kernel_that_is_wrong_is_dropped_with_a_warning(products, monkeypatch, forget_trials):
    right_product = Sweep.right_product
    monkeypatch.setattr(Sweep, "right_product", lambda *a: right_product(*a) * (1 + 1e-9))
    x, model = GAPS_IN_X.astype(np.float16), pc.CompactPCovR(cv=5, impute=True)
    with pytest.warns(RuntimeWarning, match="differs from the reference by 1.0e-09"):
        found = model.set_params(solver="iterative").fit(x, Y).coef_
    expected = model.set_params(solver="auto").fit(np.asfortranarray(x, float), Y).coef_
    assert_close(found, expected, 1e-6)


def test_a_large_fit_without_numba_says_once_what_it_would_save(
    products, monkeypatch, forget_trials, caplog
):
    monkeypatch.setattr(sweep, "find_spec", lambda name: None)
    model = pc.CompactPCovR(solver="iterative")
    with caplog.at_level(logging.WARNING, "pcovr_gpu"):
        model.fit(X, Y)
        assert not caplog.text
        monkeypatch.setattr(sweep, "_LEAST_FOR_ADVICE", X.size)
        model.fit(X, Y).fit(X, Y)
    assert (caplog.text.count("the extra 'fast'"), products) == (1, [])
