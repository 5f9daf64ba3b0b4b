"""How often p-values and intervals mislead, in simulated studies. Exits with 1 if too often."""

import math
import re
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.measure import parser, record
from pcovr_gpu import CompactPCovR, PCovR, PcovRnnpCV, bootstrap, permutation_test

_LEVEL, _MOST_FOR_INTERVALS = 0.05, 0.09
_N_TESTED, _N_RESAMPLED = 300, 20  # studies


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
        real, noise = np.split(test.corrected_p_values <= _LEVEL, [self.n_real])
        return {
            "error": noise.any(),
            "single": np.mean(test.p_values[self.n_real :] <= _LEVEL),
            "omnibus": test.omnibus_p_value <= _LEVEL,
            "power": real.mean() if self.n_real else np.nan,
        }

    def summarise(self, runs: pd.DataFrame) -> dict[str, Any]:
        rates = runs.astype(float).mean()
        must_hold = ["error", "single", *["omnibus"] * (self.n_real == 0)]
        most = _LEVEL + 2.5 * math.sqrt(_LEVEL * (1 - _LEVEL) / len(runs))
        return rates.to_dict() | {"missed": rates[must_hold].max() > most}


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
        if not result.model.n_components_:
            return {}
        shares = {name: excludes[real:].mean() for name, excludes in clear.items()}
        return shares | {"power": clear["patterns"][:real].mean()}

    def summarise(self, runs: pd.DataFrame) -> dict[str, Any]:
        rates = runs.mean()
        holds = rates.drop("power").max() <= _MOST_FOR_INTERVALS
        return rates.to_dict() | {"missed": self.method == "auto" and not holds}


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
    return both[:, : X.shape[1]], both[:, X.shape[1] :], options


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
        "PCovR(3), 2 of 4 real": Tested(PCovR(3), 2),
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
        "PCovR(2), 60 x 300": Resampled(PCovR(2), (60, 300)),
    }


def _quietly(case: Any, seed: int) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):  # unequal sites do hold outliers
        return dict(case.run(seed))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", default="", help="a pattern that the rows' names must match")
    given, missed = options.parse_args(), False
    kinds: list[tuple[str, Mapping[str, Any], int]] = [
        ("intervals", _resampled(), _N_RESAMPLED),
        ("p-values", _tested(), _N_TESTED),
    ]
    for kind, cases, n_studies in kinds:
        rows = []
        for name, case in cases.items():
            if re.search(given.only, f"{kind}: {name}"):
                runs = Parallel(-1)(delayed(_quietly)(case, seed) for seed in range(n_studies))
                rows.append({"case": name} | case.summarise(pd.DataFrame(runs)))
                print(rows[-1], file=sys.stderr, flush=True)
        if rows:
            record(pd.DataFrame(rows), given.out, f"calibration of {kind}")
            missed |= any(row["missed"] for row in rows)
    raise SystemExit(int(missed))


if __name__ == "__main__":
    main()
