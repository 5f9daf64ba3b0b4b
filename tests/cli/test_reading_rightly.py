"""Curved confounds, the positive class, and what the report says of components."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from sklearn.linear_model import LinearRegression

from pcovr_gpu import CompactPCovR, evaluate, load
from pcovr_gpu.report.sections import components
from tests.cli.conftest import TABLE, X, Y
from tests.inference.test_real_designs import stages
from tests.support import assert_close


def page(out="out"):
    return " ".join(Path(out, "report.html").read_text(encoding="utf-8").split())


def test_a_curved_confound_is_a_natural_spline_that_the_model_keeps(pcovr):
    pcovr(
        "evaluate --x x.csv --y y.csv --targets age --method compact --curved MOTION --out out "
        "--confounds site --outer-cv 3 --permutations 3 --bootstrap 3 --split-half 1 --baseline"
    )
    knots = load("out/model.npz").confound_knots_["motion"]
    basis = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")(TABLE["motion"])
    confounds = np.column_stack([basis, TABLE["site"]])
    r2 = evaluate(CompactPCovR(), X, Y[:, 0], cv=3, confounds=confounds).r2
    assert_close(np.array(json.loads(Path("out/summary.json").read_text())["held_out_r2"]), r2)
    pcovr("predict --model out --x x.csv --y y.csv --out new.csv")
    expected = CompactPCovR().fit(X, Y[:, 0], confounds=confounds).predict(X, confounds=confounds)
    assert_close(pd.read_csv("new.csv").sort_values("id")["age"].to_numpy(), expected)
    assert "The removal of motion was along a curve" in page()
    assert "The removal of site was along a straight line" in page()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--curved site --categorical site", "Only a numeric confound"),
        ("--positive 1", "goes with a classifier only"),
    ],
)
def test_options_that_do_not_fit(pcovr, options, message):
    line = f"fit --x x.csv --y y.csv --targets age --out out {options}"
    assert message in " ".join(pcovr(line, 2).stderr.split())


def test_the_positive_class_turns_every_sign_but_not_the_model(pcovr):
    line = (
        "evaluate --x x.csv --y y.csv --targets group --outer-cv 3 --confounds motion "
        "--permutations 9 --bootstrap 4 --groups family --resampling subsample"
    )
    is_ill = Y[:, 0] > np.quantile(Y[:, 0], 0.6)
    TABLE.assign(group=np.where(is_ill, "ASD", "Control")).to_csv("y.csv", index=False)
    assert "add --positive ASD" in pcovr(f"{line} --out default").stderr
    assert "--positive" not in pcovr(f"{line} --positive asd --out out").stderr
    assert "Sensitivity is for ASD." in page()
    assert "looks like a control group" in page("default")

    def both(name):
        return (pd.read_csv(f"{out}/{name}.csv") for out in ("default", "out"))

    default, named = both("accuracy")
    assert named["sensitivity"][0] == pytest.approx(default["specificity"][0])
    flipped = {
        "patterns": ["pattern", "correlation"],
        "confound_coefficients": ["coefficient"],
        "outcome_loadings": ["component 1"],
        "bootstrap": ["coef_estimate", "pattern_estimate"],
    }
    for name, columns in flipped.items():
        default, named = both(name)
        assert set(named["outcome"]) == {"group: ASD"}
        assert_close(named[columns].to_numpy(), -default[columns].to_numpy())
    assert_close(named["coef_lower"].to_numpy(), -default["coef_upper"].to_numpy())
    both_sides, motion = np.column_stack([is_ill, X]), TABLE[["motion"]]
    left = both_sides - LinearRegression().fit(motion, both_sides).predict(motion)
    found = pd.read_csv("out/patterns.csv")["correlation"].to_numpy()
    assert_close(found, np.corrcoef(left.T)[0, 1:])
    assert_close(
        pd.read_csv("out/coefficients.csv")["group: ASD"].to_numpy(),
        -load("out/model.npz").coef_[0],
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_component_is_drawn_to_rise_with_its_outcome(pcovr, monkeypatch, sign):
    drawn = []
    monkeypatch.setattr(components, "plot_loadings", lambda values, *_, ax: drawn.append(values))
    TABLE.assign(age=sign * TABLE["age"]).to_csv("y.csv", index=False)
    pcovr("fit --x x.csv --y y.csv --targets age --method compact --n-components 1 --out out")
    pattern = pd.read_csv("out/patterns.csv")["pattern"]
    assert np.corrcoef(drawn[0][:, 0], pattern)[0, 1] > 0.99
    is_flipped = pd.read_csv("out/loadings.csv")["component 1"] @ pattern < 0
    assert ("opposite sign for component 1" in page()) == is_flipped
    assert "the sign that makes it rise with age" in page()


@pytest.mark.parametrize(("outcome", "expected"), [("age", "age"), ("noise", "undecided")])
def test_only_a_predicted_outcome_has_components_that_relate_to_it(pcovr, outcome, expected):
    TABLE.assign(noise=np.random.default_rng(0).normal(size=60)).to_csv("y.csv", index=False)
    pcovr(
        f"evaluate --x x.csv --y y.csv --targets {outcome} --method compact --n-components 1 "
        "--outer-cv 3 --permutations 19 --split-half 2 --out out"
    )
    assert re.search(f"Relates to</t.> *<td[^>]*>{expected}<", page())


def test_of_ordered_stages_only_the_severity_relates_to_the_diagnosis(pcovr):
    items, stage = stages([60, 60, 60], n_columns=40)
    table = pd.DataFrame(items).add_prefix("f").assign(dx=np.array(["CN", "MCI", "AD"])[stage])
    table.to_csv("t.csv", index=False)
    pcovr("fit --y t.csv --predictors f* --targets dx --positive AD --outer-cv 3 --out out")
    cells = re.findall("<td[^>]*>([^<]*)<", page().split("Relates to")[1].split("</tr>")[0])
    assert cells[0] == "dx: AD, dx: CN"
    assert set(cells[1:]) <= {"none", "undecided"}
    drawn = re.findall("<td[^>]*>([^<]*)<", page().split("Drawn to rise with")[1].split("</tr>")[0])
    assert drawn[0] == "dx: AD"
    assert set(drawn) > {"dx: AD"}  # a component that hardly concerns AD follows its own class
    assert "Sensitivity and specificity are for AD" in page()


def test_few_sites_are_described_and_get_no_column_of_signs(pcovr):
    pcovr(
        "evaluate --x x.csv --y y.csv --targets age --method compact --groups site --outer-cv 3 "
        "--bootstrap 6 --split-half 5 --out out"
    )
    assert "leave out 1 of the 3 groups, so only 3 of them differ" in page()
    assert "Same sign" not in page()
