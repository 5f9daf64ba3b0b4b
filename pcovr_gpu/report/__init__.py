"""Plots that take and return Matplotlib axes, and the HTML report that is made of them."""

from pcovr_gpu.report.analysis import Analysis
from pcovr_gpu.report.brain_plots import plot_circle, plot_glass_brain
from pcovr_gpu.report.class_plots import plot_calibration, plot_roc
from pcovr_gpu.report.inference_plots import (
    plot_by_label,
    plot_distances,
    plot_intervals,
    plot_null,
    plot_predictions,
)
from pcovr_gpu.report.model_plots import (
    plot_component_curve,
    plot_cv_curve,
    plot_edge_map,
    plot_loadings,
    plot_ridge_curve,
    plot_spectrum,
)
from pcovr_gpu.report.page import write_report

__all__ = [
    "Analysis",
    "plot_by_label",
    "plot_calibration",
    "plot_circle",
    "plot_component_curve",
    "plot_cv_curve",
    "plot_distances",
    "plot_edge_map",
    "plot_glass_brain",
    "plot_intervals",
    "plot_loadings",
    "plot_null",
    "plot_predictions",
    "plot_ridge_curve",
    "plot_roc",
    "plot_spectrum",
    "write_report",
]
