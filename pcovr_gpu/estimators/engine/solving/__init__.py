"""Carry out planned fits: one by one or in batches on their route, or stacked as resamples."""

from pcovr_gpu.estimators.engine.solving.attempts import solve_on_routes
from pcovr_gpu.estimators.engine.solving.resamples import refitted_together
