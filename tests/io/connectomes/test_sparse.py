"""Sparse matrices in every container give the edges that were put in."""

import gzip

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from scipy.spatial.distance import squareform

from pcovr_gpu.io import load_dataset, read_connectomes

RNG = np.random.default_rng(0)
EDGES = (RNG.poisson(30, (5, 28)) * (RNG.random((5, 28)) < 0.6)).astype(float)
MATRICES = [squareform(row) for row in EDGES]


def matlab_sparse(parent, name, matrix):
    matrix, group = scipy.sparse.csc_array(matrix), parent.create_group(name)
    group.attrs["MATLAB_class"] = np.bytes_("double")
    group.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
    group["jc"] = matrix.indptr.astype("u8")
    if matrix.nnz:
        group["data"], group["ir"] = matrix.data, matrix.indices.astype("u8")
    return group


def save_matlab_7_3(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")


def save_cells_7_3(path, matrices):
    def fill(file):
        groups = [matlab_sparse(file, f"#refs#/{k}", each) for k, each in enumerate(matrices)]
        cells = file.create_dataset("conn", data=[[g.ref for g in groups]], dtype=h5py.ref_dtype)
        cells.attrs["MATLAB_class"] = np.bytes_("cell")

    save_matlab_7_3(path, fill)


def save_cells_5(path, matrices):
    cells = np.fromiter(map(scipy.sparse.csc_matrix, matrices), dtype=object)
    scipy.io.savemat(path, {"conn": cells})


def csr_parts(matrix):
    matrix = scipy.sparse.csr_array(matrix)
    return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}


def save_hdf5(path, matrix, group="/", **attributes):
    with h5py.File(path, "w") as file:
        file.require_group(group).update(csr_parts(matrix))
        file[group].attrs.update(attributes | {"shape": matrix.shape})


def save_market(path, matrix, **options):
    with (gzip.open if path.suffix == ".gz" else open)(path, "wb") as file:
        scipy.io.mmwrite(file, matrix, comment="streamlines", **options)


def scipy_format(name):
    return lambda path, m: scipy.sparse.save_npz(path, scipy.sparse.coo_array(m).asformat(name))


WRITERS = {f"{name}.npz": scipy_format(name) for name in ("csr", "csc", "coo", "bsr", "dia")} | {
    "whole.npz": lambda path, m: scipy.sparse.save_npz(path, scipy.sparse.csr_matrix(m, dtype=int)),
    "parts.npz": lambda path, m: np.savez(path, shape=m.shape, **csr_parts(m)),
    "pydata.npz": lambda path, m: np.savez(
        path, shape=m.shape, coords=np.nonzero(m), data=m[m != 0], fill_value=0.0
    ),
    "5.mat": lambda path, m: scipy.io.savemat(path, {"conn": scipy.sparse.csc_matrix(m)}),
    "73.mat": lambda path, m: save_matlab_7_3(path, lambda f: matlab_sparse(f, "conn", m)),
    "struct.mat": lambda path, m: save_matlab_7_3(path, lambda f: matlab_sparse(f, "s/conn", m)),
    "root.h5": save_hdf5,
    "anndata.h5": lambda path, m: save_hdf5(path, m, "X", **{"encoding-type": "csr_matrix"}),
    "list.mtx": lambda path, m: save_market(path, scipy.sparse.coo_array(m)),
    "both.mtx": lambda path, m: save_market(path, scipy.sparse.coo_array(m), symmetry="general"),
    "array.mtx": save_market,
    "packed.mtx.gz": lambda path, m: save_market(path, scipy.sparse.coo_array(m)),
}


@pytest.mark.parametrize("stored", [np.array, np.triu, np.tril])
@pytest.mark.parametrize("form", WRITERS)
def test_a_folder_of_sparse_matrices(tmp_path, form, stored):
    for i, matrix in enumerate(MATRICES):
        WRITERS[form](tmp_path / f"sub-{i}_{form}", stored(matrix))
    found = read_connectomes(tmp_path)
    assert np.array_equal(found.edges, EDGES)
    assert found.ids == [f"sub-{i}" for i in range(5)]


@pytest.mark.parametrize("form", WRITERS)
def test_the_triangles_keep_their_sides(tmp_path, form):
    WRITERS[form](tmp_path / form, np.triu(MATRICES[0]) + np.tril(MATRICES[1]))
    if form in ("parts.npz", "root.h5"):
        with pytest.raises(ValueError, match="its rows or its columns"):
            read_connectomes([tmp_path / form], asymmetric="upper")
    else:
        assert np.array_equal(
            read_connectomes([tmp_path / form], asymmetric="upper").edges, EDGES[:1]
        )


@pytest.mark.parametrize("form", WRITERS)
def test_one_sparse_file_with_a_row_for_each_subject(tmp_path, form):
    WRITERS[form](tmp_path / form, EDGES)
    pd.DataFrame({"age": range(20, 25)}).to_csv(tmp_path / "y.csv", index=False)
    with pytest.warns(UserWarning, match="order"):
        data = load_dataset(tmp_path / form, tmp_path / "y.csv", targets=["age"])
    assert np.array_equal(data.X, EDGES)


@pytest.mark.parametrize("form", WRITERS)
def test_a_matrix_without_entries(tmp_path, form):
    WRITERS[form](tmp_path / form, np.zeros((4, 4)))
    assert np.array_equal(read_connectomes([tmp_path / form]).edges, np.zeros((1, 6)))


@pytest.mark.parametrize("save", [save_cells_5, save_cells_7_3])
def test_a_cell_array_of_sparse_matrices(tmp_path, save):
    save(tmp_path / "all.mat", MATRICES)
    assert np.array_equal(read_connectomes(tmp_path / "all.mat").edges, EDGES)


def test_a_sparse_stack_with_ids_beside_it(tmp_path):
    stack, ids = np.array(MATRICES), [f"sub-{i}" for i in range(5)]
    parts = {"shape": stack.shape, "coords": np.nonzero(stack), "data": stack[stack != 0]}
    np.savez(tmp_path / "all.npz", format=b"coo", ids=ids, **parts)
    found = read_connectomes(tmp_path / "all.npz")
    assert (found.edges.tolist(), found.ids) == (EDGES.tolist(), ids)


def test_one_of_two_sparse_variables_is_named(tmp_path):
    path = tmp_path / "a.mat"
    save_matlab_7_3(
        path, lambda f: [matlab_sparse(f, n, m) for n, m in zip("ab", MATRICES, strict=False)]
    )
    with pytest.raises(ValueError, match=r"holds a \(8 x 8\), b \(8 x 8\)\. Name"):
        read_connectomes(path)
    assert np.array_equal(read_connectomes(path, variable="b").edges, EDGES[1:2])


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("pattern symmetric\n3 3 2\n2 1\n3 2\n", [1, 0, 1]),
        ("real symmetric\r\n% note\r\n\r\n3 3 2\r\n2\t1\t1.5\r\n1 2 1.5", [1.5, 0, 0]),
    ],
)
def test_matrix_market_as_other_programs_write_it(tmp_path, text, edges):
    (tmp_path / "a.txt").write_bytes(f"%%MatrixMarket matrix coordinate {text}".encode("utf-8-sig"))
    assert read_connectomes(tmp_path).edges.tolist() == [edges]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("real general\n3 3 1\n1 2 1,5\n", "'1,5'"),
        ("real general\n3 3 2\n1 2 1\n", "declares 2 entries, but has 1"),
        ("real general\n3 3 1\n0 2 1\n", "count from 1"),
        ("real general\n3 3 2\n1 2 1\n1 2 4\n", "row 1, column 2 more than once"),
        ("complex general\n3 3 1\n1 2 1 1\n", "complex numbers"),
        ("real general\n900000 900000 0\n", "past the limit"),
    ],
)
def test_a_faulty_matrix_market_file_is_refused(tmp_path, text, cause):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix coordinate {text}")
    with pytest.raises(ValueError, match=cause):
        read_connectomes(tmp_path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": np.full(np.count_nonzero(MATRICES[0]), 10**6)}, "is damaged"),
        ({"shape": (900_000, 900_000)}, "past the limit"),
        ({"fill_value": np.nan}, "stand for nan"),
    ],
)
def test_faulty_parts_are_refused(tmp_path, change, cause):
    np.savez(
        tmp_path / "a.npz", **{"format": "csr", "shape": (8, 8)} | csr_parts(MATRICES[0]) | change
    )
    with pytest.raises(ValueError, match=cause):
        read_connectomes(tmp_path)
