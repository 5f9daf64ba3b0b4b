"""Principal Covariate Regression with a nuclear norm penalty, on NumPy, CuPy and PyTorch."""

from pcovr_gpu._version import __version__
from pcovr_gpu.estimators import IndividualModels, PCovR, PcovRnnp, PcovRnnpCV
from pcovr_gpu.exceptions import (
    AccuracyWarning,
    BackendUnavailableError,
    DataWarning,
    MemoryBudgetError,
    MemoryBudgetWarning,
    UnstableFitWarning,
)
from pcovr_gpu.inference import (
    bootstrap,
    calibrate_and_validate,
    compare,
    evaluate,
    permutation_test,
)
from pcovr_gpu.io import load, save

__all__ = [
    "AccuracyWarning",
    "BackendUnavailableError",
    "DataWarning",
    "IndividualModels",
    "MemoryBudgetError",
    "MemoryBudgetWarning",
    "PCovR",
    "PcovRnnp",
    "PcovRnnpCV",
    "UnstableFitWarning",
    "__version__",
    "bootstrap",
    "calibrate_and_validate",
    "compare",
    "evaluate",
    "load",
    "permutation_test",
    "save",
]
