import logging
import re
import subprocess
import sys

import array_api_strict
import numpy as np
import pytest

from pcovr_gpu import BackendUnavailableError, PcovRnnpCV, SlowRouteWarning
from pcovr_gpu.backend import cupy_library, parse_bytes
from pcovr_gpu.backend.host import cgroup_headroom
from tests.conftest import GPUS, VISIBLE
from tests.support import assert_close, make_data, shaped

X, Y = make_data(40, 6)
without_gpu = pytest.mark.skipif(bool(GPUS), reason="needs a machine with no GPU")


@pytest.mark.parametrize("place", VISIBLE)
def test_a_named_backend_computes_there_and_answers_in_kind(put, place):
    backend, device = place.split(":", 1)
    model = PcovRnnpCV(backend=backend, device=device).fit(put(X), Y)
    assert (model.backend_, model.device_) == (backend, device)
    assert type(model.coef_) is type(put(X))
    assert isinstance(model.predict(X), np.ndarray)
    assert_close(model.coef_, PcovRnnpCV().fit(X, Y).coef_)


def test_auto_takes_a_gpu_or_numpy_and_says_which(caplog):
    with caplog.at_level(logging.INFO, logger="pcovr_gpu"):
        model = PcovRnnpCV(backend="auto").fit(X, Y)
    assert (model.backend_ == "numpy") == (not GPUS)
    assert f"chose {model.backend_}" in caplog.text


@without_gpu
@pytest.mark.parametrize("reason", ["device(s) is/are busy or unavailable", "out of memory"])
def test_auto_warns_of_a_card_that_is_there_but_cannot_be_used(reason, monkeypatch):
    cuda = pytest.importorskip("torch").cuda

    def fail():
        raise RuntimeError(f"CUDA error: {reason}")

    monkeypatch.setattr(cuda, "device_count", lambda: 1)
    monkeypatch.setattr(cuda, "_lazy_init", fail)
    with pytest.warns(SlowRouteWarning, match=f"torch: CUDA error: {re.escape(reason)}"):
        assert PcovRnnpCV(backend="auto").fit(X, Y).backend_ == "numpy"
    assert PcovRnnpCV(backend="auto", device="cpu").fit(X, Y).backend_ == "numpy"


@without_gpu
def test_auto_warns_of_a_driver_that_is_too_old_but_not_of_a_job_without_a_card(
    monkeypatch, tmp_path
):
    runtime = pytest.importorskip("cupy").cuda.runtime
    monkeypatch.setattr(cupy_library, "_DRIVER_FILE", tmp_path)

    def failing_with(name):
        def count():
            raise RuntimeError(name)

        monkeypatch.setattr(runtime, "getDeviceCount", count)

    failing_with("cudaErrorInsufficientDriver")
    with pytest.warns(SlowRouteWarning, match="cupy: "):
        PcovRnnpCV(backend="auto").fit(X, Y)
    failing_with("cudaErrorNoDevice")
    assert PcovRnnpCV(backend="auto").fit(X, Y).backend_ == "numpy"


@without_gpu
@pytest.mark.parametrize(
    ("backend", "device"), [("cupy", None), ("torch", "cuda:1"), (None, "cuda")]
)
def test_a_named_gpu_never_falls_back(backend, device):
    with pytest.raises(BackendUnavailableError, match="backend="):
        PcovRnnpCV(backend=backend, device=device).fit(X, Y)


@pytest.mark.parametrize("device", ["cuda:99", "cdua:0"])
@pytest.mark.parametrize("backend", [None, "auto"])
def test_a_named_device_works_or_says_so(backend, device):
    with pytest.raises(BackendUnavailableError, match=device):
        PcovRnnpCV(backend=backend, device=device).fit(X, Y)


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "array_api_compat.cupy", None)
    with pytest.raises(BackendUnavailableError, match="extra 'cuda13'"):
        PcovRnnpCV(backend="cupy").fit(X, Y)


@pytest.mark.parametrize("kind", ["wide", "tall"])
@pytest.mark.parametrize(("device", "tolerance"), [("no_float64", 2e-3), ("device2", 1e-8)])
def test_devices_that_lack_or_do_not_default_to_float64(kind, device, tolerance):
    X, Y = shaped(kind)
    X = X.astype(np.float32)
    there = array_api_strict.asarray(X, device=array_api_strict.Device(device))
    assert_close(
        PcovRnnpCV().fit(there, Y).predict(there), PcovRnnpCV().fit(X, Y).predict(X), tolerance
    )


def test_importing_loads_no_heavy_library():
    heavy = "{'torch', 'cupy', 'matplotlib', 'dask', 'distributed'}"
    program = f"import sys, pcovr_gpu; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("text", "size"), [("500MB", 5e8), ("1.5 gb", 1.5e9), ("2GiB", 2**31), (1e6, 1e6)]
)
def test_sizes(text, size):
    assert parse_bytes(text) == size


@pytest.mark.parametrize(
    ("membership", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/job/step\n3:cpu:/",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_limit_on_a_parent_control_group_counts(tmp_path, membership, folder, files):
    (tmp_path / "cgroup").write_text(membership)
    for group, limit in ((tmp_path / folder, "1000"), (tmp_path / folder / "step", "max")):
        group.mkdir(parents=True)
        (group / files[0]).write_text(limit)
        (group / files[1]).write_text("700")
        (group / "memory.stat").write_text(f"anon 600\n{files[2]} 100\n")
    assert cgroup_headroom(tmp_path / "cgroup", tmp_path) == [400]
