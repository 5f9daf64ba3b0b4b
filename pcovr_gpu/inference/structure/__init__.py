"""Which predictors and components a fitted model relies on, and how stable they are."""

from pcovr_gpu.inference.structure.distances import MOST_COMPONENTS, row_distances
from pcovr_gpu.inference.structure.haufe import standardised_patterns
from pcovr_gpu.inference.structure.held_out import MOST_JUDGED, held_out_correlations
from pcovr_gpu.inference.structure.patterns import (
    PatternTest,
    count_significant,
    mean_patterns,
    pattern_test,
    patterns_of_study,
)
from pcovr_gpu.inference.structure.resampling import (
    Bootstrap,
    Stability,
    bootstrap,
    bootstrap_study,
)
from pcovr_gpu.inference.structure.split_halves import Reliability, halve_study, split_half
