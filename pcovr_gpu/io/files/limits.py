"""Refuse a file by the size that it declares, and name what a missing reader needs."""

import importlib
import math
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pcovr_gpu.backend import format_bytes, free_host_memory

MOST_VALUES = 10**10
MOST_TABLE_CELLS = 2 * 10**8
MOST_WORKBOOK_BYTES = 10**9
MOST_TEXT_BYTES = 2 * 10**9


def require_room(
    path: Path, shape: Sequence[int], bytes_each: float, most: int = MOST_VALUES
) -> None:
    """`bytes_each` is the memory that reading takes for one value: 0 for a memory map."""
    count, size = math.prod(map(int, shape)), " x ".join(f"{int(n):,}" for n in shape)
    if count > most:
        raise ValueError(f"{path} declares {size} values, past the limit of {most:,}.")
    require_memory(path, count * bytes_each)


def require_memory(path: Path, needed: float) -> None:
    if needed > 1e8 and needed > (free := free_host_memory()):
        raise MemoryError(
            f"Reading {path} would take {format_bytes(needed)}, but {format_bytes(free)} is free. "
            "A .npy file of any size is read from disk as needed."
        )


def require_small_text(path: Path, size: int, memory_per_byte: float) -> None:
    if size > MOST_TEXT_BYTES:
        raise ValueError(
            f"{path} is past the limit of {format_bytes(MOST_TEXT_BYTES)} for text. Save it as "
            ".npy or Parquet."
        )
    require_memory(path, size * memory_per_byte)


def require_small_workbook(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    if size > MOST_WORKBOOK_BYTES:
        raise ValueError(
            f"{path} unpacks to {format_bytes(size)}, past the limit of "
            f"{format_bytes(MOST_WORKBOOK_BYTES)} for a workbook. Save it as CSV or Parquet."
        )


def optional_module(name: str, path: Path) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ModuleNotFoundError(
            f"Reading {path.name} needs {name}. Install pcovr-gpu with the extra 'formats'."
        ) from error


@contextmanager
def naming_memory_errors(path: Path) -> Iterator[None]:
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
