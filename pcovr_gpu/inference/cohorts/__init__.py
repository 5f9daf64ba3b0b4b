"""Apply a fitted model to new subjects: whether they resemble the old, and how well it predicts."""

from pcovr_gpu.inference.cohorts.errors import HeldOutErrors
from pcovr_gpu.inference.cohorts.prediction import (
    IntervalRule,
    interval_limits,
    prediction_intervals,
)
from pcovr_gpu.inference.cohorts.resemblance import check_resemblance
from pcovr_gpu.inference.cohorts.results import ClassifierValidation, Validation
from pcovr_gpu.inference.cohorts.validation import Cohort, validate, validate_cohort
