import inspect
import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pcovr_gpu import (
    CompactPCovR,
    IndividualModels,
    MatrixLog,
    PCovR,
    PcovRnnp,
    PcovRnnpCV,
    evaluate,
    load,
    permutation_test,
)
from pcovr_gpu.cli.commands import doctor, results
from pcovr_gpu.cli.options.model import ModelOptions
from pcovr_gpu.estimators.engine import options as model_options
from pcovr_gpu.io import EdgeLayout
from tests.cli.conftest import ITEMS, TABLE, X, Y
from tests.conftest import GPUS
from tests.estimators.test_embedding import correlations
from tests.support import IN_PROCESS, assert_close, make_data, real_data

FIT = "fit --y y.csv --targets age,iq --out out"


def summary():
    return json.loads(Path("out/summary.json").read_text())


def numbers(name):
    return pd.read_csv(f"out/{name}.csv").iloc[:, 1:].to_numpy()


@pytest.mark.parametrize("x", ["x.npy", "x.csv"])
def test_fit_writes_what_the_library_computes(pcovr, x):
    result, model = pcovr(f"{FIT} --x {x}"), PcovRnnpCV().fit(X, Y)
    found = summary()
    assert (found["n_samples"], found["n_features"], found["targets"]) == (60, 15, ["age", "iq"])
    assert (found["alpha"], found["lam"], found["n_components"]) == pytest.approx(
        (model.alpha_, model.lam_, model.n_components_)
    )
    for name, expected in (
        ("coefficients", model.coef_.T),
        ("weights", model.x_weights_),
        ("loadings", model.x_loadings_),
        ("outcome_loadings", model.y_loadings_),
        ("scores", model.x_scores_),
    ):
        assert_close(numbers(name), expected)
    assert_close(numbers("cv_curve")[:, 1], model.cv_losses_.mean(axis=0))
    assert_close(found["held_out_r2"], evaluate(PcovRnnpCV(), X, Y, cv=5).r2)
    assert "Fitting" in result.stderr
    assert "Fitting" not in result.stdout


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ("--lam 0.1,0.2 --alpha 0.5 --no-scale", PcovRnnp([0.1, 0.2], 0.5, scale=False)),
        ("--lam 1", PcovRnnp(1)),
        (
            "--ridge cv --rule min --cv 4 --seed 3 --lam-per-outcome",
            PcovRnnpCV(ridge="cv", rule="min", cv=4, random_state=3, lam_per_outcome=True),
        ),
        ("--lams 0.3,0.1,0 --loss yx --keep coefficients", PcovRnnpCV([0.3, 0.1, 0], loss="yx")),
        ("--method pcovr --n-components cv --rotation varimax", PCovR("cv")),
        ("--method compact --ridge-per-outcome", CompactPCovR(ridge_per_outcome=True)),
        ("--method compact --individual --n-components cv", IndividualModels(CompactPCovR("cv"))),
        ("--individual --adaptive 2", IndividualModels(PcovRnnpCV(adaptive=2))),
        (
            "--block a=q? --block b=q1? --block-weights 1,3",
            PcovRnnpCV(blocks=[0] * 10 + [1] * 5, block_weights=[1, 3]),
        ),
    ],
)
def test_model_options_then_predict(pcovr, options, model):
    pcovr(f"{FIT} --x x.csv --outer-cv 0 {options}")
    ITEMS.iloc[:, ::-1].assign(extra="text").to_csv("new.csv", index=False)
    pcovr("predict --model out --x new.csv --out new")
    predicted = pd.read_csv("new/predictions.csv")
    assert list(predicted["id"]) == list(TABLE["id"])
    assert_close(predicted[["age", "iq"]], model.fit(X, Y).predict(X))


def test_every_parameter_has_an_option():
    parameters = {
        name
        for kind in (PcovRnnp, PcovRnnpCV, PCovR, CompactPCovR)
        for name in inspect.signature(kind).parameters
    }
    spelled_otherwise = {"blocks", "impute", "progress", "partial_outcomes"}
    assert parameters - {field.name for field in fields(ModelOptions)} == spelled_otherwise


def test_weights_and_groups(pcovr):
    pcovr(f"{FIT} --x x.npy --sample-weight site --groups family")
    assert_close(
        numbers("coefficients").T,
        PcovRnnpCV().fit(X, Y, TABLE["site"], groups=TABLE["family"]).coef_,
    )


def test_connectomes_from_an_expanded_pattern_to_predictions(pcovr):
    layout, files = EdgeLayout.of(list("abcdef")), [f"{name}.tsv" for name in TABLE["id"]]
    for name, matrix in zip(files, layout.to_matrix(X), strict=True):
        pd.DataFrame(matrix, layout.nodes, layout.nodes).to_csv(name, sep="\t", na_rep="n/a")
    pcovr(f"{FIT} --x {' '.join(files)} --outer-cv 0")
    pd.read_csv(files[7], sep="\t", index_col=0).iloc[::-1, ::-1].to_csv("new.csv")
    pcovr("predict --model out/model.npz --x new.csv --out one.csv")
    assert_close(pd.read_csv("one.csv")[["age", "iq"]], PcovRnnpCV().fit(X, Y).predict(X[[7]]))
    assert (
        "predictors are not in the new data"
        in pcovr("predict --model out --x x.csv --out two.csv", 2).stderr
    )


def test_evaluate(pcovr):
    line = (
        "evaluate --x x.csv --y y.csv --targets age,iq --out out --cv 3 --outer-cv 3 "
        "--groups family "
        "--confounds motion,site --categorical site --permutations 9 --bootstrap 10 --baseline "
        "--calibration 0.6 --checkpoint saved"
    )
    pcovr(line)
    design = {
        "groups": TABLE["family"],
        "confounds": TABLE[["motion", "site"]].astype({"site": "category"}),
    }
    expected = permutation_test(PcovRnnpCV(cv=3), X, Y, cv=3, n_permutations=9, **design)
    assert_close(pd.read_csv("out/permutation.csv")["r2"], expected.observed)
    assert np.mean(summary()["held_out_r2"]) == pytest.approx(expected.omnibus_observed)
    assert_close(pd.read_csv("out/null.csv"), expected.null)
    assert {"bootstrap.csv", "baseline.csv", "replication.csv"} < {
        path.name for path in Path("out").iterdir()
    }
    assert "other settings" in pcovr(f"{line} --overwrite --seed 1", 2).stderr


def test_a_failing_step_leaves_those_before_it(pcovr, monkeypatch):
    line = "evaluate --x x.csv --y y.csv --targets age --out out --outer-cv 3"
    pcovr(line)
    earlier = Path("out/accuracy.csv").read_text()

    def fail(*args, **kwargs):
        raise MemoryError

    monkeypatch.setattr("pcovr_gpu.cli.commands.evaluate.ridge_baseline", fail)
    result = pcovr(f"{line} --overwrite --seed 1 --permutations 3 --baseline", 1)
    [folder] = Path().glob("out-unfinished-*")
    assert folder.name in result.stderr
    assert {"permutation.csv", "model.npz", "report.html"} < {p.name for p in folder.iterdir()}
    assert Path("out/accuracy.csv").read_text() == earlier != (folder / "accuracy.csv").read_text()
    pcovr(f"{line} --out first --baseline", 1)
    assert len(list(Path("first").glob("unfinished-*/accuracy.csv"))) == 1


@pytest.mark.parametrize("method", ["pcovrnnp", "compact"])
def test_evaluate_on_a_scheduler(pcovr, monkeypatch, method):
    distributed = pytest.importorskip("distributed")

    def only_on_workers(X, backend=None, *rest, real=model_options.resolve_backend):
        assert backend is None or distributed.get_worker()
        return real(X, backend, *rest)

    monkeypatch.setattr(model_options, "resolve_backend", only_on_workers)
    options = IN_PROCESS | {"n_workers": 1, "host": "127.0.0.1", "protocol": "tcp"}
    with distributed.LocalCluster(**options) as cluster:
        pcovr(
            "evaluate --x x.csv --y y.csv --targets age --out out --outer-cv 3 "
            f"--method {method} --backend numpy --bootstrap 2 --permutations 2 "
            f"--scheduler {cluster.scheduler_address}"
        )
        assert cluster.scheduler.n_tasks >= 3
    model = CompactPCovR() if method == "compact" else PcovRnnpCV()
    assert_close(summary()["held_out_r2"], evaluate(model, X, Y[:, 0], cv=3).r2)
    assert list(load("out/model.npz").target_names_) == ["age"]


@pytest.mark.parametrize(
    ("line", "message", "code"),
    [
        (f"{FIT} --x nowhere", "no file of predictors", 2),
        (f"{FIT}", "Give the predictors", 2),
        (f"{FIT} --x x.npy age", "Unexpected argument", 2),
        (f"{FIT} --x nowhere --device cuda:99", "'cuda:99' does not work here", 1),
        (f"{FIT} --x x.npy --alpha 2", "alpha must be", 2),
        (f"{FIT} --x x.npy --ridge much", "--ridge: 'much' is not a number", 2),
        (f"{FIT} --x x.npy --lam 0.1 --rule min", "does not go with a fixed --lam", 2),
        (f"{FIT} --x x.npy --groups site", "at least 10 groups", 2),
        (f"{FIT} --x x.npy --max-memory 1kB", "needs at least", 1),
        (f"{FIT} --x x.npy --backend cupy --device cuda:99", "cupy", 1),
        ("predict --model y.csv --x x.npy --out out", "not a pcovr_gpu model", 2),
    ],
)
def test_mistakes_get_a_message_and_leave_nothing(pcovr, line, message, code):
    assert message in pcovr(line, code).stderr
    assert not Path("out").exists()


def test_results_are_replaced_only_on_request_and_on_success(pcovr, monkeypatch):
    def contents():
        return {path.name: path.read_bytes() for path in Path("out").iterdir()}

    pcovr(f"{FIT} --x x.npy")
    Path("out/mine.txt").write_text("notes")
    before = contents()
    assert "--overwrite" in pcovr(f"{FIT} --x x.npy", 2).stderr
    with monkeypatch.context() as patch:
        patch.setattr(results, "write_report", lambda *args: open("/", "w"))  # noqa: SIM115
        pcovr(f"{FIT} --x x.npy --overwrite --lam 0.3", 2)
    assert contents() == before
    pcovr(f"{FIT} --x x.npy --overwrite --lam 0.3 --outer-cv 0")
    assert summary()["lam"] == 0.3
    assert {"mine.txt", "cv_curve.csv"} & contents().keys() == {"mine.txt"}


def test_too_few_rows_to_nest_still_gives_the_fit(pcovr):
    TABLE[:11].to_csv("y.csv", index=False)
    assert "No held-out accuracy" in pcovr(f"{FIT} --x x.csv --predictors q1,q2").stderr
    assert "says nothing about accuracy" in Path("out/report.html").read_text()


def test_demo(pcovr):
    assert "simulated subjects" in pcovr("demo --out out").stdout
    assert summary()["simulated"]
    assert summary()["held_out_r2"][0] > 0.3


def test_doctor(pcovr, monkeypatch):
    monkeypatch.setattr(doctor, "_CHECKS", {"tall": doctor._CHECKS["tall"]})
    assert "\nPASS" in pcovr("doctor").stdout
    pcovr("doctor --require-gpu", 0 if GPUS else 1)
    reference = doctor._reference
    monkeypatch.setattr(doctor, "_reference", lambda *args: reference(*args) + 1e-6)
    assert "FAIL  tall" in pcovr("doctor", 1).stdout


@pytest.mark.parametrize("command", ["fit", "evaluate", "predict", "demo", "doctor"])
def test_help_has_an_example(pcovr, command):
    assert "Example" in pcovr(f"{command} --help").stdout


def test_the_abide_folder_goes_to_a_report(pcovr):
    folder = real_data("formats", "abide")
    table = folder / "Phenotypic_V1_0b_preprocessed1.csv"
    pcovr(
        f"fit --x {folder} --y {table} --timeseries --targets AGE_AT_SCAN "
        "--missing-predictors impute --out out"
    )
    assert (summary()["n_samples"], summary()["n_features"]) == (32, 6105)
    assert "1,080: in the table, but has no predictors" in Path("out/report.html").read_text()


@pytest.mark.parametrize("command", ["fit", "evaluate"])
def test_a_model_with_confounds_is_stored_and_predicts_new_subjects(pcovr, command):
    TABLE[:45].to_csv("old.csv", index=False)
    ITEMS[45:].to_csv("new.csv", index=False)
    pcovr(
        f"{command} --x x.csv --y old.csv --targets age,iq --out out --outer-cv 2 --lam 0.1 "
        "--ridge 0.1 --confounds motion,site --categorical site"
    )
    assert "(--y)" in pcovr("predict --model out --x new.csv --out p.csv", 2).stderr
    pcovr("predict --model out --x new.csv --y y.csv --out p.csv")
    Z = TABLE[["motion", "site"]].astype({"site": "category"})
    model = PcovRnnp(0.1, ridge=0.1).fit(X[:45], Y[:45], confounds=Z[:45])
    expected = model.predict(X[45:], confounds=Z[45:])
    assert_close(pd.read_csv("p.csv")[["age", "iq"]], expected)
    effects = pd.read_csv("out/confound_coefficients.csv").query("outcome == 'age'")
    added = (pd.get_dummies(Z[45:]).to_numpy(float) - effects["mean"].to_numpy()) @ effects[
        "coefficient"
    ].to_numpy()
    by_hand = summary()["intercept"][0] + X[45:] @ numbers("coefficients")[:, 0] + added
    assert_close(by_hand, expected[:, 0])
    TABLE[:58].to_csv("short.csv", index=False)
    line = "predict --model out --x new.csv --y short.csv --out q.csv"
    assert "subjects s58, s59" in pcovr(line, 2).stderr


def test_individual_models_use_everyone_who_has_their_outcome(pcovr):
    TABLE.assign(iq=TABLE["iq"].where(TABLE.index % 3 > 0)).to_csv("y.csv", index=False)
    pcovr(
        "evaluate --x x.csv --y y.csv --targets age,iq --out out --outer-cv 3 --cv 3 --individual "
        "--permutations 3 --baseline --groups family"
    )
    assert list(pd.read_csv("out/accuracy.csv")["n"]) == [60, 40]
    alone = PcovRnnpCV(cv=3).fit(X, Y[:, 0], groups=TABLE["family"])
    assert_close(numbers("coefficients")[:, 0], alone.coef_)
    assert "(age: 60, iq: 40)" in Path("out/report.html").read_text()


def test_outliers_are_named_by_id(pcovr):
    ITEMS.assign(q3=ITEMS["q3"].where(ITEMS.index != 7, 4321)).to_csv("x.csv", index=False)
    assert pcovr(f"{FIT} --x x.csv").stderr.count("subject s07 (column 'q3')") == 1


@pytest.mark.parametrize("command", ["fit", "evaluate --bootstrap 3 --permutations 3"])
def test_the_embedding_is_stored_and_applied(pcovr, command):
    R = correlations(60)
    np.save("r.npy", R)
    line = f"{command} --x r.npy --y y.csv --targets age --out out --outer-cv 2 --method compact"
    assert (
        "taken for correlations" not in pcovr(f"{line} --embedding log").stderr
    )  # by its diagonal
    pcovr("predict --model out --x r.npy --out p.csv")
    pipeline = make_pipeline(MatrixLog(fisher_z=False), CompactPCovR()).fit(R, Y[:, 0])
    assert_close(pd.read_csv("p.csv")["age"], pipeline.predict(R))
    page = Path("out/report.html").read_text()
    assert all(
        text in page
        for text in (
            "replaced by its matrix logarithm. So each edge",
            "Dadi et al. 2019",
            "is not part of",
        )
    )
    scores = np.linalg.qr(pipeline[1].x_scores_)[0]
    edges = StandardScaler().fit_transform(pipeline[0].transform(R))
    share = np.sum((scores.T @ edges) ** 2) / np.sum(edges**2)
    assert pd.read_csv("out/cv_curve.csv")["x_share"][4] == pytest.approx(share)


def test_many_components_draw_a_hint(pcovr):
    np.save("wide.npy", make_data(60, 130)[0])
    assert "--method compact" in pcovr(f"{FIT} --x wide.npy --lam 0.001 --outer-cv 0").stderr
