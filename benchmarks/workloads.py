"""The library's side of each benchmark, written against public names that all releases have.

`release.py` runs this file as a script, with either version of the library on its path. The script
sets up one workload, and then times it once for every line that it reads.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pcovr_gpu as pc
from pcovr_gpu.io import load_dataset, read_connectomes
from pcovr_gpu.simulate import connectome_study, gaussian_study

Work = Callable[[], Any]
NO_SLOWER = 1.05


class Workload(NamedTuple):
    """A call to time, in some `rounds`. It may take `most` times as long as in the release."""

    set_up: Callable[[Path], Work]  # It gets the folder that `release.py` has written its data to.
    rounds: int
    most: float = NO_SLOWER
    needs: str = ""  # which of those data it reads
    set_up_in_release: Callable[[Path], Work] | None = None  # if the release runs something else


def _simulated(call: Any, *shape: int, n_outcomes: int = 7, **options: Any) -> Any:
    """Call ``call(X, Y, **options)`` on a connectome study of that many subjects and nodes."""

    def set_up(folder: Path) -> Work:
        study = connectome_study(*shape)
        return partial(call, study.X, study.Y[:, :n_outcomes], **options)

    return set_up


def _gaussian(model: Any, *shape: int, **options: Any) -> Any:
    def set_up(folder: Path) -> Work:
        study = gaussian_study(*shape, n_test=1, **options)
        return partial(model.fit, study.X, study.Y)

    return set_up


def _stored(call: Any, name: str, *, n_outcomes: int = 1, dtype: Any = None, **options: Any) -> Any:
    """Call ``call(X, Y, **options)`` on stored data: in memory as `dtype`, or else as a map."""

    def set_up(folder: Path) -> Work:
        X, Y = np.load(folder / f"{name}.npy", mmap_mode="r"), np.load(folder / f"{name}-Y.npy")
        X = X if dtype is None else np.array(X, dtype=dtype)
        return partial(call, X, Y[:, :n_outcomes], **options)

    return set_up


def _spread_fit(folder: Path) -> Work:
    import dask.array
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    client = Client(LocalCluster(n_workers=2, **options))
    X, Y = np.load(folder / "medium.npy"), np.load(folder / "medium-Y.npy")
    chunks = client.persist(dask.array.from_array(X, chunks=(500, -1), name=False))
    return partial(pc.CompactPCovR().fit, chunks, Y[:, 0])


def _text_matrices(folder: Path) -> Work:
    return partial(read_connectomes, folder / "matrices")


def _table(folder: Path) -> Work:
    return partial(load_dataset, folder / "x.csv", folder / "y.csv", missing_predictors="impute")


_published, _compact = pc.PcovRnnpCV(), pc.CompactPCovR()
_iterative = pc.CompactPCovR(solver="iterative", dtype="float32")
_on_torch = pc.PcovRnnpCV(backend="torch", device="cpu")
_sites = pd.DataFrame({"site": (np.arange(600) % 20).astype(str), "motion": np.sin(range(600))})
_large_fit = _stored(_iterative.fit, "large", dtype="f4")
_large_evaluation = partial(_stored, partial(pc.evaluate, _iterative), "large", dtype="f4", cv=5)

WORKLOADS = {
    "large fit": Workload(_large_fit, 3, 0.6, "large"),
    "large fit from float16": Workload(
        _stored(_iterative.fit, "large", dtype="f2"), 1, 0.45, "large", _large_fit
    ),
    "large evaluation": Workload(_large_evaluation(), 1, 0.85, "large"),
    "large fit of 7 outcomes": Workload(
        _stored(_iterative.fit, "large", n_outcomes=7, dtype="f4"), 1, needs="large"
    ),
    "1,000 resamples": Workload(
        _simulated(partial(pc.bootstrap, _compact), n_resamples=1000), 1, 0.6
    ),
    "wide": Workload(_simulated(_published.fit), 9),
    "wide on torch": Workload(_simulated(_on_torch.fit), 7),
    "confounds": Workload(_simulated(_published.fit, confounds=_sites), 7),
    "ridge search": Workload(_simulated(pc.PcovRnnpCV(ridge="cv").fit), 5),
    "evaluation": Workload(_simulated(partial(pc.evaluate, _published), cv=5), 3),
    "permutations": Workload(
        _simulated(partial(pc.permutation_test, _published), n_outcomes=1, cv=5, n_permutations=63),
        2,
    ),
    "compact": Workload(_simulated(_compact.fit), 41),
    "compact permutations": Workload(
        _simulated(partial(pc.permutation_test, _compact), n_outcomes=1, cv=5), 3
    ),
    "compact, 3,000 x 19,900": Workload(_simulated(_compact.fit, 3000, 200), 4),
    "compact, tall": Workload(_simulated(_compact.fit, 20_000, 55), 3),
    "tall": Workload(_simulated(_published.fit, 20_000, 55), 3),
    "many columns": Workload(_gaussian(_published, 600, 50_000, 7, vaf=0.3), 2),
    "many rows": Workload(_gaussian(_published, 200_000, 300, 7, vaf=0.3), 2),
    "truncated": Workload(
        _gaussian(
            pc.PcovRnnp(max_components=20, solver="truncated"), 4000, 6000, 5, vaf=0.5, rank=20
        ),
        3,
    ),
    "float32": Workload(_stored(pc.PcovRnnpCV(dtype="float32").fit, "wide"), 1, needs="wide"),
    "memory map": Workload(_stored(pc.PcovRnnpCV(max_memory="500MB").fit, "wide"), 1, needs="wide"),
    "published, iterative": Workload(
        _stored(pc.PcovRnnpCV(solver="iterative", dtype="float32").fit, "medium", dtype="f4"),
        1,
        needs="medium",
    ),
    "fit on two workers": Workload(_spread_fit, 1, needs="medium"),
    "text matrices": Workload(_text_matrices, 5, needs="files"),
    "table": Workload(_table, 7, needs="files"),
}


def main() -> None:
    name, side, folder = sys.argv[1:]
    warnings.simplefilter("ignore")
    workload = WORKLOADS[name]
    set_up = (side == "release" and workload.set_up_in_release) or workload.set_up
    work = set_up(Path(folder))
    print(Path(pc.__file__).parent.parent, flush=True)
    for _ in sys.stdin:
        began = time.perf_counter()
        work()
        print(time.perf_counter() - began, flush=True)


if __name__ == "__main__":
    main()
