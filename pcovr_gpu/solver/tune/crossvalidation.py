"""Cross-validate on the device and choose: one factorisation a fold serves every candidate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pcovr_gpu.backend import namespace, to_numpy
from pcovr_gpu.solver.data import Fold, Problem
from pcovr_gpu.solver.eigen import Wanted
from pcovr_gpu.solver.factorise import (
    Basis,
    Components,
    Factorisation,
    Factoriser,
    Intent,
    Setting,
    Span,
)
from pcovr_gpu.solver.tune.alpha import alpha_from_ratio
from pcovr_gpu.solver.tune.candidates import Pick, Sample, Search, has_many_settings, is_saturated
from pcovr_gpu.solver.tune.compact import (
    CompactChoice,
    CompactSearch,
    CompactTuner,
    Splits,
    compact_setting,
)
from pcovr_gpu.solver.tune.losses import Candidate, squared_losses
from pcovr_gpu.solver.tune.paths import CountPath, Path
from pcovr_gpu.solver.tune.rules import FoldWeights

_LEAST_SIZE_TO_TRUNCATE = 1000
_MOST_SHARE_TO_TRUNCATE = 0.025


@dataclass(frozen=True, eq=False)
class Tuned:
    """The result of a search for one set of outcomes."""

    candidates: list[Candidate]
    squared_losses: np.ndarray | None  # (folds, candidates, paths, L, Q)
    pick: Pick
    folds: FoldWeights
    compact: CompactChoice | None = None  # with a batch of one

    @property
    def setting(self) -> Setting:
        return self.candidates[self.pick.candidate].setting

    @property
    def path(self) -> Path:
        return self.candidates[self.pick.candidate].paths[self.pick.path]

    @property
    def model(self) -> Path:
        """The chosen place on the path: one, or one for each outcome."""
        return replace(self.path, values=self.path.values[..., self.pick.places])


class WholeSample:
    """The factorisation of all rows. It remembers its last components: the grid and the final fit
    ask for the same ones, unless there is a choice of settings."""

    def __init__(self, factorisation: Factorisation, *, has_choice: bool = False) -> None:
        self.factorisation, self.has_choice = factorisation, has_choice
        self._components = lru_cache(maxsize=1)(factorisation.components)

    def components(self, setting: Setting, wanted: Wanted) -> Components:
        return self._components(setting, wanted if self.factorisation.truncates else Wanted())

    def leading_sigma(self, setting: Setting, count: int) -> np.ndarray:
        if count == 1 and self.has_choice and isinstance(self.factorisation, Basis):
            return to_numpy(self.factorisation.largest_sigma(setting))
        return to_numpy(self.components(setting, Wanted(count=count)).sigma)[..., :count]


def tune(
    factoriser: Factoriser,
    search: Search,
    folds: Sequence[Fold],
    outcome_sets: Sequence[slice],
    advance: Callable[[int], None],
) -> tuple[WholeSample, list[Tuned]]:
    """Run `search` for each set of outcomes. `advance` hears of every fold that is done."""
    problem = factoriser.problem
    truncate, least_ridge = _should_truncate(factoriser, search), min(search.ridges)
    only_alpha = _alpha_known_in_advance(factoriser, search) if len(outcome_sets) == 1 else None
    whole = WholeSample(
        factoriser.whole(Intent(only_alpha, least_ridge, truncate)),
        has_choice=has_many_settings(search) or len(outcome_sets) > 1,
    )
    sizes = problem.n_varying, problem.free_rows
    groups = [
        search.candidates(Sample(whole.factorisation, outcomes, *sizes, whole.leading_sigma))
        for outcomes in outcome_sets
    ]
    advance(1)
    weights = FoldWeights.of(folds, problem.weights)
    if not search.needs_folds:
        return whole, [Tuned(g, None, search.choose(None, weights), weights) for g in groups]
    if len(groups) == len(groups[0]) == 1:
        only_alpha = groups[0][0].setting.alpha.item()

    def score(stacked: Factorisation) -> list[np.ndarray]:
        losses = [losses_of_stack(stacked, group, search.loss) for group in groups]
        advance(len(losses[0]))
        return losses

    intent = Intent(only_alpha, least_ridge, truncate)
    numbers, by_stack = zip(*factoriser.apply(score, folds, intent), strict=True)
    order = np.argsort(np.concatenate(numbers))
    tables = [np.concatenate(parts)[order] for parts in zip(*by_stack, strict=True)]
    return whole, [
        Tuned(g, t, search.choose(t, weights), weights) for g, t in zip(groups, tables, strict=True)
    ]


def tune_compact(
    factoriser: Factoriser,
    search: CompactSearch,
    splits: Splits,
    Y: np.ndarray,
    outcome_sets: Sequence[slice],
) -> tuple[Problem, WholeSample, list[Tuned]]:
    """As `tune`, from one factorisation. `Y` may have gaps, which the problem gets filled."""
    problem = factoriser.problem
    basis = factoriser.whole(Intent(least_ridge=search.ridges[-1]))
    assert isinstance(basis, Basis)
    span = Span.of(problem, basis, problem.whole.train)
    tuner = CompactTuner(span, basis, splits, problem.y_rounding)
    choice = tuner.tune(np.stack([Y[:, each] for each in outcome_sets]), search, keep=True)
    basis = tuner.basis
    if np.isnan(Y).any():
        Y, deviation = np.hstack(list(choice.Y)), choice.deviation.reshape(1, -1)
        basis = tuner.with_outcomes(span, Y[None], deviation)
        mean = problem.weights @ Y / problem.weights.sum()
        problem = replace(problem, Y=Y, y_mean=mean, y_deviation=deviation[0])
    first, found = np.array([0]), []
    for b, outcomes in enumerate(outcome_sets):
        setting = compact_setting(search, choice.ridges[b], outcomes)
        candidate = Candidate(setting, (CountPath(choice.counts[b : b + 1]),))
        pick = Pick(0, 0, first, first, first)
        found.append(Tuned([candidate], None, pick, choice.count_weights, choice.of_batch(b)))
    return problem, WholeSample(basis), found


def losses_of_stack(folds: Factorisation, candidates: list[Candidate], loss: str) -> np.ndarray:
    """Squared losses (..., candidates, paths, L, Q), brought to the host in one read."""
    losses = [squared_losses(folds, candidate, loss) for candidate in candidates]
    return to_numpy(namespace(losses[0]).stack(losses, axis=-4)).astype(np.float64)


def _alpha_known_in_advance(factoriser: Factoriser, search: Search) -> float | None:
    problem = factoriser.problem
    if len(search.ridges) > 1:
        return None
    if search.alphas == "ml" and is_saturated(problem.free_rows, problem.n_varying):
        return float(alpha_from_ratio(1.0, problem.n_varying, problem.Y.shape[1]))
    if not isinstance(search.alphas, str) and len(search.alphas) == 1:
        return search.alphas[0]
    return None


def _should_truncate(factoriser: Factoriser, search: Search) -> bool:
    if factoriser.solver != "auto":
        return factoriser.solver == "truncated"
    backend, size = factoriser.problem.backend, min(factoriser.problem.X.shape)
    few = search.most_components <= _MOST_SHARE_TO_TRUNCATE * size
    return (few and size >= _LEAST_SIZE_TO_TRUNCATE) or size > backend.library.eigh_limit(
        backend.device
    )
