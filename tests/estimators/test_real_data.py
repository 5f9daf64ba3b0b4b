import json
import warnings

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold

from pcovr_gpu import PCovR, PcovRnnp, PcovRnnpCV, UnstableFitWarning
from tests.support import assert_close, ignore_instability, real_data, real_set


def test_age_from_connectomes():
    X, table = real_set("abide_ho")
    age, predicted = table["AGE_AT_SCAN"].to_numpy(), np.empty((2, len(X)))
    for train, test in KFold(5, shuffle=True, random_state=0).split(X):
        model = PcovRnnpCV(keep="path").fit(X[train], age[train])
        path = model.path([model.lam_1se_, model.lam_min_])
        predicted[:, test] = path.predict(X[test]).reshape(2, -1)
    assert [r2_score(age, each) for each in predicted] == pytest.approx([0.47, 0.52], abs=0.025)


@pytest.mark.parametrize(
    ("name", "outcome", "cut", "unstable"),
    [
        ("psychiatrists", "depression", np.s_[:], True),
        ("spi", "age", np.s_[:136], True),
        ("abide_ho", "AGE_AT_SCAN", np.s_[:400, :400], True),
        ("alexithymia", "RSE", np.s_[:], False),
        ("pixar", "Age", np.s_[:], False),
        ("gasoline", "octane", np.s_[:], False),
        ("abide_ho", "AGE_AT_SCAN", np.s_[:], False),
    ],
)
def test_where_the_instability_warning_fires(name, outcome, cut, unstable):
    X, table = real_set(name)
    X = np.asarray(X)[cut]
    with warnings.catch_warnings(record=True, action="always") as caught:
        PcovRnnp().fit(X, table[outcome][: len(X)])
    assert [warning.category for warning in caught] == [UnstableFitWarning] * unstable


@ignore_instability
@pytest.mark.parametrize("name", ["alexithymia", "psychiatrists"])
def test_pcovr_equals_r(name):
    X, Y = real_set(name)
    from_r = json.loads(real_data("r_pcovr.json").read_text())[name]
    default = PCovR().fit(X, Y)
    assert default.alpha_ == pytest.approx(from_r["alpha_ml"], abs=1e-10)
    assert default.n_components_ == from_r["n_components_scree"]
    for fit in from_r["fits"]:
        rotation = None if fit["rotation"] == "none" else fit["rotation"]
        model = PCovR(fit["n_components"], fit["alpha"], rotation=rotation).fit(X, Y)
        assert model.x_explained_.sum() == pytest.approx(fit["r2_x"], abs=1e-8)
        assert model.y_explained_.sum(axis=1).mean() == pytest.approx(fit["r2_y"], abs=1e-8)
        assert_close((model.coef_ * model.x_scale_).T / model.y_scale_, fit["standardized_coef"])
        ours = np.vstack([model.x_loadings_, model.y_loadings_]) / np.sqrt(len(X) - 1)
        theirs = np.vstack([fit["x_loadings"], fit["y_loadings"]])
        ours = ours[:, linear_sum_assignment(-np.abs(theirs.T @ ours))[1]]
        assert_close(
            ours * np.sign(np.sum(ours * theirs, axis=0)), theirs, 1e-3 if rotation else 1e-8
        )
