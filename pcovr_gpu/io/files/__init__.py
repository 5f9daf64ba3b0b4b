"""Find files, bound their size, and read the arrays in binary ones."""

from pcovr_gpu.io.files.binary import (
    ARRAY_SUFFIXES,
    StoredArray,
    as_texts,
    read_array,
    read_columns,
    read_lists,
)
from pcovr_gpu.io.files.folders import (
    Source,
    as_paths,
    list_files,
    single_file,
    subject_labels,
    warn_of_mixed_files,
)
from pcovr_gpu.io.files.limits import (
    MOST_TABLE_CELLS,
    naming_memory_errors,
    optional_module,
    reading,
    require_memory,
    require_room,
    require_small_text,
    require_small_workbook,
)
from pcovr_gpu.io.files.matrix_market import is_matrix_market, read_matrix_market
from pcovr_gpu.io.files.names import is_id_name, is_index_name
from pcovr_gpu.io.files.storage import (
    codes_as_stored,
    collect,
    find_missing,
    float_type,
    for_arithmetic,
    with_quiet_nan,
)
from pcovr_gpu.io.files.unusable import DENSE_CIFTI, NIFTI, refuse_unusable
