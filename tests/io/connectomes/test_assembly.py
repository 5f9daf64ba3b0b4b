import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

from pcovr_gpu.io import read_connectomes
from tests.support import assert_close

SERIES = np.random.default_rng(0).normal(size=(4, 40, 6))
STACK = np.array([np.corrcoef(series.T) for series in SERIES])
UPPER = np.triu_indices(6, 1)
EDGES = STACK[:, *UPPER]
NODES = list("abcdef")


def labelled(matrix, nodes=NODES):
    return pd.DataFrame(matrix, pd.Index(nodes, name="Node"), nodes)


def write_hdf5_mat(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("study/conn", data=values.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "spaces.txt": np.savetxt,
    "commas.csv": lambda path, m: np.savetxt(path, m, delimiter=","),
    "infinite.txt": lambda path, m: np.savetxt(path, np.where(np.eye(6), np.inf, m)),
    "european.csv": lambda path, m: labelled(m).to_csv(path, sep=";", decimal=","),
    "european.txt": lambda path, m: labelled(m).to_csv(
        path, sep=" ", decimal=",", header=False, index=False
    ),
    "relmat.tsv": lambda path, m: labelled(np.where(np.eye(6), np.nan, m)).to_csv(
        path, sep="\t", na_rep="n/a"
    ),
    "pandas.csv": lambda path, m: pd.DataFrame(m).to_csv(path),
    "numbered.csv": lambda path, m: pd.DataFrame(m).to_csv(path, index=False),
    "rows.csv": lambda path, m: labelled(m).to_csv(path, header=False),
    "shuffled.csv": lambda path, m: labelled(m).iloc[::-1].to_csv(path),
    "matrix.npy": np.save,
    "edges.npy": lambda path, m: np.save(path, m[UPPER]),
    "v5.mat": lambda path, m: scipy.io.savemat(path, {"Z": m, "tr": 2.0}),
    "v73.mat": write_hdf5_mat,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_folder_of_matrices(tmp_path, name):
    for number, matrix in zip((1, 2, 10, 11), STACK, strict=True):
        WRITERS[name](tmp_path / f"sub-{number}_{name}", matrix)
    for hidden in (".DS_Store", f"._sub-1_{name}", "Thumbs.db", "README.txt"):
        (tmp_path / hidden).write_bytes(b"\0\1")
    for source in (tmp_path, str(tmp_path / f"*{name}")):
        found = read_connectomes(source)
        assert found.ids == ["sub-1", "sub-2", "sub-10", "sub-11"]
        assert_close(found.edges, EDGES, 1e-14)


@pytest.mark.parametrize(
    "values", [STACK, STACK.transpose(1, 2, 0), STACK.reshape(4, -1), EDGES], ids=np.shape
)
def test_all_subjects_in_one_file(tmp_path, values):
    np.save(tmp_path / "a.npy", values)
    np.savez(tmp_path / "a.npz", conn=values, subject_ids=["w", "x", "y", "z"])
    scipy.io.savemat(tmp_path / "a.mat", {"study": {"conn": values}})
    write_hdf5_mat(tmp_path / "b.mat", values)
    for path in tmp_path.iterdir():
        assert_close(read_connectomes(path).edges, EDGES, 1e-14)
    assert read_connectomes(tmp_path / "a.npz").ids == ["w", "x", "y", "z"]


def test_as_many_subjects_as_nodes(tmp_path):
    cube = STACK[:, :4, :4]
    for values in (cube, cube.transpose(1, 2, 0)):
        np.save(tmp_path / "a.npy", values)
        assert_close(read_connectomes(tmp_path / "a.npy").edges, cube[:, *np.triu_indices(4, 1)])


def test_several_arrays_need_a_choice(tmp_path):
    np.savez(tmp_path / "a.npz", rest=STACK, task=2 * STACK)
    with pytest.raises(ValueError, match=r"rest \(4 x 6 x 6\), task .*--variable"):
        read_connectomes(tmp_path / "a.npz")
    assert_close(read_connectomes(tmp_path / "a.npz", variable="task").edges, 2 * EDGES)


def test_edges_keep_their_nodes_in_either_order(tmp_path):
    labelled(STACK[0]).to_csv(tmp_path / "1.csv")
    labelled(STACK[1]).iloc[::-1, ::-1].to_csv(tmp_path / "2.csv")
    found = read_connectomes(tmp_path, edge_order="nilearn")
    assert_close(found.edges, STACK[:2, np.tril(np.ones((6, 6), bool), -1)])
    assert found.layout.names[:3] == ["a -- b", "a -- c", "b -- c"]
    assert_close(np.nan_to_num(found.layout.to_matrix(found.edges), nan=1), STACK[:2])
    labelled(STACK[2], list("abcdeX")).to_csv(tmp_path / "3.csv")
    with pytest.raises(ValueError, match=r"3\.csv names other nodes"):
        read_connectomes(tmp_path)


def test_node_labels_and_networks(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    pd.DataFrame({"index": range(6), "name": list("aabcde"), "network": list("xyxyxy")}).to_csv(
        tmp_path / "n.csv", index=False
    )
    layout = read_connectomes(tmp_path / "a.npy", node_labels=tmp_path / "n.csv").layout
    assert (layout.nodes[:3], layout.networks) == (["a (1)", "a (2)", "b"], list("xyxyxy"))


@pytest.mark.parametrize("shape", [(4, 6, 6), (4, 36)])
def test_asymmetry_is_reported_or_resolved_as_asked(tmp_path, shape):
    np.save(tmp_path / "a.npy", (STACK + np.tril(STACK, -1)).reshape(shape))
    with pytest.raises(ValueError, match="subject 1 is not symmetric: row 1, column 2"):
        read_connectomes(tmp_path / "a.npy", nodes=6)
    for way, expected in (("upper", EDGES), ("average", 1.5 * EDGES), ("lower", 2 * EDGES)):
        assert_close(read_connectomes(tmp_path / "a.npy", asymmetric=way, nodes=6).edges, expected)


def test_time_series(tmp_path):
    for i, series in enumerate(SERIES):
        np.savetxt(tmp_path / f"{i}.txt", series.T)
    with pytest.raises(ValueError, match="--timeseries"):
        read_connectomes(tmp_path)
    with pytest.raises(ValueError, match="--nodes"):
        read_connectomes(tmp_path, timeseries=True)
    assert_close(read_connectomes(tmp_path, timeseries=True, nodes=6).edges, np.arctanh(EDGES))
    flat = np.where(np.arange(6) == 0, 3.3, SERIES[3][:30])
    np.savetxt(tmp_path / "3.txt", flat.T)
    edges = read_connectomes(tmp_path, timeseries=True).edges
    assert np.isnan(edges[3, :5]).all()
    assert_close(edges[3, 5:], np.arctanh(np.corrcoef(flat[:, 1:].T)[np.triu_indices(5, 1)]))


def test_partial_correlations_are_those_of_residuals(tmp_path):
    np.save(tmp_path / "a.npy", SERIES)
    options = {"timeseries": True, "nodes": 6}
    others = np.column_stack([np.ones(40), SERIES[0][:, 2:]])
    left = SERIES[0][:, :2] - others @ np.linalg.lstsq(others, SERIES[0][:, :2])[0]
    found = read_connectomes(tmp_path / "a.npy", connectivity="partial", **options)
    assert found.edges[0, 0] == pytest.approx(np.arctanh(np.corrcoef(left.T)[0, 1]))
    np.save(tmp_path / "b.npy", SERIES[:, :5])
    with pytest.raises(ValueError, match="shrunk-partial"):
        read_connectomes(tmp_path / "b.npy", connectivity="partial", **options)
    assert np.isfinite(
        read_connectomes(tmp_path / "b.npy", connectivity="shrunk-partial", **options).edges
    ).all()


def test_large_inputs_go_to_a_memory_map(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", STACK)
    monkeypatch.setattr("pcovr_gpu.backend.host.LARGEST_IN_MEMORY", 100)
    edges = read_connectomes(tmp_path / "a.npy").edges
    assert isinstance(edges, np.memmap)
    assert_close(edges, EDGES)


@pytest.mark.parametrize("name", ["all.npy", "all.npz", "all.mat", "all.txt"])
@pytest.mark.parametrize("layout", ["edges", "with diagonal", "flattened", "stack"])
def test_a_declared_code_is_missing_in_every_layout_of_one_file(tmp_path, name, layout):
    stack, expected = STACK.copy(), EDGES.copy()
    stack[1, 0, 2] = stack[1, 2, 0] = -999
    expected[1, 1] = np.nan
    values = {
        "edges": stack[:, *UPPER],
        "with diagonal": stack[:, *np.triu_indices(6)],
        "flattened": stack.reshape(4, -1),
        "stack": stack.reshape(4, -1) if name == "all.txt" else stack,
    }[layout]
    path = tmp_path / name
    if name == "all.mat":
        scipy.io.savemat(path, {"fc": values})
    else:
        {".npy": np.save, ".npz": np.savez, ".txt": np.savetxt}[path.suffix](path, values)
    np.testing.assert_allclose(read_connectomes(path, missing=-999, nodes=6).edges, expected)


def test_a_declared_code_is_missing_in_one_subjects_vector_of_edges(tmp_path):
    edges, expected = EDGES[0].copy(), EDGES[:1].copy()
    edges[1], expected[0, 1] = -999, np.nan
    np.save(tmp_path / "one.npy", edges)
    found = read_connectomes(tmp_path / "one.npy", missing=-999, nodes=6).edges
    np.testing.assert_allclose(found, expected)
