"""Simulations 1 and 2 on the paper's grids."""

import itertools
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import baselines
from pcovr_gpu import PcovRnnpCV, UnstableFitWarning
from pcovr_gpu.progress import progress_bar
from pcovr_gpu.simulate import Study, gaussian_study, structured_noise_study
from pcovr_gpu.solver.tune.rules import minimum_and_one_se

DESIGNS: dict[int, tuple[Any, tuple[float, ...]]] = {
    1: (gaussian_study, (0.5, 0.8, 0.95)),
    2: (structured_noise_study, (0.5, 0.7, 0.9)),
}
_VARIANTS: dict[str, tuple[dict[str, Any], tuple[str, ...]]] = {
    "Y": ({}, ("1se", "min", "1sd")),
    "YX": ({"loss": "yx"}, ("1se", "min")),
    "adaptive=2": ({"adaptive": 2}, ("1se",)),
    "ridge=cv": ({"ridge": "cv"}, ("min",)),
}

Condition = tuple[int, int, int, float]  # N, P, Q, VAF


def simulate(number: int, folder: Path, *, quick: bool, n_jobs: int) -> pd.DataFrame:
    """A row for each run and method. Each finished condition is kept in `folder` and reused."""
    sizes = [(50, 25), (50, 75)] if quick else list(itertools.product((50, 100), (25, 75, 125)))
    grid = [(n, p, q, vaf) for n, p in sizes for q in (1, 5, 10) for vaf in DESIGNS[number][1]]
    repetitions = 1 if quick else 100
    folder.mkdir(parents=True, exist_ok=True)
    files = {
        c: folder / f"simulation{number}-{'-'.join(map(str, c))}-x{repetitions}.csv" for c in grid
    }
    todo = [condition for condition, path in files.items() if not path.exists()]
    tasks = (delayed(_run_condition)(number, c, repetitions, files[c]) for c in todo)
    with progress_bar(
        f"Simulation {number}", len(grid), show=True, done=len(grid) - len(todo)
    ) as advance:
        for _ in Parallel(1 if quick else n_jobs, return_as="generator_unordered")(tasks):
            advance(1)
    return pd.concat([pd.read_csv(path) for path in files.values()], ignore_index=True)


def _run_condition(number: int, condition: Condition, repetitions: int, path: Path) -> None:
    n, p, q, vaf = condition
    rows = []
    for repetition in range(repetitions):
        entropy = [number, n, p, q, round(100 * vaf), repetition]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        study = DESIGNS[number][0](n, p, q, vaf=vaf, random_state=seed)
        keys = {"N": n, "P": p, "Q": q, "VAF": vaf, "repetition": repetition}
        with warnings.catch_warnings(action="ignore", category=UnstableFitWarning):
            rows += [keys | row for row in _fit_all(study)]
    partial = path.with_suffix(".partial")
    pd.DataFrame(rows).to_csv(partial, index=False)
    partial.replace(path)


def _fit_all(study: Study) -> Iterator[dict[str, Any]]:
    for name, (options, rules) in _VARIANTS.items():
        began = time.perf_counter()
        model: Any = PcovRnnpCV(keep="path", **options).fit(study.X, study.Y)
        took = time.perf_counter() - began
        # "1sd" is the 1-SE rule with se="spread", read off the same losses.
        spread = model.lams_[minimum_and_one_se(model.cv_losses_, "spread")[1]]
        lams = {"1se": model.lam_1se_, "min": model.lam_min_, "1sd": spread}
        path = model.path([lams[rule] for rule in rules])
        for k, rule in enumerate(rules):
            scores = _scores(study, path.coef[k], path.intercept[k])
            yield {
                "method": f"{rule}, {name}",
                "components": path.n_components[k],
                "seconds": took,
            } | scores
    yield from _ridge(study, "Ridge", baselines.ridge, ("1se", "min"))
    narrow = baselines.ridge_on_glmnet_grid(study.X, study.Y)
    yield from _ridge(study, "glmnet grid", narrow, ("1se",))


def _ridge(study: Study, name: str, path: Any, rules: tuple[str, ...]) -> Iterator[dict[str, Any]]:
    ridge = baselines.Tuned(path).fit(study.X, study.Y)
    for rule in rules:
        place = ridge.places_[rule]
        scores = _scores(study, ridge.coefs_[place].T, ridge.intercepts_[place])
        yield {"method": f"{name}, {rule}"} | scores


def _scores(study: Study, coef: np.ndarray, intercept: np.ndarray) -> dict[str, float]:
    errors = study.X_test @ coef.T + intercept - study.Y_test
    return {
        "outcome": np.sqrt(np.mean(errors**2)),
        "coefficient": np.sqrt(np.mean((coef - study.coef) ** 2)),
    }


def with_regime(runs: pd.DataFrame) -> pd.DataFrame:
    return runs.assign(regime=np.where(runs["N"] > runs["P"], "N > P", "N < P"))


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """Each method's RMSE over that of ridge with the minimum rule on the same data, averaged."""
    runs, keys = with_regime(runs), ["N", "P", "Q", "VAF", "repetition"]
    ridge = runs[runs["method"] == "Ridge, min"].set_index(keys)[["outcome", "coefficient"]]
    runs = runs.join(ridge.add_suffix(" of ridge"), on=keys)
    columns = {}
    for measure in ("outcome", "coefficient"):
        relative = runs[measure] / runs[f"{measure} of ridge"]
        for regime in ("N > P", "N < P"):
            columns[f"{measure}, {regime}"] = relative.where(runs["regime"] == regime)
    columns["components"] = runs["components"]
    columns["share with 4"] = (
        (runs["components"] == 4).where(runs["components"].notna()).astype(float)
    )
    table = pd.DataFrame(columns).groupby(runs["method"], sort=False).mean()
    table["median ms a fit"] = 1000 * runs.groupby("method")["seconds"].median()
    return table.reset_index()
