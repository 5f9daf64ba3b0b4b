"""Open a source of predictors in any form: first find out who its rows are, then read values."""

from pcovr_gpu.io.predictors.arrays import from_connectomes
from pcovr_gpu.io.predictors.choosing import choose_predictors, edges_of_nodes, header_of
from pcovr_gpu.io.predictors.columns import open_columns, predictor_columns, read_columns
from pcovr_gpu.io.predictors.kinds import OpenSource, Predictors, SourceRequest, columns_of
from pcovr_gpu.io.predictors.opening import open_source
from pcovr_gpu.io.predictors.usable import options_for_array, options_for_result, options_for_table
