"""Refit a model at fixed settings to many resamples of the same rows, in stacks.

Once its settings are fixed, each of the three models is the same two steps: compute the components
at one `Setting` of alpha and the ridge, and shrink or drop each by the factors of one "path". A
resample is a fold that holds nothing out, so both steps run on stacks (batched arrays) of
resamples, as they do on stacks of folds. Only the small arrays that result are then finished one by
one, on the host, where they launch no GPU kernels.

In shapes, K counts the resamples of a stack, n the rows of one, N all rows, P the predictors, Q the
outcomes and R the components.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcovr_gpu.backend import Backend, to_numpy
from pcovr_gpu.solver.data import Fold, Problem, ScaledFold, scale_folds
from pcovr_gpu.solver.factorise import (
    Basis,
    Factorisation,
    Factoriser,
    Intent,
    ResampleProducts,
    Setting,
    weights_from,
)
from pcovr_gpu.solver.models.classical import CountSearch
from pcovr_gpu.solver.models.compact import CompactSearch
from pcovr_gpu.solver.models.published import PenaltyPath, PenaltySearch
from pcovr_gpu.solver.primitives import slices, stack
from pcovr_gpu.solver.solution import (
    FormedComponents,
    Solution,
    Storage,
    count_components,
    solution_of_formed,
)
from pcovr_gpu.solver.tune import CountPath, Estimate, FittedOutcomes, FoldWeights


@dataclass(frozen=True, eq=False)
class FixedModel:
    """A model that has nothing left to tune."""

    setting: Setting
    path: CountPath | PenaltyPath  # of one model, or of one for each outcome
    intent: Intent

    @classmethod
    def of(cls, search: CompactSearch | PenaltySearch | CountSearch) -> "FixedModel":
        """Return the only candidate of a `search` that `search_at` has made for resamples."""
        if isinstance(search, CompactSearch):
            assert search.fixed_ridges is not None
            intent = Intent(least_ridge=min(search.ridges), only_shrinks=True)
            setting = search.setting(search.fixed_ridges[None, :])
            return cls(setting, CountPath(np.array(search.counts)), intent)
        alpha, [ridge] = float(search.alphas[0]), search.ridges
        path: CountPath | PenaltyPath
        if isinstance(search, PenaltySearch):
            path = PenaltyPath(np.asarray(search.lams), search.adaptives[0], search.max_components)
        else:
            path = CountPath(np.array(search.counts))
        intent = Intent(alpha, ridge, search.most_components)
        return cls(Setting(np.asarray(alpha), ridge), path, intent)


@dataclass(frozen=True, eq=False)
class _Solved:
    """The components of one resample on the host, before any product with X."""

    dual: bool  # whether `vectors` run over the n rows, and not over the P predictors
    sigma: np.ndarray
    factors: np.ndarray  # (R, 1 or Q)
    # The coefficients (d, Q), if only those are kept. Otherwise the loadings (d, R), followed by
    # the weights (d, R) or, if there are `scales`, by the `y_term` (d, Q) of `weights_from`.
    vectors: np.ndarray
    y_loadings: np.ndarray | None = None  # (R, Q)
    y_cross: np.ndarray | None = None  # (R, Q)
    x_products: np.ndarray | None = None  # (R, R)
    scales: np.ndarray | None = None  # (R,)


def refit(
    model: FixedModel,
    factoriser: Factoriser,
    resamples: Sequence[np.ndarray],
    storage: Storage,
    host: Backend,
) -> Iterator[tuple[int, Problem, Estimate[None]]]:
    """Fit `model` to each of `resamples`, which list rows of the factoriser's unweighted problem.

    A resample may repeat a row only if X is tall. Yields each resample's position in `resamples`,
    its own problem and its estimate, both on the `host`. That problem has all N rows, weighted by
    how often the resample holds each. Rows outside the resample have scores of 0.
    """
    problem, keeps_components = factoriser.problem, storage.keep != "coefficients"
    solve = partial(_solve_stack, model, problem.backend, keeps_components=keeps_components)
    by_size = sorted(range(len(resamples)), key=lambda number: len(resamples[number]))
    for part in slices(len(resamples), factoriser.plan.folds_per_pass):
        numbers = by_size[part]
        folds = scale_folds(problem, [Fold(resamples[number], np.arange(0)) for number in numbers])
        solved: dict[int, _Solved] = {}
        for positions, results in factoriser.apply_to_scaled(solve, folds, model.intent):
            solved.update(zip(positions, results, strict=True))

        own_problems = _problems_on_host(problem, folds, host)
        multipliers = np.stack([own.scaling.multiplier for own in own_problems])
        products = ResampleProducts(problem, folds, multipliers)
        mapped = products.transpose_times({k: s.vectors for k, s in solved.items() if s.dual})
        mapped |= {
            k: s.vectors * (multipliers[k, :, None] > 0) for k, s in solved.items() if not s.dual
        }
        # Loadings that run over the rows (`dual`) are the scores themselves. Otherwise the scores
        # are X times the weights.
        scores = {k: s.vectors[:, : len(s.factors)] for k, s in solved.items() if s.dual}
        if keeps_components:
            scores |= products.times(
                {k: mapped[k][:, len(s.factors) :] for k, s in solved.items() if not s.dual}
            )

        for k, (fold, own) in enumerate(zip(folds, own_problems, strict=True)):
            if keeps_components:
                formed = _formed(solved[k], mapped.pop(k), scores[k], fold.fold, len(own.Y))
                solution = solution_of_formed(own, formed, solved[k].factors, storage.rotation)
            else:
                solution = Solution(mapped.pop(k), None, None, None)
            yield numbers[k], own, _estimate(model, own, solved[k], solution)


def _solve_stack(
    model: FixedModel, backend: Backend, stacked: Factorisation, *, keeps_components: bool
) -> list[_Solved]:
    """Compute the components of a stack of resamples, and bring them to the host together."""
    if model.intent.only_shrinks:  # Such a model uses only a few leading components.
        assert isinstance(stacked, Basis)
        stacked = replace(stacked, truncates=True, iterates=False)
    components = stacked.components(model.setting, model.path.wanted)
    device_factors = model.path.factors(components.sigma)
    sigma, factors = backend.to_numpy(components.sigma, device_factors)
    counts = list(map(count_components, factors))
    most = max(counts)
    weights, y_loadings = components.weights[..., :most], components.y_loadings[:, :most, :]

    if not keeps_components:
        coordinates = weights @ (device_factors[:, :most, :] * y_loadings)
        coefficients = to_numpy(stacked.expand(coordinates))
        return [
            _Solved(stacked.dual, sigma[k], factors[k, :R], coefficients[k])
            for k, R in enumerate(counts)
        ]

    # Deriving the weights from the loadings halves the product with X.
    derives_weights = components.weight_terms is not None
    second, scales = components.weight_terms or (weights, components.sigma)
    loadings, second, scales, y_loadings, y_cross, x_products = backend.to_numpy(
        stacked.expand(components.x_loadings[..., :most]),
        stacked.expand(second),
        scales,
        y_loadings,
        y_loadings if components.y_cross is None else components.y_cross[:, :most, :],
        stacked.loading_products(components, most),
    )
    return [
        _Solved(
            dual=stacked.dual,
            sigma=sigma[k],
            factors=factors[k, :R],
            vectors=np.hstack([loadings[k, :, :R], second[k, :, : None if derives_weights else R]]),
            y_loadings=y_loadings[k, :R],
            y_cross=y_cross[k, :R],
            x_products=x_products[k, :R, :R],
            scales=scales[k, :R] if derives_weights else None,
        )
        for k, R in enumerate(counts)
    ]


def _problems_on_host(
    problem: Problem, folds: Sequence[ScaledFold], host: Backend
) -> list[Problem]:
    """Return each resample as a problem of its own, whose column statistics are on the `host`."""
    names = ["mean", "multiplier", "total_variance", "n_varying"]
    if problem.scaling.effects is not None:
        names.append("effects")
    variances, *stacks = problem.backend.to_numpy(
        stack([fold.x_variance for fold in folds]),
        *(stack([getattr(fold.scaling, name) for fold in folds]) for name in names),
    )
    problems = []
    for k, fold in enumerate(folds):
        on_host = {name: host.asarray(each[k]) for name, each in zip(names, stacks, strict=True)}
        own = replace(
            problem,
            X=replace(problem.X, backend=host),
            weights=np.bincount(fold.fold.train, minlength=len(problem.Y)).astype(float),
            scaling=replace(fold.scaling, **on_host),
            x_variance=host.asarray(variances[k]),
            n_varying=int(on_host["n_varying"]),
            removal=fold.removal,
        )
        problems.append(own)
    return problems


def _formed(
    solved: _Solved, mapped: np.ndarray, scores: np.ndarray, fold: Fold, n_rows: int
) -> FormedComponents:
    """Gather one resample's components. `mapped` holds `solved.vectors` over the predictors."""
    loadings, weights = np.hsplit(mapped, [len(solved.factors)])
    if solved.scales is not None:
        weights = weights_from(loadings, solved.y_loadings, weights, solved.scales)
    all_scores = np.zeros((n_rows, scores.shape[1]))
    all_scores[fold.train] = scores
    return FormedComponents(
        weights, all_scores, loadings, solved.y_loadings, solved.y_cross, solved.x_products
    )


def _estimate(
    model: FixedModel, problem: Problem, solved: _Solved, solution: Solution
) -> Estimate[None]:
    """Join the `solution` of a resample with the record of a fit that has tuned nothing."""
    return Estimate(
        solution=solution,
        n_components=len(solved.factors),
        sigma=solved.sigma[solved.sigma > 0],
        alpha=model.setting.alpha.item(),
        is_truncated=False,
        outcomes=FittedOutcomes(problem.Y, *problem.outcome_moments(problem.Y)),
        folds=FoldWeights.equal(0),
        tuning=None,
    )
