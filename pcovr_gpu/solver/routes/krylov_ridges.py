"""Grow the Krylov spaces of a training set's folds until the best ridge is known.

Strong ridges converge first, and the weakest would take far too many passes. So the spaces grow
only until the best ridge and its next weaker neighbours have converged. But the loss can rise and
then fall again, where y lies along a direction in which X varies little. So the spaces must also
have explored nearly all of y, and no weaker ridge may look better by then. In shapes, G counts the
ridges. A "pattern" is a group of outcomes that are observed in the same rows.

Where the folds have about as many rows as X has columns, the weakest ridges never converge. If X
cannot be factorised either, the search ends with the ridges that have converged, and warns.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from pcovr_gpu.exceptions import TuningWarning, warn_user
from pcovr_gpu.solver.iterate import KrylovSpace, NotConvergedError
from pcovr_gpu.solver.ridge import (
    Check,
    FoldGrid,
    HeldOutFold,
    Pattern,
    RidgeErrors,
    as_columns,
    folds_among,
)
from pcovr_gpu.solver.routes.krylov_spaces import SpacesGrowth, each_once
from pcovr_gpu.solver.routes.protocol import RidgeRequest

# This many ridges beyond the best are scored too. Each need only show that it is worse than the one
# before, so its tolerance for the residual is this many times that of the ridge before it.
_N_WEAKER_NEIGHBOURS = 2
_SLACK_PER_NEIGHBOUR = 10
# The share of y that a space cannot fit yet may hide a signal. It must fall below this times the
# least loss.
_MAX_UNRESOLVED = 0.03
# The weakest ridge's loss is trusted once its squared residual is below this times the least loss.
_MAX_WEAKEST_RESIDUAL = 1e-4


class RidgeGrowth(SpacesGrowth):
    """Grows the folds' spaces until the held-out errors are exact at the ridges that matter."""

    def __init__(self, request: RidgeRequest, *, has_no_other_plan: bool = False) -> None:
        """`has_no_other_plan` says that the fit cannot start over if these spaces do not finish."""
        super().__init__(request.X.for_ridges)
        self._request, self._has_no_other_plan = request, has_no_other_plan
        self._has_a_minimum = False  # whether the best ridge and its neighbours have converged
        gammas = self.spaces.all_rows.gammas(request.ridges)
        self._grids = [
            FoldGrid(self._folds_of(pattern), gammas) for pattern in request.outcomes.patterns
        ]
        self._of_folds = [fold.space for grid in self._grids for fold in grid.folds]
        self._checks: list[Check] = []  # the latest of each grid
        self._n_converged = 0  # of the ridges, counted from the strongest

    def unsettled(self) -> Sequence[KrylovSpace]:
        active = [space for space in self._of_folds if space.size == 0] or self._check_folds()
        if not active:
            return []
        # The space of all rows will be needed next, and grows in these passes at little cost.
        return each_once([*active, *self.unfinished_besides(self._of_folds)])

    def give_up(self, error: NotConvergedError) -> None:
        """Make do with the ridges that have converged, if they hold a minimum, as a last resort."""
        if not (self._has_no_other_plan and self._has_a_minimum):
            raise error
        weakest = self._request.ridges[self._n_converged - 1]
        warn_user(
            f"Ridges below {weakest:.3g} were not compared, since the iterative route did not "
            f"converge for them ({error}) and X cannot be factorised. That is usual where the "
            "folds have about as many rows as X has columns. The chosen ridge is the best of the "
            "others, and its fit is accurate. A list of ridges that ends near it is much faster.",
            TuningWarning,
        )

    def errors(self) -> RidgeErrors:
        """Return the held-out errors at the ridges that have converged."""
        grids = [
            grid.converged(check, self._n_converged)
            for grid, check in zip(self._grids, self._checks, strict=True)
        ]
        return RidgeErrors(self._request.outcomes, grids)

    def _folds_of(self, pattern: Pattern) -> list[HeldOutFold]:
        """Set up the folds of the outcomes of one `pattern`, within the rows that have them."""
        Y, W = self._request.outcomes.Y[..., pattern.columns], as_columns(pattern.standard.values)
        return [
            HeldOutFold(self.spaces.space_of(fold.train, Y), fold, pattern.rows, W)
            for fold in folds_among(pattern.rows, self._request.splits.folds)
        ]

    def _check_folds(self) -> list[KrylovSpace]:
        """Return the spaces of the folds that have not yet converged at the ridges that matter."""
        request = self._request
        self._checks = checks = [grid.check() for grid in self._grids]
        losses = request.outcomes.joined_losses([check.losses for check in checks])
        weakest_chosen = int(request.best(losses).max())
        steps_beyond = np.arange(len(request.ridges)) - weakest_chosen
        slack = _SLACK_PER_NEIGHBOUR ** np.clip(steps_beyond, 0, _N_WEAKER_NEIGHBOURS)
        residuals = np.vstack([check.residuals for check in checks])  # (folds, G)
        has_converged = residuals <= self.spaces.ridge_tolerance * slack
        self._n_converged = int(np.argmin(np.append(has_converged.all(axis=0), False)))

        is_explored = np.concatenate([_has_explored_y(check) for check in checks])
        is_explored |= has_converged[:, -1]
        has_a_minimum = has_converged[:, steps_beyond <= _N_WEAKER_NEIGHBOURS].all(axis=1)
        self._has_a_minimum = bool(has_a_minimum.all())
        return list(compress(self._of_folds, ~(has_a_minimum & is_explored)))


def _has_explored_y(check: Check) -> np.ndarray:
    """Say for each fold whether so little of y is left unexplained that no signal can hide in it.

    Outcomes are standardised, so a loss is a share of y too. Where XX' is nearly singular, the
    solutions at weak ridges swing widely even once y is explored. Their losses then say nothing
    until their own residuals are small.
    """
    least_losses = check.losses.min(axis=0)
    little_is_left = np.all(check.unresolved <= _MAX_UNRESOLVED * least_losses, axis=1)
    is_steady = check.residuals[:, -1] ** 2 <= _MAX_WEAKEST_RESIDUAL * least_losses.max()
    return np.asarray(little_is_left & is_steady)
