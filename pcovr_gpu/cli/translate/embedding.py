"""Apply `--embedding` to the sources that it is meant for, in a fit and for new subjects.

An embedding transforms each subject's predictors before the model sees them. A source is one set of
predictors, and `k` is its number. A pack is a source that `pcovr pack` has stored, maybe embedded.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pcovr_gpu.cli.options import EmbeddingOptions, FileOptions, ModelOptions, StudyOptions
from pcovr_gpu.cli.terminal import tell
from pcovr_gpu.cli.translate.counts import suggest_count_logarithm
from pcovr_gpu.cli.translate.dataset import entries_of, options_of_source, reading_options
from pcovr_gpu.estimators import (
    CountLog,
    Embedding,
    MatrixLog,
    embed_rows,
    fit_to_edges,
    warn_of_other_values,
)
from pcovr_gpu.estimators.checks import LARGEST_CORRELATION, has_unit_diagonal, nodes_of_edges
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io import Connectomes, Dataset, EdgeLayout, NewSubjects, Pack
from pcovr_gpu.io.files import for_arithmetic
from pcovr_gpu.io.pack import PACKED_VALUES

_EMBEDDING_OPTIONS = [field.name for field in fields(EmbeddingOptions)]
_MATRIX_LOG_SETTINGS = ("shrinkage", "fisher_z")
_DEFAULT_SHRINKAGE = 0.1  # The default of `MatrixLog`, which the help states too.
_EMBEDDING_TITLES = {"log": "The matrix logarithm", "log1p": "log(1 + count)"}
_NO_EDGES_MESSAGE = (
    "--embedding log needs an --x that holds connectomes. If its columns are edges, give the "
    "number of nodes (--nodes)."
)


def check_embedding(options: EmbeddingOptions, files: FileOptions) -> None:
    """Refuse `--shrinkage` and `--fisher-z` where no matrix logarithm would use them."""
    source_tables = [options_of_source(files, name) for name, _ in entries_of(files)]
    tables_without_log = [
        table for table in source_tables if table.get("embedding", options.embedding) != "log"
    ]
    takes_log = options.embedding == "log" or len(tables_without_log) < len(source_tables)
    has_settings = options.shrinkage is not None or options.fisher_z is not None
    is_idle_in_run = has_settings and not takes_log
    # `--embedding` may have switched a source's logarithm off. Its settings are then no mistake.
    is_idle_in_source = options.embedding is None and any(
        name in table for table in tables_without_log for name in _MATRIX_LOG_SETTINGS
    )
    if is_idle_in_run or is_idle_in_source:
        raise ValueError("--shrinkage and --fisher-z go with --embedding log.")


def embed_study(
    data: Dataset, study: StudyOptions, options: ModelOptions, *, is_local: bool = True
) -> tuple[Dataset, list[Embedding]]:
    """Embed the sources that are to be embedded. Return the new data, and those embeddings.

    `is_local` says whether the options' backend and device are this machine's, and not those of a
    remote cluster.
    """
    embeddings: list[Embedding] = []
    embedded_sources: dict[str, list[str]] = {"log": [], "log1p": []}  # Their titles, for a note.
    for k, name in enumerate(data.source_names):
        source_table, pack = options_of_source(study, name), data.packs.get(k)
        overrides = {key: source_table[key] for key in _EMBEDDING_OPTIONS if key in source_table}
        source_options = replace(options, **overrides)
        kind = source_options.embedding
        if kind == "log":
            data = _with_packed_columns_as_edges(data, k, study.edge_order)
        if pack is not None and pack.embedding:
            embeddings.append(_embedding_of_pack(data, k, source_options))
            continue
        # An --embedding for the whole study applies to connectomes, the sources with a layout. If
        # there are no connectomes, log1p applies to every source, since any table may hold counts.
        applies_here = "embedding" in source_table or k in data.layouts
        embedding: Embedding
        if kind == "log" and applies_here:
            reading = dict(pack.reading if pack else {}) | reading_options(study, name)
            data, embedding = _take_matrix_logarithms(
                data, k, source_options, reading, is_local=is_local
            )
        elif kind == "log1p" and (applies_here or not data.layouts):
            embedding = CountLog(_column_slice(data, k), max_memory=options.max_memory)
            embedding.fit(data.X[:1])
            with _naming_source_in_errors(data, k):
                data = _with_new_x(data, embed_rows(embedding, data.X, data.ids))
        else:
            if kind != "none":
                suggest_count_logarithm(data, k)
            continue
        embeddings.append(embedding)
        embedded_sources[kind].append(data.source_titles[k])
    if options.embedding == "log" and not data.layouts:
        raise ValueError(_NO_EDGES_MESSAGE)
    if data.source_of is not None:  # There are several sources.
        for embedding_name, titles in embedded_sources.items():
            if titles:
                tell(f"{_EMBEDDING_TITLES[embedding_name]} was taken of {', '.join(titles)}.")
    return data, embeddings


def _with_packed_columns_as_edges(data: Dataset, k: int, order: str | None) -> Dataset:
    """Give source `k` a layout of edges, if it is a packed array whose columns could be edges.

    A packed array is taken to hold connectomes, so it needs no `--nodes` to be embedded.
    """
    pack, n_nodes = data.packs.get(k), nodes_of_edges(int(data.columns_of(k).sum()))
    if pack is None or k in data.layouts or not n_nodes or pack.columns is not None:
        return data
    nodes = [str(number + 1) for number in range(n_nodes)]
    layout = EdgeLayout.of(nodes, order=order or pack.reading.get("edge_order", "triu"))
    return replace(data, layouts=data.layouts | {k: layout})


@contextmanager
def _naming_source_in_errors(data: Dataset, k: int) -> Iterator[None]:
    """Where there are several sources, add to an error which one could not be embedded."""
    try:
        yield
    except ValueError as error:
        if data.source_of is None:
            raise
        raise ValueError(
            f"{data.source_titles[k]}: {error} A study file (--config) can give each source an "
            "embedding of its own."
        ) from error


def _with_new_x(data: Dataset, X: np.ndarray) -> Dataset:
    """Return the data with a new X, and mark that workers can no longer read it from a pack."""
    return replace(data, X=X, packs={k: pack.take(None) for k, pack in data.packs.items()})


def _take_matrix_logarithms(
    data: Dataset, k: int, options: ModelOptions, reading: Mapping[str, Any], *, is_local: bool
) -> tuple[Dataset, MatrixLog]:
    """Replace the edges of source `k` by their matrix logarithms. Return the data and the step.

    The step keeps no backend or device, since it is stored with the model and may run elsewhere.
    """
    if k not in data.layouts:
        raise ValueError(f"{data.source_titles[k]}: {_NO_EDGES_MESSAGE}")
    diagonals, columns = data.sources[k].diagonals, _column_slice(data, k)
    connectomes = Connectomes(data.X, data.layouts[k], data.ids, diagonals=diagonals)
    with _naming_source_in_errors(data, k):
        embedding = embedding_for(connectomes, options, reading, options.max_memory, columns)
        if is_local:
            embedding.set_params(backend=options.backend, device=options.device)
        X = embed_rows(embedding, data.X, data.ids)
    return _with_new_x(data, X), embedding.set_params(backend=None, device=None)


def _column_slice(data: Dataset, k: int) -> slice | None:
    """Return the columns of X that belong to source `k`, or None if it is the only source."""
    first, last = np.flatnonzero(data.columns_of(k))[[0, -1]].tolist()
    return None if data.source_of is None else slice(first, last + 1)


def embedding_for(
    connectomes: Connectomes,
    options: EmbeddingOptions,
    reading: Mapping[str, Any],
    max_memory: Any = None,
    columns: slice | None = None,
) -> MatrixLog:
    """Make the `MatrixLog` that the options describe, and fit it to these connectomes.

    `reading` has the options that they were read with. `columns` says where their edges are, if the
    array holds other sources too.
    """
    pairs, fisher_z = _node_pairs(connectomes.layout), options.fisher_z
    if fisher_z is None:
        edges = connectomes.edges[:, columns or slice(None)]
        fisher_z = _holds_fisher_z(replace(connectomes, edges=edges), reading)
    embedding = MatrixLog(
        _DEFAULT_SHRINKAGE if options.shrinkage is None else options.shrinkage,
        fisher_z=fisher_z,
        edge_order=reading.get("edge_order", "triu"),
        columns=columns,
        max_memory=max_memory,
    )
    return fit_to_edges(embedding, connectomes.edges, pairs, connectomes.diagonals)


def embed_new_subjects(embeddings: list[Embedding], new: NewSubjects) -> np.ndarray:
    """Apply a model's `embeddings` to new subjects' predictors, but not to embedded packs."""
    X, embedding_of_source = new.X, {}
    for step in embeddings:
        first_column = step.columns_[0] if hasattr(step, "columns_") else 0
        embedding_of_source[new.source_of[first_column]] = step
    for k, source in enumerate(new.sources):
        embedding, pack = embedding_of_source.get(k), source.pack
        if pack is not None and pack.embedding:
            kind = _embedding_name(embedding)
            if kind != pack.embedding_name:
                raise ValueError(
                    f"{pack.folder} holds {PACKED_VALUES[pack.embedding_name]}, but the model "
                    f"takes {PACKED_VALUES[kind]}."
                )
            if kind == "log":
                _require_settings_of_pack(pack, embedding, "the model's")
            embeddings = [step for step in embeddings if step is not embedding]
        elif isinstance(embedding, MatrixLog):
            warn_of_other_values(embedding, X, source.diagonals)
    for embedding in embeddings:
        X = embed_rows(embedding, X, new.ids)
    return np.asarray(X)


def _embedding_name(embedding: Embedding | None) -> str:
    """Return the value of `--embedding` that stands for this step."""
    if embedding is None:
        return "none"
    return "log1p" if isinstance(embedding, CountLog) else "log"


def _embedding_of_pack(data: Dataset, k: int, options: ModelOptions) -> Embedding:
    """Rebuild the embedding that was applied to the pack of source `k`, to store with the model."""
    pack = data.packs[k]
    if options.embedding not in (None, pack.embedding_name):
        raise ValueError(
            f"{pack.folder} holds {PACKED_VALUES[pack.embedding_name]}. Pack it again without them."
        )
    keywords: dict[str, Any] = {"columns": _column_slice(data, k), "max_memory": options.max_memory}
    zero_row = np.zeros((1, len(data.features)))  # An embedding's fit needs only X's width.
    if pack.embedding_name == "log1p":
        return CountLog(**keywords).fit(zero_row)
    _require_settings_of_pack(pack, options, "the option's")
    embedding = MatrixLog(**pack.embedding or {}, **keywords)
    return fit_to_edges(embedding, zero_row, _node_pairs(data.layouts[k]), None)


def _require_settings_of_pack(pack: Pack, settings: Any, whose: str) -> None:
    """Raise an error if `settings` differ from those of the pack's matrix logarithm.

    `settings` is the options or a model's `MatrixLog`, and `whose` says which, for the message.
    """
    for name in _MATRIX_LOG_SETTINGS:
        value, packed_value = getattr(settings, name), (pack.embedding or {})[name]
        if value not in (None, packed_value):
            raise ValueError(
                f"{pack.folder} was embedded with {name}={packed_value}, but {whose} is {value}. "
                "Pack the files again with that."
            )


def _holds_fisher_z(connectomes: Connectomes, reading: Mapping[str, Any]) -> bool:
    """Guess whether the edges are Fisher z and not correlations. Warn if nothing settles it.

    They are Fisher z if they come from time series, or if any of them lies beyond ±1.
    """
    edges = connectomes.edges
    if reading.get("timeseries"):
        return True
    if any(np.any(np.abs(for_arithmetic(row)) > LARGEST_CORRELATION) for row in edges):
        return True
    if not has_unit_diagonal(connectomes.diagonals):
        warn_user(
            f"No edge lies beyond ±1 in {len(edges):,} subjects, so the edges were taken for "
            "correlations. Say whether they are Fisher z (--fisher-z, --no-fisher-z)."
        )
    return False


def _node_pairs(layout: EdgeLayout) -> np.ndarray:
    """Return the two nodes (2, edges) of each edge, renumbered among the nodes that have edges."""
    nodes, pairs = np.unique([layout.first, layout.second], return_inverse=True)
    if math.comb(len(nodes), 2) != len(layout.first):
        raise ValueError(
            "--embedding log needs whole matrices, but single edges were left out. Leave out "
            "whole nodes only, and for missing edges use --missing-predictors drop-subjects."
        )
    return pairs.reshape(2, -1)
