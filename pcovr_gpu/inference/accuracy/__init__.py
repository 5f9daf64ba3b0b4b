"""Measure and test how well a model predicts subjects that it has not seen."""

from pcovr_gpu.inference.accuracy.classification_result import ClassifierEvaluation
from pcovr_gpu.inference.accuracy.comparison import compare
from pcovr_gpu.inference.accuracy.evaluation import evaluate, evaluate_study
from pcovr_gpu.inference.accuracy.intervals import (
    check_confidence,
    correlation_influence,
    correlation_limits,
    error_and_quantile,
    wilson_interval,
)
from pcovr_gpu.inference.accuracy.metrics import (
    CHANCE_AUC,
    centred_within,
    measure,
    ratio_or_nan,
    weighted_auc,
)
from pcovr_gpu.inference.accuracy.permutation import (
    PermutationTest,
    p_value,
    permutation_test,
    permute_study,
)
from pcovr_gpu.inference.accuracy.regression_result import Evaluation, rows_by_label
from pcovr_gpu.inference.accuracy.replication import calibrate_and_validate, replicate_study
