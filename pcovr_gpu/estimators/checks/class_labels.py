"""Check class labels, and code them as the indicator columns that a classifier is fitted to."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from pcovr_gpu.backend import is_foreign_array, to_numpy
from pcovr_gpu.estimators.checks.frames import (
    as_dense,
    as_pandas,
    column_names,
    label_of,
    level_key,
)
from pcovr_gpu.estimators.checks.inputs import check_training_data, check_weights
from pcovr_gpu.estimators.checks.parameters import refuse
from pcovr_gpu.estimators.checks.training_data import TrainingData

# Words and abbreviations by which studies name their control group.
_CONTROL_GROUP_NAME = re.compile(
    r"control|healthy|(?<!a)typical|(?<!ab)normal|placebo|unaffected|comparison"
    r"|(?<![a-z])(ctrl?|ctl|con|hc|hv|nc|cn|td|tdc|nt|sham|neg|negative|no|non|not|none)(?![a-z])",
    re.IGNORECASE,
)


def check_class_labels(y: Any, *, warn: bool = False) -> np.ndarray:
    """Return `y` as labels (N,) of one type, and refuse missing or continuous ones.

    With `warn`, scikit-learn warns if `y` is a column and not a vector.
    """
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    container = to_numpy(y) if is_foreign_array(y) else as_pandas(as_dense(y))
    values = np.asarray(container, dtype=object if isinstance(container, list | tuple) else None)
    missing = pd.isna(values) | np.ma.getmask(y)
    if values.dtype.kind == "f":
        missing |= np.isinf(values)
    if missing.any():
        raise ValueError(
            f"y has no class (NaN or infinity) in row {np.argwhere(missing)[0, 0]} (counted from "
            "0). Drop the rows without one."
        )
    labels = column_or_1d(values, warn=warn)
    if labels.dtype == object:
        is_text = {isinstance(label, str) for label in labels}
        if len(is_text) > 1:
            raise ValueError("y mixes text and numbers. Give every class a label of one type.")
        if is_text == {False}:
            labels = np.array(labels.tolist())
    # Text always counts as classes, so two labels are enough for scikit-learn's check.
    check_classification_targets(labels[:2] if labels.dtype.kind in "OU" else labels)
    return np.asarray(labels)


def in_spelling_of(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Respell text `labels` (N,) as the `classes` that they stand for, such as "1.0" as "1"."""
    if not isinstance(classes[0], str) or not isinstance(labels[0], str):
        return labels
    by_key = {level_key(name): name for name in classes.tolist()}
    spellings = set(classes.tolist())
    respelt = [name if name in spellings else by_key.get(level_key(name), name) for name in labels]
    return np.array(respelt, dtype=object)


def outcome_name(y: Any) -> str:
    """Return the name of a series or of a frame's first column, or "y0" if it has none."""
    names = column_names(y)
    if names and isinstance(names[0], str) and names[0]:
        return names[0]
    return "y0"


def check_positive(label: Any, classes: np.ndarray | None, name: str = "pos_label") -> Any:
    """Find the class that `label` names as the positive one.

    An equal value or text wins, then the same text in another case, then another spelling of the
    same whole number. `name` names the parameter in an error message.
    """
    if label is None:
        return None
    if classes is None:
        raise ValueError(f"{name} names a class, so it goes with a classifier only.")
    text, labels = label_of(label), classes.tolist()
    matches = [value for value in labels if value == label or label_of(value) == text]
    if not matches:
        matches = [value for value in labels if label_of(value).casefold() == text.casefold()]
    if not matches:
        matches = [value for value in labels if level_key(label_of(value)) == level_key(text)]
    if len(matches) != 1:
        refuse(name, f"one of the classes {labels}", label)
    return matches[0]


def looks_like_controls(classes: np.ndarray) -> bool:
    """Whether there are two classes, and only the second has a name that suggests controls.

    That matters because the second class is the positive one by default.
    """
    return [bool(_CONTROL_GROUP_NAME.search(str(label))) for label in classes] == [False, True]


def indicator_names(outcome: str, classes: np.ndarray) -> list[str]:
    """Name each indicator column, as in "diagnosis: autism"."""
    return [f"{outcome}: {label}" for label in classes[_classes_with_indicator(len(classes))]]


def _classes_with_indicator(n_classes: int) -> slice:
    """Select the classes that get an indicator column: the second of two, or else all."""
    return slice(1, None) if n_classes == 2 else slice(None)


def check_classified_data(
    X: Any, y: Any, sample_weight: Any = None, confounds: Any = None, groups: Any = None
) -> TrainingData:
    """Check a classifier's training data, and code its classes as indicator outcomes.

    Two classes get one indicator, that of the second. Confounds are removed from X only.
    """
    classes, codes = np.unique(check_class_labels(y), return_inverse=True)
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {classes.tolist()}, so there is nothing to tell apart."
        )
    used_rows, _ = check_weights(sample_weight, len(codes))
    counts = np.bincount(codes[used_rows], minlength=len(classes))
    if not counts.all():
        raise ValueError(
            f"The class {classes.tolist()[np.argmin(counts)]!r} has no row with a positive weight."
        )
    coded = _classes_with_indicator(len(classes))
    indicators = np.equal.outer(codes, np.arange(len(classes))[coded])
    data = check_training_data(X, indicators, sample_weight, confounds, "x", groups)
    names = np.array(indicator_names(outcome_name(y), classes), dtype=object)
    return replace(
        data, y=replace(data.y, names=names, classes=classes, is_pandas=hasattr(y, "iloc"))
    )
