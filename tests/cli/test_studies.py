"""Diagnoses, intervals and drawings, from the command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pcovr_gpu import CompactPCovR, PCovRClassifier, evaluate, load, prediction_intervals
from tests.cli.conftest import TABLE, X, Y
from tests.support import assert_close, make_data

LABELS = np.where(Y[:, 0] > np.median(Y[:, 0]), "ill", "healthy")


@pytest.fixture(autouse=True)
def _diagnoses(pcovr):
    TABLE.assign(diagnosis=LABELS, ill=(LABELS == "ill") * 1).to_csv("y.csv", index=False)


def summary():
    return json.loads(Path("out/summary.json").read_text())


def test_a_text_outcome_is_classified_stored_and_applied(pcovr):
    result = pcovr(
        "evaluate --x x.csv --y y.csv --targets diagnosis --confounds motion --by site --out out "
        "--outer-cv 3 --permutations 19 --bootstrap 4 --split-half 2 --baseline --n-components 3"
    )
    model, motion = PCovRClassifier(3), TABLE[["motion"]]
    auc = evaluate(model, X, LABELS, cv=3, confounds=motion).auc
    assert (summary()["targets"], summary()["classes"]) == (["diagnosis"], ["healthy", "ill"])
    assert summary()["held_out_auc"] == pytest.approx(auc)
    assert f"held-out AUC = {auc:.3f}, p = 0.05" in result.stdout
    page = Path("out/report.html").read_text(encoding="utf-8")
    for text in ("ROC curve", "Calibration", "Confusion", "by site", f"the AUC was {auc:.2f}"):
        assert text in page
    assert "R²" not in page
    assert "Freedman" not in page
    pcovr("predict --model out --x x.csv --y y.csv --out new.csv")
    found = pd.read_csv("new.csv").sort_values("id")
    expected = model.fit(X, LABELS, confounds=motion).predict_proba(X, confounds=motion)
    assert_close(found["probability: ill"].to_numpy(), expected[:, 1])
    assert found["diagnosis"].tolist() == model.predict(X, confounds=motion).tolist()
    assert (
        "has classes" in pcovr("predict --model out --x x.csv --interval 0.9 --out a.csv", 2).stderr
    )


def test_numbers_are_classes_only_on_request(pcovr):
    line = "fit --x x.csv --y y.csv --out out --overwrite --outer-cv 3"
    assert "add --classify" in pcovr(f"{line} --targets ill").stderr
    assert summary()["model"] == "PcovRnnpCV"
    pcovr(f"{line} --targets site --classify --class-weight balanced")
    assert load("out/model.npz").classes_.tolist() == ["1", "2", "3"]
    assert pd.read_csv("out/coefficients.csv").shape == (15, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("diagnosis,age", "one outcome at a time"),
        ("diagnosis --method pcovr", "by the compact model"),
        ("diagnosis --lam 0.1", "does not go with an outcome of classes"),
        ("age --class-weight balanced", "without --classify"),
        ("family --classify", "class '0' has 2 rows"),
    ],
)
def test_mistakes(pcovr, options, message):
    assert message in pcovr(f"evaluate --x x.csv --y y.csv --out out --targets {options}", 2).stderr


def test_prediction_intervals(pcovr):
    pcovr("fit --x x.npy --y y.csv --targets age,iq --method compact --out out")
    pcovr("predict --model out --x x.npy --interval 0.8 --out new.csv")
    held_out, predicted = evaluate(CompactPCovR(), X, Y, cv=5), CompactPCovR().fit(X, Y).predict(X)
    expected = prediction_intervals(held_out, predicted, confidence=0.8)
    for end, limits in zip(("lower", "upper"), expected, strict=True):
        assert_close(pd.read_csv("new.csv")[[f"age_{end}", f"iq_{end}"]].to_numpy(), limits)
    pcovr("fit --x x.npy --y y.csv --targets age --outer-cv 0 --out bare")
    assert (
        "--outer-cv" in pcovr("predict --model bare --x x.npy --interval 0.8 --out b.csv", 2).stderr
    )


def test_networks_are_tested_and_drawn(pcovr):
    edges, rng = np.array(make_data(60, 190, seed=1)[0]), np.random.default_rng(0)
    nodes = pd.DataFrame({"name": range(20), "network": ["visual"] * 8 + ["default"] * 12})
    edges[:, np.triu_indices(20, 1)[1] < 8] += 2 * (Y[:, :1] - Y[:, 0].mean()) / Y[:, 0].std()
    np.save("edges.npy", edges)
    nodes[["x", "y", "z"]] = rng.uniform(-50, 50, (20, 3))
    nodes.to_csv("nodes.csv", index=False)
    pcovr(
        "evaluate --x edges.npy --y y.csv --targets age --node-labels nodes.csv --method compact "
        "--n-components 2 --outer-cv 3 --permutations 99 --out out"
    )
    table = pd.read_csv("out/network_patterns.csv").set_index("set")
    assert table.query("corrected_p_value <= 0.05")["n_features"].to_dict() == {
        "visual -- visual": 28
    }
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert page.index("ranked by their pattern") < page.index("standardised coefficient")
    assert page.count('alt="Strongest edges of') == 3


@pytest.mark.parametrize("target", ["age", "high --classify"])
def test_the_baseline_tunes_itself_on_two_of_three_sites(pcovr, target):
    table = pd.read_csv("y.csv")
    table.assign(high=(table["age"] > table["age"].median()).astype(int)).to_csv(
        "y.csv", index=False
    )
    options = "--method compact --groups site --outer-cv 3 --baseline --out out"
    pcovr(f"evaluate --x x.csv --y y.csv --targets {target} {options}")
    assert pd.read_csv("out/baseline.csv")["p_value"].between(0, 1).all()


def test_the_baseline_is_tuned_though_a_site_has_one_class(pcovr):
    table = pd.read_csv("y.csv").assign(site=np.arange(60) % 4)
    is_high = (table["age"] > table["age"].median()) & (table["site"] > 0)
    table.assign(dx=np.where(is_high, "AD", "CN")).to_csv("y.csv", index=False)
    said = pcovr(
        "evaluate --x x.csv --y y.csv --targets dx --groups site --outer-cv 4 --baseline --out out"
    ).output
    assert "Scoring failed" not in said
    assert "non-finite" not in said
