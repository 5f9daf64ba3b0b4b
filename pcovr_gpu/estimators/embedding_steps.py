"""Apply an embedding to data that are already checked, as the command and inference do."""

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


def fit_to_edges(
    embedding: MatrixLog, X: Array, pairs: np.ndarray, diagonals: np.ndarray | None
) -> MatrixLog:
    """Fit to edges that were read from files, which told their nodes (2, edges) and diagonals."""
    return embedding._fit(embedding._note_columns(X), pairs, diagonals)


def warn_of_other_values(embedding: MatrixLog, X: Array, diagonals: np.ndarray | None) -> None:
    """For new subjects, whose values a stored model must go on taking as it did."""
    if reason := embedding._doubt(X, diagonals):
        warn_user(reason)


def embed_rows(embedding: Embedding, X: Array, ids: Sequence[str] | None = None) -> Array:
    """Embed checked edges. Errors name the rows by their `ids`, and a large result is on disk."""
    return embedding._embed(X, ids, most_in_memory=_in_memory(embedding.max_memory))


def embedded_within(embedding: Embedding, X: Any, max_memory: Any) -> Any:
    """`fit_transform` as a step of a study, whose budget the result must not use up."""
    if type(embedding) is not MatrixLog or not isinstance(X, np.ndarray):
        return embedding.fit_transform(X)
    own = copy.copy(embedding).set_params(max_memory=embedding.max_memory or max_memory)
    return own.fit(X)._transform(X, _in_memory(max_memory or own.max_memory))


def _in_memory(max_memory: Any) -> float:
    """The most bytes of a result to hold in memory. The fit needs the rest of the budget."""
    return budget_of(max_memory, resolve_backend(np.empty(0))) / 10
