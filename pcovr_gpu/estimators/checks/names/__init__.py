"""Match names that are spelt in different ways, and read edges' nodes from their names."""

from pcovr_gpu.estimators.checks.names.edges import NamedEdges, edges_in_names
from pcovr_gpu.estimators.checks.names.spelling import match_names, numbers_in, side_of
