import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from pcovr_gpu.io import read_connectomes
from pcovr_gpu.io.files import limits
from tests.io.connectomes.test_assembly import (
    EDGES,
    NODES,
    SERIES,
    STACK,
    UPPER,
    labelled,
    write_hdf5_mat,
)
from tests.support import assert_close

NAMES = [f"{NODES[i]} -- {NODES[j]}" for i, j in zip(*UPPER, strict=True)]


def text_of(matrix, delimiter="\t"):
    return pd.DataFrame(matrix).to_csv(sep=delimiter, header=False, index=False)


def netcc(path, matrix):
    top = "# 6  # Number of network ROIs\n# 2  # Number of netcc matrices\n# WITH_ROI_LABELS\n"
    top += " \t ".join(NODES) + "\n1\t2\t3\t4\t5\t6\n"
    path.write_text(f"{top}# CC\n{text_of(matrix)}# FZ\n{text_of(2 * matrix)}")


def connectogram(path, matrix):
    rows = [["data", "data", *[7] * 6], ["data", "data", *NODES]]
    rows += [[7, name, *row] for name, row in zip(NODES, matrix.tolist(), strict=True)]
    path.write_text("".join("".join(f"{cell}\t" for cell in row) + "\n" for row in rows))


def cells(items):
    return np.fromiter(items, dtype=object, count=len(items))


def conn(path, matrix):
    wider = np.concatenate([matrix[:, :1], matrix[:, ::-1]], axis=1)
    names = {"names": cells(NODES), "names2": cells(["Grey Matter", *NODES[::-1]])}
    scipy.io.savemat(path, {"Z": wider, "SE": np.ones((4, 7))} | names)


def dsi_mat(path, matrix):
    name = np.frombuffer("\n".join([*NODES, ""]).encode(), dtype=np.uint8)
    scipy.io.savemat(path, {"connectivity": matrix, "name": name}, format="4")


@pytest.mark.parametrize(
    ("name", "write"),
    [("a.netcc", netcc), ("a.connectogram.txt", connectogram), ("a.mat", conn), ("b.mat", dsi_mat)],
)
def test_programs_layouts_come_with_their_names(tmp_path, name, write):
    for k, matrix in enumerate(STACK):
        write(tmp_path / f"sub-{k}_{name}", matrix)
    found = read_connectomes(tmp_path)
    assert_close(found.edges, EDGES, 1e-14)
    assert found.layout.names == NAMES


def test_a_conn_stack_and_another_matrix_of_afni(tmp_path):
    conn(tmp_path / "results.mat", STACK.transpose(1, 2, 0))
    assert_close(read_connectomes(tmp_path / "results.mat").edges, EDGES)
    netcc(tmp_path / "a.netcc", STACK[0])
    assert_close(read_connectomes(tmp_path / "a.netcc", variable="FZ").edges, 2 * EDGES[:1])


@pytest.mark.parametrize("delimiter", " ,")
@pytest.mark.parametrize("half", [np.triu, np.tril])
def test_a_comment_and_one_empty_triangle(tmp_path, delimiter, half):
    comment = "# command_history: tck2connectome a.tck b.mif out.csv\n"
    (tmp_path / "a.txt").write_text(comment + text_of(half(STACK[0]), delimiter))
    for asymmetric in ("error", "average"):
        assert_close(read_connectomes(tmp_path, asymmetric=asymmetric).edges, EDGES[:1])
    with pytest.raises(ValueError, match="is empty"):
        read_connectomes(tmp_path, asymmetric="lower" if half is np.triu else "upper")


@pytest.mark.parametrize("node", [0, 2, 5])
@pytest.mark.parametrize("labels", [False, True])
def test_an_empty_node_keeps_its_place(tmp_path, node, labels):
    matrix = STACK[0].copy()
    matrix[node] = matrix[:, node] = np.nan
    names = [f"left {name}" for name in NODES]
    labelled(matrix, names).to_csv(tmp_path / "a.csv", header=labels, index=labels)
    np.testing.assert_allclose(read_connectomes(tmp_path).edges[0], matrix[UPPER])


def test_an_empty_region_of_a_time_series_keeps_its_place(tmp_path):
    (tmp_path / "a.tsv").write_text(text_of(np.where(np.arange(6) == 2, np.nan, SERIES[0])))
    edges = read_connectomes(tmp_path, timeseries=True, nodes=6).edges[0]
    absent = (UPPER[0] == 2) | (UPPER[1] == 2)
    np.testing.assert_allclose(edges, np.where(absent, np.nan, np.arctanh(EDGES[0])))


@pytest.mark.parametrize("turned", [False, True])
def test_a_subject_who_lacks_a_region_turns_nothing(tmp_path, turned):
    for k, series in enumerate(SERIES):
        series = series[:, k == 1 :]
        np.savetxt(tmp_path / f"{k}.txt", series.T if turned else series)
    with pytest.raises(ValueError, match=r"1\.txt is (40 x 5|5 x 40)"):
        read_connectomes(tmp_path, timeseries=True)


def test_atlas_numbers_are_names(tmp_path):
    numbers = [49, 10, 11, 58, 26, 17]
    for k, series in enumerate(SERIES):
        pd.DataFrame(series, columns=numbers).to_csv(tmp_path / f"{k}.csv", index=False)
        pd.DataFrame((99 * series).round(), columns=numbers).to_csv(
            tmp_path / f"{k}.txt", index=False
        )
    found = read_connectomes(str(tmp_path / "*.csv"), timeseries=True)
    assert_close(found.edges, np.arctanh(EDGES))
    assert found.layout.nodes == list(map(str, numbers))
    with pytest.raises(ValueError, match="--header"):
        read_connectomes(str(tmp_path / "*.txt"), timeseries=True, nodes=6)


@pytest.mark.parametrize("is_stack", [False, True])
def test_a_vector_with_its_diagonal_gains_no_node(tmp_path, is_stack):
    vectors = STACK[:, *np.tril_indices(6)]
    for k, each in enumerate([vectors] if is_stack else vectors):
        np.save(tmp_path / f"{k}.npy", each)
    source, expected = (
        tmp_path / "0.npy" if is_stack else tmp_path,
        STACK[:, *np.tril_indices(6, -1)],
    )
    for nodes in (None, 6):
        assert_close(read_connectomes(source, edge_order="nilearn", nodes=nodes).edges, expected)
    with pytest.raises(ValueError, match="diagonal of 6 nodes"):
        read_connectomes(source)


def test_cell_arrays_struct_arrays_and_hdf5(tmp_path):
    ids = ["w", "x", "y", "z"]
    scipy.io.savemat(tmp_path / "cells.mat", {"fc": cells(list(STACK)), "subjects": cells(ids)})
    people = np.array(list(zip(STACK, ids, strict=True)), dtype=[("fc", object), ("id", object)])
    scipy.io.savemat(tmp_path / "structs.mat", {"people": people})
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file.update({"study/fc": STACK, "study/ids": ids})
    write_hdf5_mat(tmp_path / "v73.mat", np.zeros((1, 1)))
    with h5py.File(tmp_path / "v73.mat", "r+") as file:
        letters = [np.array([[ord(name)]], dtype=np.uint16) for name in ids]
        for name, kind, items in (("fc", "double", STACK), ("ids", "char", letters)):
            parts = [file.create_dataset(f"#refs#/{name}{k}", data=a) for k, a in enumerate(items)]
            for part in parts:
                part.attrs["MATLAB_class"] = np.bytes_(kind)
            file.create_dataset(name, data=[[part.ref for part in parts]], dtype=h5py.ref_dtype)
    for path in tmp_path.iterdir():
        found = read_connectomes(path)
        assert_close(found.edges, EDGES, 1e-14)
        assert found.ids == ids


def test_a_cell_array_of_time_series_of_different_lengths(tmp_path):
    series = [each[: 40 - 7 * k] for k, each in enumerate(SERIES)]
    scipy.io.savemat(tmp_path / "a.mat", {"series": cells(series)})
    expected = np.arctanh([np.corrcoef(each.T)[UPPER] for each in series])
    assert_close(read_connectomes(tmp_path / "a.mat", timeseries=True).edges, expected)


def test_limits_hold_before_a_subjects_file_is_read(tmp_path, monkeypatch):
    np.savetxt(tmp_path / "a.txt", STACK[0])
    monkeypatch.setattr(limits, "MOST_TEXT_BYTES", 100)
    with pytest.raises(ValueError, match=r"a\.txt is past the limit of 100 B"):
        read_connectomes(tmp_path)
    scipy.io.savemat(tmp_path / "b.mat", {"s": {"fc": scipy.sparse.eye(200_000, format="csc")}})
    with pytest.raises(ValueError, match=r"b\.mat declares 200,000 x 200,000"):
        read_connectomes(tmp_path / "b.mat")


def test_running_out_of_memory_names_the_file(tmp_path, monkeypatch):
    def exhausted(*arguments, **options):
        raise MemoryError

    np.savetxt(tmp_path / "a.txt", STACK[0])
    monkeypatch.setattr(np, "loadtxt", exhausted)
    with pytest.raises(MemoryError, match=r"a\.txt"):
        read_connectomes(tmp_path)
