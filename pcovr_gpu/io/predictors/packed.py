"""Open a pack as a source of predictors, which then behaves like the files it was made of.

A pack is a folder that holds all subjects' predictors as one array. It is embedded if the values
were transformed before they were stored, by a matrix logarithm or by log(1 + x). A code is a value,
such as -999, that stands for a missing one. Codes can be declared at the packing, or later.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.codes import warn_of_values_rounded_to_codes
from pcovr_gpu.io.connectomes import (
    Connectomes,
    Flaws,
    SubjectFile,
    array_without_codes,
    find_flaws,
    nodes_of,
)
from pcovr_gpu.io.nodes import NODE_NOTE
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.pack import (
    PACKED_VALUES,
    Pack,
    PackContents,
    Rounding,
    StoredTable,
    open_pack,
    warn_if_codes_hid_rounding,
)
from pcovr_gpu.io.predictors.arrays import (
    interpret_array_or_keep_plain,
    side_of_vectors,
)
from pcovr_gpu.io.predictors.columns import interpret_columns, open_columns, read_columns
from pcovr_gpu.io.predictors.kinds import OpenSource, Predictors, RowsBySubject, SourceRequest
from pcovr_gpu.io.subjects import Place, Side
from pcovr_gpu.io.tables import Table, numeric_codes

# If a pack holds matrix logarithms, a code that is declared only later draws a warning if its size
# is below this limit. No real correlation has a larger Fisher z, so a larger code in the files
# would already have made the logarithm fail.
_LARGEST_CORRELATION_EDGE = 4


def open_packed(folder: Path, options: ReadOptions, request: SourceRequest) -> OpenSource:
    """Open a pack as a source of predictors, unless the options ask for it to be read otherwise."""
    pack, contents = open_pack(folder)
    _refuse_other_reading(pack, contents, options, request)
    # An option that repeats what the pack was made with is not reported as having no effect.
    same_as_packed = {
        name for name, value in contents.options.items() if getattr(options, name) == value
    }
    if contents.layout is None:
        # The columns may yet become edges. The pack's options say how, unless the user gave others.
        inherited = {
            name: contents.options[name]
            for name in ("edge_order", "match_nodes")
            if name in contents.options and name not in request.stated_options
        }
        options = replace(options, **inherited)
    if contents.rows.table is None:
        source = _open_rows(folder, pack, contents, options, request)
    else:
        source = _open_table(folder, pack, contents, options, request)
    if contents.rounding is not None:
        packed_codes = _options_of_packing(pack).missing_items
        has_new_codes = any(item not in packed_codes for item in options.missing_items)
        source = _with_rounding(source, contents.rounding, has_new_codes=has_new_codes)
    return replace(
        source,
        usable_options=source.usable_options
        | same_as_packed
        | {"missing", "average_runs", "timeseries"},
        averages_runs=bool(pack.reading.get("average_runs")),
    )


def _with_rounding(source: OpenSource, rounding: Rounding, *, has_new_codes: bool) -> OpenSource:
    """Return a source whose predictors come with a note on the pack's `rounding`.

    `has_new_codes` says whether missing-value codes were declared that the packing did not know.
    """

    def read(rows_by_subject: RowsBySubject, taken_columns: set[int]) -> Predictors:
        predictors = source.read(rows_by_subject, taken_columns)
        if has_new_codes:
            warn_if_codes_hid_rounding(predictors.values, rounding.dtype, predictors.column_names)
        return replace(predictors, notes=[*predictors.notes, str(rounding)])

    return replace(source, read=read)


def _further_codes(codes: Sequence[str], packed_codes: Sequence[str]) -> tuple[str, ...]:
    """Return the missing-value `codes` that were not yet applied when the pack was made.

    A code must not be applied twice, since real values may have been rounded to it in between.
    """
    packed_numbers = numeric_codes(packed_codes)
    return tuple(
        code
        for code in codes
        if code not in packed_codes and not set(numeric_codes([code])).intersection(packed_numbers)
    )


def _options_of_packing(pack: Pack) -> ReadOptions:
    """Return options with the missing-value codes that were given when the pack was made."""
    return ReadOptions(missing=pack.reading.get("missing", ()))


def _open_rows(
    folder: Path, pack: Pack, contents: PackContents, options: ReadOptions, request: SourceRequest
) -> OpenSource:
    """Open a pack that was made from the subjects' files or from one array, not from a table."""
    if contents.layout is None:
        array = pack.open()
        codes = _further_codes(options.codes, _options_of_packing(pack).codes)
        interpreted = interpret_array_or_keep_plain(
            SubjectFile(str(folder), array), replace(options, missing=codes), request
        )[0]
        is_unchanged = np.may_share_memory(interpreted.values, array)
        predictors = replace(interpreted, pack=pack if is_unchanged else pack.take(None))
    else:
        predictors = _stored_edges(pack, contents, options)
    stored_rows, usable_options = contents.rows, set()
    if stored_rows.ids is not None:
        side = Side(
            str(folder), len(stored_rows.ids), [Place("the pack's IDs", stored_rows.ids, True)]
        )
    elif not stored_rows.vectors:
        side = Side(str(folder), len(predictors.values), [])
    else:
        vectors = {
            name: np.array(texts, dtype=object) for name, texts in stored_rows.vectors.items()
        }
        side = side_of_vectors(str(folder), len(predictors.values), vectors, request)
        usable_options = {"x_id_column", "id_column"} if side.is_named else set()

    def read(rows_by_subject: RowsBySubject, taken_columns: set[int]) -> Predictors:
        return predictors.of_subjects(
            [
                _weighted_by_runs(subject_rows, stored_rows.n_runs)
                for subject_rows in rows_by_subject
            ]
        )

    return OpenSource(side, read, frozenset(usable_options))


def _weighted_by_runs(rows: list[int], n_runs: list[int] | None) -> list[int]:
    """Repeat each of a subject's rows once for each run that was averaged into it.

    The mean of the repeated rows then weighs all runs equally.
    """
    if n_runs is None or len(rows) == 1:
        return rows
    return [row for row in rows for _ in range(n_runs[row])]


def _open_table(
    folder: Path, pack: Pack, contents: PackContents, options: ReadOptions, request: SourceRequest
) -> OpenSource:
    """Open a pack that was made from one table, whose other columns hold the IDs."""
    stored = contents.rows.table
    assert stored is not None
    array = pack.open() if contents.layout is None else None
    all_codes = ReadOptions(missing=[*pack.reading.get("missing", ()), *options.missing_items])
    table = stored.as_table(folder, array).with_codes(all_codes)
    if contents.rounding is not None:
        table = _with_codes_applied_once(table, stored, pack)
    table = table.where_known(options.where)
    # The line numbers tell which of the pack's rows meet the conditions of `where`.
    rows = np.searchsorted(stored.lines, table.lines)
    if contents.layout is None:
        read = partial(_read_columns, table, stored, pack.take(rows), options, request)
    else:
        edges = _stored_edges(pack, contents, options).of_subjects([[row] for row in rows.tolist()])
        read = partial(_require_same_columns, edges, table, stored, options)
    source = open_columns(table, options, request, read)
    usable = source.usable_options & {"where", "x_id_column", "id_column"}
    return replace(source, usable_options=usable)


def _with_codes_applied_once(table: Table, stored: StoredTable, pack: Pack) -> Table:
    """Apply the codes of the packing only to the columns that the pack stores as written.

    In the array, those codes are already NaN, and real values may have been rounded to them.
    """
    at_packing = table.with_codes(_options_of_packing(pack))
    as_written = {j for j, _ in stored.cells}
    codes_by_column = {
        j: table.own_codes(j) + at_packing.shared_codes(j)
        if j in as_written
        else _further_codes(table.own_codes(j), at_packing.codes_of(j))
        for j in range(len(table.names))
    }
    shared_codes = _further_codes(table.missing, at_packing.missing)
    return replace(table, missing=shared_codes, column_missing=codes_by_column)


def _read_columns(
    table: Table,
    stored: StoredTable,
    pack: Pack,
    options: ReadOptions,
    request: SourceRequest,
    columns: list[int],
) -> Predictors:
    """Read these columns of a packed table, straight from the pack's array if possible.

    If missing-value codes are given now, or if some column is not in the array, the columns are
    read through the table instead. `pack.take(None)` then records that the values are no longer the
    array's.
    """
    position_in_array = {j: k for k, j in enumerate(stored.packed)}
    if options.missing_items or not set(columns) <= position_in_array.keys():
        warn_of_values_rounded_to_codes(pack.mapped(), table.missing)
        return replace(read_columns(table, columns, options, request), pack=pack.take(None))
    if columns != stored.packed:
        pack = pack.take_columns(np.array([position_in_array[j] for j in columns]))
    values = pack.open()
    predictors = interpret_columns(table, columns, values, options, request)
    return replace(predictors, pack=pack if predictors.values is values else pack.take(None))


def _require_same_columns(
    edges: Predictors, table: Table, stored: StoredTable, options: ReadOptions, columns: list[int]
) -> Predictors:
    """Return the packed `edges`, or raise if only some columns were chosen or given codes.

    Once a table's columns have been made into connectomes, they cannot be told apart.
    """
    assert edges.pack is not None
    packed_codes = _options_of_packing(edges.pack).column_codes
    newly_coded = {
        j
        for names, codes in options.column_codes
        if (names, codes) not in packed_codes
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
    """Read a pack of connectomes, with any node table or missing-value codes given only now."""
    if options.node_labels is not None:
        contents = _with_other_node_table(contents, options)
    layout = contents.layout
    assert layout is not None
    kind = PACKED_VALUES[pack.embedding_name]
    predictors = Predictors(
        f"the pack {pack.folder.name}, of {kind}; {len(layout.nodes)} nodes",
        pack.open(),
        contents.names or layout.names,
        layout,
        contents.notes,
        contents.diagonals,
        pack,
        flaws=cast("Flaws | None", contents.rows.flaws),
    )
    further_codes = _further_codes(options.codes, _options_of_packing(pack).codes)
    if pack.embedding_name == "log":
        _warn_of_embedded_codes(pack, further_codes)
        return predictors
    if pack.embedding_name == "log1p":  # The pack holds log(1 + code) in place of each code.
        counts = np.array([code for code in numeric_codes(further_codes) if code >= 0])
        logarithms = np.log1p(counts).tolist()
        if predictors.values.dtype != np.float64:  # They may have been taken in float32.
            logarithms += np.log1p(counts.astype(np.float32)).tolist()
        further_codes = tuple(map(repr, logarithms))
    values = array_without_codes(predictors.values, ReadOptions(missing=further_codes))
    if values is not predictors.values:
        predictors = replace(predictors, values=values, pack=pack.take(None), flaws=None)
    # The flaws, such as regions of zeros, are found anew if the pack did not store them (format 1),
    # or if further codes have changed the values.
    if predictors.flaws is None:
        predictors = replace(predictors, flaws=find_flaws(Connectomes(values, layout, None)))
    return predictors


def _warn_of_embedded_codes(pack: Pack, codes: Sequence[str]) -> None:
    """Warn that a code which is given only now may have gone into the matrix logarithms."""
    for code in numeric_codes(codes):
        if abs(code) < _LARGEST_CORRELATION_EDGE:
            warn_user(
                f"{pack.folder} holds matrix logarithms, so an edge of {code:g} was used as a "
                "number. If it means missing in the matrices too, give --missing when they are "
                "packed."
            )


def _with_other_node_table(contents: PackContents, options: ReadOptions) -> PackContents:
    """Name the pack's nodes after a new node table, as if it were joined to the original files."""
    packed_layout = contents.layout
    assert packed_layout is not None
    are_only_numbered = packed_layout.nodes == [str(k + 1) for k in range(len(packed_layout.nodes))]
    had_node_table = any(note.startswith(NODE_NOTE) for note in contents.notes)
    # The new table is matched to the labels in the subjects' files, not to an earlier table's names
    # or to plain node numbers.
    labels = (
        packed_layout.file_labels if had_node_table or are_only_numbered else packed_layout.nodes
    )
    nodes = nodes_of(len(packed_layout.nodes), labels, options, has_order=contents.has_node_order)
    layout = replace(nodes.layout, first=packed_layout.first, second=packed_layout.second)
    notes = [note for note in contents.notes if not note.startswith(NODE_NOTE)]
    return replace(contents, layout=layout, names=None, notes=[*notes, *nodes.notes])


def _refuse_other_reading(
    pack: Pack, contents: PackContents, options: ReadOptions, request: SourceRequest
) -> None:
    """Raise if an option asks for the files to be read otherwise than when they were packed.

    An option that the user stated must agree with the pack, even if it has its default value.
    """
    fixed_options: Collection[str] = ("timeseries", "connectivity", "asymmetric", "edge_order")
    if contents.layout is None:
        fixed_options = () if request.may_be_plain else ("timeseries",)
    defaults = ReadOptions()
    for name in fixed_options:
        given, packed = getattr(options, name), pack.reading.get(name, getattr(defaults, name))
        if given != packed and (name in request.stated_options or given != getattr(defaults, name)):
            raise ValueError(
                f"The pack {pack.folder} was read with {name}={packed!r}, not {given!r}. Pack the "
                "files again with that option."
            )
    if contents.layout is not None and options.nodes not in (None, len(contents.layout.nodes)):
        raise ValueError(
            f"The pack {pack.folder} has {len(contents.layout.nodes)} nodes, not {options.nodes}."
        )
