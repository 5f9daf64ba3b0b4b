"""The report's section on which predictors carry the prediction."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.inference import Stability
from pcovr_gpu.report.analysis import Analysis
from pcovr_gpu.report.pictures import Picture, picture
from pcovr_gpu.report.plots import can_draw_brain, plot_circle, plot_glass_brain

_TOP = 10
_BRAIN, _CIRCLE = (5.4, 2.2), (3.7, 3.9)  # inches


def edge_pictures(analysis: Analysis, values: np.ndarray, title: str) -> list[Picture]:
    """The strongest of `values` (P,), for each source of edges: on a brain, or in a circle."""
    data, found = analysis.data, []
    for source, layout in data.layouts.items():
        if (own := values[data.columns_of(source)]).any():
            plot, size = (
                (plot_glass_brain, _BRAIN) if can_draw_brain(layout) else (plot_circle, _CIRCLE)
            )
            name = title + f", x{source + 1}" * (data.source_of is not None)
            found.append(
                picture(partial(plot, own, layout), f"Strongest edges of {name}", size, name)
            )
    return found


def findings(analysis: Analysis, q: int) -> dict[str, Any]:
    name, test, sets = analysis.targets[q], analysis.pattern_test, analysis.set_patterns
    if sets is not None:
        sets = sets[sets["outcome"] == name]
        sets = sets.iloc[np.argsort(-sets["pattern"].abs().to_numpy(), kind="stable")[:_TOP]]
        sets = sets.filter(["set", "n_features", "pattern", "corrected_p_value"])
    alpha = round(1 - analysis.confidence, 10)
    return {
        "name": name,
        "patterns": _strongest_patterns(analysis, q),
        "sets": sets,
        "coefficients": _strongest_coefficients(analysis, q),
        "pictures": edge_pictures(analysis, analysis.patterns[q], name),
        "level": alpha,
        "n_significant": None
        if test is None
        else int(np.sum(test.corrected_p_values[q] <= alpha + 1e-12)),
    }


def _top(values: np.ndarray) -> list[int]:
    return [j for j in np.argsort(-np.abs(values), kind="stable")[:_TOP].tolist() if values[j]]


def _same_sign(stability: Stability, q: int, top: list[int]) -> list[str]:
    return [f"{share:.0%}" for share in np.atleast_2d(stability.sign_agreement)[q, top]]


def _strongest_patterns(analysis: Analysis, q: int) -> pd.DataFrame:
    top = _top(analysis.patterns[q])
    names = [analysis.data.features[j] for j in top]
    table = pd.DataFrame({"Predictor": names, "pattern": analysis.patterns[q, top]})
    if analysis.pattern_test is not None:
        table["corrected_p_value"] = analysis.pattern_test.corrected_p_values[q, top]
    if analysis.bootstrap is not None:
        table["Same sign"] = _same_sign(analysis.bootstrap.patterns, q, top)
    return table


def _strongest_coefficients(analysis: Analysis, q: int) -> pd.DataFrame:
    model, coef = analysis.parts[min(q, len(analysis.parts) - 1)][1], analysis.coef[q]
    y_scale = to_numpy(model.y_scale_)[q if len(analysis.parts) == 1 else 0]
    per_deviation = coef * to_numpy(model.x_deviation_) / (1 if analysis.is_classifier else y_scale)
    top = _top(per_deviation)
    names = [analysis.data.features[j] for j in top]
    table = pd.DataFrame(
        {"Predictor": names, "Standardised": per_deviation[top], "Coefficient": coef[top]}
    )
    if analysis.bootstrap is not None:
        table["Same sign"] = _same_sign(analysis.bootstrap.coef, q, top)
    return table
