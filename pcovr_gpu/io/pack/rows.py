"""A packed study: a folder with every subject's edges in one array, and what was done to them."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu._version import __version__
from pcovr_gpu.backend import allocate
from pcovr_gpu.estimators.checks import edge_pairs
from pcovr_gpu.io.connectomes import Connectomes, nodes_of
from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.solver import slices

PACK_VERSION = 1
EDGES, IDS, NODES, ABOUT, UNFINISHED = (
    "edges.npy", "ids.txt", "nodes.json", "pack.json", "pack.unfinished"
)  # fmt: skip
# The options that decide what the values of the edges are.
DECISIVE = ("timeseries", "connectivity", "asymmetric", "edge_order", "missing", "average_runs")

_FORMAT = "pcovr_gpu pack"
_CHUNK_BYTES, _LEAST_CHUNKS = 128_000_000, 16


@dataclass(frozen=True, eq=False)
class Pack:
    """Some rows and columns of a pack. It is small, so that a worker can read them for itself."""

    folder: Path
    reading: Mapping[str, Any]  # those of the `DECISIVE` options that were given
    embedding: Mapping[str, Any] | None  # the parameters of the `MatrixLog` that was applied
    stamp: tuple[int, int]  # the size and the time of the array's file
    rows: np.ndarray | None  # None once rows were averaged
    columns: np.ndarray | None = None

    def take(self, rows: np.ndarray | None) -> "Pack":
        return replace(self, rows=None if rows is None or self.rows is None else self.rows[rows])

    def open(self, part: slice = slice(None)) -> np.ndarray:
        """That `part` of its rows: a memory map if they lie side by side, and else a copy."""
        assert self.rows is not None
        edges, rows = self._mapped(), self.rows[part]
        if self.columns is None and np.all(np.diff(rows) == 1):
            return edges[rows[0] : rows[-1] + 1]
        columns = slice(None) if self.columns is None else self.columns
        copy = allocate((len(rows), len(edges[0, columns])), edges.dtype)
        for target, row in zip(copy, rows, strict=True):  # several at once would be copied twice
            target[:] = edges[row, columns]
        return copy

    def as_dask_array(self) -> Any:
        import dask
        import dask.array

        assert self.rows is not None
        n_rows, first = len(self.rows), self.open(slice(1))
        chunks = []
        for part in slices(n_rows, min(_CHUNK_BYTES // first.nbytes, n_rows // _LEAST_CHUNKS)):
            own = replace(self, rows=self.rows[part])
            shape, read = (part.stop - part.start, first.shape[1]), dask.delayed(own.read)
            chunks.append(dask.array.from_delayed(read(), shape, first.dtype))
        return dask.array.concatenate(chunks)

    def read(self) -> np.ndarray:
        return np.array(self.open())

    def _mapped(self) -> np.ndarray:
        path = self.folder / EDGES
        if not path.is_file() or _stamp(path) != self.stamp:
            raise FileNotFoundError(
                f"{path} is gone or has changed. Every worker must see the pack at this path, "
                "unchanged for the whole run."
            )
        return np.asarray(np.load(path, mmap_mode="r"))


def is_pack(source: Any) -> bool:
    """Also if it is unfinished or damaged, so that its files are never taken for subjects."""
    if not (isinstance(source, str | Path) and Path(source).is_dir()):
        return False
    has = {name: Path(source, name).exists() for name in (EDGES, IDS, NODES, ABOUT, UNFINISHED)}
    return has[ABOUT] or has[UNFINISHED] or has[EDGES] + has[IDS] + has[NODES] > 1


def describe_pack(
    folder: Path, first: Connectomes, ids: list[str] | None, about: Mapping[str, Any]
) -> None:
    """Write all but the edges, from the `first` subjects' connectomes."""
    layout, order = first.layout, about["reading"].get("edge_order", "triu")
    pairs = np.array([layout.first, layout.second])
    is_usual = np.array_equal(pairs, edge_pairs(len(layout.nodes), order))
    nodes = {
        "names": layout.nodes,
        "networks": layout.networks,
        "coordinates": layout.coordinates,
        "labels_in_files": layout.file_labels,
        "in_order_of_files": first.has_node_order,
        "pairs": None if is_usual else pairs,
    }
    stamp = {"format": _FORMAT, "version": PACK_VERSION, "written_by": __version__}
    told = {"has_ids": ids is not None, "notes": first.notes, "diagonals": first.diagonals}
    (folder / IDS).write_text("".join(f"{name}\n" for name in ids or ()), encoding="utf-8")
    for name, content in ((NODES, nodes), (ABOUT, stamp | dict(about) | told)):
        text = json.dumps(content, indent=1, ensure_ascii=False, default=np.ndarray.tolist)
        (folder / name).write_text(text + "\n", encoding="utf-8")


def open_pack(
    folder: Path, options: ReadOptions, stated: Collection[str] = ()
) -> tuple[Pack, Connectomes]:
    """The options that were `stated` must agree with the pack even at their default."""
    if not (folder / ABOUT).is_file():
        raise ValueError(
            f"{folder} is an unfinished pack. Run the same `pcovr pack` again, which goes on where "
            "it stopped. If it was copied, copy it again."
        )
    try:
        about = _read_json(folder / ABOUT)
        if about["format"] != _FORMAT:
            raise ValueError(f"{ABOUT} is not a pack's")
        is_newer = about["version"] > PACK_VERSION
        pack, found = (None, None) if is_newer else _contents(folder.resolve(), about)
    except (OSError, ValueError, KeyError, TypeError, IndexError, EOFError) as error:
        raise ValueError(
            f"The pack {folder} is damaged ({error}). Restore it from a copy, or make it again."
        ) from error
    if pack is None or found is None:
        raise ValueError(
            f"The pack {folder} has format version {about['version']}. This release reads up to "
            f"version {PACK_VERSION}: upgrade pcovr_gpu to open it."
        )
    _refuse_other_reading(pack, found, options, stated)
    return pack, found if options.node_labels is None else _with_nodes(found, options)


def _contents(folder: Path, about: dict[str, Any]) -> tuple[Pack, Connectomes]:
    nodes, reading = _read_json(folder / NODES), about["reading"]
    rows = np.arange(about["shape"][0])
    pack = Pack(folder, reading, about["embedding"], _stamp(folder / EDGES), rows)
    edges = pack._mapped()
    layout = EdgeLayout.of(
        nodes["names"], nodes["networks"], reading.get("edge_order", "triu"), nodes["coordinates"]
    )
    first, second = (layout.first, layout.second) if nodes["pairs"] is None else nodes["pairs"]
    layout = replace(
        layout, first=np.array(first), second=np.array(second), file_labels=nodes["labels_in_files"]
    )
    lines = (folder / IDS).read_text(encoding="utf-8-sig").split("\n")
    ids = list(filter(None, map(str.strip, lines))) if about["has_ids"] else None
    shapes = {edges.shape, tuple(about["shape"]), (len(rows if ids is None else ids), len(first))}
    if len(shapes) > 1:
        raise ValueError(f"its files disagree on the subjects and edges: {sorted(shapes)}")
    diagonals = None if about["diagonals"] is None else np.array(about["diagonals"], dtype=float)
    return pack, Connectomes(
        edges, layout, ids, about["notes"], diagonals, nodes["in_order_of_files"]
    )


def _refuse_other_reading(
    pack: Pack, found: Connectomes, options: ReadOptions, stated: Collection[str]
) -> None:
    usual = ReadOptions()
    for name in ("timeseries", "connectivity", "asymmetric", "edge_order"):
        given, own = getattr(options, name), pack.reading.get(name, getattr(usual, name))
        if given != own and (name in stated or given != getattr(usual, name)):
            raise ValueError(
                f"The pack {pack.folder} was read with {name}={own!r}, not {given!r}. Pack the "
                "files again with that option."
            )
    if options.nodes not in (None, len(found.layout.nodes)):
        raise ValueError(
            f"The pack {pack.folder} has {len(found.layout.nodes)} nodes, not {options.nodes}."
        )


def _with_nodes(found: Connectomes, options: ReadOptions) -> Connectomes:
    """Named after another node table, which is joined as it would be to the subjects' files."""
    own = found.layout
    is_counted = own.nodes == [str(k + 1) for k in range(len(own.nodes))]
    has_table = any(note.startswith("Nodes from") for note in found.notes)
    labels = own.file_labels if has_table or is_counted else own.nodes
    nodes = nodes_of(len(own.nodes), labels, options, has_order=found.has_node_order)
    layout = replace(nodes.layout, first=own.first, second=own.second)
    notes = [note for note in found.notes if not note.startswith("Nodes from")]
    return replace(found, layout=layout, notes=[*notes, *nodes.notes])


def _read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8-sig"))


def _stamp(path: Path) -> tuple[int, int]:
    return path.stat().st_size, int(path.stat().st_mtime)
