"""A command does each piece of work once, and none that nobody asked for."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pcovr_gpu import CompactPCovR, PCovRClassifier, report
from pcovr_gpu.estimators.checks import screening
from pcovr_gpu.estimators.engine import ComponentMethod
from pcovr_gpu.io import Dataset
from pcovr_gpu.solver.factorise import Factoriser
from pcovr_gpu.solver.routes import Planner
from tests.cli.conftest import TABLE, X, Y
from tests.support import assert_close, before_each_pass, ignore_odd_data, make_data

EVALUATE = "evaluate --x x.npy --y y.csv --out out --outer-cv 3 --overwrite"


def noting(monkeypatch, owner, name, note):
    notes, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: notes.append(note(*a)) or real(*a, **k))
    return notes


def test_x_is_screened_once_and_permutations_share_the_folds_factorisations(pcovr, monkeypatch):
    np.save("x.npy", make_data(60, 130)[0])
    sizes = noting(
        monkeypatch, np.linalg, "eigh", lambda a: [a.shape[-1]] * math.prod(a.shape[:-2])
    )
    screened = noting(monkeypatch, screening, "extremes_of_x", lambda problem: problem.X.shape)
    pcovr(f"{EVALUATE} --targets age --method compact --confounds motion --permutations 70")
    assert screened == [(60, 130)]
    assert np.sum(np.concatenate(sizes) == 60) == 1
    assert np.sum(np.concatenate(sizes) == 40) == 3 + 3  # Three more judge the components.


def test_all_analyses_share_one_fit_of_all_rows(pcovr, monkeypatch):
    sizes = noting(monkeypatch, ComponentMethod, "fit", lambda _, sets: len(sets[0].data.rows))
    pcovr(f"{EVALUATE} --targets age --lams 5 --cv 2 --permutations 2 --bootstrap 2 --split-half 1")
    assert sizes.count(60) == 1


@pytest.mark.parametrize("model", [CompactPCovR(), PCovRClassifier()], ids=repr)
def test_the_report_fits_nothing(model, monkeypatch, tmp_path):
    outcome = pd.DataFrame({"a": Y[:, 0] > 10 if hasattr(model, "class_weight") else Y[:, 0]})
    data = Dataset(X, outcome, list(TABLE["id"]), [f"q{j}" for j in range(15)])
    analysis = report.Analysis(data, model.fit(X, outcome["a"]))
    monkeypatch.delattr(ComponentMethod, "_planned")
    report.write_report(analysis, tmp_path / "page")
    assert "patterns" in dict(report.result_tables(analysis))


@ignore_odd_data
@pytest.mark.parametrize("size", [2, 4])
def test_a_class_that_is_enough_for_the_fit_is_enough_for_its_report(pcovr, size):
    labels = np.where(np.arange(60) < size, "rare", np.where(Y[:, 0] > 10, "high", "low"))
    TABLE.assign(kind=labels).to_csv("y.csv", index=False)
    pcovr("fit --x x.npy --y y.csv --targets kind --outer-cv 0 --out out")
    found = pd.read_csv("out/coefficients.csv").select_dtypes("number")
    assert_close(found.T, PCovRClassifier().fit(X, labels).coef_)


@pytest.mark.parametrize("options", ["", "--groups family --confounds motion"])
def test_the_baseline_does_not_depend_on_the_outcomes_units(pcovr, options):
    np.save("x.npy", np.where(np.eye(60, 15), np.nan, X))
    found = []
    for factor in (1, 1000):
        TABLE.assign(iq=factor * np.cos(np.arange(60) ** 2)).to_csv("y.csv", index=False)
        model = "--method compact --missing-predictors impute"
        pcovr(f"{EVALUATE} --targets age,iq {model} --baseline {options}")
        found.append(pd.read_csv("out/baseline.csv")[["baseline_r2", "p_value"]])
    assert_close(*found)


@pytest.mark.parametrize("options", ["", "--backend torch", "--groups family --deconfound y"])
def test_confounds_do_not_weaken_the_baseline_on_wide_data(pcovr, options):
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(60, 1))
    x, y = shared + rng.normal(size=(60, 50)), shared[:, 0] + rng.normal(size=60) / 2
    np.save("x.npy", x)
    TABLE.assign(age=y).to_csv("y.csv", index=False)
    if "torch" in options:
        pytest.importorskip("torch")
    found = []
    for confounds in ("", f"--confounds motion {options}"):  # motion is unrelated to both
        pcovr(f"{EVALUATE} --targets age --method compact --baseline {confounds}")
        found.append(pd.read_csv("out/baseline.csv").iloc[0])
    assert found[1]["baseline_r2"] > found[0]["baseline_r2"] - 0.05
    assert abs(found[1]["difference"]) < 0.02


@pytest.mark.parametrize("command", ["fit", "evaluate"])
def test_the_fit_of_all_rows_joins_the_passes_of_the_folds(pcovr, monkeypatch, command):
    counts = []
    before_each_pass(monkeypatch, lambda sets: counts.append(len(sets)))
    monkeypatch.delattr(Factoriser, "whole")  # not even the report factorises
    np.save("x.npy", make_data(60, 100)[0])
    line = "--x x.npy --y y.csv --targets age --method compact --solver iterative --outer-cv 3"
    assert "Passes over X" in pcovr(f"{command} {line} --out out").output
    assert max(counts) == 1 + 3
    assert "Lanczos" in Path("out/report.html").read_text("utf-8")


def test_the_command_says_when_the_iterative_route_is_taken_or_would_pay(pcovr, monkeypatch):
    X, Y = make_data(700, 800, 1)
    np.save("x.npy", X)
    np.savetxt("y.csv", Y, header="age", comments="")
    line = "fit --x x.npy --y y.csv --method compact --outer-cv 0 --out out --overwrite"
    assert "so the iterative route is taken" in pcovr(f"{line} --max-memory 14MB").output
    assert "could not be factorised in memory" in Path("out/report.html").read_text("utf-8")
    monkeypatch.setattr(Planner, "speed_up", 6.0)
    assert "--solver iterative" not in pcovr(line).output
    monkeypatch.setattr(Planner, "work_to_factorise", 1e13)
    assert "--solver iterative should make this about 6 times" in pcovr(line).output


def test_the_fit_of_all_rows_survives_the_failure_of_the_folds_beside_it(pcovr, monkeypatch):
    def failing_if_shared(sets):
        if len(sets) > 1:
            raise ValueError("A fold has failed.")

    before_each_pass(monkeypatch, failing_if_shared)
    np.save("x.npy", x := make_data(60, 100)[0])
    line = "--x x.npy --y y.csv --targets age --method compact --solver iterative --outer-cv 3"
    assert "A fold has failed" in pcovr(f"fit {line} --out out").output
    coefficients = pd.read_csv("out/coefficients.csv").select_dtypes("number").iloc[:, -1]
    assert_close(coefficients, CompactPCovR(cv=5).fit(x, TABLE["age"]).coef_, 1e-6)
