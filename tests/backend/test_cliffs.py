"""What would be slow or inaccurate on a device is avoided, or is said."""

import os
import subprocess
import sys

import numpy as np
import pytest

import pcovr_gpu as pc
from pcovr_gpu.backend import cuda, library, linalg
from tests.support import assert_close, make_data


@pytest.mark.parametrize(
    ("limit", "value"), [("_MAX_MATRICES_PER_CALL", 4), ("_MAX_VALUES_PER_CALL", 36)]
)
def test_a_stack_for_eigh_is_cut_by_count_and_by_size(monkeypatch, limit, value):
    rows, counts, eigh = np.random.default_rng(0).normal(size=(2, 5, 3, 3)), [], np.linalg.eigh
    monkeypatch.setattr(linalg, limit, value)
    monkeypatch.setattr(np.linalg, "eigh", lambda a: counts.append(a.size // 9) or eigh(a))
    values = linalg.eigh_descending(rows @ rows.mT)[0]
    assert counts == [4, 4, 2]
    assert_close(values, np.linalg.svd(rows, compute_uv=False) ** 2)


def test_a_step_that_moves_to_the_host_is_said(monkeypatch):
    monkeypatch.setattr(library.Library, "eigh_limit", lambda self, device: 10)
    monkeypatch.setattr(library.Library, "is_host", lambda self, device: False)
    with pytest.warns(pc.SlowRouteWarning, match="runs on the CPU"):
        assert_close(linalg.eigh_descending(np.diag(np.arange(200.0)))[0], np.arange(200.0)[::-1])


def test_autocast_costs_no_accuracy():
    torch = pytest.importorskip("torch")
    X, Y = make_data(50, 200)
    X, model = torch.tensor(X, dtype=torch.float32), pc.CompactPCovR(ridge=1.0, dtype="float32")
    expected = model.fit(X, Y).predict(X)
    with torch.autocast("cpu"):
        assert_close(model.fit(X, Y).predict(X), expected, 1e-7)


def test_about_as_many_rows_as_edges_need_no_svd_at_a_ridge_that_is_not_chosen():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 150)) + 3 * rng.normal(size=(150, 1))
    y, model = X[:, 0] + 3 * rng.normal(size=150), pc.CompactPCovR(dtype="float32")
    assert "svd" not in model.fit(X, y).routes_
    assert_close(model.coef_, pc.CompactPCovR(solver="svd").fit(X, y).coef_, 1e-6)
    exact = pc.CompactPCovR(dtype="float32", ridge=1e-12).fit(X, y)
    assert "svd" in exact.routes_


def test_a_cache_that_cupy_cannot_write_is_replaced(tmp_path, monkeypatch):
    pytest.importorskip("cupy")
    (tmp_path / "file").touch()
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "file" / "cupy"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(cuda.importlib, "import_module", str)
    monkeypatch.delitem(sys.modules, "cupy")
    with pytest.warns(pc.SlowRouteWarning, match="Set CUPY_CACHE_DIR"):
        cuda.import_cupy()
    assert os.access(os.environ["CUPY_CACHE_DIR"], os.W_OK)


def test_a_damaged_numba_cache_is_filled_again(tmp_path):
    pytest.importorskip("numba")
    program = (
        "import numpy; from pcovr_gpu.solver.eigen.kernels import kernel_for\n"
        "print(kernel_for(numpy.zeros(1)).name)"
    )

    def kernel():
        command = [sys.executable, "-W", "error", "-c", program]
        return subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})

    first, indexes = kernel(), list(tmp_path.rglob("*.nbi"))
    for index in indexes:
        index.write_bytes(b"")
    assert kernel() == first != b"Array API\n"
    assert indexes
    assert all(index.stat().st_size for index in indexes)
