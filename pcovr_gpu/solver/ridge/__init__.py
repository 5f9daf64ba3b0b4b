"""Compute ridge regression's held-out errors for many ridges at once, and fill in missing outcomes.

`RidgeGrid` gets the errors exactly from one factorisation of X, by the formulas of `hat.py`.
`FoldGrid` gets the same errors on the iterative route, from a Krylov space in each fold.
`RidgeErrors` joins the grids of either kind for a batch of outcomes.
"""

from pcovr_gpu.solver.ridge.batch import OutcomeBatch, Pattern, RidgeErrors, Standard
from pcovr_gpu.solver.ridge.fold_grid import (
    Check,
    FoldGrid,
    HeldOutFold,
    folds_among,
    without_own_levels,
)
from pcovr_gpu.solver.ridge.grid import (
    RidgeGrid,
    as_batches,
    as_columns,
    filled,
    held_out_sets,
    residuals_without_x,
)
from pcovr_gpu.solver.ridge.hat import Inverses
