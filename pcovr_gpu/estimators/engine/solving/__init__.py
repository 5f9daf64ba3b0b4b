"""Carry out planned fits: one by one, in batches that share passes over X, or as resamples."""

from pcovr_gpu.estimators.engine.solving.attempts import solve_on_routes
from pcovr_gpu.estimators.engine.solving.resamples import refitted_together
