"""Build CUDA C for the host, with a loop in place of the threads, to test its numbers."""

import ctypes
import os
import shutil
import subprocess

import numpy as np
import pytest

BLOCK = 64
PRELUDE = """
#include <math.h>
#define __device__ static
#define __global__
static struct { long long x; } blockIdx, threadIdx, blockDim = {%d};
extern "C" void become(long long block, long long thread) {
    blockIdx.x = block;
    threadIdx.x = thread;
}
"""


def require(is_present, what):
    if not is_present:
        give_up = pytest.fail if os.environ.get("PCOVR_REQUIRE_COMPILERS") else pytest.skip
        give_up(f"needs {what}")


def host_launcher(source, folder):
    require(shutil.which("c++"), "a C++ compiler")
    (folder / "kernel.cpp").write_text(PRELUDE % BLOCK + source)
    flags = ["-std=c++17", "-O2", "-Wall", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["c++", *flags, "kernel.cpp", "-o", "kernel.so"], cwd=folder, check=True)
    built = ctypes.CDLL(str(folder / "kernel.so"))

    def argument(value):
        if isinstance(value, int | float):
            return ctypes.c_longlong(value) if isinstance(value, int) else ctypes.c_double(value)
        return np.ascontiguousarray(value).ctypes

    def launch(name, n_threads, *arguments):
        values = [argument(value) for value in (n_threads, *arguments)]
        for block in range(-(-n_threads // BLOCK)):  # the last block has idle threads, as on a card
            for thread in range(BLOCK):
                built.become(argument(block), argument(thread))
                getattr(built, name)(*values)

    return launch
