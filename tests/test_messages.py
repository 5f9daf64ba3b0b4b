"""What results print, and where warnings point."""

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pcovr_gpu as pc
from tests.stored import samples
from tests.support import make_data

X, Y = make_data(40, 30)
SPOILT = np.where(np.arange(X.size).reshape(X.shape) == 77, 1e4, X)


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("Evaluation", ["r2"]),
        ("ClassifierEvaluation", ["auc", "balanced_accuracy"]),
        ("PermutationTest", ["observed", "p_values"]),
    ],
)
def test_a_result_prints_its_headline_figures(name, figures):
    result = samples.RESULTS[name]()
    assert all(f"{np.ravel(getattr(result, each))[0]:.3g}" in repr(result) for each in figures)
    assert ("r2" in repr(result)) != (name == "ClassifierEvaluation")


@pytest.mark.parametrize("name", ["Bootstrap", "PatternTest", "Reliability", "FittedPath"])
def test_a_result_prints_no_large_array(name):
    assert 50 < len(repr(samples.RESULTS[name]())) < 500


@pytest.mark.parametrize(
    "call",
    [
        lambda: pc.PcovRnnp().fit(X, Y),
        lambda: pc.IndividualModels(pc.CompactPCovR()).fit(SPOILT, Y),
        lambda: make_pipeline(StandardScaler(), pc.PCovR(2)).fit(X, Y),
        lambda: pc.evaluate(pc.PcovRnnp(), X, Y, cv=3),
        lambda: pc.bootstrap(pc.CompactPCovR(), SPOILT, Y, n_resamples=2),
    ],
)
def test_a_warning_points_at_the_callers_line(call):
    with pytest.warns(UserWarning, match="predictors|outweigh") as caught:
        call()
    assert {(w.filename, w.lineno) for w in caught} == {(__file__, call.__code__.co_firstlineno)}
