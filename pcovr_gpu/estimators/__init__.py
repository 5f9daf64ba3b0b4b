"""The scikit-learn estimators: they check the input, call the solver and name the results."""

from pcovr_gpu.estimators.base import check_data, outcome_models, target_names
from pcovr_gpu.estimators.classifier import PCovRClassifier
from pcovr_gpu.estimators.compact import CompactPCovR
from pcovr_gpu.estimators.count_log import CountLog
from pcovr_gpu.estimators.embedding import MatrixLog
from pcovr_gpu.estimators.embedding_steps import (
    Embedding,
    embed_rows,
    embedded_within,
    fit_to_edges,
    warn_of_other_values,
)
from pcovr_gpu.estimators.hints import BackendName, Solver
from pcovr_gpu.estimators.individual import IndividualModels
from pcovr_gpu.estimators.kinds import (
    as_estimator,
    chosen_settings,
    component_methods,
    fit_of,
    fitted_parts,
    fitted_steps,
    is_frozen,
    is_plain,
    method_of,
    split_embeddings,
    split_fixed_steps,
    stored_class,
)
from pcovr_gpu.estimators.path import FittedPath
from pcovr_gpu.estimators.pcovr import PCovR
from pcovr_gpu.estimators.pcovrnnp import PcovRnnp
from pcovr_gpu.estimators.pcovrnnp_cv import PcovRnnpCV
from pcovr_gpu.estimators.stacked import StackedBlocks
from pcovr_gpu.estimators.structure_matrix import structure_matrix

__all__ = [
    "CompactPCovR",
    "FittedPath",
    "IndividualModels",
    "MatrixLog",
    "PCovR",
    "PCovRClassifier",
    "PcovRnnp",
    "PcovRnnpCV",
    "StackedBlocks",
]
