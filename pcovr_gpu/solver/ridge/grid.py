"""Score a grid of ridges on held-out rows, and fill in outcomes that some rows lack.

Outcomes come as a batch Y (B, N, Q) of B sets, such as permutations, with N rows and Q outcomes.
For the regression they are laid side by side as the J = B Q columns of W (N, J), whose rows carry
the square roots of their weights. G counts the ridges, each given as the γ that is added to the
diagonal of X'X. A "gap" is a missing outcome. A "span" is an orthonormal basis of all that the
mean, the confounds and X can fit in some training rows, which are its "members".
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcovr_gpu.backend import Array, namespace, resolve_backend, take, to_numpy
from pcovr_gpu.solver.data import (
    Confounds,
    Fold,
    observed_patterns,
)
from pcovr_gpu.solver.factorise import Span, fixed_directions
from pcovr_gpu.solver.primitives import slices
from pcovr_gpu.solver.ridge.hat import ConfoundAdjustedHat, Hat, Inverses

# The most values in a temporary array of `residuals_without_x`, which has no memory plan to ask.
_HOST_BLOCK_SIZE = 50_000


@dataclass(frozen=True, eq=False)
class HeldOutSets:
    """S sets of m rows each, which are held out one set at a time."""

    rows: np.ndarray  # (S, m) row numbers
    scored: np.ndarray  # (S, m) whether a row counts in the loss, and is not merely left out


def held_out_sets(
    members: np.ndarray, groups: np.ndarray | None, folds: Sequence[Fold]
) -> list[HeldOutSets]:
    """List the sets of `members` to hold out, with sets of equal size gathered in one item.

    A set is what one of `folds` does not train on. Without folds it is one of the `groups` (N,),
    and without groups it is a single row.
    """
    if not folds and groups is None:
        return [HeldOutSets(members[:, None], np.ones((len(members), 1), dtype=bool))]
    by_size = defaultdict(list)
    if groups is not None and not folds:
        ordered = members[np.argsort(groups[members], kind="stable")]
        for rows in np.split(ordered, np.flatnonzero(np.diff(groups[ordered])) + 1):
            by_size[len(rows)].append((rows, np.ones(len(rows), dtype=bool)))
    for fold in folds:
        rows = np.setdiff1d(members, fold.train)
        by_size[len(rows)].append((rows, np.isin(rows, fold.test)))
    usable = [pairs for size, pairs in by_size.items() if 0 < size < len(members)]
    if not usable:
        raise ValueError(
            "No rows can be held out to choose the ridge: an outcome is observed in one group or "
            "fold only. Use other groups or folds, or leave that outcome out."
        )
    return [
        HeldOutSets(
            rows=np.array([rows for rows, _ in pairs]),
            scored=np.array([scored for _, scored in pairs]),
        )
        for pairs in usable
    ]


def as_columns(Y: np.ndarray) -> np.ndarray:
    """Lay a batch of outcomes (B, N, Q) side by side, as one matrix (N, B Q)."""
    return np.moveaxis(Y, 0, 1).reshape(Y.shape[1], -1)


def as_batches(W: np.ndarray, n_batches: int) -> np.ndarray:
    """Undo `as_columns`: split a matrix (n, B Q) into a batch (B, n, Q)."""
    return np.moveaxis(W.reshape(len(W), n_batches, -1), 1, 0)


# Part of a grid's results: some held-out sets, a slice of the ridges, and the errors of those sets
# at those ridges, with shape (sets, rows of a set, ridges, J).
_Piece = tuple[HeldOutSets, slice, Array]


class RidgeGrid:
    """The held-out errors of ridge regression of `W` (N, J) on `span`, at each of `gammas` (G,)."""

    def __init__(
        self,
        span: Span,
        sets: list[HeldOutSets],
        W: np.ndarray,
        gammas: Array,
        inverses: Inverses | None,
    ) -> None:
        self.span, self.sets, self.gammas = span, sets, gammas
        self.regression = ConfoundAdjustedHat(span, W, inverses)
        self.n_columns = W.shape[1]
        self._cached_pieces: list[_Piece] = []

    def losses(self, *, keep: bool) -> np.ndarray:
        """Return the mean squared errors (G, J).

        With `keep`, the errors are cached for `residuals` if they fit in the span's `block_size`.
        """
        backend, n_ridges = self.span.backend, self.gammas.shape[0]
        n_held_out = sum(sets.rows.size for sets in self.sets)
        should_cache = keep and n_held_out * n_ridges * self.n_columns <= self.span.block_size
        sums = backend.zeros((n_ridges, self.n_columns))
        for sets, ridges, errors in self._errors_in_pieces(self.gammas):
            if should_cache:
                self._cached_pieces.append((sets, ridges, errors))
            squares = backend.xp.reshape(errors * errors, (sets.rows.size, -1))
            total = backend.asarray(sets.scored.ravel()) @ squares
            sums[ridges, :] += backend.xp.reshape(total, (-1, self.n_columns))
        scored_weight = sum(self.span.weights[sets.rows[sets.scored]].sum() for sets in self.sets)
        return to_numpy(sums).astype(np.float64) / scored_weight

    def residuals(self, chosen: np.ndarray) -> np.ndarray:
        """Return the weighted held-out errors (N, J), with each column at its own ridge.

        `chosen` (J,) holds positions in `gammas`. Rows that are never held out get NaN.
        """
        pieces: Iterable[_Piece] = self._cached_pieces
        if not self._cached_pieces:
            distinct, chosen = np.unique(chosen, return_inverse=True)
            pieces = self._errors_in_pieces(take(self.gammas, distinct, axis=0))
        residuals = np.full((len(self.span.weights), self.n_columns), np.nan)
        for sets, ridges, errors in pieces:
            columns = np.flatnonzero((chosen >= ridges.start) & (chosen < ridges.stop))
            picked = _errors_at_ridges(errors, chosen[columns] - ridges.start, columns)
            residuals[np.ix_(sets.rows[sets.scored], columns)] = picked[sets.scored.ravel()]
        return residuals

    def _errors_in_pieces(self, gammas: Array) -> Iterator[_Piece]:
        """Yield the errors of all sets at all `gammas`, in pieces that fit in `block_size`."""
        span, n_ridges = self.span, gammas.shape[0]
        # This exceeds J if confounds are removed from Y alone: they are then regressed on X too.
        n_regressed = self.regression.hat.W.shape[1]
        for sets in self.sets:
            set_size = sets.rows.shape[1]
            max_ridges = span.block_size // (max(set_size, span.size) * n_regressed)
            ridges_per_piece = min(n_ridges, max(1, max_ridges))
            values_per_set = set_size * (span.size + set_size + ridges_per_piece * n_regressed)
            for ridges in slices(n_ridges, max_ridges):
                for part in slices(len(sets.rows), span.block_size // values_per_set):
                    piece = HeldOutSets(sets.rows[part], sets.scored[part])
                    yield piece, ridges, self.regression.residuals(piece.rows, gammas[ridges])
        self.regression.hat.release()


def residuals_without_x(
    Y: np.ndarray,
    weights: np.ndarray,
    confounds: Confounds | None,
    groups: np.ndarray | None,
    folds: Sequence[Fold],
) -> np.ndarray:
    """Return the held-out residuals (B, N, Q) of a model of `Y` that does not use X.

    That model predicts from the mean, and from the `confounds` if they are removed from Y. Rows
    are held out as `held_out_sets` says.
    """
    host, root_weights = resolve_backend(Y), np.sqrt(weights)[:, None]
    residuals = np.empty(Y.shape)
    predictors = None
    if confounds is not None and confounds.in_y:
        # A span regresses only on confounds that are marked as removed from X, so mark them so.
        predictors = replace(confounds, in_x=True)
    for columns, is_observed in observed_patterns(Y[0]):
        rows, outcomes = np.flatnonzero(is_observed), Y[..., columns]
        fixed = fixed_directions(predictors, rows, weights)
        no_s, no_u = np.zeros(0), np.zeros((len(weights), 0))
        span = Span(host, _HOST_BLOCK_SIZE, weights, predictors, rows, fixed, no_s, no_u)
        # Subtracting one observed row keeps a large mean from costing digits.
        W = as_columns(np.nan_to_num(outcomes - outcomes[:, rows[:1]]) * root_weights)
        # With no X to shrink, a grid of any one ridge will do.
        grid = RidgeGrid(span, held_out_sets(rows, groups, folds), W, np.ones(1), None)
        first_ridge = np.zeros(W.shape[1], int)
        residuals[..., columns] = as_batches(grid.residuals(first_ridge) / root_weights, len(Y))
    return residuals


# A function that predicts the gaps for `filled`. It takes the outcomes (B, N, Q), their weighted
# residuals W (N, J) from the mean and confounds, the numbers of the rows that lack them, and each
# column's γ (J,). W is 0 in those rows, so their errors (gaps, J) are minus the predictions.
GapErrors = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def filled(
    Y: np.ndarray, span: Span, gammas: np.ndarray, gap_errors: GapErrors | None = None
) -> np.ndarray:
    """Return a copy of `Y` (B, N, Q) in which ridge regression has filled the members' gaps.

    Each outcome is predicted from its observed rows at its own ridge in `gammas` (B, Q). At that
    ridge, regression on the filled outcome then equals regression on the observed rows alone.
    """
    if gap_errors is None:
        gap_errors = partial(_gap_errors_from_hat, span)
    Y, members = Y.copy(), span.members
    for columns, is_observed in observed_patterns(Y[0]):
        observed, gaps = members[is_observed[members]], members[~is_observed[members]]
        if len(gaps) == 0:
            continue
        outcomes, root_weights = Y[..., columns], np.sqrt(span.weights)[:, None]
        baseline = _prediction_without_x(outcomes, span, observed)
        W = np.zeros(outcomes.shape)
        W[:, observed] = (outcomes - baseline)[:, observed] * root_weights[observed]
        errors = gap_errors(outcomes, as_columns(W), gaps, gammas[:, columns].ravel())
        outcomes[:, gaps] = baseline[:, gaps] - as_batches(errors, len(Y)) / root_weights[gaps]
        Y[..., columns] = outcomes
    return Y


def _gap_errors_from_hat(
    span: Span, Y: np.ndarray, W: np.ndarray, gaps: np.ndarray, gammas: np.ndarray
) -> np.ndarray:
    """Compute the `GapErrors` of a factorised `span`, by holding out all `gaps` as one set."""
    distinct, chosen = np.unique(gammas, return_inverse=True)
    errors = Hat(span, span.backend.asarray(W)).residuals(
        gaps[None], span.backend.asarray(distinct)
    )
    return _errors_at_ridges(errors, chosen, np.arange(len(chosen)))


def _prediction_without_x(Y: np.ndarray, span: Span, rows: np.ndarray) -> np.ndarray:
    """Predict `Y` (B, N, Q) in every row from the mean and the confounds, as fitted on `rows`."""
    weights = span.weights[rows]
    mean = np.broadcast_to((weights @ Y[:, rows] / weights.sum())[:, None], Y.shape)
    if span.confounds is None:
        return mean
    return np.asarray(mean + span.confounds.removal(rows, span.weights).effect(Y))


def _errors_at_ridges(errors: Array, ridges: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Pick k `columns` from the `errors` (S, m, G, J) of S sets of m rows, each at its own ridge.

    `ridges` (k,) holds positions on the axis G. The result (S m, k) is on the host.
    """
    n_sets, set_size, _, n_columns = errors.shape
    flat = namespace(errors).reshape(errors, (n_sets * set_size, -1))
    return to_numpy(take(flat, ridges * n_columns + columns, axis=1)).astype(np.float64)
