"""The self-contained HTML report."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.inference import ClassifierEvaluation
from pcovr_gpu.inference.structure import MOST_COMPONENTS
from pcovr_gpu.report.analysis import Analysis
from pcovr_gpu.report.findings import edge_pictures, findings
from pcovr_gpu.report.methods import methods_paragraph, shown
from pcovr_gpu.report.opening import opening
from pcovr_gpu.report.pictures import Picture, picture
from pcovr_gpu.report.plots import (
    TOP_EDGES,
    can_draw_brain,
    plot_by_label,
    plot_calibration,
    plot_component_curve,
    plot_cv_curve,
    plot_distances,
    plot_edge_map,
    plot_intervals,
    plot_loadings,
    plot_null,
    plot_predictions,
    plot_ridge_curve,
    plot_roc,
    plot_spectrum,
)

MOST_OUTCOMES = 12  # that get plots of their own
_MOST_MAPS, _MOST_COMPONENTS, _MOST_ITEMS, _MOST_LABELS = 6, 12, 40, 60
_HALF, _THIRD = (5.4, 3.7), (3.7, 3.2)  # inches
_HEADINGS = {
    "outcome": "Outcome", "r2": "R²", "r": "r", "rmse": "RMSE", "mae": "MAE", "p_value": "p",
    "confounds_r2": "R² of confounds alone", "corrected_p_value": "p, corrected",
    "difference": "Difference in R²", "standard_error": "SE", "baseline_r2": "R² of ridge",
    "calibration_r2": "Calibration R²", "calibration_sd": "SD", "validation_r2": "Validation R²",
    "predictable": "Predictable", "replicable": "Replicable", "spearman": "Spearman", "n": "N",
    "r2_without": "R² of the others", "rows": "Subjects", "tested_r2": "R², fitted alone",
    "auc": "AUC", "balanced_accuracy": "Balanced accuracy", "sensitivity": "Sensitivity",
    "specificity": "Specificity", "brier": "Brier", "brier_of_shares": "Brier of class shares",
    "baseline_auc": "AUC of logistic regression", "class": "Class", "bias": "Bias",
    "pattern": "Pattern", "set": "Networks", "n_features": "Edges", "kind": "Of", "name": "Name",
    "reliability": "Mean", "least": "Least", "most": "Most",
}  # fmt: skip


def write_report(analysis: Analysis, path: StrPath) -> None:
    """Write one HTML file that loads nothing from elsewhere and holds no script."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pcovr_gpu.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": _cell, "shown": shown}
    outcomes = range(min(len(analysis.targets), MOST_OUTCOMES))
    page = environment.get_template("report.html.jinja").render(
        analysis=analysis,
        opening=opening(analysis),
        headings=_HEADINGS
        | {"label": getattr(analysis.labels, "name", None) or "Label"}
        | ({"difference": "Difference in AUC"} if analysis.is_classifier else {}),
        top_edges=TOP_EDGES,
        most_maps=_MOST_MAPS,
        is_on_brain=any(map(can_draw_brain, analysis.data.layouts.values())),
        lacks_nilearn=any(
            each.coordinates is not None and not can_draw_brain(each)
            for each in analysis.data.layouts.values()
        ),
        most_outcomes=MOST_OUTCOMES,
        most_components=MOST_COMPONENTS,
        dropped=analysis.data.dropped.groupby("reason", sort=False)["id"].agg(list).to_dict(),
        accuracy=_accuracy(analysis),
        predictions=_predictions(analysis),
        by_label=_by_label(analysis),
        nulls=_for_each(plot_null, analysis.permutation, "Permutation null"),
        parts=[_part(analysis, k) for k in range(min(len(analysis.parts), MOST_OUTCOMES))],
        findings=[findings(analysis, q) for q in outcomes],
        intervals=[_intervals(analysis, q) for q in outcomes if analysis.bootstrap],
        influence=_influence(analysis),
        distances=_distances(analysis),
        methods=methods_paragraph(analysis),
    )
    Path(path).write_text(page, encoding="utf-8")


def _for_each(
    plot: Callable[..., Any], result: Any, description: str, size: tuple[float, float] = _THIRD
) -> list[Picture]:
    if result is None:
        return []
    return [
        picture(partial(plot, result, outcome=q), f"{description} of {result.targets[q]}", size)
        for q in range(min(len(result.targets), MOST_OUTCOMES))
    ]


def _predictions(analysis: Analysis) -> list[Picture]:
    result = analysis.evaluation
    if not isinstance(result, ClassifierEvaluation):
        return _for_each(plot_predictions, result, "Held-out predictions")
    plots = {"ROC curve": plot_roc, "Calibration": plot_calibration}
    return [picture(partial(plot, result), name, _THIRD, name) for name, plot in plots.items()]


def _by_label(analysis: Analysis) -> list[Picture]:
    table, result = analysis.accuracy_by_label, analysis.evaluation
    if table is None or result is None or (count := table["label"].nunique()) > _MOST_LABELS:
        return []
    plot = partial(plot_by_label, labels=analysis.labels)
    return _for_each(plot, result, "Accuracy by label", (_HALF[0], 1.2 + 0.17 * count))


def _accuracy(analysis: Analysis) -> pd.DataFrame | None:
    if analysis.evaluation is None:
        return None
    table, test = analysis.evaluation.summary, analysis.permutation
    limits = analysis.evaluation.interval(analysis.confidence)[["lower", "upper"]].to_numpy()
    texts = [" to ".join(f"{limit:.2f}".replace("-", "−") for limit in row) for row in limits]
    table = table.drop(columns="positive", errors="ignore")
    table.insert(2, f"{100 * analysis.confidence:g}% interval", texts)
    if test is not None:
        if analysis.is_tested_apart:
            table["tested_r2"] = test.observed
        table["p_value"] = test.p_values
        if len(test.targets) > 1:
            table["corrected_p_value"] = test.corrected_p_values
    return table


def _influence(analysis: Analysis) -> pd.DataFrame | None:
    """Only for outcomes that are predicted better than by the mean: others have no result."""
    if (
        analysis.evaluation is None
        or analysis.is_classifier
        or not np.any(analysis.evaluation.r2 > 0)
    ):
        return None
    table, ids = analysis.evaluation.influence.query("r2 > 0"), analysis.data.ids
    return table.assign(rows=[", ".join(ids[i] for i in rows) for rows in table["rows"]])


def _distances(analysis: Analysis) -> Picture | None:
    if analysis.distances is None:
        return None
    return picture(partial(plot_distances, analysis.distances), "Distances of subjects", _HALF)


def _tuning(analysis: Analysis, k: int) -> list[Picture]:
    model = analysis.parts[k][1]
    if analysis.is_compact:
        counts = partial(plot_component_curve, analysis.component_curves[k], model.n_components_)
        return [
            picture(partial(plot_ridge_curve, model), "Held-out error by ridge", _HALF),
            picture(counts, "Held-out error and share explained by components", _HALF),
        ]
    tuning = [picture(partial(plot_spectrum, model), "Singular values and threshold", _HALF)]
    if hasattr(model, "cv_losses_"):
        tuning.insert(0, picture(partial(plot_cv_curve, model), "Cross-validation curve", _HALF))
    return tuning


def _part(analysis: Analysis, k: int) -> dict[str, Any]:
    targets, model = analysis.parts[k]
    part = {"targets": targets, "model": model, "tuning": _tuning(analysis, k), "shares": None}
    part["has_ridge"] = bool(np.any(to_numpy(getattr(model, "ridge_", 0))))
    if not model.n_components_ or not hasattr(model, "x_loadings_"):
        return part
    return part | {"shares": _shares(targets, model)} | _loading_pictures(analysis, model)


def _shares(targets: list[str], model: Any) -> pd.DataFrame:
    shares = [
        ("Predictors", model.x_explained_),
        *zip(targets, to_numpy(model.y_explained_), strict=True),
    ]
    if hasattr(model, "block_names_"):
        shares += zip(
            (f"Share in {name}" for name in model.block_names_),
            to_numpy(model.block_shares_),
            strict=True,
        )
    count = min(model.n_components_, _MOST_COMPONENTS)
    rows = [
        [name, *(f"{share:.1%}" for share in to_numpy(values)[:count])] for name, values in shares
    ]
    return pd.DataFrame(rows, columns=["Component", *map(str, range(1, count + 1))])


def _loading_pictures(analysis: Analysis, model: Any) -> dict[str, Any]:
    data = analysis.data
    n_rows = getattr(model, "n_weighted_", model.n_samples_)
    loadings = to_numpy(model.x_loadings_)[:, :_MOST_COMPONENTS] / np.sqrt(n_rows - 1)
    is_item, maps = np.ones(len(loadings), dtype=bool), []
    for source, layout in data.layouts.items():
        is_item &= ~data.columns_of(source)
        for r, values in enumerate(loadings[data.columns_of(source)].T[:_MOST_MAPS]):
            title = f"Component {r + 1}" + f", x{source + 1}" * (data.source_of is not None)
            maps.append(
                picture(
                    partial(plot_edge_map, values, layout), f"Loadings of {title}", _THIRD, title
                )
            )
    items = np.flatnonzero(is_item)
    rows = np.sort(
        items[np.argsort(-np.abs(loadings[items]).max(axis=1), kind="stable")[:_MOST_ITEMS]]
    )
    of_items = None
    if len(rows):
        draw = partial(plot_loadings, loadings[rows], [data.features[j] for j in rows])
        of_items = picture(
            draw, "Loadings by item", (3.6 + 0.4 * loadings.shape[1], 1 + 0.17 * len(rows))
        )
    edges = [
        drawn
        for r, values in enumerate(loadings.T[:_MOST_MAPS])
        for drawn in edge_pictures(analysis, values, f"Component {r + 1}")
    ]
    return {
        "maps": maps,
        "edges": edges,
        "item_picture": of_items,
        "items_shown": len(rows),
        "n_items": len(items),
    }


def _intervals(analysis: Analysis, q: int) -> Picture:
    assert analysis.bootstrap is not None
    draw = partial(plot_intervals, analysis.bootstrap.patterns, analysis.data.features, q)
    return picture(draw, f"Intervals for {analysis.targets[q]}", _HALF, analysis.targets[q])


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        text = f"{value:.3f}" if 0.01 <= abs(float(value)) < 1000 or value == 0 else f"{value:.3g}"
        return "–" if np.isnan(value) else text.replace("-", "−")
    return str(value)
