"""Apply an embedding to data that are already checked, as the command and inference do.

An "embedding" transforms each subject's predictors before the model sees them. Those predictors are
usually "edges": the connections between pairs of "nodes", such as brain regions.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from pcovr_gpu.backend import Array, resolve_backend
from pcovr_gpu.estimators.count_log import CountLog
from pcovr_gpu.estimators.embedding import MatrixLog
from pcovr_gpu.estimators.engine import budget_of
from pcovr_gpu.exceptions import warn_user

# A step that transforms each subject's edges, and learns nothing.
Embedding = MatrixLog | CountLog

# The embedded rows may take a tenth of the memory budget, since the fit needs the rest.
_BUDGET_PER_RESULT_BYTE = 10


def fit_to_edges(
    embedding: MatrixLog, X: Array, pairs: np.ndarray, diagonals: np.ndarray | None
) -> MatrixLog:
    """Fit `embedding` to edges that were read from files, with what those files told about them.

    `pairs` (2, edges) has the two nodes of each edge. `diagonals` has the diagonals of a few
    subjects' matrices, if the files held matrices.
    """
    return embedding._fit(embedding._record_columns(X), pairs, diagonals)


def warn_of_other_values(embedding: MatrixLog, X: Array, diagonals: np.ndarray | None) -> None:
    """Warn if new subjects' values are not of the kind that `embedding` takes, Fisher z or r.

    It is no error, since a stored model must go on treating values as it did in the fit.
    """
    if reason := embedding._why_values_look_wrong(X, diagonals):
        warn_user(reason)


def embed_rows(embedding: Embedding, X: Array, ids: Sequence[str] | None = None) -> Array:
    """Embed checked edges. Errors name the rows by their `ids`, and a large result is on disk."""
    return embedding._embed(X, ids, max_bytes_in_memory=_max_result_bytes(embedding.max_memory))


def embedded_within(embedding: Embedding, X: Any, max_memory: Any) -> Any:
    """Fit `embedding` to X and transform X, within a study's memory budget `max_memory`.

    A large matrix logarithm of a NumPy array goes to a temporary file.
    """
    if type(embedding) is not MatrixLog or not isinstance(X, np.ndarray):
        return embedding.fit_transform(X)
    budgeted = copy.copy(embedding).set_params(max_memory=embedding.max_memory or max_memory)
    return budgeted.fit(X)._transform(X, _max_result_bytes(max_memory or budgeted.max_memory))


def _max_result_bytes(max_memory: Any) -> float:
    """Return the size in bytes above which embedded rows go to a temporary file."""
    return budget_of(max_memory, resolve_backend(np.empty(0))) / _BUDGET_PER_RESULT_BYTE
