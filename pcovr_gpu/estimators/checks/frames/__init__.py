"""Arrays of numbers from whatever holds them, and the labels that data frames carry."""

from pcovr_gpu.estimators.checks.frames.containers import (
    as_dense,
    as_pandas,
    column_names,
    labelled_as_pandas,
    loaded_frame,
    row_labels,
)
from pcovr_gpu.estimators.checks.frames.levels import level_key, places_of_levels
from pcovr_gpu.estimators.checks.frames.matching import (
    check_same_names,
    in_order_of,
    is_counting,
    label_of,
    places_by_name,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.checks.frames.numeric import NotNumbersError, as_numbers
