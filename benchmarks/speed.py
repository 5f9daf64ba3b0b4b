"""The speed and memory targets. Exits with 1 if one is missed."""

import tempfile
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
import sklearn
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.floors import plain_ridge, tall_floor, wide_floor
from benchmarks.measure import Work, in_turns, parser, peak_resident_bytes, record, seconds
from pcovr_gpu import (
    CompactPCovR,
    PcovRnnp,
    PcovRnnpCV,
    UnstableFitWarning,
    evaluate,
    permutation_test,
)
from pcovr_gpu.backend import Backend, list_backends, resolve_backend
from pcovr_gpu.estimators import BackendName
from pcovr_gpu.estimators.checks import check_training_data, screen
from pcovr_gpu.estimators.engine import one_pass_problem
from pcovr_gpu.io import load_dataset, read_connectomes
from pcovr_gpu.simulate import connectome_study, gaussian_study


@dataclass(frozen=True)
class Result:
    measure: str
    value: float
    most: float = np.nan
    least: float = np.nan
    detail: str = ""


def ratio(measure: str, times: dict[str, np.ndarray], **target: float) -> Result:
    """The median over rounds of the first work's time over the second's."""
    top, bottom = times.values()
    detail = ", ".join(f"{name} {np.median(values):.3g} s" for name, values in times.items())
    return Result(measure, float(np.median(top / bottom)), detail=detail, **target)


def backends() -> Iterator[tuple[str, Backend]]:
    for name, device in list_backends()[0]:
        yield f"{name} {device}", resolve_backend(np.empty(0), name, device)


def _against_floors(
    X: np.ndarray, Y: np.ndarray, floors: dict[str, Callable], rounds: int
) -> Iterator[Result]:
    for label, backend in backends():
        model = PcovRnnpCV(backend=cast("BackendName", backend.name), device=backend.device_name)
        works = {name: floor(X, backend) for name, floor in floors.items()}
        times = in_turns(works | {"fit": partial(model.fit, X, Y)}, rounds, backend)
        size = f"{X.shape[0]:,} x {X.shape[1]:,} x {Y.shape[1]}"
        for name in floors:
            pair = {"fit": times["fit"], name: times[name]}
            yield ratio(f"{size} over the {name}, {label}", pair, most=1.5)


def wide() -> Iterator[Result]:
    study = connectome_study()
    floors: dict[str, Callable] = {
        "floor": wide_floor,
        "floor without held-out rows": partial(wide_floor, all_rows=False),
    }
    yield from _against_floors(study.X, study.Y, floors, 15)


def tall() -> Iterator[Result]:
    study = connectome_study(20_000, 55)
    yield from _against_floors(study.X, study.Y, {"floor": tall_floor}, 1)


def memory_map() -> Iterator[Result]:
    n_rows, n_columns, width, budget = 1000, 500_000, 10_000, 500e6
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((n_rows, 5), dtype=np.float32)
    with tempfile.TemporaryDirectory() as folder:
        X = np.lib.format.open_memmap(Path(folder) / "X.npy", "w+", np.float32, (n_rows, n_columns))
        for start in range(0, n_columns, width):
            signal = scores @ rng.standard_normal((5, width), dtype=np.float32)
            X[:, start : start + width] = signal / 4 + rng.standard_normal(
                signal.shape, dtype=np.float32
            )
        y = scores[:, 0] + rng.standard_normal(n_rows)
        block = np.array(X[:, :width], dtype=np.float64)

        def products() -> None:  # half of the 11 products of all rows, from a block held in memory
            for _ in range(11 * n_columns // width // 2):
                block @ block.T

        floor = seconds(products)
        model = PcovRnnpCV(max_memory=int(budget))
        tracemalloc.start()
        fit = seconds(partial(model.fit, X, y))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        floor += seconds(products)
    name = "2 GB memory map, max_memory 500 MB:"
    yield Result(
        f"{name} allocations over the budget",
        peak / budget,
        most=1.2,
        detail=f"{peak / 1e6:.0f} MB",
    )
    yield ratio(
        f"{name} time over its Gram products",
        {"fit": np.array(fit), "products": np.array(floor)},
        most=1.5,
    )


def truncated() -> Iterator[Result]:
    study = gaussian_study(4000, 6000, 5, vaf=0.5, rank=20, n_test=200)
    models = {name: PcovRnnp(max_components=20, solver=name) for name in ("gram", "truncated")}
    with warnings.catch_warnings(action="ignore", category=UnstableFitWarning):
        times = in_turns({name: partial(m.fit, study.X, study.Y) for name, m in models.items()}, 2)
    full, short = (model.predict(study.X_test) for model in models.values())
    yield ratio("4,000 x 6,000, 20 components: full over truncated", times, least=2.5)
    yield Result("their largest difference in predictions", np.abs(full - short).max(), most=1e-6)


def scaling() -> Iterator[Result]:
    for side, shapes in (
        ("columns", [(600, 50_000), (600, 5000)]),
        ("rows", [(200_000, 300), (20_000, 300)]),
    ):
        studies = {f"{n:,} x {p:,}": gaussian_study(n, p, 7, vaf=0.3, n_test=1) for n, p in shapes}
        works: dict[str, Work] = {
            name: partial(PcovRnnpCV().fit, study.X, study.Y) for name, study in studies.items()
        }
        yield ratio(f"time for ten times the {side}", in_turns(works, 3), most=11)


def float32() -> Iterator[Result]:
    study = connectome_study(1200, 400)
    X = study.X.astype(np.float32)
    models = {dtype: PcovRnnpCV(dtype=dtype) for dtype in ("float64", "float32")}
    times = in_turns(
        {name: partial(m.fit, X[:1000], study.Y[:1000]) for name, m in models.items()}, 2
    )
    yield ratio("1,000 x 79,800: float64 over float32", times, least=1.5)
    for name, values in (
        ("losses", [model.cv_losses_ for model in models.values()]),
        ("coefficients", [model.coef_ for model in models.values()]),
        ("predictions", [model.predict(X[1000:]) for model in models.values()]),
    ):
        yield Result(
            f"float32 error in {name}",
            np.abs(values[1] - values[0]).max() / np.abs(values[0]).max(),
        )


def ridge_search() -> Iterator[Result]:
    study = connectome_study()
    for n_targets, most in ((1, 2.2), (7, 3.5)):
        works: dict[str, Work] = {
            f"ridge={ridge!r}": partial(
                PcovRnnpCV(ridge=ridge).fit, study.X, study.Y[:, :n_targets]
            )
            for ridge in ("cv", 0.0)
        }
        yield ratio(
            f"a ridge search over a default fit, Q = {n_targets}", in_turns(works, 5), most=most
        )


def permutations() -> Iterator[Result]:
    study, model = connectome_study(), PcovRnnpCV(keep="coefficients")
    for n_targets, count, least in ((1, 63, 20.0), (7, 7, np.nan)):
        data = model, study.X, study.Y[:, :n_targets]
        works: dict[str, Work] = {
            "refit": partial(evaluate, *data, cv=5),
            "one": partial(permutation_test, *data, cv=5, n_permutations=1),
            "many": partial(permutation_test, *data, cv=5, n_permutations=count),
        }
        times = in_turns(works, 2)
        further = {
            "refit": times["refit"],
            "permutation": (times["many"] - times["one"]) / (count - 1),
        }
        yield ratio(
            f"nested refit over a further permutation, Q = {n_targets}", further, least=least
        )


def _screening(X: np.ndarray, Y: np.ndarray) -> Work:
    data = check_training_data(X, Y)
    return partial(screen, data, one_pass_problem(data, resolve_backend(X), impute=False))


def confounds() -> Iterator[Result]:
    study, rng, model = connectome_study(), np.random.default_rng(0), PcovRnnpCV()
    table = pd.DataFrame(
        {"site": (np.arange(600) % 20).astype(str), "motion": rng.normal(size=600)}
    )
    works: dict[str, Work] = {
        "with": partial(model.fit, study.X, study.Y, confounds=table),
        "without": partial(model.fit, study.X, study.Y),
    }
    yield ratio("20 sites and motion removed, over a plain fit", in_turns(works, 9), most=1.3)
    works = {"screening": _screening(study.X, study.Y), "fit": works["without"]}
    yield ratio("the search for outliers and copies, over a fit", in_turns(works, 5), most=0.1)


def _ridge_fits(X: np.ndarray, Y: np.ndarray) -> dict[str, Work]:
    """With the same 33 ridges as the compact model tries.

    From version 1.9, `RidgeCV` multiplies by X for every ridge, which doubles its time on wide
    data. So its rows name the version, and plain NumPy is the yardstick that stays.
    """
    penalties = max(X.shape) * np.geomspace(1e-6, 100, 33)
    model = make_pipeline(StandardScaler(), RidgeCV(penalties))
    return {
        f"RidgeCV {sklearn.__version__}": partial(model.fit, X, Y),
        "ridge in plain NumPy": partial(plain_ridge, X, Y, penalties),
    }


def _against_ridges(
    measure: str, ours: Work, ridges: dict[str, Work], rounds: int, most: float
) -> Iterator[Result]:
    """The target `most` is for `RidgeCV`."""
    times = in_turns({"compact": ours} | ridges, rounds)
    for name, target in zip(ridges, (most, np.nan), strict=True):
        pair = {"compact": times["compact"], name: times[name]}
        yield ratio(f"compact, {measure}, over {name}", pair, most=target)


def compact() -> Iterator[Result]:
    study, model = connectome_study(), CompactPCovR()
    fit, ridges = partial(model.fit, study.X, study.Y), _ridge_fits(study.X, study.Y)
    yield from _against_ridges("600 x 4,950 x 7", fit, ridges, 15, most=0.8)
    times = in_turns({"screening": _screening(study.X, study.Y), "fit": fit}, 9)
    yield ratio("the search for outliers and copies, over a compact fit", times, most=0.1)
    test = partial(permutation_test, model, study.X, study.Y[:, 0], cv=5)
    yield from _against_ridges("1,000 permutations in 5 folds", test, ridges, 3, most=50)


def compact_large() -> Iterator[Result]:
    study, model = connectome_study(3000, 200), CompactPCovR()
    X = study.X - study.X.mean(axis=0)
    works: dict[str, Work] = {
        "compact": partial(model.fit, study.X, study.Y),
        "floor": lambda: np.linalg.eigh(X @ X.T),
    }
    yield ratio(
        "compact, 3,000 x 19,900, over a Gram product and eigh", in_turns(works, 2), most=1.5
    )
    study = connectome_study(20_000, 55)
    fit, ridges = partial(model.fit, study.X, study.Y), _ridge_fits(study.X, study.Y)
    yield from _against_ridges("20,000 x 1,485", fit, ridges, 1, most=1)
    ours = peak_resident_bytes(fit)
    for name, theirs in zip(ridges, map(peak_resident_bytes, ridges.values()), strict=True):
        detail = f"{ours / 1e6:.0f} and {theirs / 1e6:.0f} MB"
        yield Result(f"its peak memory, over {name}", ours / theirs, most=1, detail=detail)


def reading() -> Iterator[Result]:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"sub-{i:04}.txt" for i in range(1000)]
        for path in files:
            np.savetxt(path, np.corrcoef(rng.standard_normal((200, 30))), fmt="%.6f")
        works: dict[str, Work] = {
            "ours": partial(read_connectomes, folder),
            "loadtxt": lambda: [np.loadtxt(path) for path in files],
        }
        yield ratio(
            "reading 1,000 text matrices of 200 x 200, over loadtxt", in_turns(works, 3), most=1.5
        )


def labelled_reading() -> Iterator[Result]:
    rng, nodes = np.random.default_rng(0), [f"7Networks_LH_Vis_{k}" for k in range(100)]
    with tempfile.TemporaryDirectory() as folder:
        for i in range(300):
            matrix = pd.DataFrame(np.corrcoef(rng.standard_normal((100, 30))), nodes, nodes).round(
                6
            )
            matrix.to_csv(f"{folder}/sub-{i}.tsv", sep="\t", index_label="Node")
            matrix.to_csv(f"{folder}/sub-{i}.txt", sep="\t", index=False, header=False)
        works: dict[str, Work] = {
            name: partial(read_connectomes, f"{folder}/*.{suffix}")
            for name, suffix in (("labelled", "tsv"), ("bare", "txt"))
        }
        yield ratio("300 matrices of 100 x 100: labelled over bare", in_turns(works, 9), most=2)
        x, y = Path(folder, "x.csv"), Path(folder, "y.csv")
        pd.DataFrame({"score": rng.normal(size=600)}).to_csv(y, index_label="id")
        table = pd.DataFrame(rng.normal(size=(600, 4950)).round(6)).add_prefix("e")
        gaps = (rng.random(table.shape) < 0.01) | (np.arange(600) == 3)[:, None]
        for name, values in (("complete", table), ("with missing cells", table.mask(gaps))):
            values.to_csv(x, index_label="id", na_rep="NA")
            works = {
                "ours": partial(load_dataset, x, y, missing_predictors="impute"),
                "pandas": partial(pd.read_csv, x),
            }
            yield ratio(f"a CSV of 600 x 4,950, {name}, over pandas", in_turns(works, 9), most=2)


TARGETS = {
    f.__name__: f
    for f in (
        wide,
        tall,
        memory_map,
        truncated,
        scaling,
        float32,
        ridge_search,
        permutations,
        confounds,
        compact,
        compact_large,
        reading,
        labelled_reading,
    )
}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=TARGETS, default=list(TARGETS))
    given = options.parse_args()
    table = pd.DataFrame([result for name in given.only for result in TARGETS[name]()])
    missed = (table["value"] > table["most"]) | (table["value"] < table["least"])
    record(table.assign(missed=missed), given.out, "speed")
    raise SystemExit(int(missed.any()))


if __name__ == "__main__":
    main()
