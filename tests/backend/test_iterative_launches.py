"""What the iterative route would cost a card, in launches, waits and bytes that are written."""

import numpy as np
import pytest

from pcovr_gpu import CompactPCovR, evaluate
from pcovr_gpu.simulate import connectome_study
from pcovr_gpu.solver.iterate.products import CentredX
from tests.support import assert_close, before_each_pass, make_data

pytest.importorskip("torch")
from tests.backend.shadow_device import ShadowDevice

ITERATIVE = {"solver": "iterative", "backend": "torch", "device": "meta"}


@pytest.mark.parametrize(
    ("analysis", "most"),
    [
        (CompactPCovR.fit, (2_500, 120)),
        (lambda *arguments: evaluate(*arguments, cv=5), (6_000, 350)),
    ],
    ids=["fit", "nested evaluation"],
)
def test_600_subjects_with_4950_edges_and_7_outcomes(analysis, most, forget_trials):
    study = connectome_study(n_samples=600, n_nodes=100, n_targets=7, random_state=0)
    with ShadowDevice() as device:
        analysis(CompactPCovR(**ITERATIVE), study.X, study.Y)
    assert device.launches <= most[0]
    assert device.waits <= most[1]


def test_a_lanczos_step_takes_no_more_launches_for_more_folds():
    def launches_in_each_pass(n_folds):
        counts = []
        with ShadowDevice() as device, pytest.MonkeyPatch.context() as patch:
            before_each_pass(patch, lambda sets: counts.append(device.launches))
            CompactPCovR(2, ridge=30, cv=n_folds, **ITERATIVE).fit(*make_data(80, 400, 2))
        return np.median(np.diff(counts))

    assert launches_in_each_pass(8) <= launches_in_each_pass(2) < 150


@pytest.mark.parametrize(("dtype", "is_kept"), [(np.float32, True), (np.float16, False)])
def test_a_device_centres_and_casts_x_once_unless_it_is_float16(dtype, is_kept, monkeypatch):
    X, Y = make_data(60, 500, 1)
    X = np.where(np.arange(X.size).reshape(X.shape) % 97 == 0, np.nan, X + 20).astype(dtype)
    prepared, block = [], CentredX._block
    monkeypatch.setattr(CentredX, "_block", lambda *a: prepared.append(a[1]) or block(*a))
    with ShadowDevice():
        model = CompactPCovR(2, ridge=1, impute=True, **ITERATIVE).fit(X, Y)
    assert model.n_passes_ > 6
    # The ridge and the components are found in two stages, and each prepares X for itself.
    assert len(prepared) <= 2 if is_kept else len(prepared) == model.n_passes_
    expected = CompactPCovR(2, ridge=1, impute=True).fit(X.astype(float), Y)
    assert_close(model.coef_, expected.coef_, 1e-6)
