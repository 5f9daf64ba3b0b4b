"""The warnings and errors that a program may want to catch by class."""


class UnstableFitWarning(UserWarning):
    """The rows are about as many as the predictors, and the fit has no ridge term."""


class AccuracyWarning(UserWarning):
    """The requested solver or precision may lose digits on these data."""


class MemoryBudgetWarning(UserWarning):
    """Part of the result was left out to stay within the memory budget."""


class DataWarning(UserWarning):
    """A file was read, but something in it deserves a look."""


class BackendUnavailableError(RuntimeError):
    """The requested array library or device cannot be used."""


class MemoryBudgetError(MemoryError):
    """The job does not fit in the memory that it may use."""
