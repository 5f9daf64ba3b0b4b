from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.model_selection import RepeatedKFold

from pcovr_gpu import (
    IndividualModels,
    PCovR,
    PcovRnnp,
    PcovRnnpCV,
    bootstrap,
    evaluate,
    permutation_test,
    report,
)
from pcovr_gpu.io import Dataset
from pcovr_gpu.report.sections import Methods
from tests.support import assert_close, make_data


def methods_paragraph(analysis):
    return Methods(analysis).paragraph([])


def analysed(model, shape=(40, 8), *, fit=None, **facts):
    X, Y = make_data(*shape)
    names = [f"x{j}" for j in range(shape[1])]
    data = Dataset(
        X, pd.DataFrame(Y, columns=["a", "b"]), [f"s{i}" for i in range(len(X))], names, **facts
    )
    return report.Analysis(data, model.fit(X, data.Y, **fit or {}))


@pytest.mark.parametrize(
    ("model", "shape", "said", "unsaid"),
    [
        (PcovRnnp(), (40, 8), "estimated by maximum likelihood", "cross-validation"),
        (PcovRnnp(), (30, 90), "all variables, P / (P + Q)", "maximum likelihood"),
        (IndividualModels(PCovR(2)), (30, 90), "all variables, P / (P + Q)", "maximum likelihood"),
        (PcovRnnp(1, rotation="varimax"), (40, 8), "final model was 0", "rotated"),
        (
            PcovRnnpCV(alpha=[0.5, 0.5], lam_per_outcome=True),
            (40, 8),
            "alpha, was fixed",
            "jointly.",
        ),
        (
            PcovRnnpCV(cv=RepeatedKFold(n_splits=3, n_repeats=2, random_state=1)),
            (40, 8),
            "on 6 splits",
            "seed",
        ),
    ],
)
def test_the_methods_follow_the_options(model, shape, said, unsaid):
    text = methods_paragraph(analysed(model, shape))
    assert said in text
    assert unsaid not in text


def test_the_methods_say_who_was_left_out():
    dropped = pd.DataFrame({"id": list("uvw"), "reason": ["lacks the outcome a"] * 2 + ["moved"]})
    text = methods_paragraph(analysed(PCovR(2), dropped=dropped, n_dropped_predictors=4))
    assert "A further 3 were left out (lacks the outcome a: 2; moved: 1)." in text
    assert "missing values were left out (4)" in text


@pytest.mark.parametrize(
    ("method", "name"), [("bootstrap", "bootstrap"), ("subsample", "each leave")]
)
def test_the_page_names_the_statistic_and_the_intervals(tmp_path, undrawn_pictures, method, name):
    analysis = analysed(PcovRnnp(0.2))
    data = analysis.model, analysis.data.X, analysis.data.Y
    analysis = replace(
        analysis,
        evaluation=evaluate(*data, cv=3),
        permutation=permutation_test(*data, cv=3, n_permutations=3),
        bootstrap=bootstrap(*data, n_resamples=4, method=method),
    )
    report.write_report(analysis, tmp_path / "page")
    page = (tmp_path / "page").read_text(encoding="utf-8")
    assert all(text in page for text in (name, "that outcome alone", "omnibus p = 0.250"))
    assert "tuned anew" not in page


def test_distances_at_alpha_1_are_those_of_pca():
    analysis = analysed(PCovR(3, 1))
    X = analysis.data.X
    X = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)
    pca = PCA(3, whiten=True).fit(X)
    scores = pca.transform(X)
    assert_close(analysis.distances["score_distance"], np.linalg.norm(scores, axis=1))
    left = np.linalg.norm(X - pca.inverse_transform(scores), axis=1)
    assert_close(analysis.distances["residual_distance"], left)
