"""The `put` fixture runs a test on every library and device here, GPUs included."""

import functools
import gc
import os
import re
from types import SimpleNamespace

import array_api_strict
import jinja2
import numpy as np
import pytest
from typer.main import get_command

from pcovr_gpu.backend import host, list_backends, resolve_backend, trials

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
    # What is imported later is not frozen, so full collections are also made ten times as rare.
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young, middle, 10 * old)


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


@pytest.fixture(scope="session", autouse=True)
def _remembered_lookups(tmp_path_factory):
    """Compile the templates, build the parser and look up the machine's facts once per process."""
    from pcovr_gpu.report.sections import methods

    templates = jinja2.FileSystemBytecodeCache(str(tmp_path_factory.mktemp("templates")))
    environment = functools.partial(jinja2.Environment, bytecode_cache=templates)
    # Only the report gets this environment, since other libraries subclass Jinja's.
    report_jinja = SimpleNamespace(**vars(jinja2) | {"Environment": environment})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pcovr_gpu.report.page.jinja2", report_jinja)
        patch.setattr(methods, "versions", functools.cache(methods.versions))
        patch.setattr(host, "cgroup_headroom", functools.cache(host.cgroup_headroom))
        patch.setattr("typer.testing._get_command", functools.cache(get_command), raising=False)
        yield


@pytest.fixture
def undrawn_pictures(monkeypatch):
    """A test makes each of the report's plots once, and does not lay it out or write it.

    Plots whose descriptions differ only in a number, as those of the components do, count as one.
    The page still has an image with its description for every plot.
    """
    from pcovr_gpu.report.pictures import Picture

    really_render, made = Picture.for_page, {}

    def for_page(picture):
        plot = getattr(picture.draw, "func", None), re.sub(r"\d+", "", picture.description)
        if plot not in made:
            made[plot] = really_render(picture)
        return made[plot]

    monkeypatch.setattr(Picture, "for_page", for_page)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **options: None)
