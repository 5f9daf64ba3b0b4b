"""Turn the chosen components into a model: weights, loadings, rotations and coefficients.

The calibration of classifiers and the weights of stacked models are here too.
"""

from pcovr_gpu.solver.solution.calibration import calibrate, with_first_class
from pcovr_gpu.solver.solution.mixing import mix_classes
from pcovr_gpu.solver.solution.rotation import ROTATIONS, nearest_orthogonal
from pcovr_gpu.solver.solution.stacking import stacking_weights
from pcovr_gpu.solver.solution.storage import Storage
from pcovr_gpu.solver.solution.structure import (
    FormedComponents,
    Solution,
    Structure,
    count_components,
    solution_of,
    solution_of_formed,
)
