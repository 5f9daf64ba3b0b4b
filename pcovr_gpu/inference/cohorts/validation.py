"""Score a fitted model on a new cohort, without refitting it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.estimators import target_names
from pcovr_gpu.estimators.checks import (
    Outcomes,
    TrainingData,
    check_class_labels,
    check_matrix,
    check_positive,
    check_training_data,
    in_spelling_of,
    label_of,
    loaded_frame,
    outcome_name,
    parameters,
    row_labels,
    screen,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.engine import Predicted
from pcovr_gpu.inference.accuracy import check_confidence, measure
from pcovr_gpu.inference.cohorts.errors import HeldOutErrors
from pcovr_gpu.inference.cohorts.permutation import permute_cohort
from pcovr_gpu.inference.cohorts.prediction import IntervalRule, Width, interval_limits
from pcovr_gpu.inference.cohorts.resemblance import check_resemblance
from pcovr_gpu.inference.cohorts.results import ClassifierValidation, Validation
from pcovr_gpu.inference.cohorts.scoring import Scorer
from pcovr_gpu.inference.design import name_of, scheme_of, seed_of, with_persons

_MIN_ROWS = 3  # With fewer, a slope fits exactly and has no interval.


@dataclass(frozen=True, eq=False, kw_only=True)
class Cohort:
    """The new subjects and the options for permuting them, as the user gave them to `validate`."""

    X: Any
    y: Any
    groups: Any = None
    persons: Any = None
    confounds: Any = None
    blocks: Any = None
    exchange: str | None = None
    permutations: Any = None
    n_permutations: int = 1000
    seed: int = 0
    # Only the command line fills in the rest: each scan's session, the column numbers of each
    # source (a kind of predictors, such as the connectomes), and the predictors' names.
    sessions: Any = None
    sources: Mapping[str, np.ndarray] | None = None
    features: Sequence[str] | None = None


def validate(
    fitted: Any,
    X: Any,
    y: Any,
    *,
    n_permutations: int = 1000,
    blocks: Any = None,
    exchange: str | None = None,
    permutations: Any = None,
    groups: Any = None,
    persons: Any = None,
    confounds: Any = None,
    held_out: Any = None,
    interval: float = 0.9,
    new_group: bool = False,
    width: Width = "constant",
    confidence: float = 0.95,
    pos_label: Any = None,
    random_state: int | None = 0,
) -> Validation | ClassifierValidation:
    """Score a fitted model on a new cohort. The model is never refitted or changed.

    For this library's models, a warning says if the new predictors seem to be in other units or in
    another order. Nothing checks whether some of these subjects were in the training data.

    Parameters
    ----------
    fitted : estimator
        A fitted regressor, classifier or pipeline, such as one that `load` gives.
    X : array or data frame (N, P)
        The predictors, of any supported array library. They are never written to.
    y : array or data frame (N,) or (N, Q)
        The outcomes, which may hold NaN, or a classifier's labels. Named columns are joined to the
        model's outcomes by name, and may be only some of them.
    n_permutations : int, default 1000
        How many permutations to draw for the p-values. With 0 there are none.
    blocks : array (N,), optional
        A label for each row, such as its site. Outcomes are shuffled only within these exchange
        blocks. By default they are the `groups`. If you give both, whole groups are swapped within
        each block.
    exchange : "within", "whole" or "both", optional
        Shuffle rows within blocks, swap whole blocks of equal size, or do both. By default "within"
        for `blocks`, and "both" for `groups`.
    permutations : array (B, N) of row numbers, optional
        Your own permutations. They replace `n_permutations`, `blocks` and `exchange`.
    groups : array (N,), optional
        A label for each row, such as its family or site. Permutations keep each group together, and
        the confidence intervals allow for differences between the groups.
    persons : array (N,), optional
        Whose scan each row is, if some persons have several. Persons are permuted whole.
    confounds : array or data frame (N, C), optional
        The new cohort's confounds, which must include those of the model. The model removes its own
        with the effects that they had in training, and the accuracy then refers to the adjusted
        outcomes. The p-values also allow for the effects that all these confounds have in the new
        cohort.
    held_out : Evaluation or array, optional
        The result of `evaluate` in the training study, or its residuals. With it, the result has
        prediction intervals and their coverage.
    interval : float, default 0.9
        The share of subjects that those intervals are to cover.
    new_group : bool, default False
        Whether they are to hold at a new site, as in `prediction_intervals`.
    width : "constant" or "varying", default "constant"
        Whether their width is constant or varies with the prediction, as in `prediction_intervals`.
    confidence : float, default 0.95
        The level of the intervals for the accuracy and the other figures.
    pos_label : label, optional
        The class that a classifier's sensitivity and calibration refer to. Of two classes, by
        default the one that sorts last.
    random_state : int or None, default 0
        The seed of all folds, resamples and permutations. With None, a new seed is drawn each time.

    Returns
    -------
    Validation or ClassifierValidation
        All that `evaluate` gives, with the mean error, the calibration slope and the p-values in
        `summary`, and with intervals in `figures`.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(200, 25, 2, vaf=0.9)
    >>> model = pc.CompactPCovR().fit(study.X[:100], study.Y[:100])
    >>> result = pc.validate(model, study.X[100:], study.Y[100:], n_permutations=99)
    >>> (result.r2 > 0.5).tolist(), result.p_values
    ([True, True], array([0.01, 0.01]))
    """
    rows = {"X": X, "y": y, "groups": groups, "persons": persons, "confounds": confounds}
    rows = {name: loaded_frame(values) for name, values in (rows | {"blocks": blocks}).items()}
    warn_if_misaligned(**rows)
    cohort = Cohort(
        **rows,
        exchange=exchange,
        permutations=permutations,
        n_permutations=parameters.integer("n_permutations", n_permutations, least=0),
        seed=seed_of(random_state),
    )
    if held_out is None and (new_group or width != "constant"):
        raise ValueError("new_group and width describe prediction intervals, which need held_out.")
    errors = None if held_out is None else HeldOutErrors.of(held_out)
    rule = IntervalRule(interval, new_group, width)
    result = validate_cohort(fitted, cohort, errors, rule, confidence, pos_label)
    index = row_labels(rows["X"])
    return replace(result, index=row_labels(rows["y"]) if index is None else index)


def validate_cohort(
    fitted: Any,
    cohort: Cohort,
    errors: HeldOutErrors | None,
    rule: IntervalRule,
    confidence: float,
    pos_label: Any,
) -> Validation | ClassifierValidation:
    """Do the work of `validate`. `errors` are those of the training study, if they are known."""
    confidence = check_confidence(parameters.on_host(confidence))
    scorer = Scorer.of(fitted, cohort.X, cohort.confounds)
    classes = scorer.classes
    pos_label = check_positive(pos_label, classes)
    data = _checked_cohort(cohort, scorer.n_rows, classes)
    predicted = scorer.predict()
    if not np.isfinite(predicted.values).all():
        raise ValueError("The model predicted NaN or infinity, so its accuracy is undefined.")
    shared: dict[str, Any] = {
        "fold_of": np.zeros((1, scorer.n_rows), dtype=int),
        "settings": pd.DataFrame(),
        "confounds_r2": None,
        "groups": data.groups,
        "persons": data.persons,
        "confidence": confidence,
        "resemblance": _resemblance(scorer, cohort),
    }
    result: Validation | ClassifierValidation
    if classes is None:
        result = _of_regressor(scorer, cohort.y, data.y, predicted.values, errors, rule, shared)
        scores = result.predictions[0]
    else:
        if errors is not None:
            raise ValueError("A classifier has probabilities, and no prediction intervals.")
        result = _of_classifier(outcome_name(cohort.y), data.y, predicted, pos_label, shared)
        scores = result.ranked_values[0]
    if cohort.n_permutations == 0 and cohort.permutations is None:
        return result
    return replace(result, permutation=_test(data, scores, cohort, result.targets))


def _checked_cohort(cohort: Cohort, n_rows: int, classes: np.ndarray | None) -> TrainingData:
    """Check the outcomes, confounds, groups and persons, in the same way as for training data."""
    y = cohort.y if classes is None else _indicators(cohort.y, classes)
    # A class that this cohort lacks has a constant indicator, which the checks would refuse.
    checked_y = y if classes is None else y[:, y.any(axis=0)]
    placeholder_x = np.zeros((n_rows, 1))
    if n_rows < _MIN_ROWS:
        raise ValueError(f"A validation needs at least {_MIN_ROWS} subjects; got {n_rows}.")
    data = check_training_data(
        placeholder_x, checked_y, None, cohort.confounds, "both", cohort.groups, partial=True
    )
    data = replace(with_persons(data, cohort.persons), seed=cohort.seed)
    if classes is None:
        screen(data, None)
        return data
    outcomes = replace(data.y, values=y, numbers=np.arange(y.shape[1]), classes=classes)
    return replace(data, y=outcomes)


def _indicators(y: Any, classes: np.ndarray) -> np.ndarray:
    """Code the new labels as indicators (N, 1 or K) of the model's `classes`."""
    labels = in_spelling_of(check_class_labels(y), classes)
    codes = pd.Index(classes.astype(object)).get_indexer(labels.astype(object))
    if np.any(codes < 0):
        raise ValueError(
            f"The new cohort has the class {label_of(labels[np.argmin(codes)])!r}, but the model "
            f"knows only {classes.tolist()}. Spell the classes alike, or leave those subjects out."
        )
    if not np.ptp(codes):
        raise ValueError(
            f"The new cohort has only the class {label_of(labels[0])!r}, so there is nothing to "
            "tell apart."
        )
    return np.asarray(np.eye(len(classes))[codes, int(len(classes) == 2) :])


def _resemblance(scorer: Scorer, cohort: Cohort) -> pd.DataFrame | None:
    """Compare the new predictors with the training ones, if the model has recorded those."""
    if not scorer.parts:
        return None
    part, X = scorer.parts[0], check_matrix(scorer.X, "X")
    if X.shape[1] != part.n_features_in:  # A user's subclass makes columns of its own.
        return None
    sources = cohort.sources or {"X": np.arange(part.n_features_in)}
    if cohort.sources is None and (stack := part.stacking) is not None:
        sources = {name: np.flatnonzero(stack.of_column == k) for k, name in enumerate(stack.names)}
    names: Any = part.feature_names_in if cohort.features is None else cohort.features
    return check_resemblance(part, scorer.new_rows(X, part), sources, names)


def _of_regressor(
    scorer: Scorer,
    y: Any,
    outcomes: Outcomes,
    predicted: np.ndarray,
    errors: HeldOutErrors | None,
    rule: IntervalRule,
    shared: dict[str, Any],
) -> Validation:
    """Make a regressor's result from its `predicted` values (N, Q) of all its outcomes."""
    Y, n_outcomes = outcomes.values, predicted.shape[1]
    columns = scorer.outcomes_of(y, Y.shape[1], n_outcomes)
    model_names = target_names(scorer.estimator)
    names = outcomes.names
    if names is None:
        names = np.array(model_names or [f"y{q}" for q in range(n_outcomes)], dtype=object)
    predicted, effect = predicted[:, columns], scorer.confound_effect()
    limits = None
    if errors is not None:
        in_errors = errors.places_of(model_names, n_outcomes)[columns]
        limits = interval_limits(errors, in_errors, predicted, rule)
    observed = Y
    if effect is not None:
        observed, predicted = Y - effect[:, columns], predicted - effect[:, columns]
        # A model without components predicts a constant, which rounding must not turn into ranks.
        has_no_component = [part.n_components == 0 for part in scorer.parts]
        is_flat = np.resize(has_no_component, n_outcomes)[columns]
        predicted = np.where(is_flat, predicted[:1], predicted)
    return Validation(
        targets=list(names),
        observed=observed[None],
        predictions=predicted[None],
        measured=None if effect is None else Y,
        r2=measure("r2", observed, predicted),
        limits=limits,
        limits_hold_for="" if errors is None else rule.promise(errors),
        **shared,
    )


def _of_classifier(
    name: str, outcomes: Outcomes, predicted: Predicted, pos_label: Any, shared: dict[str, Any]
) -> ClassifierValidation:
    """Make a classifier's result, for the outcome of this `name`."""
    classes, labels = outcomes.classes, outcomes.row_classes
    assert classes is not None
    assert labels is not None
    assert predicted.probabilities is not None
    shares = np.mean(labels[:, None] == classes, axis=0)
    return ClassifierValidation(
        targets=[name],
        observed=labels[None, :, None],
        predictions=classes[predicted.codes][None, :, None],
        r2=np.full(1, np.nan),
        classes=classes,
        decision_values=predicted.values[None],
        probabilities=predicted.probabilities[None],
        training_shares=np.tile(shares, (1, len(labels), 1)),
        pos_label=pos_label,
        **shared,
    )


def _test(data: TrainingData, scores: np.ndarray, cohort: Cohort, targets: list[str]) -> Any:
    """Run the permutation test of the `scores` (N, Q), under the cohort's design."""
    names = targets
    if data.y.classes is not None:
        occurring = np.flatnonzero(data.y.values.any(axis=0))
        data, scores = replace(data, y=data.y.take(occurring)), scores[:, occurring]
        names = targets * len(occurring)
    scheme = scheme_of(
        data,
        names,
        cohort.n_permutations,
        cohort.blocks,
        cohort.exchange,
        cohort.permutations,
        group_name=name_of(cohort.groups, "group"),
        sessions=cohort.sessions,
    )
    return permute_cohort(data, scores, scheme, targets)
