"""The layouts in which particular programs write a matrix, with their regions' names."""

import re
from pathlib import Path

import numpy as np

from pcovr_gpu.io.files import StoredArray, as_texts, reading
from pcovr_gpu.io.tables import is_number

# What a variable that holds the nodes' names is usually called.
_NODE_NAMES_VARIABLE = re.compile(r"((roi|node|region|parcel)_?)?(name|label)s?", re.IGNORECASE)


def read_afni(path: Path, text: str, wanted: str | None) -> tuple[np.ndarray, list[str] | None]:
    """Read one matrix, and the regions' names if there are any, from AFNI's .netcc or .grid text.

    Such a file has the number of regions, their names and numbers, and then named matrices. The
    default is the matrix of correlations, "CC", or else the only one.
    """
    lines = [line for line in text.splitlines() if line.strip()]
    if not (count := re.match(r"#\s*(\d+)", lines[0])):
        raise ValueError(f"{path} does not start with its number of regions, as AFNI writes it.")
    n = int(count[1])
    lines_by_matrix: dict[str, list[str]] = {}
    label_lines: list[str] = []
    current_lines = label_lines
    for line in lines[2:]:
        if not line.startswith("#"):
            current_lines.append(line)
        elif "WITH_ROI_LABELS" not in line:
            current_lines = lines_by_matrix[line.strip("# \t")] = []
    if wanted:
        name = wanted
    elif "CC" in lines_by_matrix:
        name = "CC"
    elif len(lines_by_matrix) == 1:
        [name] = lines_by_matrix
    else:
        name = ""
    if name not in lines_by_matrix:
        raise ValueError(
            f"{path} holds the matrices {list(lines_by_matrix)}. Name one (--variable)."
        )
    with reading(path, "a file of AFNI's 3dNetCorr"):
        values = np.loadtxt(lines_by_matrix[name] or ["0"], ndmin=2)
    if values.shape != (n, n):
        raise ValueError(f"{path}: {name} is not {n} x {n}, as the file says. Was it cut short?")
    cells = (
        re.split("\t" if "\t" in label_lines[0] else r"\s+", label_lines[0].strip())
        if label_lines
        else []
    )
    labels = [cell.strip() for cell in cells]
    return values, labels if len(labels) == n else None


def is_afni(text: str) -> bool:
    return bool(re.match(r"#\s*\d+\s*#\s*Number of network ROIs", text))


def is_connectogram(text: str) -> bool:
    """Whether text is a connectogram of DSI Studio, whose first two lines start with "data"."""
    return bool(re.match(r"data[\t,;]data[\t,;].*\ndata[\t,;]data[\t,;]", text))


def without_connectogram_sums(text: str) -> str:
    """Reduce a connectogram to a labelled matrix, by dropping its first row and column.

    DSI Studio puts each region's sum there, above and beside the region's name.
    """
    delimiter = text[len("data")]
    lines = [line.partition(delimiter)[2].rstrip(delimiter) for line in text.splitlines()[1:]]
    return "\n".join(lines).replace("data", "name", 1)


def with_stored_names(stored: StoredArray) -> tuple[np.ndarray, list[str] | None]:
    """Return a stored array, and its nodes' names if CONN or DSI Studio put them beside it."""
    values, beside = stored.values, stored.beside
    # CONN names the rows and the columns, and may have further columns, which are dropped.
    if {"names", "names2"} <= beside.keys():
        sources, targets = as_texts(beside["names"]), as_texts(beside["names2"])
        if values.shape[:2] == (len(sources), len(targets)) and set(sources) <= set(targets):
            return values[:, [targets.index(name) for name in sources]], sources
    for key, vector in beside.items():
        if _NODE_NAMES_VARIABLE.fullmatch(key.rpartition(".")[2]) and values.ndim > 1:
            names = _names_in(vector)
            if values.shape.count(len(names)) > 1 and not all(map(is_number, names)):
                return values, names
    return values, None


def _names_in(stored: np.ndarray) -> list[str]:
    """Read a stored vector as a list of names."""
    if stored.dtype.kind in "iu" and stored.itemsize == 1:  # Bytes, with a line for each name.
        stored = np.array([stored.tobytes().rstrip(b"\0")])
    return [line for text in as_texts(stored) for line in text.splitlines()]
