"""A digest of data and settings, which ties a checkpoint to its run.

It must not change between releases, so parameters at their default value are left out.
"""

import hashlib
import inspect
import logging
import site
import sysconfig
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cached_property, partial
from numbers import Real
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from pcovr_gpu.backend import is_foreign_array, to_numpy
from pcovr_gpu.estimators.checks import as_pandas, column_names
from pcovr_gpu.solver import slices

# These say where and how fast a model runs, not what it gives.
_PLACEMENT = {"backend", "device", "max_memory", "progress", "keep", "n_jobs", "verbose"}
_CHUNK = 4_000_000
_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
)


def fingerprint(*values: Any, deep: bool = False) -> str:
    """With `deep`, it also covers the user's own functions and classes, and all that they use.

    For values that hold none of those, both ways give the same digest.
    """
    digest = hashlib.sha256()
    for piece in _pieces(values, {} if deep else None):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()


def _pieces(value: Any, seen: dict[int, Any] | None) -> Iterator[bytes]:
    """`seen` is None, or for a deep digest the objects that were already opened."""
    if isinstance(value, ModuleType | logging.Logger):  # their state does not matter
        yield str(getattr(value, "__name__", "")).encode()
    elif is_foreign_array(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf"):
        yield from _array_pieces(value)
    elif isinstance(value, Real | np.bool_):
        yield repr(float(value)).encode()
    elif value is None or isinstance(value, str | slice | range | np.dtype):
        yield str(value).encode()
    elif scipy.sparse.issparse(value):
        rows = value.tocsr()
        yield from _pieces([rows.shape, rows.data, rows.indices, rows.indptr], seen)
    elif isinstance(value, Mapping):
        yield from _pieces(list(value.items()), seen)
    elif isinstance(value, list | tuple | np.ndarray | pd.DataFrame | pd.Series):
        yield f"{len(value)} items".encode()
        for item in to_numpy(value) if hasattr(value, "iloc") else value:
            yield from _pieces(item, seen)
    elif not callable(value) and column_names(value) is not None:
        yield from _pieces(as_pandas(value), seen)
    else:
        yield from _object_pieces(value, seen)


def _object_pieces(value: Any, seen: dict[int, Any] | None) -> Iterator[bytes]:
    if seen is not None and id(value) in seen:  # it refers to itself
        return
    seen = None if seen is None else seen | {id(value): value}
    if hasattr(value, "__qualname__"):  # a class or a function
        yield value.__qualname__.encode() + getattr(
            getattr(value, "__code__", None), "co_code", b""
        )
    elif isinstance(value, CodeType):
        yield from _pieces([value.co_code.hex(), value.co_names, value.co_consts], seen)
    elif isinstance(value, set | frozenset) and seen is not None:  # their order varies by process
        yield from sorted(b"".join(_pieces(item, seen)) for item in value)
    else:
        yield type(value).__name__.encode()
        yield from _pieces(sorted(_settings(value).items()), seen)
    if seen is not None and (insides := _insides(value)):
        yield from _pieces(insides, seen)


def _insides(value: Any) -> list[Any]:
    """What decides the behaviour of `value`, beyond its name and its parameters."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property | staticmethod | classmethod | cached_property):
        return [getattr(value, name, None) for name in ("fget", "__func__", "func")]
    if inspect.isroutine(value) and not isinstance(
        getattr(value, "__self__", None), ModuleType | None
    ):
        return [value.__self__, getattr(value, "__func__", None)]  # type: ignore[union-attr]
    if inspect.isfunction(value):
        return [] if _is_installed(value) else _what_function_uses(value)
    if inspect.isclass(value):
        own = [vars(kind) for kind in value.__mro__ if not _is_installed(kind)]
        return [pair for each in own for pair in each.items() if _is_written(*pair)]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    state = getattr(value, "__dict__", {})
    if not _is_installed(type(value)):
        return [type(value), state]
    is_estimator = hasattr(value, "get_params")  # a frozen one keeps its fit
    return [pair for pair in state.items() if is_estimator and pair[0].endswith("_")]


def _what_function_uses(function: Any) -> list[Any]:
    codes, names = [function.__code__], set()
    for code in codes:  # which grows by the functions and comprehensions inside
        names.update(code.co_names)
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
    used = {
        name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())
    }
    modules = [m for m in used.values() if inspect.ismodule(m) and not _is_installed(m)]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    of_modules = [vars(module).get(name) for module in modules for name in sorted(names)]
    return [codes[0], function.__defaults__, function.__kwdefaults__, cells, used, of_modules]


def _is_written(name: str, member: Any) -> bool:
    """Whether a class has this member from its author, and not from Python or scikit-learn."""
    is_made = name.startswith(("__", "_abc_", "_sklearn_")) or name.endswith("_request")
    return inspect.isfunction(member) or not is_made


def _is_installed(value: Any) -> bool:
    """Whether a name is enough: it is that of an installed library's module, class or function."""
    module = inspect.getmodule(value)
    if module is None or module.__name__ == "__main__" or "<" in getattr(value, "__qualname__", ""):
        return False
    file = getattr(module, "__file__", None)
    return file is None or file.startswith(_INSTALLED) or module.__name__.startswith("pcovr_gpu")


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
