"""Simulated studies with repeated scans, sites and new cohorts, for `calibration.py`."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import pcovr_gpu as pc
from benchmarks.measure import LEVEL
from pcovr_gpu.io import Dataset
from pcovr_gpu.report import Analysis, judge_components

_N_PERSONS, _P = 60, 100
_MOST_FALSE_FINDINGS, _LEAST_COVERAGE = 0.08, 0.86
_SITE_SHARES = 0.4, 0.65, 0.85  # These cut the persons into four sites of unequal size.


class _FalseFindings:
    """A design in which every figure but the power is the share of studies with an error."""

    def summarise(self, runs: pd.DataFrame) -> dict[str, Any]:
        rates = runs.astype(float).mean()
        worst = rates.drop("power", errors="ignore").max()
        return rates.to_dict() | {"missed": worst > _MOST_FALSE_FINDINGS}


@dataclass(frozen=True)
class Scans(_FalseFindings):
    """Persons with stable edges and a stable outcome, both of which drift from visit to visit.

    The two are unrelated. The features that `design` can name are those in `draw`.
    """

    most_scans: int
    design: tuple[str, ...] = ()

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """Return X, y, and the arguments that declare the design."""
        fixed = np.random.default_rng(18)  # Both cohorts have the same drift and the same sites.
        trait, edges = rng.normal(size=_N_PERSONS), rng.normal(size=(_N_PERSONS, _P))
        edges += rng.normal(size=(_N_PERSONS, 3)) @ fixed.normal(scale=0.4, size=(3, _P))
        design: dict[str, Any] = {}
        if "families" in self.design:
            design["groups"] = family = np.arange(_N_PERSONS) // 2
            trait, edges = trait + trait[2 * family + 1], edges + edges[2 * family + 1]
        if {"sites", "sites as blocks", "sites removed"} & set(self.design):
            site = np.searchsorted(_N_PERSONS * np.array(_SITE_SHARES), range(_N_PERSONS), "right")
            spread = np.array([1, 1, 1, 2])[site]
            trait = spread * trait + np.array([-1, 1, 0, 0.5])[site]
            edges = spread[:, None] * edges + fixed.normal(scale=0.7, size=(4, _P))[site]
            roles = {"sites": "groups", "sites as blocks": "blocks", "sites removed": "confounds"}
            design |= {roles[name]: site.astype(str) for name in self.design if name in roles}
        counts = np.full(_N_PERSONS, self.most_scans)
        if "unequal" in self.design:
            counts = rng.integers(1, self.most_scans + 1, _N_PERSONS)
        if "dropout" in self.design:  # Persons with a high outcome come back more often.
            ranks = np.argsort(np.argsort(trait + rng.normal(size=_N_PERSONS)))
            counts = 1 + ranks * self.most_scans // _N_PERSONS
        person = np.repeat(np.arange(_N_PERSONS), counts)
        visit = np.concatenate([np.arange(count) for count in counts])
        X = edges[person] + 0.7 * rng.normal(size=(len(person), _P))
        X += np.outer(visit, fixed.normal(scale=0.5, size=_P))
        y = trait[person] + 0.5 * visit + 0.3 * rng.normal(size=len(person))
        if "classes" in self.design:
            y = (trait > np.median(trait))[person]
        return X, y, {name: labels[person] for name, labels in design.items()} | {"persons": person}

    def run(self, seed: int) -> dict[str, Any]:
        rng = np.random.default_rng([19, seed])
        (X, y, design), (new_x, new_y, new_design) = self.draw(rng), self.draw(rng)
        model = pc.PCovRClassifier() if "classes" in self.design else pc.CompactPCovR()
        model.set_params(backend="numpy", ridge=1.0, cv=2)
        options: dict[str, Any] = {"n_permutations": 19, "random_state": seed}
        accuracy = pc.permutation_test(model, X, y, cv=2, **design, **options)
        sets = np.arange(_P) // 10
        edges = pc.pattern_test(model, X, y, feature_sets=sets, **design, **options)
        assert edges.by_set is not None
        model.fit(X, y, groups=design["persons"], confounds=design.get("confounds"))
        p_values = {
            "accuracy": accuracy.p_values,
            "edges": edges.corrected_p_values,
            "networks": edges.by_set["corrected_p_value"],
            "validate": pc.validate(model, new_x, new_y, **new_design, **options).p_values,
        }
        return {name: np.min(p) <= LEVEL for name, p in p_values.items()}


@dataclass(frozen=True)
class NewCohort(_FalseFindings):
    """How often each 95% interval of `validate` misses the model's figure in 20,000 subjects."""

    n_rows: int
    n_columns: int
    n_scans: int = 1
    is_classified: bool = False

    def _draw(self, n_rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        person = np.arange(n_rows) // self.n_scans
        factor, noise = rng.normal(size=(2, n_rows))[:, person]
        X = rng.normal(size=(n_rows, self.n_columns))[person]
        X += 0.5 * rng.normal(size=X.shape) + 0.5 * factor[:, None]
        y = factor + noise + 0.3 * rng.normal(size=n_rows)
        return X, y > 0 if self.is_classified else y

    def run(self, seed: int) -> dict[str, Any]:
        model = pc.PCovRClassifier() if self.is_classified else pc.CompactPCovR()
        fixed = np.random.default_rng(20)
        model.fit(*self._draw(100, fixed), groups=np.arange(100) // self.n_scans)
        X, y = self._draw(self.n_rows, np.random.default_rng([21, seed]))
        persons = np.arange(self.n_rows) // self.n_scans
        found = pc.validate(model, X, y, persons=persons, n_permutations=0).figures
        truth = self._truth(model)
        misses = (truth < found["lower"]) | (truth > found["upper"])
        return dict(zip(found["measure"], misses, strict=True))

    def _truth(self, model: Any) -> np.ndarray:
        if self not in _TRUTHS:  # The model is the same in every study.
            X, y = self._draw(20_000, np.random.default_rng(22))
            _TRUTHS[self] = (
                pc.validate(model, X, y, n_permutations=0).figures["estimate"].to_numpy()
            )
        return _TRUTHS[self]


_TRUTHS: dict[NewCohort, np.ndarray] = {}  # Each process keeps the figures that it has computed.


@dataclass(frozen=True)
class MixedOutcomes(_FalseFindings):
    """A validation of four outcomes with gaps, two of them real, with a confound that is new."""

    def run(self, seed: int) -> dict[str, Any]:
        rng, loadings = (
            np.random.default_rng([23, seed]),
            np.random.default_rng(24).normal(size=(2, 150)),
        )

        def draw(strength: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            factor, motion = rng.normal(size=(2, 80, 1))
            X = np.hstack([factor, strength * motion]) @ loadings + rng.normal(size=(80, 150))
            return X, factor * [1, 1, 0, 0] + strength * motion + rng.normal(size=(80, 4)), motion

        (X, Y, _), (new_x, new_y, motion) = draw(1), draw(2)
        new_y[:, 1:][rng.random((80, 3)) < 0.3] = np.nan
        model = pc.CompactPCovR(backend="numpy").fit(X, Y)
        test = pc.validate(model, new_x, new_y, confounds=motion, n_permutations=99).permutation
        assert test is not None
        is_found = test.corrected_p_values <= LEVEL
        return {"validate": is_found[2:].any(), "power": is_found[:2].mean()}


@dataclass(frozen=True)
class Components(_FalseFindings):
    """How often a component is said to relate to an outcome that is noise, or is not its own."""

    model: Any
    shape: tuple[int, int]
    is_real: bool

    def _draw(self, n_rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        traits = rng.normal(size=(n_rows, 4))
        X = np.repeat(traits, self.shape[1] // 4, axis=1) + rng.normal(size=(n_rows, self.shape[1]))
        return X, 0.6 * self.is_real * traits[:, 0] + 0.8 * rng.normal(size=n_rows)

    def run(self, seed: int) -> dict[str, Any]:
        rng = np.random.default_rng([25, seed])
        (X, y), (new_x, new_y) = self._draw(self.shape[0], rng), self._draw(3000, rng)
        data = Dataset(X, pd.DataFrame({"y": y}), list(map(str, y)), list(map(str, X[0])))
        evaluation = pc.evaluate(self.model, X, y, cv=5, random_state=seed)
        table = judge_components(Analysis(data, self.model.fit(X, y), evaluation))
        if table.empty:
            return {"error": False, "power": False if self.is_real else np.nan}
        scores = self.model.transform(new_x)[:, : len(table)]
        truth = np.corrcoef(new_y, scores.T)[0, 1:] * np.sign(table["fitted_r"].to_numpy())
        relates = (table["verdict"] == "relates").to_numpy()
        is_unrelated = (truth < 0.05) | (not self.is_real)
        power = relates[np.argmax(truth)] if self.is_real else np.nan
        return {"error": np.any(relates & is_unrelated), "power": power}


@dataclass(frozen=True)
class Coverage:
    """The share of new subjects, from new sites, that 90% prediction intervals cover."""

    n_sites: int = 0
    site_sd: float = 0.0  # of the sites' mean outcomes, beside a residual SD of 1
    errors: str = "even"  # or "skewed" counts, or "widening" with the prediction
    n_rows: int = 300
    n_columns: int = 20

    def _draw(self, site: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        severity = rng.normal(size=len(site))
        X = 0.7 * (severity[:, None] + rng.normal(size=(len(site), self.n_columns)))
        offsets = self.site_sd * rng.normal(size=site.max() + 1)[site]
        if self.errors == "skewed":
            return X, rng.poisson(rng.gamma(3, np.exp(1.2 + 0.7 * severity) / 3)) + offsets
        spread = np.exp(0.5 * severity) if self.errors == "widening" else 1
        return X, severity + offsets + spread * rng.normal(size=len(site))

    def run(self, seed: int) -> dict[str, Any]:
        rng = np.random.default_rng([26, seed])
        # The sites differ in size, the largest having three times the subjects of the smallest.
        sizes = np.linspace(1, 3, max(1, self.n_sites))
        site = np.searchsorted(
            np.cumsum(sizes) / sizes.sum(), np.arange(self.n_rows) / self.n_rows, "right"
        )
        (X, y), (new_x, new_y) = self._draw(site, rng), self._draw(np.arange(1500), rng)
        groups, model = site if self.n_sites else None, pc.CompactPCovR(backend="numpy")
        held_out = pc.evaluate(model, X, y, groups=groups, cv=min(self.n_sites or 5, 5))
        predicted = model.fit(X, y, groups=groups).predict(new_x)
        width: Any = "constant" if self.errors == "even" else "varying"
        lower, upper = pc.prediction_intervals(
            held_out, predicted, new_group=bool(self.n_sites), width=width
        )
        is_covered = (lower <= new_y) & (new_y <= upper)
        fifths = is_covered[np.argsort(predicted)].reshape(5, -1).mean(axis=1)
        with warnings.catch_warnings(record=True, action="always") as caught:
            lower, upper = pc.prediction_intervals(held_out, predicted)
        plain = np.mean((lower <= new_y) & (new_y <= upper))
        figures = {"covered": is_covered.mean(), "plain": plain, "plain warns": bool(caught)}
        return figures | {f"fifth {k + 1}": share for k, share in enumerate(fifths)}

    def summarise(self, runs: pd.DataFrame) -> dict[str, Any]:
        means = runs.astype(float).mean()
        return means.to_dict() | {"missed": means.filter(like="fifth").min() < _LEAST_COVERAGE}


def scan_cases() -> dict[str, Scans]:
    designs = [
        ("unequal",),
        ("dropout",),
        ("unequal", "sites"),
        ("unequal", "sites as blocks"),
        ("dropout", "sites", "sites removed"),
        ("unequal", "families"),
        ("unequal", "classes"),
        ("dropout", "classes", "sites as blocks"),
    ]
    cases = [*(Scans(count) for count in range(1, 5)), *(Scans(4, each) for each in designs)]
    cases.append(Scans(2, ("sites",)))
    return {", ".join([f"up to {case.most_scans} scans", *case.design]): case for case in cases}


def validation_cases() -> dict[str, Any]:
    return {
        "60 x 150": NewCohort(60, 150),
        "300 x 20": NewCohort(300, 20),
        "three scans of 60 persons": NewCohort(180, 20, 3),
        "classes, 100 x 150": NewCohort(100, 150, is_classified=True),
        "classes, three scans of 60 persons": NewCohort(180, 20, 3, is_classified=True),
        "2 of 4 outcomes real, gaps, a new confound": MixedOutcomes(),
    }


def component_cases() -> dict[str, Components]:
    models = {
        "compact": pc.CompactPCovR(),
        "compact, varimax": pc.CompactPCovR(rotation="varimax"),
        "published, alpha 0.5": pc.PcovRnnp(0.05, alpha=0.5),
        "classical, 8 with varimax": pc.PCovR(8, alpha=0.5, rotation="varimax"),
    }
    return {
        f"{name}, {shape[0]} x {shape[1]}, {'real' if is_real else 'noise'}": Components(
            model, shape, is_real
        )
        for name, model in models.items()
        for shape in ((100, 200), (200, 20))
        for is_real in (False, True)
    }


def coverage_cases() -> dict[str, Coverage]:
    return {
        "no sites": Coverage(),
        "3 sites that differ by 3 SDs": Coverage(3, 3, n_rows=150),
        "3 sites that differ by 1 SD": Coverage(3, 1),
        "3 sites alike": Coverage(3, 0),
        "8 sites that differ by 1 SD": Coverage(8, 1),
        "20 sites that differ by 1 SD, wide": Coverage(20, 1, n_rows=240, n_columns=300),
        "skewed counts": Coverage(errors="skewed", n_rows=600),
        "skewed counts, 200 subjects": Coverage(errors="skewed", n_rows=200),
        "skewed counts, 100 subjects, wide": Coverage(errors="skewed", n_rows=100, n_columns=200),
        "widening errors": Coverage(errors="widening"),
        "skewed counts, 5 sites": Coverage(5, 2, "skewed"),
    }
