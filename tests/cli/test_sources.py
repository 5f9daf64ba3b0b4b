"""Named sources, their own options, and the study file."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcovr_gpu as pc
from pcovr_gpu.io import NamedSource, load_dataset
from pcovr_gpu.report.sections import components
from tests.cli.conftest import ITEMS, TABLE, X, Y
from tests.combinations.studies import matrix_logarithms
from tests.support import assert_close

RNG, UPPER = np.random.default_rng(0), np.triu_indices(5, 1)
MATRICES = {
    name: np.array([np.corrcoef(RNG.normal(size=(5, 40))) for _ in X]) for name in ("rest", "task")
}
EDGES = {name: matrices[:, *UPPER] for name, matrices in MATRICES.items()}
SOURCES = "--x rest=rest --x items=left.csv --x task=task --x items=right.csv"
ROLES = "--y y.csv --targets age --outer-cv 3"
STUDY = """
y = "../y.csv"
targets = ["age", "iq"]
stack = true
outer_cv = 3
ridge = [0.001, 1]
no-scale = true
permutations = 3
missing = [-9999]

[source.rest]
x = "../rest/*.txt"
embedding = "log"
shrinkage = 0.2
node-labels = "../nodes.txt"

[source.array]
x = "../reversed.npy"
x-ids = "../ids.txt"

[source.items]
x = ["../left.csv", "../right.csv"]
predictors = "q*,!q7"
"""


@pytest.fixture
def pcovr(pcovr, monkeypatch):
    monkeypatch.setattr(components.ChosenComponents, "most_maps", 1)
    for name, matrices in MATRICES.items():
        Path(name).mkdir()
        for subject, matrix in zip(TABLE["id"], matrices, strict=True):
            np.savetxt(f"{name}/{subject}_conn.txt", matrix)
    ITEMS.iloc[::-1, [*range(8), 15]].to_csv("left.csv", index=False)
    ITEMS.iloc[:, 7:].to_csv("right.csv", index=False)  # q7 is in both
    np.save("reversed.npy", X[::-1, 10:])
    Path("ids.txt").write_text("\n".join(TABLE["id"][::-1]))
    Path("nodes.txt").write_text("A\nB\nC\nD\nE\n")
    Path("plan").mkdir()
    Path("plan/study.toml").write_text(STUDY)
    return pcovr


def logarithms(name):
    return matrix_logarithms(np.arctanh(EDGES[name]), 5)


def test_a_stack_of_named_sources_and_its_predictions(pcovr):
    said = pcovr(f"fit {SOURCES} {ROLES} --embedding log --node-labels nodes.txt --stack --out out")
    joined = np.hstack([logarithms("rest"), X, logarithms("task")])
    blocks = np.repeat(["rest", "items", "task"], [10, 15, 10])
    model = pc.StackedBlocks(pc.CompactPCovR(), blocks).fit(joined, Y[:, 0])
    table = pd.read_csv("out/coefficients.csv")
    assert table["feature"][[0, 10, 25]].tolist() == ["rest: A -- B", "items: q0", "task: A -- B"]
    assert_close(table["age"], model.coef_)
    expected = pc.evaluate(model, joined, Y[:, 0], cv=3).by_block()
    assert_close(pd.read_csv("out/accuracy_by_block.csv").iloc[:, 2:], expected.iloc[:, 2:])
    limits = expected.loc[0, ["added", "added_lower", "added_upper"]]
    assert "adds {:.3f} ({:.3f} to {:.3f})".format(*limits) in said.output
    assert "items: component 2" in pd.read_csv("out/loadings.csv")
    assert "Components for task" in Path("out/report.html").read_text("utf-8")
    pcovr("pack --x task --embedding log --node-labels nodes.txt --workers 1 --out packed")
    for task in ("task", "packed"):
        pcovr(f"predict --model out --x task={task} --x items=x.csv --x rest=rest --out {task}.csv")
        assert_close(pd.read_csv(f"{task}.csv")["age"], model.predict(joined))
    for sources in ("--x task --x x.csv --x rest", "--x rest=rest --x task=task"):
        said = pcovr(f"predict --model out {sources} --out new.csv", 2).output
        assert "--x rest=PATH --x items=PATH --x task=PATH" in said


def test_unnamed_sources_keep_their_numbers_and_show_their_files(pcovr, monkeypatch):
    drawn = []
    monkeypatch.setattr(components, "plot_loadings", lambda values, names, ax: drawn.append(values))
    Path("left.csv").rename("a=b.csv")
    said = pcovr(f"fit --x rest --x a=b.csv {ROLES} --method pcovr --n-components 2 --out out")
    assert "--stack" in said.output
    assert pd.read_csv("out/coefficients.csv")["feature"][10] == "x2: q0"
    assert "Share in x2 (a=b.csv)" in Path("out/report.html").read_text("utf-8")
    scores = pd.read_csv("out/scores.csv").iloc[:, 1:]
    assert_close(np.abs(drawn[0]), np.abs(np.corrcoef(X[:, :8].T, scores.T)[:8, 8:]))


def test_each_subject_is_left_out_once_with_the_sources_that_lack_them(pcovr):
    TABLE[:55].to_csv("y.csv", index=False)
    ITEMS[2:58].to_csv("x.csv", index=False)
    Path("rest/s01_conn.txt").unlink()
    sources = {"more_x": [NamedSource("items", "x.csv"), "task"], "targets": ["age"]}
    dropped = load_dataset(NamedSource("rest", "rest"), "y.csv", **sources).dropped
    assert dropped["reason"].value_counts().to_dict() == {
        "has predictors, but is not in the table": 3,
        "has predictors, but is not in the table or items": 2,
        "in the table, but not in items": 1,
        "in the table, but not in rest or items": 1,
    }


@pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning")
def test_a_study_file_gives_each_source_its_options_and_each_run_repeats(pcovr):
    pcovr("evaluate --config plan/study.toml --seed 4 --out deep/first")
    log = pc.MatrixLog(0.2, fisher_z=False).fit_transform(EDGES["rest"])
    blocks, joined = (
        np.repeat(list("abc"), [10, 5, 14]),
        np.hstack([log, X[:, 10:], np.delete(X, 7, 1)]),
    )
    model = pc.StackedBlocks(pc.CompactPCovR(ridge=[0.001, 1], scale=False), blocks)
    found = pd.read_csv("deep/first/accuracy.csv")["r2"]
    assert_close(found, pc.evaluate(model, joined, Y, cv=3, random_state=4).r2)
    pcovr("evaluate --config deep/first/study.toml --out deep/again")
    for path in Path("deep/first").iterdir():
        if path.suffix != ".npz":
            assert path.read_bytes() == Path("deep/again", path.name).read_bytes(), path
    pcovr("evaluate --config plan/study.toml --embedding none --permutations 0 --scale --out plain")
    assert "embedding" not in json.loads(Path("plain/summary.json").read_text())
    written = tomllib.loads(Path("plain/study.toml").read_text())
    assert (written["scale"], written["source"]["rest"]["x"]) == (True, ["../rest/*.txt"])


def test_a_run_from_flags_repeats_too_and_spares_the_users_own_file(pcovr):
    files = " ".join(map(str, Path("rest").iterdir()))
    pcovr(f"fit --x {files} {ROLES} --lams 5 --cv 3 --node-labels nodes.txt --out plan")
    assert Path("plan/study.toml").read_text() == STUDY
    pcovr("fit --config plan/study-as-run.toml --out again")
    assert Path("again/loadings.csv").read_text() == Path("plan/loadings.csv").read_text()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("permutation = 9", "Did you mean permutations?"),
        ("[source.a]\nnode-lables = 'n'", "Did you mean node-labels?"),
        ("[source.a]\nx = 'x.csv'\nstack = true", "Move it above the first table"),
        ("[source.a]\nheader = true", "names no files"),
        ("repeats = 2.5", "valid integer"),
        ("method = 'ridge'", "'ridge' is not one of"),
        ("groups = true", "not true or false"),
        ("seed = 1\nrandom-state = 2", "under its other name"),
        ("y = y.csv", "not valid TOML"),
        ("x = 'x.csv'\nstack = true", "--stack needs several sources"),
        ("x = ['a=x.csv', 'a=rest']", "Only tables with named columns"),
        ("[source.a]\nx = 'x.csv'\nembedding = 'log'", "holds connectomes"),
    ],
)
def test_mistakes_in_a_study_file(pcovr, text, words):
    Path("study.toml").write_text(text, encoding="utf-8-sig", newline="\r\n")
    said = pcovr(f"evaluate --config study.toml {ROLES} --out out", 2).output
    assert words in " ".join(said.split())


def test_tables_of_one_name_must_not_contradict_each_other(pcovr):
    ITEMS.assign(q7=1.5).iloc[:, 7:].to_csv("right.csv", index=False)
    assert "column 'q7', with other values" in pcovr(f"fit {SOURCES} {ROLES} --out out", 2).output


@pytest.mark.parametrize("columns", ["names", "mask", "positions"])
def test_matrix_log_of_some_columns(columns, put):
    names = [f"fc: {'ABCDE'[a]} -- {'ABCDE'[b]}" for a, b in zip(*UPPER, strict=True)]
    frame = pd.concat([pd.DataFrame(EDGES["rest"], columns=names), ITEMS.iloc[:, :3]], axis=1)
    expected = frame.copy()
    expected[names] = logarithms("rest")
    order = RNG.permutation(13) if columns == "names" else np.r_[10, :10, 11:13]
    frame, expected = frame.iloc[:, order], expected.iloc[:, order]
    chosen = {"names": names, "mask": frame.columns.isin(names), "positions": range(1, 11)}[columns]
    given = frame if columns == "names" else put(frame.to_numpy())
    assert_close(pc.MatrixLog(fisher_z=False, columns=chosen).fit_transform(given), expected)


def test_a_list_of_ids_serves_the_source_that_has_none(pcovr):
    data = load_dataset("rest", "y.csv", more_x=["reversed.npy"], x_ids="ids.txt", targets=["age"])
    assert_close(data.X, np.hstack([EDGES["rest"], X[:, 10:]]))


def test_a_table_of_subjects_lends_no_other_tables_columns_to_a_source(pcovr):
    line = f"fit --x rest --x x.csv --y x.csv {ROLES} --out out"
    assert "x.csv is also a table of subjects" in pcovr(line, 2).output


def test_predictors_are_chosen_among_all_tables_and_connectome_options_pass_over_others(pcovr):
    tables = [NamedSource("items", name) for name in ("left.csv", "right.csv")]
    array = NamedSource("array", "reversed.npy", {"x_ids": "ids.txt"})
    options = {"more_x": [*tables, array], "targets": ["age"], "node_labels": "nodes.txt"}
    data = load_dataset("rest", "y.csv", predictors=["q1", "q9", "q2"], **options)
    assert data.features[10:14] == ["items: q1", "items: q2", "items: q9", "array: column 1"]
    assert len(load_dataset("rest", "y.csv", predictors=["!q1"], **options).features) == 29
    with pytest.raises(ValueError, match="q99"):
        load_dataset("rest", "y.csv", predictors=["q1", "q9", "q99"], **options)


@pytest.mark.filterwarnings("ignore::pcovr_gpu.OutlierWarning")
def test_predict_picks_and_averages_each_sources_rows_as_the_fit_did(pcovr):
    later = ITEMS.assign(**{f"q{j}": ITEMS[f"q{j}"] ** 2 for j in range(15)}, visit="later")
    pd.concat([ITEMS.assign(visit="first"), later]).assign(arm="a").to_csv("v.csv", index=False)
    own = {"a": "where = 'visit=first'", "b": "where = 'visit=later'", "c": "average-runs = true"}
    Path("s.toml").write_text("".join(f"[source.{k}]\nx = 'v.csv'\n{v}\n" for k, v in own.items()))
    pcovr(f"fit --config s.toml {ROLES} --where arm=a --stack --out out")
    pcovr("predict --model out --x c=v.csv --x b=v.csv --x a=v.csv --out new.csv")
    joined = np.hstack([X, X**2, (X + X**2) / 2])
    expected = pc.StackedBlocks(pc.CompactPCovR(), np.repeat([0, 1, 2], 15)).fit(joined, Y[:, 0])
    assert_close(pd.read_csv("new.csv")["age"], expected.predict(joined))


def test_a_pack_of_another_kind_is_refused_even_if_the_option_is_the_default(pcovr):
    Path("series").mkdir()
    for subject in TABLE["id"]:
        np.savetxt(f"series/{subject}.txt", RNG.normal(size=(30, 5)))
    pcovr("pack --x series --timeseries --nodes 5 --connectivity partial --workers 1 --out partial")
    pcovr(f"fit --x series --timeseries --nodes 5 {ROLES} --method compact --out out")
    for line in ("predict --model out", f"fit {ROLES} --timeseries --connectivity correlation"):
        assert "connectivity='partial'" in pcovr(f"{line} --x partial --out new", 2).output
