"""Store a fitted model in one file that needs neither pickle nor the library that fitted it."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import sklearn.model_selection
from sklearn.pipeline import Pipeline

from pcovr_gpu import estimators
from pcovr_gpu.archive import StrPath, read_archive, write_archive
from pcovr_gpu.backend import is_foreign_array, to_numpy
from pcovr_gpu.estimators import CountLog, MatrixLog, fit_of, split_embeddings, stored_class
from pcovr_gpu.estimators.checks import parameters

# The version rises whenever an older release would misread a file without noticing. Version 2 added
# confounds, and version 3 added splines of confounds and the calibration matrix of classes.
MODEL_VERSION = 5
# Version 4 only adds `CountLog`. Version 5 only adds numbers of components that are estimates, as
# they are if the final fit to all rows was solved by iterating. A model is written with the lowest
# of the versions 3 to 5 that can hold it, so that older releases can open it.
_VERSION_WITH_COUNT_LOG, _PLAIN_VERSION = 4, 3

# A file can name only these classes, so that loading it cannot run any other code.
_MODELS = {name: getattr(estimators, name) for name in [*estimators.__all__, "CountLog"]}


def save(model: Any, path: StrPath, *, metadata: Mapping[str, Any] | None = None) -> None:
    """Write a fitted model to one file, which needs neither pickle nor a GPU library to open.

    If a parameter is an object of your own, such as a custom splitter, only its description is
    stored. A subclass of one of our models is stored as that model. It is refused if it predicts or
    transforms in its own way.

    Parameters
    ----------
    model : estimator
        One of this library's, or a pipeline of `MatrixLog` and one.
    path : str or path
        The file to write. An existing one is replaced only when the new one is complete.
    metadata : dict, optional
        JSON-like notes to keep with the model, which `load_metadata` gives back.

    Examples
    --------
    >>> import tempfile
    >>> from pcovr_gpu import PCovR
    >>> model = PCovR(1, 0.5).fit([[0], [1], [2], [4]], [1, 3, 5, 9])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(model, f"{folder}/model.npz")
    """
    embeddings, estimator = split_embeddings(model)
    # A wrapper can be stored only if the estimator inside it can be too.
    parts = estimator, getattr(estimator, "estimator", estimator)
    if any(stored_class(part) in (None, MatrixLog, CountLog) for part in parts):
        allowed = "one of this library's estimators, or a Pipeline of MatrixLog and one"
        if hasattr(estimator, "fit_sets"):
            allowed += ", such as this one's estimator_"
        parameters.refuse("model", allowed, model)
    parts_of_fit = fit_of(estimator).parts  # This raises if the model is not fitted.
    arrays: dict[str, np.ndarray] = {}
    header = {"model": _encode(model, arrays), "metadata": _encode(dict(metadata or {}), arrays)}
    version = _PLAIN_VERSION
    if any(part.choice.has_estimated_counts for part in parts_of_fit):
        version = MODEL_VERSION
    elif any(isinstance(step, CountLog) for step in embeddings):
        version = _VERSION_WITH_COUNT_LOG
    write_archive(path, "model", version, header, arrays)


def load(path: StrPath) -> Any:
    """Read a model that `save` or the command wrote, with this or any earlier release.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    estimator
        The fitted model, with its arrays in NumPy.

    Examples
    --------
    >>> import tempfile
    >>> from pcovr_gpu import PCovR
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(PCovR(1, 0.5).fit([[0], [1], [2], [4]], [1, 3, 5, 9]), f"{folder}/model.npz")
    ...     load(f"{folder}/model.npz").predict([[3]]).round(6)
    array([7.])
    """
    model = _read_part(path, "model")
    with suppress(ValueError):
        parts = fit_of(split_embeddings(model)[1]).parts
        if all(part.coef.size == part.x_mean.size * part.y_mean.size for part in parts):
            return model
    raise ValueError(f"{path} is damaged: part of the model is missing.")


def load_metadata(path: StrPath) -> dict[str, Any]:
    """Read the notes that were saved with a model.

    Parameters
    ----------
    path : str or path
        The model's file.

    Returns
    -------
    dict
        What `save` was given as `metadata`.

    Examples
    --------
    >>> import tempfile
    >>> from pcovr_gpu import PCovR
    >>> model = PCovR(1, 0.5).fit([[0], [1], [2], [4]], [1, 3, 5, 9])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(model, f"{folder}/model.npz", metadata={"atlas": "aal"})
    ...     load_metadata(f"{folder}/model.npz")
    {'atlas': 'aal'}
    """
    return dict(_read_part(path, "metadata"))


def _read_part(path: StrPath, part: str) -> Any:
    """Read and decode one `part` of a model's file: "model" or "metadata"."""
    header, arrays = read_archive(path, "model", MODEL_VERSION)
    try:
        return _decode(header[part], arrays)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} is damaged: its description cannot be read ({error!r})."
        ) from error


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Convert `value` to JSON: a plain value, a list, or a dict whose one key says what it holds.

    A numeric array is added to `arrays`, and the JSON holds only its name there.
    """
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
    """Convert an estimator or a scikit-learn splitter to JSON, and any other object to text."""
    name = type(value).__name__
    if (model_class := stored_class(value)) is not None:
        settings = {key: getattr(value, key) for key in inspect.signature(model_class).parameters}
        fitted = {key: item for key, item in vars(value).items() if key.endswith("_")}
        return {"model": _encode([model_class.__name__, settings, fitted], arrays)}
    if _splitter_class(name) is type(value):
        # Repeated splitters keep some of their parameters in `cvargs`.
        state = getattr(value, "cvargs", {}) | vars(value)
        names = inspect.signature(type(value)).parameters
        return {"splitter": _encode([name, {key: state[key] for key in names}], arrays)}
    # What remains, such as a dtype, a device or the user's own code, is stored as its name or text.
    return getattr(value, "__name__", None) or str(value)


def _splitter_class(name: str) -> Any:
    """Return scikit-learn's cross-validation splitter of this name, or None if there is none."""
    candidate = vars(sklearn.model_selection).get(name)
    return candidate if hasattr(candidate, "split") else None


def _decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Rebuild the value that `_encode` converted, with its arrays taken from `arrays`."""
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    if kind == "array":
        return arrays[content]
    content = _decode(content, arrays)
    if kind == "model":
        class_name, settings, fitted = content[0], content[1], content[2]
        model = _MODELS[class_name](**settings)
        for name, item in fitted.items():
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
