"""Class labels as the indicator columns that the compact model is fitted to."""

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
from pcovr_gpu.estimators.checks.parameters import refuse
from pcovr_gpu.estimators.checks.training_data import (
    TrainingData,
    check_training_data,
    check_weights,
)

_CONTROLS = re.compile(
    r"control|healthy|(?<!a)typical|(?<!ab)normal|placebo|unaffected|comparison"
    r"|(?<![a-z])(ctrl?|ctl|con|hc|hv|nc|cn|td|tdc|nt|sham|neg|negative|no|non|not|none)(?![a-z])",
    re.IGNORECASE,
)


def check_class_labels(y: Any, *, warn: bool = False) -> np.ndarray:
    """(N,) labels of any one type."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    given = to_numpy(y) if is_foreign_array(y) else as_pandas(as_dense(y))
    values = np.asarray(given, dtype=object if isinstance(given, list | tuple) else None)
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
        labels = np.array(labels.tolist()) if is_text == {False} else labels
    check_classification_targets(labels[:2] if labels.dtype.kind in "OU" else labels)
    return np.asarray(labels)


def in_spelling_of(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """`labels` (N,), with each that is a class of text spelt as that class: "1.0" as "1"."""
    if not isinstance(classes[0], str) or not isinstance(labels[0], str):
        return labels
    by_key = {level_key(name): name for name in classes.tolist()}
    known = set(classes.tolist())
    respelt = [name if name in known else by_key.get(level_key(name), name) for name in labels]
    return np.array(respelt, dtype=object)


def outcome_name(y: Any) -> str:
    name = (column_names(y) or [None])[0]
    return name if isinstance(name, str) and name else "y0"


def check_positive(label: Any, classes: np.ndarray | None, name: str = "pos_label") -> Any:
    """The one of `classes` that `label` is, or spells as text."""
    if label is None:
        return None
    if classes is None:
        raise ValueError(f"{name} names a class, so it goes with a classifier only.")
    text, labels = label_of(label), classes.tolist()
    found = [each for each in labels if each == label or label_of(each) == text]
    found = found or [each for each in labels if label_of(each).casefold() == text.casefold()]
    found = found or [each for each in labels if level_key(label_of(each)) == level_key(text)]
    if len(found) != 1:
        refuse(name, f"one of the classes {labels}", label)
    return found[0]


def looks_like_controls(classes: np.ndarray) -> bool:
    """Whether the second of two classes, which is the positive one by default, reads so."""
    return [bool(_CONTROLS.search(str(label))) for label in classes] == [False, True]


def indicator_names(outcome: str, classes: np.ndarray) -> list[str]:
    return [f"{outcome}: {label}" for label in classes[int(len(classes) == 2) :]]


def check_classified_data(
    X: Any, y: Any, sample_weight: Any = None, confounds: Any = None, groups: Any = None
) -> TrainingData:
    """Two classes get one indicator, that of the second. Confounds leave X only."""
    classes, codes = np.unique(check_class_labels(y), return_inverse=True)
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {classes.tolist()}, so there is nothing to tell apart."
        )
    counts = np.bincount(codes[check_weights(sample_weight, len(codes))[0]], minlength=len(classes))
    if not counts.all():
        raise ValueError(
            f"The class {classes.tolist()[np.argmin(counts)]!r} has no row with a positive weight."
        )
    coded = slice(int(len(classes) == 2), None)
    indicators = np.equal.outer(codes, np.arange(len(classes))[coded])
    data = check_training_data(X, indicators, sample_weight, confounds, "x", groups)
    names = np.array(indicator_names(outcome_name(y), classes), dtype=object)
    return replace(
        data, y=replace(data.y, names=names, classes=classes, is_pandas=hasattr(y, "iloc"))
    )
