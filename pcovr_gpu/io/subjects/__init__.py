"""Who each row is: IDs, the roles of columns, and the pairing of rows."""

from pcovr_gpu.io.subjects.absent import (
    count_exclusions,
    not_in_table,
    reason_for_no_row,
    selection_in_words,
    without_predictors,
)
from pcovr_gpu.io.subjects.ids import Labels, same_subjects
from pcovr_gpu.io.subjects.joining import open_tables
from pcovr_gpu.io.subjects.pairing import (
    ONE_TABLE_ADVICE,
    Pairing,
    pair_rows,
    share_subjects,
)
from pcovr_gpu.io.subjects.phenotypes import (
    Phenotypes,
    category_labels,
    finite_numbers,
    read_phenotypes,
)
from pcovr_gpu.io.subjects.places import (
    Place,
    Side,
    side_of_array,
    side_of_files,
    side_of_table,
    with_id_file,
)
from pcovr_gpu.io.subjects.repeats import own_subjects, refuse_repeats, warn_of_repeats
from pcovr_gpu.io.subjects.roles import choose_measures, named_columns
from pcovr_gpu.io.subjects.scans import pair_scans, row_for_each_scan
from pcovr_gpu.io.subjects.sessions import (
    USUAL_SESSION_TITLES,
    by_session_if_needed,
    persons_and_sessions,
    warn_of_averaged_sessions,
    with_sessions,
)
