"""The design of a study: its checked data, its folds, and the permutations that it allows."""

from pcovr_gpu.inference.design.exchange import make_scheme
from pcovr_gpu.inference.design.preparation import make_study
from pcovr_gpu.inference.design.scheme import TIE, Scheme, generator_for
from pcovr_gpu.inference.design.splits import OuterFolds, checked_folds, outer_splits
from pcovr_gpu.inference.design.study import Study
from pcovr_gpu.inference.design.study_job import StudyJob
