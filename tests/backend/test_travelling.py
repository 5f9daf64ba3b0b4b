"""What crosses between a Dask worker's host and its device, and between workers."""

import pickle

import numpy as np
import pytest

from pcovr_gpu import CompactPCovR
from pcovr_gpu.backend import PartialSums, add_terms, on_host
from pcovr_gpu.solver.data.chunkwise import _on_device
from tests.support import assert_close, make_data

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
torch = pytest.importorskip("torch")
from tests.backend.shadow_device import ShadowDevice  # noqa: E402

X, Y = make_data(64, 1500, 1)


def test_thin_arrays_cross_once_a_pass_however_many_chunks_there_are():
    model = CompactPCovR(1, ridge=10.0, cv=2, solver="iterative")
    expected, traffic = model.fit(X, Y).coef_, []
    model.set_params(backend="torch", device="meta")
    for n_chunks in (2, 8):
        chunked = da.from_array(X, chunks=(len(X) // n_chunks, -1))
        with dask.config.set(scheduler="sync"), ShadowDevice() as device:
            assert_close(model.fit(chunked, Y).coef_, expected)
        # Without a cluster nothing holds the chunks, so each fit sends X alike, in every pass.
        traffic.append(np.array([device.values_sent, device.values_read]))
    sent, fetched = traffic[1] - traffic[0]
    assert max(sent, fetched) < X.shape[1] * model.n_passes_


def test_what_a_worker_holds_on_its_device_reaches_another_worker():
    with ShadowDevice():
        held = _on_device(("torch", "meta", None), True, X)
        assert held.value.is_meta
        assert dask.sizeof.sizeof(held) >= X.nbytes  # or Dask would think nothing of moving it
        assert np.array_equal(pickle.loads(pickle.dumps(held)).value, X)

        here = PartialSums({"both": held.value, "here": held.value})
        arrived = pickle.loads(pickle.dumps(PartialSums({"both": held.value * 2})))
        total = add_terms(arrived.value, here.value).value
        assert total["both"].is_meta
        assert_close(on_host(total)["both"], 3 * X)
        assert_close(on_host(total)["here"], X)
