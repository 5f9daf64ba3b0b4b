"""Refuse a file by the size that it declares, and name what a missing reader needs."""

import importlib
import math
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pcovr_gpu.backend import format_bytes, free_host_memory

# Upper limits on what one file may hold. A small damaged file can declare any size.
MOST_VALUES = 10**10
MOST_TABLE_CELLS = 2 * 10**8
MOST_WORKBOOK_BYTES = 10**9
MOST_TEXT_BYTES = 2 * 10**9
_ALWAYS_AFFORDABLE_BYTES = 1e8  # Up to this size, it is not worth asking how much memory is free.


def require_room(
    path: Path, shape: Sequence[int], bytes_each: float, max_values: int = MOST_VALUES
) -> None:
    """Refuse an array whose declared shape is past the limit, or too large for the free memory.

    `bytes_each` is the memory that reading takes for one value. It is 0 for a memory map.
    """
    count, size = math.prod(map(int, shape)), " x ".join(f"{int(n):,}" for n in shape)
    if count > max_values:
        raise ValueError(f"{path} declares {size} values, past the limit of {max_values:,}.")
    require_memory(path, count * bytes_each)


def require_memory(path: Path, needed: float) -> None:
    """Raise MemoryError if reading a file needs more bytes than are free."""
    if needed > _ALWAYS_AFFORDABLE_BYTES and needed > (free := free_host_memory()):
        raise MemoryError(
            f"Reading {path} would take {format_bytes(needed)}, but {format_bytes(free)} is free. "
            "A .npy file of any size is read from disk as needed."
        )


def require_small_text(path: Path, size: int, memory_per_byte: float) -> None:
    """Refuse a text file of `size` bytes if it is past the limit, or too large for the memory."""
    if size > MOST_TEXT_BYTES:
        raise ValueError(
            f"{path} is past the limit of {format_bytes(MOST_TEXT_BYTES)} for text. Save it as "
            ".npy or Parquet."
        )
    require_memory(path, size * memory_per_byte)


def require_small_workbook(path: Path) -> None:
    """Refuse a workbook that unpacks to more than the limit."""
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    if size > MOST_WORKBOOK_BYTES:
        raise ValueError(
            f"{path} unpacks to {format_bytes(size)}, past the limit of "
            f"{format_bytes(MOST_WORKBOOK_BYTES)} for a workbook. Save it as CSV or Parquet."
        )


def optional_module(name: str, path: Path) -> Any:
    """Import a library that a file's format needs, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ModuleNotFoundError(
            f"Reading {path.name} needs {name}. Install pcovr-gpu with the extra 'formats'."
        ) from error


@contextmanager
def naming_memory_errors(path: Path) -> Iterator[None]:
    """Make sure that a MemoryError raised inside this context names the file being read."""
    try:
        yield
    except MemoryError as error:
        if str(path) in str(error):
            raise
        raise MemoryError(
            f"Memory ran out while {path} was read. A .npy file of any size is read from disk as "
            "needed."
        ) from error


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever another library's parser raises into an error that names the file."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with naming_memory_errors(path):
            yield
    except (MemoryError, ModuleNotFoundError, PermissionError):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and str(path) in str(error):
            raise
        raise ValueError(f"{path} is damaged, or is not {kind}: {error}") from error
