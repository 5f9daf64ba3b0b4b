"""The design of a study: its checked data, its folds, and the permutations that it allows."""

from pcovr_gpu.inference.design.exchange import make_scheme, scheme_of
from pcovr_gpu.inference.design.persons import with_persons
from pcovr_gpu.inference.design.preparation import make_study, seed_of
from pcovr_gpu.inference.design.scheme import TIE, Scheme, generator_for
from pcovr_gpu.inference.design.splits import OuterFolds, checked_folds, outer_splits
from pcovr_gpu.inference.design.study import Study
from pcovr_gpu.inference.design.study_job import StudyJob
from pcovr_gpu.inference.design.wording import name_of
