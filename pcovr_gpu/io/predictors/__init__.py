"""One source of predictors, whatever form it has: first who is in it, and then their values."""

from pcovr_gpu.io.predictors.arrays import from_connectomes
from pcovr_gpu.io.predictors.choosing import choose_predictors, edges_of_nodes, header_of
from pcovr_gpu.io.predictors.columns import open_columns, predictor_columns, read_columns
from pcovr_gpu.io.predictors.kinds import OpenSource, Predictors, Wishes, columns_of
from pcovr_gpu.io.predictors.opening import open_source
from pcovr_gpu.io.predictors.usable import options_for_array, options_for_result, options_for_table
