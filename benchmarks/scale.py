"""The iterative route at biobank scale: the pass, the targets, and time against N.

X has a connectome's spectrum, and every side takes its products in float32.
"""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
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


def one_pass() -> Iterator[Result]:
    X = connectomes(5000, N_EDGES)[0]
    backend, square = resolve_backend(X, dtype="float32"), X[:3000, :3000].copy()
    for k in (8, 32, 64):
        V = np.ascontiguousarray(X[:, :k].T)
        works: dict[str, Work] = {
            "pass": partial(CentredX(Matrix(X, backend, 4_000_000)).multiply, V, X[:1]),
            "one read": partial(np.matmul, X, X[0]),
            "plain BLAS": partial(lambda V: X @ (V @ X).T, V),
            "peak": lambda: square @ square,
        }
        times = in_turns(works, 3)
        times["peak"] *= 2 * X.size * k / len(square) ** 3
        for name in list(works)[1:]:
            yield ratio(
                f"a pass of {k} vectors, over {name}", {key: times[key] for key in ("pass", name)}
            )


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


def forty_thousand() -> Iterator[Result]:
    """The small fit runs before and after the large one, against drift. All are watched alike."""
    fits: list[tuple[float, str]] = []

    def watched(solver: Any, X: np.ndarray, y: np.ndarray) -> int:
        model = compact(solver, max_memory="2GB")
        return peak_resident_bytes(
            lambda: fits.append(_fitted(model, X, y)), every=0.02, mapped=False
        )

    with tempfile.TemporaryDirectory() as folder:
        X = np.lib.format.open_memmap(Path(folder, "X.npy"), "w+", np.float32, (40_000, N_EDGES))
        y = connectomes(len(X), N_EDGES, X)[1][:, 0]
        X.flush()
        small = "iterative", X[:10_000], y[:10_000]
        peak = max(watched(*each) for each in (small, ("auto", X, y), small))
    (before, taken, after), said = zip(*fits, strict=True)
    yield Result(
        "40,000 x 79,800, mapped, over 10,000 rows",
        2 * taken / (before + after),
        10,
        detail="; ".join(said),
    )
    yield Result(
        "the process's growth, over max_memory of 2 GB",
        peak / 2e9,
        1,
        detail=f"{peak / 1e6:.0f} MB",
    )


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
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    ax = figure.subplots()
    for name, own in table.groupby("fit", sort=False):
        ax.loglog(own["N"], own["seconds"], marker="o", label=name)
    ax.set(xlabel=f"Subjects, with {n_edges:,} edges each", ylabel="Seconds")
    ax.set_xticks(sizes, [f"{n:,}" for n in sizes])
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False)
    figure.savefig(out / "scale.png", dpi=110)


TARGETS = {f.__name__: f for f in (one_pass, ten_thousand, published, forty_thousand)}


def main() -> None:
    options, parts = parser(__doc__), [*TARGETS, "against_n"]
    options.add_argument("--only", nargs="+", choices=parts, default=parts)
    options.add_argument("--patience", type=float, default=30, help="seconds, for the plot")
    given, missed = options.parse_args(), False
    warnings.simplefilter("ignore", UserWarning)
    for name in given.only:
        if name not in TARGETS:
            against_n(given.out, given.patience)
            continue
        table = pd.DataFrame(TARGETS[name]()).drop(columns="least")
        record(table.assign(missed=table["value"] > table["most"]), given.out, f"scale {name}")
        missed |= bool((table["value"] > table["most"]).any())
    raise SystemExit(int(missed))


if __name__ == "__main__":
    main()
