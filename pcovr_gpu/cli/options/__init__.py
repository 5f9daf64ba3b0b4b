"""What the commands accept. Declarations only, so that `--help` imports nothing heavy."""

from pcovr_gpu.cli.options.cluster import ClusterOptions
from pcovr_gpu.cli.options.declare import (
    MOST_PENALTIES,
    MOST_ROWS,
    MOST_WORKERS,
    is_empty,
    takes_list,
)
from pcovr_gpu.cli.options.inference import InferenceOptions, IntervalOptions, ValidationOptions
from pcovr_gpu.cli.options.inputs import (
    CohortOptions,
    ConfoundTable,
    FileOptions,
    PredictorOptions,
    SampleWeight,
    StudyOptions,
)
from pcovr_gpu.cli.options.model import BackendName, EmbeddingOptions, ModelOptions
from pcovr_gpu.cli.options.output import Figures, OutputOptions, Overwrite, Quiet
from pcovr_gpu.cli.options.paths import split_name
from pcovr_gpu.cli.options.study_file import MARK, TYPED_FLAGS, Entry, StudyFile
