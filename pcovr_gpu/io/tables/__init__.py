"""From text, workbooks and statistical packages' files to named columns."""

from pcovr_gpu.io.tables.columns import Table, name_key, numeric_codes
from pcovr_gpu.io.tables.formats import open_table, read_table
from pcovr_gpu.io.tables.text import read_grid

__all__ = ["Table", "name_key", "numeric_codes", "open_table", "read_grid", "read_table"]
