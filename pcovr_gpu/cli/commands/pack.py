"""`pcovr pack`: read connectomes once, into a folder that later runs open quickly."""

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
    files: FileOptions,
    output: OutputOptions,
    options: EmbeddingOptions,
    dtype: str | None,
    workers: int | None,
) -> None:
    """Read the one source of `--x`, apply any `--embedding`, and write it to `--out`."""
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
            dtype=dtype,
            report_rounding=typer.echo,
            needs_edges=options.embedding in ("log", "log1p"),
            check_options=partial(check_reading, vars(files)),
            inputs=partial(input_files, files),
            n_processes=workers or -1,  # -1 means one for each core.
            overwrite=output.overwrite,
            progress=not output.quiet,
        )
    typer.echo(f"Packed {n_subjects:,} subjects with {n_columns:,} edges each: {output.out}")


def _choose_embedding(
    options: EmbeddingOptions, reading: dict[str, Any], first_batch: Predictors
) -> Embedding | None:
    """Print the notes on the first batch of subjects, and return the embedding fitted to it."""
    for note in first_batch.notes:
        tell(note)
    if options.embedding == "log1p":
        return CountLog().fit(first_batch.values)
    if options.embedding != "log":
        return None
    assert first_batch.layout is not None
    connectomes = Connectomes(
        first_batch.values, first_batch.layout, None, diagonals=first_batch.diagonals
    )
    return embedding_for(connectomes, options, reading)
