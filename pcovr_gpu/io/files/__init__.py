"""Find files, bound their size, and read the arrays in binary ones."""

from pcovr_gpu.io.files.binary import ARRAY_SUFFIXES, allocate, collect, float_type, read_array
from pcovr_gpu.io.files.folders import Source, list_files, single_file, subject_labels
from pcovr_gpu.io.files.limits import (
    MOST_TABLE_CELLS,
    optional_module,
    reading,
    require_memory,
    require_room,
    require_small_workbook,
)
from pcovr_gpu.io.files.names import is_id_name, is_index_name

__all__ = [
    "ARRAY_SUFFIXES",
    "MOST_TABLE_CELLS",
    "Source",
    "allocate",
    "collect",
    "float_type",
    "is_id_name",
    "is_index_name",
    "list_files",
    "optional_module",
    "read_array",
    "reading",
    "require_memory",
    "require_room",
    "require_small_workbook",
    "single_file",
    "subject_labels",
]
