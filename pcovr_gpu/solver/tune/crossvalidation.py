"""Cross-validate paths of models: one factorisation of each fold serves every candidate.

This is Algorithm 2 of the paper, for the published method and for classical PCovR. The route
factorises the folds, `losses.py` scores them, and each model's own search makes the choice.

A "candidate" is one setting of alpha and the ridge, which fixes the components. A "path" is a list
of L models that shrink or drop those components differently. Q counts the outcomes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from pcovr_gpu.backend import namespace, to_numpy
from pcovr_gpu.solver.factorise import Factorisation, Intent
from pcovr_gpu.solver.routes import FoldsRequest, Losses, Route, WholeRequest
from pcovr_gpu.solver.tune.alpha import ML_NEEDS_ALL_AXES, alpha_from_ratio, is_saturated
from pcovr_gpu.solver.tune.losses import Candidate, squared_losses
from pcovr_gpu.solver.tune.prepared_set import BatchPredictions, FittedOutcomes, PreparedSet
from pcovr_gpu.solver.tune.rules import FoldWeights
from pcovr_gpu.solver.tune.searches import GridInputs, PathSearch, has_choices
from pcovr_gpu.solver.tune.tuned import CachedFactorisation, Tuned

SearchT = TypeVar("SearchT", bound=PathSearch)


@dataclass(frozen=True, eq=False)
class _Grids:
    """The candidates of each search of one training set, as laid out on all its rows."""

    all_rows: CachedFactorisation
    by_search: list[list[Candidate]]


def cross_validate(
    route: Route, sets: Sequence[PreparedSet[SearchT]], factorisations: Sequence[Factorisation]
) -> list[list[Tuned]]:
    """Run each search of each training set, given the `factorisations` of all the sets' rows.

    The folds of all sets reach the route as one list. If the sets have no folds, their settings are
    fixed, so each search returns its only setting.
    """
    grids = list(map(_lay_out_grids, sets, factorisations))
    if not sets[0].splits.folds:
        return [_choose(each, grid, None) for each, grid in zip(sets, grids, strict=True)]
    losses = route.score_folds(list(map(_folds_request, sets, grids)))
    return list(map(_choose, sets, grids, losses))


def predict_from_paths(route: Route, training_set: PreparedSet[SearchT]) -> BatchPredictions:
    """Tune a model for each of a set's permuted outcomes, and predict the set's new rows.

    That takes only the scores of those rows, and no coefficients.
    """
    X = training_set.X
    [whole] = route.factorise_sets([whole_request(training_set)])
    whole = X.holding_out(whole, training_set.new_rows)
    [searches] = cross_validate(route, [training_set], [whole])
    values = np.concatenate([tuned.predictions() for tuned in searches], axis=-1)
    return BatchPredictions(values, searches[0].outcomes.values)


def whole_request(training_set: PreparedSet[SearchT]) -> WholeRequest:
    """Ask the route for the factorisation of all rows of a training set."""
    X, problem = training_set.X, training_set.X.problem
    estimates_alpha = training_set.search.alphas == "ml" and not is_saturated(
        problem.free_rows, problem.n_varying
    )
    return WholeRequest(
        X,
        training_set.Y,
        training_set.splits.folds,
        intent_of(training_set),
        why_all_axes=ML_NEEDS_ALL_AXES if estimates_alpha else "",
    )


def intent_of(training_set: PreparedSet[SearchT]) -> Intent:
    """Say how the factorisations of a set will be used, so that they can take shortcuts."""
    search = training_set.search
    return Intent(_only_alpha(training_set), min(search.ridges), search.most_components)


def _only_alpha(training_set: PreparedSet[SearchT]) -> float | None:
    """Return alpha if only one setting will be fitted and is known in advance, and else None."""
    problem, search = training_set.X.problem, training_set.search
    if len(training_set.searches) > 1 or len(search.ridges) > 1:
        return None
    if search.alphas == "ml" and is_saturated(problem.free_rows, problem.n_varying):
        return float(alpha_from_ratio(1.0, problem.n_varying, problem.Y.shape[1]))
    if not isinstance(search.alphas, str) and len(search.alphas) == 1:
        return search.alphas[0]
    return None


def _lay_out_grids(training_set: PreparedSet[SearchT], factorisation: Factorisation) -> _Grids:
    """List each search's candidates. They come from all rows, so that all folds try the same."""
    problem, searches, first = training_set.X.problem, training_set.searches, training_set.search
    has_choice = has_choices(first.alphas) or len(first.ridges) > 1 or len(searches) > 1
    all_rows = CachedFactorisation(factorisation, has_choice=has_choice)
    by_search = [
        search.candidates(GridInputs(all_rows, columns, problem.n_varying, problem.free_rows))
        for columns, search in searches
    ]
    return _Grids(all_rows, by_search)


def _folds_request(training_set: PreparedSet[SearchT], grids: _Grids) -> FoldsRequest:
    """Ask the route for the held-out losses of all candidates, in each fold of a training set."""
    intent, candidates = intent_of(training_set), grids.by_search[0]
    if not training_set.is_permuted and len(grids.by_search) == len(candidates) == 1:
        # An alpha that was estimated from all rows is known by now.
        intent = replace(intent, only_alpha=candidates[0].setting.alpha.item())
    score = partial(_score, grids.by_search, training_set.search.loss)
    return FoldsRequest(training_set.X, training_set.Y, training_set.splits.folds, intent, score)


def _score(by_search: list[list[Candidate]], loss: str, folds: Factorisation) -> Losses:
    """Compute each search's squared losses (..., folds, candidates, paths, L, Q) in `folds`."""
    xp = namespace(folds.held_out)
    # The losses are stacked on the device, so that one read serves all candidates of a search.
    return [
        to_numpy(xp.stack([squared_losses(folds, each, loss) for each in candidates], axis=-4))
        for candidates in by_search
    ]


def _choose(
    training_set: PreparedSet[SearchT], grids: _Grids, losses: Losses | None
) -> list[Tuned]:
    """Let each search of a training set choose from its `losses`, for each Y of any batch."""
    problem, tunings = training_set.X.problem, []
    folds = FoldWeights.of(training_set.splits.folds, problem.weights)
    for k, (columns, search) in enumerate(training_set.searches):
        Y, squared = training_set.Y[..., columns], None if losses is None else losses[k]
        picks = [
            search.choose(None if squared is None else squared[b], folds)
            for b in np.ndindex(Y.shape[:-2])
        ]
        outcomes = FittedOutcomes(Y, *problem.outcome_moments(Y))
        tunings.append(Tuned(grids.all_rows, outcomes, grids.by_search[k], picks, folds, squared))
    return tunings
