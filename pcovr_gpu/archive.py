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
    """Write a JSON `header` and named `arrays` to an archive at `path`.

    `kind` is "model" or "checkpoint", and `version` is that of its format. A temporary file is
    written and then renamed, so that `path` is never half written.
    """
    path = Path(path)
    format_fields = {"format": f"pcovr_gpu {kind}", "version": version, "written_by": __version__}
    header_bytes = json.dumps(format_fields | header).encode()
    contents: dict[str, Any] = {"header": np.frombuffer(header_bytes, dtype=np.uint8), **arrays}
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
    any_uuid = "[0-9a-f]" * 32
    for path in folder.glob(f".*.npz.{any_uuid}.tmp"):
        path.unlink(missing_ok=True)


def read_archive(
    path: StrPath, kind: str, newest_version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read the header and the arrays of an archive.

    An archive of another `kind`, or of a format after `newest_version`, is refused. The zip
    format's checksums catch damage.
    """
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as contents:
                _refuse_if_too_large(contents.zip, path)
                header = json.loads(contents["header"].tobytes())
                stored_format, version = header["format"], int(header["version"])
                is_readable = stored_format == f"pcovr_gpu {kind}" and version <= newest_version
                arrays = {}
                if is_readable:  # A wrong kind or version gets an error of its own, below.
                    arrays = {name: contents[name] for name in contents.files if name != "header"}
        except MemoryError:
            raise
        except Exception as error:  # zipfile, zlib and NumPy each raise other errors on bad bytes.
            raise ValueError(
                f"{path} is damaged, or is not a pcovr_gpu {kind} ({error}). Restore it from a "
                "copy, or make it again."
            ) from error
    if stored_format != f"pcovr_gpu {kind}":
        raise ValueError(f"{path} is a {stored_format}, not a pcovr_gpu {kind}.")
    if version > newest_version:
        raise ValueError(
            f"{path} has format version {version}, from pcovr_gpu {header.get('written_by')}. This "
            f"release reads up to version {newest_version}: upgrade pcovr_gpu to open it."
        )
    return header, arrays


def _refuse_if_too_large(zip_file: zipfile.ZipFile | None, path: StrPath) -> None:
    """Raise MemoryError if the archive's unpacked arrays would not fit in the free memory."""
    size = sum(entry.file_size for entry in zip_file.infolist()) if zip_file else 0
    if size > free_host_memory():
        raise MemoryError(f"{path} unpacks to {format_bytes(size)}, more than the free memory.")
