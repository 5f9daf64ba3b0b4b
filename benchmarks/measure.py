"""Time and memory of a call, and the record of a run."""

import argparse
import contextlib
import ctypes
import json
import math
import os
import platform
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from threadpoolctl import threadpool_info

from pcovr_gpu.backend import Backend
from pcovr_gpu.report.sections import versions

Work = Callable[[], Any]
LEVEL = 0.05  # of every test and interval whose errors are counted


def seconds(work: Work, backend: Backend | None = None) -> float:
    """Wall time, with the device idle before and after."""
    wait = (lambda: backend.library.synchronize(backend.device)) if backend else (lambda: None)
    wait()
    began = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - began


def in_turns(
    works: Mapping[str, Work], rounds: int, backend: Backend | None = None, pause: float = 0.0
) -> dict[str, np.ndarray]:
    """Each work's time in each round. Taking turns exposes all to the same drift of the machine.

    The threads of BLAS spin for a while after a product. A `pause` of some seconds before each work
    keeps them from slowing one that has threads of its own.
    """

    def after_pause(work: Work) -> float:
        time.sleep(pause)
        return seconds(work, backend)

    times = np.array([list(map(after_pause, works.values())) for _ in range(rounds)])
    return dict(zip(works, times.T, strict=True))


def peak_resident_bytes(work: Work, *, every: float = 0.001, mapped: bool = True) -> int:
    """How far the process grows, sampled `every` so many seconds, whichever library allocates.

    Without `mapped`, the cached pages of mapped files do not count. Only Linux tells those apart.
    """
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or freed memory would hide new allocations
    process, finished = psutil.Process(), threading.Event()

    def resident() -> int:
        memory = process.memory_info()
        return int(memory.rss - (0 if mapped else getattr(memory, "shared", 0)))

    samples = [resident()]

    def watch() -> None:
        while not finished.wait(every):
            samples.append(resident())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        finished.set()
        watcher.join()
    return int(max(samples) - samples[0])


def parser(description: str | None) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(description=description)
    found.add_argument(
        "--out", type=Path, default=Path("benchmark-results"), help="folder for results"
    )
    return found


def machine() -> dict[str, Any]:
    """What a time depends on: the processor, the kernel that BLAS chose for it, and versions."""
    blas = [
        "{internal_api} {version}, {architecture} kernel, {num_threads} threads".format_map(
            {"architecture": "default"} | library
        )
        for library in threadpool_info()
        if library["user_api"] == "blas"
    ]
    return {
        "platform": platform.platform(),
        "processor": _processor(),
        "cores": os.cpu_count(),
        "blas": blas,
        **versions(),
    }


def _processor() -> str:
    """The processor's name. Virtual machines shorten it, so Linux's family and model are added."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        facts = {key.strip(): value.strip() for key, _, value in (s.partition(":") for s in lines)}
        return f"{facts['model name']} (family {facts['cpu family']}, model {facts['model']})"
    except (OSError, KeyError):
        return platform.processor() or platform.machine()


def record(table: pd.DataFrame, out: Path, name: str) -> None:
    """Print `table` in Markdown, and keep it as JSON with the machine that it came from."""
    print(f"\n## {name}\n\n{markdown(table)}", flush=True)
    rows = json.loads(table.to_json(orient="records", double_precision=15))
    out.mkdir(parents=True, exist_ok=True)
    contents = {"machine": machine(), "results": rows}
    (out / f"{name}.json").write_text(json.dumps(contents, indent=1))


def markdown(table: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return (
                "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
            )
        return str(value)

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)


def most_errors(n_studies: int) -> float:
    """The highest rate of errors that simulation error explains."""
    return LEVEL + 2.5 * math.sqrt(LEVEL * (1 - LEVEL) / n_studies)
