"""The `put` fixture runs a test on every library and device here, GPUs included."""

import gc
import os

import array_api_strict
import numpy as np
import pytest

from pcovr_gpu.backend import list_backends, resolve_backend, trials

VISIBLE = [f"{name}:{device}" for name, device in list_backends()[0]]
GPUS = [place for place in VISIBLE if "cuda" in place]


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail unless a GPU is present")


def pytest_configure(config):
    # The workers start after this, and would fight over the cores with several threads each.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Without bytecode, each process that a test starts would compile the package again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


def pytest_sessionstart(session):
    if session.config.getoption("--require-gpu") and not GPUS:
        raise pytest.UsageError(f"--require-gpu was given, but there is none: {list_backends()[1]}")


def pytest_collection_finish(session):
    # Otherwise every full collection of garbage goes through all that torch and the tests import.
    gc.freeze()


# The strict library's second device refuses all that its first does, and any use by NumPy too.
@pytest.fixture(params=[*VISIBLE, "strict:device1"])
def put(request):
    """A function that puts a NumPy array on the backend under test."""
    name, device = request.param.split(":", 1)
    if name == "strict":
        where = array_api_strict.Device(device)
        return lambda array: array_api_strict.asarray(np.asarray(array), device=where)
    backend = resolve_backend(np.empty(0), name, device)
    return lambda array: backend.library.from_numpy(np.asarray(array), backend.device)


@pytest.fixture
def forget_trials():
    trials._findings.cache_clear()
    yield
    trials._findings.cache_clear()


@pytest.fixture
def undrawn_pictures(monkeypatch):
    """The report's plots are still made, but not laid out and written, which takes most time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **options: None)
