"""A pack: a folder with every subject's predictors in one array, and what was done to them."""

from pcovr_gpu.io.pack.contents import PackContents, StoredRows, StoredTable
from pcovr_gpu.io.pack.folder import (
    EDGES,
    PACK_FILES,
    UNFINISHED,
    checksum_of_rows,
    is_pack,
    recognise_pack,
)
from pcovr_gpu.io.pack.reader import open_pack
from pcovr_gpu.io.pack.rounding import (
    ColumnSums,
    Rounding,
    judge_rounding,
    round_batch,
    warn_if_codes_hid_rounding,
)
from pcovr_gpu.io.pack.rows import DECISIVE, PACKED_VALUES, Pack
from pcovr_gpu.io.pack.writer import describe_pack
