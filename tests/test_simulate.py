import numpy as np
import pytest

from pcovr_gpu.simulate import gaussian_study, structured_noise_study


def shares(X):
    squares = np.linalg.svd(X, compute_uv=False) ** 2
    return squares / squares.sum()


@pytest.mark.parametrize("design", [gaussian_study, structured_noise_study])
def test_the_signal_holds_the_stated_share_in_both_samples(design):
    study = design(3000, 200, 8, vaf=0.7, n_test=3000)
    weights = np.linalg.svd(study.coef, full_matrices=False)[2][:4].T
    for X, Y in ((study.X, study.Y), (study.X_test, study.Y_test)):
        assert np.sum((X @ weights) ** 2) / np.sum(X**2) == pytest.approx(0.7, abs=0.02)
        assert np.sum((X @ study.coef.T) ** 2) / np.sum(Y**2) == pytest.approx(0.7, abs=0.03)
        assert (X @ weights).std() == pytest.approx(50, rel=0.03)


def test_four_fifths_of_the_structured_noise_lie_in_six_components():
    assert shares(structured_noise_study(1000, 500, 2, vaf=0.7).X)[4:10].sum() == pytest.approx(
        0.24, abs=0.005
    )


def test_without_noise_the_coefficients_are_exact():
    study = gaussian_study(20, 10, 3, vaf=1)
    np.testing.assert_allclose(study.X_test @ study.coef.T, study.Y_test, atol=1e-9)
    with pytest.raises(ValueError, match="vaf"):
        gaussian_study(20, 10, 3, vaf=0)
