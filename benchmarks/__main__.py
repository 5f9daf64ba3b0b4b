"""Compare every backend here, the floor, the literal algorithm and other libraries, in one run."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.contenders import CONTENDERS, Contender
from benchmarks.floors import literal_fit, wide_floor
from benchmarks.measure import Work, parser, peak_resident_bytes, record, seconds
from pcovr_gpu import PcovRnnpCV
from pcovr_gpu.backend import Backend, list_backends, resolve_backend
from pcovr_gpu.estimators import BackendName
from pcovr_gpu.report.plots.style import BLUE, GREY
from pcovr_gpu.simulate import connectome_study

Row = dict[str, Any]


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "--quick", action="store_true", help="a small problem, to see that it runs"
    )
    given = options.parse_args()
    n_rows, n_nodes, rounds = (100, 25, 1) if given.quick else (600, 100, 5)
    study = connectome_study(n_rows + 200, n_nodes)
    X, Y = (
        (A - A[:n_rows].mean(axis=0)) / A[:n_rows].std(axis=0, ddof=1) for A in (study.X, study.Y)
    )
    comparison = Comparison(X[:n_rows], Y[:n_rows], X[n_rows:], rounds)
    rows = [
        *comparison.backends(),
        *filter(None, map(comparison.other, CONTENDERS)),
        comparison.literal(),
    ]
    table = pd.DataFrame(rows)
    table.insert(2, "times ours", table["seconds"] / table["seconds"][0])
    record(table, given.out, "comparison")
    plot(table, given.out / "comparison.png", f"{n_rows} x {X.shape[1]:,} x {Y.shape[1]}")


class Comparison:
    def __init__(self, X: np.ndarray, Y: np.ndarray, X_new: np.ndarray, rounds: int) -> None:
        self.X, self.Y, self.X_new, self.rounds = X, Y, X_new, rounds
        self.reference = PcovRnnpCV(solver="svd").fit(X, Y)

    def backends(self) -> Iterator[Row]:
        for name, device in list_backends()[0]:
            backend = resolve_backend(self.X, name, device)
            for dtype in ("float64", "float32"):
                model = PcovRnnpCV(backend=cast("BackendName", name), device=device, dtype=dtype)
                row = self._measure(
                    f"pcovr_gpu, {name} {device} {dtype}",
                    partial(model.fit, self.X, self.Y),
                    backend,
                )
                yield (
                    row
                    | self._agreement(model.predict(self.X_new))
                    | {"job": "10 folds x 100 lams; scaled in each fold"}
                )
            floor = self._measure(f"floor, {name} {device}", wide_floor(self.X, backend), backend)
            yield floor | {"job": "11 x (X @ X.T + eigh of a fold's size)"}

    def other(self, contender: Contender) -> Row | None:
        models: list[Any] = []
        try:
            with warnings.catch_warnings(action="ignore"):
                row = self._measure(
                    contender.name,
                    lambda: models.append(contender.fit(self.X, self.Y)),
                    once=contender.is_slow,
                )
        except ImportError as error:
            print(f"{contender.name} was left out ({error}). Install the extra 'bench'.")
            return None
        return row | self._agreement(models[-1].predict(self.X_new)) | {"job": contender.job}

    def literal(self) -> Row:
        found: list[np.ndarray] = []
        settings = float(self.reference.lam_), self.reference.alpha_
        row = self._measure(
            "literal algorithm (extrapolated)",
            lambda: found.append(literal_fit(self.X, self.Y, *settings)),
            once=True,
        )
        job = "one fit with P x P matrices, timed and multiplied by 11"
        return (
            row
            | {"seconds": 11 * row["seconds"], "job": job}
            | self._agreement(self.X_new @ found[0])
        )

    def _measure(
        self, name: str, work: Work, backend: Backend | None = None, *, once: bool = False
    ) -> Row:
        times: list[float] = []
        if not once:
            work()  # loads libraries and compiles kernels
        if backend is not None:
            backend.library.release_memory(backend.device)
        peak = peak_resident_bytes(lambda: times.append(seconds(work, backend)))
        if backend is not None and not backend.is_host:
            peak = backend.library.held_memory(backend.device)
        times = times if once else [seconds(work, backend) for _ in range(self.rounds)]
        return {"name": name, "seconds": float(np.median(times)), "peak MB": peak / 1e6}

    def _agreement(self, predicted: np.ndarray) -> Row:
        """With the float64 SVD route on new rows. Other methods are not meant to be equal."""
        expected = self.reference.predict(self.X_new)
        return {"difference": float(np.abs(predicted - expected).max() / np.abs(expected).max())}


def plot(table: pd.DataFrame, path: Path, size: str) -> None:
    table = table.sort_values("seconds", ascending=False)
    figure = Figure(figsize=(8, 1 + 0.3 * len(table)), layout="constrained")
    ax = figure.subplots()
    colours = [BLUE if name.startswith("pcovr_gpu") else GREY for name in table["name"]]
    ax.bar_label(
        ax.barh(table["name"], table["seconds"], color=colours, log=True), fmt="{:.3g}", padding=3
    )
    ax.set(xlabel="Seconds", title=f"One cross-validated fit of {size}")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
