"""Read the parameters that name columns of X, and cut those columns out.

A "block" is a named set of the P columns of X, such as those of one imaging modality.
"""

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
    """A division of X's columns into named blocks with weights. By default there are no blocks."""

    names: tuple[str, ...] = ()
    of_column: np.ndarray | None = None  # (P,) each column's block, as a position in `names`
    weights: tuple[float, ...] = ()  # the blocks' relative shares of the variance of X

    @property
    def columns(self) -> list[np.ndarray]:
        """The column numbers of each block."""
        return [np.flatnonzero(self.of_column == k) for k in range(len(self.names))]


def check_blocks(
    blocks: Any, weights: Any, n_columns: int, feature_names: np.ndarray | None
) -> Blocks:
    """Check the parameters `blocks` and `block_weights`.

    `blocks` is either a label for each column, or a dict from block names to their columns.
    """
    if blocks is None:
        if weights is not None:
            raise ValueError("block_weights needs blocks to say which columns belong together.")
        return Blocks()
    if isinstance(blocks, Mapping):
        names, of_column = list(blocks), _block_of_each_column(blocks, n_columns, feature_names)
    else:
        blocks = in_order_of(blocks, feature_names, "blocks")
        labels = np.asarray(on_host(blocks), dtype=object)
        if labels.shape != (n_columns,) or pd.isna(labels).any():
            allowed = f"a label for each of the {n_columns} columns, or a dict of names to columns"
            refuse("blocks", allowed, blocks)
        of_column, distinct = pd.factorize(labels)
        names = distinct.tolist()
    return Blocks(tuple(map(str, names)), of_column, _check_block_weights(weights, names))


def _block_of_each_column(
    blocks: Mapping[Any, Any], n_columns: int, names: np.ndarray | None
) -> np.ndarray:
    """Number each column's block (P,), from a dict that must list every column exactly once."""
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
    """Turn a slice, a mask, or a list of positions or of `names` into positions of columns.

    `title` names the parameter in an error message.
    """
    position: dict[Any, int] = {j: j for j in range(n_columns)}
    if names is not None:
        position |= {name: j for j, name in enumerate(names)}
    selection = range(n_columns)[columns] if isinstance(columns, slice) else on_host(columns)
    is_collection = np.iterable(selection) and not isinstance(selection, str)
    members = list(selection) if is_collection else [selection]
    if len(members) == n_columns and all(isinstance(m, bool | np.bool_) for m in members):
        members = np.flatnonzero(members).tolist()
    # True and False equal 1 and 0, but outside a whole mask they are not taken for positions.
    unknown = [m for m in members if m not in position or isinstance(m, bool | np.bool_)]
    if unknown or not members:
        allowed = f"names or positions of columns of X, which has n_features = {n_columns}"
        refuse(title, allowed, unknown)
    return np.array([position[member] for member in members])


def columns_of(X: Array, columns: np.ndarray, most_in_memory: float) -> Array:
    """Select the ascending `columns` of X: as a view if they are adjacent, and else as a copy.

    A NumPy copy of more than `most_in_memory` bytes is kept in a temporary file.
    """
    span = slice(int(columns[0]), int(columns[-1]) + 1)
    are_adjacent = span.stop - span.start == len(columns)
    if isinstance(X, Chunks):
        return X.split(span if are_adjacent else columns)
    if are_adjacent or not isinstance(X, np.ndarray):
        with library_of(X).scope(device_of(X)):
            return X[:, span] if are_adjacent else take(X, columns, axis=1)
    copy = allocate((len(X), len(columns)), X.dtype, most_in_memory)
    for i, row in enumerate(X):
        copy[i] = row[columns]
    return copy


def _check_block_weights(weights: Any, names: list[Any]) -> tuple[float, ...]:
    """Return a positive weight for each block, in the order of `names`. By default all are 1."""
    if weights is None:
        return (1.0,) * len(names)
    allowed = f"a positive number for each of the blocks {names}, as a list or a dict"
    weights = labelled_as_pandas(weights)
    ordered = in_order_of(weights, names, "block_weights") if hasattr(weights, "iloc") else weights
    if isinstance(weights, Mapping):
        by_name = {str(name): weight for name, weight in weights.items()}
        if set(by_name) != set(map(str, names)):
            refuse("block_weights", allowed, weights)
        ordered = [by_name[str(name)] for name in names]
    values = numbers("block_weights", ordered, allowed)
    if len(values) != len(names) or not values.all():
        refuse("block_weights", allowed, weights)
    return tuple(values.tolist())
