"""Names from the files to the results, and on to new subjects."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pcovr_gpu as pc
from pcovr_gpu.io import Dataset, EdgeLayout
from pcovr_gpu.report import Analysis, plot_circle, plot_edge_map, plot_loadings
from tests.cli.conftest import ITEMS, TABLE
from tests.support import assert_close

NODES = ["Pre.L", "Pre.R", "Ins.L", "Ins.R", "Cun.L"]
SERIES = np.random.default_rng(0).normal(size=(60, 5, 30))
STACK = np.array([np.corrcoef(each + each[0]) for each in SERIES])
R_ORDER = list(zip(*np.tril_indices(5, -1)[::-1], strict=True))
COLUMNS = pd.DataFrame({f"{NODES[i]}.{NODES[j]}": STACK[:, i, j] for i, j in R_ORDER})
FIT = "fit --y y.csv --targets age --method compact --outer-cv 0"


@pytest.fixture
def forms(pcovr):
    """The same connectomes as matrices in two orders, as columns, and as edge lists."""
    for folder in ("matrices", "turned", "lists"):
        Path(folder).mkdir()
    for name, matrix in zip(TABLE["id"], STACK, strict=True):
        frame = pd.DataFrame(matrix, NODES, NODES)
        frame.to_csv(f"matrices/{name}.csv")
        frame.iloc[::-1, ::-1].to_csv(f"turned/{name}.csv")
        frame.stack().to_csv(f"lists/{name}.edgelist", sep=" ", header=False)
    COLUMNS.assign(id=TABLE["id"]).to_csv("columns.csv", index=False)
    pd.DataFrame({"name": list("vwxyz"), "short": NODES})[::-1].to_csv("nodes.csv", index=False)
    return ["matrices", "turned", "lists", "columns.csv"]


def predicted(pcovr, source, model="out"):
    pcovr(f"predict --model {model} --x {source} --out p.csv --overwrite")
    return pd.read_csv("p.csv")["age"].to_numpy()


@pytest.mark.parametrize("source", ["turned", "lists", "columns.csv"])
@pytest.mark.parametrize("extra", ["", "--node-labels nodes.csv", "--embedding log --no-fisher-z"])
def test_a_model_predicts_the_same_from_any_form(pcovr, forms, source, extra):
    said = pcovr(f"{FIT} --x {source} {extra} --out out").output
    assert ("Nodes from nodes.csv, matched by name: 5 names" in said) == ("nodes" in extra)
    X = STACK[:, *np.triu_indices(5, 1)]
    X = pc.MatrixLog(fisher_z=False).transform(X) if "log" in extra else X
    expected = pc.CompactPCovR().fit(X, TABLE["age"]).predict(X)
    for form in forms:
        assert_close(predicted(pcovr, form), expected)


@pytest.mark.parametrize("source", ["matrices", "columns.csv"])
def test_a_model_that_named_by_position_still_predicts_rightly(pcovr, forms, source):
    Path("sorted.txt").write_text("\n".join(sorted(NODES)))
    said = pcovr(f"{FIT} --x {source} --node-labels sorted.txt --match-nodes position --out out")
    assert "was fitted that way is right only" in said.output
    reading = {"nodes": 5, "node_labels": sorted(NODES)}  # all that earlier releases stored
    pc.save(pc.load("out/model.npz"), "old.npz", metadata={"reading": reading})
    expected = pc.CompactPCovR().fit(COLUMNS, TABLE["age"]).predict(COLUMNS)
    assert_close(predicted(pcovr, source, "old.npz"), expected)
    assert_close(predicted(pcovr, "turned" if source == "matrices" else source), expected)


def test_the_command_checks_values_as_matrix_log_does(pcovr, forms):
    line = f"{FIT} --x matrices --embedding log --out out"
    assert "not Fisher z" in pcovr(f"{line} --fisher-z", code=2).output
    assert "Warning" not in pcovr(line).output
    vectors = f"{FIT} --x columns.csv --embedding log --out other"
    assert "taken for correlations" in pcovr(vectors).output
    np.save("covariances.npy", STACK / 4)
    Path("names.txt").write_text("\n".join(NODES))
    new = "--x covariances.npy --node-labels names.txt"
    assert "covariances do" in pcovr(f"predict --model out {new} --out p.csv").output


def test_several_tables_ranges_and_exclusions(pcovr):
    TABLE[["id", "motion"]][::-1].to_csv("more.csv", index=False)
    TABLE.drop(columns="motion").to_csv("y.csv", index=False)
    lists = "--predictors q2:q6,!q4 --curved motion --block a=q2:q3 --block b=!q2:q3"
    pcovr(f"{FIT} --y more.csv --x x.csv {lists} --out out")
    assert pc.load("out/model.npz").feature_names_in_.tolist() == ["q2", "q3", "q5", "q6"]
    pcovr("predict --model out --x x.csv --y y.csv --y more.csv --out p.csv")


def test_a_name_that_the_console_cannot_encode(tmp_path):
    ITEMS.assign(Δ=TABLE["age"]).to_csv(tmp_path / "t.csv", index=False)
    done = subprocess.run(
        [sys.executable, "-m", "pcovr_gpu", "fit", "--y=t.csv", "--targets=Δ",
         "--method=compact", "--predictors=q*", "--outer-cv=2", "--backend=numpy", "--out=out"],
        cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True, check=True,
    )  # fmt: skip
    assert b"\\u0394: held-out" in done.stdout


def test_plots_join_values_by_name():
    layout = EdgeLayout.of(NODES)
    values = pd.Series(np.arange(10.0), layout.names)

    def drawn(given):
        circle = plot_circle(given, layout, top=3, ax=Figure().subplots())
        images = plot_edge_map(given, layout, ax=Figure().subplots()).images
        return [p.get_path().vertices.tolist() for p in circle.patches], images[
            0
        ].get_array().tolist()

    assert drawn(values[::-1]) == drawn(values[::-1].to_frame()) == drawn(values.to_numpy())
    ax = plot_loadings(values[::-1].to_frame(), layout.names, ax=Figure().subplots())
    assert ax.images[0].get_array().ravel().tolist() == values.tolist()


def test_outcomes_and_predictions_are_joined_by_name():
    X, Y, model = COLUMNS, TABLE[["age", "iq"]] * [1, 100], pc.CompactPCovR(2)
    turned, fitted = Y[["iq", "age"]], pc.CompactPCovR(2).fit(COLUMNS, Y)
    assert fitted.score(X, turned) == pytest.approx(fitted.score(X, Y))
    held_out, new = pc.evaluate(model, X, Y, cv=3), Y[:4]
    lower = pc.prediction_intervals(held_out, new)[0]
    assert_close(pc.prediction_intervals(held_out, new[["iq", "age"]])[0], lower[:, ::-1])
    assert_close(pc.prediction_intervals(held_out, new["iq"])[0], lower[:, 1])
    with pytest.raises(ValueError, match="has the name 'mood'"):
        pc.prediction_intervals(held_out, new.set_axis(["mood", "age"], axis=1))
    assert np.allclose(pc.compare(held_out, pc.evaluate(model, X, turned, cv=3))["difference"], 0)
    with pytest.raises(ValueError, match="model has 'age' where data has 'iq'"):
        Analysis(Dataset(X.to_numpy(), turned, list(TABLE["id"]), list(X)), fitted)


def test_labels_of_predictors_are_joined_by_name():
    labels, y = pd.Series(list("aaabbbbbbb"), COLUMNS.columns), TABLE["age"]
    fits = [pc.CompactPCovR(blocks=b).fit(COLUMNS, y) for b in (list(labels), labels[::-1])]
    assert_close(fits[1].coef_, fits[0].coef_)
    tests = [
        pc.pattern_test(pc.CompactPCovR(), COLUMNS, y, feature_sets=sets, n_permutations=9)
        for sets in (list(labels), labels[::-1])
    ]
    pd.testing.assert_frame_equal(tests[0].by_set, tests[1].by_set)


def test_a_series_of_penalties_or_of_sites():
    Y, lam = TABLE[["age", "iq"]], pd.Series({"iq": 0.5, "age": 0.01})
    assert pc.PcovRnnp(lam).fit(COLUMNS, Y).lam_.tolist() == [0.01, 0.5]
    held_out = pc.evaluate(pc.CompactPCovR(2), COLUMNS, Y, cv=3)
    with pytest.warns(pc.DataWarning, match="same index labels in another order"):
        held_out.by_label(TABLE["site"][::-1])
