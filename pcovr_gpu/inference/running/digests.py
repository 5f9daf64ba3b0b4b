"""A digest of data and settings, which ties a checkpoint to its run.

Each value is turned into a sequence of byte strings, called pieces, and those are hashed. A digest
must not change between releases, so parameters at their default value are left out.
"""

import dis
import hashlib
import importlib
import inspect
import logging
import math
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property, partial
from numbers import Real
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.utils import check_random_state

from pcovr_gpu.backend import Chunks, is_foreign_array, to_numpy
from pcovr_gpu.estimators.checks import as_pandas, column_names
from pcovr_gpu.solver import slices

# These parameters say where and how fast a model runs, and do not change its results.
_IGNORED_PARAMETERS = {"backend", "device", "max_memory", "progress", "keep", "n_jobs", "verbose"}
_VALUES_PER_PIECE = 4_000_000  # of a large array; changing this would change its digest
_BYTES_AT_ONCE = 500_000  # of a piece that are held in memory; this does not affect the digest
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
)

# A deep digest also covers the user's code. It tracks the objects that enclose the current one, by
# their id, so as to detect cycles. In any other digest this is None.
Ancestors = dict[int, Any] | None


def fingerprint(*values: Any, deep: bool = False) -> str:
    """Return a SHA-256 digest of arrays, models and other values, the same in every process.

    With `deep`, it also covers the user's own functions and classes, and all that they use. For
    values that hold none of those, nor a pandas index, both ways give the same digest.
    """
    digest = hashlib.sha256()
    for piece in _pieces(values, {} if deep else None):
        digest.update(len(piece).to_bytes(8, "little"))
        if isinstance(piece, _LazyBytes):
            for part in piece.parts():
                digest.update(part)
        else:
            digest.update(piece)
    return digest.hexdigest()


@dataclass(frozen=True, eq=False)
class _LazyBytes:
    """The bytes of an array in float64, which are made a few rows at a time to save memory."""

    array: Any

    def __len__(self) -> int:
        return 8 * math.prod(self.array.shape)

    def parts(self) -> Iterator[bytes]:
        n_rows = self.array.shape[0]
        for rows in slices(n_rows, _BYTES_AT_ONCE * n_rows // max(1, len(self))):
            yield to_numpy(self.array[rows, ...]).astype("<f8").tobytes()


def _as_bytes(piece: bytes | _LazyBytes) -> bytes:
    if isinstance(piece, _LazyBytes):
        return b"".join(piece.parts())
    return piece


def _pieces(value: Any, ancestors: Ancestors) -> Iterator[bytes | _LazyBytes]:
    """Yield the byte strings that stand for any value in a digest."""
    if isinstance(value, ModuleType | logging.Logger):  # Their state does not affect results.
        yield str(getattr(value, "__name__", "")).encode()
    elif isinstance(value, Chunks):
        yield from _pieces([value.array.chunks, value.each(fingerprint)], ancestors)
    elif is_foreign_array(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf"):
        yield from _array_pieces(value)
    elif isinstance(value, Real | np.bool_):
        yield repr(float(value)).encode()
    elif value is None or isinstance(value, str | slice | range | np.dtype):
        yield str(value).encode()
    elif scipy.sparse.issparse(value):
        csr = value.tocsr()
        yield from _pieces([csr.shape, csr.data, csr.indices, csr.indptr], ancestors)
    elif isinstance(value, Mapping):
        yield from _pieces(list(value.items()), ancestors)
    elif isinstance(value, list | tuple | np.ndarray | pd.DataFrame | pd.Series):
        yield from _sequence_pieces(value, ancestors)
    elif not callable(value) and column_names(value) is not None:  # another library's data frame
        yield from _pieces(as_pandas(value), ancestors)
    else:
        yield from _object_pieces(value, ancestors)


def _array_pieces(array: Any) -> Iterator[bytes | _LazyBytes]:
    """Yield a numeric array's shape, and then its values in float64."""
    yield str(tuple(array.shape)).encode()
    if array.ndim < 2:
        yield to_numpy(array).astype("<f8").tobytes()
        return
    for rows in slices(array.shape[0], _VALUES_PER_PIECE // max(1, array.shape[1])):
        yield _LazyBytes(array[rows, ...])


def _sequence_pieces(sequence: Any, ancestors: Ancestors) -> Iterator[bytes | _LazyBytes]:
    """Yield a sequence's length and items. A deep digest also covers pandas' axis labels."""
    yield f"{len(sequence)} items".encode()
    is_pandas = hasattr(sequence, "iloc")
    items = to_numpy(sequence) if is_pandas else sequence
    for item in items:
        yield from _pieces(item, ancestors)
    if ancestors is not None and is_pandas:
        yield from _pieces([list(map(str, axis)) for axis in sequence.axes], ancestors)


def _object_pieces(value: Any, ancestors: Ancestors) -> Iterator[bytes | _LazyBytes]:
    """Yield the pieces of a function, a class, an estimator or any other object."""
    is_deep = ancestors is not None
    if ancestors is not None:
        # Skip an object that contains itself, and NumPy's global generator, which keeps changing.
        if id(value) in ancestors or value is check_random_state(None):
            return
        ancestors = ancestors | {id(value): value}
    if hasattr(value, "__qualname__"):  # a class or a function
        bytecode = getattr(getattr(value, "__code__", None), "co_code", b"")
        yield value.__qualname__.encode() + bytecode
    elif isinstance(value, CodeType):
        yield from _pieces([value.co_code.hex(), value.co_names, value.co_consts], ancestors)
    elif isinstance(value, set | frozenset) and is_deep:
        # The order of a set differs between processes, so its items are sorted.
        yield from sorted(b"".join(map(_as_bytes, _pieces(item, ancestors))) for item in value)
    else:
        yield type(value).__name__.encode()
        settings = _settings(value)
        if is_deep:
            # Each of SciPy's distributions holds a random generator, which a copy takes with it.
            settings.pop("_random_state", None)
        yield from _pieces(sorted(settings.items()), ancestors)
    if is_deep and (dependencies := _dependencies(value)):
        yield from _pieces(dependencies, ancestors)


def _settings(value: Any) -> dict[str, Any]:
    """Return a new dict of an object's attributes, or of an estimator's non-default parameters."""
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, np.random.RandomState):
        return {"state": value.get_state()}
    if not hasattr(value, "get_params"):
        return _attributes(value)
    defaults = inspect.signature(type(value)).parameters
    return {
        name: setting
        for name, setting in value.get_params(deep=False).items()
        if name not in _IGNORED_PARAMETERS
        and (name not in defaults or fingerprint(setting) != fingerprint(defaults[name].default))
    }


def _attributes(value: Any) -> dict[str, Any]:
    """Describe an object by its `__dict__`, or else by its repr, or else by its slots."""
    if hasattr(value, "__dict__"):
        return dict(value.__dict__)
    # The default repr holds a memory address, which differs between processes.
    if type(value).__repr__ is not object.__repr__:
        return {"text": repr(value)}
    return {name: getattr(value, name, None) for name in getattr(value, "__slots__", ())}


def _dependencies(value: Any) -> list[Any]:
    """List what decides an object's behaviour beyond its name and parameters, for deep digests."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property | staticmethod | classmethod | cached_property):
        return [getattr(value, name, None) for name in ("fget", "__func__", "func")]
    if inspect.isroutine(value):
        instance = getattr(value, "__self__", None)
        if not isinstance(instance, ModuleType | None):  # a bound method
            return [instance, getattr(value, "__func__", None)]
    if inspect.isfunction(value):
        if not _is_library_code(value):
            return _function_dependencies(value)
        # A library's decorator can hold the user's functions, as `singledispatch` does.
        wrapped = [getattr(value, "__wrapped__", None), *getattr(value, "registry", {}).values()]
        return [inner for inner in wrapped if inner is not None and not _is_library_code(inner)]
    if inspect.isclass(value):
        user_classes = [base for base in value.__mro__ if not _is_library_code(base)]
        return [
            (name, member)
            for base in user_classes
            for name, member in vars(base).items()
            if _is_written_by_author(name, member)
        ]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    attributes = getattr(value, "__dict__", {})
    if not _is_library_code(type(value)):
        return [type(value), attributes]
    if hasattr(value, "get_params"):
        # A frozen estimator keeps its fit, which is in the attributes that end in "_".
        return [(name, fitted) for name, fitted in attributes.items() if name.endswith("_")]
    return []


def _function_dependencies(function: Any) -> list[Any]:
    """List a function's code, defaults and attributes, and the globals and closures it reads."""
    # This list grows during the loop, by the nested functions and comprehensions.
    code_objects = [function.__code__]
    for code in code_objects:
        code_objects += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    instructions = [
        (instruction.opname, instruction.argval)
        for code in code_objects
        for instruction in dis.get_instructions(code)
    ]
    namespace = function.__globals__
    used = [
        namespace[name]
        for operation, name in instructions
        if operation == "LOAD_GLOBAL" and name in namespace
    ]
    used += [_try_import(name) for operation, name in instructions if operation == "IMPORT_NAME"]
    used += [cell.cell_contents for cell in function.__closure__ or ()]

    # The function may read attributes of the user's own modules. So `used` grows during the loop,
    # by whatever such a module holds under a name that occurs in the function.
    names = sorted({name for code in code_objects for name in code.co_names})
    visited_modules = set()
    for item in used:
        if inspect.ismodule(item) and not _is_library_code(item) and item not in visited_modules:
            visited_modules.add(item)
            used += [vars(item)[name] for name in names if name in vars(item)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, vars(function), used]


def _try_import(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except (ImportError, ValueError):  # The import is optional or relative.
        return None


def _is_written_by_author(name: str, member: Any) -> bool:
    """Say whether a class has this member from its author, and not from Python or scikit-learn."""
    is_generated = name.startswith(("__", "_abc_", "_sklearn_")) or name.endswith("_request")
    return inspect.isfunction(member) or not is_generated


def _is_library_code(value: Any) -> bool:
    """Say whether a module, class or function is an installed library's, and so known by name."""
    # `functools.wraps` gives a function the `__module__` of another, but not its globals.
    module = sys.modules.get(getattr(value, "__globals__", {}).get("__name__", ""))
    if module is None:
        module = inspect.getmodule(value)
    is_local_or_lambda = "<" in getattr(value, "__qualname__", "")
    if module is None or module.__name__ == "__main__" or is_local_or_lambda:
        return False
    file = getattr(module, "__file__", None)
    if file is None:  # The module is built into Python.
        return True
    return file.startswith(_LIBRARY_FOLDERS) or module.__name__.startswith("pcovr_gpu")
