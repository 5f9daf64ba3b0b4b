"""Classes from the compact model of their indicators, calibrated on held-out rows.

An indicator is 1 for the members of a class, and 0 for the others. Two classes have one indicator,
and more have one each. These are the Q outcomes. To "calibrate" is to fit the map from their
predictions to log-odds. That uses "crossed" predictions, which are those of the training rows under
cross-validation. A `Part` is one fitted linear model. In shapes, n counts the training rows and m
the rows that a training set holds out.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from pcovr_gpu.backend import is_foreign_array, resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import TrainingData, class_codes, parameters
from pcovr_gpu.estimators.engine import (
    ByBlock,
    Calibration,
    Fit,
    Method,
    NewRows,
    Part,
    Predicted,
    TrainingSet,
    Traits,
    Wrapper,
    predict_parts,
)
from pcovr_gpu.estimators.methods.crossed import NEAR_RIDGE, Crossed, CrossedMethod, warn_of_refits
from pcovr_gpu.estimators.methods.stacked import added_by_fewer_blocks
from pcovr_gpu.solver.solution import calibrate, mix_classes, with_first_class

_NESTED_ADVICE = (
    "So held-out accuracy needs it in at least 3. If the groups are sites, remove those as a "
    "confound in place of holding them out; or merge the class with another."
)


@dataclass(frozen=True, eq=False)
class Calibrated(Wrapper):
    """Fits `inner` to the indicators of the classes, and converts its predictions to log-odds."""

    inner: CrossedMethod
    class_weight: Any = None
    calibration: Calibration | None = None  # Resamples reuse the calibration of all rows.

    @property
    def traits(self) -> Traits:
        return Traits(classifies=True)

    def fit(self, sets: Sequence[TrainingSet]) -> list[Fit]:
        weighted_sets = [self._under_class_weights(training_set) for training_set in sets]
        if self.calibration is not None:
            inner_fits = self.inner.fit(weighted_sets)
            return [Fit((_in_log_odds(fit.parts[0], self.calibration),)) for fit in inner_fits]
        return [
            _calibrated_fit(training_set, weighted.data, part, crossed)
            for training_set, weighted, (part, crossed) in zip(
                sets, weighted_sets, self.inner.fit_crossed(weighted_sets), strict=True
            )
        ]

    def predict_permuted(self, training_set: TrainingSet, Y: np.ndarray) -> np.ndarray:
        is_weighted, has_two_classes = self.class_weight is not None, Y.shape[-1] == 1
        if has_two_classes and not is_weighted:
            # With two classes, calibration changes no ranks, and so is left out.
            return self.inner.predict_permuted(training_set, Y)
        solves_batches = not is_weighted and self.inner.solves_batches(training_set)
        if len(Y) > 1 and not solves_batches:
            warn_of_refits(self._remedy_for_refits())
        if has_two_classes:
            sets = (self._under_class_weights(training_set.with_outcomes(y)) for y in Y)
            return np.concatenate([self.inner.predict_permuted(s, s.Y[None]) for s in sets])
        if not solves_batches:
            return np.stack([self._probabilities(training_set.with_outcomes(y)) for y in Y])
        data = training_set.data
        values, crossed = self.inner.predict_crossed(training_set, Y)
        added = values - np.average(Y[:, data.rows], axis=1, weights=data.weights, keepdims=True)
        return _scores_to_rank(data, added, crossed.added, Y, data.weights)

    def fixed_at(self, part: Part, *, rotates: bool = False) -> Method:
        assert part.calibration is not None
        arrays = vars(part.calibration).items()
        on_host: dict[str, Any] = {k: to_numpy(v) for k, v in arrays if is_foreign_array(v)}
        fixed = replace(self, calibration=replace(part.calibration, **on_host))
        return fixed.changed(lambda inner: inner.fixed_at(part, rotates=rotates))

    def seen_by_inner(self, data: TrainingData) -> list[TrainingData]:
        return [self.reweighted(data)]

    def reweighted(self, data: TrainingData) -> TrainingData:
        """Return `data` under the class weights, with the same total weight."""
        if self.class_weight is None:
            return data
        assert data.y.classes is not None
        codes, labels = class_codes(data.y.values)[data.rows], data.y.classes.tolist()
        allowed = f"None, 'balanced', or a positive weight for any of {labels}"
        weights = None
        if parameters.is_word(self.class_weight, "balanced"):
            weights = data.weights / np.bincount(codes, data.weights)[codes]
        elif isinstance(self.class_weight, Mapping) and set(self.class_weight) <= set(labels):
            given = [self.class_weight.get(label, 1) for label in labels]
            weights = data.weights * parameters.numbers("class_weight", given, allowed)[codes]
        if weights is None or not weights.all():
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

    def _under_class_weights(self, training_set: TrainingSet) -> TrainingSet:
        """Return the training set as the inner method gets it."""
        data = training_set.data
        if self.class_weight is not None and not np.array_equal(training_set.Y, data.y.values):
            # Class weights follow the labels, so permuted ones need a factorisation of their own.
            training_set, data = training_set.for_one_fit(), data.with_outcomes(training_set.Y)
        return replace(training_set, data=self.reweighted(data))

    def _remedy_for_refits(self) -> str:
        """Return the start of the sentence that says how permutations could avoid their refits."""
        if self.class_weight is not None:
            return "Class weights follow the labels. Without class_weight"
        if not self.inner.inner.is_near_ridge:
            return NEAR_RIDGE
        return "With a larger max_memory, and an X in one process"

    def _probabilities(self, permuted: TrainingSet) -> np.ndarray:
        """Fit one permutation of the labels, and return its held-out probabilities (m, Q)."""
        try:
            return self.fit([permuted])[0].scored_predictions
        except ValueError:
            if np.array_equal(permuted.Y, permuted.data.y.values):
                raise
            # This permutation has left too little of a class in the training rows. It is at chance.
            return np.zeros(permuted.Y[permuted.rows_to_predict].shape)


def _calibrated_fit(
    training_set: TrainingSet, weighted: TrainingData, part: Part, crossed: Crossed
) -> Fit:
    """Calibrate `part`, which was fitted to the `weighted` rows, and predict any held-out rows."""
    data, Y = training_set.data, training_set.Y
    _require_each_class(data, Y, data.rows[~np.isnan(crossed.added[:, 0])])
    part = _in_log_odds(part, _calibration(data, crossed.added, Y, weighted.weights))
    if training_set.held_out is None:
        return Fit((part,))
    new_rows = NewRows.of(data, training_set.held_out, part)
    values = to_numpy(predict_parts([part], new_rows)).astype(np.float64)
    logits, by_block = with_first_class(values), None
    if part.stacking is not None:
        in_held_out, in_training = added_by_fewer_blocks(weighted, crossed)
        scores = _scores_to_rank(data, in_held_out, in_training, Y, weighted.weights)
        by_block = ByBlock(part.stacking.names, to_numpy(part.stacking.weights), scores)
    predicted = Predicted(values, softmax(logits, axis=1), logits.argmax(axis=1), by_block)
    return Fit((part,), predicted=predicted)


def _scores_to_rank(
    data: TrainingData, added: np.ndarray, crossed: np.ndarray, Y: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return scores (..., m, Q) that rank the held-out rows as their probabilities would.

    `added` (..., m, Q) are the predictions for the held-out rows, less the training mean. They are
    calibrated on `crossed` (..., n, Q), which are the same for the training rows under
    cross-validation. Each index of the first axes, such as a permutation, is calibrated alone.
    """
    if Y.shape[-1] == 1:
        return added
    logits, Y = np.empty(added.shape), np.broadcast_to(Y, (*added.shape[:-2], *Y.shape[-2:]))
    for at in np.ndindex(added.shape[:-2]):
        logits[at] = _calibration(data, crossed[at], Y[at], weights).logits(added[at])
    return np.asarray(softmax(logits, axis=-1))


def _calibration(
    data: TrainingData, crossed: np.ndarray, Y: np.ndarray, weights: np.ndarray
) -> Calibration:
    """Calibrate on the `crossed` (n, Q) predictions of the training rows, under these `weights`."""
    assert data.y.classes is not None
    was_held_out = ~np.isnan(crossed[:, 0])
    values, weights = crossed[was_held_out], weights[was_held_out]
    codes = class_codes(Y)[data.rows][was_held_out]
    counts = np.bincount(codes, data.weights[was_held_out], len(data.y.classes))
    one_slope = Calibration(data.y.classes, *calibrate(values, codes, weights, counts))
    # Two classes need only one slope. More may get a matrix that mixes the classes, but not if the
    # rows' predictions for their own classes are on average no higher than the mean.
    if Y.shape[1] == 1 or weights @ values[np.arange(len(codes)), codes] <= 0:
        return one_slope
    if (mixing := mix_classes(values, one_slope.logits(values), codes, weights)) is None:
        return one_slope
    matrix, offsets = one_slope.matrix + mixing[0], one_slope.calibration_offsets + mixing[1]
    return replace(one_slope, calibration_matrix=matrix, calibration_offsets=offsets)


def _in_log_odds(part: Part, calibration: Calibration) -> Part:
    """Fold a `calibration` into the coefficients of `part`, so that they predict log-odds."""
    home = resolve_backend(part.coef)
    with home.scope():
        matrix, offsets = home.asarray(calibration.matrix), calibration.calibration_offsets
        coef = home.asarray(matrix @ home.asarray(part.coef), part.coef.dtype)
        offsets = home.asarray(offsets)
        intercept = offsets - home.asarray(coef) @ part.x_mean
    calibration = replace(
        calibration,
        calibration_offsets=offsets,
        calibration_matrix=None if calibration.calibration_matrix is None else matrix,
    )
    return replace(part, coef=coef, intercept=intercept, calibration=calibration)


def _require_each_class(data: TrainingData, Y: np.ndarray, rows: np.ndarray) -> None:
    """Refuse a class that has fewer than two rows, or groups, among the cross-validated `rows`.

    With only one, the class would be absent from training whenever it is held out.
    """
    assert data.y.classes is not None
    codes, units = class_codes(Y)[rows], rows if data.groups is None else data.groups[rows]
    is_whole_study = data.train is None or len(data.train) == len(Y)
    for k, label in enumerate(data.y.classes.tolist()):
        if len(np.unique(units[codes == k])) < 2:
            where = "" if is_whole_study else ", among the training rows of every outer fold"
            advice = "Merge it with another, or leave it out." if is_whole_study else _NESTED_ADVICE
            raise ValueError(
                f"The class {label!r} is too small: it must occur in at least 2 samples, or 2 "
                f"groups, that can be held out{where}. {advice}"
            )
