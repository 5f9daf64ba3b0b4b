"""From text, workbooks and statistical packages' files to named columns."""

from pcovr_gpu.io.tables.cells import is_blank_label, is_number
from pcovr_gpu.io.tables.columns import Table, name_key, numeric_codes
from pcovr_gpu.io.tables.formats import open_table, read_table, table_from_text
from pcovr_gpu.io.tables.header import are_label_numbers
from pcovr_gpu.io.tables.packages import PACKAGE_SUFFIXES
from pcovr_gpu.io.tables.text import MEMORY_PER_PLAIN_BYTE, decode, read_grid
