"""`pcovr pack`."""

from functools import partial
from typing import Any

import typer

from pcovr_gpu.cli.options import EmbeddingOptions, FileOptions, OutputOptions
from pcovr_gpu.cli.terminal import collected_warnings, tell
from pcovr_gpu.cli.translate import (
    check_embedding,
    check_reading,
    embedding_for,
    entries_of,
    input_files,
    reading_options,
)
from pcovr_gpu.estimators import CountLog, Embedding
from pcovr_gpu.io import Connectomes, write_pack
from pcovr_gpu.io.predictors import Predictors


def run(
    files: FileOptions, output: OutputOptions, options: EmbeddingOptions, workers: int | None
) -> None:
    check_embedding(options, files)
    if len(entries := entries_of(files)) != 1:
        raise ValueError("Give one source of connectomes (--x). Each needs a pack of its own.")
    name, source = entries[0]
    if name is not None:
        tell(
            f"A pack keeps no name, so {name} is not used. Name it in the analysis: --x {name}=PACK"
        )
    reading = reading_options(files)
    with collected_warnings():
        n_subjects, n_columns = write_pack(
            source,
            output.out,
            reading,
            partial(_choose_embedding, options, reading),
            needs_edges=options.embedding in ("log", "log1p"),
            check_options=partial(check_reading, vars(files)),
            inputs=partial(input_files, files),
            n_processes=workers or -1,
            overwrite=output.overwrite,
            progress=not output.quiet,
        )
    typer.echo(f"Packed {n_subjects:,} subjects with {n_columns:,} edges each: {output.out}")


def _choose_embedding(
    options: EmbeddingOptions, reading: dict[str, Any], first: Predictors
) -> Embedding | None:
    """Say how the `first` subjects were read, and fit the embedding to them."""
    for note in first.notes:
        tell(note)
    if options.embedding == "log1p":
        return CountLog().fit(first.values)
    if options.embedding != "log":
        return None
    assert first.layout is not None
    edges = Connectomes(first.values, first.layout, None, diagonals=first.diagonals)
    return embedding_for(edges, options, reading)
