"""The compact model: a ridge penalty does all the shrinking, and a few components stay unshrunk.

It is the published method (see `published.py`) without its penalty lam, with only the first few
components, and with X'X + γI in place of X'X. Let X = U S V', C = U'Y and H = S (S² + γI)^-½, and
let w1² and w2² weigh predicting Y and summarising X. The components are the leading eigenvectors E
of

    M = w1² HCC'H + w2² H²S²

Their weights are W = V (S² + γI)^-½ E, and the coefficients are WW'X'Y. With all components, that
is ridge regression. A "ridge" of 1 makes γ the mean eigenvalue of X'X. The fit has four steps:

1. Prepare ridge regression on all rows of X.
2. Choose the ridge by the held-out error of ridge regression, which needs no components.
3. At that ridge, choose the number of components by their held-out error in folds.
4. Compute that many components on all rows.

Outcomes are tuned as a batch (B, N, Q) of B "versions" of Y, each with its own choices. A plain fit
has one version. If each outcome gets a model, each is a version, and so is each permutation of it
in a test. G counts the ridges that are tried.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.solver.factorise import Basis, Setting
from pcovr_gpu.solver.ridge import OutcomeBatch
from pcovr_gpu.solver.routes import BasesRequest, RidgeRequest, Route, RowsBasis
from pcovr_gpu.solver.solution import count_components, solution_of
from pcovr_gpu.solver.tune import (
    BatchPredictions,
    CountPath,
    Estimate,
    FittedOutcomes,
    FoldWeights,
    PreparedSet,
    first_minima,
    losses_by_count,
)

COMPACT_RIDGES = tuple(np.geomspace(100, 1e-6, 33).tolist())  # the grid for ridge="cv"
_NEGLIGIBLE_LOSS = 0.005  # With `prefers_fewer`, further components must add more than this to R².


@dataclass(frozen=True, eq=False)
class CompactSearch:
    """The ridges and the numbers of components that the compact model tries."""

    counts: tuple[int, ...]  # the numbers of components, ascending
    alpha: float
    ridges: tuple[float, ...]  # descending
    ridge_per_outcome: bool = False
    # Whether to take the fewest components that are not clearly worse than the best number.
    prefers_fewer: bool = False
    fixed_ridges: np.ndarray | None = None  # (1,) or (Q,) of `ridges`, to take without a search
    # Whether the held-out residuals are needed even for permutations, or at `fixed_ridges`.
    keeps_residuals: bool = False

    @property
    def needs_folds(self) -> bool:
        """Whether it holds rows out."""
        return self.fixed_ridges is None or self.keeps_residuals

    def setting(self, ridges: np.ndarray) -> Setting:
        """Return the setting of alpha and the ridge, at the chosen `ridges` (..., Q).

        Components are common to all outcomes, so they get the weakest ridge. An outcome with a
        stronger one is shrunk further within them.
        """
        outcome_ridges = ridges if self.ridge_per_outcome else None
        least = np.asarray(ridges.min(axis=-1))
        return Setting(np.asarray(self.alpha), least, outcome_ridges=outcome_ridges)


@dataclass(frozen=True, eq=False)
class CompactTuning:
    """What the compact model chose, and the held-out results behind that. Each step adds its own.

    In an `Estimate`, which is of one version of Y, the arrays lack their axis B.
    """

    ridges: np.ndarray  # (B, Q)
    ridge_losses: np.ndarray | None = None  # (B, G, Q) mean squared errors, in standard units
    residuals: np.ndarray | None = None  # (B, N, Q) of ridge regression at `ridges`, in y's units
    n_components: np.ndarray | None = None  # (B,)
    count_losses: np.ndarray | None = None  # (B, folds, counts) mean squared errors

    def of_version(self, b: int) -> "CompactTuning":
        """Return the choices and the results of version `b` of Y."""
        arrays = {name: array[b] for name, array in vars(self).items() if array is not None}
        return CompactTuning(**arrays)


CompactSet = PreparedSet[CompactSearch]


def fit_compact(route: Route, sets: Sequence[CompactSet]) -> list[list[Estimate[CompactTuning]]]:
    """Tune and fit the compact model to each training set.

    A plain fit has one set, and a nested evaluation one for each outer fold. The `route` does all
    work on X, by factorising it or by iterating. Each set gets a list of estimates: one of all its
    outcomes, or one for each if they are to have separate models.
    """
    # Step 1. For now it need only be accurate at the strongest ridge. It usually is at all ridges.
    for training_set in sets:
        route.prepare_ridges(training_set.X, training_set.search.ridges[0])

    # Steps 2 and 3.
    tunings = _tune(route, sets)

    # Step 4.
    return [
        [_fit_version(training_set, tuning, all_rows, b) for b in range(len(tuning.ridges))]
        for training_set, (tuning, all_rows) in zip(sets, tunings, strict=True)
    ]


def _tune(route: Route, sets: Sequence[CompactSet]) -> list[tuple[CompactTuning, RowsBasis]]:
    """Take steps 2 and 3. Return each set's choices, and the basis of all its rows for step 4."""
    batches = [_outcome_batch(training_set) for training_set in sets]
    tunings = _choose_ridges(route, sets, batches)

    # Step 1 took the fastest way, which can be too coarse for weak ridges. If such ridges have
    # turned out to matter, steps 1 and 2 are repeated, accurately down to the weakest ridge.
    for k, training_set in enumerate(sets):
        search = training_set.search
        if _next_weaker_ridge(search, tunings[k]) < training_set.X.smallest_reliable_ridge:
            route.prepare_ridges(training_set.X, search.ridges[-1])
            [tunings[k]] = _choose_ridges(route, [training_set], [batches[k]])

    # For step 3, components must be computed in each fold. That takes a basis of the fold: the
    # singular values of its rows of X, with C = U'Y.
    requests = [
        BasesRequest(
            training_set.X,
            batch,
            [fold.train for fold in training_set.splits.count_folds],
            tuning.ridges,
            training_set.search.setting(tuning.ridges),
            training_set.search.counts[-1],
            caches_for_next_batch=training_set.is_permuted,
        )
        for training_set, batch, tuning in zip(sets, batches, tunings, strict=True)
    ]
    return list(map(_choose_counts, sets, tunings, route.bases(requests)))


def _outcome_batch(training_set: CompactSet) -> OutcomeBatch:
    """Gather the columns of Y of all searches, which are alike in all else, as one batch."""
    Y = np.stack([training_set.Y[..., columns] for columns, _ in training_set.searches])
    return OutcomeBatch.of(Y.reshape(-1, *Y.shape[-2:]), training_set.X.problem)


def _choose_ridges(
    route: Route, sets: Sequence[CompactSet], batches: Sequence[OutcomeBatch]
) -> list[CompactTuning]:
    """Take step 2: choose each set's ridges by the held-out error of ridge regression."""
    if not sets[0].search.needs_folds:  # If any set of a list has fixed ridges, all have.
        return list(map(_at_fixed_ridges, sets, batches))
    requests = [
        RidgeRequest(
            training_set.X,
            batch,
            training_set.search.ridges,
            training_set.splits,
            best=partial(_best_ridges, training_set.search),
            caches_for_next_batch=training_set.is_permuted,
        )
        for training_set, batch in zip(sets, batches, strict=True)
    ]
    tunings = []
    for training_set, errors in zip(sets, route.ridge_errors(requests), strict=True):
        search, losses = training_set.search, errors.losses()
        positions = _best_ridges(search, losses)
        ridges = np.array(search.ridges)[positions]
        if training_set.is_permuted and not search.keeps_residuals:
            tunings.append(CompactTuning(ridges))
        else:
            tunings.append(CompactTuning(ridges, losses, errors.residuals(positions)))
    return tunings


def _at_fixed_ridges(training_set: CompactSet, batch: OutcomeBatch) -> CompactTuning:
    """Give every version of Y the ridges that were fixed in advance, as they are in resamples."""
    ridges = training_set.search.fixed_ridges
    assert ridges is not None
    return CompactTuning(np.broadcast_to(ridges, batch.deviation.shape))


def _best_ridges(search: CompactSearch, losses: np.ndarray) -> np.ndarray:
    """Return the positions (B, Q) in the grid of the ridges with the least `losses` (B, G, Q)."""
    if search.fixed_ridges is not None:
        positions = np.array([search.ridges.index(ridge) for ridge in search.fixed_ridges])
    elif search.ridge_per_outcome:
        positions = first_minima(losses, axis=1)
    else:
        positions = first_minima(losses.mean(axis=-1, keepdims=True), axis=1)
    return np.broadcast_to(positions, (losses.shape[0], losses.shape[2]))


def _next_weaker_ridge(search: CompactSearch, tuning: CompactTuning) -> float:
    """Return the next weaker ridge of the grid after those chosen. Its loss must be right too."""
    position = int(np.sum(np.array(search.ridges) >= tuning.ridges.min()))
    return search.ridges[min(position, len(search.ridges) - 1)]


def _choose_counts(
    training_set: CompactSet, tuning: CompactTuning, bases: Iterator[RowsBasis]
) -> tuple[CompactTuning, RowsBasis]:
    """Take step 3 for one set. `bases` yields each fold's basis, and last that of all rows."""
    search, folds = training_set.search, training_set.splits.count_folds
    if folds:
        setting = search.setting(tuning.ridges)
        losses = np.stack([losses_by_count(next(bases), f, setting, search.counts) for f in folds])
        weights = FoldWeights.of(folds, training_set.X.problem.weights)
        best = first_minima(weights.mean(losses), axis=1)
        if search.prefers_fewer:
            excess = losses - np.take_along_axis(losses, best[None, :, None], axis=2)
            is_as_good = weights.mean(excess) <= _NEGLIGIBLE_LOSS + weights.error(excess)
            best = np.argmax(is_as_good, axis=1)
        counts = np.array(search.counts)[best]
        tuning = replace(tuning, count_losses=np.moveaxis(losses, 0, 1))
    else:
        counts = np.full(len(tuning.ridges), search.counts[0])
    all_rows = next(bases)
    all_rows.warn_of_rounding(tuning.ridges.min(), int(counts.max()))
    return replace(tuning, n_components=counts), all_rows


def _fit_version(
    training_set: CompactSet, tuning: CompactTuning, all_rows: RowsBasis, b: int
) -> Estimate[CompactTuning]:
    """Take step 4 for version `b` of Y: compute its components on all rows, and its model."""
    problem, storage = training_set.X.problem, training_set.storage
    basis, setting, path, outcomes = _at_choices(training_set, tuning, all_rows, b)
    components = basis.components(setting, path.wanted)
    factors = path.factors(components.sigma)  # 1 for a component that is kept, and else 0
    factors = factors[0, ...]  # All rows are held as a stack of one fold. This drops that axis.
    n_components = count_components(factors)
    n_stored = storage.n_components_to_store(n_components, n_components)
    solution = solution_of(
        problem, basis, components, factors[:n_components, :], n_stored, storage.rotation
    )
    return Estimate(
        solution=solution,
        n_components=n_components,
        sigma=all_rows.reliable_sigma(components, n_components),
        alpha=setting.alpha.item(),
        is_truncated=all_rows.is_truncated(components),
        outcomes=outcomes,
        folds=FoldWeights.of(training_set.splits.count_folds, problem.weights),
        tuning=tuning.of_version(b),
    )


def predict_compact(route: Route, training_set: CompactSet) -> BatchPredictions:
    """Tune the model for each of a set's permuted outcomes, and predict the set's new rows.

    In place of step 4, only the scores of those rows are computed, and no coefficients.
    """
    route.prepare_ridges(training_set.X, training_set.search.ridges[0])
    [(tuning, all_rows)] = _tune(route, [training_set])
    basis, setting, path, outcomes = _at_choices(training_set, tuning, all_rows, slice(None))
    projection = training_set.X.holding_out(basis, training_set.new_rows).project(
        setting, path.wanted
    )
    loadings = path.factors(projection.sigma) * projection.y_loadings
    values = outcomes.in_units_of_y(to_numpy(projection.scores @ loadings)[:, 0])
    # The versions are ordered by search, and then by permutation. Each search has its own columns
    # of Y, and these are now put side by side again.
    values = np.concatenate(np.split(values, len(training_set.searches)), axis=-1)
    first_search = slice(len(training_set.Y))
    residuals = None if tuning.residuals is None else tuning.residuals[first_search]
    return BatchPredictions(values, all_rows.Y[first_search], residuals)


def _at_choices(
    training_set: CompactSet, tuning: CompactTuning, all_rows: RowsBasis, versions: int | slice
) -> tuple[Basis, Setting, CountPath, FittedOutcomes]:
    """Select the basis, the ridge, the number of components and the outcomes of some `versions`.

    Axes of length 1 are added for the folds, since all rows count as one fold, and for the models
    of the `CountPath`, since it holds only the chosen number of components.
    """
    assert tuning.n_components is not None
    Y = all_rows.Y[versions]
    mean, _ = training_set.X.problem.outcome_moments(Y)
    return (
        all_rows.of_versions(versions),
        training_set.search.setting(tuning.ridges[versions, None]),
        CountPath(tuning.n_components[versions, None, None]),
        FittedOutcomes(Y, mean, all_rows.deviation[versions]),
    )
