"""Compile CUDA C through CuPy, and launch it on the arrays of any CUDA library."""

from collections.abc import Callable
from typing import Any

import numpy as np

Launch = Callable[..., None]  # (the kernel's name, its threads, *its further arguments)

_BLOCK = 64  # small blocks spread a few thousand threads over more multiprocessors


def cuda_launcher(
    source: str, device: int, view: Callable[[Any], Any], stream: Callable[[], Any]
) -> Launch:
    """`view` gives an array as CuPy's without a copy, and `stream` the queue that it is used on.

    A kernel's first argument is its number of threads.
    """
    import cupy

    module = cupy.RawModule(code=source, options=("--std=c++17",))

    def argument(value: Any) -> Any:
        if isinstance(value, int | float):
            return np.int64(value) if isinstance(value, int) else np.float64(value)
        return cupy.ascontiguousarray(view(value))

    def launch(name: str, n_threads: int, *arguments: Any) -> None:
        with cupy.cuda.Device(device), stream():
            values = tuple(map(argument, (n_threads, *arguments)))
            module.get_function(name)((-(-n_threads // _BLOCK),), (_BLOCK,), values)

    return launch
