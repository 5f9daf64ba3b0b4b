"""Time this checkout beside a release. Exits with 1 if a workload misses its target.

Each workload gets a fresh process for either version, and the two take turns.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.measure import Work, parser, record
from benchmarks.scale import N_EDGES, compile_kernels, connectomes
from benchmarks.speed import Result, ratio

_CHECKOUT = Path(__file__).resolve().parent.parent
_LAST_RELEASE = "6370434"
_SHAPES = {"large": (10_000, N_EDGES), "wide": (1000, N_EDGES), "medium": (3000, 19_900)}
_PAUSE = 0.2  # seconds, until the other process's threads of BLAS have stopped spinning


def write_data(name: str, folder: Path) -> None:
    """Write the files that workloads with these `needs` read, unless they are there."""
    if name in _SHAPES and not (folder / f"{name}-Y.npy").exists():
        X, Y = connectomes(*_SHAPES[name])
        np.save(folder / f"{name}.npy", X)
        np.save(folder / f"{name}-Y.npy", Y)
    elif name == "files" and not (folder / "y.csv").exists():
        rng = np.random.default_rng(0)
        (folder / "matrices").mkdir(exist_ok=True)
        for k in range(300):
            matrix = np.corrcoef(rng.standard_normal((200, 30)))
            np.savetxt(folder / "matrices" / f"sub-{k:04}.txt", matrix, fmt="%.6f")
        table = pd.DataFrame(rng.normal(size=(600, 4950)).round(6)).add_prefix("e")
        table.mask(rng.random(table.shape) < 0.01).to_csv(folder / "x.csv", index_label="id")
        pd.DataFrame({"score": rng.normal(size=600)}).to_csv(folder / "y.csv", index_label="id")


@contextmanager
def timer(name: str, side: str, library: Path, data: Path) -> Iterator[Work]:
    """Start a process with the package in `library`, and yield a call that times a round in it."""
    command = [sys.executable, workloads.__file__, name, side, str(data)]
    environment = os.environ | {"PYTHONPATH": str(library)}
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True) as process:
        requests, answers = process.stdin, process.stdout
        assert requests is not None
        assert answers is not None
        if Path(answers.readline().strip()) != library:
            raise RuntimeError(f"The workload {name!r} did not start with {library}.")

        def one_round() -> float:
            time.sleep(_PAUSE)
            print(file=requests, flush=True)
            return float(answers.readline())

        yield one_round


def compare(name: str, release: Path, data: Path, repeats: int) -> Result:
    """Time one workload in both versions. Which of them goes first alternates."""
    workload = workloads.WORKLOADS[name]
    write_data(workload.needs, data)
    times: dict[str, list[float]] = {"checkout": [], "release": []}
    with (
        timer(name, "checkout", _CHECKOUT, data) as ours,
        timer(name, "release", release, data) as theirs,
    ):
        turns = [("checkout", ours), ("release", theirs)]
        for _ in range(repeats * workload.rounds):
            for side, one_round in turns:
                times[side].append(one_round())
            turns.reverse()
    result = ratio(name, {side: np.array(each) for side, each in times.items()}, most=workload.most)
    print(result, file=sys.stderr, flush=True)
    return result


def main() -> None:
    options, names = parser(__doc__), list(workloads.WORKLOADS)
    options.add_argument("--commit", default=_LAST_RELEASE, help="the release to compare with")
    options.add_argument("--only", nargs="+", choices=names, default=names, metavar="WORKLOAD")
    options.add_argument("--repeats", type=int, default=1, help="a factor on all numbers of rounds")
    options.add_argument("--data", type=Path, help="a folder in which to keep the 4 GB of data")
    given = options.parse_args()
    compile_kernels()
    with tempfile.TemporaryDirectory() as temporary:
        release = Path(temporary).resolve() / "release"
        command = ["git", "-C", str(_CHECKOUT), "archive", given.commit, "pcovr_gpu"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(release, filter="data")
        data = given.data or Path(temporary)
        table = pd.DataFrame(compare(name, release, data, given.repeats) for name in given.only)
    table = table.drop(columns="least").assign(missed=table["value"] > table["most"])
    record(table, given.out, "release")
    raise SystemExit(int(table["missed"].any()))


if __name__ == "__main__":
    main()
