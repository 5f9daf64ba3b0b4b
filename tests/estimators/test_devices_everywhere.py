"""Arrays on a device are taken inside containers too, and work leaves a GPU only with a warning."""

import array_api_strict
import numpy as np
import pytest

import pcovr_gpu as pc
from pcovr_gpu import solver
from pcovr_gpu.backend import choice, to_numpy
from tests.support import assert_close, make_data

X, Y = make_data(40, 6)
ROWS, MOTION, MODEL = np.arange(40), np.sin(np.arange(40)), pc.CompactPCovR(2)


def listed(put, values):
    return [put(value) for value in values]


def fitted(model, x=X, y=Y, **design):
    return model.fit(x, y, **design).coef_


def round_trip(put):
    model = pc.PCovR(2).fit(X, Y, confounds=MOTION)
    return model.inverse_transform(model.transform(put(X), confounds=put(MOTION)))


def joint_sigma(put):
    root = solver.gram_sqrt(X)
    C = put(to_numpy(solver.ols(root, put(Y))))
    return solver.joint_svd(root.s, C, y_weight=put(0.1), x_weight=put(0.2)).sigma


CALLS = {
    "rows": lambda put: fitted(MODEL, listed(put, X), listed(put, Y)),
    "design": lambda put: fitted(
        MODEL, sample_weight=listed(put, ROWS % 3), groups=listed(put, ROWS // 2)
    ),
    "named confounds": lambda put: fitted(MODEL, confounds={"motion": put(MOTION)}),
    "labels": lambda put: fitted(pc.PCovRClassifier(), y=listed(put, ROWS % 2)),
    "grid": lambda put: fitted(pc.PcovRnnpCV(listed(put, [0.2, 0.1]), cv=put(2), scale=put(True))),
    "counts": lambda put: fitted(pc.CompactPCovR(listed(put, [1, 2]))),
    "block weights": lambda put: fitted(
        pc.PCovR(2, blocks=list("aaabbb"), block_weights={"a": put(1.0), "b": put(2.0)})
    ),
    "stack": lambda put: fitted(pc.StackedBlocks(MODEL, blocks=put(ROWS[:6] // 3))),
    "scores": round_trip,
    "columns": lambda put: pc.MatrixLog(columns=put(ROWS[:3])).fit_transform(put(X / 30)),
    "repeats": lambda put: pc.evaluate(MODEL, X, Y, cv=put(2), repeats=put(2)).r2,
    "by label": lambda put: pc.evaluate(MODEL, X, Y, cv=2).by_label(listed(put, ROWS % 2))["r2"],
    "permutations": lambda put: (
        pc.permutation_test(MODEL, X, Y, cv=2, permutations=[put(np.roll(ROWS, 1))]).null
    ),
    "intervals": lambda put: pc.prediction_intervals(listed(put, Y), listed(put, Y[:3]))[0],
    "steps of the solver": joint_sigma,
}


def on_device(values):
    return array_api_strict.asarray(np.asarray(values), device=array_api_strict.Device("device1"))


@pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning")
@pytest.mark.parametrize("name", CALLS)
def test_it_gives_what_numpy_arrays_give(name):
    assert_close(CALLS[name](on_device), CALLS[name](lambda v: np.asarray(v)[()]))


@pytest.mark.parametrize(
    "call",
    [
        lambda put: MODEL.fit(put(X), Y),
        lambda put: MODEL.fit(X, Y).predict(put(X)),
        lambda put: pc.evaluate(MODEL, put(X), Y, cv=2),
        lambda put: pc.MatrixLog(fisher_z=False).fit_transform(put(np.corrcoef(X.T)[None])),
    ],
    ids=["fit", "predict", "evaluate", "matrices"],
)
def test_an_array_on_a_gpu_that_cannot_fit_is_said_to_go_to_the_cpu(monkeypatch, call):
    torch = pytest.importorskip("torch")
    from pcovr_gpu.backend.torch_library import TorchLibrary

    monkeypatch.setattr(TorchLibrary, "can_fit", lambda *_: False)
    call(torch.tensor)  # An array that was on the CPU anyway draws no warning.
    monkeypatch.setattr(TorchLibrary, "is_gpu", lambda *_: True)
    with pytest.warns(pc.SlowRouteWarning, match="the CPU does the work"):
        call(torch.tensor)


def fit_on_chunks():
    chunked = pytest.importorskip("dask.array").from_array(X, chunks=(20, -1))
    return pc.CompactPCovR(1, ridge=10.0, cv=2, backend="auto").fit(chunked, Y)


def test_the_user_hears_once_that_workers_have_passed_over_their_card(monkeypatch):
    torch, dask = pytest.importorskip("torch"), pytest.importorskip("dask")

    def busy():
        raise RuntimeError("CUDA-capable device(s) is/are busy or unavailable")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "_lazy_init", busy)
    with dask.config.set(scheduler="sync"), pytest.warns(pc.SlowRouteWarning) as caught:
        fit_on_chunks()
    assert ["busy" in str(warning.message) for warning in caught] == [True]


def test_the_user_hears_that_only_some_workers_have_a_card(monkeypatch):
    torch, dask = pytest.importorskip("torch"), pytest.importorskip("dask")
    from tests.backend.shadow_device import ShadowDevice

    def card_for_the_first_chunk(chunk, device):
        if np.array_equal(chunk, X[:20]):
            return choice.library_of(torch.zeros(1)), torch.device("meta")
        return choice.library_of(X), "cpu"

    monkeypatch.setattr(choice, "_choose_automatically", card_for_the_first_chunk)
    with (
        dask.config.set(scheduler="sync"),
        ShadowDevice(),
        pytest.warns(pc.SlowRouteWarning, match="Some workers use a GPU"),
    ):
        fit_on_chunks()
