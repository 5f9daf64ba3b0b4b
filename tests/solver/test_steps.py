import numpy as np
import pytest

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.solver import gram_sqrt, joint_svd, ols, soft_threshold
from pcovr_gpu.solver.selection import first_minimum, minimum_and_one_se
from tests import oracle
from tests.support import SHAPES, assert_close, shaped


@pytest.mark.parametrize("kind", SHAPES[:4])
def test_the_four_steps_give_the_fit(put, kind):
    X, Y = ((A - A.mean(axis=0)) / A.std(axis=0, ddof=1) for A in shaped(kind))
    root = gram_sqrt(put(X))
    C = ols(root, put(Y))
    spectrum = joint_svd(root.s, C, y_weight=0.3 / np.sum(Y**2), x_weight=0.7 / np.sum(X**2))
    f = to_numpy(soft_threshold(spectrum.sigma, [0.05]))[:, 0]
    v, s, E, C = map(to_numpy, (root.v, root.s, spectrum.vectors, C))
    assert_close(np.linalg.matrix_power(v * s @ v.T, 2), X.T @ X)
    assert_close(
        v @ np.linalg.pinv(np.diag(s)) @ E * f @ E.T @ C, oracle.fit(X, Y, 0.05, 0.7).coef.T
    )


def test_ties_go_to_the_larger_lam_and_nan_never_wins():
    assert first_minimum(np.array([np.nan, 2.0, 1.0, 1.0])) == 2
    losses = np.array([[np.nan, 1.3, 1.05, 0.9], [1.0, 1.3, 1.05, 1.1]])
    assert minimum_and_one_se(losses, "mean") == (3, 2)
    with pytest.raises(ValueError, match="NaN"):
        first_minimum(np.array([np.nan]))
