"""Arrays on which no fit can run, and whole analyses on every device."""

import pickle
import sys
from types import ModuleType

import numpy as np
import pytest

from pcovr_gpu import (
    BackendUnavailableError,
    CompactPCovR,
    IndividualModels,
    PcovRnnpCV,
    bootstrap,
    evaluate,
    permutation_test,
)
from pcovr_gpu.backend import is_foreign_array
from tests.conftest import VISIBLE
from tests.support import assert_close, make_data

X, Y = (values.astype(np.float32) for values in make_data(40, 90))
MODELS = [PcovRnnpCV(10, cv=3), CompactPCovR(3)]


@pytest.mark.parametrize("model", [*MODELS, IndividualModels(MODELS[0])], ids=repr)
def test_jax_arrays(model):
    jnp = pytest.importorskip("jax.numpy")
    x, y, groups = jnp.asarray(X), jnp.asarray(Y), np.arange(40) // 2
    expected = model.fit(X, Y, groups=groups).predict(X)
    predicted = model.fit(x, y, jnp.ones(40), groups=jnp.asarray(groups)).predict(x)
    assert type(predicted) is type(x)
    assert_close(predicted, expected, 1e-6)
    assert model.score(x, y) == pytest.approx(model.score(X, Y))
    assert_close(evaluate(model, x, y, cv=3).predictions, evaluate(model, X, Y, cv=3).predictions)


def test_jax_scores_and_half_precision():
    jnp = pytest.importorskip("jax.numpy")
    x = jnp.asarray(X, dtype=jnp.bfloat16)
    model = CompactPCovR(3).fit(x, Y)
    assert_close(model.coef_, CompactPCovR(3).fit(np.asarray(x.astype("float32")), Y).coef_)
    assert type(model.inverse_transform(model.transform(x))) is type(x)


def test_a_device_without_eigh_is_read_through_the_host_and_cannot_be_named(monkeypatch):
    torch = pytest.importorskip("torch")
    from pcovr_gpu.backend.torch_library import TorchLibrary

    assert not TorchLibrary().can_fit(torch.device("mps"))
    monkeypatch.setattr(TorchLibrary, "can_fit", lambda *a: False)
    model = CompactPCovR().fit(torch.tensor(X), Y)
    assert model.backend_ == "numpy"
    assert isinstance(model.predict(torch.tensor(X)), torch.Tensor)
    with pytest.raises(BackendUnavailableError, match="neither eigh nor float64"):
        CompactPCovR(backend="torch", device="cpu").fit(X, Y)


@pytest.mark.parametrize("place", VISIBLE[1:])
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_inference_on_a_named_device_equals_numpy(place, model):
    backend, device = place.split(":", 1)
    there = type(model)(**model.get_params() | {"backend": backend, "device": device})
    design = {"confounds": np.linspace(0, 1, 40)}

    def results(each):
        resampled = bootstrap(each, X, Y, n_resamples=3, **design)
        return (
            evaluate(each, X, Y, cv=3, **design).predictions,
            permutation_test(each, X, Y, cv=3, n_permutations=5, **design).null,
            resampled.patterns.standard_error,
            pickle.loads(pickle.dumps(resampled.model)).coef_,
        )

    for found, expected in zip(results(there), results(model), strict=True):
        assert_close(found, expected)


@pytest.mark.parametrize("library", ["cupy", "torch", "dask.array"])
def test_a_library_that_another_thread_is_still_importing_does_no_harm(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, ModuleType(library))
    value = type("NeverSeenBefore", (), {})()  # The answer for a known class is cached.
    assert not is_foreign_array(value)
