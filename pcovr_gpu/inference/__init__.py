"""From a fitted model to a finding: held-out accuracy, p-values and stability."""

from pcovr_gpu.inference.classification import ClassifierEvaluation
from pcovr_gpu.inference.comparison import compare
from pcovr_gpu.inference.evaluation import evaluate
from pcovr_gpu.inference.held_out import Evaluation
from pcovr_gpu.inference.intervals import prediction_intervals
from pcovr_gpu.inference.patterns import PatternTest, pattern_test
from pcovr_gpu.inference.permutation import PermutationTest, permutation_test
from pcovr_gpu.inference.reliability import Reliability, split_half
from pcovr_gpu.inference.replication import calibrate_and_validate
from pcovr_gpu.inference.resampling import Bootstrap, Stability, bootstrap

__all__ = [
    "Bootstrap",
    "ClassifierEvaluation",
    "Evaluation",
    "PatternTest",
    "PermutationTest",
    "Reliability",
    "Stability",
    "bootstrap",
    "calibrate_and_validate",
    "compare",
    "evaluate",
    "pattern_test",
    "permutation_test",
    "prediction_intervals",
    "split_half",
]
