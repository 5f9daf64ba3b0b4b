"""Measure and allocate the host's memory (RAM), and read and write sizes such as "2GB"."""

import re
import sys
import tempfile
from contextlib import suppress
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import psutil

LARGEST_IN_MEMORY = 10**9  # `allocate` puts an array of more bytes than this in a temporary file

_PREFIX_EXPONENTS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
# For each controller of Linux's control groups ("" in version 2, "memory" in version 1): the file
# with the limit, the file with the usage, and the key of the reclaimable file cache in memory.stat.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
_NO_LIMIT = 2**62  # Version 1 writes a number above this where version 2 writes "max".


def parse_bytes(size: object) -> int:
    """Read a number of bytes, or a size such as ``"500MB"`` or ``"1.5 GiB"``.

    >>> parse_bytes("2GB"), parse_bytes("1 KiB")
    (2000000000, 1024)
    """
    value = 0.0
    if isinstance(size, Real) and not isinstance(size, bool):
        value = float(size)
    elif match := re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]?)(i?)b?", str(size).strip().lower()):
        number, prefix, binary_mark = match.groups()
        base = 1024 if binary_mark else 1000
        value = float(number) * base ** _PREFIX_EXPONENTS[prefix]
    if not 1 <= value < float("inf"):
        raise ValueError(
            f"max_memory must be a positive number of bytes or a size such as '2GB'; got {size!r}."
        )
    return int(value)


def format_bytes(size: float) -> str:
    """Write a number of bytes with a decimal unit."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:  # anything larger would round to four digits
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


@cache
def cache_bytes_per_thread(cpu: Path = Path("/sys/devices/system/cpu/cpu0")) -> int:
    """Return one hardware thread's share of the processor's cache, as Linux describes the `cpu`.

    It is 0 where that is unknown, as on other systems.
    """
    shares = [0]
    for folder in cpu.glob("cache/index*"):
        with suppress(OSError, ValueError, ZeroDivisionError):
            size = 1024 * int((folder / "size").read_text().strip().removesuffix("K"))
            # This is a hexadecimal mask, with a bit for each thread that uses the cache.
            mask = int((folder / "shared_cpu_map").read_text().replace(",", ""), 16)
            shares.append(size // mask.bit_count())
    return max(shares)


def allocate(shape: tuple[int, ...], dtype: Any, max_in_memory: float = np.inf) -> np.ndarray:
    """Return an uninitialised array, in memory if it is small and else in a temporary file.

    Small means at most `max_in_memory` bytes, `LARGEST_IN_MEMORY`, and a quarter of the free RAM.
    The file disappears with the array.
    """
    n_bytes = np.prod(shape, dtype=np.float64) * np.dtype(dtype).itemsize
    if n_bytes <= min(max_in_memory, LARGEST_IN_MEMORY, free_host_memory() / 4):
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype=dtype, mode="w+", shape=shape)


def free_host_memory() -> int:
    """Return the free bytes of RAM, within the limits of `ulimit -v`, control groups and Dask.

    Slurm and containers set their limits through control groups.
    """
    limits = [*cgroup_headroom(), *_address_space_headroom(), *_dask_worker_headroom()]
    return min([int(psutil.virtual_memory().available), *limits])


def would_make_worker_spill(n_bytes: int) -> bool:
    """Say whether this is a Dask worker that would move data to disk if it used `n_bytes` more."""
    manager = _dask_memory_manager()
    if manager is None or not (manager.memory_limit and manager.memory_spill_fraction):
        return False
    in_use = psutil.Process().memory_info().rss
    return bool(in_use + n_bytes > manager.memory_spill_fraction * manager.memory_limit)


def _dask_memory_manager() -> Any:
    """Return the object that holds this Dask worker's memory limits, or None outside a worker."""
    try:
        return sys.modules["distributed"].get_worker().memory_manager
    except (KeyError, AttributeError, ValueError):
        return None


def _dask_worker_headroom() -> list[int]:
    """Return [the bytes left before Dask ends this worker], or [] if there is no such limit."""
    limit = getattr(_dask_memory_manager(), "memory_limit", None)
    return [max(0, limit - psutil.Process().memory_info().rss)] if limit else []


def _address_space_headroom() -> list[int]:
    """Return [the bytes left under `ulimit -v`], or [] if there is no such limit."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return [] if limit == psutil.RLIM_INFINITY else [max(0, limit - process.memory_info().vms)]


def cgroup_headroom(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """List the free bytes under each limit that Linux's control groups set on this process."""
    headrooms = (_free_in_cgroup(*group) for group in _limited_cgroups(membership, mount))
    return [free for free in headrooms if free is not None]


@cache
def _limited_cgroups(membership: Path, mount: Path) -> list[tuple[Path, str, str, str]]:
    """List the folder and the `_CGROUP_FILES` of each control group that limits this process.

    A limit may sit on the process's own group or on any of its ancestors. A job's limits are set
    before it starts, so they are looked for once, and later calls read only those groups.
    """
    try:
        entries = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return []
    groups = [
        (mount / controller / level, *_CGROUP_FILES[controller])
        for _, controller, path in entries
        if controller in _CGROUP_FILES
        for level in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents)
    ]
    headrooms = [_free_in_cgroup(*group) for group in groups]
    return [
        group
        for group, free in zip(groups, headrooms, strict=True)
        if free is not None and free < _NO_LIMIT
    ]


def _free_in_cgroup(folder: Path, limit_file: str, usage_file: str, cache_key: str) -> int | None:
    """Return the bytes left under one control group's limit, or None if it has no limit.

    File cache that the system can reclaim counts as free.
    """
    try:
        limit = int((folder / limit_file).read_text())
        usage = int((folder / usage_file).read_text())
        stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except (OSError, ValueError):  # no such group, or the limit is "max"
        return None
    return max(0, limit - usage + int(stats.get(cache_key, 0)))
