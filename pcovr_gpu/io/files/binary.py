"""Read one numeric array from a binary file, with the lists that are stored beside it."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.estimators.checks import label_of
from pcovr_gpu.io.files.limits import reading
from pcovr_gpu.io.files.variables import Variables, open_variables, read_npy

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")

_MAX_LIST_LENGTH = 2_000_000  # A variable with more values is not read as a list of IDs or names.


@dataclass(frozen=True, eq=False)
class StoredArray:
    """The main array of a binary file, with the vectors that the file also holds."""

    values: np.ndarray  # It is an object array of matrices if they differ in shape.
    beside: dict[str, np.ndarray] = field(default_factory=dict)  # IDs, names and the like.


def read_array(path: Path, variable: str | None = None) -> StoredArray:
    """Read the numeric array in a binary file. `variable` chooses one if there are several."""
    with reading(path, f"a {path.suffix.lower()} file of numbers"):
        stored = (
            StoredArray(read_npy(path))
            if path.suffix.lower() == ".npy"
            else _read_variable(path, variable)
        )
    if stored.values.dtype.kind not in "biufO" or stored.values.size < 2:
        raise ValueError(
            f"{path} must hold an array of real numbers, not {stored.values.dtype} of "
            f"shape {stored.values.shape}."
        )
    return stored


def read_columns(path: Path) -> dict[str, np.ndarray] | None:
    """Read a table that is stored as vectors of one length, or return None if the file is not one.

    A table that is stored as one cell array is returned whole, under the name "".
    """
    with (
        reading(path, f"a {path.suffix.lower()} file of numbers"),
        open_variables(path) as variables,
    ):
        matrices = [variable for variable in variables.values() if variable.n_axes > 1]
        if len(matrices) == 1 and not matrices[0].is_numeric:
            return {"": matrices[0].read()}
        vectors = {name: variable for name, variable in variables.items() if variable.n_axes == 1}
        if matrices or len(vectors) < 2 or len({max(v.shape) for v in vectors.values()}) > 1:
            return None
        return {
            name.rpartition(".")[2]: np.ravel(variable.read()) for name, variable in vectors.items()
        }


def read_lists(path: Path) -> dict[str, np.ndarray]:
    """Read a file's vectors and matrices, of numbers or of text, such as the columns of an atlas.

    Single values are left out, and so are variables that are too large to be such a list.
    """
    with reading(path, f"a {path.suffix.lower()} file"):
        if path.suffix.lower() == ".npy":
            return {path.stem: np.atleast_1d(read_npy(path))}
        with open_variables(path) as variables:
            small = {
                n: v for n, v in variables.items() if 1 < math.prod(v.shape) <= _MAX_LIST_LENGTH
            }
            return {n.rpartition(".")[2]: np.squeeze(v.read()) for n, v in small.items()}


def as_texts(values: np.ndarray) -> list[str]:
    """Flatten an array into stripped strings. An empty cell or NaN gives an empty string."""

    def text(value: Any) -> str:
        if np.size(value) != 1 or (isinstance(value, float) and np.isnan(value)):
            return ""
        if isinstance(value, bytes):
            return value.decode(errors="replace").strip()
        return label_of(value).strip()

    return list(map(text, np.ravel(values).tolist()))


def _read_variable(path: Path, variable: str | None) -> StoredArray:
    """Read the main array and the vectors beside it from a file of named variables."""
    with open_variables(path) as variables:
        if variable is None and {"Z", "names", "names2"} <= variables.keys():
            variable = "Z"  # The CONN toolbox saves its connectivity as Z, among other matrices.
        name = _choose_variable(
            path, {n: v for n, v in variables.items() if v.is_numeric}, variable
        )
        beside = {
            other_name: np.ravel(candidate.read())
            for other_name, candidate in variables.items()
            if other_name != name
            and candidate.n_axes <= 1
            and math.prod(candidate.shape) <= _MAX_LIST_LENGTH
        }
        return StoredArray(variables[name].read(), beside)


def _choose_variable(path: Path, numeric: Variables, variable: str | None) -> str:
    """Choose the variable to read: the user's, or the only matrix or stack, or the only vector."""
    for min_axes in (2, 1):
        if usable := [name for name, candidate in numeric.items() if candidate.n_axes >= min_axes]:
            break
    if variable:
        variable = variable.strip("/").replace("/", ".")
    if variable in numeric or (variable is None and len(usable) == 1):
        return variable or usable[0]
    listed = ", ".join(
        f"{name} ({' x '.join(map(str, candidate.shape)) or '1 x 1'})"
        for name, candidate in numeric.items()
    )
    if not usable:
        raise ValueError(f"{path} holds no numeric matrix, only: {listed or 'text'}.")
    raise ValueError(f"{path} holds {listed}. Name the array to read (--variable).")
