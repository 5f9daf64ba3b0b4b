"""For every kind of input, an analysis of a pack sees just what it would see in the files."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from pcovr_gpu.io import load_dataset, write_pack
from pcovr_gpu.io.pack import PACK_FILES

N_SUBJECTS, NODES = 40, list("ABCDEF")
UPPER = np.triu_indices(6, 1)
EDGE_NAMES = [f"edge_{a + 1}_{b + 1}" for a, b in zip(*UPPER, strict=True)]


class Study:
    """Random subjects, who are written to "x" in one of many forms, and to y.csv."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.numbers = self.rng.choice(np.arange(1000, 9000), N_SUBJECTS, replace=False)
        spelling = ["sub-{}", "{}", "00{}", "site_{}"][seed % 4]
        self.ids = [spelling.format(number) for number in self.numbers]
        self.series = self.rng.normal(size=(N_SUBJECTS, 30, 6))
        self.matrices = np.array([np.corrcoef(series.T) for series in self.series])
        self.matrices[3, 2, :] = self.matrices[3, :, 2] = 0  # Both must warn of this region.
        self.edges = self.matrices[:, *UPPER]
        self.table = pd.DataFrame(self.edges, columns=EDGE_NAMES)
        self.subjects = pd.DataFrame({"id": self.ids, "RID": self.numbers})
        self.subjects["age"] = self.rng.normal(size=N_SUBJECTS)
        self.subjects.sample(N_SUBJECTS - 3, random_state=seed).to_csv("y.csv", index=False)
        Path("nodes.txt").write_text("\n".join(NODES))
        Path("ids.txt").write_text("\n".join(self.ids))

    def files(self, write, suffix):
        Path("x").mkdir()
        for i, name in enumerate(self.ids):
            write(f"x/{name}{suffix}", i)
        return "x"

    def csv(self, table, **options):
        table.to_csv("x.csv", **{"index": False} | options)
        return "x.csv"

    # Each of the following writes one kind of input. It returns its path, the options for reading
    # it, and the further options of the analysis.

    def text_matrices(self):
        path = self.files(lambda name, i: np.savetxt(name, self.matrices[i]), ".txt")
        return path, {"edge_order": "nilearn"}, {"node_labels": "nodes.txt", "exclude": ["*B*"]}

    def labelled_matrices(self):
        def write(name, i):
            pd.DataFrame(self.matrices[i], NODES, NODES).to_csv(name)

        return self.files(write, ".csv"), {}, {"predictors": ["A -- *", "*F"]}

    def sparse_matrices(self):
        def write(name, i):
            scipy.sparse.save_npz(name, scipy.sparse.csr_array(np.triu(self.matrices[i])))

        return self.files(write, ".npz"), {}, {"missing": [0], "missing_predictors": "impute"}

    def edge_lists(self):
        def write(name, i):
            lines = zip(*UPPER, self.edges[i], strict=True)
            Path(name).write_text("".join(f"{NODES[a]} {NODES[b]} {w}\n" for a, b, w in lines))

        return self.files(write, ".edgelist"), {}, {}

    def censored_series(self):
        self.series[35, :20] = np.nan
        path = self.files(lambda name, i: np.save(name, self.series[i]), ".npy")
        return path, {"timeseries": True, "nodes": 6}, {}

    def runs_in_sessions(self):
        def write(name, i):
            for k, ending in enumerate(["_a_run-1", "_a_run-2", "_b_run-1"]):
                np.save(f"{name}{ending}.npy", np.corrcoef(self.series[i, 5 * k :].T))

        return self.files(write, ""), {"average_runs": True}, {}

    def stack_with_a_list_of_ids(self):
        np.save("x.npy", np.moveaxis(self.matrices, 0, -1).astype(np.float32))
        return "x.npy", {}, {"x_ids": "ids.txt"}

    def stack_with_two_vectors(self):
        counter = np.arange(N_SUBJECTS)
        np.savez("x.npz", conn=self.matrices, subject=counter, RID=self.numbers)
        return "x.npz", {}, {}

    def stack_with_a_named_vector(self):
        scipy.io.savemat("x.mat", {"r": self.matrices, "z": self.edges, "who": self.numbers})
        return "x.mat", {"variable": "r"}, {"x_id_column": "who"}

    def few_unnamed_columns(self):
        np.save("x.npy", self.edges)
        return "x.npy", {}, {"x_ids": "ids.txt", "exclude": ["column 2"]}

    def vectors_named_later(self):
        np.save("x.npy", self.edges)
        return "x.npy", {}, {"x_ids": "ids.txt", "node_labels": "nodes.txt"}

    def table_of_edges(self):
        shuffled = self.table[self.rng.permutation(EDGE_NAMES)]
        return self.csv(shuffled.assign(id=self.ids)), {}, {}

    def table_with_nodes(self):
        return self.csv(self.table.assign(id=self.ids)), {"node_labels": "nodes.txt"}, {}

    def table_whose_ids_look_like_a_measure(self):
        return self.csv(self.table.assign(RID=self.numbers)), {}, {"nodes": 6}

    def table_with_an_index(self):
        return self.csv(self.table.set_axis(self.ids), index=True, sep=";", decimal=","), {}, {}

    def table_without_a_header(self):
        table = pd.concat([pd.Series(self.ids), self.table], axis=1)
        return self.csv(table, header=False), {"header": False}, {"x_id_column": "column 1"}

    def table_without_ids(self):
        self.subjects[["age"]].to_csv("y.csv", index=False)
        return self.csv(self.table.set_axis([f"V{j}" for j in range(15)], axis=1)), {}, {}

    def long_table(self):
        visits = [(self.table * k).assign(id=self.ids, visit=k, site="a") for k in (1, 2)]
        return self.csv(pd.concat(visits)), {}, {"where": {"visit": 2}}

    def table_of_runs(self):
        runs = [(self.table * k).assign(id=self.ids) for k in (1, 2)]
        return self.csv(pd.concat(runs)), {"average_runs": True}, {}

    def table_with_codes(self):
        self.table.iloc[5, 0], self.table.iloc[6, 1:3] = -999, 7
        later = {"missing": [-999, {"edge_1_3": 7}], "missing_predictors": "drop-predictors"}
        return self.csv(self.table.assign(id=self.ids)), {"missing": [-999]}, later

    def workbook(self):
        with pd.ExcelWriter("x.xlsx") as book:
            for name, factor in (("first", 1), ("second", 2)):
                (self.table * factor).assign(id=self.ids).to_excel(
                    book, sheet_name=name, index=False
                )
        return "x.xlsx", {"sheet": "second"}, {"predictors": ["edge_1_*"]}

    def table_with_a_factor(self):
        often = pd.Categorical.from_codes(self.numbers % 3, ["no", "some", "all"], ordered=True)
        self.table.assign(id=self.ids, often=often).to_parquet("x.parquet")
        return "x.parquet", {}, {}


KINDS = [name for name in vars(Study) if name[0] != "_" and name not in ("files", "csv")]


def load(source, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = load_dataset(source, "y.csv", targets=["age"], **options)
    messages = [str(warning.message) for warning in caught]
    return data, [text for text in messages if "zeros" in text or "volumes" in text]


@pytest.mark.filterwarnings("ignore::pcovr_gpu.DataWarning")
@pytest.mark.parametrize(
    ("kind", "seed"), [(kind, k + step) for k, kind in enumerate(KINDS) for step in (0, 1)]
)
def test_a_pack_gives_the_data_of_its_files(tmp_path, monkeypatch, kind, seed):
    monkeypatch.chdir(tmp_path)
    source, reading, later = getattr(Study(seed), kind)()
    write_pack(source, Path("packed"), reading, lambda first: None, n_processes=1)
    expected, expected_warnings = load(source, reading | later)
    assert len(expected.ids) >= N_SUBJECTS - 3
    for options in (later, reading | later):
        found, found_warnings = load("packed", options)
        assert (found.ids, found.features) == (expected.ids, expected.features)
        assert found.features_are_named == expected.features_are_named
        np.testing.assert_allclose(found.X, expected.X, rtol=1e-14, atol=1e-16, strict=True)
        pd.testing.assert_frame_equal(found.Y, expected.Y)
        pd.testing.assert_frame_equal(found.dropped, expected.dropped)
        assert [(e.names, e.networks) for e in found.layouts.values()] == [
            (e.names, e.networks) for e in expected.layouts.values()
        ]
        assert found_warnings == expected_warnings
        if (pack := found.packs[0]).rows is not None:  # This is what a worker would read.
            np.testing.assert_array_equal(pack.read(), found.X)


@pytest.mark.filterwarnings("ignore::pcovr_gpu.DataWarning")
@pytest.mark.parametrize("kind", ["text_matrices", "table_of_edges"])
@pytest.mark.parametrize("name", PACK_FILES)
def test_no_change_to_a_pack_alters_an_analysis(tmp_path, monkeypatch, kind, name):
    monkeypatch.chdir(tmp_path)
    study = Study(0)
    write_pack(getattr(study, kind)()[0], Path("packed"), {}, lambda first: None, n_processes=1)
    expected, path = load("packed", {})[0], Path("packed", name)
    whole, n_refused = path.read_bytes(), 0
    places = [
        *study.rng.integers(len(whole), size=25),
        *study.rng.integers(min(128, len(whole)), size=10),
    ]
    versions = [whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in places]
    for content in (*versions, whole[: len(whole) // 2], b"", None):
        path.unlink()
        if content is not None:
            path.write_bytes(content)
        try:
            found = load("packed", {})[0]
        except ValueError as error:
            assert "pack" in str(error)  # noqa: PT017
            n_refused += 1
        else:
            assert (found.ids, found.features) == (expected.ids, expected.features)
            np.testing.assert_array_equal(found.X, expected.X)
    assert n_refused > 30


def test_a_pack_survives_a_transfer_that_changes_line_endings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = Study(0).runs_in_sessions()[0]
    write_pack(source, Path("packed"), {"average_runs": True}, lambda first: None, n_processes=1)
    for path in shutil.copytree(Path("packed"), Path("copy")).iterdir():
        if path.suffix != ".npy":
            path.write_text(path.read_text("utf-8"), "utf-8-sig", newline="\r\n")
    assert json.loads(Path("copy/pack.json").read_text("utf-8-sig"))["version"] == 2
    np.testing.assert_array_equal(load("copy", {})[0].X, load("packed", {})[0].X)
