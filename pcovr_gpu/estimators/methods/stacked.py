"""A compact model of each block of X, weighted by what it adds to held-out rows.

A "block" is a named set of columns of X, such as one imaging modality, and the "stack" is the
weighted sum of the blocks' models. A `Part` is one fitted linear model, and `Crossed` holds its
cross-validated predictions of the training rows. In shapes, K counts the blocks, Q the outcomes, n
the training rows and m the rows that a training set holds out.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import format_bytes, parse_bytes, resolve_backend, to_numpy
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
    TrainingSet,
    Workspace,
    budget_of,
    held_out_values,
    joined,
    screen_in_place,
)
from pcovr_gpu.estimators.methods.compact import Compact
from pcovr_gpu.estimators.methods.crossed import Crossed, CrossedCompact, CrossedMethod
from pcovr_gpu.exceptions import MemoryBudgetWarning, warn_user
from pcovr_gpu.solver.data import observed_patterns
from pcovr_gpu.solver.solution import stacking_weights

# Blocks whose columns are not neighbours must be copied. Beyond this share of the budget, the
# copies go to disk.
_SHARE_FOR_COPIES = 0.05
# Each block leaves about this many arrays of Y's size: residuals, and cross-validated and held-out
# predictions. A fit seldom leaves more than this share of the budget free for them.
_COPIES_OF_Y_PER_BLOCK, _SHARE_FOR_PREDICTIONS = 5, 0.5


@dataclass(frozen=True, eq=False)
class Stacked(CrossedMethod):
    """Fits `inner` to each of the `blocks`, and weighs those by cross-validated predictions."""

    blocks: Any  # as the user gave them
    fixed: tuple[Compact, ...] = ()  # in resamples: each block's method, at its own settings

    def fit(self, sets: Sequence[TrainingSet]) -> list[Fit]:
        return [
            Fit((part,), predicted=_predicted(training_set, part, crossed))
            for training_set, (part, crossed) in zip(sets, self.fit_crossed(sets), strict=True)
        ]

    def fit_crossed(self, sets: Sequence[TrainingSet]) -> list[tuple[Part, Crossed]]:
        blocks = self._checked_blocks(sets[0].data)
        self._warn_if_over_budget(sets, len(blocks.names))
        methods = self._methods(blocks)
        block_sets = [self._sets_of_blocks(training_set, blocks) for training_set in sets]
        if not is_screened():
            for training_set, of_blocks in zip(sets, block_sets, strict=True):
                self._screen(training_set.data, methods, of_blocks)
        # Each block is fitted to all training sets at once, so that those share their passes.
        fits_by_block = []
        for method, of_block in zip(methods, zip(*block_sets, strict=True), strict=True):
            with already_screened(), _naming_the_block(of_block[0].data.block):
                fits_by_block.append(method.fit_crossed(of_block))
        fits_by_set = zip(*fits_by_block, strict=True)
        return [
            _stack(training_set, blocks, of_blocks, fits)
            for training_set, of_blocks, fits in zip(sets, block_sets, fits_by_set, strict=True)
        ]

    def predict_permuted(self, training_set: TrainingSet, Y: np.ndarray) -> np.ndarray:
        values, _ = self.predict_crossed(training_set, Y)
        return values

    def predict_crossed(
        self, training_set: TrainingSet, Y: np.ndarray
    ) -> tuple[np.ndarray, Crossed]:
        results = []
        for method, block_set in self._members(training_set):
            with _naming_the_block(block_set.data.block):
                results.append(method.predict_crossed(block_set, Y))
        values, crossed_by_block = zip(*results, strict=True)
        weights, crossed = _weigh(training_set.data, crossed_by_block)
        without_x = _prediction_without_x(training_set, Y)
        added = np.stack(values, axis=-1) - without_x[..., None]
        return without_x + _weighted_sum(added, weights), crossed

    def solves_batches(self, training_set: TrainingSet) -> bool:
        return all(method.solves_batches(each) for method, each in self._members(training_set))

    def fixed_at(self, part: Part, *, rotates: bool = False) -> "Stacked":
        """Fix each block's settings. The weights are estimates, so each resample has its own."""
        fixed = (self.inner.fixed_at(leaf, rotates=rotates) for leaf in part.leaves)
        return replace(self, fixed=tuple(fixed))

    def component_curves(self, data: TrainingData, workspace: Workspace) -> list[pd.DataFrame]:
        return [
            curve
            for method, block_set in self._members(TrainingSet.of(data, workspace))
            for curve in method.component_curves(block_set.data, workspace)
        ]

    def describe(self, parts: Sequence[Part], *, has_groups: bool) -> Iterator[str]:
        assert parts[0].stacking is not None
        yield (
            f"Each source of predictors ({', '.join(parts[0].stacking.names)}) had a model of its "
            "own. These were stacked, with non-negative weights from a regression on their "
            "held-out predictions in the training subjects (Breiman 1996; Rasero et al. 2021)."
        )
        yield from self.inner.describe(parts[0].leaves, has_groups=has_groups)

    def _warn_if_over_budget(self, sets: Sequence[TrainingSet], n_blocks: int) -> None:
        """Warn if the blocks' predictions, which no block's plan counts, crowd `max_memory`."""
        max_memory = self.inner.options.max_memory
        n_bytes = _COPIES_OF_Y_PER_BLOCK * n_blocks * sum(each.Y.nbytes for each in sets)
        if max_memory is not None and n_bytes > _SHARE_FOR_PREDICTIONS * parse_bytes(max_memory):
            warn_user(
                f"Beside its fits, the stack holds about {format_bytes(n_bytes)} of its blocks' "
                "predictions, so it may pass max_memory. Raise that, or fit fewer outcomes at a "
                "time.",
                MemoryBudgetWarning,
            )

    def _checked_blocks(self, data: TrainingData) -> Blocks:
        return check_blocks(self.blocks, None, data.X.shape[1], data.feature_names)

    def _methods(self, blocks: Blocks) -> list[CrossedCompact]:
        """Return the method of each block."""
        return list(map(CrossedCompact, self.fixed or [self.inner] * len(blocks.names)))

    def _members(self, training_set: TrainingSet) -> list[tuple[CrossedCompact, TrainingSet]]:
        """Return the method of each block, with that block's part of one training set."""
        blocks = self._checked_blocks(training_set.data)
        sets = self._sets_of_blocks(training_set, blocks)
        return list(zip(self._methods(blocks), sets, strict=True))

    def _sets_of_blocks(self, training_set: TrainingSet, blocks: Blocks) -> list[TrainingSet]:
        """Cut a training set into one for each block, all with the same folds for tuning."""
        data, options = training_set.data, self.inner.options
        if self.fixed:
            # Only resamples have fixed settings. Setting `train` to the distinct rows makes folds
            # hold out all copies of a row together. A resample that has drawn a single group cannot
            # hold that out, so its groups are ignored.
            has_groups = data.groups is not None and np.ptp(data.groups[data.rows]) > 0
            data = replace(data, train=data.rows, groups=data.groups if has_groups else None)
        if options.cv is not None:  # It may be random, or a generator, so it is asked only once.
            pairs = [(data.rows[fold.train], data.rows[fold.test]) for fold in options.folds(data)]
            data = replace(data, tuning_folds=pairs)
        host_budget = budget_of(options.max_memory, resolve_backend(np.empty(0)))
        most_in_memory = _SHARE_FOR_COPIES * host_budget / len(blocks.names)
        return [
            replace(training_set, data=data.of_block(name, columns, most_in_memory))
            for name, columns in zip(blocks.names, blocks.columns, strict=True)
        ]

    def _screen(
        self, data: TrainingData, methods: list[CrossedCompact], block_sets: list[TrainingSet]
    ) -> None:
        """Look once for outliers and the like in all of X, in place of once for each block."""
        # A budget that is too small for the widest block is refused before X is read.
        widest = int(np.argmax([block_set.data.X.shape[1] for block_set in block_sets]))
        methods[widest].inner.preview(block_sets[widest])
        options = self.inner.options
        backend = options.backend_for(data.X)
        screen_in_place(data, backend, impute=options.impute, max_memory=options.max_memory)


def _stack(
    training_set: TrainingSet,
    blocks: Blocks,
    block_sets: Sequence[TrainingSet],
    fits: Sequence[tuple[Part, Crossed]],
) -> tuple[Part, Crossed]:
    """Weigh the `fits` of the blocks of one training set, and join them into one linear model."""
    data, Y = training_set.data, training_set.Y
    parts, crossed_by_block = zip(*fits, strict=True)
    weights, crossed = _weigh(data, crossed_by_block)
    if training_set.held_out is not None:
        values = [held_out_values(each, [p]) for each, p in zip(block_sets, parts, strict=True)]
        added = np.stack(values, axis=-1) - _prediction_without_x(training_set, Y)[..., None]
        crossed = replace(crossed, held_out_of_blocks=added)
    assert blocks.of_column is not None
    stacking = Stacking(list(blocks.names), blocks.of_column, weights, parts)
    return joined(stacking, data.with_outcomes(Y)), crossed


def _weigh(data: TrainingData, by_block: Sequence[Crossed]) -> tuple[np.ndarray, Crossed]:
    """Return the blocks' weights (..., Q, K), and the stack's own cross-validated predictions."""
    of_blocks = np.stack([crossed.added for crossed in by_block], axis=-1)
    # `left` holds the residuals of a model without X. They differ between blocks only if one block
    # was tuned in folds, and another by leaving one out.
    left = np.mean([crossed.left for crossed in by_block], axis=0)
    weights = stacking_weights(of_blocks, left, data.weights)
    return weights, Crossed(_weighted_sum(of_blocks, weights), left, of_blocks)


def _predicted(training_set: TrainingSet, part: Part, crossed: Crossed) -> Predicted | None:
    """Predict any held-out rows by the stack, by each block alone, and without each block."""
    if training_set.held_out is None:
        return None
    assert part.stacking is not None
    without_x = _prediction_without_x(training_set, training_set.Y)
    weights = to_numpy(part.stacking.weights)
    fewer_weights = _weights_of_fewer_blocks(training_set.data, crossed)
    by_fewer_blocks = _weighted_sum(crossed.held_out_of_blocks, fewer_weights)
    by_fewer_blocks += without_x
    return Predicted(
        without_x + _weighted_sum(crossed.held_out_of_blocks, weights),
        by_block=ByBlock(part.stacking.names, weights, by_fewer_blocks),
    )


def added_by_fewer_blocks(data: TrainingData, crossed: Crossed) -> tuple[np.ndarray, np.ndarray]:
    """Return what X adds to the predictions from each block alone, and with each block left out.

    That is (2, K, m, Q) for the held-out rows, and (2, K, n, Q) for the training rows. At [0, k] is
    block k's own model, with a weight of 1. At [1, k] are the other blocks, weighed anew.
    """
    weights = _weights_of_fewer_blocks(data, crossed)
    in_held_out = _weighted_sum(crossed.held_out_of_blocks, weights)
    return in_held_out, _weighted_sum(crossed.of_blocks, weights)


def _weights_of_fewer_blocks(data: TrainingData, crossed: Crossed) -> np.ndarray:
    """Return the blocks' weights (2, K, Q, K) with each block alone, and with each left out."""
    assert crossed.of_blocks is not None
    alone = np.eye(crossed.of_blocks.shape[-1])[:, None, :]
    without_each = [
        stacking_weights(crossed.of_blocks * (1 - is_left_out), crossed.left, data.weights)
        for is_left_out in alone
    ]
    return np.stack(np.broadcast_arrays(alone, np.array(without_each)))


def _prediction_without_x(training_set: TrainingSet, Y: np.ndarray) -> np.ndarray:
    """Predict the held-out rows (..., m, Q) of `Y` without X, by the training means.

    The predictions are for outcomes from which any confounds' effect has been removed.
    """
    data, rows = training_set.data, training_set.rows_to_predict
    y_train, weights, confounds = Y[..., data.rows, :], data.weights[None], data.confounds
    means = weights @ np.nan_to_num(y_train) / (weights @ ~np.isnan(y_train))
    prediction = np.repeat(means, len(rows), axis=-2)
    if confounds is None or not confounds.in_y or not np.isnan(y_train).any():
        return prediction
    # A held-out row may have a level of a confound that training lacked. The model treats it as the
    # average of all training rows. The effect that is removed from an outcome treats it as the
    # average of the rows in which that outcome is observed. The difference is added here.
    of_all = confounds.removal(data.rows, data.row_weights)
    levels = confounds.centred(of_all.mean) + of_all.mean
    for columns, is_observed in observed_patterns(y_train.reshape(-1, *y_train.shape[-2:])[0]):
        of_observed = confounds.removal(data.rows[is_observed], data.row_weights)
        shift = (levels - of_observed.mean - confounds.centred(of_observed.mean))[rows]
        effect = shift @ of_observed.mixing @ of_observed.coefficients(Y[..., columns])
        prediction[..., columns] += effect
    return prediction


def _weighted_sum(added: Any, weights: np.ndarray) -> np.ndarray:
    """Sum `added` (..., n, Q, K) over the blocks, under `weights` (..., Q, K)."""
    return np.asarray(np.einsum("...nqk,...qk->...nq", added, weights))


@contextmanager
def _naming_the_block(block: str) -> Iterator[None]:
    """Add the name of the `block` to any error about X, which would seem to mean all of it."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith("X "):
            raise ValueError(f"In the block {block!r}, {error}") from error
        raise
