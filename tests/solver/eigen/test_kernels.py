import importlib.util
import sys
from dataclasses import replace

import numpy as np
import pytest

from pcovr_gpu import PcovRnnpCV
from pcovr_gpu.backend.library import Library
from pcovr_gpu.solver import eigen
from pcovr_gpu.solver.eigen import kernels, secular
from tests.solver.eigen.host_cuda import host_launcher, require
from tests.solver.eigen.test_secular import CASES, SMOOTH, assert_equals_eigh, draw
from tests.support import assert_close, make_data


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    return host_launcher(kernels.cuda_source(), tmp_path_factory.mktemp("cuda"))


@pytest.fixture(params=["Array API", "Numba", "CUDA"])
def kernel(request, monkeypatch):
    found = kernels.REFERENCE
    if request.param == "Numba":
        pytest.importorskip("numba")
        found = kernels.numba_kernel()
    if request.param == "CUDA":
        found = kernels.cuda_kernel(request.getfixturevalue("launch"))
    monkeypatch.setattr(secular, "kernel_for", lambda like: found)
    return found


@pytest.mark.parametrize("case", CASES)
def test_equals_eigh(kernel, case):
    for rank, size in ((1, 40), (3, 67), (2, 128)):
        assert_equals_eigh(*draw(case, rank, rank, size))


@pytest.mark.parametrize("case", SMOOTH)
def test_ordinary_matrices_need_no_fallback(kernel, monkeypatch, case):
    monkeypatch.delattr(secular, "eigh_descending")
    for seed in range(20):
        assert_equals_eigh(*draw(case, 2, seed))


def test_a_search_equals_one_by_eigh(kernel, monkeypatch):
    X, Y = make_data(150, 400)
    model = PcovRnnpCV(10, ridge=[0.01, 1], cv=3)
    used = []
    spy = replace(kernel, find_roots=lambda *a: used.append(1) or kernel.find_roots(*a))
    monkeypatch.setattr(secular, "kernel_for", lambda like: spy)
    monkeypatch.setattr(secular, "_MIN_STACK_VALUES", 0)
    found = model.fit(X, Y).cv_surface_
    assert used
    monkeypatch.setattr(secular, "_MIN_STACK_VALUES", np.inf)
    assert_close(found, model.fit(X, Y).cv_surface_, 1e-11)


@pytest.mark.parametrize("card", ["sm_80", "sm_90"])
def test_the_cuda_source_compiles(card):
    require(importlib.util.find_spec("cupy") and importlib.util.find_spec("nvidia"), "NVRTC")
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(kernels.cuda_source(), "secular.cu", [], [])
    nvrtc.compileProgram(program, [f"--gpu-architecture={card}", "--std=c++17"])
    built = nvrtc.getCUBIN(program)
    assert built.startswith(b"\x7fELF")
    assert b".text.roots" in built
    assert b".text.vectors" in built


def test_one_launch_finds_all_roots_of_a_batch(launch):
    launched = []
    kernel = kernels.cuda_kernel(lambda name, *a: launched.append(name) or launch(name, *a))
    diagonal, update = draw("plain", 1, 0)
    origin, offset = kernel.find_roots(diagonal, update[..., 0] ** 2)
    assert launched == ["roots"]
    assert_close((origin + offset).sum(1), diagonal.sum(1) + np.sum(update**2, axis=(1, 2)), 1e-14)


def test_a_cuda_device_takes_the_cuda_kernel(launch, monkeypatch, forget_trials):
    monkeypatch.setattr(Library, "runs_host_kernels", lambda *a: False)
    monkeypatch.setattr(Library, "cuda_launcher", lambda *a: launch)
    assert kernels.kernel_for(np.zeros(1)).name == "CUDA"


def test_numba_is_used_when_present(forget_trials):
    expected = "Numba" if importlib.util.find_spec("numba") else "Array API"
    assert kernels.kernel_for(np.zeros(1)).name == expected


def test_without_numba_the_reference_serves_in_silence(monkeypatch, forget_trials):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.delitem(sys.modules, "pcovr_gpu.solver.eigen.host_kernel", raising=False)
    monkeypatch.delattr(eigen, "host_kernel", raising=False)
    assert kernels.kernel_for(np.zeros(1)) is kernels.REFERENCE


@pytest.mark.parametrize(
    ("turn", "reason"),
    [
        (lambda *a: kernels.turn_rows(*a) * (1 + 1e-9), "differs"),
        (lambda rows, *a: rows * np.nan, "differs"),
        (lambda *a: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_bad_kernel_is_dropped_with_one_warning(monkeypatch, forget_trials, turn, reason):
    monkeypatch.setattr(kernels, "numba_kernel", lambda: replace(kernels.REFERENCE, turn_rows=turn))
    with pytest.warns(RuntimeWarning, match=reason):
        assert_equals_eigh(*draw("plain", 2, 0))
    assert kernels.kernel_for(np.zeros(1)) is kernels.REFERENCE
