"""Studies whose outcomes are noise, in designs that can make a false finding, alone and crossed."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV

from benchmarks.measure import LEVEL, most_errors
from benchmarks.real_data import is_available, read_set
from pcovr_gpu import CompactPCovR, PCovRClassifier, evaluate, pattern_test, permutation_test
from pcovr_gpu.solver.data import bends, knots_of

_N, _P = 120, 150
_AGES = {"pixar": "Age", "abide_ho": "AGE_AT_SCAN"}
_MOST_WITH_UNEQUAL_VARIANCES = 0.08
_WARNINGS = "A curve in the confound", "far more alike", "predicts the class", "SDs differ"
_CROSSED = "scans in sites", "noisier patients", "curved age", "unequal sites", "gaps"


@dataclass
class Sample:
    X: np.ndarray
    Y: np.ndarray
    confounds: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(index=range(_N)))
    groups: np.ndarray | None = None
    blocks: np.ndarray | None = None

    @property
    def design(self) -> dict[str, Any]:
        confounds = self.confounds if self.confounds.shape[1] else None
        return {"groups": self.groups, "confounds": confounds}


@cache
def _real(name: str) -> tuple[np.ndarray, np.ndarray]:
    X, table = read_set(name, [_AGES[name]])
    return X.astype(float), table.to_numpy()[:, 0]


def _predictors(source: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """X in standard units, and each subject's age. Real edges follow age as they really do."""
    if source == "simulated":
        factors = rng.normal(size=(_N, 3)) @ rng.normal(scale=0.4, size=(3, _P))
        return factors + rng.normal(size=(_N, _P)), np.exp(rng.uniform(1, 3.7, _N))
    X, age = _real(source)
    rows = rng.permutation(len(X))[:_N]
    X = X[np.ix_(rows, rng.permutation(X.shape[1])[:_P])]
    return (X - X.mean(axis=0)) / X.std(axis=0), age[rows]


def draw(designs: tuple[str, ...], source: str, n_classes: int, seed: int) -> Sample:
    """Nothing links X to the outcomes but what the design declares, or a warning should name."""
    rng, rows = np.random.default_rng([15, seed]), np.arange(_N)
    X, age = _predictors(source, rng)
    found = Sample(X, rng.normal(size=(_N, 4 if "gaps" in designs else 1)))
    if "scans in sites" in designs:
        found.groups, found.blocks, age = rows // 2, rows // 24, age[rows // 2]
        found.X = X[rows // 2] + 0.5 * rng.normal(size=X.shape)
        found.Y = found.Y[rows // 2] + 0.5 * rng.normal(size=found.Y.shape) * (not n_classes)
    _add_confounds(found, designs, age, source == "simulated", rng)
    if n_classes:
        shares = [0.8] if n_classes == 2 else [0.5, 0.8]
        found.Y = np.searchsorted(np.quantile(found.Y, shares), found.Y[:, 0])
    if "copies" in designs:
        found.X[-12:], found.Y[-12:] = found.X[:12] + 0.2 * found.X[-12:], found.Y[:12]
    if "gaps" in designs:
        found.Y[:, 1:][rng.random((_N, 3)) < 0.25] = np.nan
    return found


def _add_confounds(
    found: Sample, designs: tuple[str, ...], age: np.ndarray, simulated: bool, rng: Any
) -> None:
    """Their effects on both sides, and the noise that grows with a site or with the outcome."""
    effects, site = np.zeros(found.X.shape), np.searchsorted([48, 72, 96], np.arange(_N), "right")
    shape = np.log(age) if {"curved age", "curve unseen"} & set(designs) else age
    if {"curved age", "curve unseen", "straight age"} & set(designs):
        shape = ((shape - shape.mean()) / shape.std())[:, None]
        found.Y, found.confounds["age"] = found.Y + 1.5 * shape, age
        effects += simulated * shape * rng.normal(size=_P)
    if "curved age" in designs:  # the columns that --curved makes
        found.confounds = found.confounds.join(
            pd.DataFrame(bends(age, knots_of(age))).add_prefix("bend ")
        )
    if "unequal sites" in designs:  # in size, mean and variance, and so in their classes' shares
        spread = np.array([1, 1, 1, 2])[site, None]
        found.X, found.Y = found.X * spread, found.Y * spread + np.array([-1, 1, 0, 0])[site, None]
        effects += rng.normal(size=(4, _P))[site]
    if {"unequal sites", "equal sites"} & set(designs):
        found.confounds["site"] = site.astype(str)
    if "noisier patients" in designs:
        found.X = found.X * (1 + 0.3 * (found.Y[:, :1] > np.quantile(found.Y[:, 0], 0.8)))
    if "far noisier patients" in designs:  # and skewed predictors
        skewed = found.X + 0.2 * (found.X**2 - np.mean(found.X**2, axis=0))
        found.X = (skewed - skewed.mean(axis=0)) * (1 + (np.quantile(found.Y, 0.8) < found.Y))
    found.X = found.X + effects


@contextmanager
def _new_warnings() -> Iterator[list[bool]]:
    """Whether each of `_WARNINGS` was given, once the block has ended."""
    given: list[bool] = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield given
    given += [any(text in str(each.message) for each in caught) for text in _WARNINGS]


@dataclass(frozen=True)
class Hard:
    """Each figure is the share of studies with any corrected p at the level.

    If `needs_warning`, nothing remedies the design, and only findings without a warning count.
    """

    designs: tuple[str, ...]
    n_classes: int = 0
    source: str = "simulated"
    needs_warning: bool = False

    def run(self, seed: int) -> dict[str, Any]:
        found = draw(self.designs, self.source, self.n_classes, seed)
        model = PCovRClassifier() if self.n_classes else CompactPCovR(partial_outcomes=True)
        data = model.set_params(backend="numpy"), found.X, found.Y
        options: dict[str, Any] = {"blocks": found.blocks, "n_permutations": 19}
        options.update(found.design, random_state=seed)
        p_values: dict[str, Any] = {}
        with _new_warnings() as warned:
            if len(self.designs) != 2:  # this test is slower, so it meets one design, or all four
                p_values["accuracy"] = permutation_test(*data, cv=2, **options).corrected_p_values
            model.set_params(ridge=1.0)  # the model has no part in the p-values of patterns
            test = pattern_test(*data, feature_sets=np.arange(_P) // 10, **options)
        assert test.by_set is not None
        p_values |= {"edges": test.corrected_p_values, "sets": test.by_set["corrected_p_value"]}
        counts = not (self.needs_warning and any(warned))
        return {name: counts and np.min(p) <= LEVEL for name, p in p_values.items()}

    def summarise(self, runs: pd.DataFrame) -> dict[str, Any]:
        rates, most = runs.astype(float).mean(), most_errors(len(runs))
        if "noisier patients" in self.designs:
            most = max(most, _MOST_WITH_UNEQUAL_VARIANCES)
        return rates.to_dict() | {"missed": rates.max() > most}


@dataclass(frozen=True)
class Clean:
    """How often a study in which nothing is amiss gets one of the warnings."""

    designs: tuple[str, ...]
    n_classes: int = 0
    source: str = "simulated"

    def run(self, seed: int) -> dict[str, Any]:
        found = draw(self.designs, self.source, self.n_classes, seed)
        found.confounds["motion"] = np.random.default_rng([16, seed]).gamma(4, 0.05, _N)
        model = PCovRClassifier if self.n_classes else CompactPCovR
        with _new_warnings() as warned:
            data = model(ridge=1.0, backend="numpy"), found.X, found.Y
            evaluate(*data, cv=2, **found.design)
            if self.n_classes:
                pattern_test(*data, n_permutations=1, **found.design)
        return dict(zip(("curve", "copies", "shares", "SDs"), warned, strict=True)) | {
            "any": any(warned)
        }

    def summarise(self, runs: pd.DataFrame) -> dict[str, Any]:
        rates = runs.astype(float).mean()
        return rates.to_dict() | {"missed": rates["any"] > LEVEL}


@dataclass(frozen=True)
class Staged:
    """Log loss in new subjects, for classes of these `sizes` that lie `step` SDs apart in a row."""

    sizes: tuple[int, ...]
    n_columns: int
    step: float

    def run(self, seed: int) -> dict[str, Any]:
        rng = np.random.default_rng([17, seed])
        (X, y), (new, truth) = self._draw(1, rng), self._draw(10, rng)
        grid = {"C": np.geomspace(1e-4, 100, 13)}
        peer = GridSearchCV(LogisticRegression(max_iter=500), grid, scoring="neg_log_loss")
        found = {
            "ours": PCovRClassifier(backend="numpy").fit(X, y).predict_proba(new),
            "logistic": peer.fit(X, y).predict_proba(new),
            "shares": np.tile(np.bincount(y) / len(y), (len(new), 1)),
        }
        return {name: log_loss(truth, probabilities) for name, probabilities in found.items()}

    def summarise(self, runs: pd.DataFrame) -> dict[str, Any]:
        means = runs.mean()
        most = means["logistic"] if self.step else means["shares"] + 0.03
        return means.to_dict() | {"missed": means["ours"] > most}

    def _draw(self, times: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        y = np.repeat(np.arange(len(self.sizes)), times * np.array(self.sizes))
        noise = rng.normal(size=(len(y), self.n_columns))
        return noise + self.step * y[:, None] / np.sqrt(self.n_columns), y


def _named(cases: list[Any]) -> dict[str, Any]:
    kinds = {0: "numbers", 2: "two classes", 3: "three classes"}
    return {
        f"{case.source}, {kinds[case.n_classes]}, {' + '.join(case.designs)}": case
        for case in cases
        if (case.source == "simulated" or is_available())
        and not (case.n_classes and "gaps" in case.designs)
    }


def hard_cases() -> dict[str, Hard]:
    singles, pairs = ([*itertools.combinations(_CROSSED, k)] for k in (1, 2))
    designs = {
        "simulated": [*singles, *pairs, _CROSSED[:-1]],
        "pixar": [*singles, _CROSSED[:-1]],
    }
    cases = [Hard(d, k, source) for source in designs for d in designs[source] for k in (0, 2)]
    cases += [
        Hard((each,), 0, source, True) for source in designs for each in ("copies", "curve unseen")
    ]
    others = Hard(("scans in sites",), 3), Hard(("far noisier patients",), 2, needs_warning=True)
    return _named([*cases, *others])


def clean_cases() -> dict[str, Clean]:
    return _named(
        [
            Clean(("straight age", "equal sites")),
            Clean(("straight age", "scans in sites")),
            Clean(("equal sites",), 2),
            Clean(("equal sites", "scans in sites"), 2),
            Clean(("straight age",), 2),
            *(Clean(("straight age", "equal sites"), 0, source) for source in _AGES),
            Clean(("equal sites",), 2, "abide_ho"),
        ]
    )


def staged_cases() -> dict[str, Staged]:
    cases = [
        Staged((200, 70, 30), 50, 4),
        Staged((100, 60, 40, 20), 50, 4),
        Staged((50, 50, 50), 500, 4),
        Staged((80, 60, 40), 100, 2),
        Staged((90, 45, 15), 100, 1),
        Staged((50, 30, 12), 100, 0),
        Staged((20, 20, 20, 20), 300, 0),
    ]
    return {f"{c.sizes} x {c.n_columns}, {c.step} SDs apart": c for c in cases}
