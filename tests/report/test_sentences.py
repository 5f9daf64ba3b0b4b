from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.model_selection import RepeatedKFold

from pcovr_gpu import (
    CompactPCovR,
    IndividualModels,
    PCovR,
    PcovRnnp,
    PcovRnnpCV,
    bootstrap,
    evaluate,
    permutation_test,
    report,
)
from pcovr_gpu.io import Dataset, load_dataset
from pcovr_gpu.report.sections import Accuracy, Methods, Overview
from pcovr_gpu.report.sections.methods import exclusion_and_weight_sentences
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
    assert "A further 3 were left out: 2 lacked the outcome a; 1 for the reason “moved”." in text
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


def test_the_loaders_reasons_for_leaving_subjects_out_read_as_prose(tmp_path):
    (tmp_path / "x.csv").write_text("id,u\na,1\nb,2\nc,3\nd,\ne,5\nf,6\ng,7\nh,8\n")
    (tmp_path / "y.csv").write_text("id,age,site\na,1,p\nb,,p\nc,3,\nd,4,q\ne,5,q\nf,7,q\ni,6,q\n")
    data = load_dataset(
        tmp_path / "x.csv", tmp_path / "y.csv", labels=["site"], missing_predictors="drop-subjects"
    )
    assert list(exclusion_and_weight_sentences(data)) == [
        "A further 6 were left out: 2 had predictors but were not in the table; 1 lacked the "
        "outcome age; 1 lacked a value for site; 1 was in the table but had no predictors; 1 had "
        "missing predictors."
    ]


@pytest.mark.parametrize(("effect", "is_said"), [(0.5, True), (3.0, False)])
def test_a_small_p_beside_an_interval_that_includes_chance_is_explained(effect, is_said):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 3))
    Y = pd.DataFrame({"a": effect * X[:, 0] + rng.normal(size=60)})
    model, data = PCovR(1, alpha=0.1), Dataset(X, Y, list(map(str, range(60))), list("uvw"))
    evaluation, test = evaluate(model, X, Y), permutation_test(model, X, Y, n_permutations=99)
    assert (evaluation.interval()["lower"][0] < 0 and test.p_values[0] <= 0.05) == is_said
    notes = Accuracy(report.Analysis(data, model.fit(X, Y), evaluation, test)).notes_on_p()
    assert any("Report both" in note for note in notes) == is_said


@pytest.mark.parametrize("is_one_table", [True, False])
def test_subjects_whom_a_selection_never_included_are_not_counted_as_left_out(
    tmp_path, is_one_table
):
    table = pd.DataFrame({"id": list("abcdef"), "u": range(6), "sex": list("FFFFMM")})
    table["age"] = [30, 41, None, 28, 35, 52]
    table[["id", "u"]].to_csv(tmp_path / "x.csv", index=False)
    table.drop(columns=[] if is_one_table else "u").to_csv(tmp_path / "y.csv", index=False)
    x = None if is_one_table else tmp_path / "x.csv"
    data = load_dataset(x, tmp_path / "y.csv", targets=["age"], where={"sex": "F"})
    unselected = "Another 2 had predictors, but no record with sex = F."
    assert list(exclusion_and_weight_sentences(data)) == [
        "We analysed only the subjects with sex = F.",
        "A further 1 was left out: 1 lacked the outcome age.",
        *([] if is_one_table else [unselected]),
    ]


def test_the_summary_says_when_the_results_rest_on_fewer_subjects():
    dropped = pd.DataFrame({"id": list("uv"), "reason": "lacks every outcome"})
    data = analysed(PCovR(2), dropped=dropped).data
    data = replace(data, Y=data.Y.assign(b=data.Y["b"][:12]))
    model = CompactPCovR(2, partial_outcomes=True).fit(data.X, data.Y)
    opening = Overview(report.Analysis(data, model)).opening()
    assert opening[1:3] == [
        "A further 2 were left out.",
        "Some lack an outcome: b is known for only 12.",
    ]
