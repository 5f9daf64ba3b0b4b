"""The result of a cross-validated search over paths of models, for one Y or for a batch of them.

A "candidate" is one setting of alpha and the ridge, which fixes the components. A "path" is a list
of L models on those components, which differ in how many they keep or in lam, the penalty that
removes weak ones. The "last fit" is the fit of all rows after tuning. Q counts the outcomes.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.solver.eigen import Wanted
from pcovr_gpu.solver.factorise import Basis, Components, Factorisation, Projection, Setting
from pcovr_gpu.solver.routes import Approximation
from pcovr_gpu.solver.solution import Solution
from pcovr_gpu.solver.tune.losses import Candidate
from pcovr_gpu.solver.tune.paths import Path
from pcovr_gpu.solver.tune.prepared_set import Estimate, FittedOutcomes
from pcovr_gpu.solver.tune.rules import FoldWeights


class CachedFactorisation:
    """The factorisation of all training rows, with a cache of its last components.

    The grid of lam and the final model ask for the same components, unless the search `has_choice`
    of several settings.
    """

    def __init__(self, factorisation: Factorisation, *, has_choice: bool) -> None:
        self.factorisation, self.has_choice = factorisation, has_choice
        self._components = lru_cache(maxsize=1)(factorisation.components)
        self._projection = lru_cache(maxsize=1)(factorisation.project)

    def components(self, setting: Setting, wanted: Wanted) -> Components:
        """Compute the components at `setting`: the `wanted` ones, and possibly more."""
        return self._components(setting, self._as_cache_key(wanted))

    def project(self, setting: Setting, wanted: Wanted) -> Projection:
        """Compute the scores of the held-out rows at `setting`."""
        return self._projection(setting, self._as_cache_key(wanted))

    def leading_sigma(self, setting: Setting, count: int) -> np.ndarray:
        """Return the `count` largest singular values (..., count) at `setting`, on the host."""
        if count == 1 and self.has_choice and isinstance(self.factorisation, Basis):
            return to_numpy(self.factorisation.largest_sigma(setting))
        # The same call as will be made for the final model leaves its result in the cache.
        has_held_out_rows = self.factorisation.held_out.shape[-2] > 0
        decompose = self.project if has_held_out_rows else self.components
        return to_numpy(decompose(setting, Wanted(count=count)).sigma)[..., :count]

    def _as_cache_key(self, wanted: Wanted) -> Wanted:
        """Ask for all components if they are computed anyway, so that any request is cached."""
        return wanted if self.factorisation.truncates else Wanted()


@dataclass(frozen=True, eq=False)
class Pick:
    """What a search chose: a candidate, one of its paths, and a position on that path.

    `places` has one position, or one for each outcome. `minimum` and `one_se` are the positions
    of the least loss, and of the simplest model within one standard error of it.
    """

    candidate: int
    path: int
    places: np.ndarray
    minimum: np.ndarray
    one_se: np.ndarray


@dataclass(frozen=True, eq=False)
class Tuned:
    """What one search tried, and what it chose. For a batch of Y, arrays have a leading axis B."""

    all_rows: CachedFactorisation
    outcomes: FittedOutcomes
    candidates: list[Candidate]
    picks: list[Pick]  # one for each Y of the batch
    folds: FoldWeights
    squared_losses: np.ndarray | None  # (..., folds, candidates, paths, L, Q), if there are folds
    approximation: Approximation | None = None  # what `all_rows` is, if the last fit iterates

    def refined(self, approximation: Approximation | None) -> "Tuned":
        """Return this record with a route's `approximation` of all rows, if it has made one."""
        if approximation is None:
            return self
        all_rows = CachedFactorisation(approximation.basis, has_choice=False)
        return replace(self, all_rows=all_rows, approximation=approximation)

    def chosen(self, pick: Pick) -> tuple[Setting, Path]:
        """Return the setting and the path of `pick`."""
        candidate = self.candidates[pick.candidate]
        return candidate.setting, candidate.paths[pick.path]

    def chosen_values(self, pick: Pick) -> np.ndarray:
        """Return the lam or count (..., 1, 1 or Q) at each Y's own place on the path of `pick`."""
        _, path = self.chosen(pick)
        leading_axes = (*self.outcomes.values.shape[:-2], 1)  # All rows are a stack of one fold.
        places = np.stack([each.places for each in self.picks]).reshape(*leading_axes, -1)
        values = np.broadcast_to(path.values, (*leading_axes, path.values.shape[-1]))
        return np.take_along_axis(values, places, axis=-1)

    def estimate(
        self, solution: Solution, n_components: int, components: Components
    ) -> "Estimate[Tuned]":
        """Join the final model of a single Y with this record of its tuning."""
        setting, _ = self.chosen(self.picks[0])
        n_coordinates = self.all_rows.factorisation.held_out.shape[-1]
        return Estimate(
            solution=solution,
            n_components=n_components,
            sigma=components.positive_sigma(),
            alpha=setting.alpha.item(),
            is_truncated=components.sigma.shape[1] < n_coordinates,
            outcomes=self.outcomes,
            folds=self.folds,
            tuning=self,
        )

    def predictions(self) -> np.ndarray:
        """Predict the held-out rows (B, m, Q), for each Y of a batch by its own pick."""
        by_path = {}  # Each path that any Y has picked is solved once, for the whole batch.
        for key, pick in {(pick.candidate, pick.path): pick for pick in self.picks}.items():
            setting, path = self.chosen(pick)
            projection = self.all_rows.project(setting, path.wanted)
            factors = path.at(self.chosen_values(pick)).factors(projection.sigma)
            by_path[key] = to_numpy(projection.scores @ (factors * projection.y_loadings))
        picked = [by_path[pick.candidate, pick.path][b, 0] for b, pick in enumerate(self.picks)]
        return self.outcomes.in_units_of_y(np.stack(picked))
