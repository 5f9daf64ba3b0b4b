"""The warnings and errors that a program may want to catch by class, and how to warn."""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

# These packages stand between a user's line and ours, as when a pipeline calls `fit`.
_BETWEEN = {"pcovr_gpu", "sklearn", "joblib", "contextlib", "functools"}
_DEFERRED: ContextVar[list[Warning] | None] = ContextVar("deferred_warnings", default=None)


class UnstableFitWarning(UserWarning):
    """With no ridge penalty and about as many rows as predictors, a fit may predict badly."""


class AccuracyWarning(UserWarning):
    """The requested solver or precision may lose digits on these data."""


class MemoryBudgetWarning(UserWarning):
    """Part of the result was left out to stay within the memory budget."""


class SlowRouteWarning(UserWarning):
    """The result is the same, but takes far longer than necessary."""


class DataWarning(UserWarning):
    """The data were used, but something in them deserves a look."""


class BackendUnavailableError(RuntimeError):
    """The requested array library or device cannot be used."""


class MemoryBudgetError(MemoryError):
    """The job does not fit in the memory that it may use."""


class OutlierWarning(DataWarning):
    """A few cells, rows or outcome values outweigh all others.

    `findings` lists tuples of the place ("X", "y" or "a confound"), the row numbers and the
    columns. Columns of X are given by number, and the others by name.
    """

    def __init__(self, message: str, findings: Sequence[tuple[str, list, list]] = ()) -> None:
        super().__init__(message)
        self.findings = findings


class TuningWarning(UserWarning):
    """The best value lies at the end of the grid, and a better one may lie beyond it."""


@contextmanager
def deferred_warnings(collected: list[Warning]) -> Iterator[None]:
    """Make `warn_user` add its warnings to `collected`, so that the caller can issue them later."""
    token = _DEFERRED.set(collected)
    try:
        yield
    finally:
        _DEFERRED.reset(token)


def warn_user(message: str | Warning, category: type[Warning] = DataWarning) -> None:
    """Warn at the line that called this library, however deep inside it the cause was found."""
    if (collected := _DEFERRED.get()) is not None:
        collected.append(message if isinstance(message, Warning) else category(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
