"""The checked study: who is in which fold, and who may trade places."""

from pcovr_gpu.inference.design.exchange import TIE, Scheme, generator_for, make_scheme
from pcovr_gpu.inference.design.study import Study, core_of, make_study
