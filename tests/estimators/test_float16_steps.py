"""The steps before a model compute with float16 as they do with the same values in float32."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pcovr_gpu as pc
from pcovr_gpu.backend import Chunks, to_numpy
from pcovr_gpu.estimators import CountLog
from pcovr_gpu.estimators.checks import check_matrix
from pcovr_gpu.inference.running import fingerprint
from pcovr_gpu.solver.data.chunkwise import _on_device
from tests.support import assert_close

SERIES = np.random.default_rng(0).normal(size=(30, 6, 40))
MATRICES = np.array([np.corrcoef(series) for series in SERIES], dtype=np.float16)
FISHER_Z = np.arctanh(MATRICES[:, *np.triu_indices(6, 1)])
OUTCOME = FISHER_Z[:, 0] + SERIES[:, 0, 0] / 10


@pytest.mark.parametrize("library", ["numpy", "torch", "dask.array"])
@pytest.mark.parametrize(
    ("step", "X"), [(pc.MatrixLog(), FISHER_Z), (pc.MatrixLog(fisher_z=False), MATRICES)]
)
def test_the_matrix_logarithm(library, step, X):
    result = step.fit_transform(pytest.importorskip(library).asarray(X))
    result = result.compute() if library == "dask.array" else to_numpy(result)
    assert result.dtype == np.float32
    assert_close(result, step.fit_transform(X.astype(np.float32)), 1e-7)


def test_the_logarithm_of_counts():
    counts = np.abs(1000 * FISHER_Z).round()
    result = CountLog().fit_transform(counts)
    np.testing.assert_array_equal(result, np.log1p(counts.astype(np.float32)), strict=True)


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize("last", [Ridge(), pc.CompactPCovR(1, ridge=1.0)])
def test_the_steps_of_other_libraries(container, last):
    model = make_pipeline(StandardScaler(), last)
    half, single = (
        pc.evaluate(model, container(X), OUTCOME, cv=2).predictions
        for X in (FISHER_Z, FISHER_Z.astype(np.float32))
    )
    np.testing.assert_array_equal(half, single)


def test_a_checkpoint_takes_them_for_the_same_data():
    assert fingerprint(FISHER_Z) == fingerprint(FISHER_Z.astype(np.float32))


def test_a_mask_does_not_widen_it():
    masked = np.ma.masked_less(FISHER_Z, -0.2)
    chunks = Chunks(pytest.importorskip("dask.array").from_array(masked, asarray=False))
    for X in (check_matrix(masked, "X"), chunks.array.compute()):
        np.testing.assert_array_equal(X, np.where(masked.mask, np.nan, FISHER_Z), strict=True)


def test_a_worker_keeps_its_chunk_in_float16_on_its_device():
    pytest.importorskip("torch")
    from tests.backend.shadow_device import ShadowDevice

    with ShadowDevice():
        held = _on_device(("torch", "meta", None), True, FISHER_Z).value
        assert held.is_meta
        np.testing.assert_array_equal(to_numpy(held), FISHER_Z, strict=True)
