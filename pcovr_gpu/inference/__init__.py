"""From a fitted model to a finding: held-out accuracy, p-values and stability."""

import sys

from pcovr_gpu.inference.accuracy import (
    ClassifierEvaluation,
    Evaluation,
    PermutationTest,
    calibrate_and_validate,
    compare,
    evaluate,
    permutation_test,
)
from pcovr_gpu.inference.cohorts import (
    ClassifierValidation,
    Validation,
    prediction_intervals,
    validate,
)
from pcovr_gpu.inference.structure import (
    Bootstrap,
    PatternTest,
    Reliability,
    Stability,
    bootstrap,
    pattern_test,
    split_half,
)

__all__ = [
    "Bootstrap",
    "ClassifierEvaluation",
    "ClassifierValidation",
    "Evaluation",
    "PatternTest",
    "PermutationTest",
    "Reliability",
    "Stability",
    "Validation",
    "bootstrap",
    "calibrate_and_validate",
    "compare",
    "evaluate",
    "pattern_test",
    "permutation_test",
    "prediction_intervals",
    "split_half",
    "validate",
]

# A pickle names the module of its class. Earlier releases defined the result classes in the modules
# below, so those names are kept as aliases of this package.
for _module in (
    "classification", "evaluation", "held_out", "patterns", "permutation", "reliability",
    "resampling",
):  # fmt: skip
    sys.modules[f"{__name__}.{_module}"] = sys.modules[__name__]
