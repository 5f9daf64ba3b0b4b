"""From text, workbooks and statistical packages' files to named columns."""

from pcovr_gpu.io.tables.cells import is_blank_label, is_number, to_number
from pcovr_gpu.io.tables.columns import Table, numeric_codes
from pcovr_gpu.io.tables.formats import (
    open_table,
    read_table,
    refuse_unsupported,
    require_coded_columns,
    table_from_text,
)
from pcovr_gpu.io.tables.header import are_label_numbers
from pcovr_gpu.io.tables.joined import side_by_side, with_gaps
from pcovr_gpu.io.tables.packages import PACKAGE_SUFFIXES, read_frame
from pcovr_gpu.io.tables.selection import Columns, NoColumnError, name_key, unknown_items
from pcovr_gpu.io.tables.text import MEMORY_PER_PLAIN_BYTE, decode, read_grid, split_cells
from pcovr_gpu.io.tables.workbook import WORKBOOK_SUFFIXES, read_sheet
