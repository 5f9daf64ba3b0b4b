"""The layouts in which particular programs write a matrix, with their regions' names."""

import re
from pathlib import Path

import numpy as np

from pcovr_gpu.io.files import StoredArray, as_texts, reading
from pcovr_gpu.io.tables import is_number

_NODE_NAMES = re.compile(r"((roi|node|region|parcel)_?)?(name|label)s?", re.IGNORECASE)


def read_afni(path: Path, text: str, wanted: str | None) -> tuple[np.ndarray, list[str] | None]:
    """A `.netcc` or `.grid` file: a count, the regions' names and numbers, and named matrices."""
    lines = [line for line in text.splitlines() if line.strip()]
    if not (count := re.match(r"#\s*(\d+)", lines[0])):
        raise ValueError(f"{path} does not start with its number of regions, as AFNI writes it.")
    n = int(count[1])
    blocks: dict[str, list[str]] = {}
    top: list[str] = []
    rows = top
    for line in lines[2:]:
        if not line.startswith("#"):
            rows.append(line)
        elif "WITH_ROI_LABELS" not in line:
            rows = blocks[line.strip("# \t")] = []
    name = wanted or ("CC" if "CC" in blocks else next(iter(blocks)) if len(blocks) == 1 else "")
    if name not in blocks:
        raise ValueError(f"{path} holds the matrices {list(blocks)}. Name one (--variable).")
    with reading(path, "a file of AFNI's 3dNetCorr"):
        values = np.loadtxt(blocks[name] or ["0"], ndmin=2)
    if values.shape != (n, n):
        raise ValueError(f"{path}: {name} is not {n} x {n}, as the file says. Was it cut short?")
    cells = re.split("\t" if "\t" in top[0] else r"\s+", top[0].strip()) if top else []
    labels = [cell.strip() for cell in cells]
    return values, labels if len(labels) == n else None


def is_afni(text: str) -> bool:
    return bool(re.match(r"#\s*\d+\s*#\s*Number of network ROIs", text))


def is_connectogram(text: str) -> bool:
    return bool(re.match(r"data[\t,;]data[\t,;].*\ndata[\t,;]data[\t,;]", text))


def without_connectogram_sums(text: str) -> str:
    """DSI Studio puts each region's sum above and beside its name, in a labelled matrix."""
    lines = [line.partition(text[4])[2].rstrip(text[4]) for line in text.splitlines()[1:]]
    return "\n".join(lines).replace("data", "name", 1)


def with_stored_names(stored: StoredArray) -> tuple[np.ndarray, list[str] | None]:
    """The array, and its nodes' names if they are stored beside it as CONN or DSI Studio do."""
    values, beside = stored.values, stored.beside
    if {"names", "names2"} <= beside.keys():
        sources, targets = as_texts(beside["names"]), as_texts(beside["names2"])
        if values.shape[:2] == (len(sources), len(targets)) and set(sources) <= set(targets):
            return values[:, [targets.index(name) for name in sources]], sources
    for key, found in beside.items():
        if _NODE_NAMES.fullmatch(key.rpartition(".")[2]) and values.ndim > 1:
            names = _names_in(found)
            if values.shape.count(len(names)) > 1 and not all(map(is_number, names)):
                return values, names
    return values, None


def _names_in(stored: np.ndarray) -> list[str]:
    if stored.dtype.kind in "iu" and stored.itemsize == 1:  # letters, with a line for each name
        stored = np.array([stored.tobytes().rstrip(b"\0")])
    return [line for text in as_texts(stored) for line in text.splitlines()]
