"""The statistical targets: accuracy on real data, rank recovery, and valid p-values."""

import itertools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
from joblib import Parallel, delayed
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import baselines
from benchmarks.measure import parser, record
from benchmarks.real_data import Data, read_set
from pcovr_gpu import PcovRnnpCV, UnstableFitWarning, evaluate, permutation_test
from pcovr_gpu.simulate import gaussian_study

_OURS, _RIDGE = "ridge=cv, min", "RidgeCV"


def problems() -> Iterator[tuple[str, Data, int]]:
    """Each problem with its repeats: more where the sample is small."""
    abide = read_set("abide_ho", ["AGE_AT_SCAN"])
    yield "abide_ho, age", abide, 2
    yield "pixar, age", read_set("pixar", ["Age"]), 5
    yield "spi", read_set("spi"), 2
    for name in ("alexithymia", "gasoline", "psychiatrists"):
        yield name, read_set(name), 10
    X, Y = read_set("spi", ["age", "health", "education", "exer", "smoke"])
    yield "spi, first 170", (X[:170], Y[:170]), 5
    yield "abide_ho, 500 x 400", (abide[0][:500, :400], abide[1][:500]), 3


def accuracy() -> pd.DataFrame:
    """Mean held-out R² over the outcomes, with the mean number of components in brackets."""
    leave_one_out = make_pipeline(StandardScaler(), RidgeCV(np.geomspace(1e-4, 1e7, 56)))
    models = {
        _OURS: PcovRnnpCV(ridge="cv", rule="min", keep="coefficients"),
        _RIDGE: TransformedTargetRegressor(leave_one_out, transformer=StandardScaler()),
        "default": PcovRnnpCV(keep="coefficients"),
        "ridge=cv, adaptive=2": PcovRnnpCV(ridge="cv", adaptive=2, keep="coefficients"),
        "PLS": baselines.Tuned(baselines.partial_least_squares),
        "PCR": baselines.Tuned(baselines.principal_components),
    }
    rows = []
    for name, (X, Y), repeats in problems():
        results = {
            label: evaluate(m, X.astype(float), Y, cv=5, repeats=repeats)
            for label, m in models.items()
        }
        lead = results[_OURS].r2.mean() - results[_RIDGE].r2.mean()
        row: dict[str, Any] = {"data": name, "N x P x Q": f"{len(X)} x {X.shape[1]} x {Y.shape[1]}"}
        for label, result in results.items():
            counts = result.settings.get("n_components")
            row[label] = f"{result.r2.mean():.3f}" + (
                "" if counts is None else f" ({counts.mean():.0f})"
            )
        rows.append(row | {"lead over RidgeCV": round(lead, 3), "missed": lead < -0.02})
    return pd.DataFrame(rows)


def rank() -> pd.DataFrame:
    """How often the true rank of 4 is selected in Simulation 1, at N = 100 and Q = 5."""
    rows = []
    for p, vaf, seed in itertools.product((25, 75, 125), (0.5, 0.8, 0.95), range(100)):
        study = gaussian_study(100, p, 5, vaf=vaf, n_test=1, random_state=seed)
        counts = {
            f"adaptive={a}": PcovRnnpCV(adaptive=a).fit(study.X, study.Y).n_components_
            for a in (0, 2)
        }
        rows.append({"P": p, "VAF": vaf} | {name: count == 4 for name, count in counts.items()})
    runs = pd.DataFrame(rows)
    overall = runs.iloc[:, 2:].mean().to_dict()
    total = {"P": "all", "VAF": "all", **overall, "missed": overall["adaptive=2"] < 0.8}
    return pd.concat([runs.groupby(["P", "VAF"], as_index=False).mean(), pd.DataFrame([total])])


def null() -> pd.DataFrame:
    """P-values of 1,000 studies in which X says nothing about y beyond the design."""
    rows = []
    for design in ("independent", "twins", "confound"):
        studies = (delayed(_null_p_value)(design, seed) for seed in range(1000))
        p_values = np.array(Parallel(-1)(studies))
        # With 19 permutations a valid p-value is uniform on 20 values.
        counts = np.bincount(np.rint(20 * p_values).astype(int) - 1, minlength=20)
        fit = scipy.stats.chisquare(counts).pvalue
        shares = {f"p <= {level}": np.mean(p_values <= level + 1e-9) for level in (0.05, 0.25, 0.5)}
        rows.append({"design": design, **shares, "uniformity p": fit, "missed": fit < 0.001})
    return pd.DataFrame(rows)


def _null_p_value(design: str, seed: int) -> float:
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(60, 150)), rng.normal(size=60)
    options: dict[str, Any] = {}
    if design == "twins":
        family = options["groups"] = np.arange(60) // 2
        X, y = X + 2 * rng.normal(size=(30, 150))[family], y + 2 * rng.normal(size=30)[family]
    if design == "confound":
        motion = options["confounds"] = rng.normal(size=60)
        X, y = X + np.outer(motion, rng.normal(size=150)), y + 2 * motion
    model = PcovRnnpCV(30, cv=3, rule="min")
    test = permutation_test(model, X, y, cv=3, n_permutations=19, random_state=seed, **options)
    return float(test.p_values[0])


def sites() -> pd.DataFrame:
    """Age in ABIDE with whole sites held out and head motion removed."""
    X, table = read_set("abide_ho", ["AGE_AT_SCAN", "site", "mean_fd"])
    data = PcovRnnpCV(cv=5, rule="min"), X, table["AGE_AT_SCAN"]
    design = {"cv": 5, "groups": table["site"], "confounds": table["mean_fd"]}
    began = time.perf_counter()
    result = evaluate(*data, **design).summary
    middle = time.perf_counter()
    test = permutation_test(*data, n_permutations=199, blocks=table["site"], **design)
    times = {"evaluate s": middle - began, "permutations s": time.perf_counter() - middle}
    return result.assign(
        p=test.p_values, null_mean=test.null.mean(), null_most=test.null.max(), **times
    )


STUDIES = {study.__name__: study for study in (accuracy, rank, null, sites)}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    given, missed = options.parse_args(), False
    warnings.simplefilter("ignore", UnstableFitWarning)  # the tables show what it warns of
    for name in given.only:
        table = STUDIES[name]()
        record(table, given.out, name)
        missed |= "missed" in table and bool(table["missed"].dropna().any())
    raise SystemExit(int(missed))


if __name__ == "__main__":
    main()
