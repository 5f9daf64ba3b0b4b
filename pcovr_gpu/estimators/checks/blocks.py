"""Read the parameters that name columns of X, and cut those columns out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import Array, Chunks, allocate, device_of, library_of, take
from pcovr_gpu.estimators.checks.frames import in_order_of, labelled_as_pandas
from pcovr_gpu.estimators.checks.parameters import numbers, on_host, refuse


@dataclass(frozen=True, eq=False)
class Blocks:
    names: tuple[str, ...] = ()
    of_column: np.ndarray | None = None  # (P,) positions in `names`
    weights: tuple[float, ...] = ()

    @property
    def columns(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.of_column == k) for k in range(len(self.names))]


def check_blocks(
    blocks: Any, weights: Any, n_columns: int, feature_names: np.ndarray | None
) -> Blocks:
    if blocks is None:
        if weights is not None:
            raise ValueError("block_weights needs blocks to say which columns belong together.")
        return Blocks()
    if isinstance(blocks, Mapping):
        names, of_column = list(blocks), _from_mapping(blocks, n_columns, feature_names)
    else:
        blocks = in_order_of(blocks, feature_names, "blocks")
        labels = np.asarray(on_host(blocks), dtype=object)
        if labels.shape != (n_columns,) or pd.isna(labels).any():
            allowed = f"a label for each of the {n_columns} columns, or a dict of names to columns"
            refuse("blocks", allowed, blocks)
        of_column, distinct = pd.factorize(labels)
        names = distinct.tolist()
    return Blocks(tuple(map(str, names)), of_column, _check_weights(weights, names))


def _from_mapping(
    blocks: Mapping[Any, Any], n_columns: int, names: np.ndarray | None
) -> np.ndarray:
    of_column = np.full(n_columns, -1)
    for number, (block, columns) in enumerate(blocks.items()):
        chosen = check_columns(f"blocks[{block!r}]", columns, n_columns, names)
        if (of_column[chosen] >= 0).any():
            raise ValueError(f"blocks[{block!r}] repeats a column of an earlier block.")
        of_column[chosen] = number
    if (of_column < 0).any():
        raise ValueError(
            f"blocks leaves out column {int(np.argmin(of_column))}; each needs a block."
        )
    return of_column


def check_columns(title: str, columns: Any, n_columns: int, names: Any) -> np.ndarray:
    """The positions of `columns`: a slice, a mask, or a list of positions or of `names`."""
    position: dict[Any, int] = {j: j for j in range(n_columns)}
    position |= {} if names is None else {name: j for j, name in enumerate(names)}
    given = range(n_columns)[columns] if isinstance(columns, slice) else on_host(columns)
    members = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if len(members) == n_columns and all(isinstance(m, bool | np.bool_) for m in members):
        members = np.flatnonzero(members).tolist()
    unknown = [m for m in members if m not in position or isinstance(m, bool | np.bool_)]
    if unknown or not members:
        allowed = f"names or positions of columns of X, which has n_features = {n_columns}"
        refuse(title, allowed, unknown or members)
    return np.array([position[member] for member in members])


def columns_of(X: Array, columns: np.ndarray, most_in_memory: float) -> Array:
    """A view, if the `columns` are neighbours."""
    run = slice(int(columns[0]), int(columns[-1]) + 1)
    is_run = run.stop - run.start == len(columns)
    if isinstance(X, Chunks):
        return X.split(run if is_run else columns)
    if is_run or not isinstance(X, np.ndarray):
        with library_of(X).scope(device_of(X)):
            return X[:, run] if is_run else take(X, columns, axis=1)
    copy = allocate((len(X), len(columns)), X.dtype, most_in_memory)
    for i, row in enumerate(X):
        copy[i] = row[columns]
    return copy


def _check_weights(weights: Any, names: list[Any]) -> tuple[float, ...]:
    if weights is None:
        return (1.0,) * len(names)
    allowed = f"a positive number for each of the blocks {names}, as a list or a dict"
    weights = labelled_as_pandas(weights)
    listed = in_order_of(weights, names, "block_weights") if hasattr(weights, "iloc") else weights
    if isinstance(weights, Mapping):
        by_name = {str(name): weight for name, weight in weights.items()}
        if set(by_name) != set(map(str, names)):
            refuse("block_weights", allowed, weights)
        listed = [by_name[str(name)] for name in names]
    values = numbers("block_weights", listed, allowed)
    if len(values) != len(names) or not values.all():
        refuse("block_weights", allowed, weights)
    return tuple(values.tolist())
