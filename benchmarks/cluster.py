"""Several workers and packed studies, on a local cluster. Exits with 1 if a target is missed."""

import logging
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster

from benchmarks.measure import in_turns, parser, record, seconds
from benchmarks.scale import N_EDGES, connectomes
from benchmarks.speed import Result, ratio
from pcovr_gpu import CompactPCovR, permutation_test
from pcovr_gpu.backend import Chunks, resolve_backend
from pcovr_gpu.cli.translate import KEEP_FREED_MEMORY
from pcovr_gpu.io import load_dataset, write_pack
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import Matrix
from pcovr_gpu.solver.iterate import CentredX

_CHUNK_ROWS = 500


@contextmanager
def workers(count: int, memory_limit: Any = "auto") -> Iterator[Any]:
    """Single-threaded ones, set up as by `--workers`, which have imported the library."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        dask.config.set(KEEP_FREED_MEMORY),
        LocalCluster(
            n_workers=count, threads_per_worker=1, memory_limit=memory_limit, **options
        ) as made,
        Client(made) as client,
    ):
        client.run(_import)
        yield client


def _import() -> None:
    import pcovr_gpu.inference  # noqa: F401


def _read(path: Path, rows: slice, n_columns: int) -> np.ndarray:
    return np.array(np.load(path, mmap_mode="r")[rows, :n_columns])


def from_file(path: Path, n_rows: int, n_columns: int) -> Any:
    parts = [
        dask.array.from_delayed(
            dask.delayed(_read)(path, rows, n_columns), (rows.stop - rows.start, n_columns), "f4"
        )
        for rows in slices(n_rows, _CHUNK_ROWS)
    ]
    return dask.array.concatenate(parts)


def _stored(folder: str, n_rows: int) -> tuple[Path, np.ndarray, np.ndarray]:
    path = Path(folder, "X.npy")
    X, Y = connectomes(
        n_rows, N_EDGES, np.lib.format.open_memmap(path, "w+", "f4", (n_rows, N_EDGES))
    )
    return path, X, Y[:, 0]


def spread_fit() -> Iterator[Result]:
    """X takes 2.23 GB. Two workers first get 2.2 GB each, and then room for the kernels too."""
    with tempfile.TemporaryDirectory() as folder:
        path, X, y = _stored(folder, 7000)
        expected, model = CompactPCovR(solver="iterative").fit(X, y).coef_, CompactPCovR()
        fit, times = partial(model.fit, from_file(path, *X.shape), y), {}

        def error(title: str, detail: str = "") -> Result:
            found = np.abs(model.coef_ - expected).max() / np.abs(expected).max()
            return Result(
                f"7,000 x 79,800, {title}: error against the local fit", found, 1e-8, detail=detail
            )

        with workers(2, "2.2GB") as client:
            taken = seconds(fit)
            yield error("two workers", f"{model.n_passes_} passes in {taken:.0f} s")
            victim = psutil.Process(next(iter(client.cluster.workers.values())).pid)
            threading.Timer(taken / 2, victim.kill).start()
            taken = seconds(fit)
            assert not victim.is_running()
            yield error("one of them killed halfway", f"{taken:.0f} s")
        for name, count in (("two", 2), ("one", 1)):
            with workers(count):
                times[name] = np.array([seconds(fit)])
    yield ratio("that fit: two workers over one", times, most=0.7)


def traffic() -> Iterator[Result]:
    """All bytes on the loopback interface, so Dask's own messages and every hop count."""
    moved = {}
    with tempfile.TemporaryDirectory() as folder, workers(2):
        path = _stored(folder, 6000)[0]
        for shape in ((1500, N_EDGES // 4), (6000, N_EDGES)):
            chunks = Chunks(from_file(path, *shape))
            chunks.will_be_read_often(None)
            X = CentredX(Matrix(chunks, resolve_backend(chunks, dtype="float32"), 4_000_000))
            vectors, squares = np.ones((8, shape[0]), "f4"), np.ones((1, shape[1]), "f4")
            X.multiply(vectors, squares)
            before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
            for _ in range(10):
                X.multiply(vectors, squares)
            moved[shape] = (psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before) / 10
    (small, large), size = moved.values(), 4 * 6000 * N_EDGES
    detail = f"{small / 1e6:.1f} MB and {large / 1e6:.1f} MB, which is {large / size:.1%} of X"
    yield Result(
        "bytes in a pass of 8 vectors, when N and P both grow fourfold",
        large / small,
        4.5,
        detail=detail,
    )


def permutations() -> Iterator[Result]:
    X, Y = connectomes(3000, 19_900)
    test, times = (
        partial(permutation_test, CompactPCovR(dtype="float32"), X, Y[:, 0], n_permutations=199),
        {},
    )
    for name, count in (("two", 2), ("one", 1)):
        with workers(count) as client:
            times[name] = np.array([seconds(partial(test, client=client))])
    yield ratio(
        "3,000 x 19,900, 199 permutations in 10 folds: two workers over one", times, most=0.7
    )


def packed() -> Iterator[Result]:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        folder, ids = Path(name), [f"sub-{i:04}" for i in range(2000)]
        (folder / "files").mkdir()
        for each in ids:
            np.savetxt(
                folder / "files" / f"{each}.txt", np.corrcoef(rng.normal(size=(200, 300))), "%.6f"
            )
        table = pd.DataFrame({"id": ids, "age": rng.normal(size=2000)})
        began = time.perf_counter()
        write_pack(folder / "files", folder / "pack", {}, lambda first: None)
        packing, found = time.perf_counter() - began, {}

        def read(kind: str) -> None:
            found[kind] = load_dataset(folder / kind, folder / "y.csv", targets=["age"])

        # A table in another order makes the pack copy its rows.
        for order, step in (("the pack's", 1), ("reverse", -1)):
            table[::step].to_csv(folder / "y.csv", index=False)
            times = in_turns({kind: partial(read, kind) for kind in ("files", "pack")}, 3)
            title = f"2,000 text matrices of 200 nodes over their pack, in {order} order"
            yield ratio(title, times, least=20)
        difference = np.abs(found["files"].X - found["pack"].X).max()
        yield Result(
            "their largest difference", difference, 0, detail=f"packing took {packing:.0f} s"
        )


TARGETS = {f.__name__: f for f in (spread_fit, traffic, permutations, packed)}


def _shown(results: Iterator[Result]) -> Iterator[Result]:
    for result in results:
        print(result, file=sys.stderr, flush=True)
        yield result


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=list(TARGETS), default=list(TARGETS))
    given, missed = options.parse_args(), False
    warnings.simplefilter("ignore", UserWarning)
    for name in given.only:
        table = pd.DataFrame(_shown(TARGETS[name]()))
        table["missed"] = (table["value"] > table["most"]) | (table["value"] < table["least"])
        record(table, given.out, f"cluster {name}")
        missed |= bool(table["missed"].any())
    raise SystemExit(int(missed))


if __name__ == "__main__":
    main()
