"""What the model of all rows rests on, and how stable that is."""

from pcovr_gpu.inference.structure.curves import component_curves, curves_of_study
from pcovr_gpu.inference.structure.distances import MOST_COMPONENTS, row_distances
from pcovr_gpu.inference.structure.final_fit import fit_to_all_rows
from pcovr_gpu.inference.structure.patterns import (
    PatternTest,
    mean_patterns,
    pattern_test,
    standardised_patterns,
)
from pcovr_gpu.inference.structure.resampling import Bootstrap, Stability, bootstrap
from pcovr_gpu.inference.structure.split_halves import Reliability, split_half
