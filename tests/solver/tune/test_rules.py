import numpy as np
import pytest

from pcovr_gpu.solver.tune.rules import first_minimum, minimum_and_one_se


def test_ties_go_to_the_larger_lam_and_nan_never_wins():
    assert first_minimum(np.array([np.nan, 2.0, 1.0, 1.0])) == 2
    losses = np.array([[np.nan, 1.3, 1.05, 0.9], [1.0, 1.3, 1.05, 1.1]])
    assert minimum_and_one_se(losses, "mean") == (3, 2)
    with pytest.raises(ValueError, match="NaN"):
        first_minimum(np.array([np.nan]))
