"""The factorised route, which is exact: it decomposes XX', X'X or X itself.

Training sets have no work in common here, so those of a list are served one after another. The
folds within one set are stacked, and factorised together. A "ridge" is a value of the ridge
penalty, and a "basis" holds what components follow from: the singular values of X, and U'Y for its
left singular vectors U.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

import numpy as np

from pcovr_gpu.solver.factorise import Basis, Factorisation, Intent, Span
from pcovr_gpu.solver.ridge import (
    Inverses,
    RidgeErrors,
    RidgeGrid,
    as_columns,
    filled,
    held_out_sets,
)
from pcovr_gpu.solver.routes.protocol import (
    FOLD_AXIS,
    BasesRequest,
    FoldsRequest,
    Losses,
    PreparedX,
    RidgeRequest,
    Route,
    WholeRequest,
    joined_over_folds,
)
from pcovr_gpu.solver.routes.rows_basis import AllRows, RowsBasis


class Factorised(Route):
    """The `Route` that factorises X. It reports one step of progress for each factorisation."""

    can_leave_one_out: ClassVar[bool] = True
    serves_other_outcomes: ClassVar[bool] = True
    counts_passes: ClassVar[bool] = False

    def __init__(self, report_progress: Callable[[int], None]) -> None:
        self._report_progress = report_progress

    def factorise_sets(self, requests: Sequence[WholeRequest]) -> list[Factorisation]:
        factorisations = []
        for request in requests:
            factoriser = request.X.factoriser.with_outcomes(request.Y)
            factorisations.append(factoriser.whole(request.intent))
            self._report_progress(1)
        return factorisations

    def score_folds(self, requests: Sequence[FoldsRequest]) -> list[Losses]:
        return [factorised_losses(request, self._report_progress) for request in requests]

    def prepare_ridges(self, X: PreparedX, least_ridge: float) -> None:
        """Factorise all rows, unless an earlier factorisation is accurate enough."""
        if X.for_ridges is not None:
            if X.smallest_reliable_ridge <= least_ridge:
                return
            X.for_ridges = None  # This frees its memory for the new one.
            X.factoriser.forget()
        basis = X.factoriser.whole(Intent(least_ridge=least_ridge, only_shrinks=True))
        assert isinstance(basis, Basis)
        X.for_ridges = _Spans(X, basis)
        self._report_progress(1)

    def ridge_errors(self, requests: Sequence[RidgeRequest]) -> Iterator[RidgeErrors]:
        """Compute the errors by closed formulas, which need no factorisation of any fold."""
        for request in requests:
            spans: _Spans = request.X.for_ridges
            splits, gammas = request.splits, spans.all_rows.gammas(request.ridges)
            grids = [
                RidgeGrid(
                    spans.of_rows(pattern.rows, keep=request.caches_for_next_batch),
                    held_out_sets(pattern.rows, splits.groups, splits.folds),
                    as_columns(pattern.standard.values),
                    gammas,
                    spans.inverses if request.caches_for_next_batch else None,
                )
                for pattern in request.outcomes.patterns
            ]
            yield RidgeErrors(
                request.outcomes, grids, caches_errors=not request.caches_for_next_batch
            )
            self._report_progress(len(splits.folds))

    def bases(self, requests: Sequence[BasesRequest]) -> list[Iterator[RowsBasis]]:
        return [_exact_bases(request) for request in requests]


def factorised_losses(request: FoldsRequest, report_progress: Callable[[int], None]) -> Losses:
    """Factorise the folds of `request` in stacks, score each stack, and restore their order."""
    factoriser = request.X.factoriser.with_outcomes(request.Y)

    def score(stacked: Factorisation) -> Losses:
        losses = request.score(stacked)
        report_progress(losses[0].shape[FOLD_AXIS])
        return losses

    positions, by_stack = zip(*factoriser.apply(score, request.folds, request.intent), strict=True)
    order = np.argsort(np.concatenate(positions))
    return [losses.take(order, axis=FOLD_AXIS) for losses in joined_over_folds(by_stack)]


class _Spans:
    """The factorisation of all rows of one training set, and the spans of subsets of those rows.

    A span is an orthonormal basis of all that X and the confounds can fit in some rows. `inverses`
    caches the small systems by which rows are left out, so that permutations can reuse them.
    """

    def __init__(self, X: PreparedX, basis: Basis) -> None:
        self.all_rows = AllRows(X.problem, Span.of(X.problem, basis), basis)
        self.inverses = Inverses(X.factoriser.plan.room_for_inverses)
        self._kept: dict[bytes, Span] = {}  # by the bytes of their row numbers

    def of_rows(self, rows: np.ndarray, *, keep: bool) -> Span:
        """Derive the span of some `rows`. With `keep`, it is stored for the next call."""
        whole = self.all_rows.span
        if len(rows) == len(whole.members):
            return whole
        span = self._kept.get(rows.tobytes()) or whole.restricted(rows)
        if keep:
            self._kept[rows.tobytes()] = span
        return span


def _exact_bases(request: BasesRequest) -> Iterator[RowsBasis]:
    """Yield the basis of each subset of the rows that `request` lists, and then that of all."""
    spans: _Spans = request.X.for_ridges
    all_rows, outcomes = spans.all_rows, request.outcomes
    for rows in (*request.subsets, all_rows.span.members):
        span = spans.of_rows(rows, keep=request.caches_for_next_batch)
        Y = filled(outcomes.Y, span, request.ridges * all_rows.gamma_per_ridge)
        yield RowsBasis(
            span, all_rows.basis_for(span, Y, outcomes.deviation), Y, outcomes.deviation
        )
