"""What cross-validation needs of a model's search, and what a search gets to lay out its grid.

A search tries "candidates", which are settings of alpha and the ridge. Each has "paths" of L models
on the same components. Alpha weighs summarising X against predicting the Q outcomes.
"""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.solver.factorise import Basis
from pcovr_gpu.solver.tune.alpha import alpha_from_ratio, error_ratio, is_saturated
from pcovr_gpu.solver.tune.losses import Candidate
from pcovr_gpu.solver.tune.rules import FoldWeights
from pcovr_gpu.solver.tune.tuned import CachedFactorisation, Pick

Alphas = Literal["ml", "cv"] | tuple[float, ...]

# For alpha="cv", each of these ratios of the error variances of X and Y gives an alpha to try.
_ERROR_RATIO_GRID = tuple(4.0**k for k in range(7))


@dataclass(frozen=True, eq=False)
class GridInputs:
    """What a search needs to know of all training rows in order to lay out its grid."""

    all_rows: CachedFactorisation
    outcomes: slice  # the columns of Y that this search is for
    n_predictors: int  # that vary
    n_rows: float  # less one for each confound

    def alphas(self, alphas: Alphas) -> list[np.ndarray]:
        """Return the alphas to try: those listed, the grid for "cv", or the likeliest for "ml"."""
        basis = self.all_rows.factorisation
        y_norms = to_numpy(basis.summary.outcomes.y_norms)[..., self.outcomes]
        sizes = self.n_predictors, y_norms.shape[-1]
        if alphas == "cv":
            return [alpha_from_ratio(ratio, *sizes) for ratio in _ERROR_RATIO_GRID]
        if alphas != "ml":
            return [np.asarray(alpha) for alpha in alphas]
        if is_saturated(self.n_rows, self.n_predictors):
            return [alpha_from_ratio(1.0, *sizes)]
        assert isinstance(basis, Basis)
        s, C = to_numpy(basis.s)[0], to_numpy(basis.C)[..., self.outcomes]
        ratio = error_ratio(s, C, y_norms.sum(axis=-1), self.n_predictors)
        return [alpha_from_ratio(ratio, *sizes)]


class PathSearch(Protocol):
    """The settings that a model tries in each fold, and its rule for choosing among them."""

    @property
    def alphas(self) -> Alphas: ...

    @property
    def ridges(self) -> tuple[float, ...]: ...

    @property
    def loss(self) -> str:
        """Whether the held-out error is that of "y", or of both outcomes and predictors: "yx"."""

    @property
    def most_components(self) -> float:
        """An upper bound on the number of components that is known before any fit."""

    def candidates(self, inputs: GridInputs) -> list[Candidate]:
        """List the settings to try, each with its paths of models."""

    def choose(self, squared: np.ndarray | None, folds: FoldWeights) -> Pick:
        """Choose from the squared losses (folds, candidates, paths, L, Q), if there are folds."""


def has_choices(options: str | tuple[float, ...]) -> bool:
    """Say whether a parameter has several values to compare."""
    return options == "cv" if isinstance(options, str) else len(options) > 1
