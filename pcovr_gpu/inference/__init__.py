"""From a fitted model to a finding: held-out accuracy, p-values and stability."""

from pcovr_gpu.inference.comparison import compare
from pcovr_gpu.inference.evaluation import Evaluation, evaluate
from pcovr_gpu.inference.permutation import PermutationTest, permutation_test
from pcovr_gpu.inference.replication import calibrate_and_validate
from pcovr_gpu.inference.resampling import Bootstrap, Stability, bootstrap

__all__ = [
    "Bootstrap",
    "Evaluation",
    "PermutationTest",
    "Stability",
    "bootstrap",
    "calibrate_and_validate",
    "compare",
    "evaluate",
    "permutation_test",
]
