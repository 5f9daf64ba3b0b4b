"""Apply `--embedding` to the sources that it is meant for, in a fit and for new subjects."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pcovr_gpu.cli.options import EmbeddingOptions, FileOptions, ModelOptions, StudyOptions
from pcovr_gpu.cli.terminal import tell
from pcovr_gpu.cli.translate.counts import suggest_count_logarithm
from pcovr_gpu.cli.translate.dataset import entries_of, own_options, reading_options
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
from pcovr_gpu.io.pack import PACKED_VALUES

_SETTINGS = fields(EmbeddingOptions)
_WHAT_IS_TAKEN = {"log": "The matrix logarithm", "log1p": "log(1 + count)"}
_NO_EDGES = (
    "--embedding log needs an --x that holds connectomes. If its columns are edges, give the "
    "number of nodes (--nodes)."
)


def check_embedding(options: EmbeddingOptions, files: FileOptions) -> None:
    """Its settings must serve some source."""
    tables = [own_options(files, name) for name, _ in entries_of(files)]
    embeds = [own.get("embedding", options.embedding) == "log" for own in tables]
    is_idle = (options.shrinkage, options.fisher_z) != (None, None)
    is_idle &= options.embedding != "log" and not any(embeds)
    is_open = options.embedding is None  # or else a flag may have switched the sources' off
    idle = (own for own, is_used in zip(tables, embeds, strict=True) if is_open and not is_used)
    if is_idle or any({"shrinkage", "fisher_z"} & own.keys() for own in idle):
        raise ValueError("--shrinkage and --fisher-z go with --embedding log.")


def embed_study(
    data: Dataset, study: StudyOptions, options: ModelOptions, *, is_local: bool = True
) -> tuple[Dataset, list[Embedding]]:
    """The data with embedded edges, and the embedding of each source that is to have one."""
    embeddings: list[Embedding] = []
    titles: dict[str, list[str]] = {"log": [], "log1p": []}
    for k, name in enumerate(data.source_names):
        own, pack = own_options(study, name), data.packs.get(k)
        wanted = replace(options, **{f.name: own[f.name] for f in _SETTINGS if f.name in own})
        if wanted.embedding == "log":
            data = _with_packed_columns_as_edges(data, k, study.edge_order)
        # The option of the whole study is for its connectomes. Counts may stand in any table.
        is_meant = "embedding" in own or k in data.layouts
        embedding: Embedding
        if pack is not None and pack.embedding:
            embeddings.append(_as_packed(data, k, wanted))
            continue
        if wanted.embedding == "log" and is_meant:
            reading = dict(pack.reading if pack else {}) | reading_options(study, name)
            data, embedding = _embedded(data, k, wanted, reading, is_local=is_local)
        elif wanted.embedding == "log1p" and (is_meant or not data.layouts):
            embedding = CountLog(_columns(data, k), max_memory=options.max_memory).fit(data.X[:1])
            with _naming_source(data, k):
                data = _with_values(data, embed_rows(embedding, data.X, data.ids))
        else:
            if wanted.embedding != "none":
                suggest_count_logarithm(data, k)
            continue
        embeddings.append(embedding)
        titles[wanted.embedding].append(data.source_titles[k])
    if options.embedding == "log" and not data.layouts:
        raise ValueError(_NO_EDGES)
    for kind, sources in titles.items():
        if sources and data.source_of is not None:
            tell(f"{_WHAT_IS_TAKEN[kind]} was taken of {', '.join(sources)}.")
    return data, embeddings


def _with_packed_columns_as_edges(data: Dataset, k: int, order: str | None) -> Dataset:
    """To pack an array is to say that it holds connectomes, so it needs no `--nodes` to embed."""
    pack, n_nodes = data.packs.get(k), nodes_of_edges(int(data.columns_of(k).sum()))
    if pack is None or k in data.layouts or not n_nodes or pack.columns is not None:
        return data
    nodes = [str(number + 1) for number in range(n_nodes)]
    layout = EdgeLayout.of(nodes, order=order or pack.reading.get("edge_order", "triu"))
    return replace(data, layouts=data.layouts | {k: layout})


@contextmanager
def _naming_source(data: Dataset, k: int) -> Iterator[None]:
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


def _with_values(data: Dataset, X: np.ndarray) -> Dataset:
    """The data with a new X, which workers can no longer read from a pack."""
    return replace(data, X=X, packs={k: pack.take(None) for k, pack in data.packs.items()})


def _embedded(
    data: Dataset, k: int, options: ModelOptions, reading: Mapping[str, Any], *, is_local: bool
) -> tuple[Dataset, MatrixLog]:
    if k not in data.layouts:
        raise ValueError(f"{data.source_titles[k]}: {_NO_EDGES}")
    found = Connectomes(data.X, data.layouts[k], data.ids, diagonals=data.sources[k].diagonals)
    with _naming_source(data, k):
        embedding = embedding_for(found, options, reading, options.max_memory, _columns(data, k))
        if is_local:
            embedding.set_params(backend=options.backend, device=options.device)
        X = embed_rows(embedding, data.X, data.ids)
    return _with_values(data, X), embedding.set_params(backend=None, device=None)


def _columns(data: Dataset, k: int) -> slice | None:
    first, last = np.flatnonzero(data.columns_of(k))[[0, -1]].tolist()
    return None if data.source_of is None else slice(first, last + 1)


def embedding_for(
    found: Connectomes,
    options: EmbeddingOptions,
    reading: Mapping[str, Any],
    max_memory: Any = None,
    columns: slice | None = None,
) -> MatrixLog:
    """Fitted to these connectomes, or their `columns`, which were read as `reading` says."""
    pairs, own = _pairs(found.layout), replace(found, edges=found.edges[:, columns or slice(None)])
    embedding = MatrixLog(
        0.1 if options.shrinkage is None else options.shrinkage,
        fisher_z=_holds_z(own, reading) if options.fisher_z is None else options.fisher_z,
        edge_order=reading.get("edge_order", "triu"),
        columns=columns,
        max_memory=max_memory,
    )
    return fit_to_edges(embedding, found.edges, pairs, found.diagonals)


def embed_new_subjects(embeddings: list[Embedding], new: NewSubjects) -> np.ndarray:
    """Their predictors as the model takes them. A pack may hold them so already."""
    X, of_source = new.X, {new.source_of[getattr(e, "columns_", [0])[0]]: e for e in embeddings}
    for k, source in enumerate(new.sources):
        embedding, pack = of_source.get(k), source.pack
        if pack is not None and pack.embedding:
            kind = "log1p" if isinstance(embedding, CountLog) else "log" if embedding else "none"
            if kind != pack.embedding_name:
                raise ValueError(
                    f"{pack.folder} holds {PACKED_VALUES[pack.embedding_name]}, but the model "
                    f"takes {PACKED_VALUES[kind]}."
                )
            if kind == "log":
                _require_as_packed(pack, embedding, "the model's")
            embeddings = [each for each in embeddings if each is not embedding]
        elif isinstance(embedding, MatrixLog):
            warn_of_other_values(embedding, X, source.diagonals)
    for embedding in embeddings:
        X = embed_rows(embedding, X, new.ids)
    return np.asarray(X)


def _as_packed(data: Dataset, k: int, options: ModelOptions) -> Embedding:
    """The embedding that was applied to the pack of source `k`, to be stored with the model."""
    pack = data.packs[k]
    if options.embedding not in (None, pack.embedding_name):
        raise ValueError(
            f"{pack.folder} holds {PACKED_VALUES[pack.embedding_name]}. Pack it again without them."
        )
    placement: dict[str, Any] = {"columns": _columns(data, k), "max_memory": options.max_memory}
    blank = np.zeros((1, len(data.features)))
    if pack.embedding_name == "log1p":
        return CountLog(**placement).fit(blank)
    _require_as_packed(pack, options, "the option's")
    embedding = MatrixLog(**pack.embedding or {}, **placement)
    return fit_to_edges(embedding, blank, _pairs(data.layouts[k]), None)


def _require_as_packed(pack: Pack, given: Any, whose: str) -> None:
    for name in ("shrinkage", "fisher_z"):
        if (value := getattr(given, name)) not in (None, own := (pack.embedding or {})[name]):
            raise ValueError(
                f"{pack.folder} was embedded with {name}={own}, but {whose} is {value}. Pack the "
                "files again with that."
            )


def _holds_z(found: Connectomes, reading: Mapping[str, Any]) -> bool:
    edges = found.edges
    if reading.get("timeseries") or max(np.nanmax(edges), -np.nanmin(edges)) > LARGEST_CORRELATION:
        return True
    if not has_unit_diagonal(found.diagonals):
        warn_user(
            f"No edge lies beyond ±1 in {len(edges):,} subjects, so the edges were taken for "
            "correlations. Say whether they are Fisher z (--fisher-z, --no-fisher-z)."
        )
    return False


def _pairs(layout: EdgeLayout) -> np.ndarray:
    """(2, edges), among the nodes that are left."""
    nodes, pairs = np.unique([layout.first, layout.second], return_inverse=True)
    if math.comb(len(nodes), 2) != len(layout.first):
        raise ValueError(
            "--embedding log needs whole matrices, but single edges were left out. Leave out "
            "whole nodes only, and for missing edges use --missing-predictors drop-subjects."
        )
    return pairs.reshape(2, -1)
