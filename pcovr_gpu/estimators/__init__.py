"""The scikit-learn estimators: they check the input, call the solver and name the results."""

from pcovr_gpu.estimators.base import BasePCovR, ComponentModel, takes_partial_outcomes
from pcovr_gpu.estimators.classifier import PCovRClassifier
from pcovr_gpu.estimators.compact import CompactBase, CompactPCovR
from pcovr_gpu.estimators.embedding import MatrixLog, split_embedding
from pcovr_gpu.estimators.individual import IndividualModels
from pcovr_gpu.estimators.path import FittedPath
from pcovr_gpu.estimators.pcovr import PCovR
from pcovr_gpu.estimators.pcovrnnp import PcovRnnp, PenalisedPCovR
from pcovr_gpu.estimators.pcovrnnp_cv import PcovRnnpCV

__all__ = [
    "CompactPCovR",
    "FittedPath",
    "IndividualModels",
    "MatrixLog",
    "PCovR",
    "PCovRClassifier",
    "PcovRnnp",
    "PcovRnnpCV",
]
