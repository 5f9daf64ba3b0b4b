"""Turn matrices, stacks of matrices and time series into one row of edges for each subject."""

from pcovr_gpu.io.connectomes.absent_nodes import expecting_nodes_of
from pcovr_gpu.io.connectomes.assembly import (
    array_without_codes,
    averaged,
    from_array,
    from_files,
    from_one_file,
    read_connectomes,
    read_whole_file,
)
from pcovr_gpu.io.connectomes.edge_lists import list_in_table
from pcovr_gpu.io.connectomes.flaws import (
    MISSING_REGIONS_NOTE,
    Flaws,
    find_flaws,
    flaws_of_nodes,
    flaws_of_subjects,
    join_flaws,
    report_flaws,
)
from pcovr_gpu.io.connectomes.one_subject import (
    SubjectFile,
    from_table,
    is_one_subjects_layout,
    read_subject,
    without_codes,
)
from pcovr_gpu.io.connectomes.stacking import (
    Connectomes,
    SeriesConnectomes,
    nodes_of,
    stack_edges,
    survey,
)
