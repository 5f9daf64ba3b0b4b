"""Classes from the compact method on their indicators, calibrated on held-out rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from pcovr_gpu.backend import is_foreign_array, resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import TrainingData, class_codes, parameters
from pcovr_gpu.estimators.engine import (
    Bound,
    ByBlock,
    Calibration,
    Fit,
    Method,
    NewRows,
    Part,
    Predicted,
    Traits,
    Workspace,
    Wrapper,
    predict_parts,
)
from pcovr_gpu.estimators.methods.compact import Compact
from pcovr_gpu.estimators.methods.crossed import NEAR_RIDGE, Crossed, CrossedBound, warn_of_refits
from pcovr_gpu.estimators.methods.stacked import Stacked
from pcovr_gpu.solver.solution import calibrate, mix_classes, with_first_class

_NESTED_ADVICE = (
    "So held-out accuracy needs it in at least 3. If the groups are sites, remove those as a "
    "confound in place of holding them out; or merge the class with another."
)


@dataclass(frozen=True, eq=False)
class Calibrated(Wrapper):
    inner: Compact | Stacked
    class_weight: Any = None
    calibration: Calibration | None = None  # if it is given, as in resamples

    @property
    def traits(self) -> Traits:
        return Traits(classifies=True)

    def bind(self, data: TrainingData, work: Workspace) -> Bound:
        return _Classifier(self, data, work, self.inner.crossed(self.reweighted(data), work))

    def fixed_at(self, part: Part, *, rotates: bool = False) -> Method:
        assert part.calibration is not None
        arrays = vars(part.calibration).items()
        on_host: dict[str, Any] = {k: to_numpy(v) for k, v in arrays if is_foreign_array(v)}
        inner = self.inner.fixed_at(part, rotates=rotates)
        return replace(self, inner=inner, calibration=replace(part.calibration, **on_host))

    def seen_by_inner(self, data: TrainingData) -> list[TrainingData]:
        return [self.reweighted(data)]

    def reweighted(self, data: TrainingData) -> TrainingData:
        """`data` under the class weights, with the same total weight."""
        if self.class_weight is None:
            return data
        assert data.y.classes is not None
        codes, labels = class_codes(data.y.values)[data.rows], data.y.classes.tolist()
        allowed = f"None, 'balanced', or a positive weight for any of {labels}"
        if parameters.is_word(self.class_weight, "balanced"):
            weights = data.weights / np.bincount(codes, data.weights)[codes]
        elif isinstance(self.class_weight, Mapping) and set(self.class_weight) <= set(labels):
            given = [self.class_weight.get(label, 1) for label in labels]
            weights = data.weights * parameters.numbers("class_weight", given, allowed)[codes]
        else:
            weights = np.zeros(1)
        if not weights.all():
            parameters.refuse("class_weight", allowed, self.class_weight)
        return replace(data, weights=weights * (data.weights.sum() / weights.sum()))

    def describe(self, parts: Sequence[Part], *, has_groups: bool) -> Iterator[str]:
        yield (
            "The classes were coded as indicators, and probabilities were calibrated by logistic "
            "regression on held-out predictions of those."
        )
        if parts[0].calibration and parts[0].calibration.calibration_matrix is not None:
            yield "Each class's log-odds drew on the predictions of all classes."
        if (weight := self.class_weight) is not None:
            manner = "to equal shares" if weight == "balanced" else f"as {weight}"
            yield f"Classes were weighted {manner}."
        yield from super().describe(parts, has_groups=has_groups)


@dataclass(eq=False)
class _Classifier(Bound):
    method: Calibrated
    inner: CrossedBound  # under the weights of the classes in `data`

    def fit(self, Y: np.ndarray) -> Fit:
        inner = self._inner_for(Y)
        if (given := self.method.calibration) is not None:
            return _in_log_odds(inner.fit(Y).parts[0], given)
        return self._calibrated(inner, *inner.fit_crossed(Y), Y)

    def hold_out(self, Y: np.ndarray, rows: np.ndarray) -> Predicted:
        inner = self._inner_for(Y)
        part, crossed = inner.fit_crossed(Y)
        fit = self._calibrated(inner, part, crossed, Y)
        new = NewRows.of(self.data, rows, fit.parts[0])
        values = to_numpy(predict_parts(fit.parts, new)).astype(np.float64)
        logits, by_block = with_first_class(values), None
        if part.stacking and (fewer := inner.with_fewer_blocks(part, crossed, Y, rows)):
            ranked = self._ranked(*fewer, Y, inner.data.weights)
            by_block = ByBlock(part.stacking.names, to_numpy(part.stacking.weights), ranked)
        return Predicted(fit, values, softmax(logits, axis=1), logits.argmax(axis=1), by_block)

    def predict(self, Y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        is_weighted = self.method.class_weight is not None
        if len(Y) > 1 and (is_weighted or Y.shape[-1] > 1):
            self._warn_of_refits()
        if Y.shape[-1] == 1 and is_weighted:
            return np.concatenate([self._inner_for(y).predict(y[None], rows) for y in Y])
        if Y.shape[-1] == 1:  # calibration changes no rank of two classes
            return self.inner.predict(Y, rows)
        if is_weighted or not self.inner.solves_batches:
            return np.stack([self._probabilities(y, rows) for y in Y])
        (values, crossed), weights = self.inner.predict_crossed(Y, rows), self.data.weights
        added = values - np.average(Y[:, self.data.rows], axis=1, weights=weights, keepdims=True)
        return self._ranked(added, crossed.added, Y, weights)

    def _ranked(self, new: np.ndarray, held_out: np.ndarray, Y: np.ndarray, weights: Any) -> Any:
        """(..., m, Q) to rank `new` rows by, from what X adds to them and to the training rows."""
        if Y.shape[-1] == 1:
            return new
        found, Y = np.empty(new.shape), np.broadcast_to(Y, (*new.shape[:-2], *Y.shape[-2:]))
        for at in np.ndindex(new.shape[:-2]):
            found[at] = self._calibration(held_out[at], Y[at], weights).logits(new[at])
        return softmax(found, axis=-1)

    def _warn_of_refits(self) -> None:
        if self.method.class_weight is not None:
            warn_of_refits("Class weights follow the labels. Without class_weight")
        elif not self.method.inner.is_near_ridge:
            warn_of_refits(NEAR_RIDGE)
        elif not self.inner.solves_batches:
            warn_of_refits("With a larger max_memory, and an X in one process")

    def _probabilities(self, Y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        try:
            return self.hold_out(Y, rows).scored
        except ValueError:  # a permutation may leave too little of a class here; it is at chance
            if np.array_equal(Y, self.data.y.values):
                raise
            return np.zeros(Y[rows].shape)

    def _inner_for(self, Y: np.ndarray) -> CrossedBound:
        """Class weights follow the labels, so other labels need a factorisation of their own."""
        if self.method.class_weight is None or np.array_equal(Y, self.data.y.values):
            return self.inner
        weighted = self.method.reweighted(self.data.with_outcomes(Y))
        return self.method.inner.crossed(weighted, self.work.for_one_fit())

    def _calibrated(self, inner: Bound, part: Part, crossed: Crossed, Y: np.ndarray) -> Fit:
        _require_held_out(self.data, Y, self.data.rows[~np.isnan(crossed.added[:, 0])])
        return _in_log_odds(part, self._calibration(crossed.added, Y, inner.data.weights))

    def _calibration(self, values: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> Calibration:
        """From the training rows' held-out `values` (n, Q), under these `weights` (n,)."""
        data, known = self.data, ~np.isnan(values[:, 0])
        assert data.y.classes is not None
        values, codes, weights = values[known], class_codes(Y)[data.rows][known], weights[known]
        counts = np.bincount(codes, data.weights[known], len(data.y.classes))
        plain = Calibration(data.y.classes, *calibrate(values, codes, weights, counts))
        # Where the predictions point away from their classes, there is nothing to build on.
        if Y.shape[1] == 1 or weights @ values[np.arange(len(codes)), codes] <= 0:
            return plain
        if (added := mix_classes(values, plain.logits(values), codes, weights)) is None:
            return plain
        matrix, offsets = plain.matrix + added[0], plain.calibration_offsets + added[1]
        return replace(plain, calibration_matrix=matrix, calibration_offsets=offsets)


def _in_log_odds(part: Part, given: Calibration) -> Fit:
    home = resolve_backend(part.coef)
    with home.scope():
        coef = home.asarray(home.asarray(given.matrix) @ home.asarray(part.coef), part.coef.dtype)
        offsets = home.asarray(given.calibration_offsets)
        intercept = offsets - home.asarray(coef) @ part.x_mean
        matrix = None if given.calibration_matrix is None else home.asarray(given.matrix)
    calibration = replace(given, calibration_offsets=offsets, calibration_matrix=matrix)
    return Fit((replace(part, coef=coef, intercept=intercept, calibration=calibration),))


def _require_held_out(data: TrainingData, Y: np.ndarray, rows: np.ndarray) -> None:
    """A class must be seen in training while some of it is among the held-out `rows`."""
    assert data.y.classes is not None
    codes, units = class_codes(Y)[rows], rows if data.groups is None else data.groups[rows]
    is_whole = data.train is None or len(data.train) == len(Y)
    for k, label in enumerate(data.y.classes.tolist()):
        if len(np.unique(units[codes == k])) < 2:
            where = "" if is_whole else ", among the training rows of every outer fold"
            raise ValueError(
                f"The class {label!r} is too small: it must occur in at least 2 samples, or 2 "
                f"groups, that can be held out{where}. "
                + ("Merge it with another, or leave it out." if is_whole else _NESTED_ADVICE)
            )
