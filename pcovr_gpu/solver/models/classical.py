"""Classical Principal Covariate Regression, of de Jong and Kiers: R components, none shrunk.

It has the same components as the published method, which `published.py` derives: the eigenvectors
of M = w1² CC' + w2² S². In place of the soft threshold, it keeps the first R of them unshrunk.

Alpha weighs summarising X against predicting Y. A "path" is a list of L models on the same
components, which here differ in how many they keep. Q counts the outcomes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pcovr_gpu.solver.factorise import Setting
from pcovr_gpu.solver.routes import Route
from pcovr_gpu.solver.solution import count_components, solution_of
from pcovr_gpu.solver.tune import (
    Alphas,
    Candidate,
    CountPath,
    Estimate,
    FoldWeights,
    GridInputs,
    Pick,
    PreparedSet,
    Tuned,
    cross_validate,
    first_minimum,
    has_choices,
    scree_count,
    scree_limit,
    whole_request,
)

# For alpha="cv" these are tried, beside the alphas that the published method tries.
_EVEN_ALPHA_GRID = tuple(np.linspace(0.05, 1, 20).round(2).tolist())
_MOST_COUNTS = 100  # The most components that n_components="cv" tries by default.


def fit_classical(
    route: Route, sets: "Sequence[PreparedSet[CountSearch]]"
) -> list[list[Estimate[Tuned]]]:
    """Tune and fit classical PCovR to each training set, with arguments as for `fit_published`."""
    factorisations = route.factorise_sets(list(map(whole_request, sets)))
    tunings = cross_validate(route, sets, factorisations)
    return [
        [_fit_at_chosen_count(training_set, tuned) for tuned in tunings_of_set]
        for training_set, tunings_of_set in zip(sets, tunings, strict=True)
    ]


def _fit_at_chosen_count(training_set: "PreparedSet[CountSearch]", tuned: Tuned) -> Estimate[Tuned]:
    """Compute the chosen number of components on all rows of a training set, and the model."""
    [pick], storage = tuned.picks, training_set.storage
    setting, path = tuned.chosen(pick)
    components = tuned.all_rows.components(setting, path.wanted)
    factors = path.at(tuned.chosen_values(pick)).factors(components.sigma)
    factors = factors[0, ...]  # All rows are held as a stack of one fold. This drops that axis.
    n_components = count_components(factors)  # It is less than was chosen if X has a lower rank.
    solution = solution_of(
        training_set.X.problem,
        tuned.all_rows.factorisation,
        components,
        factors[:n_components, :],
        storage.n_components_to_store(n_components, n_components),
        storage.rotation,
    )
    return tuned.estimate(solution, n_components, components)


@dataclass(frozen=True, eq=False)
class CountSearch:
    """The grid of alpha and the number of components that classical PCovR tries."""

    counts: Literal["scree", "cv"] | tuple[int, ...]  # ascending
    alphas: Alphas
    max_components: int | None
    # Cross-validation and the memory plan ask these of every search. Here they never vary.
    ridges: tuple[float, ...] = (0.0,)
    loss: str = "y"
    path_length: int = _MOST_COUNTS

    @property
    def needs_folds(self) -> bool:
        """Whether it compares models on held-out rows."""
        return has_choices(self.counts) or has_choices(self.alphas)

    @property
    def most_components(self) -> float:
        """An upper bound on the number of components that is known before any fit."""
        if isinstance(self.counts, str):
            return self.max_components or np.inf
        return max(self.counts)

    def candidates(self, inputs: GridInputs) -> list[Candidate]:
        """List a candidate for each alpha, all with the same path of numbers of components."""
        alphas = inputs.alphas(self.alphas)
        if self.alphas == "cv":
            values = {*map(float, alphas), *_EVEN_ALPHA_GRID}
            alphas = [np.asarray(alpha) for alpha in sorted(values, reverse=True)]
        settings = [Setting(alpha, 0.0, inputs.outcomes) for alpha in alphas]
        path = CountPath(self._counts_to_try(inputs, settings))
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
        return Pick(candidate, path=0, places=places, minimum=places, one_se=places)

    def _counts_to_try(self, inputs: GridInputs, settings: list[Setting]) -> np.ndarray:
        """Return the listed numbers of components, all up to a limit, or that of the scree test."""
        if not isinstance(self.counts, str):
            return np.array(self.counts)
        max_count = self.max_components or scree_limit(inputs.n_predictors)
        max_count = max(1, min(max_count, inputs.n_predictors, int(inputs.n_rows) - 2))
        if self.counts == "cv":
            if not self.max_components:
                max_count = min(max_count, _MOST_COUNTS)
            return np.arange(1, max_count + 1)
        setting = settings[0]
        if len(settings) > 1:  # As in R's PCovR, the scree test uses the maximum-likelihood alpha.
            setting = Setting(inputs.alphas("ml")[0], 0.0, inputs.outcomes)
        sigma = inputs.all_rows.leading_sigma(setting, max_count + 1)
        return scree_count(sigma**2, max_count)[..., None]
