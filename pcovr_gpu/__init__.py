"""Principal Covariate Regression with a nuclear norm penalty, on NumPy, CuPy and PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from pcovr_gpu._version import __version__
from pcovr_gpu.exceptions import (
    AccuracyWarning,
    BackendUnavailableError,
    DataWarning,
    MemoryBudgetError,
    MemoryBudgetWarning,
    OutlierWarning,
    SlowRouteWarning,
    TuningWarning,
    UnstableFitWarning,
)

if TYPE_CHECKING:
    from pcovr_gpu.estimators import (
        CompactPCovR,
        IndividualModels,
        MatrixLog,
        PCovR,
        PCovRClassifier,
        PcovRnnp,
        PcovRnnpCV,
        StackedBlocks,
    )
    from pcovr_gpu.inference import (
        bootstrap,
        calibrate_and_validate,
        compare,
        evaluate,
        pattern_test,
        permutation_test,
        prediction_intervals,
        split_half,
        validate,
    )
    from pcovr_gpu.io import load, save

__all__ = [
    "AccuracyWarning",
    "BackendUnavailableError",
    "CompactPCovR",
    "DataWarning",
    "IndividualModels",
    "MatrixLog",
    "MemoryBudgetError",
    "MemoryBudgetWarning",
    "OutlierWarning",
    "PCovR",
    "PCovRClassifier",
    "PcovRnnp",
    "PcovRnnpCV",
    "SlowRouteWarning",
    "StackedBlocks",
    "TuningWarning",
    "UnstableFitWarning",
    "__version__",
    "bootstrap",
    "calibrate_and_validate",
    "compare",
    "evaluate",
    "load",
    "pattern_test",
    "permutation_test",
    "prediction_intervals",
    "save",
    "split_half",
    "validate",
]


_PARTS = ("estimators", "inference", "io", "solver", "backend", "extend")


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command can print its help without scikit-learn."""
    if name in _PARTS:
        return importlib.import_module(f"{__name__}.{name}")
    for part in map(__getattr__, _PARTS if name in __all__ else ()):
        if hasattr(part, name):
            return getattr(part, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
