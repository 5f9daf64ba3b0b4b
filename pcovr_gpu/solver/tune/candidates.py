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

# These grids are searched for ridge="cv", adaptive="cv" and alpha="cv".
RIDGE_GRID = tuple(np.geomspace(3.0, 1e-5, 12).tolist())
ADAPTIVE_GRID = (0.0, 1.0, 2.0, 4.0)
_ERROR_RATIO_GRID = tuple(4.0**k for k in range(7))  # Each ratio gives an alpha.
_EVEN_ALPHA_GRID = tuple(np.linspace(0.05, 1, 20).round(2).tolist())
_LAM_RANGE = 1e-4  # The least lam of the default grid, as a share of the largest singular value.
_MOST_COUNTS = 100  # The most components that n_components="cv" tries by default.


@dataclass(frozen=True, eq=False)
class Sample:
    """What a search needs to know of all training rows in order to set up its grid.

    `leading_sigma` gives the first few singular values of the model at a setting. `outcomes` are
    the columns of Y that this search is for. Arrays may have batch axes.
    """

    factorisation: Factorisation
    outcomes: slice
    n_predictors: int
    n_rows: float
    leading_sigma: Callable[[Setting, int], np.ndarray]

    def alphas(self, alphas: Alphas) -> list[np.ndarray]:
        """The values of alpha to try: those listed, the grid for "cv", or the estimate for "ml"."""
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
    """What a search chose: a candidate, one of its paths, and a position on that path.

    `places` has one position, or one for each outcome. `minimum` and `one_se` are the positions
    that the two rules would choose.
    """

    candidate: int
    path: int
    places: np.ndarray
    minimum: np.ndarray
    one_se: np.ndarray


@dataclass(frozen=True, eq=False)
class PenaltySearch:
    """The grid of alpha, ridge, adaptive and lam that PcovRnnp tries, and its rule of choice.

    `lams` is a count or the values. Without a `rule` nothing is searched, and those values are
    final.
    """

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
        """Whether it compares models on held-out rows."""
        return self.rule is not None

    @property
    def path_length(self) -> int:
        """How many values of lam a path has."""
        return self.lams if isinstance(self.lams, int) else len(self.lams)

    @property
    def most_components(self) -> float:
        """An upper bound on the number of components that is known before any fit.

        The squares of all singular values sum to at most 1, so at most 1 / lam² of them exceed lam.
        """
        least_lam = 0.0 if isinstance(self.lams, int) else float(self.lams.min())
        return min(self.max_components or np.inf, max(least_lam, 1e-9) ** -2)

    def candidates(self, sample: Sample) -> list[Candidate]:
        """A candidate for each alpha and ridge, with a path of lams for each value of adaptive."""
        candidates = []
        for alpha in sample.alphas(self.alphas):
            for ridge in self.ridges:
                setting = Setting(alpha, ridge, sample.outcomes)
                lams = self.lams
                if isinstance(lams, int):
                    largest = sample.leading_sigma(setting, 1).astype(np.float64)
                    lams = largest * np.geomspace(1, _LAM_RANGE, lams)
                paths = (PenaltyPath(lams, power, self.max_components) for power in self.adaptives)
                candidates.append(Candidate(setting, tuple(paths)))
        return candidates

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
        """The best candidate and path, at the largest ridge that is not clearly worse than the
        best.

        `losses` has the shape (folds, candidates, paths, L).
        """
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
    """The grid of alpha and the number of components that classical PCovR tries."""

    counts: Literal["scree", "cv"] | tuple[int, ...]  # ascending
    alphas: Alphas
    max_components: int | None
    ridges: tuple[float, ...] = (0.0,)
    loss: str = "y"
    path_length: int = _MOST_COUNTS

    @property
    def needs_folds(self) -> bool:
        """Whether it compares models on held-out rows."""
        return any(_has_choices(options) for options in (self.counts, self.alphas))

    @property
    def most_components(self) -> float:
        """An upper bound on the number of components that is known before any fit."""
        return (self.max_components or np.inf) if isinstance(self.counts, str) else max(self.counts)

    def candidates(self, sample: Sample) -> list[Candidate]:
        """A candidate for each alpha, all with the same path of numbers of components."""
        alphas = sample.alphas(self.alphas)
        if self.alphas == "cv":
            values = {*map(float, alphas), *_EVEN_ALPHA_GRID}
            alphas = [np.asarray(alpha) for alpha in sorted(values, reverse=True)]
        settings = [Setting(alpha, 0.0, sample.outcomes) for alpha in alphas]
        path = CountPath(self._counts(sample, settings))
        return [Candidate(setting, (path,)) for setting in settings]

    def choose(self, squared: np.ndarray | None, folds: FoldWeights) -> Pick:
        """Choose the least mean loss, with ties going to fewer components.

        `squared` are the losses (folds, candidates, 1, L, Q), or None if nothing was held out.
        """
        place, candidate = 0, 0
        if squared is not None:
            means = folds.mean(np.sqrt(squared.mean(axis=-1)))[:, 0, :].T
            place, candidate = map(int, np.unravel_index(first_minimum(means), means.shape))
        places = np.array([place])
        return Pick(candidate, 0, places, places, places)

    def _counts(self, sample: Sample, settings: list[Setting]) -> np.ndarray:
        """The numbers of components to try: those listed, all up to a limit, or by the scree."""
        if not isinstance(self.counts, str):
            return np.array(self.counts)
        max_count = self.max_components or scree_limit(sample.n_predictors)
        max_count = max(1, min(max_count, sample.n_predictors, int(sample.n_rows) - 2))
        if self.counts == "cv":
            return np.arange(
                1, (max_count if self.max_components else min(max_count, _MOST_COUNTS)) + 1
            )
        setting = settings[0]
        if len(settings) > 1:  # as in R, the scree test runs first, at the ML alpha
            setting = Setting(sample.alphas("ml")[0], 0.0, sample.outcomes)
        return scree_count(sample.leading_sigma(setting, max_count + 1) ** 2, max_count)[..., None]


Search = PenaltySearch | CountSearch


def _has_choices(options: str | tuple[float, ...]) -> bool:
    """Whether a parameter has several values to compare."""
    return options == "cv" if isinstance(options, str) else len(options) > 1


def has_many_settings(search: Search) -> bool:
    """Whether the search tries more than one pair of alpha and ridge."""
    return _has_choices(search.alphas) or len(search.ridges) > 1
