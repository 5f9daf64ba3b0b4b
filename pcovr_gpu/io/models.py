"""Store a fitted model in one file that needs neither pickle nor the library that fitted it."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import sklearn.model_selection
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from pcovr_gpu.archive import StrPath, read_archive, write_archive
from pcovr_gpu.backend import is_foreign_array, to_numpy
from pcovr_gpu.estimators import (
    CompactPCovR,
    IndividualModels,
    MatrixLog,
    PCovR,
    PCovRClassifier,
    PcovRnnp,
    PcovRnnpCV,
    split_embedding,
)
from pcovr_gpu.estimators.checks import parameters

# Version 2 may hold confounds, which a reader of version 1 would ignore in silence.
MODEL_VERSION = 2

_MODELS = {
    kind.__name__: kind
    for kind in (
        PcovRnnp,
        PcovRnnpCV,
        PCovR,
        CompactPCovR,
        PCovRClassifier,
        IndividualModels,
        MatrixLog,
    )
}


def save(model: Any, path: StrPath, *, metadata: Mapping[str, Any] | None = None) -> None:
    """Write `model` to `path`, replacing any file there in one step.

    `metadata` is any JSON-like notes to keep with it; `load_metadata` gives them back. A parameter
    that only code can express, such as a splitter class of your own, is stored as its text.
    """
    estimator = split_embedding(model)[1]
    if type(estimator) not in _MODELS.values() or isinstance(estimator, MatrixLog):
        allowed = "one of this library's estimators, or a Pipeline of MatrixLog and one"
        parameters.refuse("model", allowed, model)
    check_is_fitted(estimator)
    arrays: dict[str, np.ndarray] = {}
    header = {"model": _encode(model, arrays), "metadata": _encode(dict(metadata or {}), arrays)}
    write_archive(path, "model", MODEL_VERSION, header, arrays)


def load(path: StrPath) -> Any:
    """The model that `save` wrote, with its arrays in NumPy."""
    model = _read_part(path, "model")
    estimator = split_embedding(model)[1]
    for each in getattr(estimator, "estimators_", [estimator]):
        needed = ("coef_", "x_mean_", "x_scale_", "y_mean_", "n_features_in_", "dtype_")
        if (
            not all(hasattr(each, name) for name in needed)
            or each.coef_.size != each.x_mean_.size * each.y_mean_.size
        ):
            raise ValueError(f"{path} is damaged: part of the model is missing.")
    return model


def load_metadata(path: StrPath) -> dict[str, Any]:
    return dict(_read_part(path, "metadata"))


def _read_part(path: StrPath, part: str) -> Any:
    header, arrays = read_archive(path, "model", MODEL_VERSION)
    try:
        return _decode(header[part], arrays)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} is damaged: its description cannot be read ({error!r})."
        ) from error


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for `value`: a plain value, or a dict whose single key says what it holds."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if is_foreign_array(value) or isinstance(value, np.ndarray) or hasattr(value, "to_numpy"):
        array = to_numpy(value)
        if array.dtype == object:
            return {"objects": _encode(array.tolist(), arrays)}
        name = f"array{len(arrays)}"
        arrays[name] = array
        return {"array": name}
    if isinstance(value, Pipeline):
        return {"pipeline": _encode(value.steps, arrays)}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, Mapping):
        return {"dict": [_encode(list(pair), arrays) for pair in value.items()]}
    if isinstance(value, slice | range):
        return {type(value).__name__: _encode([value.start, value.stop, value.step], arrays)}
    return _encode_object(value, arrays)


def _encode_object(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    name = type(value).__name__
    if _MODELS.get(name) is type(value):
        fitted = {key: item for key, item in vars(value).items() if key.endswith("_")}
        return {"model": _encode([name, value.get_params(deep=False), fitted], arrays)}
    if _splitter_class(name) is type(value):
        state = getattr(value, "cvargs", {}) | vars(value)
        names = inspect.signature(type(value)).parameters
        return {"splitter": _encode([name, {key: state[key] for key in names}], arrays)}
    return getattr(value, "__name__", None) or str(value)  # a dtype, a device, or someone's code


def _splitter_class(name: str) -> Any:
    kind = vars(sklearn.model_selection).get(name)
    return kind if hasattr(kind, "split") else None


def _decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    if kind == "array":
        return arrays[content]
    content = _decode(content, arrays)
    if kind == "model":
        model = _MODELS[content[0]](**content[1])
        for name, item in content[2].items():
            if name.endswith("_") and not name.startswith("_"):
                setattr(model, name, item)
        return model
    builders: dict[str, Any] = {
        "objects": lambda items: np.array(items, dtype=object),
        "tuple": tuple,
        "pipeline": Pipeline,
        "dict": dict,
        "slice": lambda bounds: slice(*bounds),
        "range": lambda bounds: range(*bounds),
        "splitter": lambda parts: _splitter_class(parts[0])(**parts[1]),
    }
    return builders[kind](content)
