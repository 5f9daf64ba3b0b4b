import numpy as np
import pytest

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.solver.eigen import secular
from tests.support import assert_close


def draw(case, rank, seed, size=40):
    rng = np.random.default_rng(seed)
    diagonal = -np.sort(-rng.uniform(0.1, 1, (3, size)))
    update = rng.normal(size=(3, size, rank)) * 10 ** rng.uniform(-3, 0, (3, 1, 1))
    if case == "steep":
        diagonal = diagonal**8
    if case == "tiny entries":
        update[:, ::3] *= 1e-14
        update[:, 1::7] = 0
    if case == "no update":
        update[:] = 0
    if case == "close":
        diagonal[:, 11] = diagonal[:, 10] * (1 - 1e-13)
    if case == "clusters":
        diagonal = np.repeat(diagonal[:, ::10], 10, axis=1)[:, :size] - 1e-10 * np.arange(size)
    if case == "ties":
        diagonal[0, 10:14] = diagonal[0, 10]
    if case == "rank deficient":
        diagonal[1, -3:] = update[1, -3:] = 0
    if case == "no diagonal":
        diagonal[:] = 0
    return diagonal, update


SMOOTH = ["plain", "steep", "tiny entries", "no update"]
CASES = [*SMOOTH, "close", "clusters", "ties", "rank deficient", "no diagonal"]


def assert_equals_eigh(diagonal, update, put=np.asarray):
    identity = np.tile(np.eye(diagonal.shape[1]), (3, 1, 1))
    values, E = map(to_numpy, secular.low_rank_update(put(diagonal), put(update), put(identity)))
    M = identity * diagonal[:, None, :] + update @ update.mT
    assert_close(values, np.linalg.eigvalsh(M)[:, ::-1], 1e-13)
    assert_close(E.mT @ E, identity, 1e-10)
    assert_close(E * values[:, None, :] @ E.mT, M, 1e-11)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("rank", [1, 3])
def test_equals_eigh(put, case, rank):
    assert_equals_eigh(*draw(case, rank, seed=rank), put)
