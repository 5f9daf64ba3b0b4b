"""What a release stored opens whole, and holds what the same call gives today."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator

from pcovr_gpu import load, report
from tests.stored import samples

STORED = Path(__file__).parent
MODELS, RESULTS = (
    [(release, name) for release, recipes in samples.RELEASES.items() for name in recipes[k]]
    for k in (0, 1)
)
# The first release gave noise components a false stability, and called this statistic otherwise.
CORRECTED_SINCE_FIRST = {"mean", "standard_error", "lower", "upper", "sign_agreement", "statistic"}
# The second did not studentise the statistic of patterns.
CORRECTED_SINCE_SECOND = {"PatternTest": {"p_values", "corrected_p_values", "by_set"}}

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def unpickled(release, name):
    if int(pd.__version__.split(".")[0]) < 3:
        pytest.skip("the pickles hold tables of pandas 3")
    return pickle.loads((STORED / release / f"{name}.pickle").read_bytes())


def assert_same(stored, fresh, skipped=()):
    """Everything that `stored` holds. `fresh` may hold more."""
    assert type(stored) is type(fresh)
    if isinstance(stored, BaseEstimator) or dataclasses.is_dataclass(stored):
        for name in vars(stored).keys() - set(skipped):
            assert_same(getattr(stored, name), getattr(fresh, name), skipped)
    elif isinstance(stored, pd.DataFrame):
        pd.testing.assert_frame_equal(stored, fresh, rtol=1e-6)
    elif isinstance(stored, list | tuple):
        for old, new in zip(stored, fresh, strict=True):
            assert_same(old, new, skipped)
    elif np.asarray(stored).dtype.kind == "f":
        np.testing.assert_allclose(stored, fresh, rtol=1e-6, atol=1e-7, strict=True)
    else:
        np.testing.assert_array_equal(stored, fresh)


@pytest.mark.parametrize("is_pickled", [True, False])
@pytest.mark.parametrize(("release", "name"), MODELS)
def test_models(release, name, is_pickled):
    stored = unpickled(release, name) if is_pickled else load(STORED / release / f"{name}.npz")
    fresh = samples.MODELS[name]()
    assert_same(stored, fresh)
    assert repr(stored) == repr(fresh)
    new = {"confounds": samples.CONFOUNDS} if hasattr(stored, "confound_names_") else {}
    for method in ("predict", "predict_proba", "transform"):
        if hasattr(fresh, method):
            assert_same(*(getattr(model, method)(samples.X, **new) for model in (stored, fresh)))


@pytest.mark.parametrize(("release", "name"), RESULTS)
def test_results(release, name, tmp_path, undrawn_pictures):
    stored, fresh = unpickled(release, name), samples.RESULTS[name]()
    if name == "GramRoot":  # LAPACK builds differ in the signs of eigenvectors
        return assert_same(stored.s, fresh.s)
    corrected = CORRECTED_SINCE_SECOND.get(name, ()) if release == "84fbc11" else ()
    assert_same(stored, fresh, CORRECTED_SINCE_FIRST if release == "d76f12f" else corrected)
    assert repr(stored).startswith(type(fresh).__name__)
    if hasattr(fresh, "summary"):
        assert_same(stored.summary, fresh.summary)
    if name == "FittedPath":
        assert_same(stored.predict(samples.X), fresh.predict(samples.X))
    if isinstance(stored, report.Analysis):
        report.write_report(stored, tmp_path / "page")
        assert "Predicting a, b" in (tmp_path / "page").read_text("utf-8")
    return None
