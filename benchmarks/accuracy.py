"""The statistical targets: accuracy on real data, and rank recovery."""

import itertools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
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


STUDIES = {study.__name__: study for study in (accuracy, rank, sites)}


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
