"""From the chosen components to weights, loadings, rotations and coefficients."""

from pcovr_gpu.solver.model.rotation import ROTATIONS, nearest_orthogonal
from pcovr_gpu.solver.model.structure import Solution, Structure, coefficients_only, full_solution

__all__ = [
    "ROTATIONS",
    "Solution",
    "Structure",
    "coefficients_only",
    "full_solution",
    "nearest_orthogonal",
]
