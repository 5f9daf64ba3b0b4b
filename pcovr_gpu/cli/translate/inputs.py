"""List every file that a command reads, so that none of them is ever written over."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pcovr_gpu.cli.options import FileOptions, ModelOptions
from pcovr_gpu.cli.translate.dataset import entries_of, own_options
from pcovr_gpu.exceptions import deferred_warnings
from pcovr_gpu.io.files import list_files, single_file


def input_files(files: FileOptions, model: ModelOptions | None = None) -> Iterator[Path]:
    """The predictors, the study file, and the file of every option that takes a path."""
    yield from _paths_in(list(vars(files).values()))
    config = getattr(files, "config", None)
    if config is not None and config.path is not None:
        yield config.path
    if model is not None and model.rotation:
        yield Path(model.rotation)
    for name, source in entries_of(files):
        yield from map(Path, _paths_of_source(own_options(files, name)))
        yield from _files_of(source)


def _paths_in(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _paths_in(item)


def _paths_of_source(options: dict[str, Any]) -> list[str]:
    """A study file holds paths as text. Text that names no file protects nothing."""
    return [str(value) for value in options.values() if isinstance(value, str | Path)]


def _files_of(source: str | list[str]) -> list[Path]:
    if (file := single_file(source)) is not None:
        return [file]
    # Any error or warning comes again, and in its place, when the source is read.
    with suppress(OSError, ValueError), deferred_warnings([]):
        return list_files(source)
    return []
