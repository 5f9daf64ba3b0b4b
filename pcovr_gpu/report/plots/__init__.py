"""Plots that take and return Matplotlib axes."""

from pcovr_gpu.report.plots.accuracy import (
    plot_blocks,
    plot_by_label,
    plot_null,
    plot_predictions,
    plot_within,
)
from pcovr_gpu.report.plots.brain import TOP_EDGES, can_draw_brain, plot_circle, plot_glass_brain
from pcovr_gpu.report.plots.classes import plot_calibration, plot_roc
from pcovr_gpu.report.plots.diagnostics import plot_distances, plot_intervals
from pcovr_gpu.report.plots.heat_maps import plot_edge_map, plot_loadings
from pcovr_gpu.report.plots.style import plain_label
from pcovr_gpu.report.plots.tuning import (
    loss_table,
    plot_component_curve,
    plot_cv_curve,
    plot_ridge_curve,
    plot_spectrum,
)
