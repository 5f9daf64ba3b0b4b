import numpy as np
import pytest

from pcovr_gpu import PcovRnnpCV
from pcovr_gpu.backend import linalg, trials
from pcovr_gpu.backend.library import Library
from pcovr_gpu.solver.eigen import secular
from tests.support import assert_close, make_data


@pytest.fixture
def as_card(monkeypatch, forget_trials):
    """NumPy as a device that loops until told otherwise. It gives the answers found so far."""
    monkeypatch.setattr(Library, "is_host", lambda *a: False)
    monkeypatch.setattr(Library, "stacks_factorisations", False)
    return trials.findings_for(np.zeros(1)).answers


def set_clock(monkeypatch, module, *seconds):
    readings = iter(seconds)
    monkeypatch.setattr(module, "timed", lambda work, array: (next(readings), work()))


@pytest.mark.parametrize(("seconds", "stacks"), [((2, 1), True), ((1, 2), False)])
def test_the_faster_way_wins_once_the_job_is_long(as_card, monkeypatch, seconds, stacks):
    set_clock(monkeypatch, linalg, *seconds)  # a second trial would run out of readings
    matrices = np.zeros((16, 256, 256))
    assert [linalg.stacks_eigh(matrices) for _ in range(3)] == [False] * 3
    assert as_card == {}
    assert [linalg.stacks_eigh(matrices) for _ in range(3)] == [stacks] * 3


@pytest.mark.parametrize("size", [20, 40, 255])
def test_small_matrices_are_stacked_without_a_timing(as_card, monkeypatch, size):
    set_clock(monkeypatch, linalg)
    assert linalg.stacks_eigh(np.zeros((2, size, size)))


@pytest.mark.parametrize("size", [40, 256])
@pytest.mark.parametrize("fault", ["wrong", "raises"])
def test_a_faulty_batched_routine_is_not_used(as_card, monkeypatch, fault, size):
    def eigh(matrices, real=np.linalg.eigh):
        if matrices.ndim > 2 and fault == "raises":
            raise RuntimeError("CUSOLVER_STATUS_INVALID_VALUE")
        values, vectors = real(matrices)
        return values, vectors + 1e-9 * (matrices.ndim > 2)

    monkeypatch.setattr(np.linalg, "eigh", eigh)
    set_clock(monkeypatch, linalg, 2, 1)
    assert not linalg.stacks_eigh(np.zeros((64, size, size)))
    assert list(as_card.values()) == [False]


def test_the_rank_at_which_eigh_wins_is_timed(as_card, monkeypatch):
    set_clock(monkeypatch, secular, 1, 2.5)
    pays = [secular.secular_pays(np.zeros((64, 100, rank))) for rank in (1, 2, 3)]
    assert pays == [True, True, False]


@pytest.mark.parametrize("answer", [0, 99])
def test_results_do_not_depend_on_the_choices(monkeypatch, request, answer):
    X, Y = make_data(120, 300, 3)
    model = PcovRnnpCV(10, ridge=[0.1, 1])
    expected = model.fit(X, Y).cv_surface_
    request.getfixturevalue("as_card")
    monkeypatch.setattr(trials.Findings, "when_it_repays", lambda *a: answer)
    assert_close(model.fit(X, Y).cv_surface_, expected, 1e-11)
