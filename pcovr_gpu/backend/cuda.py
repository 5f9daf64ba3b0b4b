"""Compile CUDA C through CuPy, and launch it on the arrays of any CUDA library."""

import importlib
import importlib.util
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.exceptions import SlowRouteWarning, warn_user

# A function that runs a CUDA kernel: launch(kernel_name, n_threads, *further_arguments).
Launch = Callable[..., None]

# Small thread blocks spread a few thousand threads over more of the GPU's multiprocessors.
_THREADS_PER_BLOCK = 64


def import_cupy() -> Any:
    """Import CuPy, with a temporary folder for its compiled code if the usual one is unusable.

    Otherwise CuPy would fail, either at its import or when it first compiles something.
    """
    if "cupy" not in sys.modules and importlib.util.find_spec("cupy") is not None:
        folder = Path(
            os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache")
        )
        if reason := why_unusable(folder):
            # CuPy has no other switch for its folder than this variable.
            os.environ["CUPY_CACHE_DIR"] = tempfile.mkdtemp(prefix="cupy-cache-")
            warn_user(
                f"CuPy's cache of kernels, {folder}, cannot be used ({reason}), so this run "
                "compiles them anew. Set CUPY_CACHE_DIR to a folder of your own.",
                SlowRouteWarning,
            )
    return importlib.import_module("cupy")


def why_unusable(folder: Path) -> str:
    """Return why `folder` cannot serve as a cache, or "" if it can. It is created if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        is_readable = all(os.access(file, os.R_OK) for file in folder.iterdir() if file.exists())
    except OSError as error:
        return error.strerror or str(error)
    return "" if is_readable else "it holds another user's files"


def cuda_launcher(
    source: str, device: int, as_cupy: Callable[[Any], Any], stream: Callable[[], Any]
) -> Launch:
    """Return a function that launches the kernels of the CUDA C `source` on GPU number `device`.

    `as_cupy` views one of the caller's arrays as a CuPy array, and `stream` returns the CUDA stream
    on which the caller's library uses it. Each kernel takes its number of threads as its first
    argument. Python numbers reach it as 64-bit values.
    """
    cupy = import_cupy()
    module = cupy.RawModule(code=source, options=("--std=c++17",))

    def kernel_argument(value: Any) -> Any:
        if isinstance(value, int | float):
            return np.int64(value) if isinstance(value, int) else np.float64(value)
        return cupy.ascontiguousarray(as_cupy(value))

    def launch(name: str, n_threads: int, *arguments: Any) -> None:
        with cupy.cuda.Device(device), stream():
            values = tuple(map(kernel_argument, (n_threads, *arguments)))
            n_blocks = (n_threads + _THREADS_PER_BLOCK - 1) // _THREADS_PER_BLOCK
            module.get_function(name)((n_blocks,), (_THREADS_PER_BLOCK,), values)

    return launch
