"""Read the names and networks of an atlas's nodes."""

from pathlib import Path

from pcovr_gpu.io.tables import name_key, read_grid

_NAME_COLUMNS = ("name", "node", "label", "region", "roi", "parcel")


def read_node_labels(
    path: Path, n_nodes: int, encoding: str | None
) -> tuple[list[str], list[str] | None]:
    """Names and networks, from a line a node or from columns `name` and `network`."""
    rows = read_grid(path, encoding).rows
    if len(rows) == 1:
        rows = [[cell] for cell in rows[0]]
    if len(rows) > n_nodes + 1 and set(map(name_key, rows[-n_nodes - 1])) & set(_NAME_COLUMNS):
        rows = rows[-n_nodes - 1 :]  # without the title
    if len(rows) not in (n_nodes, n_nodes + 1):
        raise ValueError(f"{path} has {len(rows)} lines, but the matrices have {n_nodes} nodes.")
    header = [name_key(cell) for cell in rows[0]] if len(rows) > n_nodes else []
    rows = rows[-n_nodes:]
    width = min(map(len, rows))
    texts = [j for j in range(width) if not all(row[j].isdigit() for row in rows)] or [0]
    name = next((header.index(n) for n in _NAME_COLUMNS if n in header), None)
    if header and name is None and width == 1:
        raise ValueError(
            f"{path} has one line more than the {n_nodes} nodes. If it is a header, call it 'name'."
        )
    network = next((j for j, title in enumerate(header[:width]) if "network" in title), None)
    if not header and len(texts) == 2:
        network = texts[1]
    names = [row[texts[0] if name is None else name] for row in rows]
    return names, None if network is None else [row[network] for row in rows]
