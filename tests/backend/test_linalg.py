import numpy as np
import pytest

from pcovr_gpu import PcovRnnpCV
from pcovr_gpu.backend import library
from tests.support import assert_close, shaped


def fail(*args, **kwargs):
    raise np.linalg.LinAlgError("did not converge")


@pytest.mark.parametrize("kind", ["wide", "tall"])
@pytest.mark.parametrize(("routine", "solver"), [("eigh", "auto"), ("svd", "svd")])
def test_a_failing_routine_is_replaced(monkeypatch, kind, routine, solver):
    X, Y = shaped(kind)
    expected = PcovRnnpCV().fit(X, Y).cv_losses_
    monkeypatch.setattr(np.linalg, routine, fail)
    assert_close(PcovRnnpCV(solver=solver).fit(X, Y).cv_losses_, expected)
    monkeypatch.setattr(f"scipy.linalg.{routine}", fail)
    with pytest.raises(np.linalg.LinAlgError, match="Try scale=True"):
        PcovRnnpCV(solver=solver).fit(X, Y)


def test_a_matrix_past_the_size_limit_gives_the_same_answer(put, monkeypatch):
    X, Y = shaped("wide")
    expected = PcovRnnpCV().fit(X, Y).cv_losses_
    monkeypatch.setattr(library.Library, "eigh_limit", lambda self, device: 10)
    assert_close(PcovRnnpCV().fit(put(X), Y).cv_losses_, expected)
