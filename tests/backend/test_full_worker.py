"""A worker that is nearly full does not load Numba, which would push its chunks to the disk."""

from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from pcovr_gpu.solver.compiled import Reading, Sweep

pytest.importorskip("numba")
distributed = pytest.importorskip("distributed")


@pytest.mark.parametrize(("room", "runs"), [(100_000_000, False), (5_000_000_000, True)])
def test_the_kernels_run_only_where_they_leave_room_for_the_chunks(monkeypatch, room, runs):
    limit = (psutil.Process().memory_info().rss + room) / 0.7
    manager = SimpleNamespace(memory_limit=limit, memory_spill_fraction=0.7)
    monkeypatch.setattr(distributed, "get_worker", lambda: SimpleNamespace(memory_manager=manager))
    monkeypatch.setattr("pcovr_gpu.solver.compiled.sweep.sys", SimpleNamespace(modules={}))
    sweep = Sweep(np.ones((4, 4), np.float32), np.arange(4), Reading(np.float32))
    assert sweep.can_run() == runs
