"""A pack as a source of predictors. It goes through the same steps as the files it was made of."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.connectomes import Connectomes, Flaws, SubjectFile, find_flaws, nodes_of
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.pack import PACKED_VALUES, Pack, PackContents, StoredTable, open_pack
from pcovr_gpu.io.predictors.arrays import (
    array_without_codes,
    interpret_array_or_keep_plain,
    side_of_vectors,
)
from pcovr_gpu.io.predictors.columns import interpret_columns, open_columns, read_columns
from pcovr_gpu.io.predictors.kinds import Members, OpenSource, Predictors, Wishes
from pcovr_gpu.io.subjects import Place, Side
from pcovr_gpu.io.tables import Table, numeric_codes

_LARGEST_CORRELATION_EDGE = 4  # As Fisher z. A larger code would have stopped the embedding.
_NODE_NOTE = "Nodes from"  # This starts the note on where the nodes' names came from.


def open_packed(folder: Path, options: ReadOptions, wishes: Wishes) -> OpenSource:
    """Open a pack as a source of predictors, unless the options ask for it to be read otherwise."""
    pack, contents = open_pack(folder)
    _refuse_other_reading(pack, contents, options, wishes)
    # An option that repeats what the pack was made with is not reported as having no effect.
    repeated = {name for name, value in contents.options.items() if getattr(options, name) == value}
    if contents.layout is None:  # What these two decide is still open.
        open_choices = {"edge_order", "match_nodes"} & contents.options.keys() - wishes.stated
        options = replace(options, **{name: contents.options[name] for name in open_choices})
    if contents.rows.table is None:
        source = _open_rows(folder, pack, contents, options, wishes)
    else:
        source = _open_table(folder, pack, contents, options, wishes)
    return replace(
        source,
        usable_options=source.usable_options | repeated | {"missing", "average_runs", "timeseries"},
        averages_runs=bool(pack.reading.get("average_runs")),
    )


def _open_rows(
    folder: Path, pack: Pack, contents: PackContents, options: ReadOptions, wishes: Wishes
) -> OpenSource:
    """Open a pack that was made from the subjects' files or from one array, not from a table."""
    if contents.layout is None:
        array = pack.open()
        plain = interpret_array_or_keep_plain(SubjectFile(str(folder), array), options, wishes)[0]
        found = replace(
            plain, pack=pack if np.may_share_memory(plain.values, array) else pack.take(None)
        )
    else:
        found = _stored_edges(pack, contents, options)
    rows, usable = contents.rows, set()
    if rows.ids is not None:
        side = Side(str(folder), len(rows.ids), [Place("the pack's IDs", rows.ids, True)])
    elif not rows.vectors:
        side = Side(str(folder), len(found.values), [])
    else:
        vectors = {name: np.array(texts, dtype=object) for name, texts in rows.vectors.items()}
        side = side_of_vectors(str(folder), len(found.values), vectors, wishes)
        usable = {"x_id_column", "id_column"} if side.is_named else set()

    def read(members: Members, taken: set[int]) -> Predictors:
        return found.of([_weighted_by_runs(own, rows.n_runs) for own in members])

    return OpenSource(side, read, frozenset(usable))


def _weighted_by_runs(rows: list[int], n_runs: list[int] | None) -> list[int]:
    """In a subject's average, a row that is itself an average counts once for each of its runs."""
    if n_runs is None or len(rows) == 1:
        return rows
    return [row for row in rows for _ in range(n_runs[row])]


def _open_table(
    folder: Path, pack: Pack, contents: PackContents, options: ReadOptions, wishes: Wishes
) -> OpenSource:
    """A pack of one table, whose other columns say who the rows are."""
    stored = contents.rows.table
    assert stored is not None
    array = pack.open() if contents.layout is None else None
    all_codes = ReadOptions(missing=[*pack.reading.get("missing", ()), *options.missing_items])
    table = stored.as_table(folder, array).with_codes(all_codes).where_known(options.where)
    rows = np.searchsorted(stored.lines, table.lines)
    if contents.layout is None:
        read = partial(_read_columns, table, stored, pack.take(rows), options, wishes)
    else:
        edges = _stored_edges(pack, contents, options).of([[row] for row in rows.tolist()])
        read = partial(_require_same_columns, edges, table, stored, options)
    source = open_columns(table, options, wishes, read)
    usable = source.usable_options & {"where", "x_id_column", "id_column"}
    return replace(source, usable_options=usable)


def _read_columns(
    table: Table,
    stored: StoredTable,
    pack: Pack,
    options: ReadOptions,
    wishes: Wishes,
    columns: list[int],
) -> Predictors:
    position = {j: k for k, j in enumerate(stored.packed)}
    if options.missing_items or not set(columns) <= position.keys():
        return replace(read_columns(table, columns, options, wishes), pack=pack.take(None))
    if columns != stored.packed:
        pack = pack.take_columns(np.array([position[j] for j in columns]))
    values = pack.open()
    found = interpret_columns(table, columns, values, options, wishes)
    return replace(found, pack=pack if found.values is values else pack.take(None))


def _require_same_columns(
    edges: Predictors, table: Table, stored: StoredTable, options: ReadOptions, columns: list[int]
) -> Predictors:
    """Once a table's columns have been made into connectomes, they cannot be told apart."""
    assert edges.pack is not None
    declared = ReadOptions(missing=edges.pack.reading.get("missing", ())).column_codes
    newly_coded = {
        j
        for names, codes in options.column_codes
        if (names, codes) not in declared
        for j in table.header.select_known(names)
    }
    if sorted(columns) != stored.packed or newly_coded.intersection(columns):
        raise ValueError(
            f"The columns of {edges.pack.folder} were made into connectomes as a whole, so single "
            "ones cannot be chosen or given codes. Pack the table again without --nodes, "
            "--node-labels and --embedding, and give those options here."
        )
    return edges


def _stored_edges(pack: Pack, contents: PackContents, options: ReadOptions) -> Predictors:
    if options.node_labels is not None:
        contents = _with_other_node_table(contents, options)
    layout = contents.layout
    assert layout is not None
    kind = PACKED_VALUES[pack.embedding_name]
    found = Predictors(
        f"the pack {pack.folder.name}, of {kind}; {len(layout.nodes)} nodes",
        pack.open(),
        contents.names or layout.names,
        layout,
        contents.notes,
        contents.diagonals,
        pack,
        flaws=cast("Flaws | None", contents.rows.flaws),
    )
    declared = ReadOptions(missing=pack.reading.get("missing", ())).codes
    further_codes = [code for code in options.codes if code not in declared]
    if pack.embedding_name == "log":
        _warn_of_embedded_codes(pack, further_codes)
        return found
    if pack.embedding_name == "log1p":  # A code has become its own logarithm.
        counts = np.array([c for c in numeric_codes(further_codes) if c >= 0], found.values.dtype)
        further_codes = list(map(repr, np.log1p(counts).tolist()))
    values = array_without_codes(found.values, ReadOptions(missing=further_codes))
    if values is not found.values:
        found = replace(found, values=values, pack=pack.take(None), flaws=None)
    if found.flaws is None:  # Format 1 did not store them, or further codes have changed them.
        found = replace(found, flaws=find_flaws(Connectomes(values, layout, None)))
    return found


def _warn_of_embedded_codes(pack: Pack, codes: list[str]) -> None:
    """A code that is given only now may have gone into the matrix logarithms as a number."""
    for code in numeric_codes(codes):
        if abs(code) < _LARGEST_CORRELATION_EDGE:
            warn_user(
                f"{pack.folder} holds matrix logarithms, so an edge of {code:g} was used as a "
                "number. If it means missing in the matrices too, give --missing when they are "
                "packed."
            )


def _with_other_node_table(contents: PackContents, options: ReadOptions) -> PackContents:
    """Named after another node table, which is joined as it would be to the subjects' files."""
    packed = contents.layout
    assert packed is not None
    is_counted = packed.nodes == [str(k + 1) for k in range(len(packed.nodes))]
    has_table = any(note.startswith(_NODE_NOTE) for note in contents.notes)
    labels = packed.file_labels if has_table or is_counted else packed.nodes
    nodes = nodes_of(len(packed.nodes), labels, options, has_order=contents.has_node_order)
    layout = replace(nodes.layout, first=packed.first, second=packed.second)
    notes = [note for note in contents.notes if not note.startswith(_NODE_NOTE)]
    return replace(contents, layout=layout, names=None, notes=[*notes, *nodes.notes])


def _refuse_other_reading(
    pack: Pack, contents: PackContents, options: ReadOptions, wishes: Wishes
) -> None:
    """The options that were stated must agree with the pack, even at their default."""
    fixed: Collection[str] = ("timeseries", "connectivity", "asymmetric", "edge_order")
    if contents.layout is None:
        fixed = () if wishes.may_be_plain else ("timeseries",)
    usual = ReadOptions()
    for name in fixed:
        given, packed = getattr(options, name), pack.reading.get(name, getattr(usual, name))
        if given != packed and (name in wishes.stated or given != getattr(usual, name)):
            raise ValueError(
                f"The pack {pack.folder} was read with {name}={packed!r}, not {given!r}. Pack the "
                "files again with that option."
            )
    if contents.layout is not None and options.nodes not in (None, len(contents.layout.nodes)):
        raise ValueError(
            f"The pack {pack.folder} has {len(contents.layout.nodes)} nodes, not {options.nodes}."
        )
