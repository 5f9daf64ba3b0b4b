"""The container of stored models and checkpoints: a `.npz` file with a JSON header, no pickle."""

import json
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu._version import __version__
from pcovr_gpu.backend import format_bytes, free_host_memory

StrPath = str | os.PathLike[str]


def write_archive(
    path: StrPath, kind: str, version: int, header: dict[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write to a temporary file and rename it, so that `path` is never half written."""
    path = Path(path)
    stamp = {"format": f"pcovr_gpu {kind}", "version": version, "written_by": __version__}
    text = json.dumps(stamp | header).encode()
    contents: dict[str, Any] = {"header": np.frombuffer(text, dtype=np.uint8), **arrays}
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def clear_unfinished_archives(folder: Path) -> None:
    """Remove the temporary files of killed writers. Nobody may be writing to `folder` now."""
    for path in folder.glob(f".*.npz.{'[0-9a-f]' * 32}.tmp"):
        path.unlink(missing_ok=True)


def read_archive(
    path: StrPath, kind: str, newest: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. The zip format's checksums catch damage."""
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as contents:
                _check_size(contents.zip, path)
                header = json.loads(contents["header"].tobytes())
                stamp, version = header["format"], int(header["version"])
                readable = stamp == f"pcovr_gpu {kind}" and version <= newest
                arrays = {n: contents[n] for n in contents.files if readable and n != "header"}
        except MemoryError:
            raise
        except Exception as error:  # zipfile, zlib and NumPy each have their own for bad bytes
            raise ValueError(
                f"{path} is damaged, or is not a pcovr_gpu {kind} ({error}). Restore it from a "
                "copy, or make it again."
            ) from error
    if stamp != f"pcovr_gpu {kind}":
        raise ValueError(f"{path} is a {stamp}, not a pcovr_gpu {kind}.")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, from pcovr_gpu {header.get('written_by')}. This "
            f"release reads up to version {newest}: upgrade pcovr_gpu to open it."
        )
    return header, arrays


def _check_size(contents: zipfile.ZipFile | None, path: StrPath) -> None:
    size = sum(entry.file_size for entry in contents.infolist()) if contents else 0
    if size > free_host_memory():
        raise MemoryError(f"{path} unpacks to {format_bytes(size)}, more than the free memory.")
