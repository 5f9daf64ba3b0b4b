import numpy as np
import pytest

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.solver.eigen.ritz import leading_of_update
from tests.support import assert_close


@pytest.mark.parametrize("rank", [1, 4])
@pytest.mark.parametrize("spectrum", ["flat", "steep", "rank deficient", "ties"])
def test_equals_eigh_without_a_fallback(put, spectrum, rank):
    rng = np.random.default_rng(0)
    diagonal = -(np.sort(-rng.uniform(0.5, 1, (3, 200))) ** (1 if spectrum == "flat" else 21))
    update = rng.normal(size=(3, 200, rank)) * np.array([1e-3, 0.03, 1])[:, None, None]
    if spectrum == "rank deficient":
        diagonal[:, 150:] = update[:, 150:] = 0
    if spectrum == "ties":
        diagonal[:, 2:5], diagonal[:, 90:] = diagonal[:, [2]], diagonal[:, [90]]
    found = leading_of_update(put(diagonal), put(update), rank + 4)
    M = np.eye(200) * diagonal[:, None] + update @ update.mT
    values, E = to_numpy(found.sigma) ** 2, to_numpy(found.vectors)
    assert_close(values, np.linalg.eigvalsh(M)[:, ::-1][:, : rank + 4], 1e-13)
    assert_close(M @ E, E * values[:, None], 1e-11)


def test_no_gap_gives_no_answer():
    assert leading_of_update(np.ones(200), np.ones((200, 1)), 3) is None
