"""The statistical targets: accuracy on real data, and rank recovery."""

import itertools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import LogisticRegression, RidgeClassifierCV, RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.measure import parser, record
from benchmarks.real_data import Data, read_set
from pcovr_gpu import (
    CompactPCovR,
    DataWarning,
    IndividualModels,
    MatrixLog,
    PCovRClassifier,
    PcovRnnpCV,
    UnstableFitWarning,
    evaluate,
    permutation_test,
)
from pcovr_gpu.simulate import gaussian_study
from pcovr_gpu.solver import gram_sqrt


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


def ridge() -> Any:
    leave_one_out = make_pipeline(StandardScaler(), RidgeCV(np.geomspace(1e-4, 1e7, 56)))
    return TransformedTargetRegressor(leave_one_out, transformer=StandardScaler())


def _score(model: Any, X: np.ndarray, Y: pd.DataFrame, repeats: int) -> tuple[float, float]:
    """Mean held-out R² over the outcomes, and the mean number of components."""
    result = evaluate(model, X.astype(float), Y, cv=5, repeats=repeats)
    return float(result.r2.mean()), float(np.mean(result.settings.get("n_components", np.nan)))


def _summary_of_x(X: np.ndarray, Y: pd.DataFrame) -> float:
    """The variance that the compact scores span, over that of as many principal components."""
    X = StandardScaler().fit_transform(X.astype(float))
    scores = np.linalg.qr(CompactPCovR().fit(X, Y).x_scores_)[0]
    return float(np.sum((scores.T @ X) ** 2) / np.sum(gram_sqrt(X).s[: scores.shape[1]] ** 2))


def accuracy() -> pd.DataFrame:
    """Mean held-out R² over the outcomes, with the mean number of components in brackets."""
    rows = []
    for name, (X, Y), repeats in problems():
        count = Y.shape[1] + 4
        models = {
            "compact": CompactPCovR(),
            "RidgeCV": ridge(),
            "PLS": PLSRegression(count),
            "published": PcovRnnpCV(),
        }
        found = {label: _score(model, X, Y, repeats) for label, model in models.items()}
        row: dict[str, Any] = {"data": name, "N x P x Q": f"{len(X)} x {X.shape[1]} x {Y.shape[1]}"}
        for label, (r2, kept) in found.items():
            row[label] = f"{r2:.3f}" + ("" if np.isnan(kept) else f" ({kept:.0f})")
        lead, summary = found["compact"][0] - found["RidgeCV"][0], _summary_of_x(X, Y)
        missed = lead < -0.015 or summary < 0.9 or found["compact"][1] > count
        rows.append(row | {"summary of X": summary, "lead": round(lead, 3), "missed": missed})
    return pd.DataFrame(rows)


def embedding() -> pd.DataFrame:
    """Age from connectomes, with and without the matrix logarithm."""
    models = {
        "RidgeCV": ridge(),
        "RidgeCV, embedded": make_pipeline(MatrixLog(), ridge()),
        "compact, embedded": make_pipeline(MatrixLog(), CompactPCovR()),
    }
    rows = []
    for name, (X, Y), repeats in itertools.islice(problems(), 2):
        r2 = {label: _score(model, X, Y, repeats)[0] for label, model in models.items()}
        rows.append({"data": name, **r2, "missed": r2["compact, embedded"] < r2["RidgeCV"] + 0.04})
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


def diagnosis() -> pd.DataFrame:
    """Autism in ABIDE, against tuned ridge and logistic regression on the same splits."""
    X, table = read_set("abide_ho", ["diagnosis"])
    strengths = {"C": np.geomspace(1e-4, 1, 5)}
    logistic = GridSearchCV(LogisticRegression(max_iter=500), strengths, scoring="roc_auc", cv=3)
    models = {
        "PCovRClassifier": PCovRClassifier(),
        "ridge": make_pipeline(StandardScaler(), RidgeClassifierCV(np.geomspace(1, 1e7, 29))),
        "logistic": make_pipeline(StandardScaler(), logistic),
    }
    results = [evaluate(model, X.astype(float), table, cv=5).summary for model in models.values()]
    found = pd.concat(results, ignore_index=True).assign(outcome=list(models))
    ours = found.iloc[0]
    missed = ours["auc"] < found["auc"].max() - 0.02 or ours["brier"] >= ours["brier_of_shares"]
    return found.rename(columns={"outcome": "model"}).assign(missed=[missed, None, None])


def partial_outcomes() -> pd.DataFrame:
    """All six scores of ABIDE in one model, against each one fitted alone."""
    names = ["AGE_AT_SCAN", "FIQ", "VIQ", "PIQ", "ADOS_TOTAL", "SRS_RAW_TOTAL"]
    X, Y = read_set("abide_ho", names, complete=False)
    models = {
        "joint": CompactPCovR(partial_outcomes=True),
        "ridge_per_outcome": CompactPCovR(partial_outcomes=True, ridge_per_outcome=True),
        "alone": IndividualModels(CompactPCovR(), partial_outcomes=True),
    }
    r2 = {name: evaluate(model, X, Y, cv=5).r2 for name, model in models.items()}
    found = pd.DataFrame({"outcome": Y.columns, "n": Y.count().to_numpy()} | r2)
    is_behind = found["ridge_per_outcome"] < found["alone"] - 0.02
    return found.assign(missed=is_behind & (found["outcome"] == names[0]))


STUDIES = {
    study.__name__: study
    for study in (accuracy, embedding, rank, sites, diagnosis, partial_outcomes)
}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    given, missed = options.parse_args(), False
    warnings.simplefilter("ignore", UnstableFitWarning)  # the tables show what it warns of
    warnings.simplefilter("ignore", DataWarning)
    for name in given.only:
        table = STUDIES[name]()
        record(table, given.out, name)
        missed |= "missed" in table and bool(table["missed"].dropna().any())
    raise SystemExit(int(missed))


if __name__ == "__main__":
    main()
