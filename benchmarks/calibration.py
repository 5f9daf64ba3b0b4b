"""How often p-values and intervals mislead, in simulated studies. Exits with 1 if too often."""

import re
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold

from benchmarks.cohorts import component_cases, coverage_cases, scan_cases, validation_cases
from benchmarks.hard_designs import clean_cases, hard_cases, staged_cases
from benchmarks.measure import LEVEL, most_errors, parser, record
from benchmarks.real_data import is_available, read_set
from pcovr_gpu import (
    CompactPCovR,
    DataWarning,
    PCovR,
    PCovRClassifier,
    PcovRnnpCV,
    StackedBlocks,
    bootstrap,
    evaluate,
    pattern_test,
    permutation_test,
    prediction_intervals,
)

_MOST_FOR_INTERVALS = 0.09
_N_TESTED, _N_HARD, _N_RESAMPLED, _N_STAGED = 300, 200, 20, 10  # studies


@dataclass(frozen=True)
class Tested:
    """60 subjects x 150 predictors x 4 outcomes, of which the first `n_real` are predictable."""

    model: Any
    n_real: int
    design: str = "independent"

    def run(self, seed: int) -> dict[str, Any]:
        X, Y, options = _study(self.n_real, self.design, np.random.default_rng([11, seed]))
        test = permutation_test(
            self.model, X, Y, cv=3, n_permutations=19, random_state=seed, **options
        )
        real, noise = np.split(test.corrected_p_values <= LEVEL, [self.n_real])
        return {
            "error": noise.any(),
            "single": np.mean(test.p_values[self.n_real :] <= LEVEL),
            "omnibus": test.omnibus_p_value <= LEVEL,
            "power": real.mean() if self.n_real else np.nan,
        }

    def summarise(self, runs: pd.DataFrame) -> dict[str, Any]:
        rates = runs.astype(float).mean()
        must_hold = ["error", "single", *["omnibus"] * (self.n_real == 0)]
        return rates.to_dict() | {"missed": rates[must_hold].max() > most_errors(len(runs))}


@dataclass(frozen=True)
class Resampled:
    """A third of the predictors carry two factors that predict y; the others are pure noise."""

    model: Any
    shape: tuple[int, int]
    design: str = "independent"
    method: str = "auto"

    def run(self, seed: int) -> dict[str, float]:
        rng, (n_rows, n_columns) = np.random.default_rng([12, seed]), self.shape
        factors, X, real = rng.normal(size=(n_rows, 2)), rng.normal(size=self.shape), n_columns // 3
        X[:, :real] += factors @ rng.normal(scale=0.5, size=(2, real))
        y = factors.sum(axis=1, keepdims=True) + 0.7 * rng.normal(size=(n_rows, 1))
        X, y, options = _in_design(X, y, self.design, rng)
        result = bootstrap(
            self.model,
            X,
            y[:, 0],
            n_resamples=100,
            method=self.method,
            random_state=seed,
            **options,
        )
        found = {"error": result.coef, "patterns": result.patterns, "loadings": result.x_loadings}
        clear = {name: (s.lower > 0) | (s.upper < 0) for name, s in found.items() if s is not None}
        if not getattr(result.model, "combined_", result.model).n_components_:
            return {}
        # A stack's component has no loadings in the other blocks.
        shares = {k: a[real:][found[k].estimate[real:] != 0].mean() for k, a in clear.items()}  # type: ignore[union-attr]
        return shares | {"power": clear["patterns"][:real].mean()}

    def summarise(self, runs: pd.DataFrame) -> dict[str, Any]:
        rates = runs.mean()
        holds = rates.drop("power").max() <= _MOST_FOR_INTERVALS
        return rates.to_dict() | {"missed": self.method == "auto" and not holds}


@dataclass(frozen=True)
class Found:
    """60 x 150, a third of whose predictors carry a factor. It predicts y if `is_real`.

    Each figure is the share of studies with an error: an interval that misses the mean accuracy
    of such models in new subjects, or a p at the level for the AUC of noise. "own model" is how
    often the interval misses the accuracy of that study's own model, which it does not promise.
    """

    is_classified: bool
    is_real: bool
    design: str = "independent"
    shape: tuple[int, int] = (60, 150)

    def run(self, seed: int) -> dict[str, float]:
        X, y, options = self._draw(seed, self.shape[0], 0)
        model = PCovRClassifier() if self.is_classified else CompactPCovR()
        options["random_state"] = seed
        result = evaluate(model, X, y, cv=5, **options)
        lower, upper = result.interval().loc[0, ["lower", "upper"]]
        found = {"lower": lower, "upper": upper, "truth": self._truth(model, X, y, options, seed)}
        if self.is_classified and not self.is_real:
            p = permutation_test(model, X, y, cv=5, n_permutations=19, **options).p_values[0]
            found["AUC p"] = p <= LEVEL
        return found

    def summarise(self, runs: pd.DataFrame) -> dict[str, Any]:
        lower, upper, truth = (runs.pop(name) for name in ("lower", "upper", "truth"))
        misses = {"interval": truth.mean(), "own model": truth}
        rates = runs.assign(**{k: (v < lower) | (v > upper) for k, v in misses.items()})
        rates = rates.astype(float).mean()
        worst = rates.drop("own model").max()
        return rates.to_dict() | {"missed": worst > most_errors(len(runs))}

    def _draw(self, seed: int, n_rows: int, part: int) -> tuple[Any, Any, dict[str, Any]]:
        """All samples share the loadings, and the effects of any confound."""
        fixed, rng = np.random.default_rng(13), np.random.default_rng([14, seed, part])
        factor, X = rng.normal(size=(n_rows, 1)), rng.normal(size=(n_rows, self.shape[1]))
        X[:, : self.shape[1] // 3] += factor * fixed.normal(scale=0.7, size=self.shape[1] // 3)
        y = self.is_real * factor + rng.normal(size=(n_rows, 1))
        X, y, options = _in_design(X, y, self.design, rng if self.design == "families" else fixed)
        return X, y[:, 0] > np.quantile(y, 0.6) if self.is_classified else y[:, 0], options

    def _truth(
        self, model: Any, X: Any, y: Any, options: dict[str, Any], seed: int, own: Any = slice(None)
    ) -> float:
        """The accuracy in new subjects of the model of the columns `own`."""
        design = {name: options.get(name) for name in ("groups", "confounds")}
        fitted, (X, y, new) = clone(model).fit(X[:, own], y, **design), self._draw(seed, 2000, 1)
        fitted, confounds = getattr(fitted, "combined_", fitted), new.get("confounds")
        if self.is_classified:
            return float(roc_auc_score(y, fitted.decision_function(X[:, own], confounds=confounds)))
        errors = y - fitted.predict(X[:, own], confounds=confounds)
        of_x = fitted.transform(X[:, own], confounds=confounds) @ fitted.y_loadings_[0]
        return float(1 - np.mean(errors**2) / np.var(errors + of_x * fitted.y_scale_))


class Edges(Found):
    """In the same studies, a noise predictor or a set of them has a corrected p at the level."""

    def run(self, seed: int) -> dict[str, Any]:
        X, y, options = self._draw(seed, self.shape[0], 0)
        model = PCovRClassifier() if self.is_classified else CompactPCovR()
        sets, real = np.arange(self.shape[1]) // 10, self.shape[1] // 3 * self.is_real
        test = pattern_test(
            model, X, y, feature_sets=sets, n_permutations=99, random_state=seed, **options
        )
        assert test.by_set is not None
        return {
            "edges": np.any(test.corrected_p_values[0, real:] <= LEVEL),
            "sets": np.any(test.by_set["corrected_p_value"][real // 10 :] <= LEVEL),
            "power": np.mean(test.corrected_p_values[0, :real] <= LEVEL) if real else np.nan,
        }

    def summarise(self, runs: pd.DataFrame) -> dict[str, Any]:
        rates = runs.astype(float).mean()
        return rates.to_dict() | {"missed": rates.drop("power").max() > most_errors(len(runs))}


class Sources(Found):
    """The same studies in four blocks, of which the first two carry the factor.

    Each figure is the share of studies in which a block's interval misses its mean in new subjects,
    for the block where that is highest.
    """

    def run(self, seed: int) -> dict[str, float]:
        X, y, options = self._draw(seed, self.shape[0], 0)
        inner = PCovRClassifier() if self.is_classified else CompactPCovR()
        blocks = np.searchsorted(
            self.shape[1] * np.array([1, 5, 7]) // 15, range(X.shape[1]), "right"
        )
        model = StackedBlocks(inner, blocks)
        result = evaluate(model, X, y, cv=5, random_state=seed, **options)
        table, whole = result.by_block(), self._truth(model, X, y, options, seed)
        found = {"stack": (*result.interval().loc[0, ["lower", "upper"]], whole)}
        for k, row in table.iterrows():
            own = blocks == k
            alone = self._truth(inner, X, y, options, seed, own)
            others = self._truth(StackedBlocks(inner, blocks[~own]), X, y, options, seed, ~own)
            found[f"alone {k}"] = row["alone_lower"], row["alone_upper"], alone
            found[f"added {k}"] = row["added_lower"], row["added_upper"], whole - others
        if not self.is_real:
            test = permutation_test(
                model, X, y, cv=5, n_permutations=19, random_state=seed, **options
            )
            found["p"] = LEVEL + 1e-9, 1, test.p_values[0]
        return {f"{k}/{end}": v for k, own in found.items() for end, v in enumerate(own)}

    def summarise(self, runs: pd.DataFrame) -> dict[str, Any]:
        rates: dict[str, float] = {}
        for name in dict.fromkeys(column.partition("/")[0] for column in runs):
            lower, upper, truth = (runs[f"{name}/{end}"] for end in range(3))
            truth = truth if name == "p" else truth.mean()
            kind = name.split()[0]
            rates[kind] = max(rates.get(kind, 0), float(np.mean((truth < lower) | (truth > upper))))
        return rates | {"missed": max(rates.values()) > most_errors(len(runs))}


def _study(n_real: int, design: str, rng: np.random.Generator) -> tuple[Any, Any, dict[str, Any]]:
    factor = rng.normal(size=(60, 1))
    X, Y = factor @ rng.normal(size=(1, 150)) + rng.normal(size=(60, 150)), rng.normal(size=(60, 4))
    Y[:, :n_real] = factor + 0.7 * Y[:, :n_real]
    return _in_design(X, Y, design, rng)


def _in_design(
    X: np.ndarray, Y: np.ndarray, design: str, rng: np.random.Generator
) -> tuple[Any, Any, dict[str, Any]]:
    """The data with what the design adds to both sides, and the options that declare it."""
    n_rows, both = len(X), np.hstack([X, Y])
    options: dict[str, Any] = {}
    if design == "families":
        family = options["groups"] = np.arange(n_rows) // 2
        both += rng.normal(size=both.shape)[family]
    if design == "confound":
        motion = options["confounds"] = rng.normal(size=n_rows)
        both += np.outer(motion, 1 + rng.normal(size=both.shape[1]))
    if design == "unequal sites":  # in size, mean and variance
        site = np.searchsorted(n_rows * np.array([0.4, 0.6, 0.75]), np.arange(n_rows), "right")
        both = both * np.array([1, 1, 1, 3])[site, None] + rng.normal(size=both.shape)[site]
        options["confounds"] = site.astype(str)
    if design == "four sites":
        options["groups"] = np.arange(n_rows) % 4
    if design == "partial":  # one site, with larger values throughout, lacks the last outcomes
        both[: n_rows // 3] = 2 * both[: n_rows // 3]
        both[: n_rows // 3, -2:] = np.nan
    return both[:, : X.shape[1]], both[:, X.shape[1] :], options


def _stack(n_columns: int, **options: Any) -> StackedBlocks:
    """Of three blocks that differ in size, each with columns from all over X."""
    return StackedBlocks(CompactPCovR(**options), np.resize([0, 1, 1, *[2] * 7], n_columns))


def _tested() -> dict[str, Tested]:
    default, ridge = PcovRnnpCV(20, cv=3), PcovRnnpCV(10, cv=3, ridge="cv", rule="min")
    return {
        "PcovRnnpCV, no outcome real": Tested(default, 0),
        "PcovRnnpCV, 2 of 4 real": Tested(default, 2),
        "PcovRnnpCV, 2 of 4 real, families": Tested(default, 2, "families"),
        "PcovRnnpCV, 2 of 4 real, confound": Tested(default, 2, "confound"),
        "PcovRnnpCV, no outcome real, unequal sites": Tested(default, 0, "unequal sites"),
        "PcovRnnpCV, 2 of 4 real, unequal sites": Tested(default, 2, "unequal sites"),
        "ridge=cv, 2 of 4 real": Tested(ridge, 2),
        "CompactPCovR, no outcome real": Tested(CompactPCovR(), 0),
        "CompactPCovR, 2 of 4 real, families": Tested(CompactPCovR(), 2, "families"),
        "CompactPCovR, 2 of 4 real, unequal sites": Tested(CompactPCovR(), 2, "unequal sites"),
        "CompactPCovR, 2 of 4 real, partial outcomes": Tested(
            CompactPCovR(partial_outcomes=True), 2, "partial"
        ),
        "PCovR(3), 2 of 4 real": Tested(PCovR(3), 2),
        "stack, no outcome real": Tested(_stack(150), 0),
        "stack, 2 of 4 real, families": Tested(_stack(150), 2, "families"),
        "stack, 2 of 4 real, unequal sites": Tested(_stack(150), 2, "unequal sites"),
        "stack, 2 of 4 real, partial outcomes": Tested(
            _stack(150, partial_outcomes=True), 2, "partial"
        ),
    }


def _resampled() -> dict[str, Resampled]:
    default, ridge = PcovRnnpCV(30, cv=4), PcovRnnpCV(30, cv=4, ridge="cv", rule="min")
    return {
        "PcovRnnpCV, 60 x 300": Resampled(default, (60, 300)),
        "PcovRnnpCV, 60 x 300, plain bootstrap": Resampled(default, (60, 300), method="bootstrap"),
        "PcovRnnpCV, 60 x 300, families": Resampled(default, (60, 300), "families"),
        "PcovRnnpCV, 60 x 300, unequal sites": Resampled(default, (60, 300), "unequal sites"),
        "ridge=cv, 60 x 300": Resampled(ridge, (60, 300)),
        "ridge=cv, 120 x 120": Resampled(ridge, (120, 120)),
        "PcovRnnpCV, 240 x 60": Resampled(default, (240, 60)),
        "CompactPCovR, 60 x 300": Resampled(CompactPCovR(), (60, 300)),
        "CompactPCovR, 120 x 120": Resampled(CompactPCovR(), (120, 120)),
        "CompactPCovR, 240 x 60": Resampled(CompactPCovR(), (240, 60)),
        "CompactPCovR, 60 x 300, four sites": Resampled(CompactPCovR(), (60, 300), "four sites"),
        "PCovR(2), 60 x 300": Resampled(PCovR(2), (60, 300)),
        "stack, 60 x 300": Resampled(_stack(300), (60, 300)),
        "stack, 60 x 300, unequal sites": Resampled(_stack(300), (60, 300), "unequal sites"),
        "stack, 240 x 60": Resampled(_stack(60), (240, 60)),
    }


def _found(kind: type[Found]) -> dict[str, Found]:
    designs = [
        (False, "independent"),
        (True, "independent"),
        (False, "families"),
        (False, "unequal sites"),
        (True, "unequal sites"),
    ]
    cases = {
        f"{'classes' if classes else 'numbers'}, {'real' if real else 'noise'}, {design}": kind(
            classes, real, design
        )
        for classes in (False, True)
        for real, design in designs
    }
    return cases | {"numbers, real, 240 x 60": kind(False, True, shape=(240, 60))}


def coverage() -> pd.DataFrame:
    """Of 90% prediction intervals in real subjects, each held out of the fit and the residuals."""
    rows = []
    for name, columns in (("abide_ho", ["AGE_AT_SCAN", "FIQ"]), ("spi", None)):
        X, table = read_set(name, columns)
        Y, covered = table.to_numpy(), np.zeros(table.shape)
        for train, test in KFold(5, shuffle=True, random_state=0).split(X):
            held_out = evaluate(CompactPCovR(), X[train], Y[train], cv=5)
            predicted = CompactPCovR().fit(X[train], Y[train]).predict(X[test])
            lower, upper = prediction_intervals(held_out, predicted)
            covered[test] = (lower <= Y[test]) & (Y[test] <= upper)
        rows += [(name, *pair) for pair in zip(table.columns, covered.mean(axis=0), strict=True)]
    found = pd.DataFrame(rows, columns=["data", "outcome", "covered"])
    return found.assign(missed=~found["covered"].between(0.87, 0.94))


def _quietly(case: Any, seed: int) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):  # unequal sites do hold outliers
        return dict(case.run(seed))


def _rates(case: Any, n_studies: int) -> dict[str, Any]:
    """Among so many rows, some miss by chance. So a miss is judged on five times the studies."""
    runs: list[dict[str, float]] = []
    for count in (n_studies, 5 * n_studies):
        runs += Parallel(-1)(delayed(_quietly)(case, seed) for seed in range(len(runs), count))
        if not (found := case.summarise(pd.DataFrame(runs)))["missed"]:
            break
    return {"studies": len(runs), **found}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", default="", help="a pattern that the rows' names must match")
    options.add_argument("--studies", type=int, help="how many each row gets, in place of its own")
    given, missed = options.parse_args(), False
    kinds: list[tuple[str, Mapping[str, Any], int]] = [
        ("intervals", _resampled(), _N_RESAMPLED),
        ("p-values", _tested(), _N_TESTED),
        ("accuracy", _found(Found), _N_TESTED),
        ("edges", _found(Edges), _N_TESTED),
        ("sources of a stack", _found(Sources), _N_HARD),
        ("hard designs", hard_cases(), _N_HARD),
        ("warnings in clean studies", clean_cases(), _N_HARD),
        ("stages", staged_cases(), _N_STAGED),
        ("repeated scans", scan_cases(), _N_TESTED),
        ("validation", validation_cases(), _N_TESTED),
        ("components", component_cases(), _N_HARD),
        ("new subjects", coverage_cases(), _N_HARD),
    ]
    for kind, cases, n_studies in kinds:
        rows = []
        for name, case in cases.items():
            if re.search(given.only, f"{kind}: {name}"):
                rows.append({"case": name} | _rates(case, given.studies or n_studies))
                print(rows[-1], file=sys.stderr, flush=True)
        if rows:
            record(pd.DataFrame(rows), given.out, f"calibration of {kind}")
            missed |= any(row["missed"] for row in rows)
    if re.search(given.only, "coverage") and is_available():
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            table = coverage()
        record(table, given.out, "coverage of prediction intervals")
        missed |= table["missed"].any()
    raise SystemExit(int(missed))


if __name__ == "__main__":
    main()
