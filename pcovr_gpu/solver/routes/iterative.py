"""The iterative route, which answers from Krylov spaces and so needs only products with X.

Each method that iterates has three parts. It makes a `Growth` for each training set, which knows
that set's spaces and when they are large enough. It grows all of them together, in passes over X
that they share. It then reads each set's answer from its spaces.

So if a nested evaluation of the compact model hands over its 10 outer training sets, each with 5
inner folds and all its rows, one pass over X extends all 60 spaces.

The "last fit" is the fit of all rows of a training set, once tuning has chosen the settings.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

from pcovr_gpu.exceptions import MemoryBudgetError
from pcovr_gpu.solver.factorise import Factorisation
from pcovr_gpu.solver.iterate import Growth, grow_together
from pcovr_gpu.solver.ridge import RidgeErrors
from pcovr_gpu.solver.routes.factorised import factorised_losses
from pcovr_gpu.solver.routes.krylov_bases import ComponentGrowth, GapGrowth
from pcovr_gpu.solver.routes.krylov_counts import CountGrowth
from pcovr_gpu.solver.routes.krylov_folds import FoldGrowth
from pcovr_gpu.solver.routes.krylov_last_fit import PATIENT_PASSES, LastFitGrowth, StartGrowth
from pcovr_gpu.solver.routes.krylov_ridges import RidgeGrowth
from pcovr_gpu.solver.routes.krylov_spaces import KrylovSpaces
from pcovr_gpu.solver.routes.protocol import (
    Approximation,
    BasesRequest,
    FoldsRequest,
    LastFitRequest,
    Losses,
    PreparedX,
    RidgeRequest,
    Route,
    WholeRequest,
)
from pcovr_gpu.solver.routes.rows_basis import RowsBasis

logger = logging.getLogger("pcovr_gpu")

_PASSES_BEFORE_FACTORISING = 150  # If the folds need more passes, factorising them is faster.


class Iterative(Route):
    """The `Route` of block Lanczos. It reports one step of progress for each pass over X."""

    can_leave_one_out: ClassVar[bool] = False  # Each set of rows needs a space of its own.
    serves_other_outcomes: ClassVar[bool] = False  # A space grows from the outcomes.
    counts_passes: ClassVar[bool] = True
    has_fallback: ClassVar[bool] = True  # whether a fit that does not converge can be factorised

    def __init__(self, report_progress: Callable[[int], None]) -> None:
        self._report_progress = report_progress

    def factorise_sets(self, requests: Sequence[WholeRequest]) -> list[Factorisation]:
        """Factorise all rows even on this route, as a Krylov space would miss weak components."""
        return [each.X.factoriser.with_outcomes(each.Y).whole(each.intent) for each in requests]

    def score_folds(self, requests: Sequence[FoldsRequest]) -> list[Losses]:
        """Iterate until the losses settle. If a set's losses do not, factorise its folds."""
        max_passes = _PASSES_BEFORE_FACTORISING if self.has_fallback else PATIENT_PASSES
        growths = [FoldGrowth(request, max_passes) for request in requests]
        self._grow(requests, growths)
        losses = []
        for request, growth in zip(requests, growths, strict=True):
            if growth.failure is None:
                request.X.factoriser.routes.add("iterative")
                losses.append(growth.losses())
            else:
                logger.info(
                    "The iterative route did not converge, as %s; factorising the folds",
                    growth.failure,
                )
                losses.append(factorised_losses(request, lambda n_folds: None))
        return losses

    def prepare_ridges(self, X: PreparedX, least_ridge: float) -> None:
        """Make an empty collection of Krylov spaces, unless an earlier search has left one."""
        if X.for_ridges is None:
            X.for_ridges = KrylovSpaces(X.problem, X.factoriser.plan.room_for_bases)
            X.factoriser.routes.add("iterative")

    def ridge_errors(self, requests: Sequence[RidgeRequest]) -> Iterator[RidgeErrors]:
        _start_spaces(requests)
        # Several sets have another plan even without a fallback: each can start over alone, with
        # more memory.
        has_no_other_plan = not self.has_fallback and len(requests) == 1
        growths = [
            RidgeGrowth(request, has_no_other_plan=has_no_other_plan) for request in requests
        ]
        self._grow(requests, growths)
        return (growth.errors() for growth in growths)

    def bases(self, requests: Sequence[BasesRequest]) -> list[Iterator[RowsBasis]]:
        """Fill in any missing outcomes, and grow spaces from the result to hold its components."""
        _start_spaces(requests)
        fillings = [GapGrowth(request) for request in requests]
        self._grow(requests, fillings)
        growths = [ComponentGrowth(each.request, each.filled_outcomes()) for each in fillings]
        self._grow(requests, growths)
        return [growth.bases() for growth in growths]

    def _grow(
        self,
        requests: Sequence[
            WholeRequest | FoldsRequest | LastFitRequest | RidgeRequest | BasesRequest
        ],
        growths: Sequence[Growth],
    ) -> None:
        """Grow the spaces of all training sets in shared passes, and count each set's passes."""
        grow_together(growths, self._report_progress)
        for request, growth in zip(requests, growths, strict=True):
            request.X.n_passes += growth.n_passes


class IterativeWithoutFallback(Iterative):
    """`Iterative` for data that cannot be factorised. It iterates for longer before giving up."""

    has_fallback = False


class IterativeThroughout(IterativeWithoutFallback):
    """`Iterative` for a model that would factorise all rows for its last fit, but cannot."""

    def factorise_sets(self, requests: Sequence[WholeRequest]) -> list[Factorisation]:
        """Start the spaces of all rows and of the folds, and return those of all rows."""
        for request in requests:
            if request.why_all_axes:
                raise MemoryBudgetError(f"X cannot be factorised here, and {request.why_all_axes}")
        growths = [StartGrowth(request) for request in requests]
        self._grow(requests, growths)
        for request, growth in zip(requests, growths, strict=True):
            request.X.for_paths = growth.spaces
            request.X.factoriser.routes.add("iterative")
        return [growth.spaces.whole.as_basis() for growth in growths]

    def refine(self, requests: Sequence[LastFitRequest]) -> list[list[Approximation | None]]:
        """Grow the space of all rows until the fits settle, and then count their components."""
        last_fits = [LastFitGrowth(request) for request in requests]
        self._grow(requests, last_fits)
        counts = [CountGrowth(last_fit) for last_fit in last_fits]
        self._grow(requests, counts)
        for request in requests:
            request.X.for_paths = None
        return [[*count.approximations()] for count in counts]


def _start_spaces(requests: Sequence[RidgeRequest | BasesRequest]) -> None:
    """Tell each set's spaces which outcomes they are to grow from."""
    for request in requests:
        spaces: KrylovSpaces = request.X.for_ridges
        is_one_of_many = len(requests) > 1 and request.X.problem.X.rows is not None
        spaces.use_outcomes(request.outcomes.Y, is_one_of_many=is_one_of_many)
