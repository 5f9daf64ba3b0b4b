"""List every file that a command reads, so that none of them is ever written over."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pcovr_gpu.cli.options import FileOptions, ModelOptions
from pcovr_gpu.cli.translate.dataset import entries_of, options_of_source
from pcovr_gpu.exceptions import deferred_warnings
from pcovr_gpu.io.files import list_files, single_file


def input_files(files: FileOptions, model: ModelOptions | None = None) -> Iterator[Path]:
    """Yield the predictors' files, the study file, and the file of each option that takes one."""
    yield from _paths_in(list(vars(files).values()))
    study_file = getattr(files, "config", None)
    if study_file is not None and study_file.path is not None:
        yield study_file.path
    if model is not None and model.rotation:
        yield Path(model.rotation)
    for name, source in entries_of(files):
        yield from map(Path, _possible_paths(options_of_source(files, name)))
        yield from _files_of(source)


def _paths_in(value: Any) -> Iterator[Path]:
    """Yield every `Path` in a value, which may be a path or nested lists."""
    if isinstance(value, Path):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _paths_in(item)


def _possible_paths(options: dict[str, Any]) -> list[str]:
    """List the values in a source's `options` that could be paths: all those that are text.

    A study file holds paths as plain text. To list text that names no file does no harm.
    """
    return [str(value) for value in options.values() if isinstance(value, str | Path)]


def _files_of(source: str | list[str]) -> list[Path]:
    """List the files that a path, a folder or a pattern stands for, or none if that fails."""
    if (file := single_file(source)) is not None:
        return [file]
    # Errors and warnings are dropped here, since they come again when the source is read.
    with suppress(OSError, ValueError), deferred_warnings([]):
        return list_files(source)
    return []
