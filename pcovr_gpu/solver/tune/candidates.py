"""What each estimator tries, and how it chooses among the results."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.solver.factorise import Basis, Factorisation, Setting
from pcovr_gpu.solver.tune.alpha import alpha_from_ratio, error_ratio, scree_count, scree_limit
from pcovr_gpu.solver.tune.losses import Candidate
from pcovr_gpu.solver.tune.paths import CountPath, PenaltyPath
from pcovr_gpu.solver.tune.rules import (
    FoldWeights,
    first_minimum,
    first_within_paired_error,
    minimum_and_one_se,
)

Alphas = Literal["ml", "cv"] | tuple[float, ...]

RIDGE_GRID = tuple(np.geomspace(3.0, 1e-5, 12).tolist())
ADAPTIVE_GRID = (0.0, 1.0, 2.0, 4.0)
_ERROR_RATIO_GRID = tuple(4.0**k for k in range(7))
_EVEN_ALPHA_GRID = tuple(np.linspace(0.05, 1, 20).round(2).tolist())
_LAM_RANGE = 1e-4
_MOST_COUNTS = 100


@dataclass(frozen=True, eq=False)
class Sample:
    """All training rows, as far as setting up a search needs them. Arrays have batch axes."""

    factorisation: Factorisation
    outcomes: slice
    n_predictors: int
    n_rows: float
    leading_sigma: Callable[[Setting, int], np.ndarray]

    def alphas(self, alphas: Alphas) -> list[np.ndarray]:
        y_norms = to_numpy(self.factorisation.summary.outcomes.y_norms)[..., self.outcomes]
        sizes = self.n_predictors, y_norms.shape[-1]
        if alphas == "cv":
            return [alpha_from_ratio(ratio, *sizes) for ratio in _ERROR_RATIO_GRID]
        if alphas != "ml":
            return [np.asarray(alpha) for alpha in alphas]
        if is_saturated(self.n_rows, self.n_predictors):
            return [alpha_from_ratio(1.0, *sizes)]
        basis = self.factorisation
        assert isinstance(basis, Basis)
        C, y_norm = to_numpy(basis.C)[..., self.outcomes], y_norms.sum(axis=-1)
        return [alpha_from_ratio(error_ratio(to_numpy(basis.s)[0], C, y_norm, sizes[0]), *sizes)]


def is_saturated(n_rows: float, n_predictors: int) -> bool:
    """Whether least squares fits any outcome exactly, so that the data cannot tell alpha."""
    return n_predictors >= n_rows - 1


@dataclass(frozen=True, eq=False)
class Pick:
    """The chosen candidate and path, and the place on it: one, or one for each outcome."""

    candidate: int
    path: int
    places: np.ndarray
    minimum: np.ndarray
    one_se: np.ndarray


@dataclass(frozen=True, eq=False)
class PenaltySearch:
    """PcovRnnp over alpha x ridge x adaptive x lam. With no `rule`, `lams` are final."""

    lams: int | np.ndarray
    alphas: Alphas
    ridges: tuple[float, ...]  # descending
    adaptives: tuple[float, ...]
    max_components: int | None
    rule: str | None = None
    se: str = "mean"
    loss: str = "y"
    lam_per_outcome: bool = False

    @property
    def needs_folds(self) -> bool:
        return self.rule is not None

    @property
    def path_length(self) -> int:
        return self.lams if isinstance(self.lams, int) else len(self.lams)

    @property
    def most_components(self) -> float:
        """A bound known in advance. The squares of all sigma sum to at most 1."""
        least_lam = 0.0 if isinstance(self.lams, int) else float(self.lams.min())
        return min(self.max_components or np.inf, max(least_lam, 1e-9) ** -2)

    def candidates(self, sample: Sample) -> list[Candidate]:
        found = []
        for alpha in sample.alphas(self.alphas):
            for ridge in self.ridges:
                setting = Setting(alpha, ridge, sample.outcomes)
                lams = self.lams
                if isinstance(lams, int):
                    largest = sample.leading_sigma(setting, 1).astype(np.float64)
                    lams = largest * np.geomspace(1, _LAM_RANGE, lams)
                paths = (PenaltyPath(lams, power, self.max_components) for power in self.adaptives)
                found.append(Candidate(setting, tuple(paths)))
        return found

    def choose(self, squared: np.ndarray | None, folds: FoldWeights) -> Pick:
        """Choose from the squared losses (folds, candidates, paths, L, Q)."""
        if squared is None:
            places = np.arange(self.path_length)
            return Pick(0, 0, places, places, places)
        joint = np.sqrt(squared.mean(axis=-1))
        candidate, path = self._best_path(joint, folds)
        curves = joint[:, candidate, path, :, None]
        if self.lam_per_outcome:
            curves = np.sqrt(squared[:, candidate, path])
        minimum, one_se = np.transpose(
            [minimum_and_one_se(c, self.se, folds) for c in curves.transpose(2, 0, 1)]
        )
        return Pick(candidate, path, minimum if self.rule == "min" else one_se, minimum, one_se)

    def _best_path(self, losses: np.ndarray, folds: FoldWeights) -> tuple[int, int]:
        """The best candidate and path of the largest ridge that is not clearly worse."""
        n_folds, n_ridges = len(losses), len(self.ridges)
        bests, curves = [], []
        for r in range(n_ridges):
            of_ridge = losses[:, r::n_ridges]
            flat = first_minimum(folds.mean(of_ridge))
            alpha, path, _ = np.unravel_index(flat, of_ridge.shape[1:])
            bests.append((int(alpha) * n_ridges + r, int(path)))
            curves.append(of_ridge.reshape(n_folds, -1)[:, flat])
        return bests[first_within_paired_error(np.transpose(curves), folds)]


@dataclass(frozen=True, eq=False)
class CountSearch:
    """Classical PCovR over alpha x the number of components."""

    counts: Literal["scree", "cv"] | tuple[int, ...]  # ascending
    alphas: Alphas
    max_components: int | None
    ridges: tuple[float, ...] = (0.0,)
    loss: str = "y"
    path_length: int = _MOST_COUNTS

    @property
    def needs_folds(self) -> bool:
        return any(_has_choices(options) for options in (self.counts, self.alphas))

    @property
    def most_components(self) -> float:
        return (self.max_components or np.inf) if isinstance(self.counts, str) else max(self.counts)

    def candidates(self, sample: Sample) -> list[Candidate]:
        alphas = sample.alphas(self.alphas)
        if self.alphas == "cv":
            values = {*map(float, alphas), *_EVEN_ALPHA_GRID}
            alphas = [np.asarray(alpha) for alpha in sorted(values, reverse=True)]
        settings = [Setting(alpha, 0.0, sample.outcomes) for alpha in alphas]
        path = CountPath(self._counts(sample, settings))
        return [Candidate(setting, (path,)) for setting in settings]

    def choose(self, squared: np.ndarray | None, folds: FoldWeights) -> Pick:
        """The least mean loss, with ties going to fewer components."""
        place, candidate = 0, 0
        if squared is not None:
            means = folds.mean(np.sqrt(squared.mean(axis=-1)))[:, 0, :].T
            place, candidate = map(int, np.unravel_index(first_minimum(means), means.shape))
        places = np.array([place])
        return Pick(candidate, 0, places, places, places)

    def _counts(self, sample: Sample, settings: list[Setting]) -> np.ndarray:
        if not isinstance(self.counts, str):
            return np.array(self.counts)
        most = self.max_components or scree_limit(sample.n_predictors)
        most = max(1, min(most, sample.n_predictors, int(sample.n_rows) - 2))
        if self.counts == "cv":
            return np.arange(1, (most if self.max_components else min(most, _MOST_COUNTS)) + 1)
        setting = settings[0]
        if len(settings) > 1:  # as in R, the scree test runs first, at the ML alpha
            setting = Setting(sample.alphas("ml")[0], 0.0, sample.outcomes)
        return scree_count(sample.leading_sigma(setting, most + 1) ** 2, most)[..., None]


Search = PenaltySearch | CountSearch


def _has_choices(options: str | tuple[float, ...]) -> bool:
    return options == "cv" if isinstance(options, str) else len(options) > 1


def has_many_settings(search: Search) -> bool:
    return _has_choices(search.alphas) or len(search.ridges) > 1
