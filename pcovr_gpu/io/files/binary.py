"""Read one numeric array from `.npy`, `.npz` or MATLAB's `.mat`, and hold large results on disk."""

import tempfile
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from pcovr_gpu.backend import free_host_memory
from pcovr_gpu.io.files.limits import optional_module, reading, require_room
from pcovr_gpu.io.files.names import is_id_name

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
LARGEST_IN_MEMORY = 10**9  # bytes

_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")

Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class StoredArray:
    values: np.ndarray
    ids: list[str] | None = None  # if the file holds a vector named like an ID beside it


def read_array(path: Path, variable: str | None = None) -> StoredArray:
    suffix = path.suffix.lower()
    with reading(path, f"a {suffix} file of numbers"):
        if suffix == ".npy":
            found = StoredArray(_read_npy(path))
        elif suffix == ".npz":
            found = _read_npz(path, variable)
        elif scipy.io.matlab.matfile_version(path)[0] == 2:
            found = StoredArray(_read_hdf5_mat(path, variable))
        else:
            found = _read_mat(path, variable)
    if found.values.dtype.kind not in "biuf" or found.values.size < 2:
        raise ValueError(
            f"{path} must hold an array of real numbers, not {found.values.dtype} of "
            f"shape {found.values.shape}."
        )
    return found


def allocate(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array: in memory, or if it is large in a temporary file that goes with it."""
    size = np.prod(shape, dtype=np.float64) * np.dtype(dtype).itemsize
    if size <= min(LARGEST_IN_MEMORY, free_host_memory() / 4):
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype=dtype, mode="w+", shape=shape)


def collect(rows: Iterable[np.ndarray], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    result = allocate(shape, dtype)
    for i, row in enumerate(rows):
        result[i] = row
    return result


def float_type(*arrays: np.ndarray) -> Any:
    """The narrowest floating type that holds these arrays' values."""
    return np.float32 if all(np.can_cast(a.dtype, np.float32) for a in arrays) else np.float64


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    is_first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _read_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    require_room(path, shape, 0)
    if dtype.hasobject:
        raise ValueError(
            f"{path} holds pickled objects, which are never loaded. Save plain numbers."
        )
    return np.asarray(np.load(path, mmap_mode="r"))


def _read_npz(path: Path, variable: str | None) -> StoredArray:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                headers[name.removesuffix(".npy")] = _npy_header(member)
    name = _choose(
        path, {n: s for n, (s, dtype) in headers.items() if dtype.kind in "biuf"}, variable
    )
    id_name = next((n for n in headers if n != name and is_id_name(n)), None)
    for each in filter(None, (name, id_name)):
        require_room(path, headers[each][0], headers[each][1].itemsize)
    with np.load(path) as contents:
        return StoredArray(contents[name], _as_ids(contents[id_name]) if id_name else None)


def _read_mat(path: Path, variable: str | None) -> StoredArray:
    listed = scipy.io.whosmat(path)
    for _, shape, _ in listed:
        require_room(path, shape, 8)
    contents = _flattened(scipy.io.loadmat(path, simplify_cells=True))
    numeric = {
        n: v
        for n, v in contents.items()
        if scipy.sparse.issparse(v) or np.asarray(v).dtype.kind in "biuf"
    }
    name = _choose(path, {n: np.shape(v) for n, v in numeric.items()}, variable)
    values = (
        numeric[name].toarray()
        if scipy.sparse.issparse(numeric[name])
        else np.asarray(numeric[name])
    )
    id_name = next((n for n in contents if n != name and is_id_name(n.rpartition(".")[2])), None)
    return StoredArray(values, _as_ids(contents[id_name]) if id_name else None)


def _flattened(contents: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Variables, with each field of a struct under the name ``struct.field``."""
    flat: dict[str, Any] = {}
    for name, value in contents.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{name}.")
        elif not name.startswith("__") and not isinstance(value, list):
            flat[prefix + name] = value
    return flat


def _read_hdf5_mat(path: Path, variable: str | None) -> np.ndarray:
    h5py = optional_module("h5py", path)
    shapes: Shapes = {}

    def note(name: str, item: Any) -> None:
        kind = bytes(item.attrs.get("MATLAB_class", b"double")).decode()
        if isinstance(item, h5py.Dataset) and name[0] != "#" and kind.startswith(_MATLAB_NUMBERS):
            shapes[name.replace("/", ".")] = item.shape[::-1]

    with h5py.File(path, "r") as file:
        file.visititems(note)
        stored = file[_choose(path, shapes, variable).replace(".", "/")]
        require_room(path, stored.shape, 0)
        # MATLAB writes its axes in reverse.
        return collect((stored[i] for i in range(len(stored))), stored.shape, stored.dtype).T


def _choose(path: Path, shapes: Shapes, variable: str | None) -> str:
    """The named variable, or else the only matrix or stack, or else the only vector."""
    for least_axes in (2, 1):
        usable = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) >= least_axes]
        if usable:
            break
    if variable in shapes or (variable is None and len(usable) == 1):
        return variable or usable[0]
    listed = ", ".join(
        f"{name} ({' x '.join(map(str, shape)) or '1 x 1'})" for name, shape in shapes.items()
    )
    if not usable:
        raise ValueError(
            f"{path} holds no numeric matrix, only: {listed or 'text or cell arrays'}."
        )
    raise ValueError(f"{path} holds {listed}. Name the array to read (--variable).")


def _as_ids(values: Any) -> list[str]:
    return [
        (v.decode() if isinstance(v, bytes) else str(v)).strip() for v in np.ravel(values).tolist()
    ]
