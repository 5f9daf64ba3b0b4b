"""Turn the command's options into a data set, an estimator and a design of folds."""

from pcovr_gpu.cli.translate.baseline import ridge_baseline, warn_if_compact_is_better
from pcovr_gpu.cli.translate.cluster import KEEP_FREED_MEMORY, client_of
from pcovr_gpu.cli.translate.dataset import (
    entries_of,
    load_study,
    options_of_source,
    parse_conditions,
    reading_options,
    sources_of,
    tell_of_dropped,
)
from pcovr_gpu.cli.translate.design import Design, labels_for_accuracy
from pcovr_gpu.cli.translate.embedding import (
    check_embedding,
    embed_new_subjects,
    embed_study,
    embedding_for,
)
from pcovr_gpu.cli.translate.estimator import (
    check_device,
    check_options,
    make_estimator,
)
from pcovr_gpu.cli.translate.idle import (
    check_design,
    check_model,
    check_permutations,
    check_reading,
    check_sources,
    flag_of,
    options_for_subjects,
    warn_of_idle,
)
from pcovr_gpu.cli.translate.inputs import input_files
