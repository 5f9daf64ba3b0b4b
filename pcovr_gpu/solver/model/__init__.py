"""Turn the chosen components into a model: weights, loadings, rotations and coefficients.

The calibration of classifiers and the weights of stacked models are here too.
"""

from pcovr_gpu.solver.model.calibration import calibrate, with_first_class
from pcovr_gpu.solver.model.mixing import mix_classes
from pcovr_gpu.solver.model.rotation import ROTATIONS, nearest_orthogonal
from pcovr_gpu.solver.model.stacking import stacking_weights
from pcovr_gpu.solver.model.structure import Structure, coefficients_only, full_solution
