"""Plots that take and return Matplotlib axes, and the HTML report that is made of them."""

from pcovr_gpu.report.analysis import Analysis
from pcovr_gpu.report.levels import MIN_ROWS_PER_SITE, headline_levels, is_null_off_centre
from pcovr_gpu.report.page import TABLES, result_tables, summary, write_figures, write_report
from pcovr_gpu.report.plots import (
    plot_blocks,
    plot_by_label,
    plot_calibration,
    plot_circle,
    plot_component_curve,
    plot_cv_curve,
    plot_distances,
    plot_edge_map,
    plot_glass_brain,
    plot_intervals,
    plot_loadings,
    plot_null,
    plot_predictions,
    plot_ridge_curve,
    plot_roc,
    plot_spectrum,
    plot_within,
)
from pcovr_gpu.report.relevance import judge_components
from pcovr_gpu.report.section import labelled

__all__ = [
    "Analysis",
    "plot_blocks",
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
    "plot_within",
    "write_figures",
    "write_report",
]
