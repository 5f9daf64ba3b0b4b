"""A digest of data and settings, which ties a checkpoint to its run.

It must not change between releases, so parameters at their default value are left out.
"""

import hashlib
import inspect
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse

from pcovr_gpu.backend import is_foreign_array, to_numpy
from pcovr_gpu.estimators.checks import as_pandas, column_names
from pcovr_gpu.solver import slices

# These say where and how fast a model runs, not what it gives.
_PLACEMENT = {"backend", "device", "max_memory", "progress", "keep", "n_jobs", "verbose"}
_CHUNK = 4_000_000


def fingerprint(*values: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(values):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if is_foreign_array(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf"):
        yield from _array_pieces(value)
    elif isinstance(value, Real | np.bool_):
        yield repr(float(value)).encode()
    elif value is None or isinstance(value, str | slice | range | np.dtype):
        yield str(value).encode()
    elif scipy.sparse.issparse(value):
        rows = value.tocsr()
        yield from _pieces([rows.shape, rows.data, rows.indices, rows.indptr])
    elif not hasattr(value, "iloc") and column_names(value) is not None:
        yield from _pieces(as_pandas(value))
    elif isinstance(value, Mapping):
        yield from _pieces(list(value.items()))
    elif isinstance(value, list | tuple | np.ndarray) or hasattr(value, "iloc"):
        yield f"{len(value)} items".encode()
        for item in to_numpy(value) if hasattr(value, "iloc") else value:
            yield from _pieces(item)
    elif hasattr(value, "__qualname__"):  # a class or a function
        yield value.__qualname__.encode() + getattr(
            getattr(value, "__code__", None), "co_code", b""
        )
    else:
        yield type(value).__name__.encode()
        yield from _pieces(sorted(_settings(value).items()))


def _array_pieces(array: Any) -> Iterator[bytes]:
    yield str(tuple(array.shape)).encode()
    if array.ndim < 2:
        yield to_numpy(array).astype("<f8").tobytes()
        return
    for rows in slices(array.shape[0], _CHUNK // max(1, array.shape[1])):
        yield to_numpy(array[rows, ...]).astype("<f8").tobytes()


def _settings(value: Any) -> dict[str, Any]:
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, np.random.RandomState):
        return {"state": value.get_state()}
    if not hasattr(value, "get_params"):
        return dict(getattr(value, "__dict__", {"text": repr(value)}))
    defaults = inspect.signature(type(value)).parameters
    return {
        name: setting
        for name, setting in value.get_params(deep=False).items()
        if name not in _PLACEMENT
        and (name not in defaults or fingerprint(setting) != fingerprint(defaults[name].default))
    }
