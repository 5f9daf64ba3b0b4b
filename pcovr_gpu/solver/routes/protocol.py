"""What a model can ask of a route. A route factorises X or iterates, and knows no model.

Most requests come as a list, with one for each training set, and are answered in the same order.
That is how the folds of a nested evaluation share their passes over X on the iterative route.

A "search" tunes one model. It tries "candidates", which are settings of alpha and the ridge, each
with "paths" of L models on the same components. The "last fit" is the fit of all rows after that.
sigma holds the components' singular values, and the penalty lam removes those that are not above
it. In shapes, N counts a training set's rows, Q the outcomes, R the components, B the versions of Y
(such as permutations) and G the ridges.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from pcovr_gpu.backend import Array
from pcovr_gpu.solver.data import Fold, Problem, Standardised
from pcovr_gpu.solver.factorise import (
    Basis,
    Factorisation,
    Factoriser,
    Intent,
    KeptFactoriser,
    Setting,
)
from pcovr_gpu.solver.ridge import OutcomeBatch, RidgeErrors
from pcovr_gpu.solver.routes.rows_basis import RowsBasis

F = TypeVar("F", bound=Factorisation)

# Held-out losses (..., folds, candidates, paths, L, Q), with one array for each search of a model.
Losses = list[np.ndarray]
FOLD_AXIS = -5


def joined_over_folds(parts: Sequence[Losses]) -> Losses:
    """Join the losses of several folds, or of several stacks of folds, in float64."""
    by_search = zip(*parts, strict=True)
    return [np.concatenate(losses, axis=FOLD_AXIS, dtype=np.float64) for losses in by_search]


@dataclass(eq=False)
class PreparedX:
    """The predictors of one training set, with all that a route has worked out about them.

    A fit that returns to the same rows, as permutations do, brings this object along and so
    repeats none of that work.
    """

    factoriser: Factoriser  # It holds the standardised data and the memory plan.
    will_be_reused: bool = False  # whether another fit of these rows will follow
    # What `Route.prepare_ridges` made: a factorisation or Krylov spaces. Only that route reads it.
    for_ridges: Any = None
    # The Krylov spaces of a last fit that iterates, from `Route.factorise_sets` until it is done.
    for_paths: Any = None
    n_passes: int = 0  # over X, that the iterative route has made for this set

    @property
    def problem(self) -> Problem:
        return self.factoriser.problem

    @property
    def smallest_reliable_ridge(self) -> float:
        """The weakest ridge at which the factorisations so far are accurate. It is mostly 0."""
        return self.factoriser.accurate_from

    def holding_out(self, whole: F, new_rows: Standardised | None) -> F:
        """Return the factorisation of all rows, with any `new_rows` as its held-out rows."""
        if new_rows is None:
            return whole
        assert isinstance(self.factoriser, KeptFactoriser)
        assert isinstance(whole, Basis)
        return replace(whole, held_out=self.factoriser.coordinates(new_rows))


@dataclass(frozen=True, eq=False)
class Splits:
    """What a search holds out: `folds`, or without them each of `groups`, or else single rows."""

    folds: Sequence[Fold] = ()
    groups: np.ndarray | None = None  # (N,)
    count_folds: Sequence[Fold] = ()  # the folds for a second search, of the number of components


@dataclass(frozen=True, eq=False)
class WholeRequest:
    """Asks to factorise all rows, ahead of a `FoldsRequest` for any `folds`."""

    X: PreparedX
    Y: np.ndarray  # (N, Q)
    folds: Sequence[Fold]
    intent: Intent
    # If the model will read every singular value of X: why it does, and what the user can do.
    why_all_axes: str = ""


@dataclass(frozen=True, eq=False)
class ChosenModel:
    """A model that a search has chosen, and that is now to be fitted to all rows."""

    setting: Setting
    factors: Callable[[Array], Array]  # from sigma (1, R) to the shrinkage (1, R, 1 or Q)
    lam: float  # It uses the components whose sigma is above this.
    grid: np.ndarray  # (L,) further values of lam, at which its components are to be counted
    n_leading: int = 0  # at least this many of its components have to be exact


@dataclass(frozen=True, eq=False)
class LastFitRequest:
    """Asks to make the factorisation of all rows accurate for the chosen `models`."""

    X: PreparedX
    models: Sequence[ChosenModel]


@dataclass(frozen=True)
class ComponentCount:
    """An estimate of a model's number of components."""

    value: int
    error: float  # its standard error


@dataclass(frozen=True, eq=False)
class Approximation:
    """What stands for the factorisation of all rows in a last fit that iterates.

    All components of `basis` together give the model's coefficients. Taken singly, only the first
    `n_leading` are components of the model. Each later one blends any number of true components.
    """

    basis: Basis
    n_leading: int
    count: ComponentCount | None  # None if the model uses no more than those leading components
    counts_on_grid: list[int]  # the estimate at each lam of `ChosenModel.grid`


@dataclass(frozen=True, eq=False)
class FoldsRequest:
    """Asks to factorise `folds`, each standardised on its own rows, and to `score` them."""

    X: PreparedX
    Y: np.ndarray  # (N, Q) or (B, N, Q)
    folds: Sequence[Fold]
    intent: Intent
    score: Callable[[Factorisation], Losses]  # It gets a stack of folds, and may run in a thread.


@dataclass(frozen=True, eq=False)
class RidgeRequest:
    """Asks for the held-out errors of ridge regression at each of `ridges`, which descend."""

    X: PreparedX
    outcomes: OutcomeBatch
    ridges: tuple[float, ...]
    splits: Splits
    # From losses (B, G, Q) to the positions of the ridges that would be chosen. A route may leave
    # out ridges that are far weaker than all of those.
    best: Callable[[np.ndarray], np.ndarray]
    caches_for_next_batch: bool  # whether to keep work on X, since more permutations will follow


@dataclass(frozen=True, eq=False)
class BasesRequest:
    """Asks for a basis of each of some `subsets` of the rows, and then for one of all rows.

    Each must give the first `n_components` components at `setting` accurately.
    """

    X: PreparedX
    outcomes: OutcomeBatch
    subsets: list[np.ndarray]  # row numbers
    ridges: np.ndarray  # (B, Q) at which ridge regression fills in missing outcomes
    setting: Setting
    n_components: int
    caches_for_next_batch: bool  # as in `RidgeRequest`


class Route(Protocol):
    """A way to do the work on X for several training sets: by factorising it, or by iterating."""

    # Whether `ridge_errors` can hold out single rows or groups, and not only folds.
    can_leave_one_out: ClassVar[bool]
    # Whether its work on X also serves other outcomes, such as permuted ones.
    serves_other_outcomes: ClassVar[bool]
    # Whether it reports its progress in passes over X, and not in folds.
    counts_passes: ClassVar[bool]

    def __init__(self, report_progress: Callable[[int], None]) -> None: ...

    def factorise_sets(self, requests: Sequence[WholeRequest]) -> list[Factorisation]:
        """Factorise all rows of each set, and fit its outcomes by least squares.

        The result is exact, unless even all rows cannot be factorised. It is then an approximation
        that gives only the largest sigma, and `refine` makes it accurate for the chosen models.
        """

    def refine(self, requests: Sequence[LastFitRequest]) -> list[list[Approximation | None]]:
        """Return what replaces the result of `factorise_sets` in the last fit of each model.

        That is None if the factorisation was exact.
        """
        return [[None] * len(request.models) for request in requests]

    def score_folds(self, requests: Sequence[FoldsRequest]) -> list[Losses]:
        """Return the losses of each request's folds, in the order of those folds."""

    def prepare_ridges(self, X: PreparedX, least_ridge: float) -> None:
        """Prepare for the two methods below, so that they are accurate down to `least_ridge`."""

    def ridge_errors(self, requests: Sequence[RidgeRequest]) -> Iterator[RidgeErrors]:
        """Yield the held-out errors of ridge regression for each request."""

    def bases(self, requests: Sequence[BasesRequest]) -> list[Iterator[RowsBasis]]:
        """Return each request's bases. They come one at a time, since each may be large."""
