"""Measure and test how well a model predicts subjects that it has not seen."""

from pcovr_gpu.inference.accuracy.classification_result import ClassifierEvaluation
from pcovr_gpu.inference.accuracy.comparison import compare
from pcovr_gpu.inference.accuracy.evaluation import evaluate, evaluate_study
from pcovr_gpu.inference.accuracy.intervals import check_confidence, prediction_intervals
from pcovr_gpu.inference.accuracy.metrics import measure
from pcovr_gpu.inference.accuracy.permutation import (
    PermutationTest,
    permutation_test,
    permute_study,
)
from pcovr_gpu.inference.accuracy.regression_result import Evaluation
from pcovr_gpu.inference.accuracy.replication import calibrate_and_validate, replicate_study
