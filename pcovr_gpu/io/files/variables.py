"""List the variables of `.npz`, MATLAB and HDF5 files, and read each only when it is wanted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.files.limits import optional_module, require_memory, require_room
from pcovr_gpu.io.files.sparse import (
    as_dense,
    dense_from_parts,
    hdf5_sparse_parts,
    sparse_part_names,
)
from pcovr_gpu.io.files.storage import collect, float_type

# The names of MATLAB's numeric classes start with one of these.
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_UNNAMED_SPARSE = "matrix"  # A sparse matrix that has no name in its file is given this one.
_LARGE_DATASET_BYTES = 10**7  # A larger HDF5 dataset is copied a row at a time, perhaps to disk.


@dataclass(frozen=True, eq=False)
class Variable:
    """An array in a file, with a function that reads it.

    A cell array or a struct array of matrices is one variable, with the subjects on its first axis.
    """

    shape: tuple[int, ...]
    is_numeric: bool
    read: Callable[[], np.ndarray]

    @property
    def n_axes(self) -> int:
        """The number of axes longer than 1, so that a MATLAB vector has one."""
        return sum(n > 1 for n in self.shape)


Variables = dict[str, Variable]


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """Open a file and yield its variables by name. They can be read while the context lasts.

    Fields of a struct, and members of a group, have names such as ``study.conn``.
    """
    suffix = path.suffix.lower()
    if suffix == ".npz":
        with np.load(path) as contents:
            yield _npz_variables(path, contents)
    elif suffix == ".mat" and scipy.io.matlab.matfile_version(path)[0] < 2:
        for _, shape, _ in scipy.io.whosmat(path):
            require_room(path, shape, 8)
        require_memory(path, path.stat().st_size)
        yield _matlab_variables(path, scipy.io.loadmat(path, simplify_cells=True))
    else:
        with optional_module("h5py", path).File(path, "r") as file:
            yield _hdf5_variables(path, file, is_matlab=suffix == ".mat")


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    """Read the shape and the type from the start of an open .npy file."""
    is_version_1 = np.lib.format.read_magic(file) == (1, 0)
    read = (
        np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return shape, dtype


def read_npy(path: Path) -> np.ndarray:
    """Map a .npy file into memory, after checking its size and that it holds no pickles."""
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    require_room(path, shape, 0)
    if dtype.hasobject:
        raise ValueError(
            f"{path} holds pickled objects, which are never loaded. Save plain numbers, or a "
            "sparse matrix with scipy.sparse.save_npz."
        )
    return np.asarray(np.load(path, mmap_mode="r"))


def _npz_variables(path: Path, contents: Any) -> Variables:
    """List the arrays of an open .npz file from their headers, without reading their values."""

    def read(name: str, shape: tuple[int, ...], itemsize: int) -> np.ndarray:
        require_room(path, shape, itemsize)
        return np.asarray(contents[name])

    variables = {}
    for entry in contents.zip.namelist():
        with contents.zip.open(entry) as member:
            (shape, dtype), name = _npy_header(member), entry.removesuffix(".npy")
        if dtype.hasobject:
            _warn_of_pickle(path, name)
        else:
            variables[name] = Variable(
                shape, dtype.kind in "biuf", partial(read, name, shape, dtype.itemsize)
            )
    return _with_sparse_parts_joined(path, variables)


def _with_sparse_parts_joined(path: Path, variables: Variables) -> Variables:
    """Replace the arrays that make up a sparse matrix, if there are any, by that matrix."""
    names = sparse_part_names(variables)
    if not names:
        return variables

    def read() -> np.ndarray:
        return dense_from_parts(path, {name: variables[name].read() for name in names})

    shape = tuple(int(length) for length in variables["shape"].read())
    others = {name: variable for name, variable in variables.items() if name not in names}
    return others | {_UNNAMED_SPARSE: Variable(shape, True, read)}


def _warn_of_pickle(path: Path, name: str) -> None:
    warn_user(
        f"{path}: {name!r} holds pickled objects, which are never loaded. If they are IDs or "
        "names, save them with .astype(str)."
    )


def _matlab_variables(path: Path, contents: dict[str, Any], prefix: str = "") -> Variables:
    """List the variables that `scipy.io.loadmat` returned, with structs flattened into fields."""
    variables: Variables = {}
    for name, value in contents.items():
        if (
            isinstance(value, list) and value and isinstance(value[0], dict)
        ):  # It is a struct array.
            value = {key: [struct.get(key) for struct in value] for key in value[0]}
        if isinstance(value, dict):
            variables |= _matlab_variables(path, value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            variables[prefix + name] = _variable_of_value(path, value)
    return variables


def _variable_of_value(path: Path, value: Any) -> Variable:
    """Describe one MATLAB value: a sparse matrix, a cell array or a plain array."""
    if scipy.sparse.issparse(value):
        return Variable(value.shape, True, partial(as_dense, path, value))
    if isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        if getattr(value, "ndim", 1) == 1:
            return _variable_of_cells(path, list(value))
        return Variable(value.shape, False, lambda: value)
    array = np.asarray(value)
    return Variable(array.shape, array.dtype.kind in "biuf", lambda: array)


def _variable_of_cells(path: Path, cells: list[Any]) -> Variable:
    """Describe a list of MATLAB cells as one variable.

    Numeric cells of one shape are read as a stack, and any others as an array of objects.
    """
    parts = [cell if scipy.sparse.issparse(cell) else _as_array(cell) for cell in cells]
    is_numeric = bool(parts) and all(part.dtype.kind in "biuf" for part in parts)
    shapes = {part.shape for part in parts}

    def read() -> np.ndarray:
        if is_numeric and len(shapes) == 1:
            require_room(path, (len(parts), *parts[0].shape), 0)
            stacked = (as_dense(path, part) for part in parts)
            return collect(stacked, (len(parts), *parts[0].shape), float_type(*parts))
        items = (as_dense(path, part) for part in parts) if is_numeric else cells
        return np.fromiter(items, dtype=object, count=len(cells))

    cell_shape = max(shapes) if is_numeric else ()
    return Variable((len(parts), *cell_shape), is_numeric, read)


def _as_array(cell: Any) -> np.ndarray:
    """Convert a cell to an array.

    A nested list or struct gives an empty array that is not numeric.
    """
    return np.empty(0, dtype=object) if isinstance(cell, list | dict) else np.asarray(cell)


def _hdf5_variables(path: Path, file: Any, *, is_matlab: bool) -> Variables:
    """List the datasets and sparse matrices of an open HDF5 file, such as a MATLAB 7.3 file."""
    variables: Variables = {}
    inside_sparse: set[str] = set()  # The paths of datasets that are parts of sparse matrices.

    def add_if_sparse(name: str, group: Any) -> None:
        if parts := hdf5_sparse_parts(group):
            inside_sparse.update(part.name for part in parts.values() if hasattr(part, "name"))
            shape = tuple(int(length) for length in parts["shape"])
            variables[name] = Variable(shape, True, partial(_read_hdf5, path, group, is_matlab))

    def add_item(name: str, item: Any) -> None:
        if name.startswith("#") or item.name in inside_sparse:
            return
        if getattr(item, "shape", None) is None:
            add_if_sparse(name.replace("/", "."), item)
            return
        _require_stored_here(path, item)
        matlab_class, name = _matlab_class(item), name.replace("/", ".")
        if is_matlab and item.dtype == object:  # A cell array holds references to its cells.
            require_room(path, item.shape, 200)
            cells = [_read_hdf5(path, file[reference], True) for reference in item[()].T.ravel()]
            variables[name] = _variable_of_cells(path, [np.squeeze(cell)[()] for cell in cells])
        elif item.dtype.names:  # Each field of a compound dataset becomes a variable.
            for field in item.dtype.names:
                read = partial(lambda key: _read_hdf5(path, item, False)[key], field)
                variables[f"{name}.{field}"] = Variable(
                    item.shape, item.dtype[field].kind in "biuf", read
                )
        else:
            is_numeric = item.dtype.kind in "biuf" and matlab_class.startswith(_MATLAB_NUMBERS)
            shape = item.shape[::-1] if is_matlab else item.shape
            shape = shape[:1] if matlab_class == "char" else shape
            variables[name] = Variable(
                shape, is_numeric, partial(_read_hdf5, path, item, is_matlab)
            )

    add_if_sparse(_UNNAMED_SPARSE, file)
    file.visititems(add_item)
    return variables


def _require_stored_here(path: Path, dataset: Any) -> None:
    """Refuse an HDF5 dataset whose values are in other files."""
    if dataset.external or dataset.is_virtual:
        name = dataset.name.removeprefix("/")
        raise ValueError(f"{path}: {name!r} is stored in other files, which are not read.")


def _read_sparse_part(path: Path, part: Any) -> Any:
    """Read one of the arrays that make up a sparse matrix in an HDF5 file."""
    if not hasattr(part, "attrs"):  # It was an HDF5 attribute, whose value is already read.
        return part
    _require_stored_here(path, part)
    require_room(path, part.shape, part.dtype.itemsize)
    return part[()]


def _matlab_class(item: Any) -> str:
    """Return the MATLAB class of an HDF5 item, such as "char", or "double" if it has none."""
    kind = item.attrs.get("MATLAB_class", "double")
    return kind if isinstance(kind, str) else bytes(kind).decode()


def _read_hdf5(path: Path, item: Any, is_matlab: bool) -> np.ndarray:
    """Read an HDF5 dataset, or the group of a sparse matrix, as a dense array.

    MATLAB writes its axes in reverse and its text as character codes. Both are undone here.
    """
    if parts := hdf5_sparse_parts(item):
        return dense_from_parts(path, {k: _read_sparse_part(path, v) for k, v in parts.items()})
    if not hasattr(item, "shape") or item.attrs.get("MATLAB_empty"):
        return np.array("")
    is_large = item.ndim > 1 and item.dtype.kind in "biuf" and item.nbytes > _LARGE_DATASET_BYTES
    require_room(path, item.shape, 0 if is_large else item.dtype.itemsize)
    values = collect(iter(item), item.shape, item.dtype) if is_large else np.asarray(item[()])
    if _matlab_class(item) == "char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values.T)])
    return values.T if is_matlab else values
