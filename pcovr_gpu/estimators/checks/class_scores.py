"""Read any classifier's predictions as scores that belong to the classes in sorted order.

An AUC is right only if each column of scores rises with its own class. scikit-learn's conventions
promise that for the order of `classes_`, but not every classifier keeps to them. In shapes, m
counts the rows and K the classes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from pcovr_gpu.backend import to_numpy

# Through ties or a threshold of its own, a model may predict another class than the one that scores
# highest. That is accepted in this share of the rows, or in this many rows if that is more.
_MAX_SHARE_OF_CONFLICTS, _MAX_FEW_CONFLICTS = 0.25, 2


def predicted_classes(
    fitted: Any,
    call: Callable[[str], np.ndarray | None],
    classes: np.ndarray,
    *,
    ranks_by_probability: bool = True,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Predict m rows by the `fitted` model, with scores by which to rank the sorted `classes`.

    ``call(name)`` applies the model's method of that name to the rows. It returns (m, columns), or
    None if there is no such method. With more than two classes, a decision value need not order the
    rows as that class's probability does. So if `ranks_by_probability`, any probabilities are then
    taken as the scores.

    Return the scores (m, 1 or K), the probabilities (m, K) or NaN, and the classes' numbers (m,).
    """
    labels = call("predict")
    assert labels is not None
    codes, n_classes = _positions(labels[:, 0], classes, "predicts"), len(classes)
    own_classes = to_numpy(getattr(fitted, "classes_", classes))
    order = np.argsort(_positions(own_classes, classes, "lists in classes_"))
    probabilities = _by_class(call("predict_proba"), order, n_classes, "predict_proba")
    values = None
    if probabilities is None or n_classes == 2 or not ranks_by_probability:
        values = call("decision_function")
    if values is not None:
        if n_classes > 2 and _decides_by_pairs(fitted):
            raise ValueError(
                "The model's decision values are for pairs of classes, which give no class an AUC. "
                "Set decision_function_shape='ovr'."
            )
        values = _by_class(values, order, n_classes, "decision_function")
    if values is None:
        values = np.eye(n_classes)[codes] if probabilities is None else probabilities
        values = values[:, 1:] if n_classes == 2 else values
    elif n_classes == 2:  # Two classes have one column, which rises with the second.
        values = values[:, 1:] - values[:, :1]
    _require_agreement(values, codes)
    if probabilities is None:
        probabilities = np.full((len(codes), n_classes), np.nan)
    return values, probabilities, codes


def _positions(labels: np.ndarray, classes: np.ndarray, verb: str) -> np.ndarray:
    """Find each of the model's `labels` among the `classes`, or refuse one that is none of them."""
    positions = pd.Index(classes.astype(object)).get_indexer(labels.astype(object))
    if np.any(positions < 0):
        raise ValueError(
            f"The model {verb} {labels.tolist()[np.argmin(positions)]!r}, which is none of the "
            f"classes {classes.tolist()}, so its scores cannot be told apart."
        )
    return np.asarray(positions)


def _by_class(scores: np.ndarray | None, order: np.ndarray, n_classes: int, name: str) -> Any:
    """Return what the method `name` gave as (m, K), in the `order` that sorts the classes."""
    if scores is None:
        return None
    scores = scores.astype(np.float64)
    if n_classes == 2 and scores.shape[1] == 1:  # It is the score of the model's second class.
        other = 1 - scores if name == "predict_proba" else np.zeros(scores.shape)
        scores = np.hstack([other, scores])
    if scores.shape[1] != n_classes or len(order) != n_classes:
        raise ValueError(
            f"The model's {name} has {scores.shape[1]} columns, but an AUC needs one for each of "
            f"the {n_classes} classes."
        )
    return scores[:, order]


def _decides_by_pairs(model: Any) -> bool:
    """Whether a model, or the one that a search has chosen, has a decision value for each pair."""
    model = getattr(model, "best_estimator_", model)
    if hasattr(model, "steps"):
        return _decides_by_pairs(model.steps[-1][1])
    return isinstance(model, BaseEstimator) and vars(model).get("decision_function_shape") == "ovo"


def _require_agreement(values: np.ndarray, codes: np.ndarray) -> None:
    """Refuse scores (m, 1 or K) that contradict the classes (m,) which the model predicts."""
    if values.shape[1] == 1:
        # The threshold may lie anywhere, but the second class must be on its upper side.
        lower, upper = values[codes == 0], values[codes == 1]
        is_wrong = len(lower) > 0 and len(upper) > 0 and upper.max() < lower.min()
    else:
        n_conflicts = np.sum(values[np.arange(len(codes)), codes] < values.max(axis=1))
        is_wrong = n_conflicts > max(_MAX_SHARE_OF_CONFLICTS * len(codes), _MAX_FEW_CONFLICTS)
    if is_wrong:
        raise ValueError(
            "The model's scores are not highest for the classes that it predicts, so they would "
            "give a wrong AUC. Each column of decision_function and predict_proba must belong to "
            "one class, in the order of classes_."
        )
