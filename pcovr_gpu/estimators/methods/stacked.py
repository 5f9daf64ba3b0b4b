"""A compact model of each block of X, weighted by what it adds to held-out rows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pcovr_gpu.backend import resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import (
    Blocks,
    TrainingData,
    already_screened,
    check_blocks,
    is_screened,
)
from pcovr_gpu.estimators.engine import (
    ByBlock,
    Fit,
    Part,
    Predicted,
    Stacking,
    Traits,
    Workspace,
    Wrapper,
    budget_of,
    joined,
    screen_in_place,
)
from pcovr_gpu.estimators.methods.compact import Compact
from pcovr_gpu.estimators.methods.crossed import Crossed, CrossedBound, CrossedCompact
from pcovr_gpu.solver.data import observed_patterns
from pcovr_gpu.solver.solution import stacking_weights

T = TypeVar("T")

_SHARE_FOR_COPIES = 0.05  # of the budget, for blocks whose columns are not neighbours


@dataclass(frozen=True, eq=False)
class Stacked(Wrapper):
    inner: Compact
    blocks: Any
    fixed: tuple[Compact, ...] = ()  # in resamples: each block's method, at its own settings

    @property
    def traits(self) -> Traits:
        return self.inner.traits

    @property
    def is_near_ridge(self) -> bool:
        return self.inner.is_near_ridge

    def bind(self, data: TrainingData, work: Workspace) -> "_Stack":
        blocks = check_blocks(self.blocks, None, data.X.shape[1], data.feature_names)
        return _Stack(self, data, work, blocks)

    crossed = bind

    def fixed_at(self, part: Part, *, rotates: bool = False) -> "Stacked":
        """The weights are parameters, as the coefficients are, so each resample has its own."""
        fixed = (self.inner.fixed_at(leaf, rotates=rotates) for leaf in part.leaves)
        return replace(self, fixed=tuple(fixed))

    def component_curves(self, data: TrainingData, work: Workspace) -> list[pd.DataFrame]:
        members = self.bind(data, work).members
        return [curve for m in members for curve in m.method.component_curves(m.data, work)]

    def describe(self, parts: Sequence[Part], *, has_groups: bool) -> Iterator[str]:
        assert parts[0].stacking is not None
        yield (
            f"Each block of predictors ({', '.join(parts[0].stacking.names)}) had a model of its "
            "own. These were stacked, with non-negative weights from a regression on their "
            "held-out predictions in the training subjects (Breiman 1996; Rasero et al. 2021)."
        )
        yield from self.inner.describe(parts[0].leaves, has_groups=has_groups)


@dataclass(eq=False)
class _Stack(CrossedBound):
    method: Stacked
    blocks: Blocks

    def fit(self, Y: np.ndarray) -> Fit:
        return Fit((self.fit_crossed(Y)[0],))

    def hold_out(self, Y: np.ndarray, rows: np.ndarray) -> Predicted:
        (part, crossed), mean = self.fit_crossed(Y), self._without_x(Y, rows)
        assert part.stacking is not None
        added, weights = self._added(part, Y, rows), to_numpy(part.stacking.weights)
        fewer = mean + _summed(added, self._weights_of_fewer(crossed))
        by_block = ByBlock(part.stacking.names, weights, fewer)
        return Predicted(Fit((part,)), mean + _summed(added, weights), by_block=by_block)

    def predict(self, Y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.predict_crossed(Y, rows)[0]

    def fit_crossed(self, Y: np.ndarray) -> tuple[Part, Crossed]:
        data, options = self.data, self.method.inner.options
        # A budget that is too small for the widest block is refused before X is read.
        if not is_screened() and max(self.members, key=lambda m: m.data.X.shape[1]).plain.route:
            backend = options.backend_for(data.X)
            screen_in_place(data, backend, impute=options.impute, max_memory=options.max_memory)
        with already_screened():
            parts, each = zip(*self._of_each(lambda member: member.fit_crossed(Y)), strict=True)
        weights, crossed = self._weighed(each)
        assert self.blocks.of_column is not None
        stacking = Stacking(list(self.blocks.names), self.blocks.of_column, weights, parts)
        return joined(stacking, data.with_outcomes(Y)), crossed

    def predict_crossed(self, Y: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, Crossed]:
        values, each = zip(*self._of_each(lambda m: m.predict_crossed(Y, rows)), strict=True)
        (weights, crossed), mean = self._weighed(each), self._without_x(Y, rows)
        return mean + _summed(np.stack(values, axis=-1) - mean[..., None], weights), crossed

    def with_fewer_blocks(
        self, part: Part, crossed: Crossed, Y: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        weights = self._weights_of_fewer(crossed)
        return _summed(self._added(part, Y, rows), weights), _summed(crossed.of_blocks, weights)

    @property
    def solves_batches(self) -> bool:
        return all(member.solves_batches for member in self.members)

    @cached_property
    def members(self) -> list[CrossedCompact]:
        data, methods = self._as_held_out(), self.method.fixed
        methods = methods or (self.method.inner,) * len(self.blocks.names)
        if (options := self.method.inner.options).cv is not None:  # it may be random, or run out
            pairs = [(data.rows[f.train], data.rows[f.test]) for f in options.folds(data)]
            methods = tuple(replace(m, options=replace(m.options, cv=pairs)) for m in methods)
        budget = budget_of(options.max_memory, resolve_backend(np.empty(0)))
        most = _SHARE_FOR_COPIES * budget / len(methods)
        each = zip(methods, self.blocks.names, self.blocks.columns, strict=True)
        return [m.crossed(data.of_block(name, own, most), self.work) for m, name, own in each]

    def _as_held_out(self) -> TrainingData:
        """A resample holds out all copies of a row together, and a lone group row by row."""
        data = self.data
        if not self.method.fixed:
            return data
        is_alone = data.groups is None or np.ptp(data.groups[data.rows]) == 0
        return replace(data, train=data.rows, groups=None if is_alone else data.groups)

    def _of_each(self, task: Callable[[CrossedCompact], T]) -> Iterator[T]:
        for member in self.members:
            with _naming(member.data.block):
                found = task(member)
            yield found

    def _weighed(self, each: Sequence[Crossed]) -> tuple[np.ndarray, Crossed]:
        """The weights (..., Q, K), and what the whole stack then adds."""
        of_blocks = np.stack([own.added for own in each], axis=-1)
        left = np.mean([own.left for own in each], axis=0)  # they differ if the routes' folds do
        weights = stacking_weights(of_blocks, left, self.data.weights)
        return weights, Crossed(_summed(of_blocks, weights), left, of_blocks)

    def _weights_of_fewer(self, crossed: Crossed) -> np.ndarray:
        """(2, K, Q, K). A block alone is its own model, and the others are weighed anew."""
        assert crossed.of_blocks is not None
        alone = np.eye(len(self.members))[:, None, :]
        left = np.broadcast_to(crossed.left, (len(alone), *crossed.left.shape))
        others = stacking_weights(crossed.of_blocks * (1 - alone[:, None]), left, self.data.weights)
        return np.stack(np.broadcast_arrays(alone, others))

    def _added(self, part: Part, Y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(m, Q, K): what each block's model adds to the mean in other `rows`."""
        pairs = zip(self.members, part.leaves, strict=True)
        values = [member.plain.values_of(Fit((leaf,)), Y, rows) for member, leaf in pairs]
        return np.stack(values, axis=-1) - self._without_x(Y, rows)[..., None]

    def _without_x(self, Y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(..., m, Q): what a model without X predicts of `rows`, less the confounds' effect."""
        data, confounds = self.data, self.data.confounds
        own, weights = Y[..., data.rows, :], data.weights[None]
        found = np.repeat(weights @ np.nan_to_num(own) / (weights @ ~np.isnan(own)), len(rows), -2)
        if confounds is None or not confounds.in_y or not np.isnan(own).any():
            return found
        # To the model, an unseen level is the average one of all rows. To an outcome's effect, it
        # is that of the rows that have the outcome.
        whole = confounds.removal(data.rows, data.row_weights)
        levels = confounds.centred(whole.mean) + whole.mean
        for columns, known in observed_patterns(own.reshape(-1, *own.shape[-2:])[0]):
            part = confounds.removal(data.rows[known], data.row_weights)
            moved = (levels - part.mean - confounds.centred(part.mean))[rows]
            found[..., columns] += moved @ part.mixing @ part.coefficients(Y[..., columns])
        return found


def _summed(added: Any, weights: np.ndarray) -> np.ndarray:
    """(..., n, Q) from `added` (..., n, Q, K) and `weights` (..., Q, K)."""
    return np.asarray(np.einsum("...nqk,...qk->...nq", added, weights))


@contextmanager
def _naming(block: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if str(error).startswith("X "):
            raise ValueError(f"In the block {block!r}, {error}") from error
        raise
