"""Turn a sparse matrix, which a file keeps as several arrays, into an ordinary dense array."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from pcovr_gpu.io.files.limits import require_room

# The arrays that say where the values lie, for compressed rows or columns, for coordinates (in
# two spellings), and for diagonals.
_INDEX_ARRAYS = ({"indices", "indptr"}, {"row", "col"}, {"coords"}, {"offsets"})
# The other arrays that the `save_npz` of SciPy, or of the package `sparse`, writes with a matrix.
_OTHER_ARRAYS = {"data", "shape", "format", "_is_array", "fill_value", "compressed_axes"}
_COMPRESSED_TYPES: dict[str, Any] = {
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_array,
    "bsr": scipy.sparse.bsr_array,
}


def sparse_part_names(names: Collection[str]) -> set[str]:
    """Return those of a file's array `names` that together make one sparse matrix, if any do."""
    present = set(names)
    for index_arrays in _INDEX_ARRAYS:
        if {"data", "shape"} | index_arrays <= present:
            return present & (index_arrays | _OTHER_ARRAYS)
    return set()


def dense_from_parts(path: Path, parts: Mapping[str, Any]) -> np.ndarray:
    """Build the dense array from `parts`, which are named as `scipy.sparse.save_npz` names them."""
    shape, data = tuple(int(length) for length in parts["shape"]), np.asarray(parts["data"])
    require_room(path, shape, data.dtype.itemsize)
    if "fill_value" in parts and parts["fill_value"] != 0:
        raise ValueError(
            f"{path} is a sparse array whose absent entries stand for {parts['fill_value']}, not "
            "for 0. Save it as a dense array."
        )
    if "indptr" in parts:
        return _dense_from_compressed(path, parts, shape)
    if "offsets" in parts:
        return as_dense(path, scipy.sparse.dia_array((data, parts["offsets"]), shape=shape))
    coordinates = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
    dense = np.zeros(shape, data.dtype)
    # Entries at one place add up, as they do in SciPy.
    np.add.at(dense.reshape(-1), np.ravel_multi_index(tuple(coordinates), shape), data)
    return dense


def as_dense(path: Path, matrix: Any) -> np.ndarray:
    """Return a SciPy sparse matrix, or any other array, as a dense array."""
    if not scipy.sparse.issparse(matrix):
        return np.asarray(matrix)
    require_room(path, matrix.shape, 8)
    if matrix.format in _COMPRESSED_TYPES:
        # SciPy trusts the indices, so those of a damaged file could end the process.
        matrix.check_format(full_check=True)
    return np.asarray(matrix.toarray())


def _dense_from_compressed(
    path: Path, parts: Mapping[str, Any], shape: Sequence[int]
) -> np.ndarray:
    """Build the dense array from the parts of a matrix with compressed rows, columns or blocks."""
    arrays = parts["data"], parts["indices"], parts["indptr"]
    if "format" in parts:
        name = np.asarray(parts["format"]).astype(str).item()
        return as_dense(path, _COMPRESSED_TYPES[name](arrays, shape=shape))
    # Without a stored format, only the length of `indptr` shows whether the rows or the columns
    # were compressed.
    name = "csr" if len(parts["indptr"]) == shape[0] + 1 else "csc"
    dense = as_dense(path, _COMPRESSED_TYPES[name](arrays, shape=shape))
    if shape[0] == shape[1] and not _has_same_edges_transposed(dense):
        raise ValueError(
            f"{path} holds the parts of an asymmetric sparse matrix, and does not say whether "
            "they list its rows or its columns. Save it with scipy.sparse.save_npz."
        )
    return dense


def _has_same_edges_transposed(matrix: np.ndarray) -> bool:
    """Whether transposing keeps a matrix's edges: it is symmetric, or has only one triangle."""
    has_both_triangles = np.triu(matrix, 1).any() and np.tril(matrix, -1).any()
    return not has_both_triangles or np.allclose(matrix, matrix.T, equal_nan=True)


def hdf5_sparse_parts(group: Any) -> dict[str, Any] | None:
    """Find the parts of the sparse matrix in an HDF5 group, or None if the group is not one.

    The large parts are HDF5 datasets that have not been read yet.
    """
    if not hasattr(group, "keys"):
        return None
    if "MATLAB_sparse" in group.attrs:
        # The attribute counts the rows. A matrix of zeros has neither values nor row numbers.
        return {
            "format": "csc",
            "shape": (int(np.ravel(group.attrs["MATLAB_sparse"])[0]), group["jc"].size - 1),
            "data": group.get("data", np.zeros(0)),
            "indices": group.get("ir", np.zeros(0, int)),
            "indptr": group["jc"],
        }
    # AnnData and h5sparse describe the matrix in attributes of its group.
    described = {}
    for attribute in ("shape", "h5sparse_shape"):
        if attribute in group.attrs:
            described["shape"] = group.attrs[attribute]
    for attribute in ("format", "encoding-type", "h5sparse_format"):
        if attribute in group.attrs:
            name = np.asarray(group.attrs[attribute]).astype(str).item()
            described["format"] = name.removesuffix("_matrix")
    names = sparse_part_names([*group, *described])
    if not names:
        return None
    return {name: described[name] if name in described else group[name] for name in names}
