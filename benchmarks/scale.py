"""The iterative route at biobank scale: the pass, the targets, and time against N.

X has a connectome's spectrum, and every side takes its products in float32, except where the
published method iterates to the end.
"""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.measure import Work, in_turns, parser, peak_resident_bytes, record, seconds
from benchmarks.speed import Result, ratio
from pcovr_gpu import CompactPCovR, PcovRnnpCV, evaluate
from pcovr_gpu.backend import resolve_backend
from pcovr_gpu.estimators import Solver
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import Matrix
from pcovr_gpu.solver.iterate import CentredX

N_EDGES = 79_800  # of 400 nodes
# As in ABIDE, one axis holds three tenths of the variance, and the others fall as a power of rank.
_FACTORS, _DECAY, _SHARED, _GLOBAL = 400, 0.8, 0.7, 0.3
_ROWS_AT_ONCE = 500


def connectomes(
    n_rows: int, n_edges: int, X: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Edges in float32, into `X` if given, and seven outcomes of which X predicts about half."""
    rng = np.random.default_rng(0)
    shares = np.arange(1, _FACTORS + 1) ** -_DECAY
    shares *= (_SHARED - _GLOBAL) / shares.sum()
    spread = np.sqrt(np.append(_GLOBAL, shares[:-1])).astype(np.float32)
    loadings = spread[:, None] * rng.standard_normal((_FACTORS, n_edges), dtype=np.float32)
    effects = rng.standard_normal((_FACTORS, 7)) * np.sqrt(spread)[:, None]
    scores = rng.standard_normal((n_rows, _FACTORS), dtype=np.float32)
    X = np.empty((n_rows, n_edges), np.float32) if X is None else X
    for rows in slices(n_rows, _ROWS_AT_ONCE):
        noise = rng.random((rows.stop - rows.start, n_edges), dtype=np.float32)
        noise *= np.float32(np.sqrt(12 * (1 - _SHARED)))
        X[rows] = np.add(noise, scores[rows] @ loadings, out=noise)
    signal = scores @ effects
    return X, signal / signal.std(axis=0) + rng.standard_normal(signal.shape)


def compact(solver: Solver = "auto", **options: Any) -> CompactPCovR:
    return CompactPCovR(solver=solver, dtype="float32", **options)


def compile_kernels() -> None:
    """Fill Numba's cache, so that no timed fit includes compiling, which a machine does once."""
    X, Y = connectomes(640, N_EDGES)
    stored_as = (X.astype(dtype) for dtype in ("float16", "float32", "float64"))
    for stored, dtype in product(stored_as, ("float32", "float64")):
        CompactPCovR(2, ridge=100, solver="iterative", dtype=dtype).fit(stored, Y[:, 0])


def one_pass() -> Iterator[Result]:
    """A pass beside one read of X, two plain products, and its arithmetic at the speed of BLAS."""
    X = connectomes(5000, N_EDGES)[0]
    backend, square = resolve_backend(X, dtype="float32"), X[:3000, :3000].copy()
    stored = {"float32": X, "float16": X.astype(np.float16)}
    for k in (7, 30, 60):
        V = np.ascontiguousarray(X[:, :k].T)
        works: dict[str, Work] = {
            name: partial(CentredX(Matrix(data, backend, 16_000_000)).multiply, V, X[:1])
            for name, data in stored.items()
        }
        yardsticks: dict[str, Work] = {
            "one read": partial(np.matmul, X, X[0]),
            "two plain products": partial(lambda V: X @ (V @ X).T, V),
            "the peak": lambda: square @ square,
        }
        times = in_turns(works | yardsticks, 5, pause=0.2)
        times["the peak"] *= 2 * X.size * k / len(square) ** 3
        for name, yardstick in product(stored, yardsticks):
            pair = {key: times[key] for key in (name, yardstick)}
            yield ratio(f"a pass of {k} vectors in {name}, over {yardstick}", pair)


def _fitted(model: Any, X: np.ndarray, Y: np.ndarray) -> tuple[float, str]:
    taken = seconds(partial(model.fit, X, Y))
    passes = f", {model.n_passes_} passes" if "iterative" in model.routes_ else ""
    return taken, f"{taken:.1f} s{passes}"


def ten_thousand() -> Iterator[Result]:
    X, Y = connectomes(10_000, N_EDGES)
    # The factorisation is nearly all of its time, so the fit of one outcome stands for seven too.
    exact, said = _fitted(compact(), X, Y[:, 0])
    for n_outcomes, most in ((1, (0.3, 0.5)), (7, (np.nan, np.nan))):
        title, y = f"10,000 x 79,800 x {n_outcomes}", Y[:, :n_outcomes]
        taken, own = _fitted(compact("iterative"), X, y)
        yield Result(
            f"{title}: a compact fit, over the factorised",
            taken / exact,
            most[0],
            detail=f"{own}; {said}",
        )
        taken = seconds(partial(evaluate, compact("iterative"), X, y, cv=5))
        yield Result(
            f"{title}: 5 x 5 folds, over that one fit",
            taken / exact,
            most[1],
            detail=f"{taken:.1f} s",
        )


def published() -> Iterator[Result]:
    X, Y = connectomes(3000, 19_900)
    models = [PcovRnnpCV(solver=solver, dtype="float32") for solver in ("iterative", "auto")]
    for model in models:  # the first fit on a machine compiles a kernel
        model.fit(X[:400, :4000], Y[:400, 0])
    works: dict[str, Work] = {model.solver: partial(model.fit, X, Y[:, 0]) for model in models}
    times, passes = in_turns(works, 3), models[0].n_passes_
    title = f"3,000 x 19,900: the published method in {passes} passes, over the factorised"
    yield ratio(title, times, most=1 / 3)
    found, expected = (model.cv_losses_ for model in models)
    yield Result(
        "their largest difference in a fold's loss", np.abs(found / expected - 1).max(), 1e-3
    )


def published_to_the_end() -> Iterator[Result]:
    """With too little memory for a factorisation, the last fit iterates too."""
    X, Y = connectomes(3500, 19_900)
    train, y, new = X[:3000], Y[:3000, 0], X[3000:]
    iterated, exact = PcovRnnpCV(max_memory="200MB"), PcovRnnpCV(solver="iterative")
    _, detail = _fitted(iterated, train, y)
    assert iterated.routes_ == ["iterative"]
    exact.fit(train, y)
    expected = exact.predict(new)
    error = np.abs(iterated.predict(new) - expected).max() / expected.std()
    title = "3,000 x 19,900, the published method iterated to the end"
    yield Result(
        f"{title}: largest error of a prediction, in their SDs", error, 0.01, detail=detail
    )
    counts = iterated.n_components_, exact.n_components_
    yield Result(
        "the relative error of its number of components",
        abs(counts[0] / counts[1] - 1),
        0.05,
        detail=f"{counts[0]} for {counts[1]}",
    )


def biobank(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Map 101,000 subjects in float16 from `folder`. The first call writes their 16 GB."""
    x_file, y_file = folder / "biobank-X.npy", folder / "biobank-y.npy"
    if not y_file.exists():
        X = np.lib.format.open_memmap(x_file, "w+", np.float16, (101_000, N_EDGES))
        y = connectomes(len(X), N_EDGES, X)[1][:, 0]
        X.flush()
        np.save(y_file, y)
    return np.load(x_file, mmap_mode="r"), np.load(y_file)


def _within_budget(model: Any, n_rows: int, folder: Path) -> Iterator[Result]:
    """Fit `model` to the first `n_rows` of the biobank, and score it on the last thousand."""
    X, y = biobank(folder)
    fits: list[tuple[float, str]] = []
    peak = peak_resident_bytes(
        lambda: fits.append(_fitted(model, X[:n_rows], y[:n_rows])), every=0.02, mapped=False
    )
    [(taken, detail)] = fits
    title = f"{type(model).__name__}, {n_rows:,} x 79,800 in float16"
    detail += f", ridge {model.ridge_:.3g}, {model.n_components_:,} components"
    yield Result(f"{title}: minutes", taken / 60, detail=detail)
    yield Result("the process's growth, over max_memory of 4 GB", peak / 4e9, 1)
    yield Result("R² of new subjects, where 0.5 is the limit", model.score(X[-1000:], y[-1000:]))


def hundred_thousand(folder: Path) -> Iterator[Result]:
    yield from _within_budget(compact(max_memory="4GB"), 100_000, folder)


def forty_thousand(folder: Path) -> Iterator[Result]:
    yield from _within_budget(PcovRnnpCV(max_memory="4GB"), 40_000, folder)


def _contenders(n_edges: int) -> dict[str, Callable[[np.ndarray, np.ndarray], Any]]:
    """X is scaled once for the peers. The search has five folds, and five of the 33 ridges."""
    ridges = n_edges * np.geomspace(1e-6, 100, 33, dtype=np.float32)
    search = GridSearchCV(Ridge(solver="lsqr", tol=1e-4), {"alpha": ridges[20:29:2]}, cv=5)
    return {
        "Compact, iterative": compact("iterative").fit,
        "Compact, factorised": compact().fit,
        "RidgeCV": make_pipeline(StandardScaler(), RidgeCV(ridges)).fit,
        "Ridge (LSQR) in a grid search": make_pipeline(StandardScaler(), search).fit,
    }


def against_n(out: Path, patience: float, n_edges: int = 19_900) -> None:
    """Each contender stops after its first fit that takes longer than `patience` seconds."""
    sizes, rows = [500 * 2**k for k in range(7)], []
    X, Y = connectomes(sizes[-1], n_edges)
    for name, fit in _contenders(n_edges).items():
        for n in sizes:
            rows.append(
                {
                    "fit": name,
                    "N": n,
                    "seconds": seconds(partial(fit, X[:n], Y[:n, 0].astype(np.float32))),
                }
            )
            if rows[-1]["seconds"] > patience:
                break
    record(table := pd.DataFrame(rows), out, "time against N")
    draw_against_n(table, n_edges, out)


def draw_against_n(table: pd.DataFrame, n_edges: int, out: Path) -> None:
    sizes = sorted(set(table["N"]))
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    ax = figure.subplots()
    for name, own in table.groupby("fit", sort=False):
        ax.loglog(own["N"], own["seconds"], marker="o", label=name)
    ax.set(xlabel=f"Subjects, with {n_edges:,} edges each", ylabel="Seconds")
    ax.set_xticks(sizes, [f"{n:,}" for n in sizes])
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False)
    figure.savefig(out / "scale.png", dpi=110)


TARGETS = {f.__name__: f for f in (one_pass, ten_thousand, published, published_to_the_end)}
ON_DISK = {f.__name__: f for f in (forty_thousand, hundred_thousand)}


def main() -> None:
    options, parts = parser(__doc__), [*TARGETS, *ON_DISK, "against_n"]
    options.add_argument("--only", nargs="+", choices=parts, default=parts)
    options.add_argument("--patience", type=float, default=30, help="seconds, for the plot")
    options.add_argument("--data", type=Path, help="a folder in which to keep the 16 GB of X")
    given, missed = options.parse_args(), False
    warnings.simplefilter("ignore", UserWarning)
    compile_kernels()
    with tempfile.TemporaryDirectory() as temporary:
        folder = given.data or Path(temporary)
        for name in given.only:
            if name == "against_n":
                against_n(given.out, given.patience)
                continue
            results = TARGETS[name]() if name in TARGETS else ON_DISK[name](folder)
            table = pd.DataFrame(results).drop(columns="least")
            record(table.assign(missed=table["value"] > table["most"]), given.out, f"scale {name}")
            missed |= bool((table["value"] > table["most"]).any())
    raise SystemExit(int(missed))


if __name__ == "__main__":
    main()
