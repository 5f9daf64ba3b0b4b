import numpy as np
import pytest

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.solver import gram_sqrt, joint_svd, ols, soft_threshold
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
